"""The fitted hazard of a parametric or flexible baseline."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.baselines.base import Baseline, CumhazGrowth
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.distributions.residual_life import MIN_RELATIVE_RESIDUAL_LIFE, closed_form_mean_residual_life
from bayesfrail.distributions.roots import invert_increasing
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import table_columns_of_rows, tabulated_rows
from bayesfrail.results import integration
from bayesfrail.results.hazards import interpolation
from bayesfrail.results.hazards.base import MarginalCurve, ResidualLifeSummary, Survivors
from bayesfrail.results.hazards.time_varying import SingleEventHazard
from bayesfrail.terms.design import DesignRows

_FAR = 600.0  # a log time or a log cumulative hazard that is near overflow
_EARLY = np.array([[[-400.0, -200.0]]])  # log cumulative hazards at which a marginal hazard shows its trend at time 0
_BULK = np.array([[[-1.0, 0.0, 1.5]]])  # log cumulative hazards between which most subjects fail
_SUDDEN = 3e8  # a tail that falls as a higher power of time than this is over before the hazard can change

_MOST_ANSWERS = 5_000_000  # values by rows, that are held at once
_MOST_ROWS = 4000  # so that their areas under one value fit in a working array


class ShiftedBaseline(NamedTuple):
    """Each row's law under each parameter value: row ``row`` of ``phi``, shifted."""

    shift: BaselineShift
    phi_row: Array
    phi: Array


