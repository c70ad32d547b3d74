"""Dates written as text, in the spellings that people and spreadsheets use.

pandas parses them, by the strict format that it infers for each *layout*: a spelling with every digit made 1, as
``1/11/1111`` for ``3/12/2019``. A parser that takes each value as it comes is several times slower, and misreads a
faulty date in silence, as dateutil does 31/06/19. Month names come from Babel.

What no library can know is settled here: the order of day and month, and the century of a year of two digits.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from bayesfrail._types import Array
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values, quote_name, raise_column_error

_LANGUAGES = ["en", "de", "fr", "es", "it", "pt", "nl"]
# Weekdays, the endings of ordinals, and the "of" in "3rd of March".
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th|日)| (de|of)(?= )")
# The groups are the time and its offset from UTC.
_TIME_OF_DAY = re.compile(r"(?:,? |t|:)(\d\d?:\d\d[\d:.,]*(?: ?[ap]m)?) ?(?:z|utc|gmt|([-+]\d\d(?::?\d\d)?))?$")
_END_OF_DAY = re.compile(r"^24(?=:\d\d)")
_NEEDLESS_AM_PM = re.compile(r"^(0?0:\S*?) ?am$|^((?:1[3-9]|2[0-3]):\S*?) ?pm$")  # after a time of the 24-hour clock
# A word with two numbers, around it or after it.
_WITH_MONTH_NAME = re.compile(r"(\d*)[-/. ]*([^\W\d_]{3,})[-/., ]*(\d+)(?:[-/, ]+(\d+))?")
_WITH_SHORT_YEAR = re.compile(r"(\d\d?/\d\d?/|\d\d[-.]\d\d[-.])(\d\d)")  # padded, or a code like 1.2.10 would pass
_PADDED_YEAR = re.compile(r"\b00\d\d\b")
# A year first or last, and perhaps a time. pandas would also take codes like 2019-01-02-03 and 01-2019-03.
_DATE_LAYOUT = re.compile(r"(1111([-/.] ?11?){2}\.?|(11?[-/.] ?){2}1111)( 11?:.*)?")
_TO_LAYOUT = str.maketrans("0123456789", "1" * 10)
# Not enough to be read, but no categories either: a month of a year, or a date in another language.
_PARTIAL_DATE = re.compile(
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/](19|20)\d\d|(?P<month>[^\W\d]{3,})\.?[-/ ]?(\d\d){1,2}"
    r"|\d{1,2}\W+[^\W\d]{3,}\W+(19|20)\d\d\D*"
)
_SAMPLE_SIZE = 200  # values, spread over a column, that show whether it holds dates
_YYYYMMDD_RANGE = (1900_01_01, 2100_01_01)


@lru_cache(1024)
def _month_number(word: str) -> int | None:
    """Return the month that a lower-case word names, in full or by its first three or four letters, or None."""
    from babel.dates import get_month_names

    for language in _LANGUAGES:
        names = get_month_names(locale=language).items()
        months = [month for month, name in names if word in (name.lower(), name.lower()[:3], name.lower()[:4])]
        if len(months) == 1:  # "jui" is juin or juillet
            return months[0]
    return None


def _full_year(digits: re.Match[str]) -> str:
    """Return the latest year that ends in two digits, up to the next one, since follow-up lies in the past."""
    latest = date.today().year + 1
    return str(latest - (latest - int(digits[0])) % 100)


@lru_cache(1024)
def _infer_format(layout: str) -> str | None:
    """Return a layout's ``strptime`` format, with the month before the day, or None if it is not a whole date."""
    if not _DATE_LAYOUT.fullmatch(layout):
        return None
    return guess_datetime_format(layout.replace("1111", "2011").replace("PM", "AM"))  # pandas infers only AM


