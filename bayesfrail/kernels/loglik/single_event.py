"""The parametric log-likelihood of one type of event, and its gradient by a backward pass.

A cluster whose rows have ``d`` events at known times, with hazards ``h``, and whose cumulative hazards sum to the
*exposure* ``s``, has the log-likelihood ``sum(log h) + log((-1)**d L^(d)(s))``, where ``L`` is the frailty's Laplace
transform. The second term is the *log integral*. A row that enters late has its cumulative hazard at entry taken out of
``s``. Under delayed entry those instead sum to the exposure ``s0`` before entry, and ``log L(s0)`` is subtracted.

- A *block* is some whole clusters that fit in the cache (see ``arrangement``). Each goes forward and backward, in one
  *workspace* matrix, before the next is begun.
- A *partition* is an equal share of the blocks. Each is summed apart, so that threads can take them in any order.
- An *adjoint* is the derivative of the weighted total in the log of one row's cumulative hazard.
- ``phi`` holds the baseline's unconstrained parameters, and ``table`` what the frailty precomputes from ``theta``.
- The *main* predictor acts on the hazard or the time scale; ``row_hazards.ancillary_predictors`` has the others.

The baseline's and the frailty's kernels are called by address, so a new pair of them compiles nothing.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import free_array
from bayesfrail.kernels._numba.jit import (
    Integer,
    Matrix,
    OutArray3D,
    OutMatrix,
    OutVector,
    Vector,
    allocating_helper,
    inlined_in_numba_ir,
    kernel,
    unsigned_range,
)
from bayesfrail.kernels.baselines.value_and_gradient import cache_padded_length, empty_cache_aligned
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.cure.interface import CureBlock, FrailtyIntegrator, call_cure_likelihood
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.loglik.arrangement import (
    ENTRY,
    EXIT,
    FIRST_CLUSTER,
    FIRST_ROW,
    FIRST_RUN,
    N_LAYERS,
    UPPER,
    ArrangedRows,
)
from bayesfrail.kernels.loglik.integrals.interval_censoring import IntervalEndpoints, call_interval_integrator
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import (
    AncillaryKernels,
    ancillary_gradient_view,
    ancillary_values_view,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    CUMHAZ,
    CUMHAZ_ADJOINT,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    GRAD_PREDICTOR,
    N_COMMON_WORKSPACE_ROWS,
    PREDICTOR,
    BaselineValues,
    call_backward,
    call_forward,
)
from bayesfrail.kernels.loglik.row_hazards.general import count_baseline_scratch_rows

# More rows of the workspace. The first is the adjoint at the start of each row's censoring interval. The next five have
# a column for each of the block's clusters, and the baseline's scratch rows follow.
_LOWER_ADJOINT, _EXPOSURE, _LOG_INTEGRAL, _GRAD_EXPOSURE, _GRAD_THETA, _ONES, _FIRST_SCRATCH = range(
    N_COMMON_WORKSPACE_ROWS, N_COMMON_WORKSPACE_ROWS + 7
)

_MIN_PARTITION_ROWS = 20_000  # these take about as long as it does to wake a thread and to hear back
_MAX_PARTITIONS = 32


class LikelihoodKernels(NamedTuple):
    """The addresses of the baseline's and the frailty's kernels, and flags (1 or 0) for how they combine.

    ``interval_integrator`` is 0 unless some row is interval-censored, and ``cure_likelihood`` unless rows may be cured.
    With either, ``density`` holds the coefficients of the frailty's density. ``cure_integrator`` is what a
    ``cure_likelihood`` with a frailty calls.
    """

    forward: Integer
    backward: Integer
    baseline: Integer
    frailty_tabulator: Integer
    frailty_integrator: Integer
    interval_integrator: Integer
    cure_likelihood: Integer
    cure_integrator: Integer
    density: Vector
    is_accelerated: Integer
    delayed_entry: Integer
    ancillary: AncillaryKernels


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


class RowBlock(NamedTuple):
    """One block's slices of the arranged rows and of the parameters, and its workspace."""

    first_row: int
    first_cluster: int
    n_layers: int
    cluster_and_event: Array
    events: Array
    weights: Array
    theta: Array
    workspace: Array


@allocating_helper
def _integrate_with_varying_theta(
    tabulator: int, integrator: int, events: Array, theta: Array, workspace: Array
) -> None:
    """Fill the log integrals and their derivatives, where each cluster has a ``theta``, and so a table, to itself."""
    for i in range(events.size):
        cluster_events = events[i : i + 1]
        table = call_tabulator(tabulator, (cluster_events, theta[i]))
        exposure = workspace[_EXPOSURE, i : i + 1]
        call_integrator(
            integrator,
            (
                cluster_events,
                exposure,
                theta[i],
                table,
                workspace[_LOG_INTEGRAL, i:],
                workspace[_GRAD_EXPOSURE, i:],
                workspace[_GRAD_THETA, i:],
            ),
        )


