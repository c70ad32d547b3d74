"""New rows for a hand-written model, described by values for its containers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array, TableLike
from bayesfrail.bayes.custom.draw_function import ArraysByName
from bayesfrail.bayes.custom.row_graph import GRAPH_ERRORS, RowParameterGraph, TabulatedParameters
from bayesfrail.bayes.model import containers
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError, spelling_suggestion
from bayesfrail.io import columns
from bayesfrail.model.model import Model


def _as_fitted(name: str, given: ArrayLike, fitted: Array) -> Array:
    """New values for a container, in its type."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} in newdata must be numbers, coded as in the model's pm.Data.") from None
    if not np.isfinite(values).all():
        raise DataError(f"{name} in newdata is missing or infinite at {np.argwhere(~np.isfinite(values))[0].tolist()}.")
    if fitted.dtype.kind != "f":
        if (values.astype(fitted.dtype) != values).any():
            raise DataError(f"{name} in newdata must fit the type of the model's pm.Data, {fitted.dtype}.")
        if (values < 0).any() and (fitted >= 0).all():
            raise DataError(f"{name} in newdata is negative, and as an index would count from the end.")
    if values.ndim not in (0, fitted.ndim):
        raise DataError(f"{name} in newdata must have {fitted.ndim} dimensions, as its pm.Data has.")
    return values.astype(fitted.dtype)


