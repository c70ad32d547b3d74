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
from bayesfrail.data.risk_sets import RiskSets, ratio
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.exposures import LoadedSteps
from bayesfrail.likelihood.laplace_approximation.finite_differences import DifferencedSteps, Turns
from bayesfrail.likelihood.laplace_approximation.marginal import Conditional, Mode, Response
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import Proportional, StepRows, Units
from bayesfrail.likelihood.nonparametric import PRECISE
from bayesfrail.ml.estimators.base import StepEngine, joint_covariance
from bayesfrail.ml.estimators.cox import Cox
from bayesfrail.ml.estimators.npmle import Npmle
from bayesfrail.ml.laplace_approximation.base import WEAKEST_START, Grouped, Solution
from bayesfrail.model.model import Model
from bayesfrail.optimize import conjugate_gradient
from bayesfrail.optimize.line_search import as_far_as_pays
from bayesfrail.results.hazards.base import Hazard

_MOST_STEPS = 100
_MOST_SECANTS = 5  # the earlier steps that L-BFGS remembers
_LONGEST_STEP = 2  # in any log jump
_SETTLED = 1e-11  # the squared distance to the best jumps in standard errors. The rest is allowed for to first order.
_ROUGH = 1e-3  # the relative residual of the solve for a step
_STEP = 1e-2  # of a standard error, for the differences by which the jumps follow the coordinates


def _given(mode: Mode) -> Proportional | DifferencedSteps:
    assert isinstance(mode.given, Proportional | DifferencedSteps)
    return mode.given


def _jumps(mode: Mode) -> Array:
    baseline = _given(mode).baseline
    assert isinstance(baseline, StepRows)
    return baseline.jumps


def _respond(mode: Mode, direction: Array) -> Response:
    """To a move of the log jumps."""
    return mode.respond(_given(mode).change_with_jumps(direction))


def _solve_for_jumps(mode: Mode, b: Array, tolerance: float) -> Array:
    """By the inverse of the information in the log jumps, with the effects following them."""
    expected = _given(mode).expected
    scale = ratio(np.ones(len(expected)), expected)
    return conjugate_gradient.solve(lambda move: -_respond(mode, move).slopes.by_phi, b, scale, tolerance, None)


def _quasi_newton_step(mode: Mode, gradient: Array, secants: list[tuple[Array, Array]]) -> Array:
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


