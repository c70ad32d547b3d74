"""Each row's parameters under each posterior draw, evaluated from the graph of a ``pm.Model``.

``eta`` is the linear predictor, ``phi`` the baseline's unconstrained parameters and ``theta`` the frailty's parameter.
A *container* is a ``pm.Data``, and ``new_values`` overrides some containers by name.
"""

import contextlib
import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.bayes.custom.draw_function import GRAPH_ERRORS, ArraysByName, PerDrawEvaluator
from bayesfrail.bayes.custom.new_levels import LevelLookups
from bayesfrail.bayes.distributions.arguments import is_absent
from bayesfrail.bayes.distributions.clustered import get_rv_arguments
from bayesfrail.errors import DataError
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.parameters import Parameters


class RowParameters(NamedTuple):
    """The rows' parameters under one draw.

    ``eta`` is ``(n_rows,)``, ``phi`` ``(n_rows, n_phi)`` and ``theta`` ``(n_clusters,)``. A first axis of length 1
    serves every row or cluster.
    """

    eta: Array
    phi: Array
    theta: Array


class TabulatedParameters(NamedTuple):
    """The parameters of a ``TabulatedModel``, and each row's predictor and stratum among them, ``(n_rows,)``."""

    parameters: Parameters
    predictor_index: Array
    stratum: Array


class _DistinctRows:
    """A table of some values under each draw, in which the rows that agree under every draw so far share a column.

    Attributes
    ----------
    table : array
        ``(n_draws, n_columns, n_values)``.
    column : array
        Each row's column, ``(n_rows,)``; or ``(1,)``, if the values are given once for all the rows.
    """

    def __init__(self, n_draws: int, first: Array) -> None:
        self.table = np.empty((n_draws, 1, first.shape[1]))
        self.column = np.zeros(len(first), np.int64)
        self._first_rows = np.zeros(1, np.int64)
        self._n_filled = 0

    def _split_columns(self, bits: Array) -> None:
        """Split each column among the rows whose ``bits`` differ. Columns are in the order of their first rows."""
        keys = np.column_stack([self.column, bits])
        _, first_rows, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._first_rows, column = np.unique(first_rows[inverse.ravel()], return_inverse=True)
        n_draws, _, n_values = self.table.shape
        _check_size(n_draws * len(self._first_rows) * n_values)
        filled = self.table[: self._n_filled, self.column[self._first_rows]]
        self.table = np.empty((n_draws, len(self._first_rows), n_values))
        self.table[: self._n_filled] = filled
        self.column = column

    def append(self, values: Array) -> None:
        """Add the next draw's values, ``(len(column), n_values)``."""
        if len(self._first_rows) < len(values):
            bits = np.ascontiguousarray(values, float).view(np.int64)  # under which NaN equals itself
            if not np.array_equal(bits.take(self._first_rows, axis=0).take(self.column, axis=0), bits):
                self._split_columns(bits)
            values = values.take(self._first_rows, axis=0)
        self.table[self._n_filled] = values
        self._n_filled += 1


def _check_size(n_cells: int) -> None:
    check_size(n_cells, MAX_ARRAY_CELLS, "values for the distinct rows", "Use fewer draws, or fewer rows at once.")


def _stratum_values(drawn: RowParameters, theta_index: Array) -> Array:
    """Return ``phi`` and then ``theta`` as columns, for each row or else once for all."""
    if len(drawn.phi) == len(drawn.theta) == 1:
        return np.concatenate([drawn.phi, drawn.theta[None]], axis=1)
    return np.column_stack(
        [np.broadcast_to(drawn.phi, (len(theta_index), drawn.phi.shape[1])), drawn.theta[theta_index]]
    )


def _row_values(parameters: RowParameters, row: int) -> Array:
    """Return a vector of one row's ``eta`` and ``phi``, and of ``theta`` if all rows share it."""
    eta, phi, theta = parameters
    eta_and_phi = [part[min(row, len(part) - 1)] for part in (eta, phi)]
    return np.hstack([*eta_and_phi, theta if len(theta) == 1 else []])


