"""The Kaplan-Meier and Nelson-Aalen estimators."""

from bayesfrail._runtime.overlay import limits_from_zero, survival_limits
from bayesfrail._types import TableLike
from bayesfrail.classical.curves import Curve, CurveEstimator
from bayesfrail.classical.life_table import ConfidenceIntervalScale, LifeTable
from bayesfrail.data.weights import WeightsArgument

_KAPLAN_MEIER = CurveEstimator(
    function_name="kaplan_meier",
    title="Kaplan-Meier estimate",
    is_product_limit=True,
    quantity="survival",
    compute_estimates=LifeTable.survival_estimates,
    y_limits=survival_limits,
)
_NELSON_AALEN = CurveEstimator(
    function_name="nelson_aalen",
    title="Nelson-Aalen estimate",
    is_product_limit=False,
    quantity="cumulative hazard",
    compute_estimates=LifeTable.cumhaz_estimates,
    y_limits=limits_from_zero,
)


def kaplan_meier(
    formula: str,
    data: TableLike,
    *,
    ci: ConfidenceIntervalScale = "log-log",
    level: float = 0.95,
    weights: WeightsArgument = None,
) -> Curve:
    """Estimate survival curves by the Kaplan-Meier (product-limit) method, with Greenwood's standard errors.

    Survival is the product of ``1 - d / n`` over the event times so far, where ``d`` of the ``n`` at risk fail.

    Parameters
    ----------
    formula : str
        The right side names the groups, or is ``1`` for one curve. For left truncation (delayed entry), use
        ``Surv(entry, exit, status)``.
    data : pandas or Polars DataFrame, or dict of arrays
        The data, with exact or right-censored times. Rows are treated as independent, and ``cluster()`` is ignored with
        a warning.
    ci : {"log-log", "logit", "plain"}, default "log-log"
        The scale on which confidence intervals are symmetric.
    level : float, default 0.95
        The confidence level.
    weights : str or array-like, optional
        Frequency weights, which say how many times each row occurs: a column's name, or a value for each row.

    Returns
    -------
    Curve
        With ``at``, ``quantile``, ``rmst``, ``mean``, ``table``, ``summary`` and ``plot``.

    References
    ----------
    Kaplan and Meier (1958). Nonparametric estimation from incomplete observations. Journal of the American
    Statistical Association 53, 457-481.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> bf.kaplan_meier("Surv(time, status) ~ trt", bf.load_dataset("veteran"))
    Kaplan-Meier estimate by trt
     group  n  events  median  lower  upper
         1 69      64   103.0   54.0  126.0
         2 68      64    52.5   43.0   90.0
    """
    return Curve(_KAPLAN_MEIER, formula, data, weights, ci, level)


def nelson_aalen(
    formula: str,
    data: TableLike,
    *,
    ci: ConfidenceIntervalScale = "log-log",
    level: float = 0.95,
    weights: WeightsArgument = None,
) -> Curve:
    """Estimate the cumulative hazard ``H`` by the Nelson-Aalen method.

    ``H`` is the sum of ``d / n`` over the event times so far, where ``d`` of the ``n`` at risk fail. Its variance is
    the sum of ``d / n^2``. Quantiles and restricted means are those of the survival curve ``exp(-H)``.

    Parameters
    ----------
    formula : str
        The right side names the groups, or is ``1`` for one curve. For left truncation (delayed entry), use
        ``Surv(entry, exit, status)``.
    data : pandas or Polars DataFrame, or dict of arrays
        The data, with exact or right-censored times. Rows are treated as independent, and ``cluster()`` is ignored with
        a warning.
    ci : {"log-log", "logit", "plain"}, default "log-log"
        The scale of ``exp(-H)`` on which intervals are symmetric. A plain interval for ``H`` is symmetric in ``H``.
    level : float, default 0.95
        The confidence level.
    weights : str or array-like, optional
        Frequency weights, which say how many times each row occurs: a column's name, or a value for each row.

    Returns
    -------
    Curve
        With ``at``, ``quantile``, ``rmst``, ``mean``, ``table``, ``summary`` and ``plot``.

    References
    ----------
    Nelson (1972). Theory and applications of hazard plotting for censored failure data. Technometrics 14, 945-966.

    Aalen (1978). Nonparametric inference for a family of counting processes. Annals of Statistics 6, 701-726.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> curve = bf.nelson_aalen("Surv(time, status) ~ 1", {"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]})
    >>> curve.at([1, 3])["estimate"].tolist()
    [0.25, 0.75]
    """
    return Curve(_NELSON_AALEN, formula, data, weights, ci, level)
