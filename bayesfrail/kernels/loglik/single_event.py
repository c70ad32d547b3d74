"""The parametric likelihood: from the rows' hazards to the clusters' terms, and back for the gradient.

A cluster whose rows have ``d`` events at known times, with hazards ``h``, and whose cumulative hazards sum to the
*exposure* ``s``, has the log-likelihood ``sum(log h) + log((-1)**d L^(d)(s))``, where ``L`` is the frailty's Laplace
transform. A row that enters late has its cumulative hazard at entry taken out of ``s``. Under delayed entry those
instead sum to the exposure ``s0`` before entry, and ``log L(s0)`` is subtracted.

Each block of rows goes there and back before the next is begun. The laws are called by address, so a new pair of them
compiles nothing.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import release
from bayesfrail.kernels._numba.jit import (
    Integer,
    Matrix,
    OutMatrix,
    OutStack,
    OutVector,
    Vector,
    builder,
    kernel,
    span,
    spliced,
)
from bayesfrail.kernels.baselines.value_and_gradient import aligned, padded
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.cure.interface import CureBlock, Integrator, call_curer
from bayesfrail.kernels.frailty.interval_censoring import Intervals, call_reviser
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.loglik.arrangement import (
    ENTRY,
    EXIT,
    FIRST_CLUSTER,
    FIRST_ROW,
    FIRST_RUN,
    LAYERS,
    UPPER,
    Arranged,
)
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors as sides
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import Sides, slopes_in, values_in
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    BY_PREDICTOR,
    CUMHAZ,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    PREDICTOR,
    PULL,
    ROOM,
    Readings,
    call_backward,
    call_forward,
)
from bayesfrail.kernels.loglik.row_hazards.general import spare_rows

# More rows of the room. The first has a column for each of a block's rows, and the others for each of its clusters.
_GAP_PULL, _EXPOSURE, _VALUE, _BY_EXPOSURE, _BY_THETA, _ONES, _FIRST_SPARE = range(ROOM, ROOM + 7)

_LEAST_STRIPE = 20_000  # rows, which take about as long as it does to wake a thread and to hear back
_MOST_STRIPES = 32


class LawKernels(NamedTuple):
    """The addresses of the laws' kernels, and how they are put together. Each flag is 1 or 0.

    ``revise`` is 0 unless some row is interval-censored, and ``cure`` unless rows may be cured. With either,
    ``density`` is the frailty's. ``cure_integrals`` is what a ``cure`` with a frailty calls.
    """

    forward: Integer
    backward: Integer
    baseline: Integer
    tabulate: Integer
    integrate: Integer
    revise: Integer
    cure: Integer
    cure_integrals: Integer
    density: Vector
    accelerated: Integer
    delayed_entry: Integer
    sides: Sides


class Point(NamedTuple):
    """The parameters, and the weight of each cluster.

    ``beta`` holds the steady coefficients, then those of any side predictors, and then any group effects.
    ``offset`` is by arranged row, or empty for 0. ``phi`` is strata by the baseline's parameters. ``theta`` has one
    value, or one for each cluster. ``weights`` is empty for 1.
    """

    beta: Vector
    offset: Vector
    phi: Matrix
    theta: Vector
    weights: Vector


class Results(NamedTuple):
    """Each cluster's log-likelihood, their weighted sum, and that sum's gradient in each parameter.

    ``terms`` and ``by_offset`` are left out if they are empty. The others have a first axis for the *stripes*: equal
    shares of the blocks, which are summed apart so that threads can take them in any order.
    """

    terms: OutVector
    total: OutVector
    by_beta: OutMatrix
    by_offset: OutVector
    by_phi: OutStack
    by_theta: OutMatrix


def count_stripes(rows: int) -> int:
    """A power of 2, which threads can share evenly. It depends on the data alone, so that the result does too."""
    return min(1 << max((rows // _LEAST_STRIPE).bit_length() - 1, 0), _MOST_STRIPES)


def left_out_if(usual: float, values: Array) -> Array:
    """An offset or some weights for a ``Point``, which need not be read if they all have the usual value."""
    return np.ascontiguousarray(values if (values != usual).any() else values[:0])


class Block(NamedTuple):
    """One block's share of the arranged rows and of the point, and the room to work in."""

    first_row: int
    first_cluster: int
    layers: int
    member: Array
    events: Array
    weights: Array
    theta: Array
    room: Array


