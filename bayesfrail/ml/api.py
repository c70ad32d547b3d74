"""``fitfrail``: fitting a frailty model by maximum likelihood."""

from typing import Unpack

from bayesfrail._runtime import progress_bar
from bayesfrail._types import EffectsName, TableLike
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.multi_event_preparation import FormulaArgument, RecurrentArgument, prepare_data
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.errors import ConvergenceWarning, DataError, warn
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.ml.fit import MLFit
from bayesfrail.ml.inference.intervals import MLInference
from bayesfrail.model.specification.build import specify_model
from bayesfrail.model.specification.fixed_values import FixedOption
from bayesfrail.model.specification.options import ByEvent, LoadingsOption, ModelOptions
from bayesfrail.model.specification.time_checks import warn_of_misread_times


class FitOptions(ModelOptions):
    """The model's options, and the arguments of ``fitfrail`` that say what a row of the data stands for."""

    weights: WeightsArgument
    sampling_weights: WeightsArgument
    subject: str | None
    recurrent: RecurrentArgument


@progress_bar.with_progress("Fitting")
def fitfrail(
    formula: FormulaArgument,
    data: TableLike,
    *,
    baseline: ByEvent[str] = "nonparametric",
    frailty: str | None = None,
    effects: ByEvent[EffectsName | None] = None,
    delayed_entry: bool = False,
    knots: ByEvent[KnotsArgument] = None,
    method: str = "ml",
    ties: str = "breslow",
    weights: WeightsArgument = None,
    sampling_weights: WeightsArgument = None,
    subject: str | None = None,
    fixed: FixedOption = None,
    recurrent: RecurrentArgument = None,
    loadings: LoadingsOption = None,
) -> MLFit:
    """Fit a frailty model by maximum likelihood.

    Parameters
    ----------
    formula : str or dict
        Such as ``"Surv(time, status) ~ trt + cluster(id)"``. For several events, a formula for each by its name, all
        with the same ``cluster()``. Then ``baseline``, ``effects`` and ``knots`` may be dicts by event too.
    data : pandas or Polars DataFrame, or dict of arrays
        With a row for each subject or stretch of follow-up. It is never changed.
    baseline : str
        ``"nonparametric"``, ``"piecewise"``, ``"spline"``, or a named distribution such as ``"weibull"``.
    frailty : {"gamma", "invgauss", "lognormal", "pvf", "posstab", "none"}, optional
        Gamma if the formula has ``cluster()``, else none.
    effects : {"ph", "aft"}, optional
        Whether ``exp(x'beta)`` multiplies the hazard or the time. The default depends on the baseline.
    delayed_entry : bool
        Condition the frailty on the cluster's having survived to its entry times.
    knots : int or sequence, optional
        The number or the times of a flexible baseline's inner knots.
    method : {"ml", "score"}
        ``"score"`` is the Gorfine-Zucker-Hsu estimator, for the nonparametric baseline.
    ties : {"breslow", "efron"}
        Efron's method is for the nonparametric baseline without frailty.
    weights : column name, or values by row or by cluster, optional
        Counts: the fit is that of data in which each cluster occurs that many times.
    sampling_weights : column name, or values by row or by cluster, optional
        Survey or propensity weights, whose scale does not matter. The errors come from a sandwich. Without a frailty
        they may vary within a cluster.
    subject : str, optional
        The column that links one subject's ``(start, stop]`` rows. By default a cluster's rows are linked where they
        join end to start. Without ``cluster()``, the subjects take the clusters' place as the independent units.
    fixed : mapping, optional
        Values at which to hold parameters, by a summary row's label or a whole variable's name, such as
        ``{"shape": 1, "theta": 0.5}``. They have no error, and do not count in the degrees of freedom.
    recurrent : list of str, optional
        The events that can happen again. Any other ends follow-up, so competing risks need no option.
    loadings : mapping, optional
        An event's hazard is multiplied by the frailty to the power of its loading. The first event's is 1, and the
        others are estimated unless this fixes them, as in ``{"death": 1}``.

    Returns
    -------
    MLFit

    Raises
    ------
    DataError
        If the data cannot be used. The message names the column, the rows and the remedy.

    Warns
    -----
    ConvergenceWarning
        If the likelihood has no maximum, or Laplace's approximation to a group term fails. The fit is returned, with
        ``converged`` false and the reason in ``message``.

    References
    ----------
    Gorfine, Zucker and Hsu (2006), Biometrika 93, 735-741.
    Liu, Wolfe and Huang (2004), Biometrics 60, 747-756.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
    >>> fit.summary().round(2)
               estimate    se  lower  upper
    beta[trt]     -0.91  0.18  -1.26  -0.56
    theta          0.85  0.31   0.31   1.56
    """
    inference = _fit_model(
        formula,
        data,
        EstimatorOptions(method, ties),
        weights=weights,
        sampling_weights=sampling_weights,
        subject=subject,
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        fixed=fixed,
        recurrent=recurrent,
        loadings=loadings,
    )
    warn_of_misread_times(inference.model)
    fit = MLFit(inference)
    if not fit.converged:
        warn(f"The fit did not converge. {fit.message}", ConvergenceWarning)
    elif caution := inference.warning_message():
        warn(caution)
    return fit


def fit_without_warnings(
    formula: FormulaArgument, data: TableLike, *, method: str, ties: str, **options: Unpack[FitOptions]
) -> MLFit:
    """Fit as ``fitfrail`` does, but with no default arguments and no warnings about the estimate."""
    return MLFit(_fit_model(formula, data, EstimatorOptions(method, ties), **options))


def _fit_model(
    formula: FormulaArgument,
    data: TableLike,
    estimator_options: EstimatorOptions,
    *,
    weights: WeightsArgument,
    sampling_weights: WeightsArgument,
    subject: str | None,
    recurrent: RecurrentArgument,
    **options: Unpack[ModelOptions],
) -> MLInference:
    """Check the data, specify the model, and estimate its parameters."""
    checked = prepare_data(
        formula, data, recurrent, weights=weights, sampling_weights=sampling_weights, subject=subject
    )
    if not checked.response.has_event.any():
        raise DataError(
            f"Column '{checked.response_name('status', 'upper')}' shows no events in any row, so the likelihood has no "
            "maximum. Check how events are coded, or use fitbayes."
        )
    model = specify_model(checked, **options)
    estimator = estimator_options.build_estimator(model)
    if checked.weights.is_sampling and not checked.is_clustered:
        model.checked_subjects()  # the sandwich takes rows as independent: warn if they may not be
    return MLInference(estimator_options, estimator, estimator.fit())
