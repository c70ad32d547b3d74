"""The readings of a baseline whose parameters have covariates, so that each row has a law of its own.

A row's *moves* are what is added to the user's parameters on their link scales. The jets keep their derivatives in the
stratum's ``phi``, and the scratch holds those in the moves. Of the ``Sides``:

- ``stretch`` is 1 or -1 if the first move, times that, is added to ``log sigma`` and changes nothing else. The row's
  law is then the stratum's on a stretched clock, which costs little. Otherwise it is 0.
- ``reshape`` is the address of a ``kernels.loglik.row_hazards.varying_shape`` kernel for any other moves, or 0.
"""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU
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
from bayesfrail.kernels.loglik.arrangement import EXIT, UPPER
from bayesfrail.kernels.loglik.row_hazards import baseline_values, general
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import (
    ancillary_gradient_view,
    ancillary_scratch_view,
    ancillary_values_view,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    CUMHAZ_ADJOINT,
    EVENT_WEIGHT,
    BaselineValues,
    block_start_and_size,
    stratum_and_rows,
)
from bayesfrail.kernels.loglik.row_hazards.varying_shape import call_varying_shape_kernel
from bayesfrail.kernels.special.elementary import exp

# The rows of the scratch. The last are for each time, and are curves by the columns of phi.
_FACTOR, _BY_MOVES = range(2)


def count_scratch_rows(columns: int) -> int:
    """How many are needed, for so many columns of ``phi``."""
    return _BY_MOVES + (UPPER + 1) * N_CURVES * columns


@inlined_in_numba_ir
def _by_moves(rows: BaselineValues) -> Array:
    scratch = ancillary_scratch_view(rows.workspace, rows.ancillary)
    return scratch[_BY_MOVES:].reshape((UPPER + 1, N_CURVES, rows.phi.shape[1], scratch.shape[1]))


@kernel_helper
def _unstretch(sign: int, moves: Array, factor: Array, jet: Array, by_moves: Array) -> None:
    """From the jet on the stretched clock to that on the row's own."""
    for j in range(factor.size):
        jet[LOG_HAZARD, VALUE, j] -= sign * moves[j]
    for curve in range(N_CURVES):
        for j in range(factor.size):
            jet[curve, GRAD_LOG_TIME, j] *= factor[j]
        for j in range(factor.size):
            jet[curve, GRAD_PHI + MU, j] *= factor[j]
        for j in range(factor.size):
            by_moves[curve, LOG_SIGMA, j] = sign * jet[curve, GRAD_PHI + LOG_SIGMA, j]


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    _, size = block_start_and_size(rows.stratum_runs)
    sides = rows.ancillary
    values = ancillary_values_view(rows.workspace, sides)
    factor = ancillary_scratch_view(rows.workspace, sides)[_FACTOR, :size]
    for j in range(size if sides.log_sigma_sign else 0):
        factor[j] = exp(-sides.log_sigma_sign * values[LOG_SIGMA, j])

    for time in range(rows.log_times.shape[0]):
        clock = general.fill_baseline_log_times(rows, time)
        jet = general.value_and_gradient_view(rows)[time]
        by_moves = _by_moves(rows)[time]
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, places = stratum_and_rows(rows.stratum_runs, k)
            phi = rows.phi[stratum]
            if sides.log_sigma_sign:
                mu = phi[MU]
                for j in places:
                    clock[j] = mu + (clock[j] - mu) * factor[j]
            if sides.varying_shape_kernel:
                call_varying_shape_kernel(
                    sides.varying_shape_kernel, (clock, phi, values, rows.log_unit[0], jet, by_moves, places)
                )
            else:
                call_baseline(rows.baseline, (clock, phi, rows.basis, jet, places))
        fill_zero_times(clock, jet)
        if sides.log_sigma_sign:
            _unstretch(sides.log_sigma_sign, values[LOG_SIGMA], factor, jet, by_moves)
        general.fill_cumhaz(rows, time, jet)


@kernel_helper
def _pull_back(pull: Array, by_move: Array, slopes: Array) -> None:
    """Where there is no pull, as at time 0, the derivative may be undefined."""
    for j in range(slopes.size):
        slopes[j] += pull[j] * by_move[j] if pull[j] else 0.0


@baseline_values.backward_kernel
def backward(rows: BaselineValues, by_phi: Array) -> None:
    general.add_gradient(rows, by_phi)
    _, size = block_start_and_size(rows.stratum_runs)
    by_moves = _by_moves(rows)
    for column in range(LOG_SIGMA, rows.phi.shape[1] if rows.ancillary.varying_shape_kernel else LOG_SIGMA + 1):
        slopes = ancillary_gradient_view(rows.workspace, rows.ancillary)[column, :size]
        _pull_back(rows.workspace[EVENT_WEIGHT], by_moves[EXIT, LOG_HAZARD, column], slopes)
        for time in range(rows.log_times.shape[0]):
            _pull_back(rows.workspace[CUMHAZ_ADJOINT + time], by_moves[time, LOG_CUMHAZ, column], slopes)
