"""The Gorfine-Zucker-Hsu recursion for the baseline, and its adjoint, in near-linear time.

A jump is ``deaths / sum(weight * r * mean(N, c + r * cumhaz))`` over the clusters, where ``r`` is a cluster's summed
risk, ``N`` its events so far, and ``cumhaz`` the baseline before the jump. Over a block of ``cumhaz`` that sum is held
at Chebyshev nodes, and one cluster's term is swapped when its state changes. A term that the nodes do not resolve is
kept out of the sum and evaluated at every jump instead, so accuracy never rests on the choice of blocks.

*Changes* are sorted by slot. Change ``e`` takes effect after the jump in ``changes[0, e]``: cluster ``changes[1, e]``
gains ``changes[2, e]`` rows at risk, ``changes[3, e]`` events and ``risk[e]`` risk. A cluster's ``state`` is ``c, r,
N``, its rows at risk, and where its term is. Two rosters, with their lengths last, list the clusters that may be at
risk and those that may be evaluated directly.
"""

import math
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import helper, kernel

_N = 16
_NODES = (1 - np.cos(np.pi * np.arange(_N) / (_N - 1))) / 2
_SIGNS = np.array([0.5, *((-1.0) ** np.arange(1, _N - 1)), -0.5])
_C, _R, _EVENTS, _ROWS, _PLACE, _LISTED = range(6)  # _LISTED and the column after it: whether on each roster
_NOWHERE, _HELD, _DIRECT = 0.0, 1.0, 2.0


@helper
def _lagrange(x: float, out: Array) -> None:
    total = 0.0
    for n in range(_N):
        out[n] = _SIGNS[n] / (x - _NODES[n] if x != _NODES[n] else 1e-200)
        total += out[n]
    for n in range(_N):
        out[n] /= total


@helper
def _enlist(rosters: Array, which: int, state: Array, i: int) -> None:
    if not state[i, _LISTED + which]:
        state[i, _LISTED + which] = 1
        rosters[which, rosters[which, -1]] = i
        rosters[which, -1] += 1


@helper
def _prune(rosters: Array, which: int, state: Array) -> int:
    kept = 0
    for place in range(rosters[which, -1]):
        i = rosters[which, place]
        if state[i, _PLACE] == _DIRECT if which else state[i, _ROWS] > 0:
            rosters[which, kept] = i
            kept += 1
        else:
            state[i, _LISTED + which] = 0
    rosters[which, -1] = kept
    return kept


@helper
def _change(state: Array, rosters: Array, changes: Array, e: int, risk: float, cumhaz: float, sign: int) -> None:
    i = changes[1, e]
    state[i, _C] -= sign * risk * cumhaz
    state[i, _ROWS] += sign * changes[2, e]
    state[i, _EVENTS] += sign * changes[3, e]
    state[i, _R] = max(state[i, _R] + sign * risk, 0.0) if state[i, _ROWS] else 0.0
    state[i, _PLACE] = _NOWHERE
    if state[i, _ROWS]:
        _enlist(rosters, 0, state, i)


@helper
def _term(mean: Any, theta: float, table: Array, state: Array, i: int, cumhaz: float, more: int) -> float:
    s = max(state[i, _C] + state[i, _R] * cumhaz, 0.0)
    return state[i, _R] * mean(int(state[i, _EVENTS]) + more, s, theta, table)


@helper
def _place(
    mean: Any, theta: float, table: Array, state: Array, rosters: Array, i: int, start: float, width: float, held: Array
) -> bool:
    """Evaluate a cluster at the nodes, and say whether they resolve it: whether its last coefficient vanishes."""
    if not state[i, _ROWS]:
        return False
    if state[i, _C] + state[i, _R] * start >= -1e-13 * abs(state[i, _C]):
        last = 0.0
        for n in range(_N):
            held[i, n] = _term(mean, theta, table, state, i, start + width * _NODES[n], 0)
            last += _SIGNS[n] * held[i, n]
        if abs(last) <= 1e-10 * held[i, _N - 1]:
            state[i, _PLACE] = _HELD
            return True
    state[i, _PLACE] = _DIRECT
    _enlist(rosters, 1, state, i)
    return False


