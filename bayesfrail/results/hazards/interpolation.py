"""A smooth hazard's answers for many rows under many parameter values.

Without side predictors, a new subject's answer depends on its row only through the stratum and the predictor. So for
many rows of one stratum it is interpolated between a few predictors. The parameter values are taken in batches, by as
many threads as are idle.

A smooth function of the predictor, found for many rows from its values at a few.

Under each parameter value, the function is a Chebyshev series over the range of the rows' predictors. The nodes are
doubled until the series' last terms have vanished. Where they do not, as across a kink or an infinity, it is not used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows

if TYPE_CHECKING:
    from bayesfrail.results.hazards.smooth import ParametricHazard

from typing import NamedTuple

from scipy import fft

from bayesfrail.kernels.special import chebyshev

_FIRST_DEGREE = 16
_HIGHEST_DEGREE = 256
_LAST_SHARE = 4  # one in so many terms must together have vanished, since past a kink they fall only slowly
MIN_ROWS_TO_INTERPOLATE = 2 * _FIRST_DEGREE  # for which this is tried


class ChebyshevSeries(NamedTuple):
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
    scaled_predictors: Array
    has_converged: Array

    def evaluate_at_rows(self) -> Array:
        """Values by rows, of a function with one output."""
        return chebyshev.evaluate_series(np.ascontiguousarray(self.coefficients[:, 0]), self.scaled_predictors)

    def weighted_sum(self, weights: Array) -> Array:
        """Values by outputs, over the rows. The weights may be values by rows."""
        weights = np.ascontiguousarray(np.atleast_2d(weights))
        moments = chebyshev.weighted_moments(self.scaled_predictors, weights, self.coefficients.shape[-1])
        return np.einsum("vok,vk->vo", self.coefficients, moments)


def _coefficients(at_nodes: Array) -> Array:
    """From the values at ``cos(pi k / degree)``, along the last axis."""
    degree = at_nodes.shape[-1] - 1
    coefficients = fft.dct(at_nodes, type=1) / degree
    coefficients[..., [0, -1]] /= 2
    return coefficients


@np.errstate(all="ignore")
def fit_chebyshev_series(
    function: Callable[[Array], Array], predictor: Array, tolerance: Callable[[Array], Array]
) -> ChebyshevSeries:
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
    return ChebyshevSeries(coefficients[..., :needed], np.ascontiguousarray(places), holds)


RowEstimand: TypeAlias = "Callable[[ParametricHazard, DesignRows, History], Array]"  # values by rows

_CELLS = 100_000  # in one working array: few enough for the cache, and enough that Python's share of the time is small
_PREDICTORS = 500_000  # values by rows, in one batch
_LOG_TOLERANCE = 1e-9  # for the log of an area or a time, which is about the error of the quadrature
_SHARE_TOLERANCE = 1e-13  # for the share who have failed, relative to the largest
_TIMES_AT_ONCE = 500


def _groups(rows: DesignRows, is_new: Array) -> Iterator[tuple[Array, int | None]]:
    """The places of each stratum's new subjects, where they are many; and then of the other rows, with no stratum."""
    left = np.ones(len(rows), bool)
    for stratum in np.flatnonzero(np.bincount(rows.stratum[is_new]) >= MIN_ROWS_TO_INTERPOLATE):
        places = np.flatnonzero(is_new & (rows.stratum == stratum))
        left[places] = False
        yield places, int(stratum)
    if left.any():
        yield np.flatnonzero(left), None


