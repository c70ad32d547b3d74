"""The fitted hazard of a parametric or flexible baseline.

At frailty 1, a row's cumulative hazard is the baseline's, shifted in log time and in log hazard by the predictor::

    log H(t) = log H0(t / exp(log_time_factor); phi) + log_hazard_factor

``phi`` is the baseline's unconstrained parameters. Arrays have the shape ``(n_sets, n_rows, n_times)`` unless stated.
``hazards.base`` defines parameter sets, histories and ``life``.

Without ancillary predictors, a new subject's prediction depends on its row only through the stratum and the main
predictor. So the functions after the classes interpolate among many rows of one stratum, and evaluate every row where
the series does not converge. They take the parameter sets in batches, by as many threads as are idle.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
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
from bayesfrail.results.hazards.base import Hazard, MarginalCurve, ResidualLifeSummary, Survivors
from bayesfrail.results.hazards.interpolation import MIN_ROWS_TO_INTERPOLATE, fit_chebyshev_series, split_by_stratum
from bayesfrail.results.hazards.time_varying import SingleEventHazard
from bayesfrail.terms.design import DesignRows

_MAX_LOG = 600.0  # a log time or a log cumulative hazard that is near overflow
_EARLY_LOG_CUMHAZ = np.array([[[-400.0, -200.0]]])  # at which a marginal hazard shows its trend at time 0
_BULK_LOG_CUMHAZ = np.array([[[-1.0, 0.0, 1.5]]])  # between which most subjects fail
_MAX_TAIL_POWER = 3e8  # a tail that falls as a higher power of time than this is over before the hazard can change

_MAX_BATCH_CELLS = 5_000_000  # parameter sets times rows
_MAX_BATCH_ROWS = 4000  # so that their areas under one parameter set fit in a working array


class ShiftedBaseline(NamedTuple):
    """Each row's distribution under each parameter set: the baseline with the parameters ``phi[phi_row]``, shifted.

    ``phi_row`` has the shape ``(n_sets, n_rows, 1)``, and ``phi`` has one column for each baseline parameter.
    """

    shift: BaselineShift
    phi_row: Array
    phi: Array


class ParametricHazard(SingleEventHazard):
    """A smooth hazard, which is known at every time."""

    is_step_function = False

    @property
    def max_rows_per_batch(self) -> int:
        return int(np.clip(_MAX_BATCH_CELLS // len(self.parameters), 1, _MAX_BATCH_ROWS))

    @property
    def baseline_distribution(self) -> Baseline:
        return self.model.event.parametric_baseline.distribution

    @cached_property
    def _phi(self) -> Array:
        """The baseline's parameters, shape ``(n_sets * n_strata, n_parameters)``."""
        return np.ascontiguousarray(self.parameters.phi.reshape(-1, self.baseline_distribution.n_parameters))

    def has_only_main_predictor(self, rows: DesignRows) -> bool:
        """Return whether the curves of ``rows`` differ only by their strata and their main predictors."""
        return not (self.model.event.predictor_map.baseline_parameters or self.is_time_varying(rows))

    def _shifted_baseline(self, rows: DesignRows) -> ShiftedBaseline:
        """Return the rows' time-constant distributions."""
        event = self.model.event
        shift = event.baseline_shift(self.linear_predictor(rows))
        n_sets, n_strata, n_phi = self.parameters.phi.shape
        if not event.predictor_map.baseline_parameters:
            phi_row = n_strata * np.arange(n_sets)[:, None] + rows.stratum
            return ShiftedBaseline(shift, phi_row[:, :, None], self._phi)
        offsets = event.predictor_map.ancillary_offsets(self.parameters.beta, event.predictor.centred_covariates(rows))
        phi = self.baseline_distribution.phi_with_offsets(
            self.parameters.phi[:, rows.stratum], offsets, event.baseline.time_scale.log_unit
        )
        return ShiftedBaseline(shift, np.arange(n_sets * len(rows)).reshape(n_sets, -1, 1), phi.reshape(-1, n_phi))

    def _final_shifted_baseline(self, rows: DesignRows) -> ShiftedBaseline:
        """Return the distributions that hold in the long run, after the last change of effect or covariate."""
        if not self.is_time_varying(rows):
            return self._shifted_baseline(rows)
        *_, segment = self._segments(rows)
        last = self._shifted_baseline(segment.distribution)
        return last._replace(
            shift=BaselineShift(last.shift.log_time_factor, last.shift.log_hazard_factor + segment.log_hazard_ratio)
        )

    @np.errstate(divide="ignore")
    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        shift, phi_row, phi = self._shifted_baseline(rows)
        return (
            self.baseline_distribution.log_cumhaz(np.log(times) - shift.log_time_factor, phi_row, phi)
            + shift.log_hazard_factor
        )

    @np.errstate(divide="ignore")
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        shift, phi_row, phi = self._shifted_baseline(rows)
        return (
            self.baseline_distribution.log_hazard(np.log(times) - shift.log_time_factor, phi_row, phi)
            + shift.log_hazard_factor
            - shift.log_time_factor
        )

    def _time_constant_inverse(self, rows: DesignRows, log_cumhaz: Array) -> Array:
        shift, phi_row, phi = self._shifted_baseline(rows)
        target, phi_row = np.broadcast_arrays(log_cumhaz - shift.log_hazard_factor, phi_row)
        return self.baseline_distribution.inverse_log_cumhaz(target, phi_row, phi) + shift.log_time_factor

    def inverse_log_cumhaz(self, rows: DesignRows, log_cumhaz: Array) -> Array:
        """Return the log time at which the log cumulative hazard at frailty 1 reaches ``log_cumhaz``."""
        if not self.is_time_varying(rows):
            return self._time_constant_inverse(rows, log_cumhaz)
        return hazard_segments.inverse_log_cumhaz(
            self._segments(rows), self._time_constant_log_cumhaz, self._time_constant_inverse, log_cumhaz
        )

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return float(self.model.data.response.midpoint.max())

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        """Do nothing, since a smooth hazard extrapolates."""

    def warn_if_mean_restricted(self) -> None:
        """Do nothing, since the mean is taken over all time."""

    def _with_limit_at_time_zero(self, hazard: Array, undefined: Array, rows: DesignRows, history: History) -> Array:
        """Take the limit under a positive stable frailty: 0 if the hazard rises after time 0, infinite if it falls."""
        if not undefined.any():
            return hazard
        early = np.exp(self.inverse_log_cumhaz(rows, _EARLY_LOG_CUMHAZ))
        earlier, later = np.split(self.marginal_cumhaz(rows, history, early) / early, 2, axis=2)
        return np.where(undefined, np.where(earlier > later, np.inf, 0.0), hazard)

    @np.errstate(all="ignore")
    def time_to_cumhaz(self, survivors: Survivors, targets: Array) -> Array:
        """Return the time that the survivors' marginal cumulative hazard takes to rise by each of ``targets``.

        ``targets`` broadcasts to ``(n_sets, n_rows, n_targets)``, the shape of the result.
        """
        log_targets = np.broadcast_to(np.log(targets), (*survivors.cumhaz_so_far.shape[:2], targets.shape[-1]))
        log_extra = self.model.frailty.inverse_marginal_log_cumhaz(
            survivors.history, log_targets, self.parameters.theta
        )
        log_total = np.logaddexp(np.log(survivors.cumhaz_so_far), log_extra)
        exact = np.exp(self.inverse_log_cumhaz(survivors.rows, log_total)) - survivors.life
        at_constant_hazard = np.exp(log_extra - self.log_hazard(survivors.rows, np.full((1, 1, 1), survivors.life)))
        is_lost_in_rounding = (at_constant_hazard < MIN_RELATIVE_RESIDUAL_LIFE * survivors.life) & np.isfinite(exact)
        return np.where(is_lost_in_rounding, at_constant_hazard, exact)

    def take_parameter_sets(self, sets: RowSelection) -> "ParametricHazard":
        """Return this hazard under some of its parameter sets."""
        return ParametricHazard(self.model, self.parameters.take(sets), self.interval_method)

    def rows_with_predictors(self, predictor: Array, stratum: int) -> tuple["ParametricHazard", DesignRows]:
        """Return a hazard and rows of one stratum that have the given ``predictor``, shape ``(n_sets, n_rows)``."""
        _, n_rows = predictor.shape
        parameters = Parameters(predictor, self.parameters.phi[:, stratum, None], self.parameters.theta)
        rows = tabulated_rows(np.arange(n_rows), np.zeros(n_rows, np.int64), pd.RangeIndex(n_rows))
        return _GivenPredictorHazard(self.model, parameters, self.interval_method), rows

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        return _mean_failure_by_stratum(self, rows, weights, times)

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        def quantile(hazard: ParametricHazard, batch_rows: DesignRows, batch_history: History) -> Array:
            survivors = Survivors(hazard, batch_rows, batch_history, life)
            return hazard.time_to_cumhaz(survivors, np.array([-np.log1p(-p)]))[:, :, 0]

        return self.summarize_residual_life(_evaluate_nonnegative(self, quantile, rows, history, cost=1), level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        target = np.array([-np.log1p(-p)])
        return self.summarize_residual_life(
            self.time_to_cumhaz_on_curve(curve, rows, history, life, target)[:, :, 0], level
        )

    @np.errstate(all="ignore")
    def time_to_cumhaz_on_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, target: Array
    ) -> Array:
        """Return ``time_to_cumhaz`` for one target on another ``curve``, searching from the curve of ``rows``."""
        cumhaz_so_far = curve.cumhaz(np.full((1, 1, 1), life))

        def log_rise_and_slope(log_wait: Array) -> tuple[Array, Array]:
            wait = np.exp(log_wait)
            rise = np.maximum(curve.cumhaz(life + wait) - cumhaz_so_far, 0)
            return np.log(rise), wait * curve.hazard(life + wait) / rise

        guess = np.log(self.time_to_cumhaz(Survivors(self, rows, history, life), target))
        start = np.where(np.isfinite(guess), guess, self.model.event.baseline.time_scale.log_unit)
        log_target = np.where(np.isnan(cumhaz_so_far), np.nan, np.full(guess.shape, np.log(target)))
        return np.exp(invert_increasing(log_rise_and_slope, log_target, start))

    @np.errstate(all="ignore")
    def max_log_cumhaz_slope(self, rows: DesignRows) -> Array | float:
        """Return 1 or, under accelerated failure time, the slope in log time over the period when most rows fail."""
        if not self.model.event.effects.is_aft:
            return 1.0
        slopes = np.diff(_BULK_LOG_CUMHAZ) / np.diff(self.inverse_log_cumhaz(rows, _BULK_LOG_CUMHAZ))
        return np.nan_to_num(slopes).max(axis=2)

    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        estimand = partial(ParametricHazard._area_without_interpolation, life=life, span=span, discount=discount)
        return _evaluate_nonnegative(self, estimand, rows, history, cost=integration.N_TANH_SINH_NODES)

    def _area_without_interpolation(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float
    ) -> Array:
        if np.isfinite(span):
            return self._integrate(rows, history, life, span, discount)
        closed = self._closed_form_mean(rows, life)
        if closed is not None:
            return closed
        finite = self.has_finite_mean(rows, history)
        if not finite.any():
            return np.full(finite.shape, np.inf)
        return np.where(finite, self._integrate(rows, history, life, span), np.inf)

    @np.errstate(all="ignore")
    def _closed_form_mean(self, rows: DesignRows, life: float) -> Array | None:
        """Return the mean residual life in closed form, shape ``(n_sets, n_rows)``, or None if there is none.

        Each row's distribution must be the baseline on a rescaled clock, with no frailty.
        """
        if self.model.frailty is not NO_FRAILTY or self.is_time_varying(rows):
            return None
        shift, phi_row, phi = self._shifted_baseline(rows)
        log_unit = shift.log_time_factor
        if not self.model.event.effects.is_aft:
            power = self.baseline_distribution.time_ratio_power(phi)
            if power is None:
                return None
            log_unit = log_unit - shift.log_hazard_factor / power[phi_row]
        unit = np.exp(log_unit)
        mean = closed_form_mean_residual_life(self.baseline_distribution, life / unit, phi_row, phi)
        return None if mean is None else (unit * mean)[:, :, 0]

    @np.errstate(all="ignore")
    def has_finite_mean(self, rows: DesignRows, history: History) -> Array:
        shift, phi_row, phi = self._final_shifted_baseline(rows)
        baseline = self.baseline_distribution.cumhaz_growth(phi)
        log_time_power = baseline.log_time_power[phi_row]
        rate = np.where(
            np.isinf(log_time_power), baseline.rate[phi_row], baseline.rate[phi_row] * np.exp(shift.log_hazard_factor)
        )
        growth = CumhazGrowth(log_time_power[:, :, 0], rate[:, :, 0])
        return self.model.frailty.has_finite_mean_life(growth, self.parameters.theta[:, None], history.total_events)

    def _breakpoints(self, rows: DesignRows) -> list[Array]:
        """Return arrays of the times, along their last axes, at which the rows' hazards are not smooth."""
        baseline_knots = [
            self.baseline_distribution.breakpoints[1:]
            * np.exp(self._shifted_baseline(segment.rows).shift.log_time_factor)
            for segment in rows.path_segments
        ]
        covariate_changes = [segment.start[:, None] for segment in rows.path_segments[1:]]
        return [*baseline_knots, *covariate_changes, np.array(self.model.event.predictor_map.knots)]

    @np.errstate(all="ignore")
    def _integrate(self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0) -> Array:
        """Return the restricted mean life by quadrature between the curve's quantiles and its breakpoints.

        An infinite span ends with a power-law tail.
        """
        survivors = Survivors(self, rows, history, life)
        shape = survivors.cumhaz_so_far.shape
        quantiles = self.time_to_cumhaz(survivors, integration.CUMHAZ_BREAKPOINTS)
        knots = [np.broadcast_to(times - life, (*shape[:2], times.shape[-1])) for times in self._breakpoints(rows)]
        cuts = np.concatenate([quantiles, *(np.where(times > 0, times, np.inf) for times in knots)], axis=2)

        def survival(waits: Array) -> Array:
            return survivors.survival(life + waits)

        if np.isfinite(span):
            return integration.area_under_curve(survival, cuts, np.full(shape, span), discount)
        overflow = np.exp(np.minimum(self.inverse_log_cumhaz(rows, np.full(shape, _MAX_LOG)), _MAX_LOG))
        end = np.minimum(quantiles[:, :, -1:], overflow)
        return self._with_tail(integration.area_under_curve(survival, cuts, end), survivors, life + end)

    def _with_tail(self, area: Array, survivors: Survivors, end: Array) -> Array:
        """Add ``t S(t) / (a - 1)``, the area beyond ``t = end`` of a curve that goes on falling as ``t**-a``."""
        at_end = survivors.marginalize_frailty(end)
        hazard = at_end.frailty_mean * np.exp(self.log_hazard(survivors.rows, end))
        power = hazard * end
        tail = np.where(power > 1, np.exp(np.log(end) - at_end.cumhaz) / (power - 1), 0.0)
        return np.where(power > _MAX_TAIL_POWER, 1 / hazard, area[:, :, None] + tail)[:, :, 0]


