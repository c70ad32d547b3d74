"""The likelihood of a frailty model whose baseline jumps at each event time.

With ``D`` events at the time of a jump, and ``d`` events and the exposure ``s`` in a cluster, it is

    sum of D log(jump)  +  sum over events of the predictor  +  sum of log((-1)**d L^(d)(s)).

Its Hessian in the log jumps is never formed. It is a diagonal less a product of two risk-set sums, so it can be applied
to a vector in linear time.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special import TINY
from bayesfrail.likelihood.coordinates import Coordinates
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.objective import capped
from bayesfrail.likelihood.risksets import RiskSets
from bayesfrail.ml import conjugate_gradients
from bayesfrail.ml.conjugate_gradients import dot

_STEP = 1e-5  # relative, of the central difference in the strength
_LEAST_STEP_BASE = 1e-2  # a weaker frailty takes the step of one this strong
PRECISE = 1e-6  # the relative residual of a solve that errors are made from


class FullLikelihood:
    """What does not depend on the parameters.

    Attributes
    ----------
    X, offset : array
        Covariates by rows, and the offset by row.
    sets : RiskSets
        With the clusters as groups.
    weights, events : array
        By cluster.
    deaths : array
        By slot, weighted.
    real : array
        1 for a slot that has a jump, and 0 for one that opens a stratum.
    event_sums : array
        Of each covariate over the events.
    constant : float
        Puts the value on the scale of Cox's partial likelihood.
    """

    def __init__(self, model: Model, coordinates: Coordinates, X: Array) -> None:
        data = model.data
        self.frailty = model.frailty
        self.coordinates = coordinates
        self.X = X
        self.offset = model.event.predictor.offset(data.rows)
        self.sets = RiskSets(data.outcome, data.rows.stratum, data.cluster)
        self.weights = data.cluster_weights
        self.events = np.bincount(data.cluster, self.sets.event).astype(np.int64)
        self.deaths = self.sets.deaths(data.weights.row)
        self.real = 1.0 - self.sets.opens

        weighted_events = data.weights.row * self.sets.event
        seen = self.deaths[self.deaths > 0]
        self.event_sums = X @ weighted_events
        self.constant = dot(seen, 1 - np.log(seen)) + dot(weighted_events, self.offset)

    def risk(self, x: Array) -> Array:
        """Each row's multiplier of the hazard."""
        return np.exp(x[self.coordinates.coefficients] @ self.X + self.offset)

    def at_jumps(self, x: Array, jumps: Array, risk: Array | None = None) -> "State":
        """The state at given jumps, which are 0 in the slots that open a stratum."""
        return State(self, x, np.log(jumps + self.sets.opens), risk)


class Integrals(NamedTuple):
    """By cluster: the log of the frailty integral, the frailty's conditional mean, and the first one's slope."""

    log: Array
    mean: Array
    by_strength: Array


class Response(NamedTuple):
    """By cluster, weighted: minus the derivative of the conditional mean in the exposure, and that in the strength."""

    variance: Array
    by_strength: Array