def _numeric_date(text: str) -> str:
    """Return a date with its month as a number, and a year of two digits padded, as 0019. Other text is unchanged."""
    if match := _WITH_SHORT_YEAR.fullmatch(text):
        return f"{match[1]}00{match[2]}"
    if match := _WITH_MONTH_NAME.fullmatch(text):
        numbers = [number for number in match.group(1, 3, 4) if number]
        if len(numbers) == 2 and (month := _month_number(match[2])):
            year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return f"{'00' if len(year) == 2 else ''}{year}-{month}-{day}"
    return text


class _Spelling(NamedTuple):
    """A label as pandas is to read it. ``format`` is None if it is no date."""

    text: str
    format: str | None
    has_short_year: bool
    days_after: int  # 1 for 24:00, which is read as 00:00


def _normalize(label: object) -> _Spelling:
    text, *clock = _TIME_OF_DAY.split(" ".join(unicodedata.normalize("NFKC", str(label)).lower().split()))
    text = _numeric_date(_FILLER.sub("", text).replace("年", "-").replace("月", "-"))
    text, n_short_years = _PADDED_YEAR.subn(_full_year, text)
    days_after = 0
    if clock:
        time, offset, _ = clock
        time, days_after = _END_OF_DAY.subn("00", _NEEDLESS_AM_PM.sub(r"\1\2", time))
        text += f" {time.replace(',', '.').upper()}{offset.ljust(5, '0') if offset else ''}"  # +02 becomes +0200
    return _Spelling(text, _infer_format(text.translate(_TO_LAYOUT)), n_short_years > 0, days_after)


def _is_date(text: str) -> bool:
    return _normalize(text).format is not None


def _is_partial_date(text: str) -> bool:
    match = _PARTIAL_DATE.fullmatch(text.lower())
    return bool(match and (not match["month"] or _month_number(match["month"])))


