"""R's data frames and ratetables, which keep their meaning in attributes: dates, units, levels and labels."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import Changes, Unreadable
from fasthaz._files.r_objects import Vector, objects_in
from fasthaz._files.value_labels import with_labels

_DAYS_A_YEAR = 365.25
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LABELLED = {"haven_labelled_spss", "haven_labelled", "labelled_spss", "labelled"}
# Classes that add nothing to what the values say. Epi's cal.yr is a decimal year, and Hmisc's `labelled` a caption.
_PLAIN = {"AsIs", "numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "ts", "cal.yr"}
_PLAIN |= {"impute", "noquote", "vctrs_vctr", "avector", "labelled"}
_PERIODS = {"yearmon": "month", "yearqtr": "quarter"}


def _days(days: Vector, origin: str = "1970-01-01") -> pd.Series:
    seconds = np.round(days.values.astype(float) * 86400)
    seconds[np.isinf(seconds)] = np.nan  # The earliest of no dates, which R prints as NA.
    return pd.Series(np.datetime64(origin, "s") + seconds.astype("m8[s]"))


def _chron(days: Vector) -> pd.Series:
    origin = days.attribute("origin")
    month, day, year = origin.values.astype(int) if len(origin.values) else (1, 1, 1970)
    return _days(days, f"{year:04}-{month:02}-{day:02}")


def _times(seconds: Vector) -> pd.Series:
    zone = "".join(seconds.words("tzone")[:1]) or tzlocal()
    moments = pd.DatetimeIndex(_days(Vector(seconds.values / 86400)), tz="UTC")
    return pd.Series(moments.tz_convert(zone).tz_localize(None))


def _calendar_days(fields: Vector) -> pd.Series:
    year, month, day = (dict(fields.named_items())[name].values for name in ("year", "mon", "mday"))
    return pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day}, errors="coerce")


def _first_days(years: Vector) -> pd.Series:
    return pd.Series(np.round((years.values - 1970.0) * 12).astype("m8[M]") + np.datetime64("1970-01")).astype("M8[s]")


def _spans(spans: Vector, unit: str) -> pd.Series:
    return pd.Series(pd.to_timedelta(spans.values.astype(float) * _SECONDS[unit], "s"))


def _integer64(bits: Vector) -> pd.Series:
    numbers = np.ascontiguousarray(bits.values, float).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers)


def _factor(codes: Vector) -> pd.Series:
    levels = list(codes.attribute("levels").values)
    named = np.array([*levels, None], object)[np.nan_to_num(codes.values).astype(int) - 1]
    return pd.Series(pd.Categorical(named, [level for level in dict.fromkeys(levels) if level is not None]))


def _without_missing_codes(codes: Vector) -> pd.Series:
    column, bounds = pd.Series(codes.values), codes.attribute("na_range").values
    missing = column.isin(codes.attribute("na_values").values)
    return column.mask(missing | column.between(*bounds) if len(bounds) else missing)


_CLASSES: dict[str, Callable[[Vector], pd.Series]] = {
    "Date": _days,
    "date": lambda days: _days(days, "1960-01-01"),
    "dates": _chron,
    "POSIXct": _times,
    "POSIXlt": _calendar_days,
    "difftime": lambda spans: _spans(spans, spans.words("units")[0]),
    "times": lambda spans: _spans(spans, "days"),
    **dict.fromkeys(("ITime", "Duration"), lambda spans: _spans(spans, "secs")),
    **dict.fromkeys(_PERIODS, _first_days),
    "integer64": _integer64,
    "factor": _factor,
    **dict.fromkeys(_LABELLED - {"labelled"}, _without_missing_codes),
}


def _column(name: str, vector: Vector, changes: Changes) -> pd.Series | None:
    """None unless it has one value for each row."""
    classes = vector.words("class")
    if np.prod(vector.attribute("dim").values[1:]) != 1 or (vector.items and "POSIXlt" not in classes):
        return None
    if known := next((kind for kind in classes if kind in _CLASSES), None):
        return _CLASSES[known](vector)
    if vector.values.dtype == object or set(classes) <= _PLAIN:
        return pd.Series(vector.values)
    changes[f"had {name!r} in R's class {classes[0]!r}, which cannot be used"] += len(vector.values)
    reason = (
        f"has R's class {classes[0]!r}, whose numbers are not plain ones. In R, make it numeric, a Date or a factor."
    )
    return pd.Series([Unreadable(classes[0], reason)] * len(vector.values), dtype=object)


def _data_frame(table: Vector, changes: Changes) -> pd.DataFrame:
    vectors = table.named_items()
    columns = [(name, _column(name, vector, changes)) for name, vector in vectors]
    kept = [column.rename(name) for name, column in columns if column is not None]
    if len(set(map(len, kept))) > 1:
        raise DataError("Its columns differ in length. In R, save only those that you need.")
    frame = pd.concat(kept, axis=1) if kept else pd.DataFrame()
    for name in (name for name, column in columns if column is None):
        changes[f"read without {name!r}, which is a matrix or a list"] += len(frame)
    if periods := {name: _PERIODS[kind] for name, v in vectors for kind in v.words("class") if kind in _PERIODS}:
        frame.attrs["date_periods"] = periods
    labels = {name: v.attribute("labels") for name, v in vectors if _LABELLED & set(v.words("class"))}
    by_code = {name: dict(zip(v.values.tolist(), v.words("names"), strict=False)) for name, v in labels.items()}
    return with_labels(frame, by_code)


def _calendar_years(cuts: Vector) -> list[int]:
    """Days with no class count from 1960, as in R. Made as multiples of 365.24, they may fall just before New Year."""
    dates = _column("year", cuts, Changes()) if cuts.words("class") else _days(cuts, "1960-01-01")
    if dates is None or dates.dtype.kind != "M":
        raise DataError("The ratetable's calendar cutpoints are not dates. In R, make them with as.Date().")
    return list((dates + pd.Timedelta(days=7)).dt.year)


def _ratetable(table: Vector) -> pd.DataFrame:
    levels, cutpoints = table.attribute("dimnames"), table.attribute("cutpoints").items
    names = table.words("dimid") or levels.words("names")
    types = table.attribute("type").values
    axes: dict[str, list[str] | list[int] | list[float]] = {}
    for k, (name, cuts) in enumerate(zip(names, cutpoints, strict=True)):
        if not len(cuts.values):
            role, axis = name, [str(level) for level in levels.items[k].values]
        elif types[k] > 2 if len(types) else bool(cuts.words("class")) or "year" in name.lower():
            role, axis = "year", _calendar_years(cuts)  # type: ignore[assignment]
        else:
            ages = cuts.values / _DAYS_A_YEAR
            if "age" not in name.lower() and any("age" in other.lower() for other in names):
                raise DataError(f"The ratetable's {name!r} moves with time, as only age and year can. Leave it out.")
            if len(ages) > 1 and ages.max() < 1:
                raise DataError("The ratetable's ages are not in days, as R needs. Make it again, or save it as CSV.")
            # A year is 365.25, 365.241 or 365 days, by who made the table.
            whole = abs(ages - ages.round()) <= 0.001 * ages
            role, axis = "age", np.where(whole, ages.round(), ages).tolist()
        if role in axes or role == "rate" or len(set(axis)) < len(axis):
            raise DataError(f"The ratetable's {name!r} does not fit a table by age and calendar year. Save it as CSV.")
        axes[role] = axis
    frame = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    rates = table.values.reshape(table.attribute("dim").values.astype(int), order="F")
    return frame.assign(rate=rates.ravel() * _DAYS_A_YEAR)


def tables_in(path: Path, encoding: str | None = None) -> list[tuple[str, Vector]]:
    return [(name, v) for name, v in objects_in(path, encoding) if {"data.frame", "ratetable"} & set(v.words("class"))]


def as_frame(table: Vector, changes: Changes) -> pd.DataFrame:
    return _ratetable(table) if "ratetable" in table.words("class") else _data_frame(table, changes)


def read_ratetable(path: Path) -> pd.DataFrame | None:
    """A row for each cell: `age` in years, `year`, the other dimensions, and `rate` per person-year."""
    tables = [(name, table) for name, table in tables_in(Path(path)) if "ratetable" in table.words("class")]
    if len(tables) > 1:
        names = listing(name for name, _ in tables)
        raise DataError(f"It holds several ratetables: {names}. Choose one with sheet= in fasthaz.read().")
    return _ratetable(tables[0][1]) if tables else None
