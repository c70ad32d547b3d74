"""Cox regression: the nonparametric baseline without frailty."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import SemiparametricEstimator, joint_covariance
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import invert_information


class CoxEstimator(SemiparametricEstimator):
    """The coordinates are the coefficients alone, and the baseline is Breslow's, with Efron's denominators if asked."""

    def __init__(self, model: Model, efron: bool) -> None:
        super().__init__(model)
        data = model.event.data
        offset = model.event.predictor.centred_offset(data.rows)
        self._sets = RiskSets(data.response, data.rows.stratum)
        self._partial = PartialLikelihood(self._sets, self.whitened.covariates, offset, data.weights, efron)

    @property
    def objective(self) -> PartialLikelihood:
        return self._partial

    def fit(self, near: Estimate | None = None) -> Estimate:
        partial = self._partial
        best = self.find_maximum(np.zeros(self.coordinates.size) if near is None else near.maximum.x)
        partial(best.x)
        needs_scores = self.needs_sandwich and best.divergence_direction is None
        scores = (
            sandwich.sum_influence_by_cluster(self.model.event.data, partial.score_residuals())
            if needs_scores
            else None
        )
        return self.build_estimate(best, scores, jumps=partial.sum_by_event_time(partial.hazard_increment))

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """At fixed coefficients the jumps are independent, each with the variance ``jump / denominator``."""
        partial = self._partial
        partial(estimate.maximum.x)

        def up_to_anchors(per_event: Array) -> Array:
            return self._sets.cumsum_by_stratum(partial.sum_by_event_time(per_event))[anchors]

        cumhaz = up_to_anchors(partial.hazard_increment)
        slopes = [-up_to_anchors(partial.hazard_increment * mean) / cumhaz for mean in partial.risk_set_means()]
        response = np.reshape(slopes, (self.coordinates.size, len(anchors))).T
        if self.model.event.data.weights.is_sampling:
            return self._sandwich(estimate, anchors, response, cumhaz)

        variance = up_to_anchors(partial.hazard_increment / partial.denominator)
        stratum = self._sets.stratum[anchors]
        shared = np.where(np.equal.outer(stratum, stratum), np.minimum.outer(variance, variance), 0.0)
        return joint_covariance(estimate.covariance, response, shared / np.outer(cumhaz, cumhaz))

    def _sandwich(self, estimate: Estimate, anchors: Array, response: Array, cumhaz: Array) -> Array:
        data = self.model.event.data
        best = estimate.maximum
        on_coefficients = invert_information(best.information, best.is_free) @ sandwich.sum_influence_by_cluster(
            data, self._partial.score_residuals()
        )
        on_baseline = response @ on_coefficients
        for k, anchor in enumerate(anchors):
            by_row = self._partial.cumhaz_influence(self._sets.cumulative_mask(anchor))
            (direct,) = sandwich.sum_influence_by_cluster(data, by_row[None])
            on_baseline[k] += direct / cumhaz[k]
        return sandwich.covariance(data, np.vstack([on_coefficients, on_baseline]))
