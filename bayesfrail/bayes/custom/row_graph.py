"""What a ``pm.Model`` says of each row under each posterior draw, for the data that it held or for others."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.custom.draw_function import ArraysByName, PerDrawEvaluator
from bayesfrail.bayes.distributions.arguments import is_absent
from bayesfrail.bayes.distributions.clustered import get_rv_arguments
from bayesfrail.errors import DataError
from bayesfrail.limits import MAX_ARRAY_CELLS, check_size
from bayesfrail.model.parameters import Parameters

GRAPH_ERRORS = (ValueError, IndexError, AssertionError)  # how a graph shows that some data do not fit it


class RowParameters(NamedTuple):
    """Under one draw: the predictor and ``phi`` by row, and ``theta`` by cluster. One of length 1 serves all."""

    eta: Array
    phi: Array
    theta: Array


class TabulatedParameters(NamedTuple):
    """The parameters of a ``TabulatedModel``, and each row's place among them."""

    parameters: Parameters
    predictor_index: Array
    stratum: Array


def _mixed_in(hashes: Array, values: Array) -> Array:
    """Each row's hash, after one more of its numbers."""
    return pd.util.hash_array(hashes + np.ascontiguousarray(values, float).view(np.uint64))


def _distinct(hashes: Array) -> tuple[Array, Array]:
    """The first row that has each hash, and each row's place among those."""
    _, first, place = np.unique(hashes, return_index=True, return_inverse=True)
    return first, place


class RowParameterGraph:
    """The part of a model that leads from its free variables to one clustered variable of so many ``rows``.

    A summary of a container, such as its mean, is always that of the data fitted.

    Attributes
    ----------
    data : dict
        The values that the containers in that part held when this was made.
    """

    def __init__(self, model: pm.Model, variable: TensorVariable, draws: ArraysByName, rows: int) -> None:
        given = get_rv_arguments(variable)
        eta = given.offset
        if not is_absent(given.beta):
            eta = eta + (given.beta[:, None] * given.covariates).sum(axis=0)
        if not is_absent(given.effects):
            eta = eta + given.group_contribution()
        self._function = PerDrawEvaluator(
            model, RowParameters(eta, given.phi[given.stratum], pt.as_tensor(given.theta))
        )
        self._function.freeze_data_summaries(draws, rows)
        self._draws = draws
        self._rows = rows
        self.container_values = self._function.container_values

    def required_containers(self, part: str) -> set[str]:
        """The containers that a field of ``RowParameters`` depends on."""
        return self._function.required_containers(RowParameters._fields.index(part))

    def evaluate_first_draw(self, changed: ArraysByName) -> RowParameters:
        """Under the first draw, with the containers ``changed``."""
        return RowParameters(*self._function.evaluate_first_draw(self._draws, changed))

    def _first_of_row(self, changed: ArraysByName, row: int) -> Array:
        """The predictor and ``phi`` of one row, and ``theta`` if it is the same for all."""
        eta, phi, theta = self.evaluate_first_draw(changed)
        own = [part[min(row, len(part) - 1)] for part in (eta, phi)]
        return np.hstack([*own, theta if len(theta) == 1 else []])

    def _changes_row(self, changed: ArraysByName, row: int) -> bool:
        return not np.allclose(self._first_of_row(changed, row), self._first_of_row({}, row))

    def has_cross_row_dependence(self, name: str) -> bool:
        """Whether a container by row gives some row a hazard that depends on its values in other rows.

        That shows if the hazard changes when the others are given this row's value, or one beyond any that was fitted.
        The rows of the least and the greatest value are tried.
        """
        fitted = self.container_values[name]
        axis = fitted.shape.index(self._rows)
        for extreme in (fitted.argmin(), fitted.argmax()):
            row = int(np.unravel_index(extreme, fitted.shape)[axis])
            all_alike = fitted.take(np.full(self._rows, row), axis)
            others_beyond = np.full_like(fitted, fitted.max() + 1)
            np.moveaxis(others_beyond, axis, 0)[row] = fitted.take(row, axis)
            try:
                if self._changes_row({name: all_alike}, row):
                    return True
            except GRAPH_ERRORS:
                return True
            with contextlib.suppress(*GRAPH_ERRORS):  # an index, say, has no such value
                if self._changes_row({name: others_beyond}, row):
                    return True
        return False

    def _each(self, changed: ArraysByName, theta_of_row: Array) -> Iterator[RowParameters]:
        """With everything by row."""
        rows = len(theta_of_row)
        for eta, phi, theta in self._function.evaluate_each_draw(self._draws, changed):
            yield RowParameters(
                np.broadcast_to(eta, rows), np.broadcast_to(phi, (rows, phi.shape[1])), theta[theta_of_row]
            )

    def tabulate(self, changed: ArraysByName, theta_of_row: Array) -> TabulatedParameters:
        """Under every draw. One pass finds the rows that are always alike, and a second keeps one of each."""
        eta_hashes = law_hashes = np.zeros(len(theta_of_row), np.uint64)
        count = 0
        for drawn in self._each(changed, theta_of_row):
            eta_hashes = _mixed_in(eta_hashes, drawn.eta)
            for values in (*drawn.phi.T, drawn.theta):
                law_hashes = _mixed_in(law_hashes, values)
            count += 1
        of_kind, kind = _distinct(eta_hashes)
        of_stratum, stratum = _distinct(law_hashes)

        width = drawn.phi.shape[1]
        cells = count * (len(of_kind) + len(of_stratum) * (width + 1))
        check_size(cells, MAX_ARRAY_CELLS, "values for the distinct rows", "Use fewer draws, or fewer rows at once.")
        eta = np.empty((count, len(of_kind)))
        phi = np.empty((count, len(of_stratum), width))
        theta = np.empty((count, len(of_stratum)))
        for k, drawn in enumerate(self._each(changed, theta_of_row)):
            eta[k] = drawn.eta[of_kind]
            phi[k] = drawn.phi[of_stratum]
            theta[k] = drawn.theta[of_stratum]

        undefined = np.isnan(eta).any(axis=0)[kind] | np.isnan(phi).any(axis=(0, 2))[stratum]
        if undefined.any():
            raise DataError(
                f"eta is NaN, or a baseline's parameter out of its range, in {undefined.sum():,} rows; "
                f"the first is row {np.argmax(undefined)}."
            )
        return TabulatedParameters(Parameters(eta, phi, theta).collapse_constant_theta(), kind, stratum)
