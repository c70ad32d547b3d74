"""The trapezoid rule's nodes for ``quadrature.integrand``, as offsets ``x`` from a cluster's mode in ``v = log w``.

With a large ``theta`` the left tail is long, and smooth unless a cliff (a sudden drop) lies in it. There the grid is
*stretched*: node ``j`` is at ``step (j - stretch expm1(-j / pace))``, so that an exponential tail falls doubly
exponentially in ``j``.

The *exponents* ``a`` are the powers of ``w`` in the log integrand: the loadings and then, if the density has it, -1.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir
from bayesfrail.kernels.frailty.quadrature.integrand import (
    MAX_EVENT_TYPES,
    ClusterStatistics,
    LogFrailtyDensity,
    expm1_minus_x,
)
from bayesfrail.kernels.special.elementary import exp

_STRETCH = 0.4  # at 1, it would be less exact than an even grid
_PACE = 5.0  # nodes to each factor of e. The error in a normal tail is exp(-pace pi**2 / 2), or 2e-11.
_MIN_STRETCH_THETA = 0.1  # below this theta the tail is short, and the derivative in theta gains by a symmetric grid

_MAX_EXPONENT = 600.0  # even the smallest exposure has ended the integrand long before, and nothing overflows
MAX_EXP_AX = math.exp(_MAX_EXPONENT - 1)  # past this, a node may have been clipped at _MAX_EXPONENT

NODE_CHUNK_SIZE = 16  # nodes that are tabulated at once
_new_chunk_vector = stack_allocator(NODE_CHUNK_SIZE)
_new_chunk_matrix = stack_allocator(MAX_EVENT_TYPES + 1, NODE_CHUNK_SIZE)


class QuadratureGrid(NamedTuple):
    """The spacing of the nodes, which is even if ``stretch`` is 0."""

    step: float
    stretch: float


class NodeChunk(NamedTuple):
    """``NODE_CHUNK_SIZE`` consecutive nodes, along the last axis of each field.

    Attributes
    ----------
    x
        The offset from the mode.
    width
        The node's quadrature weight, in steps.
    exp_ax, expm1_minus_ax, remainder
        ``exp(a x)`` and the two results of ``integrand.expm1_minus_x`` at ``a x``, with a row for each exponent ``a``.
    max_magnification
        A bound on the factor by which any of the sums multiplies the node's term.
    """

    x: Array
    width: Array
    exp_ax: Array
    expm1_minus_ax: Array
    remainder: Array
    max_magnification: Array


@inlined
def count_exponents(frailty: LogFrailtyDensity) -> int:
    """Return the number of exponents: one for each loading, and one more if the penalty has ``exp(-v)``."""
    return frailty.loadings.size + (1 if frailty.neg_exp_coef else 0)


@inlined
def frailty_exponent(frailty: LogFrailtyDensity, k: int) -> float:
    return frailty.loadings[k] if k < frailty.loadings.size else -1.0


@inlined
def choose_grid(step: float, clusters: ClusterStatistics, frailty: LogFrailtyDensity) -> QuadratureGrid:
    """Return a stretched grid if that is safe: an interval or a negative exponent may put a cliff in the left tail."""
    can_stretch = frailty.theta >= _MIN_STRETCH_THETA and clusters.interval_cumhaz.size == 0
    for k in range(count_exponents(frailty)):
        can_stretch &= frailty_exponent(frailty, k) >= 0
    return QuadratureGrid(step, _STRETCH if can_stretch else 0.0)


@inlined
def node_offset_and_width(grid: QuadratureGrid, j: int) -> tuple[float, float]:
    """Return the offset of node ``j``, and its width in steps."""
    widening = exp(min(-j / _PACE, _MAX_EXPONENT))
    return grid.step * (j - grid.stretch * (widening - 1)), 1 + grid.stretch * widening / _PACE


@inlined_in_numba_ir
def tabulate_node_chunk(grid: QuadratureGrid, frailty: LogFrailtyDensity, first: int, direction: int) -> NodeChunk:
    """Return the chunk of nodes from node ``first`` onwards in ``direction``, 1 or -1. Node 0 is the mode."""
    nodes = NodeChunk(
        _new_chunk_vector(),
        _new_chunk_vector(),
        _new_chunk_matrix(),
        _new_chunk_matrix(),
        _new_chunk_matrix(),
        _new_chunk_vector(),
    )
    for n in range(NODE_CHUNK_SIZE):
        nodes.x[n], nodes.width[n] = node_offset_and_width(grid, first + direction * n)
        nodes.max_magnification[n] = 1.0
    for k in range(count_exponents(frailty)):
        a = frailty_exponent(frailty, k)
        for n in range(NODE_CHUNK_SIZE):
            ax = min(a * nodes.x[n], _MAX_EXPONENT)
            nodes.exp_ax[k, n] = exp(ax)
            nodes.expm1_minus_ax[k, n], nodes.remainder[k, n] = expm1_minus_x(ax, nodes.exp_ax[k, n])
            nodes.max_magnification[n] += nodes.exp_ax[k, n]
    return nodes
