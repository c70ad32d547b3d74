"""Cox regression: the nonparametric baseline without frailty."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import StepEngine, joint_covariance
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import inverse


class Cox(StepEngine):
    """The coordinates are the coefficients alone, and the baseline is Breslow's, with Efron's denominators if asked."""

    def __init__(self, model: Model, efron: bool) -> None:
        super().__init__(model)
        data = model.event.data
        offset = model.event.predictor.offset(data.rows)
        self._sets = RiskSets(data.outcome, data.rows.stratum)
        self._partial = PartialLikelihood(self._sets, self.whitened.covariates, offset, data.weights, efron)

    @property
    def objective(self) -> PartialLikelihood:
        return self._partial

    def fit(self, near: Estimate | None = None) -> Estimate:
        partial = self._partial
        best = self.climb(np.zeros(self.coordinates.size) if near is None else near.maximum.x)
        partial(best.x)
        needs_scores = self.robust and best.drift is None
        scores = sandwich.of_rows(self.model.event.data, partial.scores()) if needs_scores else None
        return self.conclude(best, scores, jumps=partial.per_slot(partial.hazard))

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """At fixed coefficients the jumps are independent, each with the variance ``jump / denominator``."""
        partial = self._partial
        partial(estimate.maximum.x)

        def up_to_anchors(per_event: Array) -> Array:
            return self._sets.cumulate(partial.per_slot(per_event))[anchors]

        cumhaz = up_to_anchors(partial.hazard)
        slopes = [-up_to_anchors(partial.hazard * mean) / cumhaz for mean in partial.means()]
        response = np.reshape(slopes, (self.coordinates.size, len(anchors))).T
        if self.model.event.data.weights.sampled:
            return self._sandwich(estimate, anchors, response, cumhaz)

        variance = up_to_anchors(partial.hazard / partial.denominator)
        stratum = self._sets.stratum[anchors]
        shared = np.where(np.equal.outer(stratum, stratum), np.minimum.outer(variance, variance), 0.0)
        return joint_covariance(estimate.covariance, response, shared / np.outer(cumhaz, cumhaz))

    def _sandwich(self, estimate: Estimate, anchors: Array, response: Array, cumhaz: Array) -> Array:
        data = self.model.event.data
        best = estimate.maximum
        on_coefficients = inverse(best.information, best.free) @ sandwich.of_rows(data, self._partial.scores())
        on_baseline = response @ on_coefficients
        for k, anchor in enumerate(anchors):
            by_row = self._partial.cumhaz_scores(self._sets.up_to(anchor))
            (direct,) = sandwich.of_rows(data, by_row[None])
            on_baseline[k] += direct / cumhaz[k]
        return sandwich.covariance(data, np.vstack([on_coefficients, on_baseline]))
