"""The parametric log-likelihood of several types of event on the same rows, which share one frailty ``w``.

Event ``k`` has ``w**a[k]`` times its hazard, where ``a[k]`` is its *loading*. A cluster with ``d[k]`` such events and
the *exposure* (summed cumulative hazard) ``s[k]`` contributes ``sum(log h) + log E[prod(w**(a d) exp(-w**a s))]``. The
second term is the *log integral*. Under delayed entry, the log integral at entry, with no events, is subtracted.

``accumulate`` has the signature and the steps of ``single_event.accumulate``, whose module defines block, partition,
workspace and adjoint. The events have the same clusters and so the same blocks, but each has a workspace to itself.
Its ``kernels.integral`` is ``integrate_pooled`` or ``integrate_with_loadings``, which take all the events at once.

In the ``KernelParameters``, ``beta`` holds every event's coefficients and then the group effects, and ``phi`` has every
event's baseline parameters in one row. If there is a frailty, ``theta`` is followed by the loadings after the first.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import (
    Integer,
    KernelSignature,
    OutArray3D,
    OutMatrix,
    OutVector,
    inlined_in_numba_ir,
    kernel,
    namedtuple_numba_type,
    unsigned_range,
)
from bayesfrail.kernels.baselines.value_and_gradient import cache_padded_length, empty_cache_aligned
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.frailty.quadrature.integral import QuadratureIntegrals, integrate_by_quadrature
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT, ArrangedRows
from bayesfrail.kernels.loglik.integrals.interface import LikelihoodKernels, RowBlock, events_by_time, make_row_block
from bayesfrail.kernels.loglik.integrals.right_censoring import sum_exposures, sum_exposures_backward
from bayesfrail.kernels.loglik.single_event import (
    KernelParameters,
    LoglikResults,
    allocate_workspaces,
    backward_pass,
    blocks_in_partition,
    forward_pass,
    weigh_log_hazards,
    workspace_shape,
)

# The first axis of _WorkArrays.per_event, and then that of _WorkArrays.per_cluster.
_EVENTS, _EXPOSURE, _GRAD_EXPOSURE, _GRAD_LOADING, _N_PER_EVENT = range(5)
_LOG_INTEGRAL, _GRAD_THETA, _POOLED_EXPOSURE, _GRAD_POOLED, _LOADINGS = range(5)


class EventKernelInputs(NamedTuple):
    """One event's kernels and rows, and where its slice of each of the ``KernelParameters`` begins.

    ``has_frailty`` is its loading, where that must be 1 or 0 because the Laplace transform does the integral.
    """

    kernels: LikelihoodKernels
    rows: ArrangedRows
    first_coefficient: Integer
    first_row: Integer
    first_phi: Integer
    n_strata: Integer
    n_phi_columns: Integer
    has_frailty: Integer


_unpack_event_inputs = intrinsics.make_pointer_unpacker(namedtuple_numba_type(EventKernelInputs))


class _WorkArrays(NamedTuple):
    """The arrays in which a block is worked. ``width`` is at least the number of its rows and of its clusters."""

    workspaces: OutArray3D  # (n_event_types, height, width)
    per_event: OutArray3D  # (4, n_event_types, width), with a column for each cluster
    per_cluster: OutMatrix  # (5, width), likewise but for the last row, which holds the loadings
    loadings: OutVector  # (n_event_types,)


# ``(kernels, rows, theta, table, events, work)``: from each type's events and exposures in ``work``, fill the log
# integrals and their derivatives there. ``events`` counts each cluster's events of the types that share the frailty.
_integral_kernel = KernelSignature(LikelihoodKernels, ArrangedRows, "f f2 i1", _WorkArrays)
_call_integral = _integral_kernel.call_by_address


@inlined_in_numba_ir
def _event_inputs(rows: ArrangedRows, k: int) -> EventKernelInputs:
    return _unpack_event_inputs(rows.event_parts[k].ctypes.data)


@inlined_in_numba_ir
def _event_parameters(event: EventKernelInputs, parameters: KernelParameters) -> KernelParameters:
    """Return one event's view of the parameters."""
    phi = parameters.phi[0, event.first_phi : event.first_phi + event.n_strata * event.n_phi_columns]
    return KernelParameters(
        beta=parameters.beta[event.first_coefficient :],
        offset=parameters.offset[event.first_row :],
        phi=phi.reshape((event.n_strata, event.n_phi_columns)),
        theta=parameters.theta[:1],
        weights=parameters.weights,
    )


