"""Newton and quasi-Newton steps within bounds.

Progress is measured by the *decrement*, ``gradient @ inverse(information) @ gradient``. It is twice the gain that a
quadratic model still expects. For a log likelihood it is also the squared distance to the maximum in standard errors,
so a tolerance on it means the same in every model.

The line search and the BFGS update are those of Nocedal and Wright (2006), Numerical Optimization, chapters 3 and 6.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.optimize.objective import Iterate, Objective, clip_to_bounds, evaluate_objective

_TOO_SMALL_FOR_THREADS = 32  # rows of a matrix
_MIN_CURVATURE = 1e-12  # stands in for anything flatter, so that a singular information still gives a finite step

# Far from the maximum a quadratic model is not to be trusted, so one step moves a coordinate by at most
# _MAX_STEP + _MAX_RELATIVE_STEP * |x|. The second term lets a coordinate that is running away gather speed.
_MAX_STEP = 1.5
_MAX_RELATIVE_STEP = 0.3

_MAX_BACKTRACKS = 25  # each at least halves the step, so the last is under 1e-7 of the first
_SUFFICIENT_GAIN = 1e-4  # Armijo's rule: the share of the gain that the slope promises which a step must deliver
_MIN_BACKTRACK_FRACTION = 0.1  # a step that fails is cut to between these shares of itself
_MAX_BACKTRACK_FRACTION = 0.5

# The rounding error allowed to a value is _ROUNDING * (|value| + _CANCELLED_SIZE). The second term is for a value that
# is near 0 only because its terms cancel.
_ROUNDING = 1e-13
_CANCELLED_SIZE = 100

_MAX_GRADIENT_CHANGE = 1e50  # a gradient that changes by more has all but overflowed, and says nothing about curvature


class ScaledEigensystem(NamedTuple):
    """The eigensystem of an information matrix scaled to a unit diagonal, so that the coordinates' units drop out."""

    eigenvalues: Array  # in rising order
    directions: Array  # a column for each eigenvalue, back in the coordinates' own units
    scale: Array  # the root of the diagonal


class NewtonStep(NamedTuple):
    """A Newton step."""

    direction: Array  # at its full length
    is_free: Array  # which coordinates it moves
    decrement: float


def scaled_eigensystem(information: Array) -> ScaledEigensystem:
    """Decompose an information matrix, taking entries that are not finite as 0."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), _MIN_CURVATURE))
    scaled = np.nan_to_num(information / np.outer(scale, scale), posinf=0, neginf=0)
    eigenvalues, vectors = np.linalg.eigh(scaled)
    return ScaledEigensystem(eigenvalues, vectors / scale[:, None], scale)


def _cholesky_inverse(information: Array) -> Array | None:
    """Invert by Cholesky's method, which is much the quicker; or return None unless safely positive definite."""
    diagonal = information.diagonal()
    if not diagonal.size or not diagonal.min() > _MIN_CURVATURE:
        return None
    # SciPy's BLAS is not NumPy's, and its threads would compete with those that NumPy's products leave spinning.
    with thread_pool.single_threaded_blas if diagonal.size > _TOO_SMALL_FOR_THREADS else nullcontext():
        root, failed = lapack.dpotrf(information, lower=True)
        if failed:
            return None
        inverse_root, _ = lapack.dtrtri(root, lower=True)
    result = inverse_root.T @ inverse_root
    flatness = result.diagonal() @ diagonal  # the sum of the reciprocals of the scaled eigenvalues
    return result if flatness < 1 / _MIN_CURVATURE else None


def invert_information(information: Array, free: Array) -> Array:
    """Return the inverse among the ``free`` coordinates, and 0 elsewhere. Negative eigenvalues are made positive."""
    block = np.s_[:, :] if free.all() else np.ix_(free, free)
    result = np.zeros(information.shape)
    inverse = _cholesky_inverse(information[block])
    if inverse is None:
        eigenvalues, directions, _ = scaled_eigensystem(information[block])
        inverse = (directions / np.maximum(np.abs(eigenvalues), _MIN_CURVATURE)) @ directions.T
    result[block] = inverse
    return result


def newton_step(objective: Objective, point: Iterate, movable: Array) -> NewtonStep:
    """Return the step in the ``movable`` coordinates, less any that the gradient or the step presses on a bound."""
    free = movable & ~_blocked(objective, point.x, point.gradient)
    direction = invert_information(point.known_information, free) @ point.gradient
    also_blocked = free & _blocked(objective, point.x, direction)
    if also_blocked.any():
        free = free & ~also_blocked
        direction = invert_information(point.known_information, free) @ point.gradient
    return NewtonStep(direction, free, decrement=float(point.gradient @ direction))


def _blocked(objective: Objective, x: Array, direction: Array) -> Array:
    """Return which coordinates rest on a bound that ``direction`` does not lead away from."""
    below = (x <= objective.lower) & (direction <= 0)
    above = (x >= objective.upper) & (direction >= 0)
    return below | above


def backtracking_line_search(objective: Objective, point: Iterate, direction: Array) -> Iterate | None:
    """Backtrack along ``direction`` until Armijo's rule holds, and update the information by BFGS.

    Return None if no step length satisfies the rule.
    """
    max_step = _MAX_STEP + _MAX_RELATIVE_STEP * np.abs(point.x)
    overshoot = np.abs(direction / max_step).max(initial=0)
    length = 1 / max(overshoot, 1)
    noise = _ROUNDING * (abs(point.value) + _CANCELLED_SIZE)
    for _ in range(_MAX_BACKTRACKS):
        new = evaluate_objective(objective, clip_to_bounds(objective, point.x + length * direction))
        step = new.x - point.x
        promised = point.gradient @ step
        gain = new.value - point.value
        if not new.is_finite:
            length *= _MIN_BACKTRACK_FRACTION
        elif gain >= _SUFFICIENT_GAIN * max(promised, 0) - noise and step.any():
            fall = point.gradient - new.gradient
            return replace(new, information=_bfgs_update(point.known_information, step, fall))
        else:
            length *= _backtrack_fraction(promised, gain)
    return None


def _backtrack_fraction(promised: float, gain: float) -> float:
    """Return the fraction of a failed step to try next: the top of the parabola with its first slope and gain."""
    shortfall = promised - gain
    if shortfall > 0:
        top = promised / (2 * shortfall)
        return min(max(top, _MIN_BACKTRACK_FRACTION), _MAX_BACKTRACK_FRACTION)
    return _MIN_BACKTRACK_FRACTION


def _bfgs_update(information: Array, s: Array, y: Array) -> Array:
    """Return ``B - B s s'B / s'B s + y y' / y's``, for the step ``s`` and the gradient's fall ``y`` over it.

    The information ``B`` is left as it is unless both it and the objective curve downwards along the step.
    """
    Bs = information @ s
    sBs = Bs @ s
    ys = y @ s
    if ys > 0 and sBs > 0 and np.abs(y).max() < _MAX_GRADIENT_CHANGE:
        return information - Bs[:, None] * Bs / sBs + y[:, None] * y / ys
    return information


def quasi_newton_ascent(
    objective: Objective, point: Iterate, movable: Array, tolerance: float, steps: int
) -> tuple[Iterate, float]:
    """Take at most ``steps`` quasi-Newton steps, until the decrement is below ``tolerance`` or none gains.

    Returns the last point and its decrement.
    """
    step = newton_step(objective, point, movable)
    for _ in range(steps):
        if step.decrement < tolerance:
            break
        new = backtracking_line_search(objective, point, step.direction)
        if new is None:
            break
        point = new
        step = newton_step(objective, point, movable)
    return point, step.decrement
