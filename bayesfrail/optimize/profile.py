"""One end of a profile-likelihood interval.

The *profile* of a coordinate is the objective maximised over all the others. Its *root* is
``sqrt(2 * (maximum - profile))``, and the interval ends where that equals the normal quantile ``z``. The root is linear
in the coordinate if the likelihood is normal, so Newton's method on it needs few steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.optimize.newton import invert_information, quasi_newton_ascent
from bayesfrail.optimize.objective import Iterate, Objective, clip_to_bounds, evaluate_objective, with_fresh_information

# The search for the bound.
_MAX_STEPS = 60
_MAX_START_DISTANCE = 1.0  # the search starts at Wald's bound, or at this distance, which is large for any objective
_GROWTH = 2  # a step outwards is at most _GROWTH * distance + _NUDGE, since a level profile would send it anywhere
_NUDGE = 0.01
_MIN_BRACKET_WIDTH = 1e-10  # a bracket that is taken for a point

# The search ends with a Newton step that is not checked, once the root is this near z and the step is this small a
# share of the distance. What error remains is of second order.
_ROOT_TOLERANCE = 2e-3
_STEP_TOLERANCE = 0.02

# The maximisation over the other coordinates. It can be rough, because the gain still expected is added to its value.
_DECREMENT_TOLERANCE = 1e-5
_FIRST_STEPS = 8  # quasi-Newton steps on the information that the last point left
_MAX_REFRESHES = 10  # of the information, if those are not enough
_STEPS_AFTER_REFRESH = 5

_POOR_START = 10  # an extrapolated start is suspect if it lies this many times z**2 below the maximum
_MIN_SECANT = 0.1  # as a share of the distance: over less, the error of those rough maxima would tilt the tangent


class _ProfileTrace:
    """The path that the other coordinates' maximum takes as coordinate ``k`` moves, followed point by point.

    Attributes
    ----------
    x, information : ndarray
        At the last point found.
    tangent : ndarray
        The change in every coordinate for a unit change in coordinate ``k``.
    standard_error : float
        Of coordinate ``k`` at the maximum.
    """

    def __init__(self, objective: Objective, best: Maximum, k: int, movable: Array, poor_drop: float) -> None:
        self._objective = objective
        self._k = k
        is_k = np.arange(len(best.x)) == k
        self._others = movable & ~is_k
        self._max_value = best.value
        self._poor_drop = poor_drop
        self.x = best.x
        self.information = best.information
        covariance = invert_information(best.information, best.is_free | is_k)
        self.tangent = covariance[k] / covariance[k, k]
        self.standard_error = math.sqrt(covariance[k, k])

    def move_to(self, target: float, distance: float) -> tuple[float, float]:
        """Move coordinate ``k`` to ``target``, ``distance`` from its estimate; return the root and the profile's slope.

        The root is infinite where the objective is not finite.
        """
        start = self._start_at(target)
        if not start.is_finite:
            return math.inf, 0.0
        point, decrement = self._maximise_others(start)
        step = point.x[self._k] - self.x[self._k]
        if abs(step) > _MIN_SECANT * distance:
            self.tangent = (point.x - self.x) / step
        self.x = point.x
        self.information = point.known_information
        squared_root = 2 * (self._max_value - point.value) - decrement
        return math.sqrt(max(squared_root, TINY)), point.gradient[self._k]

    def _start_at(self, target: float) -> Iterate:
        """Return a start along the tangent or, if that is poor and this is better, with the others unmoved."""
        ahead = self.x + self.tangent * (target - self.x[self._k])
        extrapolated = self._evaluate(clip_to_bounds(self._objective, ahead), target)
        if extrapolated.is_finite and self._max_value - extrapolated.value < self._poor_drop:
            return extrapolated
        return max(extrapolated, self._evaluate(self.x, target), key=_finite_value)

    def _evaluate(self, others: Array, target: float) -> Iterate:
        x = others.copy()
        x[self._k] = target
        return evaluate_objective(self._objective, x, self.information)

    def _maximise_others(self, point: Iterate) -> tuple[Iterate, float]:
        """Return the highest point found with coordinate ``k`` fixed, and its Newton decrement."""
        objective = self._objective
        point, decrement = quasi_newton_ascent(objective, point, self._others, _DECREMENT_TOLERANCE, _FIRST_STEPS)
        if decrement >= _DECREMENT_TOLERANCE:
            for _ in range(_MAX_REFRESHES):
                point = with_fresh_information(objective, point, precise=False)
                point, decrement = quasi_newton_ascent(
                    objective, point, self._others, _DECREMENT_TOLERANCE, _STEPS_AFTER_REFRESH
                )
                if decrement < _DECREMENT_TOLERANCE:
                    break
        return point, decrement


def _finite_value(point: Iterate) -> float:
    return point.value if point.is_finite else -math.inf


@dataclass
class _Bracket:
    """The greatest distance from the estimate known to be inside the interval, and the least known to be outside."""

    inner: float = 0.0
    outer: float = math.inf

    def record(self, distance: float, inside: bool) -> None:
        if inside:
            self.inner = distance
        else:
            self.outer = distance

    def safeguard(self, distance: float) -> float:
        """Return ``distance`` if it is in the bracket. Otherwise bisect, or double while there is no outer end."""
        if self.inner < distance < self.outer:
            return distance
        if self.outer < math.inf:
            return (self.inner + self.outer) / 2
        return 2 * self.inner

    @property
    def closed(self) -> bool:
        return self.outer - self.inner < _MIN_BRACKET_WIDTH


@np.errstate(all="ignore")
def profile_likelihood_bound(
    objective: Objective, best: Maximum, k: int, z: float, limit: float, movable: Array | None = None
) -> float:
    """Return where the profile of coordinate ``k`` has fallen by ``z**2 / 2`` on its way to ``limit``.

    Return ``limit`` if it never falls so far. Only the ``movable`` coordinates, by default all, are maximised over.
    """
    if movable is None:
        movable = np.ones(len(best.x), bool)
    estimate = best.x[k]
    if estimate == limit:
        return limit
    sign = math.copysign(1, limit - estimate)
    max_distance = abs(limit - estimate)
    trace = _ProfileTrace(objective, best, k, movable, poor_drop=_POOR_START * z * z)
    bracket = _Bracket()
    distance = min(z * trace.standard_error, _MAX_START_DISTANCE)
    for _ in range(_MAX_STEPS):
        distance = min(distance, max_distance)
        at_limit = distance == max_distance
        target = limit if at_limit else estimate + sign * distance
        root, slope = trace.move_to(target, distance)
        inside = root < z
        if inside and at_limit:
            return limit
        change = _newton_change(root, z, fall=-sign * slope)
        if abs(root - z) < _ROOT_TOLERANCE and abs(change) < _STEP_TOLERANCE * distance:
            distance += change
            break
        bracket.record(distance, inside)
        distance = bracket.safeguard(distance + min(change, _GROWTH * distance + _NUDGE))
        if bracket.closed:
            break
    return estimate + sign * min(distance, max_distance)


def _newton_change(root: float, z: float, fall: float) -> float:
    """Return the step outwards that would bring the root to ``z``. The root rises at the rate ``fall / root``."""
    return (z - root) * root / max(fall, TINY)
