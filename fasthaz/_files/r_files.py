"""Read R's data frames and ratetables, which keep their meaning in attributes: dates, units, levels and labels."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import Unreadable
from fasthaz._files.changes import Changes
from fasthaz._files.r_objects import Vector, objects_in
from fasthaz._files.value_labels import with_labels
from fasthaz._notes import Note

_DAYS_A_YEAR = 365.25
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LABELLED = {"haven_labelled_spss", "haven_labelled", "labelled_spss", "labelled"}
# Classes that add nothing to what the values say. Epi's cal.yr and popEpi's yrs are decimal years, and Hmisc's
# `labelled` is a caption.
_PLAIN = {"AsIs", "numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "ts", "cal.yr"}
_PLAIN |= {"yrs", "impute", "noquote", "vctrs_vctr", "avector", "labelled"}
_PERIODS = {"yearmon": "month", "yearqtr": "quarter"}


def _days(days: Vector, origin: str = "1970-01-01") -> pd.Series:
    """Convert days since `origin` to dates."""
    seconds = np.round(days.values.astype(float) * 86400)
    seconds[np.isinf(seconds)] = np.nan  # The earliest of no dates, which R prints as NA.
    return pd.Series(np.datetime64(origin, "s") + seconds.astype("m8[s]"))


def _chron_dates(days: Vector) -> pd.Series:
    origin = days.attribute("origin")
    month, day, year = origin.values.astype(int) if len(origin.values) else (1, 1, 1970)
    return _days(days, f"{year:04}-{month:02}-{day:02}")


def _clock_times(seconds: Vector) -> pd.Series:
    """Convert a POSIXct to the times that its clock showed, so that no date moves."""
    zone = "".join(seconds.words("tzone")[:1]) or tzlocal()
    moments = pd.DatetimeIndex(_days(Vector(seconds.values / 86400)), tz="UTC")
    return pd.Series(moments.tz_convert(zone).tz_localize(None))


def _calendar_days(posixlt: Vector) -> pd.Series:
    fields = {name: item.values for name, item in posixlt.named_items()}
    parts = {"year": fields["year"] + 1900, "month": fields["mon"] + 1, "day": fields["mday"]}
    return pd.to_datetime(pd.DataFrame(parts), errors="coerce")


def _first_days(years: Vector) -> pd.Series:
    """Convert zoo's months and quarters, which are decimal years, to their first days."""
    months = np.round((years.values - 1970.0) * 12).astype("m8[M]")
    return pd.Series(np.datetime64("1970-01") + months).astype("M8[s]")


def _durations(spans: Vector, unit: str) -> pd.Series:
    return pd.Series(pd.to_timedelta(spans.values.astype(float) * _SECONDS[unit], "s"))


def _integer64(bits: Vector) -> pd.Series:
    """Read bit64's integers, which R keeps in the bits of doubles."""
    numbers = np.ascontiguousarray(bits.values, float).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers)


def _factor(codes: Vector) -> pd.Series:
    levels = list(codes.attribute("levels").values)
    labels = np.array([*levels, None], object)[np.nan_to_num(codes.values).astype(int) - 1]
    return pd.Series(pd.Categorical(labels, [level for level in dict.fromkeys(levels) if level is not None]))


def _without_missing_codes(codes: Vector) -> pd.Series:
    """Apply the values and the range that SPSS declares missing."""
    column = pd.Series(codes.values)
    missing = column.isin(codes.attribute("na_values").values)
    missing_range = codes.attribute("na_range").values
    if len(missing_range):
        missing |= column.between(*missing_range)
    return column.mask(missing)


_CONVERTERS: dict[str, Callable[[Vector], pd.Series]] = {
    "Date": _days,
    "date": lambda days: _days(days, "1960-01-01"),
    "dates": _chron_dates,
    "POSIXct": _clock_times,
    "POSIXlt": _calendar_days,
    "difftime": lambda spans: _durations(spans, spans.words("units")[0]),
    "times": lambda spans: _durations(spans, "days"),
    **dict.fromkeys(("ITime", "Duration"), lambda spans: _durations(spans, "secs")),
    **dict.fromkeys(_PERIODS, _first_days),
    "integer64": _integer64,
    "factor": _factor,
    **dict.fromkeys(_LABELLED - {"labelled"}, _without_missing_codes),
}


def _column(name: str, vector: Vector, changes: Changes) -> pd.Series | None:
    """Convert a column by its class. Return None for a matrix or a list, which has no one value for each row."""
    classes = vector.words("class")
    is_matrix = np.prod(vector.attribute("dim").values[1:]) != 1
    if is_matrix or (vector.items and "POSIXlt" not in classes):
        return None
    for kind in classes:
        if kind in _CONVERTERS:
            return _CONVERTERS[kind](vector)
    if vector.values.dtype == object or set(classes) <= _PLAIN:
        return pd.Series(vector.values)
    what = Note(
        "unknown_r_class", "had {name!r} in R's class {kind!r}, which cannot be used", name=name, kind=classes[0]
    )
    changes[what] += len(vector.values)
    reason = (
        f"has R's class {classes[0]!r}, whose numbers are not plain ones. In R, make it numeric, a Date or a factor."
    )
    return pd.Series([Unreadable(classes[0], reason)] * len(vector.values), dtype=object)


