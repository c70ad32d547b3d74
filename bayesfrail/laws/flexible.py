"""Baselines whose hazard is a positive combination of piecewise polynomials."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels import baselines as kernels
from bayesfrail.laws.baseline import Baseline, Growth, Parameter


class Flexible(Baseline):
    """``phi`` holds the square roots of the heights, so that a height of 0 is an ordinary maximum.

    The basis functions sum to 1: equal heights give a constant hazard. Past ``end`` the hazard stays level.
    """

    kernel, effects, proportional = kernels.flexible, "ph", True
    hint = "Try fewer knots."
    default_knots: int

    def __init__(self, knots: Array, end: float, smooth: bool) -> None:
        """``smooth`` asks for a hazard with a continuous slope, without which an AFT likelihood has no gradient."""
        self.breaks, hazard = self._pieces(knots, end, smooth)
        pieces, size, _ = hazard.shape
        self.basis = np.zeros((pieces, size + 1, 5))
        self.basis[:, :size, 1:] = hazard / np.arange(1, 5)
        for i, width in enumerate(np.diff(self.breaks)):
            self.basis[i + 1, :size, 0] = self.basis[i, :size] @ width ** np.arange(5)
        self.basis[:, size, 0], self.basis[1:, size, 1] = self.breaks, np.log(self.breaks[1:])
        self.coordinates = tuple(f"rate[{k + 1}]" for k in range(size))
        self.parameters = tuple(Parameter(name, "sqrt") for name in self.coordinates)

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        """Where each piece begins, and every basis function's cubic on it, constant term first."""
        raise NotImplementedError

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [root * xp.exp((hazard_shift - time_shift) / 2) for root in phi]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [root * xp.exp((time_shift - hazard_shift) / 2) for root in linked]

    def starts(self, sigma: float) -> list[list[float]]:
        """Each height is the Weibull hazard, averaged over the time that the basis function covers."""
        t = np.linspace(0, max(self.breaks[-1] * 1.01, 1.0), 2001)[1:]
        t = np.unique(np.concatenate([t, self.breaks[1:] * (1 - 1e-9)]))
        area = np.diff(np.exp(self.jet(np.log(t), np.arange(self.size)[:, None], np.eye(self.size))[0, 0]), prepend=0)
        cumhaz = np.exp(np.minimum(np.log(t) / sigma, 2))
        hazard = np.diff(cumhaz, prepend=0) / np.diff(t, prepend=0)
        return [list(np.sqrt(np.maximum(area @ hazard / area.sum(axis=1), 1e-2))), [1.0] * self.size]

    def growth(self, phi: Array) -> Growth:
        return Growth(np.where(phi[:, -1] == 0, 0, np.inf), np.ones(len(phi)))

    def typical_time(self, phi: Array) -> Array:
        return np.zeros(len(phi))


class Piecewise(Flexible):
    """A constant hazard between knots. Smoothed, each step is a ramp over the nearer half of the pieces beside it."""

    name, default_knots = "piecewise", 5

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        size = len(knots) + 1
        steps = np.zeros((size, size, 4))
        steps[:, :, 0] = np.eye(size)
        if not smooth:
            return np.append(0.0, knots), steps
        widths = np.diff([0.0, *knots, np.inf])
        half = 0.45 * np.minimum(widths[:-1], widths[1:])
        hazard = np.repeat(steps, 2, axis=0)[:-1]
        for k, width in enumerate(2 * half):
            hazard[2 * k + 1, k + 1, 2:] = 3 / width**2, -2 / width**3
            hazard[2 * k + 1, k, 2:] = -hazard[2 * k + 1, k + 1, 2:]
        return np.append(0.0, np.column_stack([knots - half, knots + half])), hazard


class Spline(Flexible):
    """Cubic M-splines, each rescaled to a B-spline. Smoothed, the last two share a height."""

    name, default_knots = "spline", 3

    def _pieces(self, knots: Array, end: float, smooth: bool) -> tuple[Array, Array]:
        from scipy.interpolate import BSpline

        breaks = np.array([0.0, *knots, end])
        heights = np.eye(len(knots) + 4)
        if smooth:
            heights = np.column_stack([heights[:, :-2], heights[:, -2:].sum(axis=1)])
        spline = BSpline(np.pad(breaks, 3, mode="edge"), heights, 3)
        hazard = np.stack([spline(breaks, nu=n) / factorial for n, factorial in enumerate((1, 1, 2, 6))], axis=-1)
        hazard[-1, :, 1:] = 0
        return breaks, hazard


FLEXIBLE: dict[str, type[Flexible]] = {law.name: law for law in (Piecewise, Spline)}
