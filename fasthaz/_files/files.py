"""Read a table from any file that a registry may send."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow

from fasthaz._errors import DataError, choose, suggestion, warn
from fasthaz._files.cells import ALL_MISSING, Changes, interpret, is_text
from fasthaz._files.changes import describe_changes as describe_changes
from fasthaz._files.columns import matching_columns
from fasthaz._files.compression import MOST_BYTES, decompressed
from fasthaz._files.reticulate import mended
from fasthaz._parts import Parts

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"Expected a pandas DataFrame or the path of a file, not a {type(path).__name__}."
            + " Dask frames do not work here: call .compute() on it." * type(path).__module__.startswith("dask")
        )
    path = Path(path).expanduser()
    if not path.exists():
        near = sorted(other.name for other in path.parent.iterdir()) if path.parent.is_dir() else []
        close = suggestion(path.name, near).partition("Choose")[0]
        raise DataError(f"There is no file {str(path)!r}. {close}Check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise DataError(f"{path.name} is over {MOST_BYTES >> 30} GB, the limit for a file. Split it, and use Dask.")
    return Path(path)


def _tidy(frame: pd.DataFrame, decimal: str | None, changes: Changes, keep: Sequence[object] = ()) -> pd.DataFrame:
    """Interpret text columns, but for those to `keep`, and drop rows and unnamed columns that are blank."""
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    columns = [interpret(c, decimal, changes) if is_text(c) and c.name not in keep else c for c in columns]
    columns = [c for c in columns if not (str(c.name).startswith("column ") and c.isna().all())]
    if not columns:
        raise DataError("There is no table in it. Check that it is the right file.")
    attributes = frame.attrs
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = pd.Index([column.name for column in columns])
    if all(column.hasnans for column in columns):
        rows, frame = len(frame), frame.dropna(how="all")
        changes[ALL_MISSING] += rows - len(frame)
    frame.attrs = attributes | {"from_file": True}
    return frame


def read_file(
    path: object,
    changes: Changes,
    wanted: Sequence[str] = (),
    *,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    verbatim: str | None = None,
) -> pd.DataFrame:
    """`wanted` names columns that must be there, which helps to find the header. The column `verbatim` stays text."""
    from fasthaz._files import delimited, formats, naaccr, seer_stat

    path = checked_path(path)
    decimal = None if decimal is None else choose("decimal", decimal, [".", ","])
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
        raise DataError(f"separator={separator!r} is not valid. Give one character, 'tab' or 'space'.")
    try:
        kind = formats.kind_of(path)
        if kind == "XML":
            return naaccr.read_naaccr(path, encoding, verbatim, changes)
        frame, is_plain = None, kind in ("text", "compressed")
        if kind == "SEER*Stat":
            frame = seer_stat.read_export(path, encoding, verbatim, changes)
        elif is_plain and names is None and separator is None:
            frame = seer_stat.read_described(path, encoding, verbatim, changes)
        if frame is not None:
            decimal = "."
        elif is_plain:
            source = path if kind == "text" else decompressed(path)
            frame, decimal = delimited.read_delimited(
                source, wanted, names, encoding, separator, decimal, verbatim, changes
            )
        else:
            frame = formats.read_binary(path, kind, wanted, sheet, names, encoding, changes)
        factors = frame.select_dtypes("category").columns  # From R or Parquet, with an order that someone chose.
        return _tidy(frame, decimal, changes, [*factors, *matching_columns(frame, verbatim)])
    except (DataError, OSError) as error:
        raise DataError(f"{path.name}: {getattr(error, 'strerror', None) or error}") from None


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R, NAACCR XML or SEER*Stat file, as `Cohort` does.

    Use it to add columns before making a cohort, or to settle what cannot be detected: the `sheet` of a workbook (or
    the object in an R file), column `names` for a file with no header, its `encoding`, `separator` or `decimal` mark.
    """
    changes = Changes()
    frame = read_file(path, changes, sheet=sheet, names=names, encoding=encoding, separator=separator, decimal=decimal)
    for note in describe_changes(changes):
        warn(f"{Path(path).name}: {note}.")
    return frame


def as_frame(data: Source, changes: Changes, wanted: Sequence[str] = (), verbatim: str | None = None) -> pd.DataFrame:
    return mended(data) if isinstance(data, pd.DataFrame) else read_file(data, changes, wanted, verbatim=verbatim)


def as_parts(
    data: Source, changes: Changes, wanted: Sequence[str] = (), verbatim: str | None = None
) -> Parts[pd.DataFrame]:
    """A pandas or Dask frame, or a file, in its pieces."""
    if type(data).__module__.startswith("dask") and (partitions := getattr(data, "to_delayed", None)):
        from fasthaz._dask import DaskParts

        return DaskParts(partitions())
    # Before pandas 3 a shallow copy shares its numbers, and the caller's later edits would reach them.
    shares_memory = isinstance(data, pd.DataFrame) and pd.__version__.startswith("2.")
    frame = as_frame(data, changes, wanted, verbatim)
    if len(frame) > 1_000_000:  # Arrow keeps what it freed while reading, which is as much again as the frame.
        pyarrow.default_memory_pool().release_unused()
    return Parts(frame.copy(deep=shares_memory))
