"""Where knots belong: those of a flexible baseline, and those at which an effect changes."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._runtime.decimals import to_decimal_float64
from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.ties import TieResolver
from bayesfrail.data.weights import weighted_mean, weighted_quantiles
from bayesfrail.errors import check_count, warn
from bayesfrail.limits import MAX_KNOTS

KnotsArgument: TypeAlias = int | Sequence[float] | Array | None  # as a user gives them: a count, or times

_EVENTS_PER_KNOT = 4  # by default there are at least so many
_MOST_EARLY_KNOTS = 5
_STANDARD_ERRORS = 2.5  # by which the early events must show a steep rise
_NEARLY_LEVEL = 0.6  # the mean of time / knot under a hazard proportional to the root of time
_STEEPER_THAN_CUBIC = 0.8  # that mean under a hazard proportional to the cube of time


def _check_count(count: int) -> None:
    if count > MAX_KNOTS:
        raise ValueError(
            f"The limit is {MAX_KNOTS} knots, and {count} were asked for. Ask for fewer, or for a freer baseline use "
            "fitfrail with baseline='nonparametric'."
        )


def _early_knots(times: Array, weights: Array, first: float) -> list[float]:
    """Knots that divide the interval before the ``first`` knot, if the hazard rises steeply there; or none.

    ``times`` and ``weights`` are those of the events. Before a knot, ``times / knot`` has mean 1/2 under a constant
    hazard, and mean 2/3 and variance 1/18 under one proportional to time. If the rise is plainly steeper than that, a
    knot goes at the median of those events, and so on until the hazard before the earliest knot is nearly level.
    """
    knots = [first]
    while len(knots) <= _MOST_EARLY_KNOTS:
        is_early = times < knots[0]
        times, weights = times[is_early], weights[is_early]
        count = weights.sum()
        if count < _EVENTS_PER_KNOT:
            break
        steep = 2 / 3 + _STANDARD_ERRORS * math.sqrt(1 / 18 / count)
        if weighted_mean(times / knots[0], weights) <= (steep if len(knots) == 1 else _NEARLY_LEVEL):
            break
        knots.insert(0, weighted_quantiles(times, weights, np.array([0.5])).item())
    return knots[:-1]


class KnotPlacer(NamedTuple):
    """What some rows say of time. ``weights`` are by row."""

    response: Response
    weights: Array
    tie_resolver: TieResolver

    def _at_quantiles(self, count: int | None, default: int) -> Array:
        """Knots with equal numbers of events between them. Ties may leave fewer than ``count``."""
        outcome = self.response
        informative = outcome.has_event if outcome.has_event.any() else outcome.time > 0
        times = outcome.midpoint[informative]
        weights = self.weights[informative]
        if count is None:
            events = max(weights.sum(), len(times))
            count = min(default, int(events // _EVENTS_PER_KNOT))
        _check_count(count)
        placed = weighted_quantiles(times, weights, np.arange(1, count + 1) / (count + 1))
        return np.unique(placed[placed < times.max()])

    def baseline_knots(self, knots: KnotsArgument, default: int) -> list[float]:
        """The inner knots of a flexible baseline: as ``place``, but the default splits a first interval that is long.

        With age as the time scale, the first quantile of the events may lie at 70, and one piece cannot follow the
        hazard from 0 to there. A count of knots gives just that many, with a warning if its first interval is such.
        """
        placed = self.place_knots(knots, default)
        event = self.response.has_event
        are_times = knots is not None and np.ndim(knots) > 0
        if are_times or not placed or not event.any():
            return placed
        weights = self.weights[event] / min(self.weights[event].mean(), 1.0)  # as the quantiles count them
        times = self.response.midpoint[event]
        early = _early_knots(times, weights, placed[0])
        if knots is None:
            return [*early, *placed]
        is_early = times < placed[0]
        if early and weighted_mean(times[is_early] / placed[0], weights[is_early]) > _STEEPER_THAN_CUBIC:
            warn(
                f"The hazard rises too steeply before the first knot, at {placed[0]:.4g}, for one piece to follow it, "
                f"so the early risk will be too high. Give knots as times, and add earlier ones such as {early[0]:.4g}."
            )
        return placed

    def place_knots(self, knots: KnotsArgument, default: int) -> list[float]:
        """The inner knots that a user asks for: at most ``default`` of them, a number of them, or at given times."""
        if knots is None:
            return self._at_quantiles(None, default).tolist()
        if np.ndim(knots) == 0:
            return self._at_quantiles(check_count("knots", knots, least=0), default).tolist()
        end = self.response.end_of_follow_up
        placed = self.tie_resolver.snap(np.sort(to_decimal_float64(np.asarray(knots))))
        if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
            raise ValueError(
                f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
            )
        _check_count(len(placed))
        return placed.tolist()
