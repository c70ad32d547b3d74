"""Laplace derivatives of the positive stable law and of the PVF law, which is its exponential tilt.

Both are ``L * base**-d * sum(c[d, j] z**j)``, where ``c[m + 1, j] = c[m, j - 1] + (m - j alpha) c[m, j]``.

- Positive stable: ``log L = -s**alpha``, ``base = s`` and ``z = alpha s**alpha``.
- PVF: ``log L = (1 - z) / alpha``, ``base = 1 + s`` and ``z = (1 + s)**alpha``.

The table holds ``log c`` and its derivative in alpha. It is built once for each alpha, by a recursion on the ratios of
neighbouring coefficients, which cannot overflow and needs no logarithms for the rows that no cluster uses. It begins
with a directory: ``c[d, 1]`` to ``c[d, d]`` are in the columns from ``table[_DIRECTORY, d]`` on.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, kernel, kernel_helper
from bayesfrail.kernels.frailty.laplace_transform import (
    ClusterLogIntegral,
    check_edge_case,
    conditional_mean_kernel,
    laplace_transform_kernel,
    tabulator,
)
from bayesfrail.kernels.special.cancellation_free import exprel2

MAX_EVENTS = 10_000  # in one cluster; the table takes time in proportion to the square

# The rows of the table. The directory has the first columns of one.
_LOG_C = 0
_BY_ALPHA = 1
_DIRECTORY = 0

_NEGLIGIBLE = -80  # the log of a term over the largest, below which it is not worth an exponential


class _Polynomial(NamedTuple):
    """``sum(c[d, j] z**(j - d))``."""

    log: float
    shortfall: float  # the mean of d - j under its terms, which is minus the log's derivative in log z
    by_alpha: float  # the log's derivative, at a fixed z


@allocating_helper
def _directory(events: Array) -> tuple[Array, int]:
    """The column at which each event count's coefficients start, or 0 if it does not occur; and the table's width."""
    most = 1
    for d in events:
        if d <= MAX_EVENTS:
            most = max(most, d)
    start = np.zeros(most + 1, np.int64)
    for d in events:
        if 0 < d <= most:
            start[d] = 1
    width = most + 1
    for d in range(1, most + 1):
        if start[d]:
            start[d] = width
            width += d
    return start, width


@allocating_helper
def _table(events: Array, alpha: float) -> Array:
    """The table for the given event counts. At ``alpha = 1`` it needs no coefficients."""
    start, width = _directory(events)
    most = start.size - 1
    table = np.zeros((2, width))
    ratio = np.zeros(most + 2)  # c[m, j - 1] / c[m, j]
    slope = np.zeros(most + 2)  # the derivative of log c[m, j] in alpha
    growth = np.ones(most + 2)  # c[m + 1, j] / c[m, j]
    shrink = np.ones(most + 2)  # 1 / growth
    change = np.zeros(most + 2)  # the derivative of c[m + 1, j] in alpha, over c[m, j]
    for m in range(1, most + 1):
        table[_DIRECTORY, m] = start[m]
        if alpha == 1:
            continue
        if start[m]:
            log_c = 0.0  # c[m, m] is 1
            for k in range(m, 0, -1):
                table[_LOG_C, start[m] + k - 1] = log_c
                table[_BY_ALPHA, start[m] + k - 1] = slope[k]
                log_c += math.log(ratio[k])

        # From row m to row m + 1.
        for i in range(m):
            j = np.uint64(i + 1)  # unsigned, so that the loop vectorises
            weight = (m - i - 1) + (i + 1) * (1 - alpha)  # m - j alpha, without cancellation
            growth[j] = ratio[j] + weight
            shrink[j] = 1 / growth[j]
            change[j] = ratio[j] * slope[i] + weight * slope[j] - (i + 1)
        for i in range(m):
            j = np.uint64(i + 1)
            ratio[j] *= growth[i] * shrink[j]
            slope[j] = change[j] * shrink[j]
        ratio[m + 1] = growth[m]
    return table


@kernel_helper
def _log_term(d: int, j: int, log_z: float, table: Array, before: int) -> float:
    """``log(c[d, j] z**(j - d))``, where ``before`` is the column before that of ``c[d, 1]``."""
    return table[_LOG_C, before + j] + (j - d) * log_z


@kernel_helper
def _polynomial(d: int, log_z: float, alpha: float, table: Array) -> _Polynomial:
    """The sum for ``d`` events, taken relative to its largest term."""
    if d < 2:
        return _Polynomial(log=0.0, shortfall=0.0, by_alpha=0.0)
    if alpha == 1:  # only j = d is left, but the others have a slope
        by_alpha = 0.0
        term = 0.5 * d * (d - 1) * math.exp(-log_z)
        for k in range(2, d + 1):
            by_alpha -= term
            term *= (d - k) * (k - 1) / (k + 1) * math.exp(-log_z)
        return _Polynomial(log=0.0, shortfall=0.0, by_alpha=by_alpha)

    before = int(table[_DIRECTORY, d]) - 1
    largest = -math.inf
    for j in range(1, d + 1):
        largest = max(largest, _log_term(d, j, log_z, table, before))
    total = shortfall = by_alpha = 0.0
    for j in range(1, d + 1):
        log_term = _log_term(d, j, log_z, table, before) - largest
        if log_term > _NEGLIGIBLE:
            term = math.exp(log_term)
            total += term
            shortfall += term * (d - j)
            by_alpha += term * table[_BY_ALPHA, before + j]
    return _Polynomial(largest + math.log(total), shortfall / total, by_alpha / total)


@kernel_helper
def _pvf(d: int, s: float, alpha: float, table: Array) -> ClusterLogIntegral:
    """One cluster under the PVF law, in a form that holds down to ``alpha = 0``."""
    log_base = math.log1p(s)
    log_z = alpha * log_base
    bend, d_bend = exprel2(log_z)
    exponent = log_base * (1 + log_z * bend)  # -log L
    polynomial = _polynomial(d, log_z, alpha, table)

    value = polynomial.log - exponent - d * (1 - alpha) * log_base
    from_events = d * (1 - alpha) + polynomial.shortfall * alpha
    d_s = -(math.exp(log_z) + from_events) / (1 + s)
    through_z = d - polynomial.shortfall - log_base * (bend + log_z * d_bend)
    return ClusterLogIntegral(value, d_s, grad_theta=polynomial.by_alpha + log_base * through_z)


@kernel_helper
def _posstab(d: int, s: float, alpha: float, table: Array) -> ClusterLogIntegral:
    """One cluster under the positive stable law."""
    if s == 0:  # the value is then the log of the d-th moment, which is infinite unless d = 0 or alpha = 1
        d_theta = -math.inf if d else 0.0
        if alpha == 1:
            return ClusterLogIntegral(0.0, -1.0, d_theta)
        return ClusterLogIntegral(math.inf if d else 0.0, -math.inf, d_theta)
    log_s = math.log(s)
    exponent = math.exp(alpha * log_s)  # -log L
    log_z = math.log(alpha) + alpha * log_s
    polynomial = _polynomial(d, log_z, alpha, table)

    value = polynomial.log - exponent + d * (math.log(alpha) - (1 - alpha) * log_s)
    d_s = -(alpha * exponent + d * (1 - alpha) + polynomial.shortfall * alpha) / s
    through_z = (d - polynomial.shortfall) * (1 / alpha + log_s)
    return ClusterLogIntegral(value, d_s, grad_theta=polynomial.by_alpha + through_z - exponent * log_s)


@tabulator
def stable_table(events: Array, theta: float) -> Array:
    """An index that is out of range needs no coefficients."""
    return _table(events, theta if 0 <= theta <= 1 else 1.0)


@laplace_transform_kernel(table=stable_table)
def pvf(events: Array, s: Array, theta: float, table: Array, value: Array, d_s: Array, d_theta: Array) -> None:
    """The power variance function law of mean 1 and index ``alpha = theta``."""
    for i in range(s.size):
        is_settled, known = check_edge_case(events[i], s[i], 0 <= theta <= 1 and events[i] <= MAX_EVENTS)
        integral = ClusterLogIntegral(known, known, known) if is_settled else _pvf(events[i], s[i], theta, table)
        value[i], d_s[i], d_theta[i] = integral


@laplace_transform_kernel(table=stable_table)
def posstab(events: Array, s: Array, theta: float, table: Array, value: Array, d_s: Array, d_theta: Array) -> None:
    """The positive stable law of index ``alpha = theta``."""
    for i in range(s.size):
        is_settled, known = check_edge_case(events[i], s[i], 0 < theta <= 1 and events[i] <= MAX_EVENTS)
        integral = ClusterLogIntegral(known, known, known) if is_settled else _posstab(events[i], s[i], theta, table)
        value[i], d_s[i], d_theta[i] = integral


@conditional_mean_kernel
def pvf_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_pvf(d, s, theta, table).grad_exposure


@kernel("i1 f")
def coefficient_table(events: Array, alpha: float) -> Array:
    """The table for the given event counts."""
    return _table(events, alpha)


@kernel("i2 f2 f1 f2")
def draw_jump_counts(events: Array, log_z: Array, theta: Array, uniform: Array) -> Array:
    """Draw ``j`` with probability proportional to ``c[d, j] z**j``, by inverting its distribution at ``uniform``."""
    blocks = events.copy()
    for m in range(events.shape[0]):
        table = _table(events[m], theta[m])
        for i in range(events.shape[1]):
            d = events[m, i]
            if d < 2 or theta[m] == 1:
                continue
            log_total = _polynomial(d, log_z[m, i], theta[m], table).log
            before = int(table[_DIRECTORY, d]) - 1
            left = uniform[m, i]
            for j in range(1, d):
                left -= math.exp(_log_term(d, j, log_z[m, i], table, before) - log_total)
                if left < 0:
                    blocks[m, i] = j
                    break
    return blocks
