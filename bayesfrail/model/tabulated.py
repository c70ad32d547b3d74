"""A model whose rows' hazards follow from no formula, and are instead tabulated under each parameter set.

``Parameters.beta`` is the table of linear predictors, ``(n_sets, n_table_columns)``. Rows that have the same predictor
under every parameter set share a column. Rows that have the same baseline and ``theta`` share a stratum.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.layout import ParameterLayout
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.terms.design import DesignRows


def tabulated_rows(table_column: Array, stratum: Array, index: pd.Index) -> DesignRows:
    """Return design rows whose one covariate is each row's column in the table. The arrays are ``(n_rows,)``."""
    return DesignRows(table_column[None].astype(float), np.zeros(len(table_column)), stratum, index)


def table_columns_of_rows(rows: DesignRows) -> Array:
    """Return each row's column in the table, as ``tabulated_rows`` stored it."""
    (table_column,) = rows.X
    return table_column.astype(np.int64)


class TabulatedPredictor(LinearPredictor):
    """A linear predictor that is looked up in the table, and not computed from covariates."""

    def centred_covariates(self, rows: DesignRows) -> Array:
        return np.zeros((0, len(rows)))

    def __call__(self, beta: Array, rows: DesignRows) -> Array:
        return beta[:, table_columns_of_rows(rows)]

    def kernel_inputs(self, beta: Array, rows: DesignRows) -> tuple[Array, Array | None]:
        return np.zeros(0), beta[table_columns_of_rows(rows)]


@dataclass(frozen=True)
class TabulatedModel(Model):
    """A model with tabulated hazards, which has no parameters to report.

    Attributes
    ----------
    base_model : Model
        The same data and distributions, before the rows were tabulated.
    """

    base_model: Model = field(kw_only=True)

    @classmethod
    def from_model(
        cls, model: Model, table_column: Array, stratum: Array, input_columns: Sequence[str]
    ) -> "TabulatedModel":
        """Tabulate a model, given each row's table column and stratum, both ``(n_rows,)``.

        ``input_columns`` names the columns of the data that tell rows apart.
        """
        design = copy.copy(model.data.design)
        design.rows = tabulated_rows(table_column, stratum, design.rows.index)
        design.input_columns = list(input_columns)
        predictor = TabulatedPredictor("eta", [], np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
        event = replace(
            model.event, data=replace(model.data, design=design), predictor=predictor, groups=GroupStructure()
        )
        return cls(event.data, (event,), model.frailty, model.delayed_entry, base_model=model)

    @cached_property
    def layout(self) -> ParameterLayout:
        return ParameterLayout([])

    def to_link_scale(self, parameters: Parameters) -> Array:
        return np.zeros((len(parameters), 0))
