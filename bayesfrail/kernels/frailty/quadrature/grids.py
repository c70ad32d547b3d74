"""Where the trapezoid rule puts its nodes on ``quadrature.integrand``, as offsets ``x`` from a cluster's mode.

A wide law's left tail is long, and smooth unless a cliff lies in it. There the grid is *stretched*: node ``j`` is at
``step (j - stretch expm1(-j / pace))``, which makes a tail that falls exponentially fall doubly so.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import inlined, spliced
from bayesfrail.kernels.frailty.quadrature.integrand import MOST_KINDS, Clusters, Law, bend
from bayesfrail.kernels.special.elementary import exp

_STRETCH = 0.4  # at 1, it would be less exact than an even grid
_PACE = 5.0  # nodes to each factor of e. The error in a normal tail is exp(-pace pi**2 / 2), or 2e-11.
_WIDE = 0.1  # below this theta the tail is short, and the derivative in theta gains by a symmetric grid

_MOST_EXPONENT = 600.0  # even the least exposure has ended the integrand long before, and nothing overflows
MOST_GROWTH = math.exp(_MOST_EXPONENT - 1)  # past this, a node may have been cut off there

RUN = 16  # nodes that are tabulated at once
_new_run = on_stack(RUN)
_new_runs = on_stack(MOST_KINDS + 1, RUN)


class Grid(NamedTuple):
    """The offsets of some lanes' nodes. With a ``stretch`` of 0 they are even."""

    step: float
    stretch: float


class Nodes(NamedTuple):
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
    growth: Array
    bend: Array
    remainder: Array
    reach: Array


@inlined
def count_exponents(law: Law) -> int:
    """The powers of ``w`` in the log integrand: the loadings and then, if the penalty has it, -1."""
    return law.loadings.size + (1 if law.down else 0)


@inlined
def exponent(law: Law, k: int) -> float:
    return law.loadings[k] if k < law.loadings.size else -1.0


@inlined
def grid_of(step: float, clusters: Clusters, law: Law) -> Grid:
    """A gap, or a negative power of ``w``, may put a cliff anywhere in the left tail."""
    can_stretch = law.theta >= _WIDE and clusters.gaps.size == 0
    for k in range(count_exponents(law)):
        can_stretch &= exponent(law, k) >= 0
    return Grid(step, _STRETCH if can_stretch else 0.0)


@inlined
def node_at(grid: Grid, j: int) -> tuple[float, float]:
    """The offset of node ``j``, and its width in steps."""
    widening = exp(min(-j / _PACE, _MOST_EXPONENT))
    return grid.step * (j - grid.stretch * (widening - 1)), 1 + grid.stretch * widening / _PACE


@spliced
def new_nodes(grid: Grid, law: Law, first: int, side: int) -> Nodes:
    """The run that goes to one side, 1 or -1, from node ``first``. Node 0 is the mode."""
    nodes = Nodes(_new_run(), _new_run(), _new_runs(), _new_runs(), _new_runs(), _new_run())
    for n in range(RUN):
        nodes.x[n], nodes.width[n] = node_at(grid, first + side * n)
        nodes.reach[n] = 1.0
    for k in range(count_exponents(law)):
        a = exponent(law, k)
        for n in range(RUN):
            power = min(a * nodes.x[n], _MOST_EXPONENT)
            nodes.growth[k, n] = exp(power)
            nodes.bend[k, n], nodes.remainder[k, n] = bend(power, nodes.growth[k, n])
            nodes.reach[n] += nodes.growth[k, n]
    return nodes
