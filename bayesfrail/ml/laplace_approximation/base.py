"""What the estimators with latent group effects share: Laplace's approximation as their objective, and its edges."""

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
from bayesfrail.terms.group_specific import GroupTerm

MIN_EVENTS_PER_LEVEL = 5  # in an average level, for the approximation to be good
MIN_START_STRENGTH = 0.05  # of a frailty's strength
_FARTHEST_SD = 100.0  # in large effects, which stands for infinity
_HARMLESS_LOSS = 1e-4  # of log-likelihood, from moving onto an edge

# The approximation has failed if the refined log-likelihood is higher by _CLEAR_GAIN at one of these shares of the sds.
_SHARES_OF_SD = (0.75, 0.5, 0.25, 0.0)
_CLEAR_GAIN = 1.92  # half the 95% point of chi-squared(1): the estimate lies outside the refined likelihood's interval
_ROUGH_DECREMENT = 0.1  # to which the other parameters are maximised there
_ROUGH_STEPS = 30
_EVENTS_TO_KNOW_A_FRAILTY = 10  # in an average cluster. With fewer, holding the frailties fixed overstates the error.


class LaplaceSolution(NamedTuple):
    """The approximation at some coordinates, and its derivatives."""

    mode: ConditionalMode
    value: float
    total_derivatives: ModeSensitivity


