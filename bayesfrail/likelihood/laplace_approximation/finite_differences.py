"""The likelihood given the group effects, for any model, from differences of the kernels' exact gradient.

Units are independent, so one pair of gradients moves a different deviate in each. The cost is that of a gradient times
the most cells that a unit has.
"""

from typing import Any, Protocol

import numpy as np

from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.marginal import Conditional
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import StepRows
from bayesfrail.likelihood.laplace_approximation.random_effects_design import LatentDesign, Loadings
from bayesfrail.likelihood.parametric import Given, Slopes, change_along
from bayesfrail.limits import MAX_CELLS, check_size
from bayesfrail.model.model import Model

_STEP = 3e-3  # of a second difference, in the deviates' standard errors


class OfPredictors(Protocol):
    """A likelihood whose caller works out the predictors, as ``Likelihood.without_covariates`` is."""

    def at_predictor(self, predictor: Array, phi: Any, theta: Array) -> tuple[Array, Slopes]: ...

    def change(self, predictor: Array, phi: Any, theta: Array, direction: Array) -> Slopes: ...


class Turns:
    """What does not depend on the parameters. A cell's *turn* is its place among those of its unit.

    Attributes
    ----------
    of_cell : array
    count : int
    has_partner, is_below, places : array
        Turns by cells: whether the cell's unit has that turn; whether it is no later than its own; and the place of
        the two cells' entry in the pattern.
    """

    def __init__(self, model: Model, design: LatentDesign, likelihood: OfPredictors) -> None:
        bounds, deviates = design.by_unit
        sizes = np.diff(bounds)
        self.design = design
        self.count = int(sizes.max())
        self.units = len(sizes)
        remedy = f"Some of the clusters in '{model.data.cluster_name}' span many groups: write them as a group term."
        check_size(max(self.units * self.count, len(design.unit)) * self.count, MAX_CELLS, "values to hold", remedy)
        self.likelihood = likelihood
        first = bounds[design.unit_of_cell]
        turns = np.arange(self.count)[:, None]
        self.of_cell = np.arange(len(deviates)) - first
        self.has_partner = turns < sizes[design.unit_of_cell]
        self.is_below = turns <= self.of_cell
        self.places = design.pattern.places(deviates, deviates[first + turns * self.has_partner])

    def roots(self, entries: Array) -> Array:
        """From the entries of a matrix, turns by cells, the same of each unit's Cholesky factor."""
        blocks = np.tile(np.eye(self.count), (self.units, 1, 1))
        blocks[self.design.unit_of_cell, self.of_cell] = entries.T
        return np.linalg.cholesky(blocks)[self.design.unit_of_cell, self.of_cell].T


class Differenced(Conditional):
    """It serves one set of loadings."""

    def __init__(self, turns: Turns, phi: Given | StepRows, theta: Array, predictor: Array) -> None:
        self._turns = turns
        self._phi = phi
        self._theta = theta
        self._predictor = predictor
        self.terms, self.slopes = turns.likelihood.at_predictor(predictor, phi, theta)
        self.value = float(self.terms.sum())
        self._bends: list[Array] = []  # for each turn, minus the change in the slopes by predictor

    def change(self, direction: Array) -> Slopes:
        return self._turns.likelihood.change(self._predictor, self._phi, self._theta, direction)

    def _second_difference(self, step: Array) -> Slopes:
        _, ahead = self._turns.likelihood.at_predictor(self._predictor + step, self._phi, self._theta)
        _, behind = self._turns.likelihood.at_predictor(self._predictor - step, self._phi, self._theta)
        return ahead.plus(behind).plus(self.slopes.times(-2))

    def information(self, loadings: Loadings) -> Array:
        turns = self._turns
        turn = turns.of_cell[loadings.design.cell]
        self._bends = [-self.change(loadings.weighed(turn == k)).by_predictor for k in range(turns.count)]
        entries = np.array([loadings.to_cells(bend) for bend in self._bends])
        return np.bincount(turns.places[turns.is_below], entries[turns.is_below], len(loadings.design.pattern.rows))

    def trace_slopes(self, loadings: Loadings, matrix: Array) -> tuple[Slopes, Array]:
        """The trace is minus the sum of the second derivatives along the columns of each unit's root of the matrix."""
        cell = loadings.design.cell
        entries = matrix[self._turns.places] * self._turns.has_partner
        by_loadings = np.zeros(cell.shape)
        total = self.slopes.times(0.0)
        for bend, of_turn, column in zip(self._bends, entries, self._turns.roots(entries), strict=True):
            by_loadings += 2 * bend[:, None] * of_turn[cell]
            total = total.plus(self._second_difference(_STEP * loadings.weighed(column[cell])))
        return total.times(-1 / _STEP**2), by_loadings


class DifferencedSteps(Differenced):
    """With the nonparametric baseline. It has what a search for the jumps needs of a ``Proportional``."""

    def __init__(self, turns: Turns, baseline: StepRows, theta: Array, predictor: Array) -> None:
        super().__init__(turns, baseline, theta, predictor)
        self.baseline = baseline
        self.value += float(baseline.of_events)
        self.expected = baseline.events_by_phi - self.slopes.by_phi

    def change_with_jumps(self, direction: Array) -> Slopes:
        def slopes_after(move: Array) -> Slopes:
            _, slopes = self._turns.likelihood.at_predictor(self._predictor, self.baseline.moved(move), self._theta)
            return slopes

        return change_along(slopes_after, direction)
