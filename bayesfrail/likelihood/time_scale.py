"""What the data say of time before any fit: a typical time, the spread about it, and where knots belong."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._decimals import widen
from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_quantiles, weighted_sd
from bayesfrail.errors import DataError, check_count
from bayesfrail.limits import MAX_KNOTS

Knots: TypeAlias = int | Sequence[float] | Array | None  # as a user gives them: a count, or times

_NO_SPREAD = 1e-7  # log event times that vary by less are all the same, but for rounding
_EVENTS_PER_KNOT = 4  # by default there are at least so many


class TimeScale(NamedTuple):
    """The log scale and the reciprocal shape of a rough Weibull fit.

    A kernel's clock counts in units of ``exp(log_unit)``. ``spread`` is the sd of the log event times.
    """

    log_unit: float = 0.0
    spread: float = 1.0

    @classmethod
    @np.errstate(divide="ignore")
    def of(cls, data: SurvivalData) -> "TimeScale":
        """Given the shape, the scale is that of maximum likelihood."""
        outcome = data.outcome
        weights = data.weights.row
        if not (outcome.midpoint > 0).any():
            raise DataError(
                f"Column '{data.name('time', 'lower')}' is 0 in every row: there is no follow-up to learn from."
            )
        log_time = np.log(outcome.midpoint)
        failures = weights[outcome.event].sum()
        spread = weighted_sd(log_time[outcome.event], weights[outcome.event]) if failures > 2 else 0.0
        if not spread > _NO_SPREAD:
            spread = 1.0

        latest = log_time.max()
        exposure = np.exp((log_time - latest) / spread)
        if outcome.start is not None:
            exposure -= np.exp((np.log(outcome.start) - latest) / spread)
        per_failure = np.sum(exposure * weights) / max(failures, 0.5)
        return cls(float(latest + spread * math.log(per_failure)), spread)


def end_of_follow_up(data: SurvivalData) -> float:
    """The last time at which anything is known."""
    return float(data.outcome.last_seen.max())


def _at_quantiles(count: int | None, default: int, data: SurvivalData) -> Array:
    """Knots with equal numbers of events between them. Ties may leave fewer than ``count``."""
    outcome = data.outcome
    informative = outcome.event if outcome.event.any() else outcome.time > 0
    times = outcome.midpoint[informative]
    weights = data.weights.row[informative]
    if count is None:
        events = max(weights.sum(), len(times))
        count = min(default, int(events // _EVENTS_PER_KNOT))
    _check_count(count)
    placed = weighted_quantiles(times, weights, np.arange(1, count + 1) / (count + 1))
    return np.unique(placed[placed < times.max()])


def _check_count(count: int) -> None:
    if count > MAX_KNOTS:
        raise ValueError(f"The limit is {MAX_KNOTS} knots. For a freer baseline use baseline='nonparametric'.")


def place_knots(knots: Knots, default: int, data: SurvivalData) -> list[float]:
    """The inner knots that a user asks for: at most ``default`` of them, a number of them, or at given times."""
    if knots is None:
        return _at_quantiles(None, default, data).tolist()
    if np.ndim(knots) == 0:
        return _at_quantiles(check_count("knots", knots, least=0), default, data).tolist()
    end = end_of_follow_up(data)
    placed = data.clock.snap(np.sort(widen(np.asarray(knots))))
    if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
        raise ValueError(
            f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
        )
    _check_count(len(placed))
    return placed.tolist()
