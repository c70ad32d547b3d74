"""Survival given the frailty, at every pair of a cumulative hazard ``H`` and a multiplier ``w`` of it.

That is ``exp(-w H)``, or its mean over unknown group effects, which is a function of ``log w + log H``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined_fma, kernel
from bayesfrail.kernels.special.elementary import exp

N_TERMS = 8  # of each piece's polynomial
_MAX_CUMHAZ = 100.0  # past this survival is taken as 0, since arithmetic on products that underflow is slow


@kernel("f2 f2")
def exponential_survival(cumhaz: Array, multiplier: Array) -> Array:
    """Return ``exp(-multiplier * cumhaz)``, shape ``(n_sets, n_nodes, n_points)``.

    ``cumhaz`` is ``(n_sets, n_points)``, and ``multiplier`` ``(n_sets, n_nodes)``.
    """
    n_sets, n_points = cumhaz.shape
    survival = np.empty((n_sets, multiplier.shape[1], n_points))
    for m in range(n_sets):
        for j in range(multiplier.shape[1]):
            factor = multiplier[m, j]
            for i in range(n_points):
                total = factor * cumhaz[m, i]
                value = exp(-min(total, _MAX_CUMHAZ))
                survival[m, j, i] = value if total <= _MAX_CUMHAZ else (0.0 if total > _MAX_CUMHAZ else math.nan)
    return survival


@inlined_fma
def _polynomial(table: Array, piece: int, x: float) -> float:
    value = table[piece, N_TERMS - 1]
    for k in range(N_TERMS - 2, -1, -1):
        value = value * x + table[piece, k]
    return value


@kernel("f3 f2 f2")
def tabulated_survival(table: Array, position: Array, shift: Array) -> Array:
    """Return a piecewise polynomial at ``position + shift``, shape ``(n_sets, n_nodes, n_points)``.

    ``position`` is ``(n_sets, n_points)``, and ``shift`` ``(n_sets, n_nodes)``. Piece ``p`` runs from ``p`` to
    ``p + 1``, and ``table[:, p]`` holds its ``N_TERMS`` coefficients of the powers of the distance from its middle.
    The function is constant outside the pieces.
    """
    n_sets, n_points = position.shape
    last = table.shape[1] - 0.5
    survival = np.empty((n_sets, shift.shape[1], n_points))
    for m in range(n_sets):
        set_table = table[m]
        for j in range(shift.shape[1]):
            node_shift = shift[m, j]
            for i in range(n_points):
                x = position[m, i] + node_shift
                inside = min(x, last) if x > 0 else 0.0
                piece = np.uint64(inside)
                value = _polynomial(set_table, piece, inside - piece - 0.5)
                survival[m, j, i] = math.nan if math.isnan(x) else value
    return survival
