"""The array that a baseline kernel fills: the log cumulative hazard and log hazard, with their first derivatives.

Times enter as their logs, ``u``. ``phi`` is the vector of a baseline's unconstrained parameters, which each kernel's
docstring lists. The array, ``out``, is ``(N_CURVES, GRAD_PHI + n_phi, n_times)``, or longer on its last axis; the
constants below name the entries of the first two. Only the flexible baselines read the argument ``basis``.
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
LOG_T_HAZARD = 1  # log(t h(t)), the log hazard of log time
N_CURVES = 2

# The second axis.
VALUE = 0
GRAD_LOG_TIME = 1  # the derivative in u
GRAD_PHI = 2  # the derivative in column k of phi is at GRAD_PHI + k

TIMES_PER_BLOCK = 1024  # times computed at once, so that their values stay in the processor's nearest caches
_CACHE_LINE = 8  # floats in a cache line

# ``(u, phi, basis, out, times)``: fill ``out`` at the indices ``times``, for one vector ``phi``. The caller overwrites
# the values at time 0, with ``fill_zero_times``.
baseline_signature = KernelSignature("f1 f1 f3 F3 r")
call_baseline = baseline_signature.call_by_address


@inlined
def cache_padded_length(length: int) -> int:
    """Round up to an odd number of cache lines, since rows a multiple of 4 kB apart compete for one cache set."""
    return ((length + _CACHE_LINE - 1) // _CACHE_LINE | 1) * _CACHE_LINE


@allocating_helper
def empty_cache_aligned(n_rows: int, width: int) -> Array:
    """Return an empty matrix that begins on a cache line, so that no SIMD vector lies across two."""
    buffer = np.empty(n_rows * width + _CACHE_LINE)
    first = -(np.int64(buffer.ctypes.data) // buffer.itemsize) % _CACHE_LINE
    return buffer[first : first + n_rows * width].reshape((n_rows, width))


@kernel_helper
def set_zero_cumhaz(out: Array, j: int) -> None:
    """Give time ``j`` a cumulative hazard of 0, and set its log hazard and every derivative to 0."""
    for k in range(out.shape[1]):
        out[LOG_CUMHAZ, k, j] = out[LOG_T_HAZARD, k, j] = 0.0
    out[LOG_CUMHAZ, VALUE, j] = -math.inf


@kernel_helper
def fill_zero_times(u: Array, out: Array) -> None:
    """Apply ``set_zero_cumhaz`` wherever the time is 0."""
    n_zeros = 0
    for j in range(u.size):  # a loop that vectorises, since there are seldom any
        n_zeros += u[j] == -math.inf
    if n_zeros:
        for j in range(u.size):
            if u[j] == -math.inf:
                set_zero_cumhaz(out, j)


@kernel_helper
def _fill(address: int, u: Array, row: Array, phi: Array, basis: Array, out: Array) -> None:
    """Fill ``out``, with one call of the kernel for each run of times that share a row of ``phi``."""
    first = 0
    for last in range(1, u.size + 1):
        if last == u.size or row[last] != row[first]:
            call_baseline(address, (u, phi[row[first]], basis, out, unsigned_range(first, last)))
            first = last
    fill_zero_times(u, out)


@kernel("i f1 i1 f2 f3 i")
def evaluate_baseline(address: int, u: Array, row: Array, phi: Array, basis: Array, depth: int) -> Array:
    """Return the first ``depth`` rows of each curve, ``(N_CURVES, depth, n_times)``, from the kernel at ``address``.

    ``phi`` is ``(n_sets, n_phi)``. ``u`` and ``row`` are ``(n_times,)``, and time ``j`` has the parameters
    ``phi[row[j]]``.
    """
    result = np.empty((N_CURVES, depth, u.size))
    width = cache_padded_length(min(TIMES_PER_BLOCK, u.size))
    out = empty_cache_aligned(N_CURVES * (GRAD_PHI + phi.shape[1]), width).reshape((N_CURVES, -1, width))
    for first in range(0, u.size, TIMES_PER_BLOCK):
        last = min(first + TIMES_PER_BLOCK, u.size)
        _fill(address, u[first:last], row[first:last], phi, basis, out)
        for curve in range(N_CURVES):
            for k in range(depth):
                target = result[curve, k, first:last]
                for j in range(target.size):
                    target[j] = out[curve, k, j]
    return result
