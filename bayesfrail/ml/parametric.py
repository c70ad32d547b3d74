"""Maximising the parametric likelihood's graph."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.graph import Likelihood
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import Maximum, Objective, maximise
from bayesfrail.ml.engine import Engine, Estimate


class Parametric(Engine, Objective):
    def __init__(self, model: Model, ties: str = "breslow") -> None:
        super().__init__(model, ties)
        self._likelihood = Likelihood(model, self.X)
        self._phi = slice(self.p, self.size - model.has_frailty)
        self._shape = model.strata, model.baseline.size

    @property
    def objective(self) -> Objective:  # type: ignore[override]
        return self

    def _evaluate(self, x: Array) -> tuple[Array, float, Array]:
        theta, slope = self.theta(x)
        terms, total, d_beta, d_phi, d_theta = self._likelihood(x[: self.p], x[self._phi].reshape(self._shape), theta)
        return terms, total, np.concatenate([d_beta, d_phi.ravel(), [d_theta * slope] * self.model.has_frailty])

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self._evaluate(x)[1:]

    def _starts(self) -> list[Array]:
        model = self.model
        strength = [0.3] * model.has_frailty
        starts = model.baseline.starts(model.scale.spread)
        return [np.concatenate([np.zeros(self.p), np.tile(phi, model.strata), strength]) for phi in starts]

    def _scores(self, best: Maximum) -> Array:
        steps = np.diag(np.minimum(1e-3 / np.sqrt(np.diag(best.information)), 1e-4))
        return np.array([(self._evaluate(best.x + h)[0] - self._evaluate(best.x - h)[0]) / (2 * h.sum()) for h in steps])

    def fit(self, near: Estimate | None = None) -> Estimate:
        starts = self._starts() if near is None else [near.maximum.x, *self._starts()]
        best = maximise(self, starts[0], information=None if near is None else near.maximum.information)
        for start in starts[1:]:
            if best.drift is None:
                break
            other = maximise(self, start)
            if other.value > best.value - 1e-6 * (other.drift is None):
                best = other
        best = self.settle(best)
        return self.conclude(best, self._scores(best) if self.robust and best.drift is None else None)
