"""Columns as people have them, to plain numbers and labels."""

import re
from collections.abc import Iterable, Mapping
from typing import NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail._runtime.decimals import to_decimal_float64
from bayesfrail._types import Array, TableLike
from bayesfrail.errors import DataError, spelling_suggestion, warn

_STATUS_WORDS = {
    **dict.fromkeys(["yes", "y", "true", "t", "dead", "died", "death", "event", "failed", "failure"], 1.0),
    **dict.fromkeys(["no", "n", "false", "f", "alive", "censored", "censor"], 0.0),
}
_NOT_COLUMNS = {
    "TRUE": "For the constant, write True.",
    "FALSE": "For the constant, write False.",
    "pd": "A formula has np but not pandas: make the column first, or write C(np.digitize(x, [50, 70])).",
}
_AMOUNT = re.compile(r"\W{0,2}\d[\d.,' ]*(%| [^\W\d]{1,6})?\s*")  # as in 1,5 or $30 or 12 mm
_FEW_LEVELS = 12  # more distinct numbers than this among words are measurements, not categories
_AMOUNT_SAMPLE = 200  # distinct values, from which a column is judged to hold amounts
_MOSTLY_AMOUNTS = 0.9  # the share of those that must look like one
_LARGEST_EXACT_INTEGER = 2**53  # in float64


def format_values(values: Iterable[object], most: int = 5) -> str:
    """The first values as a message lists them, with a count of the rest."""
    builtin = [value.item() if isinstance(value, np.generic) else value for value in values]
    listed = ", ".join(map(repr, builtin[:most]))
    return f"{listed} and {len(builtin) - most:,} more" if len(builtin) > most else listed


def quote_name(name: object) -> str:
    """A column's name as a formula must spell it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def raise_column_error(column: object, fault: str, index: pd.Index, bad: Array, remedy: str) -> NoReturn:
    """Raise the error that names a column, its fault, the ``bad`` rows and the remedy."""
    rows = index[np.asarray(bad)]
    noun = "rows" if len(rows) > 1 else "row"
    raise DataError(f"Column '{column}' {fault} in {noun} {format_values(rows)}. {remedy}")


def as_frame(data: TableLike) -> pd.DataFrame:
    """A pandas frame that may share memory with the user's data, so is never written to."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            lengths = ", ".join(f"{name}: {np.size(column)}" for name, column in data.items())
            raise DataError(f"The columns do not form a table ({error}). Their lengths are {lengths}.") from None
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas or Polars DataFrame or a dict of arrays, not {type(data).__name__}.")


