"""Converting new data to the types and spellings of the fitted columns."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesfrail._types import TableLike
from bayesfrail.errors import DataError
from bayesfrail.io import columns, dates, labels


def _as_fitted_labels(column: pd.Series, fitted: pd.Series) -> pd.Series:
    column = columns.normalize_dtype(column, as_labels=True)
    if not isinstance(fitted.dtype, pd.CategoricalDtype):
        return labels.respell_as_known(column, pd.Index(fitted.dropna().unique()))
    known = fitted.cat.categories
    column = labels.respell_as_known(column, known)
    unseen = column[column.notna() & ~column.isin(known)].unique()
    if not len(unseen):
        return column.astype(fitted.dtype)
    return column.astype(pd.CategoricalDtype([*known, *unseen]))  # unordered, since their place is unknown


def _as_fitted_dates(column: pd.Series) -> pd.Series:
    column = columns.normalize_dtype(column, as_labels=True)
    if labels.is_text(column) and dates.has_parsable_dates(column):
        return dates.parse_dates(dates.DateStrings.from_column(column), None)
    parsed = dates.parse_yyyymmdd(column)
    return column if parsed is None else parsed


def _as_fitted_numbers(column: pd.Series, fitted: pd.Series) -> pd.Series:
    column = columns.normalize_dtype(column)
    if column.dtype.kind not in "biuf":
        column = pd.Series(columns.to_float_array(column, column.name), column.index)
    if fitted.dtype.kind == "b":
        return column.astype(bool) if column.isin([0, 1]).all() else column
    return column.astype(np.int64) if column.dtype.kind == "b" else column


def clean_new_data(data: TableLike, fitted: pd.DataFrame, identifiers: Collection[str | None] = ()) -> pd.DataFrame:
    """Return the columns of new data that ``fitted`` has, in the same types and spellings.

    The columns named in ``identifiers`` may hold any label, even if the fitted ones were numbers.
    """
    source = columns.as_frame(data)
    if not len(source):
        raise DataError("newdata has no rows.")
    cleaned = {}
    for name, known in fitted.items():
        column = columns.find_column(source, name, "new data")
        if labels.is_text(known):
            cleaned[name] = _as_fitted_labels(column, known)
        elif known.dtype.kind == "M":
            cleaned[name] = _as_fitted_dates(column)
        elif name in identifiers:
            cleaned[name] = columns.normalize_dtype(column, as_labels=True)
        else:
            cleaned[name] = _as_fitted_numbers(column, known)
    return columns.frame_from_columns(cleaned, source.index)
