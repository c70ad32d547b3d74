"""Cox's partial likelihood, with Breslow's or Efron's handling of ties.

With row weights ``w``, predictors ``eta`` and risks ``r = exp(eta)``, the log partial likelihood is::

    sum over events of w * eta  -  sum over terms of share * log(denominator)
    denominator = (sum of w * r over the risk set) - fraction * (sum of w * r over the tied events)

A slot with ``d`` tied events has ``d`` *terms*, which share the events' weight equally. Their fractions are all 0 under
Breslow's rule, and ``0, 1 / d, ..., (d - 1) / d`` under Efron's.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.data.weights import Weights
from bayesfrail.optimize.objective import Objective, Point

_MOST_DENOMINATORS = 2_000_000  # past this, a run of the copies of tied events shares the denominator at its middle


class PartialLikelihood(Objective):
    """The log partial likelihood as a function of the coefficients.

    A call leaves ``risk``, ``denominator``, ``hazard`` and ``expected`` behind, and the other methods describe the
    point last evaluated.

    Attributes
    ----------
    X : ndarray
        Covariates by rows.
    tied : ndarray of int
        For each slot, its number of terms.
    slot, share, fraction, denominator : ndarray
        Of each term.
    hazard : ndarray
        Each term's part of the baseline's jump at its slot.
    risk, expected : ndarray
        For each row, ``exp(eta)`` and the number of events expected of it.
    """

    cheap_information = True

    def __init__(self, sets: RiskSets, X: Array, offset: Array, weights: Weights, efron: bool) -> None:
        self.sets = sets
        self.X = X
        self.offset = offset
        self.weights = weights.row
        self.lower = np.full(len(X), -np.inf)
        self.upper = np.full(len(X), np.inf)

        # Under Efron's rule each copy of a counted row is a tied event. Any other weight is shared out, as in R.
        event_rows = sets.deaths()
        events = sets.deaths(weights.given) if efron and weights.repeated else event_rows
        most_terms = np.maximum(event_rows, _MOST_DENOMINATORS // len(sets))
        self.tied = np.minimum(events, most_terms).astype(np.int64)
        self.slot = np.repeat(np.arange(len(sets)), self.tied)
        self.share = sets.deaths(self.weights)[self.slot] / self.tied[self.slot]
        self.fraction = self._efron_fractions(events) if efron else np.zeros(len(self.slot))

    def _efron_fractions(self, events: Array) -> Array:
        """For each term, the mean of ``k / d`` over the run of its slot's ``d`` events that it stands for."""
        first_term = np.cumsum(self.tied) - self.tied
        turn = np.arange(len(self.slot)) - first_term[self.slot]
        return (turn + 0.5) / self.tied[self.slot] - 0.5 / events[self.slot]

    def per_slot(self, values: Array) -> Array:
        """For each slot, the sum of a quantity over its terms."""
        return np.bincount(self.slot, values, minlength=len(self.sets))

    def _mean_at_exit(self, per_term: Array) -> Array:
        """For each row, the mean of a quantity over the terms of the last slot in which it is at risk."""
        means = self.per_slot(per_term) / np.maximum(self.tied, 1)
        return means[self.sets.high]

    def _sum_over_rows(self, per_row: Array) -> Array:
        """For each term, the sum of a quantity over the rows in its denominator."""
        at_risk = self.sets.at_risk(per_row)[self.slot]
        failing = self.sets.deaths(per_row)[self.slot]
        return at_risk - self.fraction * failing

    def _sum_over_terms(self, per_term: Array) -> Array:
        """For each row, its risk times the sum of a quantity over the denominators that it is part of."""
        while_at_risk = self.sets.exposure(self.per_slot(per_term), self.risk)
        taken_out = self.sets.event * self.per_slot(per_term * self.fraction)[self.sets.high]
        return while_at_risk - self.risk * taken_out

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value, and the gradient, which is the sum of ``w X (event - expected)`` over the rows."""
        eta = x @ self.X + self.offset
        self.risk = np.exp(eta)
        self.denominator = self._sum_over_rows(self.weights * self.risk)
        self.hazard = self.share / self.denominator
        self.expected = self._sum_over_terms(self.hazard)
        value = (self.weights * self.sets.event) @ eta - self.share @ np.log(self.denominator)
        gradient = self.X @ (self.weights * (self.sets.event - self.expected))
        return float(value), gradient

    def means(self) -> Array:
        """Covariates by terms: the risk-weighted mean in each denominator."""
        weighted_risk = self.weights * self.risk
        sums = [self._sum_over_rows(weighted_risk * covariate) for covariate in self.X]
        return np.reshape(sums, (len(self.X), len(self.slot))) / self.denominator

    def variance(self, factor: Array) -> Array:
        """The sum over terms of ``share * factor`` times the covariance of the covariates in the denominator."""
        means = self.means()
        row_weights = self.weights * self._sum_over_terms(self.hazard * factor)
        mean_squares = (self.X * row_weights) @ self.X.T
        squared_means = (means * (self.share * factor)) @ means.T
        return mean_squares - squared_means

    def information(self, point: Point, precise: bool) -> Array:
        """Minus the Hessian, which is exact whether or not it is asked to be."""
        self(point.x)
        return self.variance(np.ones(len(self.slot)))

    def schoenfeld(self) -> Array:
        """Covariates by rows: an event's covariates less their mean in its risk set; 0 for a row without an event."""
        centres = [self._mean_at_exit(mean) for mean in self.means()]
        return self.sets.event * (self.X - np.reshape(centres, self.X.shape))

    def scores(self, factor: Array | None = None) -> Array:
        """Covariates by rows: each row's influence on the gradient, with each slot's events scaled by ``factor``.

        It is the integral of ``X - mean`` against the row's events less its expected events.
        """
        if factor is None:
            factor = np.ones(len(self.sets))
        hazard = self.hazard * factor[self.slot]
        observed = self.schoenfeld() * factor[self.sets.high]
        expected_covariates = self.X * self._sum_over_terms(hazard)
        expected_means = [self._sum_over_terms(hazard * mean) for mean in self.means()]
        return observed - expected_covariates + np.reshape(expected_means, self.X.shape)

    def cumhaz_scores(self, summed: Array) -> Array:
        """Each row's influence on the sum of the baseline's jumps in the slots ``summed``, at fixed coefficients.

        It is the integral of ``1 / denominator`` over those slots, against the row's events less its expected events.
        """
        per_term = summed[self.slot] / self.denominator
        observed = self.sets.event * self._mean_at_exit(per_term)
        return observed - self._sum_over_terms(self.hazard * per_term)
