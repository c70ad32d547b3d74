"""What every maximum-likelihood estimator shares: its coordinates, its result, and the profile of ``theta``."""

import math
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import Maximum, Objective, inverse, maximise
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.profile import profile_bound
from bayesfrail.ml import sandwich

_FARTHEST = 12.0  # a strength that stands for infinity: a variance of 160,000


class Engine:
    """An estimator on one model.

    Its coordinates are the coefficients of whitened covariates, then the baseline's ``phi`` by stratum, then the
    frailty's strength.
    """

    objective: Objective

    def __init__(self, model: Model, ties: str = "breslow") -> None:
        self.model, self.ties = model, ties
        X, self.offset = model.centred_rows(model.data.rows)
        self.sd = np.sqrt(np.einsum("ij,ij->i", X, X) / X.shape[1])
        X /= self.sd[:, None]
        # beta = whitening @ coordinates. The symmetric root keeps each coordinate nearest to its own covariate.
        values, vectors = np.linalg.eigh(X @ X.T / X.shape[1])
        root = vectors / np.sqrt(np.maximum(values, 1e-16)) @ vectors.T
        self.X, self.whitening = root @ X, root / self.sd[:, None]
        self.p = len(X)
        self.size = len(model.labels)
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if model.has_frailty:
            self.lower[-1], self.upper[-1] = 0.0, model.frailty.most_strength

    def theta(self, x: Array) -> tuple[float, float]:
        """``theta``, and its derivative in the last coordinate."""
        if not self.model.has_frailty:
            return 0.0, 0.0
        complex_step = self.model.frailty.theta(np.array(min(x[-1], 700) + 1e-30j))
        return float(self.model.frailty.theta(min(x[-1], 700))), float(complex_step.imag * 1e30)

    def parameters(self, x: Array) -> Parameters:
        """From coordinates, values by coordinates."""
        model, x = self.model, np.clip(x, self.lower, self.upper)
        with np.errstate(over="ignore"):
            theta = model.frailty.theta(x[:, -1]) if model.has_frailty else np.zeros(len(x))
        phi = x[:, self.p : self.size - model.has_frailty]
        return Parameters(
            x[:, : self.p] @ self.whitening.T, phi.reshape(len(x), model.strata, phi.shape[1] // model.strata), theta
        )

    def fit(self, near: Estimate | None = None) -> Estimate:
        """``near`` is an estimate from almost the same data, to start from."""
        raise NotImplementedError

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """The joint covariance of the coordinates and a nonparametric log cumulative hazard at some slots."""
        raise NotImplementedError

    def null(self, best: Maximum) -> Maximum:
        """The maximum without frailty."""
        start = np.append(best.x[:-1], 0.0)
        return maximise(self.objective, start, np.arange(self.size) < self.size - 1)

    def frailty_statistic(self, estimate: Estimate) -> float:
        best = estimate.maximum
        if best.x[-1] == 0:
            return 0.0
        return max(2 * (best.value - self.null(best).value), 0.0)

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """The profile-likelihood interval. Under sampling weights the profile has no scale, so Wald's is better."""
        if self.robust and estimate.maximum.free[-1]:
            return self.wald_strength_interval(estimate, z)
        far = max(min(self.upper[-1], _FARTHEST), estimate.maximum.x[-1])
        ends = [profile_bound(self.objective, estimate.maximum, self.size - 1, z, limit) for limit in (0.0, far)]
        return [self.upper[-1] if end >= _FARTHEST else end for end in ends]

    def wald_strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Wald's interval on the cube root, which takes out a variance's skew."""
        strength = estimate.maximum.x[-1]
        se = math.sqrt(estimate.covariance[-1, -1])
        low, high = strength * (1 + np.array([-1, 1]) * z * se / (3 * strength)) ** 3
        return [max(low, 0.0), min(high, strength + 2 * z * se, self.upper[-1])]  # the cube root is singular at 0

    def settle(self, best: Maximum) -> Maximum:
        """In small samples the likelihood may have a second, higher maximum with no frailty: look there too."""
        if not self.model.has_frailty or best.x[-1] == 0 or self.model.data.cluster_copies.sum() > 100:
            return best
        null = self.null(best)
        return maximise(self.objective, null.x) if null.drift is None and null.value > best.value + 1e-6 else best

    def conclude(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        """``scores``, coordinates by clusters as ``sandwich`` scales them, makes the covariance a sandwich."""
        if best.drift is not None:
            return Estimate(best, np.full((self.size, self.size), np.nan), self._explain(best), jumps)
        covariance = inverse(best.information, best.free)
        if scores is not None:
            covariance = self.covariance_of(covariance @ scores)
        return Estimate(best, covariance, jumps=jumps)

    def covariance_of(self, influence: Array) -> Array:
        """The sandwich of the clusters' scaled influences; NaN where they cannot give one."""
        return influence @ influence.T * (np.nan if sandwich.is_void(self.model.data) else 1.0)

    def caution(self) -> str:
        """Why the errors are too small, if they are."""
        if not self.robust:
            return ""
        remedy = "Model the clusters with a frailty, by method='ml' or fitbayes, or put them in strata()."
        if self.model.data.weights.sampled:
            remedy = "Trim extreme weights, or put what determines them in the model and fit it without them."
        return sandwich.caution(self.model.data, "Sandwich errors", remedy)

    @property
    def robust(self) -> bool:
        """Whether the errors must come from a sandwich, since the likelihood is not that of the data."""
        data = self.model.data
        return data.weights.sampled or (data.clustered and not self.model.has_frailty)

    @cached_property
    def _names(self) -> list[str]:
        model = self.model
        phi = list(zip(*map(model.in_strata, model.baseline.coordinates))) if model.parametric else []
        return [*model.labels[: self.p], *(name for stratum in phi for name in stratum), *["theta"] * model.has_frailty]

    def _explain(self, best: Maximum) -> str:
        if not math.isfinite(best.value):
            return "The likelihood overflows at the starting values. Look for extreme times, covariates or offsets."
        drift = np.abs(np.asarray(best.drift))
        drift[: self.p] = np.abs(self.sd * (self.whitening @ np.asarray(best.drift)[: self.p]))
        culprits = [k for k in np.argsort(-drift)[:6] if drift[k] >= 0.15 * drift.max()]
        message = (
            f"The likelihood has no finite maximum in {', '.join(self._names[k] for k in culprits)}: it keeps rising, "
            "or stays level, as the estimate moves on."
        )
        if (
            min(culprits) < self.p
            and (np.abs(self.model.centred_rows(self.model.data.rows)[0].mean(axis=1)) > 0.99 * self.sd).any()
        ):
            return f"{message} This baseline under ph describes covariates 0, far from these data: center() them."
        if min(culprits) < self.p:
            return f"{message} A covariate may separate events from non-events: drop it, merge levels, or use fitbayes."
        hint = self.model.baseline.hint if self.model.parametric and self._names[culprits[0]] != "theta" else ""
        return f"{message} {hint or 'The data are too few for this model: simplify it, or use fitbayes.'}"
