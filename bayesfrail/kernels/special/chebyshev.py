"""Chebyshev series at many points of ``[-1, 1]``. Row ``m`` of ``x`` goes with row ``m`` of the coefficients."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined_fma, kernel, reassociating_helper

_BATCH = 512  # points that go through the recurrence together
_new_row = stack_allocator(_BATCH)


@inlined_fma
def _clenshaw(coefficients: Array, x: Array, sums: Array) -> None:
    later = _new_row()
    latest = _new_row()
    for j in range(x.size):
        later[j] = latest[j] = 0.0
    for k in range(coefficients.size - 1, 0, -1):
        coefficient = coefficients[k]
        for j in range(x.size):
            following = coefficient + 2 * x[j] * later[j] - latest[j]
            latest[j] = later[j]
            later[j] = following
    for j in range(x.size):
        sums[j] = coefficients[0] + x[j] * later[j] - latest[j]


@kernel("f2 f2")
def evaluate_series(coefficients: Array, x: Array) -> Array:
    """The sum of each series at each of its points."""
    sums = np.empty(x.shape)
    for m in range(x.shape[0]):
        for first in range(0, x.shape[1], _BATCH):
            _clenshaw(coefficients[m], x[m, first : first + _BATCH], sums[m, first : first + _BATCH])
    return sums


@reassociating_helper
def _add_moments(x: Array, weights: Array, moments: Array) -> None:
    """The weights are carried through ``T[k + 1] = 2 x T[k] - T[k - 1]``, in which ``T[-1]`` is ``x``."""
    before = _new_row()
    current = _new_row()
    for j in range(x.size):
        before[j] = weights[j] * x[j]
        current[j] = weights[j]
    for k in range(moments.size):
        total = 0.0
        for j in range(x.size):
            total += current[j]
            following = 2 * x[j] * current[j] - before[j]
            before[j] = current[j]
            current[j] = following
        moments[k] += total


@kernel("f2 f2 i")
def weighted_moments(x: Array, weights: Array, terms: int) -> Array:
    """For each row of ``x``, the weighted sum over its points of each of the first polynomials.

    ``weights`` has as many rows, or one for all.
    """
    sums = np.zeros((x.shape[0], terms))
    for m in range(x.shape[0]):
        own = weights[m if weights.shape[0] > 1 else 0]
        for first in range(0, x.shape[1], _BATCH):
            _add_moments(x[m, first : first + _BATCH], own[first : first + _BATCH], sums[m])
    return sums
