"""Nonparametric maximum likelihood with a frailty, in near-linear time.

The log jumps of the baseline are profiled out by Newton's method. Their Hessian is never formed: it is a diagonal less
a product of two risk-set sums, so conjugate gradients apply it in linear time, with the EM step as preconditioner.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import Objective, Point, inverse, maximise
from bayesfrail.likelihood.risksets import RiskSets
from bayesfrail.ml import sandwich
from bayesfrail.ml.cox import joint_covariance
from bayesfrail.ml.engine import Engine, Estimate


def _dot(a: Array, b: Array) -> float:
    """Not BLAS, whose threads cost more than they save on one pass through memory."""
    return float(np.einsum("i,i", a, b))


def _conjugate_gradients(
    apply: Callable[[Array], Array], b: Array, scale: Array, tolerance: float, start: Array | None
) -> Array:
    """Solve ``apply(x) = b``, preconditioned by ``scale``. Unlike SciPy's, it stops at negative curvature."""
    x, residual = (np.zeros(len(b)), b.copy()) if start is None else (start.copy(), b - apply(start))
    goal, direction = tolerance**2 * _dot(b, scale * b), scale * residual
    size = _dot(residual, direction)
    for iteration in range(500):
        if not size > goal:
            break
        image = apply(direction)
        if not (curvature := _dot(direction, image)) > 0:
            return x if iteration else x + direction
        x += size / curvature * direction
        residual -= size / curvature * image
        scaled = scale * residual
        previous, size = size, _dot(residual, scaled)
        direction *= size / previous
        direction += scaled
    return x


