"""From a grid of text cells, as a file has them, to a table with a header and typed columns.

A *mark* is a decimal mark, ``.`` or ``,``; the other of the two may then separate thousands. A *filled* cell is one
that is not blank.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, warn
from bayesfrail.io.columns import format_values

N_SAMPLE_ROWS = 200  # rows, from which a file's layout is worked out
_MISSING = ["", "NA", "N/A", "#N/A", "<NA>", ".", "NaN", "nan", "NULL"]
# These are missing values only among numbers. The first kind may also stand for zero, as in a dose of "none".
_MISSING_OR_ZERO = ["none", "-", "--", "\N{EN DASH}", "\N{EM DASH}"]
_MISSING_AMONG_NUMBERS = [*_MISSING_OR_ZERO, "na", "n/a", "n.a.", "nan", "null", "?"]
_THOUSANDS_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_PADDING = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_TOTAL_LABEL = r"(?i)(grand )?(totals?|sum|(?P<mean>mean|average)):?"
_TOTAL_RTOL = 0.01  # the relative error of a total or a mean as a table shows it
_ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9:.]+)?"
_MAX_FOOTNOTES = 10  # rows at the foot of a table
# The type holds any whole number of up to this many digits exactly.
_INT64_DIGITS = 18
_FLOAT64_DIGITS = 15


def _number_pattern(point: str, group: str) -> str:
    """Return a regular expression for a number with the mark ``point``, and ``group`` or a space between thousands."""
    whole = f"(?:[1-9][0-9]{{0,2}}(?:[{group}{_THOUSANDS_SPACERS}][0-9]{{3}})+|[0-9]+)"
    digits = f"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return f"[-+\N{MINUS SIGN}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf|[iI]nfinity|INF)"


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NUMBER = re.compile("|".join(_NUMBER_PATTERNS.values()))


def is_number(cell: str) -> bool:
    """Return whether a cell spells a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell.strip(_PADDING)) is not None


def find_header(rows: list[list[str]]) -> int:
    """Return the header's position: the fullest row of words above the first row of data. Above it lies a title."""
    n_filled = [sum(1 for cell in row if cell.strip(_PADDING)) for row in rows]
    if not any(n_filled):
        raise DataError("it is empty")
    width = most_common(count for count in n_filled if count)
    first = _first_data_row(rows, n_filled, width)
    if first is None:
        return n_filled.index(max(n_filled))

    # A header may leave one column unnamed, but a single cell above a wider table is a title.
    min_names = max(width - 1, min(width, 2))
    candidates = [k for k in range(first) if n_filled[k] >= min_names and not rows[k][0].startswith("# ")]
    if not candidates:  # the header may itself be written as a comment
        candidates = [k for k in range(first) if n_filled[k] >= width]
    if not candidates:
        raise DataError(
            f"it has no header above its first row of data, {format_values(rows[first])}. Add a row of column names"
        )

    # A row of data with missing values has few numbers, so it can be among the candidates.
    below = _SampleColumns(rows[first:])
    unlike_data = [k for k in candidates if not below.looks_like_data(rows[k])]
    header = max(unlike_data or candidates[:1], key=lambda k: (min(n_filled[k], width), k))
    n_values, n_words = below.count_above_numbers(rows[header])
    if n_values and not n_words:
        warn(
            f"The column names {format_values(rows[header])} look like data. "
            "If they are, add a row of column names above them."
        )
    elif header - 1 in candidates and n_filled[header - 1] in (n_filled[header], below.width):
        warn(
            f"Skipped the row {format_values(rows[header - 1])}, and took the next for the column names: "
            f"{format_values(rows[header])}. "
            "If that is wrong, leave one row of names above the data, and write missing values as NA."
        )
    return header


def _is_missing_number(cell: str) -> bool:
    return cell in _MISSING or cell.lower() in _MISSING_AMONG_NUMBERS


