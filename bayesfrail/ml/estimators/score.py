"""The pseudo-full-likelihood estimator of Gorfine, Zucker and Hsu (2006), Biometrika 93, 735-741.

The baseline comes from a forward recursion, and the coordinates solve the score equations with that baseline plugged
in. The covariance is a sandwich of each cluster's whole influence, through the recursion too.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime.slices import batches
from bayesfrail._types import Array
from bayesfrail.kernels.semiparametric import cluster_states, recursion
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import State
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import StepEngine
from bayesfrail.ml.estimators.npmle import Npmle
from bayesfrail.model.model import Model
from bayesfrail.model.predictor import is_far_from_zero
from bayesfrail.optimize.maximize import Maximum, Objective, inverse
from bayesfrail.terms.group_specific import is_within

_STEP = 1e-6  # of a forward difference in a coordinate
_MOST_ROOT_STEPS = 100
_MOST_HALVINGS = 12
# Squared distances from the root, in standard errors: at which the search stops, and within which it has succeeded.
_AT_ROOT = 1e-12
_NEAR_ROOT = 1e-7
_ANCHORS_AT_ONCE = 24  # in one backward sweep, whose memory grows with them
_NO_ANCHORS = np.zeros(0, int)


class Swept(NamedTuple):
    """The likelihood at the recursion's baseline, and the widths of the recursion's blocks."""

    state: State
    widths: Array


def _check_suits(model: Model) -> None:
    if model.frailty.mean_kernel is None:
        raise ValueError(
            f"method='score' cannot fit the {model.frailty.name} frailty: its recursion starts from the frailty's "
            "mean, which is infinite. Use method='ml'."
        )
    data = model.data
    if not is_within(data.cluster, data.rows.stratum):
        raise ValueError("method='score' needs every cluster to lie within one stratum. Use method='ml'.")


def _solve(jacobian: Array, free: Array, b: Array) -> Array:
    """Among the free coordinates, and 0 for the others."""
    result = np.zeros(b.shape)
    result[free], *_ = np.linalg.lstsq(jacobian[np.ix_(free, free)], b[free], rcond=None)
    return result


class Score(StepEngine):
    """Its search starts from the full likelihood's maximum, and its tests are the full likelihood's."""

    maximises = False
    title = "score equations"

    def __init__(self, model: Model) -> None:
        _check_suits(model)
        super().__init__(model)
        self._npmle = Npmle(model)
        self._full = self._npmle.full
        # The recursion leaves residuals that do not sum to 0, so these equations depend on each covariate's origin.
        # It is 0, as in the paper, unless that lies so far from the data that the sum would swamp the equation.
        predictor = model.event.predictor
        from_origin = np.where(is_far_from_zero(predictor.centre, predictor.spread), 0.0, predictor.centre)
        self._origin = self.coordinates.join(from_origin @ self.whitened.whitening)

    @property
    def objective(self) -> Objective:
        return self._npmle

    def likelihood_maximum(self, estimate: Estimate) -> Maximum:
        """The pseudo-likelihood ratio has no chi-squared law."""
        return self._npmle.fit().maximum

    @cached_property
    def _changes(self) -> tuple[Array, Array, Array]:
        """Every entry to and exit from the risk set, as ``recursion`` takes them; its row; and its sign."""
        sets = self._full.sets
        ever_at_risk = np.flatnonzero(sets.low < sets.high)
        rows = np.tile(ever_at_risk, 2)
        slot = np.concatenate([sets.low[ever_at_risk], sets.high[ever_at_risk]])
        sign = np.repeat([1, -1], len(ever_at_risk))
        fails = sets.event[rows] & (sign < 0)
        order = np.argsort(slot, kind="stable")
        changes = np.empty((4, len(rows)), np.int64)
        changes[cluster_states.SLOT] = slot
        changes[cluster_states.CLUSTER] = sets.group[rows]
        changes[cluster_states.NEW_ROWS] = sign
        changes[cluster_states.NEW_EVENTS] = fails
        return np.ascontiguousarray(changes[:, order]), rows[order], sign[order]

    def _recursion_arguments(self, x: Array, risk: Array) -> tuple[object, ...]:
        """Those that the forward and the backward sweeps share."""
        law = self.model.frailty
        full = self._full
        changes, rows, sign = self._changes
        theta = self.coordinates.theta(self.coordinates.strength_of(x)).value
        table = law.table(int(full.events.max()) + 1, theta)
        assert law.mean_kernel is not None
        return law.mean_kernel.address, theta, table, full.deaths, changes, risk[rows] * sign, full.weights

    @np.errstate(all="ignore")
    def _sweep(self, x: Array) -> Swept:
        risk = self._full.risk(x)
        jumps, widths = recursion.forward(*self._recursion_arguments(x, risk))
        return Swept(self._full.at_jumps(x, jumps, risk), widths)

    def _equations(self, state: State) -> Array:
        return state.gradient() + self._origin * np.sum(self._full.deaths - state.expected)

    def _influence(self, swept: Swept, seeds: Array) -> Array:
        """Outputs by clusters: the derivative of ``seeds @ jumps`` in each cluster's weight."""
        state = swept.state
        shared = self._recursion_arguments(state.x, state.risk)
        cumhaz = self._full.sets.cumulate(state.jumps)
        return recursion.backward(*shared, state.jumps, cumhaz, swept.widths, np.ascontiguousarray(seeds.T)).T

    def _slopes(self, state: State, anchors: Array = _NO_ANCHORS) -> tuple[Array, Array]:
        """The total derivatives in the coordinates of minus the equations, and of the log baseline at ``anchors``."""

        def outputs(at: State) -> Array:
            log_baseline = np.log(self._full.sets.cumulate(at.jumps)[anchors])
            return np.concatenate([-self._equations(at), log_baseline])

        steps = np.where(state.x + _STEP > self.coordinates.upper, -_STEP, _STEP)
        here = outputs(state)
        changes = [outputs(self._sweep(state.x + step).state) - here for step in np.diag(steps)]
        of_equations, of_baseline = np.split(np.array(changes).T / steps, [len(steps)])
        return of_equations, of_baseline

    def _free(self, state: State) -> Array:
        """False for a coordinate that is fixed, or that its equation pushes against a bound."""
        equations = self._equations(state)
        held_low = (state.x <= self.coordinates.lower) & (equations <= 0)
        held_high = (state.x >= self.coordinates.upper) & (equations >= 0)
        return ~(held_low | held_high | self.coordinates.held)

    def _distance(self, state: State, information: Array) -> float:
        """From the root, squared and in standard errors."""
        equations = self._equations(state)
        return float(equations @ inverse(information, self._free(state)) @ equations)

    def _step(self, state: State, jacobian: Array, information: Array, tries: int) -> Swept | None:
        """A Newton step that comes nearer to the root, halved if need be; or None."""
        step = _solve(jacobian, self._free(state), self._equations(state))
        step /= max(np.abs(step).max(), 1)
        distance = self._distance(state, information)
        for length in 0.5 ** np.arange(tries):
            moved = self._sweep(np.clip(state.x + length * step, self.coordinates.lower, self.coordinates.upper))
            if self._distance(moved.state, information) < distance:
                return moved
        return None

    def _broyden_update(self, jacobian: Array, before: State, after: State) -> Array:
        moved = after.x - before.x
        unforeseen = self._equations(before) - self._equations(after) - jacobian @ moved
        return jacobian + np.outer(unforeseen, moved) / (moved @ moved)

    def _root(self, start: Maximum) -> Swept:
        """Broyden's method, from the full likelihood's information. If a step fails, the Jacobian is worked out."""
        swept = self._sweep(start.x)
        jacobian = start.information
        is_exact = False
        for _ in range(_MOST_ROOT_STEPS):
            if not self._distance(swept.state, start.information) > _AT_ROOT or not np.isfinite(jacobian).all():
                break
            moved = self._step(swept.state, jacobian, start.information, _MOST_HALVINGS if is_exact else 1)
            if moved is not None:
                jacobian = self._broyden_update(jacobian, swept.state, moved.state)
                swept = moved
                is_exact = False
            elif is_exact:
                break
            else:
                jacobian, _ = self._slopes(swept.state)
                is_exact = True
        return swept

    def _scores(self, swept: Swept) -> Array:
        """Coordinates by clusters: each cluster's whole influence on the equations."""
        full = self._full
        state = swept.state
        residuals = full.events.ravel() - state.mean * state.exposure
        direct = state.scores() + np.outer(self._origin, residuals)
        by_log_jumps = -(state.cross_information() + np.outer(self._origin, state.apply(full.real)))
        return direct + self._influence(swept, by_log_jumps / (state.jumps + full.sets.opens))

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self._npmle.fit()
        if start.message:
            return start
        with np.errstate(all="ignore"):
            swept = self._root(start.maximum)
            state = swept.state
            solved = self._distance(state, start.maximum.information) < _NEAR_ROOT
        best = replace(start.maximum, x=state.x, value=state.value, free=self._free(state))
        if not solved or not math.isfinite(state.value):
            worst = self.model.layout.labels[np.argmax(np.nan_to_num(np.abs(self._equations(state) * best.free)))]
            message = f"The score equation of {worst} has no root near the likelihood's maximum. Use method='ml'."
            return self.failure(best, message, state.jumps)

        jacobian, _ = self._slopes(state)
        influence = _solve(jacobian, best.free, self._scores(swept))
        return Estimate(replace(best, information=jacobian), self._covariance(influence), jumps=state.jumps)

    def _covariance(self, influence: Array) -> Array:
        return sandwich.covariance(self.model.data, sandwich.of_clusters(self.model.data, influence))

    def caution(self) -> str:
        remedy = "Use method='ml' or fitbayes."
        return super().caution() or sandwich.caution(self.model.data, "The score method's sandwich errors", remedy)

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Wald's interval; on a bound, the full likelihood's."""
        (place,) = self.coordinates.strength
        if estimate.maximum.free[place]:
            return self.wald_strength_interval(estimate, z)
        strength = estimate.maximum.x[place]
        low, high = self._npmle.strength_interval(self._npmle.fit(), z)
        return [min(low, strength), max(high, strength)]

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        sets = self._full.sets
        swept = self._sweep(estimate.maximum.x)
        jacobian, response = self._slopes(swept.state, anchors)
        on_coordinates = _solve(jacobian, estimate.maximum.free, self._scores(swept))
        on_baseline = response @ on_coordinates
        cumhaz = sets.cumulate(swept.state.jumps)
        for some in batches(len(anchors), _ANCHORS_AT_ONCE):
            by_jumps = np.array([sets.up_to(anchor) / cumhaz[anchor] for anchor in anchors[some]])
            on_baseline[some] += self._influence(swept, by_jumps)
        return self._covariance(np.vstack([on_coordinates, on_baseline]))
