"""Survival and the events' rates for subjects in new clusters, as one sum over the frailty.

A group is *unknown* if a prediction averages over its random effect. Let ``w`` be the frailty, and ``H`` an event's
cumulative hazard at frailty 1.

Given ``v = log w``, the events' unknown group effects are independent. So the probability of staying free of the
terminal events is a product, with the factor ``phi(log H + loading v)`` for each. Here ``phi(x)`` is the mean of
``exp(-exp(x + sd z))`` over a standard normal ``z``, and is tabulated. The trapezoid rule sums over ``v``. A factor
depends on its own event's predictor alone, so on a ``PredictorGrid`` that sum is a matrix product.

``hazards.base`` defines parameter sets, and ``hazards.multi_event.incidence`` terminal events.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.registry import FRAILTIES
from bayesfrail.kernels.frailty import conditional_survival
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.multi_event.incidence import EventRate, IncidenceCurves, SurvivalAndRates
from bayesfrail.results.hazards.predictor_grid import sum_outer_products
from bayesfrail.terms.design import DesignRows

# The trapezoid rule for the log frailty, whose error is about 1e-8
_LOG_DENSITY_DROP = 19.0  # from the middle of its range to each end
_MAX_STEP = 0.9  # in standard deviations
_MAX_LOG_CUMHAZ_STEP = 0.5
_LOG_SEARCH_RANGE = (-20.0, 7.0)  # for the log of the distance to an end
_N_BISECTIONS = 40
_MIN_THETA = 1e-14  # stands in for 0
_MAX_FRAILTY_NODES = 1000
_MAX_LOG_MULTIPLIER = 600.0

# The table of phi: a polynomial on each piece of its argument, with an error of about 1e-9
_PIECE_WIDTH = 0.5
_PIECE_POINTS = chebyshev.chebpts1(conditional_survival.N_TERMS) / 2
_VALUES_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(_PIECE_POINTS, conditional_survival.N_TERMS - 1)).T
_LOG_NEGLIGIBLE_CUMHAZ = -38.0  # below this, survival rounds to 1
_LOG_VAST_CUMHAZ = 5.0
_EFFECT_RANGE = 8.0  # in standard deviations
_MAX_GROUP_SD = 10.0

_WORKING_ARRAY_CELLS = 80_000  # few enough for the cache


class FrailtyQuadrature(NamedTuple):
    """A trapezoid rule over the log frailty: its ends and its number of nodes, each ``(n_sets,)``."""

    low: Array
    high: Array
    n_nodes: Array

    def take(self, sets: RowSelection) -> "FrailtyQuadrature":
        """Select some parameter sets."""
        return FrailtyQuadrature(*(values[sets] for values in self))


def _log_density(curves: IncidenceCurves, v: Array) -> Array:
    """Return the log density of the log frailty at ``v``, ``(n_sets, n_points)``, less that at 0."""
    assert curves.frailty.density_coefficients is not None
    *coefficients, linear = curves.frailty.density_coefficients
    terms = (np.expm1(v) - v, np.expm1(-v) + v, v**2 / 2)
    penalty = sum(coefficient * term for coefficient, term in zip(coefficients, terms) if coefficient)
    return linear * v - penalty / np.maximum(curves.theta, _MIN_THETA)[:, None]


@np.errstate(all="ignore")
def frailty_quadrature(curves: IncidenceCurves) -> FrailtyQuadrature:
    """Return a rule that covers the frailty's density, and that density times each event's ``w**loading``.

    Without a density, no number of nodes will do. A terminal event needs less of a tail, where its probability is at
    most 1.
    """
    theta = curves.theta
    zeros = np.zeros(len(theta))
    if curves.frailty.density_coefficients is None:
        return FrailtyQuadrature(zeros, zeros, zeros + np.inf)
    if not theta.any():
        return FrailtyQuadrature(zeros, zeros, zeros + 1)
    loadings = curves.history.loadings
    max_log_multiplier = np.where(curves.is_terminal, _LOG_DENSITY_DROP, np.inf)
    inner, outer = (np.full((len(theta), 2), end) for end in _LOG_SEARCH_RANGE)
    for _ in range(_N_BISECTIONS):
        middle = (inner + outer) / 2
        v = np.exp(middle) * [-1, 1]
        log_multiplier = np.minimum(v[:, :, None] * loadings[:, None], max_log_multiplier).max(axis=2, initial=0)
        is_inside = _log_density(curves, v) + log_multiplier > -_LOG_DENSITY_DROP
        inner = np.where(is_inside, middle, inner)
        outer = np.where(is_inside, outer, middle)
    low, high = (np.exp(outer) * [-1, 1]).T
    sd = np.sqrt(np.maximum(theta, _MIN_THETA))
    steps_per_unit = np.hypot(1 / (_MAX_STEP * sd), np.abs(loadings).max(axis=1) / _MAX_LOG_CUMHAZ_STEP)
    return FrailtyQuadrature(low, high, np.ceil((high - low) * steps_per_unit) + 1)


def unknown_groups_sd(hazard: Hazard, rows: DesignRows) -> Array:
    """Return the standard deviation of the first row's unknown group effects, ``(n_sets,)``."""
    if not hazard.model.groups.latent_terms:
        return np.zeros(len(hazard.parameters))
    return hazard.model.groups.unknown_groups_sd(hazard.parameters.required_groups, rows.take(slice(1)))[:, 0]


