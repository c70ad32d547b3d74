"""The linear part of the whitening, where there are group effects: dense in a few directions, and plain in the rest.

Once they are pooled, the effects are nearly independent and of size 1. But their means trade off against the baseline's
level, against the coefficients and against one another. Those directions are found from the Hessian's products.
"""

import numpy as np
from scipy import linalg, optimize

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.model.layout import ParameterLayout, Role

_STEP = 1e-4  # of a difference in z
_NEGLIGIBLE = 1e-6  # of a direction that adds nothing to those before it, beside the largest
_PLAIN_ENOUGH = 1.25  # a curvature within this factor of 1 is left as it is
_LEAST_CURVATURE = 1e-6
_MOST_STEPS = 200
_GENTLE = 1e-2  # a gradient in z with no larger element is at the mode, for a sampler's purposes
_REJECTED = 1e100  # stands for minus the log of a density of 0


def _products(native: NativeDensity, directions: Array) -> Array:
    """Of minus the Hessian at 0 with each row."""
    changes = [native(-_STEP * direction)[1] - native(_STEP * direction)[1] for direction in directions]
    return np.nan_to_num(np.reshape(changes, directions.shape) / (2 * _STEP), posinf=0, neginf=0)


def add_low_rank_correction(
    native: NativeDensity, whitening: Whitening, layout: ParameterLayout, movable: Array
) -> Whitening:
    """From a whitening without axes, and the density under it."""
    dense = len(whitening.covariance_root)
    own = np.eye(dense, layout.size)[movable[:dense]]
    couplings = _products(native, own)
    means = np.zeros((len(layout.blocks_with_role(Role.GROUP_EFFECTS)), layout.size))
    for mean, block in zip(means, layout.blocks_with_role(Role.GROUP_EFFECTS)):
        mean[layout.block_slice(block)] = block.size**-0.5
    of_effects = linalg.orth(np.vstack([couplings, means])[:, dense:].T, _NEGLIGIBLE).T
    others = np.pad(of_effects, ((0, 0), (dense, 0)))
    basis = np.vstack([own, others])
    information = np.vstack([couplings, _products(native, others)]) @ basis.T
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)
    curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    kept = np.abs(np.log(curvatures)) > np.log(_PLAIN_ENOUGH)
    return whitening._replace(stretch_axes=axes.T[kept] @ basis, stretch=curvatures[kept] ** -0.5 - 1)


def recentre_at_mode(native: NativeDensity, whitening: Whitening, movable: Array) -> Whitening:
    """With its origin moved to the mode, by a search that holds no matrix."""

    def depth(z: Array) -> tuple[float, Array]:
        value, gradient = native(z)
        return (-value, -gradient * movable) if np.isfinite(value) else (_REJECTED, np.zeros(len(z)))

    options = {"maxiter": _MOST_STEPS, "gtol": _GENTLE, "ftol": 0.0}
    found = optimize.minimize(depth, np.zeros(len(movable)), jac=True, method="L-BFGS-B", options=options)
    (mode,) = whitening.unwhiten(found.x[None])
    return whitening._replace(mode=mode, stretch_axes=None, stretch=None)
