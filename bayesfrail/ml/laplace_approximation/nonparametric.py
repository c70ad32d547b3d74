"""Latent group effects with the nonparametric baseline.

The jumps are parameters, as they are beside a frailty, and are profiled out of Laplace's approximation. So the
information in the effects stays sparse, where that of the partial likelihood is dense. Each step in the log jumps is
Newton's but for the curvature of the log determinant. That is slight unless events are few and the effects large, when
such steps overshoot. So it is learnt from the earlier steps, by BFGS updates.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.frailty_integrals import MultiEventStepLikelihood
from bayesfrail.likelihood.laplace_approximation.finite_differences import (
    FiniteDifferencePlan,
    FiniteDifferenceStepLikelihood,
)
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood, ConditionalMode, ModeSensitivity
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import (
    ClusterEventData,
    ProportionalHazardsLikelihood,
    StepRowBaseline,
)
from bayesfrail.likelihood.nonparametric import PRECISE_SOLVE_TOLERANCE
from bayesfrail.ml.estimators.base import SemiparametricEstimator, joint_covariance
from bayesfrail.ml.estimators.cox import CoxEstimator
from bayesfrail.ml.estimators.npmle import NpmleEstimator
from bayesfrail.ml.laplace_approximation.base import MIN_START_STRENGTH, LaplaceEstimator, LaplaceSolution
from bayesfrail.model.model import Model
from bayesfrail.optimize import conjugate_gradient
from bayesfrail.optimize.line_search import step_halving
from bayesfrail.results.hazards.base import Hazard

_MOST_STEPS = 100
_MOST_SECANTS = 5  # the earlier steps that L-BFGS remembers
_LONGEST_STEP = 2  # in any log jump
_SETTLED = 1e-11  # the squared distance to the best jumps in standard errors. The rest is allowed for to first order.
_ROUGH = 1e-3  # the relative residual of the solve for a step
_STEP = 1e-2  # of a standard error, for the differences by which the jumps follow the coordinates


def _given(mode: ConditionalMode) -> ProportionalHazardsLikelihood | FiniteDifferenceStepLikelihood:
    assert isinstance(mode.conditional, ProportionalHazardsLikelihood | FiniteDifferenceStepLikelihood)
    return mode.conditional


def _jumps(mode: ConditionalMode) -> Array:
    baseline = _given(mode).baseline
    assert isinstance(baseline, StepRowBaseline)
    return baseline.jumps


def _respond(mode: ConditionalMode, direction: Array) -> ModeSensitivity:
    """To a move of the log jumps."""
    return mode.sensitivity(_given(mode).jump_hessian_vector_product(direction))


def _solve_for_jumps(mode: ConditionalMode, b: Array, tolerance: float) -> Array:
    """By the inverse of the information in the log jumps, with the effects following them."""
    expected = _given(mode).expected_events_by_time
    scale = divide_or_zero(np.ones(len(expected)), expected)
    return conjugate_gradient.solve(lambda move: -_respond(mode, move).gradient.grad_phi, b, scale, tolerance, None)


def _quasi_newton_step(mode: ConditionalMode, gradient: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Return the L-BFGS step in the log jumps, with ``_solve_for_jumps`` as the initial inverse information.

    ``secants`` holds each earlier move and the fall of the gradient over it, oldest first. All are ``(n_jumps,)``. This
    is algorithm 7.4 of Nocedal and Wright (2006), Numerical Optimization, written as a recursion.
    """
    if not secants:
        return _solve_for_jumps(mode, gradient, _ROUGH)
    *earlier, (moved, fall) = secants
    curvature = moved @ fall
    along = moved @ gradient / curvature
    step = _quasi_newton_step(mode, gradient - along * fall, earlier)
    return step + (along - fall @ step / curvature) * moved


