"""R's data frames, whose columns keep their meaning in attributes: dates, units, levels, labels and missing codes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import Changes
from fasthaz._data.value_labels import with_labels

Attributes = Mapping[str, Any]
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


@dataclass(frozen=True)
class Table:
    columns: dict[Any, Any]


@dataclass(frozen=True)
class _Labelled:
    values: pd.Series
    labels: dict[Any, str]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _times(seconds: Any, about: Attributes) -> Any:
    from dateutil.tz import tzlocal

    zone = str(about.get("tzone", [""])[0]) or tzlocal()
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()


def _calendar_days(fields: Mapping[str, Any], _: Attributes) -> Any:
    year, month, day = (_floats(fields[name]) for name in ("year", "mon", "mday"))
    return pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day}, errors="coerce").to_numpy()


def _factor(codes: Any, about: Attributes) -> pd.Categorical:
    levels = list(about["levels"])
    named = np.array([*levels, None], object)[np.nan_to_num(_floats(codes)).astype(int) - 1]
    return pd.Categorical(named, [str(level) for level in levels if level is not None])


def _labelled(values: Any, about: Attributes) -> _Labelled:
    numeric = np.asarray(values).dtype.kind in "iuf"
    column = pd.Series(_floats(values) if numeric else np.asarray(values, object))
    missing = column.isin(np.asarray(about.get("na_values", [])))
    missing |= column.between(*np.asarray(about["na_range"])) if "na_range" in about else False
    codes: Any = about.get("labels")
    names = np.asarray(codes.coords[codes.dims[0]]) if hasattr(codes, "coords") else ()
    return _Labelled(
        column.mask(missing), dict(zip(np.asarray(codes).tolist(), map(str, names), strict=True)) if len(names) else {}
    )


_CLASSES = {
    "data.frame": lambda columns, _: Table(dict(columns)),
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").to_numpy(),
    "difftime": lambda spans, about: pd.to_timedelta(_floats(spans) * _SECONDS[about["units"][0]], "s").to_numpy(),
    "POSIXct": _times,
    "POSIXlt": _calendar_days,
    **dict.fromkeys(("factor", "ordered"), _factor),
    **dict.fromkeys(("haven_labelled_spss", "haven_labelled", "labelled_spss"), _labelled),
}


def tables_in(rdata: Any, path: Path) -> dict[str, Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About classes, such as tibble, that fall back to data.frame.
        content = rdata.conversion.convert(rdata.parser.parse_file(path, extension=path.suffix.lower()), _CLASSES)
    objects = content if isinstance(content, dict) else {"": content}
    return {str(name): value for name, value in objects.items() if isinstance(value, Table)}


def _vector(column: Any) -> Any:
    """None unless it has one plain value for each row."""
    if isinstance(column, _Labelled | pd.Categorical):
        return column.values if isinstance(column, _Labelled) else column
    if not hasattr(column, "shape") or np.prod(column.shape[1:]) != 1:
        return None
    return _floats(column).ravel() if np.ma.is_masked(column) else np.asarray(column).ravel()


def as_frame(table: Table, changes: Changes) -> pd.DataFrame:
    vectors = {str(name): _vector(column) for name, column in table.columns.items()}
    frame = pd.DataFrame({name: vector for name, vector in vectors.items() if vector is not None})
    for name in (name for name in vectors if name not in frame):
        changes[f"read without {name!r}, which is a matrix or a list"] += len(frame)
    return with_labels(frame, {str(n): c.labels for n, c in table.columns.items() if isinstance(c, _Labelled)})
