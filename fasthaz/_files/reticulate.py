"""Python's half of `frames.R`, which carries data frames to and from R; and a guard for those that come without it."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fasthaz._errors import listing, warn
from fasthaz._files.cells import EXACT_BELOW
from fasthaz._files.columns import label_of

_INTEGER_NA = -(2**31)
_SECONDS = {"date": 86400, "time": 1, "duration": 1}
_NULLABLE = {"integer": ("int64", "Int64"), "logical": ("bool", "boolean")}


def _unpacked(kind: str, content: bytes, levels: Sequence[str]) -> pd.Series:
    values = np.frombuffer(content, float).copy()
    missing = ~np.isfinite(values) if kind in _SECONDS else np.isnan(values)
    values[missing] = np.nan  # R's NA is a NaN that makes NumPy warn.
    if kind in _SECONDS:
        spans = np.round((np.floor(values) if kind == "date" else values) * _SECONDS[kind] * 1e6).astype("m8[us]")
        return pd.Series(spans if kind == "duration" else np.datetime64("1970-01-01") + spans)
    if kind in _NULLABLE:
        return pd.Series(values).astype(pd.api.types.pandas_dtype(_NULLABLE[kind][bool(missing.any())]))
    if kind == "double":
        return pd.Series(values)
    codes = np.where(missing, 0, values).astype(int) - 1
    factor = pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels)), kind == "ordered"))
    return factor.astype(object) if kind == "character" else factor


def unpack(columns: Sequence[tuple[str, str, bytes, Sequence[str]]]) -> pd.DataFrame:
    frame = pd.DataFrame({k: _unpacked(*column[1:]) for k, column in enumerate(columns)})
    frame = frame.set_axis([column[0] for column in columns], axis=1)
    frame.attrs["from_file"] = True  # Messages then count rows from 1, as R does.
    return frame


def _packed(name: object, column: pd.Series) -> dict[str, object]:
    levels: list[str] = []
    if column.dtype == object:
        is_days = pd.api.types.infer_dtype(column) == "date"
        column = pd.to_datetime(column) if is_days else column.convert_dtypes()
    if column.dtype.kind == "M":
        seconds = (column.dt.tz_localize(None) - pd.Timestamp("1970-01-01").as_unit("s")).dt.total_seconds()
        kind, column = ("time", seconds) if (seconds % 86400 > 0).any() else ("date", seconds / 86400)
    elif column.dtype.kind == "m":
        kind, column = "duration", column.dt.total_seconds()
    elif column.dtype.kind in "bf":
        kind = "logical" if column.dtype.kind == "b" else "double"
    elif column.dtype.kind in "iu" and not (sizes := column.astype(float).abs()).ge(EXACT_BELOW).any():
        kind = "double" if sizes.max() >= -_INTEGER_NA else "integer"
    else:
        kind = "character" if column.dtype != "category" else "ordered" if column.cat.ordered else "factor"
        factor = column.astype("category").cat
        levels, column = list(map(label_of, factor.categories)), (factor.codes + 1.0).where(factor.codes >= 0)
    values = bytearray(column.to_numpy(float, na_value=np.nan).tobytes())
    return {"name": str(name), "kind": kind, "values": values, "levels": levels}


def pack(result: object) -> dict[str, object]:
    """A frame, a Series or a vector as columns. An index that says something becomes columns too."""
    if isinstance(result, pd.Series) and result.index.nlevels == 1:
        return {"shape": "named", "columns": [_packed("", result.index.to_series()), _packed("", result)]}
    if isinstance(result, np.ndarray) and result.ndim == 1:
        return {"shape": "vector", "columns": [_packed("", pd.Series(result))]}
    if not isinstance(result, pd.DataFrame | pd.Series | np.ndarray):
        return {"value": _plain(result)}
    frame = pd.DataFrame(result)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return {"shape": "frame", "columns": [_packed(name, column) for name, column in frame.items()]}


def _plain(value: object) -> object:
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def mended(frame: pd.DataFrame) -> pd.DataFrame:
    """Under R, undo what reticulate's own conversion does to NA, and warn of what cannot be undone."""
    if "rpytools" not in sys.modules or frame.attrs.get("from_file"):
        return frame
    frame = frame.copy(deep=False)
    for k, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind == "i" and (column == _INTEGER_NA).any():
            frame.isetitem(k, column.mask(column == _INTEGER_NA).to_numpy())
    if logical := [name for name, kind in frame.dtypes.items() if kind == np.dtype(bool)]:
        warn(
            f"reticulate turns NA into TRUE in a logical column, and may have in {listing(logical)}. "
            "Pass the data frame through to_py(), from fasthaz's frames.R, which keeps every NA."
        )
    return frame
