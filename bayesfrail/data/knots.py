"""Where knots belong: those of a flexible baseline, and those at which an effect changes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._decimals import widen
from bayesfrail._types import Array
from bayesfrail.data.clock import Clock
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.weights import weighted_quantiles
from bayesfrail.errors import check_count
from bayesfrail.limits import MAX_KNOTS

Knots: TypeAlias = int | Sequence[float] | Array | None  # as a user gives them: a count, or times

_EVENTS_PER_KNOT = 4  # by default there are at least so many


def _check_count(count: int) -> None:
    if count > MAX_KNOTS:
        raise ValueError(f"The limit is {MAX_KNOTS} knots. For a freer baseline use baseline='nonparametric'.")


class Timeline(NamedTuple):
    """What some rows say of time. ``weights`` are by row."""

    outcome: Outcome
    weights: Array
    clock: Clock

    def _at_quantiles(self, count: int | None, default: int) -> Array:
        """Knots with equal numbers of events between them. Ties may leave fewer than ``count``."""
        outcome = self.outcome
        informative = outcome.event if outcome.event.any() else outcome.time > 0
        times = outcome.midpoint[informative]
        weights = self.weights[informative]
        if count is None:
            events = max(weights.sum(), len(times))
            count = min(default, int(events // _EVENTS_PER_KNOT))
        _check_count(count)
        placed = weighted_quantiles(times, weights, np.arange(1, count + 1) / (count + 1))
        return np.unique(placed[placed < times.max()])

    def place(self, knots: Knots, default: int) -> list[float]:
        """The inner knots that a user asks for: at most ``default`` of them, a number of them, or at given times."""
        if knots is None:
            return self._at_quantiles(None, default).tolist()
        if np.ndim(knots) == 0:
            return self._at_quantiles(check_count("knots", knots, least=0), default).tolist()
        end = self.outcome.end
        placed = self.clock.snap(np.sort(widen(np.asarray(knots))))
        if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
            raise ValueError(
                f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
            )
        _check_count(len(placed))
        return placed.tolist()
