"""Finding where to start a custom model's chains, and a whitening if that is safe. Nothing is known of its structure.

Only a posterior that is near a normal one is whitened. In a funnel, the curvature at the mode says little about the
bulk, and the longer steps that whitening allows would diverge. Any other posterior keeps its own coordinates, for the
sampler to scale, and the search only gives its chains a sound start.

Steps are measured in ``sds``: each coordinate's standard deviation given the others, from the curvature, but at most 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.whitening import Whitening

LogDensity = Callable[[Array], tuple[float, Array]]  # from a point to the value and the gradient

_MAX_WHITENED = 200  # coordinates; with more, the whitening's matrix costs more than the rest of a gradient
_MAX_PROBES = 256  # gradients for the curvatures; beyond that, several coordinates move at once
_STEP = 1e-4  # of a finite difference, in sds
_SEARCH_OPTIONS = {"maxiter": 200, "maxls": 50, "gtol": 1e-2, "ftol": 0.0}
_REJECTED = 1e100  # stands for minus the log of a density of 0
_MAX_JITTER = 100  # in sds; it is otherwise 1, as in PyMC
_MAX_SLOPE = 1.0  # in sds; a search that ends on a steeper one has found no mode
_MAX_MODE_DEPTH = 10.0  # a mode whose log density is this far below the highest does not matter
_MAX_RIVAL_DEPTH = 3.0  # draws that miss a mode within this of the highest are not to be trusted
_MIN_VALLEY_DEPTH = 0.5  # of the log density, between two modes
_N_TEST_POINTS = 64
_MAX_GRADIENT_ERROR = 1.0  # a skewed variance gives about 0.3, and a non-centred hierarchy 10 or more


class CustomGeometry(NamedTuple):
    """The coordinates in which to sample a custom model, and what the search for them has found.

    Attributes
    ----------
    whitening : Whitening
    gradient_error : float
        How far from normal the whitened posterior is: the largest mean squared difference, in any direction, between
        its gradient and a standard normal's. It is ``inf`` if the whitening only moves the origin.
    rival_modes : tuple of array
        The modes in ``z``, if there are several of similar height.
    """

    whitening: Whitening
    gradient_error: float
    rival_modes: tuple[Array, ...] = ()

    def missed_mode_message(self, z: Array) -> str:
        """Return a warning's text if some mode is the nearest to none of the draws, ``(..., n_coordinates)``."""
        if not self.rival_modes:
            return ""
        distances = [np.linalg.norm((z - mode) / self.whitening.start_scale, axis=-1) for mode in self.rival_modes]
        n_visited = len(np.unique(np.argmin(distances, axis=0)))
        if n_visited == len(self.rival_modes):
            return ""
        return (
            f"The posterior has at least {len(self.rival_modes)} modes of similar height, and the chains visited "
            f"{n_visited}. Constrain the model so that it has one, as by a positive or an ordered prior."
        )


class _Maximum(NamedTuple):
    """Where a search ended, and the log density there."""

    point: Array
    height: float


def _conditional_sds(density: LogDensity, point: Array, guess: Array) -> Array:
    """Return the conditional standard deviations at a point, at most 1. A ``guess`` at them sets the step sizes."""
    _, gradient = density(point)
    curvature = np.empty(len(point))
    for first in range(min(len(point), _MAX_PROBES)):
        moved = slice(first, None, _MAX_PROBES)
        step = np.zeros(len(point))
        step[moved] = _STEP * guess[moved]
        curvature[moved] = (gradient - density(point + step)[1])[moved] / step[moved]
    return np.maximum(np.abs(np.nan_to_num(curvature, posinf=0, neginf=0)), 1.0) ** -0.5


def _maximise(density: LogDensity, start: Array, sds: Array) -> _Maximum:
    """Maximise the density by L-BFGS, which needs no matrix. A coordinate whose sd is given as 0 stays where it is."""

    def negative_logp(x: Array) -> tuple[float, Array]:
        value, gradient = density(start + sds * x)
        return (-value, -gradient * sds) if math.isfinite(value) else (_REJECTED, np.zeros(len(x)))

    result = optimize.minimize(negative_logp, 0 * start, jac=True, method="L-BFGS-B", options=_SEARCH_OPTIONS)
    point = start + sds * result.x
    return _Maximum(point, density(point)[0])


