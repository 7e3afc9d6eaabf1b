"""Dates in any spelling, as days since 1970, and decimal years."""

import calendar
import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import FILL_OR_DROP, DataError, choose
from fasthaz._files.cells import distinct, is_missing, readings
from fasthaz._files.columns import fail_rows, fold, label_of, refuse_rows
from fasthaz._parts import Array, Integers

DAYS_A_YEAR = 365.25
Period = Sequence[float | str | datetime.date]  # The first and last year or day.
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_FIRST_YEAR, _LAST_YEAR = 1750, 2250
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
    """Points in time: whole days since 1970, or else decimal years."""

    values: Any
    in_days: bool

    @property
    def whole_years(self) -> bool:
        return not self.in_days and not (self.values[:100] % 1).any() and not (self.values % 1).any()

    def years(self) -> Array:
        """Decimal years, in which each 1 January is a whole number."""
        if not self.in_days or not self.values.size:
            return np.asarray(self.values, float)
        first = int(self.values.min())
        days = np.arange(first, int(self.values.max()) + 1).astype("M8[D]")
        year = days.astype("M8[Y]")
        start, end = year.astype("M8[D]"), (year + 1).astype("M8[D]")
        table: Array = 1970 + year.astype(int) + (days - start) / (end - start)
        return np.asarray(table.take(np.subtract(self.values, first, dtype=np.intp, casting="unsafe")))

    def years_since(self, earlier: "Moments") -> Array:
        if self.in_days and earlier.in_days:
            return np.asarray((self.values - earlier.values) / DAYS_A_YEAR)
        return self.years() - earlier.years()


def counts_days(date_format: str | None) -> bool:
    return fold(date_format) in _SERIALS


def _day(year: int, month: int, day: int) -> float:
    valid = _FIRST_YEAR <= year <= _LAST_YEAR and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    return datetime.date(year, month, day).toordinal() - _EPOCH if valid else np.inf


