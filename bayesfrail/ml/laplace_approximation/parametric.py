"""Latent group effects with a parametric or flexible baseline, by Laplace's approximation.

``x`` is the parameters on the optimiser's scale, and ``phi`` the baseline's part of them. For a flexible (piecewise or
spline) baseline, ``phi`` holds the square roots of the *heights* of the hazard's basis functions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines.flexible import FLEXIBLE_BASELINES
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.laplace_approximation.finite_differences import (
    FiniteDifferenceLikelihood,
    FiniteDifferencePlan,
)
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood, ConditionalMode
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import (
    ClusterEventData,
    ParametricRowBaseline,
    ProportionalHazardsLikelihood,
)
from bayesfrail.likelihood.parametric import BaselineAndAncillary, ParametricLikelihood
from bayesfrail.ml.estimators.parametric import FlexibleEstimator, ParametricEstimator, flexible_aft_events
from bayesfrail.ml.laplace_approximation.base import MIN_START_STRENGTH, LaplaceEstimator, LaplaceSolution
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.results.hazards.base import Hazard

_MIN_START_ROOT = 0.1  # the least square root of a height at the start, as a fraction of the largest


class LaplaceParametricEstimator(LaplaceEstimator, ParametricEstimator):
    """The Laplace estimator for a baseline from a named distribution."""

    @cached_property
    def _precomputed(self) -> ClusterEventData | FiniteDifferencePlan:
        """What no parameter changes in the likelihood: for closed-form derivatives if any, or else for differences."""
        model = self.model
        conditions_frailty = model.delayed_entry and model.frailty is not NO_FRAILTY
        is_plain = model.cluster_integral.is_laplace_derivative
        if model.event.effects.is_aft or conditions_frailty or model.event.predictor_map or not is_plain:
            return FiniteDifferencePlan(
                self.model_by_unit,
                self.effects_design,
                ParametricLikelihood.for_external_predictor(self.model_by_unit, self.whitened.covariates),
            )
        return ClusterEventData(self.model_by_unit)

    def _likelihood_at(self, x: Array) -> Callable[[Array], ConditionalLikelihood]:
        phi = self.coordinates.to_phi(x)
        if isinstance(self._precomputed, FiniteDifferencePlan):
            baseline = BaselineAndAncillary(phi, x[self.coordinates.coefficient_indices])
            return partial(
                FiniteDifferenceLikelihood, self._precomputed, baseline, self.coordinates.to_theta_and_loadings(x)
            )
        return partial(
            ProportionalHazardsLikelihood,
            self._precomputed,
            ParametricRowBaseline(self.model_by_unit, self._precomputed, phi),
            self._theta_at(x),
        )

    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        return [self._likelihood_at(point) for point in x]

    def _unit_loglik(self, x: Array, mode: ConditionalMode) -> Array:
        effects = self.effects_design.effects_from_standardized(
            self._cholesky_factors(x), mode.standardized_effects[None]
        )
        parameters = self.coordinates.to_parameters(x[None]).with_group_effects(effects)
        (terms,) = ParametricLikelihood(self.model_by_unit).cluster_loglik(parameters)
        return terms

    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        standardized_effects = np.zeros(self.effects_design.n_effects) if near is None else near.standardized_effects
        mode = self._initial_mode(x, self._likelihood_at(x), standardized_effects).find_mode()
        return None if mode is None else LaplaceSolution(mode, mode.marginal_loglik, mode.total_derivatives)

    @cached_property
    def _starts_without_groups(self) -> list[Array]:
        """A start from the fit without the latent terms, or none if that fit diverges."""
        simpler = ParametricEstimator(self.model.without_groups())
        maximum = simpler.fit().maximum
        if maximum.divergence_direction is not None:
            return []
        simpler_coordinates = simpler.coordinates
        strength = np.maximum(simpler_coordinates.to_strength(maximum.x), MIN_START_STRENGTH)
        start = self.coordinates.make_point(
            maximum.x[simpler_coordinates.coefficient_indices],
            self._start_phi(simpler_coordinates.to_phi(maximum.x)),
            strength,
        )
        start[self.coordinates.loading_indices] = maximum.x[simpler_coordinates.loading_indices]
        return [start]

    def _start_phi(self, phi: Array) -> Array:
        return phi

    def starting_points(self) -> list[Array]:
        return [*self._starts_without_groups, *super().starting_points()]


class LaplaceFlexibleEstimator(LaplaceParametricEstimator, FlexibleEstimator):
    """The Laplace estimator for a piecewise or spline baseline.

    Under accelerated failure time effects, the approximation involves the hazard's curvature at each event. So it jumps
    whenever an event passes a time at which that curvature does: either end of a ramp between two pieces, or the end of
    a spline.
    """

    def __init__(self, model: Model) -> None:
        for event in flexible_aft_events(model):
            baseline = event.baseline
            if event.groups.latent_terms and baseline.knots and not FLEXIBLE_BASELINES[baseline.name].has_smooth_knots:
                term, *_ = event.groups.latent_terms
                raise ValueError(
                    f"Under effects='aft', a {baseline.name} hazard is too rough for Laplace's approximation to "
                    f"{term}. Use fitbayes, baseline='gengamma' or effects='ph'."
                )
        super().__init__(model)

    def build_estimate(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        estimate = super().build_estimate(best, scores, jumps)
        if best.divergence_direction is None or not flexible_aft_events(self.model):
            return estimate
        return replace(
            estimate,
            message=f"{estimate.message} Or, under effects='aft', Laplace's approximation is rough if there are events "
            "near a spline's end, as when follow-up stops at one time for all. Use fitbayes or baseline='gengamma'.",
        )

    def _start_phi(self, phi: Array) -> Array:
        """Return ``phi`` with the heights raised from 0, which a search cannot leave though the groups may need it."""
        is_height = self.is_hazard_height[self.coordinates.phi_indices].reshape(phi.shape)
        return np.where(is_height, np.maximum(np.abs(phi), _MIN_START_ROOT * np.abs(phi[is_height]).max()), phi)
