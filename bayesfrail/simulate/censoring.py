"""Censoring times: drawn from a distribution, supplied by the user, or tuned to a censoring rate."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.errors import check_choice
from bayesfrail.simulate.core import MIN_SIMULATED_TIME, ScipyDistribution, is_scipy_distribution

Censoring: TypeAlias = ScipyDistribution | ArrayLike | Literal["normal", "lognormal", "uniform"] | None

_MIN_POSITIVE_MASS = 1e-280  # times a uniform draw, which is at least 2**-53, it does not underflow
_MAX_TUNING_TIMES = 5000  # failure times that stand for them all while a distribution is tuned
_MAX_SEARCH_DISTANCE = 600  # of the root search from 0; exp and sinh overflow near 710


def draw_positive_times(
    name: str, distribution: ScipyDistribution | ArrayLike, size: int, rng: np.random.Generator, shift: float = 0.0
) -> Array:
    """Return ``size`` draws from a SciPy distribution, shifted by ``shift`` and truncated at 0.

    Explicit times in place of a distribution are checked and broadcast. ``name`` is the user's argument, for errors.
    """
    if not is_scipy_distribution(distribution):
        return _check_explicit_times(name, distribution, size)
    times = shift + np.asarray(distribution.rvs(size=size, random_state=rng), float)
    is_nonpositive = times <= 0
    if is_nonpositive.any():
        # Draw those again from the distribution's positive part, by inverting its survival function.
        positive_mass = distribution.sf(-shift)
        if not positive_mass > _MIN_POSITIVE_MASS:
            raise ValueError(f"{name} gives no positive times.")
        uniform = 1 - rng.random(is_nonpositive.sum())
        times[is_nonpositive] = np.maximum(shift + distribution.isf(positive_mass * uniform), MIN_SIMULATED_TIME)
    return times


def _check_explicit_times(name: str, values: ArrayLike, size: int) -> Array:
    times = np.asarray(values, float).ravel()
    if times.size not in (1, size) or not (times > 0).all():
        raise ValueError(f"{name} must be a frozen SciPy distribution, one positive time, or {size:,} positive times.")
    return np.broadcast_to(times, size)


def draw_censoring_times(
    distribution: Censoring, rate: float | None, failures: Array, rng: np.random.Generator
) -> Array:
    """Return a censoring time for each failure time. Given a ``rate``, tune the distribution to censor that share."""
    if rate is not None:
        return _draw_tuned_times(distribution, rate, failures, rng)
    if distribution is None:
        return np.full(failures.size, np.inf)
    if isinstance(distribution, str):
        raise ValueError(
            f"censoring={distribution!r} needs censor_rate. "
            "To set its parameters yourself, pass a frozen SciPy distribution."
        )
    return draw_positive_times("censoring", distribution, failures.size, rng)


def _draw_tuned_times(censoring: Censoring, rate: float, failures: Array, rng: np.random.Generator) -> Array:
    """Shift or rescale a distribution until it censors ``rate`` of the failure times on average, and draw from it."""
    if not 0 <= rate < 1:
        raise ValueError(f"censor_rate={rate!r} is unreachable: it must be at least 0 and below 1.")
    finite = failures[np.isfinite(failures)]
    never_fail = 1 - finite.size / failures.size
    if never_fail > 0 and rate <= never_fail:
        raise ValueError(
            f"censor_rate={rate:g} is unreachable: {never_fail:.1%} of the subjects never fail, so are always censored."
        )
    if rate == 0:
        return np.full(failures.size, np.inf)

    tuning_times = _thin_to_quantiles(finite)
    distribution = _distribution_to_tune(censoring, tuning_times)
    adjustment_at = _parametrize_adjustment(distribution, np.median(tuning_times))

    @np.errstate(all="ignore")
    def excess_censoring(x: float) -> float:
        """Return the share censored, less ``rate``. Censoring times are conditioned on being positive."""
        adjustment = adjustment_at(x)
        later = np.mean(distribution.sf((tuning_times - adjustment.shift) / adjustment.factor))
        share_observed = (1 - never_fail) * later / distribution.sf(-adjustment.shift)
        return float(1 - share_observed - rate)

    root = _find_decreasing_root(excess_censoring)
    if root is None:
        raise ValueError(
            f"censor_rate={rate:g} is unreachable with this censoring distribution. Try a narrower or a log-normal one."
        )
    adjustment = adjustment_at(root)
    return adjustment.factor * draw_positive_times("censoring", distribution, failures.size, rng, adjustment.shift)


def _thin_to_quantiles(times: Array) -> Array:
    """Return the sorted times or, if they are too many, the middle one of each of ``_MAX_TUNING_TIMES`` equal runs."""
    count = min(times.size, _MAX_TUNING_TIMES)
    run_length = max(times.size / _MAX_TUNING_TIMES, 1)
    ranks = ((np.arange(count) + 0.5) * run_length).astype(int)
    return np.sort(times)[ranks]


def _distribution_to_tune(censoring: Censoring, tuning_times: Array) -> ScipyDistribution:
    if censoring is None or isinstance(censoring, str):
        return _named_distribution(censoring or "lognormal", tuning_times)
    if not is_scipy_distribution(censoring) or not hasattr(censoring, "sf"):
        raise ValueError("censor_rate needs a distribution to tune, not given censoring times. Pass one or the other.")
    return censoring


def _named_distribution(name: str, tuning_times: Array) -> ScipyDistribution:
    """Return the distribution of this name. The normal is only ever shifted, so it takes its scale from the times."""
    from scipy import stats

    lower_quartile, upper_quartile = np.quantile(tuning_times, [0.25, 0.75])
    iqr = (upper_quartile - lower_quartile) or 1
    distributions = {"normal": stats.norm(0, iqr), "lognormal": stats.lognorm(0.5), "uniform": stats.uniform()}
    return distributions[check_choice("censoring", name, distributions)]


class _Adjustment(NamedTuple):
    """A change to a censoring distribution: either a shift or a rescaling."""

    shift: float = 0.0
    factor: float = 1.0


def _parametrize_adjustment(distribution: ScipyDistribution, target_median: float) -> Callable[[float], _Adjustment]:
    """Return a map from a real ``x`` to an adjustment. Higher is later, and 0 puts the median at ``target_median``.

    A distribution on the positive numbers is rescaled, and any other is shifted.
    """
    median = distribution.median()
    lowest, _ = distribution.support()
    if lowest < 0:
        width = float(distribution.isf(0.25) - distribution.ppf(0.25))
        return lambda x: _Adjustment(shift=target_median - median + width * np.sinh(x))
    return lambda x: _Adjustment(factor=target_median / (median or 1.0) * np.exp(x))


def _find_decreasing_root(function: Callable[[float], float]) -> float | None:
    """Return the root of a decreasing function, searching outwards from 0, or None if none is bracketed."""
    from scipy.optimize import brentq

    high = 0.0
    while function(high) > 0 and high < _MAX_SEARCH_DISTANCE:
        high += 1 + high
    # Downwards the steps are short: a distribution shifted too far has no positive part, and gives NaN.
    low = 0.0
    while function(low) < 0 and low > -_MAX_SEARCH_DISTANCE:
        low -= 0.1 - low / 10
    if not function(low) >= 0 >= function(high):
        return None
    return brentq(function, low, high, xtol=1e-12) if low < high else 0.0
