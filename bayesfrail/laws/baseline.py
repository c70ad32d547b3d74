"""What a baseline law must provide.

A law has two sets of parameters. The user's are flexsurv's, handled on their *link* scale (the log, if positive).
The kernel's, ``phi``, are unconstrained, and describe a subject with average covariates on a rescaled clock. The
first is always a log time. ``time_shift`` and ``hazard_shift`` relate the two: the user's law is the kernel's with
time multiplied by ``exp(time_shift)`` and hazard by ``exp(hazard_shift)``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import Kernel
from bayesfrail.laws.roots import LOG_LIMIT, invert


@dataclass(frozen=True)
class Parameter:
    """A user's parameter, with its default prior: normal on the link scale, about ``centre + tracks * log(spread)``."""

    name: str
    link: str = "log"
    centre: float = 0.0
    sd: float = 1.0
    tracks: float = 0.0
    per_time: bool = False  # a rate of any sign, so the prior's sd depends on the unit of time

    def to_link(self, value: Any, xp: Any = np) -> Any:
        return value if self.link == "identity" else getattr(xp, self.link)(value)

    def from_link(self, value: Any, xp: Any = np) -> Any:
        return value if self.link == "identity" else xp.exp(value) if self.link == "log" else value**2


class Growth(NamedTuple):
    """How the cumulative hazard grows: as ``t**rate`` if ``logs`` is infinite, else as ``rate * log(t)**logs``."""

    logs: Any
    rate: Any


class Baseline:
    name: str
    kernel: Kernel
    parameters: tuple[Parameter, ...]
    coordinates: tuple[str, ...]  # the user's parameter that each column of phi chiefly stands for
    effects = "aft"
    proportional = False  # whether multiplying the hazard stays within the family
    basis: Array = np.zeros((0, 0, 0))
    breaks: Array = np.zeros(0)  # where the hazard is not smooth, on the kernel's clock
    floor: Any = -np.inf  # of phi: where the law has all but become another, and the kernel begins to lose digits
    hint = ""  # what to try when the likelihood has no maximum
    alternative = ""  # other parameters that ``special_case`` takes, for an error message

    @property
    def size(self) -> int:
        return len(self.coordinates)

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        """The user's parameters on their link scale. ``xp`` is numpy or pytensor.tensor."""
        raise NotImplementedError

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        raise NotImplementedError

    def starts(self, sigma: float) -> list[list[float]]:
        """Values of phi, best first, for data that a Weibull of scale 1 and shape ``1 / sigma`` fits."""
        raise NotImplementedError

    def growth(self, phi: Array) -> Growth:
        raise NotImplementedError

    def length_biased(self, phi: Array) -> tuple["Baseline", Array] | None:
        """The law with density proportional to ``t f(t)``, if it is in a known family and the mean is finite."""
        return None

    def mean_residual(self, life: Array, phi: Array) -> Array | None:
        """The mean residual life, for a law that has a closed form but no length-biased one."""
        return None

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        """The law and parameters to use instead, if these are on the family's edge or in a rival parametrisation."""
        return None

    def time_ratio_power(self, phi: Array) -> Any:
        """``p`` such that the log hazard ratio is ``-p`` times the log time ratio, if the family has one."""
        return None

    def jet(self, u: Array, row: Array | int, phi: Array) -> Array:
        """The kernel's jet at log times of any shape, each under row ``row`` of ``phi``."""
        u, rows = np.broadcast_arrays(u, row)
        flat = self.kernel(
            np.array(u, float).ravel(), np.array(rows, np.int64).ravel(), np.ascontiguousarray(phi), self.basis
        )
        return flat.reshape(*flat.shape[:2], *u.shape)

    def log_hazard(self, u: Array, row: Array | int, phi: Array) -> Array:
        """At time ``exp(u)``; at time 0, its limit."""
        inside = np.clip(u, -LOG_LIMIT, LOG_LIMIT)
        value, slope = self.jet(inside, row, phi)[1, :2]
        with np.errstate(invalid="ignore"):
            return np.where(np.isneginf(u) & (np.abs(slope - 1) > 1e-12), np.sign(1 - slope) * np.inf, value - inside)

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        """The log time at which the log cumulative hazard is reached; infinite if it never is."""

        def curve(u: Array) -> tuple[Array, Array]:
            jet = self.jet(u, row, phi)
            return jet[0, 0], jet[0, 1]

        return invert(curve, np.asarray(log_cumhaz), self.typical_time(phi)[row])

    def typical_time(self, phi: Array) -> Array:
        return phi[:, 0]
