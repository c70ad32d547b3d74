"""The interface between the likelihood and a baseline, for one block (some whole clusters) of rows.

A *forward* kernel fills each row's cumulative hazard at each of its times, and its log hazard at exit. A *backward*
kernel carries the adjoints back to the predictor and to ``phi``, the baseline's unconstrained parameters. An *adjoint*
is the derivative of the weighted log-likelihood in the log of one row's cumulative hazard or hazard.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    Array3D,
    IndexMatrix,
    Integer,
    KernelSignature,
    Matrix,
    OutMatrix,
    Vector,
    inlined,
    unsigned_range,
)
from bayesfrail.kernels.loglik.arrangement import FIRST_ROW, STRATUM
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import AncillaryKernels

# The rows of the workspace in which a block is worked. Each has a column for each of the block's rows.
PREDICTOR = 0
EVENT_WEIGHT = 1  # the log hazard's adjoint: 0 unless the row ends in an event at a known time
CUMHAZ = 2  # at frailty 1; plus EXIT, ENTRY or UPPER
CUMHAZ_ADJOINT = 5  # likewise
EVENT_LOG_HAZARD = 8  # arbitrary where there is no event
GRAD_PREDICTOR = 9
N_COMMON_WORKSPACE_ROWS = 10


class BaselineValues(NamedTuple):
    """The argument of a forward or backward kernel: one block's rows, at one value of ``phi``.

    Attributes
    ----------
    baseline
        The address of the kernel that evaluates the baseline and its derivatives.
    is_accelerated
        1 if the predictor acts on the time scale, and 0 if on the hazard.
    log_times, basis_tables, basis, log_unit
        As in ``ArrangedRows``, for all the rows.
    stratum_runs
        The block's runs of rows in one stratum, and the run that follows them.
    phi
        ``(n_strata, n_phi_columns)``.
    workspace
        A matrix whose first rows are ``PREDICTOR`` and so on.
    baseline_scratch
        Further rows of it, which keep their contents from the forward pass to the backward pass.
    """

    baseline: Integer
    is_accelerated: Integer
    log_times: Matrix
    basis_tables: Matrix
    basis: Array3D
    log_unit: Vector
    stratum_runs: IndexMatrix
    phi: Matrix
    workspace: OutMatrix
    baseline_scratch: OutMatrix
    ancillary: AncillaryKernels


# From PREDICTOR, fill CUMHAZ and EVENT_LOG_HAZARD.
forward_kernel = KernelSignature(BaselineValues)
# ``(rows, grad_phi)``: from EVENT_WEIGHT and CUMHAZ_ADJOINT, fill GRAD_PREDICTOR and add to ``grad_phi``.
backward_kernel = KernelSignature(BaselineValues, "F2")
call_forward = forward_kernel.call_by_address
call_backward = backward_kernel.call_by_address


@inlined
def block_start_and_size(runs: Array) -> tuple[int, int]:
    """Return a block's first row and its number of rows."""
    return runs[0, FIRST_ROW], runs[runs.shape[0] - 1, FIRST_ROW] - runs[0, FIRST_ROW]


@inlined
def stratum_and_rows(runs: Array, k: int) -> tuple[int, range]:
    """Return the stratum of a block's ``k``-th run, and the range of its rows within the block."""
    first = runs[0, FIRST_ROW]
    return runs[k, STRATUM], unsigned_range(runs[k, FIRST_ROW] - first, runs[k + 1, FIRST_ROW] - first)