def frame_from_columns(named: Mapping[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Copies of columns side by side, by position and with their own dtypes, whatever their indexes."""
    positions = pd.RangeIndex(len(index))

    def by_position(column: pd.Series) -> pd.Series | Array:
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubf"
        return column.to_numpy() if is_plain else column.reset_index(drop=True)

    frame = pd.DataFrame({name: by_position(column) for name, column in named.items()}, index=positions, copy=True)
    frame.index = index
    return frame


def find_column(frame: pd.DataFrame, name: str, what: str = "data") -> pd.Series:
    """The column of that name or, in a table from a file, the only one that differs from it in case alone."""
    headers = frame.columns
    is_plain = headers.inferred_type == "string" and headers.is_unique and name in headers
    return frame[name] if is_plain else frame.iloc[:, find_position(frame, name, what)].rename(name)


def matching_positions(frame: pd.DataFrame, name: str) -> list[int]:
    """The positions of the columns that a name may mean."""
    places = [i for i, column in enumerate(frame.columns.tolist()) if column == name]
    if not places and frame.attrs.get("loose_headers"):
        places = [i for i, column in enumerate(frame.columns) if str(column).casefold() == name.casefold()]
    return places


def find_position(frame: pd.DataFrame, name: str, what: str = "data") -> int:
    """The position of the column that ``find_column`` gives."""
    places = matching_positions(frame, name)
    if not places:
        if name in _NOT_COLUMNS:
            raise DataError(f"There is no column '{name}' in the {what}. {_NOT_COLUMNS[name]}")
        dotted = [column for column in frame.columns if str(column).startswith(f"{name}.")]
        hint = f" Write `{dotted[0]}` in back quotes." if dotted else spelling_suggestion(name, frame.columns)
        raise DataError(
            f"There is no column '{name}' in the {what}.{hint} The columns are {format_values(frame.columns, 12)}."
        )
    if len(places) > 1:
        raise DataError(f"The {what} have {len(places)} columns named '{name}'. Rename or drop all but one.")
    return places[0]


def is_float32(column: pd.Series) -> bool:
    """Whether it is stored in single precision, by NumPy, by Arrow or with a mask."""
    return bool(getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32)


def normalize_dtype(column: pd.Series, as_labels: bool = False) -> pd.Series:
    """The column with a NumPy dtype or as a Categorical, and NaN wherever a value is missing or blank.

    Durations become days. Numbers held as text become numbers, unless the column holds labels.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        blanks = [level for level in dtype.categories if _is_blank(level)]
        return column.cat.remove_categories(blanks) if blanks else column
    if dtype.kind == "m":
        return pd.Series(column.to_numpy("timedelta64[ns]") / np.timedelta64(1, "D"), column.index, name=column.name)
    if dtype.kind == "M" and not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind in "iubf":
        return _plain_numbers(column, as_labels)
    return _plain_objects(column, as_labels)


def _plain_numbers(column: pd.Series, as_labels: bool) -> pd.Series:
    """Booleans and integers stay so unless a value is missing. Everything else becomes float64."""
    dtype = column.dtype
    if dtype in (np.float64, np.int64):
        return column
    if dtype.kind != "f":
        if not column.hasnans:
            if dtype.kind == "b":
                return column.astype(bool)
            return column.astype(np.uint64 if dtype == np.uint64 else np.int64)
        if as_labels:  # a long identifier would not survive as a float
            return column.astype(object).where(column.notna(), np.nan)
    stored = column.to_numpy(np.float32 if is_float32(column) else float, na_value=np.nan)
    return pd.Series(to_decimal_float64(stored), column.index, name=column.name)


def _plain_objects(column: pd.Series, as_labels: bool) -> pd.Series:
    """Text or Python objects, as the durations, dates or numbers that they all are, or else as they stand."""
    values = column.astype(object)
    values = values.where(values.notna(), np.nan)
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("timedelta", "timedelta64"):
        return normalize_dtype(pd.to_timedelta(values))
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values)

    # A missing value has the code -1, so each array by level has one more entry for it at the end.
    codes, levels = pd.factorize(values)
    blank = np.array([*map(_is_blank, levels), True])
    values = values.where(~blank[codes], np.nan)
    if as_labels:
        return values
    as_number = np.array([*map(_number, levels), np.nan])
    is_word = np.isnan(as_number) & ~blank
    if not is_word.any():
        return pd.Series(as_number[codes], column.index, name=column.name)

    words = levels[is_word[:-1]]
    rows_with_words = is_word[codes]
    is_number = np.isfinite(as_number)
    otherwise = f"if the column holds categories, write C({column.name})."
    if is_number[codes].sum() > rows_with_words.sum() or is_number.sum() > _FEW_LEVELS:
        fault = f"holds numbers, but also {format_values(words, 3)},"
        remedy = f"Correct those values or make them missing; {otherwise}"
        raise_column_error(column.name, fault, column.index, rows_with_words, remedy)
    if _look_like_amounts(levels):
        fault = f"holds numbers written as text, such as {format_values(words, 2)},"
        raise_column_error(
            column.name, fault, column.index, rows_with_words, f"Convert it to plain numbers; {otherwise}"
        )
    return values


def _look_like_amounts(levels: pd.Index) -> bool:
    """Whether there are too many distinct values for categories, and nearly all are numbers with signs or units."""
    if len(levels) <= _FEW_LEVELS:
        return False
    matches = [_AMOUNT.fullmatch(str(level)) is not None for level in levels[:_AMOUNT_SAMPLE]]
    return bool(np.mean(matches) > _MOSTLY_AMOUNTS)


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _number(value: object) -> float:
    """The number that a value is or spells, or NaN."""
    if isinstance(value, str) and "_" in value:  # Python would read the label 1_2 as 12
        return np.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def to_float_array(column: pd.Series, name: object) -> Array:
    """The values of a column that must be numeric."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = normalize_dtype(column)
    if column.dtype.kind == "M":
        raise DataError(f"Column '{name}' holds dates. Subtract a starting date, as in Surv(end - start, status).")
    if column.dtype == object:
        bad = (column.notna() & column.map(_number).isna()).to_numpy()
        fault = f"must be numeric, but holds {format_values(column[bad].unique(), 3)}"
        raise_column_error(name, fault, column.index, bad, "Convert it to numbers.")
    return column.to_numpy(float)


def status_codes(column: pd.Series) -> Array:
    """The number that each status is, or that its word stands for."""
    if column.dtype.kind in "iubf":
        return column.to_numpy(float)
    codes, levels = pd.factorize(column.astype(object))
    read = np.array([_STATUS_WORDS.get(str(level).strip().casefold(), _number(level)) for level in levels])
    return np.append(read, np.nan)[codes]


def to_event_indicator(column: pd.Series, name: object, time: object) -> Array:
    """1 for an event and 0 for censoring. ``name`` and ``time`` are the status and the time as the formula has them."""
    values = status_codes(column)
    if ((values == 0) | (values == 1)).all():
        return values.astype(np.int64)
    if ((values == 1) | (values == 2)).all():
        warn(f"Column '{name}' is coded 1 and 2. It is read as R does: 1 is censored and 2 is an event.")
        return (values == 2).astype(np.int64)
    seen = sorted(pd.unique(column.to_numpy()).tolist(), key=str)
    bad = (values != 0) & (values != 1)
    event = 2 if 2 in seen else column[bad].tolist()[0]
    remedy = f"Say which value is the event, as in Surv({time}, {quote_name(name)} == {event!r})."
    if len(seen) > 2:
        last_two = {f"cause {value}": f"Surv({time}, {quote_name(name)} == {value!r}) ~ ..." for value in seen[-2:]}
        remedy += f" For competing events, give a dict with a formula for each, as in {last_two}."
    raise_column_error(
        name, f"has the values {format_values(seen, 6)}: it is neither an event nor censored", column.index, bad, remedy
    )


def codes_and_levels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and the levels in use: sorted, or in a Categorical's own order. A missing value has code -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(np.int64), pd.Index(used.cat.categories.tolist())
    if (
        column.dtype.kind == "f"
        and (column.dropna() % 1 == 0).all()
        and not column.abs().max() > _LARGEST_EXACT_INTEGER
    ):
        column = column.astype("Int64")  # whole numbers that a missing value turned into floats
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column.map(str, na_action="ignore"), sort=True)
    if not isinstance(levels.dtype, np.dtype) or levels.dtype == object:
        levels = pd.Index(levels.tolist(), tupleize_cols=False)  # with the plain dtype that the values call for
    return codes.astype(np.int64), levels
