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
_LEAST_CURVATURE = 1e-12  # stands in for anything flatter, so that a singular information still gives a finite step

# Far from the maximum a quadratic model is not to be trusted, so one step moves a coordinate by at most
# _STRIDE + _RELATIVE_STRIDE * |x|. The second term lets a coordinate that is running away gather speed.
_STRIDE = 1.5
_RELATIVE_STRIDE = 0.3

_MAX_BACKTRACKS = 25  # each at least halves the step, so the last is under 1e-7 of the first
_SUFFICIENT_GAIN = 1e-4  # Armijo's rule: the share of the gain that the slope promises which a step must deliver
_HARSHEST_CUT = 0.1  # a step that fails is cut to between these shares of itself
_MILDEST_CUT = 0.5

# The rounding error allowed to a value is _ROUNDING * (|value| + _CANCELLED). The second term is for a value that is
# near 0 only because its terms cancel.
_ROUNDING = 1e-13
_CANCELLED = 100

_WILDEST_CHANGE = 1e50  # a gradient that changes by more has all but overflowed, and says nothing about curvature


class ScaledEigensystem(NamedTuple):
    """The eigensystem of an information matrix scaled to a unit diagonal, so that the coordinates' units drop out."""

    eigenvalues: Array  # in rising order
    directions: Array  # a column for each value, back in the coordinates' own units
    scale: Array  # the root of the diagonal


class NewtonStep(NamedTuple):
    """A Newton step."""

    direction: Array  # at its full length
    is_free: Array  # which coordinates it moves
    decrement: float


def scaled_eigensystem(information: Array) -> ScaledEigensystem:
    """Decompose an information matrix, taking entries that are not finite as 0."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), _LEAST_CURVATURE))
    scaled = np.nan_to_num(information / np.outer(scale, scale), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(scaled)
    return ScaledEigensystem(values, vectors / scale[:, None], scale)


def _plain_inverse(information: Array) -> Array | None:
    """By Cholesky's method, which takes a fraction of the time; or None unless every curvature is safely above 0."""
    diagonal = information.diagonal()
    if not diagonal.size or not diagonal.min() > _LEAST_CURVATURE:
        return None
    # SciPy's BLAS is not NumPy's, and its threads would compete with those that NumPy's products leave spinning.
    with thread_pool.single_threaded_blas if diagonal.size > _TOO_SMALL_FOR_THREADS else nullcontext():
        root, failed = lapack.dpotrf(information, lower=True)
        if failed:
            return None
        inverse_root, _ = lapack.dtrtri(root, lower=True)
    result = inverse_root.T @ inverse_root
    flatness = result.diagonal() @ diagonal  # the sum of the reciprocals of the spectrum's values
    return result if flatness < 1 / _LEAST_CURVATURE else None


def invert_information(information: Array, free: Array) -> Array:
    """The inverse among the free coordinates and 0 elsewhere, with any wrong-signed curvature turned round."""
    block = np.s_[:, :] if free.all() else np.ix_(free, free)
    result = np.zeros(information.shape)
    plain = _plain_inverse(information[block])
    if plain is None:
        values, directions, _ = scaled_eigensystem(information[block])
        plain = (directions / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ directions.T
    result[block] = plain
    return result


def newton_step(objective: Objective, point: Iterate, movable: Array) -> NewtonStep:
    """The step in the movable coordinates, less those that the gradient or the step presses against a bound."""
    free = movable & ~_blocked(objective, point.x, point.gradient)
    direction = invert_information(point.known_information, free) @ point.gradient
    also_blocked = free & _blocked(objective, point.x, direction)
    if also_blocked.any():
        free = free & ~also_blocked
        direction = invert_information(point.known_information, free) @ point.gradient
    return NewtonStep(direction, free, decrement=float(point.gradient @ direction))


def _blocked(objective: Objective, x: Array, direction: Array) -> Array:
    """Which coordinates rest on a bound that ``direction`` does not lead away from."""
    below = (x <= objective.lower) & (direction <= 0)
    above = (x >= objective.upper) & (direction >= 0)
    return below | above


def backtracking_line_search(objective: Objective, point: Iterate, direction: Array) -> Iterate | None:
    """Go along ``direction`` as far as pays, and update the information by BFGS. None if no length pays."""
    stride = _STRIDE + _RELATIVE_STRIDE * np.abs(point.x)
    strides = np.abs(direction / stride).max(initial=0)
    length = 1 / max(strides, 1)
    noise = _ROUNDING * (abs(point.value) + _CANCELLED)
    for _ in range(_MAX_BACKTRACKS):
        new = evaluate_objective(objective, clip_to_bounds(objective, point.x + length * direction))
        moved = new.x - point.x
        promised = point.gradient @ moved
        gain = new.value - point.value
        if not new.is_finite:
            length *= _HARSHEST_CUT
        elif gain >= _SUFFICIENT_GAIN * max(promised, 0) - noise and moved.any():
            fall = point.gradient - new.gradient
            return replace(new, information=_bfgs_update(point.known_information, moved, fall))
        else:
            length *= _cut(promised, gain)
    return None


def _cut(promised: float, gain: float) -> float:
    """The share of a failed step to try next: the top of the parabola that has its starting slope and its gain."""
    shortfall = promised - gain
    if shortfall > 0:
        top = promised / (2 * shortfall)
        return min(max(top, _HARSHEST_CUT), _MILDEST_CUT)
    return _HARSHEST_CUT


def _bfgs_update(information: Array, moved: Array, fall: Array) -> Array:
    """``B - B s s'B / s'B s + y y' / y's``, where ``s`` is the move and ``y`` the fall of the gradient over it.

    The information ``B`` is left as it is unless both it and the objective bend downwards along the move.
    """
    expected_fall = information @ moved
    expected_bend = expected_fall @ moved
    bend = fall @ moved
    if bend > 0 and expected_bend > 0 and np.abs(fall).max() < _WILDEST_CHANGE:
        return information - expected_fall[:, None] * expected_fall / expected_bend + fall[:, None] * fall / bend
    return information


def quasi_newton_ascent(
    objective: Objective, point: Iterate, movable: Array, tolerance: float, steps: int
) -> tuple[Iterate, float]:
    """Take at most ``steps`` quasi-Newton steps, until the decrement is below ``tolerance`` or no step pays.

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
