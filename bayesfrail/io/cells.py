"""From a grid of text cells, as a file has them, to a table with a header and typed columns."""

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
_NO_NUMBER = [*_MISSING_OR_ZERO, "na", "n/a", "n.a.", "nan", "null", "?"]
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_PADDING = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_TOTAL = r"(?i)(grand )?(totals?|sum|(?P<mean>mean|average)):?"
_TOTAL_ROUNDING = 0.01  # the relative error of a total or a mean as a table shows it
_ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9:.]+)?"
_MOST_NOTES = 10  # rows at the foot of a table
# Any whole number of so many digits is held exactly.
_INT64_DIGITS = 18
_FLOAT64_DIGITS = 15


def _pattern(point: str, group: str) -> str:
    """A regular expression for a number with this decimal mark, and this mark or a space between thousands."""
    whole = f"(?:[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+|[0-9]+)"
    digits = f"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return f"[-+\N{MINUS SIGN}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf|[iI]nfinity|INF)"


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = re.compile("|".join(_NUMBERS.values()))


def is_number(cell: str) -> bool:
    """Whether a cell spells a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell.strip(_PADDING)) is not None


def find_header(rows: list[list[str]]) -> int:
    """The fullest row of words above the first row of data; whatever lies above that is a title."""
    filled = [sum(1 for cell in row if cell.strip(_PADDING)) for row in rows]
    if not any(filled):
        raise DataError("it is empty")
    width = most_common(count for count in filled if count)
    first = _first_data_row(rows, filled, width)
    if first is None:
        return filled.index(max(filled))

    # A header may leave one column unnamed, but a single cell above a wider table is a title.
    fewest_names = max(width - 1, min(width, 2))
    candidates = [k for k in range(first) if filled[k] >= fewest_names and not rows[k][0].startswith("# ")]
    if not candidates:  # the header may itself be written as a comment
        candidates = [k for k in range(first) if filled[k] >= width]
    if not candidates:
        raise DataError(
            f"it has no header above its first row of data, {format_values(rows[first])}. Add a row of column names"
        )

    # A row of data with missing values has few numbers, so it can be among the candidates.
    below = _SampleColumns(rows[first:])
    named = [k for k in candidates if not below.resemble(rows[k])]
    header = max(named or candidates[:1], key=lambda k: (min(filled[k], width), k))
    values, words = below.count_above_numbers(rows[header])
    if values and not words:
        warn(
            f"The column names {format_values(rows[header])} look like data. "
            "If they are, add a row of column names above them."
        )
    elif header - 1 in candidates and filled[header - 1] in (filled[header], below.width):
        warn(
            f"Skipped the row {format_values(rows[header - 1])}, and took the next for the column names: "
            f"{format_values(rows[header])}. "
            "If that is wrong, leave one row of names above the data, and write missing values as NA."
        )
    return header


def _is_missing_number(cell: str) -> bool:
    return cell in _MISSING or cell.lower() in _NO_NUMBER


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

    def _cells(self, row: list[str]) -> list[tuple[int, str]]:
        """A row's filled cells with their positions. R writes a header one short, with nothing above the row names."""
        stripped = (cell.strip(_PADDING) for cell in row)
        return [(position, cell) for position, cell in enumerate(stripped, int(len(row) == self.width - 1)) if cell]

    def count_above_numbers(self, row: list[str]) -> tuple[int, int]:
        """Count a row's cells above columns of numbers: those that are numbers or missing values, and the words."""
        cells = [cell for position, cell in self._cells(row) if position in self.numeric]
        values = sum(is_number(cell) or _is_missing_number(cell) for cell in cells)
        return values, len(cells) - values

    def resemble(self, row: list[str]) -> bool:
        """Whether a row's numbers, missing values and labels that recur below outweigh its words above numbers."""
        cells = self._cells(row)
        values, words = self.count_above_numbers(row)
        others = [other for other in self.rows if self._cells(other) != cells]  # a header may be repeated
        labels = {cell for other in others for cell in enumerate(other) if cell[0] not in self.numeric}
        evidence = values + len(labels.intersection(cells)) / 2  # half, as a column "event" may hold the label "event"
        return evidence > 0 and evidence >= words