@builder
def _integrate_each(tabulate: int, integrate: int, events: Array, theta: Array, room: Array) -> None:
    """The frailty integrals under a ``theta`` for each cluster, and so a table for each."""
    for i in range(events.size):
        own = events[i : i + 1]
        table = call_tabulator(tabulate, (own, theta[i]))
        exposure = room[_EXPOSURE, i : i + 1]
        call_integrator(
            integrate, (own, exposure, theta[i], table, room[_VALUE, i:], room[_BY_EXPOSURE, i:], room[_BY_THETA, i:])
        )


@spliced
def _intervals(rows: Arranged, block: Block, has_gaps: bool) -> Intervals:
    room = block.room
    return Intervals(
        log_upper=rows.log_times[UPPER, block.first_row :] if has_gaps else rows.log_times[EXIT, :0],
        lower_cumhaz=room[CUMHAZ + EXIT],
        upper_cumhaz=room[CUMHAZ + UPPER],
        lower_pull=room[_GAP_PULL],
        upper_pull=room[PULL + UPPER],
    )


@spliced
def _revise(laws: LawKernels, rows: Arranged, block: Block) -> None:
    """The integrals of the clusters that have interval-censored rows, and the pulls on those intervals' ends."""
    room = block.room
    intervals = _intervals(rows, block, True)
    known = (block.member, block.weights, block.events, room[_EXPOSURE], block.theta, laws.density)
    call_reviser(laws.revise, (intervals, *known, room[_VALUE], room[_BY_EXPOSURE], room[_BY_THETA]))


@spliced
def _add_values(block: Block, sign: float, results: Results, stripe: int) -> None:
    """Add the frailty integrals, times a sign, to the terms, the total and its derivative in ``theta``."""
    room = block.room
    size = block.events.size
    first = block.first_cluster
    results.total[stripe] += sign * cluster_sums.dot(block.weights, room[_VALUE], span(0, size))
    cluster_sums.add_multiple(results.terms[first : first + size], sign, room[_VALUE])
    if results.by_theta.shape[1] == 1:
        results.by_theta[stripe, 0] += sign * cluster_sums.dot(block.weights, room[_BY_THETA], span(0, size))
    else:
        cluster_sums.multiply(room[_BY_THETA], block.weights)
        cluster_sums.add_multiple(results.by_theta[stripe, first : first + size], sign, room[_BY_THETA])


@spliced
def _last_time(laws: LawKernels, rows: Arranged, part: int) -> int:
    """The last of the rows' times that the integrals at ``EXIT``, or at ``ENTRY``, depend on."""
    return part if laws.delayed_entry else min(rows.log_times.shape[0] - 1, ENTRY)


@spliced
def sum_exposures(laws: LawKernels, rows: Arranged, block: Block, part: int, exposure: Array) -> None:
    """Fill each cluster's, at ``EXIT`` or, under delayed entry, at ``ENTRY``."""
    cluster_sums.fill(exposure, 0.0)
    for time in range(part, _last_time(laws, rows, part) + 1):
        sign = 1.0 if time == part else -1.0
        cluster_sums.add_by_cluster(block.room[CUMHAZ + time], sign, block.member, block.layers, exposure)
    cluster_sums.keep_positive(exposure)


@spliced
def exert_pulls(laws: LawKernels, rows: Arranged, block: Block, part: int, slopes: Array) -> None:
    """The way back from ``sum_exposures``, given the integrals' ``slopes``, which it weights."""
    room = block.room
    cluster_sums.multiply(slopes, block.weights)
    for time in range(part, _last_time(laws, rows, part) + 1):
        sign = 1.0 if time == EXIT else -1.0
        cluster_sums.scale_by_cluster(room[CUMHAZ + time], sign, slopes, block.member, block.layers, room[PULL + time])


@spliced
def _add_integrals(
    laws: LawKernels, rows: Arranged, table: Array, block: Block, results: Results, stripe: int, part: int
) -> None:
    """The frailty integrals at ``EXIT``, or under delayed entry those at ``ENTRY``; and the pulls that they exert."""
    room = block.room
    exposure = room[_EXPOSURE, : block.events.size]
    sum_exposures(laws, rows, block, part, exposure)

    events = block.events if part == EXIT else rows.no_events[: block.events.size]
    if results.by_theta.shape[1] == 1:
        found = (room[_VALUE], room[_BY_EXPOSURE], room[_BY_THETA])
        call_integrator(laws.integrate, (events, exposure, block.theta[0], table, *found))
    else:
        _integrate_each(laws.tabulate, laws.integrate, events, block.theta, room)
    has_gaps = part == EXIT and rows.log_times.shape[0] > UPPER
    if has_gaps:
        _revise(laws, rows, block)
    _add_values(block, 1.0 if part == EXIT else -1.0, results, stripe)

    exert_pulls(laws, rows, block, part, room[_BY_EXPOSURE, : block.events.size])
    if has_gaps:
        cluster_sums.add_multiple(room[PULL + EXIT, : block.member.size], 1.0, room[_GAP_PULL])


