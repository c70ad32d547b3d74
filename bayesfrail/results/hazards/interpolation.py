"""A smooth function of the predictor, found for many rows from its values at a few.

Under each parameter value, the function is a Chebyshev series over the range of the rows' predictors. The nodes are
doubled until the series' last terms have vanished. Where they do not, as across a kink or an infinity, it is not used.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesfrail._types import Array
from bayesfrail.kernels.special import chebyshev

_FIRST_DEGREE = 16
_HIGHEST_DEGREE = 256
_LAST_SHARE = 4  # one in so many terms must together have vanished, since past a kink they fall only slowly
FEWEST_ROWS = 2 * _FIRST_DEGREE  # for which this is tried


class Series(NamedTuple):
    """A function of some rows' predictors.

    Attributes
    ----------
    coefficients : array
        Values by the function's outputs by terms.
    places : array
        Values by rows: each predictor on the series' scale, from -1 to 1.
    holds : array
        For each parameter value, whether the series has converged.
    """

    coefficients: Array
    places: Array
    holds: Array

    def at_rows(self) -> Array:
        """Values by rows, of a function with one output."""
        return chebyshev.evaluate(np.ascontiguousarray(self.coefficients[:, 0]), self.places)

    def weighted_sum(self, weights: Array) -> Array:
        """Values by outputs, over the rows. The weights may be values by rows."""
        weights = np.ascontiguousarray(np.atleast_2d(weights))
        moments = chebyshev.moments(self.places, weights, self.coefficients.shape[-1])
        return np.einsum("vok,vk->vo", self.coefficients, moments)


def _coefficients(at_nodes: Array) -> Array:
    """From the values at ``cos(pi k / degree)``, along the last axis."""
    degree = at_nodes.shape[-1] - 1
    coefficients = fft.dct(at_nodes, type=1) / degree
    coefficients[..., [0, -1]] /= 2
    return coefficients


@np.errstate(all="ignore")
def expand(function: Callable[[Array], Array], predictor: Array, tolerance: Callable[[Array], Array]) -> Series:
    """The series of a function from values by nodes to values by nodes by outputs.

    ``predictor`` is values by rows. ``tolerance`` takes the function at the nodes, along the last axis, and gives the
    sum of terms that have vanished. No more nodes are tried than there are rows.
    """
    low = predictor.min(axis=1, keepdims=True)
    half = (predictor.max(axis=1, keepdims=True) - low) / 2
    places = predictor - (low + half)
    places *= 1 / np.where(half > 0, half, 1.0)

    def at(turns: Array) -> Array:
        return function(low + half * (1 + np.cos(np.pi * turns))).swapaxes(1, 2)

    degree = _FIRST_DEGREE
    at_nodes = at(np.arange(degree + 1) / degree)
    while True:
        coefficients = _coefficients(at_nodes)
        from_each_on = np.cumsum(np.abs(coefficients[..., ::-1]), axis=-1)[..., ::-1]
        matters = ~(from_each_on <= tolerance(at_nodes))
        holds = ~matters[..., -(degree // _LAST_SHARE)].any(axis=1)
        may_hold = np.isfinite(at_nodes).all(axis=(1, 2))
        if (holds | ~may_hold).all() or 2 * degree > min(_HIGHEST_DEGREE, predictor.shape[1]):
            break
        between = at((np.arange(degree) + 0.5) / degree)
        at_nodes = np.insert(at_nodes, np.arange(1, degree + 1), between, axis=-1)
        degree *= 2

    holds &= may_hold
    needed = np.flatnonzero(matters[holds].any(axis=(0, 1))).max(initial=0) + 2
    return Series(coefficients[..., :needed], np.ascontiguousarray(places), holds)
