"""Maximising a smooth function of a few parameters within bounds, and knowing when that has failed.

SciPy's optimisers report success on a likelihood that merely levels off. Newton steps tell the two apart: at a maximum
the slope collapses in one step, and along an asymptote it falls by a constant factor.

``objective`` describes the function and ``newton`` takes the steps. This module decides when to stop, and is where the
estimators import all three from.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.optimize.newton import (
    backtracking_line_search,
    invert_information,
    newton_step,
    quasi_newton_ascent,
    scaled_eigensystem,
)
from bayesfrail.optimize.objective import Iterate, Objective, evaluate_objective, with_fresh_information

__all__ = ["LOGLIK_TOLERANCE", "Iterate", "Maximum", "Objective", "invert_information", "maximize"]

LOGLIK_TOLERANCE = 1e-6  # the least difference in log-likelihood that tells two maxima apart

# Thresholds on the Newton decrement, which is the squared distance to the maximum in standard errors.
_CLOSE_DECREMENT = 1e-4  # within 0.01 standard errors: good enough, if rounding error has stopped the search
_LEVEL_DECREMENT = 1e-7  # within 0.0003: nothing is left to gain, at a maximum or on an asymptote
_QUASI_NEWTON_DECREMENT = 1e-9  # where quasi-Newton steps stop: smaller, as they only estimate the decrement
_EXACT_DECREMENT = 1e-13  # what is asked of a maximum that is only faintly curved
_NOISE_DECREMENT = 1e-14  # below this, the way the slope falls is not taken as evidence
_MIN_DECREMENT = 1e-18  # below this, the step is not even tried

# Along an asymptote like -exp(-x), a Newton step leaves 1 / e of the slope. At a maximum it leaves almost none.
_ASYMPTOTE_SLOPE_RATIO = 0.1
_MAX_LEVEL_STEPS = 3  # the chances that a level objective gets to show a maximum after all

# Thresholds on the least eigenvalue of the information, once it is scaled to a unit diagonal.
_MIN_CURVATURE = 1e-4
_MIN_FAINT_CURVATURE = 1e-8
# That scaling hides a coordinate that is flat by itself: one whose standard error, given the rest, is 1 / this or more.
_FLAT_SCALE = 1e-4


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. It is a true maximum only if ``divergence_direction`` is None."""

    x: Array
    value: float
    information: Array
    is_free: Array  # false for a coordinate that rests on its bound
    divergence_direction: Array | None = None  # if there is no maximum, the direction in which the search was heading

    def pick_better(self, other: "Maximum") -> "Maximum":
        """Return the higher of two results. At equal height, a true maximum is better than a divergence."""
        margin = -LOGLIK_TOLERANCE if other.divergence_direction is None else LOGLIK_TOLERANCE
        return other if other.value > self.value + margin else self


class _StepBudget(NamedTuple):
    """How a search shares its work between Newton steps and quasi-Newton steps."""

    newton_steps: int
    steps_between: int  # the most quasi-Newton steps that follow each Newton step
    precise_below: float  # the decrement from which precise information is asked for

    @classmethod
    def for_objective(cls, objective: Objective, size: int) -> "_StepBudget":
        if objective.has_cheap_information:
            return cls(newton_steps=100, steps_between=0, precise_below=1e-2)
        # Differencing costs a gradient for each coordinate, so about as many are spent between two differencings.
        return cls(newton_steps=60, steps_between=size + 4, precise_below=1e-5)


class _Flattest(NamedTuple):
    """The direction in which the objective is least curved, and its scaled curvature there."""

    direction: Array
    curvature: float


