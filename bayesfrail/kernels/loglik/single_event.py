"""The parametric log-likelihood of one type of event, and its gradient by a backward pass.

A cluster's log-likelihood is the sum of its events' log hazards, plus its *log integral*: the log of the mean, over the
frailty, of all the other factors. Under delayed entry, the log integral at the rows' entry times is subtracted. The
kernels of ``row_hazards`` compute the hazards, and those of ``integrals`` the log integral.

- A *block* is some whole clusters that fit in the cache (see ``arrangement``). Each goes forward and backward, in one
  *workspace* matrix, before the next is begun.
- A *partition* is an equal share of the blocks. Each is summed apart, so that threads can take them in any order.
- An *adjoint* is the derivative of the weighted total in the log of one row's cumulative hazard.
- ``phi`` holds the baseline's unconstrained parameters, and ``table`` what the frailty precomputes from ``theta``.
- The *main* predictor acts on the hazard or the time scale; ``row_hazards.ancillary_predictors`` has the others.

The kernels of the baseline, the frailty and the integral are called by address, so a new combination compiles nothing.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import free_array
from bayesfrail.kernels._numba.jit import (
    Matrix,
    OutArray3D,
    OutMatrix,
    OutVector,
    Vector,
    inlined_in_numba_ir,
    kernel,
    unsigned_range,
)
from bayesfrail.kernels.baselines.value_and_gradient import cache_padded_length, empty_cache_aligned
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.laplace_transform import call_tabulator
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT, FIRST_RUN, ArrangedRows
from bayesfrail.kernels.loglik.integrals.interface import (
    GRAD_THETA,
    LOG_INTEGRAL,
    ONES,
    LikelihoodKernels,
    RowBlock,
    call_integral,
    make_row_block,
)
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import ancillary_gradient_view, ancillary_values_view
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    GRAD_PREDICTOR,
    PREDICTOR,
    BaselineValues,
    call_backward,
    call_forward,
)
from bayesfrail.kernels.loglik.row_hazards.general import count_baseline_scratch_rows

_FIRST_SCRATCH = ONES + 1  # the workspace's first row for the baseline's scratch

_MIN_PARTITION_ROWS = 20_000  # these take about as long as it does to wake a thread and to hear back
_MAX_PARTITIONS = 32


class KernelParameters(NamedTuple):
    """The parameters, and the weight of each cluster.

    ``beta`` holds the main coefficients, then any ancillary ones, and then any group effects. ``offset`` is
    ``(n_rows,)`` in the arranged order, or empty for 0. ``phi`` is ``(n_strata, n_phi_columns)``. ``theta`` is ``(1,)``
    or ``(n_clusters,)``. ``weights`` is ``(n_clusters,)``, or empty for 1.
    """

    beta: Vector
    offset: Vector
    phi: Matrix
    theta: Vector
    weights: Vector


class LoglikResults(NamedTuple):
    """Each cluster's log-likelihood, their weighted sum, and that sum's gradient in each parameter.

    ``cluster_loglik`` is ``(n_clusters,)`` and ``grad_offset`` ``(n_rows,)``; either is skipped if it is empty. The
    others have a first axis of length ``n_partitions``, for the caller to sum over.
    """

    cluster_loglik: OutVector
    total: OutVector
    grad_beta: OutMatrix
    grad_offset: OutVector
    grad_phi: OutArray3D
    grad_theta: OutMatrix


def count_partitions(n_rows: int) -> int:
    """Return the number of partitions: a power of 2, which threads can share evenly.

    It depends on the data alone, so that any number of threads gives the same result.
    """
    return min(1 << max((n_rows // _MIN_PARTITION_ROWS).bit_length() - 1, 0), _MAX_PARTITIONS)


def empty_if_all_equal(default: float, values: Array) -> Array:
    """Return an offset or weights for ``KernelParameters``: empty, and so never read, if all equal ``default``."""
    return np.ascontiguousarray(values if (values != default).any() else values[:0])


@inlined_in_numba_ir
def _add_log_integrals(block: RowBlock, sign: float, results: LoglikResults, partition: int) -> None:
    """Add ``sign`` times the log integrals to ``cluster_loglik``, the total and its derivative in ``theta``."""
    workspace = block.workspace
    n_clusters = block.events.size
    first = block.first_cluster
    results.total[partition] += sign * cluster_sums.dot(
        block.weights, workspace[LOG_INTEGRAL], unsigned_range(0, n_clusters)
    )
    cluster_sums.add_scaled(results.cluster_loglik[first : first + n_clusters], sign, workspace[LOG_INTEGRAL])
    if results.grad_theta.shape[1] == 1:
        results.grad_theta[partition, 0] += sign * cluster_sums.dot(
            block.weights, workspace[GRAD_THETA], unsigned_range(0, n_clusters)
        )
    else:
        cluster_sums.multiply_in_place(workspace[GRAD_THETA], block.weights)
        cluster_sums.add_scaled(results.grad_theta[partition, first : first + n_clusters], sign, workspace[GRAD_THETA])


@inlined_in_numba_ir
def _count_coefficients(rows: ArrangedRows) -> int:
    return rows.covariates.shape[0] - rows.effect_index.shape[0]


@inlined_in_numba_ir
def _fill_predictors(
    kernels: LikelihoodKernels, rows: ArrangedRows, parameters: KernelParameters, block: RowBlock
) -> None:
    """Fill a block's main predictor, with its offset and group effects, and its ancillary predictors."""
    first = block.first_row
    n_rows = block.cluster_and_event.size
    predictor = block.workspace[PREDICTOR, :n_rows]
    n_coefficients = _count_coefficients(rows)
    n_main = n_coefficients - kernels.ancillary.predictor_ranges.shape[0]
    cluster_sums.fill_linear_predictor(
        rows.covariates, first, parameters.beta[:n_main], parameters.offset[first:], predictor
    )
    ancillary_values = ancillary_values_view(block.workspace, kernels.ancillary)
    grad_ancillary = ancillary_gradient_view(block.workspace, kernels.ancillary)
    ancillary_predictors.fill_predictors(
        kernels.ancillary.predictor_ranges,
        parameters.beta[n_main:],
        rows.covariates[n_main:],
        first,
        n_rows,
        ancillary_values,
        grad_ancillary,
    )
    for k in range(rows.effect_index.shape[0]):
        cluster_sums.add_group_effects(
            parameters.beta[n_coefficients:],
            rows.effect_index[k, first:],
            rows.covariates[n_coefficients + k, first:],
            predictor,
        )