@inlined_in_numba_ir
def _event_results(event: EventKernelInputs, results: LoglikResults, partition: int) -> LoglikResults:
    """Return one event's view of a partition's results, in which that partition is number 0."""
    grad_beta = results.grad_beta[partition, event.first_coefficient :]
    grad_phi = results.grad_phi[partition, 0, event.first_phi : event.first_phi + event.n_strata * event.n_phi_columns]
    return LoglikResults(
        cluster_loglik=results.cluster_loglik,
        total=results.total[partition:],
        grad_beta=grad_beta.reshape((1, grad_beta.size)),
        grad_offset=results.grad_offset[event.first_row :],
        grad_phi=grad_phi.reshape((1, event.n_strata, event.n_phi_columns)),
        grad_theta=results.grad_theta[partition:],
    )


@_integral_kernel
def integrate_pooled(
    kernels: LikelihoodKernels, rows: ArrangedRows, theta: float, table: Array, events: Array, work: _WorkArrays
) -> None:
    """Fill the log integrals and their derivatives by the Laplace transform, where every loading is 1 or 0.

    A loading that differs from its event's ``has_frailty`` gives NaN.
    """
    n_clusters = events.size
    exposure = work.per_event[_EXPOSURE]
    pooled = work.per_cluster[_POOLED_EXPOSURE, :n_clusters]
    log_integral = work.per_cluster[_LOG_INTEGRAL, :n_clusters]
    cluster_sums.fill_constant(pooled, 0.0)
    for k in range(work.loadings.size):
        if work.loadings[k]:
            cluster_sums.add_scaled(pooled, 1.0, exposure[k])
    call_integrator(
        kernels.frailty_integrator,
        (events, pooled, theta, table, log_integral, work.per_cluster[_GRAD_POOLED], work.per_cluster[_GRAD_THETA]),
    )
    for k in range(work.loadings.size):
        grad_exposure = work.per_event[_GRAD_EXPOSURE, k, :n_clusters]
        cluster_sums.fill_constant(work.per_event[_GRAD_LOADING, k, :n_clusters], 0.0)
        cluster_sums.fill_constant(grad_exposure, 0.0 if work.loadings[k] else -1.0)
        if work.loadings[k]:
            cluster_sums.add_scaled(grad_exposure, 1.0, work.per_cluster[_GRAD_POOLED])
        else:
            cluster_sums.add_scaled(log_integral, -1.0, exposure[k])
        if work.loadings[k] != _event_inputs(rows, k).has_frailty:
            cluster_sums.fill_constant(log_integral, math.nan)


@_integral_kernel
def integrate_with_loadings(
    kernels: LikelihoodKernels, rows: ArrangedRows, theta: float, table: Array, events: Array, work: _WorkArrays
) -> None:
    """Fill the log integrals and their derivatives by quadrature, for any loadings."""
    no_floats = work.loadings[:0]
    no_indices = events[:0]
    statistics = ClusterStatistics(
        work.per_event[_EVENTS], work.per_event[_EXPOSURE], no_floats, no_indices, no_indices
    )
    integrals = QuadratureIntegrals(
        value=work.per_cluster[_LOG_INTEGRAL],
        grad_exposure=work.per_event[_GRAD_EXPOSURE],
        grad_theta=work.per_cluster[_GRAD_THETA],
        grad_loadings=work.per_event[_GRAD_LOADING],
        grad_interval_cumhaz=no_floats,
    )
    frailty = make_log_frailty_density(theta, kernels.density, work.loadings)
    integrate_by_quadrature(statistics, frailty, no_indices, events.size, no_floats, integrals)


@inlined_in_numba_ir
def _add_log_integrals(block: RowBlock, sign: float, work: _WorkArrays, results: LoglikResults, partition: int) -> None:
    """Add ``sign`` times the log integrals to ``cluster_loglik``, the total and its gradient in ``theta``."""
    n_clusters = block.events.size
    clusters = unsigned_range(0, n_clusters)
    cluster_sums.add_scaled(
        results.cluster_loglik[block.first_cluster : block.first_cluster + n_clusters],
        sign,
        work.per_cluster[_LOG_INTEGRAL],
    )
    results.total[partition] += sign * cluster_sums.dot(block.weights, work.per_cluster[_LOG_INTEGRAL], clusters)
    results.grad_theta[partition, 0] += sign * cluster_sums.dot(block.weights, work.per_cluster[_GRAD_THETA], clusters)
    for k in range(1, results.grad_theta.shape[1]):
        results.grad_theta[partition, k] += sign * cluster_sums.dot(
            block.weights, work.per_event[_GRAD_LOADING, k], clusters
        )


