"""Latent group effects with a parametric or flexible baseline."""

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
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.results.hazards.base import Hazard

_LOWEST_ROOT = 0.1  # of a flexible baseline's height at the start, beside the highest


class LaplaceParametricEstimator(LaplaceEstimator, ParametricEstimator):
    """With one of the named laws."""

    @cached_property
    def _fixed_part(self) -> ClusterEventData | FiniteDifferencePlan:
        """That of the closed form, if there is one."""
        model = self.model
        conditions_frailty = model.delayed_entry and model.frailty is not NO_FRAILTY
        is_plain = model.data.response.upper is None and not isinstance(model, MultiEventModel)
        if model.event.effects.is_aft or conditions_frailty or model.event.predictor_map or not is_plain:
            return FiniteDifferencePlan(
                self.model_by_unit,
                self.effects_design,
                ParametricLikelihood.for_external_predictor(self.model_by_unit, self.whitened.covariates),
            )
        return ClusterEventData(self.model_by_unit)

    def _likelihood_at(self, x: Array) -> Callable[[Array], ConditionalLikelihood]:
        phi = self.coordinates.to_phi(x)
        if isinstance(self._fixed_part, FiniteDifferencePlan):
            given = BaselineAndAncillary(phi, x[self.coordinates.coefficient_indices])
            return partial(
                FiniteDifferenceLikelihood, self._fixed_part, given, self.coordinates.to_theta_and_loadings(x)
            )
        return partial(
            ProportionalHazardsLikelihood,
            self._fixed_part,
            ParametricRowBaseline(self.model_by_unit, self._fixed_part, phi),
            self._theta_at(x),
        )

    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        return [self._likelihood_at(own) for own in x]

    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        deviates = np.zeros(self.effects_design.n_effects) if near is None else near.standardized_effects
        mode = self._initial_mode(x, self._likelihood_at(x), deviates).find_mode()
        return None if mode is None else LaplaceSolution(mode, mode.marginal_loglik, mode.total_derivatives)

    @cached_property
    def _from_simpler_fit(self) -> list[Array]:
        """That without the latent terms, if it converges."""
        simpler = ParametricEstimator(self.model.without_groups())
        found = simpler.fit().maximum
        if found.divergence_direction is not None:
            return []
        theirs = simpler.coordinates
        strength = np.maximum(theirs.to_strength(found.x), MIN_START_STRENGTH)
        start = self.coordinates.make_point(
            found.x[theirs.coefficient_indices], self._start_phi(theirs.to_phi(found.x)), strength
        )
        start[self.coordinates.loading_indices] = found.x[theirs.loading_indices]
        return [start]

    def _start_phi(self, phi: Array) -> Array:
        return phi

    def starting_points(self) -> list[Array]:
        return [*self._from_simpler_fit, *super().starting_points()]


class LaplaceFlexibleEstimator(LaplaceParametricEstimator, FlexibleEstimator):
    """With a piecewise or spline baseline.

    Where the effects move the clock, Laplace's approximation holds the hazard's curvature at each event. So it jumps
    whenever an event passes a time at which that does: either end of a ramp, or the end of a spline.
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
        """A height that is 0 without the groups need not be so with them, and could not move from there."""
        is_height = self.is_hazard_height[self.coordinates.phi_indices].reshape(phi.shape)
        return np.where(is_height, np.maximum(np.abs(phi), _LOWEST_ROOT * np.abs(phi[is_height]).max()), phi)
