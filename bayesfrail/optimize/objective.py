"""A function to maximise, and what is known about it at one point. Its *information* is minus its Hessian."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY

_MAX_GRADIENT = 1e100  # far beyond any useful slope, and below the root of the largest float
_MIN_RELATIVE_STEP = 1e-11  # relative to the coordinate: rounding leaves such a step about five digits


class _StepRule(NamedTuple):
    """How far to step when the gradient is differenced."""

    in_standard_errors: float
    max_step: float


# A central difference errs by the square of its step, so it can afford a longer one, which rounding harms less.
_CENTRAL = _StepRule(in_standard_errors=1e-4, max_step=1e-5)
_ONE_SIDED = _StepRule(in_standard_errors=1e-5, max_step=1e-6)
_NOISY = _StepRule(in_standard_errors=2e-3, max_step=1e-3)  # for a gradient that has only eight digits or so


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
    has_cheap_information : bool
        Whether ``information`` is accurate and cheap enough for every step. If not, quasi-Newton steps fill in between
        evaluations of it.
    has_noisy_gradient : bool
        Whether the gradient rests on an inner search, and so must be differenced over longer steps.
    """

    lower: Array
    upper: Array
    has_cheap_information = False
    has_noisy_gradient = False

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        raise NotImplementedError

    def information(self, point: Iterate, precise: bool) -> Array:
        """Return minus the Hessian; by default from differences of the gradient, central ones if ``precise``."""
        result = finite_difference_information(self, point, precise, np.arange(len(point.x)))
        return (result + result.T) / 2


def finite_difference_information(objective: Objective, point: Iterate, precise: bool, indices: Array) -> Array:
    """Return the rows ``indices`` of minus the Hessian, from differences of the gradient."""
    rule = _CENTRAL if precise else _ONE_SIDED
    steps = _difference_steps(point, _NOISY if objective.has_noisy_gradient else rule)
    rows = np.empty((len(indices), len(point.x)))
    for row, k in zip(rows, indices):
        ahead = _neighbour(objective, point, k, steps[k])
        at_upper_bound = ahead.x[k] == point.x[k]
        behind = _neighbour(objective, point, k, -steps[k]) if precise or at_upper_bound else point
        row[:] = (behind.gradient - ahead.gradient) / (ahead.x[k] - behind.x[k])
    return rows


def _difference_steps(point: Iterate, rule: _StepRule) -> Array:
    """Return each coordinate's step: a small part of its standard error given the others, taken as 1 if unknown."""
    if point.information is None:
        precision = np.ones(len(point.x))
    else:
        precision = np.abs(np.nan_to_num(np.diag(point.information), nan=1))
    steps = rule.in_standard_errors / np.sqrt(precision + TINY)
    return np.clip(steps, _MIN_RELATIVE_STEP * (1 + np.abs(point.x)), rule.max_step)


def _neighbour(objective: Objective, point: Iterate, k: int, step: float) -> Iterate:
    """Return the point ``step`` further along coordinate ``k``, or ``point`` itself if that is out of bounds."""
    x = point.x.copy()
    x[k] += step
    if not objective.lower[k] <= x[k] <= objective.upper[k]:
        return point
    value, gradient = objective(x)
    return Iterate(x, value, gradient)


def clip_gradient(gradient: Array) -> Array:
    """Clip derivatives so that the product of any two is finite."""
    return gradient.clip(-_MAX_GRADIENT, _MAX_GRADIENT)


def evaluate_objective(objective: Objective, x: Array, information: Array | None = None) -> Iterate:
    """Evaluate the objective at ``x``, carrying along a guess at its information."""
    value, gradient = objective(x)
    return Iterate(x, value, clip_gradient(gradient), information)


def with_fresh_information(objective: Objective, point: Iterate, precise: bool) -> Iterate:
    """Return ``point`` with its information computed, in place of any guess."""
    return replace(point, information=objective.information(point, precise))


def clip_to_bounds(objective: Objective, x: Array) -> Array:
    """Return the nearest coordinates to ``x`` that the objective allows."""
    return x.clip(objective.lower, objective.upper)
