"""Placing knots in time: those of a flexible baseline, and those at which a time-varying effect changes."""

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

_MIN_EVENTS_PER_KNOT = 4  # when the number of knots is chosen by default
_MAX_EARLY_KNOTS = 5
_STANDARD_ERRORS = 2.5  # by which the early events must show a steep rise
_NEARLY_LEVEL = 0.6  # the mean of time / knot under a hazard proportional to the root of time
_STEEPER_THAN_CUBIC = 0.8  # that mean under a hazard proportional to the cube of time


def _check_knot_limit(count: int) -> None:
    if count > MAX_KNOTS:
        raise ValueError(
            f"The limit is {MAX_KNOTS} knots, and {count} were asked for. Ask for fewer, or for a freer baseline use "
            "fitfrail with baseline='nonparametric'."
        )


def _early_knots(times: Array, weights: Array, first_knot: float) -> list[float]:
    """Return knots that divide the interval before ``first_knot`` if the hazard rises steeply there, or else none.

    ``times`` and ``weights`` are those of the events. Before a knot, ``times / knot`` has mean 1/2 under a constant
    hazard, and mean 2/3 and variance 1/18 under one proportional to time. If the rise is plainly steeper than that, a
    knot goes at the median of those events, and so on until the hazard before the earliest knot is nearly level.
    """
    knots = [first_knot]
    while len(knots) <= _MAX_EARLY_KNOTS:
        is_early = times < knots[0]
        times = times[is_early]
        weights = weights[is_early]
        n_events = weights.sum()
        if n_events < _MIN_EVENTS_PER_KNOT:
            break
        steep_threshold = 2 / 3 + _STANDARD_ERRORS * math.sqrt(1 / 18 / n_events)
        if weighted_mean(times / knots[0], weights) <= (steep_threshold if len(knots) == 1 else _NEARLY_LEVEL):
            break
        knots.insert(0, weighted_quantiles(times, weights, np.array([0.5])).item())
    return knots[:-1]


class KnotPlacer(NamedTuple):
    """A chooser of knots from the event times of some data. ``weights`` is ``(n_rows,)``."""

    response: Response
    weights: Array
    tie_resolver: TieResolver

    def _quantile_knots(self, count: int | None, default: int) -> Array:
        """Return knots with equal numbers of events between them. Ties may leave fewer than ``count``."""
        response = self.response
        informative = response.has_event if response.has_event.any() else response.time > 0
        times = response.midpoint[informative]
        weights = self.weights[informative]
        if count is None:
            n_events = max(weights.sum(), len(times))
            count = min(default, int(n_events // _MIN_EVENTS_PER_KNOT))
        _check_knot_limit(count)
        knots = weighted_quantiles(times, weights, np.arange(1, count + 1) / (count + 1))
        return np.unique(knots[knots < times.max()])

    def baseline_knots(self, knots: KnotsArgument, default: int) -> list[float]:
        """Return a flexible baseline's inner knots: those of ``place_knots``, and by default any early ones it needs.

        With age as the time scale, the first quantile of the events may lie at 70, and one piece cannot follow the
        hazard from 0 to there. A count of knots gets no early ones, but a warning if the hazard rises too steeply.
        """
        placed = self.place_knots(knots, default)
        has_event = self.response.has_event
        are_times = knots is not None and np.ndim(knots) > 0
        if are_times or not placed or not has_event.any():
            return placed
        weights = self.weights[has_event] / min(self.weights[has_event].mean(), 1.0)  # as the quantiles count them
        times = self.response.midpoint[has_event]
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
        """Return the inner knots that ``knots`` asks for: a count of them, their times, or at most ``default``."""
        if knots is None:
            return self._quantile_knots(None, default).tolist()
        if np.ndim(knots) == 0:
            return self._quantile_knots(check_count("knots", knots, minimum=0), default).tolist()
        end = self.response.end_of_follow_up
        placed = self.tie_resolver.snap(np.sort(to_decimal_float64(np.asarray(knots))))
        if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
            raise ValueError(
                f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
            )
        _check_knot_limit(len(placed))
        return placed.tolist()