class _NewtonTrial:
    """One Newton step from freshly computed information, and what it shows about the point that it starts from.

    Attributes
    ----------
    point : Iterate
        The start, with its information.
    step : NewtonStep
    reached : Iterate or None
        Where the line search ended. None if it found nothing higher.
    reliable : bool
        Whether the information is accurate enough to end the search on.
    """

    def __init__(self, objective: Objective, point: Iterate, movable: Array, precise: bool) -> None:
        self.point = with_fresh_information(objective, point, precise)
        self.step = newton_step(objective, self.point, movable)
        self.reliable = precise or objective.has_cheap_information
        self.reached: Iterate | None = None
        if self.step.decrement > _MIN_DECREMENT:
            self.reached = backtracking_line_search(objective, self.point, self.step.direction)

    @property
    def is_level(self) -> bool:
        """Whether there is nothing left to gain."""
        return self.reliable and self.step.decrement < _LEVEL_DECREMENT

    @property
    def is_stuck(self) -> bool:
        """Whether the step leads nowhere higher, and better information would not help."""
        return self.reliable and self.reached is None

    @property
    def slope_persists(self) -> bool:
        """Whether the step left much of the slope along it, as on an asymptote. The slope began as the decrement."""
        if self.reached is None or self.step.decrement <= _NOISE_DECREMENT:
            return False
        slope = self.reached.gradient @ self.step.direction
        return bool(slope > _ASYMPTOTE_SLOPE_RATIO * self.step.decrement)

    @property
    def at_maximum(self) -> bool:
        """Whether the slope has gone, as far as rounding allows, and the objective curves down in every direction."""
        decrement = self.step.decrement
        if self.is_level:
            needed = _MIN_FAINT_CURVATURE if decrement < _EXACT_DECREMENT else _MIN_CURVATURE
            return not self.slope_persists and self.flattest.curvature > needed
        return self.is_stuck and decrement < _CLOSE_DECREMENT and self.flattest.curvature > _MIN_CURVATURE

    @cached_property
    def flattest(self) -> _Flattest:
        """The least curved direction among the free coordinates."""
        free = self.step.is_free
        direction = np.zeros(len(free))
        if not free.any():
            return _Flattest(direction, curvature=1.0)
        eigenvalues, directions, scale = scaled_eigensystem(self.point.known_information[np.ix_(free, free)])
        if scale.min() > _FLAT_SCALE:
            direction[free] = directions[:, 0]
            return _Flattest(direction, curvature=eigenvalues.min())
        direction[free] = scale == scale.min()
        return _Flattest(direction, curvature=0.0)

    def maximum(self) -> Maximum:
        """Return the result at a maximum: the end of the step, with the information from its start."""
        best = self.reached or self.point
        return Maximum(best.x, best.value, self.point.known_information, self.step.is_free)

    def no_maximum(self) -> Maximum:
        """Return the result where the objective is level: it creeps up along the step, or is flat in a direction."""
        divergence = self.step.direction if self.slope_persists else self.flattest.direction
        return Maximum(self.point.x, self.point.value, self.point.known_information, self.step.is_free, divergence)


@np.errstate(all="ignore")
def maximize(
    objective: Objective, start: Array, movable: Array | None = None, information: Array | None = None
) -> Maximum:
    """Maximise by Newton's method within the objective's bounds.

    Parameters
    ----------
    objective : Objective
    start : ndarray
    movable : ndarray of bool, optional
        The coordinates to maximise over, by default all. The rest stay at ``start``.
    information : ndarray, optional
        A guess at the information near ``start``, with which the search begins by quasi-Newton steps.

    Returns
    -------
    Maximum
        Its ``divergence_direction`` is set if no maximum was found. Its value is ``-inf`` if the objective is not
        finite at ``start``.
    """
    size = len(start)
    if movable is None:
        movable = np.ones(size, bool)
    point = evaluate_objective(objective, start, information)
    if not point.is_finite:
        return Maximum(start, -math.inf, np.eye(size), movable, divergence_direction=np.ones(size))

    budget = _StepBudget.for_objective(objective, size)
    decrement = math.inf
    if information is not None:
        point, decrement = quasi_newton_ascent(
            objective, point, movable, _QUASI_NEWTON_DECREMENT, 2 * budget.steps_between
        )

    path = [start]
    level_steps = 0
    for _ in range(budget.newton_steps):
        trial = _NewtonTrial(objective, point, movable, precise=decrement < budget.precise_below)
        point = trial.point
        if trial.at_maximum:
            return trial.maximum()
        if trial.is_level:
            level_steps += 1
            if level_steps > _MAX_LEVEL_STEPS or trial.is_stuck:
                return trial.no_maximum()
        if trial.is_stuck:
            break
        if trial.reached is None:
            decrement = 0.0  # rough information may be to blame: try again from here with precise information
            continue
        point = trial.reached
        decrement = trial.step.decrement
        if level_steps == 0:  # once level, only Newton steps can tell a maximum from an asymptote
            point, decrement = quasi_newton_ascent(
                objective, point, movable, _QUASI_NEWTON_DECREMENT, budget.steps_between
            )
        path.append(point.x)
    return Maximum(
        point.x, point.value, point.known_information, trial.step.is_free, divergence_direction=_heading(path, point.x)
    )


def _heading(path: list[Array], end: Array) -> Array:
    """Return where an unfinished search went in its last two thirds, or ones if it went nowhere."""
    heading = end - path[len(path) // 3]
    return heading if heading.any() else np.ones(len(heading))
