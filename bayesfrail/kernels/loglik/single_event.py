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
from bayesfrail.kernels.frailty.interval_censoring import IntervalEndpoints, call_interval_integrator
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
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors as sides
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

# More rows of the room. The first has a column for each of a block's rows, and the others for each of its clusters.
_GAP_PULL, _EXPOSURE, _VALUE, _BY_EXPOSURE, _BY_THETA, _ONES, _FIRST_SPARE = range(
    N_COMMON_WORKSPACE_ROWS, N_COMMON_WORKSPACE_ROWS + 7
)

_LEAST_STRIPE = 20_000  # rows, which take about as long as it does to wake a thread and to hear back
_MOST_STRIPES = 32


class LikelihoodKernels(NamedTuple):
    """The addresses of the laws' kernels, and how they are put together. Each flag is 1 or 0.

    ``revise`` is 0 unless some row is interval-censored, and ``cure`` unless rows may be cured. With either,
    ``density`` is the frailty's. ``cure_integrals`` is what a ``cure`` with a frailty calls.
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

    ``beta`` holds the steady coefficients, then those of any side predictors, and then any group effects.
    ``offset`` is by arranged row, or empty for 0. ``phi`` is strata by the baseline's parameters. ``theta`` has one
    value, or one for each cluster. ``weights`` is empty for 1.
    """

    beta: Vector
    offset: Vector
    phi: Matrix
    theta: Vector
    weights: Vector


class LoglikResults(NamedTuple):
    """Each cluster's log-likelihood, their weighted sum, and that sum's gradient in each parameter.

    ``terms`` and ``by_offset`` are left out if they are empty. The others have a first axis for the *stripes*: equal
    shares of the blocks, which are summed apart so that threads can take them in any order.
    """

    cluster_loglik: OutVector
    total: OutVector
    grad_beta: OutMatrix
    grad_offset: OutVector
    grad_phi: OutArray3D
    grad_theta: OutMatrix