class LaplaceSemiparametricEstimator(LaplaceEstimator, SemiparametricEstimator):
    """With or without a frailty."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        data = model.event.data
        shares = model.multi_event_frailty.has_frailty
        self._fixed_part: ClusterEventData | FiniteDifferencePlan = ClusterEventData(self.model_by_unit)
        if shares is None or not all(shares):
            self._fixed_part = FiniteDifferencePlan(model, self.effects_design, MultiEventStepLikelihood(model))
        self._sets = RiskSets(data.response, data.rows.stratum)
        self._deaths = self._sets.event_counts(data.weights.row_weights)
        self._at_estimate: tuple[Estimate, ConditionalMode | None] | None = None

    def _likelihood_at(self, x: Array, jumps: Array) -> Callable[[Array], ConditionalLikelihood]:
        baseline = StepRowBaseline(self._sets, self._deaths, jumps)
        if isinstance(self._fixed_part, FiniteDifferencePlan):
            return partial(
                FiniteDifferenceStepLikelihood, self._fixed_part, baseline, self.coordinates.to_theta_and_loadings(x)
            )
        return partial(ProportionalHazardsLikelihood, self._fixed_part, baseline, self._theta_at(x))

    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        return [self._likelihood_at(own, jumps) for own, jumps in zip(x, hazard.baseline_jumps())]

    def _breslow(self, x: Array) -> Array:
        """The jumps that would be best without groups or a frailty."""
        risk = np.exp(x[self.coordinates.coefficient_indices] @ self.whitened.covariates + self._offset)
        return divide_or_zero(self._deaths, self._sets.sum_at_risk(risk * self.model.event.data.weights.row_weights))

    def _next(self, mode: ConditionalMode, x: Array, step: Array, move: Array) -> ConditionalMode | None:
        """After as much as pays of a ``step`` in the log jumps, with which the deviates ``move``."""
        longest = 1 / max(np.abs(step).max() / _LONGEST_STEP, 1)

        def moved_by(share: float) -> ConditionalMode | None:
            length = longest * share
            likelihood = self._likelihood_at(x, _jumps(mode) * np.exp(length * step))
            return self._initial_mode(x, likelihood, mode.standardized_effects + length * move).find_mode()

        return step_halving(mode, moved_by, lambda mode: mode.marginal_loglik, cancelled=len(step))

    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        jumps = self._breslow(x) if near is None else _jumps(near)
        deviates = np.zeros(self.effects_design.n_effects) if near is None else near.standardized_effects
        mode = self._initial_mode(x, self._likelihood_at(x, jumps), deviates).find_mode()
        secants: list[tuple[Array, Array]] = []
        for _ in range(_MOST_STEPS):
            if mode is None:
                break
            gradient = mode.total_derivatives.gradient.grad_phi
            step = _quasi_newton_step(mode, gradient, secants)
            response = _respond(mode, step)
            if gradient @ step < _SETTLED:
                return LaplaceSolution(mode, mode.marginal_loglik, mode.total_derivatives.plus(response))
            before, mode = _jumps(mode), self._next(mode, x, step, response.mode_shift)
            if mode is not None:
                moved = np.log(_jumps(mode) / before, where=before > 0, out=np.zeros(len(step)))
                fall = gradient - mode.total_derivatives.gradient.grad_phi
                secants = [*secants, (moved, fall)][-_MOST_SECANTS:] if moved @ fall > 0 else []
        return None

    def _from_simpler_fit(self) -> Array:
        """That without the latent terms, if it converges."""
        model = self.model.without_groups()
        simpler = CoxEstimator(model, efron=False) if model.frailty is NO_FRAILTY else NpmleEstimator(model)
        found = simpler.find_maximum(simpler.coordinates.make_point(0.0, strength=MIN_START_STRENGTH))
        x = found.x if found.divergence_direction is None else np.zeros(len(found.x))
        strength = np.maximum(simpler.coordinates.to_strength(x), MIN_START_STRENGTH)
        start = self.coordinates.make_point(x[simpler.coordinates.coefficient_indices], strength=strength)
        start[self.coordinates.loading_indices] = x[simpler.coordinates.loading_indices]
        return self.coordinates.with_fixed_values(start)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self.try_no_frailty_maximum(
            self.find_maximum(self._from_simpler_fit() if near is None else near.maximum.x)
        )
        found = self.approximation_at(best.x)
        return self.build_estimate(
            best, jumps=np.full(len(self._sets), np.nan) if found is None else _jumps(found.mode)
        )

    @np.errstate(all="ignore")
    def _mode_at_estimate(self, estimate: Estimate) -> ConditionalMode | None:
        """Under the estimate's own jumps, so that a fit has the same effects once it has been saved and opened."""
        assert estimate.jumps is not None
        if self._at_estimate is None or self._at_estimate[0] is not estimate:
            x = estimate.maximum.x
            start = self._initial_mode(
                x, self._likelihood_at(x, estimate.jumps), np.zeros(self.effects_design.n_effects)
            )
            self._at_estimate = estimate, start.find_mode()
        return self._at_estimate[1]

    def _log_cumhaz(self, x: Array, anchors: Array) -> Array:
        found = self.approximation_at(x)
        if found is None:
            return np.full(len(anchors), np.nan)
        return np.log(self._sets.cumsum_by_stratum(_jumps(found.mode))[anchors])

    @np.errstate(all="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """One solve for each anchor gives its covariances at fixed coordinates."""
        best = estimate.maximum
        response = np.zeros((len(anchors), len(best.x)))
        for k in np.flatnonzero(best.is_free).tolist():
            step = np.eye(len(best.x))[k] * _STEP * np.sqrt(estimate.covariance[k, k])
            behind, ahead = np.clip([best.x - step, best.x + step], self.lower, self.upper)
            change = self._log_cumhaz(ahead, anchors) - self._log_cumhaz(behind, anchors)
            response[:, k] = change / (ahead[k] - behind[k])

        found = self.approximation_at(best.x)
        assert found is not None
        jumps = _jumps(found.mode)
        cumhaz = self._sets.cumsum_by_stratum(jumps)
        residual = np.empty((len(anchors), len(anchors)))
        for k, anchor in enumerate(anchors):
            solved = _solve_for_jumps(
                found.mode, self._sets.cumulative_mask(anchor) / cumhaz[anchor] * jumps, PRECISE_SOLVE_TOLERANCE
            )
            residual[k] = self._sets.cumsum_by_stratum(jumps * solved)[anchors] / cumhaz[anchors]
        return joint_covariance(estimate.covariance, response, (residual + residual.T) / 2)
