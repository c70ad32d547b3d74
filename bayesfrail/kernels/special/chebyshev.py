"""Chebyshev series, ``sum(coefficients[k] T[k](x))``, at many points ``x`` of ``[-1, 1]``."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined_fma, kernel, reassociating_helper

_BATCH_SIZE = 512  # points that go through the recurrence together
_new_row = stack_allocator(_BATCH_SIZE)


@inlined_fma
def _clenshaw(coefficients: Array, x: Array, sums: Array) -> None:
    """Fill ``sums`` with one series at up to ``_BATCH_SIZE`` points, by Clenshaw's recurrence."""
    b1 = _new_row()
    b2 = _new_row()
    for j in range(x.size):
        b1[j] = b2[j] = 0.0
    for k in range(coefficients.size - 1, 0, -1):
        coefficient = coefficients[k]
        for j in range(x.size):
            b0 = coefficient + 2 * x[j] * b1[j] - b2[j]
            b2[j] = b1[j]
            b1[j] = b0
    for j in range(x.size):
        sums[j] = coefficients[0] + x[j] * b1[j] - b2[j]


@kernel("f2 f2")
def evaluate_series(coefficients: Array, x: Array) -> Array:
    """Return the value of each series at its points.

    ``coefficients`` is ``(n_series, n_terms)``; ``x`` and the result are ``(n_series, n_points)``.
    """
    sums = np.empty(x.shape)
    for m in range(x.shape[0]):
        for first in range(0, x.shape[1], _BATCH_SIZE):
            _clenshaw(coefficients[m], x[m, first : first + _BATCH_SIZE], sums[m, first : first + _BATCH_SIZE])
    return sums


@reassociating_helper
def _add_moments(x: Array, weights: Array, moments: Array) -> None:
    """Add ``sum(weights * T[k](x))`` to each ``moments[k]``.

    The weights are carried through ``T[k + 1] = 2 x T[k] - T[k - 1]``, in which ``T[-1]`` is ``x``.
    """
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
def weighted_moments(x: Array, weights: Array, n_terms: int) -> Array:
    """Return ``sum(weights * T[k](x))`` over each row of ``x``, as ``(n_series, n_terms)``.

    ``x`` is ``(n_series, n_points)``. ``weights`` has that shape, or one row for all.
    """
    sums = np.zeros((x.shape[0], n_terms))
    for m in range(x.shape[0]):
        row_weights = weights[m if weights.shape[0] > 1 else 0]
        for first in range(0, x.shape[1], _BATCH_SIZE):
            _add_moments(x[m, first : first + _BATCH_SIZE], row_weights[first : first + _BATCH_SIZE], sums[m])
    return sums
