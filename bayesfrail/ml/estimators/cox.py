"""Cox regression: the nonparametric baseline without frailty."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.estimators.base import SemiparametricEstimator, joint_covariance
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import invert_information


class CoxEstimator(SemiparametricEstimator):
    """Cox's estimator, with Breslow's baseline, and Efron's denominators if ``efron``.

    The coordinates are the coefficients alone.
    """

    def __init__(self, model: Model, efron: bool) -> None:
        super().__init__(model)
        data = model.event.data
        offset = model.event.predictor.centred_offset(data.rows)
        self._risk_sets = RiskSets(data.response, data.rows.stratum)
        self._partial = PartialLikelihood(self._risk_sets, self.whitened.covariates, offset, data.weights, efron)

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

    def cluster_influence(self, estimate: Estimate) -> Array:
        best = estimate.maximum
        self._partial(best.x)
        scores = sandwich.sum_influence_by_cluster(self.model.event.data, self._partial.score_residuals())
        return invert_information(best.information, best.is_free) @ scores

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """Return the joint covariance of the coefficients and the log cumulative hazard at ``anchors``.

        At fixed coefficients the jumps are independent, each with the variance ``jump / denominator``, unless the
        errors need a sandwich.
        """
        partial = self._partial
        partial(estimate.maximum.x)

        def up_to_anchors(per_event: Array) -> Array:
            return self._risk_sets.cumsum_by_stratum(partial.sum_by_event_time(per_event))[anchors]

        cumhaz = up_to_anchors(partial.hazard_increment)
        slopes = [-up_to_anchors(partial.hazard_increment * mean) / cumhaz for mean in partial.risk_set_means()]
        log_cumhaz_slopes = np.reshape(slopes, (self.coordinates.size, len(anchors))).T
        if self.needs_sandwich:
            return self._sandwich_covariance(estimate, anchors, log_cumhaz_slopes, cumhaz)

        variance = up_to_anchors(partial.hazard_increment / partial.denominator)
        stratum = self._risk_sets.stratum[anchors]
        cumhaz_covariance = np.where(np.equal.outer(stratum, stratum), np.minimum.outer(variance, variance), 0.0)
        return joint_covariance(estimate.covariance, log_cumhaz_slopes, cumhaz_covariance / np.outer(cumhaz, cumhaz))

    def _sandwich_covariance(
        self, estimate: Estimate, anchors: Array, log_cumhaz_slopes: Array, cumhaz: Array
    ) -> Array:
        """Return the joint covariance as a sandwich. ``log_cumhaz_slopes`` is ``(n_anchors, n_coefficients)``."""
        data = self.model.event.data
        coefficient_influence = self.cluster_influence(estimate)
        baseline_influence = log_cumhaz_slopes @ coefficient_influence
        for k, anchor in enumerate(anchors):
            row_influence = self._partial.cumhaz_influence(self._risk_sets.cumulative_mask(anchor))
            (direct,) = sandwich.sum_influence_by_cluster(data, row_influence[None])
            baseline_influence[k] += direct / cumhaz[k]
        return sandwich.covariance(data, np.vstack([coefficient_influence, baseline_influence]))