def _candidates(value: object) -> dict[str, float]:
    """The day that `value` names under each order of day and month: infinity if none."""
    if isinstance(value, datetime.date):
        return dict.fromkeys(_ORDERS, _day(value.year, value.month, value.day))
    if len(label_of(value)) > 100:
        return dict.fromkeys(_ORDERS, np.inf)
    text = _WEEKDAY.sub("", _CLOCK.sub("", fold(label_of(value))))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(t\d+z?)?", text):
        return dict.fromkeys(_ORDERS, _day(*map(int, compact.groups()[:3])))
    words = [word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "of")]
    numbers = re.findall(r"\d+", text)
    stem = words[0] if len(words) == 1 and len(words[0]) > 2 else None
    months = [k + 1 for k, month in enumerate(_MONTHS) if stem and month.startswith(stem)]
    if months and len(numbers) == 2:
        day, year = sorted(numbers, key=len)
        return dict.fromkeys(_ORDERS, _day(int(year), months[0], int(day)))
    if words or len(numbers) != 3:
        return dict.fromkeys(_ORDERS, np.inf)
    a, b, c = map(int, numbers)
    if len(numbers[0]) == 4:
        return dict.fromkeys(_ORDERS, _day(a, b, c))
    return {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": np.inf}


def _decimals(pattern: str | None) -> int:
    """How many decimals the dates of a pattern such as %Y.%m seem to have, when they are taken for numbers."""
    found = re.fullmatch(r"%\w\.%(\w)", pattern or "")
    return {"Y": 4, "j": 3}.get(found[1], 2) if found else 0


def _strptime(value: object, pattern: str) -> float:
    text = label_of(value).strip()
    if isinstance(value, float) and (places := _decimals(pattern)):
        text = f"{value:0{places + 3}.{places}f}"  # 2005.1 was October.
    try:
        # Read as a number, 01112005 has lost its zero, and strptime would take 1112005 for 11 January.
        text = text.zfill(len(datetime.date(2000, 11, 11).strftime(pattern))) if text.isdigit() else text
        return _candidates(datetime.datetime.strptime(text, pattern))["ymd"]
    except (ValueError, OverflowError, re.error):
        return _candidates(value)["ymd"]


def _from_serial(value: object, program: str) -> object:
    (origin, units), number = _SERIALS[program], min(readings(label_of(value)).values(), default=np.inf)
    day = number // units + origin if np.isfinite(number) else np.inf
    return datetime.date.fromordinal(int(day) + _EPOCH) if abs(day) < 100_000 else value


def _from_numbers(frame: pd.DataFrame, name: Hashable, numbers: Array, date_format: str | None) -> Moments | None:
    """None if the numbers are dates written without separators, as 20100403."""
    if date_format in _SERIALS:
        origin, units = _SERIALS[date_format]
        return Moments(np.floor(numbers / units) + origin, in_days=True)
    years = (numbers >= _FIRST_YEAR) & (numbers <= _LAST_YEAR)
    if years.all() and not (_decimals(date_format) and str(date_format).startswith("%Y")):
        return Moments(numbers, in_days=False)
    if (date_format or "").startswith("%") or 1e7 < np.median(numbers) < 3e7:
        return None
    programs = ", ".join(_SERIALS)
    remedy = f"Give dates or decimal years. For counts from an origin, set date_format= to one of {programs}."
    fail_rows(frame, ~years, f"{name!r} is neither a date nor a calendar year", remedy, numbers)


def _from_timestamps(column: pd.Series) -> Moments:
    column = column.dt.tz_localize(None) if getattr(column.dtype, "tz", None) else column
    ticks = column.to_numpy(None if isinstance(column.dtype, np.dtype) else "M8[ms]")
    counts, a_day = ticks.view(np.int64), np.array(1, "M8[D]").astype(ticks.dtype).view(np.int64)
    if counts.size and abs(counts[0]) < a_day and 0 < np.abs(counts).max() < a_day:
        raise DataError(
            f"Every date in {column.name!r} is within a day of 1 January 1970, as when pandas.to_datetime is given "
            "years or other numbers. Give the numbers themselves, with date_format= if they count days."
        )
    return Moments(counts // a_day, in_days=True)


def _spelt(values: list[object], date_format: str | None) -> dict[str, Array]:
    """The days that `values` name under each order of day and month."""
    if date_format is not None and "%" in date_format:
        return dict.fromkeys(_ORDERS, np.array([_strptime(value, date_format) for value in values]))
    if date_format in _SERIALS:  # A spreadsheet's column may mix dates with their serial numbers.
        values = [_from_serial(value, date_format) for value in values]
    found = [dict.fromkeys(_ORDERS, np.inf) if is_missing(value) else _candidates(value) for value in values]
    return {order: np.array([one[order] for one in found]) for order in _ORDERS}


def read_dates(frame: pd.DataFrame, names: Sequence[Hashable], date_format: str | None) -> list[Moments]:
    """The columns `names`, which share one order of day and month."""
    if date_format is not None and "%" not in str(date_format):
        date_format = choose("date_format", date_format, [*_ORDERS, *_SERIALS])
    done, spelt, codes = {}, {}, {}
    for name in names:
        column, moments = frame[name], None
        missing = column.isna().to_numpy()
        refuse_rows(frame, missing, f"The date {name!r} is missing", FILL_OR_DROP)
        if column.dtype.kind == "M":
            moments = _from_timestamps(column)
        elif column.dtype.kind in "iuf":
            moments = _from_numbers(frame, name, column.to_numpy(float), date_format)
        if moments is None:
            codes[name], values = distinct(column)
            if all(isinstance(value, str) and readings(value) for value in values):
                numbers = np.array([min(readings(value).values()) for value in values])
                moments = _from_numbers(frame, name, numbers[codes[name]], date_format)
        if moments is None:
            spelt[name] = _spelt(values, date_format)
        else:
            done[name] = moments
    order = date_format if date_format in _ORDERS else _settle_order(frame, spelt, codes)
    done |= {name: Moments(days[order][codes[name]], in_days=True) for name, days in spelt.items()}
    for name, moments in done.items():
        low, high = (_day(_FIRST_YEAR, 1, 1), _day(_LAST_YEAR, 12, 31)) if moments.in_days else (-np.inf, np.inf)
        remedy = (
            "Write dates as 2010-04-03, with a day and a four-digit year, or give their pattern, as "
            "date_format='%d/%m/%y'. A pattern with no day takes the first of the month."
        )
        outside = (moments.values < low) | (moments.values > high)
        refuse_rows(frame, outside, f"{name!r} is not a date", remedy, frame[name])
    return [done[name] for name in names]


def _settle_order(frame: pd.DataFrame, spelt: dict[Hashable, dict[str, Array]], codes: dict[Hashable, Integers]) -> str:
    failures = {order: sum(int(np.isinf(days[order]).sum()) for days in spelt.values()) for order in ("dmy", "mdy")}
    if not any(failures.values()):
        for name, days in spelt.items():
            remedy = "Say which with date_format='dmy' or date_format='mdy'."
            doubtful = (days["dmy"] != days["mdy"])[codes[name]]
            refuse_rows(frame, doubtful, f"{name!r} could have the day or the month first", remedy, frame[name])
    return min(failures, key=lambda order: failures[order])


def period_bounds(period: Period | None) -> tuple[Moments, Moments]:
    """The last day before a calendar window, and its last day. A whole year stands for all of that year."""
    first, last = period if isinstance(period, list | tuple) and len(period) == 2 else ("", "")
    ends = []
    for value, is_start in ((first, True), (last, False)):
        if re.fullmatch(r"\d{4}", label_of(value)):
            value = f"{label_of(value)}-01-01" if is_start else f"{label_of(value)}-12-31"
        ends.append(_candidates(value)["ymd"] - is_start)
    if not ends[0] < ends[1] < np.inf:
        raise DataError(
            f"period={period!r} is not valid. Give the first and last year, as period=(2010, 2014), or the first and "
            "last day, as period=('2010-07-01', '2015-06-30')."
        )
    return Moments(np.array(ends[:1], float), True), Moments(np.array(ends[1:], float), True)
