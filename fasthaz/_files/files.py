"""Read a table from any file that a registry may send, or take it from a frame."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from operator import itemgetter
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow

from fasthaz._errors import DataError, choose, closest, naming_file, warn
from fasthaz._files.arrow import ArrowFrame, as_pandas
from fasthaz._files.cells import ALL_MISSING, interpret, is_text
from fasthaz._files.changes import Changes, describe_changes
from fasthaz._files.columns import matching_columns
from fasthaz._files.compression import MOST_BYTES, decompressed
from fasthaz._files.registry_items import count_unusual_cases, decode_items, is_registry_export
from fasthaz._files.reticulate import restore_missing_values
from fasthaz._files.spelling import keep_spelling
from fasthaz._files.value_labels import LEVEL_ORDERS, in_code_order
from fasthaz._notes import Note
from fasthaz._parts import Parts

Source: TypeAlias = pd.DataFrame | ArrowFrame | str | os.PathLike[str]
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def _is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask")


def checked_path(path: object) -> Path:
    """Return the path of a file or folder that exists and is not too large to read."""
    if not isinstance(path, str | os.PathLike):
        problem = f"Expected a pandas DataFrame, a Polars frame, an Arrow table or a path, not a {type(path).__name__}."
        if _is_dask(path):
            problem += " Dask frames do not work here: call .compute() on it."
        raise DataError(problem)
    path = Path(path).expanduser()
    if not path.exists():
        neighbours = sorted(other.name for other in path.parent.iterdir()) if path.parent.is_dir() else []
        raise DataError(f"There is no file {str(path)!r}. {closest(path.name, neighbours)}Check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise DataError(f"{path.name} is over {MOST_BYTES >> 30} GB, the limit for a file. Split it, and use Dask.")
    return Path(path)


def _checked_separator(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _SEPARATOR_NAMES.get(given, given)
    if len(separator) != 1 or separator in '"\r\n\0':
        raise DataError(f"separator={separator!r} is not valid. Give one character, 'tab' or 'space'.")
    return separator


def _interpret_text(frame: pd.DataFrame, names: Sequence[Hashable], decimal: str | None, changes: Changes) -> None:
    """Replace each of these columns of text by numbers or by labels, and remember how any numbers were spelt."""
    for position, name in enumerate(list(frame.columns)):
        written = frame.iloc[:, position]
        if name in names and is_text(written):
            column = interpret(written, decimal, changes)
            frame.isetitem(position, column.array)
            if not is_text(column) and isinstance(frame[name], pd.Series):
                keep_spelling(frame, name, written)


def _without_blanks(frame: pd.DataFrame, changes: Changes) -> pd.DataFrame:
    """Drop the rows that have no value, and the columns that have neither a name nor a value."""
    is_blank = [str(name).startswith("column ") and column.isna().all() for name, column in frame.items()]
    if all(is_blank):
        raise DataError("There is no table in it. Check that it is the right file.")
    if any(is_blank):
        frame = frame.loc[:, [not blank for blank in is_blank]]
    if all(column.hasnans for _, column in frame.items()):
        rows_read = len(frame)
        frame = frame.dropna(how="all")
        changes[ALL_MISSING] += rows_read - len(frame)
    return frame


def _tidy(
    frame: pd.DataFrame, decimal: str | None, verbatim: str | None, is_export: bool, changes: Changes
) -> pd.DataFrame:
    """Turn a file's cells into numbers and labels."""
    # A categorical from R or Parquet has an order that someone chose.
    kept_as_read = {*frame.select_dtypes("category").columns, *matching_columns(frame, verbatim)}
    if is_export or is_registry_export(frame.columns):
        frame = decode_items(frame, changes)[0]
    _interpret_text(frame, [name for name in frame.columns if name not in kept_as_read], decimal, changes)
    frame = _without_blanks(frame, changes)
    frame.attrs["from_file"] = True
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
    """Read a file of any format, and count in `changes` what was skipped or changed.

    `wanted` names columns that must be there, which helps to find the header. The column `verbatim` stays text.
    """
    from fasthaz._files import delimited, formats, naaccr, seer_stat

    path = checked_path(path)
    decimal = None if decimal is None else choose("decimal", decimal, [".", ","])
    separator = _checked_separator(separator)
    with naming_file(path.name):
        kind = formats.kind_of(path)
        if kind == "XML":
            return naaccr.read_naaccr(path, encoding, verbatim, changes)
        is_delimited = kind in ("text", "compressed")
        export = None
        if kind == "SEER*Stat":
            export = seer_stat.read_export(path, encoding, verbatim, changes)
        elif is_delimited and names is None and separator is None:
            export = seer_stat.read_described(path, encoding, verbatim, changes)
        if export is not None:
            return _tidy(export, ".", verbatim, True, changes)
        if is_delimited:
            source = path if kind == "text" else decompressed(path)
            frame, decimal = delimited.read_delimited(
                source, wanted, names, encoding, separator, decimal, verbatim, changes
            )
        else:
            frame = formats.read_binary(path, kind, wanted, sheet, names, encoding, changes)
        return _tidy(frame, decimal, verbatim, False, changes)


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    level_order: str = "labels",
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R, NAACCR XML or SEER*Stat file, as `Cohort` does.

    Use it to add columns before making a cohort, or to settle what cannot be detected. Anything that was skipped or
    changed is counted in a warning.

    Parameters
    ----------
    path : str or path
        The file, or a folder of Parquet files.
    sheet : str, optional
        The sheet of a workbook, or the object in an R file.
    names : list of str, optional
        The columns' names, for a file with no header.
    encoding : str, optional
        The encoding of its text. By default it is detected.
    separator : str, optional
        One character, "tab" or "space". By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    level_order : {"labels", "codes"}
        Whether labelled codes, as Stata and SPSS have them, are ordered by their labels or by their codes. The first
        level is a model's reference.

    Returns
    -------
    pandas.DataFrame
        One row for each record. Text that repeats is categorical.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "patients.csv")
    ...     _ = path.write_text("age;months\\n61;7,5\\n74;12,0\\n")
    ...     patients = fh.read(path)
    >>> patients["months"].tolist()
    [7.5, 12.0]
    """
    level_order = choose("level_order", level_order, LEVEL_ORDERS)
    changes = Changes()
    frame = read_file(path, changes, sheet=sheet, names=names, encoding=encoding, separator=separator, decimal=decimal)
    count_unusual_cases(frame, changes)
    for change in describe_changes(changes):
        warn(Note(change.code, "{file}: {rows} {what}.", file=Path(path).name, **change.values))
    return in_code_order(frame) if level_order == "codes" else frame


def _decode_frame(frame: pd.DataFrame, is_whole: bool) -> tuple[pd.DataFrame, Changes]:
    """Read the special codes of a registry's export that another program has already made into a frame."""
    changes = Changes()
    frame, may_be_numbers = decode_items(frame, changes, is_whole)
    _interpret_text(frame, may_be_numbers, ".", changes)
    return frame, changes


