"""The step that each lane of a batch needs in the trapezoid rule, and the *bundles* of lanes that share one.

The integrand is analytic in a strip, so the error falls geometrically with the step. A lane's step is rounded down to a
*rung* of a fixed ladder. So many lanes have the same grid, and yet none depends on the others.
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

_CLIFF = 7  # added to the inverse squared step, for a loading of 1. The error across the cliff is then 1e-11.
_LOG_RUNG = math.log(1.5)  # of the ratio of two rungs' inverse squared steps

_VECTOR = 8  # lanes. A loop is quickest over a multiple of this.
_BUNDLE = 64  # lanes that are summed at once, so that their sums stay in the nearest cache
new_group_vector = stack_allocator(_BUNDLE)
new_group_matrix = stack_allocator(MAX_EVENT_TYPES + 1, _BUNDLE)


class GridGroup(NamedTuple):
    """Some lanes of a batch that have one grid. The members are named as in ``integrand.Batch``."""

    size: int
    cluster_index: Array
    frailty_power: Array
    exposure: Array
    mode: Array
    slope: Array


@inlined
def inverse_squared_step(curvature: float, steepness: float) -> float:
    """What an integrand needs, for the curvature of its log at the mode and for the steepness of its cliffs."""
    return curvature / MAX_SQUARED_STEP + _CLIFF * steepness * steepness


@inlined
def fill_step_levels(batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity, rungs: Array) -> None:
    """That of each lane. A cliff is steeper under a larger loading, and with more gaps."""
    largest = max_abs_loading(law)
    steepness = new_batch_vector()
    for i in range(batch.size):
        steepness[i] = largest
    for i in range(batch.size if clusters.interval_cumhaz.size else 0):
        steepness[i] += math.log(
            max(clusters.interval_cumhaz[interval_slice(clusters, int(batch.cluster_index[i]))].size, 1)
        )
    for i in range(batch.size):
        inverse_square = inverse_squared_step(batch.curvature[i], steepness[i])
        rung = np.ceil(log(inverse_square) / _LOG_RUNG)
        rungs[i] = rung if rung < math.inf else 0.0


@inlined
def step_size_at_level(rung: float) -> float:
    return exp(-rung * _LOG_RUNG / 2)


@inlined
def sort_by_step_level(size: int, rungs: Array, order: Array) -> None:
    """Fill ``order`` with so many lanes, those of one rung together. Few rungs are common, so few passes are long."""
    waiting = new_batch_vector()
    for i in range(size):
        waiting[i] = i
    placed = 0
    while placed < size:
        wanted = rungs[int(waiting[0])]
        left = 0
        for j in range(size - placed):
            lane = waiting[j]
            is_alike = rungs[np.uint64(lane)] == wanted
            order[placed] = waiting[left] = lane
            placed += is_alike
            left += not is_alike


@inlined
def count_same_step_level(rungs: Array, order: Array) -> int:
    """How many of the first lanes in an order can form a bundle."""
    wanted = rungs[int(order[0])]
    count = 1
    while count < min(order.size, _BUNDLE) and rungs[np.uint64(order[count])] == wanted:
        count += 1
    return count


@inlined_in_numba_ir
def new_grid_group(batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity, lanes: Array) -> GridGroup:
    """Some of a batch's lanes. Without gaps, copies of the last fill up its vector."""
    size = lanes.size if clusters.interval_cumhaz.size else lanes.size + -lanes.size % _VECTOR
    bundle = GridGroup(
        size, new_group_vector(), new_group_vector(), new_group_matrix(), new_group_vector(), new_group_vector()
    )
    for i in range(size):
        lane = np.uint64(lanes[min(i, lanes.size - 1)])
        bundle.cluster_index[i] = batch.cluster_index[lane]
        bundle.frailty_power[i] = batch.frailty_power[lane]
        bundle.mode[i] = batch.mode[lane]
        bundle.slope[i] = batch.slope[lane]
        for k in range(law.loadings.size):
            bundle.exposure[k, i] = batch.exposure[k, lane]
    return bundle
