"""What every maximum-likelihood estimator shares: its coordinates, its conclusion, and the profile of the frailty."""

import math
from abc import ABC, abstractmethod

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.coordinates import WhitenedCovariates, make_coordinates
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.estimators import loadings, sandwich
from bayesfrail.ml.estimators.failure_messages import explain_nonconvergence
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.optimize.maximize import LOGLIK_TOLERANCE, Maximum, Objective, invert_information, maximize
from bayesfrail.optimize.profile import profile_likelihood_bound
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import build_step_hazard
from bayesfrail.results.uncertainty import CovarianceRoot, choose_covariance_anchors

_FARTHEST = 12.0  # a strength that stands for infinity: a variance of 160,000
_SMALL_SAMPLE = 100  # clusters


class Estimator(ABC):
    """An estimator on one model.

    Attributes
    ----------
    model, stated : Model
        The one that it works on, and the user's. They differ if the first is ``in_pieces``.
    whitened : Whitened
        The covariates, whose coefficients are among the coordinates.
    coordinates : Coordinates
    maximises : bool
        Whether the estimate is the likelihood's maximum.
    title : str
    """

    is_maximum_likelihood = True
    description = "maximum likelihood"

    def __init__(self, model: Model) -> None:
        self.model = model
        self.original_model = model
        self.whitened = WhitenedCovariates.from_model(model)
        self.coordinates = make_coordinates(model, self.whitened.whitening)

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """The log-likelihood as a function of the coordinates."""

    @abstractmethod
    def fit(self, near: Estimate | None = None) -> Estimate:
        """``near`` is an estimate from almost the same data, to start from."""

    @abstractmethod
    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        """The uncertainty of everything that the hazard depends on."""

    @abstractmethod
    def build_hazard(self, estimate: Estimate, parameters: Parameters, deviations: CovarianceRoot) -> Hazard:
        """Under ``parameters``: the estimate, and a small step along each of the ``deviations``."""

    def likelihood_maximum(self, estimate: Estimate) -> Maximum:
        """The maximum of ``objective``, which tests start from."""
        return estimate.maximum

    def loglik(self, estimate: Estimate) -> float:
        """With the user's own sampling weights, where the objective has rescaled ones."""
        return self.model.data.weights.normalizer * float(estimate.maximum.value)

    def find_maximum(self, start: Array, information: Array | None = None) -> Maximum:
        """Maximise ``objective`` over the parameters that are not fixed."""
        coordinates = self.coordinates
        best = self.maximize_over(coordinates.with_fixed_values(start), ~coordinates.is_fixed, information)
        return loadings.multistart_search(self, start, best) if self.model.free_indices(Role.LOADING).size else best

    def maximize_over(self, start: Array, movable: Array, information: Array | None = None) -> Maximum:
        """Maximise ``objective`` over some of the coordinates."""
        return maximize(self.objective, start, movable, information)

    def restricted_maximum(self, places: Array, best: Maximum) -> Maximum:
        """The maximum with some coordinates held at 0 unless they are fixed: the coefficients, say, or the strength."""
        coordinates = self.coordinates
        dropped = np.isin(np.arange(len(best.x)), places)
        start = np.where(dropped, 0.0, best.x)
        if dropped[coordinates.strength_indices].any():
            dropped[coordinates.loading_indices] = True
            start[coordinates.loading_indices] = 1.0
        return self.maximize_over(coordinates.with_fixed_values(start), ~dropped & ~coordinates.is_fixed)

    def frailty_lr_statistic(self, estimate: Estimate) -> float:
        """The likelihood-ratio statistic against no frailty."""
        best = self.likelihood_maximum(estimate)
        if self.coordinates.to_strength(best.x) == 0:
            return 0.0
        return 2 * (best.value - self.restricted_maximum(self.coordinates.strength_indices, best).value)

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """The profile-likelihood interval. Under sampling weights the profile has no scale, so Wald's is better."""
        best = estimate.maximum
        (place,) = self.coordinates.strength_indices
        if self.needs_sandwich and best.is_free[place]:
            return self.wald_strength_interval(estimate, z)
        strongest = self.model.frailty.max_strength
        far = max(min(strongest, _FARTHEST), best.x[place])
        return [strongest if end >= _FARTHEST else end for end in self.profile_interval(best, place, z, (0.0, far))]

    def profile_interval(self, best: Maximum, place: int, z: float, limits: tuple[float, float]) -> list[float]:
        """The ends of one coordinate's profile-likelihood interval, as far as some limits."""
        return [
            profile_likelihood_bound(self.objective, best, place, z, limit, ~self.coordinates.is_fixed)
            for limit in limits
        ]

    def wald_strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Wald's interval on the cube root, which takes out a variance's skew."""
        (place,) = self.coordinates.strength_indices
        strength = estimate.maximum.x[place]
        reach = z * math.sqrt(estimate.covariance[place, place])
        low = strength * (1 - reach / (3 * strength)) ** 3
        high = strength * (1 + reach / (3 * strength)) ** 3
        capped = min(high, strength + 2 * reach)  # the cube root is singular at 0
        return [max(low, 0.0), min(capped, self.model.frailty.max_strength)]

    def try_no_frailty_maximum(self, best: Maximum) -> Maximum:
        """In small samples the likelihood may have a second, higher maximum with no frailty: look there too."""
        if self.coordinates.to_strength(best.x) == 0 or self.model.data.cluster_frequencies.sum() > _SMALL_SAMPLE:
            return best
        null = self.restricted_maximum(self.coordinates.strength_indices, best)
        if null.divergence_direction is None and null.value > best.value + LOGLIK_TOLERANCE:
            return self.find_maximum(null.x)
        return best

    def failed_estimate(self, best: Maximum, message: str, jumps: Array | None = None) -> Estimate:
        """An estimate without errors."""
        size = self.coordinates.size
        return Estimate(best, np.full((size, size), np.nan), message, jumps)

    def build_estimate(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        """``scores``, coordinates by clusters as ``sandwich`` scales them, makes the covariance a sandwich."""
        if best.divergence_direction is not None:
            return self.failed_estimate(
                best, explain_nonconvergence(self.model, self.whitened, self.coordinates, best), jumps
            )
        covariance = invert_information(best.information, best.is_free)
        if scores is not None:
            covariance = sandwich.covariance(self.model.data, covariance @ scores)
        return Estimate(best, covariance, jumps=jumps)

    @property
    def needs_sandwich(self) -> bool:
        """Whether the errors must come from a sandwich, since the likelihood is not that of the data."""
        return self.model.data.weights.is_sampling or self.ignores_clusters

    @property
    def ignores_clusters(self) -> bool:
        """Whether the likelihood takes rows as independent although they come in clusters."""
        return self.model.frailty_structure.ignores_clusters(self.model.data)

    @property
    def ignores_dependence(self) -> bool:
        """Whether the likelihood takes as independent several events of one cluster, so that its tests do not hold."""
        data = self.model.event.data
        return self.ignores_clusters and bool(np.bincount(data.cluster, data.response.has_event).max() > 1)

    def warning_message(self) -> str:
        """Why the errors are too small, if they are."""
        if not self.needs_sandwich:
            return ""
        remedy = "Model the clusters with a frailty, by method='ml' or fitbayes, or put them in strata()."
        if self.model.data.weights.is_sampling:
            remedy = "Trim extreme weights, or put what determines them in the model and fit it without them."
        return sandwich.few_clusters_warning(self.model.data, "Sandwich errors", remedy)


class SemiparametricEstimator(Estimator):
    """An estimator with the nonparametric baseline. Its objective is on the scale of Cox's partial likelihood."""

    @abstractmethod
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """The joint covariance of the coordinates and then the log cumulative hazard at some slots."""

    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        anchors = choose_covariance_anchors(self.model)
        if estimate.message or not len(anchors):
            return CovarianceRoot(np.zeros((self.coordinates.size, 0)), np.zeros((len(anchors), 0)), anchors)
        return CovarianceRoot.from_joint_covariance(self.baseline_covariance(estimate, anchors), anchors)

    def build_hazard(self, estimate: Estimate, parameters: Parameters, deviations: CovarianceRoot) -> Hazard:
        return build_step_hazard(self.original_model, parameters, np.asarray(estimate.jumps), deviations)

    def loglik(self, estimate: Estimate) -> float:
        """Each event's denominator is rescaled with the weights too."""
        data = self.model.event.data
        events = data.weights.row_weights[data.response.has_event].sum()
        return data.weights.normalizer * (float(estimate.maximum.value) - math.log(data.weights.normalizer) * events)


def joint_covariance(covariance: Array, response: Array, residual: Array) -> Array:
    """Of the coordinates and of quantities that follow them with slopes ``response`` and have ``residual`` besides."""
    cross = response @ covariance
    return np.block([[covariance, cross.T], [cross, cross @ response.T + residual]])
