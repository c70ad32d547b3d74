"""The likelihood given the group effects, for any model, from differences of the kernels' exact gradient.

Units are independent, so one pair of gradients moves a different deviate in each. The cost is that of a gradient times
the most cells that a unit has.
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

_STEP = 3e-3  # of a second difference, in the deviates' standard errors


class PredictorLikelihood(Protocol):
    """A likelihood whose caller works out the predictors, as ``Likelihood.without_covariates`` is."""

    def loglik_and_gradient(self, predictor: Array, phi: Any, theta: Array) -> tuple[Array, PredictorGradient]: ...

    def hessian_vector_product(
        self, predictor: Array, phi: Any, theta: Array, direction: Array
    ) -> PredictorGradient: ...


class FiniteDifferencePlan:
    """What does not depend on the parameters. A cell's *turn* is its place among those of its unit.

    Attributes
    ----------
    of_cell : array
    count : int
    has_partner, is_below, places : array
        Turns by cells: whether the cell's unit has that turn; whether it is no later than its own; and the place of
        the two cells' entry in the pattern.
    """

    def __init__(self, model: Model, design: RandomEffectsDesign, likelihood: PredictorLikelihood) -> None:
        bounds, deviates = design.unit_sparsity
        sizes = np.diff(bounds)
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
        first = bounds[design.unit_of_cell]
        turns = np.arange(self.n_directions)[:, None]
        self.direction_of_cell = np.arange(len(deviates)) - first
        self.has_direction = turns < sizes[design.unit_of_cell]
        self.is_lower_triangle = turns <= self.direction_of_cell
        self.entry_indices = design.pattern.entry_indices(deviates, deviates[first + turns * self.has_direction])

    def unit_cholesky_factors(self, entries: Array) -> Array:
        """From the entries of a matrix, turns by cells, the same of each unit's Cholesky factor."""
        blocks = np.tile(np.eye(self.n_directions), (self.n_units, 1, 1))
        blocks[self.design.unit_of_cell, self.direction_of_cell] = entries.T
        return np.linalg.cholesky(blocks)[self.design.unit_of_cell, self.direction_of_cell].T


class FiniteDifferenceLikelihood(ConditionalLikelihood):
    """It serves one set of loadings."""

    def __init__(
        self, turns: FiniteDifferencePlan, phi: BaselineAndAncillary | StepRowBaseline, theta: Array, predictor: Array
    ) -> None:
        self._turns = turns
        self._phi = phi
        self._theta = theta
        self._predictor = predictor
        self.unit_loglik, self.gradient = turns.likelihood.loglik_and_gradient(predictor, phi, theta)
        self.value = float(self.unit_loglik.sum())
        self._bends: list[Array] = []  # for each turn, minus the change in the slopes by predictor

    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        return self._turns.likelihood.hessian_vector_product(self._predictor, self._phi, self._theta, direction)

    def _second_difference(self, step: Array) -> PredictorGradient:
        _, ahead = self._turns.likelihood.loglik_and_gradient(self._predictor + step, self._phi, self._theta)
        _, behind = self._turns.likelihood.loglik_and_gradient(self._predictor - step, self._phi, self._theta)
        return ahead.plus(behind).plus(self.gradient.scaled_by(-2))

    def information(self, loadings: ScaledRandomEffectsDesign) -> Array:
        turns = self._turns
        turn = turns.direction_of_cell[loadings.design.cell_index]
        self._bends = [
            -self.hessian_vector_product(loadings.rowwise_dot(turn == k)).grad_predictor
            for k in range(turns.n_directions)
        ]
        entries = np.array([loadings.rmatvec_by_cell(bend) for bend in self._bends])
        return np.bincount(
            turns.entry_indices[turns.is_lower_triangle],
            entries[turns.is_lower_triangle],
            len(loadings.design.pattern.row_indices),
        )

    def trace_gradient(self, loadings: ScaledRandomEffectsDesign, matrix: Array) -> tuple[PredictorGradient, Array]:
        """The trace is minus the sum of the second derivatives along the columns of each unit's root of the matrix."""
        cell = loadings.design.cell_index
        entries = matrix[self._turns.entry_indices] * self._turns.has_direction
        by_loadings = np.zeros(cell.shape)
        total = self.gradient.scaled_by(0.0)
        for bend, of_turn, column in zip(self._bends, entries, self._turns.unit_cholesky_factors(entries), strict=True):
            by_loadings += 2 * bend[:, None] * of_turn[cell]
            total = total.plus(self._second_difference(_STEP * loadings.rowwise_dot(column[cell])))
        return total.scaled_by(-1 / _STEP**2), by_loadings


class FiniteDifferenceStepLikelihood(FiniteDifferenceLikelihood):
    """With the nonparametric baseline. It has what a search for the jumps needs of a ``Proportional``."""

    def __init__(self, turns: FiniteDifferencePlan, baseline: StepRowBaseline, theta: Array, predictor: Array) -> None:
        super().__init__(turns, baseline, theta, predictor)
        self.baseline = baseline
        self.value += float(baseline.event_log_hazard)
        self.expected_events_by_time = baseline.grad_event_log_hazard - self.gradient.grad_phi

    def jump_hessian_vector_product(self, direction: Array) -> PredictorGradient:
        def slopes_after(move: Array) -> PredictorGradient:
            _, slopes = self._turns.likelihood.loglik_and_gradient(
                self._predictor, self.baseline.with_log_jump_step(move), self._theta
            )
            return slopes

        return directional_derivative(slopes_after, direction)
