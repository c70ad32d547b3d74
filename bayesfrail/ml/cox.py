"""Cox regression: the nonparametric baseline without frailty."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import maximise
from bayesfrail.likelihood.partial import PartialLikelihood
from bayesfrail.likelihood.risksets import RiskSets
from bayesfrail.ml import sandwich
from bayesfrail.ml.engine import Engine, Estimate


def joint_covariance(covariance: Array, response: Array, residual: Array) -> Array:
    """Of the coordinates and of quantities that follow them with slopes ``response`` and have ``residual`` besides."""
    cross = response @ covariance
    return np.block([[covariance, cross.T], [cross, cross @ response.T + residual]])


class Cox(Engine):
    objective: PartialLikelihood

    def __init__(self, model: Model, ties: str = "breslow") -> None:
        super().__init__(model, ties)
        data = model.data
        self.sets = RiskSets(data.outcome, data.rows.stratum)
        self.objective = PartialLikelihood(self.sets, self.X, self.offset, data.weights, ties == "efron")

    def fit(self, near: Estimate | None = None) -> Estimate:
        partial, data = self.objective, self.model.data
        best = maximise(partial, np.zeros(self.p) if near is None else near.maximum.x)
        partial(best.x)
        scores = sandwich.of_rows(data, partial.scores()) if self.robust and best.drift is None else None
        return self.conclude(best, scores, partial.per_slot(partial.hazard))

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        partial, sets = self.objective, self.sets
        partial(estimate.maximum.x)

        def at_anchors(per_event: Array) -> Array:
            return sets.cumulate(partial.per_slot(per_event))[anchors]

        cumhaz, variance = at_anchors(partial.hazard), at_anchors(partial.hazard / partial.denominator)
        response = np.reshape(
            [-at_anchors(partial.hazard * mean) / cumhaz for mean in partial.means()], (self.p, len(anchors))
        )
        if self.model.data.weights.sampled:
            return self._sandwich(estimate, anchors, response.T, cumhaz)
        together = np.equal.outer(sets.stratum[anchors], sets.stratum[anchors])
        residual = together * np.minimum.outer(variance, variance) / np.outer(cumhaz, cumhaz)
        return joint_covariance(estimate.covariance, response.T, residual)

    def _sandwich(self, estimate: Estimate, anchors: Array, response: Array, cumhaz: Array) -> Array:
        partial, data = self.objective, self.model.data
        own = np.linalg.solve(estimate.maximum.information, sandwich.of_rows(data, partial.scores()))
        baseline = response @ own
        for k, anchor in enumerate(anchors):
            baseline[k] += sandwich.of_rows(data, partial.cumhaz_scores(self.sets.up_to(anchor))[None])[0] / cumhaz[k]
        influence = np.vstack([own, baseline])
        return self.covariance_of(influence)
