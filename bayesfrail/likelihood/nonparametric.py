"""The likelihood of a frailty model whose baseline jumps at each event time.

With ``D`` events at the time of a jump, and ``d`` events and the exposure ``s`` in a cluster, it is

    sum of D log(jump)  +  sum over events of the predictor  +  sum of log((-1)**d L^(d)(s)).

Its Hessian in the log jumps is never formed. It is a diagonal less a product of two risk-set sums, so it can be applied
to a vector in linear time.

With several events the rows are stacked, and a cluster has an exposure for each event: those are its *cells*.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.coordinates import OptimizerCoordinates
from bayesfrail.likelihood.frailty_integrals import CellIntegrals, cell_index_of_rows, cell_integrals
from bayesfrail.model.model import Model
from bayesfrail.optimize import conjugate_gradient
from bayesfrail.optimize.conjugate_gradient import dot

_STEP = 1e-5  # relative, of the central difference in the strength
_LEAST_STEP_BASE = 1e-2  # a weaker frailty takes the step of one this strong
PRECISE_SOLVE_TOLERANCE = 1e-6  # the relative residual of a solve that errors are made from


class NonparametricLikelihood:
    """What does not depend on the parameters.

    Attributes
    ----------
    X, offset : array
        Covariates by rows, and the offset by row.
    sets : RiskSets
        With the cells as groups.
    weights, cell_weights : array
        By cluster, and by cell.
    events : array
        Kinds of event by clusters.
    of_frailty : array
        The places of the strength and of any loadings.
    deaths : array
        By slot, weighted.
    real : array
        1 for a slot that has a jump, and 0 for one that opens a stratum.
    event_sums : array
        Of each covariate over the events.
    constant : float
        Puts the value on the scale of Cox's partial likelihood.
    """

    def __init__(self, model: Model, coordinates: OptimizerCoordinates, X: Array) -> None:
        data = model.event.data
        self.frailty = model.frailty
        self.multi_event_frailty = model.multi_event_frailty
        self.frailty_indices = np.append(coordinates.strength_indices, coordinates.loading_indices)
        self.coordinates = coordinates
        self.X = X
        self.offset = model.event.predictor.centred_offset(data.rows)
        self.risk_sets = RiskSets(data.response, data.rows.stratum, cell_index_of_rows(model))
        self.cluster_weights = data.cluster_weights
        self.cell_weights = np.tile(self.cluster_weights, len(model.events))
        self.cluster_event_counts = (
            np.bincount(self.risk_sets.group, self.risk_sets.has_event).astype(np.int64).reshape(len(model.events), -1)
        )
        self.event_counts = self.risk_sets.event_counts(data.weights.row_weights)
        self.has_jump = 1.0 - self.risk_sets.is_stratum_start

        weighted_events = data.weights.row_weights * self.risk_sets.has_event
        seen = self.event_counts[self.event_counts > 0]
        self.event_covariate_sums = X @ weighted_events
        self.constant = dot(seen, 1 - np.log(seen)) + dot(weighted_events, self.offset)

    def relative_risk(self, x: Array) -> Array:
        """Each row's multiplier of the hazard."""
        return np.exp(x[self.coordinates.coefficient_indices] @ self.X + self.offset)

    def state_at_jumps(self, x: Array, jumps: Array, risk: Array | None = None) -> "NonparametricState":
        """The state at given jumps, which are 0 in the slots that open a stratum."""
        return NonparametricState(self, x, np.log(jumps + self.risk_sets.is_stratum_start), risk)


class FrailtyMeanDerivatives(NamedTuple):
    """The derivatives of the cells' mean frailties, weighted.

    ``variance`` is minus those in the exposures, kinds by kinds by clusters. ``by_frailty`` is its places by cells.
    """

    variance: Array
    grad_frailty: Array


