"""Importance sampling of a whitened log density: equally weighted draws, and how far to trust them.

A nearly normal posterior needs no weights (see ``near_normal``). For any other, *pilot* samples adapt the proposal, and
a sample that it was not fitted to is then weighted and resampled.

Weights say nothing of a tail that no draw has reached. So part of the proposal is fitted to the *tempered* posterior,
which is the density to a power below 1. That leads it out along any ridge, well beyond where the draws will lie.

Here and in the other files, ``n_dims`` is the number of coordinates of ``z``.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.importance import near_normal
from bayesfrail.bayes.sampling.importance.mixture import StudentMixture
from bayesfrail.bayes.sampling.importance.near_normal import BatchDensity
from bayesfrail.bayes.sampling.importance.weights import ImportanceSample, effective_size, normalise, resample
from bayesfrail.bayes.sampling.nuts import SamplerSettings

_TEMPERING = 3.0  # a normal posterior's variance is multiplied by 1 + this / sqrt(n_dims)
_TEMPERED_SHARE = 0.3  # of the proposal
_MIN_PILOT = 300
_MAX_PILOT = 2000
_MAX_PILOTS = 7
_MAX_PILOT_WEIGHT = 8  # times the mean
_MIN_TEMPERED_EFFICIENCY = 0.3
_MIN_EFFICIENCY = 0.1  # below it, the proposal has failed, and a larger sample or another attempt is not worth its time
_MIN_EFFECTIVE_SIZE = 170  # to aim at, however few the draws, or the Pareto k would say little
_OVERSAMPLING = 1.25  # the weights' effective size to aim at, over the number of draws, so that few are repeated
_MAX_ATTEMPTS = 3


class _Points(NamedTuple):
    """Points from a proposal, ``(n_points, n_dims)``, with the posterior's and the proposal's log densities."""

    z: Array
    log_posterior: Array
    log_proposal: Array

    def log_weights(self, power: float = 1.0) -> Array:
        """Return the log importance weights for the posterior to a ``power``, ``(n_points,)``."""
        return power * self.log_posterior - self.log_proposal

    def efficiency(self, power: float = 1.0) -> float:
        """Return the effective size of those weights, over their number."""
        return effective_size(normalise(self.log_weights(power))) / len(self.z)


class _AdaptiveProposal:
    """A proposal, and all the points that have been drawn from it and from its predecessors."""

    def __init__(self, density: BatchDensity, n_dims: int, rng: np.random.Generator) -> None:
        self._density = density
        self._rng = rng
        self._power = 1 / (1 + _TEMPERING / math.sqrt(n_dims))
        tempered = StudentMixture.spherical(n_dims, self._power**-0.5)
        self._mixture = StudentMixture.spherical(n_dims, 1.0).mixed_with(tempered, _TEMPERED_SHARE)
        self._history: list[tuple[StudentMixture, _Points]] = []

    def draw(self, count: int) -> _Points:
        """Draw points, and evaluate the posterior at each."""
        z = self._mixture.draw(count, self._rng)
        values, _ = self._density(z)
        if not np.isfinite(values).any():
            raise ValueError("The posterior density is 0 at every point tried about its mode. Use method='nuts'.")
        points = _Points(z, values, self._mixture.logpdf(z))
        self._history.append((self._mixture, points))
        return points

    def _fit(self, points: _Points, power: float) -> StudentMixture:
        """Fit a mixture to the posterior to a power. The weights are truncated, so that no one point decides it."""
        truncated = np.minimum(normalise(points.log_weights(power)), 1 / math.sqrt(len(points.z)))
        return StudentMixture.fit(points.z, truncated / truncated.sum(), self._rng)

    def adapt(self) -> None:
        """Refit the proposal to all the points so far, as one sample from the mixture of their proposals."""
        z = np.concatenate([points.z for _, points in self._history])
        log_posterior = np.concatenate([points.log_posterior for _, points in self._history])
        by_proposal = [math.log(len(points.z)) + mixture.logpdf(z) for mixture, points in self._history]
        pooled = _Points(z, log_posterior, special.logsumexp(by_proposal, axis=0))
        self._mixture = self._fit(pooled, 1.0).mixed_with(self._fit(pooled, self._power), _TEMPERED_SHARE)

    def run_pilots(self, count: int) -> tuple[_Points, bool]:
        """Adapt until a pilot sample covers the tempered posterior. Return the last pilot, and whether it does."""
        for _ in range(_MAX_PILOTS):
            pilot = self.draw(count)
            has_outlier = count * normalise(pilot.log_weights()).max() > _MAX_PILOT_WEIGHT
            if pilot.efficiency(self._power) >= _MIN_TEMPERED_EFFICIENCY and not has_outlier:
                return pilot, True
            self.adapt()
        return pilot, False


def _sample_with_weights(
    density: BatchDensity, n_dims: int, n_draws: int, rng: np.random.Generator
) -> ImportanceSample:
    """Adapt a proposal, and resample its draws by their weights. Adapt it further if the weights are unreliable."""
    proposal = _AdaptiveProposal(density, n_dims, rng)
    points, is_adapted = proposal.run_pilots(min(max(n_draws // 2, _MIN_PILOT), _MAX_PILOT))
    efficiency = points.efficiency()
    count = math.ceil(max(_OVERSAMPLING * n_draws, _MIN_EFFECTIVE_SIZE) / max(efficiency, _MIN_EFFICIENCY))
    for attempt in range(_MAX_ATTEMPTS if efficiency >= _MIN_EFFICIENCY else 1):
        if attempt:
            proposal.adapt()
        if attempt or not is_adapted or len(points.z) < count:  # for a few draws, the last pilot is enough
            points = proposal.draw(count)
        result = resample(points.z, points.log_weights(), n_draws, rng)
        if not result.diagnostics.weights_problem():
            break
    return result


@progress_bar.with_progress("Importance sampling")
def sample(density: NativeDensity, n_draws: int, rng: np.random.Generator) -> ImportanceSample:
    """Return ``n_draws`` equally weighted draws from a density that is roughly a standard normal."""
    arguments = density.evaluate_many, density.size, n_draws, rng
    with thread_pool.single_threaded_blas:
        return near_normal.sample(*arguments) or _sample_with_weights(*arguments)


def sample_groups(density: NativeDensity, settings: SamplerSettings) -> dict[str, xr.Dataset]:
    """Return an importance sample of ``z`` as ArviZ's groups, with its draws laid out in chains."""
    shape = (settings.chains, settings.draws)
    with thread_pool.thread_limit(settings.n_threads()):
        z, index, diagnostics = sample(density, math.prod(shape), np.random.default_rng(settings.seed))
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    return {
        "posterior": xr.Dataset({"z": ((*coords, "coordinate"), z.reshape(*shape, -1))}, coords),
        "sample_stats": xr.Dataset({"proposal": (tuple(coords), index.reshape(shape))}, coords, diagnostics.to_attrs()),
    }
