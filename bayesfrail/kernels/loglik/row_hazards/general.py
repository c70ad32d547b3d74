"""The forward and backward kernels for any baseline, as ``baseline_values`` defines them.

With the predictor ``eta``, the cumulative hazard is ``H0(t) exp(eta)``, or ``H0(t exp(-eta))`` if accelerated. The
baseline's kernel takes log times ``u`` in its own unit, and fills ``curves``: the log cumulative hazard and the log
hazard of log time, with their derivatives in ``u`` and ``phi``. The scratch rows hold ``u``, and then the curves.
"""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.baselines.value_and_gradient import (
    GRAD_LOG_TIME,
    GRAD_PHI,
    LOG_CUMHAZ,
    LOG_T_HAZARD,
    N_CURVES,
    VALUE,
    call_baseline,
    fill_zero_times,
)
from bayesfrail.kernels.frailty.cluster_sums import dot, fill_constant
from bayesfrail.kernels.loglik.arrangement import EXIT, block_basis_table
from bayesfrail.kernels.loglik.row_hazards import baseline_values
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    CUMHAZ,
    CUMHAZ_ADJOINT,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    GRAD_PREDICTOR,
    PREDICTOR,
    BaselineValues,
    block_start_and_size,
    stratum_and_rows,
)
from bayesfrail.kernels.special.elementary import exp

_BASELINE_LOG_TIME = 0


@inlined
def count_baseline_scratch_rows(n_times: int, n_phi_columns: int) -> int:
    return 1 + n_times * N_CURVES * (GRAD_PHI + n_phi_columns)


@inlined_in_numba_ir
def value_and_gradient_view(rows: BaselineValues) -> Array:
    """Return the curves in the scratch rows, as ``(n_times, N_CURVES, GRAD_PHI + n_phi_columns, width)``."""
    shape = (rows.log_times.shape[0], N_CURVES, GRAD_PHI + rows.phi.shape[1], rows.baseline_scratch.shape[1])
    return rows.baseline_scratch[_BASELINE_LOG_TIME + 1 :].reshape(shape)


@inlined_in_numba_ir
def fill_baseline_log_times(rows: BaselineValues, time: int) -> Array:
    """Fill and return ``u`` for the block's rows at ``time``, which is ``EXIT``, ``ENTRY`` or ``UPPER``."""
    first, n_rows = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    u = rows.baseline_scratch[_BASELINE_LOG_TIME, :n_rows]
    log_unit = rows.log_unit[0]
    log_times = rows.log_times[time, first:]
    for j in range(n_rows):
        u[j] = log_times[j] - log_unit - (predictor[j] if rows.is_accelerated else 0.0)
    return u


@inlined_in_numba_ir
def fill_hazards(rows: BaselineValues, time: int, curves: Array) -> None:
    """Fill the rows' cumulative hazards at ``time``, and at exit their log hazards, from the baseline's ``curves``."""
    first, n_rows = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    cumhaz = rows.workspace[CUMHAZ + time]
    for j in range(n_rows):
        cumhaz[j] = exp(curves[LOG_CUMHAZ, VALUE, j] + (0.0 if rows.is_accelerated else predictor[j]))
    log_hazard = rows.workspace[EVENT_LOG_HAZARD]
    log_time = rows.log_times[EXIT, first:]
    for j in range(n_rows if time == EXIT else 0):
        log_hazard[j] = curves[LOG_T_HAZARD, VALUE, j] + (0.0 if rows.is_accelerated else predictor[j]) - log_time[j]


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    first, n_rows = block_start_and_size(rows.stratum_runs)
    curves_by_time = value_and_gradient_view(rows)
    for time in range(curves_by_time.shape[0]):
        u = fill_baseline_log_times(rows, time)
        curves = curves_by_time[time]
        basis = (
            block_basis_table(rows.basis_tables[time], rows.basis, first, first + n_rows)
            if rows.basis_tables.size
            else rows.basis
        )
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, run = stratum_and_rows(rows.stratum_runs, k)
            call_baseline(rows.baseline, (u, rows.phi[stratum], basis, curves, run))
        fill_zero_times(u, curves)
        fill_hazards(rows, time, curves)


@kernel_helper
def _backpropagate(
    adjoint: Array, curve: Array, runs: Array, is_accelerated: int, grad_predictor: Array, grad_phi: Array
) -> None:
    """Add the adjoint of one curve, times that curve's derivatives, to ``grad_predictor`` and ``grad_phi``."""
    for j in range(grad_predictor.size):
        grad_predictor[j] += -adjoint[j] * curve[GRAD_LOG_TIME, j] if is_accelerated else adjoint[j]
    for k in range(runs.shape[0] - 1):
        stratum, run = stratum_and_rows(runs, k)
        for column in range(grad_phi.shape[1]):
            grad_phi[stratum, column] += dot(adjoint, curve[GRAD_PHI + column], run)


@inlined_in_numba_ir
def add_gradient(rows: BaselineValues, grad_phi: Array) -> None:
    """Run the backward pass, from the curves that the forward pass has filled."""
    _, n_rows = block_start_and_size(rows.stratum_runs)
    curves_by_time = value_and_gradient_view(rows)
    workspace = rows.workspace
    at_exit = curves_by_time[EXIT, LOG_T_HAZARD]
    grad_predictor = workspace[GRAD_PREDICTOR, :n_rows]
    fill_constant(grad_predictor, 0.0)
    _backpropagate(workspace[EVENT_WEIGHT], at_exit, rows.stratum_runs, rows.is_accelerated, grad_predictor, grad_phi)
    for time in range(curves_by_time.shape[0]):
        _backpropagate(
            workspace[CUMHAZ_ADJOINT + time],
            curves_by_time[time, LOG_CUMHAZ],
            rows.stratum_runs,
            rows.is_accelerated,
            grad_predictor,
            grad_phi,
        )


@baseline_values.backward_kernel
def backward(rows: BaselineValues, grad_phi: Array) -> None:
    add_gradient(rows, grad_phi)
