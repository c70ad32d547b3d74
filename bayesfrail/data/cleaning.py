"""From the user's table to the columns and rows that a formula uses, in plain types."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data import columns
from bayesfrail.data.formula import Formula, variables
from bayesfrail.errors import DataError, warn


def _read_as_numbers(formula: Formula, source: pd.DataFrame, covariates: bool) -> set[str]:
    """The columns whose text, if they hold text, stands for numbers where it can."""
    numeric = [part for role, part in formula.response.items() if role != "status"]
    numeric += formula.offset
    numeric += [part for part in formula.expressions() if part.column is None]
    if covariates:
        numeric += formula.factors
    labels = {name for part in formula.expressions() for name in part.labels()}
    return set(variables(numeric, source.columns)) - labels


def clean(formula: Formula, source: pd.DataFrame, covariates: bool) -> pd.DataFrame:
    """The formula's columns. With ``covariates=False`` those on its right side are labels of groups."""
    as_numbers = _read_as_numbers(formula, source, covariates)
    cleaned = {}
    for name in variables(formula.expressions(), source.columns):
        cleaned[name] = columns.plain(columns.find_column(source, name), as_labels=name not in as_numbers)
    return columns.table(cleaned, source.index)


def find_missing(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """For each column that lacks values, the rows that cannot be used for it."""
    missing = {name: column.isna().to_numpy() for name, column in frame.items() if column.hasnans}
    if "lower" not in formula.response:
        return missing
    # One missing bound of an interval means censoring; two say nothing.
    lower = formula.response["lower"].variables(frame.columns)
    upper = formula.response["upper"].variables(frame.columns)
    neither = frame[lower].isna().any(axis=1).to_numpy() & frame[upper].isna().any(axis=1).to_numpy()
    return {name: gone & neither if name in lower + upper else gone for name, gone in missing.items()}


def usable_rows(missing: Mapping[str, Array], wanted: Array) -> tuple[Array, int]:
    """Which ``wanted`` rows are complete, and how many rows are not. It warns of those."""
    dropped = np.logical_or.reduce([np.zeros(len(wanted), bool), *missing.values()])
    counts = ", ".join(f"{name}: {gone.sum():,}" for name, gone in missing.items() if gone.any())
    keep = wanted & ~dropped
    if not keep.any():
        raise DataError(
            f"No rows are left: each has a weight of 0 or a missing value ({counts}). Drop or fill in those columns."
        )
    if dropped.any():
        warn(f"Dropped {dropped.sum():,} of {len(wanted):,} rows with missing values ({counts}).")
    return keep, int(dropped.sum())