@inlined_in_numba_ir
def _fill_predictors_backward(
    kernels: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, results: LoglikResults, partition: int
) -> None:
    """Carry the predictors' gradients back to ``beta`` and the offset."""
    workspace = block.workspace
    n_rows = block.cluster_and_event.size
    first = block.first_row
    n_coefficients = _count_coefficients(rows)
    n_main = n_coefficients - kernels.ancillary.predictor_ranges.shape[0]
    for k in range(n_main):
        results.grad_beta[partition, k] += cluster_sums.dot(
            rows.covariates[k, first:], workspace[GRAD_PREDICTOR], unsigned_range(0, n_rows)
        )
    grad_ancillary = ancillary_gradient_view(workspace, kernels.ancillary)
    ancillary_predictors.fill_predictors_backward(
        kernels.ancillary.predictor_ranges,
        grad_ancillary,
        rows.covariates[n_main:],
        first,
        n_rows,
        results.grad_beta[partition, n_main:],
    )
    for k in range(rows.effect_index.shape[0]):
        index = rows.effect_index[k, first:]
        grad_effects = results.grad_beta[partition, n_coefficients:]
        cluster_sums.add_group_effects_backward(
            workspace[GRAD_PREDICTOR, :n_rows], index, rows.covariates[n_coefficients + k, first:], grad_effects
        )
    cluster_sums.add_scaled(results.grad_offset[first : first + n_rows], 1.0, workspace[GRAD_PREDICTOR])


@inlined_in_numba_ir
def _make_baseline_values(
    kernels: LikelihoodKernels, rows: ArrangedRows, parameters: KernelParameters, block_index: int, workspace: Array
) -> BaselineValues:
    n_scratch_rows = count_baseline_scratch_rows(rows.log_times.shape[0], parameters.phi.shape[1])
    return BaselineValues(
        baseline=kernels.baseline,
        is_accelerated=kernels.is_accelerated,
        log_times=rows.log_times,
        basis_tables=rows.basis_tables,
        basis=rows.basis,
        log_unit=rows.log_unit,
        stratum_runs=rows.stratum_runs[
            rows.blocks[block_index, FIRST_RUN] : rows.blocks[block_index + 1, FIRST_RUN] + 1
        ],
        phi=parameters.phi,
        workspace=workspace,
        baseline_scratch=workspace[_FIRST_SCRATCH : _FIRST_SCRATCH + n_scratch_rows],
        ancillary=kernels.ancillary,
    )


@inlined_in_numba_ir
def forward_pass(
    kernels: LikelihoodKernels, rows: ArrangedRows, parameters: KernelParameters, block_index: int, block: RowBlock
) -> None:
    """Fill a block's predictors, cumulative hazards and log hazards."""
    _fill_predictors(kernels, rows, parameters, block)
    call_forward(kernels.forward, (_make_baseline_values(kernels, rows, parameters, block_index, block.workspace),))


