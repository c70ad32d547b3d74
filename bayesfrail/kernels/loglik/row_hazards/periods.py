"""The readings of a baseline whose hazard is multiplied, in each period between knots, by a ratio of the row's own.

A row's cumulative hazard is the sum over the periods of that ratio times a *gain*: the steady cumulative hazard's rise
within the period, up to the row's time. The baseline's own readings give that hazard at the row's times. At a knot it
is the row's steady risk times the baseline's, which is the same for a whole stratum.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    inlined,
    inlined_in_numba_ir,
    kernel_helper,
    reassociating_helper,
    unsigned_range,
)
from bayesfrail.kernels.baselines.flexible import KNOT_TOLERANCE
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_PHI, LOG_CUMHAZ, N_CURVES, VALUE, call_baseline
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.loglik.arrangement import EXIT, UPPER
from bayesfrail.kernels.loglik.row_hazards import baseline_values
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import (
    ancillary_gradient_view,
    ancillary_scratch_view,
    ancillary_values_view,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    CUMHAZ,
    CUMHAZ_ADJOINT,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    GRAD_PREDICTOR,
    PREDICTOR,
    BaselineValues,
    block_start_and_size,
    call_backward,
    call_forward,
    stratum_and_rows,
)
from bayesfrail.kernels.special.elementary import exp

# The rows of the scratch. After the steady cumulative hazard at each time come the knots' jet, and each period's ratio.
_RISK, _BY_CUMHAZ, _THROUGH_KNOTS, _KNOT_CLOCK, _STEADY = range(5)
_KNOT_JET = _STEADY + UPPER + 1


def count_scratch_rows(columns: int, periods: int) -> int:
    """How many are needed, for so many columns of ``phi``."""
    return _KNOT_JET + N_CURVES * (GRAD_PHI + columns) + periods


class _Period(NamedTuple):
    """The log times after which it begins and ends, and the baseline's cumulative hazard at those."""

    opens: float
    closes: float
    at_opening: float
    at_closing: float


@inlined_in_numba_ir
def _ratios(rows: BaselineValues) -> Array:
    return ancillary_scratch_view(rows.workspace, rows.ancillary)[
        _KNOT_JET + N_CURVES * (GRAD_PHI + rows.phi.shape[1]) :
    ]


@inlined_in_numba_ir
def _jet_at_knots(rows: BaselineValues, stratum: int) -> Array:
    scratch = ancillary_scratch_view(rows.workspace, rows.ancillary)
    log_knots = rows.ancillary.log_knots
    depth = GRAD_PHI + rows.phi.shape[1]
    jet = scratch[_KNOT_JET : _KNOT_JET + N_CURVES * depth].reshape((N_CURVES, depth, scratch.shape[1]))
    clock = scratch[_KNOT_CLOCK]
    for k in range(log_knots.size):
        clock[k] = log_knots[k] - rows.log_unit[0]
    call_baseline(
        rows.ancillary.baseline_kernel, (clock, rows.phi[stratum], rows.basis, jet, unsigned_range(0, log_knots.size))
    )
    return jet


@kernel_helper
def _edges(log_knots: Array, p: int) -> _Period:
    """Without the cumulative hazards. A time on a knot belongs to the earlier period."""
    opens = log_knots[p - 1] + KNOT_TOLERANCE if p else -math.inf
    closes = log_knots[p] + KNOT_TOLERANCE if p < log_knots.size else math.inf
    return _Period(opens, closes, 0.0, 0.0)


@kernel_helper
def _period(log_knots: Array, jet: Array, p: int) -> _Period:
    edges = _edges(log_knots, p)
    at_opening = math.exp(jet[LOG_CUMHAZ, VALUE, p - 1]) if p else 0.0
    at_closing = math.exp(jet[LOG_CUMHAZ, VALUE, p]) if p < log_knots.size else 0.0
    return _Period(edges.opens, edges.closes, at_opening, at_closing)


@kernel_helper
def _exponentiate(logs: Array, values: Array) -> None:
    for j in range(logs.size):
        values[j] = exp(logs[j])


@inlined
def _gain(period: _Period, log_time: float, steady: float, risk: float) -> float:
    reached = risk * period.at_closing if log_time > period.closes else steady
    gain = reached - risk * period.at_opening
    return 0.0 if (log_time <= period.opens) | (gain < 0) else gain


@inlined
def _holds(period: _Period, log_time: float) -> bool:
    return (log_time > period.opens) & (log_time <= period.closes)


@kernel_helper
def _add_gains(
    period: _Period, log_times: Array, ratio: Array, steady: Array, risk: Array, places: range, cumhaz: Array
) -> None:
    for j in places:
        cumhaz[j] += ratio[j] * _gain(period, log_times[j], steady[j], risk[j])


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    call_forward(rows.ancillary.baseline_forward, (rows,))
    first, size = block_start_and_size(rows.stratum_runs)
    room = rows.workspace
    scratch = ancillary_scratch_view(room, rows.ancillary)
    log_ratios = ancillary_values_view(room, rows.ancillary)[rows.phi.shape[1] :]
    ratios = _ratios(rows)
    _exponentiate(room[PREDICTOR, :size], scratch[_RISK])
    for p in range(log_ratios.shape[0]):
        _exponentiate(log_ratios[p, :size], ratios[p])

    for time in range(rows.log_times.shape[0]):
        steady = scratch[_STEADY + time]
        cumhaz = room[CUMHAZ + time]
        for j in range(size):
            steady[j] = cumhaz[j]
        cluster_sums.fill_constant(cumhaz[:size], 0.0)
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, places = stratum_and_rows(rows.stratum_runs, k)
            jet = _jet_at_knots(rows, stratum)
            for p in range(log_ratios.shape[0]):
                period = _period(rows.ancillary.log_knots, jet, p)
                _add_gains(period, rows.log_times[time, first:], ratios[p], steady, scratch[_RISK], places, cumhaz)


