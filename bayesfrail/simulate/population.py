"""New frailties and failure times for the rows of an existing design.

Rows to simulate that have side predictors: laws of their own, or effects that change.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Outcome
from bayesfrail.data.subjects import joins
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.effects import Effects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.history import Curable, History
from bayesfrail.distributions.hazard_segments import Leg
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.predictor import Routes
from bayesfrail.simulate.core import failure_times
from bayesfrail.simulate.schedule import Schedule

MOST_EVENTS = 1000  # in one row of a recurrent replicate
_JUST_AFTER = 1 + 1e-12  # a failure must not round to the time at which its row came at risk
_ALL = slice(None)


@dataclass(frozen=True)
class Population:
    """The rows' hazards under one value of the parameters.

    Attributes
    ----------
    baseline : Baseline
    phi : array
        Strata by the kernel's parameters.
    stratum, predictor : array
        By row.
    effects : Effects
    log_unit : float
        Of the kernel's clock.
    cure_logit : array, optional
        By row, that of its being one that never fails.
    """

    baseline: Baseline
    phi: Array
    stratum: Array
    predictor: Array
    effects: Effects
    log_unit: float
    cure_logit: Array | None = field(default=None, kw_only=True)

    @np.errstate(divide="ignore")
    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        on_clock = np.log(time) - self.log_unit - self.effects.shift(self.predictor[rows]).time
        return self.baseline.log_cumhaz(on_clock, self.stratum[rows], self.phi)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        """The log time, for a row whose predictor is 0."""
        return self.baseline.inverse(log_cumhaz, self.stratum[rows], self.phi) + self.log_unit

    @np.errstate(over="ignore")
    def _cumhaz(self, time: Array) -> Array:
        """By row, at frailty 1."""
        return np.exp(self._baseline_log_cumhaz(_ALL, time) + self.effects.shift(self.predictor).hazard)

    def exposure(self, cluster: Array, entry: Array) -> Array:
        """Each cluster's, before its rows' entry times."""
        return np.bincount(cluster, self._cumhaz(entry))

    def _survived(self, cluster: Array, entry: Array, thetas: int) -> History:
        """That of clusters whose rows have all lived to their entry times, with a row of them for each ``theta``."""
        if self.cure_logit is None:
            each = self.exposure(cluster, entry).reshape(thetas, -1)
            return History(np.zeros(each.shape[1], np.int64), each)
        order = np.argsort(cluster, kind="stable")
        sizes = np.bincount(cluster)
        last = np.cumsum(sizes)
        curable = Curable(self._cumhaz(entry)[None, order], self.cure_logit[None, order], last - sizes, last)
        return replace(History.blank(1, len(sizes)), curable=curable)

    def frailties(
        self, law: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """New frailties, by row; with ``entry``, those of clusters that survived to it.

        ``theta`` has one value, or one for each cluster.
        """
        size = int(cluster.max()) + 1
        if entry is None:
            return law.draw(np.full(size, theta), rng)[cluster]
        survived = self._survived(cluster, entry, np.size(theta))
        return law.draw_given(survived, np.atleast_1d(theta), rng).ravel()[cluster]

    def failures(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> Array:
        """The first failure of each of ``rows`` after its ``start``; ``inf`` for one that is cured."""
        times = self._failures_unless_cured(frailty, start, rng, rows)
        if self.cure_logit is None:
            return times
        logit = self.cure_logit if start is None else self.cure_logit + frailty * self._cumhaz(start)
        return np.where(rng.logistic(size=len(times)) < logit[rows], np.inf, times)

    def _failures_unless_cured(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice
    ) -> Array:
        inverse = partial(self._baseline_inverse, rows)
        predictor = self.predictor[rows]
        exponential = rng.standard_exponential(len(predictor))
        if start is None:
            return failure_times(inverse, predictor, frailty[rows], self.effects, exponential)
        entry = self._baseline_log_cumhaz(rows, start)
        times = failure_times(inverse, predictor, frailty[rows], self.effects, exponential, entry)
        return np.maximum(times, start * _JUST_AFTER)

    def observe(self, frailty: Array, schedule: Schedule, rng: np.random.Generator) -> Outcome:
        """What is seen of each row's first failure."""
        return schedule.observe(self.failures(frailty, schedule.start, rng))

    def recurrences(self, frailty: Array, window: Outcome, rng: np.random.Generator) -> tuple[Array, Outcome]:
        """The row that each new row came from, and new rows for every failure in each old one's ``(start, time]``."""
        rows = np.arange(len(self.predictor))
        start = np.asarray(window.start)
        sources: list[Array] = []
        rounds: list[Outcome] = []
        while rows.size and len(rounds) < MOST_EVENTS:
            failure = self.failures(frailty, start, rng, rows)
            end = window.time[rows]
            failed = failure < end
            sources.append(rows)
            rounds.append(Outcome(np.minimum(failure, end), failed.astype(np.int64), start))
            rows = rows[failed]
            start = failure[failed]
        return in_order_of_rows(sources, rounds)


def in_order_of_rows(sources: list[Array], rounds: list[Outcome]) -> tuple[Array, Outcome]:
    """Rounds of new rows and the rows that they came from, with each of those's together."""
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return source[order], Outcome.stack(rounds).take(order)


def has_unresolved_times(outcome: Outcome) -> bool:
    """Whether a simulated event came too soon after its row's start for floating point, and so was moved later."""
    return outcome.start is not None and bool((outcome.event & (outcome.time <= outcome.start * _JUST_AFTER)).any())


def is_recurrent(outcome: Outcome, cluster: Array) -> bool:
    """Whether rows usually begin where another row of their cluster failed, as far as they begin late at all."""
    if outcome.start is None:
        return False
    late = outcome.start > 0
    if not late.any():
        return False
    continued = joins(cluster, outcome)[late] > 0
    after_a_failure = joins(cluster, outcome, outcome.event)[late] > 0
    return bool(continued.mean() > 0.5 and after_a_failure.any())


@dataclass(frozen=True)
class _Changing(Population):
    """A row's baseline holds its changing effects, whose ``log_ratios`` are periods by rows."""

    knots: list[float]
    log_ratios: Array

    def _legs(self, rows: Array | slice) -> list[Leg[Array | slice]]:
        return [Leg(np.array(start), rows, own[rows]) for start, own in zip([0.0, *self.knots], self.log_ratios)]

    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        return hazard_segments.log_cumhaz(self._legs(rows), super()._baseline_log_cumhaz, time)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        return hazard_segments.inverse(
            self._legs(rows), super()._baseline_log_cumhaz, super()._baseline_inverse, log_cumhaz
        )


def with_sides(steady: Population, routes: Routes, beta: Array, covariates: Array) -> Population:
    """From the population of the ``steady`` predictor alone, one value of ``beta``, and the centred covariates."""
    population = steady
    if routes.moved:
        phi = steady.baseline.moved(steady.phi[steady.stratum], routes.moves(beta, covariates), steady.log_unit)
        population = replace(steady, phi=phi, stratum=np.arange(len(phi)))
    if routes.knots:
        log_ratios = np.array(routes.by_period(beta, covariates))
        population = _Changing(**vars(population), knots=routes.knots, log_ratios=log_ratios)
    if routes.has_cure:
        population = replace(population, cure_logit=routes.of_parameter(CURE, beta, covariates))
    return population
