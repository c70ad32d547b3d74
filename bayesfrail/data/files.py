"""Reading a table from a file as people save it."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd

from bayesfrail.data import cells
from bayesfrail.data.columns import few
from bayesfrail.errors import DataError, choose, warn

MAX_BYTES = 2_000_000_000
_SAMPLE = 200  # lines, from which the layout is worked out
_SPACE = " "
_WINDOWS = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 160)}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _BOMS.items() if raw.startswith(mark)), None)
    if encoding is None and (zeros := [raw[k:400:2].count(0) for k in (0, 1)]) and max(zeros) > min(len(raw), 400) / 5:
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(f"it is not valid {encoding} text ({error.reason})") from None
        text = raw.decode("latin-1").translate(_WINDOWS)
        line, lenient = raw.count(b"\n", 0, error.start) + 1, raw.decode("utf-8", "replace")
        if "\0" not in text:
            if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 4 * lenient.count("\ufffd"):
                raise DataError(f"it is UTF-8 but for a stray byte in line {line}. Retype that line") from None
            warn(
                f"Line {line} is not UTF-8, so the file is read as Windows-1252. If that garbles it, give the encoding."
            )
    if "\0" in (text := text.rstrip("\0\x1a")):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"line {line} has a NUL byte, so it is damaged or is not a text, xlsx or Parquet file")
    return (
        text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """Line by line, so that a stray quote in a title swallows nothing."""
    spaced = [line.replace("\t", " ").strip() for line in lines] if separator == _SPACE else lines
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in spaced]


def _separator(lines: list[str]) -> str:
    """The one that gives rows of a steady width, with the largest share of numbers in them."""

    def merit(separator: str) -> tuple[bool, float]:
        rows = [row for row in _split(lines, separator) if row]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        widths = [len(row) for row in rows]
        headed = any(not any(map(cells.is_number, row)) and len(row) > 1 for row in rows[: widths.index(width) + 20])
        numbers = sum(cells.is_number(cell) for row in rows if len(row) == width for cell in row)
        return width > 1 and headed, numbers / (width * count) * (count / len(rows)) ** 0.25 + 1e-3 * count / len(rows)

    return max(["\t", ";", ",", "|", _SPACE], key=merit)


def _read_text(text: str, separator: str | None, decimal: str | None) -> pd.DataFrame:
    if hint := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or hint[1], "\n" + text[hint.end() :]
    lines = text.split("\n", _SAMPLE)[:_SAMPLE]
    if not text.strip():
        raise DataError("it is empty")
    separator = separator or _separator(lines)
    rows = _split(lines, separator)
    at = cells.find_header(rows)
    header, widths = rows[at], Counter(len(row) for row in rows[at + 1 :] if row)
    if not widths:
        raise DataError("it has a header but no rows")
    usual = widths.most_common(1)[0][0]
    if usual == len(header) + 1 and any(row[-1].strip() for row in rows[at + 1 :] if len(row) == usual):
        firsts = [row[0] for row in rows[at + 1 :] if row]
        if separator == "," or len(set(firsts)) < len(firsts):
            raise DataError(
                f"its header has {len(header)} fields but its rows have {usual}. "
                f"Quote any value that holds {separator!r}"
            )
        header = ["row", *header]  # R's write.table gives the row names no heading
    width = max(len(header), *widths) + 1
    try:
        body = pd.read_csv(
            io.StringIO("\n" * (at + 1) + text.split("\n", at + 1)[-1]),
            sep=r"\s+" if separator == _SPACE else separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=True,
        )
    except pd.errors.ParserError as error:
        raise DataError(f"its rows do not fit its header ({str(error).split(': ')[-1].strip()})") from None
    filled = body.fillna("").apply(lambda column: column.str.strip() != "")
    long = filled.iloc[:, len(header) :].any(axis=1)
    short = ~filled[len(header) - 1] & filled[min(1, len(header) - 1)] & (separator == _SPACE)
    for bad, fault, remedy in (
        (long, "more", f"Quote any value that holds {separator!r}"),
        (short, "fewer", "Write a missing value as NA"),
    ):
        if bad.any():
            row = body[bad].iloc[0].dropna()
            raise DataError(
                f"data row {bad.argmax() + 1} ({few(row[row != ''])}) has {fault} fields than the header's "
                f"{len(header)}. {remedy}"
            )
    return cells.to_table(header, body, decimal, None if separator == ";" else ".")


def _read_workbook(path: Path, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("it is a zip archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV")
        _check_size(sum(entry.file_size for entry in archive.infolist()))
    with path.open("rb") as file:
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    filled = [name for name, grid in sheets.items() if grid.size]
    if sheet is None and len(filled) > 1:
        tables = [name for name in filled if min(sheets[name].shape) > 1]
        if len(tables) != 1:
            raise DataError(
                f"it has the sheets {few(filled, 12)}. Choose one with sheet= (--sheet on the command line)"
            )
        filled = tables
    if not filled:
        raise DataError("it is empty")
    grid = sheets[filled[0] if sheet is None else choose("sheet", sheet, sheets)]
    # In exponent form a true number cannot be taken for one with thousands.
    grid = grid.map(
        lambda cell: f"{cell:.17e}" if isinstance(cell, float) and cell == cell else "" if pd.isna(cell) else str(cell)
    )
    at = cells.find_header(grid.iloc[:_SAMPLE].to_numpy().tolist())
    return cells.to_table(grid.iloc[at].tolist(), grid.iloc[at + 1 :], decimal, ".")


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(path)
    _check_size(4 * about.num_rows * about.num_columns)
    return pd.read_parquet(path).rename(columns=lambda name: str(name).strip())


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"it holds {size / 1e9:.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. "
            "Keep only the columns that the model needs"
        )


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text, xlsx or Parquet, working out the layout from the content.

    A title above the header, empty rows and padding are skipped; ``NA`` and ``.`` are missing values. A formula
    matches the returned frame's columns in any case. The options are for a file that is ambiguous, and the error for
    such a file names the one it needs.

    Parameters
    ----------
    sep : str, optional
        One character; ``" "`` means any run of spaces.
    decimal : {".", ","}, optional
    encoding : str, optional
        Text that is not Unicode is otherwise read as Windows-1252, with a warning.
    sheet : str, optional
        The name of a workbook's sheet.
    """
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if decimal is not None:
        choose("decimal mark", decimal, [".", ","])
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}.")
    try:
        _check_size(file.stat().st_size)
        with file.open("rb") as opened:
            magic = opened.read(4)
        if magic == b"PAR1":
            table = _read_parquet(file)
        elif magic == b"PK\x03\x04":
            table = _read_workbook(file, sheet, decimal)
        else:
            table = _read_text(_decode(file.read_bytes(), encoding), sep, decimal)
    except (ValueError, LookupError, csv.Error, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read {file}: {str(error).rstrip('.')}.") from None
    table.attrs["loose_headers"] = True
    return table
