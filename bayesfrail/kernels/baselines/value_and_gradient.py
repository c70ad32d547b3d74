"""A *jet*, which is what a baseline kernel fills: two curves and their first derivatives.

A jet is curves by derivatives by times. Times enter as their logs, ``u``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Family, builder, helper, inlined, kernel, span

# The first axis.
LOG_CUMHAZ = 0  # the log cumulative hazard
LOG_HAZARD = 1  # the log hazard of log time, which is that of time plus u
CURVES = 2

# The second axis.
VALUE = 0
BY_TIME = 1  # the derivative in u
BY_PHI = 2  # the derivative in column k of phi is at BY_PHI + k

BLOCK = 1024  # times that are worked at once, so that their jets stay in the processor's nearest caches
_LINE = 8  # numbers in a line of the cache

# ``(u, phi, basis, jet, times)``: fill the jet at these ``times``, under one law. What it gives at time 0 is replaced.
baseline = Family("f1 f1 f3 F3 r")
call_baseline = baseline.call


@inlined
def padded(length: int) -> int:
    """An odd number of lines, since rows that lie a multiple of 4 kB apart compete for the same place in the cache."""
    return ((length + _LINE - 1) // _LINE | 1) * _LINE


@builder
def aligned(rows: int, width: int) -> Array:
    """An empty matrix that begins where a line of the cache does, so that no vector lies across two."""
    spare = np.empty(rows * width + _LINE)
    first = -(np.int64(spare.ctypes.data) // spare.itemsize) % _LINE
    return spare[first : first + rows * width].reshape((rows, width))


@helper
def vanish(jet: Array, j: int) -> None:
    """No cumulative hazard, whatever the parameters."""
    for k in range(jet.shape[1]):
        jet[LOG_CUMHAZ, k, j] = jet[LOG_HAZARD, k, j] = 0.0
    jet[LOG_CUMHAZ, VALUE, j] = -math.inf


@helper
def settle_zeros(u: Array, jet: Array) -> None:
    """Fill the jet wherever the time is 0."""
    zeros = 0
    for j in range(u.size):  # a loop that vectorises, since there are seldom any
        zeros += u[j] == -math.inf
    if zeros:
        for j in range(u.size):
            if u[j] == -math.inf:
                vanish(jet, j)


@helper
def _fill(law: int, u: Array, row: Array, phi: Array, basis: Array, jet: Array) -> None:
    """By one call for each run of times that share a row of ``phi``."""
    first = 0
    for last in range(1, u.size + 1):
        if last == u.size or row[last] != row[first]:
            call_baseline(law, (u, phi[row[first]], basis, jet, span(first, last)))
            first = last
    settle_zeros(u, jet)


@kernel("i f1 i1 f2 f3 i")
def evaluate(law: int, u: Array, row: Array, phi: Array, basis: Array, depth: int) -> Array:
    """The first ``depth`` rows of each curve, at times that each go with a row of ``phi``. ``law`` is an address."""
    result = np.empty((CURVES, depth, u.size))
    width = padded(min(BLOCK, u.size))
    jet = aligned(CURVES * (BY_PHI + phi.shape[1]), width).reshape((CURVES, -1, width))
    for first in range(0, u.size, BLOCK):
        last = min(first + BLOCK, u.size)
        _fill(law, u[first:last], row[first:last], phi, basis, jet)
        for curve in range(CURVES):
            for k in range(depth):
                wanted = result[curve, k, first:last]
                for j in range(wanted.size):
                    wanted[j] = jet[curve, k, j]
    return result
