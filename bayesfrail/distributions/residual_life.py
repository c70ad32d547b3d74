"""Residual life of the named laws, in closed form."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.decimals import to_decimal_float64
from bayesfrail._types import Array
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.baselines.registry import resolve_parameters
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import check_choice, check_fraction
from bayesfrail.kernels.baselines.value_and_gradient import LOG_CUMHAZ, LOG_HAZARD, VALUE
from bayesfrail.limits import MAX_RESULT_ROWS, check_size

# Once less than this share of the life remains, subtracting the life loses more than a constant hazard does.
MIN_RELATIVE_RESIDUAL_LIFE = 3e-8
_UNTOUCHED = -50  # a log cumulative hazard below which survival is 1 to rounding error


def has_finite_mean(law: Baseline, phi: Array) -> Array:
    """For each row of ``phi``, whether the mean lifetime is finite."""
    return NO_FRAILTY.has_finite_mean_life(law.cumhaz_growth(phi), np.zeros(len(phi)), np.zeros(1))


@np.errstate(all="ignore")
def closed_form_mean_residual_life(law: Baseline, life: Array, row: Array, phi: Array) -> Array | None:
    """``E[T - life | T > life]`` under row ``row`` of ``phi``, or None if the law has no closed form."""
    biased = law.length_biased(phi)
    if biased is None:
        rest = _mean_by_own_formula(law, life, row, phi)
    else:
        rest = _mean_by_length_bias(law, life, row, phi, *biased)
    if rest is None:
        return None
    return np.where(has_finite_mean(law, phi)[row], rest, np.inf)


def mean_residual_life(law: Baseline, life: Array, phi: Array) -> Array:
    """The same under the first row of ``phi``, by quadrature if the law has no closed form."""
    closed = closed_form_mean_residual_life(law, life, np.zeros(1, int), phi)
    if closed is not None:
        return closed
    if not has_finite_mean(law, phi).all():
        return np.full(life.shape, np.inf)
    from scipy.integrate import quad_vec

    mean, _ = quad_vec(lambda p: percentile_residual_life(law, life, phi, p), 0, 1)  # a mean is that of the percentiles
    return mean


def _mean_by_own_formula(law: Baseline, life: Array, row: Array, phi: Array) -> Array | None:
    life, row = np.broadcast_arrays(life, row)
    rest = law.mean_residual_life(life.ravel(), phi[row.ravel()])
    return None if rest is None else rest.reshape(life.shape)


def _mean_by_length_bias(
    law: Baseline, life: Array, row: Array, phi: Array, biased_law: Baseline, biased_phi: Array
) -> Array:
    """The mean residual life from the law's length-biased relative. It holds only where the mean is finite.

    If ``g`` is the length-biased density ``t f(t) / mean``, then ``E[T | T > t]`` is ``t`` times the ratio of the
    hazards of ``f`` and ``g``. Neither hazard underflows, however far out ``t`` is.
    """
    started = life > 0
    typical_log_time = phi[:, 0][row]
    u = np.where(started, np.log(life), typical_log_time)
    plain = law.value_and_gradient(u, row, phi)[:, VALUE]
    biased = biased_law.value_and_gradient(u, row, np.nan_to_num(biased_phi))[:, VALUE]
    log_ratio = plain[LOG_HAZARD] - biased[LOG_HAZARD]

    sliver = plain[LOG_HAZARD] > -np.log(MIN_RELATIVE_RESIDUAL_LIFE)
    at_constant_hazard = np.exp(u - plain[LOG_HAZARD])
    rest = np.where(sliver, at_constant_hazard, life * np.expm1(log_ratio))

    # So early that the hazards' logs lose digits, the answer is the mean less the life.
    early = started & (plain[LOG_CUMHAZ] < _UNTOUCHED)
    if early.any():
        from_birth = _mean_by_length_bias(law, np.zeros(early.shape), row, phi, biased_law, biased_phi)
        rest = np.where(early, from_birth - life, rest)

    # At life 0 the answer is the mean, which is t f(t) / g(t) at any time.
    mean = np.exp(u + log_ratio - np.exp(plain[LOG_CUMHAZ]) + np.exp(biased[LOG_CUMHAZ]))
    return np.where(started, rest, mean)


@np.errstate(all="ignore")
def percentile_residual_life(law: Baseline, life: Array, phi: Array, p: float) -> Array:
    """The ``r`` that solves ``H(life + r) = H(life) - log(1 - p)``, under the first row of ``phi``."""
    u = np.log(life)
    log_extra = np.log(-np.log1p(-p))
    now = law.value_and_gradient(u, 0, phi)[:, VALUE]
    log_end = law.inverse_log_cumhaz(np.logaddexp(now[LOG_CUMHAZ], log_extra), 0, phi)
    sliver = (life > 0) & (log_extra - now[LOG_HAZARD] < np.log(MIN_RELATIVE_RESIDUAL_LIFE)) & np.isfinite(log_end)
    at_constant_hazard = np.exp(log_extra + u - now[LOG_HAZARD])
    return np.where(sliver, at_constant_hazard, np.exp(log_end) - life)


def check_times(name: str, times: object) -> Array:
    """Times as a vector of finite numbers, 0 or more. Durations are counted in days."""
    if isinstance(times, range):  # it holds no memory until it is an array
        check_size(len(times), MAX_RESULT_ROWS, f"values of {name}", "Ask for fewer.")
    raw = np.atleast_1d(np.asarray(times))
    if _holds_durations(raw):
        raw = np.asarray(pd.to_timedelta(raw) / pd.Timedelta(days=1))
    values = to_decimal_float64(raw)
    if values.ndim != 1 or not values.size or not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"{name} must be one or more finite numbers, each 0 or more; got {times!r}.")
    return values


def _holds_durations(values: Array) -> bool:
    """Whether these are NumPy's time differences, or objects such as those of Python and pandas."""
    if values.dtype == object:
        return values.size > 0 and hasattr(values.flat[0], "total_seconds")
    return values.dtype.kind == "m"


