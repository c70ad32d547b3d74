"""A posterior's modes, and whether a sample has visited a second one often enough.

An event's *loading* is the power of the frailty in its hazard. If the first of several events is rare, the others show
that there is a frailty but hardly which way they load on it. The posterior then has a mode for each sign, with a valley
between them that NUTS seldom crosses.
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

MISSED_MODE_ATTR = "missed_mode"  # the attribute of the sampler's statistics that holds the warning

_MIN_SEPARATION = 2.0  # standard deviations of a loading, between two modes
_MIN_MASS_FRACTION = 0.02  # of the posterior, for a second mode to matter


class PosteriorMode(NamedTuple):
    """A density, and the whitening under which it is nearest to a standard normal about one of its modes."""

    target_density: TargetDensity
    whitening: Whitening

    def log_mass(self) -> float:
        """Return the mode's log mass by Laplace's approximation, up to a constant that all the modes share."""
        linear = self.whitening.linear_map()
        height, _ = self.target_density.native_density(self.whitening)(np.zeros(len(linear.mode)))
        log_mass = height + np.linalg.slogdet(linear.covariance_root).logabsdet + np.log1p(linear.stretch).sum()
        return float(log_mass) if math.isfinite(log_mass) else -math.inf


@dataclass(frozen=True)
class SecondMode:
    """A mode that the sampler does not start from.

    Attributes
    ----------
    mass_fraction : float
        Its share of the two modes' posterior mass.
    displacement : array
        The step to it from the first mode, ``(n_coordinates,)``, with 0 for all but the loadings.
    """

    mass_fraction: float
    displacement: Array

    def missed_mode_message(self, whitening: Whitening, z: Array, min_ratio: float) -> str:
        """Return a warning's text if the draws under-represent either mode, and otherwise ``""``.

        ``z`` is ``(n_draws, n_coordinates)``, under the first mode's ``whitening``. Each mode's share of the draws must
        be at least ``min_ratio`` times its share of the mass.
        """
        along = (whitening.unwhiten(z) - whitening.mode) @ self.displacement / (self.displacement @ self.displacement)
        visited = float(np.mean(along > 0.5))
        if visited >= min_ratio * self.mass_fraction and 1 - visited >= min_ratio * (1 - self.mass_fraction):
            return ""
        return (
            f"The data do not settle the sign of a loading. The posterior has a second mode with about "
            f"{self.mass_fraction:.0%} of its mass, where {visited:.0%} of the draws are. "
            "Put first the event that shows the "
            "frailty most, or fix the loading, or give it a prior of one sign."
        )


def select_modes(modes: Sequence[PosteriorMode], is_loading: Array) -> tuple[PosteriorMode, SecondMode | None]:
    """Return the mode with most mass, and the next that differs from it in a loading, if its mass matters."""
    log_mass = np.array([mode.log_mass() for mode in modes])
    heaviest, *others = np.argsort(-log_mass, kind="stable")
    first = modes[heaviest]
    posterior_sd = np.linalg.norm(first.whitening.covariance_root, axis=1)
    for other in others:
        displacement = np.where(is_loading, modes[other].whitening.mode - first.whitening.mode, 0.0)
        mass_fraction = float(expit(log_mass[other] - log_mass[heaviest]))
        is_apart = (np.abs(displacement[: len(posterior_sd)]) > _MIN_SEPARATION * posterior_sd).any()
        if is_apart and mass_fraction > _MIN_MASS_FRACTION:
            return first, SecondMode(mass_fraction, displacement)
    return first, None