class _SampleColumns:
    """The columns of a table's first rows of data, by which to tell a row above them from a header."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = [[cell.strip(_PADDING) for cell in row] for row in rows]
        self.width = most_common(len(row) for row in rows if row)
        self.numeric = set()  # the positions of the columns that are mostly numbers
        for position, column in enumerate(zip_longest(*self.rows, fillvalue="")):
            present = [cell for cell in column if not _is_missing_number(cell)]
            if sum(map(is_number, present)) > len(present) / 2:
                self.numeric.add(position)

    def _filled_cells(self, row: list[str]) -> list[tuple[int, str]]:
        """Return a row's filled cells with their columns. A row one short starts at 1, as R's header does."""
        stripped = (cell.strip(_PADDING) for cell in row)
        return [(position, cell) for position, cell in enumerate(stripped, int(len(row) == self.width - 1)) if cell]

    def count_above_numbers(self, row: list[str]) -> tuple[int, int]:
        """Count a row's cells above columns of numbers: those that are numbers or missing values, and the words."""
        cells = [cell for position, cell in self._filled_cells(row) if position in self.numeric]
        n_values = sum(is_number(cell) or _is_missing_number(cell) for cell in cells)
        return n_values, len(cells) - n_values

    def looks_like_data(self, row: list[str]) -> bool:
        """Return whether a row looks like data.

        It does if its numbers, missing values and labels that recur below outweigh its words above numeric columns.
        """
        cells = self._filled_cells(row)
        n_values, n_words = self.count_above_numbers(row)
        others = [other for other in self.rows if self._filled_cells(other) != cells]  # a header may be repeated
        labels = {cell for other in others for cell in enumerate(other) if cell[0] not in self.numeric}
        # A label counts half, as a column "event" may hold the label "event".
        data_score = n_values + len(labels.intersection(cells)) / 2
        return data_score > 0 and data_score >= n_words


def most_common(counts: Iterable[int]) -> int:
    """Return the most frequent value; of several, the first met."""
    [(value, _)] = Counter(counts).most_common(1)
    return value


def _first_data_row(rows: list[list[str]], n_filled: list[int], width: int) -> int | None:
    """Return the position of the first row with over half the cells and half the numbers of a usual row, or None."""
    numbers = [sum(map(is_number, row)) for row in rows]
    usual_numbers = np.median([numbers[k] for k in range(len(rows)) if n_filled[k] == width])
    for k in range(len(rows)):
        if numbers[k] > usual_numbers / 2 and n_filled[k] > width / 2:
            return k
    return None


class _TextColumn(NamedTuple):
    """A column of text, and the ways in which it could be numbers."""

    name: str
    cells: pd.Series
    present: pd.Series  # a mask of the cells that would not be missing among numbers
    marks: list[str]  # each decimal mark under which the present cells are all numbers

    @classmethod
    def from_cells(cls, name: str, cells: pd.Series) -> "_TextColumn":
        present = ~(cells.isin(_MISSING) | cells.str.lower().isin(_MISSING_AMONG_NUMBERS))
        distinct = cells[present].drop_duplicates()
        marks = [mark for mark, pattern in _NUMBER_PATTERNS.items() if distinct.str.fullmatch(pattern).all()]
        return cls(name, cells, present, marks)


def build_typed_table(
    header: list[str], body: pd.DataFrame, decimal: str | None, default_mark: str | None
) -> pd.DataFrame:
    """Name the columns of a grid, and give each the type that its cells spell.

    ``decimal`` is the user's decimal mark. ``default_mark`` is the one that the kind of file implies for a number like
    1.234, if it implies one.
    """
    names = [name.strip(_PADDING) for name in header]
    names += ["" for _ in range(len(header), body.shape[1])]
    body = body.fillna("").astype(str).apply(lambda cells: cells.str.strip(_PADDING))
    body = _drop_notes(body, names)
    columns = [
        _TextColumn.from_cells(name or f"column_{k + 1}", body[k])
        for k, name in enumerate(names)
        if name or (body[k] != "").any()
    ]
    proven_marks = {column.marks[0] for column in columns if len(column.marks) == 1}

    typed = []
    for column in columns:
        mark = _decimal_mark(column, decimal, proven_marks, default_mark)
        only_words_like_none = not column.present.any() and not column.cells.isin(_MISSING).all()
        if mark is None or only_words_like_none:
            typed.append(_parse_words(column.cells))
        else:
            _warn_of_possible_zeros(column)
            typed.append(_parse_numbers(column, mark))
    return pd.concat(typed, axis=1).set_axis([column.name for column in columns], axis=1)


