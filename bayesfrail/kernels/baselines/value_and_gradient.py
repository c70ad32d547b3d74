"""A *jet*, which is what a baseline kernel fills: two curves and their first derivatives.

A jet is curves by derivatives by times. Times enter as their logs, ``u``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    KernelSignature,
    allocating_helper,
    inlined,
    kernel,
    kernel_helper,
    unsigned_range,
)

# The first axis.
LOG_CUMHAZ = 0  # the log cumulative hazard
LOG_HAZARD = 1  # the log hazard of log time, which is that of time plus u
N_CURVES = 2

# The second axis.
VALUE = 0
GRAD_LOG_TIME = 1  # the derivative in u
GRAD_PHI = 2  # the derivative in column k of phi is at BY_PHI + k

TIMES_PER_BLOCK = 1024  # times that are worked at once, so that their jets stay in the processor's nearest caches
_LINE = 8  # numbers in a line of the cache

# ``(u, phi, basis, jet, times)``: fill the jet at these ``times``, under one law. What it gives at time 0 is replaced.
baseline_signature = KernelSignature("f1 f1 f3 F3 r")
call_baseline = baseline_signature.call_by_address


@inlined
def cache_padded_length(length: int) -> int:
    """An odd number of lines, since rows that lie a multiple of 4 kB apart compete for the same place in the cache."""
    return ((length + _LINE - 1) // _LINE | 1) * _LINE


@allocating_helper
def empty_cache_aligned(rows: int, width: int) -> Array:
    """An empty matrix that begins where a line of the cache does, so that no vector lies across two."""
    spare = np.empty(rows * width + _LINE)
    first = -(np.int64(spare.ctypes.data) // spare.itemsize) % _LINE
    return spare[first : first + rows * width].reshape((rows, width))


@kernel_helper
def set_zero_cumhaz(jet: Array, j: int) -> None:
    """No cumulative hazard, whatever the parameters."""
    for k in range(jet.shape[1]):
        jet[LOG_CUMHAZ, k, j] = jet[LOG_HAZARD, k, j] = 0.0
    jet[LOG_CUMHAZ, VALUE, j] = -math.inf


@kernel_helper
def fill_zero_times(u: Array, jet: Array) -> None:
    """Fill the jet wherever the time is 0."""
    zeros = 0
    for j in range(u.size):  # a loop that vectorises, since there are seldom any
        zeros += u[j] == -math.inf
    if zeros:
        for j in range(u.size):
            if u[j] == -math.inf:
                set_zero_cumhaz(jet, j)


@kernel_helper
def _fill(law: int, u: Array, row: Array, phi: Array, basis: Array, jet: Array) -> None:
    """By one call for each run of times that share a row of ``phi``."""
    first = 0
    for last in range(1, u.size + 1):
        if last == u.size or row[last] != row[first]:
            call_baseline(law, (u, phi[row[first]], basis, jet, unsigned_range(first, last)))
            first = last
    fill_zero_times(u, jet)


@kernel("i f1 i1 f2 f3 i")
def evaluate_baseline(law: int, u: Array, row: Array, phi: Array, basis: Array, depth: int) -> Array:
    """The first ``depth`` rows of each curve, at times that each go with a row of ``phi``. ``law`` is an address."""
    result = np.empty((N_CURVES, depth, u.size))
    width = cache_padded_length(min(TIMES_PER_BLOCK, u.size))
    jet = empty_cache_aligned(N_CURVES * (GRAD_PHI + phi.shape[1]), width).reshape((N_CURVES, -1, width))
    for first in range(0, u.size, TIMES_PER_BLOCK):
        last = min(first + TIMES_PER_BLOCK, u.size)
        _fill(law, u[first:last], row[first:last], phi, basis, jet)
        for curve in range(N_CURVES):
            for k in range(depth):
                wanted = result[curve, k, first:last]
                for j in range(wanted.size):
                    wanted[j] = jet[curve, k, j]
    return result
