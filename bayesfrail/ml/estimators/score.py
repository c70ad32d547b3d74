"""The pseudo-full-likelihood estimator of Gorfine, Zucker and Hsu (2006), Biometrika 93, 735-741.

The baseline comes from a forward recursion, and the coordinates solve the score equations with that baseline plugged
in. The covariance is a sandwich of each cluster's whole influence, through the recursion too.

The *coordinates* ``x`` are the coefficients of whitened covariates and the frailty's *strength*, which is 0 for no
frailty. A *state* is the full likelihood at one ``x`` and one set of the baseline's ``n_times`` jumps. *Anchors* are
the indices of the times at which the covariance of the log cumulative hazard is computed.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.kernels.semiparametric import cluster_states, recursion
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.nonparametric import NonparametricState
from bayesfrail.ml.estimators.base import SemiparametricEstimator
from bayesfrail.ml.estimators.npmle import NpmleEstimator
from bayesfrail.model.model import Model
from bayesfrail.model.predictor import is_far_from_zero
from bayesfrail.model.specification.checks import off_centre_time_varying
from bayesfrail.optimize.maximize import Maximum, Objective, invert_information
from bayesfrail.terms.group_specific import is_nested_in

_STEP = 1e-6  # of a forward difference in a coordinate
_MAX_ROOT_STEPS = 100
_MAX_HALVINGS = 12
# Squared distances from the root, in standard errors: at which the search stops, and within which it has succeeded.
_AT_ROOT = 1e-12
_NEAR_ROOT = 1e-7
_ANCHORS_PER_SWEEP = 24  # in one backward sweep, whose memory grows with them
_NO_ANCHORS = np.zeros(0, int)


class ForwardSweep(NamedTuple):
    """The likelihood at the recursion's baseline, and the widths of the recursion's blocks."""

    state: NonparametricState
    block_widths: Array


def _check_model(model: Model) -> None:
    if model.frailty.mean_kernel is None:
        raise ValueError(
            f"method='score' cannot fit the {model.frailty.name} frailty: its recursion starts from the frailty's "
            "mean, which is infinite. Use method='ml'."
        )
    data = model.data
    if not is_nested_in(data.cluster, data.rows.stratum):
        raise ValueError("method='score' needs every cluster to lie within one stratum. Use method='ml'.")


def _solve_free(jacobian: Array, is_free: Array, b: Array) -> Array:
    """Solve ``jacobian @ result = b`` among the free coordinates, leaving 0 for the others."""
    result = np.zeros(b.shape)
    result[is_free], *_ = np.linalg.lstsq(jacobian[np.ix_(is_free, is_free)], b[is_free], rcond=None)
    return result


class ScoreEstimator(SemiparametricEstimator):
    """The score estimator. Its search starts from the NPMLE, and its likelihood-ratio tests are the NPMLE's."""

    is_maximum_likelihood = False
    description = "score equations"

    def __init__(self, model: Model) -> None:
        _check_model(model)
        super().__init__(model)
        self._npmle = NpmleEstimator(model)
        self._full_likelihood = self._npmle.full_likelihood
        # The recursion leaves residuals that do not sum to 0, so these equations depend on each covariate's origin.
        # It is 0, as in the paper, unless that lies so far from the data that the sum would swamp the equation.
        predictor = model.event.predictor
        from_origin = np.where(is_far_from_zero(predictor.centre, predictor.sd), 0.0, predictor.centre)
        self._origin = self.coordinates.join(from_origin @ self.whitened.whitening)

    @property
    def objective(self) -> Objective:
        return self._npmle

    def likelihood_maximum(self, estimate: Estimate) -> Maximum:
        """Return the full likelihood's maximum, since the pseudo-likelihood ratio is not chi-squared."""
        return self._npmle.fit().maximum

    @cached_property
    def _risk_set_changes(self) -> tuple[Array, Array, Array]:
        """The entries to and exits from the risk set, in time order.

        They are a ``(4, n_changes)`` table as ``recursion`` takes it, each change's row, and its sign: 1 for an entry.
        """
        risk_sets = self._full_likelihood.risk_sets
        ever_at_risk = np.flatnonzero(risk_sets.entry_index < risk_sets.exit_index)
        rows = np.tile(ever_at_risk, 2)
        time_index = np.concatenate([risk_sets.entry_index[ever_at_risk], risk_sets.exit_index[ever_at_risk]])
        sign = np.repeat([1, -1], len(ever_at_risk))
        is_event = risk_sets.has_event[rows] & (sign < 0)
        order = np.argsort(time_index, kind="stable")
        changes = np.empty((4, len(rows)), np.int64)
        changes[cluster_states.CHANGE_TIME_INDEX] = time_index
        changes[cluster_states.CHANGE_CLUSTER] = risk_sets.group[rows]
        changes[cluster_states.CHANGE_N_ROWS] = sign
        changes[cluster_states.CHANGE_N_EVENTS] = is_event
        return np.ascontiguousarray(changes[:, order]), rows[order], sign[order]

    def _recursion_arguments(self, x: Array, risk: Array) -> tuple[object, ...]:
        """Return the arguments that the forward and the backward sweeps share."""
        frailty = self.model.frailty
        likelihood = self._full_likelihood
        changes, rows, sign = self._risk_set_changes
        theta = self.coordinates.theta_from_strength(self.coordinates.to_strength(x)).value
        table = frailty.mean_kernel_table(int(likelihood.cluster_event_counts.max()) + 1, theta)
        assert frailty.mean_kernel is not None
        return (
            frailty.mean_kernel.address,
            theta,
            table,
            likelihood.event_counts,
            changes,
            risk[rows] * sign,
            likelihood.cluster_weights,
        )

    @np.errstate(all="ignore")
    def _sweep(self, x: Array) -> ForwardSweep:
        risk = self._full_likelihood.relative_risk(x)
        jumps, widths = recursion.baseline_jumps(*self._recursion_arguments(x, risk))
        return ForwardSweep(self._full_likelihood.state_at_jumps(x, jumps, risk), widths)

    def _equations(self, state: NonparametricState) -> Array:
        """Return the score equations, ``(n_coordinates,)``, which are 0 at the estimate."""
        return state.gradient() + self._origin * np.sum(self._full_likelihood.event_counts - state.expected_events)

    def _influence_through_jumps(self, sweep: ForwardSweep, grad_jumps: Array) -> Array:
        """Return the derivative of ``grad_jumps @ jumps`` in each cluster's weight, ``(n_outputs, n_clusters)``.

        ``grad_jumps`` is ``(n_outputs, n_times)``.
        """
        state = sweep.state
        arguments = self._recursion_arguments(state.x, state.relative_risk)
        cumhaz = self._full_likelihood.risk_sets.cumsum_by_stratum(state.jumps)
        return recursion.baseline_jumps_backward(
            *arguments, state.jumps, cumhaz, sweep.block_widths, np.ascontiguousarray(grad_jumps.T)
        ).T

    def _jacobians(self, state: NonparametricState, anchors: Array = _NO_ANCHORS) -> tuple[Array, Array]:
        """Return the total derivatives in ``x`` of minus the equations, and of the log baseline at ``anchors``.

        They are forward differences, of shapes ``(n_coordinates, n_coordinates)`` and ``(n_anchors, n_coordinates)``.
        """

        def outputs(trial: NonparametricState) -> Array:
            log_baseline = np.log(self._full_likelihood.risk_sets.cumsum_by_stratum(trial.jumps)[anchors])
            return np.concatenate([-self._equations(trial), log_baseline])

        steps = np.where(state.x + _STEP > self.coordinates.upper, -_STEP, _STEP)
        at_state = outputs(state)
        differences = [outputs(self._sweep(state.x + step).state) - at_state for step in np.diag(steps)]
        equations_jacobian, baseline_jacobian = np.split(np.array(differences).T / steps, [len(steps)])
        return equations_jacobian, baseline_jacobian

    def _free_mask(self, state: NonparametricState) -> Array:
        """Return a mask that is false for a coordinate that is fixed, or that its equation pushes against a bound."""
        equations = self._equations(state)
        at_lower = (state.x <= self.coordinates.lower) & (equations <= 0)
        at_upper = (state.x >= self.coordinates.upper) & (equations >= 0)
        return ~(at_lower | at_upper | self.coordinates.is_fixed)

    def _squared_distance(self, state: NonparametricState, information: Array) -> float:
        """Return the squared distance from the root, in standard errors."""
        equations = self._equations(state)
        return float(equations @ invert_information(information, self._free_mask(state)) @ equations)

    def _newton_step(
        self, state: NonparametricState, jacobian: Array, information: Array, n_tries: int
    ) -> ForwardSweep | None:
        """Return the sweep after a Newton step that comes nearer to the root, halved if need be; or None."""
        step = _solve_free(jacobian, self._free_mask(state), self._equations(state))
        step /= max(np.abs(step).max(), 1)
        distance = self._squared_distance(state, information)
        for length in 0.5 ** np.arange(n_tries):
            trial = self._sweep(np.clip(state.x + length * step, self.coordinates.lower, self.coordinates.upper))
            if self._squared_distance(trial.state, information) < distance:
                return trial
        return None

    def _broyden_update(self, jacobian: Array, before: NonparametricState, after: NonparametricState) -> Array:
        step = after.x - before.x
        secant_error = self._equations(before) - self._equations(after) - jacobian @ step
        return jacobian + np.outer(secant_error, step) / (step @ step)

    def _find_root(self, start: Maximum) -> ForwardSweep:
        """Solve the equations by Broyden's method, with the full likelihood's information as the first Jacobian.

        If a step fails, the Jacobian is recomputed by finite differences.
        """
        sweep = self._sweep(start.x)
        jacobian = start.information
        is_exact = False
        for _ in range(_MAX_ROOT_STEPS):
            if not self._squared_distance(sweep.state, start.information) > _AT_ROOT or not np.isfinite(jacobian).all():
                break
            next_sweep = self._newton_step(sweep.state, jacobian, start.information, _MAX_HALVINGS if is_exact else 1)
            if next_sweep is not None:
                jacobian = self._broyden_update(jacobian, sweep.state, next_sweep.state)
                sweep = next_sweep
                is_exact = False
            elif is_exact:
                break
            else:
                jacobian, _ = self._jacobians(sweep.state)
                is_exact = True
        return sweep

    def _scores(self, sweep: ForwardSweep) -> Array:
        """Return each cluster's whole influence on the equations, ``(n_coordinates, n_clusters)``."""
        likelihood = self._full_likelihood
        state = sweep.state
        residuals = likelihood.cluster_event_counts.ravel() - state.frailty_mean * state.exposure
        direct = state.scores() + np.outer(self._origin, residuals)
        grad_log_jumps = -(
            state.cross_information() + np.outer(self._origin, state.apply_jump_information(likelihood.has_jump))
        )
        return direct + self._influence_through_jumps(
            sweep, grad_log_jumps / (state.jumps + likelihood.risk_sets.is_stratum_start)
        )

    def fit(self, near: Estimate | None = None) -> Estimate:
        start = self._npmle.fit()
        if start.message:
            return start
        with np.errstate(all="ignore"):
            sweep = self._find_root(start.maximum)
            state = sweep.state
            solved = self._squared_distance(state, start.maximum.information) < _NEAR_ROOT
        best = replace(start.maximum, x=state.x, value=state.value, is_free=self._free_mask(state))
        if not solved or not math.isfinite(state.value):
            worst = self.model.layout.labels[np.argmax(np.nan_to_num(np.abs(self._equations(state) * best.is_free)))]
            message = f"The score equation of {worst} has no root near the likelihood's maximum. Use method='ml'."
            return self.failed_estimate(best, message, state.jumps)

        jacobian, _ = self._jacobians(state)
        influence = _solve_free(jacobian, best.is_free, self._scores(sweep))
        return Estimate(replace(best, information=jacobian), self._covariance(influence), jumps=state.jumps)

    def cluster_influence(self, estimate: Estimate) -> Array:
        best = estimate.maximum
        influence = _solve_free(best.information, best.is_free, self._scores(self._sweep(best.x)))
        return sandwich.scale_cluster_influence(self.model.data, influence)

    def _covariance(self, influence: Array) -> Array:
        return sandwich.covariance(self.model.data, sandwich.scale_cluster_influence(self.model.data, influence))

    def warning_message(self) -> str:
        remedy = "Use method='ml' or fitbayes."
        few_clusters = super().warning_message() or sandwich.few_clusters_warning(
            self.model.data, "The score method's sandwich errors", remedy
        )
        return " ".join(filter(None, [few_clusters, self._origin_warning()]))

    def _origin_warning(self) -> str:
        """Return a warning if a covariate with a time-varying effect lies far from 0, which biases the estimates."""
        covariates = off_centre_time_varying(self.original_model.event)
        if not covariates:
            return ""
        return (
            f"The score equations depend on the origin of {', '.join(covariates)}, and 0 is outside these data, which "
            f"biases a time-varying effect. Write tve(center({covariates[0]})), or use method='ml'."
        )

    def strength_interval(self, estimate: Estimate, z: float) -> list[float]:
        """Return the strength's Wald interval or, on a bound, the NPMLE's interval extended to the estimate."""
        (index,) = self.coordinates.strength_indices
        if estimate.maximum.is_free[index]:
            return self.wald_strength_interval(estimate, z)
        strength = estimate.maximum.x[index]
        low, high = self._npmle.strength_interval(self._npmle.fit(), z)
        return [min(low, strength), max(high, strength)]

    def baseline_covariance(self, estimate: Estimate, anchors: Array) -> Array:
        risk_sets = self._full_likelihood.risk_sets
        sweep = self._sweep(estimate.maximum.x)
        jacobian, log_cumhaz_slopes = self._jacobians(sweep.state, anchors)
        coordinate_influence = _solve_free(jacobian, estimate.maximum.is_free, self._scores(sweep))
        baseline_influence = log_cumhaz_slopes @ coordinate_influence
        cumhaz = risk_sets.cumsum_by_stratum(sweep.state.jumps)
        for batch in batch_slices(len(anchors), _ANCHORS_PER_SWEEP):
            grad_jumps = np.array([risk_sets.cumulative_mask(anchor) / cumhaz[anchor] for anchor in anchors[batch]])
            baseline_influence[batch] += self._influence_through_jumps(sweep, grad_jumps)
        return self._covariance(np.vstack([coordinate_influence, baseline_influence]))
