"""Latent group effects with a parametric or flexible baseline."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines.flexible import FLEXIBLE
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.laplace_approximation.finite_differences import Differenced, Turns
from bayesfrail.likelihood.laplace_approximation.marginal import Conditional, Mode
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import Proportional, SmoothRows, Units
from bayesfrail.likelihood.parametric import Given, Likelihood
from bayesfrail.ml.estimators.parametric import FlexibleParametric, Parametric, sliding_events
from bayesfrail.ml.laplace_approximation.base import WEAKEST_START, Grouped, Solution
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.results.hazards.base import Hazard

_LOWEST_ROOT = 0.1  # of a flexible baseline's height at the start, beside the highest


class GroupedParametric(Grouped, Parametric):
    """With one of the named laws."""

    @cached_property
    def _fixed_part(self) -> Units | Turns:
        """That of the closed form, if there is one."""
        model = self.model
        conditions_frailty = model.delayed_entry and model.frailty is not NO_FRAILTY
        is_plain = model.data.outcome.upper is None and not isinstance(model, JointModel)
        if model.event.effects.moves_clock or conditions_frailty or model.event.routes or not is_plain:
            return Turns(self.units, self.design, Likelihood.without_covariates(self.units, self.whitened.covariates))
        return Units(self.units)

    def _likelihood_at(self, x: Array) -> Callable[[Array], Conditional]:
        phi = self.coordinates.phi_of(x)
        if isinstance(self._fixed_part, Turns):
            given = Given(phi, x[self.coordinates.coefficients])
            return partial(Differenced, self._fixed_part, given, self.coordinates.of_frailty(x))
        return partial(Proportional, self._fixed_part, SmoothRows(self.units, self._fixed_part, phi), self._theta(x))

    def _likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], Conditional]]:
        return [self._likelihood_at(own) for own in x]

    def _solve(self, x: Array, near: Mode | None) -> Solution | None:
        deviates = np.zeros(self.design.size) if near is None else near.deviates
        mode = self._start(x, self._likelihood_at(x), deviates).settled()
        return None if mode is None else Solution(mode, mode.value, mode.total)

    @cached_property
    def _from_simpler_fit(self) -> list[Array]:
        """That without the latent terms, if it converges."""
        simpler = Parametric(self.model.without_groups())
        found = simpler.fit().maximum
        if found.drift is not None:
            return []
        theirs = simpler.coordinates
        strength = np.maximum(theirs.strength_of(found.x), WEAKEST_START)
        start = self.coordinates.point(found.x[theirs.coefficients], self._start_phi(theirs.phi_of(found.x)), strength)
        start[self.coordinates.loadings] = found.x[theirs.loadings]
        return [start]

    def _start_phi(self, phi: Array) -> Array:
        return phi

    def starts(self) -> list[Array]:
        return [*self._from_simpler_fit, *super().starts()]


class GroupedFlexible(GroupedParametric, FlexibleParametric):
    """With a piecewise or spline baseline.

    Where the effects move the clock, Laplace's approximation holds the hazard's curvature at each event. So it jumps
    whenever an event passes a time at which that does: either end of a ramp, or the end of a spline.
    """

    def __init__(self, model: Model) -> None:
        for event in sliding_events(model):
            baseline = event.baseline
            if event.groups.latent and baseline.knots and not FLEXIBLE[baseline.name].has_smooth_knots:
                term, *_ = event.groups.latent
                raise ValueError(
                    f"Under effects='aft', a {baseline.name} hazard is too rough for Laplace's approximation to "
                    f"{term}. Use fitbayes, baseline='gengamma' or effects='ph'."
                )
        super().__init__(model)

    def conclude(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        estimate = super().conclude(best, scores, jumps)
        if best.drift is None or not sliding_events(self.model):
            return estimate
        return replace(
            estimate,
            message=f"{estimate.message} Or, under effects='aft', Laplace's approximation is rough if there are events "
            "near a spline's end, as when follow-up stops at one time for all. Use fitbayes or baseline='gengamma'.",
        )

    def _start_phi(self, phi: Array) -> Array:
        """A height that is 0 without the groups need not be so with them, and could not move from there."""
        is_height = self.heights[self.coordinates.phi].reshape(phi.shape)
        return np.where(is_height, np.maximum(np.abs(phi), _LOWEST_ROOT * np.abs(phi[is_height]).max()), phi)