@inlined_in_numba_ir
def weigh_log_hazards(parameters: KernelParameters, block: RowBlock) -> float:
    """Fill ``EVENT_WEIGHT`` with the clusters' weights, and return the weighted sum of the events' log hazards."""
    event_weight = block.workspace[EVENT_WEIGHT]
    cluster_sums.fill_event_indicator(block.cluster_and_event, event_weight)
    if parameters.weights.size:
        cluster_sums.scale_by_cluster(
            event_weight, 1.0, block.weights, block.cluster_and_event, block.n_layers, event_weight
        )
    return cluster_sums.sum_at_events(block.workspace[EVENT_LOG_HAZARD], event_weight, block.cluster_and_event)


@inlined_in_numba_ir
def backward_pass(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    parameters: KernelParameters,
    block_index: int,
    block: RowBlock,
    results: LoglikResults,
    partition: int,
) -> None:
    """Add a block's event log hazards to ``cluster_loglik``, and carry its adjoints back to the parameters."""
    if results.cluster_loglik.size:
        cluster_loglik = results.cluster_loglik[block.first_cluster : block.first_cluster + block.events.size]
        cluster_sums.add_cluster_sums(
            block.workspace[EVENT_LOG_HAZARD], 1.0, block.cluster_and_event, block.n_layers, cluster_loglik
        )
        cluster_sums.nan_to_neg_inf(cluster_loglik)
    call_backward(
        kernels.backward,
        (_make_baseline_values(kernels, rows, parameters, block_index, block.workspace), results.grad_phi[partition]),
    )
    _fill_predictors_backward(kernels, rows, block, results, partition)


@inlined_in_numba_ir
def _add_block(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    parameters: KernelParameters,
    table: Array,
    workspace: Array,
    block_index: int,
    results: LoglikResults,
    partition: int,
) -> None:
    """Add one block's log-likelihood and gradient to the results."""
    block = make_row_block(rows, parameters.weights, block_index, workspace)
    forward_pass(kernels, rows, parameters, block_index, block)
    log_hazard_sum = weigh_log_hazards(parameters, block)  # before the integral, which may change EVENT_WEIGHT
    has_entry = rows.log_times.shape[0] > ENTRY
    for integral_time in range(ENTRY + 1 if has_entry and kernels.delayed_entry else EXIT + 1):
        call_integral(kernels.integral, (kernels, block, parameters.theta, table, integral_time))
        _add_log_integrals(block, 1.0 if integral_time == EXIT else -1.0, results, partition)
    results.total[partition] += log_hazard_sum
    backward_pass(kernels, rows, parameters, block_index, block, results, partition)


@inlined_in_numba_ir
def blocks_in_partition(partition: int, rows: ArrangedRows, results: LoglikResults) -> range:
    """Return the indices of a partition's blocks. They do not depend on which thread works on it."""
    n_blocks = rows.blocks.shape[0] - 1
    n_partitions = results.total.size
    return range(n_blocks * partition // n_partitions, n_blocks * (partition + 1) // n_partitions)


@inlined_in_numba_ir
def workspace_shape(kernels: LikelihoodKernels, rows: ArrangedRows, n_phi_columns: int) -> tuple[int, int]:
    """Return the height and width of a workspace that serves every block."""
    height = (
        _FIRST_SCRATCH
        + count_baseline_scratch_rows(rows.log_times.shape[0], n_phi_columns)
        + kernels.ancillary.n_workspace_rows
    )
    return height, cache_padded_length(max(rows.zero_events.size, kernels.ancillary.log_knots.size))


@inlined_in_numba_ir
def allocate_workspaces(count: int, height: int, width: int) -> Array:
    """Return ``count`` workspaces stacked as ``(count * height, width)``, each with its row of ones filled."""
    workspaces = empty_cache_aligned(count * height, width)
    for k in range(count):
        cluster_sums.fill_constant(workspaces[k * height + ONES], 1.0)
    return workspaces


@kernel(LikelihoodKernels, ArrangedRows, KernelParameters, LoglikResults, "i i", counts_references=False)
def accumulate(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    parameters: KernelParameters,
    results: LoglikResults,
    first: int,
    last: int,
) -> None:
    """Add the partitions ``first:last`` to results that begin as zeros.

    Apart from what the integral's kernel needs, it allocates only the frailty's table and one block's workspace.
    """
    height, width = workspace_shape(kernels, rows, parameters.phi.shape[1])
    workspace = allocate_workspaces(1, height, width)
    table = call_tabulator(kernels.frailty_tabulator, (rows.distinct_event_counts, parameters.theta[0]))
    for partition in range(first, last):
        for block_index in blocks_in_partition(partition, rows, results):
            _add_block(kernels, rows, parameters, table, workspace, block_index, results, partition)
    cluster_sums.nan_to_neg_inf(results.total[first:last])
    free_array(table)
    free_array(workspace)


call_accumulate = accumulate.make_address_caller()
