"""The frailty integrals of the positive stable distribution and its exponential tilt, the PVF.

For a cluster with ``d`` events and the summed cumulative hazard ``s``, both Laplace transforms ``L`` have

    (-1)**d L^(d)(s) = L base**-d sum(c[d, j] z**j),  where  c[m + 1, j] = c[m, j - 1] + (m - j alpha) c[m, j].

- Positive stable: ``log L = -s**alpha``, ``base = s`` and ``z = alpha s**alpha``.
- PVF (power variance function): ``log L = (1 - z) / alpha``, ``base = 1 + s`` and ``z = (1 + s)**alpha``.

A table holds ``log c`` and its derivative in alpha. It is built once for each alpha, by a recursion on the ratios of
neighbouring coefficients, which cannot overflow and needs no logarithms for event counts that no cluster has. It begins
with a *directory*: ``c[d, 1]`` to ``c[d, d]`` are in the columns from ``table[_DIRECTORY, d]`` on.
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

# The rows of the table. The directory takes up the first columns of row 0.
_LOG_C = 0
_GRAD_ALPHA = 1
_DIRECTORY = 0

_MIN_LOG_TERM = -80  # the log of a term over the largest, below which it is not worth an exponential


class _Polynomial(NamedTuple):
    """The log of ``sum(c[d, j] z**(j - d))``, and its derivatives."""

    log: float
    shortfall: float  # the mean of d - j under its terms, which is minus the log's derivative in log z
    grad_alpha: float  # the log's derivative in alpha, at a fixed z


@allocating_helper
def _build_directory(events: Array) -> tuple[Array, int]:
    """Return the first column of each event count's coefficients (0 if no cluster has it), and the table's width."""
    max_events = 1
    for d in events:
        if d <= MAX_EVENTS:
            max_events = max(max_events, d)
    start = np.zeros(max_events + 1, np.int64)
    for d in events:
        if 0 < d <= max_events:
            start[d] = 1
    width = max_events + 1
    for d in range(1, max_events + 1):
        if start[d]:
            start[d] = width
            width += d
    return start, width


@allocating_helper
def _build_table(events: Array, alpha: float) -> Array:
    """Return the table for the given event counts. At ``alpha = 1`` it needs no coefficients."""
    start, width = _build_directory(events)
    max_events = start.size - 1
    table = np.zeros((2, width))
    ratio = np.zeros(max_events + 2)  # c[m, j - 1] / c[m, j]
    slope = np.zeros(max_events + 2)  # the derivative of log c[m, j] in alpha
    growth = np.ones(max_events + 2)  # c[m + 1, j] / c[m, j]
    shrink = np.ones(max_events + 2)  # 1 / growth
    change = np.zeros(max_events + 2)  # the derivative of c[m + 1, j] in alpha, over c[m, j]
    for m in range(1, max_events + 1):
        table[_DIRECTORY, m] = start[m]
        if alpha == 1:
            continue
        if start[m]:
            log_c = 0.0  # c[m, m] is 1
            for k in range(m, 0, -1):
                table[_LOG_C, start[m] + k - 1] = log_c
                table[_GRAD_ALPHA, start[m] + k - 1] = slope[k]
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
def _log_term(d: int, j: int, log_z: float, table: Array, column_offset: int) -> float:
    """Return ``log(c[d, j] z**(j - d))``, where ``c[d, j]`` is in column ``column_offset + j``."""
    return table[_LOG_C, column_offset + j] + (j - d) * log_z


@kernel_helper
def _polynomial(d: int, log_z: float, alpha: float, table: Array) -> _Polynomial:
    """Return the ``_Polynomial`` for ``d`` events, summed relative to its largest term."""
    if d < 2:
        return _Polynomial(log=0.0, shortfall=0.0, grad_alpha=0.0)
    if alpha == 1:  # only j = d is left, but the others have a slope
        grad_alpha = 0.0
        term = 0.5 * d * (d - 1) * math.exp(-log_z)
        for k in range(2, d + 1):
            grad_alpha -= term
            term *= (d - k) * (k - 1) / (k + 1) * math.exp(-log_z)
        return _Polynomial(log=0.0, shortfall=0.0, grad_alpha=grad_alpha)

    column_offset = int(table[_DIRECTORY, d]) - 1
    largest = -math.inf
    for j in range(1, d + 1):
        largest = max(largest, _log_term(d, j, log_z, table, column_offset))
    total = shortfall = grad_alpha = 0.0
    for j in range(1, d + 1):
        log_term = _log_term(d, j, log_z, table, column_offset) - largest
        if log_term > _MIN_LOG_TERM:
            term = math.exp(log_term)
            total += term
            shortfall += term * (d - j)
            grad_alpha += term * table[_GRAD_ALPHA, column_offset + j]
    return _Polynomial(largest + math.log(total), shortfall / total, grad_alpha / total)


@kernel_helper
def _pvf(d: int, s: float, alpha: float, table: Array) -> ClusterLogIntegral:
    """Return one cluster's log integral under a PVF frailty, in a form that holds down to ``alpha = 0``."""
    log_base = math.log1p(s)
    log_z = alpha * log_base
    exprel, grad_exprel = exprel2(log_z)
    exponent = log_base * (1 + log_z * exprel)  # -log L
    polynomial = _polynomial(d, log_z, alpha, table)

    value = polynomial.log - exponent - d * (1 - alpha) * log_base
    from_events = d * (1 - alpha) + polynomial.shortfall * alpha
    grad_s = -(math.exp(log_z) + from_events) / (1 + s)
    through_z = d - polynomial.shortfall - log_base * (exprel + log_z * grad_exprel)
    return ClusterLogIntegral(value, grad_s, grad_theta=polynomial.grad_alpha + log_base * through_z)


