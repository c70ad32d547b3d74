"""The pseudo-full-likelihood estimator of Gorfine, Zucker and Hsu (2006), Biometrika 93, 735-741.

The baseline comes from a forward recursion, and the coordinates solve the score equations with that baseline plugged
in. The covariance is a sandwich of each cluster's whole influence, through the recursion too.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.weights import weighted_sd
from bayesfrail.kernels import recursion
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.optimise import Maximum, inverse
from bayesfrail.ml import sandwich
from bayesfrail.ml.engine import Engine, Estimate
from bayesfrail.ml.npmle import Npmle, State

_FAR = 10  # standard deviations


class Score(Engine):
    def __init__(self, model: Model, ties: str = "breslow") -> None:
        if model.frailty.mean_kernel is None:
            raise ValueError(
                f"method='score' cannot fit the {model.frailty.name} frailty: its recursion starts from the frailty's "
                "mean, which is infinite. Use method='ml'."
            )
        data = model.data
        home = np.zeros(len(data.clusters), np.int64)
        home[data.cluster] = data.rows.stratum
        if (home[data.cluster] != data.rows.stratum).any():
            raise ValueError("method='score' needs every cluster to lie within one stratum. Use method='ml'.")
        super().__init__(model, ties)
        self.full = Npmle(model)
        self._mean = model.frailty.mean_kernel
        # The recursion leaves residuals that do not sum to 0, so these equations depend on each covariate's origin.
        # It is 0, as in the paper, unless that lies so far from the data that the sum would swamp the equation.
        centre = np.array(model.scale.centre[:-1])
        spread = np.array([weighted_sd(x, data.weights.row) for x in data.rows.X])
        self._origin = np.append(np.where(np.abs(centre) > _FAR * spread, 0.0, centre) @ self.whitening, 0.0)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        """Every entry to and exit from the risk set, as ``kernels.recursion`` takes them, and its row."""
        sets = self.full.sets
        rows = np.flatnonzero(sets.low < sets.high)
        both, slot = np.tile(rows, 2), np.concatenate([sets.low[rows], sets.high[rows]])
        sign = np.repeat([1, -1], len(rows))
        order = np.argsort(slot, kind="stable")
        changes = np.array([slot, sets.group[both], sign, sets.event[both] & (sign < 0)])
        return np.ascontiguousarray(changes[:, order]), both[order]

    def _arguments(self, x: Array, risk: Array) -> tuple[Any, ...]:
        (changes, rows), full, theta = self._changes, self.full, self.theta(x)[0]
        table = self.model.frailty.table(int(full.events.max()) + 1, theta)
        return self._mean.jitted, theta, table, full.deaths, changes, risk[rows] * changes[2], full.weights

    @np.errstate(all="ignore")
    def state(self, x: Array) -> tuple[State, Array]:
        """The likelihood at the recursion's baseline, and the recursion's blocks."""
        risk = self.full.risk(x)
        jumps, widths = recursion.forward(*self._arguments(x, risk))
        return State(self.full, x, np.log(jumps + self.full.sets.opens), risk), widths

    def equations(self, state: State) -> Array:
        return state.gradient() + self._origin * np.sum(self.full.deaths - state.expected)

    def influence(self, state: State, widths: Array, seeds: Array) -> Array:
        """Outputs by clusters: the derivative of ``seeds @ jumps`` in each cluster's weight."""
        cumhaz, arguments = self.full.sets.cumulate(state.jumps), self._arguments(state.x, state.risk)
        return recursion.backward(*arguments, state.jumps, cumhaz, widths, np.ascontiguousarray(seeds.T)).T

    def _slopes(self, state: State, anchors: Array) -> tuple[Array, Array]:
        """The total derivatives in the coordinates of minus the scores, and of the log baseline at ``anchors``."""

        def outputs(at: State) -> Array:
            return np.concatenate([-self.equations(at), np.log(self.full.sets.cumulate(at.jumps)[anchors])])

        steps = np.where(state.x + 1e-6 > self.upper, -1e-6, 1e-6)
        here = outputs(state)
        slopes = np.array([outputs(self.state(state.x + h)[0]) - here for h in np.diag(steps)]).T / steps
        return slopes[: self.size], slopes[self.size :]

    def _free(self, x: Array, score: Array) -> Array:
        return ~(((x <= self.lower) & (score <= 0)) | ((x >= self.upper) & (score >= 0)))

    @staticmethod
    def _solve(jacobian: Array, free: Array, b: Array) -> Array:
        result = np.zeros(b.shape)
        result[free] = np.linalg.lstsq(jacobian[np.ix_(free, free)], b[free], rcond=None)[0]
        return result

    @np.errstate(all="ignore")
    def _root(self, start: Maximum) -> tuple[State, Array, bool]:
        """Broyden's method, from the maximum of the full likelihood and its information."""
        (state, widths), jacobian, fresh = self.state(start.x), start.information, False

        def distance(at: State) -> float:
            score = self.equations(at)
            return float(score @ inverse(start.information, self._free(at.x, score)) @ score)

        for _ in range(100):
            score, left = self.equations(state), distance(state)
            if not left > 1e-12 or not np.isfinite(jacobian).all():
                break
            step = self._solve(jacobian, self._free(state.x, score), score)
            step /= max(np.abs(step).max(), 1)
            for length in 0.5 ** np.arange(12 if fresh else 1):
                new, new_widths = self.state(np.clip(state.x + length * step, self.lower, self.upper))
                if distance(new) < left:
                    moved = new.x - state.x
                    jacobian = jacobian + np.outer(score - self.equations(new) - jacobian @ moved, moved) / (
                        moved @ moved
                    )
                    state, widths, fresh = new, new_widths, False
                    break
            else:
                if fresh:
                    break
                jacobian, fresh = self._slopes(state, np.zeros(0, int))[0], True
        return state, widths, distance(state) < 1e-7

    def _scores(self, state: State, widths: Array) -> Array:
        """Coordinates by clusters: each cluster's whole influence on the equations."""
        cross = state.cross_information() + np.outer(self._origin, state.apply(self.full.real))
        own = state.scores() + np.outer(self._origin, self.full.events[0] - state.mean * state.s)
        return own + self.influence(state, widths, -cross / (state.jumps + self.full.sets.opens))

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self.full.fit()
        if start.message:
            return start
        state, widths, solved = self._root(start.maximum)
        best = replace(start.maximum, x=state.x, value=state.value, free=self._free(state.x, self.equations(state)))
        if not solved or not math.isfinite(state.value):
            worst = self.model.labels[int(np.argmax(np.nan_to_num(np.abs(self.equations(state)))))]
            message = f"The score equation of {worst} has no root near the likelihood's maximum. Use method='ml'."
            return Estimate(best, np.full((self.size, self.size), np.nan), message, state.jumps)
        best = replace(best, information=self._slopes(state, np.zeros(0, int))[0])
        influence = self._solve(best.information, best.free, self._scores(state, widths))
        influence = sandwich.of_clusters(self.model.data, influence)
        return Estimate(best, self.covariance_of(influence), jumps=state.jumps)

    def caution(self) -> str:
        remedy = "Use method='ml' or fitbayes."
        return super().caution() or sandwich.caution(self.model.data, "The score method's sandwich errors", remedy)

    def frailty_statistic(self, estimate: Estimate) -> float:
        """From the full likelihood's own maximum: the pseudo-likelihood ratio has no chi-squared law."""
        return self.full.frailty_statistic(self.full.fit())

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Wald's interval; on a bound, the full likelihood's."""
        if estimate.maximum.free[-1]:
            return self.wald_strength_interval(estimate, z)
        strength = estimate.maximum.x[-1]
        low, high = self.full.strength_interval(self.full.fit(), z)
        return [min(low, strength), max(high, strength)]

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        state, widths = self.state(estimate.maximum.x)
        jacobian, response = self._slopes(state, anchors)
        own = self._solve(jacobian, estimate.maximum.free, self._scores(state, widths))
        cumhaz, influence = self.full.sets.cumulate(state.jumps), np.vstack([own, response @ own])
        for first in range(0, len(anchors), 24):
            seeds = self.full.anchor_seeds(anchors[first : first + 24], cumhaz)
            influence[self.size + first :][: len(seeds)] += self.influence(state, widths, seeds)
        influence = sandwich.of_clusters(self.model.data, influence)
        return self.covariance_of(influence)