class LaplaceEstimator(Estimator, Objective):
    """As an objective, Laplace's approximation. Each search for the mode starts from the last that was found."""

    description = "maximum likelihood, with Laplace's approximation"
    has_noisy_gradient = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._edges = GroupParameterBoundaries(model, self.coordinates)
        self.lower = self._edges.lower
        self.upper = self.coordinates.upper
        self.model_by_unit = (
            model.with_data(model.data.with_rows_as_clusters()) if model.frailty is NO_FRAILTY else model
        )
        self.effects_design = RandomEffectsDesign(
            model.groups, model.event.data.rows, self.model_by_unit.event.data.cluster
        )
        self._offset = model.event.predictor.centred_offset(model.event.data.rows)
        self._last: tuple[Array, LaplaceSolution] | None = None

    @property
    def objective(self) -> Objective:
        return self

    @property
    def ignores_clusters(self) -> bool:
        """The groups tie the clusters together, so no sandwich could be made of them."""
        return False

    @abstractmethod
    def _find_mode(self, x: Array, near: ConditionalMode | None) -> LaplaceSolution | None:
        """From the mode at some other coordinates, or from nothing. None if no mode is found."""

    @abstractmethod
    def _conditional_likelihoods(self, x: Array, hazard: Hazard) -> list[Callable[[Array], ConditionalLikelihood]]:
        """As functions of the predictors, under values by coordinates and the hazard that those stand for."""

    def _theta_at(self, x: Array) -> float:
        return self.coordinates.theta_from_strength(self.coordinates.to_strength(x)).value

    def _roots(self, x: Array) -> list[Array]:
        return [root for (root,) in self.effects_design.cholesky_factors(self.coordinates.to_group_parameters(x[None]))]

    def _initial_mode(
        self, x: Array, likelihood: Callable[[Array], ConditionalLikelihood], deviates: Array
    ) -> ConditionalMode:
        """Where a search for the mode may begin."""
        predictor = (
            self.model.event.predictor_map.main_predictor(
                x[self.coordinates.coefficient_indices], self.whitened.covariates
            )
            + self._offset
        )
        return ConditionalMode(
            partial(_shifted, likelihood, predictor), self.effects_design.scaled_by(self._roots(x)), deviates
        )

    @np.errstate(all="ignore")
    def approximation_at(self, x: Array) -> LaplaceSolution | None:
        """None if no mode is found."""
        found = None
        with thread_pool.single_threaded_blas:
            if self._last is not None:
                at, last = self._last
                found = last if np.array_equal(at, x) else self._find_mode(x, last.mode)
            found = found or self._find_mode(x, None)
        if found is not None:
            self._last = x.copy(), found
        return found

    def _flat_roots(self, x: Array) -> Array:
        roots = self.effects_design.cholesky_factors(self.coordinates.to_group_parameters(x))
        return np.hstack([root.reshape(len(x), -1) for root in roots])

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        found = self.approximation_at(x)
        if found is None:
            return -math.inf, np.zeros(len(x))
        coordinates = self.coordinates
        slopes = found.total_derivatives.gradient
        by_steady = self.whitened.covariates @ slopes.grad_predictor
        by_coefficients = np.where(self.model.event.predictor.is_main, by_steady, slopes.grad_beta)
        by_phi = slopes.grad_phi if coordinates.phi_indices.size else np.zeros(0)
        gradient = coordinates.gradient(x, by_coefficients, by_phi, np.atleast_1d(slopes.grad_theta))
        by_roots = self.effects_design.grad_cholesky_factors(found.mode.grad_scaled_design(found.total_derivatives))
        return found.value, gradient + np.concatenate(by_roots, axis=None) @ complex_step_jacobian(self._flat_roots, x)

    def information(self, point: Iterate, precise: bool) -> Array:
        return Objective.information(self, point, precise)

    def _onto_edges(self, best: Maximum, movable: Array) -> Maximum:
        """The same maximum with plain signs, and with what has converged to an edge held exactly there."""
        x, on_edge = self._edges.snap_to_boundary(best.x, best.information, movable)
        if np.array_equal(x, best.x) and not on_edge.any():
            return best
        settled = maximize(self, x, movable & ~on_edge, best.information)
        if settled.value > best.value - _HARMLESS_LOSS:
            return settled
        return replace(best, x=self._edges.canonicalize(best.x), divergence_direction=np.where(on_edge, 1.0, 0.0))

    def maximize_over(self, start: Array, movable: Array, information: Array | None = None) -> Maximum:
        """A term that has vanished at one correlation may yet gain at a more extreme one."""
        with thread_pool.single_threaded_blas:
            found = maximize(self, self._edges.move_off_boundary(start, movable), movable, information)
            best = self._onto_edges(found, movable)
            for leaning in self._edges.extreme_correlation_starts(best.x, movable):
                other = self._onto_edges(maximize(self, leaning, movable), movable)
                if other.divergence_direction is None and other.value > best.value + LOGLIK_TOLERANCE:
                    best = other
        return best

    def profile_interval(self, best: Maximum, place: int, z: float, limits: tuple[float, float]) -> list[float]:
        start, movable = self._edges.prepare_profile(best, place)
        with thread_pool.single_threaded_blas:
            return [
                profile_likelihood_bound(self, replace(best, x=start), place, z, limit, movable) for limit in limits
            ]

    def sd_interval(self, estimate: Estimate, place: int, z: float) -> list[float]:
        """From the profile, in large effects."""
        far = max(_FARTHEST_SD, estimate.maximum.x[place])
        return [
            math.inf if end >= far else end for end in self.profile_interval(estimate.maximum, place, z, (0.0, far))
        ]

    def correlation_interval(self, estimate: Estimate, place: int, z: float) -> list[float] | None:
        """From the profile; or None among more than two effects, where no coordinate is the correlation's own."""
        best = estimate.maximum
        if not self._edges.is_only_angle_of_term(place):
            return None
        if self._edges.is_undefined_angle(best.x)[place]:
            return [-1.0, 1.0]
        return np.sin(self.profile_interval(best, place, z, (-RIGHT_ANGLE, RIGHT_ANGLE))).tolist()

    def _errors(self, mode: ConditionalMode) -> dict[GroupTerm, float]:
        """Return what quadrature adds to the approximation, for each latent term that can be checked."""
        data = self.model_by_unit.event.data
        knows_frailties = data.response.has_event.sum() >= _EVENTS_TO_KNOW_A_FRAILTY * len(data.cluster_labels)
        return mode.rough_quadrature_corrections() if knows_frailties else mode.quadrature_corrections

    def _is_better_with_smaller_sds(self, best: Maximum, error: float, terms: list[GroupTerm]) -> bool:
        """Return whether the refined likelihood is clearly higher with the ``sd`` of some terms made smaller.

        ``error`` is what quadrature adds to the value at ``best``. It is below 0, and shrinks with those ``sd``.
        """
        places = self.model.layout.indices(Role.GROUP_SDS)[[slot for term in terms for slot in term.effect_columns]]
        shrunk = np.isin(np.arange(len(best.x)), places) & best.is_free
        movable = best.is_free & ~shrunk
        movable[self.coordinates.angle_indices] = False
        to_beat = best.value + error + _CLEAR_GAIN
        x = best.x
        for share in _SHARES_OF_SD:
            point = evaluate_objective(self, np.where(shrunk, share * best.x, x), best.information)
            if not point.is_finite:
                continue
            point, _ = quasi_newton_ascent(self, point, movable, _ROUGH_DECREMENT, _ROUGH_STEPS)
            if point.value < to_beat:  # quadrature would only lower it, and so would a smaller share
                break
            x = point.x
            found = self.approximation_at(x)
            if found is not None and found.value + sum(self._errors(found.mode).values()) > to_beat:
                return True
        return False

    @np.errstate(all="ignore")
    def build_estimate(self, best: Maximum, scores: Array | None = None, jumps: Array | None = None) -> Estimate:
        """Return the estimate, as a failure if it maximises the approximation's error rather than the likelihood.

        Where most levels have no event, that error grows with the ``sd``. A failure keeps the refined log-likelihood.
        """
        estimate = super().build_estimate(best, scores, jumps)
        mode = None if estimate.message else self._mode_at_estimate(estimate)
        errors = {} if mode is None else self._errors(mode)
        error = sum(errors.values())
        if not error < -_CLEAR_GAIN:
            return estimate
        at_fault = [term for term, own in errors.items() if own < -_CLEAR_GAIN / len(errors)]
        at_estimate = self._last
        has_failed = self._is_better_with_smaller_sds(best, error, at_fault)
        self._last = at_estimate
        if not has_failed:
            return estimate
        message = (
            f"Laplace's approximation has failed for {' and '.join(map(str, at_fault))}, whose levels have too few "
            f"events: it overstates the log-likelihood by {-error:.1f}, and quadrature finds a better fit with a "
            "smaller sd. Use fitbayes, which needs no approximation."
        )
        return self.failed_estimate(replace(best, value=best.value + error), message, jumps)

    @np.errstate(all="ignore")
    def loglik(self, estimate: Estimate) -> float:
        """Refined by quadrature, so that it can be set beside that of a model whose intercept is integrated exactly."""
        mode = None if estimate.message else self._mode_at_estimate(estimate)
        return super().loglik(estimate) + (0.0 if mode is None else sum(mode.quadrature_corrections.values()))

    def _mode_at_estimate(self, estimate: Estimate) -> ConditionalMode | None:
        found = self.approximation_at(estimate.maximum.x)
        return None if found is None else found.mode

    def effect_modes(self, estimate: Estimate) -> Array:
        """The effects at their mode, as one value. They are NaN if there is none."""
        mode = self._mode_at_estimate(estimate)
        deviates = np.full(self.effects_design.n_effects, np.nan) if mode is None else mode.refined_standardized_effects
        return self.effects_design.effects_from_standardized(self._roots(estimate.maximum.x), deviates[None])

    @np.errstate(all="ignore")
    def perturbed_effect_modes(self, estimate: Estimate, x: Array, hazard: Hazard) -> Array:
        """The same under values by coordinates: the estimate, and then small steps from it."""
        mode = self._mode_at_estimate(estimate)
        assert mode is not None
        gradients = [
            self._initial_mode(own, likelihood, mode.standardized_effects).grad_log_joint
            for own, likelihood in zip(x, self._conditional_likelihoods(x, hazard))
        ]
        deviates = [
            mode.refined_standardized_effects + mode.cholesky.solve(gradient - gradients[0]) for gradient in gradients
        ]
        return np.vstack(
            [
                self.effects_design.effects_from_standardized(self._roots(own), moved[None])
                for own, moved in zip(x, deviates)
            ]
        )

    def effect_covariance_root(self, estimate: Estimate) -> Array:
        """Changes to the effects, whose outer products sum to their covariance given the parameters."""
        mode = self._mode_at_estimate(estimate)
        assert mode is not None
        return self.effects_design.effects_from_standardized(
            self._roots(estimate.maximum.x), mode.cholesky.probing_vectors()
        )

    def warning_message(self) -> str:
        """Why the estimates are biased, if they are."""
        for event in self.model.events:
            events = event.data.weights.row_weights[event.data.response.has_event].sum()
            finest = max(event.groups.latent_terms, key=lambda term: term.n_levels, default=None)
            if finest is not None and events < MIN_EVENTS_PER_LEVEL * finest.n_levels:
                return (
                    f"The levels of '{finest.grouping}' have {events / finest.n_levels:.2g} events on average. With "
                    f"fewer than {MIN_EVENTS_PER_LEVEL}, Laplace's approximation biases the sd of {finest}. "
                    "Use fitbayes, "
                    "which needs none."
                )
        return ""


def _shifted(
    likelihood: Callable[[Array], ConditionalLikelihood], predictor: Array, shift: Array
) -> ConditionalLikelihood:
    return likelihood(predictor + shift)
