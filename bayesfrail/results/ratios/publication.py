"""A table of ratios that holds numbers, and writes them as a journal prints them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.errors import check_count
from bayesfrail.results.ratios.subjects import format_value

REFERENCE = "reference"
FIXED = "fixed"

_PROBABILITY_DIGITS = 3
_MAX_PLAIN_NUMBER = 1e5  # above which a number has an exponent
_MIN_WIDTH = 5  # of an interval, in units of the last decimal
_MAX_EXTRA_DIGITS = 3
_ALL_DIGITS = 16  # of a number that has not been rounded
_REQUIRED_COLUMNS = {"variable", "level", "at", "measure", "estimate", "lower", "upper", "note"}
_HEADINGS = {"pvalue": "p", "prob_higher": "P(higher)"}
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
)


def format_interval(
    estimate: float, lower: float, upper: float, digits: int = 2, known_digits: int = _ALL_DIGITS
) -> str:
    """Return a text such as ``0.70 (0.55 to 0.90)``, with more decimals if those would hide the interval or an end.

    It has no more than ``known_digits``, to which the numbers have been rounded.
    """
    numbers = np.array([estimate, lower, upper])
    smallest = min(
        (size for size in ((upper - lower) / _MIN_WIDTH, *np.abs(numbers[numbers > 0])) if size > 0), default=1
    )
    decimals = int(np.clip(-math.floor(math.log10(min(smallest, 1))), digits, digits + _MAX_EXTRA_DIGITS))
    decimals = min(decimals, known_digits)
    texts = [f"{x:.{decimals}f}" if abs(x) < _MAX_PLAIN_NUMBER else f"{x:.{digits}g}" for x in numbers]
    if np.isnan(numbers[1:]).any():
        return "not estimable" if np.isnan(estimate) else f"{texts[0]} (no interval)"
    return "{} ({} to {})".format(*texts)


def _format_cell(estimate: float, lower: float, upper: float, note: str, digits: int, known_digits: int) -> str:
    if note == FIXED:
        return f"{estimate:.{digits + 2}g} ({note})"
    if note == REFERENCE:
        return f"{estimate:.{min(digits, known_digits)}f} ({note})"
    return format_interval(estimate, lower, upper, digits, known_digits)


def format_probability(value: float, digits: int = _PROBABILITY_DIGITS, is_posterior: bool = False) -> str:
    """Return a p-value, never as 0, or a posterior probability, never as 0 or 1."""
    least = 10.0**-digits
    if pd.isna(value):
        return ""
    if value < least:
        return f"<{least:.{digits}f}"
    return f">{1 - least:.{digits}f}" if is_posterior and value > 1 - least else f"{value:.{digits}f}"


def _format_label(value: object) -> str:
    return "" if pd.isna(value) else format_value(value)


def format_count(count: float) -> str:
    """Return a number of subjects or events, which fractional weights may leave not whole, or nothing if missing."""
    return "" if pd.isna(count) else f"{count:,.1f}".removesuffix(".0")


class ResultsTable(pd.DataFrame):
    """A DataFrame of ratios, as ``table`` returns it, whose ``to_latex`` and ``to_html`` write ``formatted()``.

    A selection of its rows does the same. Without some of its columns, or with arguments that are about its
    numbers, such as ``float_format``, it is written as any DataFrame is.
    """

    @property
    def _constructor(self) -> type["ResultsTable"]:
        return ResultsTable

    def round(self, decimals: Any = 0, *args: Any, **kwargs: Any) -> "ResultsTable":
        """Round the numbers, and record by how much, so that ``formatted()`` claims no decimals that they have lost.

        Parameters
        ----------
        decimals, *args, **kwargs
            As in ``pandas.DataFrame.round``.

        Returns
        -------
        pandas.DataFrame
        """
        rounded = ResultsTable(super().round(decimals, *args, **kwargs))
        by_column = dict(decimals) if pd.api.types.is_dict_like(decimals) else dict.fromkeys(self, decimals)
        known = {name: min(max(int(digits), 0), self._known_digits(name)) for name, digits in by_column.items()}
        rounded.attrs = self.attrs | {"decimals": self.attrs.get("decimals", {}) | known}
        return rounded

    def _known_digits(self, *names: str) -> int:
        """Return the fewest decimals to which any of some columns has been rounded."""
        return min(self.attrs.get("decimals", {}).get(name, _ALL_DIGITS) for name in names)

    def _is_for_reader(self, arguments: dict[str, Any]) -> bool:
        """Return whether a writer with these keyword arguments should write ``formatted()``, and not the numbers."""
        names_numbers = arguments.get("columns") is not None and set(arguments["columns"]) <= set(self)
        formats_numbers = any(arguments.get(name) is not None for name in ("float_format", "formatters"))
        return set(self) >= _REQUIRED_COLUMNS and len(self) > 0 and not (names_numbers or formats_numbers)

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
            The keys of ``pandas.concat`` come first.
        """
        check_count("digits", digits)
        table = pd.DataFrame(self)
        if not set(table) >= _REQUIRED_COLUMNS:
            raise ValueError(f"Formatting needs the columns {sorted(_REQUIRED_COLUMNS)}. Select from formatted().")
        measures = table["measure"].unique()
        keys = table.index.to_frame(index=False).iloc[:, :-1].set_axis(table.index)
        keys.columns = [name or f"table {k or ''}".strip() for k, name in enumerate(table.index.names[:-1])]
        nested = [name for name in ("event", "measure", "variable", "at") if name in table]
        labels = pd.concat([keys, table[nested]], axis=1).map(_format_label)
        is_repeat = (labels == labels.shift()).cummin(axis=1).astype(bool)
        cells = {str(name).capitalize(): column for name, column in labels.mask(is_repeat, "").items()}
        if len(measures) == 1:
            del cells["Measure"]
        cells["Level"] = table["level"].map(_format_label)
        cells |= {
            name.capitalize(): table[name].astype(float).map(format_count)
            for name in ("subjects", "events")
            if name in table
        }
        heading = f"{measures[0][:1].upper()}{measures[0][1:]}" if len(measures) == 1 else "Estimate"
        cells[f"{heading} ({self.attrs.get('interval', 'interval')})"] = [
            _format_cell(estimate, lower, upper, note, digits, self._known_digits("estimate", "lower", "upper"))
            for estimate, lower, upper, note in table[["estimate", "lower", "upper", "note"]].itertuples(index=False)
        ]
        for name, heading in _HEADINGS.items():
            if name in table:
                decimals = min(_PROBABILITY_DIGITS, self._known_digits(name))
                cells[heading] = [format_probability(value, decimals, name != "pvalue") for value in table[name]]
        known = {*_REQUIRED_COLUMNS, *nested, *_HEADINGS, "subjects", "events"}
        text = pd.DataFrame(
            cells | {name: table[name].map(_format_label) for name in table if name not in known}, table.index
        )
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
        if not self._is_for_reader(kwargs):
            return pd.DataFrame(self).to_latex(*args, **{"escape": True} | kwargs)
        text = self.formatted(digits)
        n_labels = list(text).index("Level") + 1
        escaped = text.map(lambda cell: cell.translate(_LATEX_ESCAPES))
        if kwargs.pop("escape", True) is False:
            escaped.iloc[:, :n_labels] = text.iloc[:, :n_labels]
        if (chosen := kwargs.pop("columns", None)) is not None:
            escaped = escaped[list(chosen)]
        alignment = "".join("l" if name in text.columns[:n_labels] else "r" for name in escaped)
        escaped.columns = [str(name).translate(_LATEX_ESCAPES) for name in escaped]
        defaults = {"index": False, "escape": False, "column_format": None if kwargs.get("index") else alignment}
        return escaped.to_latex(*args, **defaults | kwargs)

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
        if not self._is_for_reader(kwargs):
            return pd.DataFrame(self).to_html(*args, **kwargs)
        return self.formatted(digits).to_html(*args, **{"index": False, "justify": "left"} | kwargs)
