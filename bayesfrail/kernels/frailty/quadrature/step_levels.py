"""The trapezoid rule's step for each cluster of a batch, and the *grid groups* of clusters that share a step.

The integrand is analytic in a strip, so the error falls geometrically with the step. Each cluster's step is rounded
down to a *step level* of a fixed geometric sequence. Many clusters then have the same grid, and yet no cluster's result
depends on the others. ``quadrature.integrand`` defines batches, lanes and cliffs.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir
from bayesfrail.kernels.frailty.laplace_transform import MAX_SQUARED_STEP
from bayesfrail.kernels.frailty.quadrature.integrand import (
    MAX_EVENT_TYPES,
    ClusterBatch,
    ClusterStatistics,
    LogFrailtyDensity,
    interval_slice,
    max_abs_loading,
    new_batch_vector,
)
from bayesfrail.kernels.special.elementary import exp, log

_CLIFF_MARGIN = 7  # added to the inverse squared step, for a loading of 1. The error across the cliff is then 1e-11.
_LOG_LEVEL_RATIO = math.log(1.5)  # the ratio is that of successive levels' inverse squared steps

_SIMD_WIDTH = 8  # lanes. A loop is quickest over a multiple of this.
_MAX_GROUP_SIZE = 64  # lanes that are summed at once, so that their sums stay in the nearest cache
new_group_vector = stack_allocator(_MAX_GROUP_SIZE)
new_group_matrix = stack_allocator(MAX_EVENT_TYPES + 1, _MAX_GROUP_SIZE)


class GridGroup(NamedTuple):
    """The lanes of a batch that are summed together on one grid. The fields are as in ``integrand.ClusterBatch``."""

    size: int
    cluster_index: Array
    frailty_power: Array
    exposure: Array
    mode: Array
    slope: Array


@inlined
def inverse_squared_step(curvature: float, steepness: float) -> float:
    """Return ``1 / step**2`` for an integrand, from its log's curvature at the mode and the steepness of its cliffs."""
    return curvature / MAX_SQUARED_STEP + _CLIFF_MARGIN * steepness * steepness


@inlined
def fill_step_levels(
    batch: ClusterBatch, clusters: ClusterStatistics, frailty: LogFrailtyDensity, levels: Array
) -> None:
    """Fill ``levels`` with each lane's step level. A larger loading, or more intervals, makes a cliff steeper."""
    largest = max_abs_loading(frailty)
    steepness = new_batch_vector()
    for i in range(batch.size):
        steepness[i] = largest
    for i in range(batch.size if clusters.interval_cumhaz.size else 0):
        steepness[i] += math.log(
            max(clusters.interval_cumhaz[interval_slice(clusters, int(batch.cluster_index[i]))].size, 1)
        )
    for i in range(batch.size):
        inverse_square = inverse_squared_step(batch.curvature[i], steepness[i])
        level = np.ceil(log(inverse_square) / _LOG_LEVEL_RATIO)
        levels[i] = level if level < math.inf else 0.0


@inlined
def step_size_at_level(level: float) -> float:
    return exp(-level * _LOG_LEVEL_RATIO / 2)


@inlined
def sort_by_step_level(size: int, levels: Array, order: Array) -> None:
    """Fill ``order`` with the first ``size`` lanes, so that those of one level are adjacent.

    There is one pass for each level. Few levels are common, so few passes are long.
    """
    unsorted = new_batch_vector()
    for i in range(size):
        unsorted[i] = i
    n_sorted = 0
    while n_sorted < size:
        target_level = levels[int(unsorted[0])]
        n_left = 0
        for j in range(size - n_sorted):
            lane = unsorted[j]
            is_match = levels[np.uint64(lane)] == target_level
            order[n_sorted] = unsorted[n_left] = lane
            n_sorted += is_match
            n_left += not is_match


@inlined
def count_same_step_level(levels: Array, order: Array) -> int:
    """Return how many leading lanes of ``order`` have the same level, up to the size of a grid group."""
    target_level = levels[int(order[0])]
    count = 1
    while count < min(order.size, _MAX_GROUP_SIZE) and levels[np.uint64(order[count])] == target_level:
        count += 1
    return count


@inlined_in_numba_ir
def new_grid_group(
    batch: ClusterBatch, clusters: ClusterStatistics, frailty: LogFrailtyDensity, lanes: Array
) -> GridGroup:
    """Copy some lanes of a batch into a grid group. Without intervals, repeats of the last pad it to the SIMD width."""
    size = lanes.size if clusters.interval_cumhaz.size else lanes.size + -lanes.size % _SIMD_WIDTH
    group = GridGroup(
        size, new_group_vector(), new_group_vector(), new_group_matrix(), new_group_vector(), new_group_vector()
    )
    for i in range(size):
        lane = np.uint64(lanes[min(i, lanes.size - 1)])
        group.cluster_index[i] = batch.cluster_index[lane]
        group.frailty_power[i] = batch.frailty_power[lane]
        group.mode[i] = batch.mode[lane]
        group.slope[i] = batch.slope[lane]
        for k in range(frailty.loadings.size):
            group.exposure[k, i] = batch.exposure[k, lane]
    return group