class State:
    """The full likelihood and its derivatives at given coordinates and jumps."""

    def __init__(self, engine: "Npmle", x: Array, log_jumps: Array, risk: Array | None = None) -> None:
        self.engine, self.x, self.log_jumps = engine, x, log_jumps
        self.risk = engine.risk(x) if risk is None else risk
        self.jumps = np.exp(log_jumps) * engine.real
        self.s = np.maximum(engine.sets.exposure(self.jumps, self.risk), 1e-300)
        terms, self.mean, self.by_strength = self._transform(0, x)
        self.value = (
            _dot(engine.deaths, log_jumps) + engine.event_sums @ x[:-1] + _dot(engine.weights, terms) + engine.constant
        )

    def _transform(self, more: int, x: Array) -> tuple[Array, Array, Array]:
        engine = self.engine
        theta, slope = engine.theta(x)
        value, d_s, d_theta = engine.model.frailty.kernel(engine.events + more, self.s[None], np.array([theta]))
        return value[0], -d_s[0], np.clip(d_theta[0], -1e100, 1e100) * slope

    @cached_property
    def expected(self) -> Array:
        """The events expected in each slot: at the maximum, the events seen."""
        return self.jumps * self.engine.sets.at_risk(self.risk, self.engine.weights * self.mean)

    @cached_property
    def _following(self) -> tuple[Array, Array]:
        """Each cluster's weighted conditional variance, and the weighted derivative of its mean in the strength."""
        _, mean, by_strength = self._transform(1, self.x)
        weighted = self.engine.weights * self.mean * (self.s > 1e-300)
        return weighted * (mean - self.mean), weighted * (by_strength - self.by_strength)

    @cached_property
    def preconditioner(self) -> Array:
        return self.engine.real / np.maximum(self.expected, 1e-300)

    def apply(self, v: Array) -> Array:
        """The information in the log jumps, times ``v``."""
        sets, variance = self.engine.sets, self._following[0]
        return self.expected * v - self.jumps * sets.at_risk(
            self.risk, variance * sets.exposure(self.jumps * v, self.risk)
        )

    def solve(self, b: Array, tolerance: float, start: Array | None = None) -> Array:
        return _conjugate_gradients(self.apply, b, self.preconditioner, tolerance, start)

    @cached_property
    def _moments(self) -> Array:
        """The derivative of each cluster's exposure in each coefficient."""
        engine = self.engine
        return np.reshape([engine.sets.exposure(self.jumps, self.risk * x) for x in engine.X], (engine.p, len(self.s)))

    @cached_property
    def _row_expected(self) -> Array:
        engine, sets = self.engine, self.engine.sets
        cumhaz = sets.cumulate(self.jumps)
        return (engine.weights * self.mean)[sets.group] * self.risk * (cumhaz[sets.high] - cumhaz[sets.low])

    def gradient(self) -> Array:
        """In the coordinates, at fixed jumps."""
        engine = self.engine
        return np.append(engine.event_sums - engine.X @ self._row_expected, _dot(engine.weights, self.by_strength))

    def scores(self) -> Array:
        """Coordinates by clusters: the terms of ``gradient``, unweighted."""
        sets = self.engine.sets
        observed = np.reshape([np.bincount(sets.group, x * sets.event) for x in self.engine.X], self._moments.shape)
        return np.vstack([observed - self.mean * self._moments, self.by_strength])

    def jump_scores(self, direction: Array) -> Array:
        """Each cluster's derivative along a direction of the log jumps, unweighted."""
        sets = self.engine.sets
        observed = np.bincount(sets.group, sets.event * direction[sets.high])
        return observed - self.mean * sets.exposure(self.jumps * direction, self.risk)

    def profile_scores(self) -> Array:
        """Coordinates by clusters: ``scores`` with the jumps following the coordinates, as in the profile."""
        following = [self.jump_scores(self.solve(-cross, 1e-6)) for cross in self.cross_information()]
        return self.scores() + np.array(following)

    def cross_information(self) -> Array:
        """Coordinates by log jumps."""
        engine, (variance, by_strength) = self.engine, self._following
        at_risk, weighted = engine.sets.at_risk, engine.weights * self.mean
        rows = [
            at_risk(self.risk * x, weighted) - at_risk(self.risk, variance * m) for x, m in zip(engine.X, self._moments)
        ]
        return self.jumps * np.array([*rows, at_risk(self.risk, by_strength)])

    def own_information(self) -> Array:
        """In the coordinates, at fixed jumps."""
        engine, (variance, by_strength), moments = self.engine, self._following, self._moments
        result = np.empty((engine.size, engine.size))
        result[:-1, :-1] = (engine.X * self._row_expected) @ engine.X.T - (moments * variance) @ moments.T
        result[-1, :-1] = result[:-1, -1] = moments @ by_strength
        ends = np.clip(self.x[-1] + np.array([-1e-5, 1e-5]) * max(self.x[-1], 1e-2), 0, engine.upper[-1])
        before, after = (_dot(engine.weights, self._transform(0, np.array([end]))[2]) for end in ends)
        result[-1, -1] = (before - after) / (ends[1] - ends[0])
        return result


