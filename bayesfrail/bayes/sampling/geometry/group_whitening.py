"""The linear part of the whitening for a model with group effects: a low-rank correction to the identity.

Once partially centred, the effects are nearly independent with variance 1. But their means trade off against the
baseline's level, the coefficients and one another. Hessian-vector products find those few directions.

``movable`` is a mask, ``(n_coordinates,)``, that is false for the coordinates to leave alone: the hyperparameters.
"""

import numpy as np
from scipy import linalg, optimize

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.model.layout import ParameterLayout, Role

_STEP = 1e-4  # of a finite difference in z
_RANK_TOLERANCE = 1e-6  # a singular value below this share of the largest adds no direction
_CURVATURE_TOLERANCE = 1.25  # a curvature within this factor of 1 is left as it is
_MIN_CURVATURE = 1e-6
_MAX_ITERATIONS = 200
_GRADIENT_TOLERANCE = 1e-2  # in z; near enough to the mode for a sampler
_REJECTED = 1e100  # stands for minus the log of a density of 0


def _hessian_products(native: NativeDensity, directions: Array) -> Array:
    """Return minus the Hessian at ``z = 0`` times each row of ``directions``, by differences of the gradient."""
    changes = [native(-_STEP * direction)[1] - native(_STEP * direction)[1] for direction in directions]
    return np.nan_to_num(np.reshape(changes, directions.shape) / (2 * _STEP), posinf=0, neginf=0)


def add_low_rank_correction(
    native: NativeDensity, whitening: Whitening, layout: ParameterLayout, movable: Array
) -> Whitening:
    """Return the whitening with stretch axes added. It must have none yet, and ``native`` is the density under it."""
    n_dense = len(whitening.covariance_root)
    dense_axes = np.eye(n_dense, layout.size)[movable[:n_dense]]
    couplings = _hessian_products(native, dense_axes)
    means = np.zeros((len(layout.blocks_with_role(Role.GROUP_EFFECTS)), layout.size))
    for mean, block in zip(means, layout.blocks_with_role(Role.GROUP_EFFECTS)):
        mean[layout.block_slice(block)] = block.size**-0.5
    effect_span = linalg.orth(np.vstack([couplings, means])[:, n_dense:].T, _RANK_TOLERANCE).T
    effect_axes = np.pad(effect_span, ((0, 0), (n_dense, 0)))
    basis = np.vstack([dense_axes, effect_axes])
    information = np.vstack([couplings, _hessian_products(native, effect_axes)]) @ basis.T
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)
    curvatures = np.maximum(np.abs(curvatures), _MIN_CURVATURE)
    kept = np.abs(np.log(curvatures)) > np.log(_CURVATURE_TOLERANCE)
    return whitening._replace(stretch_axes=axes.T[kept] @ basis, stretch=curvatures[kept] ** -0.5 - 1)


def recentre_at_mode(native: NativeDensity, whitening: Whitening, movable: Array) -> Whitening:
    """Return the whitening with its origin at the mode and no stretch axes. L-BFGS needs no matrix of the effects."""

    def negative_logp(z: Array) -> tuple[float, Array]:
        value, gradient = native(z)
        return (-value, -gradient * movable) if np.isfinite(value) else (_REJECTED, np.zeros(len(z)))

    options = {"maxiter": _MAX_ITERATIONS, "gtol": _GRADIENT_TOLERANCE, "ftol": 0.0}
    result = optimize.minimize(negative_logp, np.zeros(len(movable)), jac=True, method="L-BFGS-B", options=options)
    (mode,) = whitening.unwhiten(result.x[None])
    return whitening._replace(mode=mode, stretch_axes=None, stretch=None)
