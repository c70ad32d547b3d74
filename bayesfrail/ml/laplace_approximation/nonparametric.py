"""Latent group effects with the nonparametric baseline.

The jumps are parameters, as they are beside a frailty, and are profiled out of Laplace's approximation. So the
information in the effects stays sparse, where that of the partial likelihood is dense. Each step in the log jumps is
Newton's but for the curvature of the log determinant. That is slight unless events are few and the effects large, when
such steps overshoot. So it is learnt from the earlier steps, by BFGS updates.

The *coordinates* ``x`` are the other parameters, on the optimiser's scale. *Anchors* are the indices of the jumps at
which the covariance of the log cumulative hazard is computed. ``grad_phi`` is the gradient in the log jumps.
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

_MAX_NEWTON_STEPS = 100
_MAX_SECANTS = 5  # the earlier steps that L-BFGS remembers
_MAX_STEP = 2  # in any log jump
_TOLERANCE = 1e-11  # squared distance to the best jumps in standard errors; the rest is corrected to first order
_ROUGH_SOLVE_TOLERANCE = 1e-3  # the relative residual of the solve for a step
_DIFFERENCE_STEP = 1e-2  # in standard errors, for the baseline's slopes in the coordinates


def _conditional(mode: ConditionalMode) -> ProportionalHazardsLikelihood | FiniteDifferenceStepLikelihood:
    assert isinstance(mode.conditional, ProportionalHazardsLikelihood | FiniteDifferenceStepLikelihood)
    return mode.conditional


def _jumps(mode: ConditionalMode) -> Array:
    baseline = _conditional(mode).baseline
    assert isinstance(baseline, StepRowBaseline)
    return baseline.jumps


def _jump_sensitivity(mode: ConditionalMode, direction: Array) -> ModeSensitivity:
    """Return how the mode and the gradient change as the log jumps move along ``direction``, ``(n_jumps,)``."""
    return mode.sensitivity(_conditional(mode).jump_hessian_vector_product(direction))


def _solve_for_jumps(mode: ConditionalMode, b: Array, tolerance: float) -> Array:
    """Solve ``information @ result = b`` in the log jumps, with the effects' mode following the jumps."""
    expected = _conditional(mode).expected_events_by_time
    scale = divide_or_zero(np.ones(len(expected)), expected)
    return conjugate_gradient.solve(
        lambda direction: -_jump_sensitivity(mode, direction).gradient.grad_phi, b, scale, tolerance, None
    )