@helper
def _add(total: Array, factor: float, held: Array, i: int) -> None:
    for n in range(_N):
        total[n] += factor * held[i, n]


@kernel("mean f f2 f1 i2 f1 f1")
def forward(
    mean: Any, theta: float, table: Array, deaths: Array, changes: Array, risk: Array, weights: Array
) -> tuple[Array, Array]:
    """Each slot's jump; and the width of the block that begins at it, or 0."""
    size = weights.size
    state, rosters, held = np.zeros((size, 7)), np.zeros((2, size + 1), np.int64), np.empty((size, _N))
    jumps, widths, total, basis = np.zeros(deaths.size), np.zeros(deaths.size), np.zeros(_N), np.empty(_N)
    radius = 1 / max(mean(1, 0.0, theta, table) - mean(0, 0.0, theta, table), 1e-6)  # of the mean's smoothness in s
    cumhaz = start = width = 0.0
    shrink, budget, e = 1.0, 0, 0
    for k in range(deaths.size):
        if deaths[k] == 0:
            cumhaz = width = 0.0
        else:
            if width == 0:
                active, most = _prune(rosters, 0, state), 1e-300
                for place in range(active):
                    most = max(most, state[rosters[0, place], _R])
                start, width = cumhaz, shrink * 0.75 * (cumhaz + 0.5 * radius / most)
                widths[k], budget = width, 4 * _N * (active + 8)
                total[:] = 0.0
                for place in range(active):
                    i = rosters[0, place]
                    if _place(mean, theta, table, state, rosters, i, start, width, held):
                        _add(total, weights[i], held, i)
                shrink = shrink / 4 if _prune(rosters, 1, state) > 8 + active // 100 else min(1.0, 1.5 * shrink)
            _lagrange((cumhaz - start) / width, basis)
            denominator = 0.0
            for n in range(_N):
                denominator += basis[n] * total[n]
            for place in range(_prune(rosters, 1, state)):
                i = rosters[1, place]
                denominator += weights[i] * _term(mean, theta, table, state, i, cumhaz, 0)
            jumps[k] = deaths[k] / denominator
            cumhaz += jumps[k]
            if not 0 < cumhaz < math.inf:
                jumps[k:] = math.nan
                break
            budget -= rosters[1, -1]
            if cumhaz > start + width or budget < 0:
                width = 0.0
        while e < risk.size and changes[0, e] == k:
            i = changes[1, e]
            if state[i, _PLACE] == _HELD:
                _add(total, -weights[i], held, i)
            _change(state, rosters, changes, e, risk[e], cumhaz, 1)
            if width > 0 and _place(mean, theta, table, state, rosters, i, start, width, held):
                _add(total, weights[i], held, i)
            e += 1
    return jumps, widths


@helper
def _settle(sign: float, i: int, held: Array, slopes: Array, moments: Array, influence: Array, by_c: Array) -> None:
    """Credit a held cluster with its share of the jumps gathered in ``moments``."""
    for m in range(moments.shape[0]):
        direct = through_c = 0.0
        for n in range(_N):
            direct += held[i, n] * moments[m, n]
            through_c += slopes[i, n] * moments[m, n]
        influence[i, m] += sign * direct
        by_c[i, m] += sign * through_c


@helper
def _slope(mean: Any, theta: float, table: Array, state: Array, i: int, cumhaz: float, term: float) -> float:
    """The derivative of a cluster's term in ``c``: minus ``r`` times the frailty's conditional variance."""
    return -term * (_term(mean, theta, table, state, i, cumhaz, 1) - term) / max(state[i, _R], 1e-300)


