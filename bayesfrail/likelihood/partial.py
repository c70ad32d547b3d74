"""Cox's partial likelihood, with Breslow's or Efron's handling of ties."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.weights import Weights
from bayesfrail.likelihood.optimise import Objective, Point
from bayesfrail.likelihood.risksets import RiskSets

_MOST_DENOMINATORS = 2_000_000  # past this, a run of the copies of tied events shares the denominator at its middle


class PartialLikelihood(Objective):
    """Each event has its own denominator; Efron's takes a growing fraction of the tied events out of the risk set."""

    cheap_information = True

    def __init__(self, sets: RiskSets, X: Array, offset: Array, weights: Weights, efron: bool) -> None:
        self.sets = sets
        self.X = X
        self.offset = offset
        self.weights = weights.row
        self.lower = np.full(len(X), -np.inf)
        self.upper = np.full(len(X), np.inf)
        # Under Efron's rule each copy of a counted row is a tied event. Any other weight is shared out, as in R.
        events = sets.deaths(weights.given if efron and weights.repeated else None)
        self.tied = np.minimum(events, np.maximum(sets.deaths(), _MOST_DENOMINATORS // len(sets))).astype(np.int64)
        self.slot = np.repeat(np.arange(len(sets)), self.tied)
        parts = self.tied[self.slot]
        self.share = sets.deaths(self.weights)[self.slot] / parts
        turn = np.arange(len(self.slot)) - (np.cumsum(self.tied) - self.tied)[self.slot]
        self.fraction = efron * ((turn + 0.5) / parts - 0.5 / events[self.slot])

    def _sums(self, values: Array) -> Array:
        return self.sets.at_risk(values)[self.slot] - self.fraction * self.sets.deaths(values)[self.slot]

    def per_slot(self, values: Array) -> Array:
        return np.bincount(self.slot, values, len(self.sets))

    def _spread(self, per_event: Array) -> Array:
        """For each row, its risk times the sum of a quantity over the denominators that it is part of."""
        own = self.sets.event * self.per_slot(per_event * self.fraction)[self.sets.high]
        return self.sets.exposure(self.per_slot(per_event), self.risk) - self.risk * own

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        eta = x @ self.X + self.offset
        self.risk = np.exp(eta)
        self.denominator = self._sums(self.weights * self.risk)
        self.hazard = self.share / self.denominator
        self.expected = self._spread(self.hazard)
        value = (self.weights * self.sets.event) @ eta - self.share @ np.log(self.denominator)
        return float(value), self.X @ (self.weights * (self.sets.event - self.expected))

    def means(self) -> Array:
        """Covariates by events: the risk-weighted mean in each denominator, at the point last evaluated."""
        sums = [self._sums(self.weights * self.risk * x) for x in self.X]
        return np.reshape(sums, (len(self.X), len(self.slot))) / self.denominator

    def variance(self, factor: Array) -> Array:
        """The sum over events of ``factor`` times the covariance of the covariates in the risk set."""
        means = self.means()
        return (self.X * (self.weights * self._spread(self.hazard * factor))) @ self.X.T - (
            means * (self.share * factor)
        ) @ means.T

    def information(self, point: Point, precise: bool) -> Array:
        self(point.x)
        return self.variance(np.ones(len(self.slot)))

    def schoenfeld(self) -> Array:
        """Covariates by rows; 0 for a row without an event."""
        centres = [(self.per_slot(mean) / np.maximum(self.tied, 1))[self.sets.high] for mean in self.means()]
        return self.sets.event * (self.X - np.reshape(centres, self.X.shape))

    def scores(self, factor: Array | None = None) -> Array:
        """Covariates by rows: each row's influence on the gradient, with each slot's events scaled by ``factor``."""
        factor = np.ones(len(self.sets)) if factor is None else factor
        hazard = self.hazard * factor[self.slot]
        centres = np.reshape([self._spread(hazard * mean) for mean in self.means()], self.X.shape)
        return self.schoenfeld() * factor[self.sets.high] - self.X * self._spread(hazard) + centres

    def cumhaz_scores(self, summed: Array) -> Array:
        """Each row's influence on the sum of the baseline's jumps in the slots ``summed``, at fixed coefficients."""
        per_event = summed[self.slot] / self.denominator
        own = (self.per_slot(per_event) / np.maximum(self.tied, 1))[self.sets.high]
        return self.sets.event * own - self._spread(self.hazard * per_event)
