"""Inverting an increasing function whose slope is known."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array

LOG_LIMIT = 690.0


def invert(function: Callable[[Array], tuple[Array, Array]], target: Array, start: Array) -> Array:
    """Solve ``function(x)[0] = target`` elementwise by Newton's method, kept inside a shrinking bracket.

    ``x`` is a logarithm. It is infinite where the root lies beyond the range of floating point. SciPy's elementwise
    solvers take no slope, and need three times the evaluations.
    """
    x = np.clip(np.broadcast_to(start, target.shape), 1 - LOG_LIMIT, LOG_LIMIT - 1)
    low, high = np.full(x.shape, -LOG_LIMIT), np.full(x.shape, LOG_LIMIT)
    moved = np.full(x.shape, np.inf)
    with np.errstate(all="ignore"):
        active = np.isfinite(target)
        for _ in range(200):
            value, slope = function(x)
            below = value < target
            low, high = np.where(below, x, low), np.where(below, high, x)
            step = (target - value) / slope
            wanted = x + step
            trusted = (wanted >= low) & (wanted <= high) & np.isfinite(slope) & (np.abs(step) < 0.9 * moved)
            new = np.where(active, np.where(trusted, wanted, (low + high) / 2), x)
            moved, x = np.abs(new - x), new
            active &= moved > np.where(trusted, 1e-11, 1e-13) * (1 + np.abs(x))
            if not active.any():
                break
    x = np.where(np.abs(x) > LOG_LIMIT - 1e-6, np.copysign(np.inf, x), x)
    return np.where(np.isfinite(target), x, target)
