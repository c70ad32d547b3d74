"""The step that each lane of a batch needs in the trapezoid rule, and the *bundles* of lanes that share one.

The integrand is analytic in a strip, so the error falls geometrically with the step. A lane's step is rounded down to a
*rung* of a fixed ladder. So many lanes have the same grid, and yet none depends on the others.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import inlined, spliced
from bayesfrail.kernels.frailty.laplace_transform import SQUARED_STEP
from bayesfrail.kernels.frailty.quadrature.integrand import MOST_KINDS, Batch, Clusters, Law, gaps_of, new_row, steepest
from bayesfrail.kernels.special.elementary import exp, log

_CLIFF = 7  # added to the inverse squared step, for a loading of 1. The error across the cliff is then 1e-11.
_LOG_RUNG = math.log(1.5)  # of the ratio of two rungs' inverse squared steps

_VECTOR = 8  # lanes. A loop is quickest over a multiple of this.
_BUNDLE = 64  # lanes that are summed at once, so that their sums stay in the nearest cache
new_lanes = on_stack(_BUNDLE)
new_by_exponent = on_stack(MOST_KINDS + 1, _BUNDLE)


class Bundle(NamedTuple):
    """Some lanes of a batch that have one grid. The members are named as in ``integrand.Batch``."""

    size: int
    place: Array
    power: Array
    exposure: Array
    mode: Array
    slope: Array


@inlined
def inverse_squared_step(curvature: float, steepness: float) -> float:
    """What an integrand needs, for the curvature of its log at the mode and for the steepness of its cliffs."""
    return curvature / SQUARED_STEP + _CLIFF * steepness * steepness


@inlined
def find_rungs(batch: Batch, clusters: Clusters, law: Law, rungs: Array) -> None:
    """That of each lane. A cliff is steeper under a larger loading, and with more gaps."""
    largest = steepest(law)
    steepness = new_row()
    for i in range(batch.size):
        steepness[i] = largest
    for i in range(batch.size if clusters.gaps.size else 0):
        steepness[i] += math.log(max(clusters.gaps[gaps_of(clusters, int(batch.place[i]))].size, 1))
    for i in range(batch.size):
        inverse_square = inverse_squared_step(batch.curvature[i], steepness[i])
        rung = np.ceil(log(inverse_square) / _LOG_RUNG)
        rungs[i] = rung if rung < math.inf else 0.0


@inlined
def step_at(rung: float) -> float:
    return exp(-rung * _LOG_RUNG / 2)


@inlined
def sort_by_rung(size: int, rungs: Array, order: Array) -> None:
    """Fill ``order`` with so many lanes, those of one rung together. Few rungs are common, so few passes are long."""
    waiting = new_row()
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
def count_alike(rungs: Array, order: Array) -> int:
    """How many of the first lanes in an order can form a bundle."""
    wanted = rungs[int(order[0])]
    count = 1
    while count < min(order.size, _BUNDLE) and rungs[np.uint64(order[count])] == wanted:
        count += 1
    return count


@spliced
def new_bundle(batch: Batch, clusters: Clusters, law: Law, lanes: Array) -> Bundle:
    """Some of a batch's lanes. Without gaps, copies of the last fill up its vector."""
    size = lanes.size if clusters.gaps.size else lanes.size + -lanes.size % _VECTOR
    bundle = Bundle(size, new_lanes(), new_lanes(), new_by_exponent(), new_lanes(), new_lanes())
    for i in range(size):
        lane = np.uint64(lanes[min(i, lanes.size - 1)])
        bundle.place[i] = batch.place[lane]
        bundle.power[i] = batch.power[lane]
        bundle.mode[i] = batch.mode[lane]
        bundle.slope[i] = batch.slope[lane]
        for k in range(law.loadings.size):
            bundle.exposure[k, i] = batch.exposure[k, lane]
    return bundle