def can_factorize(curves: IncidenceCurves, rule: FrailtyQuadrature) -> bool:
    """Return whether the frailty's rule and the groups' tables are of a practical size under every parameter set."""
    sds = map(unknown_groups_sd, curves.event_hazards, curves.event_rows)
    return bool((rule.n_nodes <= _MAX_FRAILTY_NODES).all()) and all((sd <= _MAX_GROUP_SD).all() for sd in sds)


class _EventFactor:
    """One event's factor in the survival given the frailty, at ``log_multiplier``, ``(n_sets, n_frailties)``.

    ``survival`` takes a cumulative hazard, ``(n_sets, n_times, n_rows)``, and returns
    ``(n_sets, n_frailties, n_times, n_rows)``.
    """

    def __init__(self, log_multiplier: Array, sd: Array, is_terminal: bool) -> None:
        self._log_multiplier = log_multiplier
        self._variance = sd[:, None] ** 2
        self._is_terminal = is_terminal
        self.is_tabulated = is_terminal and sd.any()
        self.mean_multiplier = np.exp(log_multiplier + self._variance / 2)
        if self.is_tabulated:
            self._first = math.floor((_LOG_NEGLIGIBLE_CUMHAZ - self._variance.max() / 2) / _PIECE_WIDTH)
            end = _LOG_VAST_CUMHAZ + _EFFECT_RANGE * sd.max() + self._variance.max()  # risk weighting adds the variance
            self._table = self._tabulate(math.ceil(end / _PIECE_WIDTH))

    def _tabulate(self, stop: int) -> Array:
        """Return the pieces of ``phi``, which is a log-normal frailty's Laplace transform. The last is 0."""
        log_cumhaz = _PIECE_WIDTH * (np.arange(self._first, stop)[:, None] + 0.5 + _PIECE_POINTS)
        n_sets = len(self._variance)
        exposure = np.tile(np.exp(log_cumhaz).reshape(1, 1, -1), (n_sets, 1, 1))
        marginal = FRAILTIES["lognormal"].marginal_cumhaz(History.empty(n_sets, 1), exposure, self._variance[:, 0])
        table = np.expm1(-marginal.cumhaz).reshape(n_sets, *log_cumhaz.shape)
        is_below_half = table[:, :, :1] < -0.5  # the smaller of survival and failure keeps its precision
        table = np.where(is_below_half, np.exp(-marginal.cumhaz).reshape(table.shape), table) @ _VALUES_TO_COEFFICIENTS
        table[:, :, :1] += ~is_below_half
        return np.pad(table, ((0, 0), (0, 1), (0, 0)))

    def survival(self, cumhaz: Array, is_risk_weighted: bool = False) -> Array:
        """Return the factor. If ``is_risk_weighted``, each group effect is weighted by its hazard ratio."""
        n_sets, n_times, n_rows = cumhaz.shape
        flat = np.ascontiguousarray(cumhaz).reshape(n_sets, -1)
        if not self._is_terminal:
            return np.ones((*self._log_multiplier.shape, n_times, n_rows))
        if self.is_tabulated:
            shift = (self._log_multiplier + is_risk_weighted * self._variance) / _PIECE_WIDTH - self._first
            values = conditional_survival.tabulated_survival(self._table, np.log(flat) / _PIECE_WIDTH, shift)
        else:
            values = conditional_survival.exponential_survival(flat, np.exp(self._log_multiplier))
        return values.reshape(n_sets, -1, n_times, n_rows)


