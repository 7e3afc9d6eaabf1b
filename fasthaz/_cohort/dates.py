"""Read dates in any spelling, as days since 1970, and decimal years."""

import calendar
import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.impossible import refuse_impossible
from fasthaz._errors import FILL_OR_DROP, DataError, choose
from fasthaz._files.cells import distinct, is_missing, readings
from fasthaz._files.columns import fail_rows, fold, label_of, refuse_rows
from fasthaz._parts import Array, Integers

DAYS_A_YEAR = 365.25
OLDEST = 130.0  # No age or follow-up is longer, in years.
Period = Sequence[float | str | datetime.date]  # The first and last year or day.
_EPOCH = datetime.date(1970, 1, 1).toordinal()
FIRST_YEAR = 1750
LAST_YEAR = 2250
_ORDERS = ("dmy", "mdy", "ymd")
# Counts from an origin: the origin in days since 1970, and the units in a day.
_SERIALS = {
    "excel": (-25569, 1),
    "stata": (-3653, 1),
    "sas": (-3653, 1),
    "spss": (-141428, 86400),
    "r": (0, 1),
    "unix": (0, 86400),
}
_MONTHS = (  # In English, whatever the locale.
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_CLOCK = re.compile(r"[t ,:]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt)?([+-]\d\d:?(\d\d)?)?$")


@dataclass(frozen=True)
class Moments:
    """These are points in time: whole days since 1970, or else decimal years."""

    values: Any
    in_days: bool

    @property
    def whole_years(self) -> bool:
        """Whether they are all bare calendar years. The first few usually settle that they are not."""
        return not self.in_days and not (self.values[:100] % 1).any() and not (self.values % 1).any()

    def years(self) -> Array:
        """Return them as decimal years, in which each 1 January is a whole number."""
        if not self.in_days or not self.values.size:
            return np.asarray(self.values, float)
        # Converting each day of their range once, and looking them up, is far quicker than converting each row.
        first = int(self.values.min())
        days = np.arange(first, int(self.values.max()) + 1).astype("M8[D]")
        year = days.astype("M8[Y]")
        new_year = year.astype("M8[D]")
        next_new_year = (year + 1).astype("M8[D]")
        table: Array = 1970 + year.astype(int) + (days - new_year) / (next_new_year - new_year)
        return np.asarray(table.take(np.subtract(self.values, first, dtype=np.intp, casting="unsafe")))

    def years_since(self, earlier: "Moments") -> Array:
        """Return the years from `earlier` to these."""
        if self.in_days and earlier.in_days:
            return np.asarray((self.values - earlier.values) / DAYS_A_YEAR)
        return self.years() - earlier.years()


def counts_days(date_format: str | None) -> bool:
    """Tell whether `date_format` names a program that holds dates as counts from an origin."""
    return fold(date_format) in _SERIALS


def _day_number(year: int, month: int, day: int) -> float:
    """Count the days since 1970, or return infinity if there is no such date."""
    if FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    return np.inf


def _in_every_order(day: float) -> dict[str, float]:
    return dict.fromkeys(_ORDERS, day)


def _month_number(words: list[str]) -> int | None:
    """Return the month that one word of three letters or more begins."""
    if len(words) == 1 and len(words[0]) > 2:
        for number, month in enumerate(_MONTHS, start=1):
            if month.startswith(words[0]):
                return number
    return None


def _days_by_order(value: object) -> dict[str, float]:
    """Return the day that `value` names under each order of day and month, or infinity where it names none."""
    if isinstance(value, datetime.date):
        return _in_every_order(_day_number(value.year, value.month, value.day))
    if len(label_of(value)) > 100:
        return _in_every_order(np.inf)
    text = _WEEKDAY.sub("", _CLOCK.sub("", fold(label_of(value))))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(t\d+z?)?", text):
        return _in_every_order(_day_number(*map(int, compact.groups()[:3])))
    words = [word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "of")]
    numbers = re.findall(r"\d+", text)
    month = _month_number(words)
    if month is not None and len(numbers) == 2:
        day, year = sorted(numbers, key=len)
        return _in_every_order(_day_number(int(year), month, int(day)))
    if words or len(numbers) != 3:
        return _in_every_order(np.inf)
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return _in_every_order(_day_number(first, second, third))
    return {"dmy": _day_number(third, second, first), "mdy": _day_number(third, first, second), "ymd": np.inf}


