"""Maximising the parametric likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.distributions.links import SQRT_LINK
from bayesfrail.likelihood.curvature import CoefficientCurvature
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import Estimator
from bayesfrail.model.baselines import FlexibleBaseline, ParametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_phi
from bayesfrail.optimize.maximize import Maximum, Objective
from bayesfrail.optimize.objective import Iterate, finite_difference_information
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod

_MANY_COEFFICIENTS = 12  # from which their block of the information costs less by matrix products
_RIDGE = (-8.0, -3.0, 3.0, 8.0)  # mean log hazard ratios against covariates 0, from which to search again
_SCORE_STEP = 1e-3  # of a standard error, for the differences that give each cluster's score
_LONGEST_SCORE_STEP = 1e-4
# Roots of heights to start again from, beside the highest so far.
_LATE_RISE = 3.0
_LEAST_ROOT = 0.1
_ZERO_HEIGHT = 1e-5  # of a standard error: a root that is this near 0 has converged to it


class ParametricEstimator(Estimator, Objective):
    """With one of the named laws."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self._by_row = model.frailty_structure.needs_row_weights(model.data)
        self._units = model.with_data(model.data.with_rows_as_clusters()) if self._by_row else model

    @cached_property
    def _likelihood(self) -> ParametricLikelihood:
        return ParametricLikelihood(self._units, self.whitened.covariates)

    @property
    def objective(self) -> Objective:
        return self

    def _arguments(self, x: Array) -> tuple[Array, Array, Array]:
        """The likelihood's: ``beta``, ``phi`` and ``theta``."""
        coordinates = self.coordinates
        return x[coordinates.coefficient_indices], coordinates.to_phi(x), coordinates.to_theta_and_loadings(x)

    def __call__(self, x: Array) -> tuple[float, Array]:
        found = self._likelihood(*self._arguments(x))
        return found.loglik, self.coordinates.gradient(x, found.grad_beta, found.grad_phi, found.grad_theta)

    @cached_property
    def _curvature(self) -> CoefficientCurvature | None:
        """If it is quicker than differences, and the coefficients act through the predictor alone."""
        coordinates = self.coordinates
        moves_phi = coordinates.is_fixed[coordinates.phi_indices].any()
        is_plain = self.model.data.response.upper is None and not isinstance(self.model, MultiEventModel)
        if (
            coordinates.coefficient_indices.size < _MANY_COEFFICIENTS
            or moves_phi
            or self.model.event.predictor_map
            or not is_plain
        ):
            return None
        return CoefficientCurvature(self._units, self.whitened.covariates, self._likelihood)

    def information(self, point: Iterate, precise: bool) -> Array:
        if self._curvature is None:
            return super().information(point, precise)
        coefficients = self.coordinates.coefficient_indices
        others = np.append(self.coordinates.phi_indices, self.coordinates.strength_indices)
        result = np.empty((len(point.x), len(point.x)))
        result[others] = finite_difference_information(self, point, precise, others)
        result[np.ix_(coefficients, others)] = result[np.ix_(others, coefficients)].T
        result[np.ix_(coefficients, coefficients)] = self._curvature.information(*self._arguments(point.x))
        return (result + result.T) / 2 if np.isfinite(result).all() else super().information(point, precise)

    def starting_points(self) -> list[Array]:
        """Best first."""
        return [
            self.coordinates.make_point(0.0, phi, START_STRENGTH)
            for phi in self.model.event.parametric_baseline.starting_values
        ]

    def _scores(self, best: Maximum) -> Array:
        """Coordinates by clusters, by central differences of each cluster's term."""
        data = self.model.data
        errors = 1 / np.sqrt(np.abs(np.where(best.is_free, np.diag(best.information), 1.0)))
        steps = np.diag(np.minimum(_SCORE_STEP * errors, _LONGEST_SCORE_STEP))
        scores = np.zeros((len(best.x), len(data.rows) if self._by_row else len(data.cluster_labels)))
        for k in np.flatnonzero(best.is_free):
            behind, ahead = np.clip([best.x - steps[k], best.x + steps[k]], self.lower, self.upper)
            at_ahead = self._likelihood.cluster_loglik_at(*self._arguments(ahead))
            at_behind = self._likelihood.cluster_loglik_at(*self._arguments(behind))
            scores[k] = (at_ahead - at_behind) / (ahead[k] - behind[k])
        return (
            sandwich.sum_influence_by_cluster(data, scores)
            if self._by_row
            else sandwich.scale_cluster_influence(data, scores)
        )

    def _maximise(self, start: Array, information: Array | None = None) -> Maximum:
        """A law that ends on its floor has become another law, so that counts as a drift."""
        best = self.try_no_frailty_maximum(self.find_maximum(start, information))
        floored = (best.x <= self.lower) & self.model.layout.mask(Role.BASELINE)
        return replace(best, divergence_direction=floored.astype(float)) if floored.any() else best

    def _best_of(self, best: Maximum, starts: list[Array], try_all: bool) -> Maximum:
        """Improve on ``best`` from each start, or only until there is a true maximum."""
        for start in starts:
            if best.divergence_direction is None and not try_all:
                break
            best = best.pick_better(self._maximise(start))
        return best

    def _along_ridge(self, x: Array) -> list[Array]:
        """Other starts, if the steady covariates can nearly stand in for the level but the rows' shapes differ.

        The level then also sets the time at which the curves cross, and the likelihood may have several maxima in it.
        """
        if not any(event.is_origin_sensitive.any() for event in self.model.events):
            return []
        means = self.whitened.covariates.mean(axis=1) * self.model.event.predictor.is_main
        coordinates = self.coordinates
        pinned = np.isin(np.arange(len(x)), coordinates.coefficient_indices[means != 0]) | coordinates.is_fixed
        starts = []
        for rise in _RIDGE:
            moved = x.copy()
            moved[coordinates.coefficient_indices] = rise * means
            starts.append(self.maximize_over(coordinates.with_fixed_values(moved), ~pinned).x)
        return starts

    def _search(self, near: Estimate | None) -> Maximum:
        starts = self.starting_points()
        if near is None:
            best = self._best_of(self._maximise(starts[0]), starts[1:], try_all=False)
            return self._best_of(best, self._along_ridge(best.x), try_all=True)
        return self._best_of(self._maximise(near.maximum.x, near.maximum.information), starts, try_all=False)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self._search(near)
        needs_scores = self.needs_sandwich and best.divergence_direction is None
        return self.build_estimate(best, self._scores(best) if needs_scores else None)

    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        return CovarianceRoot.from_covariance(estimate.covariance)

    def build_hazard(self, estimate: Estimate, parameters: Parameters, deviations: CovarianceRoot) -> Hazard:
        return build_smooth_hazard(self.model, parameters, DeltaMethod(deviations.is_known))


