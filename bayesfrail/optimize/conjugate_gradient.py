"""Solving a large linear system by its products alone."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array

_MOST_ITERATIONS = 500


def dot(a: Array, b: Array) -> float:
    """Not by BLAS, whose threads cost more than they save on one pass through memory."""
    return float(np.einsum("i,i", a, b))


def solve(apply: Callable[[Array], Array], b: Array, scale: Array, tolerance: float, start: Array | None) -> Array:
    """Solve ``apply(x) = b``, preconditioned by ``scale``. Unlike SciPy's solver, it stops at negative curvature."""
    x = np.zeros(len(b)) if start is None else start.copy()
    residual = b.copy() if start is None else b - apply(start)
    direction = scale * residual
    size = dot(residual, direction)
    goal = tolerance**2 * dot(b, scale * b)
    for iteration in range(_MOST_ITERATIONS):
        if not size > goal:
            break
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            return x if iteration else x + direction
        x += size / curvature * direction
        residual -= size / curvature * image

        scaled = scale * residual
        previous = size
        size = dot(residual, scaled)
        direction *= size / previous
        direction += scaled
    return x