@inlined_in_numba_ir
def _add_integrals(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    parameters: KernelParameters,
    table: Array,
    work: _WorkArrays,
    block_index: int,
    results: LoglikResults,
    partition: int,
    integral_time: int,
) -> None:
    """Add a block's log integrals at ``EXIT``, or subtract those at ``ENTRY``, and fill every event's adjoints."""
    pooled_block = make_row_block(rows, parameters.weights, block_index, work.workspaces[0])
    n_clusters = pooled_block.events.size
    for k in range(work.loadings.size):
        event = _event_inputs(rows, k)
        block = make_row_block(event.rows, parameters.weights, block_index, work.workspaces[k])
        sum_exposures(event.kernels, block, integral_time, work.per_event[_EXPOSURE, k, :n_clusters])
        for i in range(n_clusters):
            work.per_event[_EVENTS, k, i] = block.events[i] if integral_time == EXIT else 0

    events = events_by_time(pooled_block, integral_time)
    _call_integral(kernels.integral, (kernels, rows, parameters.theta[0], table, events, work))
    _add_log_integrals(pooled_block, 1.0 if integral_time == EXIT else -1.0, work, results, partition)

    for k in range(work.loadings.size):
        event = _event_inputs(rows, k)
        block = make_row_block(event.rows, parameters.weights, block_index, work.workspaces[k])
        sum_exposures_backward(event.kernels, block, integral_time, work.per_event[_GRAD_EXPOSURE, k, :n_clusters])


@inlined_in_numba_ir
def _add_block(
    kernels: LikelihoodKernels,
    rows: ArrangedRows,
    parameters: KernelParameters,
    table: Array,
    work: _WorkArrays,
    block_index: int,
    results: LoglikResults,
    partition: int,
) -> None:
    """Add one block's log-likelihood and gradient to the results."""
    for k in range(work.loadings.size):
        event = _event_inputs(rows, k)
        block = make_row_block(event.rows, parameters.weights, block_index, work.workspaces[k])
        forward_pass(event.kernels, event.rows, _event_parameters(event, parameters), block_index, block)
    for integral_time in range(ENTRY + 1 if kernels.delayed_entry else EXIT + 1):
        _add_integrals(kernels, rows, parameters, table, work, block_index, results, partition, integral_time)
    for k in range(work.loadings.size):
        event = _event_inputs(rows, k)
        block = make_row_block(event.rows, parameters.weights, block_index, work.workspaces[k])
        results.total[partition] += weigh_log_hazards(parameters, block)
        backward_pass(
            event.kernels,
            event.rows,
            _event_parameters(event, parameters),
            block_index,
            block,
            _event_results(event, results, partition),
            0,
        )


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

    ``kernels`` and ``rows`` are the first event's, but for the fields that ``MultiEventKernelSpec.arrange`` replaces.
    """
    n_event_types = rows.event_parts.shape[0]
    height = 0
    width = cache_padded_length(n_event_types)
    for k in range(n_event_types):
        event = _event_inputs(rows, k)
        event_height, event_width = workspace_shape(event.kernels, event.rows, event.n_phi_columns)
        height = max(height, event_height)
        width = max(width, event_width)
    workspaces = allocate_workspaces(n_event_types, height, width)
    cluster_arrays = empty_cache_aligned(_N_PER_EVENT * n_event_types + _LOADINGS + 1, width)
    per_cluster = cluster_arrays[_N_PER_EVENT * n_event_types :]
    work = _WorkArrays(
        workspaces=workspaces.reshape((n_event_types, height, width)),
        per_event=cluster_arrays[: _N_PER_EVENT * n_event_types].reshape((_N_PER_EVENT, n_event_types, width)),
        per_cluster=per_cluster,
        loadings=per_cluster[_LOADINGS, :n_event_types],
    )
    for k in range(n_event_types):
        work.loadings[k] = parameters.theta[k] if 0 < k < parameters.theta.size else 1.0
    table = call_tabulator(kernels.frailty_tabulator, (rows.distinct_event_counts, parameters.theta[0]))

    for partition in range(first, last):
        for block_index in blocks_in_partition(partition, rows, results):
            _add_block(kernels, rows, parameters, table, work, block_index, results, partition)
    cluster_sums.nan_to_neg_inf(results.total[first:last])
    intrinsics.free_array(table)
    intrinsics.free_array(cluster_arrays)
    intrinsics.free_array(workspaces)
