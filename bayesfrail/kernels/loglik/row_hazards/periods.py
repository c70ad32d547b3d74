"""The forward and backward kernels for time-varying effects, which multiply a row's hazard by a ratio in each period.

With ``B`` the row's *base* cumulative hazard, from its time-constant effects alone, and periods between knots::

    H(t) = sum over periods of ratio * max(B(min(t, end)) - B(start), 0)

The baseline's forward kernel gives ``B`` at the row's times. At a knot it is the row's *risk*, ``exp(predictor)``,
times the baseline's ``H0``, which is the same for a whole stratum. ``baseline_values`` defines the adjoints.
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

# The scratch rows. After B at each time come the baseline's curves at the knots, and then each period's ratio.
_RISK, _GRAD_CUMHAZ, _GRAD_VIA_KNOTS, _KNOT_LOG_TIME, _BASE_CUMHAZ = range(5)
_KNOT_CURVES = _BASE_CUMHAZ + UPPER + 1


def count_scratch_rows(n_phi_columns: int, n_periods: int) -> int:
    return _KNOT_CURVES + N_CURVES * (GRAD_PHI + n_phi_columns) + n_periods


class _Period(NamedTuple):
    """One period: the log times of its start and end, and the baseline's cumulative hazard at those."""

    start: float
    end: float
    start_cumhaz: float
    end_cumhaz: float


@inlined_in_numba_ir
def _ratios_view(rows: BaselineValues) -> Array:
    """Return the rows' hazard ratios, as ``(n_periods, width)``."""
    return ancillary_scratch_view(rows.workspace, rows.ancillary)[
        _KNOT_CURVES + N_CURVES * (GRAD_PHI + rows.phi.shape[1]) :
    ]


@inlined_in_numba_ir
def _curves_at_knots(rows: BaselineValues, stratum: int) -> Array:
    """Evaluate one stratum's baseline at the knots, as ``(N_CURVES, GRAD_PHI + n_phi_columns, width)``."""
    scratch = ancillary_scratch_view(rows.workspace, rows.ancillary)
    log_knots = rows.ancillary.log_knots
    depth = GRAD_PHI + rows.phi.shape[1]
    curves = scratch[_KNOT_CURVES : _KNOT_CURVES + N_CURVES * depth].reshape((N_CURVES, depth, scratch.shape[1]))
    u = scratch[_KNOT_LOG_TIME]
    for k in range(log_knots.size):
        u[k] = log_knots[k] - rows.log_unit[0]
    call_baseline(
        rows.ancillary.baseline_kernel, (u, rows.phi[stratum], rows.basis, curves, unsigned_range(0, log_knots.size))
    )
    return curves


@kernel_helper
def _period_bounds(log_knots: Array, p: int) -> _Period:
    """Return period ``p`` without its cumulative hazards. A time on a knot belongs to the earlier period."""
    start = log_knots[p - 1] + KNOT_TOLERANCE if p else -math.inf
    end = log_knots[p] + KNOT_TOLERANCE if p < log_knots.size else math.inf
    return _Period(start, end, 0.0, 0.0)


@kernel_helper
def _make_period(log_knots: Array, curves: Array, p: int) -> _Period:
    bounds = _period_bounds(log_knots, p)
    start_cumhaz = math.exp(curves[LOG_CUMHAZ, VALUE, p - 1]) if p else 0.0
    end_cumhaz = math.exp(curves[LOG_CUMHAZ, VALUE, p]) if p < log_knots.size else 0.0
    return _Period(bounds.start, bounds.end, start_cumhaz, end_cumhaz)


@kernel_helper
def _exponentiate(logs: Array, values: Array) -> None:
    for j in range(logs.size):
        values[j] = exp(logs[j])


@inlined
def _increment(period: _Period, log_time: float, base_cumhaz: float, risk: float) -> float:
    """Return the rise in a row's base cumulative hazard within a period, up to the row's time."""
    reached = risk * period.end_cumhaz if log_time > period.end else base_cumhaz
    increment = reached - risk * period.start_cumhaz
    return 0.0 if (log_time <= period.start) | (increment < 0) else increment


@inlined
def _contains(period: _Period, log_time: float) -> bool:
    return (log_time > period.start) & (log_time <= period.end)


@kernel_helper
def _add_increments(
    period: _Period, log_times: Array, ratio: Array, base_cumhaz: Array, risk: Array, run: range, cumhaz: Array
) -> None:
    for j in run:
        cumhaz[j] += ratio[j] * _increment(period, log_times[j], base_cumhaz[j], risk[j])


@kernel_helper
def _add_within_period(period: _Period, log_times: Array, values: Array, totals: Array) -> None:
    """Add ``values`` to ``totals`` in the rows whose time lies within a period."""
    for j in range(log_times.size):
        value = values[j]
        totals[j] += value if _contains(period, log_times[j]) else 0.0


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    call_forward(rows.ancillary.baseline_forward, (rows,))
    first, n_rows = block_start_and_size(rows.stratum_runs)
    workspace = rows.workspace
    scratch = ancillary_scratch_view(workspace, rows.ancillary)
    log_ratios = ancillary_values_view(workspace, rows.ancillary)[rows.phi.shape[1] :]
    ratios = _ratios_view(rows)
    _exponentiate(workspace[PREDICTOR, :n_rows], scratch[_RISK])
    log_exits = rows.log_times[EXIT, first : first + n_rows]
    for p in range(log_ratios.shape[0]):
        _exponentiate(log_ratios[p, :n_rows], ratios[p])
        bounds = _period_bounds(rows.ancillary.log_knots, p)
        _add_within_period(bounds, log_exits, log_ratios[p], workspace[EVENT_LOG_HAZARD])

    for time in range(rows.log_times.shape[0]):
        base_cumhaz = scratch[_BASE_CUMHAZ + time]
        cumhaz = workspace[CUMHAZ + time]
        for j in range(n_rows):
            base_cumhaz[j] = cumhaz[j]
        cluster_sums.fill_constant(cumhaz[:n_rows], 0.0)
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, run = stratum_and_rows(rows.stratum_runs, k)
            curves = _curves_at_knots(rows, stratum)
            for p in range(log_ratios.shape[0]):
                period = _make_period(rows.ancillary.log_knots, curves, p)
                _add_increments(
                    period, rows.log_times[time, first:], ratios[p], base_cumhaz, scratch[_RISK], run, cumhaz
                )