@kernel("mean f f2 f1 i2 f1 f1 f1 f1 f1 f2")
def backward(
    mean: Any, theta: float, table: Array, deaths: Array, changes: Array, risk: Array, weights: Array,
    jumps: Array, cumhaz: Array, widths: Array, seeds: Array,
) -> Array:  # fmt: skip
    """The derivative in each cluster's weight of ``seeds.T @ jumps``, from one sweep back through ``forward``."""
    size, outputs = weights.size, seeds.shape[1]
    state, rosters = np.zeros((size, 7)), np.zeros((2, size + 1), np.int64)
    held, slopes, total, basis = np.empty((size, _N)), np.empty((size, _N)), np.zeros(_N), np.empty(_N)
    influence, by_c, moments = np.zeros((size, outputs)), np.zeros((size, outputs)), np.zeros((outputs, _N))
    by_cumhaz, by_sum = np.zeros(outputs), np.zeros(outputs)
    earlier = np.empty(
        (risk.size, 2)
    )  # c and r before each change: undoing it by subtraction would leave rounding error
    for e in range(risk.size):
        earlier[e, 0], earlier[e, 1] = state[changes[1, e], _C], state[changes[1, e], _R]
        _change(state, rosters, changes, e, risk[e], cumhaz[changes[0, e]], 1)
    start = width = 0.0
    e = risk.size
    for k in range(deaths.size - 1, -1, -1):
        last = e
        while e > 0 and changes[0, e - 1] == k:
            e -= 1
            i = changes[1, e]
            if state[i, _PLACE] == _HELD:
                _settle(1.0, i, held, slopes, moments, influence, by_c)
                _add(total, -weights[i] * state[i, _R], slopes, i)
            for m in range(outputs):
                by_cumhaz[m] -= risk[e] * weights[i] * by_c[i, m]
            _change(state, rosters, changes, e, risk[e], cumhaz[k], -1)
            state[i, _C], state[i, _R] = earlier[e, 0], earlier[e, 1]
        if deaths[k] == 0:
            by_cumhaz[:] = 0.0
            continue
        opening = width == 0
        if opening:
            first = k
            while widths[first] == 0:
                first -= 1
            start, width = cumhaz[first - 1], widths[first]
        for place in range(_prune(rosters, 0, state) if opening else last - e):
            i = rosters[0, place] if opening else changes[1, e + place]
            if state[i, _PLACE] == _NOWHERE and _place(mean, theta, table, state, rosters, i, start, width, held):
                for n in range(_N):
                    slopes[i, n] = _slope(mean, theta, table, state, i, start + width * _NODES[n], held[i, n])
                _settle(-1.0, i, held, slopes, moments, influence, by_c)
                _add(total, weights[i] * state[i, _R], slopes, i)
        _lagrange((cumhaz[k - 1] - start) / width, basis)
        slope = 0.0
        for n in range(_N):
            slope += basis[n] * total[n]
        for m in range(outputs):
            by_deaths = (by_cumhaz[m] + seeds[k, m]) * jumps[k] / deaths[k]
            by_sum[m] = -by_deaths * jumps[k]
            for change in range(e, last):
                influence[changes[1, change], m] += changes[3, change] * by_deaths
            for n in range(_N):
                moments[m, n] += by_sum[m] * basis[n]
        for place in range(_prune(rosters, 1, state)):
            i = rosters[1, place]
            term = _term(mean, theta, table, state, i, cumhaz[k - 1], 0)
            own = _slope(mean, theta, table, state, i, cumhaz[k - 1], term)
            slope += weights[i] * state[i, _R] * own
            for m in range(outputs):
                influence[i, m] += by_sum[m] * term
                by_c[i, m] += by_sum[m] * own
        for m in range(outputs):
            by_cumhaz[m] += by_sum[m] * slope
        if widths[k] > 0:
            for place in range(_prune(rosters, 0, state)):
                i = rosters[0, place]
                if state[i, _PLACE] == _HELD:
                    _settle(1.0, i, held, slopes, moments, influence, by_c)
                state[i, _PLACE] = _NOWHERE
            width = 0.0
            total[:] = 0.0
            moments[:] = 0.0
    return influence