def _directly(hazard: ParametricHazard, answer: RowEstimand, rows: DesignRows, history: History, cost: int) -> Array:
    found = np.empty((len(hazard.parameters), len(rows)))

    def fill(values: slice) -> None:
        found[values] = answer(hazard.take_parameter_sets(values), rows, history.take_parameter_sets(values))

    progress_bar.threaded_for_each(fill, batch_slices(len(found), _CELLS // (cost * len(rows))))
    return found


@np.errstate(all="ignore")
def _interpolated(hazard: ParametricHazard, answer: RowEstimand, rows: DesignRows, stratum: int, cost: int) -> Array:
    """The answer's log is expanded. One that is 0 or infinite at every node is so at every row."""
    values = len(hazard.parameters)
    is_zero = np.ones(values, bool)
    is_endless = np.ones(values, bool)

    def at_nodes(predictor: Array) -> Array:
        found = answer(*hazard.rows_with_predictors(predictor, stratum), History.empty(*predictor.shape))
        is_zero[(found != 0).any(axis=1)] = False
        is_endless[(found != np.inf).any(axis=1)] = False
        return np.log(found)[:, :, None]

    series = fit_chebyshev_series(
        at_nodes, hazard.linear_predictor(rows)[:, :, 0], lambda logs: np.array(_LOG_TOLERANCE)
    )
    found = np.exp(series.evaluate_at_rows())
    found[is_zero] = 0.0
    found[is_endless] = np.inf
    others = np.flatnonzero(~(series.has_converged | is_zero | is_endless))
    if others.size:
        found[others] = _directly(
            hazard.take_parameter_sets(others), answer, rows, History.empty(len(others), len(rows)), cost
        )
    return found


def _of_new_subjects(hazard: ParametricHazard, answer: RowEstimand, rows: DesignRows, stratum: int, cost: int) -> Array:
    found = np.empty((len(hazard.parameters), len(rows)))

    def fill(values: slice) -> None:
        found[values] = _interpolated(hazard.take_parameter_sets(values), answer, rows, stratum, cost)

    nodes = MIN_ROWS_TO_INTERPOLATE // 2  # that are usually worked at once
    progress_bar.threaded_for_each(
        fill, batch_slices(len(found), min(_CELLS // (cost * nodes), _PREDICTORS // len(rows)))
    )
    return found


def evaluate_nonnegative(
    hazard: ParametricHazard, answer: RowEstimand, rows: DesignRows, history: History, cost: int
) -> Array:
    """Values by rows, of an answer that is 0 or more and that works on ``cost`` cells for each."""
    found = np.empty((len(hazard.parameters), len(rows)))
    for places, stratum in progress_bar.track(_groups(rows, history.is_empty & hazard.has_only_main_predictor(rows))):
        if stratum is None:
            found[:, places] = _directly(hazard, answer, rows.take(places), history.take_clusters(places), cost)
        else:
            found[:, places] = _of_new_subjects(hazard, answer, rows.take(places), stratum, cost)
    return found


def _under(shares: Array, values: RowSelection) -> Array:
    """Under some of the parameter values, if they differ by those."""
    return shares if shares.ndim == 1 else shares[values]


def _failed_in_stratum(hazard: ParametricHazard, rows: DesignRows, stratum: int, shares: Array, times: Array) -> Array:
    def at_nodes(predictor: Array) -> Array:
        listed, nodes = hazard.rows_with_predictors(predictor, stratum)
        return -np.expm1(-listed.marginal_cumhaz(nodes, History.empty(*predictor.shape), times[None, None]))

    def tolerance(failed: Array) -> Array:
        return _SHARE_TOLERANCE * failed.max(axis=-1, keepdims=True)

    series = fit_chebyshev_series(at_nodes, hazard.linear_predictor(rows)[:, :, 0], tolerance)
    failed = series.weighted_sum(shares)
    others = np.flatnonzero(~series.has_converged)
    if others.size:
        failed[others] = Hazard.mean_failure_probability(
            hazard.take_parameter_sets(others), rows, _under(shares, others), times
        )
    return failed


def mean_failure_probability(hazard: ParametricHazard, rows: DesignRows, shares: Array, times: Array) -> Array:
    """As ``Hazard.failed_share``."""
    failed = np.zeros((len(hazard.parameters), len(times)))

    def add(some: DesignRows, their_shares: Array, stratum: int | None, cell: tuple[slice, slice]) -> None:
        values, batch = cell
        own_shares = _under(their_shares, values)
        if stratum is None:
            failed[cell] += Hazard.mean_failure_probability(
                hazard.take_parameter_sets(values), some, own_shares, times[batch]
            )
        else:
            failed[cell] += _failed_in_stratum(
                hazard.take_parameter_sets(values), some, stratum, own_shares, times[batch]
            )

    for places, stratum in progress_bar.track(_groups(rows, np.full(len(rows), hazard.has_only_main_predictor(rows)))):
        size = min(_CELLS // (MIN_ROWS_TO_INTERPOLATE * min(len(times), _TIMES_AT_ONCE)), _PREDICTORS // len(places))
        cells = list(product(batch_slices(len(failed), size), batch_slices(len(times), _TIMES_AT_ONCE)))
        progress_bar.threaded_for_each(partial(add, rows.take(places), shares[..., places], stratum), cells)
    return failed
