"""A table of ratios that holds numbers, and writes them as a journal prints them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.errors import check_count

REFERENCE = "reference"
FIXED = "fixed"

_MIN_PROBABILITY = 0.001  # below which only that bound is printed
_MAX_PLAIN_NUMBER = 1e5  # above which a number has an exponent
_MIN_WIDTH = 5  # of an interval, in units of the last decimal
_MAX_EXTRA_DIGITS = 3
_REQUIRED_COLUMNS = {"variable", "level", "at", "measure", "estimate", "lower", "upper", "note"}
_HEADINGS = {"pvalue": "p", "prob_higher": "P(higher)"}
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
)


def format_interval(estimate: float, lower: float, upper: float, digits: int = 2) -> str:
    """Return a text such as ``0.70 (0.55 to 0.90)``, with more decimals if those would hide the interval or an end."""
    numbers = np.array([estimate, lower, upper])
    smallest = min(
        (size for size in ((upper - lower) / _MIN_WIDTH, *np.abs(numbers[numbers > 0])) if size > 0), default=1
    )
    decimals = int(np.clip(-math.floor(math.log10(min(smallest, 1))), digits, digits + _MAX_EXTRA_DIGITS))
    texts = [f"{x:.{decimals}f}" if abs(x) < _MAX_PLAIN_NUMBER else f"{x:.{digits}g}" for x in numbers]
    if np.isnan(numbers[1:]).any():
        return "not estimable" if np.isnan(estimate) else f"{texts[0]} (no interval)"
    return "{} ({} to {})".format(*texts)


def _format_cell(estimate: float, lower: float, upper: float, note: str, digits: int) -> str:
    if note == FIXED:
        return f"{estimate:.{digits + 2}g} ({note})"
    return f"{estimate:.{digits}f} ({note})" if note else format_interval(estimate, lower, upper, digits)


def format_probability(value: float) -> str:
    """Return a p-value or a posterior probability to three decimals, and never as 0."""
    if pd.isna(value):
        return ""
    return f"<{_MIN_PROBABILITY}" if value < _MIN_PROBABILITY else f"{value:.3f}"


def format_count(count: float) -> str:
    """Return a number of subjects or events, which fractional weights may leave not whole, or nothing if missing."""
    return "" if pd.isna(count) else f"{count:,.1f}".removesuffix(".0")


class ResultsTable(pd.DataFrame):
    """A DataFrame of ratios, as ``table`` returns it, whose ``to_latex`` and ``to_html`` write ``formatted()``.

    A selection of its rows does the same. Without some of its columns, it is written as any DataFrame is.
    """

    @property
    def _constructor(self) -> type["ResultsTable"]:
        return ResultsTable

    def formatted(self, digits: int = 2) -> pd.DataFrame:
        """Return the table as text for a reader, with each ratio and its interval in one cell.

        Parameters
        ----------
        digits : int
            The number of decimals. A row has more if its interval is narrow, or has an end near 0.

        Returns
        -------
        pandas.DataFrame
            A plain DataFrame of text. It has no column that would be empty, and a repeated label is left blank.
        """
        check_count("digits", digits)
        table = pd.DataFrame(self)
        if not set(table) >= _REQUIRED_COLUMNS:
            raise ValueError(f"Formatting needs the columns {sorted(_REQUIRED_COLUMNS)}. Select from formatted().")
        measures = table["measure"].unique()
        nested = [name for name in ("event", "measure", "variable", "at") if name in table]
        is_repeat = (table[nested] == table[nested].shift()).cummin(axis=1).astype(bool)
        cells = {name.capitalize(): table[name].mask(is_repeat[name], "") for name in nested}
        if len(measures) == 1:
            del cells["Measure"]
        cells["Level"] = table["level"]
        cells |= {
            name.capitalize(): table[name].astype(float).map(format_count)
            for name in ("subjects", "events")
            if name in table
        }
        heading = f"{measures[0][:1].upper()}{measures[0][1:]}" if len(measures) == 1 else "Estimate"
        cells[f"{heading} ({self.attrs.get('interval', 'interval')})"] = [
            _format_cell(estimate, lower, upper, note, digits)
            for estimate, lower, upper, note in table[["estimate", "lower", "upper", "note"]].itertuples(index=False)
        ]
        if "pvalue" in table:
            cells["p"] = table["pvalue"].map(format_probability)
        if "prob_higher" in table:
            is_certain = table["prob_higher"] > 1 - _MIN_PROBABILITY
            cells["P(higher)"] = (
                table["prob_higher"].map(format_probability).mask(is_certain, f">{1 - _MIN_PROBABILITY}")
            )
        known = {*_REQUIRED_COLUMNS, *nested, *_HEADINGS, "subjects", "events"}
        text = pd.DataFrame(cells | {name: table[name].map(str) for name in table if name not in known}, table.index)
        return text.loc[:, (text != "").any()]

    def to_latex(self, *args: Any, digits: int = 2, **kwargs: Any) -> str | None:
        """Write ``formatted()`` as a LaTeX table, with special characters escaped. It needs the package ``booktabs``.

        Parameters
        ----------
        *args, **kwargs
            As in ``pandas.DataFrame.to_latex``, such as a path, ``caption`` and ``label``. ``escape=False`` leaves any
            LaTeX in your labels as it is.
        digits : int
            As in ``formatted``.

        Returns
        -------
        str or None
            The table, unless it is written to a file.
        """
        if not set(self) >= _REQUIRED_COLUMNS:
            return pd.DataFrame(self).to_latex(*args, **{"escape": True} | kwargs)
        text = self.formatted(digits)
        n_labels = list(text).index("Level") + 1
        escaped = text.map(lambda cell: cell.translate(_LATEX_ESCAPES))
        if kwargs.pop("escape", True) is False:
            escaped.iloc[:, :n_labels] = text.iloc[:, :n_labels]
        escaped.columns = [str(name).translate(_LATEX_ESCAPES) for name in text]
        defaults = {"index": False, "escape": False}
        alignment = (
            {} if {"columns", "index"} & set(kwargs) else {"column_format": ("l" * n_labels).ljust(text.shape[1], "r")}
        )
        return escaped.to_latex(*args, **defaults | alignment | kwargs)

    def to_html(self, *args: Any, digits: int = 2, **kwargs: Any) -> str | None:
        """Write ``formatted()`` as an HTML table, which a word processor can open.

        Parameters
        ----------
        *args, **kwargs
            As in ``pandas.DataFrame.to_html``, such as a path.
        digits : int
            As in ``formatted``.

        Returns
        -------
        str or None
            The table, unless it is written to a file.
        """
        if not set(self) >= _REQUIRED_COLUMNS:
            return pd.DataFrame(self).to_html(*args, **kwargs)
        return self.formatted(digits).to_html(*args, **{"index": False, "justify": "left"} | kwargs)