class _Pulled(NamedTuple):
    """By row, at one of its times. ``by_cumhaz`` is the derivative in the whole cumulative hazard."""

    log_times: Array
    steady: Array
    risk: Array
    by_cumhaz: Array


@reassociating_helper
def _pull_on_period(
    period: _Period, rows: _Pulled, ratio: Array, places: range, by_log_ratio: Array, pull: Array
) -> tuple[float, float]:
    """Add to ``by_log_ratio``, and set the ``pull`` on the steady cumulative hazard of the rows that end within it.

    Gives the derivatives in the baseline's cumulative hazard at its opening and at its closing.
    """
    log_times, steady, risk, by_cumhaz = rows
    by_opening = by_closing = 0.0
    for j in places:
        by_gain = by_cumhaz[j] * ratio[j]
        by_log_ratio[j] += by_gain * _gain(period, log_times[j], steady[j], risk[j])
        on_steady = by_gain * steady[j]
        pull[j] = on_steady if _holds(period, log_times[j]) else pull[j]
        by_baseline = by_gain * risk[j]
        by_opening -= by_baseline if log_times[j] > period.opens else 0.0
        by_closing += by_baseline if log_times[j] > period.closes else 0.0
    return by_opening, by_closing


@kernel_helper
def _pull_on_knot(pull: float, jet: Array, knot: int, by_phi: Array) -> None:
    for column in range(by_phi.size):
        by_phi[column] += pull * jet[LOG_CUMHAZ, GRAD_PHI + column, knot]


@inlined_in_numba_ir
def _share_pulls(rows: BaselineValues, time: int, by_phi: Array) -> None:
    """Share out those at one time among the periods' ratios, the knots and the steady cumulative hazard."""
    first, size = block_start_and_size(rows.stratum_runs)
    room = rows.workspace
    scratch = ancillary_scratch_view(room, rows.ancillary)
    by_log_ratios = ancillary_gradient_view(room, rows.ancillary)[rows.phi.shape[1] :]
    log_knots = rows.ancillary.log_knots
    pulled = _Pulled(rows.log_times[time, first:], scratch[_STEADY + time], scratch[_RISK], scratch[_BY_CUMHAZ])
    cumhaz = room[CUMHAZ + time]
    pull = room[CUMHAZ_ADJOINT + time]
    for j in range(size):
        slope = pull[j] / cumhaz[j]
        scratch[_BY_CUMHAZ, j] = slope if cumhaz[j] > 0 else 0.0
    through_knots = scratch[_THROUGH_KNOTS, :size]
    cluster_sums.add_scaled(through_knots, 1.0, pull)

    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, places = stratum_and_rows(rows.stratum_runs, k)
        jet = _jet_at_knots(rows, stratum)
        for p in range(by_log_ratios.shape[0]):
            period = _period(log_knots, jet, p)
            by_opening, by_closing = _pull_on_period(period, pulled, _ratios(rows)[p], places, by_log_ratios[p], pull)
            if p:
                _pull_on_knot(by_opening * period.at_opening, jet, p - 1, by_phi[stratum])
            if p < log_knots.size:
                _pull_on_knot(by_closing * period.at_closing, jet, p, by_phi[stratum])
    cluster_sums.add_scaled(through_knots, -1.0, pull)


@kernel_helper
def _add_events(
    period: _Period, log_times: Array, log_ratio: Array, weight: Array, log_hazard: Array, by_log_ratio: Array
) -> None:
    """An event's hazard has the ratio of its own period."""
    for j in range(log_times.size):
        own_ratio = log_ratio[j]
        own_weight = weight[j]
        log_hazard[j] += own_ratio if _holds(period, log_times[j]) else 0.0
        by_log_ratio[j] += own_weight if _holds(period, log_times[j]) else 0.0


@baseline_values.backward_kernel
def backward(rows: BaselineValues, by_phi: Array) -> None:
    first, size = block_start_and_size(rows.stratum_runs)
    room = rows.workspace
    through_knots = ancillary_scratch_view(room, rows.ancillary)[_THROUGH_KNOTS, :size]
    cluster_sums.fill_constant(through_knots, 0.0)
    for time in range(rows.log_times.shape[0]):
        _share_pulls(rows, time, by_phi)
    call_backward(rows.ancillary.baseline_backward, (rows, by_phi))
    cluster_sums.add_scaled(room[GRAD_PREDICTOR, :size], 1.0, through_knots)

    log_times = rows.log_times[EXIT, first : first + size]
    log_ratios = ancillary_values_view(room, rows.ancillary)[rows.phi.shape[1] :]
    by_log_ratios = ancillary_gradient_view(room, rows.ancillary)[rows.phi.shape[1] :]
    for p in range(log_ratios.shape[0]):
        period = _edges(rows.ancillary.log_knots, p)
        _add_events(period, log_times, log_ratios[p], room[EVENT_WEIGHT], room[EVENT_LOG_HAZARD], by_log_ratios[p])