def _distinct_modes(density: LogDensity, maxima: list[_Maximum]) -> list[_Maximum]:
    """Return the maxima that matter and that valleys part from each other, the highest first."""
    best, *others = sorted(maxima, key=lambda maximum: -maximum.height)
    modes = [best]
    for other in others:
        if other.height > best.height - _MAX_MODE_DEPTH and all(
            density((other.point + mode.point) / 2)[0] < other.height - _MIN_VALLEY_DEPTH for mode in modes
        ):
            modes.append(other)
    return modes


def _whiten(density: LogDensity, mode: Array, sds: Array, rng: np.random.Generator) -> CustomGeometry | None:
    """Return the whitening by the curvature at the mode, unless the posterior is far from normal under it."""
    steps = np.diag(_STEP * sds)
    changes = np.array([density(mode - step)[1] - density(mode + step)[1] for step in steps]) * sds / (2 * _STEP)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(changes + changes.T) / 2)
    if not curvatures.min() > 0:
        return None
    # The symmetric root keeps each coordinate near one variable, so the sampler can still adapt to a skewed one.
    root = sds[:, None] * (axes / np.sqrt(curvatures)) @ axes.T
    z = rng.standard_normal((_N_TEST_POINTS, len(mode)))
    heights, gradients = zip(*map(density, mode + z @ root.T))
    if not np.isfinite(heights).all():
        return None
    error = float(np.linalg.norm(np.array(gradients) @ root + z, 2) ** 2 / len(z))
    return CustomGeometry(Whitening.linear(mode, root), error) if error < _MAX_GRADIENT_ERROR else None


def _unwhitened(origin: Array, start_scale: Array) -> CustomGeometry:
    return CustomGeometry(Whitening.linear(origin, np.zeros((0, 0)))._replace(start_scale=start_scale), math.inf)


@np.errstate(all="ignore")
def find_geometry(
    density: LogDensity, start: Array, is_hyperparameter: Array, n_pairs: int, seed: int
) -> CustomGeometry:
    """Search from ``start``, where the density must be positive, and from ``n_pairs`` pairs of points around it.

    A pair lies on opposite sides of ``start``, so it finds both of two modes that differ by a sign or a swap of labels.
    The hyperparameters stay as they are, since the density may rise without end as a scale falls to 0. If the searches
    find several modes, the chains start anywhere among them, so that R-hat can show it.
    """
    rng = np.random.default_rng(seed)
    first_maximum = _Maximum(start, -math.inf)
    sds = sds_at_start = _conditional_sds(density, start, np.full(len(start), 1 / _MAX_JITTER))
    for _ in range(2):  # the sds at the start may be far from those at the mode
        first_maximum = _maximise(density, first_maximum.point, sds * ~is_hyperparameter)
        sds = _conditional_sds(density, first_maximum.point, sds)
    jitter = np.minimum(_MAX_JITTER * sds, 1.0) * ~is_hyperparameter
    shifts = rng.uniform(-jitter, jitter, (n_pairs, len(start)))
    others = [_maximise(density, start + shift, sds * ~is_hyperparameter) for shift in (*shifts, *-shifts)]
    modes = _distinct_modes(density, [first_maximum, *others])
    mode, height = modes[0]
    if mode is not first_maximum.point:
        sds = _conditional_sds(density, mode, sds)
    if np.abs(density(mode)[1] * sds * ~is_hyperparameter).max() > _MAX_SLOPE:  # as down the neck of a funnel
        return _unwhitened(start, sds_at_start)
    may_be_normal = len(modes) == 1 and len(start) <= _MAX_WHITENED and not is_hyperparameter.any()
    if may_be_normal and (geometry := _whiten(density, mode, sds, rng)):
        return geometry
    points = np.array([each.point for each in modes])
    origin = (points.min(axis=0) + points.max(axis=0)) / 2
    geometry = _unwhitened(origin, sds + np.ptp(points, axis=0) / 2)
    rivals = tuple(each.point - origin for each in modes if each.height > height - _MAX_RIVAL_DEPTH)
    # A mode at the hyperparameters' initial values need not be one of the posterior.
    return geometry._replace(rival_modes=rivals) if len(rivals) > 1 and not is_hyperparameter.any() else geometry