class _GivenPredictorHazard(ParametricHazard):
    """A hazard whose ``beta`` holds the predictors themselves, for rows made by ``tabulated_rows``."""

    def linear_predictor(self, rows: DesignRows) -> Array:
        return self.parameters.beta[:, table_columns_of_rows(rows), None]


RowEstimand: TypeAlias = Callable[[ParametricHazard, DesignRows, History], Array]  # returns (n_sets, n_rows)

_WORKING_ARRAY_CELLS = 100_000  # few enough for the cache, and enough that Python's share of the time is small
_MAX_BATCH_PREDICTORS = 500_000  # parameter sets times rows
_LOG_TOLERANCE = 1e-9  # for the log of an area or a time, which is about the error of the quadrature
_PROBABILITY_TOLERANCE = 1e-13  # for the probability of failure, relative to the largest
_MAX_BATCH_TIMES = 500


def _evaluate_directly(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, history: History, cost: int
) -> Array:
    result = np.empty((len(hazard.parameters), len(rows)))

    def fill(sets: slice) -> None:
        result[sets] = estimand(hazard.take_parameter_sets(sets), rows, history.take_parameter_sets(sets))

    progress_bar.threaded_for_each(fill, batch_slices(len(result), _WORKING_ARRAY_CELLS // (cost * len(rows))))
    return result


@np.errstate(all="ignore")
def _interpolate(hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, stratum: int, cost: int) -> Array:
    """Interpolate the estimand's log. An estimand that is 0 or infinite at every node is so at every row."""
    n_sets = len(hazard.parameters)
    is_zero = np.ones(n_sets, bool)
    is_infinite = np.ones(n_sets, bool)

    def at_nodes(predictor: Array) -> Array:
        node_values = estimand(*hazard.rows_with_predictors(predictor, stratum), History.empty(*predictor.shape))
        is_zero[(node_values != 0).any(axis=1)] = False
        is_infinite[(node_values != np.inf).any(axis=1)] = False
        return np.log(node_values)[:, :, None]

    series = fit_chebyshev_series(
        at_nodes, hazard.linear_predictor(rows)[:, :, 0], lambda logs: np.array(_LOG_TOLERANCE)
    )
    result = np.exp(series.evaluate_at_rows())
    result[is_zero] = 0.0
    result[is_infinite] = np.inf
    unconverged = np.flatnonzero(~(series.has_converged | is_zero | is_infinite))
    if unconverged.size:
        result[unconverged] = _evaluate_directly(
            hazard.take_parameter_sets(unconverged), estimand, rows, History.empty(len(unconverged), len(rows)), cost
        )
    return result


def _interpolate_in_batches(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, stratum: int, cost: int
) -> Array:
    result = np.empty((len(hazard.parameters), len(rows)))

    def fill(sets: slice) -> None:
        result[sets] = _interpolate(hazard.take_parameter_sets(sets), estimand, rows, stratum, cost)

    n_nodes = MIN_ROWS_TO_INTERPOLATE // 2  # the usual number in one evaluation
    progress_bar.threaded_for_each(
        fill,
        batch_slices(len(result), min(_WORKING_ARRAY_CELLS // (cost * n_nodes), _MAX_BATCH_PREDICTORS // len(rows))),
    )
    return result


def _evaluate_nonnegative(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, history: History, cost: int
) -> Array:
    """Return a non-negative estimand, shape ``(n_sets, n_rows)``, interpolating among many rows with no history.

    ``cost`` is the number of array cells that the estimand works on for one row under one parameter set.
    """
    result = np.empty((len(hazard.parameters), len(rows)))
    for positions, stratum in progress_bar.track(
        split_by_stratum(rows, history.is_empty & hazard.has_only_main_predictor(rows))
    ):
        if stratum is None:
            result[:, positions] = _evaluate_directly(
                hazard, estimand, rows.take(positions), history.take_clusters(positions), cost
            )
        else:
            result[:, positions] = _interpolate_in_batches(hazard, estimand, rows.take(positions), stratum, cost)
    return result


def _take_weights(weights: Array, sets: RowSelection) -> Array:
    """Return the weights under some parameter sets, if they differ by set."""
    return weights if weights.ndim == 1 else weights[sets]


def _mean_failure_in_stratum(
    hazard: ParametricHazard, rows: DesignRows, stratum: int, weights: Array, times: Array
) -> Array:
    def at_nodes(predictor: Array) -> Array:
        node_hazard, node_rows = hazard.rows_with_predictors(predictor, stratum)
        return -np.expm1(-node_hazard.marginal_cumhaz(node_rows, History.empty(*predictor.shape), times[None, None]))

    def tolerance(failed: Array) -> Array:
        return _PROBABILITY_TOLERANCE * failed.max(axis=-1, keepdims=True)

    series = fit_chebyshev_series(at_nodes, hazard.linear_predictor(rows)[:, :, 0], tolerance)
    failed = series.weighted_sum(weights)
    unconverged = np.flatnonzero(~series.has_converged)
    if unconverged.size:
        failed[unconverged] = Hazard.mean_failure_probability(
            hazard.take_parameter_sets(unconverged), rows, _take_weights(weights, unconverged), times
        )
    return failed


def _mean_failure_by_stratum(hazard: ParametricHazard, rows: DesignRows, weights: Array, times: Array) -> Array:
    """Return ``Hazard.mean_failure_probability``, shape ``(n_sets, n_times)``, interpolating where rows are many."""
    failed = np.zeros((len(hazard.parameters), len(times)))

    def add(group_rows: DesignRows, group_weights: Array, stratum: int | None, cell: tuple[slice, slice]) -> None:
        sets, batch = cell
        batch_weights = _take_weights(group_weights, sets)
        if stratum is None:
            failed[cell] += Hazard.mean_failure_probability(
                hazard.take_parameter_sets(sets), group_rows, batch_weights, times[batch]
            )
        else:
            failed[cell] += _mean_failure_in_stratum(
                hazard.take_parameter_sets(sets), group_rows, stratum, batch_weights, times[batch]
            )

    for positions, stratum in progress_bar.track(
        split_by_stratum(rows, np.full(len(rows), hazard.has_only_main_predictor(rows)))
    ):
        size = min(
            _WORKING_ARRAY_CELLS // (MIN_ROWS_TO_INTERPOLATE * min(len(times), _MAX_BATCH_TIMES)),
            _MAX_BATCH_PREDICTORS // len(positions),
        )
        cells = list(product(batch_slices(len(failed), size), batch_slices(len(times), _MAX_BATCH_TIMES)))
        progress_bar.threaded_for_each(partial(add, rows.take(positions), weights[..., positions], stratum), cells)
    return failed