def _drop_notes(body: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the body without empty rows, repeats of the header, and notes or totals at the foot."""
    n_filled = (body != "").sum(axis=1).to_numpy()
    repeats_header = (body == names).all(axis=1).to_numpy()
    keep = (n_filled > 0) & ~repeats_header
    notes = (
        _find_footnotes(body[keep]) if len(names) > 1 else []
    )  # in a single column, every word would pass for a note
    if notes:
        warn(f"Skipped the notes or totals at the foot of the table: {format_values(body.loc[notes, 0].tolist())}.")
    return body[keep].drop(notes).reset_index(drop=True)


def _find_footnotes(body: pd.DataFrame) -> list[int]:
    """Return the index labels of a table's last rows that are totals, or words with nothing beside them."""
    last = body.tail(_MAX_FOOTNOTES)
    is_lone_word = (last.iloc[:, 1:] == "").all(axis=1) & ~last[0].isin(_MISSING) & ~last[0].map(is_number).astype(bool)
    foot = list(takewhile(lambda k: is_lone_word[k] or re.fullmatch(_TOTAL_LABEL, last.at[k, 0]), reversed(last.index)))
    above = body.iloc[: len(body) - len(foot)]
    return sorted(takewhile(lambda k: is_lone_word[k] or _is_total(last.loc[k], above), foot))


def _is_total(row: pd.Series, above: pd.DataFrame) -> bool:
    """Return whether a row labelled "Total", "Mean" or the like sums up the rows above, rather than being data."""
    label = re.fullmatch(_TOTAL_LABEL, row[0])
    statistic = "mean" if label and label["mean"] else "sum"
    for k, cell in row.items():
        if not is_number(cell) or (above[k] == cell).any():
            continue
        column = _TextColumn.from_cells("", pd.concat([above[k], pd.Series([cell])], ignore_index=True))
        for mark in column.marks:
            numbers = _parse_numbers(column, mark).astype(float)
            if np.isclose(numbers.iloc[-1], numbers.iloc[:-1].agg(statistic), rtol=_TOTAL_RTOL):
                return True
    if (above[0] == row[0]).any():
        return False
    leaves_gap = ((row == "") & (above != "").all()).any()
    # The second case is a word below a column of numbers.
    return bool(leaves_gap or _TextColumn.from_cells("", above[0]).marks)


def _warn_of_possible_zeros(column: _TextColumn) -> None:
    """Warn of the cells in a column of numbers that are read as missing values but may mean zero."""
    absent = column.cells[~column.present]
    doubtful = absent[absent.str.lower().isin(_MISSING_OR_ZERO)]
    if len(doubtful):
        warn(
            f"Column '{column.name}' has {format_values(doubtful.unique())} among its numbers, in data rows "
            f"{format_values(doubtful.index + 1)}. That is read as a missing value, so a fit drops those rows. "
            "Write 0 in the file if it means zero, and NA if it is missing."
        )


def _decimal_mark(
    column: _TextColumn, decimal: str | None, proven_marks: set[str], default_mark: str | None
) -> str | None:
    """Return the mark with which to read a column as numbers, or None if it is not numbers.

    ``proven_marks`` are the marks of the file's columns that can be read in only one way.
    """
    marks = [mark for mark in column.marks if decimal in (None, mark)]
    if not marks:
        return None
    if len(marks) == 1:
        return marks[0]
    ambiguous = column.cells[column.present & column.cells.str.contains("[.,]")]
    if ambiguous.empty:
        return marks[0]  # either gives the same numbers
    if len(proven_marks) == 1:
        (proven,) = proven_marks
        return proven
    example = ambiguous.iloc[0]
    if default_mark and "." in example:
        return default_mark
    raise DataError(
        f"{example!r} in column '{column.name}' (data row {ambiguous.index[0] + 1}) could be a decimal or have "
        "thousands. Give the decimal mark: decimal='.' or ',' (--decimal on the command line)"
    )


def _parse_numbers(column: _TextColumn, mark: str) -> pd.Series:
    """Return a column as integers if every cell is one, or else as floats. Identifiers that would merge stay text."""
    thousands = "," if mark == "." else "."
    text = column.cells[column.present].str.replace(f"[{_THOUSANDS_SPACERS}{thousands}]", "", regex=True)
    text = text.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    if len(text) and text.str.fullmatch(r"[-+]?[0-9]+").all():
        complete = column.present.all()
        if _would_merge(text, max_digits=_INT64_DIGITS if complete else _FLOAT64_DIGITS):
            return column.cells.where(column.present)
        if complete:
            return text.astype(object).astype(np.int64)
    return text.astype(object).astype(float).reindex(column.cells.index)


def _would_merge(digits: pd.Series, max_digits: int) -> bool:
    """Return whether whole numbers are too long to hold, or some differ only in their leading zeros."""
    if digits.str.len().max() > max_digits:
        return True
    return digits.str.match("0[0-9]").any() and digits.astype(float).nunique() < digits.nunique()


def _parse_words(cells: pd.Series) -> pd.Series:
    """Return a column as booleans or ISO dates if all its cells spell them, and otherwise as text."""
    cells = cells.where(~cells.isin(_MISSING))
    words = cells.dropna()
    if len(words) == len(cells) and words.str.lower().isin(["true", "false"]).all():
        return words.str.lower() == "true"
    if words.str.fullmatch(_ISO_DATE).all():
        # The commonest spelling, read here at pandas' speed; read_table reads the others.
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        return dates if dates.count() == len(words) else cells
    return cells
