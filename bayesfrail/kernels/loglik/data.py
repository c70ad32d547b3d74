"""The arrays of data that the likelihood takes, which are declared only here.

The PyMC variable, its ``pm.Data`` containers, the PyTensor op and maximum likelihood all pass ``RowColumns`` as a unit,
and take each column's dtype and number of dimensions from its annotation. So a new column is a field here, its value in
``likelihood.parametric.row_columns``, and its use in the kernels.
"""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Array3D, IndexMatrix, IndexVector, Matrix, Vector


class RowColumns(NamedTuple):
    """What describes each row, apart from its response. The fields are NumPy arrays or PyTensor variables.

    The rows are on the last axis. A column that has a default is optional. If omitted, its first axis has length 0.

    Attributes
    ----------
    cluster, stratum
        ``(n_rows,)``: indices from 0.
    covariates
        ``(n_coefficients, n_rows)``.
    group_covariates, effect_index
        ``(n_effect_columns, n_rows)``: the entries in each row of the random effects' design ``Z``, and their indices
        in the vector of all the effects.
    """

    cluster: IndexVector
    stratum: IndexVector
    covariates: Matrix
    group_covariates: Matrix = np.zeros((0, 0))
    effect_index: IndexMatrix = np.zeros((0, 0), np.int64)

    def take(self, rows: slice) -> "RowColumns":
        return RowColumns(*(column[..., rows] for column in self))


class LikelihoodData(NamedTuple):
    """The data of a likelihood, with the rows in any order. The fields are NumPy arrays or PyTensor variables.

    Attributes
    ----------
    log_time
        ``(n_rows,)``: the log time until which the row is known to have been free of the event.
    log_entry
        ``(n_rows,)``: the log time at which the row came at risk. It is empty if all did so at time 0.
    log_upper
        ``(n_rows,)``: the log of the end of an interval-censored row's interval, and ``-inf`` in other rows. It is
        empty if no row is interval-censored.
    exact
        ``(n_rows,)``: 1 where the event happened at the row's time, and else 0.
    basis
        The basis functions of a flexible baseline, as its kernel takes them.
    log_unit
        ``(1,)``: the log of the unit in which the baseline's kernel measures time. The times above are in the user's.
    columns : RowColumns
    """

    log_time: Vector
    log_entry: Vector
    log_upper: Vector
    exact: IndexVector
    basis: Array3D
    log_unit: Vector
    columns: RowColumns


N_FIELDS_BEFORE_COLUMNS = len(LikelihoodData._fields) - 1


class ArrayType(NamedTuple):
    """The element type and the number of dimensions of an array."""

    dtype: str
    ndim: int


def array_types(record: type[tuple]) -> dict[str, ArrayType]:
    """Return the type of each array in a NamedTuple, by name, from annotations such as ``Vector``.

    The arrays of a nested NamedTuple come in its place, as in ``flatten``.
    """
    types = {}
    for name, annotation in record.__annotations__.items():
        if metadata := get_args(annotation):
            letter, ndim = metadata[-1]  # such as "f2", for a matrix of floats
            types[name] = ArrayType("int64" if letter == "i" else "float64", int(ndim))
        else:
            types |= array_types(annotation)
    return types


def flatten(record: tuple) -> list[Array]:
    """Return the arrays of a NamedTuple, with those of any nested one in its place: the order of an op's inputs."""
    return [array for field in record for array in (flatten(field) if isinstance(field, tuple) else [field])]


def unflatten_data(arrays: Sequence[Array]) -> LikelihoodData:
    """Invert ``flatten`` for a ``LikelihoodData``."""
    return LikelihoodData._make([*arrays[:N_FIELDS_BEFORE_COLUMNS], RowColumns(*arrays[N_FIELDS_BEFORE_COLUMNS:])])