def _data_frame(table: Vector, changes: Changes) -> pd.DataFrame:
    columns = []
    skipped = []
    periods = {}
    labels = {}
    for name, vector in table.named_items():
        column = _column(name, vector, changes)
        if column is None:
            skipped.append(name)
            continue
        columns.append(column.rename(name))
        for kind in vector.words("class"):
            if kind in _PERIODS:
                periods[name] = _PERIODS[kind]
            elif kind in _LABELLED:
                codes = vector.attribute("labels")
                labels[name] = dict(zip(codes.values.tolist(), codes.words("names"), strict=False))
    if len(set(map(len, columns))) > 1:
        raise DataError("Its columns differ in length. In R, save only those that you need.")
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    for name in skipped:
        changes[Note("nested_column", "read without {name!r}, which is a matrix or a list", name=name)] += len(frame)
    if periods:
        frame.attrs["date_periods"] = periods
    return with_labels(frame, labels)


def _calendar_years(cutpoints: Vector) -> list[int]:
    """Read a ratetable's calendar cutpoints. Days with no class count from 1960, as in R."""
    dates = _column("year", cutpoints, Changes()) if cutpoints.words("class") else _days(cutpoints, "1960-01-01")
    if dates is None or dates.dtype.kind != "M":
        raise DataError("The ratetable's calendar cutpoints are not dates. In R, make them with as.Date().")
    # Made as multiples of 365.24, they may fall just before New Year.
    return list((dates + pd.Timedelta(days=7)).dt.year)


def _ages(cutpoints: Vector) -> list[float]:
    """Read a ratetable's ages, which are in days, as years."""
    ages = cutpoints.values / _DAYS_A_YEAR
    if len(ages) > 1 and ages.max() < 1:
        raise DataError("The ratetable's ages are not in days, as R needs. Make it again, or save it as CSV.")
    # A year is 365.25, 365.241 or 365 days, by who made the table.
    is_whole = abs(ages - ages.round()) <= 0.001 * ages
    return list(np.where(is_whole, ages.round(), ages).tolist())


def _ratetable(table: Vector) -> pd.DataFrame:
    levels = table.attribute("dimnames")
    names = table.words("dimid") or levels.words("names")
    types = table.attribute("type").values  # 1 is a factor, 2 a number, and 3 or 4 a date. Old tables have none.
    axes: dict[str, list[Any]] = {}
    for position, (name, cutpoints) in enumerate(zip(names, table.attribute("cutpoints").items, strict=True)):
        is_date = types[position] > 2 if len(types) else bool(cutpoints.words("class")) or "year" in name.lower()
        axis: list[Any]
        if not len(cutpoints.values):
            role = name
            axis = [str(level) for level in levels.items[position].values]
        elif is_date:
            role = "year"
            axis = _calendar_years(cutpoints)
        elif "age" not in name.lower() and any("age" in other.lower() for other in names):
            raise DataError(f"The ratetable's {name!r} moves with time, as only age and year can. Leave it out.")
        else:
            role = "age"
            axis = _ages(cutpoints)
        if role in axes or role == "rate" or len(set(axis)) < len(axis):
            raise DataError(f"The ratetable's {name!r} does not fit a table by age and calendar year. Save it as CSV.")
        axes[role] = axis
    frame = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    daily_rates = table.values.reshape(table.attribute("dim").values.astype(int), order="F")
    return frame.assign(rate=daily_rates.ravel() * _DAYS_A_YEAR)


def tables_in(path: Path, encoding: str | None = None) -> list[tuple[str, Vector]]:
    """List the data frames and ratetables in an R file, with their names."""
    objects = objects_in(path, encoding)
    return [(name, table) for name, table in objects if {"data.frame", "ratetable"} & set(table.words("class"))]


def as_frame(table: Vector, changes: Changes) -> pd.DataFrame:
    """Convert a data frame or a ratetable."""
    return _ratetable(table) if "ratetable" in table.words("class") else _data_frame(table, changes)


def read_ratetable(path: Path) -> pd.DataFrame | None:
    """Read a file's one ratetable, or return None if it has none.

    The frame has a row for each cell: `age` in years, `year`, the other dimensions, and `rate` per person-year.
    """
    tables = [(name, table) for name, table in tables_in(Path(path)) if "ratetable" in table.words("class")]
    if len(tables) > 1:
        names = listing(name for name, _ in tables)
        raise DataError(f"It holds several ratetables: {names}. Choose one with sheet= in fasthaz.read().")
    return _ratetable(tables[0][1]) if tables else None
