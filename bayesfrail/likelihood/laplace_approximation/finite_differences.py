"""The likelihood given the group effects, for any model, with curvature from differences of the exact gradient.

A *unit* is a cluster that shares a frailty, or else a row. A *cell* pairs a unit with a standardised effect that acts
on one of its rows. Units are independent given the effects, so one pair of gradients can perturb a different effect in
each: *direction* ``k`` perturbs every unit's ``k``-th cell. The cost is that of a gradient times the largest number of
cells in a unit.
"""

from typing import Any, Protocol

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import StepRowBaseline
from bayesfrail.likelihood.laplace_approximation.random_effects_design import (
    RandomEffectsDesign,
    ScaledRandomEffectsDesign,
)
from bayesfrail.likelihood.parametric import BaselineAndAncillary, PredictorGradient, directional_derivative
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.model import Model

_STEP = 3e-3  # of a second difference, in standard errors of the standardised effects


class PredictorLikelihood(Protocol):
    """A likelihood that takes the rows' main predictor, as ``ParametricLikelihood.for_external_predictor`` does."""

    def loglik_and_gradient(self, predictor: Array, phi: Any, theta: Array) -> tuple[Array, PredictorGradient]: ...

    def hessian_vector_product(
        self, predictor: Array, phi: Any, theta: Array, direction: Array
    ) -> PredictorGradient: ...


class FiniteDifferencePlan:
    """The directions to difference along, which do not depend on the parameters.

    Attributes
    ----------
    direction_of_cell : array, ``(n_cells,)``
        Each cell's position among the cells of its unit.
    has_direction, is_lower_triangle, entry_indices : array, ``(n_directions, n_cells)``
        For direction ``k`` and a cell: whether the cell's unit has a ``k``-th cell; whether that comes no later than
        this one; and the position of the two cells' entry in the sparsity pattern.
    """

    def __init__(self, model: Model, design: RandomEffectsDesign, likelihood: PredictorLikelihood) -> None:
        indptr, effects = design.unit_sparsity
        sizes = np.diff(indptr)
        self.design = design
        self.n_directions = int(sizes.max())
        self.n_units = len(sizes)
        remedy = f"Some of the clusters in '{model.data.cluster_name}' span many groups: write them as a group term."
        check_size(
            max(self.n_units * self.n_directions, len(design.unit_of_row)) * self.n_directions,
            MAX_ARRAY_CELLS,
            "values to hold",
            remedy,
        )
        self.likelihood = likelihood
        first = indptr[design.unit_of_cell]
        directions = np.arange(self.n_directions)[:, None]
        self.direction_of_cell = np.arange(len(effects)) - first
        self.has_direction = directions < sizes[design.unit_of_cell]
        self.is_lower_triangle = directions <= self.direction_of_cell
        self.entry_indices = design.pattern.entry_indices(effects, effects[first + directions * self.has_direction])

    def unit_cholesky_factors(self, entries: Array) -> Array:
        """Return the Cholesky factor of each unit's block of a matrix. Both are ``(n_directions, n_cells)``."""
        blocks = np.tile(np.eye(self.n_directions), (self.n_units, 1, 1))
        blocks[self.design.unit_of_cell, self.direction_of_cell] = entries.T
        return np.linalg.cholesky(blocks)[self.design.unit_of_cell, self.direction_of_cell].T


class FiniteDifferenceLikelihood(ConditionalLikelihood):
    """A conditional likelihood whose higher derivatives are differences of its gradient.

    An instance serves one scaled design: ``trace_gradient`` reuses the differences that ``information`` took.
    """

    def __init__(
        self, plan: FiniteDifferencePlan, phi: BaselineAndAncillary | StepRowBaseline, theta: Array, predictor: Array
    ) -> None:
        self._plan = plan
        self._phi = phi
        self._theta = theta
        self._predictor = predictor
        self.unit_loglik, self.gradient = plan.likelihood.loglik_and_gradient(predictor, phi, theta)
        self.value = float(self.unit_loglik.sum())
        self._curvatures: list[Array] = []  # minus the derivative of grad_predictor along each direction

    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        return self._plan.likelihood.hessian_vector_product(self._predictor, self._phi, self._theta, direction)

    def _second_difference(self, step: Array) -> PredictorGradient:
        _, ahead = self._plan.likelihood.loglik_and_gradient(self._predictor + step, self._phi, self._theta)
        _, behind = self._plan.likelihood.loglik_and_gradient(self._predictor - step, self._phi, self._theta)
        return ahead.plus(behind).plus(self.gradient.scaled_by(-2))

    def information(self, scaled_design: ScaledRandomEffectsDesign) -> Array:
        plan = self._plan
        direction = plan.direction_of_cell[scaled_design.design.cell_index]
        self._curvatures = [
            -self.hessian_vector_product(scaled_design.rowwise_dot(direction == k)).grad_predictor
            for k in range(plan.n_directions)
        ]
        entries = np.array([scaled_design.rmatvec_by_cell(curvature) for curvature in self._curvatures])
        return np.bincount(
            plan.entry_indices[plan.is_lower_triangle],
            entries[plan.is_lower_triangle],
            len(scaled_design.design.pattern.row_indices),
        )

    def trace_gradient(
        self, scaled_design: ScaledRandomEffectsDesign, matrix: Array
    ) -> tuple[PredictorGradient, Array]:
        """Differentiate the trace by second differences of the gradient.

        The trace is minus the sum of the log-likelihood's second derivatives along the columns of each unit's Cholesky
        factor of ``matrix``.
        """
        cell = scaled_design.design.cell_index
        entries = matrix[self._plan.entry_indices] * self._plan.has_direction
        grad_scaled_design = np.zeros(cell.shape)
        total = self.gradient.scaled_by(0.0)
        for curvature, matrix_column, factor_column in zip(
            self._curvatures, entries, self._plan.unit_cholesky_factors(entries), strict=True
        ):
            grad_scaled_design += 2 * curvature[:, None] * matrix_column[cell]
            total = total.plus(self._second_difference(_STEP * scaled_design.rowwise_dot(factor_column[cell])))
        return total.scaled_by(-1 / _STEP**2), grad_scaled_design


class FiniteDifferenceStepLikelihood(FiniteDifferenceLikelihood):
    """A ``FiniteDifferenceLikelihood`` under the nonparametric baseline.

    For the search for the jumps, it has the same members as ``ProportionalHazardsLikelihood``.
    """

    def __init__(self, plan: FiniteDifferencePlan, baseline: StepRowBaseline, theta: Array, predictor: Array) -> None:
        super().__init__(plan, baseline, theta, predictor)
        self.baseline = baseline
        self.value += float(baseline.event_log_hazard)
        self.expected_events_by_time = baseline.grad_event_log_hazard - self.gradient.grad_phi

    def jump_hessian_vector_product(self, direction: Array) -> PredictorGradient:
        def gradient_after(step: Array) -> PredictorGradient:
            _, gradient = self._plan.likelihood.loglik_and_gradient(
                self._predictor, self.baseline.with_log_jump_step(step), self._theta
            )
            return gradient

        return directional_derivative(gradient_after, direction)
