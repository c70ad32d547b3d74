"""A posterior's modes, and whether a sample has done justice to a second one.

If the first of several events is rare, the others show that there is a frailty but hardly which way they load on it.
The posterior then has a mode for each sign, with a valley between them that NUTS seldom crosses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.nuts import TargetDensity

MISSED_MODE_ATTR = "missed_mode"  # the attribute of the sampler's statistics that says so

_APART = 2.0  # standard deviations of a loading, between two modes
_LEAST_SHARE = 0.02  # of the posterior, for a second mode to matter
_FAIR = 0.25  # a sample gives each mode at least so much of its due


class PosteriorMode(NamedTuple):
    """A density, and the whitening under which it is nearest to a standard normal about one of its modes."""

    target_density: TargetDensity
    whitening: Whitening

    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant that all the modes share."""
        linear = self.whitening.linear_map()
        height, _ = self.target_density.native_density(self.whitening)(np.zeros(len(linear.mode)))
        log_mass = height + np.linalg.slogdet(linear.covariance_root).logabsdet + np.log1p(linear.stretch).sum()
        return float(log_mass) if math.isfinite(log_mass) else -math.inf


@dataclass(frozen=True)
class SecondMode:
    """One that the sampler does not start from.

    Attributes
    ----------
    share : float
        Of the posterior.
    step : array
        From the first mode to it, in the loadings' coordinates. The others are 0.
    """

    mass_fraction: float
    displacement: Array

    def missed_mode_message(self, whitening: Whitening, z: Array) -> str:
        """What is wrong with draws of ``z`` under the first mode's whitening, or nothing."""
        along = (whitening.unwhiten(z) - whitening.mode) @ self.displacement / (self.displacement @ self.displacement)
        visited = float(np.mean(along > 0.5))
        if visited >= _FAIR * self.mass_fraction and 1 - visited >= _FAIR * (1 - self.mass_fraction):
            return ""
        return (
            f"The data do not settle the sign of a loading. The posterior has a second mode with about "
            f"{self.mass_fraction:.0%} of its mass, where {visited:.0%} of the draws are. "
            "Put first the event that shows the "
            "frailty most, or fix the loading, or give it a prior of one sign."
        )


def select_modes(modes: Sequence[PosteriorMode], is_loading: Array) -> tuple[PosteriorMode, SecondMode | None]:
    """The heaviest of some modes; and the heaviest that is apart from it in a loading, if that matters."""
    log_mass = np.array([mode.log_mass() for mode in modes])
    heaviest, *others = np.argsort(-log_mass, kind="stable")
    first = modes[heaviest]
    deviation = np.linalg.norm(first.whitening.covariance_root, axis=1)
    for other in others:
        step = np.where(is_loading, modes[other].whitening.mode - first.whitening.mode, 0.0)
        share = float(expit(log_mass[other] - log_mass[heaviest]))
        is_apart = (np.abs(step[: len(deviation)]) > _APART * deviation).any()
        if is_apart and share > _LEAST_SHARE:
            return first, SecondMode(share, step)
    return first, None
