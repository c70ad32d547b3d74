"""Maximum likelihood with a parametric or flexible (piecewise or spline) baseline.

The coordinates ``x`` hold the coefficients of whitened covariates, the baseline's unconstrained parameters ``phi``, and
the frailty's *strength*, which is 0 for no frailty. A flexible hazard is a sum of basis functions with non-negative
*heights*, and its ``phi`` holds their square roots.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.distributions.links import SQRT_LINK
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.curvature import CoefficientCurvature
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.estimators.base import Estimator
from bayesfrail.model.baselines import FlexibleBaseline, ParametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_phi
from bayesfrail.optimize.maximize import Maximum, Objective, invert_information
from bayesfrail.optimize.objective import Iterate, finite_difference_information
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod

_MANY_COEFFICIENTS = 12  # from this many, their block of the information costs less by matrix products
_RIDGE_LOG_HAZARD_RATIOS = (-8.0, -3.0, 3.0, 8.0)  # mean values, against covariates 0, to search again from
_SCORE_STEP = 1e-3  # of a standard error, for the differences that give each cluster's score
_MAX_SCORE_STEP = 1e-4
# Square roots of heights to start again from, as multiples of the largest so far.
_LATE_RISE = 3.0
_MIN_ROOT = 0.1
_ZERO_HEIGHT = 1e-5  # of a standard error: a root that is this near 0 has converged to it


class ParametricEstimator(Estimator, Objective):
    """The estimator for a baseline from a named distribution. Calling it gives the log-likelihood and its gradient."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self._weights_each_row = model.frailty_structure.needs_row_weights(model.data)
        self._model_by_unit = model.with_data(model.data.with_rows_as_clusters()) if self._weights_each_row else model

    @cached_property
    def _likelihood(self) -> ParametricLikelihood:
        return ParametricLikelihood(self._model_by_unit, self.whitened.covariates)

    @property
    def objective(self) -> Objective:
        return self

    def _likelihood_arguments(self, x: Array) -> tuple[Array, Array, Array]:
        """Return ``beta``, ``phi``, and ``theta`` followed by any loadings."""
        coordinates = self.coordinates
        return x[coordinates.coefficient_indices], coordinates.to_phi(x), coordinates.to_theta_and_loadings(x)

    def __call__(self, x: Array) -> tuple[float, Array]:
        result = self._likelihood(*self._likelihood_arguments(x))
        return result.loglik, self.coordinates.gradient(x, result.grad_beta, result.grad_phi, result.grad_theta)

    @cached_property
    def _curvature(self) -> CoefficientCurvature | None:
        """The coefficients' information by matrix products, or None to use finite differences.

        The products need the coefficients to act through the main predictor alone, and are quicker only for many.
        """
        coordinates = self.coordinates
        has_fixed_phi = coordinates.is_fixed[coordinates.phi_indices].any()
        if (
            coordinates.coefficient_indices.size < _MANY_COEFFICIENTS
            or has_fixed_phi
            or self.model.event.predictor_map
            or not self.model.cluster_integral.is_laplace_derivative
        ):
            return None
        return CoefficientCurvature(self._model_by_unit, self.whitened.covariates, self._likelihood)

    def information(self, point: Iterate, precise: bool) -> Array:
        if self._curvature is None:
            return super().information(point, precise)
        coefficients = self.coordinates.coefficient_indices
        others = np.append(self.coordinates.phi_indices, self.coordinates.strength_indices)
        result = np.empty((len(point.x), len(point.x)))
        result[others] = finite_difference_information(self, point, precise, others)
        result[np.ix_(coefficients, others)] = result[np.ix_(others, coefficients)].T
        result[np.ix_(coefficients, coefficients)] = self._curvature.information(*self._likelihood_arguments(point.x))
        return (result + result.T) / 2 if np.isfinite(result).all() else super().information(point, precise)

    def starting_points(self) -> list[Array]:
        """Return the coordinates to search from, most promising first."""
        return [
            self.coordinates.make_point(0.0, phi, START_STRENGTH)
            for phi in self.model.event.parametric_baseline.starting_values
        ]

    def _scores(self, best: Maximum) -> Array:
        """Return the scaled scores, ``(n_coordinates, n_clusters)``, by central differences of the log-likelihood."""
        data = self.model.data
        se = 1 / np.sqrt(np.abs(np.where(best.is_free, np.diag(best.information), 1.0)))
        steps = np.diag(np.minimum(_SCORE_STEP * se, _MAX_SCORE_STEP))
        scores = np.zeros((len(best.x), len(data.rows) if self._weights_each_row else len(data.cluster_labels)))
        for k in np.flatnonzero(best.is_free):
            behind, ahead = np.clip([best.x - steps[k], best.x + steps[k]], self.lower, self.upper)
            at_ahead = self._likelihood.cluster_loglik_at(*self._likelihood_arguments(ahead))
            at_behind = self._likelihood.cluster_loglik_at(*self._likelihood_arguments(behind))
            scores[k] = (at_ahead - at_behind) / (ahead[k] - behind[k])
        return (
            sandwich.sum_influence_by_cluster(data, scores)
            if self._weights_each_row
            else sandwich.scale_cluster_influence(data, scores)
        )

    def _maximize_from(self, start: Array, information: Array | None = None) -> Maximum:
        """Maximise from one start. A baseline that ends on a lower bound has left its family: that is divergence."""
        best = self.try_no_frailty_maximum(self.find_maximum(start, information))
        floored = (best.x <= self.lower) & self.model.layout.mask(Role.BASELINE)
        return replace(best, divergence_direction=floored.astype(float)) if floored.any() else best

    def _best_of(self, best: Maximum, starts: list[Array], try_all: bool) -> Maximum:
        """Improve on ``best`` from each start, or only until there is a true maximum."""
        for start in starts:
            if best.divergence_direction is None and not try_all:
                break
            best = best.pick_better(self._maximize_from(start))
        return best

    def _ridge_starts(self, x: Array) -> list[Array]:
        """Return more starts, if the main covariates can nearly replace the baseline's level but rows' shapes differ.

        The level then also sets the time at which the curves cross, and the likelihood may have several maxima in it.
        """
        if not any(event.is_origin_sensitive.any() for event in self.model.events):
            return []
        means = self.whitened.covariates.mean(axis=1) * self.model.event.predictor.is_main
        coordinates = self.coordinates
        pinned = np.isin(np.arange(len(x)), coordinates.coefficient_indices[means != 0]) | coordinates.is_fixed
        starts = []
        for log_hazard_ratio in _RIDGE_LOG_HAZARD_RATIOS:
            start = x.copy()
            start[coordinates.coefficient_indices] = log_hazard_ratio * means
            starts.append(self.maximize_over(coordinates.with_fixed_values(start), ~pinned).x)
        return starts

    def _search(self, near: Estimate | None) -> Maximum:
        starts = self.starting_points()
        if near is None:
            best = self._best_of(self._maximize_from(starts[0]), starts[1:], try_all=False)
            return self._best_of(best, self._ridge_starts(best.x), try_all=True)
        return self._best_of(self._maximize_from(near.maximum.x, near.maximum.information), starts, try_all=False)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self._search(near)
        needs_scores = self.needs_sandwich and best.divergence_direction is None
        return self.build_estimate(best, self._scores(best) if needs_scores else None)

    def cluster_influence(self, estimate: Estimate) -> Array:
        best = estimate.maximum
        return invert_information(best.information, best.is_free) @ self._scores(best)

    def covariance_root(self, estimate: Estimate) -> CovarianceRoot:
        return CovarianceRoot.from_covariance(estimate.covariance)

    def build_hazard(self, estimate: Estimate, parameters: Parameters, deviations: CovarianceRoot) -> Hazard:
        return build_smooth_hazard(self.model, parameters, DeltaMethod(deviations.is_known))


