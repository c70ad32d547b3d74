"""A model whose rows' hazards follow from no formula, and are instead listed under each value of its parameters.

Rows that have the same predictor under every value are of one *kind*, and ``Parameters.beta`` has a column for each
kind. Rows that have the same baseline and ``theta`` are in one stratum.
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


def tabulated_rows(kind: Array, stratum: Array, index: pd.Index) -> DesignRows:
    """A row's kind is its one covariate."""
    return DesignRows(kind[None].astype(float), np.zeros(len(kind)), stratum, index)


def table_columns_of_rows(rows: DesignRows) -> Array:
    """The inverse of ``listed_rows``."""
    (kind,) = rows.X
    return kind.astype(np.int64)


class TabulatedPredictor(LinearPredictor):
    """It looks each row up."""

    def centred_covariates(self, rows: DesignRows) -> Array:
        return np.zeros((0, len(rows)))

    def __call__(self, beta: Array, rows: DesignRows) -> Array:
        return beta[:, table_columns_of_rows(rows)]

    def kernel_inputs(self, beta: Array, rows: DesignRows) -> tuple[Array, Array | None]:
        return np.zeros(0), beta[table_columns_of_rows(rows)]


@dataclass(frozen=True)
class TabulatedModel(Model):
    """It has no parameters to report.

    Attributes
    ----------
    plain : Model
        The same data and laws, before the rows were listed.
    """

    base_model: Model = field(kw_only=True)

    @classmethod
    def from_model(cls, plain: Model, kind: Array, stratum: Array, inputs: Sequence[str]) -> "TabulatedModel":
        """``kind`` and ``stratum`` are by row, and ``inputs`` are the columns of the data that tell rows apart."""
        design = copy.copy(plain.data.design)
        design.rows = tabulated_rows(kind, stratum, design.rows.index)
        design.input_columns = list(inputs)
        predictor = TabulatedPredictor("eta", [], np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
        event = replace(
            plain.event, data=replace(plain.data, design=design), predictor=predictor, groups=GroupStructure()
        )
        return cls((event,), plain.frailty, plain.delayed_entry, base_model=plain)

    @cached_property
    def layout(self) -> ParameterLayout:
        return ParameterLayout([])

    def to_link_scale(self, parameters: Parameters) -> Array:
        return np.zeros((len(parameters), 0))
