"""Reading a table from a file as people save it."""

import bz2
import csv
import gzip
import io
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayesfrail import _progress
from bayesfrail.data import binary_files, dates, labels, text_files
from bayesfrail.errors import DataError, choose, warn
from bayesfrail.limits import MAX_BYTES, check_file_size

# How each kind of file begins.
_PACKINGS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_STATA = rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"
_SAS = rb"\x00{12}\xc2\xea\x81\x60"
_SAS_TRANSPORT = rb"HEADER RECORD\*{7}LIBRARY "
_UNREAD = {
    rb"HEADER RECORD\*{7}LIBV8": "a SAS transport file of version 8",
    rb"\$FL[23]@": "an SPSS file",
    rb"(RD[XA][23]\n)?X\n\x00\x00\x00": "an R data file",
}
_BLOCK = 2**24  # bytes unpacked at a time
_DAMAGE = (
    ValueError,
    LookupError,
    EOFError,
    OSError,
    csv.Error,
    struct.error,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


def _unpacked(raw: bytes) -> bytes:
    """The content of a compressed file. It is measured first, so that too large a one is never held."""
    for signature, opener in _PACKINGS.items():
        if re.match(signature, raw):
            with opener(io.BytesIO(raw)) as packed:
                while packed.read(_BLOCK) and packed.tell() <= MAX_BYTES:
                    pass
                check_file_size(packed.tell())
                packed.seek(0)
                return packed.read()
    return raw


def _read(raw: bytes, sep: str | None, decimal: str | None, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """Read a file by the kind that its first bytes show."""
    for signature, kind in _UNREAD.items():
        if re.match(signature, raw):
            raise DataError(f"it is {kind}, which is not read. Save it as CSV or for Stata")
    if raw.startswith(b"PAR1"):
        return binary_files.read_parquet(raw)
    if raw.startswith(b"PK\x03\x04"):
        return binary_files.read_workbook(raw, sheet, decimal)
    if re.match(_STATA, raw):
        return binary_files.read_stata(raw)
    if re.match(_SAS, raw):
        return binary_files.read_sas(raw, encoding)
    if re.match(_SAS_TRANSPORT, raw):
        return binary_files.read_sas_transport(raw, encoding)
    return text_files.read_text(text_files.decode(raw, encoding), sep, decimal)


def _read_dates(table: pd.DataFrame, dayfirst: bool | None) -> None:
    """Convert each column of text that spells dates. One that cannot be read may not be needed, so stays text."""
    written = {
        place: dates.WrittenDates.of(column)
        for place, (_, column) in enumerate(table.items())
        if labels.is_text(column) and column.dtype != "category" and dates.look_like_dates(column)
    }
    usual_order = dates.shared_order(written.values())
    for place, column in written.items():
        try:
            table.isetitem(place, dates.convert(column, dayfirst, usual_order))
        except DataError as error:
            warn(f"{error} Until then the column is text.")


@_progress.titled("Reading")
def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a table from a file, working out its kind and layout from the content.

    It reads delimited text, xlsx, Parquet, Stata and SAS, plain or compressed by gzip, bzip2 or xz. A title above the
    header, empty rows and padding are skipped; ``NA`` and ``.`` are missing values. The options are for a file that is
    ambiguous, and the error or warning for such a file names the one it needs.

    Parameters
    ----------
    path : str or path-like
        The file. Its extension does not matter.
    sep : str, optional
        The character between the fields of a text file; ``" "`` means any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are written as text.
    encoding : str, optional
        Of a text or SAS file. Text that is not Unicode is otherwise read as Windows-1252, with a warning.
    sheet : str, optional
        The name of a workbook's sheet.
    dayfirst : bool, optional
        Whether 01/02/2019 is in February. By default the file's other dates decide; if none does, it stays text.

    Returns
    -------
    DataFrame
        The table, whose columns a formula matches in any case.

    Raises
    ------
    DataError
        If the file is damaged, too large, of a kind that is not read, or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayesfrail as bf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "trial.csv")
    ...     _ = file.write_text("A small trial\\ntime;status\\n1,5;1\\n2,25;0\\n")
    ...     print(bf.read_table(file))
       time  status
    0  1.50       1
    1  2.25       0
    """
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if decimal is not None:
        choose("decimal mark", decimal, [".", ","])
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True or False, not {dayfirst!r}.")
    try:
        check_file_size(file.stat().st_size)
        table = _read(_unpacked(file.read_bytes()), sep, decimal, encoding, sheet)
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise DataError(f"Cannot read {file}: {str(error).rstrip('.')}.") from None
    _read_dates(table, dayfirst)
    table.attrs["loose_headers"] = True
    return table
