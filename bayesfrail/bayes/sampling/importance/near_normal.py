"""Draws from a nearly normal posterior, for a few hundred evaluations of its density.

With much data, the whitened log posterior is ``-|z|^2 / 2`` plus a small cubic polynomial. Write that polynomial as
``r_1 + r_2 + r_3``, in Hermite polynomials of each degree. If ``x`` is standard normal, then

    z = x + grad r_1(x) + grad r_2(x) / 2 + grad r_3(x) / 3

has the posterior's distribution, up to terms in the polynomial's square. This quadratic map is fitted to the exact
gradient at some points, and is then checked by exact importance weights at others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import psis
from bayesfrail.bayes.sampling.importance.weights import ImportanceDiagnostics, ImportanceSample, normalise

# From points, ``(n_points, n_dims)``, to the log density at each, which may be ``-inf``, and its gradient.
BatchDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]

_POINTS_PER_TERM = 2  # of the regression that fits the map
_EXTRA_POINTS = 24
_N_CHECKS = 200
_WIDE_SCALE = 2.0  # of half the points of the check, so that it reaches further into the tails than the draws do
_MAX_BIAS = 0.5  # in Monte Carlo standard errors of the draws
_MAX_LOG_WEIGHT = 1.0  # above the mean, at any point of the check


class _QuadraticMap(NamedTuple):
    """The map ``z[i] = shift[i] + linear[i] @ x + x @ quadratic[i] @ x``, in which ``quadratic[i]`` is symmetric."""

    shift: Array
    linear: Array
    quadratic: Array

    @classmethod
    def from_gradients(cls, x: Array, gradients: Array) -> "_QuadraticMap":
        """Fit the map to the log density's ``gradients`` at standard normal ``x``, each ``(n_points, n_dims)``."""
        n_points, n_dims = x.shape
        first, second = np.triu_indices(n_dims)
        hermite = np.column_stack([np.ones(n_points), x, x[:, first] * x[:, second] - (first == second)])
        coefficients = np.linalg.solve(hermite.T @ hermite, hermite.T @ (gradients + x)).T
        triangle = np.zeros((n_dims, n_dims, n_dims))
        triangle[:, first, second] = coefficients[:, n_dims + 1 :] / 3
        return cls(
            coefficients[:, 0] - np.trace(triangle, axis1=1, axis2=2),
            np.eye(n_dims) + coefficients[:, 1 : n_dims + 1] / 2,
            (triangle + triangle.swapaxes(1, 2)) / 2,
        )

    def __call__(self, x: Array) -> Array:
        curved = np.column_stack([((x @ matrix) * x).sum(axis=1) for matrix in self.quadratic])
        return self.shift + x @ self.linear.T + curved

    def log_jacobian(self, x: Array) -> Array:
        """Return the log of the Jacobian determinant at each point, ``(n_points,)``, or NaN where the map folds."""
        sign, log_determinant = np.linalg.slogdet(self.linear + 2 * np.tensordot(x, self.quadratic, (1, 2)))
        return np.where(sign > 0, log_determinant, np.nan)


def _n_fitting_points(n_dims: int) -> int:
    return _POINTS_PER_TERM * math.comb(n_dims + 2, 2) + _EXTRA_POINTS


def _check_by_weights(
    density: BatchDensity, transport: _QuadraticMap, n_draws: int, rng: np.random.Generator
) -> ImportanceDiagnostics | None:
    """Return the diagnostics of ``n_draws`` unweighted draws through the map, or None if they would need weights.

    If the weights have a mean of 1 and a variance ``v``, leaving them out biases a mean by at most ``sqrt(v)``
    standard deviations, by the Cauchy-Schwarz inequality. The bound takes ``v`` two standard errors above its estimate.
    """
    n_dims = len(transport.shift)
    x = rng.standard_normal((_N_CHECKS, n_dims)) * np.resize([1.0, _WIDE_SCALE], _N_CHECKS)[:, None]
    log_normal = -(x**2).sum(axis=1) / 2
    log_wide = log_normal / _WIDE_SCALE**2 - n_dims * math.log(_WIDE_SCALE)
    log_to_normal = log_normal - np.logaddexp(log_normal, log_wide)  # reweights the points to a standard normal
    to_normal = normalise(log_to_normal)

    values, _ = density(transport(x))
    log_weights = values + transport.log_jacobian(x) - log_normal
    if not np.isfinite(log_weights).all():
        return None
    log_weights -= to_normal @ log_weights
    if log_weights.max() > _MAX_LOG_WEIGHT:
        return None
    squares = (np.exp(log_weights) / (to_normal @ np.exp(log_weights)) - 1) ** 2
    variance = to_normal @ squares
    bound = math.sqrt(variance + 2 * np.linalg.norm(to_normal * (squares - variance)))
    _, pareto_k = psis.smooth_log_weights(log_weights + log_to_normal)
    largest = float(normalise(log_weights + log_to_normal).max())
    diagnostics = ImportanceDiagnostics(pareto_k, 1 / (1 / n_draws + bound**2), _N_CHECKS, largest, bound)
    return diagnostics if bound <= _MAX_BIAS / math.sqrt(n_draws) and not diagnostics.weights_problem() else None


def sample(density: BatchDensity, n_dims: int, n_draws: int, rng: np.random.Generator) -> ImportanceSample | None:
    """Return draws that need no weights, or None if the posterior is too far from normal or nothing would be saved."""
    n_points = _n_fitting_points(n_dims)
    if n_points + _N_CHECKS > n_draws:
        return None
    x = rng.standard_normal((n_points, n_dims))
    values, gradients = density(x)
    if not np.isfinite(values).all():
        return None
    transport = _QuadraticMap.from_gradients(x, gradients)
    diagnostics = _check_by_weights(density, transport, n_draws, rng)
    if diagnostics is None:
        return None
    return ImportanceSample(transport(rng.standard_normal((n_draws, n_dims))), np.arange(n_draws), diagnostics)
