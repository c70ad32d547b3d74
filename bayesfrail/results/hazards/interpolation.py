"""Speed up a smooth hazard's predictions for many rows, by Chebyshev interpolation in the linear predictor.

Without ancillary predictors, a new subject's prediction depends on its row only through the stratum and the main
predictor. So under each parameter set (see ``hazards.base``), the prediction for many rows of one stratum is a
Chebyshev series over the range of their predictors. The nodes are doubled until the last terms have vanished. Where
they do not, as across a kink or an infinity, every row is evaluated directly.

The parameter sets are taken in batches, by as many threads as are idle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy import fft

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions.frailties.history import History
from bayesfrail.kernels.special import chebyshev
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows

if TYPE_CHECKING:
    from bayesfrail.results.hazards.smooth import ParametricHazard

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


RowEstimand: TypeAlias = "Callable[[ParametricHazard, DesignRows, History], Array]"  # returns (n_sets, n_rows)

_WORKING_ARRAY_CELLS = 100_000  # few enough for the cache, and enough that Python's share of the time is small
_MAX_BATCH_PREDICTORS = 500_000  # parameter sets times rows
_LOG_TOLERANCE = 1e-9  # for the log of an area or a time, which is about the error of the quadrature
_PROBABILITY_TOLERANCE = 1e-13  # for the probability of failure, relative to the largest
_MAX_BATCH_TIMES = 500


def _split_by_stratum(rows: DesignRows, is_new: Array) -> Iterator[tuple[Array, int | None]]:
    """Yield the positions of the ``is_new`` rows in each stratum with many, and the stratum; then the rest and None."""
    is_remaining = np.ones(len(rows), bool)
    for stratum in np.flatnonzero(np.bincount(rows.stratum[is_new]) >= MIN_ROWS_TO_INTERPOLATE):
        positions = np.flatnonzero(is_new & (rows.stratum == stratum))
        is_remaining[positions] = False
        yield positions, int(stratum)
    if is_remaining.any():
        yield np.flatnonzero(is_remaining), None


def _evaluate_directly(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, history: History, cost: int
) -> Array:
    result = np.empty((len(hazard.parameters), len(rows)))

    def fill(sets: slice) -> None:
        result[sets] = estimand(hazard.take_parameter_sets(sets), rows, history.take_parameter_sets(sets))

    progress_bar.threaded_for_each(fill, batch_slices(len(result), _WORKING_ARRAY_CELLS // (cost * len(rows))))
    return result


@np.errstate(all="ignore")
def _interpolate(hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, stratum: int, cost: int) -> Array:
    """Interpolate the estimand's log. An estimand that is 0 or infinite at every node is so at every row."""
    n_sets = len(hazard.parameters)
    is_zero = np.ones(n_sets, bool)
    is_infinite = np.ones(n_sets, bool)

    def at_nodes(predictor: Array) -> Array:
        node_values = estimand(*hazard.rows_with_predictors(predictor, stratum), History.empty(*predictor.shape))
        is_zero[(node_values != 0).any(axis=1)] = False
        is_infinite[(node_values != np.inf).any(axis=1)] = False
        return np.log(node_values)[:, :, None]

    series = fit_chebyshev_series(
        at_nodes, hazard.linear_predictor(rows)[:, :, 0], lambda logs: np.array(_LOG_TOLERANCE)
    )
    result = np.exp(series.evaluate_at_rows())
    result[is_zero] = 0.0
    result[is_infinite] = np.inf
    unconverged = np.flatnonzero(~(series.has_converged | is_zero | is_infinite))
    if unconverged.size:
        result[unconverged] = _evaluate_directly(
            hazard.take_parameter_sets(unconverged), estimand, rows, History.empty(len(unconverged), len(rows)), cost
        )
    return result


