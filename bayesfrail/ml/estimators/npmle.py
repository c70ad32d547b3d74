"""Nonparametric maximum likelihood (NPMLE) with a frailty, in near-linear time.

The baseline is a step function on a grid of ``n_times`` points: for each stratum, one with no jump and then its event
times. At given coordinates ``x`` (the coefficients and the frailty's parameters), the log jumps are profiled out by
Newton's method, with conjugate gradients for each step. A *state* is the full likelihood evaluated at one ``x`` and one
set of jumps. *Anchors* are the grid points at which the covariance of the log cumulative hazard is computed.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import PRECISE_SOLVE_TOLERANCE, NonparametricLikelihood, NonparametricState
from bayesfrail.ml.estimators.base import SemiparametricEstimator, joint_covariance
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.model import Model
from bayesfrail.optimize.conjugate_gradient import dot
from bayesfrail.optimize.line_search import step_halving
from bayesfrail.optimize.maximize import Iterate, Objective, invert_information

_MAX_NEWTON_STEPS = 200
_MAX_STEP = 4  # in any log jump
_GRADIENT_TOLERANCE = 1e-15  # of the squared gradient in standard errors; scaled up beyond _MANY_EVENTS
_MANY_EVENTS = 1e4
_MAX_SOLVE_TOLERANCE = 0.1  # the relative residual of the solve for a Newton step
_ROUGH_SOLVE_TOLERANCE = 1e-3  # the relative residual for an information that only steers the search


def _is_near(guess: NonparametricState, previous: NonparametricState) -> bool:
    """Return whether a guess has lost so little log-likelihood that a fresh start would not be better."""
    return guess.value > previous.value - 10 - 0.01 * abs(previous.value)


class NpmleEstimator(SemiparametricEstimator, Objective):
    """The NPMLE of a frailty model. Calling it gives the profile log-likelihood and its gradient."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        # The information takes a solve for each coordinate, and several events multiply the coordinates and the rows.
        self.has_cheap_information = len(model.events) == 1
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self.full_likelihood = NonparametricLikelihood(model, self.coordinates, self.whitened.covariates)
        self._state: NonparametricState | None = None  # the last one profiled
        self._jump_slopes: Array | None = None  # d(best log jumps) / dx, (n_coordinates, n_times)

    @property
    def objective(self) -> Objective:
        return self

    def _breslow(self, x: Array, risk: Array) -> NonparametricState:
        """Return the state at Breslow's jumps, which would be best without a frailty."""
        likelihood = self.full_likelihood
        log_jumps = np.log(likelihood.event_counts / likelihood.risk_sets.sum_at_risk(risk, likelihood.cell_weights))
        return NonparametricState(likelihood, x, np.where(likelihood.has_jump > 0, log_jumps, 0.0), risk)

    def _first_guess(self, x: Array) -> NonparametricState:
        """Return a start for profiling: the last jumps extrapolated to ``x``, or Breslow's if those are better."""
        risk = self.full_likelihood.relative_risk(x)
        previous = self._state
        if previous is None:
            return self._breslow(x, risk)
        shift = 0.0 if self._jump_slopes is None else (x - previous.x) @ self._jump_slopes
        guess = NonparametricState(self.full_likelihood, x, previous.log_jumps + shift, risk)
        if _is_near(guess, previous):
            return guess
        fresh = self._breslow(x, risk)
        return guess if guess.value > fresh.value else fresh

    def _newton_step(
        self, state: NonparametricState, gradient: Array, squared_gradient: float
    ) -> NonparametricState | None:
        """Return the state after a Newton step in the log jumps, halved if need be; or None if no step helps.

        The solve gets more exact as the gradient shrinks, but no more exact than convergence needs.
        """
        superlinear = math.sqrt(squared_gradient / self.full_likelihood.event_counts.sum())
        sufficient = math.sqrt(_GRADIENT_TOLERANCE / 10 / squared_gradient)
        step = state.solve_jump_information(
            gradient, min(_MAX_SOLVE_TOLERANCE, max(superlinear, sufficient, PRECISE_SOLVE_TOLERANCE))
        )
        step /= max(np.abs(step).max() / _MAX_STEP, 1)

        def state_after(fraction: float) -> NonparametricState:
            return NonparametricState(
                self.full_likelihood, state.x, state.log_jumps + fraction * step, state.relative_risk
            )

        return step_halving(state, state_after, lambda state: state.value, cancelled=abs(self.full_likelihood.constant))

    @np.errstate(all="ignore")
    def profile_out_baseline(self, x: Array) -> NonparametricState | None:
        """Return the state at the best jumps for ``x``, or None if they cannot be found."""
        if self._state is not None and np.array_equal(x, self._state.x):
            return self._state
        tolerance = _GRADIENT_TOLERANCE * max(1, self.full_likelihood.event_counts.sum() / _MANY_EVENTS)
        state: NonparametricState | None = self._first_guess(x)
        for _ in range(_MAX_NEWTON_STEPS):
            if state is None or not math.isfinite(state.value):
                break
            gradient = self.full_likelihood.event_counts - state.expected_events
            squared_gradient = dot(gradient, gradient * state.preconditioner)
            if squared_gradient < tolerance:
                self._state = state
                return state
            state = self._newton_step(state, gradient, squared_gradient)
        return None

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        state = self.profile_out_baseline(x)
        if state is None:
            return -math.inf, np.zeros(len(x))
        return state.value, state.gradient()

    @np.errstate(all="ignore")
    def information(self, point: Iterate, precise: bool) -> Array:
        """Return the profile information: the Schur complement of the jumps' block in the full information."""
        state = self.profile_out_baseline(point.x)
        if state is None:
            return np.full((len(point.x), len(point.x)), np.nan)
        cross = state.cross_information()
        tolerance = PRECISE_SOLVE_TOLERANCE if precise else _ROUGH_SOLVE_TOLERANCE
        jump_slopes = np.empty(cross.shape)
        for k, row in enumerate(cross):
            start = None if self._jump_slopes is None else self._jump_slopes[k]
            jump_slopes[k] = state.solve_jump_information(-row, tolerance, start)
        self._jump_slopes = jump_slopes
        correction = cross @ jump_slopes.T
        return state.coordinate_information() + (correction + correction.T) / 2

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self.coordinates.make_point(0.0, strength=START_STRENGTH) if near is None else near.maximum.x
        best = self.try_no_frailty_maximum(self.find_maximum(start))
        state = self.profile_out_baseline(best.x)
        if state is None:
            return self.build_estimate(best, jumps=np.full(len(self.full_likelihood.risk_sets), np.nan))
        needs_scores = self.needs_sandwich and best.divergence_direction is None
        return self.build_estimate(best, self._scores(state) if needs_scores else None, state.jumps)

    def _scores(self, state: NonparametricState) -> Array:
        return sandwich.scale_cluster_influence(self.model.data, state.profile_scores())

    @np.errstate(divide="ignore")
    def cluster_influence(self, estimate: Estimate) -> Array:
        best = estimate.maximum
        state = self.full_likelihood.state_at_jumps(best.x, np.asarray(estimate.jumps))
        return invert_information(best.information, best.is_free) @ self._scores(state)

    @np.errstate(divide="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """Return the joint covariance of the coordinates and the log cumulative hazard at ``anchors``.

        One solve for each anchor gives its covariances at fixed coordinates, and its slopes in the coordinates.
        """
        best = estimate.maximum
        risk_sets = self.full_likelihood.risk_sets
        jumps = np.asarray(estimate.jumps)
        state = self.full_likelihood.state_at_jumps(best.x, jumps)
        cumhaz = risk_sets.cumsum_by_stratum(jumps)
        cross = state.cross_information() * best.is_free[:, None]

        log_cumhaz_slopes = np.empty((len(anchors), len(best.x)))
        residual_covariance = np.empty((len(anchors), len(anchors)))
        direct_influence = []  # each cluster's influence on each anchor, at fixed coordinates
        for k, anchor in enumerate(anchors):
            grad_log_jumps = risk_sets.cumulative_mask(anchor) / cumhaz[anchor] * jumps
            solved = state.solve_jump_information(grad_log_jumps, PRECISE_SOLVE_TOLERANCE)
            log_cumhaz_slopes[k] = -cross @ solved
            residual_covariance[k] = risk_sets.cumsum_by_stratum(jumps * solved)[anchors] / cumhaz[anchors]
            if self.needs_sandwich:
                direct_influence.append(state.jump_scores(solved))
        if not self.needs_sandwich:
            return joint_covariance(
                estimate.covariance, log_cumhaz_slopes, (residual_covariance + residual_covariance.T) / 2
            )

        data = self.model.data
        coordinate_influence = self.cluster_influence(estimate)
        scaled_direct = sandwich.scale_cluster_influence(data, np.array(direct_influence))
        baseline_influence = log_cumhaz_slopes @ coordinate_influence + scaled_direct
        return sandwich.covariance(data, np.vstack([coordinate_influence, baseline_influence]))
