"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from typing import NamedTuple

import pandas as pd

from bayesfrail.errors import DataError, warn
from bayesfrail.io import cells
from bayesfrail.io.columns import format_values

_SPACE = " "
_SEPARATORS = ["\t", ";", ",", "|", _SPACE]  # of equally good ones, the first is taken
_HEADER_REACH = 20  # rows past the first of the usual width, among which a header is looked for
_UTF16_SAMPLE = 400  # bytes
# Where Windows-1252 differs from Latin-1. The bytes that it leaves undefined keep their Latin-1 meaning.
_WINDOWS = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 160)}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, encoding: str | None) -> str:
    """A file's text, with plain line ends."""
    encoding = encoding or _marked_encoding(raw) or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(f"it is not valid {encoding} text ({error.reason})") from None
        text = _decode_windows(raw, first_fault=error.start)
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"line {line} has a NUL byte, so it is damaged or is not a text, xlsx, Parquet, Stata or SAS file"
        )
    text = text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark names."""
    for mark, encoding in _BOMS.items():
        if raw.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(raw: bytes) -> str | None:
    """UTF-16 shows without a mark, since one byte of every Latin letter or digit is 0."""
    start = raw[:_UTF16_SAMPLE]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(start) / 5:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _decode_windows(raw: bytes, first_fault: int) -> str:
    """Read what is not UTF-8 as Windows-1252, unless it is nearly UTF-8, which that would garble."""
    text = raw.decode("latin-1").translate(_WINDOWS)
    if "\0" in text:
        return text  # it is not text at all, as the caller will say
    line = raw.count(b"\n", 0, first_fault) + 1
    as_utf8 = raw.decode("utf-8", "replace")
    valid_non_ascii = len(re.findall("[^\0-\x7f\N{REPLACEMENT CHARACTER}]", as_utf8))
    invalid = as_utf8.count("\N{REPLACEMENT CHARACTER}")
    if valid_non_ascii > 4 * invalid:
        raise DataError(f"it is UTF-8 but for a stray byte in line {line}. Retype that line") from None
    warn(f"Line {line} is not UTF-8, so the file is read as Windows-1252. If that garbles it, give the encoding.")
    return text


def read_text(text: str, separator: str | None, decimal: str | None) -> pd.DataFrame:
    """Work out the layout from the first lines, and then read the whole text by it."""
    hint = re.match(r'"?sep=(.)"?\n', text)  # a first line that Excel understands
    if hint:
        separator = separator or hint[1]
        text = "\n" + text[hint.end() :]
    if not text.strip():
        raise DataError("it is empty")
    lines = text.split("\n", cells.N_SAMPLE_ROWS)[: cells.N_SAMPLE_ROWS]
    separator = separator or max(_SEPARATORS, key=lambda candidate: _merit(lines, candidate))
    rows = _split(lines, separator)
    header_line = cells.find_header(rows)
    sample = [row for row in rows[header_line + 1 :] if row]
    if not sample:
        raise DataError("it has a header but no rows")
    header = _complete_header(rows[header_line], sample, separator)

    widest = max(len(row) for row in [header, *sample])
    body = _read_body(text, header_line + 1, separator, width=widest + 1)  # a spare column shows a row that is too long
    _check_widths(body, len(header), separator)
    usual_mark = None if separator == ";" else "."
    return cells.build_typed_table(header, body, decimal, usual_mark)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """Line by line, so that a stray quote in a title swallows nothing."""
    if separator == _SPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]


class _Merit(NamedTuple):
    """How well a separator splits some lines. Merits are compared field by field."""

    makes_table: bool  # of several columns, with a header
    plainly_meant: bool
    score: float  # mostly the share of cells that are numbers


def _merit(lines: list[str], separator: str) -> _Merit:
    rows = [row for row in _split(lines, separator) if row]
    widths = [len(row) for row in rows]
    width = cells.most_common(widths)
    regular = [row for row in rows if len(row) == width]
    top = rows[: widths.index(width) + _HEADER_REACH]
    headers = [row for row in top if len(row) > 1 and not any(map(cells.is_number, row))]
    numbers = sum(cells.is_number(cell) for row in regular for cell in row)

    # Spaces also occur inside labels, so any other separator that gives every column a name comes first.
    names_every_column = any(len(row) in (width, width - 1) and all(row[1:-1]) for row in headers)
    numeric_share = numbers / (width * len(regular))
    steadiness = len(regular) / len(rows)
    return _Merit(
        makes_table=width > 1 and bool(headers),
        plainly_meant=separator != _SPACE and names_every_column and numbers > 0,
        score=numeric_share * steadiness**0.25 + 1e-3 * steadiness,  # with no numbers, steadiness alone decides
    )


def _complete_header(header: list[str], sample: list[list[str]], separator: str) -> list[str]:
    """The header, with a name for the row names if the rows have them. R's ``write.table`` gives them none."""
    width = cells.most_common(map(len, sample))
    has_extra_field = width == len(header) + 1 and any(row[-1].strip() for row in sample if len(row) == width)
    if not has_extra_field:
        return header
    row_names = {row[0] for row in sample}
    if separator == "," or len(row_names) < len(sample):
        raise DataError(
            f"its header has {len(header)} fields but its rows have {width}. Quote any value that holds {separator!r}"
        )
    return ["row", *header]


def _read_body(text: str, skip: int, separator: str, width: int) -> pd.DataFrame:
    """The cells past the first ``skip`` lines, as text in ``width`` columns."""
    rest = text.split("\n", skip)[-1]
    blank_lines = skip * "\n"  # these keep the line numbers right in pandas' errors
    try:
        return pd.read_csv(
            io.StringIO(blank_lines + rest),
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
        reason = str(error).split(": ")[-1].strip()
        raise DataError(f"its rows do not fit its header ({reason})") from None


def _check_widths(body: pd.DataFrame, width: int, separator: str) -> None:
    """Refuse a row with more fields than the header or, between spaces, where a gap shifts the rest, with fewer."""
    filled = body.fillna("").apply(lambda column: column.str.strip() != "")

    def refuse_any(bad: pd.Series, fault: str, remedy: str) -> None:
        if bad.any():
            row = body[bad].iloc[0].dropna()
            raise DataError(
                f"data row {bad.argmax() + 1} ({format_values(row[row != ''])}) has {fault} fields than the header's "
                f"{width}. "
                f"{remedy}"
            )

    too_long = filled.iloc[:, width:].any(axis=1)
    refuse_any(too_long, "more", f"Quote any value that holds {separator!r}")
    if separator == _SPACE:
        last = width - 1
        second = min(1, last)  # a row of one word may be a note
        refuse_any(filled[second] & ~filled[last], "fewer", "Write a missing value as NA")