def _decimal_places(pattern: str | None) -> int:
    """Count the decimals that the dates of a pattern such as %Y.%m seem to have, when they are taken for numbers."""
    found = re.fullmatch(r"%\w\.%(\w)", pattern or "")
    return {"Y": 4, "j": 3}.get(found[1], 2) if found else 0


def _day_by_pattern(value: object, pattern: str) -> float:
    """Read a date by a pattern of `strptime`, after restoring any zeros that it lost by being read as a number."""
    text = label_of(value).strip()
    places = _decimal_places(pattern)
    if isinstance(value, float) and places:
        text = f"{value:0{places + 3}.{places}f}"  # 2005.1 was October.
    try:
        if text.isdigit():  # 01112005 has become 1112005, which strptime would take for 11 January.
            text = text.zfill(len(datetime.date(2000, 11, 11).strftime(pattern)))
        return _days_by_order(datetime.datetime.strptime(text, pattern))["ymd"]
    except (ValueError, OverflowError, re.error):
        return _days_by_order(value)["ymd"]


def _date_of_serial(value: object, program: str) -> object:
    """Convert a cell that holds a program's count of days to a date. Leave any other cell as it is."""
    origin, units_a_day = _SERIALS[program]
    number = min(readings(label_of(value)).values(), default=np.inf)
    day = number // units_a_day + origin if np.isfinite(number) else np.inf
    return datetime.date.fromordinal(int(day) + _EPOCH) if abs(day) < 100_000 else value


def _from_numbers(frame: pd.DataFrame, name: Hashable, numbers: Array, date_format: str | None) -> Moments | None:
    """Read counts of days or decimal years. Return None for dates that are written without separators, as 20100403."""
    if date_format in _SERIALS:
        origin, units_a_day = _SERIALS[date_format]
        return Moments(np.floor(numbers / units_a_day) + origin, in_days=True)
    pattern = date_format or ""
    is_year = (numbers >= FIRST_YEAR) & (numbers <= LAST_YEAR)
    only_look_like_years = _decimal_places(pattern) and pattern.startswith("%Y")
    if is_year.all() and not only_look_like_years:
        return Moments(numbers, in_days=False)
    if pattern.startswith("%") or 1e7 < np.median(numbers) < 3e7:
        return None
    problem = f"{name!r} is neither a date nor a calendar year"
    remedy = (
        f"Give dates or decimal years. For counts from an origin, set date_format= to one of {', '.join(_SERIALS)}."
    )
    if is_year.mean() > 0.5:
        refuse_impossible(frame, ~is_year, problem, remedy, numbers)
    fail_rows(frame, ~is_year, problem, remedy, numbers)


