"""Chebyshev interpolation in the linear predictor, which speeds up a smooth hazard's predictions for many rows.

Under each parameter set (see ``hazards.base``), a function of the predictor becomes a Chebyshev series over the range
of the rows' predictors. The nodes are doubled until the last terms have vanished. Across a kink or an infinity they do
not, and the series is marked as not converged.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesfrail._types import Array
from bayesfrail.kernels.special import chebyshev
from bayesfrail.terms.design import DesignRows

_FIRST_DEGREE = 16
_MAX_DEGREE = 256
_TAIL_DIVISOR = 4  # the last quarter of the terms must together have vanished, since past a kink they fall slowly
MIN_ROWS_TO_INTERPOLATE = 2 * _FIRST_DEGREE


class ChebyshevSeries(NamedTuple):
    """A function of the linear predictor as a Chebyshev series, with the rows at which to evaluate it.

    Attributes
    ----------
    coefficients : array
        Shape ``(n_sets, n_outputs, n_terms)``.
    scaled_predictors : array
        Each row's predictor, mapped to the interval from -1 to 1, shape ``(n_sets, n_rows)``.
    has_converged : array
        Whether the series has converged, shape ``(n_sets,)``.
    """

    coefficients: Array
    scaled_predictors: Array
    has_converged: Array

    def evaluate_at_rows(self) -> Array:
        """Return the value at each row of a function with one output, shape ``(n_sets, n_rows)``."""
        return chebyshev.evaluate_series(np.ascontiguousarray(self.coefficients[:, 0]), self.scaled_predictors)

    def weighted_sum(self, weights: Array) -> Array:
        """Return the sum over rows, ``(n_sets, n_outputs)``, with ``weights`` ``(n_rows,)`` or ``(n_sets, n_rows)``."""
        weights = np.ascontiguousarray(np.atleast_2d(weights))
        moments = chebyshev.weighted_moments(self.scaled_predictors, weights, self.coefficients.shape[-1])
        return np.einsum("vok,vk->vo", self.coefficients, moments)


def _coefficients(at_nodes: Array) -> Array:
    """Return the Chebyshev coefficients, from a function's values at ``cos(pi k / degree)`` along the last axis."""
    degree = at_nodes.shape[-1] - 1
    coefficients = fft.dct(at_nodes, type=1) / degree
    coefficients[..., [0, -1]] /= 2
    return coefficients


@np.errstate(all="ignore")
def fit_chebyshev_series(
    function: Callable[[Array], Array], predictor: Array, tolerance: Callable[[Array], Array]
) -> ChebyshevSeries:
    """Return the Chebyshev series of ``function`` over the range of ``predictor``, shape ``(n_sets, n_rows)``.

    ``function`` maps ``(n_sets, n_nodes)`` to ``(n_sets, n_nodes, n_outputs)``. ``tolerance`` takes its values, with
    the nodes along the last axis, and gives the sum below which terms count as vanished. The degree is not doubled past
    the number of rows.
    """
    low = predictor.min(axis=1, keepdims=True)
    half_range = (predictor.max(axis=1, keepdims=True) - low) / 2
    scaled = predictor - (low + half_range)
    scaled *= 1 / np.where(half_range > 0, half_range, 1.0)

    def evaluate(angles_over_pi: Array) -> Array:
        return function(low + half_range * (1 + np.cos(np.pi * angles_over_pi))).swapaxes(1, 2)

    degree = _FIRST_DEGREE
    at_nodes = evaluate(np.arange(degree + 1) / degree)
    while True:
        coefficients = _coefficients(at_nodes)
        tail_sums = np.cumsum(np.abs(coefficients[..., ::-1]), axis=-1)[..., ::-1]
        matters = ~(tail_sums <= tolerance(at_nodes))
        has_converged = ~matters[..., -(degree // _TAIL_DIVISOR)].any(axis=1)
        is_finite = np.isfinite(at_nodes).all(axis=(1, 2))
        if (has_converged | ~is_finite).all() or 2 * degree > min(_MAX_DEGREE, predictor.shape[1]):
            break
        between = evaluate((np.arange(degree) + 0.5) / degree)
        at_nodes = np.insert(at_nodes, np.arange(1, degree + 1), between, axis=-1)
        degree *= 2

    has_converged &= is_finite
    n_terms = np.flatnonzero(matters[has_converged].any(axis=(0, 1))).max(initial=0) + 2
    return ChebyshevSeries(coefficients[..., :n_terms], np.ascontiguousarray(scaled), has_converged)


def split_by_stratum(rows: DesignRows, is_new: Array) -> Iterator[tuple[Array, int | None]]:
    """Yield the positions of the ``is_new`` rows in each stratum with many, and the stratum; then the rest and None."""
    is_remaining = np.ones(len(rows), bool)
    for stratum in np.flatnonzero(np.bincount(rows.stratum[is_new]) >= MIN_ROWS_TO_INTERPOLATE):
        positions = np.flatnonzero(is_new & (rows.stratum == stratum))
        is_remaining[positions] = False
        yield positions, int(stratum)
    if is_remaining.any():
        yield np.flatnonzero(is_remaining), None