@inlined_in_numba_ir
def _interval_endpoints(rows: ArrangedRows, block: RowBlock, has_intervals: bool) -> IntervalEndpoints:
    workspace = block.workspace
    return IntervalEndpoints(
        log_upper=rows.log_times[UPPER, block.first_row :] if has_intervals else rows.log_times[EXIT, :0],
        lower_cumhaz=workspace[CUMHAZ + EXIT],
        upper_cumhaz=workspace[CUMHAZ + UPPER],
        lower_adjoint=workspace[_LOWER_ADJOINT],
        upper_adjoint=workspace[CUMHAZ_ADJOINT + UPPER],
    )


@inlined_in_numba_ir
def _integrate_interval_censored(kernels: LikelihoodKernels, rows: ArrangedRows, block: RowBlock) -> None:
    """Redo the log integrals of clusters with interval-censored rows, and fill the adjoints at the intervals' ends."""
    workspace = block.workspace
    intervals = _interval_endpoints(rows, block, True)
    inputs = (block.cluster_and_event, block.weights, block.events, workspace[_EXPOSURE], block.theta, kernels.density)
    call_interval_integrator(
        kernels.interval_integrator,
        (intervals, *inputs, workspace[_LOG_INTEGRAL], workspace[_GRAD_EXPOSURE], workspace[_GRAD_THETA]),
    )


@inlined_in_numba_ir
def _add_log_integrals(block: RowBlock, sign: float, results: LoglikResults, partition: int) -> None:
    """Add ``sign`` times the log integrals to ``cluster_loglik``, the total and its derivative in ``theta``."""
    workspace = block.workspace
    n_clusters = block.events.size
    first = block.first_cluster
    results.total[partition] += sign * cluster_sums.dot(
        block.weights, workspace[_LOG_INTEGRAL], unsigned_range(0, n_clusters)
    )
    cluster_sums.add_scaled(results.cluster_loglik[first : first + n_clusters], sign, workspace[_LOG_INTEGRAL])
    if results.grad_theta.shape[1] == 1:
        results.grad_theta[partition, 0] += sign * cluster_sums.dot(
            block.weights, workspace[_GRAD_THETA], unsigned_range(0, n_clusters)
        )
    else:
        cluster_sums.multiply_in_place(workspace[_GRAD_THETA], block.weights)
        cluster_sums.add_scaled(results.grad_theta[partition, first : first + n_clusters], sign, workspace[_GRAD_THETA])


@inlined_in_numba_ir
def _last_time(kernels: LikelihoodKernels, rows: ArrangedRows, integral_time: int) -> int:
    """Return the last of the rows' times that the integrals at ``integral_time`` depend on."""
    return integral_time if kernels.delayed_entry else min(rows.log_times.shape[0] - 1, ENTRY)


@inlined_in_numba_ir
def sum_exposures(
    kernels: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, integral_time: int, exposure: Array
) -> None:
    """Fill the clusters' ``exposure`` at ``integral_time``, which is ``EXIT`` or, under delayed entry, ``ENTRY``."""
    cluster_sums.fill_constant(exposure, 0.0)
    for time in range(integral_time, _last_time(kernels, rows, integral_time) + 1):
        sign = 1.0 if time == integral_time else -1.0
        cluster_sums.add_cluster_sums(
            block.workspace[CUMHAZ + time], sign, block.cluster_and_event, block.n_layers, exposure
        )
    cluster_sums.clip_to_positive(exposure)


@inlined_in_numba_ir
def sum_exposures_backward(
    kernels: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, integral_time: int, grad_exposure: Array
) -> None:
    """Fill the rows' adjoints from ``grad_exposure``, the log integrals' derivative, which is weighted in place."""
    workspace = block.workspace
    cluster_sums.multiply_in_place(grad_exposure, block.weights)
    for time in range(integral_time, _last_time(kernels, rows, integral_time) + 1):
        sign = 1.0 if time == EXIT else -1.0
        cluster_sums.scale_by_cluster(
            workspace[CUMHAZ + time],
            sign,
            grad_exposure,
            block.cluster_and_event,
            block.n_layers,
            workspace[CUMHAZ_ADJOINT + time],
        )