def most_common(counts: Iterable[int]) -> int:
    """The most frequent value; of several, the first met."""
    [(value, _)] = Counter(counts).most_common(1)
    return value


def _first_data_row(rows: list[list[str]], filled: list[int], width: int) -> int | None:
    """The first row, if any, with over half as many cells and over half as many numbers as a usual row has."""
    numbers = [sum(map(is_number, row)) for row in rows]
    usual_numbers = np.median([numbers[k] for k in range(len(rows)) if filled[k] == width])
    for k in range(len(rows)):
        if numbers[k] > usual_numbers / 2 and filled[k] > width / 2:
            return k
    return None


class _Column(NamedTuple):
    """A column of text, and the ways in which it could be numbers."""

    name: str
    cells: pd.Series
    present: pd.Series  # the cells that would not be missing among numbers
    marks: list[str]  # each decimal mark under which those are all numbers

    @classmethod
    def of(cls, name: str, cells: pd.Series) -> "_Column":
        present = ~(cells.isin(_MISSING) | cells.str.lower().isin(_NO_NUMBER))
        distinct = cells[present].drop_duplicates()
        marks = [mark for mark, pattern in _NUMBERS.items() if distinct.str.fullmatch(pattern).all()]
        return cls(name, cells, present, marks)


def build_typed_table(
    header: list[str], body: pd.DataFrame, decimal: str | None, usual_mark: str | None
) -> pd.DataFrame:
    """Name the columns of a grid, and give each the type that its cells spell.

    ``decimal`` is the user's decimal mark. ``usual_mark`` is the one that the kind of file implies for a number like
    1.234, if it implies one.
    """
    names = [name.strip(_PADDING) for name in header]
    names += ["" for _ in range(len(header), body.shape[1])]
    body = body.fillna("").astype(str).apply(lambda cells: cells.str.strip(_PADDING))
    body = _drop_notes(body, names)
    columns = [
        _Column.of(name or f"column_{k + 1}", body[k]) for k, name in enumerate(names) if name or (body[k] != "").any()
    ]
    proven_marks = {column.marks[0] for column in columns if len(column.marks) == 1}

    typed = []
    for column in columns:
        mark = _decimal_mark(column, decimal, proven_marks, usual_mark)
        only_words_like_none = not column.present.any() and not column.cells.isin(_MISSING).all()
        if mark is None or only_words_like_none:
            typed.append(_words(column.cells))
        else:
            _warn_of_possible_zeros(column)
            typed.append(_numbers(column, mark))
    return pd.concat(typed, axis=1).set_axis([column.name for column in columns], axis=1)


