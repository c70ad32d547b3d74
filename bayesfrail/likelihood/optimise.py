"""Maximising a smooth function of a few parameters within bounds, and knowing when that has failed.

SciPy's optimisers report success on a likelihood that merely levels off. Newton steps tell the two apart: at a maximum
the slope collapses in one step, and along an asymptote it falls by a steady factor.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array


class Objective:
    """A function to maximise. Its coordinates should be scaled so that a change of 1 is large."""

    lower: Array
    upper: Array
    cheap_information = False  # if not, quasi-Newton steps fill in between evaluations of it

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        raise NotImplementedError

    def information(self, point: "Point", precise: bool) -> Array:
        """Minus the Hessian; by default from differences of the gradient, central ones if ``precise``."""
        x, size = point.x, len(point.x)
        known = np.ones(size) if point.information is None else np.abs(np.nan_to_num(np.diag(point.information), nan=1))
        steps = np.clip(
            (1e-4 if precise else 1e-5) / np.sqrt(known + 1e-300), 1e-11 * (1 + np.abs(x)), 1e-5 if precise else 1e-6
        )
        result = np.empty((size, size))
        for k in range(size):
            ends: list[tuple[float, Array]] = []
            for side in (1, -1):
                moved = x.copy()
                moved[k] += side * steps[k]
                wanted = precise or side == 1 or ends[0][0] == x[k]
                inside = wanted and self.lower[k] <= moved[k] <= self.upper[k]
                ends.append((moved[k], self(moved)[1]) if inside else (x[k], point.gradient))
            result[k] = (ends[1][1] - ends[0][1]) / (ends[0][0] - ends[1][0])
        return (result + result.T) / 2


@dataclass(frozen=True)
class Point:
    x: Array
    value: float
    gradient: Array
    information: Array | None = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and not np.isnan(self.gradient).any()


@dataclass(frozen=True)
class Maximum:
    x: Array
    value: float
    information: Array
    free: Array  # false for a coordinate that rests on its bound
    drift: Array | None = None  # if there is no maximum, the direction in which the search was heading


def evaluate(objective: Objective, x: Array, information: Array | None = None) -> Point:
    value, gradient = objective(x)
    return Point(x, value, np.clip(gradient, -1e100, 1e100), information)


def _spectrum(information: Array) -> tuple[Array, Array, Array]:
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(np.nan_to_num(information / np.outer(scale, scale), posinf=0, neginf=0))
    return values, vectors / scale[:, None], scale


def inverse(information: Array, free: Array) -> Array:
    """The inverse among the free coordinates and 0 elsewhere, with any wrong-signed curvature turned round."""
    result, block = np.zeros(information.shape), np.ix_(free, free)
    values, vectors, _ = _spectrum(information[block])
    result[block] = vectors / np.maximum(np.abs(values), 1e-12) @ vectors.T
    return result


def newton_step(objective: Objective, point: Point, movable: Array) -> tuple[Array, Array]:
    """The step, and the coordinates that it moves."""

    def blocked(direction: Array) -> Array:
        return ((point.x <= objective.lower) & (direction <= 0)) | ((point.x >= objective.upper) & (direction >= 0))

    free = movable & ~blocked(point.gradient)
    step = inverse(np.asarray(point.information), free) @ point.gradient
    if (again := free & blocked(step)).any():
        free = free & ~again
        step = inverse(np.asarray(point.information), free) @ point.gradient
    return step, free


def _search(objective: Objective, point: Point, step: Array) -> Point | None:
    """Go along ``step`` as far as pays, and update the information by BFGS."""
    reach = np.abs(step / (1.5 + 0.3 * np.abs(point.x))).max(initial=0)
    length, noise = 1 / max(reach, 1), 1e-13 * (abs(point.value) + 100)
    for _ in range(25):
        new = evaluate(objective, np.clip(point.x + length * step, objective.lower, objective.upper))
        moved = new.x - point.x
        promised = point.gradient @ moved
        if new.finite and new.value - point.value >= 1e-4 * max(promised, 0) - noise and moved.any():
            information, fall = np.asarray(point.information), point.gradient - new.gradient
            pushed = information @ moved
            if fall @ moved > 0 and pushed @ moved > 0 and np.abs(fall).max() < 1e50:
                information = (
                    information - np.outer(pushed, pushed) / (pushed @ moved) + np.outer(fall, fall) / (fall @ moved)
                )
            return replace(new, information=information)
        shortfall = promised - (new.value - point.value)
        length *= min(max(promised / (2 * shortfall), 0.1), 0.5) if new.finite and shortfall > 0 else 0.1
    return None


def climb(objective: Objective, point: Point, movable: Array, tolerance: float, steps: int) -> tuple[Point, float]:
    """Quasi-Newton steps until twice the gain still expected is below ``tolerance``. Returns that too."""
    while True:
        step, _ = newton_step(objective, point, movable)
        decrement = float(point.gradient @ step)
        if decrement < tolerance or steps == 0 or (new := _search(objective, point, step)) is None:
            return point, decrement
        point, steps = new, steps - 1


@np.errstate(all="ignore")
def maximise(
    objective: Objective, start: Array, movable: Array | None = None, information: Array | None = None
) -> Maximum:
    """Maximise over the ``movable`` coordinates. ``information`` is a guess at its value near ``start``."""
    movable = np.ones(len(start), bool) if movable is None else movable
    point, free = evaluate(objective, start, information), movable
    if not point.finite:
        return Maximum(start, -math.inf, np.eye(len(start)), movable, np.ones(len(start)))
    patience = 0 if objective.cheap_information else len(start) + 4
    trail, levelling, decrement = [start], 0, math.inf
    if information is not None:
        point, decrement = climb(objective, point, movable, 1e-9, 2 * patience)
    for _ in range(100 if objective.cheap_information else 60):
        precise = decrement < (1e-2 if objective.cheap_information else 1e-5)
        point = replace(point, information=objective.information(point, precise))
        curvature = np.asarray(point.information)
        step, free = newton_step(objective, point, movable)
        decrement = float(point.gradient @ step)
        values, vectors, scale = _spectrum(curvature[np.ix_(free, free)])
        flattest = np.zeros(len(start))
        if free.any():
            flattest[free] = vectors[:, 0] if scale.min() > 1e-4 else scale == scale.min()
        least = values.min(initial=1.0) if scale.min(initial=1.0) > 1e-4 else 0.0
        new = _search(objective, point, step) if decrement > 1e-18 else None
        if decrement < 1e-7 and (precise or objective.cheap_information):
            steady = new is not None and decrement > 1e-14 and new.gradient @ step > 0.1 * decrement
            if not steady and (least > 1e-4 or (least > 1e-8 and decrement < 1e-13)):
                best = new or point
                return Maximum(best.x, best.value, curvature, free)
            levelling += 1
            if levelling > 3 or new is None:
                return Maximum(point.x, point.value, curvature, free, step if steady else flattest)
        elif new is None and (precise or objective.cheap_information):
            if decrement < 1e-4 and least > 1e-4:  # rounding error has stopped the search, within 1% of an se
                return Maximum(point.x, point.value, curvature, free)
            break
        if new is None:
            decrement = 0.0
            continue
        point, decrement = (new, decrement) if levelling else climb(objective, new, movable, 1e-9, patience)
        trail.append(point.x)
    drift = point.x - trail[len(trail) // 3]
    return Maximum(
        point.x, point.value, np.asarray(point.information), free, drift if drift.any() else np.ones(len(start))
    )


@np.errstate(all="ignore")
def profile_bound(objective: Objective, best: Maximum, k: int, z: float, limit: float) -> float:
    """Where the profile of coordinate ``k``, on its way to ``limit``, has fallen by ``z**2 / 2``; else ``limit``."""
    estimate, side = best.x[k], math.copysign(1, limit - best.x[k])
    if estimate == limit:
        return limit
    others = np.arange(len(best.x)) != k
    column = inverse(best.information, best.free | ~others)[k]
    slope, distance = column / column[k], min(z * math.sqrt(column[k]), 1.0)
    x, information, inner, outer, room = best.x, best.information, 0.0, math.inf, abs(limit - estimate)
    for _ in range(60):
        distance = min(distance, room)
        goal = limit if distance == room else estimate + side * distance
        guess, plain = np.clip(x + slope * (goal - x[k]), objective.lower, objective.upper), x.copy()
        guess[k] = plain[k] = goal
        point = evaluate(objective, guess, information)
        if not (point.finite and best.value - point.value < 10 * z * z):
            point = max(
                (point, evaluate(objective, plain, information)), key=lambda p: p.value if p.finite else -math.inf
            )
        if point.finite:
            point, left = climb(objective, point, others, 1e-5, 8)
            for _ in range(10 if left >= 1e-5 else 0):
                point, left = climb(
                    objective, replace(point, information=objective.information(point, False)), others, 1e-5, 5
                )
                if left < 1e-5:
                    break
            root = math.sqrt(max(2 * (best.value - point.value) - left, 1e-300))
            if point.x[k] != x[k] and abs(point.x[k] - x[k]) > 0.1 * distance:
                slope = (point.x - x) / (point.x[k] - x[k])
            x, information = point.x, np.asarray(point.information)
            change = (z - root) * root / max(-side * point.gradient[k], 1e-300)
        else:
            root, change = math.inf, -math.inf
        if root < z and distance == room:
            return limit
        inner, outer = (distance, outer) if root < z else (inner, distance)
        if abs(root - z) < 2e-3 and abs(change) < 0.02 * distance:
            return estimate + side * min(distance + change, room)
        distance += min(change, 2 * distance + 0.01)
        if not inner < distance < outer:
            distance = (inner + outer) / 2 if outer < math.inf else 2 * inner
        if outer - inner < 1e-10:
            break
    return estimate + side * min(distance, room)
