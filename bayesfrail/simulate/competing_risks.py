"""New frailties and outcomes for rows that are at risk of several events.

Where the events share a clock, an outcome's status is the number of the event that ended the row, from 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Outcome
from bayesfrail.data.subjects import Subjects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.loadings import JointFrailty, JointHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.simulate.population import MOST_EVENTS, Population, in_order_of_rows
from bayesfrail.simulate.schedule import Schedule

_ALL = slice(None)


def of_each(outcome: Outcome, count: int) -> list[Outcome]:
    """One for each of so many events, from an outcome whose status numbers them."""
    return [replace(outcome, status=(outcome.status == k + 1).astype(np.int64)) for k in range(count)]


@dataclass(frozen=True)
class Rivals:
    """The rows' hazards of each event, under one value of the parameters.

    Attributes
    ----------
    populations, loadings, ends
        For each event: its hazards, its loading, and whether it ends follow-up.
    one_clock : bool
        If not, no event can cut another short, and each is drawn by itself.
    """

    populations: Sequence[Population]
    loadings: Array
    ends: Array
    one_clock: bool

    def frailties(
        self, law: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """As a ``Population``'s. Those that ``entry`` conditions on have been free of every event until then."""
        if entry is None:
            return self.populations[0].frailties(law, theta, cluster, None, rng)
        exposure = np.array([population.exposure(cluster, entry) for population in self.populations])
        survived = JointHistory(np.zeros(exposure.shape, np.int64), exposure[None], loadings=self.loadings[None])
        return JointFrailty.of(law, self.loadings).draw_given(survived, np.atleast_1d(theta), rng).ravel()[cluster]

    @np.errstate(over="ignore")
    def _multipliers(self, frailty: Array) -> Array:
        return np.maximum(frailty, TINY) ** self.loadings[:, None]

    def first(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> tuple[Array, Array]:
        """For each of ``rows``, the time of its first event after its ``start``, and that event's number."""
        each = zip(self.populations, self._multipliers(frailty))
        failures = np.array([population.failures(multiplier, start, rng, rows) for population, multiplier in each])
        return failures.min(axis=0), failures.argmin(axis=0) + 1

    def observe(self, frailty: Array, schedule: Schedule, rng: np.random.Generator) -> Outcome:
        """What is seen of each row's first event. The schedule and the outcome are of each event's rows in turn."""
        first, *_ = schedules = schedule.split(len(self.populations))
        if not self.one_clock:
            each = zip(self.populations, self._multipliers(frailty), schedules)
            return Outcome.stack([population.observe(multiplier, own, rng) for population, multiplier, own in each])
        failure, number = self.first(frailty, first.start, rng)
        seen = first.observe(failure)
        return Outcome.stack(of_each(replace(seen, status=seen.status * number), len(schedules)))

    def follow(
        self, frailty: Array, schedule: Schedule, subjects: Subjects | None, rng: np.random.Generator
    ) -> tuple[Array, Outcome]:
        """The row that each new row came from, and a new row for each event until an old one's limit or its end.

        Nothing is left of a subject's rows after an event has ended its follow-up.
        """
        count = len(schedule.limit)
        rows = np.arange(count)
        start = schedule.start
        sources: list[Array] = []
        rounds: list[Outcome] = []
        while rows.size and len(rounds) < MOST_EVENTS:
            failure, number = self.first(frailty, start, rng, rows)
            seen = Schedule(schedule.limit[rows], start).observe(failure)
            sources.append(rows)
            rounds.append(replace(seen, status=seen.status * number))
            goes_on = seen.event & ~self.ends[number - 1] & (failure < schedule.limit[rows])
            rows = rows[goes_on]
            start = failure[goes_on]
        source, outcome = in_order_of_rows(sources, rounds)
        if subjects is None:
            return source, outcome
        has_ended = np.bincount(source, np.append(False, self.ends)[outcome.status], count) > 0
        kept = ~subjects.follows(has_ended)[source]
        return source[kept], outcome.take(kept)
