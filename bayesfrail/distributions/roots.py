"""Inverting an increasing function whose slope is known."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array

MAX_ABS_LOG = 690.0  # exp(690) is about 5e299, which leaves a margin below the largest float

_MAX_STEPS = 200  # bisection alone needs 54
_MAX_STEP_RATIO = 0.9  # a Newton step is trusted only if under this fraction of the last step, so that it cannot cycle
_BOUNDARY_TOLERANCE = 1e-6  # a search that ends this near an end of the first bracket found no root in it

# The relative size of a final step. Bisection leaves an error as large as its step, and Newton's method far less.
_NEWTON_TOLERANCE = 1e-11
_BISECTION_TOLERANCE = 1e-13


@np.errstate(all="ignore")
def invert_increasing(function: Callable[[Array], tuple[Array, Array]], target: Array, start: Array) -> Array:
    """Solve ``value(x) = target`` elementwise by Newton's method, kept inside a shrinking bracket.

    ``function`` gives the value and the slope. ``x`` is a logarithm. It is infinite where the root lies beyond the
    range of floating point. SciPy's elementwise solvers take no slope, and need three times the evaluations.
    """
    x = np.clip(np.broadcast_to(start, target.shape), 1 - MAX_ABS_LOG, MAX_ABS_LOG - 1)
    low = np.full(x.shape, -MAX_ABS_LOG)
    high = np.full(x.shape, MAX_ABS_LOG)
    last_step = np.full(x.shape, np.inf)
    active = np.isfinite(target)
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        below = value < target
        low = np.where(below, x, low)
        high = np.where(below, high, x)

        step = (target - value) / slope
        newton = x + step
        bracketed = (newton >= low) & (newton <= high)
        trusted = bracketed & np.isfinite(slope) & (np.abs(step) < _MAX_STEP_RATIO * last_step)
        proposal = np.where(trusted, newton, (low + high) / 2)

        previous = x
        x = np.where(active, proposal, previous)
        last_step = np.abs(x - previous)
        tolerance = np.where(trusted, _NEWTON_TOLERANCE, _BISECTION_TOLERANCE)
        active &= last_step > tolerance * (1 + np.abs(x))
        if not active.any():
            break
    out_of_range = np.abs(x) > MAX_ABS_LOG - _BOUNDARY_TOLERANCE
    x = np.where(out_of_range, np.copysign(np.inf, x), x)
    return np.where(np.isfinite(target), x, target)
