"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from bayesfrail.data import cells
from bayesfrail.data.columns import few
from bayesfrail.errors import DataError, warn

_SPACE = " "
_WINDOWS = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 160)}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, encoding: str | None) -> str:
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
        raise DataError(
            f"line {line} has a NUL byte, so it is damaged or is not a text, xlsx, Parquet, Stata or SAS file"
        )
    return (
        text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """Line by line, so that a stray quote in a title swallows nothing."""
    spaced = [line.replace("\t", " ").strip() for line in lines] if separator == _SPACE else lines
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in spaced]


def _merit(lines: list[str], separator: str) -> tuple[bool, bool, float]:
    """Whether the separator makes a table with a header, whether it is plainly meant to, and the table's numbers."""
    rows = [row for row in _split(lines, separator) if row]
    widths = [len(row) for row in rows]
    width, count = Counter(widths).most_common(1)[0]
    headers = [row for row in rows[: widths.index(width) + 20] if len(row) > 1 and not any(map(cells.is_number, row))]
    numbers = sum(cells.is_number(cell) for row in rows if len(row) == width for cell in row)
    # Spaces also occur inside labels, so any other separator that gives every column a name comes first.
    named = any(len(row) in (width, width - 1) and all(row[1:-1]) for row in headers)
    steadiness = count / len(rows)
    share = numbers / (width * count) * steadiness**0.25 + 1e-3 * steadiness
    return width > 1 and bool(headers), separator != _SPACE and named and numbers > 0, share


def _separator(lines: list[str]) -> str:
    return max(["\t", ";", ",", "|", _SPACE], key=lambda separator: _merit(lines, separator))


def read_text(text: str, separator: str | None, decimal: str | None) -> pd.DataFrame:
    if hint := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or hint[1], "\n" + text[hint.end() :]
    lines = text.split("\n", cells.SAMPLE)[: cells.SAMPLE]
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
