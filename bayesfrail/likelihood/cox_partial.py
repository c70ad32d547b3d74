"""Cox's partial likelihood, with Breslow's or Efron's handling of ties.

With row weights ``w``, predictors ``eta`` and relative risks ``r = exp(eta)``, the log partial likelihood is::

    sum over events of w * eta  -  sum over terms of term_weight * log(denominator)
    denominator = (sum of w * r over the risk set) - efron_fraction * (sum of w * r over the tied events)

An event time with ``d`` tied events has ``d`` *terms*, which share the events' weight equally. Their fractions are all
0 under Breslow's rule, and ``0, 1 / d, ..., (d - 1) / d`` under Efron's. The ``n_times`` event times are those of
``RiskSets``: each stratum's in turn, after a placeholder that has no events.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.data.weights import Weights
from bayesfrail.optimize.objective import Iterate, Objective

_MAX_DENOMINATORS = 2_000_000  # past this, a run of tied copies of rows shares one term, at its mean fraction


class PartialLikelihood(Objective):
    """The log partial likelihood as a function of the coefficients.

    A call stores the last four attributes below, and the other methods describe the point last evaluated.

    Attributes
    ----------
    X : ndarray, ``(n_coefficients, n_rows)``
    n_tied : ndarray of int, ``(n_times,)``
        The number of terms at each event time.
    time_index, term_weight, efron_fraction, denominator : ndarray, ``(n_terms,)``
    hazard_increment : ndarray, ``(n_terms,)``
        Each term's part of the baseline's jump at its event time.
    relative_risk, expected_events : ndarray, ``(n_rows,)``
        Each row's ``exp(eta)``, and the number of events expected of it.
    """

    has_cheap_information = True

    def __init__(self, risk_sets: RiskSets, X: Array, offset: Array, weights: Weights, efron: bool) -> None:
        self.risk_sets = risk_sets
        self.X = X
        self.offset = offset
        self.weights = weights.row_weights
        self.lower = np.full(len(X), -np.inf)
        self.upper = np.full(len(X), np.inf)

        # Under Efron's rule each copy of a counted row is a tied event. Any other weight is shared out, as in R.
        event_rows = risk_sets.event_counts()
        events = risk_sets.event_counts(weights.raw) if efron and weights.has_repeats else event_rows
        max_terms = np.maximum(event_rows, _MAX_DENOMINATORS // len(risk_sets))
        self.n_tied = np.minimum(events, max_terms).astype(np.int64)
        self.time_index = np.repeat(np.arange(len(risk_sets)), self.n_tied)
        self.term_weight = risk_sets.event_counts(self.weights)[self.time_index] / self.n_tied[self.time_index]
        self.efron_fraction = self._efron_fractions(events) if efron else np.zeros(len(self.time_index))

    def _efron_fractions(self, events: Array) -> Array:
        """Return each term's mean of ``k / d``, over the run of its time's ``d`` events that it stands for."""
        first_term = np.cumsum(self.n_tied) - self.n_tied
        rank = np.arange(len(self.time_index)) - first_term[self.time_index]
        return (rank + 0.5) / self.n_tied[self.time_index] - 0.5 / events[self.time_index]

    def sum_by_event_time(self, values: Array) -> Array:
        """Sum ``values``, ``(n_terms,)``, over the terms of each event time."""
        return np.bincount(self.time_index, values, minlength=len(self.risk_sets))

    def _mean_at_exit(self, per_term: Array) -> Array:
        """Return, for each row, the mean of ``per_term`` at the last event time at which the row is at risk."""
        means = self.sum_by_event_time(per_term) / np.maximum(self.n_tied, 1)
        return means[self.risk_sets.exit_index]

    def _sum_over_rows(self, per_row: Array) -> Array:
        """Return, for each term, the sum of ``per_row`` over the rows in its denominator."""
        at_risk = self.risk_sets.sum_at_risk(per_row)[self.time_index]
        failing = self.risk_sets.event_counts(per_row)[self.time_index]
        return at_risk - self.efron_fraction * failing

    def _sum_over_terms(self, per_term: Array) -> Array:
        """Return each row's relative risk times the sum of ``per_term`` over the denominators that include the row."""
        while_at_risk = self.risk_sets.exposure(self.sum_by_event_time(per_term), self.relative_risk)
        efron_part = self.sum_by_event_time(per_term * self.efron_fraction)
        taken_out = self.risk_sets.has_event * efron_part[self.risk_sets.exit_index]
        return while_at_risk - self.relative_risk * taken_out

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient, which is the sum of ``w X (event - expected)`` over the rows."""
        eta = x @ self.X + self.offset
        self.relative_risk = np.exp(eta)
        self.risk_sets = self.risk_sets.for_risks(self.relative_risk)
        self.denominator = self._sum_over_rows(self.weights * self.relative_risk)
        self.hazard_increment = self.term_weight / self.denominator
        self.expected_events = self._sum_over_terms(self.hazard_increment)
        value = (self.weights * self.risk_sets.has_event) @ eta - self.term_weight @ np.log(self.denominator)
        gradient = self.X @ (self.weights * (self.risk_sets.has_event - self.expected_events))
        return float(value), gradient

    def risk_set_means(self) -> Array:
        """Return the risk-weighted mean of the covariates in each denominator, ``(n_coefficients, n_terms)``."""
        weighted_risk = self.weights * self.relative_risk
        sums = [self._sum_over_rows(weighted_risk * covariate) for covariate in self.X]
        return np.reshape(sums, (len(self.X), len(self.time_index))) / self.denominator

    def summed_risk_set_covariance(self, factor: Array) -> Array:
        """Return the sum over terms of ``term_weight * factor`` times the covariates' covariance in the denominator."""
        means = self.risk_set_means()
        row_weights = self.weights * self._sum_over_terms(self.hazard_increment * factor)
        mean_squares = (self.X * row_weights) @ self.X.T
        squared_means = (means * (self.term_weight * factor)) @ means.T
        return mean_squares - squared_means

    def information(self, point: Iterate, precise: bool) -> Array:
        """Return minus the Hessian, which is exact whatever ``precise`` is."""
        self(point.x)
        return self.summed_risk_set_covariance(np.ones(len(self.time_index)))

    def schoenfeld_residuals(self) -> Array:
        """Return each event's covariates less their risk-set mean, ``(n_coefficients, n_rows)``; 0 if censored."""
        centres = [self._mean_at_exit(mean) for mean in self.risk_set_means()]
        return self.risk_sets.has_event * (self.X - np.reshape(centres, self.X.shape))

    def score_residuals(self, factor: Array | None = None) -> Array:
        """Return each row's influence on the gradient, ``(n_coefficients, n_rows)``.

        It is the integral of ``factor * (X - mean)`` against the row's events less its expected events. ``factor`` is
        ``(n_times,)``, and 1 by default.
        """
        if factor is None:
            factor = np.ones(len(self.risk_sets))
        hazard = self.hazard_increment * factor[self.time_index]
        observed = self.schoenfeld_residuals() * factor[self.risk_sets.exit_index]
        expected_covariates = self.X * self._sum_over_terms(hazard)
        expected_means = [self._sum_over_terms(hazard * mean) for mean in self.risk_set_means()]
        return observed - expected_covariates + np.reshape(expected_means, self.X.shape)

    def cumhaz_influence(self, time_mask: Array) -> Array:
        """Return each row's influence on a sum of the baseline's jumps, at fixed coefficients.

        ``time_mask``, ``(n_times,)``, selects the jumps. The influence is the integral of ``1 / denominator`` over
        their times, against the row's events less its expected events.
        """
        per_term = time_mask[self.time_index] / self.denominator
        observed = self.risk_sets.has_event * self._mean_at_exit(per_term)
        return observed - self._sum_over_terms(self.hazard_increment * per_term)
