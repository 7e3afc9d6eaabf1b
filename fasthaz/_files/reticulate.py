"""Python's half of `frames.R`, which carries data frames to and from R; and a guard for those that come without it."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fasthaz._errors import listing, warn
from fasthaz._files.cells import EXACT_BELOW
from fasthaz._files.columns import label_of
from fasthaz._notes import Note

_INTEGER_NA = -(2**31)
_SECONDS = {"date": 86400, "time": 1, "duration": 1}
_NULLABLE = {"integer": ("int64", "Int64"), "logical": ("bool", "boolean")}


def _unpack_column(kind: str, content: bytes, levels: Sequence[str]) -> pd.Series:
    """Rebuild a column of the given kind from its doubles."""
    values = np.frombuffer(content, float).copy()
    missing = ~np.isfinite(values) if kind in _SECONDS else np.isnan(values)
    values[missing] = np.nan  # R's NA is a NaN that makes NumPy warn.
    if kind in _SECONDS:
        if kind == "date":
            values = np.floor(values)
        spans = np.round(values * _SECONDS[kind] * 1e6).astype("m8[us]")
        return pd.Series(spans if kind == "duration" else np.datetime64("1970-01-01") + spans)
    if kind in _NULLABLE:
        plain, nullable = _NULLABLE[kind]
        return pd.Series(values).astype(pd.api.types.pandas_dtype(nullable if missing.any() else plain))
    if kind == "double":
        return pd.Series(values)
    codes = np.where(missing, 0, values).astype(int) - 1
    factor = pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels)), kind == "ordered"))
    return factor.astype(object) if kind == "character" else factor


def unpack(columns: Sequence[tuple[str, str, bytes, Sequence[str]]]) -> pd.DataFrame:
    """Make a frame of the columns that R's `to_py` sends, each as its name, kind, doubles and levels."""
    frame = pd.DataFrame({position: _unpack_column(*column[1:]) for position, column in enumerate(columns)})
    frame = frame.set_axis([column[0] for column in columns], axis=1)
    frame.attrs["from_file"] = True  # Messages then count rows from 1, as R does.
    return frame


def _as_doubles(column: pd.Series) -> tuple[str, pd.Series, list[str]]:
    """Return a column's kind in R, the numbers that stand for its values, and its levels if it has any."""
    kind = column.dtype.kind
    if kind == "M":
        seconds = (column.dt.tz_localize(None) - pd.Timestamp("1970-01-01").as_unit("s")).dt.total_seconds()
        return ("time", seconds, []) if (seconds % 86400 > 0).any() else ("date", seconds / 86400, [])
    if kind == "m":
        return "duration", column.dt.total_seconds(), []
    if kind in "bf":
        return "logical" if kind == "b" else "double", column, []
    if kind in "iu":
        sizes = column.astype(float).abs()
        if not sizes.ge(EXACT_BELOW).any():
            return "double" if sizes.max() >= -_INTEGER_NA else "integer", column, []
    factor = column.astype("category").cat
    codes = (factor.codes + 1.0).where(factor.codes >= 0)
    levels = list(map(label_of, factor.categories))
    if column.dtype != "category":
        return "character", codes, levels
    return "ordered" if factor.ordered else "factor", codes, levels


def _pack_column(name: object, column: pd.Series) -> dict[str, object]:
    if column.dtype == object:
        holds_dates = pd.api.types.infer_dtype(column) == "date"
        column = pd.to_datetime(column) if holds_dates else column.convert_dtypes()
    kind, numbers, levels = _as_doubles(column)
    values = bytearray(numbers.to_numpy(float, na_value=np.nan).tobytes())
    return {"name": str(name), "kind": kind, "values": values, "levels": levels}


def pack(result: object) -> dict[str, object]:
    """Prepare a frame, a Series or a vector for R's `to_r`. An index that says something becomes columns too."""
    if isinstance(result, pd.Series) and result.index.nlevels == 1:
        return {"shape": "named", "columns": [_pack_column("", result.index.to_series()), _pack_column("", result)]}
    if isinstance(result, np.ndarray) and result.ndim == 1:
        return {"shape": "vector", "columns": [_pack_column("", pd.Series(result))]}
    if not isinstance(result, pd.DataFrame | pd.Series | np.ndarray):
        return {"value": _as_builtin(result)}
    frame = pd.DataFrame(result)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return {"shape": "frame", "columns": [_pack_column(name, column) for name, column in frame.items()]}


def _as_builtin(value: object) -> object:
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _as_builtin(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def restore_missing_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Under R, undo what reticulate's own conversion does to NA, and warn of what cannot be undone."""
    if "rpytools" not in sys.modules or frame.attrs.get("from_file"):
        return frame
    frame = frame.copy(deep=False)
    for position, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind == "i" and (column == _INTEGER_NA).any():
            frame.isetitem(position, column.mask(column == _INTEGER_NA).to_numpy())
    logical = [name for name, kind in frame.dtypes.items() if kind == np.dtype(bool)]
    if logical:
        warn(
            Note(
                "reticulate_logical",
                "reticulate turns NA into TRUE in a logical column, and may have in {names}. "
                "Pass the data frame through to_py(), from fasthaz's frames.R, which keeps every NA.",
                names=listing(logical),
            )
        )
    return frame
