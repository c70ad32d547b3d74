"""Cox's partial likelihood, with Breslow's or Efron's handling of ties."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.optimise import Objective, Point
from bayesfrail.likelihood.risksets import RiskSets


class PartialLikelihood(Objective):
    """Each event has its own denominator; Efron's takes a growing fraction of the tied events out of the risk set."""

    cheap_information = True

    def __init__(self, sets: RiskSets, X: Array, offset: Array, weights: Array, efron: bool) -> None:
        self.sets, self.X, self.offset, self.weights = sets, X, offset, weights
        self.lower, self.upper = np.full(len(X), -np.inf), np.full(len(X), np.inf)
        self.tied = sets.deaths().astype(np.int64)
        self.slot = np.repeat(np.arange(len(sets)), self.tied)
        self.share = sets.deaths(weights)[self.slot] / self.tied[self.slot]
        self.fraction = (
            efron * (np.arange(len(self.slot)) - (np.cumsum(self.tied) - self.tied)[self.slot]) / self.tied[self.slot]
        )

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

    def scores(self) -> Array:
        """Covariates by rows: each row's influence on the gradient."""
        spread = [self._spread(self.hazard * mean) for mean in self.means()]
        return self.schoenfeld() - self.X * self.expected + np.reshape(spread, self.X.shape)