def _drop_notes(body: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Without empty rows, repeats of the header, and notes or totals at the foot."""
    filled = (body != "").sum(axis=1).to_numpy()
    repeats_header = (body == names).all(axis=1).to_numpy()
    keep = (filled > 0) & ~repeats_header
    notes = _footnotes(body[keep]) if len(names) > 1 else []  # in a single column, every word would pass for a note
    if notes:
        warn(f"Skipped the notes or totals at the foot of the table: {format_values(body.loc[notes, 0].tolist())}.")
    return body[keep].drop(notes).reset_index(drop=True)


def _footnotes(body: pd.DataFrame) -> list[int]:
    """The labels of a table's last rows that are totals, or words with nothing beside them."""
    last = body.tail(_MOST_NOTES)
    is_lone_word = (last.iloc[:, 1:] == "").all(axis=1) & ~last[0].isin(_MISSING) & ~last[0].map(is_number).astype(bool)
    foot = list(takewhile(lambda k: is_lone_word[k] or re.fullmatch(_TOTAL, last.at[k, 0]), reversed(last.index)))
    above = body.iloc[: len(body) - len(foot)]
    return sorted(takewhile(lambda k: is_lone_word[k] or _is_total(last.loc[k], above), foot))


def _is_total(row: pd.Series, above: pd.DataFrame) -> bool:
    """Whether a row labelled "Total", "Mean" or the like sums up the rows above. The word may be a label like any."""
    label = re.fullmatch(_TOTAL, row[0])
    statistic = "mean" if label and label["mean"] else "sum"
    for k, cell in row.items():
        if not is_number(cell) or (above[k] == cell).any():
            continue
        column = _Column.of("", pd.concat([above[k], pd.Series([cell])], ignore_index=True))
        for mark in column.marks:
            numbers = _numbers(column, mark).astype(float)
            if np.isclose(numbers.iloc[-1], numbers.iloc[:-1].agg(statistic), rtol=_TOTAL_ROUNDING):
                return True
    if (above[0] == row[0]).any():
        return False
    leaves_gap = ((row == "") & (above != "").all()).any()
    return bool(leaves_gap or _Column.of("", above[0]).marks)  # the latter is a word below a column of numbers


def _warn_of_possible_zeros(column: _Column) -> None:
    """Warn of the cells in a column of numbers that are read as missing values but may mean zero."""
    absent = column.cells[~column.present]
    doubtful = absent[absent.str.lower().isin(_MISSING_OR_ZERO)]
    if len(doubtful):
        warn(
            f"Column '{column.name}' has {format_values(doubtful.unique())} among its numbers, in data rows "
            f"{format_values(doubtful.index + 1)}. That is read as a missing value, so a fit drops those rows. "
            "Write 0 in the file if it means zero, and NA if it is missing."
        )


def _decimal_mark(column: _Column, decimal: str | None, proven_marks: set[str], usual_mark: str | None) -> str | None:
    """The mark with which to read a column as numbers, or None if it is not numbers.

    ``proven_marks`` are those of the file's columns that can be read in only one way.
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
    if usual_mark and "." in example:
        return usual_mark
    raise DataError(
        f"{example!r} in column '{column.name}' (data row {ambiguous.index[0] + 1}) could be a decimal or have "
        "thousands. Give the decimal mark: decimal='.' or ',' (--decimal on the command line)"
    )


def _numbers(column: _Column, mark: str) -> pd.Series:
    """Integers if every cell is one, and otherwise floats. Identifiers that numbers would merge stay text."""
    thousands = "," if mark == "." else "."
    text = column.cells[column.present].str.replace(f"[{_SPACES}{thousands}]", "", regex=True)
    text = text.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    if len(text) and text.str.fullmatch(r"[-+]?[0-9]+").all():
        complete = column.present.all()
        if _would_merge(text, most_digits=_INT64_DIGITS if complete else _FLOAT64_DIGITS):
            return column.cells.where(column.present)
        if complete:
            return text.astype(object).astype(np.int64)
    return text.astype(object).astype(float).reindex(column.cells.index)


def _would_merge(digits: pd.Series, most_digits: int) -> bool:
    """Whether whole numbers are too long to hold, or some differ only in their leading zeros."""
    if digits.str.len().max() > most_digits:
        return True
    return digits.str.match("0[0-9]").any() and digits.astype(float).nunique() < digits.nunique()


def _words(cells: pd.Series) -> pd.Series:
    """Booleans or dates if all the cells spell them, and otherwise text."""
    cells = cells.where(~cells.isin(_MISSING))
    words = cells.dropna()
    if len(words) == len(cells) and words.str.lower().isin(["true", "false"]).all():
        return words.str.lower() == "true"
    if words.str.fullmatch(_ISO_DATE).all():
        # The commonest spelling, read here at pandas' speed; read_table reads the others.
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        return dates if dates.count() == len(words) else cells
    return cells
