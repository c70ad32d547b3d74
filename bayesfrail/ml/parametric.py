"""Maximising the parametric likelihood's graph."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.laws.frailties import NO_FRAILTY
from bayesfrail.likelihood.baselines import ParametricBaseline
from bayesfrail.likelihood.graph import Likelihood
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import Maximum, Objective, maximise
from bayesfrail.ml import sandwich
from bayesfrail.ml.engine import Engine, Estimate


class Parametric(Engine, Objective):
    def __init__(self, model: Model, ties: str = "breslow") -> None:
        super().__init__(model, ties)
        # The likelihood takes a weight for each cluster. Sampling weights without a frailty may vary within one.
        self._by_row = model.data.weights.sampled and not model.has_frailty
        self._likelihood = Likelihood(model.with_data(model.data.by_row()) if self._by_row else model, self.X)
        self._phi = slice(self.p, self.size - model.has_frailty)
        self._shape = model.strata, model.baseline.size
        self.lower[self._phi] = np.broadcast_to(model.baseline.floor, self._shape).ravel()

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
        steps = np.diag(np.minimum(1e-3 / np.sqrt(np.abs(np.diag(best.information))), 1e-4))
        data = self.model.data
        scores = np.zeros((self.size, len(data.rows) if self._by_row else len(data.clusters)))
        for k in np.flatnonzero(best.free):
            behind, ahead = np.clip([best.x - steps[k], best.x + steps[k]], self.lower, self.upper)
            scores[k] = (self._evaluate(ahead)[0] - self._evaluate(behind)[0]) / (ahead[k] - behind[k])
        return (sandwich.of_rows if self._by_row else sandwich.of_clusters)(data, scores)

    def _maximise(self, start: Array, information: Array | None = None) -> Maximum:
        best = self.settle(maximise(self, start, information=information))
        floored = best.x <= self.lower
        floored[self._phi.stop :] = False
        return replace(best, drift=floored * 1.0) if floored.any() else best

    def _rugged_starts(self) -> list[Array]:
        """A flexible hazard that slides with the covariates has local maxima: also start from two simpler fits."""
        model, starts = self.model, self._starts()
        own = model.event.baseline
        simpler = replace(model.event, baseline=ParametricBaseline("weibull", own.strata, own.scale, None))
        weibull = Parametric(model.with_event(simpler)).fit().maximum
        if weibull.drift is None:
            starts += [np.concatenate([weibull.x[: self.p], start[self.p :]]) for start in starts]
        if model.has_frailty:
            plain = Parametric(replace(model, frailty=NO_FRAILTY)).fit().maximum
            starts += [np.append(plain.x, strength) for strength in (0.0, 0.3)]
        return starts

    def fit(self, near: Estimate | None = None) -> Estimate:
        rugged = self.model.aft and self.model.scale.knots is not None and self.p > 0 and near is None
        starts = self._rugged_starts() if rugged else self._starts()
        best = (
            self._maximise(starts.pop(0)) if near is None else self._maximise(near.maximum.x, near.maximum.information)
        )
        for start in starts:
            if best.drift is None and not rugged:
                break
            other = self._maximise(start)
            if other.value > best.value + (-1e-6 if other.drift is None else 1e-6):
                best = other
        if self.model.scale.knots is not None:  # a height that has gone to 0 is exactly 0, so that the tail is right
            x = best.x.copy()
            x[self._phi] *= np.abs(x[self._phi]) * np.sqrt(np.abs(np.diag(best.information)[self._phi])) > 1e-5
            best = replace(best, x=x)
        return self.conclude(best, self._scores(best) if self.robust and best.drift is None else None)
