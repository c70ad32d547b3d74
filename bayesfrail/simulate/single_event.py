"""New frailties and failure times of one kind of event, for the rows of an existing design.

A cluster's *exposure* is its rows' summed cumulative hazard at frailty 1, and its *history* is the events and exposure
that its frailty is conditioned on. ``phi`` is the baseline's unconstrained parameters. Covariates act through the main
linear predictor, and through any *ancillary* predictors: of a baseline parameter, a time-varying effect or cure.

Where a method takes ``rows``, ``frailty`` covers every row, but the times cover only the selected ones.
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
from bayesfrail.distributions.frailties.history import CureHistory, History, MaybeCuredHistory
from bayesfrail.distributions.hazard_segments import HazardSegment
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.predictor import PredictorMap
from bayesfrail.simulate.core import solve_failure_times
from bayesfrail.simulate.recurrent import draw_recurrent_rows
from bayesfrail.simulate.schedule import ObservationSchedule

_JUST_AFTER = 1 + 1e-12  # a failure must not round to the time at which its row came at risk
_ALL = slice(None)


@dataclass(frozen=True)
class SingleEventSimulator:
    """A simulator of one kind of event, under one value of the parameters.

    Attributes
    ----------
    phi : array
        ``(n_strata, n_phi)``.
    stratum, predictor : array
        Each row's stratum and main linear predictor, ``(n_rows,)``.
    log_time_unit : float
        The log of the unit in which ``phi`` measures time.
    cure_logit : array, optional
        The log odds that each row is cured, and so never fails, ``(n_rows,)``.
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
        log_baseline_time = (
            np.log(time) - self.log_time_unit - self.effects.baseline_shift(self.predictor[rows]).log_time_factor
        )
        return self.baseline.log_cumhaz(log_baseline_time, self.stratum[rows], self.phi)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        """Return the log time at which ``log_cumhaz`` is reached, for a row whose predictor is 0."""
        return self.baseline.inverse_log_cumhaz(log_cumhaz, self.stratum[rows], self.phi) + self.log_time_unit

    @np.errstate(over="ignore")
    def _cumhaz(self, time: Array) -> Array:
        """Return each row's cumulative hazard at frailty 1, ``(n_rows,)``."""
        return np.exp(
            self._baseline_log_cumhaz(_ALL, time) + self.effects.baseline_shift(self.predictor).log_hazard_factor
        )

    def exposure_before_entry(self, cluster: Array, entry: Array) -> Array:
        """Return each cluster's exposure up to its rows' entry times, ``(n_clusters,)``."""
        return np.bincount(cluster, self._cumhaz(entry))

    def _history_at_entry(self, cluster: Array, entry: Array, n_thetas: int) -> History:
        """Return the history of clusters whose rows all survived to entry. ``n_thetas`` is 1 or ``n_clusters``."""
        if self.cure_logit is None:
            exposure = self.exposure_before_entry(cluster, entry).reshape(n_thetas, -1)
            return History(np.zeros(exposure.shape[1], np.int64), exposure)
        order = np.argsort(cluster, kind="stable")
        sizes = np.bincount(cluster)
        stop = np.cumsum(sizes)
        maybe_cured = MaybeCuredHistory(
            self._cumhaz(entry)[None, order], self.cure_logit[None, order], stop - sizes, stop
        )
        return CureHistory.from_uncured(History.empty(1, len(sizes)), maybe_cured)

    def draw_frailties(
        self, distribution: Frailty, theta: float | Array, cluster: Array, entry: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw a frailty for each cluster, and return it by row. Given ``entry``, condition on survival until then.

        ``theta`` has one value, or one for each cluster.
        """
        n_clusters = int(cluster.max()) + 1
        if entry is None:
            return distribution.draw(np.full(n_clusters, theta), rng)[cluster]
        history = self._history_at_entry(cluster, entry, np.size(theta))
        return distribution.draw_conditional(history, np.atleast_1d(theta), rng).ravel()[cluster]

    def draw_failure_times(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> Array:
        """Draw the first failure time after ``start`` for each of ``rows``; ``inf`` for a row that is cured."""
        times = self._draw_uncured_failure_times(frailty, start, rng, rows)
        if self.cure_logit is None:
            return times
        logit = self.cure_logit if start is None else self.cure_logit + frailty * self._cumhaz(start)
        return np.where(rng.logistic(size=len(times)) < logit[rows], np.inf, times)

    def _draw_uncured_failure_times(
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

    def draw_first_event(
        self, frailty: Array, start: Array | None, rng: np.random.Generator, rows: Array | slice = _ALL
    ) -> tuple[Array, Array]:
        """Draw the first failure after ``start`` for each of ``rows``. Return the times, and event numbers of 1."""
        times = self.draw_failure_times(frailty, start, rng, rows)
        return times, np.ones(len(times), np.int64)

    def draw_response(self, frailty: Array, schedule: ObservationSchedule, rng: np.random.Generator) -> Response:
        """Draw each row's first failure, and censor it by the schedule."""
        return schedule.censor(self.draw_failure_times(frailty, schedule.start, rng))

    def draw_recurrent_events(
        self, frailty: Array, window: Response, rng: np.random.Generator
    ) -> tuple[Array, Response]:
        """Draw every failure in each row's ``(window.start, window.time]``, as new ``(start, stop]`` rows.

        Return each new row's source row, and the response.
        """
        source, response = draw_recurrent_rows(
            partial(self.draw_first_event, frailty), np.array([False]), window.start, window.time, rng
        )
        failed = response.time < window.time[source]  # not at the very end of the window
        return source, replace(response, status=failed.astype(np.int64))


def has_unresolved_times(response: Response) -> bool:
    """Return whether a simulated event was too near its row's start for floating point, and so was moved later."""
    return response.start is not None and bool(
        (response.has_event & (response.time <= response.start * _JUST_AFTER)).any()
    )


def has_recurrent_events(response: Response, cluster: Array) -> bool:
    """Return whether the rows look like recurrent events.

    They do if most rows that start after 0 start where a row of their cluster stops, and some where one fails.
    """
    if response.start is None:
        return False
    late = response.start > 0
    if not late.any():
        return False
    continued = count_adjoining_rows(cluster, response)[late] > 0
    after_a_failure = count_adjoining_rows(cluster, response, response.has_event)[late] > 0
    return bool(continued.mean() > 0.5 and after_a_failure.any())


@dataclass(frozen=True)
class _TimeVaryingSimulator(SingleEventSimulator):
    """A simulator whose baseline includes time-varying effects, which are constant between ``knots``.

    ``log_ratios`` holds their log hazard ratios, ``(n_periods, n_rows)``.
    """

    knots: list[float]
    log_ratios: Array

    def _segments(self, rows: Array | slice) -> list[HazardSegment[Array | slice]]:
        return [
            HazardSegment(np.array(start), rows, log_ratio[rows])
            for start, log_ratio in zip([0.0, *self.knots], self.log_ratios)
        ]

    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        return hazard_segments.log_cumhaz(self._segments(rows), super()._baseline_log_cumhaz, time)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        return hazard_segments.inverse_log_cumhaz(
            self._segments(rows), super()._baseline_log_cumhaz, super()._baseline_inverse, log_cumhaz
        )


def with_ancillary_predictors(
    main_simulator: SingleEventSimulator, predictor_map: PredictorMap, beta: Array, covariates: Array
) -> SingleEventSimulator:
    """Add any ancillary predictors to a simulator that has only the main one.

    ``beta`` is ``(n_coefficients,)``, and the centred ``covariates`` are ``(n_coefficients, n_rows)``.
    """
    simulator = main_simulator
    if predictor_map.baseline_parameters:
        phi = main_simulator.baseline.phi_with_offsets(
            main_simulator.phi[main_simulator.stratum],
            predictor_map.ancillary_offsets(beta, covariates),
            main_simulator.log_time_unit,
        )
        simulator = replace(main_simulator, phi=phi, stratum=np.arange(len(phi)))
    if predictor_map.knots:
        log_ratios = np.array(predictor_map.period_log_hazard_ratios(beta, covariates))
        simulator = _TimeVaryingSimulator(**vars(simulator), knots=predictor_map.knots, log_ratios=log_ratios)
    if predictor_map.has_cure:
        simulator = replace(simulator, cure_logit=predictor_map.ancillary_predictor(CURE, beta, covariates))
    return simulator
