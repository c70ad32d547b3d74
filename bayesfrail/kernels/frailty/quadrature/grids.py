"""Where the trapezoid rule puts its nodes on ``quadrature.integrand``, as offsets ``x`` from a cluster's mode.

A wide law's left tail is long, and smooth unless a cliff lies in it. There the grid is *stretched*: node ``j`` is at
``step (j - stretch expm1(-j / pace))``, which makes a tail that falls exponentially fall doubly so.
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
_WIDE = 0.1  # below this theta the tail is short, and the derivative in theta gains by a symmetric grid

_MOST_EXPONENT = 600.0  # even the least exposure has ended the integrand long before, and nothing overflows
MAX_EXP_AX = math.exp(_MOST_EXPONENT - 1)  # past this, a node may have been cut off there

NODE_CHUNK_SIZE = 16  # nodes that are tabulated at once
_new_run = stack_allocator(NODE_CHUNK_SIZE)
_new_runs = stack_allocator(MAX_EVENT_TYPES + 1, NODE_CHUNK_SIZE)


class QuadratureGrid(NamedTuple):
    """The offsets of some lanes' nodes. With a ``stretch`` of 0 they are even."""

    step: float
    stretch: float


class NodeChunk(NamedTuple):
    """A run of them. Those marked * have a row for each of the law's ``exponent``s, ``a``.

    Attributes
    ----------
    x
        The offset.
    width
        In steps.
    growth *
        ``exp(a x)``.
    bend, remainder *
        Those of ``a x``, as ``integrand.bend`` gives them.
    reach
        A bound on the factors by which any sum magnifies a term.
    """

    x: Array
    width: Array
    exp_ax: Array
    expm1_minus_ax: Array
    remainder: Array
    max_magnification: Array


@inlined
def count_exponents(law: LogFrailtyDensity) -> int:
    """The powers of ``w`` in the log integrand: the loadings and then, if the penalty has it, -1."""
    return law.loadings.size + (1 if law.neg_exp_coef else 0)


@inlined
def frailty_exponent(law: LogFrailtyDensity, k: int) -> float:
    return law.loadings[k] if k < law.loadings.size else -1.0


@inlined
def choose_grid(step: float, clusters: ClusterStatistics, law: LogFrailtyDensity) -> QuadratureGrid:
    """A gap, or a negative power of ``w``, may put a cliff anywhere in the left tail."""
    can_stretch = law.theta >= _WIDE and clusters.interval_cumhaz.size == 0
    for k in range(count_exponents(law)):
        can_stretch &= frailty_exponent(law, k) >= 0
    return QuadratureGrid(step, _STRETCH if can_stretch else 0.0)


@inlined
def node_offset_and_width(grid: QuadratureGrid, j: int) -> tuple[float, float]:
    """The offset of node ``j``, and its width in steps."""
    widening = exp(min(-j / _PACE, _MOST_EXPONENT))
    return grid.step * (j - grid.stretch * (widening - 1)), 1 + grid.stretch * widening / _PACE


@inlined_in_numba_ir
def tabulate_node_chunk(grid: QuadratureGrid, law: LogFrailtyDensity, first: int, side: int) -> NodeChunk:
    """The run that goes to one side, 1 or -1, from node ``first``. Node 0 is the mode."""
    nodes = NodeChunk(_new_run(), _new_run(), _new_runs(), _new_runs(), _new_runs(), _new_run())
    for n in range(NODE_CHUNK_SIZE):
        nodes.x[n], nodes.width[n] = node_offset_and_width(grid, first + side * n)
        nodes.max_magnification[n] = 1.0
    for k in range(count_exponents(law)):
        a = frailty_exponent(law, k)
        for n in range(NODE_CHUNK_SIZE):
            power = min(a * nodes.x[n], _MOST_EXPONENT)
            nodes.exp_ax[k, n] = exp(power)
            nodes.expm1_minus_ax[k, n], nodes.remainder[k, n] = expm1_minus_x(power, nodes.exp_ax[k, n])
            nodes.max_magnification[n] += nodes.exp_ax[k, n]
    return nodes
