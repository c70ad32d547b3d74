"""From the user's table to the columns and rows that a formula uses, in plain types."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import DataError, warn
from bayesfrail.formula import pitfalls
from bayesfrail.formula.parser import Formula, parse_formula, required_columns
from bayesfrail.io import columns, dates, labels


def read_formula(text: str, source: pd.DataFrame, reserved: Collection[object]) -> Formula:
    """Parse a formula for a table, and warn of any part that has no effect.

    A ``.`` stands for the columns that are not in the response, in a special term or ``tve()``, or ``reserved``.
    """
    formula = parse_formula(text)
    pitfalls.check_comparison_parentheses(text)
    if formula.dot_columns is not None:
        changing = [part for change in formula.time_varying_terms for part in change.factors if part.column is not None]
        named = required_columns(
            [*formula.response.values(), *formula.special_expressions(), *changing], source.columns
        )
        named += [name for name in reserved if isinstance(name, str)]
        taken = {columns.find_position(source, name) for name in named}
        others = [name for place, name in enumerate(source.columns) if place not in taken]
        if unnamed := [name for name in others if not isinstance(name, str) or "`" in name]:
            raise DataError(
                f"The '.' in the formula cannot name the columns {columns.format_values(unnamed)}. Rename them."
            )
        formula = parse_formula(text, others)
    for notice in formula.no_effect_warnings(source.columns):
        warn(f"Part of the formula has no effect: {notice}")
    return formula


def _read_as_numbers(formula: Formula, source: pd.DataFrame, covariates: bool) -> set[str]:
    """The columns whose text, if they hold text, stands for numbers where it can."""
    numeric = list(formula.time_expressions().values())
    numeric += formula.offset
    numeric += [part for part in formula.expressions() if part.column is None]
    if covariates:
        numeric += formula.covariate_expressions()
    as_labels = {name for part in formula.expressions() for name in part.label_columns()}
    return set(required_columns(numeric, source.columns)) - as_labels


def _read_dates(formula: Formula, text: dict[str, pd.Series], covariates: bool) -> dict[str, pd.Series]:
    """Those columns of ``text`` that spell dates: as dates where the formula uses them so, and otherwise as labels."""
    found = {name: column for name, column in text.items() if dates.has_parsable_dates(column)}
    if not found:
        return found
    if covariates:
        for name in [str(part) for part in formula.covariate_expressions() if part.column in found]:
            if found[name].dtype != "category":  # categories may be what was meant, and get a warning later
                raise DataError(dates.date_covariate_message(found[name]))
    measured = {name for part in formula.expressions() for name in part.subtracted_or_ordered_columns()}
    measured |= {str(part) for part in formula.response.values()}
    written = {name: dates.DateStrings.from_column(column) for name, column in found.items() if name in measured}
    order = dates.infer_dayfirst(written.values())
    return found | {name: dates.parse_dates(column, None, order) for name, column in written.items()}


def _read_digits_as_dates(formula: Formula, cleaned: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns of numbers like 20190113 that are subtracted from one another, as dates."""
    found: dict[str, pd.Series] = {}
    for pair in [pair for part in formula.expressions() for pair in part.subtracted_column_pairs()]:
        read = {name: dates.parse_yyyymmdd(cleaned[name]) for name in pair if name in cleaned}
        if len(read) == 2 and all(column is not None for column in read.values()):
            found |= read
    if found:
        warn(
            f"Columns {columns.format_values(found)} hold numbers that spell dates, as 20190113 does, and are read as "
            "dates."
        )
    return found


def clean_columns(formula: Formula, source: pd.DataFrame, covariates: bool) -> pd.DataFrame:
    """The formula's columns. With ``covariates=False`` those on its right side are labels of groups."""
    as_numbers = _read_as_numbers(formula, source, covariates)
    given = {
        name: columns.find_column(source, name) for name in required_columns(formula.expressions(), source.columns)
    }
    text = {
        name: columns.normalize_dtype(column, as_labels=True)
        for name, column in given.items()
        if labels.is_text(column)
    }
    dated = _read_dates(formula, {name: column for name, column in text.items() if labels.is_text(column)}, covariates)
    cleaned = {}
    for name, column in (given | text | dated).items():
        if name not in text or name in as_numbers - dated.keys():
            column = columns.normalize_dtype(column, as_labels=name not in as_numbers)
        cleaned[name] = labels.unify_spellings(column)
    cleaned |= _read_digits_as_dates(formula, cleaned)
    # A status in words is read in any case, so only other columns can be split by one.
    status = formula.response.get("status")
    others = [part for part in formula.expressions() if part is not status or part.column is None]
    for name in required_columns(others, source.columns):
        labels.warn_of_lookalikes(cleaned[name])
    return columns.frame_from_columns(cleaned, source.index)


def clean_labels(source: pd.DataFrame, name: str) -> pd.Series:
    """A column that is used only to group rows."""
    column = labels.unify_spellings(columns.normalize_dtype(columns.find_column(source, name), as_labels=True))
    labels.warn_of_lookalikes(column)
    return column


def find_missing(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """For each column that lacks values, the rows that cannot be used for it."""
    by_column = zip(frame.columns, frame.isna().to_numpy(bool).T)
    missing = {name: gone.copy() for name, gone in by_column if gone.any()}
    if "lower" not in formula.response:
        return missing
    # One missing bound of an interval means censoring; two say nothing.
    lower = formula.response["lower"].variables(frame.columns)
    upper = formula.response["upper"].variables(frame.columns)
    neither = frame[lower].isna().any(axis=1).to_numpy() & frame[upper].isna().any(axis=1).to_numpy()
    return {name: gone & neither if name in lower + upper else gone for name, gone in missing.items()}


def find_usable_rows(missing: Mapping[str, Array], wanted: Array) -> tuple[Array, int]:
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
