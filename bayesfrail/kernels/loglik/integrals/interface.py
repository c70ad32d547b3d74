"""The interface between the likelihood of one type of event and a cluster integral, for one block of whole clusters.

A cluster's *log integral* is its log-likelihood, less the sum of its events' log hazards. An integral's kernel runs
between the baseline's forward and backward kernels, in the workspace that ``row_hazards.baseline_values`` describes:

- It reads ``CUMHAZ``, and may read ``EVENT_LOG_HAZARD`` and the ancillary predictors.
- It fills each cluster's ``LOG_INTEGRAL``, and its derivative ``GRAD_THETA``.
- It fills ``CUMHAZ_ADJOINT`` with the derivatives of the log integrals' weighted sum. If they depend on the log hazards
  or on ancillary predictors, it adds those derivatives to ``EVENT_WEIGHT`` or to the ancillary gradient.

Its ``integral_time`` is ``EXIT``. Under delayed entry it is called again at ``ENTRY``, when no row has had its event.
The likelihood subtracts those log integrals, so the kernel negates their adjoints.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import IndexVector, Integer, KernelSignature, OutMatrix, Vector, inlined_in_numba_ir
from bayesfrail.kernels.loglik.arrangement import EXIT, ArrangedRows
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import AncillaryKernels
from bayesfrail.kernels.loglik.row_hazards.baseline_values import N_COMMON_WORKSPACE_ROWS

# More rows of the workspace, with a column for each of the block's clusters. The last two are the kernel's scratch.
LOG_INTEGRAL, GRAD_THETA, EXPOSURE, GRAD_EXPOSURE, N_INTEGRAL_WORKSPACE_ROWS = range(
    N_COMMON_WORKSPACE_ROWS, N_COMMON_WORKSPACE_ROWS + 5
)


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

    ``theta`` is not sliced: it is ``(1,)``, or has an element for every cluster of the data.
    """

    first_row: Integer
    first_cluster: Integer
    n_layers: Integer
    cluster_and_event: IndexVector
    events: IndexVector
    weights: Vector
    theta: Vector
    workspace: OutMatrix


# ``(kernels, rows, block, table, integral_time)``, where ``table`` is what the frailty precomputes from ``theta[0]``.
_ARGUMENTS = (LikelihoodKernels, ArrangedRows, RowBlock, "f2 i")
integral_kernel = KernelSignature(*_ARGUMENTS)
allocating_integral_kernel = KernelSignature(*_ARGUMENTS, allocates=True)
call_integral = integral_kernel.call_by_address


@inlined_in_numba_ir
def events_by_time(rows: ArrangedRows, block: RowBlock, integral_time: int) -> Array:
    """Return the number of events at known times that each of a block's clusters has had by ``integral_time``."""
    return block.events if integral_time == EXIT else rows.zero_events[: block.events.size]