class ParametricHazard(SingleEventHazard):
    """It is known at every time."""

    is_step_function = False

    @property
    def max_rows_per_batch(self) -> int:
        return int(np.clip(_MOST_ANSWERS // len(self.parameters), 1, _MOST_ROWS))

    @property
    def baseline_distribution(self) -> Baseline:
        return self.model.event.parametric_baseline.distribution

    @cached_property
    def _phi(self) -> Array:
        """With a row for each parameter value and stratum."""
        return np.ascontiguousarray(self.parameters.phi.reshape(-1, self.baseline_distribution.n_parameters))

    def has_only_main_predictor(self, rows: DesignRows) -> bool:
        """Whether these rows' curves differ only by their strata and their steady predictors."""
        return not (self.model.event.predictor_map.baseline_parameters or self.is_time_varying(rows))

    def _locate(self, rows: DesignRows) -> ShiftedBaseline:
        """That of the steady law."""
        event = self.model.event
        shift = event.baseline_shift(self.linear_predictor(rows))
        values, strata, columns = self.parameters.phi.shape
        if not event.predictor_map.baseline_parameters:
            row = strata * np.arange(values)[:, None] + rows.stratum
            return ShiftedBaseline(shift, row[:, :, None], self._phi)
        moves = event.predictor_map.ancillary_offsets(self.parameters.beta, event.predictor.centred_covariates(rows))
        phi = self.baseline_distribution.phi_with_offsets(
            self.parameters.phi[:, rows.stratum], moves, event.baseline.time_scale.log_unit
        )
        return ShiftedBaseline(shift, np.arange(values * len(rows)).reshape(values, -1, 1), phi.reshape(-1, columns))

    def _locate_last(self, rows: DesignRows) -> ShiftedBaseline:
        """That of the law which holds in the long run."""
        if not self.is_time_varying(rows):
            return self._locate(rows)
        *_, leg = self._segments(rows)
        last = self._locate(leg.distribution)
        return last._replace(
            shift=BaselineShift(last.shift.log_time_factor, last.shift.log_hazard_factor + leg.log_hazard_ratio)
        )

    @np.errstate(divide="ignore")
    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        shift, row, phi = self._locate(rows)
        return (
            self.baseline_distribution.log_cumhaz(np.log(times) - shift.log_time_factor, row, phi)
            + shift.log_hazard_factor
        )

    @np.errstate(divide="ignore")
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        shift, row, phi = self._locate(rows)
        return (
            self.baseline_distribution.log_hazard(np.log(times) - shift.log_time_factor, row, phi)
            + shift.log_hazard_factor
            - shift.log_time_factor
        )

    def _steady_inverse(self, rows: DesignRows, log_cumhaz: Array) -> Array:
        shift, row, phi = self._locate(rows)
        target, row = np.broadcast_arrays(log_cumhaz - shift.log_hazard_factor, row)
        return self.baseline_distribution.inverse_log_cumhaz(target, row, phi) + shift.log_time_factor

    def inverse_log_cumhaz(self, rows: DesignRows, log_cumhaz: Array) -> Array:
        """The log time at which the log cumulative hazard at frailty 1 is reached."""
        if not self.is_time_varying(rows):
            return self._steady_inverse(rows, log_cumhaz)
        return hazard_segments.inverse_log_cumhaz(
            self._segments(rows), self._time_constant_log_cumhaz, self._steady_inverse, log_cumhaz
        )

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return float(self.model.data.response.midpoint.max())

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        """It never is."""

    def warn_if_mean_restricted(self) -> None:
        """It never does."""

    def _with_limit_at_time_zero(self, hazard: Array, undefined: Array, rows: DesignRows, history: History) -> Array:
        """Under the stable law the hazard at time 0 is 0 or infinite, as it rises or falls just after."""
        if not undefined.any():
            return hazard
        early = np.exp(self.inverse_log_cumhaz(rows, _EARLY))
        earlier, later = np.split(self.marginal_cumhaz(rows, history, early) / early, 2, axis=2)
        return np.where(undefined, np.where(earlier > later, np.inf, 0.0), hazard)

    @np.errstate(all="ignore")
    def time_to_cumhaz(self, alive: Survivors, depths: Array) -> Array:
        """How long it takes the survivors' marginal cumulative hazard to reach ``depths``, which may differ by row."""
        log_depths = np.broadcast_to(np.log(depths), (*alive.cumhaz_so_far.shape[:2], depths.shape[-1]))
        log_extra = self.model.frailty.inverse_marginal_log_cumhaz(alive.history, log_depths, self.parameters.theta)
        log_total = np.logaddexp(np.log(alive.cumhaz_so_far), log_extra)
        exact = np.exp(self.inverse_log_cumhaz(alive.rows, log_total)) - alive.life
        at_level_hazard = np.exp(log_extra - self.log_hazard(alive.rows, np.full((1, 1, 1), alive.life)))
        is_sliver = (at_level_hazard < MIN_RELATIVE_RESIDUAL_LIFE * alive.life) & np.isfinite(exact)
        return np.where(is_sliver, at_level_hazard, exact)

    def take_parameter_sets(self, values: RowSelection) -> "ParametricHazard":
        """Under some of the parameter values."""
        return ParametricHazard(self.model, self.parameters.take(values), self.interval_method)

    def rows_with_predictors(self, predictor: Array, stratum: int) -> tuple["ParametricHazard", DesignRows]:
        """Rows of one stratum that have these predictors, values by rows; and the hazard that knows them."""
        _, count = predictor.shape
        parameters = Parameters(predictor, self.parameters.phi[:, stratum, None], self.parameters.theta)
        rows = tabulated_rows(np.arange(count), np.zeros(count, np.int64), pd.RangeIndex(count))
        return _Listed(self.model, parameters, self.interval_method), rows

    def mean_failure_probability(self, rows: DesignRows, shares: Array, times: Array) -> Array:
        return interpolation.mean_failure_probability(self, rows, shares, times)

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        def wait(own: ParametricHazard, some: DesignRows, known: History) -> Array:
            return own.time_to_cumhaz(Survivors(own, some, known, life), np.array([-np.log1p(-p)]))[:, :, 0]

        return self.summarize_residual_life(
            interpolation.evaluate_nonnegative(self, wait, rows, history, cost=1), level
        )

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        depth = np.array([-np.log1p(-p)])
        return self.summarize_residual_life(
            self.time_to_cumhaz_on_curve(curve, rows, history, life, depth)[:, :, 0], level
        )

    @np.errstate(all="ignore")
    def time_to_cumhaz_on_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, depth: Array
    ) -> Array:
        """As ``waits``, to one depth, but along another ``curve`` that is near these rows' own."""
        lived = curve.cumhaz(np.full((1, 1, 1), life))

        def log_depth(log_wait: Array) -> tuple[Array, Array]:
            wait = np.exp(log_wait)
            since = np.maximum(curve.cumhaz(life + wait) - lived, 0)
            return np.log(since), wait * curve.hazard(life + wait) / since

        own = np.log(self.time_to_cumhaz(Survivors(self, rows, history, life), depth))
        start = np.where(np.isfinite(own), own, self.model.event.baseline.time_scale.log_unit)
        target = np.where(np.isnan(lived), np.nan, np.full(own.shape, np.log(depth)))
        return np.exp(invert_increasing(log_depth, target, start))

    @np.errstate(all="ignore")
    def max_log_cumhaz_slope(self, rows: DesignRows) -> Array | float:
        """Where covariates move the clock, the slope in log time while most subjects fail."""
        if not self.model.event.effects.is_aft:
            return 1.0
        slopes = np.diff(_BULK) / np.diff(self.inverse_log_cumhaz(rows, _BULK))
        return np.nan_to_num(slopes).max(axis=2)

    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        answer = partial(ParametricHazard._area, life=life, span=span)
        return interpolation.evaluate_nonnegative(self, answer, rows, history, cost=integration.N_TANH_SINH_NODES)

    def _area(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        if np.isfinite(span):
            return self._integrate(rows, history, life, span)
        closed = self._closed_mean(rows, life)
        if closed is not None:
            return closed
        finite = self.has_finite_mean(rows, history)
        if not finite.any():
            return np.full(finite.shape, np.inf)
        return np.where(finite, self._integrate(rows, history, life, span), np.inf)

    @np.errstate(all="ignore")
    def _closed_mean(self, rows: DesignRows, life: float) -> Array | None:
        """The law's own mean residual life, if it has one and each row's law is the baseline on another clock."""
        if self.model.frailty is not NO_FRAILTY or self.is_time_varying(rows):
            return None
        shift, row, phi = self._locate(rows)
        log_unit = shift.log_time_factor
        if not self.model.event.effects.is_aft:
            power = self.baseline_distribution.time_ratio_power(phi)
            if power is None:
                return None
            log_unit = log_unit - shift.log_hazard_factor / power[row]
        unit = np.exp(log_unit)
        mean = closed_form_mean_residual_life(self.baseline_distribution, life / unit, row, phi)
        return None if mean is None else (unit * mean)[:, :, 0]

    @np.errstate(all="ignore")
    def has_finite_mean(self, rows: DesignRows, history: History) -> Array:
        shift, row, phi = self._locate_last(rows)
        baseline = self.baseline_distribution.cumhaz_growth(phi)
        logs = baseline.log_time_power[row]
        rate = np.where(np.isinf(logs), baseline.rate[row], baseline.rate[row] * np.exp(shift.log_hazard_factor))
        growth = CumhazGrowth(logs[:, :, 0], rate[:, :, 0])
        return self.model.frailty.has_finite_mean_life(growth, self.parameters.theta[:, None], history.total_events)

    def _corners(self, rows: DesignRows) -> list[Array]:
        """Sets of times at which each row's own hazard is not smooth."""
        of_baseline = [
            self.baseline_distribution.breakpoints[1:] * np.exp(self._locate(stage.rows).shift.log_time_factor)
            for stage in rows.path_segments
        ]
        of_stages = [stage.start[:, None] for stage in rows.path_segments[1:]]
        return [*of_baseline, *of_stages, np.array(self.model.event.predictor_map.knots)]

    @np.errstate(all="ignore")
    def _integrate(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        """By quadrature between the curve's quantiles and the knots. An endless span ends with a power-law tail."""
        alive = Survivors(self, rows, history, life)
        shape = alive.cumhaz_so_far.shape
        quantiles = self.time_to_cumhaz(alive, integration.CUMHAZ_BREAKPOINTS)
        knots = [np.broadcast_to(own - life, (*shape[:2], own.shape[-1])) for own in self._corners(rows)]
        cuts = np.concatenate([quantiles, *(np.where(own > 0, own, np.inf) for own in knots)], axis=2)

        def survival(waits: Array) -> Array:
            return alive.survival(life + waits)

        if np.isfinite(span):
            return integration.area_under_curve(survival, cuts, np.full(shape, span))
        overflow = np.exp(np.minimum(self.inverse_log_cumhaz(rows, np.full(shape, _FAR)), _FAR))
        end = np.minimum(quantiles[:, :, -1:], overflow)
        return self._with_tail(integration.area_under_curve(survival, cuts, end), alive, life + end)

    def _with_tail(self, area: Array, alive: Survivors, end: Array) -> Array:
        """Add ``t S(t) / (a - 1)``, the area beyond ``t = end`` of a curve that goes on falling as ``t**-a``."""
        reached = alive.marginalize_frailty(end)
        hazard = reached.frailty_mean * np.exp(self.log_hazard(alive.rows, end))
        power = hazard * end
        tail = np.where(power > 1, np.exp(np.log(end) - reached.cumhaz) / (power - 1), 0.0)
        return np.where(power > _SUDDEN, 1 / hazard, area[:, :, None] + tail)[:, :, 0]


class _Listed(ParametricHazard):
    """Its ``beta`` holds the predictors themselves, of rows from ``listed_rows``."""

    def linear_predictor(self, rows: DesignRows) -> Array:
        return self.parameters.beta[:, table_columns_of_rows(rows), None]
