"""Laplace's approximation to the integral over the latent group effects, and its gradient.

With ``f`` the log-likelihood given the deviates ``u``, and ``H`` the identity plus its information in them, that is

    f(u) - u'u / 2 - log(det H) / 2

at the mode of the first two terms. The derivative of ``log det H`` is that of the trace of ``V H``, where ``V`` is the
inverse of ``H`` and is held still. How the mode moves is allowed for by one more solve, whatever the number of
parameters, as in Kristensen, Nielsen, Berg, Skaug and Bell (2016), Journal of Statistical Software 70.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.cholesky import CholeskyFactor
from bayesfrail.likelihood.laplace_approximation.random_effects_design import ScaledRandomEffectsDesign
from bayesfrail.likelihood.parametric import PredictorGradient
from bayesfrail.optimize.line_search import step_halving
from bayesfrail.terms.group_specific import GroupTerm, enclosing_groups, is_nested_in

_MOST_STEPS = 100
_SETTLED = 1e-12  # the squared distance to the mode in standard errors. What is left is allowed for to first order.
_RIDGES = (0.0, *4.0 ** np.arange(20))  # added in turn to an information that is not positive definite
_NODES = {1: 15, 2: 7, 3: 5}  # of the Gauss-Hermite rule along each axis, by the number of a term's slots


class ConditionalLikelihood(ABC):
    """The log-likelihood at given predictors, group effects and all.

    Attributes
    ----------
    value : float
    terms : array
        By unit, weighted. Any part that does not depend on the predictors may be left out.
    slopes : Slopes
    """

    value: float
    unit_loglik: Array
    gradient: PredictorGradient

    @abstractmethod
    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        """The derivative of ``slopes`` along a direction of the predictors."""

    @abstractmethod
    def information(self, loadings: ScaledRandomEffectsDesign) -> Array:
        """Minus the Hessian in the deviates, on their pattern."""

    @abstractmethod
    def trace_gradient(self, loadings: ScaledRandomEffectsDesign, matrix: Array) -> tuple[PredictorGradient, Array]:
        """The derivatives of the trace of a matrix times ``information``; and those in the loadings."""

    def expected_events(self) -> Array | None:
        """Return each row's weighted cumulative hazard times its frailty's conditional mean, ``(n_rows,)``.

        It is None unless the rows' likelihoods, given the frailties, are Poisson's in the predictors.
        """
        return None


class ModeSensitivity(NamedTuple):
    """A change to the slopes with the mode following it, and the move of the mode."""

    gradient: PredictorGradient
    mode_shift: Array

    def plus(self, other: "ModeSensitivity") -> "ModeSensitivity":
        return ModeSensitivity(self.gradient.plus(other.gradient), self.mode_shift + other.mode_shift)


class ConditionalMode:
    """Some deviates, and what is known there. ``at`` gives the likelihood from what they add to the predictors."""

    def __init__(
        self, at: Callable[[Array], ConditionalLikelihood], loadings: ScaledRandomEffectsDesign, deviates: Array
    ) -> None:
        self._at = at
        self.scaled_design = loadings
        self.standardized_effects = deviates
        self.conditional = at(loadings.matvec(deviates))
        self.log_joint = self.conditional.value - deviates @ deviates / 2

    @cached_property
    def grad_log_joint(self) -> Array:
        """Of the ``height``."""
        return self.scaled_design.rmatvec(self.conditional.gradient.grad_predictor) - self.standardized_effects

    @cached_property
    def _information(self) -> Array:
        information = self.conditional.information(self.scaled_design)
        information[self.scaled_design.design.pattern.diagonal_indices] += 1
        return information

    @cached_property
    def _ridged(self) -> tuple[CholeskyFactor, float] | None:
        pattern = self.scaled_design.design.pattern
        for ridge in _RIDGES:
            information = self._information.copy()
            information[pattern.diagonal_indices] += ridge
            factor = pattern.factorise(information)
            if factor is not None:
                return factor, ridge
        return None

    @property
    def cholesky(self) -> CholeskyFactor:
        """Of ``H``."""
        assert self._ridged is not None
        return self._ridged[0]

    @cached_property
    def _step(self) -> Array:
        return self.cholesky.solve(self.grad_log_joint)

    @property
    def refined_standardized_effects(self) -> Array:
        """The deviates after one more step, which leaves only rounding error if they have ``settled``."""
        return self.standardized_effects + self._step

    def _next(self) -> "ConditionalMode | None":
        """After as much of a Newton step as pays."""

        def moved_by(share: float) -> ConditionalMode:
            return ConditionalMode(self._at, self.scaled_design, self.standardized_effects + share * self._step)

        return step_halving(self, moved_by, lambda mode: mode.log_joint, cancelled=len(self.scaled_design.values))

    def find_mode(self) -> "ConditionalMode | None":
        """The mode itself, by Newton's method from here; or None if it cannot be found."""
        mode: ConditionalMode | None = self
        for _ in range(_MOST_STEPS):
            if mode is None or not math.isfinite(mode.log_joint) or mode._ridged is None:
                break
            if mode.grad_log_joint @ mode._step < _SETTLED:
                _, ridge = mode._ridged
                return None if ridge else mode
            mode = mode._next()
        return None

    def sensitivity(self, extra: PredictorGradient, gradient: Array | float = 0.0) -> ModeSensitivity:
        """To a change in the slopes at fixed deviates, and to any ``gradient`` in the deviates besides."""
        move = self.cholesky.solve(self.scaled_design.rmatvec(extra.grad_predictor) + gradient)
        return ModeSensitivity(
            extra.plus(self.conditional.hessian_vector_product(self.scaled_design.matvec(move))), move
        )

    @cached_property
    def _of_determinant(self) -> tuple[PredictorGradient, Array]:
        """The derivatives of ``-log(det H) / 2`` at fixed deviates."""
        slopes, by_loadings = self.conditional.trace_gradient(self.scaled_design, self.cholesky.selected_inverse())
        return slopes.scaled_by(-0.5), -0.5 * by_loadings

    @cached_property
    def marginal_loglik(self) -> float:
        """The approximation."""
        slopes, _ = self._of_determinant
        still_to_gain = (self.grad_log_joint / 2 + self.scaled_design.rmatvec(slopes.grad_predictor)) @ self._step
        return float(self.log_joint - self.cholesky.log_determinant / 2 + still_to_gain)

    @cached_property
    def total_derivatives(self) -> ModeSensitivity:
        """The derivatives of the ``value``."""
        slopes, _ = self._of_determinant
        response = self.sensitivity(slopes, self.grad_log_joint)
        return ModeSensitivity(response.gradient.plus(self.conditional.gradient), response.mode_shift)

    def grad_scaled_design(self, total: ModeSensitivity) -> Array:
        """Rows by slots: the derivatives of the ``value``, from its others."""
        deviate = self.scaled_design.design.effect_index
        _, of_determinant = self._of_determinant
        through_predictors = total.gradient.grad_predictor[:, None] * self.standardized_effects[deviate]
        through_mode = self.conditional.gradient.grad_predictor[:, None] * total.mode_shift[deviate]
        return of_determinant + through_predictors + through_mode

    def _quadrature_error(self, own: Array, blocks: Array, gain_by_level: Callable[[Array], Array]) -> float:
        """Return the log of the integral over one term's deviates, given all the others, less its approximation.

        ``own``, ``(n_levels, size)``, indexes those deviates, and ``blocks``, ``(n_levels, size, size)``, is their part
        of ``H``. ``gain_by_level`` takes all the deviates and gives each level's rise in log-likelihood from the mode.
        """
        size = own.shape[1]
        spreads = np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2)
        nodes, weights = special.roots_hermitenorm(_NODES[size])
        logs = []
        for chosen in map(list, product(range(len(nodes)), repeat=size)):
            deviates = self.standardized_effects.copy()
            deviates[own] += spreads @ nodes[chosen]
            gain = gain_by_level(deviates) - (deviates[own] ** 2 - self.standardized_effects[own] ** 2).sum(axis=1) / 2
            logs.append(gain + np.sum(nodes[chosen] ** 2 / 2 + np.log(weights[chosen] / weights.sum())))
        return float(special.logsumexp(np.nan_to_num(logs, nan=-np.inf), axis=0).sum())

    def _error_of_whole_units(self, own: Array, level_of_unit: Array) -> float:
        """Return the quadrature's correction for a term each of whose levels holds whole units."""

        def gain_by_level(deviates: Array) -> Array:
            return np.bincount(
                level_of_unit, self._at(self.scaled_design.matvec(deviates)).unit_loglik - self.conditional.unit_loglik
            )

        blocks = self._information[self.scaled_design.design.pattern.entry_indices(own[:, :, None], own[:, None, :])]
        return self._quadrature_error(own, blocks, gain_by_level)

    def _error_given_frailties(self, own: Array, level: Array, loadings: Array, expected: Array) -> float:
        """Return roughly the quadrature's correction for a term that cuts across clusters.

        With each frailty held at its conditional mean, the rows have Poisson likelihoods with means ``expected``.
        ``level`` and ``expected`` are ``(n_rows,)``, and ``loadings``, the term's own, ``(n_rows, size)``.
        """
        events = expected + self.conditional.gradient.grad_predictor

        def gain_by_level(deviates: Array) -> Array:
            shift = self.scaled_design.matvec(deviates - self.standardized_effects)
            return np.bincount(level, events * shift - expected * np.expm1(shift))

        sums = [[np.bincount(level, expected * one * other) for one in loadings.T] for other in loadings.T]
        return self._quadrature_error(own, np.eye(own.shape[1]) + np.transpose(sums), gain_by_level)

    @cached_property
    def quadrature_corrections(self) -> dict[GroupTerm, float]:
        """What adaptive Gauss-Hermite quadrature adds to the ``value``, for each term that holds whole units."""
        design = self.scaled_design.design
        return {
            term: self._error_of_whole_units(
                design.term_effect_indices(term), enclosing_groups(design.unit_of_row, level)
            )
            for term, level in zip(design.terms, design.levels)
            if len(term.effect_columns) in _NODES and is_nested_in(design.unit_of_row, level)
        }

    def rough_quadrature_corrections(self) -> dict[GroupTerm, float]:
        """Return ``errors`` with rough ones added, under proportional hazards, for terms that cut across clusters."""
        design = self.scaled_design.design
        errors = dict(self.quadrature_corrections)
        expected = self.conditional.expected_events()
        for term, level, slots in zip(design.terms, design.levels, design.column_slices):
            if term not in errors and len(term.effect_columns) in _NODES and expected is not None:
                loadings = self.scaled_design.values[:, slots]
                errors[term] = self._error_given_frailties(design.term_effect_indices(term), level, loadings, expected)
        return errors
