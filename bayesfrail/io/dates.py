"""Dates written as text, in the spellings that people and spreadsheets use."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values, quote_name, raise_column_error

_LANGUAGES = [
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
]
_MONTH_NUMBERS = {
    name[:length]: number
    for months in _LANGUAGES
    for number, name in enumerate(months.split(), start=1)
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:,? |T|:)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
# `one` and `two` are the day and the month, in an order that the spelling does not show.
_DATES = [
    r"(?P<year>\d{4})[-/.] ?(?P<month>\d{1,2})[-/.] ?(?P<day>\d{1,2})\.?",
    r"(?P<one>\d{1,2})[-/.] ?(?P<two>\d{1,2})[-/.] ?(?P<year>\d{4})",
    r"(?P<one>\d{1,2})/(?P<two>\d{1,2})/(?P<year>\d\d)",
    r"(?P<one>\d\d)[-.](?P<two>\d\d)[-.](?P<year>\d\d)",  # padded, or a code like 1.2.10 would pass
    rf"{_DAY}\.?(?: de | of |[-/ ])?{_MONTH_NAME},?(?: de |[-/ ])?{_YEAR}",
    rf"{_MONTH_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
    r"(?P<year>\d{4})年(?P<month>\d{1,2})月(?P<day>\d{1,2})日",
]
_SPELLINGS = [re.compile(f"{_WEEKDAY}{date}{_CLOCK}", re.IGNORECASE) for date in _DATES]
# Not enough to be read, but no categories either: a month of a year, or a date in another language.
_PART_OF_A_DATE = re.compile(
    rf"(19|20)\d\d[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/](19|20)\d\d|{_MONTH_NAME}[-/ ]?{_YEAR}"
    r"|\d{1,2}\W+[^\W\d]{3,}\W+(19|20)\d\d\D*",
    re.IGNORECASE,
)
_FIELDS = ["year", "month", "day", "one", "two", "hour", "minute", "second", "half", "zone"]
_SAMPLE = 200  # values, spread over a column, that show whether it holds dates
_COMPACT_RANGE = (1900_01_01, 2100_01_01)


def _fields(label: object) -> dict[str, str] | None:
    text = " ".join(str(label).split())
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            return found.groupdict()
    return None


def _mostly(column: pd.Series, is_date: Callable[[str], object]) -> bool:
    spellings = column.dropna().unique()
    sample = spellings[:: len(spellings) // _SAMPLE + 1]
    return sum(bool(is_date(str(label).strip())) for label in sample) > len(sample) / 2


def has_parsable_dates(column: pd.Series) -> bool:
    """Whether most of the distinct values of a column of labels are spelled as dates that can be read."""
    return _mostly(column, _fields)


def has_date_like_labels(column: pd.Series) -> bool:
    """Whether most are spelled as dates, or as months of a year."""
    return _mostly(column, lambda text: _fields(text) or _PART_OF_A_DATE.fullmatch(text))


def date_covariate_message(column: pd.Series) -> str:
    """What to tell someone who uses a column of dates as a factor."""
    return (
        f"Column '{column.name}' holds dates as text, such as {format_values(column.dropna().head(1))}, and as a "
        "covariate it "
        "gives each date its own coefficient. Turn it into a number, such as years since a start; "
        f"if that is meant, write C({quote_name(column.name)})."
    )


@dataclass(frozen=True)
class DateStrings:
    """A column of text, with each distinct value taken apart as a date."""

    column: pd.Series
    codes: Array
    fields: pd.DataFrame  # by code; all missing for a value that is no date

    @classmethod
    def from_column(cls, column: pd.Series) -> "DateStrings":
        codes, spellings = pd.factorize(column)
        fields = pd.DataFrame([_fields(spelling) or {} for spelling in spellings], columns=_FIELDS, dtype=object)
        return cls(column, codes, fields)

    def _numbers(self, field: str) -> pd.Series:
        return self.fields[field].astype(float)

    def needs(self, dayfirst: bool) -> Array:
        """The rows that can be read only in this order, since the number in the day's place is above 12."""
        return np.append(self._numbers("one" if dayfirst else "two") > 12, False)[self.codes]

    @property
    def orders_shown(self) -> set[bool]:
        """The values of ``dayfirst`` that some date needs."""
        return {dayfirst for dayfirst in (True, False) if self.needs(dayfirst).any()}

    @property
    def order_matters(self) -> Array:
        """The rows that would be another date with day and month exchanged."""
        differ = self.fields["one"].notna() & (self._numbers("one") != self._numbers("two"))
        return np.append(differ, False)[self.codes]

    def _years(self) -> pd.Series:
        """A year of two digits is the latest such year up to the next one, since follow-up lies in the past."""
        years = self._numbers("year")
        latest = pd.Timestamp.now().year + 1
        return years.where(years >= 100, latest - (latest - years) % 100)

    def _time_of_day(self) -> pd.Series:
        """With a time zone, the time in UTC."""
        text = self.fields.fillna("").astype(str)
        hours = self._numbers("hour").fillna(0)
        hours = hours.where(text["half"] == "", hours % 12 + 12 * (text["half"].str.lower() == "pm"))
        zone = text["zone"].str.extract(r"(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?")
        ahead = 60 * zone["hours"].astype(float).fillna(0) + zone["minutes"].astype(float).fillna(0)
        minutes = 60 * hours + self._numbers("minute").fillna(0) - ahead.where(zone["sign"] != "-", -ahead)
        seconds = text["second"].str.replace(",", ".").replace("", "0").astype(float)
        return pd.to_timedelta((1e6 * (60 * minutes + seconds)).round().astype(np.int64), unit="us")

    def read(self, dayfirst: bool) -> pd.Series:
        """The column as dates, with NaT for a value that is none."""
        day, month = ("one", "two") if dayfirst else ("two", "one")
        named = self.fields["month"].map(lambda text: _MONTH_NUMBERS.get(text.lower(), text), na_action="ignore")
        parts = {
            "year": self._years(),
            "month": named.astype(float).fillna(self._numbers(month)),
            "day": self._numbers("day").fillna(self._numbers(day)),
        }
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce") + self._time_of_day()
        return dates.reindex(self.codes).set_axis(self.column.index).rename(self.column.name)

    def warn_of_short_years(self, dates: pd.Series) -> None:
        """Show how a date was read, if its century and the place of its year were guessed."""
        short = np.append(self._numbers("year") < 100, False)[self.codes]
        if short.any():
            warn(
                f"Column '{self.column.name}' has years of two digits: {self.column[short].iloc[0]!r} is read as "
                f"{dates[short].iloc[0]:%Y-%m-%d}. If that is wrong, write the years in full."
            )


