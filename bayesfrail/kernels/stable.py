"""Laplace derivatives of the positive stable law and of the PVF law, which is its exponential tilt.

Both are ``L * base**-d * sum(c[d, j] z**j)``, where ``c[m + 1, j] = c[m, j - 1] + (m - j alpha) c[m, j]``. The table
holds ``log c`` and its derivative in alpha. It is built once for each alpha, by a recursion on the ratios of
neighbouring coefficients, which cannot overflow and needs no logarithms for the rows that no cluster uses.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import builder, helper, kernel
from bayesfrail.kernels.laplace import Triple, blank, conditional_mean, settled, transform
from bayesfrail.kernels.special import exprel2

MAX_EVENTS = 10_000


@builder
def _table(events: Array, alpha: float) -> Array:
    """Row ``d`` of the coefficients starts at column ``table[0, d]``; the directory itself comes first."""
    most = 1
    for d in events:
        most = max(most, d if d <= MAX_EVENTS else 0)
    start = np.zeros(most + 1, np.int64)
    for d in events:
        if 0 < d <= most:
            start[d] = 1
    size = most + 1
    for d in range(1, most + 1):
        if start[d]:
            start[d], size = size, size + d
    table = np.zeros((2, size))
    ratio, slope = np.zeros(most + 2), np.zeros(most + 2)  # c[m, j - 1] / c[m, j], and d log c[m, j]
    growth, shrink, mixed = np.ones(most + 2), np.ones(most + 2), np.zeros(most + 2)
    for m in range(1, most + 1):
        table[0, m] = start[m]
        if alpha == 1:
            continue
        if start[m]:
            log_c = 0.0
            for j in range(m, 0, -1):
                table[0, start[m] + j - 1], table[1, start[m] + j - 1] = log_c, slope[j]
                log_c += math.log(ratio[j])
        for i in range(m):
            k = np.uint64(i + 1)  # unsigned, so that the loop vectorises
            weight = (m - i - 1) + (i + 1) * (1 - alpha)
            growth[k] = ratio[k] + weight
            shrink[k] = 1 / growth[k]
            mixed[k] = ratio[k] * slope[i] + weight * slope[k] - (i + 1)
        for i in range(m):
            k = np.uint64(i + 1)
            ratio[k] *= growth[i] * shrink[k]
            slope[k] = mixed[k] * shrink[k]
        ratio[m + 1] = growth[m]
    return table


@helper
def _polynomial(d: int, log_z: float, alpha: float, table: Array) -> tuple[float, float, float]:
    """``log(sum(c[d, j] z**(j - d)))``, the mean of ``d - j`` under its terms, and its derivative in alpha."""
    if d < 2:
        return 0.0, 0.0, 0.0
    if alpha == 1:  # only j = d is left, but the others have a slope
        slope, term = 0.0, 0.5 * d * (d - 1) * math.exp(-log_z)
        for k in range(2, d + 1):
            slope -= term
            term *= (d - k) * (k - 1) / (k + 1) * math.exp(-log_z)
        return 0.0, 0.0, slope
    start, top = int(table[0, d]) - 1, -math.inf
    for j in range(1, d + 1):
        top = max(top, table[0, start + j] + (j - d) * log_z)
    total = short = slope = 0.0
    for j in range(1, d + 1):
        log_term = table[0, start + j] + (j - d) * log_z - top
        if log_term > -80:
            term = math.exp(log_term)
            total += term
            short += term * (d - j)
            slope += term * table[1, start + j]
    return top + math.log(total), short / total, slope / total


@helper
def _pvf(d: int, s: float, alpha: float, table: Array) -> tuple[float, float, float]:
    log_base = math.log1p(s)
    y = alpha * log_base
    bend, d_bend = exprel2(y)
    log_sum, short, slope = _polynomial(d, y, alpha, table)
    excess = d * (1 - alpha) + short * alpha
    value = log_sum - log_base * (1 + y * bend) - d * (1 - alpha) * log_base
    return value, -(math.exp(y) + excess) / (1 + s), slope + log_base * (d - short - log_base * (bend + y * d_bend))


@helper
def _posstab(d: int, s: float, alpha: float, table: Array) -> tuple[float, float, float]:
    if s == 0:
        if alpha == 1:
            return 0.0, -1.0, -math.inf if d else 0.0
        return math.inf if d else 0.0, -math.inf, -math.inf if d else 0.0
    log_s = math.log(s)
    power = math.exp(alpha * log_s)
    log_sum, short, slope = _polynomial(d, math.log(alpha) + alpha * log_s, alpha, table)
    value = log_sum - power + d * (math.log(alpha) - (1 - alpha) * log_s)
    d_s = -(alpha * power + d * (1 - alpha) + short * alpha) / s
    return value, d_s, slope + (d - short) * (1 / alpha + log_s) - power * log_s


@builder
def _both(events: Array, s: Array, theta: Array, tilted: bool) -> Triple:
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        alpha = theta[m]
        valid = 0 < alpha <= 1 or (tilted and alpha == 0)
        table = _table(events[m], alpha if valid else 1.0)
        for i in range(s.shape[1]):
            d = events[m, i]
            done, known = settled(d, s[m, i], valid and d <= MAX_EVENTS)
            if done:
                result = known, known, known
            else:
                result = _pvf(d, s[m, i], alpha, table) if tilted else _posstab(d, s[m, i], alpha, table)
            value[m, i], d_s[m, i], d_theta[m, i] = result
    return value, d_s, d_theta


@transform
def pvf(events: Array, s: Array, theta: Array) -> Triple:
    return _both(events, s, theta, True)


@transform
def posstab(events: Array, s: Array, theta: Array) -> Triple:
    return _both(events, s, theta, False)


@conditional_mean
def pvf_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_pvf(d, s, theta, table)[1]


@kernel("i1 f")
def coefficients(events: Array, alpha: float) -> Array:
    """The table for the given event counts."""
    return _table(events, alpha)


@kernel("i2 f2 f1 f2")
def draw_blocks(events: Array, log_z: Array, theta: Array, uniform: Array) -> Array:
    """Draw ``j`` with probability proportional to ``c[d, j] z**j``."""
    blocks = events.copy()
    for m in range(events.shape[0]):
        table = _table(events[m], theta[m])
        for i in range(events.shape[1]):
            d = events[m, i]
            if d < 2 or theta[m] == 1:
                continue
            left, log_sum = uniform[m, i], _polynomial(d, log_z[m, i], theta[m], table)[0]
            for j in range(1, d):
                left -= math.exp(table[0, int(table[0, d]) + j - 1] + (j - d) * log_z[m, i] - log_sum)
                if left < 0:
                    blocks[m, i] = j
                    break
    return blocks
