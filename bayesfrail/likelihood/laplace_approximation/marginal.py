"""Laplace's approximation to the integral over the latent group effects, and its gradient.

The effects add ``Z Lambda u`` to the rows' predictors, where ``Z Lambda`` is the *scaled design* and the *standardised
effects* ``u`` are normal with a known precision ``Q``. With ``f`` the log-likelihood given ``u``, and ``H`` the sum of
``Q`` and the information of ``f`` in ``u``, the approximation is

    f(u) - u'Q u / 2 + log(det Q) / 2 - log(det H) / 2

at the mode of the first three terms, the *log joint*. The derivative of ``log det H`` is that of the trace of ``V H``,
where ``V`` is the inverse of ``H`` and is held constant. How the mode moves is allowed for by one more solve, whatever
the number of parameters, as in Kristensen, Nielsen, Berg, Skaug and Bell (2016), Journal of Statistical Software 70.

A *unit* is a cluster that shares a frailty, or else a row.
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
from bayesfrail.terms.base import RandomTerm
from bayesfrail.terms.group_specific import enclosing_groups, is_nested_in

_MAX_STEPS = 100
_MODE_TOLERANCE = 1e-12  # squared distance to the mode, in standard errors; the rest is allowed for to first order
_RIDGES = (0.0, *4.0 ** np.arange(20))  # added in turn to an information that is not positive definite
_N_NODES = {1: 15, 2: 7, 3: 5}  # of the Gauss-Hermite rule along each axis, by the number of a term's columns


def _allows_quadrature(term: RandomTerm) -> bool:
    """Return whether a term's effects can be integrated level by level: they are few, and the levels independent."""
    return term.precision is None and len(term.effect_columns) in _N_NODES


class ConditionalLikelihood(ABC):
    """The log-likelihood ``f`` at given predictors, which include the group effects.

    Attributes
    ----------
    value : float
    unit_loglik : array, ``(n_units,)``
        Each unit's weighted term. Any part that does not depend on the predictors may be left out.
    gradient : PredictorGradient
    """

    value: float
    unit_loglik: Array
    gradient: PredictorGradient

    @abstractmethod
    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        """Return the derivative of ``gradient`` along a direction of the predictors, ``(n_rows,)``."""

    @abstractmethod
    def information(self, scaled_design: ScaledRandomEffectsDesign) -> Array:
        """Return minus the Hessian in ``u``, as its entries on the design's sparsity pattern."""

    @abstractmethod
    def trace_gradient(
        self, scaled_design: ScaledRandomEffectsDesign, matrix: Array
    ) -> tuple[PredictorGradient, Array]:
        """Return the gradients of ``trace(matrix @ information)``, with ``matrix`` constant and on the same pattern.

        The second is the gradient in ``scaled_design.values``, ``(n_rows, n_columns)``.
        """

    def expected_events(self) -> Array | None:
        """Return each row's weighted cumulative hazard times its frailty's conditional mean, ``(n_rows,)``.

        It is None unless the rows' likelihoods, given the frailties, are Poisson's in the predictors.
        """
        return None


class ModeSensitivity(NamedTuple):
    """A change in the gradient that allows for the mode's shift, and that shift, ``(n_effects,)``."""

    gradient: PredictorGradient
    mode_shift: Array

    def plus(self, other: "ModeSensitivity") -> "ModeSensitivity":
        return ModeSensitivity(self.gradient.plus(other.gradient), self.mode_shift + other.mode_shift)