def _interpolate_in_batches(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, stratum: int, cost: int
) -> Array:
    result = np.empty((len(hazard.parameters), len(rows)))

    def fill(sets: slice) -> None:
        result[sets] = _interpolate(hazard.take_parameter_sets(sets), estimand, rows, stratum, cost)

    n_nodes = MIN_ROWS_TO_INTERPOLATE // 2  # the usual number in one evaluation
    progress_bar.threaded_for_each(
        fill,
        batch_slices(len(result), min(_WORKING_ARRAY_CELLS // (cost * n_nodes), _MAX_BATCH_PREDICTORS // len(rows))),
    )
    return result


def evaluate_nonnegative(
    hazard: ParametricHazard, estimand: RowEstimand, rows: DesignRows, history: History, cost: int
) -> Array:
    """Return a non-negative estimand, shape ``(n_sets, n_rows)``, interpolating among many rows with no history.

    ``cost`` is the number of array cells that the estimand works on for one row under one parameter set.
    """
    result = np.empty((len(hazard.parameters), len(rows)))
    for positions, stratum in progress_bar.track(
        _split_by_stratum(rows, history.is_empty & hazard.has_only_main_predictor(rows))
    ):
        if stratum is None:
            result[:, positions] = _evaluate_directly(
                hazard, estimand, rows.take(positions), history.take_clusters(positions), cost
            )
        else:
            result[:, positions] = _interpolate_in_batches(hazard, estimand, rows.take(positions), stratum, cost)
    return result


def _take_weights(weights: Array, sets: RowSelection) -> Array:
    """Return the weights under some parameter sets, if they differ by set."""
    return weights if weights.ndim == 1 else weights[sets]


def _mean_failure_in_stratum(
    hazard: ParametricHazard, rows: DesignRows, stratum: int, weights: Array, times: Array
) -> Array:
    def at_nodes(predictor: Array) -> Array:
        node_hazard, node_rows = hazard.rows_with_predictors(predictor, stratum)
        return -np.expm1(-node_hazard.marginal_cumhaz(node_rows, History.empty(*predictor.shape), times[None, None]))

    def tolerance(failed: Array) -> Array:
        return _PROBABILITY_TOLERANCE * failed.max(axis=-1, keepdims=True)

    series = fit_chebyshev_series(at_nodes, hazard.linear_predictor(rows)[:, :, 0], tolerance)
    failed = series.weighted_sum(weights)
    unconverged = np.flatnonzero(~series.has_converged)
    if unconverged.size:
        failed[unconverged] = Hazard.mean_failure_probability(
            hazard.take_parameter_sets(unconverged), rows, _take_weights(weights, unconverged), times
        )
    return failed


def mean_failure_probability(hazard: ParametricHazard, rows: DesignRows, weights: Array, times: Array) -> Array:
    """Return ``Hazard.mean_failure_probability``, shape ``(n_sets, n_times)``, interpolating where rows are many."""
    failed = np.zeros((len(hazard.parameters), len(times)))

    def add(group_rows: DesignRows, group_weights: Array, stratum: int | None, cell: tuple[slice, slice]) -> None:
        sets, batch = cell
        batch_weights = _take_weights(group_weights, sets)
        if stratum is None:
            failed[cell] += Hazard.mean_failure_probability(
                hazard.take_parameter_sets(sets), group_rows, batch_weights, times[batch]
            )
        else:
            failed[cell] += _mean_failure_in_stratum(
                hazard.take_parameter_sets(sets), group_rows, stratum, batch_weights, times[batch]
            )

    for positions, stratum in progress_bar.track(
        _split_by_stratum(rows, np.full(len(rows), hazard.has_only_main_predictor(rows)))
    ):
        size = min(
            _WORKING_ARRAY_CELLS // (MIN_ROWS_TO_INTERPOLATE * min(len(times), _MAX_BATCH_TIMES)),
            _MAX_BATCH_PREDICTORS // len(positions),
        )
        cells = list(product(batch_slices(len(failed), size), batch_slices(len(times), _MAX_BATCH_TIMES)))
        progress_bar.threaded_for_each(partial(add, rows.take(positions), weights[..., positions], stratum), cells)
    return failed
