"""The forward and backward kernels for a baseline whose parameters have covariates, and so differ from row to row.

A row's *offsets* are what is added to the user's parameters on their link scales. As in ``general``, ``curves`` holds
the log cumulative hazard and log hazard at the log times ``u``, with their derivatives in the stratum's ``phi``. The
scratch rows hold those in the offsets. Two fields of ``AncillaryKernels`` say how the offsets act:

- ``log_sigma_sign`` is 1 or -1 if the first offset, times that, is added to ``log sigma`` and changes nothing else. The
  row then has the stratum's distribution at the *stretched* time ``mu + (u - mu) exp(-sign offset)``, which costs
  little. Otherwise it is 0.
- ``varying_shape_kernel`` is the address of a kernel of ``varying_shape`` for any other offsets, or 0.
"""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU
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

# The scratch rows: each row's stretch factor, and then the curves' derivatives in the offsets.
_FACTOR, _GRAD_OFFSETS = range(2)


def count_scratch_rows(n_phi_columns: int) -> int:
    return _GRAD_OFFSETS + (UPPER + 1) * N_CURVES * n_phi_columns


@inlined_in_numba_ir
def _grad_offsets_view(rows: BaselineValues) -> Array:
    """Return the curves' derivatives in the offsets, as ``(UPPER + 1, N_CURVES, n_phi_columns, width)``."""
    scratch = ancillary_scratch_view(rows.workspace, rows.ancillary)
    return scratch[_GRAD_OFFSETS:].reshape((UPPER + 1, N_CURVES, rows.phi.shape[1], scratch.shape[1]))


@kernel_helper
def _unstretch(sign: int, offsets: Array, factor: Array, curves: Array, grad_offsets: Array) -> None:
    """Convert the curves at the stretched times to the row's, and fill their derivatives in the stretching offset."""
    for j in range(factor.size):
        curves[LOG_T_HAZARD, VALUE, j] -= sign * offsets[j]
    for curve in range(N_CURVES):
        for j in range(factor.size):
            curves[curve, GRAD_LOG_TIME, j] *= factor[j]
        for j in range(factor.size):
            curves[curve, GRAD_PHI + MU, j] *= factor[j]
        for j in range(factor.size):
            grad_offsets[curve, LOG_SIGMA, j] = sign * curves[curve, GRAD_PHI + LOG_SIGMA, j]


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    _, n_rows = block_start_and_size(rows.stratum_runs)
    ancillary = rows.ancillary
    offsets = ancillary_values_view(rows.workspace, ancillary)
    factor = ancillary_scratch_view(rows.workspace, ancillary)[_FACTOR, :n_rows]
    for j in range(n_rows if ancillary.log_sigma_sign else 0):
        factor[j] = exp(-ancillary.log_sigma_sign * offsets[LOG_SIGMA, j])

    for time in range(rows.log_times.shape[0]):
        u = general.fill_baseline_log_times(rows, time)
        curves = general.value_and_gradient_view(rows)[time]
        grad_offsets = _grad_offsets_view(rows)[time]
        for k in range(rows.stratum_runs.shape[0] - 1):
            stratum, run = stratum_and_rows(rows.stratum_runs, k)
            phi = rows.phi[stratum]
            if ancillary.log_sigma_sign:
                mu = phi[MU]
                for j in run:
                    u[j] = mu + (u[j] - mu) * factor[j]
            if ancillary.varying_shape_kernel:
                call_varying_shape_kernel(
                    ancillary.varying_shape_kernel, (u, phi, offsets, rows.log_unit[0], curves, grad_offsets, run)
                )
            else:
                call_baseline(rows.baseline, (u, phi, rows.basis, curves, run))
        fill_zero_times(u, curves)
        if ancillary.log_sigma_sign:
            _unstretch(ancillary.log_sigma_sign, offsets[LOG_SIGMA], factor, curves, grad_offsets)
        general.fill_hazards(rows, time, curves)


@kernel_helper
def _backpropagate(adjoint: Array, derivative: Array, grad_ancillary: Array) -> None:
    """Add ``adjoint * derivative``. Where the adjoint is 0, as at time 0, the derivative may be undefined."""
    for j in range(grad_ancillary.size):
        grad_ancillary[j] += adjoint[j] * derivative[j] if adjoint[j] else 0.0


@baseline_values.backward_kernel
def backward(rows: BaselineValues, grad_phi: Array) -> None:
    general.add_gradient(rows, grad_phi)
    _, n_rows = block_start_and_size(rows.stratum_runs)
    grad_offsets = _grad_offsets_view(rows)
    for column in range(LOG_SIGMA, rows.phi.shape[1] if rows.ancillary.varying_shape_kernel else LOG_SIGMA + 1):
        grad_ancillary = ancillary_gradient_view(rows.workspace, rows.ancillary)[column, :n_rows]
        _backpropagate(rows.workspace[EVENT_WEIGHT], grad_offsets[EXIT, LOG_T_HAZARD, column], grad_ancillary)
        for time in range(rows.log_times.shape[0]):
            _backpropagate(
                rows.workspace[CUMHAZ_ADJOINT + time], grad_offsets[time, LOG_CUMHAZ, column], grad_ancillary
            )