def count_partitions(rows: int) -> int:
    """A power of 2, which threads can share evenly. It depends on the data alone, so that the result does too."""
    return min(1 << max((rows // _LEAST_STRIPE).bit_length() - 1, 0), _MOST_STRIPES)


def empty_if_all_equal(usual: float, values: Array) -> Array:
    """An offset or some weights for a ``KernelParameters``, which need not be read if they all have the usual value."""
    return np.ascontiguousarray(values if (values != usual).any() else values[:0])


class RowBlock(NamedTuple):
    """One block's share of the arranged rows and of the point, and the room to work in."""

    first_row: int
    first_cluster: int
    n_layers: int
    cluster_and_event: Array
    events: Array
    weights: Array
    theta: Array
    workspace: Array


@allocating_helper
def _integrate_each(tabulate: int, integrate: int, events: Array, theta: Array, room: Array) -> None:
    """The frailty integrals under a ``theta`` for each cluster, and so a table for each."""
    for i in range(events.size):
        own = events[i : i + 1]
        table = call_tabulator(tabulate, (own, theta[i]))
        exposure = room[_EXPOSURE, i : i + 1]
        call_integrator(
            integrate, (own, exposure, theta[i], table, room[_VALUE, i:], room[_BY_EXPOSURE, i:], room[_BY_THETA, i:])
        )


@inlined_in_numba_ir
def _intervals(rows: ArrangedRows, block: RowBlock, has_gaps: bool) -> IntervalEndpoints:
    room = block.workspace
    return IntervalEndpoints(
        log_upper=rows.log_times[UPPER, block.first_row :] if has_gaps else rows.log_times[EXIT, :0],
        lower_cumhaz=room[CUMHAZ + EXIT],
        upper_cumhaz=room[CUMHAZ + UPPER],
        lower_adjoint=room[_GAP_PULL],
        upper_adjoint=room[CUMHAZ_ADJOINT + UPPER],
    )


@inlined_in_numba_ir
def _revise(laws: LikelihoodKernels, rows: ArrangedRows, block: RowBlock) -> None:
    """The integrals of the clusters that have interval-censored rows, and the pulls on those intervals' ends."""
    room = block.workspace
    intervals = _intervals(rows, block, True)
    known = (block.cluster_and_event, block.weights, block.events, room[_EXPOSURE], block.theta, laws.density)
    call_interval_integrator(
        laws.interval_integrator, (intervals, *known, room[_VALUE], room[_BY_EXPOSURE], room[_BY_THETA])
    )


@inlined_in_numba_ir
def _add_values(block: RowBlock, sign: float, results: LoglikResults, stripe: int) -> None:
    """Add the frailty integrals, times a sign, to the terms, the total and its derivative in ``theta``."""
    room = block.workspace
    size = block.events.size
    first = block.first_cluster
    results.total[stripe] += sign * cluster_sums.dot(block.weights, room[_VALUE], unsigned_range(0, size))
    cluster_sums.add_scaled(results.cluster_loglik[first : first + size], sign, room[_VALUE])
    if results.grad_theta.shape[1] == 1:
        results.grad_theta[stripe, 0] += sign * cluster_sums.dot(
            block.weights, room[_BY_THETA], unsigned_range(0, size)
        )
    else:
        cluster_sums.multiply_in_place(room[_BY_THETA], block.weights)
        cluster_sums.add_scaled(results.grad_theta[stripe, first : first + size], sign, room[_BY_THETA])


@inlined_in_numba_ir
def _last_time(laws: LikelihoodKernels, rows: ArrangedRows, part: int) -> int:
    """The last of the rows' times that the integrals at ``EXIT``, or at ``ENTRY``, depend on."""
    return part if laws.delayed_entry else min(rows.log_times.shape[0] - 1, ENTRY)


@inlined_in_numba_ir
def sum_exposures(laws: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, part: int, exposure: Array) -> None:
    """Fill each cluster's, at ``EXIT`` or, under delayed entry, at ``ENTRY``."""
    cluster_sums.fill_constant(exposure, 0.0)
    for time in range(part, _last_time(laws, rows, part) + 1):
        sign = 1.0 if time == part else -1.0
        cluster_sums.add_cluster_sums(
            block.workspace[CUMHAZ + time], sign, block.cluster_and_event, block.n_layers, exposure
        )
    cluster_sums.clip_to_positive(exposure)


@inlined_in_numba_ir
def sum_exposures_backward(
    laws: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, part: int, slopes: Array
) -> None:
    """The way back from ``sum_exposures``, given the integrals' ``slopes``, which it weights."""
    room = block.workspace
    cluster_sums.multiply_in_place(slopes, block.weights)
    for time in range(part, _last_time(laws, rows, part) + 1):
        sign = 1.0 if time == EXIT else -1.0
        cluster_sums.scale_by_cluster(
            room[CUMHAZ + time], sign, slopes, block.cluster_and_event, block.n_layers, room[CUMHAZ_ADJOINT + time]
        )


@inlined_in_numba_ir
def _add_integrals(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    table: Array,
    block: RowBlock,
    results: LoglikResults,
    stripe: int,
    part: int,
) -> None:
    """The frailty integrals at ``EXIT``, or under delayed entry those at ``ENTRY``; and the pulls that they exert."""
    room = block.workspace
    exposure = room[_EXPOSURE, : block.events.size]
    sum_exposures(laws, rows, block, part, exposure)

    events = block.events if part == EXIT else rows.zero_events[: block.events.size]
    if results.grad_theta.shape[1] == 1:
        found = (room[_VALUE], room[_BY_EXPOSURE], room[_BY_THETA])
        call_integrator(laws.frailty_integrator, (events, exposure, block.theta[0], table, *found))
    else:
        _integrate_each(laws.frailty_tabulator, laws.frailty_integrator, events, block.theta, room)
    has_gaps = part == EXIT and rows.log_times.shape[0] > UPPER
    if has_gaps:
        _revise(laws, rows, block)
    _add_values(block, 1.0 if part == EXIT else -1.0, results, stripe)

    sum_exposures_backward(laws, rows, block, part, room[_BY_EXPOSURE, : block.events.size])
    if has_gaps:
        cluster_sums.add_scaled(room[CUMHAZ_ADJOINT + EXIT, : block.cluster_and_event.size], 1.0, room[_GAP_PULL])


@inlined_in_numba_ir
def _add_cure_integrals(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    table: Array,
    block: RowBlock,
    results: LoglikResults,
    stripe: int,
    part: int,
) -> None:
    """As ``_add_integrals``, where rows may be cured. A row then enters late only under delayed entry."""
    room = block.workspace
    size = block.cluster_and_event.size
    count = block.events.size
    has_gaps = part == EXIT and rows.log_times.shape[0] > UPPER
    given = CureBlock(
        is_at_entry=int(part == ENTRY),
        cluster_and_event=block.cluster_and_event,
        n_layers=block.n_layers,
        events=block.events if part == EXIT else rows.zero_events[:count],
        weights=block.weights,
        cumhaz=room[CUMHAZ + part, :size],
        logit=ancillary_values_view(room, laws.ancillary)[sides.CURE, :size],
        intervals=_intervals(rows, block, has_gaps),
        value=room[_VALUE, :count],
        grad_theta=room[_BY_THETA, :count],
        cumhaz_adjoint=room[CUMHAZ_ADJOINT + part, :size],
        grad_logit=ancillary_gradient_view(room, laws.ancillary)[sides.CURE, :size],
    )
    integrator = FrailtyIntegrator(laws.frailty_integrator, table, laws.density)
    call_cure_likelihood(laws.cure_likelihood, (given, integrator, block.theta[0], laws.cure_integrator))
    _add_values(block, 1.0 if part == EXIT else -1.0, results, stripe)
    if has_gaps:
        cluster_sums.add_scaled(given.cumhaz_adjoint, 1.0, room[_GAP_PULL])
        cluster_sums.fill_constant(room[CUMHAZ_ADJOINT + ENTRY, :size], 0.0)


@inlined_in_numba_ir
def _count_coefficients(rows: ArrangedRows) -> int:
    return rows.covariates.shape[0] - rows.effect_index.shape[0]


@inlined_in_numba_ir
def _fill_predictors(laws: LikelihoodKernels, rows: ArrangedRows, point: KernelParameters, block: RowBlock) -> None:
    first = block.first_row
    size = block.cluster_and_event.size
    predictor = block.workspace[PREDICTOR, :size]
    count = _count_coefficients(rows)
    steady = count - laws.ancillary.predictor_ranges.shape[0]
    cluster_sums.fill_linear_predictor(rows.covariates, first, point.beta[:steady], point.offset[first:], predictor)
    values = ancillary_values_view(block.workspace, laws.ancillary)
    slopes = ancillary_gradient_view(block.workspace, laws.ancillary)
    sides.fill_predictors(
        laws.ancillary.predictor_ranges, point.beta[steady:], rows.covariates[steady:], first, size, values, slopes
    )
    for k in range(rows.effect_index.shape[0]):
        cluster_sums.add_group_effects(
            point.beta[count:], rows.effect_index[k, first:], rows.covariates[count + k, first:], predictor
        )


@inlined_in_numba_ir
def _add_rows(
    laws: LikelihoodKernels, rows: ArrangedRows, block: RowBlock, results: LoglikResults, stripe: int
) -> None:
    """The events' log hazards; and from the derivatives in the rows' predictors, those in ``beta`` and the offset."""
    room = block.workspace
    size = block.cluster_and_event.size
    first = block.first_row
    results.total[stripe] += cluster_sums.sum_at_events(
        room[EVENT_LOG_HAZARD], room[EVENT_WEIGHT], block.cluster_and_event
    )
    if results.cluster_loglik.size:
        terms = results.cluster_loglik[block.first_cluster : block.first_cluster + block.events.size]
        cluster_sums.add_cluster_sums(room[EVENT_LOG_HAZARD], 1.0, block.cluster_and_event, block.n_layers, terms)
        cluster_sums.nan_to_neg_inf(terms)
    count = _count_coefficients(rows)
    steady = count - laws.ancillary.predictor_ranges.shape[0]
    for k in range(steady):
        results.grad_beta[stripe, k] += cluster_sums.dot(
            rows.covariates[k, first:], room[GRAD_PREDICTOR], unsigned_range(0, size)
        )
    slopes = ancillary_gradient_view(room, laws.ancillary)
    sides.fill_predictors_backward(
        laws.ancillary.predictor_ranges,
        slopes,
        rows.covariates[steady:],
        first,
        size,
        results.grad_beta[stripe, steady:],
    )
    for k in range(rows.effect_index.shape[0]):
        index = rows.effect_index[k, first:]
        by_effect = results.grad_beta[stripe, count:]
        cluster_sums.add_group_effects_backward(
            room[GRAD_PREDICTOR, :size], index, rows.covariates[count + k, first:], by_effect
        )
    cluster_sums.add_scaled(results.grad_offset[first : first + size], 1.0, room[GRAD_PREDICTOR])


@inlined_in_numba_ir
def make_row_block(rows: ArrangedRows, point: KernelParameters, k: int, room: Array) -> RowBlock:
    first = rows.blocks[k, FIRST_CLUSTER]
    last = rows.blocks[k + 1, FIRST_CLUSTER]
    return RowBlock(
        first_row=rows.blocks[k, FIRST_ROW],
        first_cluster=first,
        n_layers=rows.blocks[k, N_LAYERS],
        cluster_and_event=rows.cluster_and_event[rows.blocks[k, FIRST_ROW] : rows.blocks[k + 1, FIRST_ROW]],
        events=rows.events[first:last],
        weights=point.weights[first:last] if point.weights.size else room[_ONES, : last - first],
        theta=point.theta if point.theta.size == 1 else point.theta[first:last],
        workspace=room,
    )


@inlined_in_numba_ir
def _readings(
    laws: LikelihoodKernels, rows: ArrangedRows, point: KernelParameters, k: int, room: Array
) -> BaselineValues:
    return BaselineValues(
        baseline=laws.baseline,
        is_accelerated=laws.is_accelerated,
        log_times=rows.log_times,
        basis_tables=rows.basis_tables,
        basis=rows.basis,
        log_unit=rows.log_unit,
        stratum_runs=rows.stratum_runs[rows.blocks[k, FIRST_RUN] : rows.blocks[k + 1, FIRST_RUN] + 1],
        phi=point.phi,
        workspace=room,
        baseline_scratch=room[
            _FIRST_SPARE : _FIRST_SPARE + count_baseline_scratch_rows(rows.log_times.shape[0], point.phi.shape[1])
        ],
        ancillary=laws.ancillary,
    )


@inlined_in_numba_ir
def forward_pass(laws: LikelihoodKernels, rows: ArrangedRows, point: KernelParameters, k: int, block: RowBlock) -> None:
    """Fill the predictors of block ``k``, and its cumulative hazards."""
    _fill_predictors(laws, rows, point, block)
    call_forward(laws.forward, (_readings(laws, rows, point, k, block.workspace),))


@inlined_in_numba_ir
def backward_pass(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    point: KernelParameters,
    k: int,
    block: RowBlock,
    results: LoglikResults,
    stripe: int,
) -> None:
    """Add what the events of block ``k``, and the pulls on its rows, do to the results."""
    event_weight = block.workspace[EVENT_WEIGHT]
    cluster_sums.fill_event_indicator(block.cluster_and_event, event_weight)
    if point.weights.size:
        cluster_sums.scale_by_cluster(
            event_weight, 1.0, block.weights, block.cluster_and_event, block.n_layers, event_weight
        )
    call_backward(laws.backward, (_readings(laws, rows, point, k, block.workspace), results.grad_phi[stripe]))
    _add_rows(laws, rows, block, results, stripe)


@inlined_in_numba_ir
def _add_block(
    laws: LikelihoodKernels,
    rows: ArrangedRows,
    point: KernelParameters,
    table: Array,
    room: Array,
    k: int,
    results: LoglikResults,
    stripe: int,
) -> None:
    """Take block ``k`` to its clusters and back."""
    block = make_row_block(rows, point, k, room)
    forward_pass(laws, rows, point, k, block)
    has_entry = rows.log_times.shape[0] > ENTRY
    for part in range(ENTRY + 1 if has_entry and laws.delayed_entry else EXIT + 1):
        if laws.cure_likelihood:
            _add_cure_integrals(laws, rows, table, block, results, stripe, part)
        else:
            _add_integrals(laws, rows, table, block, results, stripe, part)
    backward_pass(laws, rows, point, k, block, results, stripe)


@inlined_in_numba_ir
def blocks_in_partition(stripe: int, rows: ArrangedRows, results: LoglikResults) -> range:
    """The places of those in a stripe. They do not depend on which thread works on it."""
    blocks = rows.blocks.shape[0] - 1
    stripes = results.total.size
    return range(blocks * stripe // stripes, blocks * (stripe + 1) // stripes)


@inlined_in_numba_ir
def workspace_shape(laws: LikelihoodKernels, rows: ArrangedRows, columns: int) -> tuple[int, int]:
    """Its height and its width, under a ``phi`` of so many columns."""
    height = (
        _FIRST_SPARE + count_baseline_scratch_rows(rows.log_times.shape[0], columns) + laws.ancillary.n_workspace_rows
    )
    return height, cache_padded_length(max(rows.zero_events.size, laws.ancillary.log_knots.size))


@inlined_in_numba_ir
def allocate_workspaces(count: int, height: int, width: int) -> Array:
    """So many, one above another."""
    rooms = empty_cache_aligned(count * height, width)
    for k in range(count):
        cluster_sums.fill_constant(rooms[k * height + _ONES], 1.0)
    return rooms


@kernel(LikelihoodKernels, ArrangedRows, KernelParameters, LoglikResults, "i i", counts_references=False)
def accumulate(
    laws: LikelihoodKernels, rows: ArrangedRows, point: KernelParameters, results: LoglikResults, first: int, last: int
) -> None:
    """Add the stripes from ``first`` up to ``last`` to results that begin as zeros.

    It allocates only the frailty's table and the room for one block.
    """
    height, width = workspace_shape(laws, rows, point.phi.shape[1])
    room = allocate_workspaces(1, height, width)
    table = call_tabulator(laws.frailty_tabulator, (rows.distinct_event_counts, point.theta[0]))
    for stripe in range(first, last):
        for k in blocks_in_partition(stripe, rows, results):
            _add_block(laws, rows, point, table, room, k, results, stripe)
    cluster_sums.nan_to_neg_inf(results.total[first:last])
    free_array(table)
    free_array(room)


call_accumulate = accumulate.make_address_caller()
