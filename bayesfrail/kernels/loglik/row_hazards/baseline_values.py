"""What the likelihood asks of a baseline, for one block of rows.

It asks twice. *Forward*, for each row's cumulative hazard at each of its times. And *backward*, for the events' log
hazards and for what the *pulls* do to the gradient. A pull is the derivative of the clusters' weighted sum in the log
of one row's cumulative hazard; the pull on an event's log hazard is its cluster's weight.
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

# The rows of the *room* in which a block is worked. Each has a column for each of the block's rows.
PREDICTOR = 0
EVENT_WEIGHT = 1  # 0 unless the row ends in an event at a known time
CUMHAZ = 2  # at frailty 1; plus EXIT, ENTRY or UPPER
CUMHAZ_ADJOINT = 5  # likewise
EVENT_LOG_HAZARD = 8  # anything at all in the other rows
GRAD_PREDICTOR = 9
N_COMMON_WORKSPACE_ROWS = 10


class BaselineValues(NamedTuple):
    """One block's rows, at one value of ``phi``.

    Attributes
    ----------
    baseline
        The address of the kernel that fills jets.
    accelerated
        1 or 0.
    log_times, tables, basis, log_unit
        Of all the rows, as they are arranged.
    runs
        The block's own, and the one that follows them.
    phi
    room
    spare
        Rows as long as the room's, which keep their contents from the way forward to the way back.
    sides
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


# From PREDICTOR, fill CUMHAZ.
forward_kernel = KernelSignature(BaselineValues)
# ``(readings, by_phi)``: from EVENT_WEIGHT and PULL, fill EVENT_LOG_HAZARD and BY_PREDICTOR, and add to ``by_phi``.
backward_kernel = KernelSignature(BaselineValues, "F2")
call_forward = forward_kernel.call_by_address
call_backward = backward_kernel.call_by_address


@inlined
def block_start_and_size(runs: Array) -> tuple[int, int]:
    """A block's first row, and how many it has."""
    return runs[0, FIRST_ROW], runs[runs.shape[0] - 1, FIRST_ROW] - runs[0, FIRST_ROW]


@inlined
def stratum_and_rows(runs: Array, k: int) -> tuple[int, range]:
    """The stratum of a block's ``k``-th run, and its places in the block."""
    first = runs[0, FIRST_ROW]
    return runs[k, STRATUM], unsigned_range(runs[k, FIRST_ROW] - first, runs[k + 1, FIRST_ROW] - first)
