"""New frailties and outcomes for rows that are at risk of several events.

Where the events share a clock, an outcome's status is the number of the event that ended the row, from 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.subjects import Subjects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.simulate.population import MAX_EVENTS_PER_ROW, SingleEventSimulator, stack_rounds_by_source_row
from bayesfrail.simulate.schedule import ObservationSchedule

_ALL = slice(None)


def split_response_by_event(outcome: Response, count: int) -> list[Response]:
    """One for each of so many events, from an outcome whose status numbers them."""
    return [replace(outcome, status=(outcome.status == k + 1).astype(np.int64)) for k in range(count)]


@dataclass(frozen=True)
class CompetingRisksSimulator:
    """The rows' hazards of each event, under one value of the parameters.

    Attributes
    ----------
    populations, loadings, ends
        For each event: its hazards, its loading, and whether it ends follow-up.
    one_clock : bool
        If not, no event can cut another short, and each is drawn by itself.
    """

    event_simulators: Sequence[SingleEventSimulator]
    loadings: Array
    is_terminal: Array
    has_common_time_scale: bool

    def draw_frailties(
        self, law: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """As a ``SingleEventSimulator``'s. Those that ``entry`` conditions on have been free of every event until then."""
        if entry is None:
            return self.event_simulators[0].draw_frailties(law, theta, cluster, None, rng)
        exposure = np.array([population.exposure_before_entry(cluster, entry) for population in self.event_simulators])
        survived = MultiEventHistory(np.zeros(exposure.shape, np.int64), exposure[None], loadings=self.loadings[None])
        return (
            MultiEventFrailty.from_loadings(law, self.loadings)
            .draw_conditional(survived, np.atleast_1d(theta), rng)
            .ravel()[cluster]
        )

    @np.errstate(over="ignore")
    def _multipliers(self, frailty: Array) -> Array:
        return np.maximum(frailty, TINY) ** self.loadings[:, None]

    def draw_first_event(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> tuple[Array, Array]:
        """For each of ``rows``, the time of its first event after its ``start``, and that event's number."""
        each = zip(self.event_simulators, self._multipliers(frailty))
        failures = np.array(
            [population.draw_failure_times(multiplier, start, rng, rows) for population, multiplier in each]
        )
        return failures.min(axis=0), failures.argmin(axis=0) + 1

    def draw_response(self, frailty: Array, schedule: ObservationSchedule, rng: np.random.Generator) -> Response:
        """What is seen of each row's first event. The schedule and the outcome are of each event's rows in turn."""
        first, *_ = schedules = schedule.split_by_event(len(self.event_simulators))
        if not self.has_common_time_scale:
            each = zip(self.event_simulators, self._multipliers(frailty), schedules)
            return Response.stack(
                [population.draw_response(multiplier, own, rng) for population, multiplier, own in each]
            )
        failure, number = self.draw_first_event(frailty, first.start, rng)
        seen = first.censor(failure)
        return Response.stack(split_response_by_event(replace(seen, status=seen.status * number), len(schedules)))

    def draw_recurrent_events(
        self, frailty: Array, schedule: ObservationSchedule, subjects: Subjects | None, rng: np.random.Generator
    ) -> tuple[Array, Response]:
        """The row that each new row came from, and a new row for each event until an old one's limit or its end.

        Nothing is left of a subject's rows after an event has ended its follow-up.
        """
        count = len(schedule.censoring_time)
        rows = np.arange(count)
        start = schedule.start
        sources: list[Array] = []
        rounds: list[Response] = []
        while rows.size and len(rounds) < MAX_EVENTS_PER_ROW:
            failure, number = self.draw_first_event(frailty, start, rng, rows)
            seen = ObservationSchedule(schedule.censoring_time[rows], start).censor(failure)
            sources.append(rows)
            rounds.append(replace(seen, status=seen.status * number))
            goes_on = seen.has_event & ~self.is_terminal[number - 1] & (failure < schedule.censoring_time[rows])
            rows = rows[goes_on]
            start = failure[goes_on]
        source, outcome = stack_rounds_by_source_row(sources, rounds)
        if subjects is None:
            return source, outcome
        has_ended = np.bincount(source, np.append(False, self.is_terminal)[outcome.status], count) > 0
        kept = ~subjects.has_earlier_marked_row(has_ended)[source]
        return source[kept], outcome.take(kept)
