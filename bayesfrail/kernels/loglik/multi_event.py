"""The likelihood of several events on the same rows, whose frailty integral takes every event's exposure.

It has the signature of ``single_event.accumulate``, and is made of the same steps. The events have the same
clusters and so the same blocks. Each takes a block forward in a room of its own, and then back.

In the ``KernelParameters``, ``beta`` holds every event's coefficients and then the group effects, ``phi`` is one row of
every
event's, and ``theta`` is followed by the loadings after the first, if there is a frailty.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import Integer, inlined_in_numba_ir, kernel, namedtuple_numba_type, unsigned_range
from bayesfrail.kernels.baselines.value_and_gradient import cache_padded_length, empty_cache_aligned
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.frailty.quadrature.integral import QuadratureIntegrals, integrate_by_quadrature
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT, ArrangedRows
from bayesfrail.kernels.loglik.single_event import (
    KernelParameters,
    LikelihoodKernels,
    LoglikResults,
    RowBlock,
    allocate_workspaces,
    backward_pass,
    blocks_in_partition,
    forward_pass,
    make_row_block,
    sum_exposures,
    sum_exposures_backward,
    workspace_shape,
)

# What is worked out for a block's clusters. The first four have a row for each event.
_EVENTS, _EXPOSURE, _BY_EXPOSURE, _BY_LOADING, _OTHERS = range(5)
_VALUE, _BY_THETA, _POOLED, _BY_POOLED, _LOADINGS = range(5)


class EventKernelInputs(NamedTuple):
    """One event, and where its share of each of the point's arrays begins.

    ``shares`` is its loading, if that must be 1 or 0 because the Laplace transform does the work.
    """

    kernels: LikelihoodKernels
    rows: ArrangedRows
    first_coefficient: Integer
    first_row: Integer
    first_phi: Integer
    n_strata: Integer
    n_phi_columns: Integer
    has_frailty: Integer


_read_part = intrinsics.make_pointer_unpacker(namedtuple_numba_type(EventKernelInputs))


class _Work(NamedTuple):
    """The room of each event; and for the clusters of a block, what has a row for each event and what has not."""

    rooms: Array
    by_event: Array
    others: Array
    loadings: Array


@inlined_in_numba_ir
def _part(rows: ArrangedRows, k: int) -> EventKernelInputs:
    return _read_part(rows.event_parts[k].ctypes.data)


@inlined_in_numba_ir
def _own_point(part: EventKernelInputs, point: KernelParameters) -> KernelParameters:
    phi = point.phi[0, part.first_phi : part.first_phi + part.n_strata * part.n_phi_columns]
    return KernelParameters(
        beta=point.beta[part.first_coefficient :],
        offset=point.offset[part.first_row :],
        phi=phi.reshape((part.n_strata, part.n_phi_columns)),
        theta=point.theta[:1],
        weights=point.weights,
    )


@inlined_in_numba_ir
def _own_results(part: EventKernelInputs, results: LoglikResults, stripe: int) -> LoglikResults:
    """With one stripe."""
    by_beta = results.grad_beta[stripe, part.first_coefficient :]
    by_phi = results.grad_phi[stripe, 0, part.first_phi : part.first_phi + part.n_strata * part.n_phi_columns]
    return LoglikResults(
        cluster_loglik=results.cluster_loglik,
        total=results.total[stripe:],
        grad_beta=by_beta.reshape((1, by_beta.size)),
        grad_offset=results.grad_offset[part.first_row :],
        grad_phi=by_phi.reshape((1, part.n_strata, part.n_phi_columns)),
        grad_theta=results.grad_theta[stripe:],
    )


@inlined_in_numba_ir
def _by_transform(
    laws: LikelihoodKernels, rows: ArrangedRows, theta: float, table: Array, events: Array, size: int, work: _Work
) -> None:
    """``events`` are those of the kinds that share the frailty."""
    exposure = work.by_event[_EXPOSURE]
    pooled = work.others[_POOLED, :size]
    value = work.others[_VALUE, :size]
    cluster_sums.fill_constant(pooled, 0.0)
    for k in range(work.loadings.size):
        if work.loadings[k]:
            cluster_sums.add_scaled(pooled, 1.0, exposure[k])
    call_integrator(
        laws.frailty_integrator, (events, pooled, theta, table, value, work.others[_BY_POOLED], work.others[_BY_THETA])
    )
    for k in range(work.loadings.size):
        slopes = work.by_event[_BY_EXPOSURE, k, :size]
        cluster_sums.fill_constant(work.by_event[_BY_LOADING, k, :size], 0.0)
        cluster_sums.fill_constant(slopes, 0.0 if work.loadings[k] else -1.0)
        if work.loadings[k]:
            cluster_sums.add_scaled(slopes, 1.0, work.others[_BY_POOLED])
        else:
            cluster_sums.add_scaled(value, -1.0, exposure[k])
        if work.loadings[k] != _part(rows, k).has_frailty:
            cluster_sums.fill_constant(value, math.nan)


@inlined_in_numba_ir
def _by_quadrature(laws: LikelihoodKernels, rows: ArrangedRows, theta: float, size: int, work: _Work) -> None:
    nothing = work.loadings[:0]
    nowhere = rows.events[:0]
    shown = ClusterStatistics(work.by_event[_EVENTS], work.by_event[_EXPOSURE], nothing, nowhere, nowhere)
    found = QuadratureIntegrals(
        value=work.others[_VALUE],
        grad_exposure=work.by_event[_BY_EXPOSURE],
        grad_theta=work.others[_BY_THETA],
        grad_loadings=work.by_event[_BY_LOADING],
        grad_interval_cumhaz=nothing,
    )
    integrate_by_quadrature(
        shown, make_log_frailty_density(theta, laws.density, work.loadings), nowhere, size, nothing, found
    )


@inlined_in_numba_ir
def _add_values(block: RowBlock, sign: float, work: _Work, results: LoglikResults, stripe: int) -> None:
    """Add the frailty integrals, times a sign, to the terms, the total and its derivatives."""
    size = block.events.size
    every = unsigned_range(0, size)
    cluster_sums.add_scaled(
        results.cluster_loglik[block.first_cluster : block.first_cluster + size], sign, work.others[_VALUE]
    )
    results.total[stripe] += sign * cluster_sums.dot(block.weights, work.others[_VALUE], every)
    results.grad_theta[stripe, 0] += sign * cluster_sums.dot(block.weights, work.others[_BY_THETA], every)
    for k in range(1, results.grad_theta.shape[1]):
        results.grad_theta[stripe, k] += sign * cluster_sums.dot(block.weights, work.by_event[_BY_LOADING, k], every)


@inlined_in_numba_ir
def _add_integrals(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    point: KernelParameters,
    table: Array,
    work: _Work,
    place: int,
    results: LoglikResults,
    stripe: int,
    time: int,
) -> None:
    """For the block at a ``place``, those at ``EXIT`` or at ``ENTRY``; and the pulls that they exert."""
    whole = make_row_block(rows, point, place, work.rooms[0])
    size = whole.events.size
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = make_row_block(part.rows, point, place, work.rooms[k])
        sum_exposures(part.kernels, part.rows, block, time, work.by_event[_EXPOSURE, k, :size])
        for i in range(size):
            work.by_event[_EVENTS, k, i] = block.events[i] if time == EXIT else 0

    if laws.density.size:
        _by_quadrature(laws, rows, point.theta[0], size, work)
    else:
        events = whole.events if time == EXIT else rows.zero_events[:size]
        _by_transform(laws, rows, point.theta[0], table, events, size, work)
    _add_values(whole, 1.0 if time == EXIT else -1.0, work, results, stripe)

    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = make_row_block(part.rows, point, place, work.rooms[k])
        sum_exposures_backward(part.kernels, part.rows, block, time, work.by_event[_BY_EXPOSURE, k, :size])


@inlined_in_numba_ir
def _add_block(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    point: KernelParameters,
    table: Array,
    work: _Work,
    place: int,
    results: LoglikResults,
    stripe: int,
) -> None:
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = make_row_block(part.rows, point, place, work.rooms[k])
        forward_pass(part.kernels, part.rows, _own_point(part, point), place, block)
    for time in range(ENTRY + 1 if laws.delayed_entry else EXIT + 1):
        _add_integrals(laws, rows, point, table, work, place, results, stripe, time)
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = make_row_block(part.rows, point, place, work.rooms[k])
        backward_pass(
            part.kernels, part.rows, _own_point(part, point), place, block, _own_results(part, results, stripe), 0
        )


@kernel(LikelihoodKernels, ArrangedRows, KernelParameters, LoglikResults, "i i", counts_references=False)
def accumulate(
    laws: LikelihoodKernels, rows: ArrangedRows, point: KernelParameters, results: LoglikResults, first: int, last: int
) -> None:
    """``laws`` and ``rows`` are the first event's, but for what ``kernels.loglik.multi_event_spec`` puts in them."""
    kinds = rows.event_parts.shape[0]
    height = 0
    width = cache_padded_length(kinds)
    for k in range(kinds):
        part = _part(rows, k)
        own_height, own_width = workspace_shape(part.kernels, part.rows, part.n_phi_columns)
        height = max(height, own_height)
        width = max(width, own_width)
    rooms = allocate_workspaces(kinds, height, width)
    sums = empty_cache_aligned(_OTHERS * kinds + _LOADINGS + 1, width)
    others = sums[_OTHERS * kinds :]
    work = _Work(
        rooms=rooms.reshape((kinds, height, width)),
        by_event=sums[: _OTHERS * kinds].reshape((_OTHERS, kinds, width)),
        others=others,
        loadings=others[_LOADINGS, :kinds],
    )
    for k in range(kinds):
        work.loadings[k] = point.theta[k] if 0 < k < point.theta.size else 1.0
    table = call_tabulator(laws.frailty_tabulator, (rows.distinct_event_counts, point.theta[0]))

    for stripe in range(first, last):
        for place in blocks_in_partition(stripe, rows, results):
            _add_block(laws, rows, point, table, work, place, results, stripe)
    cluster_sums.nan_to_neg_inf(results.total[first:last])
    intrinsics.free_array(table)
    intrinsics.free_array(sums)
    intrinsics.free_array(rooms)
