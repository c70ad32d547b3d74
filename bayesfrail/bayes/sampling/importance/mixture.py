"""A mixture of multivariate Student's t distributions, as a proposal that adapts to a weighted sample.

Several components follow a skewed or curved posterior. They are fitted by weighted EM steps, as in the population Monte
Carlo of Cappé, Douc, Guillin, Marin and Robert (2008). Each component is itself two distributions with one centre: a
nearly normal one, and a *wide* one with heavy tails, which explores beyond it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.importance.weights import effective_size

_WIDE_DEGREES = 3  # of freedom
_WIDE_SCALE = 1.5
_WIDE_SHARE = 0.2  # of the whole, in equal parts, so that a small component far out explores as much as any
_MAX_COMPONENTS = 5
_POINTS_PER_PARAMETER = 1.5  # effective points, for a component to be worth fitting
_EM_STEPS = 5


class StudentMixture(NamedTuple):
    """The components' shares, their centres, and the Cholesky factors of their scale matrices.

    The shapes are ``(n_components,)``, ``(n_components, n_dims)`` and ``(n_components, n_dims, n_dims)``.
    """

    shares: Array
    centres: Array
    choleskys: Array

    @classmethod
    def spherical(cls, n_dims: int, scale: float) -> "StudentMixture":
        """Return the proposal for a posterior that is near ``scale`` times a standard normal."""
        return cls(np.ones(1), np.zeros((1, n_dims)), scale * np.eye(n_dims)[None])

    @classmethod
    def fit(cls, z: Array, weights: Array, rng: np.random.Generator) -> "StudentMixture":
        """Return the proposal for points ``z``, ``(n_points, n_dims)``, whose ``weights`` sum to 1."""
        _, n_dims = z.shape
        n_effective = effective_size(weights)
        centre = weights @ z
        covariance = _shrunk_covariance(z - centre, weights)
        cholesky = np.linalg.cholesky(covariance)
        n_components = min(int(n_effective / (_POINTS_PER_PARAMETER * math.comb(n_dims + 2, 2))), _MAX_COMPONENTS)
        if n_components < 2:
            return cls(np.ones(1), centre[None], cholesky[None])

        centres = [centre]  # and then points far from those chosen, as in k-means++
        distances = np.full(len(z), np.inf)
        while len(centres) < n_components:
            distances = np.minimum(distances, ((z - centres[-1]) ** 2).sum(axis=1))
            centres.append(z[rng.choice(len(z), p=weights * distances / (weights @ distances))])
        mixture = cls(np.full(n_components, 1 / n_components), np.array(centres), np.array([cholesky] * n_components))
        for _ in range(_EM_STEPS):
            mixture = mixture._em_step(z, n_effective * weights, covariance)
        return mixture

    def mixed_with(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Return the mixture of this and an ``other``, which has that ``share``."""
        parts = self._replace(shares=(1 - share) * self.shares), other._replace(shares=share * other.shares)
        return StudentMixture._make(map(np.concatenate, zip(*parts)))

    @property
    def _degrees(self) -> int:
        """The degrees of freedom of the nearly normal parts. With fewer, the radius of a draw would vary too much."""
        return 8 + 2 * self.centres.shape[1]

    def _em_step(self, z: Array, counts: Array, covariance: Array) -> "StudentMixture":
        """Return the mixture refitted to points with these ``counts``, and a few more with the overall ``covariance``.

        Each scale matrix is set to its points' covariance, so that the component is a little wider than they are.
        """
        prior_count = len(covariance) + 2
        terms = np.log(self.shares)[:, None] + self._log_student(self._squared_distances(z), self._degrees)
        members = counts * special.softmax(terms, axis=0)
        totals = members.sum(axis=1) + 1
        centres = (members @ z + self.centres) / totals[:, None]
        scatter = np.array([(z - centre).T * member @ (z - centre) for centre, member in zip(centres, members)])
        choleskys = np.linalg.cholesky((scatter + prior_count * covariance) / (totals + prior_count)[:, None, None])
        return StudentMixture(totals / totals.sum(), centres, choleskys)

    def _squared_distances(self, z: Array) -> Array:
        """Return the points' squared Mahalanobis distances from the centres, ``(n_components, n_points)``."""
        standardised = (
            inverse @ (z - centre).T for centre, inverse in zip(self.centres, np.linalg.inv(self.choleskys))
        )
        return np.array([(x**2).sum(axis=0) for x in standardised])

    def _log_student(self, squared_distances: Array, degrees: int, scale: float = 1.0) -> Array:
        """Return the log densities of t distributions whose Cholesky factors are ``scale`` times the components'."""
        _, n_dims = self.centres.shape
        power = (degrees + n_dims) / 2
        constant = math.lgamma(power) - math.lgamma(degrees / 2) - n_dims / 2 * math.log(math.pi * degrees * scale**2)
        log_determinants = np.log(np.diagonal(self.choleskys, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return constant - log_determinants - power * np.log1p(squared_distances / (degrees * scale**2))

    def logpdf(self, z: Array) -> Array:
        """Return the log density at each of the points ``z``, ``(n_points, n_dims)``."""
        distances = self._squared_distances(z)
        narrow = np.log((1 - _WIDE_SHARE) * self.shares)[:, None] + self._log_student(distances, self._degrees)
        wide = math.log(_WIDE_SHARE / len(self.shares)) + self._log_student(distances, _WIDE_DEGREES, _WIDE_SCALE)
        terms = np.vstack([narrow, wide])
        largest = terms.max(axis=0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, ``(count, n_dims)``."""
        n_components, n_dims = self.centres.shape
        is_wide = rng.random(count) < _WIDE_SHARE
        component = np.where(is_wide, rng.choice(n_components, count), rng.choice(n_components, count, p=self.shares))
        degrees = np.where(is_wide, _WIDE_DEGREES, self._degrees)
        scales = np.where(is_wide, _WIDE_SCALE, 1.0) * np.sqrt(degrees / rng.chisquare(degrees))
        z = scales[:, None] * rng.standard_normal((count, n_dims))
        for k, (centre, cholesky) in enumerate(zip(self.centres, self.choleskys)):
            z[component == k] = centre + z[component == k] @ cholesky.T
        return z


def _shrunk_covariance(deviations: Array, weights: Array) -> Array:
    """Return a weighted covariance, whose correlations are shrunk by the share of them that is noise.

    The variances count two more points, of variance 1. So it is positive definite however uneven the weights are.
    """
    variances = weights @ deviations**2
    standardised = deviations / np.sqrt(np.where(variances > 0, variances, 1.0))
    identity = np.eye(len(variances))
    correlations = standardised.T * weights @ standardised * (1 - identity)
    noise = (standardised.T**2 * weights**2 @ standardised**2 * (1 - identity)).sum()
    shrinkage = noise / (noise + (correlations**2).sum()) if noise else 1.0
    n_effective = effective_size(weights)
    scales = np.sqrt((n_effective * variances + 2) / (n_effective + 2))
    return ((1 - shrinkage) * correlations + identity) * np.outer(scales, scales)
