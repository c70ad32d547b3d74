"""The interface between the likelihood of one type of event and a cluster integral, for one block of whole clusters.

A cluster's *log integral* is its log-likelihood, less the sum of its events' log hazards. An integral's kernel runs
between the baseline's forward and backward kernels, in the workspace that ``row_hazards.baseline_values`` describes:

- It reads ``CUMHAZ``, and may read ``EVENT_LOG_HAZARD`` and the ancillary predictors.
- It fills each cluster's ``LOG_INTEGRAL``, and its derivative ``GRAD_THETA``.
- It fills ``CUMHAZ_ADJOINT`` with the derivatives of the log integrals' weighted sum in each ``log(CUMHAZ)``. If they
  depend on the log hazards or on ancillary predictors, it adds those derivatives to ``EVENT_WEIGHT`` or to the
  ancillary gradient.

Its ``integral_time`` is ``EXIT``. Under delayed entry it is called again at ``ENTRY``, when no row has had its event.
The likelihood subtracts those log integrals, so the kernel negates their adjoints.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    IndexVector,
    Integer,
    KernelSignature,
    Matrix,
    OutMatrix,
    Vector,
    inlined_in_numba_ir,
)
from bayesfrail.kernels.loglik.arrangement import EXIT, FIRST_CLUSTER, FIRST_ROW, N_LAYERS, ArrangedRows
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import AncillaryKernels
from bayesfrail.kernels.loglik.row_hazards.baseline_values import N_COMMON_WORKSPACE_ROWS

# More rows of the workspace, with a column for each of the block's clusters. EXPOSURE and GRAD_EXPOSURE are the
# kernel's to use, and ONES stands for weights that are not given.
LOG_INTEGRAL, GRAD_THETA, EXPOSURE, GRAD_EXPOSURE, ONES = range(N_COMMON_WORKSPACE_ROWS, N_COMMON_WORKSPACE_ROWS + 5)


class LikelihoodKernels(NamedTuple):
    """The addresses of the baseline's, the frailty's and the integral's kernels, and flags (1 or 0) for their use.

    ``integral``, ``integral_subroutine`` and ``density`` come from a ``spec.IntegralKernelSpec``. The last two are 0
    and empty if the integral does not need them.
    """

    forward: Integer
    backward: Integer
    baseline: Integer
    frailty_tabulator: Integer
    frailty_integrator: Integer
    integral: Integer
    integral_subroutine: Integer
    density: Vector
    is_accelerated: Integer
    delayed_entry: Integer
    ancillary: AncillaryKernels


class RowBlock(NamedTuple):
    """One block's slices of the ``ArrangedRows`` and of the clusters' weights, and its workspace.

    ``log_times`` is not sliced: the block's columns begin at ``first_row``.
    """

    first_row: Integer
    first_cluster: Integer
    n_layers: Integer
    cluster_and_event: IndexVector
    log_times: Matrix
    events: IndexVector
    zero_events: IndexVector
    weights: Vector
    workspace: OutMatrix


# ``(kernels, block, theta, table, integral_time)``. ``theta`` is ``(1,)``, or has an element for every cluster of the
# data, and ``table`` is what the frailty precomputes from ``theta[0]``. A call copies every field of its arguments, so
# passing all the ``ArrangedRows`` would slow the quickest likelihood by a tenth.
_ARGUMENTS = (LikelihoodKernels, RowBlock, "f1 f2 i")
integral_kernel = KernelSignature(*_ARGUMENTS)
allocating_integral_kernel = KernelSignature(*_ARGUMENTS, allocates=True)
call_integral = integral_kernel.call_by_address


@inlined_in_numba_ir
def make_row_block(rows: ArrangedRows, weights: Array, block_index: int, workspace: Array) -> RowBlock:
    """Return one block of the rows. ``weights`` is ``(n_clusters,)``, or empty for 1."""
    first_row = rows.blocks[block_index, FIRST_ROW]
    first = rows.blocks[block_index, FIRST_CLUSTER]
    last = rows.blocks[block_index + 1, FIRST_CLUSTER]
    block_weights = weights[first:last]  # read-only, which numba must see first if the block is to have one type
    if not weights.size:
        block_weights = workspace[ONES, : last - first]
    return RowBlock(
        first_row=first_row,
        first_cluster=first,
        n_layers=rows.blocks[block_index, N_LAYERS],
        cluster_and_event=rows.cluster_and_event[first_row : rows.blocks[block_index + 1, FIRST_ROW]],
        log_times=rows.log_times,
        events=rows.events[first:last],
        zero_events=rows.zero_events[: last - first],
        weights=block_weights,
        workspace=workspace,
    )


@inlined_in_numba_ir
def events_by_time(block: RowBlock, integral_time: int) -> Array:
    """Return the number of events at known times that each of a block's clusters has had by ``integral_time``."""
    return block.events if integral_time == EXIT else block.zero_events
