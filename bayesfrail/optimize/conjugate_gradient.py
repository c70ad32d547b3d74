"""The preconditioned conjugate gradient method, which solves a linear system from matrix-vector products alone."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array

_MAX_ITERATIONS = 500


def dot(a: Array, b: Array) -> float:
    """Return the dot product without BLAS, whose threads cost more than they save on one pass through memory."""
    return float(np.einsum("i,i", a, b))


def solve(
    matvec: Callable[[Array], Array], b: Array, preconditioner: Array, tolerance: float, start: Array | None
) -> Array:
    """Solve ``matvec(x) = b``, with a diagonal preconditioner, to the relative residual ``tolerance``.

    Unlike SciPy's solver, it stops at negative curvature.
    """
    x = np.zeros(len(b)) if start is None else start.copy()
    residual = b.copy() if start is None else b - matvec(start)
    direction = preconditioner * residual
    squared_norm = dot(residual, direction)
    threshold = tolerance**2 * dot(b, preconditioner * b)
    for iteration in range(_MAX_ITERATIONS):
        if not squared_norm > threshold:
            break
        product = matvec(direction)
        curvature = dot(direction, product)
        if not curvature > 0:
            return x if iteration else x + direction
        x += squared_norm / curvature * direction
        residual -= squared_norm / curvature * product

        preconditioned = preconditioner * residual
        previous = squared_norm
        squared_norm = dot(residual, preconditioned)
        direction *= squared_norm / previous
        direction += preconditioned
    return x
