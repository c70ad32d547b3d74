"""New outcomes for an existing design: its covariates, clusters, entry times and censoring."""

from dataclasses import dataclass

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.outcome import CENSORED, EVENT, INTERVAL, Outcome
from bayesfrail.data.subjects import joins
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import AFT, PH
from bayesfrail.laws.frailty import Frailty
from bayesfrail.laws.history import History
from bayesfrail.simulate.core import failure_times

_LATEST = 1e290
_MOST_EVENTS = 1000  # in one row of a recurrent replicate


@dataclass(frozen=True)
class Schedule:
    """When each row is watched: from ``start`` to ``limit``, continuously or, if ``coarse``, only at ``visits``."""

    limit: Array
    start: Array | None = None
    visits: Array | None = None
    coarse: Array | None = None

    @classmethod
    def of(cls, outcome: Outcome, rng: np.random.Generator) -> "Schedule":
        """A failed row's censoring time is drawn from the censoring times' Kaplan-Meier curve, beyond its failure."""
        seen = outcome.time if outcome.upper is None else np.maximum(outcome.time, outcome.upper)
        times, counts = np.unique(seen[~outcome.event], return_counts=True)
        entered = len(seen) if outcome.start is None else np.searchsorted(np.sort(outcome.start), times)
        hazard = np.minimum(counts / (entered - np.searchsorted(np.sort(seen), times)), 1 - 1e-12)
        cumhaz = np.append(0, np.cumsum(-np.log1p(-hazard)))
        reached = np.searchsorted(
            cumhaz[1:], cumhaz[np.searchsorted(times, seen)] + rng.standard_exponential(len(seen))
        )
        limit = np.where(outcome.event, np.append(times, seen.max() if times.size else np.inf)[reached], seen)
        if outcome.upper is None:
            return cls(limit, outcome.start)
        return cls(limit, None, np.unique(np.concatenate([[0], outcome.time, outcome.upper])), outcome.status != EVENT)

    def observe(self, failure: Array) -> Outcome:
        limit = np.minimum(self.limit, _LATEST)
        time, status = np.minimum(failure, limit), (failure <= limit).astype(np.int64)
        if self.visits is None or self.coarse is None:
            return Outcome(time, status, self.start)
        following = np.searchsorted(self.visits, time)
        hidden = self.coarse & (status == EVENT)
        status = np.where(hidden, np.where(following < len(self.visits), INTERVAL, CENSORED), status)
        upper = np.where(status == INTERVAL, self.visits[np.minimum(following, len(self.visits) - 1)], 0.0)
        return Outcome(np.where(hidden, self.visits[following - 1], time), status, None, upper)


@dataclass(frozen=True)
class Population:
    """The rows' hazards under one value of the parameters."""

    baseline: Baseline
    phi: Array
    stratum: Array
    eta: Array
    aft: bool
    log_unit: float

    def _log_cumhaz(self, time: Array, rows: Array | slice) -> Array:
        with np.errstate(divide="ignore"):
            return self.baseline.jet(
                np.log(time) - self.log_unit - self.aft * self.eta[rows], self.stratum[rows], self.phi
            )[0, 0]

    def frailties(
        self, law: Frailty, theta: float, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """New frailties, by row; with ``entry``, those of clusters that survived to it."""
        size = int(cluster.max()) + 1
        if entry is None:
            return law.draw(np.full(size, theta), rng)[cluster]
        with np.errstate(over="ignore"):
            before = np.bincount(cluster, np.exp(self._log_cumhaz(entry, slice(None)) + self.eta * (not self.aft)))
        return law.draw_given(History(np.zeros(size, np.int64), before[None]), np.array([theta]), rng)[0, cluster]

    def failures(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = slice(None)
    ) -> Array:
        """The first failure of each of ``rows`` after its ``start``."""

        def inverse(log_cumhaz: Array) -> Array:
            return self.baseline.inverse(log_cumhaz, self.stratum[rows], self.phi) + self.log_unit

        entry, eta = None if start is None else self._log_cumhaz(start, rows), self.eta[rows]
        times = failure_times(
            inverse, eta, frailty[rows], AFT if self.aft else PH, rng.standard_exponential(len(eta)), entry
        )
        return times if start is None else np.maximum(times, start * (1 + 1e-12))

    def recurrences(self, frailty: Array, window: Outcome, rng: np.random.Generator) -> tuple[Array, Outcome]:
        """Every failure in each row's ``(start, time]``, as new rows, and the row that each came from."""
        rows, start = np.arange(len(self.eta)), np.asarray(window.start)
        found: list[tuple[Array, ...]] = []
        while rows.size and len(found) < _MOST_EVENTS:
            failure = self.failures(frailty, start, rng, rows)
            failed = failure < window.time[rows]
            found.append((rows, np.minimum(failure, window.time[rows]), failed.astype(np.int64), start))
            rows, start = rows[failed], failure[failed]
        source, *columns = (np.concatenate(column) for column in zip(*found))
        order = np.argsort(source, kind="stable")
        return source[order], Outcome(*(column[order] for column in columns))


def is_recurrent(outcome: Outcome, cluster: Array) -> bool:
    """Whether rows usually begin where another row of their cluster failed, as far as they begin late at all."""
    if outcome.start is None or not (late := outcome.start > 0).any():
        return False
    continued = joins(cluster, outcome)[late] > 0
    return bool(continued.mean() > 0.5 and joins(cluster, outcome, outcome.event)[late].any())