def _holds_for_most(column: pd.Series, is_date: Callable[[str], object]) -> bool:
    spellings = column.dropna().unique()
    sample = spellings[:: len(spellings) // _SAMPLE_SIZE + 1]
    return sum(bool(is_date(str(label).strip())) for label in sample) > len(sample) / 2


def has_parsable_dates(column: pd.Series) -> bool:
    """Return whether most of a text column's distinct values are spelled as dates that can be read."""
    return _holds_for_most(column, _is_date)


def has_date_like_labels(column: pd.Series) -> bool:
    """Return whether most of a text column's distinct values look like dates, even partial or unreadable ones."""
    return _holds_for_most(column, lambda text: _is_date(text) or _is_partial_date(text))


def date_covariate_message(column: pd.Series) -> str:
    """Return the message for a column of dates that is used as a factor."""
    return (
        f"Column '{column.name}' holds dates as text, such as {format_values(column.dropna().head(1))}, and as a "
        "covariate it gives each date its own coefficient. Turn it into a number, such as years since a start; "
        f"if that is meant, write C({quote_name(column.name)})."
    )


@dataclass(frozen=True)
class DateStrings:
    """A column of text, read as dates in both orders of day and month. Each array is ``(n_rows,)``."""

    column: pd.Series
    readings: dict[bool, Array]  # by ``dayfirst``; NaT for a value that is no date in that order
    has_short_year: Array

    @classmethod
    def from_column(cls, column: pd.Series) -> "DateStrings":
        """Parse each distinct value once in each order. A time with a zone becomes UTC."""
        codes, labels = pd.factorize(column)
        # The last entry is for the missing values, whose code is -1.
        distinct = pd.DataFrame(map(_normalize, [*labels.tolist(), ""]))
        readings = {dayfirst: np.full(len(distinct), "NaT", "datetime64[us]") for dayfirst in (True, False)}
        for month_first, texts in distinct.groupby("format")["text"]:
            day_first = re.sub(r"^%m(\W+)%d", r"%d\1%m", month_first)
            parsed = {
                pattern: pd.to_datetime(texts, format=pattern, utc=True, errors="coerce", cache=False)
                for pattern in {day_first, month_first}
            }
            readings[True][texts.index] = parsed[day_first].dt.tz_localize(None)
            readings[False][texts.index] = parsed[month_first].dt.tz_localize(None)
        days_after = distinct["days_after"].to_numpy("int64") * np.timedelta64(1, "D")
        by_row = {dayfirst: (dates + days_after)[codes] for dayfirst, dates in readings.items()}
        return cls(column, by_row, distinct["has_short_year"].to_numpy()[codes])

    def rows_needing(self, dayfirst: bool) -> Array:
        """Return a mask of the rows that are dates only in this order."""
        return ~np.isnat(self.readings[dayfirst]) & np.isnat(self.readings[not dayfirst])

    @property
    def orders_shown(self) -> set[bool]:
        """The values of ``dayfirst`` that some date needs."""
        return {dayfirst for dayfirst in (True, False) if self.rows_needing(dayfirst).any()}

    @property
    def ambiguous_rows(self) -> Array:
        """A mask of the rows that would be another date with day and month exchanged."""
        return np.abs(self.readings[True] - self.readings[False]) > np.timedelta64(0, "us")

    def warn_of_short_years(self, dates: pd.Series) -> None:
        """Warn, with an example, if a year of two digits made its century and its position in the date a guess."""
        short = self.has_short_year
        if short.any():
            warn(
                f"Column '{self.column.name}' has years of two digits: {self.column[short].iloc[0]!r} is read as "
                f"{dates[short].iloc[0]:%Y-%m-%d}. If that is wrong, write the years in full."
            )


def infer_dayfirst(date_columns: Iterable[DateStrings]) -> bool | None:
    """Return whether the day comes first in a table's dates, or None if they do not show it or disagree."""
    shown = {dayfirst for dates in date_columns for dayfirst in dates.orders_shown}
    return shown.pop() if len(shown) == 1 else None


def parse_dates(strings: DateStrings, dayfirst: bool | None, table_dayfirst: bool | None = None) -> pd.Series:
    """Return the column as dates, or raise a ``DataError`` that says why it cannot be read.

    The order of day and month is ``dayfirst``, or else the one that the column shows, or else ``table_dayfirst``,
    which the table's other columns show.
    """
    column = strings.column
    if dayfirst is None and len(strings.orders_shown) > 1:
        rarer = min((strings.rows_needing(order) for order in (True, False)), key=np.sum)
        remedy = "Write them all one way."
        raise_column_error(
            column.name, "has dates with day and month in the opposite order", column.index, rarer, remedy
        )
    orders = [order for order in (dayfirst, infer_dayfirst([strings]), table_dayfirst) if order is not None]
    if not orders and (ambiguous := strings.ambiguous_rows).any():
        fault = f"has dates whose day and month cannot be told apart, such as {column[ambiguous].iloc[0]!r},"
        remedy = "Pass dayfirst=True or False to read_table (--dayfirst or --no-dayfirst) or to pandas.to_datetime."
        raise_column_error(column.name, fault, column.index, ambiguous, remedy)
    dates = pd.Series(strings.readings[all(orders[:1])], column.index, name=column.name)
    if (bad := (dates.isna() & column.notna()).to_numpy()).any():
        remedy = "Correct those values or make them missing, and check any dayfirst= given."
        raise_column_error(
            column.name, f"holds dates, but also {format_values(column[bad].unique(), 3)},", column.index, bad, remedy
        )
    strings.warn_of_short_years(dates)
    return dates


def parse_yyyymmdd(column: pd.Series) -> pd.Series | None:
    """Return the column as dates if every value is a number that spells one, as 20190113 does, and otherwise None."""
    present = column.dropna()
    if column.dtype.kind not in "iuf" or present.empty:
        return None
    if not (present.between(*_YYYYMMDD_RANGE) & (present % 1 == 0)).all():
        return None
    parts = pd.DataFrame({"year": column // 10_000, "month": column // 100 % 100, "day": column % 100})
    dates = pd.to_datetime(parts.reset_index(drop=True), errors="coerce")
    return dates.set_axis(column.index).rename(column.name) if dates.count() == len(present) else None
