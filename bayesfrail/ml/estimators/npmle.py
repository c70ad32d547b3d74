"""Nonparametric maximum likelihood with a frailty, in near-linear time.

The log jumps of the baseline are profiled out by Newton's method, with conjugate gradients for each step.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import PRECISE, FullLikelihood, State
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import StepEngine, joint_covariance
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.model import Model
from bayesfrail.optimize.conjugate_gradient import dot
from bayesfrail.optimize.line_search import as_far_as_pays
from bayesfrail.optimize.maximize import Objective, Point, inverse

_MOST_NEWTON_STEPS = 200
_LONGEST_STEP = 4  # in any log jump
_SETTLED = 1e-15  # the squared gradient in standard errors; beyond so many events, it grows with their number
_MANY_EVENTS = 1e4
_LOOSEST = 0.1  # the relative residual of the solve for a step
_ROUGH = 1e-3  # and of that for an information that only steers the search


def _is_near(guess: State, known: State) -> bool:
    """Whether a guess has lost so little of the log-likelihood that a fresh start would not be better."""
    return guess.value > known.value - 10 - 0.01 * abs(known.value)


class Npmle(StepEngine, Objective):
    """As an objective, the profile log-likelihood."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        # It takes a solve for each coordinate, and several events multiply both those and the rows.
        self.cheap_information = len(model.events) == 1
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self.full = FullLikelihood(model, self.coordinates, self.whitened.covariates)
        self._state: State | None = None  # the last one profiled
        self._response: Array | None = None  # coordinates by slots: how the best log jumps follow the coordinates

    @property
    def objective(self) -> Objective:
        return self

    def _breslow(self, x: Array, risk: Array) -> State:
        """With the jumps that would be best without a frailty."""
        full = self.full
        log_jumps = np.log(full.deaths / full.sets.at_risk(risk, full.cell_weights))
        return State(full, x, np.where(full.real > 0, log_jumps, 0.0), risk)

    def _first_guess(self, x: Array) -> State:
        risk = self.full.risk(x)
        known = self._state
        if known is None:
            return self._breslow(x, risk)
        shift = 0.0 if self._response is None else (x - known.x) @ self._response
        guess = State(self.full, x, known.log_jumps + shift, risk)
        if _is_near(guess, known):
            return guess
        fresh = self._breslow(x, risk)
        return guess if guess.value > fresh.value else fresh

    def _newton_step(self, state: State, gradient: Array, size: float) -> State | None:
        """Solve more exactly as the gradient shrinks, but no more than it takes to settle; then go as far as pays."""
        superlinear = math.sqrt(size / self.full.deaths.sum())
        enough = math.sqrt(_SETTLED / 10 / size)
        step = state.solve(gradient, min(_LOOSEST, max(superlinear, enough, PRECISE)))
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)

        def moved_by(share: float) -> State:
            return State(self.full, state.x, state.log_jumps + share * step, state.risk)

        return as_far_as_pays(state, moved_by, lambda state: state.value, cancelled=abs(self.full.constant))

    @np.errstate(all="ignore")
    def profile(self, x: Array) -> State | None:
        """The state at the best jumps for ``x``, or None if they cannot be found."""
        if self._state is not None and np.array_equal(x, self._state.x):
            return self._state
        settled = _SETTLED * max(1, self.full.deaths.sum() / _MANY_EVENTS)
        state: State | None = self._first_guess(x)
        for _ in range(_MOST_NEWTON_STEPS):
            if state is None or not math.isfinite(state.value):
                break
            gradient = self.full.deaths - state.expected
            size = dot(gradient, gradient * state.preconditioner)
            if size < settled:
                self._state = state
                return state
            state = self._newton_step(state, gradient, size)
        return None

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        state = self.profile(x)
        if state is None:
            return -math.inf, np.zeros(len(x))
        return state.value, state.gradient()

    @np.errstate(all="ignore")
    def information(self, point: Point, precise: bool) -> Array:
        """The Schur complement: what is left for the coordinates once the jumps are estimated too."""
        state = self.profile(point.x)
        if state is None:
            return np.full((len(point.x), len(point.x)), np.nan)
        cross = state.cross_information()
        tolerance = PRECISE if precise else _ROUGH
        response = np.empty(cross.shape)
        for k, row in enumerate(cross):
            start = None if self._response is None else self._response[k]
            response[k] = state.solve(-row, tolerance, start)
        self._response = response
        lost = cross @ response.T
        return state.own_information() + (lost + lost.T) / 2

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self.coordinates.point(0.0, strength=START_STRENGTH) if near is None else near.maximum.x
        best = self.settle(self.climb(start))
        state = self.profile(best.x)
        if state is None:
            return self.conclude(best, jumps=np.full(len(self.full.sets), np.nan))
        needs_scores = self.robust and best.drift is None
        return self.conclude(best, self._scores(state) if needs_scores else None, state.jumps)

    def _scores(self, state: State) -> Array:
        return sandwich.of_clusters(self.model.data, state.profile_scores())

    @np.errstate(divide="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """One solve for each anchor gives its covariances at fixed coordinates, and how it follows them."""
        best = estimate.maximum
        sets = self.full.sets
        jumps = np.asarray(estimate.jumps)
        state = self.full.at_jumps(best.x, jumps)
        cumhaz = sets.cumulate(jumps)
        cross = state.cross_information() * best.free[:, None]

        response = np.empty((len(anchors), len(best.x)))
        residual = np.empty((len(anchors), len(anchors)))
        direct = []  # each cluster's influence on each anchor, at fixed coordinates
        for k, anchor in enumerate(anchors):
            by_log_jumps = sets.up_to(anchor) / cumhaz[anchor] * jumps
            solved = state.solve(by_log_jumps, PRECISE)
            response[k] = -cross @ solved
            residual[k] = sets.cumulate(jumps * solved)[anchors] / cumhaz[anchors]
            if self.robust:
                direct.append(state.jump_scores(solved))
        if not self.robust:
            return joint_covariance(estimate.covariance, response, (residual + residual.T) / 2)

        data = self.model.data
        on_coordinates = inverse(best.information, best.free) @ self._scores(state)
        on_baseline = response @ on_coordinates + sandwich.of_clusters(data, np.array(direct))
        return sandwich.covariance(data, np.vstack([on_coordinates, on_baseline]))
