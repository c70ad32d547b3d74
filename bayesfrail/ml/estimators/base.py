"""The base classes of the maximum-likelihood estimators, and their multistart search over loadings.

An estimator searches over *coordinates* ``x``, ``(n_coordinates,)``: the coefficients of whitened covariates, the
baseline's unconstrained parameters ``phi``, the frailty's *strength* (``theta`` on a scale where 0 is no frailty), and
any loadings and group parameters. A *loading* is the power of the frailty in one event's hazard.

A nonparametric baseline has a jump at each point of a grid of event times. *Anchors* are the indices in that grid at
which the covariance of the log cumulative hazard is computed. An argument ``z`` is a normal critical value.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.coordinates import WhitenedCovariates, make_coordinates
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.estimators.failure_messages import explain_nonconvergence
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.optimize.maximize import LOGLIK_TOLERANCE, Maximum, Objective, invert_information, maximize
from bayesfrail.optimize.profile import profile_likelihood_bound
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import build_step_hazard
from bayesfrail.results.uncertainty import CovarianceRoot, choose_covariance_anchors

_INFINITE_STRENGTH = 12.0  # a strength that stands for infinity: a variance of 160,000
_SMALL_SAMPLE = 100  # clusters

# For the multistart search over loadings.
_CLEAR_FRAILTY_Z = 4  # standard errors between the strength and 0, beyond which one search is enough
_MAX_START_LOADING = 2.0
_TRIAL_LOADINGS = (1.0, 0.0, -1.0, 3.0, -3.0, 10.0, -10.0)
_TRIAL_STRENGTH = 0.05


class Estimator(ABC):
    """An estimator of one model's parameters.

    Attributes
    ----------
    model, original_model : Model
        The model that is fitted, and the user's. They differ if rows were split into episodes.
    whitened : WhitenedCovariates
        The covariates whose coefficients are among the coordinates.
    coordinates : OptimizerCoordinates
    is_maximum_likelihood : bool
        Whether the estimate is the likelihood's maximum.
    description : str
        The method's name, for the title of a printed fit.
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
        """Return the estimate. ``near`` is an estimate from almost the same data, to start from."""

    @abstractmethod
    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        """Return a square root of the covariance of everything that the hazard depends on."""

    @abstractmethod
    def build_hazard(self, estimate: Estimate, parameters: Parameters, covariance_root: CovarianceRoot) -> Hazard:
        """Return the hazard under ``parameters``: the estimate, then a small step along each column of the root."""

    @abstractmethod
    def cluster_influence(self, estimate: Estimate) -> Array:
        """Return each cluster's influence on the estimate, ``(n_coordinates, n_clusters)``, scaled for ``sandwich``."""

    def likelihood_maximum(self, estimate: Estimate) -> Maximum:
        """Return the maximum of ``objective``, for likelihood-ratio tests."""
        return estimate.maximum

    def loglik(self, estimate: Estimate) -> float:
        """Return the log-likelihood under the user's sampling weights, which the objective rescales."""
        return self.model.data.weights.normalizer * float(estimate.maximum.value)

    def find_maximum(self, start: Array, information: Array | None = None) -> Maximum:
        """Maximise ``objective`` over the parameters that are not fixed."""
        coordinates = self.coordinates
        best = self.maximize_over(coordinates.with_fixed_values(start), ~coordinates.is_fixed, information)
        return _multistart_search(self, start, best) if self.model.free_loadings else best

    def maximize_over(self, start: Array, movable: Array, information: Array | None = None) -> Maximum:
        """Maximise ``objective`` over the coordinates in the mask ``movable``."""
        return maximize(self.objective, start, movable, information)

    def restricted_maximum(self, indices: Array, best: Maximum) -> Maximum:
        """Return the maximum with the coordinates at ``indices`` set to 0, unless the user has fixed them.

        If the strength is among them, the loadings have no effect and are set to 1.
        """
        coordinates = self.coordinates
        dropped = np.isin(np.arange(len(best.x)), indices)
        start = np.where(dropped, 0.0, best.x)
        if dropped[coordinates.strength_indices].any():
            dropped[coordinates.loading_indices] = True
            start[coordinates.loading_indices] = 1.0
        return self.maximize_over(coordinates.with_fixed_values(start), ~dropped & ~coordinates.is_fixed)

    def frailty_lr_statistic(self, estimate: Estimate) -> float:
        """Return the likelihood-ratio statistic against no frailty."""
        best = self.likelihood_maximum(estimate)
        if self.coordinates.to_strength(best.x) == 0:
            return 0.0
        return 2 * (best.value - self.restricted_maximum(self.coordinates.strength_indices, best).value)

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Return the strength's profile-likelihood interval.

        Where the errors need a sandwich the profile has the wrong scale, so Wald's interval is used, except on a bound.
        """
        best = estimate.maximum
        (index,) = self.coordinates.strength_indices
        if self.needs_sandwich and best.is_free[index]:
            return self.wald_strength_interval(estimate, z)
        max_strength = self.model.frailty.max_strength
        search_limit = max(min(max_strength, _INFINITE_STRENGTH), best.x[index])
        return [
            max_strength if end >= _INFINITE_STRENGTH else end
            for end in self.profile_interval(best, index, z, (0.0, search_limit))
        ]

    def profile_interval(self, best: Maximum, index: int, z: float, limits: tuple[float, float]) -> list[float]:
        """Return the ends of one coordinate's profile-likelihood interval, searching no further than ``limits``."""
        return [
            profile_likelihood_bound(self.objective, best, index, z, limit, ~self.coordinates.is_fixed)
            for limit in limits
        ]

    def wald_strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Return the strength's Wald interval, built on the cube-root scale, which removes a variance's skew."""
        (index,) = self.coordinates.strength_indices
        strength = estimate.maximum.x[index]
        half_width = z * math.sqrt(estimate.covariance[index, index])
        low = strength * (1 - half_width / (3 * strength)) ** 3
        high = strength * (1 + half_width / (3 * strength)) ** 3
        capped = min(high, strength + 2 * half_width)  # the cube root is singular at 0
        return [max(low, 0.0), min(capped, self.model.frailty.max_strength)]

    def try_no_frailty_maximum(self, best: Maximum) -> Maximum:
        """Return ``best``, or a higher maximum found from no frailty: a small sample's likelihood may have both."""
        if self.coordinates.to_strength(best.x) == 0 or self.model.data.cluster_frequencies.sum() > _SMALL_SAMPLE:
            return best
        null = self.restricted_maximum(self.coordinates.strength_indices, best)
        if null.divergence_direction is None and null.value > best.value + LOGLIK_TOLERANCE:
            return self.find_maximum(null.x)
        return best

    def failed_estimate(self, best: Maximum, message: str, jumps: Array | None = None) -> Estimate:
        """Return an estimate with a NaN covariance, and a ``message`` that says why the fit failed."""
        size = self.coordinates.size
        return Estimate(best, np.full((size, size), np.nan), message, jumps)

    def build_estimate(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        """Return the estimate at ``best`` with its covariance, or a failed estimate if the search diverged.

        With ``scores``, ``(n_coordinates, n_clusters)`` and scaled as in ``sandwich``, the covariance is a sandwich.
        """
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
        return self.model.data.weights.is_sampling or self.model.ignores_clusters

    def warning_message(self) -> str:
        """Return a warning that the standard errors are too small, or an empty string."""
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
        """Return the joint covariance of the coordinates, followed by the log cumulative hazard at ``anchors``."""

    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        anchors = choose_covariance_anchors(self.model)
        if estimate.message or not len(anchors):
            return CovarianceRoot(np.zeros((self.coordinates.size, 0)), np.zeros((len(anchors), 0)), anchors)
        return CovarianceRoot.from_joint_covariance(self.baseline_covariance(estimate, anchors), anchors)

    def build_hazard(self, estimate: Estimate, parameters: Parameters, covariance_root: CovarianceRoot) -> Hazard:
        return build_step_hazard(self.original_model, parameters, np.asarray(estimate.jumps), covariance_root)

    def loglik(self, estimate: Estimate) -> float:
        """Return the log-likelihood, undoing the weights' rescaling in each event's denominator too."""
        data = self.model.event.data
        events = data.weights.row_weights[data.response.has_event].sum()
        return data.weights.normalizer * (float(estimate.maximum.value) - math.log(data.weights.normalizer) * events)


def joint_covariance(covariance: Array, slopes: Array, residual_covariance: Array) -> Array:
    """Return the joint covariance of ``x`` and ``y = slopes @ x + e``, where ``e`` is independent of ``x``.

    ``covariance`` is that of ``x``, ``residual_covariance`` is that of ``e``, and ``slopes`` is ``(n_y, n_x)``.
    """
    cross = slopes @ covariance
    return np.block([[covariance, cross.T], [cross, cross @ slopes.T + residual_covariance]])


def _has_clear_frailty(estimator: Estimator, best: Maximum) -> bool:
    (index,) = estimator.coordinates.strength_indices
    if best.divergence_direction is not None or best.x[index] == 0:
        return False
    variance = invert_information(best.information, best.is_free)[index, index]
    return bool(best.x[index] ** 2 > _CLEAR_FRAILTY_Z**2 * variance)


def _sign_change_starts(estimator: Estimator, start: Array, best: Maximum) -> Iterator[Array]:
    """Yield starts with the loadings of ``best`` negated, with every loading 1, and with every loading -1."""
    coordinates = estimator.coordinates
    flipped = -best.x[coordinates.loading_indices].clip(-_MAX_START_LOADING, _MAX_START_LOADING)
    for loadings in (flipped, 1.0, -1.0):
        x = start.copy()
        x[coordinates.strength_indices] = START_STRENGTH
        x[coordinates.loading_indices] = loadings
        yield coordinates.with_fixed_values(x)


def _uphill_starts(estimator: Estimator, null: Maximum) -> Iterator[Array]:
    """Yield starts near ``null``, the maximum without a frailty, at loadings where a little frailty would help."""
    strength = estimator.coordinates.strength_indices
    for index, loading in itertools.product(estimator.model.free_indices(Role.LOADING), _TRIAL_LOADINGS):
        x = null.x.copy()
        x[index] = loading
        _, gradient = estimator.objective(x)
        if gradient[strength].item() > 0:
            x[strength] = _TRIAL_STRENGTH / (1 + loading**2)
            yield x


def _flag_loadings_on_bounds(estimator: Estimator, maximum: Maximum) -> Maximum:
    """Return ``maximum``, marked as divergent if a loading rests on its bound, which stands for infinity."""
    coordinates = estimator.coordinates
    on_bound = estimator.model.layout.mask(Role.LOADING) & (np.abs(maximum.x) >= coordinates.upper)
    return replace(maximum, divergence_direction=on_bound.astype(float)) if on_bound.any() else maximum


def _multistart_search(estimator: Estimator, start: Array, first_maximum: Maximum) -> Maximum:
    """Return the highest maximum of a model with free loadings, given the ``first_maximum`` found from ``start``.

    At no frailty the likelihood is flat in the loadings, and a search that passes near there may come out with their
    signs flipped. So unless it ends well clear of no frailty, it is run again from other loadings. If no frailty is
    best, the loadings are not estimated.
    """
    best = _flag_loadings_on_bounds(estimator, first_maximum)
    if _has_clear_frailty(estimator, best):
        return best

    def search(x: Array) -> Maximum:
        return _flag_loadings_on_bounds(estimator, estimator.maximize_over(x, ~estimator.coordinates.is_fixed))

    for x in _sign_change_starts(estimator, start, first_maximum):
        best = best.pick_better(search(x))
    if not estimator.model.free_indices(Role.FRAILTY).size:
        return best
    null = estimator.restricted_maximum(estimator.coordinates.strength_indices, best)
    for x in _uphill_starts(estimator, null):
        if best.pick_better(null) is not null:
            break
        best = best.pick_better(search(x))
    return best.pick_better(null)
