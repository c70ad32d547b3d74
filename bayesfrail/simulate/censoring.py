"""Censoring times: drawn, given, or tuned to a rate."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.errors import check_choice
from bayesfrail.simulate.core import MIN_SIMULATED_TIME, ScipyDistribution, is_scipy_distribution

Censoring: TypeAlias = ScipyDistribution | ArrayLike | Literal["normal", "lognormal", "uniform"] | None

_LEAST_POSITIVE_SHARE = 1e-280  # times a uniform draw, which is at least 2**-53, it does not underflow
_MOST_TYPICAL = 5000  # failure times that stand for them all while a law is tuned
_FURTHEST = 600  # that the search for a rate goes; exp and sinh overflow near 710


def draw_positive_times(
    name: str, law: ScipyDistribution | ArrayLike, size: int, rng: np.random.Generator, shift: float = 0.0
) -> Array:
    """Given times, or draws from a SciPy law moved by ``shift`` and cut off at 0. ``name`` is the user's argument."""
    if not is_scipy_distribution(law):
        return _given_times(name, law, size)
    times = shift + np.asarray(law.rvs(size=size, random_state=rng), float)
    early = times <= 0
    if early.any():
        # Draw those again from the law's positive part, by inverting its survival function.
        positive_share = law.sf(-shift)
        if not positive_share > _LEAST_POSITIVE_SHARE:
            raise ValueError(f"{name} gives no positive times.")
        uniform = 1 - rng.random(early.sum())
        times[early] = np.maximum(shift + law.isf(positive_share * uniform), MIN_SIMULATED_TIME)
    return times


def _given_times(name: str, given: ArrayLike, size: int) -> Array:
    times = np.asarray(given, float).ravel()
    if times.size not in (1, size) or not (times > 0).all():
        raise ValueError(f"{name} must be a frozen SciPy distribution, one positive time, or {size:,} positive times.")
    return np.broadcast_to(times, size)


def draw_censoring_times(law: Censoring, rate: float | None, failures: Array, rng: np.random.Generator) -> Array:
    """A censoring time for each of the ``failures``: from ``law`` as it is, or tuned to censor ``rate`` on average."""
    if rate is not None:
        return _tuned_times(law, rate, failures, rng)
    if law is None:
        return np.full(failures.size, np.inf)
    if isinstance(law, str):
        raise ValueError(
            f"censoring={law!r} needs censor_rate. To set its parameters yourself, pass a frozen SciPy distribution."
        )
    return draw_positive_times("censoring", law, failures.size, rng)


def _tuned_times(given: Censoring, rate: float, failures: Array, rng: np.random.Generator) -> Array:
    """Move a law until it censors ``rate`` of these failure times on average, and draw from it."""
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

    typical = _evenly_ranked(finite)
    law = _law_to_tune(given, typical)
    move_at = _moves(law, np.median(typical))

    @np.errstate(all="ignore")
    def excess(x: float) -> float:
        """The share censored, less ``rate``. A failure is seen if the censoring time, given positive, is later."""
        move = move_at(x)
        later = np.mean(law.sf((typical - move.shift) / move.factor))
        seen = (1 - never_fail) * later / law.sf(-move.shift)
        return float(1 - seen - rate)

    root = _root_of_falling(excess)
    if root is None:
        raise ValueError(
            f"censor_rate={rate:g} is unreachable with this censoring law. Try a narrower or a log-normal one."
        )
    move = move_at(root)
    return move.factor * draw_positive_times("censoring", law, failures.size, rng, move.shift)


def _evenly_ranked(times: Array) -> Array:
    """The times in order or, if they are too many, the middle one of each of so many equal runs."""
    count = min(times.size, _MOST_TYPICAL)
    run = max(times.size / _MOST_TYPICAL, 1)
    ranks = ((np.arange(count) + 0.5) * run).astype(int)
    return np.sort(times)[ranks]


def _law_to_tune(given: Censoring, typical: Array) -> ScipyDistribution:
    if given is None or isinstance(given, str):
        return _named_law(given or "lognormal", typical)
    if not is_scipy_distribution(given) or not hasattr(given, "sf"):
        raise ValueError("censor_rate needs a law to tune, not given censoring times. Pass one or the other.")
    return given


def _named_law(name: str, typical: Array) -> ScipyDistribution:
    """The normal law is only ever shifted, so it takes its spread from the failure times."""
    from scipy import stats

    lower_quartile, upper_quartile = np.quantile(typical, [0.25, 0.75])
    spread = (upper_quartile - lower_quartile) or 1
    laws = {"normal": stats.norm(0, spread), "lognormal": stats.lognorm(0.5), "uniform": stats.uniform()}
    return laws[check_choice("censoring", name, laws)]


class _Move(NamedTuple):
    """A change to a censoring law: it is either shifted or multiplied."""

    shift: float = 0.0
    factor: float = 1.0


def _moves(law: ScipyDistribution, middle: float) -> Callable[[float], _Move]:
    """The moves of a law, along a line on which higher means later and 0 puts its median at ``middle``.

    A law on the positive numbers is rescaled, and any other is shifted.
    """
    median = law.median()
    lowest, _ = law.support()
    if lowest < 0:
        width = float(law.isf(0.25) - law.ppf(0.25))
        return lambda x: _Move(shift=middle - median + width * np.sinh(x))
    return lambda x: _Move(factor=middle / (median or 1.0) * np.exp(x))


def _root_of_falling(function: Callable[[float], float]) -> float | None:
    """Where a falling function crosses 0, searching outwards from 0. None if no crossing is found."""
    from scipy.optimize import brentq

    high = 0.0
    while function(high) > 0 and high < _FURTHEST:
        high += 1 + high
    # Downwards the steps are short: a law that is shifted too far has no positive part, and the function is NaN.
    low = 0.0
    while function(low) < 0 and low > -_FURTHEST:
        low -= 0.1 - low / 10
    if not function(low) >= 0 >= function(high):
        return None
    return brentq(function, low, high, xtol=1e-12) if low < high else 0.0