@dataclass(frozen=True)
class NewDataReader:
    """Reads ``newdata`` for one model.

    Attributes
    ----------
    graph : RowGraph
    data : SurvivalData
        The rows fitted.
    names : frozenset of str
        Of all the model's containers, whether or not the hazard depends on them.
    cluster_names : tuple of str
        Under which new rows may give their clusters' labels.
    source : Model, optional
        The one that ``build_model`` was given, whose formula fills the containers.
    """

    graph: RowParameterGraph
    data: SurvivalData
    container_names: frozenset[str]
    cluster_column_names: tuple[str, ...]
    formula_model: Model | None

    @property
    def _formula_columns(self) -> list[str]:
        if self.formula_model is None:
            return []
        data = self.formula_model.data
        return [
            *data.design.input_columns,
            *(name for term in self.formula_model.groups.latent_terms for name in data.grouping_columns(term.grouping)),
        ]

    def is_known_name(self, name: str) -> bool:
        """Whether ``newdata`` can give it."""
        return name in self._known

    @property
    def _known(self) -> list[str]:
        return [*self.container_names, *self.cluster_column_names, *self._formula_columns]

    def _named(self, newdata: TableLike) -> dict[str, ArrayLike]:
        """A frame may have columns to spare, but a dict's every key must mean something."""
        if not isinstance(newdata, Mapping):
            return dict(columns.as_frame(newdata).items())
        for name in newdata:
            if not self.is_known_name(name):
                raise DataError(
                    f"The model has no pm.Data named {name!r}, and newdata can change nothing else. "
                    "It has: "
                    f"{columns.format_values(sorted(self.container_names), 20) or 'none'}."
                    f"{spelling_suggestion(name, self._known)}"
                )
        return dict(newdata)

    def _is_by_row(self, name: str) -> bool:
        return len(self.data.rows) in self.graph.container_values[name].shape

    def _changed(self, named: Mapping[str, ArrayLike], index: pd.Index) -> dict[str, Array]:
        """The containers' new values. A scalar stands for every row."""
        if self.formula_model is not None and "covariates" not in named:
            in_formula = {name: np.asarray(named[name]) for name in self._formula_columns if name in named}
            named = {**named, **containers.new_design_arrays(pd.DataFrame(in_formula, index), self.formula_model)}
        changed = {}
        for name in self.graph.container_values.keys() & named.keys():
            fitted = self.graph.container_values[name]
            changed[name] = _as_fitted(name, named[name], fitted)
            if changed[name].ndim < fitted.ndim:
                shape = len(index) if fitted.shape == (len(self.data.rows),) else fitted.shape
                changed[name] = np.full(shape, changed[name])
        return changed

    def _count(self, named: Mapping[str, ArrayLike]) -> int:
        """Of the new rows."""
        fitted_rows = len(self.data.rows)
        lengths = {}
        for name, values in named.items():
            shape = np.shape(values)
            if name not in self.graph.container_values:
                if shape and (name in self.cluster_column_names or name not in self.container_names):
                    lengths[name] = shape[0]
            elif self._is_by_row(name) and len(shape) == self.graph.container_values[name].ndim:
                lengths[name] = shape[self.graph.container_values[name].shape.index(fitted_rows)]
        if len(set(lengths.values())) > 1:
            raise DataError(f"The values in newdata have different numbers of rows: {lengths}.")
        if 0 in lengths.values():
            raise DataError("newdata has no rows.")
        gives_a_row = any(
            name in self.cluster_column_names or name not in self.graph.container_values for name in named
        )
        gives_a_row |= any(self._is_by_row(name) for name in self.graph.container_values.keys() & named.keys())
        return next(iter(lengths.values()), 1 if gives_a_row else fitted_rows)

    def _check_rows(self, changed: ArraysByName, rows: int, may_keep: bool) -> int:
        """Refuse what does not give so many rows. Returns the number of values of ``theta``.

        If ``may_keep``, a container that is left out keeps the values fitted.
        """
        by_row = self.graph.required_containers("eta") | self.graph.required_containers("phi")
        left_out = sorted(name for name in by_row if self._is_by_row(name) and name not in changed)
        if left_out and not may_keep:
            raise DataError(f"newdata has no values for the model's pm.Data {', '.join(map(repr, left_out))}.")
        advice = "Whatever varies by row must be in a pm.Data, and newdata must give it."
        try:
            first = self.graph.evaluate_first_draw(changed)
        except GRAPH_ERRORS as error:
            reason, *_ = str(error).splitlines()
            raise DataError(f"The model cannot be worked out for newdata: {reason} {advice}") from error
        for part in (first.eta, first.phi):
            if len(part) != 1 and (len(part) != rows or not by_row & changed.keys()):
                raise DataError(f"The model still describes the {len(part):,} rows fitted. {advice}")
        return len(first.theta)

    def _check_borrows_nothing(self, changed: ArraysByName) -> None:
        """As many rows as were fitted would line up with an array by row that is in no container. One fewer do not."""
        rows = len(self.data.rows)
        fewer = {
            name: np.delete(values, -1, self.graph.container_values[name].shape.index(rows))
            if self._is_by_row(name)
            else values
            for name, values in changed.items()
        }
        self._check_rows(fewer, rows - 1, may_keep=False)

    def _check_rows_are_apart(self, changed: ArraysByName) -> None:
        """Refuse to change a container through which a row's answer would depend on the other new rows."""
        for name, values in changed.items():
            is_new = not np.array_equal(values, self.graph.container_values[name])
            if is_new and self._is_by_row(name) and self.graph.has_cross_row_dependence(name):
                raise DataError(
                    f"In this model a row's hazard depends on {name!r} in other rows, so newdata cannot change it. "
                    "Work out what it takes from them beforehand, as a number or a pm.Data of its own, and call "
                    "bf.from_pymc(model, fit.idata)."
                )

    def _labels(self, named: Mapping[str, ArrayLike], rows: int) -> Array | None:
        """Of the new rows' clusters."""
        name = next((name for name in self.cluster_column_names if name in named), None)
        return None if name is None else np.broadcast_to(np.asarray(named[name]), rows)

    def _known_clusters(self, labels: Array | None, reason: str) -> Array:
        if labels is None:
            raise DataError(f"{reason}, so newdata needs each row's cluster, as {self.cluster_column_names[0]!r}.")
        return self.data.find_clusters({self.data.cluster_name: labels})

    def _theta_of_row(self, thetas: int, changed: ArraysByName, labels: Array | None, rows: int) -> Array:
        """Which of the values of ``theta`` each new row has."""
        if thetas == 1:
            return np.zeros(rows, np.int64)
        if self.graph.required_containers("theta") & changed.keys():
            place = np.arange(rows) if labels is None else np.unique(labels, return_inverse=True)[1]
            if thetas != place.max() + 1:
                raise DataError(f"newdata gives {thetas:,} values of theta for {place.max() + 1:,} clusters.")
            return place
        place = self._known_clusters(labels, "theta varies by cluster")
        if (place < 0).any():
            raise DataError(
                f"theta is known only for the clusters fitted, which row {np.argmin(place)} of newdata is not in. "
                "Give the pm.Data that theta depends on."
            )
        return place

    def read(self, newdata: TableLike, conditional: bool) -> tuple[TabulatedParameters, Array | None, pd.DataFrame]:
        """The new rows' parameters, their clusters if they are wanted, and the columns that describe them."""
        named = self._named(newdata)
        rows = self._count(named)
        index = newdata.index if isinstance(newdata, pd.DataFrame) else pd.RangeIndex(rows)
        changed = self._changed(named, index)
        labels = self._labels(named, rows)
        alters_rows_fitted = isinstance(newdata, Mapping) and bool(changed) and rows == len(self.data.rows)
        self._check_rows_are_apart(changed)
        thetas = self._check_rows(changed, rows, may_keep=alters_rows_fitted)
        if rows == len(self.data.rows) and not alters_rows_fitted:
            self._check_borrows_nothing(changed)
        cluster = self._known_clusters(labels, "The prediction is conditional") if conditional else None
        listing = self.graph.tabulate(changed, self._theta_of_row(thetas, changed, labels, rows))

        shown = {name: np.asarray(values) for name, values in named.items() if np.shape(values) in [(), (rows,)]}
        if labels is not None:
            shown[self.data.cluster_name] = labels
        return listing, cluster, pd.DataFrame(shown, index)