class FlexibleEstimator(ParametricEstimator):
    """With a piecewise or spline baseline, for at least one event."""

    @cached_property
    def is_hazard_height(self) -> Array:
        """Which coordinates are the roots of a flexible baseline's heights."""
        return np.array([block.link is SQRT_LINK for block in self.model.layout for _ in block.labels], bool)

    def _separate_starts(self, model: MultiEventModel) -> list[Array]:
        """From a fit of each event by itself."""
        coefficients = []
        phis = []
        for alone in model.single_event_models:
            own = build_parametric_estimator(alone)
            found = own.coordinates.to_parameters(own.fit().maximum.x[None])
            coefficients.append(found.beta[0])
            phis.append(found.phi[0])
        whitened = np.linalg.solve(self.whitened.whitening, np.concatenate(coefficients))
        return [self.coordinates.make_point(whitened, np.asarray(stack_phi(phis, np)), START_STRENGTH)]

    def _rugged_starts(self) -> list[Array]:
        """A flexible hazard that slides with the covariates has local maxima: also start from two simpler fits."""
        model = self.model.without_groups()
        if isinstance(model, MultiEventModel):
            return [*self._separate_starts(model), *self.starting_points()]
        baseline = model.event.parametric_baseline
        starts = self.starting_points()

        weibull = ParametricBaseline("weibull", baseline.strata, baseline.time_scale, knots=None)
        smoother = ParametricEstimator(model.with_event(replace(model.event, baseline=weibull)))
        found = smoother.fit().maximum
        if found.divergence_direction is None:
            coefficients = found.x[smoother.coordinates.coefficient_indices]
            starts += [
                self.coordinates.make_point(coefficients, phi, START_STRENGTH) for phi in baseline.starting_values
            ]

        if self.coordinates.strength_indices.size:
            independent = FlexibleEstimator(replace(model, frailty=NO_FRAILTY))
            found = independent.fit().maximum
            coefficients = found.x[independent.coordinates.coefficient_indices]
            phi = independent.coordinates.to_phi(found.x)
            starts += [self.coordinates.make_point(coefficients, phi, strength) for strength in (0.0, START_STRENGTH)]
        return starts

    def _with_late_rise(self, x: Array) -> list[Array]:
        """Other starts, if the hazard ends at 0. It then stands in for a cure, and a larger share may fit better."""
        coordinates = self.coordinates
        phi = np.abs(coordinates.to_phi(x))
        if phi[:, -2:].all():
            return []
        starts = []
        for late in (1, 2):
            risen = np.maximum(phi, _LEAST_ROOT * phi.max())
            risen[:, -late:] = _LATE_RISE * phi.max()
            starts.append(coordinates.make_point(x[coordinates.coefficient_indices], risen, coordinates.to_strength(x)))
        return starts

    def _with_exact_zeros(self, best: Maximum) -> Maximum:
        """A height that has gone to 0 is made exactly 0, so that the tail is right."""
        in_errors = np.abs(best.x) * np.sqrt(np.abs(np.diag(best.information)))
        vanished = self.is_hazard_height & ~self.coordinates.is_fixed & ~(in_errors > _ZERO_HEIGHT)
        return replace(best, x=np.where(vanished, 0.0, best.x))

    def _search(self, near: Estimate | None) -> Maximum:
        if near is None and any(event.predictor.column_names for event in flexible_aft_events(self.model)):
            first, *others = self._rugged_starts()
            best = self._best_of(self._maximise(first), others, try_all=True)
        else:
            best = super()._search(near)
        best = self._with_exact_zeros(best)
        if near is None and self.model.has_cure:
            best = self._with_exact_zeros(self._best_of(best, self._with_late_rise(best.x), try_all=True))
        return best


def flexible_events(model: Model) -> list[EventModel]:
    """Those that have a piecewise or spline baseline."""
    return [event for event in model.events if isinstance(event.baseline, FlexibleBaseline)]


def flexible_aft_events(model: Model) -> list[EventModel]:
    """Those of them whose effects move the clock."""
    return [event for event in flexible_events(model) if event.effects.is_aft]


def build_parametric_estimator(model: Model) -> ParametricEstimator:
    """The one for a model without latent group terms."""
    return FlexibleEstimator(model) if flexible_events(model) else ParametricEstimator(model)