def infer_dayfirst(written: Iterable[DateStrings]) -> bool | None:
    """Whether the day comes first in a table's dates, or None if they do not show it or disagree."""
    shown = {dayfirst for dates in written for dayfirst in dates.orders_shown}
    return shown.pop() if len(shown) == 1 else None


def parse_dates(written: DateStrings, dayfirst: bool | None, usual_order: bool | None = None) -> pd.Series:
    """The column as dates, or a ``DataError`` that says why not.

    The order of day and month is ``dayfirst``, or else the one that the column shows, or else ``usual_order``.
    """
    column = written.column
    if dayfirst is None and len(written.orders_shown) > 1:
        rarer = min((written.needs(order) for order in (True, False)), key=np.sum)
        remedy = "Write them all one way."
        raise_column_error(
            column.name, "has dates with day and month in the opposite order", column.index, rarer, remedy
        )
    orders = [order for order in (dayfirst, infer_dayfirst([written]), usual_order) if order is not None]
    if not orders and (unsure := written.order_matters).any():
        fault = f"has dates whose day and month cannot be told apart, such as {column[unsure].iloc[0]!r},"
        remedy = "Pass dayfirst=True or False to read_table (--dayfirst or --no-dayfirst) or to pandas.to_datetime."
        raise_column_error(column.name, fault, column.index, unsure, remedy)
    dates = written.read(dayfirst=all(orders[:1]))
    if (bad := (dates.isna() & column.notna()).to_numpy()).any():
        remedy = "Correct those values or make them missing, and check any dayfirst= given."
        raise_column_error(
            column.name, f"holds dates, but also {format_values(column[bad].unique(), 3)},", column.index, bad, remedy
        )
    written.warn_of_short_years(dates)
    return dates


def parse_yyyymmdd(column: pd.Series) -> pd.Series | None:
    """The column as dates, if every value is a number that spells one, as 20190113 does."""
    present = column.dropna()
    if column.dtype.kind not in "iuf" or present.empty:
        return None
    if not (present.between(*_COMPACT_RANGE) & (present % 1 == 0)).all():
        return None
    parts = pd.DataFrame({"year": column // 10_000, "month": column // 100 % 100, "day": column % 100})
    dates = pd.to_datetime(parts.reset_index(drop=True), errors="coerce")
    return dates.set_axis(column.index).rename(column.name) if dates.count() == len(present) else None
