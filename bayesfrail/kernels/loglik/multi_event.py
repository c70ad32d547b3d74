"""The likelihood of several events on the same rows, whose frailty integral takes every event's exposure.

It has the signature of ``single_event.accumulate``, and is made of the same steps. The events have the same
clusters and so the same blocks. Each takes a block forward in a room of its own, and then back.

In the ``Point``, ``beta`` holds every event's coefficients and then the group effects, ``phi`` is one row of every
event's, and ``theta`` is followed by the loadings after the first, if there is a frailty.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import Integer, kernel, span, spliced, type_of
from bayesfrail.kernels.baselines.value_and_gradient import aligned, padded
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.frailty.quadrature.integral import Integrals, integrate
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, law_of
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT, Arranged
from bayesfrail.kernels.loglik.single_event import (
    Block,
    LawKernels,
    Point,
    Results,
    block_at,
    blocks_of,
    exert_pulls,
    go_back,
    go_forward,
    new_rooms,
    room_needed,
    sum_exposures,
)

# What is worked out for a block's clusters. The first four have a row for each event.
_EVENTS, _EXPOSURE, _BY_EXPOSURE, _BY_LOADING, _OTHERS = range(5)
_VALUE, _BY_THETA, _POOLED, _BY_POOLED, _LOADINGS = range(5)


class Part(NamedTuple):
    """One event, and where its share of each of the point's arrays begins.

    ``shares`` is its loading, if that must be 1 or 0 because the Laplace transform does the work.
    """

    laws: LawKernels
    rows: Arranged
    first_coefficient: Integer
    first_row: Integer
    first_phi: Integer
    strata: Integer
    columns: Integer
    shares: Integer


_read_part = intrinsics.reader(type_of(Part))


class _Work(NamedTuple):
    """The room of each event; and for the clusters of a block, what has a row for each event and what has not."""

    rooms: Array
    by_event: Array
    others: Array
    loadings: Array


@spliced
def _part(rows: Arranged, k: int) -> Part:
    return _read_part(rows.parts[k].ctypes.data)


@spliced
def _own_point(part: Part, point: Point) -> Point:
    phi = point.phi[0, part.first_phi : part.first_phi + part.strata * part.columns]
    return Point(
        beta=point.beta[part.first_coefficient :],
        offset=point.offset[part.first_row :],
        phi=phi.reshape((part.strata, part.columns)),
        theta=point.theta[:1],
        weights=point.weights,
    )


@spliced
def _own_results(part: Part, results: Results, stripe: int) -> Results:
    """With one stripe."""
    by_beta = results.by_beta[stripe, part.first_coefficient :]
    by_phi = results.by_phi[stripe, 0, part.first_phi : part.first_phi + part.strata * part.columns]
    return Results(
        terms=results.terms,
        total=results.total[stripe:],
        by_beta=by_beta.reshape((1, by_beta.size)),
        by_offset=results.by_offset[part.first_row :],
        by_phi=by_phi.reshape((1, part.strata, part.columns)),
        by_theta=results.by_theta[stripe:],
    )


@spliced
def _by_transform(
    laws: LawKernels, rows: Arranged, theta: float, table: Array, events: Array, size: int, work: _Work
) -> None:
    """``events`` are those of the kinds that share the frailty."""
    exposure = work.by_event[_EXPOSURE]
    pooled = work.others[_POOLED, :size]
    value = work.others[_VALUE, :size]
    cluster_sums.fill(pooled, 0.0)
    for k in range(work.loadings.size):
        if work.loadings[k]:
            cluster_sums.add_multiple(pooled, 1.0, exposure[k])
    call_integrator(
        laws.integrate, (events, pooled, theta, table, value, work.others[_BY_POOLED], work.others[_BY_THETA])
    )
    for k in range(work.loadings.size):
        slopes = work.by_event[_BY_EXPOSURE, k, :size]
        cluster_sums.fill(work.by_event[_BY_LOADING, k, :size], 0.0)
        cluster_sums.fill(slopes, 0.0 if work.loadings[k] else -1.0)
        if work.loadings[k]:
            cluster_sums.add_multiple(slopes, 1.0, work.others[_BY_POOLED])
        else:
            cluster_sums.add_multiple(value, -1.0, exposure[k])
        if work.loadings[k] != _part(rows, k).shares:
            cluster_sums.fill(value, math.nan)


@spliced
def _by_quadrature(laws: LawKernels, rows: Arranged, theta: float, size: int, work: _Work) -> None:
    nothing = work.loadings[:0]
    nowhere = rows.events[:0]
    shown = Clusters(work.by_event[_EVENTS], work.by_event[_EXPOSURE], nothing, nowhere, nowhere)
    found = Integrals(
        value=work.others[_VALUE],
        d_s=work.by_event[_BY_EXPOSURE],
        d_theta=work.others[_BY_THETA],
        d_loadings=work.by_event[_BY_LOADING],
        d_gaps=nothing,
    )
    integrate(shown, law_of(theta, laws.density, work.loadings), nowhere, size, nothing, found)


@spliced
def _add_values(block: Block, sign: float, work: _Work, results: Results, stripe: int) -> None:
    """Add the frailty integrals, times a sign, to the terms, the total and its derivatives."""
    size = block.events.size
    every = span(0, size)
    cluster_sums.add_multiple(
        results.terms[block.first_cluster : block.first_cluster + size], sign, work.others[_VALUE]
    )
    results.total[stripe] += sign * cluster_sums.dot(block.weights, work.others[_VALUE], every)
    results.by_theta[stripe, 0] += sign * cluster_sums.dot(block.weights, work.others[_BY_THETA], every)
    for k in range(1, results.by_theta.shape[1]):
        results.by_theta[stripe, k] += sign * cluster_sums.dot(block.weights, work.by_event[_BY_LOADING, k], every)


@spliced
def _add_integrals(
    laws: LawKernels,
    rows: Arranged,
    point: Point,
    table: Array,
    work: _Work,
    place: int,
    results: Results,
    stripe: int,
    time: int,
) -> None:
    """For the block at a ``place``, those at ``EXIT`` or at ``ENTRY``; and the pulls that they exert."""
    whole = block_at(rows, point, place, work.rooms[0])
    size = whole.events.size
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = block_at(part.rows, point, place, work.rooms[k])
        sum_exposures(part.laws, part.rows, block, time, work.by_event[_EXPOSURE, k, :size])
        for i in range(size):
            work.by_event[_EVENTS, k, i] = block.events[i] if time == EXIT else 0

    if laws.density.size:
        _by_quadrature(laws, rows, point.theta[0], size, work)
    else:
        events = whole.events if time == EXIT else rows.no_events[:size]
        _by_transform(laws, rows, point.theta[0], table, events, size, work)
    _add_values(whole, 1.0 if time == EXIT else -1.0, work, results, stripe)

    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = block_at(part.rows, point, place, work.rooms[k])
        exert_pulls(part.laws, part.rows, block, time, work.by_event[_BY_EXPOSURE, k, :size])


@spliced
def _add_block(
    laws: LawKernels, rows: Arranged, point: Point, table: Array, work: _Work, place: int, results: Results, stripe: int
) -> None:
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = block_at(part.rows, point, place, work.rooms[k])
        go_forward(part.laws, part.rows, _own_point(part, point), place, block)
    for time in range(ENTRY + 1 if laws.delayed_entry else EXIT + 1):
        _add_integrals(laws, rows, point, table, work, place, results, stripe, time)
    for k in range(work.loadings.size):
        part = _part(rows, k)
        block = block_at(part.rows, point, place, work.rooms[k])
        go_back(part.laws, part.rows, _own_point(part, point), place, block, _own_results(part, results, stripe), 0)


@kernel(LawKernels, Arranged, Point, Results, "i i", counts_references=False)
def accumulate(laws: LawKernels, rows: Arranged, point: Point, results: Results, first: int, last: int) -> None:
    """``laws`` and ``rows`` are the first event's, but for what ``kernels.loglik.multi_event_spec`` puts in them."""
    kinds = rows.parts.shape[0]
    height = 0
    width = padded(kinds)
    for k in range(kinds):
        part = _part(rows, k)
        own_height, own_width = room_needed(part.laws, part.rows, part.columns)
        height = max(height, own_height)
        width = max(width, own_width)
    rooms = new_rooms(kinds, height, width)
    sums = aligned(_OTHERS * kinds + _LOADINGS + 1, width)
    others = sums[_OTHERS * kinds :]
    work = _Work(
        rooms=rooms.reshape((kinds, height, width)),
        by_event=sums[: _OTHERS * kinds].reshape((_OTHERS, kinds, width)),
        others=others,
        loadings=others[_LOADINGS, :kinds],
    )
    for k in range(kinds):
        work.loadings[k] = point.theta[k] if 0 < k < point.theta.size else 1.0
    table = call_tabulator(laws.tabulate, (rows.counts, point.theta[0]))

    for stripe in range(first, last):
        for place in blocks_of(stripe, rows, results):
            _add_block(laws, rows, point, table, work, place, results, stripe)
    cluster_sums.keep_defined(results.total[first:last])
    intrinsics.release(table)
    intrinsics.release(sums)
    intrinsics.release(rooms)
