"""``fitfrail``."""

from typing import Any

from bayesfrail.data.preparation import prepare
from bayesfrail.data.weights import GivenWeights
from bayesfrail.errors import ConvergenceWarning, DataError, choose, warn
from bayesfrail.likelihood.specify import specify
from bayesfrail.ml.fit import MLFit


def fitfrail(
    formula: str,
    data: Any,
    *,
    baseline: str = "nonparametric",
    frailty: str | None = None,
    effects: str | None = None,
    delayed_entry: bool = False,
    knots: Any = None,
    method: str = "ml",
    ties: str = "breslow",
    weights: GivenWeights = None,
    sampling_weights: GivenWeights = None,
    subject: str | None = None,
) -> MLFit:
    """Fit a frailty model by maximum likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ trt + cluster(id)"``.
    data : pandas or Polars DataFrame, or dict of arrays
    baseline : str
        ``"nonparametric"``, ``"piecewise"``, ``"spline"``, or a named law such as ``"weibull"``.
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
        Counts: the fit is that of data in which each cluster occurs so many times.
    sampling_weights : column name, or values by row or by cluster, optional
        Survey or propensity weights, whose scale does not matter. The errors come from a sandwich. Without a frailty
        they may vary within a cluster.
    subject : str, optional
        The column that links one subject's ``(start, stop]`` rows. By default a cluster's rows are linked where they
        join end to start. Without ``cluster()``, the subjects take the clusters' place as the independent units.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
    >>> fit.summary().round(2)
               estimate    se  lower  upper
    beta[trt]     -0.91  0.18  -1.26  -0.56
    theta          0.85  0.31   0.31   1.56
    """
    fit = quiet_fit(
        formula,
        data,
        baseline=baseline,
        frailty=frailty,
        effects=effects,
        delayed_entry=delayed_entry,
        knots=knots,
        method=method,
        ties=ties,
        weights=weights,
        sampling_weights=sampling_weights,
        subject=subject,
    )
    if not fit.converged:
        warn(f"The fit did not converge. {fit.message}", ConvergenceWarning)
    elif caution := fit._engine.caution():
        warn(caution)
    return fit


def quiet_fit(
    formula: str,
    data: Any,
    *,
    method: str,
    ties: str,
    weights: GivenWeights,
    sampling_weights: GivenWeights,
    subject: str | None,
    **options: Any,
) -> MLFit:
    """``fitfrail`` without its defaults or its warning."""
    choose("method", method, ["ml", "score"])
    choose("ties", ties, ["breslow", "efron"])
    checked = prepare(formula, data, weights=weights, sampling_weights=sampling_weights, subject=subject)
    if not checked.outcome.event.any():
        raise DataError(
            f"Column '{checked.name('status', 'upper')}' shows no events in any row, so the likelihood has no maximum. "
            "Check how events are coded, or use fitbayes."
        )
    model = specify(checked, **options)
    if method == "score" and model.parametric:
        raise ValueError("method='score' is for the nonparametric baseline. Use method='ml' with a parametric one.")
    if ties == "efron" and (model.parametric or model.has_frailty):
        raise ValueError("ties='efron' is for the nonparametric baseline with frailty='none'. Use ties='breslow'.")
    if checked.weights.sampled and not checked.clustered:
        model.link_subjects()  # the sandwich takes rows as independent: warn if they may not be
    return MLFit(model, method, ties)