def residlife(
    life: ArrayLike,
    distribution: str,
    parameters: Mapping[str, float],
    *,
    kind: Literal["mean", "median", "percentile", "all"] = "mean",
    p: float = 0.5,
) -> Array | pd.DataFrame:
    """The life that remains to a subject who has survived to ``life``, under a law with known parameters.

    The mean is ``E[T - life | T > life]``. A percentile is the ``r`` at which ``S(life + r) = (1 - p) S(life)``.

    Parameters
    ----------
    life : float or array_like
        The times survived so far, each finite and 0 or more. Durations are counted in days.
    distribution : str
        One of the ten named laws that ``lifetime`` lists.
    parameters : mapping of str to float
        The law's parameters by name. The gamma law takes ``rate`` or ``scale``.
    kind : {"mean", "median", "percentile", "all"}, default "mean"
        The summary of the remaining life.
    p : float, default 0.5
        For a percentile, the share of the survivors that will have failed.

    Returns
    -------
    ndarray or DataFrame
        A value for each ``life``, which is ``inf`` where it does not exist. For ``kind="all"``, a DataFrame with the
        columns ``mean, median, percentile``.

    Examples
    --------
    >>> residlife([1, 10], "weibull", {"shape": 1.272, "scale": 6.191}).round(3)
    array([5.281, 3.942])
    >>> residlife(5, "exponential", {"rate": 0.1}, kind="all", p=0.9).round(2)
       mean  median  percentile
    0  10.0    6.93       23.03
    """
    check_choice("kind", kind, ["mean", "median", "percentile", "all"])
    shares = {"median": 0.5, "percentile": check_fraction("p", p)}
    law, phi, unit = resolve_parameters(distribution, parameters)
    scaled_life = check_times("life", life) / unit

    def remaining(summary: str) -> Array:
        if summary == "mean":
            return unit * mean_residual_life(law, scaled_life, phi)
        return unit * percentile_residual_life(law, scaled_life, phi, shares[summary])

    if kind == "all":
        return pd.DataFrame({summary: remaining(summary) for summary in ("mean", "median", "percentile")})
    return remaining(kind)
