"""When the rows of an existing design are watched, and what is then seen of new failure times."""

from dataclasses import dataclass

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response

_LATEST = 1e290  # a row that is never censored and never fails is censored here, so that its time is a number
_HIGHEST_HAZARD = 1 - 1e-12  # at one time, so that the cumulative hazard stays finite


def _censoring_times(outcome: Response, rng: np.random.Generator) -> Array:
    """A failed row's is drawn from the censoring times' Kaplan-Meier curve, beyond its failure."""
    seen = outcome.last_seen
    times, censored = np.unique(seen[~outcome.has_event], return_counts=True)
    entered = len(seen) if outcome.start is None else np.searchsorted(np.sort(outcome.start), times)
    at_risk = entered - np.searchsorted(np.sort(seen), times)
    hazard = np.minimum(censored / at_risk, _HIGHEST_HAZARD)
    cumhaz = np.append(0, np.cumsum(-np.log1p(-hazard)))

    so_far = cumhaz[np.searchsorted(times, seen)]
    reached = np.searchsorted(cumhaz[1:], so_far + rng.standard_exponential(len(seen)))
    beyond_the_curve = seen.max() if times.size else np.inf
    drawn = np.append(times, beyond_the_curve)[reached]
    return np.where(outcome.has_event, drawn, seen)


@dataclass(frozen=True)
class ObservationSchedule:
    """When each row is watched: from ``start`` to ``limit``, continuously or, if ``coarse``, only at ``visits``."""

    censoring_time: Array
    start: Array | None = None
    visits: Array | None = None
    is_interval_censored: Array | None = None

    @classmethod
    def from_response(cls, outcome: Response, rng: np.random.Generator) -> "ObservationSchedule":
        """One under which this outcome could have been seen. The visits are those of all the rows, pooled."""
        limit = _censoring_times(outcome, rng)
        if outcome.upper is None:
            return cls(limit, outcome.start)
        visits = np.unique(np.concatenate([[0], outcome.time, outcome.upper]))
        return cls(limit, visits=visits, is_interval_censored=~outcome.is_exact_event)

    def split_by_event(self, count: int) -> list["ObservationSchedule"]:
        """Those of so many events, from that of their rows in turn. One limit may serve them all."""
        limits = (
            np.split(self.censoring_time, count)
            if len(self.censoring_time) > 1
            else [self.censoring_time for _ in range(count)]
        )
        starts = [None for _ in limits] if self.start is None else np.split(self.start, count)
        return [ObservationSchedule(limit, start) for limit, start in zip(limits, starts)]

    def censor(self, failure: Array) -> Response:
        """What is seen of these failure times."""
        limit = np.minimum(self.censoring_time, _LATEST)
        time = np.minimum(failure, limit)
        failed = failure <= limit
        if self.visits is None or self.is_interval_censored is None:
            return Response(time, failed.astype(np.int64), self.start)

        hidden = self.is_interval_censored & failed
        next_visit = np.searchsorted(self.visits, time)
        found = hidden & (next_visit < len(self.visits))
        upper = np.where(found, self.visits[np.minimum(next_visit, len(self.visits) - 1)], 0.0)
        lower = np.where(hidden, self.visits[next_visit - 1], time)
        status = np.where(hidden, found, failed).astype(np.int64)
        return Response(lower, status, upper=upper)
