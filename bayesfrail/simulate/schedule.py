"""Observation schedules: when the rows of a design are observed, and how that censors new failure times."""

from dataclasses import dataclass

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response

MAX_TIME = 1e290  # a row that is never censored and never fails is censored here, so that its time is a number
_MAX_HAZARD = 1 - 1e-12  # at one time, so that the cumulative hazard stays finite


def _impute_censoring_times(response: Response, rng: np.random.Generator) -> Array:
    """Return each row's censoring time, ``(n_rows,)``.

    A failed row's is drawn from the Kaplan-Meier curve of the censoring times, beyond its failure.
    """
    last_seen = response.last_seen
    times, censored = np.unique(last_seen[~response.has_event], return_counts=True)
    entered = len(last_seen) if response.start is None else np.searchsorted(np.sort(response.start), times)
    at_risk = entered - np.searchsorted(np.sort(last_seen), times)
    hazard = np.minimum(censored / at_risk, _MAX_HAZARD)
    cumhaz = np.append(0, np.cumsum(-np.log1p(-hazard)))

    cumhaz_at_exit = cumhaz[np.searchsorted(times, last_seen)]
    reached = np.searchsorted(cumhaz[1:], cumhaz_at_exit + rng.standard_exponential(len(last_seen)))
    beyond_the_curve = last_seen.max() if times.size else np.inf
    drawn = np.append(times, beyond_the_curve)[reached]
    return np.where(response.has_event, drawn, last_seen)


@dataclass(frozen=True)
class ObservationSchedule:
    """The period over which each row is observed, from ``start`` to ``censoring_time``.

    Rows marked ``is_interval_censored`` are seen only at the sorted ``visits``, and the others continuously.
    """

    censoring_time: Array
    start: Array | None = None
    visits: Array | None = None
    is_interval_censored: Array | None = None

    @classmethod
    def from_response(cls, response: Response, rng: np.random.Generator) -> "ObservationSchedule":
        """Draw a schedule under which the response could have been observed. All the rows' visits are pooled."""
        censoring_time = _impute_censoring_times(response, rng)
        if response.upper is None:
            return cls(censoring_time, response.start)
        visits = np.unique(np.concatenate([[0], response.time, response.upper]))
        return cls(censoring_time, visits=visits, is_interval_censored=~response.is_exact_event)

    def split_by_event(self, n_events: int) -> list["ObservationSchedule"]:
        """Split a schedule of rows stacked by event into one for each event. One censoring time may serve them all."""
        censoring_times = (
            np.split(self.censoring_time, n_events)
            if len(self.censoring_time) > 1
            else [self.censoring_time for _ in range(n_events)]
        )
        starts = [None for _ in censoring_times] if self.start is None else np.split(self.start, n_events)
        return [ObservationSchedule(censoring_time, start) for censoring_time, start in zip(censoring_times, starts)]

    def censor(self, failure: Array) -> Response:
        """Return the response that is observed when the rows fail at these times."""
        censoring_time = np.minimum(self.censoring_time, MAX_TIME)
        time = np.minimum(failure, censoring_time)
        failed = failure <= censoring_time
        if self.visits is None or self.is_interval_censored is None:
            return Response(time, failed.astype(np.int64), self.start)

        failed_unseen = self.is_interval_censored & failed
        next_visit = np.searchsorted(self.visits, time)
        is_detected = failed_unseen & (next_visit < len(self.visits))
        upper = np.where(is_detected, self.visits[np.minimum(next_visit, len(self.visits) - 1)], 0.0)
        lower = np.where(failed_unseen, self.visits[next_visit - 1], time)
        status = np.where(failed_unseen, is_detected, failed).astype(np.int64)
        return Response(lower, status, upper=upper)