@kernel_helper
def _posstab(d: int, s: float, alpha: float, table: Array) -> ClusterLogIntegral:
    """Return one cluster's log integral under a positive stable frailty."""
    if s == 0:  # the value is then the log of the d-th moment, which is infinite unless d = 0 or alpha = 1
        grad_theta = -math.inf if d else 0.0
        if alpha == 1:
            return ClusterLogIntegral(0.0, -1.0, grad_theta)
        return ClusterLogIntegral(math.inf if d else 0.0, -math.inf, grad_theta)
    log_s = math.log(s)
    exponent = math.exp(alpha * log_s)  # -log L
    log_z = math.log(alpha) + alpha * log_s
    polynomial = _polynomial(d, log_z, alpha, table)

    value = polynomial.log - exponent + d * (math.log(alpha) - (1 - alpha) * log_s)
    grad_s = -(alpha * exponent + d * (1 - alpha) + polynomial.shortfall * alpha) / s
    through_z = (d - polynomial.shortfall) * (1 / alpha + log_s)
    return ClusterLogIntegral(value, grad_s, grad_theta=polynomial.grad_alpha + through_z - exponent * log_s)


@tabulator
def stable_table(events: Array, theta: float) -> Array:
    """Return the table at ``alpha = theta``, without coefficients if that is out of range."""
    return _build_table(events, theta if 0 <= theta <= 1 else 1.0)


@laplace_transform_kernel(table=stable_table)
def pvf(events: Array, s: Array, theta: float, table: Array, value: Array, grad_s: Array, grad_theta: Array) -> None:
    """Fill the log integrals of a PVF frailty of mean 1 and index ``alpha = theta``."""
    for i in range(s.size):
        is_edge_case, edge_value = check_edge_case(events[i], s[i], 0 <= theta <= 1 and events[i] <= MAX_EVENTS)
        integral = (
            ClusterLogIntegral(edge_value, edge_value, edge_value)
            if is_edge_case
            else _pvf(events[i], s[i], theta, table)
        )
        value[i], grad_s[i], grad_theta[i] = integral


@laplace_transform_kernel(table=stable_table)
def posstab(
    events: Array, s: Array, theta: float, table: Array, value: Array, grad_s: Array, grad_theta: Array
) -> None:
    """Fill the log integrals of a positive stable frailty of index ``alpha = theta``."""
    for i in range(s.size):
        is_edge_case, edge_value = check_edge_case(events[i], s[i], 0 < theta <= 1 and events[i] <= MAX_EVENTS)
        integral = (
            ClusterLogIntegral(edge_value, edge_value, edge_value)
            if is_edge_case
            else _posstab(events[i], s[i], theta, table)
        )
        value[i], grad_s[i], grad_theta[i] = integral


@conditional_mean_kernel
def pvf_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_pvf(d, s, theta, table).grad_exposure


@kernel("i1 f")
def coefficient_table(events: Array, alpha: float) -> Array:
    """Return the table for the given event counts, to a caller in Python."""
    return _build_table(events, alpha)


@kernel("i2 f2 f1 f2")
def draw_jump_counts(events: Array, log_z: Array, theta: Array, uniform: Array) -> Array:
    """Draw each cluster's ``j`` with probability proportional to ``c[d, j] z**j``, by inverting the CDF at ``uniform``.

    The frailty is a sum of jumps, and ``j`` is the number of them that its ``d`` events come from. ``theta`` is
    ``(n_sets,)``; the other arrays, and the result, are ``(n_sets, n_clusters)``.
    """
    jumps = events.copy()
    for m in range(events.shape[0]):
        table = _build_table(events[m], theta[m])
        for i in range(events.shape[1]):
            d = events[m, i]
            if d < 2 or theta[m] == 1:
                continue
            log_total = _polynomial(d, log_z[m, i], theta[m], table).log
            column_offset = int(table[_DIRECTORY, d]) - 1
            remaining = uniform[m, i]
            for j in range(1, d):
                remaining -= math.exp(_log_term(d, j, log_z[m, i], table, column_offset) - log_total)
                if remaining < 0:
                    jumps[m, i] = j
                    break
    return jumps
