"""Finding where to start a custom model's chains, and a whitening if that is safe. Nothing is known of its structure.

Only a posterior that is near a normal one is whitened. In a funnel, the curvature at the mode says little about the
bulk, and the longer steps that whitening allows would diverge. Any other posterior keeps its own coordinates, for the
sampler to scale, and the search only gives its chains a sound start.

A coordinate's *unit* is its standard deviation given the others, or 1 if that is larger.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.whitening import Whitening

LogDensity = Callable[[Array], tuple[float, Array]]  # from a point to the value and the gradient

_MAX_DENSE = 200  # coordinates; with more, the whitening's matrix costs more than the rest of a gradient
_MAX_PROBES = 256  # gradients for the units; beyond that, several coordinates move at once
_STEP = 1e-4  # of a finite difference, in units
_SEARCH_OPTIONS = {"maxiter": 200, "maxls": 50, "gtol": 1e-2, "ftol": 0.0}
_REJECTED = 1e100  # stands for minus the log of a density of 0
_MAX_JITTER = 100  # in units; it is otherwise 1, as in PyMC
_MAX_SLOPE = 1.0  # in units; a search that ends on a steeper one has found no mode
_MAX_MODE_DEPTH = 10.0  # a mode whose log density is this far below the highest does not matter
_MIN_VALLEY_DEPTH = 0.5  # of the log density, between two modes
_N_TEST_POINTS = 64
_MAX_MISMATCH = 1.0  # a skewed variance gives about 0.3, and a non-centred hierarchy 10 or more


class CustomGeometry(NamedTuple):
    """A whitening, and its ``mismatch``, which is ``inf`` if it only moves the origin.

    The mismatch is the largest mean squared difference, in any direction, between the gradient in ``z`` and that of a
    standard normal.
    """

    whitening: Whitening
    mismatch: float


class _Peak(NamedTuple):
    """Where a search ended, and the log density there."""

    point: Array
    height: float


def _units(density: LogDensity, point: Array, rough: Array) -> Array:
    """Return each coordinate's unit at a point, from differences of the gradient over a share of ``rough`` units."""
    _, gradient = density(point)
    curvature = np.empty(len(point))
    for first in range(min(len(point), _MAX_PROBES)):
        moved = slice(first, None, _MAX_PROBES)
        step = np.zeros(len(point))
        step[moved] = _STEP * rough[moved]
        curvature[moved] = (gradient - density(point + step)[1])[moved] / step[moved]
    return np.maximum(np.abs(np.nan_to_num(curvature, posinf=0, neginf=0)), 1.0) ** -0.5


def _climb(density: LogDensity, start: Array, units: Array) -> _Peak:
    """Climb by L-BFGS, which needs no matrix. A coordinate whose unit is 0 stays where it is."""

    def negative_logp(x: Array) -> tuple[float, Array]:
        value, gradient = density(start + units * x)
        return (-value, -gradient * units) if math.isfinite(value) else (_REJECTED, np.zeros(len(x)))

    result = optimize.minimize(negative_logp, 0 * start, jac=True, method="L-BFGS-B", options=_SEARCH_OPTIONS)
    point = start + units * result.x
    return _Peak(point, density(point)[0])


def _distinct_modes(density: LogDensity, peaks: list[_Peak]) -> list[Array]:
    """Return the highest peak, and then any others that matter and that a valley parts from it."""
    best, *others = sorted(peaks, key=lambda peak: -peak.height)
    return [best.point] + [
        peak.point
        for peak in others
        if peak.height > best.height - _MAX_MODE_DEPTH
        and density((peak.point + best.point) / 2)[0] < peak.height - _MIN_VALLEY_DEPTH
    ]


def _whiten(density: LogDensity, mode: Array, units: Array, rng: np.random.Generator) -> CustomGeometry | None:
    """Return the whitening by the curvature at the mode, unless the posterior is far from normal under it."""
    steps = np.diag(_STEP * units)
    changes = np.array([density(mode - step)[1] - density(mode + step)[1] for step in steps]) * units / (2 * _STEP)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(changes + changes.T) / 2)
    if not curvatures.min() > 0:
        return None
    # The symmetric root keeps each coordinate near one variable, so the sampler can still adapt to a skewed one.
    root = units[:, None] * (axes / np.sqrt(curvatures)) @ axes.T
    z = rng.standard_normal((_N_TEST_POINTS, len(mode)))
    heights, gradients = zip(*map(density, mode + z @ root.T))
    if not np.isfinite(heights).all():
        return None
    mismatch = float(np.linalg.norm(np.array(gradients) @ root + z, 2) ** 2 / len(z))
    return CustomGeometry(Whitening.linear(mode, root), mismatch) if mismatch < _MAX_MISMATCH else None


def _unwhitened(origin: Array, start_scale: Array) -> CustomGeometry:
    return CustomGeometry(Whitening.linear(origin, np.zeros((0, 0)))._replace(start_scale=start_scale), math.inf)


@np.errstate(all="ignore")
def find_geometry(density: LogDensity, start: Array, is_hyperparameter: Array, n_searches: int) -> CustomGeometry:
    """Search from ``start``, where the density must be positive, and from ``n_searches - 1`` points around it.

    The hyperparameters stay as they are, since the density may rise without end as a scale falls to 0. If the searches
    find several modes, the chains start anywhere among them, so that R-hat can show it.
    """
    rng = np.random.default_rng(0)
    peak = _Peak(start, -math.inf)
    units = units_at_start = _units(density, start, np.full(len(start), 1 / _MAX_JITTER))
    for _ in range(2):  # the units at the start may be far from those at the mode
        peak = _climb(density, peak.point, units * ~is_hyperparameter)
        units = _units(density, peak.point, units)
    jitter = np.minimum(_MAX_JITTER * units, 1.0) * ~is_hyperparameter
    others = [
        _climb(density, start + rng.uniform(-jitter, jitter), units * ~is_hyperparameter) for _ in range(n_searches - 1)
    ]
    modes = _distinct_modes(density, [peak, *others])
    mode = modes[0]
    if mode is not peak.point:
        units = _units(density, mode, units)
    if np.abs(density(mode)[1] * units * ~is_hyperparameter).max() > _MAX_SLOPE:  # as down the neck of a funnel
        return _unwhitened(start, units_at_start)
    may_be_normal = len(modes) == 1 and len(start) <= _MAX_DENSE and not is_hyperparameter.any()
    if may_be_normal and (geometry := _whiten(density, mode, units, rng)):
        return geometry
    low, high = np.min(modes, axis=0), np.max(modes, axis=0)
    return _unwhitened((low + high) / 2, units + (high - low) / 2)
