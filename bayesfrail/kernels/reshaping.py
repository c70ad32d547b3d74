"""The jets of rows whose moves change the shape of their law, as ``kernels.moved`` asks for them."""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.baselines import ASINH_SHAPE, LEVEL, gompertz_at
from bayesfrail.kernels.jets import BY_PHI, CURVES, call_baseline
from bayesfrail.kernels.jit import Family, Integer, Matrix, Vector, builder, helper, span
from bayesfrail.kernels.movers import call_mover

_COMPLEX_STEP = 1e-30  # its square is lost beside any value, so a derivative by it is exact
_IRREGULAR = math.pi  # mixes a row's moves into one number, by which alike rows are brought together


class Moves(NamedTuple):
    """The addresses of a law's kernel and of its mover; the first column to move; and the moves, columns by rows."""

    baseline: Integer
    mover: Integer
    first: Integer
    log_unit: Vector
    values: Matrix


# ``(moves, u, phi, basis, jet, by_moves, times)``: as a baseline's kernel, and fill ``by_moves``, which is curves by
# the columns of ``phi`` by times.
reshaper = Family(Moves, "f1 f1 f3 F3 F3 r", allocates=True)
call_reshaper = reshaper.call


@reshaper
def gompertz(moves: Moves, u: Array, phi: Array, basis: Array, jet: Array, by_moves: Array, times: range) -> None:
    """The hazard at time 0 stays as it is. The shape is a rate, so its moves are on the user's clock."""
    unit = math.exp(moves.log_unit[0])
    shape = math.sinh(phi[ASINH_SHAPE])
    level = phi[LEVEL]
    own = moves.values[ASINH_SHAPE]
    for j in times:
        gompertz_at(u[j], level - unit * own[j], shape + unit * own[j], 1.0, jet, j)
    d_shape = math.cosh(phi[ASINH_SHAPE])
    for curve in range(CURVES):
        for j in times:
            by_shape = jet[curve, BY_PHI + ASINH_SHAPE, j]
            by_moves[curve, ASINH_SHAPE, j] = unit * (by_shape - jet[curve, BY_PHI + LEVEL, j])
            jet[curve, BY_PHI + ASINH_SHAPE, j] = by_shape * d_shape


@helper
def _are_alike(moves: Moves, columns: int, one: int, other: int) -> bool:
    differing = 0
    for column in range(moves.first, columns):
        differing += moves.values[column, one] != moves.values[column, other]
    return differing == 0


@builder
def _by_kind(moves: Moves, columns: int, start: int, stop: int) -> Array:
    """The places of some rows, with alike ones together."""
    keys = np.zeros(stop - start)
    for column in range(moves.first, columns):
        for j in range(keys.size):
            keys[j] = keys[j] * _IRREGULAR + moves.values[column, start + j]
    return start + np.argsort(keys, kind="mergesort")


@helper
def _move(moves: Moves, row: int, phi: Array, given: Array, found: Array, moved: Array, slopes: Array) -> None:
    """One row's ``phi``; and by the complex step, its slopes in the stratum's columns and then in the row's moves."""
    columns = phi.size
    for column in range(columns):
        given[column] = phi[column]
        given[columns + column] = moves.values[column, row] if column >= moves.first else 0.0
    for k in range(2 * columns):
        if columns <= k < columns + moves.first:
            continue
        given[k] += _COMPLEX_STEP * 1j
        call_mover(moves.mover, (given[:columns], given[columns:], found))
        given[k] = given[k].real
        for column in range(columns):
            moved[column] = found[column].real
            slopes[k, column] = found[column].imag / _COMPLEX_STEP


@helper
def _scatter(own: Array, slopes: Array, first: int, places: Array, jet: Array, by_moves: Array) -> None:
    """From the jet of some alike rows, in their ``own`` law's columns, to their places in the block's."""
    columns = slopes.shape[1]
    for curve in range(CURVES):
        for i in range(places.size):
            j = places[i]
            for k in range(BY_PHI):
                jet[curve, k, j] = own[curve, k, i]
            for column in range(columns):
                by_stratum = by_move = 0.0
                for k in range(columns):
                    by_stratum += slopes[column, k] * own[curve, BY_PHI + k, i]
                    by_move += slopes[columns + column, k] * own[curve, BY_PHI + k, i]
                jet[curve, BY_PHI + column, j] = by_stratum
                if column >= first:
                    by_moves[curve, column, j] = by_move


@reshaper
def by_kinds(moves: Moves, u: Array, phi: Array, basis: Array, jet: Array, by_moves: Array, times: range) -> None:
    """For any law that has a mover, by a call of its kernel for each set of rows that move alike."""
    columns = phi.size
    order = _by_kind(moves, columns, numba.int64(times.start), numba.int64(times.stop))
    own_times = np.empty(order.size)
    own_jet = np.empty((CURVES, BY_PHI + columns, order.size))
    given = np.empty(2 * columns, np.complex128)
    found = np.empty(columns, np.complex128)
    moved = np.empty(columns)
    slopes = np.zeros((2 * columns, columns))
    first = 0
    for last in range(1, order.size + 1):
        own_times[last - 1 - first] = u[order[last - 1]]
        if last == order.size or not _are_alike(moves, columns, order[first], order[last]):
            _move(moves, order[first], phi, given, found, moved, slopes)
            call_baseline(moves.baseline, (own_times, moved, basis, own_jet, span(0, last - first)))
            _scatter(own_jet, slopes, moves.first, order[first:last], jet, by_moves)
            first = last