def _quasi_newton_step(mode: ConditionalMode, gradient: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Return the L-BFGS step in the log jumps, with ``_solve_for_jumps`` as the initial inverse information.

    ``secants`` holds each earlier move and the fall of the gradient over it, oldest first. All are ``(n_jumps,)``. This
    is algorithm 7.4 of Nocedal and Wright (2006), Numerical Optimization, written as a recursion.
    """
    if not secants:
        return _solve_for_jumps(mode, gradient, _ROUGH_SOLVE_TOLERANCE)
    *earlier, (displacement, gradient_drop) = secants
    curvature = displacement @ gradient_drop
    alpha = displacement @ gradient / curvature
    step = _quasi_newton_step(mode, gradient - alpha * gradient_drop, earlier)
    return step + (alpha - gradient_drop @ step / curvature) * displacement


class LaplaceSemiparametricEstimator(LaplaceEstimator, SemiparametricEstimator):
    """The Laplace estimator for the nonparametric baseline, with or without a frailty."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        data = model.event.data
        has_frailty = model.multi_event_frailty.has_frailty  # by event; None unless each loading is fixed at 0 or 1
        self._precomputed: ClusterEventData | FiniteDifferencePlan = ClusterEventData(self.model_by_unit)
        if has_frailty is None or not all(has_frailty):
            self._precomputed = FiniteDifferencePlan(model, self.effects_design, MultiEventStepLikelihood(model))
        self._risk_sets = RiskSets(data.response, data.rows.stratum)
        self._event_counts = self._risk_sets.event_counts(data.weights.row_weights)
        self._at_estimate: tuple[Estimate, ConditionalMode | None] | None = None

    def _likelihood_at(self, x: Array, jumps: Array) -> Callable[[Array], ConditionalLikelihood]:
        baseline = StepRowBaseline(self._risk_sets.for_risks(self._relative_risk(x)), self._event_counts, jumps)
        if isinstance(self._precomputed, FiniteDifferencePlan):
            return partial(
                FiniteDifferenceStepLikelihood, self._precomputed, baseline, self.coordinates.to_theta_and_loadings(x)
            )
        return partial(ProportionalHazardsLikelihood, self._precomputed, baseline, self._theta_at(x))

    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        return [self._likelihood_at(point, jumps) for point, jumps in zip(x, hazard.baseline_jumps())]

    def _unit_loglik(self, x: Array, mode: ConditionalMode) -> Array:
        data = self.model_by_unit.event.data
        events = data.response.has_event
        log_jumps = np.log(_jumps(mode)[self._risk_sets.exit_index[events]])
        jump_terms = np.bincount(data.cluster[events], log_jumps, len(data.cluster_labels))
        return mode.conditional.unit_loglik / data.cluster_weights + jump_terms

    def _relative_risk(self, x: Array) -> Array:
        """Return each row's relative risk, without the group effects and the frailty."""
        return np.exp(x[self.coordinates.coefficient_indices] @ self.whitened.covariates + self._offset)

    def _breslow(self, x: Array) -> Array:
        """Return Breslow's jumps, which would be best without groups or a frailty."""
        risk = self._relative_risk(x)
        at_risk = self._risk_sets.for_risks(risk).sum_at_risk(risk * self.model.event.data.weights.row_weights)
        return divide_or_zero(self._event_counts, at_risk)

    def _take_step(self, mode: ConditionalMode, x: Array, step: Array, mode_shift: Array) -> ConditionalMode | None:
        """Return the mode after a ``step`` in the log jumps, halved if need be; or None if no step helps.

        ``mode_shift`` is the predicted change in the standardised effects over the whole step.
        """
        max_length = 1 / max(np.abs(step).max() / _MAX_STEP, 1)

        def mode_after(fraction: float) -> ConditionalMode | None:
            length = max_length * fraction
            likelihood = self._likelihood_at(x, _jumps(mode) * np.exp(length * step))
            return self._initial_mode(x, likelihood, mode.standardized_effects + length * mode_shift).find_mode()

        return step_halving(mode, mode_after, lambda mode: mode.marginal_loglik, cancelled=len(step))

    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        jumps = self._breslow(x) if near is None else _jumps(near)
        standardized_effects = np.zeros(self.effects_design.n_effects) if near is None else near.standardized_effects
        mode = self._initial_mode(x, self._likelihood_at(x, jumps), standardized_effects).find_mode()
        secants: list[tuple[Array, Array]] = []
        for _ in range(_MAX_NEWTON_STEPS):
            if mode is None:
                break
            gradient = mode.total_derivatives.gradient.grad_phi
            step = _quasi_newton_step(mode, gradient, secants)
            sensitivity = _jump_sensitivity(mode, step)
            if gradient @ step < _TOLERANCE:
                return LaplaceSolution(mode, mode.marginal_loglik, mode.total_derivatives.plus(sensitivity))
            previous_jumps = _jumps(mode)
            mode = self._take_step(mode, x, step, sensitivity.mode_shift)
            if mode is not None:
                displacement = np.log(_jumps(mode) / previous_jumps, where=previous_jumps > 0, out=np.zeros(len(step)))
                gradient_drop = gradient - mode.total_derivatives.gradient.grad_phi
                is_concave = displacement @ gradient_drop > 0
                secants = [*secants, (displacement, gradient_drop)][-_MAX_SECANTS:] if is_concave else []
        return None

    def _start_without_groups(self) -> Array:
        """Return a start from the fit without the latent terms, or a neutral one if that fit diverges."""
        model = self.model.without_groups()
        simpler = CoxEstimator(model, efron=False) if model.frailty is NO_FRAILTY else NpmleEstimator(model)
        maximum = simpler.find_maximum(simpler.coordinates.make_point(0.0, strength=MIN_START_STRENGTH))
        x = maximum.x if maximum.divergence_direction is None else np.zeros(len(maximum.x))
        strength = np.maximum(simpler.coordinates.to_strength(x), MIN_START_STRENGTH)
        start = self.coordinates.make_point(x[simpler.coordinates.coefficient_indices], strength=strength)
        start[self.coordinates.loading_indices] = x[simpler.coordinates.loading_indices]
        return self.coordinates.with_fixed_values(start)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self.try_no_frailty_maximum(
            self.find_maximum(self._start_without_groups() if near is None else near.maximum.x)
        )
        solution = self.approximation_at(best.x)
        return self.build_estimate(
            best, jumps=np.full(len(self._risk_sets), np.nan) if solution is None else _jumps(solution.mode)
        )

    @np.errstate(all="ignore")
    def _mode_at_estimate(self, estimate: Estimate) -> ConditionalMode | None:
        """Return the mode under the estimate's stored jumps, so that saving and loading leaves the effects the same."""
        assert estimate.jumps is not None
        if self._at_estimate is None or self._at_estimate[0] is not estimate:
            x = estimate.maximum.x
            start = self._initial_mode(
                x, self._likelihood_at(x, estimate.jumps), np.zeros(self.effects_design.n_effects)
            )
            self._at_estimate = estimate, start.find_mode()
        return self._at_estimate[1]

    def _log_cumhaz(self, x: Array, anchors: Array) -> Array:
        solution = self.approximation_at(x)
        if solution is None:
            return np.full(len(anchors), np.nan)
        return np.log(self._risk_sets.cumsum_by_stratum(_jumps(solution.mode))[anchors])

    @np.errstate(all="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """Return the joint covariance of the coordinates and the log cumulative hazard at ``anchors``.

        Central differences give the anchors' slopes, and one solve for each gives its covariances at fixed coordinates.
        """
        best = estimate.maximum
        log_cumhaz_slopes = np.zeros((len(anchors), len(best.x)))
        for k in np.flatnonzero(best.is_free).tolist():
            step = np.eye(len(best.x))[k] * _DIFFERENCE_STEP * np.sqrt(estimate.covariance[k, k])
            behind, ahead = np.clip([best.x - step, best.x + step], self.lower, self.upper)
            change = self._log_cumhaz(ahead, anchors) - self._log_cumhaz(behind, anchors)
            log_cumhaz_slopes[:, k] = change / (ahead[k] - behind[k])

        solution = self.approximation_at(best.x)
        assert solution is not None
        jumps = _jumps(solution.mode)
        cumhaz = self._risk_sets.cumsum_by_stratum(jumps)
        residual_covariance = np.empty((len(anchors), len(anchors)))
        for k, anchor in enumerate(anchors):
            solved = _solve_for_jumps(
                solution.mode, self._risk_sets.cumulative_mask(anchor) / cumhaz[anchor] * jumps, PRECISE_SOLVE_TOLERANCE
            )
            residual_covariance[k] = self._risk_sets.cumsum_by_stratum(jumps * solved)[anchors] / cumhaz[anchors]
        return joint_covariance(
            estimate.covariance, log_cumhaz_slopes, (residual_covariance + residual_covariance.T) / 2
        )
