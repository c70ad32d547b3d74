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
from bayesfrail.optimize.objective import Iterate, Objective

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

    has_cheap_information = True

    def __init__(self, sets: RiskSets, X: Array, offset: Array, weights: Weights, efron: bool) -> None:
        self.risk_sets = sets
        self.X = X
        self.offset = offset
        self.weights = weights.row_weights
        self.lower = np.full(len(X), -np.inf)
        self.upper = np.full(len(X), np.inf)

        # Under Efron's rule each copy of a counted row is a tied event. Any other weight is shared out, as in R.
        event_rows = sets.event_counts()
        events = sets.event_counts(weights.raw) if efron and weights.has_repeats else event_rows
        most_terms = np.maximum(event_rows, _MOST_DENOMINATORS // len(sets))
        self.n_tied = np.minimum(events, most_terms).astype(np.int64)
        self.time_index = np.repeat(np.arange(len(sets)), self.n_tied)
        self.term_weight = sets.event_counts(self.weights)[self.time_index] / self.n_tied[self.time_index]
        self.efron_fraction = self._efron_fractions(events) if efron else np.zeros(len(self.time_index))

    def _efron_fractions(self, events: Array) -> Array:
        """For each term, the mean of ``k / d`` over the run of its slot's ``d`` events that it stands for."""
        first_term = np.cumsum(self.n_tied) - self.n_tied
        turn = np.arange(len(self.time_index)) - first_term[self.time_index]
        return (turn + 0.5) / self.n_tied[self.time_index] - 0.5 / events[self.time_index]

    def sum_by_event_time(self, values: Array) -> Array:
        """For each slot, the sum of a quantity over its terms."""
        return np.bincount(self.time_index, values, minlength=len(self.risk_sets))

    def _mean_at_exit(self, per_term: Array) -> Array:
        """For each row, the mean of a quantity over the terms of the last slot in which it is at risk."""
        means = self.sum_by_event_time(per_term) / np.maximum(self.n_tied, 1)
        return means[self.risk_sets.exit_index]

    def _sum_over_rows(self, per_row: Array) -> Array:
        """For each term, the sum of a quantity over the rows in its denominator."""
        at_risk = self.risk_sets.sum_at_risk(per_row)[self.time_index]
        failing = self.risk_sets.event_counts(per_row)[self.time_index]
        return at_risk - self.efron_fraction * failing

    def _sum_over_terms(self, per_term: Array) -> Array:
        """For each row, its risk times the sum of a quantity over the denominators that it is part of."""
        while_at_risk = self.risk_sets.exposure(self.sum_by_event_time(per_term), self.relative_risk)
        taken_out = (
            self.risk_sets.has_event * self.sum_by_event_time(per_term * self.efron_fraction)[self.risk_sets.exit_index]
        )
        return while_at_risk - self.relative_risk * taken_out

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value, and the gradient, which is the sum of ``w X (event - expected)`` over the rows."""
        eta = x @ self.X + self.offset
        self.relative_risk = np.exp(eta)
        self.denominator = self._sum_over_rows(self.weights * self.relative_risk)
        self.hazard_increment = self.term_weight / self.denominator
        self.expected_events = self._sum_over_terms(self.hazard_increment)
        value = (self.weights * self.risk_sets.has_event) @ eta - self.term_weight @ np.log(self.denominator)
        gradient = self.X @ (self.weights * (self.risk_sets.has_event - self.expected_events))
        return float(value), gradient

    def risk_set_means(self) -> Array:
        """Covariates by terms: the risk-weighted mean in each denominator."""
        weighted_risk = self.weights * self.relative_risk
        sums = [self._sum_over_rows(weighted_risk * covariate) for covariate in self.X]
        return np.reshape(sums, (len(self.X), len(self.time_index))) / self.denominator

    def summed_risk_set_covariance(self, factor: Array) -> Array:
        """The sum over terms of ``share * factor`` times the covariance of the covariates in the denominator."""
        means = self.risk_set_means()
        row_weights = self.weights * self._sum_over_terms(self.hazard_increment * factor)
        mean_squares = (self.X * row_weights) @ self.X.T
        squared_means = (means * (self.term_weight * factor)) @ means.T
        return mean_squares - squared_means

    def information(self, point: Iterate, precise: bool) -> Array:
        """Minus the Hessian, which is exact whether or not it is asked to be."""
        self(point.x)
        return self.summed_risk_set_covariance(np.ones(len(self.time_index)))

    def schoenfeld_residuals(self) -> Array:
        """Covariates by rows: an event's covariates less their mean in its risk set; 0 for a row without an event."""
        centres = [self._mean_at_exit(mean) for mean in self.risk_set_means()]
        return self.risk_sets.has_event * (self.X - np.reshape(centres, self.X.shape))

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Covariates by rows: each row's influence on the gradient, with each slot's events scaled by ``factor``.

        It is the integral of ``X - mean`` against the row's events less its expected events.
        """
        if factor is None:
            factor = np.ones(len(self.risk_sets))
        hazard = self.hazard_increment * factor[self.time_index]
        observed = self.schoenfeld_residuals() * factor[self.risk_sets.exit_index]
        expected_covariates = self.X * self._sum_over_terms(hazard)
        expected_means = [self._sum_over_terms(hazard * mean) for mean in self.risk_set_means()]
        return observed - expected_covariates + np.reshape(expected_means, self.X.shape)

    def cumhaz_influence(self, summed: Array) -> Array:
        """Each row's influence on the sum of the baseline's jumps in the slots ``summed``, at fixed coefficients.

        It is the integral of ``1 / denominator`` over those slots, against the row's events less its expected events.
        """
        per_term = summed[self.time_index] / self.denominator
        observed = self.risk_sets.has_event * self._mean_at_exit(per_term)
        return observed - self._sum_over_terms(self.hazard_increment * per_term)