class ConditionalMode:
    """A value of ``u`` in the search for the mode, with Laplace's approximation there.

    ``likelihood_at`` takes what the effects add to the predictors, ``(n_rows,)``.
    """

    def __init__(
        self,
        likelihood_at: Callable[[Array], ConditionalLikelihood],
        scaled_design: ScaledRandomEffectsDesign,
        u: Array,
    ) -> None:
        self._likelihood_at = likelihood_at
        self.scaled_design = scaled_design
        self.standardized_effects = u
        self.conditional = likelihood_at(scaled_design.matvec(u))
        design = scaled_design.design
        self._precision_times_u = design.precision_times(u)
        self.log_joint = self.conditional.value - (u @ self._precision_times_u - design.log_det_precision) / 2

    @cached_property
    def grad_log_joint(self) -> Array:
        """The gradient of ``log_joint`` in ``u``."""
        return self.scaled_design.rmatvec(self.conditional.gradient.grad_predictor) - self._precision_times_u

    @cached_property
    def _information(self) -> Array:
        information = self.conditional.information(self.scaled_design)
        self.scaled_design.design.add_precision(information)
        return information

    @cached_property
    def _factor_and_ridge(self) -> tuple[CholeskyFactor, float] | None:
        """The Cholesky factor of ``H`` plus the first ridge that allows one, and that ridge; or None."""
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
        """The Cholesky factor of ``H``, with a ridge if it needs one."""
        assert self._factor_and_ridge is not None
        return self._factor_and_ridge[0]

    @cached_property
    def _newton_step(self) -> Array:
        return self.cholesky.solve(self.grad_log_joint)

    @property
    def refined_standardized_effects(self) -> Array:
        """``u`` after one more Newton step, which leaves only rounding error once ``find_mode`` has converged."""
        return self.standardized_effects + self._newton_step

    def _next_iterate(self) -> "ConditionalMode | None":
        """Take a Newton step, halved until it does not lose. Return None if it always does."""

        def step_by(fraction: float) -> ConditionalMode:
            return ConditionalMode(
                self._likelihood_at, self.scaled_design, self.standardized_effects + fraction * self._newton_step
            )

        return step_halving(self, step_by, lambda mode: mode.log_joint, cancelled=len(self.scaled_design.values))

    def find_mode(self) -> "ConditionalMode | None":
        """Return the mode, by Newton's method from here; or None if it cannot be found."""
        mode: ConditionalMode | None = self
        for _ in range(_MAX_STEPS):
            if mode is None or not math.isfinite(mode.log_joint) or mode._factor_and_ridge is None:
                break
            if mode.grad_log_joint @ mode._newton_step < _MODE_TOLERANCE:
                _, ridge = mode._factor_and_ridge
                return None if ridge else mode
            mode = mode._next_iterate()
        return None

    def sensitivity(self, extra: PredictorGradient, grad_u: Array | float = 0.0) -> ModeSensitivity:
        """Return the response to a change ``extra`` in the gradient at fixed ``u``.

        ``grad_u`` is any further change in the gradient in ``u`` itself.
        """
        shift = self.cholesky.solve(self.scaled_design.rmatvec(extra.grad_predictor) + grad_u)
        return ModeSensitivity(
            extra.plus(self.conditional.hessian_vector_product(self.scaled_design.matvec(shift))), shift
        )

    @cached_property
    def _grad_determinant_term(self) -> tuple[PredictorGradient, Array]:
        """The gradients of ``-log(det H) / 2`` at fixed ``u``, as ``trace_gradient`` orders them."""
        gradient, grad_design = self.conditional.trace_gradient(self.scaled_design, self.cholesky.selected_inverse())
        return gradient.scaled_by(-0.5), -0.5 * grad_design

    @cached_property
    def marginal_loglik(self) -> float:
        """Laplace's approximation, corrected for the distance that is left to the mode."""
        gradient, _ = self._grad_determinant_term
        still_to_gain = (
            self.grad_log_joint / 2 + self.scaled_design.rmatvec(gradient.grad_predictor)
        ) @ self._newton_step
        return float(self.log_joint - self.cholesky.log_determinant / 2 + still_to_gain)

    @cached_property
    def total_derivatives(self) -> ModeSensitivity:
        """The gradient of ``marginal_loglik``, allowing for the mode's shift."""
        gradient, _ = self._grad_determinant_term
        response = self.sensitivity(gradient, self.grad_log_joint)
        return ModeSensitivity(response.gradient.plus(self.conditional.gradient), response.mode_shift)

    def grad_scaled_design(self, total: ModeSensitivity) -> Array:
        """Return the gradient of ``marginal_loglik`` in the scaled design, ``(n_rows, n_columns)``.

        ``total`` holds its other derivatives, as ``total_derivatives`` does.
        """
        effect_index = self.scaled_design.design.effect_index
        _, through_determinant = self._grad_determinant_term
        through_predictors = total.gradient.grad_predictor[:, None] * self.standardized_effects[effect_index]
        through_mode = self.conditional.gradient.grad_predictor[:, None] * total.mode_shift[effect_index]
        return through_determinant + through_predictors + through_mode

    def _quadrature_correction(self, indices: Array, blocks: Array, gain_by_level: Callable[[Array], Array]) -> float:
        """Return the log of the integral over one term's effects, given all the others, less its approximation.

        ``indices``, ``(n_levels, size)``, locates those effects in ``u``, and ``blocks``, ``(n_levels, size, size)``,
        is their part of ``H``. ``gain_by_level`` takes ``u`` and gives each level's rise in log-likelihood from the
        mode. The integral is a product over the levels, so they must be independent.
        """
        size = indices.shape[1]
        scales = np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2)
        nodes, weights = special.roots_hermitenorm(_N_NODES[size])
        log_terms = []
        for node_index in map(list, product(range(len(nodes)), repeat=size)):
            u = self.standardized_effects.copy()
            u[indices] += scales @ nodes[node_index]
            gain = gain_by_level(u) - (u[indices] ** 2 - self.standardized_effects[indices] ** 2).sum(axis=1) / 2
            log_terms.append(gain + np.sum(nodes[node_index] ** 2 / 2 + np.log(weights[node_index] / weights.sum())))
        return float(special.logsumexp(np.nan_to_num(log_terms, nan=-np.inf), axis=0).sum())

    def _nested_correction(self, indices: Array, level_of_unit: Array) -> float:
        """Return the quadrature's correction for a term each of whose levels holds whole units."""

        def gain_by_level(u: Array) -> Array:
            shifted = self._likelihood_at(self.scaled_design.matvec(u))
            return np.bincount(level_of_unit, shifted.unit_loglik - self.conditional.unit_loglik)

        pattern = self.scaled_design.design.pattern
        blocks = self._information[pattern.entry_indices(indices[:, :, None], indices[:, None, :])]
        return self._quadrature_correction(indices, blocks, gain_by_level)

    def _crossed_correction(self, indices: Array, level: Array, term_design: Array, expected: Array) -> float:
        """Return roughly the quadrature's correction for a term that cuts across clusters.

        With each frailty held at its conditional mean, the rows have Poisson likelihoods with means ``expected``.
        ``level`` and ``expected`` are ``(n_rows,)``. ``term_design``, ``(n_rows, size)``, is the term's columns of the
        scaled design.
        """
        events = expected + self.conditional.gradient.grad_predictor

        def gain_by_level(u: Array) -> Array:
            shift = self.scaled_design.matvec(u - self.standardized_effects)
            return np.bincount(level, events * shift - expected * np.expm1(shift))

        sums = [[np.bincount(level, expected * one * other) for one in term_design.T] for other in term_design.T]
        return self._quadrature_correction(indices, np.eye(indices.shape[1]) + np.transpose(sums), gain_by_level)

    @cached_property
    def quadrature_corrections(self) -> dict[RandomTerm, float]:
        """What adaptive Gauss-Hermite quadrature adds to ``marginal_loglik``, for each term that holds whole units."""
        design = self.scaled_design.design
        return {
            term: self._nested_correction(design.term_effect_indices(term), enclosing_groups(design.unit_of_row, level))
            for term, level in zip(design.terms, design.levels)
            if _allows_quadrature(term) and is_nested_in(design.unit_of_row, level)
        }

    def rough_quadrature_corrections(self) -> dict[RandomTerm, float]:
        """Return ``quadrature_corrections``, and under proportional hazards rough ones for terms across clusters."""
        design = self.scaled_design.design
        corrections = dict(self.quadrature_corrections)
        expected = self.conditional.expected_events()
        for term, level, columns in zip(design.terms, design.levels, design.column_slices):
            if term not in corrections and _allows_quadrature(term) and expected is not None:
                term_design = self.scaled_design.values[:, columns]
                corrections[term] = self._crossed_correction(
                    design.term_effect_indices(term), level, term_design, expected
                )
        return corrections
