"""Nonparametric maximum likelihood with a frailty, in near-linear time.

The log jumps of the baseline are profiled out by Newton's method, with conjugate gradients for each step.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import PRECISE_SOLVE_TOLERANCE, NonparametricLikelihood, NonparametricState
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import SemiparametricEstimator, joint_covariance
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.model import Model
from bayesfrail.optimize.conjugate_gradient import dot
from bayesfrail.optimize.line_search import step_halving
from bayesfrail.optimize.maximize import Iterate, Objective, invert_information

_MOST_NEWTON_STEPS = 200
_LONGEST_STEP = 4  # in any log jump
_SETTLED = 1e-15  # the squared gradient in standard errors; beyond so many events, it grows with their number
_MANY_EVENTS = 1e4
_LOOSEST = 0.1  # the relative residual of the solve for a step
_ROUGH = 1e-3  # and of that for an information that only steers the search


def _is_near(guess: NonparametricState, known: NonparametricState) -> bool:
    """Whether a guess has lost so little of the log-likelihood that a fresh start would not be better."""
    return guess.value > known.value - 10 - 0.01 * abs(known.value)


class NpmleEstimator(SemiparametricEstimator, Objective):
    """As an objective, the profile log-likelihood."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        # It takes a solve for each coordinate, and several events multiply both those and the rows.
        self.has_cheap_information = len(model.events) == 1
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self.full_likelihood = NonparametricLikelihood(model, self.coordinates, self.whitened.covariates)
        self._state: NonparametricState | None = None  # the last one profiled
        self._response: Array | None = None  # coordinates by slots: how the best log jumps follow the coordinates

    @property
    def objective(self) -> Objective:
        return self

    def _breslow(self, x: Array, risk: Array) -> NonparametricState:
        """With the jumps that would be best without a frailty."""
        full = self.full_likelihood
        log_jumps = np.log(full.event_counts / full.risk_sets.sum_at_risk(risk, full.cell_weights))
        return NonparametricState(full, x, np.where(full.has_jump > 0, log_jumps, 0.0), risk)

    def _first_guess(self, x: Array) -> NonparametricState:
        risk = self.full_likelihood.relative_risk(x)
        known = self._state
        if known is None:
            return self._breslow(x, risk)
        shift = 0.0 if self._response is None else (x - known.x) @ self._response
        guess = NonparametricState(self.full_likelihood, x, known.log_jumps + shift, risk)
        if _is_near(guess, known):
            return guess
        fresh = self._breslow(x, risk)
        return guess if guess.value > fresh.value else fresh

    def _newton_step(self, state: NonparametricState, gradient: Array, size: float) -> NonparametricState | None:
        """Solve more exactly as the gradient shrinks, but no more than it takes to settle; then go as far as pays."""
        superlinear = math.sqrt(size / self.full_likelihood.event_counts.sum())
        enough = math.sqrt(_SETTLED / 10 / size)
        step = state.solve_jump_information(gradient, min(_LOOSEST, max(superlinear, enough, PRECISE_SOLVE_TOLERANCE)))
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)

        def moved_by(share: float) -> NonparametricState:
            return NonparametricState(
                self.full_likelihood, state.x, state.log_jumps + share * step, state.relative_risk
            )

        return step_halving(state, moved_by, lambda state: state.value, cancelled=abs(self.full_likelihood.constant))

    @np.errstate(all="ignore")
    def profile_out_baseline(self, x: Array) -> NonparametricState | None:
        """The state at the best jumps for ``x``, or None if they cannot be found."""
        if self._state is not None and np.array_equal(x, self._state.x):
            return self._state
        settled = _SETTLED * max(1, self.full_likelihood.event_counts.sum() / _MANY_EVENTS)
        state: NonparametricState | None = self._first_guess(x)
        for _ in range(_MOST_NEWTON_STEPS):
            if state is None or not math.isfinite(state.value):
                break
            gradient = self.full_likelihood.event_counts - state.expected_events
            size = dot(gradient, gradient * state.preconditioner)
            if size < settled:
                self._state = state
                return state
            state = self._newton_step(state, gradient, size)
        return None

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        state = self.profile_out_baseline(x)
        if state is None:
            return -math.inf, np.zeros(len(x))
        return state.value, state.gradient()

    @np.errstate(all="ignore")
    def information(self, point: Iterate, precise: bool) -> Array:
        """The Schur complement: what is left for the coordinates once the jumps are estimated too."""
        state = self.profile_out_baseline(point.x)
        if state is None:
            return np.full((len(point.x), len(point.x)), np.nan)
        cross = state.cross_information()
        tolerance = PRECISE_SOLVE_TOLERANCE if precise else _ROUGH
        response = np.empty(cross.shape)
        for k, row in enumerate(cross):
            start = None if self._response is None else self._response[k]
            response[k] = state.solve_jump_information(-row, tolerance, start)
        self._response = response
        lost = cross @ response.T
        return state.coordinate_information() + (lost + lost.T) / 2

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
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """One solve for each anchor gives its covariances at fixed coordinates, and how it follows them."""
        best = estimate.maximum
        sets = self.full_likelihood.risk_sets
        jumps = np.asarray(estimate.jumps)
        state = self.full_likelihood.state_at_jumps(best.x, jumps)
        cumhaz = sets.cumsum_by_stratum(jumps)
        cross = state.cross_information() * best.is_free[:, None]

        response = np.empty((len(anchors), len(best.x)))
        residual = np.empty((len(anchors), len(anchors)))
        direct = []  # each cluster's influence on each anchor, at fixed coordinates
        for k, anchor in enumerate(anchors):
            by_log_jumps = sets.cumulative_mask(anchor) / cumhaz[anchor] * jumps
            solved = state.solve_jump_information(by_log_jumps, PRECISE_SOLVE_TOLERANCE)
            response[k] = -cross @ solved
            residual[k] = sets.cumsum_by_stratum(jumps * solved)[anchors] / cumhaz[anchors]
            if self.needs_sandwich:
                direct.append(state.jump_scores(solved))
        if not self.needs_sandwich:
            return joint_covariance(estimate.covariance, response, (residual + residual.T) / 2)

        data = self.model.data
        on_coordinates = invert_information(best.information, best.is_free) @ self._scores(state)
        on_baseline = response @ on_coordinates + sandwich.scale_cluster_influence(data, np.array(direct))
        return sandwich.covariance(data, np.vstack([on_coordinates, on_baseline]))