class _BackwardInputs(NamedTuple):
    """The rows' values at one of their times. ``grad_cumhaz`` is the derivative in ``H`` itself, not in its log."""

    log_times: Array
    base_cumhaz: Array
    risk: Array
    grad_cumhaz: Array


@reassociating_helper
def _backward_period(
    period: _Period, inputs: _BackwardInputs, ratio: Array, run: range, grad_log_ratio: Array, adjoint: Array
) -> tuple[float, float]:
    """Add to ``grad_log_ratio``, and set the ``adjoint`` of ``B`` in the rows whose time lies within the period.

    Return the derivatives in the baseline's cumulative hazard at the period's start and end.
    """
    log_times, base_cumhaz, risk, grad_cumhaz = inputs
    grad_start = grad_end = 0.0
    for j in run:
        grad_increment = grad_cumhaz[j] * ratio[j]
        grad_log_ratio[j] += grad_increment * _increment(period, log_times[j], base_cumhaz[j], risk[j])
        base_adjoint = grad_increment * base_cumhaz[j]
        adjoint[j] = base_adjoint if _contains(period, log_times[j]) else adjoint[j]
        grad_baseline = grad_increment * risk[j]
        grad_start -= grad_baseline if log_times[j] > period.start else 0.0
        grad_end += grad_baseline if log_times[j] > period.end else 0.0
    return grad_start, grad_end


@kernel_helper
def _backward_knot(adjoint: float, curves: Array, knot: int, grad_phi: Array) -> None:
    """Carry the adjoint of the baseline's cumulative hazard at one knot back to ``grad_phi``."""
    for column in range(grad_phi.size):
        grad_phi[column] += adjoint * curves[LOG_CUMHAZ, GRAD_PHI + column, knot]


@inlined_in_numba_ir
def _backward_at_time(rows: BaselineValues, time: int, grad_phi: Array) -> None:
    """Carry the adjoints of ``H`` at one time back to the ratios and the knots, and replace them by those of ``B``.

    What they lose in that is the predictor's gradient through the knots, which is added to ``_GRAD_VIA_KNOTS``.
    """
    first, n_rows = block_start_and_size(rows.stratum_runs)
    workspace = rows.workspace
    scratch = ancillary_scratch_view(workspace, rows.ancillary)
    grad_log_ratios = ancillary_gradient_view(workspace, rows.ancillary)[rows.phi.shape[1] :]
    log_knots = rows.ancillary.log_knots
    inputs = _BackwardInputs(
        rows.log_times[time, first:], scratch[_BASE_CUMHAZ + time], scratch[_RISK], scratch[_GRAD_CUMHAZ]
    )
    cumhaz = workspace[CUMHAZ + time]
    adjoint = workspace[CUMHAZ_ADJOINT + time]
    for j in range(n_rows):
        slope = adjoint[j] / cumhaz[j]
        scratch[_GRAD_CUMHAZ, j] = slope if cumhaz[j] > 0 else 0.0
    grad_via_knots = scratch[_GRAD_VIA_KNOTS, :n_rows]
    cluster_sums.add_scaled(grad_via_knots, 1.0, adjoint)

    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, run = stratum_and_rows(rows.stratum_runs, k)
        curves = _curves_at_knots(rows, stratum)
        for p in range(grad_log_ratios.shape[0]):
            period = _make_period(log_knots, curves, p)
            grad_start, grad_end = _backward_period(
                period, inputs, _ratios_view(rows)[p], run, grad_log_ratios[p], adjoint
            )
            if p:
                _backward_knot(grad_start * period.start_cumhaz, curves, p - 1, grad_phi[stratum])
            if p < log_knots.size:
                _backward_knot(grad_end * period.end_cumhaz, curves, p, grad_phi[stratum])
    cluster_sums.add_scaled(grad_via_knots, -1.0, adjoint)


@baseline_values.backward_kernel
def backward(rows: BaselineValues, grad_phi: Array) -> None:
    first, n_rows = block_start_and_size(rows.stratum_runs)
    workspace = rows.workspace
    grad_via_knots = ancillary_scratch_view(workspace, rows.ancillary)[_GRAD_VIA_KNOTS, :n_rows]
    cluster_sums.fill_constant(grad_via_knots, 0.0)
    for time in range(rows.log_times.shape[0]):
        _backward_at_time(rows, time, grad_phi)
    call_backward(rows.ancillary.baseline_backward, (rows, grad_phi))
    cluster_sums.add_scaled(workspace[GRAD_PREDICTOR, :n_rows], 1.0, grad_via_knots)

    log_exits = rows.log_times[EXIT, first : first + n_rows]
    grad_log_ratios = ancillary_gradient_view(workspace, rows.ancillary)[rows.phi.shape[1] :]
    for p in range(grad_log_ratios.shape[0]):
        bounds = _period_bounds(rows.ancillary.log_knots, p)
        _add_within_period(bounds, log_exits, workspace[EVENT_WEIGHT], grad_log_ratios[p])
