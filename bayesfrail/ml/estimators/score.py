"""The pseudo-full-likelihood estimator of Gorfine, Zucker and Hsu (2006), Biometrika 93, 735-741.

The baseline comes from a forward recursion, and the coordinates solve the score equations with that baseline plugged
in. The covariance is a sandwich of each cluster's whole influence, through the recursion too.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.kernels.semiparametric import cluster_states, recursion
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import NonparametricState
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import SemiparametricEstimator
from bayesfrail.ml.estimators.npmle import NpmleEstimator
from bayesfrail.model.model import Model
from bayesfrail.model.predictor import is_far_from_zero
from bayesfrail.optimize.maximize import Maximum, Objective, invert_information
from bayesfrail.terms.group_specific import is_nested_in

_STEP = 1e-6  # of a forward difference in a coordinate
_MOST_ROOT_STEPS = 100
_MOST_HALVINGS = 12
# Squared distances from the root, in standard errors: at which the search stops, and within which it has succeeded.
_AT_ROOT = 1e-12
_NEAR_ROOT = 1e-7
_ANCHORS_AT_ONCE = 24  # in one backward sweep, whose memory grows with them
_NO_ANCHORS = np.zeros(0, int)


class ForwardSweep(NamedTuple):
    """The likelihood at the recursion's baseline, and the widths of the recursion's blocks."""

    state: NonparametricState
    block_widths: Array


def _check_suits(model: Model) -> None:
    if model.frailty.mean_kernel is None:
        raise ValueError(
            f"method='score' cannot fit the {model.frailty.name} frailty: its recursion starts from the frailty's "
            "mean, which is infinite. Use method='ml'."
        )
    data = model.data
    if not is_nested_in(data.cluster, data.rows.stratum):
        raise ValueError("method='score' needs every cluster to lie within one stratum. Use method='ml'.")


def _solve(jacobian: Array, free: Array, b: Array) -> Array:
    """Among the free coordinates, and 0 for the others."""
    result = np.zeros(b.shape)
    result[free], *_ = np.linalg.lstsq(jacobian[np.ix_(free, free)], b[free], rcond=None)
    return result


class ScoreEstimator(SemiparametricEstimator):
    """Its search starts from the full likelihood's maximum, and its tests are the full likelihood's."""

    is_maximum_likelihood = False
    description = "score equations"

    def __init__(self, model: Model) -> None:
        _check_suits(model)
        super().__init__(model)
        self._npmle = NpmleEstimator(model)
        self._full = self._npmle.full_likelihood
        # The recursion leaves residuals that do not sum to 0, so these equations depend on each covariate's origin.
        # It is 0, as in the paper, unless that lies so far from the data that the sum would swamp the equation.
        predictor = model.event.predictor
        from_origin = np.where(is_far_from_zero(predictor.centre, predictor.sd), 0.0, predictor.centre)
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
        sets = self._full.risk_sets
        ever_at_risk = np.flatnonzero(sets.entry_index < sets.exit_index)
        rows = np.tile(ever_at_risk, 2)
        slot = np.concatenate([sets.entry_index[ever_at_risk], sets.exit_index[ever_at_risk]])
        sign = np.repeat([1, -1], len(ever_at_risk))
        fails = sets.has_event[rows] & (sign < 0)
        order = np.argsort(slot, kind="stable")
        changes = np.empty((4, len(rows)), np.int64)
        changes[cluster_states.CHANGE_TIME_INDEX] = slot
        changes[cluster_states.CHANGE_CLUSTER] = sets.group[rows]
        changes[cluster_states.CHANGE_N_ROWS] = sign
        changes[cluster_states.CHANGE_N_EVENTS] = fails
        return np.ascontiguousarray(changes[:, order]), rows[order], sign[order]

    def _recursion_arguments(self, x: Array, risk: Array) -> tuple[object, ...]:
        """Those that the forward and the backward sweeps share."""
        law = self.model.frailty
        full = self._full
        changes, rows, sign = self._changes
        theta = self.coordinates.theta_from_strength(self.coordinates.to_strength(x)).value
        table = law.mean_kernel_table(int(full.cluster_event_counts.max()) + 1, theta)
        assert law.mean_kernel is not None
        return (
            law.mean_kernel.address,
            theta,
            table,
            full.event_counts,
            changes,
            risk[rows] * sign,
            full.cluster_weights,
        )

    @np.errstate(all="ignore")
    def _sweep(self, x: Array) -> ForwardSweep:
        risk = self._full.relative_risk(x)
        jumps, widths = recursion.baseline_jumps(*self._recursion_arguments(x, risk))
        return ForwardSweep(self._full.state_at_jumps(x, jumps, risk), widths)

    def _equations(self, state: NonparametricState) -> Array:
        return state.gradient() + self._origin * np.sum(self._full.event_counts - state.expected_events)

    def _influence(self, swept: ForwardSweep, seeds: Array) -> Array:
        """Outputs by clusters: the derivative of ``seeds @ jumps`` in each cluster's weight."""
        state = swept.state
        shared = self._recursion_arguments(state.x, state.relative_risk)
        cumhaz = self._full.risk_sets.cumsum_by_stratum(state.jumps)
        return recursion.baseline_jumps_backward(
            *shared, state.jumps, cumhaz, swept.block_widths, np.ascontiguousarray(seeds.T)
        ).T

    def _slopes(self, state: NonparametricState, anchors: Array = _NO_ANCHORS) -> tuple[Array, Array]:
        """The total derivatives in the coordinates of minus the equations, and of the log baseline at ``anchors``."""

        def outputs(at: NonparametricState) -> Array:
            log_baseline = np.log(self._full.risk_sets.cumsum_by_stratum(at.jumps)[anchors])
            return np.concatenate([-self._equations(at), log_baseline])

        steps = np.where(state.x + _STEP > self.coordinates.upper, -_STEP, _STEP)
        here = outputs(state)
        changes = [outputs(self._sweep(state.x + step).state) - here for step in np.diag(steps)]
        of_equations, of_baseline = np.split(np.array(changes).T / steps, [len(steps)])
        return of_equations, of_baseline

    def _free(self, state: NonparametricState) -> Array:
        """False for a coordinate that is fixed, or that its equation pushes against a bound."""
        equations = self._equations(state)
        held_low = (state.x <= self.coordinates.lower) & (equations <= 0)
        held_high = (state.x >= self.coordinates.upper) & (equations >= 0)
        return ~(held_low | held_high | self.coordinates.is_fixed)

    def _distance(self, state: NonparametricState, information: Array) -> float:
        """From the root, squared and in standard errors."""
        equations = self._equations(state)
        return float(equations @ invert_information(information, self._free(state)) @ equations)

    def _step(self, state: NonparametricState, jacobian: Array, information: Array, tries: int) -> ForwardSweep | None:
        """A Newton step that comes nearer to the root, halved if need be; or None."""
        step = _solve(jacobian, self._free(state), self._equations(state))
        step /= max(np.abs(step).max(), 1)
        distance = self._distance(state, information)
        for length in 0.5 ** np.arange(tries):
            moved = self._sweep(np.clip(state.x + length * step, self.coordinates.lower, self.coordinates.upper))
            if self._distance(moved.state, information) < distance:
                return moved
        return None

    def _broyden_update(self, jacobian: Array, before: NonparametricState, after: NonparametricState) -> Array:
        moved = after.x - before.x
        unforeseen = self._equations(before) - self._equations(after) - jacobian @ moved
        return jacobian + np.outer(unforeseen, moved) / (moved @ moved)

    def _root(self, start: Maximum) -> ForwardSweep:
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

    def _scores(self, swept: ForwardSweep) -> Array:
        """Coordinates by clusters: each cluster's whole influence on the equations."""
        full = self._full
        state = swept.state
        residuals = full.cluster_event_counts.ravel() - state.frailty_mean * state.exposure
        direct = state.scores() + np.outer(self._origin, residuals)
        by_log_jumps = -(
            state.cross_information() + np.outer(self._origin, state.apply_jump_information(full.has_jump))
        )
        return direct + self._influence(swept, by_log_jumps / (state.jumps + full.risk_sets.is_stratum_start))

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self._npmle.fit()
        if start.message:
            return start
        with np.errstate(all="ignore"):
            swept = self._root(start.maximum)
            state = swept.state
            solved = self._distance(state, start.maximum.information) < _NEAR_ROOT
        best = replace(start.maximum, x=state.x, value=state.value, is_free=self._free(state))
        if not solved or not math.isfinite(state.value):
            worst = self.model.layout.labels[np.argmax(np.nan_to_num(np.abs(self._equations(state) * best.is_free)))]
            message = f"The score equation of {worst} has no root near the likelihood's maximum. Use method='ml'."
            return self.failed_estimate(best, message, state.jumps)

        jacobian, _ = self._slopes(state)
        influence = _solve(jacobian, best.is_free, self._scores(swept))
        return Estimate(replace(best, information=jacobian), self._covariance(influence), jumps=state.jumps)

    def _covariance(self, influence: Array) -> Array:
        return sandwich.covariance(self.model.data, sandwich.scale_cluster_influence(self.model.data, influence))

    def warning_message(self) -> str:
        remedy = "Use method='ml' or fitbayes."
        return super().warning_message() or sandwich.few_clusters_warning(
            self.model.data, "The score method's sandwich errors", remedy
        )

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Wald's interval; on a bound, the full likelihood's."""
        (place,) = self.coordinates.strength_indices
        if estimate.maximum.is_free[place]:
            return self.wald_strength_interval(estimate, z)
        strength = estimate.maximum.x[place]
        low, high = self._npmle.strength_interval(self._npmle.fit(), z)
        return [min(low, strength), max(high, strength)]

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        sets = self._full.risk_sets
        swept = self._sweep(estimate.maximum.x)
        jacobian, response = self._slopes(swept.state, anchors)
        on_coordinates = _solve(jacobian, estimate.maximum.is_free, self._scores(swept))
        on_baseline = response @ on_coordinates
        cumhaz = sets.cumsum_by_stratum(swept.state.jumps)
        for some in batch_slices(len(anchors), _ANCHORS_AT_ONCE):
            by_jumps = np.array([sets.cumulative_mask(anchor) / cumhaz[anchor] for anchor in anchors[some]])
            on_baseline[some] += self._influence(swept, by_jumps)
        return self._covariance(np.vstack([on_coordinates, on_baseline]))