class NonparametricState:
    """The likelihood and its derivatives at given coordinates and jumps."""

    def __init__(self, full: NonparametricLikelihood, x: Array, log_jumps: Array, risk: Array | None = None) -> None:
        self._full = full
        self._sets = full.risk_sets
        self.x = x
        self.log_jumps = log_jumps
        self.jumps = np.exp(log_jumps) * full.has_jump
        self.relative_risk = full.relative_risk(x) if risk is None else risk
        self.exposure = np.maximum(full.risk_sets.exposure(self.jumps, self.relative_risk), TINY)
        log_integrals, self.frailty_mean, self._by_frailty = self._integrals(full.cluster_event_counts, x)

        of_jumps = dot(full.event_counts, log_jumps)
        of_predictors = full.event_covariate_sums @ x[full.coordinates.coefficient_indices]
        self.value = of_jumps + of_predictors + dot(full.cluster_weights, log_integrals) + full.constant

    def _integrals(self, events: Array, x: Array) -> CellIntegrals:
        coordinates = self._full.coordinates
        found = cell_integrals(
            self._full.multi_event_frailty, events, self.exposure, coordinates.to_theta_and_loadings(x)
        )
        found.grad_frailty[0] *= coordinates.theta_from_strength(coordinates.to_strength(x)).grad_strength
        return found

    @cached_property
    def _weighted_mean(self) -> Array:
        return self._full.cell_weights * self.frailty_mean

    @cached_property
    def expected_events(self) -> Array:
        """The events expected in each slot: at the maximum, the events seen."""
        return self.jumps * self._sets.sum_at_risk(self.relative_risk, self._weighted_mean)

    @cached_property
    def _response(self) -> FrailtyMeanDerivatives:
        """A cell's mean is the ratio of the integral with one more of its events to the integral itself."""
        events = self._full.cluster_event_counts
        kinds = len(events)
        weighted = (self._weighted_mean * (self.exposure > TINY)).reshape(events.shape)
        variance = np.empty((kinds, *events.shape))
        by_frailty = np.empty((len(self._by_frailty), *events.shape))
        for k, one_more in enumerate(np.eye(kinds, dtype=np.int64)):
            following = self._integrals(events + one_more[:, None], self.x)
            variance[k] = weighted[k] * (following.frailty_mean - self.frailty_mean).reshape(events.shape)
            by_frailty[:, k] = weighted[k] * (following.grad_frailty - self._by_frailty)
        return FrailtyMeanDerivatives(variance, by_frailty.reshape(len(by_frailty), -1))

    def _relief(self, more_exposure: Array) -> Array:
        """By cell: the weighted fall in the mean frailty, as the exposures grow."""
        by_kind = more_exposure.reshape(self._full.cluster_event_counts.shape)
        return np.einsum("jkc,kc->jc", self._response.variance, by_kind).ravel()

    @cached_property
    def preconditioner(self) -> Array:
        """The reciprocal of the information's diagonal part. Alone, it gives the EM step."""
        return self._full.has_jump / np.maximum(self.expected_events, TINY)

    def apply_jump_information(self, direction: Array) -> Array:
        """The information in the log jumps, times a direction."""
        more_exposure = self._sets.exposure(self.jumps * direction, self.relative_risk)
        less_frailty = self._relief(more_exposure)
        return self.expected_events * direction - self.jumps * self._sets.sum_at_risk(self.relative_risk, less_frailty)

    def solve_jump_information(self, b: Array, tolerance: float, start: Array | None = None) -> Array:
        """The inverse of ``apply``."""
        return conjugate_gradient.solve(self.apply_jump_information, b, self.preconditioner, tolerance, start)

    @cached_property
    def _exposure_slopes(self) -> Array:
        """Covariates by cells: the derivative of each exposure in each coefficient."""
        X = self._full.X
        slopes = [self._sets.exposure(self.jumps, self.relative_risk * x) for x in X]
        return np.reshape(slopes, (len(X), len(self.exposure)))

    @cached_property
    def _row_expected(self) -> Array:
        sets = self._sets
        cumhaz = sets.cumsum_by_stratum(self.jumps)
        return (
            self._weighted_mean[sets.group] * self.relative_risk * (cumhaz[sets.exit_index] - cumhaz[sets.entry_index])
        )

    def gradient(self) -> Array:
        """In the coordinates, at fixed jumps."""
        full = self._full
        by_coefficients = full.event_covariate_sums - full.X @ self._row_expected
        return self._by_coordinate(by_coefficients[:, None], self._slopes(self._by_frailty)[:, None]).ravel()

    def _slopes(self, by_frailty: Array) -> Array:
        return np.array([dot(self._full.cluster_weights, own) for own in by_frailty])

    def _by_coordinate(self, coefficients: Array, of_frailty: Array) -> Array:
        """A row for each coordinate."""
        coordinates = self._full.coordinates
        _, width = of_frailty.shape
        result = np.empty((coordinates.size, width))
        result[coordinates.coefficient_indices] = np.reshape(coefficients, (-1, width))
        result[self._full.frailty_indices] = of_frailty
        return result

    def _by_cluster(self, by_cell: Array) -> Array:
        """Summed over the kinds of event, along the last axis."""
        return by_cell.reshape(*by_cell.shape[:-1], *self._full.cluster_event_counts.shape).sum(axis=-2)

    def scores(self) -> Array:
        """Coordinates by clusters: the terms of ``gradient``, unweighted."""
        sums = [np.bincount(self._sets.group, x * self._sets.has_event) for x in self._full.X]
        observed = np.reshape(sums, self._exposure_slopes.shape)
        return self._by_coordinate(
            self._by_cluster(observed - self.frailty_mean * self._exposure_slopes), self._by_frailty
        )

    def jump_scores(self, direction: Array) -> Array:
        """Each cluster's derivative along a direction of the log jumps, unweighted."""
        sets = self._sets
        observed = np.bincount(sets.group, sets.has_event * direction[sets.exit_index])
        return self._by_cluster(
            observed - self.frailty_mean * sets.exposure(self.jumps * direction, self.relative_risk)
        )

    def profile_scores(self) -> Array:
        """Coordinates by clusters: ``scores`` with the jumps following the coordinates, as in the profile."""
        following = [
            self.jump_scores(self.solve_jump_information(-cross, PRECISE_SOLVE_TOLERANCE))
            for cross in self.cross_information()
        ]
        return self.scores() + np.array(following)

    def cross_information(self) -> Array:
        """Coordinates by log jumps."""
        at_risk = self._sets.sum_at_risk
        of_coefficients = [
            at_risk(self.relative_risk * x, self._weighted_mean) - at_risk(self.relative_risk, self._relief(slopes))
            for x, slopes in zip(self._full.X, self._exposure_slopes)
        ]
        of_frailty = [at_risk(self.relative_risk, own) for own in self._response.grad_frailty]
        return self.jumps * self._by_coordinate(np.array(of_coefficients), np.array(of_frailty))

    def _frailty_information(self, place: int) -> Array:
        """One place's with them all, by a difference of the exact slopes."""
        full = self._full
        step = np.zeros(len(self.x))
        step[place] = _STEP * max(abs(self.x[place]), _LEAST_STEP_BASE)
        low, high = np.clip([self.x - step, self.x + step], full.coordinates.lower, full.coordinates.upper)
        at_low = self._slopes(self._integrals(full.cluster_event_counts, low).grad_frailty)
        at_high = self._slopes(self._integrals(full.cluster_event_counts, high).grad_frailty)
        return np.divide(at_low - at_high, high[place] - low[place])

    def coordinate_information(self) -> Array:
        """In the coordinates, at fixed jumps."""
        X = self._full.X
        slopes = self._exposure_slopes
        coordinates = self._full.coordinates
        coefficients = coordinates.coefficient_indices
        of_frailty = self._full.frailty_indices
        result = np.empty((coordinates.size, coordinates.size))
        if_frailties_were_known = (X * self._row_expected) @ X.T
        lost = np.reshape([self._relief(own) for own in slopes], slopes.shape) @ slopes.T
        result[np.ix_(coefficients, coefficients)] = if_frailties_were_known - lost
        cross = self._response.grad_frailty @ slopes.T
        result[np.ix_(of_frailty, coefficients)] = cross
        result[np.ix_(coefficients, of_frailty)] = cross.T
        own = np.array([self._frailty_information(place) for place in of_frailty])
        result[np.ix_(of_frailty, of_frailty)] = (own + own.T) / 2
        return result
