"""New frailties and failure times for the rows of an existing design.

Rows to simulate that have side predictors: laws of their own, or effects that change.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.subjects import count_adjoining_rows
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.history import History, MaybeCuredHistory
from bayesfrail.distributions.hazard_segments import HazardSegment
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.predictor import PredictorMap
from bayesfrail.simulate.core import solve_failure_times
from bayesfrail.simulate.schedule import ObservationSchedule

MAX_EVENTS_PER_ROW = 1000  # in one row of a recurrent replicate
_JUST_AFTER = 1 + 1e-12  # a failure must not round to the time at which its row came at risk
_ALL = slice(None)


@dataclass(frozen=True)
class SingleEventSimulator:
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
    effects: CovariateEffects
    log_time_unit: float
    cure_logit: Array | None = field(default=None, kw_only=True)

    @np.errstate(divide="ignore")
    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        on_clock = np.log(time) - self.log_time_unit - self.effects.baseline_shift(self.predictor[rows]).log_time_factor
        return self.baseline.log_cumhaz(on_clock, self.stratum[rows], self.phi)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        """The log time, for a row whose predictor is 0."""
        return self.baseline.inverse_log_cumhaz(log_cumhaz, self.stratum[rows], self.phi) + self.log_time_unit

    @np.errstate(over="ignore")
    def _cumhaz(self, time: Array) -> Array:
        """By row, at frailty 1."""
        return np.exp(
            self._baseline_log_cumhaz(_ALL, time) + self.effects.baseline_shift(self.predictor).log_hazard_factor
        )

    def exposure_before_entry(self, cluster: Array, entry: Array) -> Array:
        """Each cluster's, before its rows' entry times."""
        return np.bincount(cluster, self._cumhaz(entry))

    def _survived(self, cluster: Array, entry: Array, thetas: int) -> History:
        """That of clusters whose rows have all lived to their entry times, with a row of them for each ``theta``."""
        if self.cure_logit is None:
            each = self.exposure_before_entry(cluster, entry).reshape(thetas, -1)
            return History(np.zeros(each.shape[1], np.int64), each)
        order = np.argsort(cluster, kind="stable")
        sizes = np.bincount(cluster)
        last = np.cumsum(sizes)
        curable = MaybeCuredHistory(self._cumhaz(entry)[None, order], self.cure_logit[None, order], last - sizes, last)
        return replace(History.empty(1, len(sizes)), maybe_cured=curable)

    def draw_frailties(
        self, law: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """New frailties, by row; with ``entry``, those of clusters that survived to it.

        ``theta`` has one value, or one for each cluster.
        """
        size = int(cluster.max()) + 1
        if entry is None:
            return law.draw(np.full(size, theta), rng)[cluster]
        survived = self._survived(cluster, entry, np.size(theta))
        return law.draw_conditional(survived, np.atleast_1d(theta), rng).ravel()[cluster]

    def draw_failure_times(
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
            return solve_failure_times(inverse, predictor, frailty[rows], self.effects, exponential)
        entry = self._baseline_log_cumhaz(rows, start)
        times = solve_failure_times(inverse, predictor, frailty[rows], self.effects, exponential, entry)
        return np.maximum(times, start * _JUST_AFTER)

    def draw_response(self, frailty: Array, schedule: ObservationSchedule, rng: np.random.Generator) -> Response:
        """What is seen of each row's first failure."""
        return schedule.censor(self.draw_failure_times(frailty, schedule.start, rng))

    def draw_recurrent_events(
        self, frailty: Array, window: Response, rng: np.random.Generator
    ) -> tuple[Array, Response]:
        """The row that each new row came from, and new rows for every failure in each old one's ``(start, time]``."""
        rows = np.arange(len(self.predictor))
        start = np.asarray(window.start)
        sources: list[Array] = []
        rounds: list[Response] = []
        while rows.size and len(rounds) < MAX_EVENTS_PER_ROW:
            failure = self.draw_failure_times(frailty, start, rng, rows)
            end = window.time[rows]
            failed = failure < end
            sources.append(rows)
            rounds.append(Response(np.minimum(failure, end), failed.astype(np.int64), start))
            rows = rows[failed]
            start = failure[failed]
        return stack_rounds_by_source_row(sources, rounds)


def stack_rounds_by_source_row(sources: list[Array], rounds: list[Response]) -> tuple[Array, Response]:
    """Rounds of new rows and the rows that they came from, with each of those's together."""
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return source[order], Response.stack(rounds).take(order)


def has_unresolved_times(outcome: Response) -> bool:
    """Whether a simulated event came too soon after its row's start for floating point, and so was moved later."""
    return outcome.start is not None and bool((outcome.has_event & (outcome.time <= outcome.start * _JUST_AFTER)).any())


def has_recurrent_events(outcome: Response, cluster: Array) -> bool:
    """Whether rows usually begin where another row of their cluster failed, as far as they begin late at all."""
    if outcome.start is None:
        return False
    late = outcome.start > 0
    if not late.any():
        return False
    continued = count_adjoining_rows(cluster, outcome)[late] > 0
    after_a_failure = count_adjoining_rows(cluster, outcome, outcome.has_event)[late] > 0
    return bool(continued.mean() > 0.5 and after_a_failure.any())


@dataclass(frozen=True)
class _Changing(SingleEventSimulator):
    """A row's baseline holds its changing effects, whose ``log_ratios`` are periods by rows."""

    knots: list[float]
    log_ratios: Array

    def _legs(self, rows: Array | slice) -> list[HazardSegment[Array | slice]]:
        return [
            HazardSegment(np.array(start), rows, own[rows]) for start, own in zip([0.0, *self.knots], self.log_ratios)
        ]

    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        return hazard_segments.log_cumhaz(self._legs(rows), super()._baseline_log_cumhaz, time)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        return hazard_segments.inverse_log_cumhaz(
            self._legs(rows), super()._baseline_log_cumhaz, super()._baseline_inverse, log_cumhaz
        )


def with_ancillary_predictors(
    steady: SingleEventSimulator, routes: PredictorMap, beta: Array, covariates: Array
) -> SingleEventSimulator:
    """From the population of the ``steady`` predictor alone, one value of ``beta``, and the centred covariates."""
    population = steady
    if routes.baseline_parameters:
        phi = steady.baseline.phi_with_offsets(
            steady.phi[steady.stratum], routes.ancillary_offsets(beta, covariates), steady.log_time_unit
        )
        population = replace(steady, phi=phi, stratum=np.arange(len(phi)))
    if routes.knots:
        log_ratios = np.array(routes.period_log_hazard_ratios(beta, covariates))
        population = _Changing(**vars(population), knots=routes.knots, log_ratios=log_ratios)
    if routes.has_cure:
        population = replace(population, cure_logit=routes.ancillary_predictor(CURE, beta, covariates))
    return population
