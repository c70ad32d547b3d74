"""A function to maximise, and what is known about it at one point."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY

_STEEPEST = 1e100  # far beyond any useful slope, and below the root of the largest float
_SHORTEST_DIFFERENCE = 1e-11  # relative to the coordinate: rounding leaves such a step about five digits


class _Differences(NamedTuple):
    """How far to step when the gradient is differenced."""

    in_standard_errors: float
    longest: float


# A central difference errs by the square of its step, so it can afford a longer one, which rounding harms less.
_CENTRAL = _Differences(in_standard_errors=1e-4, longest=1e-5)
_ONE_SIDED = _Differences(in_standard_errors=1e-5, longest=1e-6)
_NOISY = _Differences(in_standard_errors=2e-3, longest=1e-3)  # for a gradient that has only eight digits or so


@dataclass(frozen=True)
class Iterate:
    """An objective's value and gradient at ``x``, with its information there if that is known or guessed."""

    x: Array
    value: float
    gradient: Array
    information: Array | None = None

    @property
    def is_finite(self) -> bool:
        """Whether a search can go on from here."""
        return math.isfinite(self.value) and not np.isnan(self.gradient).any()

    @property
    def known_information(self) -> Array:
        """The information, for a caller that cannot do without it."""
        assert self.information is not None
        return self.information


class Objective:
    """A function to maximise. Its coordinates should be scaled so that a change of 1 is large.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds of each coordinate, which may be infinite.
    cheap_information : bool
        Whether ``information`` is accurate and cheap enough for every step. If not, quasi-Newton steps fill in between
        evaluations of it.
    noisy_gradient : bool
        Whether the gradient rests on an inner search, and so must be differenced over longer steps.
    """

    lower: Array
    upper: Array
    has_cheap_information = False
    has_noisy_gradient = False

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        raise NotImplementedError

    def information(self, point: Iterate, precise: bool) -> Array:
        """Minus the Hessian; by default from differences of the gradient, central ones if ``precise``."""
        result = finite_difference_information(self, point, precise, np.arange(len(point.x)))
        return (result + result.T) / 2


def finite_difference_information(objective: Objective, point: Iterate, precise: bool, places: Array) -> Array:
    """Some rows of minus the Hessian, from differences of the gradient."""
    rule = _CENTRAL if precise else _ONE_SIDED
    steps = _difference_steps(point, _NOISY if objective.has_noisy_gradient else rule)
    rows = np.empty((len(places), len(point.x)))
    for row, k in zip(rows, places):
        ahead = _neighbour(objective, point, k, steps[k])
        no_room_ahead = ahead.x[k] == point.x[k]
        behind = _neighbour(objective, point, k, -steps[k]) if precise or no_room_ahead else point
        row[:] = (behind.gradient - ahead.gradient) / (ahead.x[k] - behind.x[k])
    return rows


def _difference_steps(point: Iterate, rule: _Differences) -> Array:
    """For each coordinate, a small part of its standard error given the others, which is taken as 1 if unknown."""
    if point.information is None:
        precision = np.ones(len(point.x))
    else:
        precision = np.abs(np.nan_to_num(np.diag(point.information), nan=1))
    steps = rule.in_standard_errors / np.sqrt(precision + TINY)
    return np.clip(steps, _SHORTEST_DIFFERENCE * (1 + np.abs(point.x)), rule.longest)


def _neighbour(objective: Objective, point: Iterate, k: int, step: float) -> Iterate:
    """The point ``step`` further along coordinate ``k``; ``point`` itself if that is out of bounds."""
    x = point.x.copy()
    x[k] += step
    if not objective.lower[k] <= x[k] <= objective.upper[k]:
        return point
    value, gradient = objective(x)
    return Iterate(x, value, gradient)


def clip_gradient(slopes: Array) -> Array:
    """Cut short enough that the product of two is finite."""
    return slopes.clip(-_STEEPEST, _STEEPEST)


def evaluate_objective(objective: Objective, x: Array, information: Array | None = None) -> Iterate:
    """The objective at ``x``, carrying along a guess at its information."""
    value, gradient = objective(x)
    return Iterate(x, value, clip_gradient(gradient), information)


def with_fresh_information(objective: Objective, point: Iterate, precise: bool) -> Iterate:
    """The same point, with its information worked out in place of any guess."""
    return replace(point, information=objective.information(point, precise))


def clip_to_bounds(objective: Objective, x: Array) -> Array:
    """The nearest coordinates to ``x`` that the objective allows."""
    return x.clip(objective.lower, objective.upper)
