"""From a grid of text cells, as a file has them, to a table with a header and typed columns."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayesfrail.data.columns import few
from bayesfrail.errors import DataError, warn

SAMPLE = 200  # rows, from which a file's layout is worked out
_MISSING = ["", "NA", "N/A", "#N/A", "<NA>", ".", "NaN", "nan", "NULL"]
_NO_NUMBER = [
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "?",
    "\N{EN DASH}",
    "\N{EM DASH}",
]  # missing among numbers only
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_PADDING = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


def _pattern(point: str, group: str) -> str:
    whole = f"(?:[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+|[0-9]+)"
    digits = f"(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return f"[-+\N{MINUS SIGN}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf|[iI]nfinity|INF)"


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = re.compile("|".join(_NUMBERS.values()))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip(_PADDING)) is not None


def find_header(rows: list[list[str]]) -> int:
    """The fullest row of words above the first row of data; whatever lies above that is a title."""
    filled = [sum(bool(cell.strip(_PADDING)) for cell in row) for row in rows]
    numeric = [sum(map(is_number, row)) for row in rows]
    if not any(filled):
        raise DataError("it is empty")
    width = Counter(count for count in filled if count).most_common(1)[0][0]
    usual = np.median([n for n, count in zip(numeric, filled) if count == width])
    first = next((k for k, n in enumerate(numeric) if n > usual / 2 and filled[k] > width / 2), None)
    if first is None:
        return filled.index(max(filled))
    above = [k for k in range(first) if filled[k] >= max(width - 1, min(width, 2)) and not rows[k][0].startswith("# ")]
    above = above or [k for k in range(first) if filled[k] >= width]
    if not above:
        raise DataError(f"it has no header above its first row of data, {few(rows[first])}. Add a row of column names")
    return max(above, key=lambda k: (min(filled[k], width), k))


def _drop_notes(body: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Without empty rows, repeats of the header, and notes or totals at the foot."""
    filled = (body != "").sum(axis=1).to_numpy()
    keep, notes = (filled > 0) & ~(body == names).all(axis=1).to_numpy(), []
    for k in np.flatnonzero(keep)[:-11:-1] if len(names) > 1 else ():
        first = body.iloc[k, 0]
        alone = filled[k] == 1 and first and not is_number(first) and first not in _MISSING
        if not (alone or re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", first)):
            break
        keep[k] = False
        notes.append(first)
    if notes:
        warn(f"Skipped the notes or totals at the foot of the table: {few(notes[::-1])}.")
    return body[keep].reset_index(drop=True)


def _readings(cells: pd.Series) -> dict[str, bool]:
    """Under each decimal mark, whether these cells are all numbers."""
    return {mark: bool(cells.str.fullmatch(pattern).all()) for mark, pattern in _NUMBERS.items()}


def _numbers(column: pd.Series, present: pd.Series, mark: str) -> pd.Series:
    text = column[present].str.replace(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", regex=True)
    text = text.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-")
    if text.str.fullmatch(r"[-+]?[0-9]+").all() and len(text):
        longest = text.str.len().max()
        if longest > (18 if present.all() else 15) or (
            text.str.match("0[0-9]").any() and text.astype(float).nunique() < text.nunique()
        ):
            return column.where(present)  # identifiers that numbers would merge
        if present.all():
            return text.astype(object).astype(np.int64)
    return text.astype(object).astype(float).reindex(column.index)


def _words(column: pd.Series) -> pd.Series:
    column = column.where(~column.isin(_MISSING))
    words = column.dropna()
    if len(words) == len(column) and words.str.lower().isin(["true", "false"]).all():
        return words.str.lower() == "true"
    if words.str.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9:.]+)?").all():
        # The commonest spelling, read here at pandas' speed; read_table reads the others.
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
        return dates if dates.count() == len(words) else column
    return column


def to_table(header: list[str], body: pd.DataFrame, decimal: str | None, usual_mark: str | None) -> pd.DataFrame:
    """``usual_mark`` is the decimal mark that the kind of file implies for a number like 1.234, if it implies one."""
    names = [name.strip(_PADDING) for name in header] + [""] * (body.shape[1] - len(header))
    body = _drop_notes(body.fillna("").astype(str).apply(lambda column: column.str.strip(_PADDING)), names)
    columns = [(name or f"column_{k + 1}", body[k]) for k, name in enumerate(names) if name or (body[k] != "").any()]
    present = [~(column.isin(_MISSING) | column.str.lower().isin(_NO_NUMBER)) for _, column in columns]
    readings = [_readings(column[kept].drop_duplicates()) for (_, column), kept in zip(columns, present)]
    shown = {mark for reading in readings for mark, fits in reading.items() if fits and sum(reading.values()) == 1}
    typed = []
    for (name, column), kept, reading in zip(columns, present, readings):
        marks = [mark for mark, fits in reading.items() if fits and decimal in (None, mark)]
        if len(marks) == 2 and len(unsure := column[kept & column.str.contains("[.,]")]):
            marks = list(shown) if len(shown) == 1 else [usual_mark] if usual_mark and "." in unsure.iloc[0] else []
            if not marks:
                raise DataError(
                    f"{unsure.iloc[0]!r} in column '{name}' (data row {unsure.index[0] + 1}) could be a decimal or "
                    "have "
                    "thousands. Give the decimal mark: decimal='.' or ',' (--decimal on the command line)"
                )
        typed.append(
            _numbers(column, kept, marks[0])
            if marks and (kept.any() or column.isin(_MISSING).all())
            else _words(column)
        )
    return pd.concat(typed, axis=1).set_axis([name for name, _ in columns], axis=1)
