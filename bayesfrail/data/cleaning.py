"""Cleaning the user's table: the columns and rows that a formula uses, in plain types.

``source`` is the table as the user gave it. With ``covariates=False``, the formula's right side only names groups.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import DataError, warn
from bayesfrail.formula import pitfalls
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns, dates, labels
from bayesfrail.terms.formula import Formula, parse_formula


def read_formula(text: str, source: pd.DataFrame, reserved: Collection[object]) -> Formula:
    """Parse a formula for a table, and warn of any part that has no effect.

    A ``.`` stands for every column but those in the response, a special term, a call such as ``tve()`` or ``reserved``.
    """
    formula = parse_formula(text)
    pitfalls.check_comparison_parentheses(text)
    if formula.dot_columns is not None:
        in_calls = [part for term in formula.function_terms for part in term.factors if part.column is not None]
        named = required_columns(
            [*formula.response.values(), *formula.special_expressions(), *in_calls], source.columns
        )
        named += [name for name in reserved if isinstance(name, str)]
        taken = {columns.find_position(source, name) for name in named}
        others = [name for position, name in enumerate(source.columns) if position not in taken]
        if unnamed := [name for name in others if not isinstance(name, str) or "`" in name]:
            raise DataError(
                f"The '.' in the formula cannot name the columns {columns.format_values(unnamed)}. Rename them."
            )
        formula = parse_formula(text, others)
    for notice in formula.no_effect_warnings(source.columns):
        warn(f"Part of the formula has no effect: {notice}")
    return formula


def _numeric_columns(formula: Formula, source: pd.DataFrame, covariates: bool) -> set[str]:
    """Return the names of the columns in which any text is to be read as numbers, where it can be."""
    numeric = list(formula.time_expressions().values())
    numeric += formula.offset
    numeric += [part for part in formula.expressions() if part.column is None]
    if covariates:
        numeric += formula.covariate_expressions()
    as_labels = {name for part in formula.expressions() for name in part.label_columns()}
    return set(required_columns(numeric, source.columns)) - as_labels


def _read_dates(formula: Formula, text: dict[str, pd.Series], covariates: bool) -> dict[str, pd.Series]:
    """Return the columns of ``text`` that spell dates.

    They are parsed as dates where the formula subtracts or orders them or has them as a response, and otherwise stay
    labels. One that is a covariate as it stands is refused, unless it is categorical.
    """
    date_like = {name: column for name, column in text.items() if dates.has_parsable_dates(column)}
    if not date_like:
        return date_like
    if covariates:
        for name in [str(part) for part in formula.covariate_expressions() if part.column in date_like]:
            if date_like[name].dtype != "category":  # categories may be what was meant, and get a warning later
                raise DataError(dates.date_covariate_message(date_like[name]))
    used_as_dates = {name for part in formula.expressions() for name in part.subtracted_or_ordered_columns()}
    used_as_dates |= {str(part) for part in formula.response.values()}
    date_strings = {
        name: dates.DateStrings.from_column(column) for name, column in date_like.items() if name in used_as_dates
    }
    dayfirst = dates.infer_dayfirst(date_strings.values())
    return date_like | {name: dates.parse_dates(column, None, dayfirst) for name, column in date_strings.items()}


def _read_digits_as_dates(formula: Formula, cleaned: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Return, as dates, the columns of numbers like 20190113 that are subtracted from one another."""
    date_columns: dict[str, pd.Series] = {}
    for pair in [pair for part in formula.expressions() for pair in part.subtracted_column_pairs()]:
        parsed = {name: dates.parse_yyyymmdd(cleaned[name]) for name in pair if name in cleaned}
        if len(parsed) == 2 and all(column is not None for column in parsed.values()):
            date_columns |= parsed
    if date_columns:
        warn(
            f"Columns {columns.format_values(date_columns)} hold numbers that spell dates, as 20190113 does, and "
            "are read as dates."
        )
    return date_columns


def clean_columns(formula: Formula, source: pd.DataFrame, covariates: bool) -> pd.DataFrame:
    """Return the columns that the formula uses, in plain types and with the spellings of each label unified."""
    as_numbers = _numeric_columns(formula, source, covariates)
    raw = {name: columns.find_column(source, name) for name in required_columns(formula.expressions(), source.columns)}
    text = {
        name: columns.normalize_dtype(column, as_labels=True) for name, column in raw.items() if labels.is_text(column)
    }
    date_columns = _read_dates(
        formula, {name: column for name, column in text.items() if labels.is_text(column)}, covariates
    )
    cleaned = {}
    for name, column in (raw | text | date_columns).items():
        if name not in text or name in as_numbers - date_columns.keys():
            column = columns.normalize_dtype(column, as_labels=name not in as_numbers)
        cleaned[name] = labels.unify_spellings(column)
    cleaned |= _read_digits_as_dates(formula, cleaned)
    # A status in words is read whatever its case, so only other columns need a warning of labels that look alike.
    status = formula.response.get("status")
    others = [part for part in formula.expressions() if part is not status or part.column is None]
    for name in required_columns(others, source.columns):
        labels.warn_of_lookalikes(cleaned[name])
    return columns.frame_from_columns(cleaned, source.index)


def clean_labels(source: pd.DataFrame, name: str) -> pd.Series:
    """Return a cleaned column that is used only to group rows."""
    column = labels.unify_spellings(columns.normalize_dtype(columns.find_column(source, name), as_labels=True))
    labels.warn_of_lookalikes(column)
    return column


def find_missing(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """Return, for each column with missing values, a mask of the rows that these make unusable."""
    by_column = zip(frame.columns, frame.isna().to_numpy(bool).T)
    missing = {name: mask.copy() for name, mask in by_column if mask.any()}
    if "lower" not in formula.response:
        return missing
    # One missing bound of an interval means censoring; two say nothing.
    lower = formula.response["lower"].variables(frame.columns)
    upper = formula.response["upper"].variables(frame.columns)
    both_missing = frame[lower].isna().any(axis=1).to_numpy() & frame[upper].isna().any(axis=1).to_numpy()
    return {name: mask & both_missing if name in lower + upper else mask for name, mask in missing.items()}


def find_usable_rows(missing: Mapping[str, Array], wanted: Array, imputable: Collection[str]) -> tuple[Array, int]:
    """Return a mask of the ``wanted`` rows that are complete, and the number of incomplete rows, with a warning.

    The warning suggests multiple imputation if some of the ``imputable`` columns have missing values.
    """
    dropped = np.logical_or.reduce([np.zeros(len(wanted), bool), *missing.values()])
    counts = ", ".join(f"{name}: {mask.sum():,}" for name, mask in missing.items() if mask.any())
    keep = wanted & ~dropped
    if not keep.any():
        raise DataError(
            f"No rows are left: each has a weight of 0 or a missing value ({counts}). Drop or fill in those columns."
        )
    if dropped.any():
        can_impute = any(missing[name].any() for name in imputable if name in missing)
        remedy = " To keep rows that lack a covariate, impute several times, fit each table, and use bf.pool."
        warn(f"Dropped {dropped.sum():,} of {len(wanted):,} rows with missing values ({counts}).{remedy * can_impute}")
    return keep, int(dropped.sum())