def _from_timestamps(column: pd.Series) -> Moments:
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_localize(None)
    timestamps = column.to_numpy(None if isinstance(column.dtype, np.dtype) else "M8[ms]")
    ticks = timestamps.view(np.int64)
    ticks_a_day = np.array(1, "M8[D]").astype(timestamps.dtype).view(np.int64)
    if ticks.size and abs(ticks[0]) < ticks_a_day and 0 < np.abs(ticks).max() < ticks_a_day:
        raise DataError(
            f"Every date in {column.name!r} is within a day of 1 January 1970, as when pandas.to_datetime is given "
            "years or other numbers. Give the numbers themselves, with date_format= if they count days."
        )
    return Moments(ticks // ticks_a_day, in_days=True)


@dataclass(frozen=True)
class _WrittenDates:
    """This is a column of dates as text, whose order of day and month is not yet settled."""

    codes: Integers  # Each row's position among the distinct texts.
    days: dict[str, Array]  # The day that each text names, under each order.

    @classmethod
    def of(cls, codes: Integers, values: list[object], date_format: str | None) -> "_WrittenDates":
        if date_format is not None and "%" in date_format:
            days = np.array([_day_by_pattern(value, date_format) for value in values])
            return cls(codes, dict.fromkeys(_ORDERS, days))
        if date_format in _SERIALS:  # A spreadsheet's column may mix dates with their serial numbers.
            values = [_date_of_serial(value, date_format) for value in values]
        candidates = [_in_every_order(np.inf) if is_missing(value) else _days_by_order(value) for value in values]
        return cls(codes, {order: np.array([own[order] for own in candidates]) for order in _ORDERS})


def _read_column(frame: pd.DataFrame, name: Hashable, date_format: str | None) -> Moments | _WrittenDates:
    column = frame[name]
    refuse_rows(frame, column.isna().to_numpy(), f"The date {name!r} is missing", FILL_OR_DROP)
    if column.dtype.kind == "M":
        return _from_timestamps(column)
    if column.dtype.kind in "iuf" and (moments := _from_numbers(frame, name, column.to_numpy(float), date_format)):
        return moments
    codes, values = distinct(column)
    if all(isinstance(value, str) and readings(value) for value in values):
        numbers = np.array([min(readings(value).values()) for value in values])
        if moments := _from_numbers(frame, name, numbers[codes], date_format):
            return moments
    return _WrittenDates.of(codes, values, date_format)


def _settle_order(frame: pd.DataFrame, columns: dict[Hashable, _WrittenDates]) -> str:
    """Choose the order of day and month under which the fewest texts fail. Refuse if both fit and they differ."""
    failures = {
        order: sum(int(np.isinf(own.days[order]).sum()) for own in columns.values()) for order in ("dmy", "mdy")
    }
    if not any(failures.values()):
        remedy = "Say which with date_format='dmy' or date_format='mdy'."
        for name, written in columns.items():
            is_ambiguous = (written.days["dmy"] != written.days["mdy"])[written.codes]
            refuse_rows(frame, is_ambiguous, f"{name!r} could have the day or the month first", remedy, frame[name])
    return min(failures, key=lambda order: failures[order])


def read_dates(frame: pd.DataFrame, names: Sequence[Hashable], date_format: str | None) -> list[Moments]:
    """Read the columns `names`, which share one order of day and month."""
    if date_format is not None and "%" not in str(date_format):
        date_format = choose("date_format", date_format, [*_ORDERS, *_SERIALS])
    columns = {name: _read_column(frame, name, date_format) for name in names}
    written = {name: column for name, column in columns.items() if isinstance(column, _WrittenDates)}
    order = date_format if date_format in _ORDERS else _settle_order(frame, written)
    remedy = (
        "Write dates as 2010-04-03, with a day and a four-digit year, or give their pattern, as "
        "date_format='%d/%m/%y'. A pattern with no day takes the first of the month."
    )
    dates = []
    for name in names:
        column = columns[name]
        moments = column if isinstance(column, Moments) else Moments(column.days[order][column.codes], in_days=True)
        if moments.in_days:
            is_invalid = (moments.values < _day_number(FIRST_YEAR, 1, 1)) | (
                moments.values > _day_number(LAST_YEAR, 12, 31)
            )
            refuse_impossible(frame, is_invalid, f"{name!r} is not a date", remedy, frame[name])
        dates.append(moments)
    return dates


def _end_of_window(value: object, day_of_a_bare_year: str) -> float:
    text = label_of(value)
    return _days_by_order(f"{text}-{day_of_a_bare_year}" if re.fullmatch(r"\d{4}", text) else value)["ymd"]


def period_bounds(period: Period | None) -> tuple[Moments, Moments]:
    """Return the last day before a calendar window, and its last day. A whole year stands for all of that year."""
    first, last = period if isinstance(period, list | tuple) and len(period) == 2 else ("", "")
    day_before = _end_of_window(first, "01-01") - 1
    last_day = _end_of_window(last, "12-31")
    if not day_before < last_day < np.inf:
        raise DataError(
            f"period={period!r} is not valid. Give the first and last year, as period=(2010, 2014), or the first and "
            "last day, as period=('2010-07-01', '2015-06-30')."
        )
    return Moments(np.array([day_before], float), True), Moments(np.array([last_day], float), True)