class Npmle(Engine, Objective):
    """As an objective, the profile log-likelihood on the scale of Cox's partial one."""

    cheap_information = True

    def __init__(self, model: Model, ties: str = "breslow") -> None:
        super().__init__(model, ties)
        data = model.data
        self.sets = RiskSets(data.outcome, data.rows.stratum, data.cluster)
        self.weights = data.cluster_weights
        row_weights = data.weights.row
        self.deaths, self.real = self.sets.deaths(row_weights), 1.0 - self.sets.opens
        self.events = np.bincount(data.cluster, self.sets.event).astype(np.int64)[None]
        self.event_sums, seen = self.X @ (row_weights * self.sets.event), self.deaths[self.deaths > 0]
        self.constant = _dot(seen, 1 - np.log(seen)) + _dot(row_weights * self.sets.event, self.offset)
        self._state: State | None = None
        self._response: Array | None = None  # coordinates by slots: how the best log jumps follow the coordinates

    @property
    def objective(self) -> Objective:  # type: ignore[override]
        return self

    def risk(self, x: Array) -> Array:
        return np.exp(x[:-1] @ self.X + self.offset)

    def _first_guess(self, x: Array) -> State:
        risk = self.risk(x)
        if self._state is not None:
            known = self._state
            shift = 0.0 if self._response is None else (x - known.x) @ self._response
            guess = State(self, x, known.log_jumps + shift, risk)
            if guess.value > known.value - 10 - 0.01 * abs(known.value):
                return guess
        breslow = np.where(self.real > 0, np.log(self.deaths / self.sets.at_risk(risk, self.weights)), 0.0)
        fresh = State(self, x, breslow, risk)
        return guess if self._state is not None and guess.value > fresh.value else fresh

    @np.errstate(all="ignore")
    def profile(self, x: Array) -> State | None:
        """The state at the best jumps for ``x``, or None if they cannot be found."""
        if self._state is not None and np.array_equal(x, self._state.x):
            return self._state
        state = self._first_guess(x)
        for _ in range(200):
            if not math.isfinite(state.value):
                break
            gradient = self.deaths - state.expected
            size = _dot(gradient, gradient * state.preconditioner)
            if size < 1e-15 * max(1, self.deaths.sum() * 1e-4):
                self._state = state
                return state
            step = state.solve(
                gradient, min(0.1, max(math.sqrt(size / self.deaths.sum()), math.sqrt(1e-16 / size), 1e-6))
            )
            step /= max(np.abs(step).max() / 4, 1)
            for _ in range(30):
                new = State(self, x, state.log_jumps + step, state.risk)
                if new.value >= state.value - 1e-12 * (abs(state.value) + abs(self.constant)):
                    break
                step /= 2
            state = new
        return None

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        state = self.profile(x)
        return (-math.inf, np.zeros(self.size)) if state is None else (state.value, state.gradient())

    @np.errstate(all="ignore")
    def information(self, point: Point, precise: bool) -> Array:
        """The Schur complement: what is left for the coordinates once the jumps are estimated too."""
        if (state := self.profile(point.x)) is None:
            return np.full((self.size, self.size), np.nan)
        cross = state.cross_information()
        known = [None] * self.size if self._response is None else list(self._response)
        self._response = np.array([state.solve(-b, 1e-6 if precise else 1e-3, start) for b, start in zip(cross, known)])
        lost = cross @ self._response.T
        return state.own_information() + (lost + lost.T) / 2

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self.settle(maximise(self, np.append(np.zeros(self.p), 0.3) if near is None else near.maximum.x))
        state = self.profile(best.x)
        if state is None:
            return self.conclude(best, jumps=np.full(len(self.sets), np.nan))
        return self.conclude(best, self._scores(state) if self.robust and best.drift is None else None, state.jumps)

    def _scores(self, state: State) -> Array:
        return sandwich.of_clusters(self.model.data, state.profile_scores())

    def anchor_seeds(self, anchors: Array, cumhaz: Array) -> Array:
        """Anchors by slots: the derivative of the log cumulative hazard at each anchor in each jump."""
        return np.array([self.sets.up_to(anchor) / cumhaz[anchor] for anchor in anchors])

    @np.errstate(divide="ignore")
    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        jumps = np.asarray(estimate.jumps)
        state, cumhaz = State(self, estimate.maximum.x, np.log(jumps + self.sets.opens)), self.sets.cumulate(jumps)
        cross = state.cross_information() * estimate.maximum.free[:, None]
        response, residual = np.empty((len(anchors), self.size)), np.empty((len(anchors), len(anchors)))
        direct = []  # each cluster's influence on each anchor, at fixed coordinates
        for a in range(len(anchors)):
            solved = state.solve(self.anchor_seeds(anchors[a : a + 1], cumhaz)[0] * jumps, 1e-6)
            response[a], residual[a] = -cross @ solved, self.sets.cumulate(jumps * solved)[anchors] / cumhaz[anchors]
            if self.robust:
                direct.append(state.jump_scores(solved))
        if self.robust:
            own = inverse(estimate.maximum.information, estimate.maximum.free) @ self._scores(state)
            influence = np.vstack([own, response @ own + sandwich.of_clusters(self.model.data, np.array(direct))])
            return self.covariance_of(influence)
        return joint_covariance(estimate.covariance, response, (residual + residual.T) / 2)