@spliced
def _add_cure_integrals(
    laws: LawKernels, rows: Arranged, table: Array, block: Block, results: Results, stripe: int, part: int
) -> None:
    """As ``_add_integrals``, where rows may be cured. A row then enters late only under delayed entry."""
    room = block.room
    size = block.member.size
    count = block.events.size
    has_gaps = part == EXIT and rows.log_times.shape[0] > UPPER
    given = CureBlock(
        at_entry=int(part == ENTRY),
        member=block.member,
        layers=block.layers,
        events=block.events if part == EXIT else rows.no_events[:count],
        weights=block.weights,
        cumhaz=room[CUMHAZ + part, :size],
        logit=values_in(room, laws.sides)[sides.CURE, :size],
        intervals=_intervals(rows, block, has_gaps),
        value=room[_VALUE, :count],
        d_theta=room[_BY_THETA, :count],
        pull=room[PULL + part, :size],
        by_logit=slopes_in(room, laws.sides)[sides.CURE, :size],
    )
    integrator = Integrator(laws.integrate, table, laws.density)
    call_curer(laws.cure, (given, integrator, block.theta[0], laws.cure_integrals))
    _add_values(block, 1.0 if part == EXIT else -1.0, results, stripe)
    if has_gaps:
        cluster_sums.add_multiple(given.pull, 1.0, room[_GAP_PULL])
        cluster_sums.fill(room[PULL + ENTRY, :size], 0.0)


@spliced
def _count_coefficients(rows: Arranged) -> int:
    return rows.covariates.shape[0] - rows.effect_index.shape[0]


@spliced
def _fill_predictors(laws: LawKernels, rows: Arranged, point: Point, block: Block) -> None:
    first = block.first_row
    size = block.member.size
    predictor = block.room[PREDICTOR, :size]
    count = _count_coefficients(rows)
    steady = count - laws.sides.routes.shape[0]
    cluster_sums.linear_predictor(rows.covariates, first, point.beta[:steady], point.offset[first:], predictor)
    values = values_in(block.room, laws.sides)
    slopes = slopes_in(block.room, laws.sides)
    sides.fill(laws.sides.routes, point.beta[steady:], rows.covariates[steady:], first, size, values, slopes)
    for k in range(rows.effect_index.shape[0]):
        cluster_sums.add_effects(
            point.beta[count:], rows.effect_index[k, first:], rows.covariates[count + k, first:], predictor
        )


@spliced
def _add_rows(laws: LawKernels, rows: Arranged, block: Block, results: Results, stripe: int) -> None:
    """The events' log hazards; and from the derivatives in the rows' predictors, those in ``beta`` and the offset."""
    room = block.room
    size = block.member.size
    first = block.first_row
    results.total[stripe] += cluster_sums.sum_at_events(room[EVENT_LOG_HAZARD], room[EVENT_WEIGHT], block.member)
    if results.terms.size:
        terms = results.terms[block.first_cluster : block.first_cluster + block.events.size]
        cluster_sums.add_by_cluster(room[EVENT_LOG_HAZARD], 1.0, block.member, block.layers, terms)
        cluster_sums.keep_defined(terms)
    count = _count_coefficients(rows)
    steady = count - laws.sides.routes.shape[0]
    for k in range(steady):
        results.by_beta[stripe, k] += cluster_sums.dot(rows.covariates[k, first:], room[BY_PREDICTOR], span(0, size))
    slopes = slopes_in(room, laws.sides)
    sides.pull_back(laws.sides.routes, slopes, rows.covariates[steady:], first, size, results.by_beta[stripe, steady:])
    for k in range(rows.effect_index.shape[0]):
        index = rows.effect_index[k, first:]
        by_effect = results.by_beta[stripe, count:]
        cluster_sums.add_by_effect(room[BY_PREDICTOR, :size], index, rows.covariates[count + k, first:], by_effect)
    cluster_sums.add_multiple(results.by_offset[first : first + size], 1.0, room[BY_PREDICTOR])


