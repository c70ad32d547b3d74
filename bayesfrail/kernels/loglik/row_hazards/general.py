"""The readings of any baseline, from the jets that its kernel fills. The spare rows hold a clock, and then those."""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.baselines.value_and_gradient import (
    GRAD_LOG_TIME,
    GRAD_PHI,
    LOG_CUMHAZ,
    LOG_HAZARD,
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

_CLOCK = 0


@inlined
def count_baseline_scratch_rows(times: int, columns: int) -> int:
    """How many are needed, for so many times and columns of ``phi``."""
    return 1 + times * N_CURVES * (GRAD_PHI + columns)


@inlined_in_numba_ir
def value_and_gradient_view(rows: BaselineValues) -> Array:
    """One for each of the rows' times."""
    shape = (rows.log_times.shape[0], N_CURVES, GRAD_PHI + rows.phi.shape[1], rows.baseline_scratch.shape[1])
    return rows.baseline_scratch[_CLOCK + 1 :].reshape(shape)


@inlined_in_numba_ir
def fill_baseline_log_times(rows: BaselineValues, time: int) -> Array:
    """One of the rows' log times, on the baseline's clock."""
    first, size = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    clock = rows.baseline_scratch[_CLOCK, :size]
    log_unit = rows.log_unit[0]
    log_times = rows.log_times[time, first:]
    for j in range(size):
        clock[j] = log_times[j] - log_unit - (predictor[j] if rows.is_accelerated else 0.0)
    return clock


@inlined_in_numba_ir
def fill_cumhaz(rows: BaselineValues, time: int, jet: Array) -> None:
    _, size = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    cumhaz = rows.workspace[CUMHAZ + time]
    for j in range(size):
        cumhaz[j] = exp(jet[LOG_CUMHAZ, VALUE, j] + (0.0 if rows.is_accelerated else predictor[j]))


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    first, size = block_start_and_size(rows.stratum_runs)
    jets = value_and_gradient_view(rows)
    for time in range(jets.shape[0]):
        clock = fill_baseline_log_times(rows, time)
        jet = jets[time]
        basis = (
            block_basis_table(rows.basis_tables[time], rows.basis, first, first + size)
            if rows.basis_tables.size
            else rows.basis
        )
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, places = stratum_and_rows(rows.stratum_runs, k)
            call_baseline(rows.baseline, (clock, rows.phi[stratum], basis, jet, places))
        fill_zero_times(clock, jet)
        fill_cumhaz(rows, time, jet)


@kernel_helper
def _pull_back(pull: Array, curve: Array, runs: Array, accelerated: int, by_predictor: Array, by_phi: Array) -> None:
    """Add what a pull on one curve of a jet does to the gradient."""
    for j in range(by_predictor.size):
        by_predictor[j] += -pull[j] * curve[GRAD_LOG_TIME, j] if accelerated else pull[j]
    for k in range(runs.shape[0] - 1):
        stratum, places = stratum_and_rows(runs, k)
        for column in range(by_phi.shape[1]):
            by_phi[stratum, column] += dot(pull, curve[GRAD_PHI + column], places)


@inlined_in_numba_ir
def add_gradient(rows: BaselineValues, by_phi: Array) -> None:
    """The way back, once the jets are filled."""
    first, size = block_start_and_size(rows.stratum_runs)
    jets = value_and_gradient_view(rows)
    room = rows.workspace
    at_exit = jets[EXIT, LOG_HAZARD]
    log_time = rows.log_times[EXIT, first:]
    for j in range(size):
        room[EVENT_LOG_HAZARD, j] = (
            at_exit[VALUE, j] + (0.0 if rows.is_accelerated else room[PREDICTOR, j]) - log_time[j]
        )

    by_predictor = room[GRAD_PREDICTOR, :size]
    fill_constant(by_predictor, 0.0)
    _pull_back(room[EVENT_WEIGHT], at_exit, rows.stratum_runs, rows.is_accelerated, by_predictor, by_phi)
    for time in range(jets.shape[0]):
        _pull_back(
            room[CUMHAZ_ADJOINT + time],
            jets[time, LOG_CUMHAZ],
            rows.stratum_runs,
            rows.is_accelerated,
            by_predictor,
            by_phi,
        )


@baseline_values.backward_kernel
def backward(rows: BaselineValues, by_phi: Array) -> None:
    add_gradient(rows, by_phi)