class RowParameterGraph:
    """The part of a model's graph that leads from its free variables to a clustered variable's ``RowParameters``.

    A summary of a container, such as its mean, is always that of the ``n_rows`` fitted rows.

    Attributes
    ----------
    container_values : dict
        The fitted values of the containers in that part.
    row_axes : dict
        For each of them that is by row, the first axis whose length is ``n_rows``.
    lookups : LevelLookups
        Its indexings by containers, as in ``u[id]``.
    """

    def __init__(self, model: pm.Model, variable: TensorVariable, draws: ArraysByName, n_rows: int) -> None:
        arguments = get_rv_arguments(variable)
        eta = arguments.offset
        if not is_absent(arguments.beta):
            eta = eta + (arguments.beta[:, None] * arguments.columns.covariates).sum(axis=0)
        if not is_absent(arguments.effects):
            eta = eta + arguments.group_contribution()
        outputs = RowParameters(eta, arguments.phi[arguments.columns.stratum], pt.as_tensor(arguments.theta))
        self._evaluator = PerDrawEvaluator(model, outputs, draws, n_rows)
        self.container_values = self._evaluator.container_values
        self.row_axes = {
            name: values.shape.index(n_rows) for name, values in self.container_values.items() if n_rows in values.shape
        }
        self.lookups = LevelLookups(model, self._evaluator, draws)
        self._cross_row_dependence: dict[str, bool] = {}

    def with_new_levels(self, new_values: ArraysByName, as_given: Mapping[str, ArrayLike]) -> "RowParameterGraph":
        """Return a graph that has effects for the new levels in ``new_values``, or raise if they cannot be drawn."""
        extended = copy.copy(self)
        extended._evaluator = self.lookups.with_text_labels(as_given).extend(new_values)
        return extended

    def required_containers(self, field: str) -> set[str]:
        """Return the names of the containers that a field of ``RowParameters`` depends on."""
        return self._evaluator.containers_of([getattr(RowParameters(*self._evaluator.outputs), field)])

    def evaluate_first_draw(self, new_values: ArraysByName) -> RowParameters:
        return RowParameters(*self._evaluator.evaluate_first_draw(new_values))

    def has_cross_row_dependence(self, name: str) -> bool:
        """Return whether some row's hazard depends on the values that a container has in other rows."""
        if name not in self._cross_row_dependence:
            self._cross_row_dependence[name] = self._detect_cross_row_dependence(name)
        return self._cross_row_dependence[name]

    def _detect_cross_row_dependence(self, name: str) -> bool:
        """Return whether a row's hazard changes when the other rows get its value, or one above any fitted value.

        The rows that hold the container's least and greatest value are tried, under the first draw.
        """
        fitted = self.container_values[name]
        axis = self.row_axes[name]
        as_fitted = self.evaluate_first_draw({})

        def changes_row(values: Array, row: int) -> bool:
            altered = self.evaluate_first_draw({name: values})
            return not np.allclose(_row_values(altered, row), _row_values(as_fitted, row))

        for extreme in (fitted.argmin(), fitted.argmax()):
            row = int(np.unravel_index(extreme, fitted.shape)[axis])
            all_equal = fitted.take(np.full(fitted.shape[axis], row), axis)
            others_above_max = np.full_like(fitted, fitted.max() + 1)
            np.moveaxis(others_above_max, axis, 0)[row] = fitted.take(row, axis)
            try:
                if changes_row(all_equal, row):
                    return True
            except GRAPH_ERRORS:
                return True
            with contextlib.suppress(*GRAPH_ERRORS):  # an index, say, has no such value
                if changes_row(others_above_max, row):
                    return True
        return False

    def tabulate(self, new_values: ArraysByName, theta_index: Array) -> TabulatedParameters:
        """Return the distinct rows' parameters under every draw. ``theta_index`` is each row's index into ``theta``."""
        n_rows = len(theta_index)
        n_draws = len(next(iter(self._evaluator.draws.values())))
        first = self.evaluate_first_draw(new_values)
        predictors = _DistinctRows(n_draws, first.eta[:, None])
        strata = _DistinctRows(n_draws, _stratum_values(first, theta_index))
        with thread_pool.single_threaded_blas:
            for drawn in map(RowParameters._make, self._evaluator.evaluate_each_draw(new_values)):
                predictors.append(drawn.eta[:, None])
                strata.append(_stratum_values(drawn, theta_index))
        _check_size(predictors.table.size + strata.table.size)
        eta = predictors.table[..., 0]
        phi = np.ascontiguousarray(strata.table[..., :-1])
        theta = np.ascontiguousarray(strata.table[..., -1])
        predictor_index, stratum = (np.broadcast_to(rows.column, n_rows).copy() for rows in (predictors, strata))

        is_undefined = np.isnan(eta.min(axis=0))[predictor_index] | np.isnan(phi).any(axis=(0, 2))[stratum]
        if is_undefined.any():
            raise DataError(
                f"eta is NaN, or a baseline's parameter out of its range, in {is_undefined.sum():,} rows; "
                f"the first is row {np.argmax(is_undefined)}."
            )
        return TabulatedParameters(Parameters(eta, phi, theta).collapse_constant_theta(), predictor_index, stratum)
