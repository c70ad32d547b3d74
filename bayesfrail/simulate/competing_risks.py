"""New frailties and responses for rows that are at risk of several events.

Where the events share a time scale, a response's status is the number of the event that ended the row, from 1, or 0 for
none. An event's *loading* is the power of the frailty that multiplies its hazard.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.subjects import Subjects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.simulate.recurrent import draw_recurrent_rows
from bayesfrail.simulate.schedule import MAX_TIME, ObservationSchedule
from bayesfrail.simulate.single_event import SingleEventSimulator

_ALL = slice(None)


def split_response_by_event(response: Response, n_events: int) -> list[Response]:
    """Return a 0/1 response for each event, from a response whose status is the event's number."""
    return [replace(response, status=(response.status == k + 1).astype(np.int64)) for k in range(n_events)]


@dataclass(frozen=True)
class CompetingRisksSimulator:
    """A simulator of several events that share a frailty, under one value of the parameters.

    Attributes
    ----------
    event_simulators : sequence of SingleEventSimulator
    loadings, is_terminal : array
        ``(n_events,)``. A terminal event ends follow-up.
    has_common_time_scale : bool
        If False, no event can censor another, and each is drawn separately.
    """

    event_simulators: Sequence[SingleEventSimulator]
    loadings: Array
    is_terminal: Array
    has_common_time_scale: bool

    def draw_frailties(
        self, distribution: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw each row's frailty. Given ``entry``, condition on the rows' being free of every event until then."""
        if entry is None:
            return self.event_simulators[0].draw_frailties(distribution, theta, cluster, None, rng)
        exposure = np.array([simulator.exposure_before_entry(cluster, entry) for simulator in self.event_simulators])
        history = MultiEventHistory(np.zeros(exposure.shape, np.int64), exposure[None], loadings=self.loadings[None])
        return (
            MultiEventFrailty.from_loadings(distribution, self.loadings)
            .draw_conditional(history, np.atleast_1d(theta), rng)
            .ravel()[cluster]
        )

    @np.errstate(over="ignore")
    def _multipliers(self, frailty: Array) -> Array:
        """Return each row's frailty raised to each event's loading, ``(n_events, n_rows)``."""
        return np.maximum(frailty, TINY) ** self.loadings[:, None]

    def draw_first_event(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> tuple[Array, Array]:
        """Draw the first event after ``start`` for each of ``rows``. Return the times and the event numbers."""
        per_event = zip(self.event_simulators, self._multipliers(frailty))
        failures = np.array(
            [simulator.draw_failure_times(multiplier, start, rng, rows) for simulator, multiplier in per_event]
        )
        return failures.min(axis=0), failures.argmin(axis=0) + 1

    def draw_response(self, frailty: Array, schedule: ObservationSchedule, rng: np.random.Generator) -> Response:
        """Draw and censor each row's first event. The schedule and the result stack the rows, event by event."""
        first, *_ = schedules = schedule.split_by_event(len(self.event_simulators))
        if not self.has_common_time_scale:
            per_event = zip(self.event_simulators, self._multipliers(frailty), schedules)
            return Response.stack(
                [
                    simulator.draw_response(multiplier, event_schedule, rng)
                    for simulator, multiplier, event_schedule in per_event
                ]
            )
        failure, event_number = self.draw_first_event(frailty, first.start, rng)
        observed = first.censor(failure)
        return Response.stack(
            split_response_by_event(replace(observed, status=observed.status * event_number), len(schedules))
        )

    def draw_recurrent_events(
        self, frailty: Array, schedule: ObservationSchedule, subjects: Subjects | None, rng: np.random.Generator
    ) -> tuple[Array, Response]:
        """Draw each row's events until it is censored or has a terminal event, as new ``(start, stop]`` rows.

        Return each new row's source row, and the response. A subject's rows after a terminal event are dropped.
        """
        end = np.minimum(schedule.censoring_time, MAX_TIME)
        source, response = draw_recurrent_rows(
            partial(self.draw_first_event, frailty), self.is_terminal, schedule.start, end, rng
        )
        if subjects is None:
            return source, response
        has_ended = np.bincount(source, np.append(False, self.is_terminal)[response.status], len(end)) > 0
        kept = ~subjects.has_earlier_marked_row(has_ended)[source]
        return source[kept], response.take(kept)