class FactorizedAverage:
    """An average over the frailty and the unknown groups, for ``IncidenceCurves`` of new clusters.

    Parameters
    ----------
    curves : IncidenceCurves
        Its rows must have proportional hazards, and unknown group effects of equal variances. Its history has a
        cluster for each row of the results.
    rule : FrailtyQuadrature
        From ``frailty_quadrature``.
    is_grid : bool
        Whether the results are for every combination of one of each event's rows.
    weights : array, optional
        Those combinations' shares, ``(n_sets, n_combinations)``. If given, the results are of their mixture, as one
        row.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, curves: IncidenceCurves, rule: FrailtyQuadrature, is_grid: bool = False, weights: Array | None = None
    ) -> None:
        self._curves = curves
        self._is_grid = is_grid
        self._point_weights = weights
        v = np.ascontiguousarray(np.linspace(rule.low, rule.high, int(rule.n_nodes.max()), axis=1))
        density = np.exp(_log_density(curves, v))
        self._frailty_weights = density / density.sum(axis=1, keepdims=True)
        sds = map(unknown_groups_sd, curves.event_hazards, curves.event_rows)
        self._factors = [
            _EventFactor(np.clip(loading[:, None] * v, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER), sd, is_terminal)
            for loading, sd, is_terminal in zip(curves.history.loadings.T, sds, curves.is_terminal)
        ]
        lengths = [len(rows) for rows in curves.event_rows]
        if not is_grid:
            lengths = lengths[:1]
        self._cells_per_time = max(math.prod(lengths), v.shape[1] * max(lengths[-1], math.prod(lengths[:-1])))

    def _sum_over_frailty(self, weights: Array, factors: Sequence[Array]) -> Array:
        """Return the factors' product, summed with the frailties' ``weights``: ``(n_sets, n_times, n_results)``."""
        if not self._is_grid:
            return (weights[:, None, None] @ reduce(np.multiply, factors).swapaxes(1, 2))[:, :, 0]
        at_points = sum_outer_products(weights[:, None], [factor.swapaxes(1, 2) for factor in factors])
        return at_points if self._point_weights is None else at_points @ self._point_weights[:, :, None]

    def _survival_and_densities(self, cumhaz: Sequence[Array], rates: Sequence[Array]) -> list[Array]:
        """Return the survival and then each event's density, each ``(n_sets, n_times, n_results)``."""
        factors = [factor.survival(values) for factor, values in zip(self._factors, cumhaz)]
        sums = [self._sum_over_frailty(self._frailty_weights, factors)]
        for k, (factor, rate) in enumerate(zip(self._factors, rates)):
            survival = factor.survival(cumhaz[k], is_risk_weighted=True) if factor.is_tabulated else factors[k]
            density = survival * np.minimum(rate, np.finfo(float).max)[:, None]  # an infinite rate has no survivors
            weights = self._frailty_weights * factor.mean_multiplier
            sums.append(self._sum_over_frailty(weights, [*factors[:k], density, *factors[k + 1 :]]))
        return sums

    @np.errstate(all="ignore")
    def __call__(self, times: Array, rate: EventRate | None) -> SurvivalAndRates:
        """Return the log survival, and the events' rates among the survivors unless ``rate`` is None."""
        curves = self._curves
        by_event = list(enumerate(curves.event_rows))
        cumhaz = [curves.event_hazards[k].cumhaz(rows, times).swapaxes(1, 2) for k, rows in by_event]
        rates = [rate(k, rows).swapaxes(1, 2) for k, rows in by_event] if rate else []
        n_sets, n_results = curves.history.shape
        log_survival = np.empty((n_sets, times.shape[-1], n_results))
        mean_rates = np.empty((len(rates), *log_survival.shape))
        for chunk in batch_slices(times.shape[-1], _WORKING_ARRAY_CELLS // (n_sets * self._cells_per_time)):
            survival, *densities = self._survival_and_densities(
                [values[:, chunk] for values in cumhaz], [values[:, chunk] for values in rates]
            )
            np.maximum(survival, TINY, out=survival)  # an interpolation can fall just below 0
            np.log(survival, out=log_survival[:, chunk])
            for k, density in enumerate(densities):
                np.divide(np.maximum(density, 0, out=density), survival, out=mean_rates[k, :, chunk])
        is_exposed = np.any([values.any(axis=2) for values in compress(cumhaz, curves.is_terminal)], axis=0)
        log_survival[~is_exposed] = 0.0  # whatever the rounding of the weights
        return SurvivalAndRates(log_survival.swapaxes(1, 2), mean_rates.swapaxes(2, 3))