class FlexibleEstimator(ParametricEstimator):
    """The estimator for a model in which at least one event has a piecewise or spline baseline."""

    @cached_property
    def is_hazard_height(self) -> Array:
        """A mask of the coordinates that are square roots of a flexible baseline's heights."""
        return np.array([block.link == SQRT_LINK for block in self.model.layout for _ in block.labels], bool)

    def _single_event_starts(self, model: Model) -> list[Array]:
        """Return a start made from a separate fit of each event."""
        coefficients = []
        phis = []
        for event_model in model.single_event_models:
            estimator = build_parametric_estimator(event_model)
            parameters = estimator.coordinates.to_parameters(estimator.fit().maximum.x[None])
            coefficients.append(parameters.beta[0])
            phis.append(parameters.phi[0])
        whitened_coefficients = np.linalg.solve(self.whitened.whitening, np.concatenate(coefficients))
        return [self.coordinates.make_point(whitened_coefficients, np.asarray(stack_phi(phis, np)), START_STRENGTH)]

    def _aft_starts(self) -> list[Array]:
        """Return the usual starts and those from simpler fits, since a flexible AFT likelihood has local maxima."""
        model = self.model.without_groups()
        if model.data.has_named_events:
            return [*self._single_event_starts(model), *self.starting_points()]
        baseline = model.event.parametric_baseline
        starts = self.starting_points()

        weibull = ParametricBaseline("weibull", baseline.strata, baseline.time_scale, knots=None)
        weibull_estimator = ParametricEstimator(replace(model, events=(replace(model.event, baseline=weibull),)))
        maximum = weibull_estimator.fit().maximum
        if maximum.divergence_direction is None:
            coefficients = maximum.x[weibull_estimator.coordinates.coefficient_indices]
            starts += [
                self.coordinates.make_point(coefficients, phi, START_STRENGTH) for phi in baseline.starting_values
            ]

        if self.coordinates.strength_indices.size:
            independent = FlexibleEstimator(replace(model, frailty=NO_FRAILTY))
            maximum = independent.fit().maximum
            coefficients = maximum.x[independent.coordinates.coefficient_indices]
            phi = independent.coordinates.to_phi(maximum.x)
            starts += [self.coordinates.make_point(coefficients, phi, strength) for strength in (0.0, START_STRENGTH)]
        return starts

    def _late_rise_starts(self, x: Array) -> list[Array]:
        """Return starts at which the hazard rises late, if at ``x`` it ends at 0.

        A hazard of 0 stands in for a cure, so a larger cure fraction may fit better.
        """
        coordinates = self.coordinates
        phi = np.abs(coordinates.to_phi(x))
        if phi[:, -2:].all():
            return []
        starts = []
        for n_late in (1, 2):
            start_phi = np.maximum(phi, _MIN_ROOT * phi.max())
            start_phi[:, -n_late:] = _LATE_RISE * phi.max()
            starts.append(
                coordinates.make_point(x[coordinates.coefficient_indices], start_phi, coordinates.to_strength(x))
            )
        return starts

    def _with_exact_zeros(self, best: Maximum) -> Maximum:
        """Return ``best`` with each height that has converged to 0 made exactly 0, so that the tail is right."""
        abs_z = np.abs(best.x) * np.sqrt(np.abs(np.diag(best.information)))
        vanished = self.is_hazard_height & ~self.coordinates.is_fixed & ~(abs_z > _ZERO_HEIGHT)
        return replace(best, x=np.where(vanished, 0.0, best.x))

    def _search(self, near: Estimate | None) -> Maximum:
        if near is None and any(event.predictor.column_names for event in flexible_aft_events(self.model)):
            first, *others = self._aft_starts()
            best = self._best_of(self._maximize_from(first), others, try_all=True)
        else:
            best = super()._search(near)
        best = self._with_exact_zeros(best)
        if near is None and self.model.has_cure:
            best = self._with_exact_zeros(self._best_of(best, self._late_rise_starts(best.x), try_all=True))
        return best


def flexible_events(model: Model) -> list[EventModel]:
    """Return the events that have a piecewise or spline baseline."""
    return [event for event in model.events if isinstance(event.baseline, FlexibleBaseline)]


def flexible_aft_events(model: Model) -> list[EventModel]:
    """Return the events that have a piecewise or spline baseline and accelerated failure time effects."""
    return [event for event in flexible_events(model) if event.effects.is_aft]


def build_parametric_estimator(model: Model) -> ParametricEstimator:
    """Return the estimator for a parametric or flexible model without latent group terms."""
    return FlexibleEstimator(model) if flexible_events(model) else ParametricEstimator(model)