class State:
    """The likelihood and its derivatives at given coordinates and jumps."""

    def __init__(self, full: FullLikelihood, x: Array, log_jumps: Array, risk: Array | None = None) -> None:
        self._full = full
        self._sets = full.sets
        self._strength = float(full.coordinates.strength_of(x))
        self.x = x
        self.log_jumps = log_jumps
        self.jumps = np.exp(log_jumps) * full.real
        self.risk = full.risk(x) if risk is None else risk
        self.exposure = np.maximum(full.sets.exposure(self.jumps, self.risk), TINY)
        log_integrals, self.mean, self._by_strength = self._integrals(full.events, self._strength)

        of_jumps = dot(full.deaths, log_jumps)
        of_predictors = full.event_sums @ x[full.coordinates.coefficients]
        self.value = of_jumps + of_predictors + dot(full.weights, log_integrals) + full.constant

    def _integrals(self, events: Array, strength: float) -> Integrals:
        theta = self._full.coordinates.theta(strength)
        rows = self._full.frailty.kernel(events[None], self.exposure[None], np.array([theta.value]))
        (log,), (by_exposure,), (by_theta,) = rows
        return Integrals(log, -by_exposure, capped(by_theta) * theta.slope)

    @cached_property
    def _weighted_mean(self) -> Array:
        return self._full.weights * self.mean

    @cached_property
    def expected(self) -> Array:
        """The events expected in each slot: at the maximum, the events seen."""
        return self.jumps * self._sets.at_risk(self.risk, self._weighted_mean)

    @cached_property
    def _response(self) -> Response:
        """The conditional mean is the ratio of the integral with one more event to the integral itself."""
        following = self._integrals(self._full.events + 1, self._strength)
        weighted = self._weighted_mean * (self.exposure > TINY)
        return Response(weighted * (following.mean - self.mean), weighted * (following.by_strength - self._by_strength))

    @cached_property
    def preconditioner(self) -> Array:
        """The reciprocal of the information's diagonal part. Alone, it gives the EM step."""
        return self._full.real / np.maximum(self.expected, TINY)

    def apply(self, direction: Array) -> Array:
        """The information in the log jumps, times a direction."""
        more_exposure = self._sets.exposure(self.jumps * direction, self.risk)
        less_frailty = self._response.variance * more_exposure
        return self.expected * direction - self.jumps * self._sets.at_risk(self.risk, less_frailty)

    def solve(self, b: Array, tolerance: float, start: Array | None = None) -> Array:
        """The inverse of ``apply``."""
        return conjugate_gradients.solve(self.apply, b, self.preconditioner, tolerance, start)

    @cached_property
    def _exposure_slopes(self) -> Array:
        """Covariates by clusters: the derivative of each exposure in each coefficient."""
        X = self._full.X
        slopes = [self._sets.exposure(self.jumps, self.risk * x) for x in X]
        return np.reshape(slopes, (len(X), len(self.exposure)))

    @cached_property
    def _row_expected(self) -> Array:
        sets = self._sets
        cumhaz = sets.cumulate(self.jumps)
        return self._weighted_mean[sets.group] * self.risk * (cumhaz[sets.high] - cumhaz[sets.low])

    def gradient(self) -> Array:
        """In the coordinates, at fixed jumps."""
        full = self._full
        by_coefficients = full.event_sums - full.X @ self._row_expected
        return full.coordinates.join(by_coefficients, strength=dot(full.weights, self._by_strength))

    def _by_coordinate(self, coefficients: Array, strength: Array) -> Array:
        """A row for each coordinate."""
        coordinates = self._full.coordinates
        result = np.empty((coordinates.size, len(strength)))
        result[coordinates.coefficients] = np.reshape(coefficients, (-1, len(strength)))
        result[coordinates.strength] = strength
        return result

    def scores(self) -> Array:
        """Coordinates by clusters: the terms of ``gradient``, unweighted."""
        sums = [np.bincount(self._sets.group, x * self._sets.event) for x in self._full.X]
        observed = np.reshape(sums, self._exposure_slopes.shape)
        return self._by_coordinate(observed - self.mean * self._exposure_slopes, self._by_strength)

    def jump_scores(self, direction: Array) -> Array:
        """Each cluster's derivative along a direction of the log jumps, unweighted."""
        sets = self._sets
        observed = np.bincount(sets.group, sets.event * direction[sets.high])
        return observed - self.mean * sets.exposure(self.jumps * direction, self.risk)

    def profile_scores(self) -> Array:
        """Coordinates by clusters: ``scores`` with the jumps following the coordinates, as in the profile."""
        following = [self.jump_scores(self.solve(-cross, PRECISE)) for cross in self.cross_information()]
        return self.scores() + np.array(following)

    def cross_information(self) -> Array:
        """Coordinates by log jumps."""
        at_risk = self._sets.at_risk
        response = self._response
        rows = [
            at_risk(self.risk * x, self._weighted_mean) - at_risk(self.risk, response.variance * slopes)
            for x, slopes in zip(self._full.X, self._exposure_slopes)
        ]
        return self.jumps * self._by_coordinate(np.array(rows), at_risk(self.risk, response.by_strength))

    def _strength_information(self) -> float:
        """By a difference of the exact slope."""
        full = self._full
        step = _STEP * max(self._strength, _LEAST_STEP_BASE)
        low = max(self._strength - step, 0.0)
        high = min(self._strength + step, full.frailty.most_strength)
        at_low = dot(full.weights, self._integrals(full.events, low).by_strength)
        at_high = dot(full.weights, self._integrals(full.events, high).by_strength)
        return np.divide(at_low - at_high, high - low)

    def own_information(self) -> Array:
        """In the coordinates, at fixed jumps."""
        X = self._full.X
        slopes = self._exposure_slopes
        coordinates = self._full.coordinates
        coefficients = coordinates.coefficients
        (strength,) = coordinates.strength

        result = np.empty((coordinates.size, coordinates.size))
        if_frailties_were_known = (X * self._row_expected) @ X.T
        lost = (slopes * self._response.variance) @ slopes.T
        result[np.ix_(coefficients, coefficients)] = if_frailties_were_known - lost
        result[strength, coefficients] = result[coefficients, strength] = slopes @ self._response.by_strength
        result[strength, strength] = self._strength_information()
        return result
