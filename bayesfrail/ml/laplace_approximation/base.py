"""The base class of the estimators that integrate out latent group effects by Laplace's approximation.

Each term's effects are a Cholesky factor of their covariance times *standardised effects*, of known precision. The
approximation is taken at the mode of those, given the *coordinates* ``x``: the model's parameters on the optimiser's
scale. There an ``sd`` counts in units of ``coordinates.sd_scale``, a correlation is an angle, and the frailty is a
*strength*, which is 0 for none. The *refined* log-likelihood adds a correction, by quadrature, to the approximation.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.coordinates import complex_step_jacobian
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood, ConditionalMode, ModeSensitivity
from bayesfrail.likelihood.laplace_approximation.random_effects_design import RandomEffectsDesign
from bayesfrail.ml.estimators.base import Estimator
from bayesfrail.ml.laplace_approximation.boundaries import RIGHT_ANGLE, GroupParameterBoundaries
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import LOGLIK_TOLERANCE, Iterate, Maximum, Objective, maximize
from bayesfrail.optimize.newton import quasi_newton_ascent
from bayesfrail.optimize.objective import evaluate_objective
from bayesfrail.optimize.profile import profile_likelihood_bound
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.base import RandomTerm

MIN_EVENTS_PER_LEVEL = 5  # in an average level, for the approximation to be good
MIN_START_STRENGTH = 0.05
_INFINITE_SD = 100.0  # the coordinate of an sd that stands for infinity
_SCORE_STEP = 0.02  # of a standard error, for differences that must stand clear of the error in the mode
_MAX_SNAP_LOSS = 1e-4  # of log-likelihood, from moving onto a boundary

# The approximation has failed if the refined log-likelihood gains _CLEAR_GAIN at one of these fractions of the sds.
_SD_FRACTIONS = (0.75, 0.5, 0.25, 0.0)
_CLEAR_GAIN = 1.92  # half the 95% point of chi-squared(1): the estimate lies outside the refined likelihood's interval
_ROUGH_DECREMENT = 0.1  # the Newton decrement to which the other parameters are maximised at each fraction
_ROUGH_STEPS = 30
_EVENTS_TO_KNOW_A_FRAILTY = 10  # in an average cluster. With fewer, holding the frailties fixed overstates the error.


class LaplaceSolution(NamedTuple):
    """The approximation at some coordinates, and its derivatives."""

    mode: ConditionalMode
    value: float
    total_derivatives: ModeSensitivity


class LaplaceEstimator(Estimator, Objective):
    """An estimator with latent group effects. Calling it gives Laplace's approximation and its gradient.

    Each search for the effects' mode starts from the last mode that was found.
    """

    description = "maximum likelihood, with Laplace's approximation"
    has_noisy_gradient = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._boundaries = GroupParameterBoundaries(model, self.coordinates)
        self.lower = self._boundaries.lower
        self.upper = self.coordinates.upper
        self.model_by_unit = model.with_units_as_clusters()
        self.effects_design = RandomEffectsDesign(
            model.groups, model.event.data.rows, self.model_by_unit.event.data.cluster
        )
        self._offset = model.event.predictor.centred_offset(model.event.data.rows)
        self._last_solution: tuple[Array, LaplaceSolution] | None = None

    @property
    def objective(self) -> Objective:
        return self

    @abstractmethod
    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        """Return the approximation at ``x``, or None if no mode is found. ``near`` is a mode to start from."""

    @abstractmethod
    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        """Return the likelihood given the effects, as a function of the rows' predictors, for each parameter set.

        ``x`` is ``(n_sets, n_coordinates)``, and ``hazard`` is the hazard under the same sets.
        """

    @abstractmethod
    def _unit_loglik(self, x: Array, mode: ConditionalMode) -> Array:
        """Return the unweighted log-likelihood of each cluster of ``model_by_unit`` given the effects at ``mode``."""

    def _theta_at(self, x: Array) -> float:
        return self.coordinates.theta_from_strength(self.coordinates.to_strength(x)).value

    def _cholesky_factors(self, x: Array) -> list[Array]:
        return [
            factor for (factor,) in self.effects_design.cholesky_factors(self.coordinates.to_group_parameters(x[None]))
        ]

    def _initial_mode(
        self, x: Array, likelihood: Callable[[Array], ConditionalLikelihood], standardized_effects: Array
    ) -> ConditionalMode:
        """Return a starting point for the search for the mode, at ``standardized_effects``, ``(n_effects,)``."""
        predictor = (
            self.model.event.predictor_map.main_predictor(
                x[self.coordinates.coefficient_indices], self.whitened.covariates
            )
            + self._offset
        )
        return ConditionalMode(
            partial(_shifted_likelihood, likelihood, predictor),
            self.effects_design.scaled_by(self._cholesky_factors(x)),
            standardized_effects,
        )

    @np.errstate(all="ignore")
    def approximation_at(self, x: Array) -> LaplaceSolution | None:
        """Return the approximation at ``x``, or None if no mode is found from the last mode or from a fresh start."""
        solution = None
        with thread_pool.single_threaded_blas:
            if self._last_solution is not None:
                last_x, last = self._last_solution
                solution = last if np.array_equal(last_x, x) else self._find_mode(x, last.mode)
            solution = solution or self._find_mode(x, None)
        if solution is not None:
            self._last_solution = x.copy(), solution
        return solution

    def _flat_cholesky_factors(self, x: Array) -> Array:
        """Return the entries of every term's Cholesky factor, ``(n_sets, n_entries)``, from a stack of coordinates."""
        factors = self.effects_design.cholesky_factors(self.coordinates.to_group_parameters(x))
        return np.hstack([factor.reshape(len(x), -1) for factor in factors])

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        solution = self.approximation_at(x)
        if solution is None:
            return -math.inf, np.zeros(len(x))
        coordinates = self.coordinates
        derivatives = solution.total_derivatives.gradient
        grad_main = self.whitened.covariates @ derivatives.grad_predictor
        grad_coefficients = np.where(self.model.event.predictor.is_main, grad_main, derivatives.grad_beta)
        grad_phi = derivatives.grad_phi if coordinates.phi_indices.size else np.zeros(0)
        gradient = coordinates.gradient(x, grad_coefficients, grad_phi, np.atleast_1d(derivatives.grad_theta))
        grad_factors = self.effects_design.grad_cholesky_factors(
            solution.mode.grad_scaled_design(solution.total_derivatives)
        )
        factors_jacobian = complex_step_jacobian(self._flat_cholesky_factors, x)
        return solution.value, gradient + np.concatenate(grad_factors, axis=None) @ factors_jacobian

    def information(self, point: Iterate, precise: bool) -> Array:
        return Objective.information(self, point, precise)

    def _snap_to_boundary(self, best: Maximum, movable: Array) -> Maximum:
        """Return ``best`` with canonical signs, and with each coordinate that has converged to a boundary put on it.

        If that loses log-likelihood, the result is marked as divergent.
        """
        x, on_boundary = self._boundaries.snap_to_boundary(best.x, best.information, movable)
        if np.array_equal(x, best.x) and not on_boundary.any():
            return best
        snapped = maximize(self, x, movable & ~on_boundary, best.information)
        if snapped.value > best.value - _MAX_SNAP_LOSS:
            return snapped
        return replace(
            best, x=self._boundaries.canonicalize(best.x), divergence_direction=np.where(on_boundary, 1.0, 0.0)
        )

    def maximize_over(self, start: Array, movable: Array, information: Array | None = None) -> Maximum:
        """Maximise over the coordinates in the mask ``movable``.

        An effect whose ``sd`` is 0 at one correlation may yet gain at a more extreme one, so those are tried too.
        """
        with thread_pool.single_threaded_blas:
            maximum = maximize(self, self._boundaries.move_off_boundary(start, movable), movable, information)
            best = self._snap_to_boundary(maximum, movable)
            for extreme_start in self._boundaries.extreme_correlation_starts(best.x, movable):
                other = self._snap_to_boundary(maximize(self, extreme_start, movable), movable)
                if other.divergence_direction is None and other.value > best.value + LOGLIK_TOLERANCE:
                    best = other
        return best

    def profile_interval(self, best: Maximum, index: int, z: float, limits: tuple[float, float]) -> list[float]:
        start, movable = self._boundaries.prepare_profile(best, index)
        with thread_pool.single_threaded_blas:
            return [
                profile_likelihood_bound(self, replace(best, x=start), index, z, limit, movable) for limit in limits
            ]

    def sd_interval(self, estimate: Estimate, index: int, z: float) -> list[float]:
        """Return the profile-likelihood interval of an ``sd``, in units of ``coordinates.sd_scale``."""
        search_limit = max(_INFINITE_SD, estimate.maximum.x[index])
        return [
            math.inf if end >= search_limit else end
            for end in self.profile_interval(estimate.maximum, index, z, (0.0, search_limit))
        ]

    def correlation_interval(self, estimate: Estimate, index: int, z: float) -> list[float] | None:
        """Return the profile-likelihood interval of a correlation.

        In a term of more than two effects no single coordinate gives the correlation, and the result is None.
        """
        best = estimate.maximum
        if not self._boundaries.is_only_angle_of_term(index):
            return None
        if self._boundaries.is_undefined_angle(best.x)[index]:
            return [-1.0, 1.0]
        return np.sin(self.profile_interval(best, index, z, (-RIGHT_ANGLE, RIGHT_ANGLE))).tolist()

    def _quadrature_corrections(self, mode: ConditionalMode) -> dict[RandomTerm, float]:
        """Return what quadrature adds to the approximation, for each latent term that can be checked."""
        data = self.model_by_unit.event.data
        knows_frailties = data.response.has_event.sum() >= _EVENTS_TO_KNOW_A_FRAILTY * len(data.cluster_labels)
        return mode.rough_quadrature_corrections() if knows_frailties else mode.quadrature_corrections

    def _is_better_with_smaller_sds(self, best: Maximum, correction: float, terms: list[RandomTerm]) -> bool:
        """Return whether the refined likelihood is clearly higher with the ``sd`` of some terms made smaller.

        ``correction`` is what quadrature adds to the value at ``best``. It is below 0, and shrinks with those ``sd``.
        """
        columns = [column for term in terms for column in term.effect_columns]
        sd_indices = self.model.layout.indices(Role.GROUP_SDS)[columns]
        shrunk = np.isin(np.arange(len(best.x)), sd_indices) & best.is_free
        movable = best.is_free & ~shrunk
        movable[self.coordinates.angle_indices] = False
        to_beat = best.value + correction + _CLEAR_GAIN
        x = best.x
        for fraction in _SD_FRACTIONS:
            point = evaluate_objective(self, np.where(shrunk, fraction * best.x, x), best.information)
            if not point.is_finite:
                continue
            point, _ = quasi_newton_ascent(self, point, movable, _ROUGH_DECREMENT, _ROUGH_STEPS)
            if point.value < to_beat:  # quadrature would only lower it, and so would a smaller fraction
                break
            x = point.x
            solution = self.approximation_at(x)
            if (
                solution is not None
                and solution.value + sum(self._quadrature_corrections(solution.mode).values()) > to_beat
            ):
                return True
        return False

    @np.errstate(all="ignore")
    def build_estimate(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        """Return the estimate, as a failure if it maximises the approximation's error rather than the likelihood.

        Where most levels have no event, that error grows with the ``sd``, and may be what a search diverges on.
        A failure keeps the refined log-likelihood.
        """
        estimate = super().build_estimate(best, scores, jumps)
        mode = self._mode_at_estimate(estimate) if math.isfinite(best.value) else None
        corrections = {} if mode is None else self._quadrature_corrections(mode)
        correction = sum(corrections.values())
        if not correction < -_CLEAR_GAIN:
            return estimate
        at_fault = [term for term, value in corrections.items() if value < -_CLEAR_GAIN / len(corrections)]
        at_estimate = self._last_solution
        has_failed = self._is_better_with_smaller_sds(best, correction, at_fault)
        self._last_solution = at_estimate
        if not has_failed:
            return estimate
        message = (
            f"Laplace's approximation has failed for {' and '.join(map(str, at_fault))}, whose levels have too few "
            f"events: it overstates the log-likelihood by {-correction:.1f}, and quadrature finds a better fit with a "
            "smaller sd. Use fitbayes, which needs no approximation."
        )
        return self.failed_estimate(replace(best, value=best.value + correction), message, jumps)

    @np.errstate(all="ignore")
    def loglik(self, estimate: Estimate) -> float:
        """Return the refined log-likelihood, which is comparable with that of an intercept integrated exactly."""
        mode = None if estimate.message else self._mode_at_estimate(estimate)
        return super().loglik(estimate) + (0.0 if mode is None else sum(mode.quadrature_corrections.values()))

    def _mode_at_estimate(self, estimate: Estimate) -> ConditionalMode | None:
        solution = self.approximation_at(estimate.maximum.x)
        return None if solution is None else solution.mode

    def cluster_influence(self, estimate: Estimate) -> Array:
        """Return the influence from the derivatives of the units' log-likelihoods as the effects follow their mode.

        The rest of the approximation belongs to no unit. Its gradient is shared out by weight, so the scores sum to 0.
        """
        best = estimate.maximum
        weights = self.model_by_unit.data.cluster_weights

        def unit_loglik(x: Array) -> Array:
            solution = self.approximation_at(x)
            return np.full(len(weights), np.nan) if solution is None else self._unit_loglik(x, solution.mode)

        scores = np.zeros((len(best.x), len(weights)))
        for k in np.flatnonzero(best.is_free):
            step = _SCORE_STEP / math.sqrt(best.information[k, k]) * (np.arange(len(best.x)) == k)
            behind, ahead = np.clip([best.x - step, best.x + step], self.lower, self.upper)
            scores[k] = (unit_loglik(ahead) - unit_loglik(behind)) / (ahead[k] - behind[k])
        scores -= np.average(scores, axis=1, weights=weights, keepdims=True)
        by_cluster = (
            sandwich.sum_influence_by_cluster if self.model.frailty is NO_FRAILTY else sandwich.scale_cluster_influence
        )
        return estimate.covariance @ by_cluster(self.model.data, scores)

    def effect_modes(self, estimate: Estimate) -> Array:
        """Return the group effects at their mode, ``(1, n_effects)``; NaN if no mode is found."""
        mode = self._mode_at_estimate(estimate)
        standardized_effects = (
            np.full(self.effects_design.n_effects, np.nan) if mode is None else mode.refined_standardized_effects
        )
        return self.effects_design.effects_from_standardized(
            self._cholesky_factors(estimate.maximum.x), standardized_effects[None]
        )

    @np.errstate(all="ignore")
    def perturbed_effect_modes(self, estimate: Estimate, x: Array, hazard: Hazard) -> Array:
        """Return the effects' modes, ``(n_sets, n_effects)``, each by one Newton step from the mode at the estimate.

        ``x`` is ``(n_sets, n_coordinates)``: the estimate, and then small steps from it.
        """
        mode = self._mode_at_estimate(estimate)
        assert mode is not None
        gradients = [
            self._initial_mode(point, likelihood, mode.standardized_effects).grad_log_joint
            for point, likelihood in zip(x, self._conditional_likelihoods(x, hazard))
        ]
        standardized_effects = [
            mode.refined_standardized_effects + mode.cholesky.solve(gradient - gradients[0]) for gradient in gradients
        ]
        return np.vstack(
            [
                self.effects_design.effects_from_standardized(self._cholesky_factors(point), standardized[None])
                for point, standardized in zip(x, standardized_effects)
            ]
        )

    def effect_covariance_root(self, estimate: Estimate) -> Array:
        """Return rows, ``(n_probes, n_effects)``, whose outer products sum to the effects' conditional covariance.

        That holds given the parameters, for the entries in the sparse Cholesky factor's pattern.
        """
        mode = self._mode_at_estimate(estimate)
        assert mode is not None
        return self.effects_design.effects_from_standardized(
            self._cholesky_factors(estimate.maximum.x), mode.cholesky.probing_vectors()
        )

    def effect_deviations(self, estimate: Estimate, normals: Array) -> Array:
        """Turn standard ``normals`` into draws of the effects less their mode, both ``(n_draws, n_effects)``."""
        mode = self._mode_at_estimate(estimate)
        assert mode is not None
        return self.effects_design.effects_from_standardized(
            self._cholesky_factors(estimate.maximum.x), mode.cholesky.solve_transposed(normals)
        )

    def warning_message(self) -> str:
        """Return a warning that the levels have too few events for an unbiased ``sd``, or an empty string."""
        for event in self.model.events:
            n_events = event.data.weights.row_weights[event.data.response.has_event].sum()
            finest = max(event.groups.latent_terms, key=lambda term: term.n_levels, default=None)
            if finest is not None and n_events < MIN_EVENTS_PER_LEVEL * finest.n_levels:
                return (
                    f"The levels of '{finest.grouping}' have {n_events / finest.n_levels:.2g} events on average. With "
                    f"fewer than {MIN_EVENTS_PER_LEVEL}, Laplace's approximation biases the sd of {finest}. "
                    "Use fitbayes, which needs none."
                )
        return ""


def _shifted_likelihood(
    likelihood: Callable[[Array], ConditionalLikelihood], predictor: Array, shift: Array
) -> ConditionalLikelihood:
    return likelihood(predictor + shift)