@spliced
def block_at(rows: Arranged, point: Point, k: int, room: Array) -> Block:
    first = rows.blocks[k, FIRST_CLUSTER]
    last = rows.blocks[k + 1, FIRST_CLUSTER]
    return Block(
        first_row=rows.blocks[k, FIRST_ROW],
        first_cluster=first,
        layers=rows.blocks[k, LAYERS],
        member=rows.member[rows.blocks[k, FIRST_ROW] : rows.blocks[k + 1, FIRST_ROW]],
        events=rows.events[first:last],
        weights=point.weights[first:last] if point.weights.size else room[_ONES, : last - first],
        theta=point.theta if point.theta.size == 1 else point.theta[first:last],
        room=room,
    )


@spliced
def _readings(laws: LawKernels, rows: Arranged, point: Point, k: int, room: Array) -> Readings:
    return Readings(
        baseline=laws.baseline,
        accelerated=laws.accelerated,
        log_times=rows.log_times,
        tables=rows.tables,
        basis=rows.basis,
        log_unit=rows.log_unit,
        runs=rows.runs[rows.blocks[k, FIRST_RUN] : rows.blocks[k + 1, FIRST_RUN] + 1],
        phi=point.phi,
        room=room,
        spare=room[_FIRST_SPARE : _FIRST_SPARE + spare_rows(rows.log_times.shape[0], point.phi.shape[1])],
        sides=laws.sides,
    )


@spliced
def go_forward(laws: LawKernels, rows: Arranged, point: Point, k: int, block: Block) -> None:
    """Fill the predictors of block ``k``, and its cumulative hazards."""
    _fill_predictors(laws, rows, point, block)
    call_forward(laws.forward, (_readings(laws, rows, point, k, block.room),))


@spliced
def go_back(
    laws: LawKernels, rows: Arranged, point: Point, k: int, block: Block, results: Results, stripe: int
) -> None:
    """Add what the events of block ``k``, and the pulls on its rows, do to the results."""
    event_weight = block.room[EVENT_WEIGHT]
    cluster_sums.set_exact(block.member, event_weight)
    if point.weights.size:
        cluster_sums.scale_by_cluster(event_weight, 1.0, block.weights, block.member, block.layers, event_weight)
    call_backward(laws.backward, (_readings(laws, rows, point, k, block.room), results.by_phi[stripe]))
    _add_rows(laws, rows, block, results, stripe)


@spliced
def _add_block(
    laws: LawKernels, rows: Arranged, point: Point, table: Array, room: Array, k: int, results: Results, stripe: int
) -> None:
    """Take block ``k`` to its clusters and back."""
    block = block_at(rows, point, k, room)
    go_forward(laws, rows, point, k, block)
    has_entry = rows.log_times.shape[0] > ENTRY
    for part in range(ENTRY + 1 if has_entry and laws.delayed_entry else EXIT + 1):
        if laws.cure:
            _add_cure_integrals(laws, rows, table, block, results, stripe, part)
        else:
            _add_integrals(laws, rows, table, block, results, stripe, part)
    go_back(laws, rows, point, k, block, results, stripe)


@spliced
def blocks_of(stripe: int, rows: Arranged, results: Results) -> range:
    """The places of those in a stripe. They do not depend on which thread works on it."""
    blocks = rows.blocks.shape[0] - 1
    stripes = results.total.size
    return range(blocks * stripe // stripes, blocks * (stripe + 1) // stripes)


@spliced
def room_needed(laws: LawKernels, rows: Arranged, columns: int) -> tuple[int, int]:
    """Its height and its width, under a ``phi`` of so many columns."""
    height = _FIRST_SPARE + spare_rows(rows.log_times.shape[0], columns) + laws.sides.height
    return height, padded(max(rows.no_events.size, laws.sides.log_knots.size))


@spliced
def new_rooms(count: int, height: int, width: int) -> Array:
    """So many, one above another."""
    rooms = aligned(count * height, width)
    for k in range(count):
        cluster_sums.fill(rooms[k * height + _ONES], 1.0)
    return rooms


@kernel(LawKernels, Arranged, Point, Results, "i i", counts_references=False)
def accumulate(laws: LawKernels, rows: Arranged, point: Point, results: Results, first: int, last: int) -> None:
    """Add the stripes from ``first`` up to ``last`` to results that begin as zeros.

    It allocates only the frailty's table and the room for one block.
    """
    height, width = room_needed(laws, rows, point.phi.shape[1])
    room = new_rooms(1, height, width)
    table = call_tabulator(laws.tabulate, (rows.counts, point.theta[0]))
    for stripe in range(first, last):
        for k in blocks_of(stripe, rows, results):
            _add_block(laws, rows, point, table, room, k, results, stripe)
    cluster_sums.keep_defined(results.total[first:last])
    release(table)
    release(room)


call_accumulate = accumulate.caller()
