"""Write files whole or not at all, and tables in which users' text stays text."""

import io
import json
import os
import uuid
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.cells import is_text
from fasthaz._files.extras import needs_extra
from fasthaz._files.overwriting import holds_data

_EXCEL_DIGITS = 15
_EXCEL_ROWS = 2**20
_EXCEL_COLUMNS = 2**14
_EXCEL_CHARACTERS = 2**15 - 1  # In one cell.


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """Give the file that `path` leads to, and report a failure to write it as a `DataError`."""
    try:
        yield path.expanduser().resolve()
    except DataError:
        raise
    except (OSError, RuntimeError, ValueError) as error:  # The last two: a loop of links, or a name that none can have.
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{str(path)!r} cannot be written: {reason}. Choose another place.") from None


def _protect(path: Path, target: Path, inputs: Iterable[str | Path], header: bytes | None) -> None:
    """Refuse to write over an input, into a folder that is one, or over anyone's data."""
    places = [place for place in (target, *target.parents) if place.exists()]
    for source in (Path(source).expanduser() for source in inputs):
        if source.exists() and any(place.samefile(source) for place in places):
            raise DataError(f"{str(path)!r} is one of the input files, or inside one. Write to another name.")
    if "=" in target.parent.name and any(target.parent.glob("*.parquet")):
        raise DataError(f"{str(path)!r} is inside a partitioned Parquet table. Write to another folder.")
    if target.exists() and not target.is_file():
        raise DataError(f"{str(path)!r} cannot be written: it is not a regular file. Write to another name.")
    if target.exists() and holds_data(target, header):
        raise DataError(
            f"{str(path)!r} holds data, not an earlier result, and may be one of the input files. Write to another "
            "name, or delete it first."
        )


def write_together(files: Mapping[Path, bytes], inputs: Iterable[str | Path] = ()) -> list[Path]:
    """Write all of the files or none of them. An earlier output is replaced, but data never are.

    Every file is first written in full under a temporary name, so a full disk leaves the earlier outputs as they were.
    """
    inputs = list(inputs)
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            with _writing(path) as target:
                is_csv = path.suffix.lower() == ".csv" and not content.startswith(b"{")
                _protect(path, target, inputs, content.partition(b"\n")[0] if is_csv else None)
                drafts[path] = target.with_name(f".{uuid.uuid4().hex}.tmp")
                with drafts[path].open("xb") as file:
                    if target.is_file():
                        drafts[path].chmod(target.stat().st_mode & 0o777)
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
        for path, draft in drafts.items():
            with _writing(path) as target:
                draft.replace(target)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
    return list(files)


def write_atomically(path: Path, content: bytes) -> None:
    """Write one file whole, or leave it as it was."""
    write_together({path: content})


def check_destination(path: Path | None, suffixes: Sequence[str], inputs: Iterable[str | Path] = ()) -> None:
    """Refuse a place that cannot be written to, before the work is done."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise DataError(f"The name {path.name!r} must end in {' or '.join(suffixes)}.")
    with _writing(path) as target:
        if not target.parent.is_dir():
            raise DataError(f"There is no folder {str(path.parent)!r} to write to. Make it first.")
        _protect(path, target, inputs, b"" if path.suffix.lower() == ".csv" else None)
        if not os.access(target.parent, os.W_OK):
            raise DataError(f"{str(path)!r} cannot be written: its folder is read-only. Choose another place.")
    if path.suffix.lower() == ".xlsx":
        needs_extra("xlsxwriter", "formats", "An Excel workbook")


def _escape_formula(value: object) -> object:
    """Put a quote before text that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _csv(frame: pd.DataFrame) -> bytes:
    text = {name: frame[name].astype(object).map(_escape_formula) for name in frame.columns if is_text(frame[name])}
    return str(frame.assign(**text).rename(columns=_escape_formula).to_csv(index=False, lineterminator="\n")).encode()


def _records(frame: pd.DataFrame) -> list[dict[Hashable, Any]]:
    known = frame.replace([np.inf, -np.inf], np.nan)
    return list(known.astype(object).where(known.notna(), None).to_dict("records"))


def _long_numbers_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn long whole numbers into text. Excel would round them, and so give two patients one identifier."""
    frame = frame.copy(deep=False)
    for k, (_, column) in enumerate(list(frame.items())):
        whole = {
            value: str(int(value))
            for value in column.dropna().unique()
            if isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
        }
        is_measure = column.dtype.kind == "f" and len(whole) < column.nunique()
        if not is_measure and any(_EXCEL_DIGITS < len(digits.lstrip("-")) < 30 for digits in whole.values()):
            values = column.astype(object)
            frame.isetitem(k, values.map(whole).where(values.isin(list(whole)), values).array)
    return frame


def _cells(values: Iterable[object], table: str, row: int) -> list[object]:
    """Prepare a row for a sheet. xlsxwriter would cut text that is too long, and leave the rest of the row blank."""
    cells = [value if value is None or isinstance(value, int | float) else str(value) for value in values]
    for column, cell in enumerate(cells, start=1):
        if isinstance(cell, str) and len(cell) > _EXCEL_CHARACTERS:
            raise DataError(
                f"Row {row + 1}, column {column} of the table {table!r} has {len(cell):,} characters, and a cell in "
                f"Excel holds at most {_EXCEL_CHARACTERS:,}. Shorten that text, or write the table as CSV or JSON."
            )
    return list(cells)


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    if any(len(frame) >= _EXCEL_ROWS for frame in tables.values()):
        raise DataError("A table has more rows than a sheet can hold. Write it as CSV.")
    if any(frame.shape[1] > _EXCEL_COLUMNS for frame in tables.values()):
        raise DataError("A table has more columns than a sheet can hold. Write it as CSV.")
    content = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "strings_to_numbers": False, "in_memory": True}
    with needs_extra("xlsxwriter", "formats", "An Excel workbook").Workbook(content, options) as book:
        book.set_properties({"author": "fasthaz"})
        bold = book.add_format({"bold": True})
        for name, frame in tables.items():
            sheet = book.add_worksheet(name[:31])
            # Without this, text in braces would still become an array formula.
            sheet.add_write_handler(str, lambda sheet, row, column, *cell: sheet.write_string(row, column, *cell))
            sheet.write_row(0, 0, _cells(map(str, frame.columns), name, 0), bold)
            for row, record in enumerate(_records(_long_numbers_as_text(frame)), start=1):
                sheet.write_row(row, 0, _cells(record.values(), name, row))
            sheet.freeze_panes(1, 0)
            sheet.autofit()
    return content.getvalue()


def table_files(path: Path, tables: Mapping[str, pd.DataFrame]) -> dict[Path, bytes]:
    """Return the content of the files that hold the tables.

    JSON and Excel hold every table. For CSV the first goes to `path`, and the others beside it under their names.
    """
    suffix = path.suffix.lower()
    if suffix == ".csv":
        places = [path, *(path.with_stem(f"{path.stem}-{name}") for name in list(tables)[1:])]
        return dict(zip(places, map(_csv, tables.values()), strict=True))
    if suffix == ".json":
        document = {name: _records(frame) for name, frame in tables.items()}
        return {path: json.dumps(document, indent=1, default=str, ensure_ascii=False).encode()}
    return {path: _workbook(tables)}


def write_tables(path: Path, tables: Mapping[str, pd.DataFrame], inputs: Iterable[str | Path] = ()) -> list[Path]:
    """Write the tables in the format that the suffix of `path` names, and return the files written."""
    return write_together(table_files(path, tables), inputs)