def as_frame(data: Source, changes: Changes, wanted: Sequence[str] = (), verbatim: str | None = None) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow table, or the table in a file, as a pandas frame."""
    frame = as_pandas(data, changes)
    if not isinstance(frame, pd.DataFrame):
        return read_file(data, changes, wanted, verbatim=verbatim)
    frame = restore_missing_values(frame)
    if is_registry_export(frame.columns):
        frame, decoded = _decode_frame(frame, True)
        changes.update(decoded)
    return frame


def as_parts(
    data: Source, changes: Changes, wanted: Sequence[str] = (), verbatim: str | None = None
) -> Parts[pd.DataFrame]:
    """Return a Dask frame as its partitions, and anything that `as_frame` takes as one piece."""
    if _is_dask(data) and (partitions := getattr(data, "to_delayed", None)):
        from fasthaz._dask import DaskParts

        parts: Parts[pd.DataFrame] = DaskParts(partitions())
        if not is_registry_export(getattr(data, "columns", ())):
            return parts
        decoded = parts.derive(_decode_frame, False)
        changes.update(decoded.total(itemgetter(1)))
        return decoded.derive(itemgetter(0))
    # Before pandas 3 a shallow copy shares its numbers, and the caller's later edits would reach them.
    shares_memory = isinstance(data, pd.DataFrame) and pd.__version__.startswith("2.")
    frame = as_frame(data, changes, wanted, verbatim)
    if len(frame) > 1_000_000:  # Arrow keeps what it freed while reading, which is as much again as the frame.
        pyarrow.default_memory_pool().release_unused()
    return Parts(frame.copy(deep=shares_memory))