class GroupedSteps(Grouped, StepEngine):
    """With or without a frailty."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        data = model.event.data
        shares = model.joint_frailty.shares
        self._fixed_part: Units | Turns = Units(self.units)
        if shares is None or not all(shares):
            self._fixed_part = Turns(model, self.design, LoadedSteps(model))
        self._sets = RiskSets(data.outcome, data.rows.stratum)
        self._deaths = self._sets.deaths(data.weights.row)
        self._at_estimate: tuple[Estimate, Mode | None] | None = None

    def _likelihood_at(self, x: Array, jumps: Array) -> Callable[[Array], Conditional]:
        baseline = StepRows(self._sets, self._deaths, jumps)
        if isinstance(self._fixed_part, Turns):
            return partial(DifferencedSteps, self._fixed_part, baseline, self.coordinates.of_frailty(x))
        return partial(Proportional, self._fixed_part, baseline, self._theta(x))

    def _likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], Conditional]]:
        return [self._likelihood_at(own, jumps) for own, jumps in zip(x, hazard.jumps())]

    def _breslow(self, x: Array) -> Array:
        """The jumps that would be best without groups or a frailty."""
        risk = np.exp(x[self.coordinates.coefficients] @ self.whitened.covariates + self._offset)
        return ratio(self._deaths, self._sets.at_risk(risk * self.model.event.data.weights.row))

    def _next(self, mode: Mode, x: Array, step: Array, move: Array) -> Mode | None:
        """After as much as pays of a ``step`` in the log jumps, with which the deviates ``move``."""
        longest = 1 / max(np.abs(step).max() / _LONGEST_STEP, 1)

        def moved_by(share: float) -> Mode | None:
            length = longest * share
            likelihood = self._likelihood_at(x, _jumps(mode) * np.exp(length * step))
            return self._start(x, likelihood, mode.deviates + length * move).settled()

        return as_far_as_pays(mode, moved_by, lambda mode: mode.value, cancelled=len(step))

    def _solve(self, x: Array, near: Mode | None) -> Solution | None:
        jumps = self._breslow(x) if near is None else _jumps(near)
        deviates = np.zeros(self.design.size) if near is None else near.deviates
        mode = self._start(x, self._likelihood_at(x, jumps), deviates).settled()
        secants: list[tuple[Array, Array]] = []
        for _ in range(_MOST_STEPS):
            if mode is None:
                break
            gradient = mode.total.slopes.by_phi
            step = _quasi_newton_step(mode, gradient, secants)
            response = _respond(mode, step)
            if gradient @ step < _SETTLED:
                return Solution(mode, mode.value, mode.total.plus(response))
            before, mode = _jumps(mode), self._next(mode, x, step, response.move)
            if mode is not None:
                moved = np.log(_jumps(mode) / before, where=before > 0, out=np.zeros(len(step)))
                fall = gradient - mode.total.slopes.by_phi
                secants = [*secants, (moved, fall)][-_MOST_SECANTS:] if moved @ fall > 0 else []
        return None

    def _from_simpler_fit(self) -> Array:
        """That without the latent terms, if it converges."""
        model = self.model.without_groups()
        simpler = Cox(model, efron=False) if model.frailty is NO_FRAILTY else Npmle(model)
        found = simpler.climb(simpler.coordinates.point(0.0, strength=WEAKEST_START))
        x = found.x if found.drift is None else np.zeros(len(found.x))
        strength = np.maximum(simpler.coordinates.strength_of(x), WEAKEST_START)
        start = self.coordinates.point(x[simpler.coordinates.coefficients], strength=strength)
        start[self.coordinates.loadings] = x[simpler.coordinates.loadings]
        return self.coordinates.pinned(start)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self.settle(self.climb(self._from_simpler_fit() if near is None else near.maximum.x))
        found = self.solution(best.x)
        return self.conclude(best, jumps=np.full(len(self._sets), np.nan) if found is None else _jumps(found.mode))

    @np.errstate(all="ignore")
    def _mode_of(self, estimate: Estimate) -> Mode | None:
        """Under the estimate's own jumps, so that a fit has the same effects once it has been saved and opened."""
        assert estimate.jumps is not None
        if self._at_estimate is None or self._at_estimate[0] is not estimate:
            x = estimate.maximum.x
            start = self._start(x, self._likelihood_at(x, estimate.jumps), np.zeros(self.design.size))
            self._at_estimate = estimate, start.settled()
        return self._at_estimate[1]

    def _log_cumhaz(self, x: Array, anchors: Array) -> Array:
        found = self.solution(x)
        if found is None:
            return np.full(len(anchors), np.nan)
        return np.log(self._sets.cumulate(_jumps(found.mode))[anchors])

    @np.errstate(all="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        """One solve for each anchor gives its covariances at fixed coordinates."""
        best = estimate.maximum
        response = np.zeros((len(anchors), len(best.x)))
        for k in np.flatnonzero(best.free).tolist():
            step = np.eye(len(best.x))[k] * _STEP * np.sqrt(estimate.covariance[k, k])
            behind, ahead = np.clip([best.x - step, best.x + step], self.lower, self.upper)
            change = self._log_cumhaz(ahead, anchors) - self._log_cumhaz(behind, anchors)
            response[:, k] = change / (ahead[k] - behind[k])

        found = self.solution(best.x)
        assert found is not None
        jumps = _jumps(found.mode)
        cumhaz = self._sets.cumulate(jumps)
        residual = np.empty((len(anchors), len(anchors)))
        for k, anchor in enumerate(anchors):
            solved = _solve_for_jumps(found.mode, self._sets.up_to(anchor) / cumhaz[anchor] * jumps, PRECISE)
            residual[k] = self._sets.cumulate(jumps * solved)[anchors] / cumhaz[anchors]
        return joint_covariance(estimate.covariance, response, (residual + residual.T) / 2)
