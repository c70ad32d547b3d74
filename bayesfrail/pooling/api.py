"""``pool``: one fit from the fits of several imputed data sets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bayesfrail._runtime import progress_bar
from bayesfrail.errors import ConvergenceWarning, warn
from bayesfrail.ml.fit import MLFit
from bayesfrail.pooling import members
from bayesfrail.pooling.fit import PooledFit
from bayesfrail.pooling.ml import PooledMLFit
from bayesfrail.results.fit import Fit

if TYPE_CHECKING:
    from bayesfrail.bayes.fit import BayesFit


def _pooled_class(fit: Fit) -> Any:
    """Return the subclass of ``PooledFit`` for a kind of fit. Only a Bayesian one imports PyMC."""
    if isinstance(fit, MLFit):
        return PooledMLFit
    from bayesfrail.pooling.bayes import PooledBayesFit

    return PooledBayesFit


def combine(fits: Sequence[Fit]) -> PooledFit:
    """Return the pooled fit of some fits that are known to have one model and one encoding, without checks."""
    return _pooled_class(fits[0])(fits)


def _list_fits(fits: Iterable[Fit]) -> list[Fit]:
    if isinstance(fits, Fit) or not isinstance(fits, Iterable):
        raise TypeError(f"pool takes a list of fits, one for each imputed data set, and not a {type(fits).__name__}.")
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    for k, fit in enumerate(listed):
        if not isinstance(fit, Fit) or isinstance(fit, PooledFit):
            raise TypeError(
                f"fits[{k}] is a {type(fit).__name__}. Pass the fitfrail or fitbayes result of each imputed data set."
            )
    if len(listed) < 2:
        raise ValueError(f"pool needs the fits of two or more imputed data sets, and got {len(listed)}.")
    return listed


@progress_bar.with_progress("Pooling")
def pool(fits: "Iterable[MLFit] | Iterable[BayesFit]") -> PooledFit:
    """Combine the fits of several imputed data sets into one fit, for multiple imputation of missing covariates.

    Maximum-likelihood fits are pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom, on the scale on
    which each interval is made. Bayesian fits have their draws put together. If their numbers of chains or draws
    differ, each is cut to the least of both, so that they have equal weight.

    A term such as ``ns(x, df=3)``, ``scale(x)`` or ``I(x - x.mean())`` learns other numbers from each data set. Those
    numbers are then learned from all the data sets together, and each model is fitted again with them. The same is done
    if the levels of a factor are in different orders, or the rows have different labels.

    Parameters
    ----------
    fits : iterable of MLFit or of BayesFit
        Two or more fits of one formula with the same options. Their data must have the same rows in the same order,
        and differ only in their covariates.

    Returns
    -------
    PooledFit
        The fit, with a summary, ratios, effects, predictions and contrasts that allow for the missing values.

    Raises
    ------
    ValueError
        If the fits are of different models, or of hand-written PyMC models.
    DataError
        If their outcomes, weights or clusters differ, or a factor has a level in only some of the data sets.

    Warns
    -----
    DataWarning
        If the data sets are all the same, or Bayesian fits are too few for the differences between them. By maximum
        likelihood, that second warning comes with ``draws=``.
    ConvergenceWarning
        If some fit did not converge.
    """
    listed = _list_fits(fits)
    members.check_same_options([{"engine": "fitfrail" if isinstance(fit, MLFit) else "fitbayes"} for fit in listed])
    pooled_class = _pooled_class(listed[0])
    members.check_same_options([pooled_class._engine_options(fit) | members.model_options(fit) for fit in listed])
    members.check_same_rows([fit._model for fit in listed])
    members.check_same_options([{"knots": fit.knots} for fit in listed])
    if all(fit._model.data.frame.equals(listed[0]._model.data.frame) for fit in listed):
        warn(
            "The data sets are the same in every column that the model uses. If values were missing, the intervals "
            "leave out their uncertainty: draw new ones for each data set, and do not fill in a mean."
        )
    if models := members.reencode_models(listed):
        listed = [pooled_class._refit(fit, model) for fit, model in progress_bar.track(list(zip(listed, models)))]
    members.check_same_options([{"parameters": fit._model.layout.labels} for fit in listed])
    pooled = combine(listed)
    if not pooled.converged:
        warn(f"Some of the fits did not converge. {pooled.message}", ConvergenceWarning)
    pooled._warn_of_few_imputations()
    return pooled