@inlined_in_numba_ir
def _add_integrals(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    table: Array,
    block: RowBlock,
    results: LoglikResults,
    partition: int,
    integral_time: int,
) -> None:
    """Add the log integrals at ``EXIT``, or subtract those at ``ENTRY``, and fill the rows' adjoints."""
    workspace = block.workspace
    exposure = workspace[_EXPOSURE, : block.events.size]
    sum_exposures(kernels, rows, block, integral_time, exposure)

    events = block.events if integral_time == EXIT else rows.zero_events[: block.events.size]
    if results.grad_theta.shape[1] == 1:
        outputs = (workspace[_LOG_INTEGRAL], workspace[_GRAD_EXPOSURE], workspace[_GRAD_THETA])
        call_integrator(kernels.frailty_integrator, (events, exposure, block.theta[0], table, *outputs))
    else:
        _integrate_with_varying_theta(
            kernels.frailty_tabulator, kernels.frailty_integrator, events, block.theta, workspace
        )
    has_intervals = integral_time == EXIT and rows.log_times.shape[0] > UPPER
    if has_intervals:
        _integrate_interval_censored(kernels, rows, block)
    _add_log_integrals(block, 1.0 if integral_time == EXIT else -1.0, results, partition)

    sum_exposures_backward(kernels, rows, block, integral_time, workspace[_GRAD_EXPOSURE, : block.events.size])
    if has_intervals:
        cluster_sums.add_scaled(
            workspace[CUMHAZ_ADJOINT + EXIT, : block.cluster_and_event.size], 1.0, workspace[_LOWER_ADJOINT]
        )


@inlined_in_numba_ir
def _add_cure_integrals(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    table: Array,
    block: RowBlock,
    results: LoglikResults,
    partition: int,
    integral_time: int,
) -> None:
    """Do as ``_add_integrals`` where rows may be cured. A row then enters late only under delayed entry."""
    workspace = block.workspace
    n_rows = block.cluster_and_event.size
    n_clusters = block.events.size
    has_intervals = integral_time == EXIT and rows.log_times.shape[0] > UPPER
    cure_block = CureBlock(
        is_at_entry=int(integral_time == ENTRY),
        cluster_and_event=block.cluster_and_event,
        n_layers=block.n_layers,
        events=block.events if integral_time == EXIT else rows.zero_events[:n_clusters],
        weights=block.weights,
        cumhaz=workspace[CUMHAZ + integral_time, :n_rows],
        logit=ancillary_values_view(workspace, kernels.ancillary)[ancillary_predictors.CURE, :n_rows],
        intervals=_interval_endpoints(rows, block, has_intervals),
        value=workspace[_LOG_INTEGRAL, :n_clusters],
        grad_theta=workspace[_GRAD_THETA, :n_clusters],
        cumhaz_adjoint=workspace[CUMHAZ_ADJOINT + integral_time, :n_rows],
        grad_logit=ancillary_gradient_view(workspace, kernels.ancillary)[ancillary_predictors.CURE, :n_rows],
    )
    integrator = FrailtyIntegrator(kernels.frailty_integrator, table, kernels.density)
    call_cure_likelihood(kernels.cure_likelihood, (cure_block, integrator, block.theta[0], kernels.cure_integrator))
    _add_log_integrals(block, 1.0 if integral_time == EXIT else -1.0, results, partition)
    if has_intervals:
        cluster_sums.add_scaled(cure_block.cumhaz_adjoint, 1.0, workspace[_LOWER_ADJOINT])
        cluster_sums.fill_constant(workspace[CUMHAZ_ADJOINT + ENTRY, :n_rows], 0.0)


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
def make_row_block(rows: ArrangedRows, parameters: KernelParameters, block_index: int, workspace: Array) -> RowBlock:
    first = rows.blocks[block_index, FIRST_CLUSTER]
    last = rows.blocks[block_index + 1, FIRST_CLUSTER]
    return RowBlock(
        first_row=rows.blocks[block_index, FIRST_ROW],
        first_cluster=first,
        n_layers=rows.blocks[block_index, N_LAYERS],
        cluster_and_event=rows.cluster_and_event[
            rows.blocks[block_index, FIRST_ROW] : rows.blocks[block_index + 1, FIRST_ROW]
        ],
        events=rows.events[first:last],
        weights=parameters.weights[first:last] if parameters.weights.size else workspace[_ONES, : last - first],
        theta=parameters.theta if parameters.theta.size == 1 else parameters.theta[first:last],
        workspace=workspace,
    )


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
    block = make_row_block(rows, parameters, block_index, workspace)
    forward_pass(kernels, rows, parameters, block_index, block)
    log_hazard_sum = weigh_log_hazards(parameters, block)  # before the integral, which may change EVENT_WEIGHT
    has_entry = rows.log_times.shape[0] > ENTRY
    for integral_time in range(ENTRY + 1 if has_entry and kernels.delayed_entry else EXIT + 1):
        if kernels.cure_likelihood:
            _add_cure_integrals(kernels, rows, table, block, results, partition, integral_time)
        else:
            _add_integrals(kernels, rows, table, block, results, partition, integral_time)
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
        cluster_sums.fill_constant(workspaces[k * height + _ONES], 1.0)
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

    It allocates only the frailty's table and one block's workspace.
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
