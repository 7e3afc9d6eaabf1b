"""Readers for the files that are not plain text."""

import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._data import grid, r_files
from fasthaz._data.cells import Changes
from fasthaz._data.columns import fold, name_key
from fasthaz._data.compression import MOST_UNPACKED_BYTES, packing_of
from fasthaz._data.extras import needs_extra
from fasthaz._data.value_labels import with_labels
from fasthaz._errors import DataError, listing, suggestion

MOST_CELLS = 100_000_000
_SUFFIXES = {
    "spreadsheet": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "Parquet": (".parquet", ".pq"),
    "Stata": (".dta",),
    "SAS": (".sas7bdat", ".xpt"),
    "SPSS": (".sav", ".zsav"),
    "R": (".rds", ".rda", ".rdata"),
}
_PERIODS = {"w": "week", "m": "month", "q": "quarter", "h": "half-year", "y": "year"}


def kind_of(path: Path) -> str:
    if path.is_dir():
        return "Parquet"
    if not path.is_file():
        raise DataError("It is not a regular file. Save the data to one first.")
    with path.open("rb") as file:
        magic = file.read(4)
    suffix = path.suffix.lower()
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return "spreadsheet"
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), "text")
    # Some systems export text under a spreadsheet's name.
    return (
        "compressed"
        if kind == "text" and packing_of(path)
        else "Parquet"
        if magic == b"PAR1"
        else "text"
        if kind == "spreadsheet"
        else kind
    )


def _require_modest_workbook(path: Path) -> None:
    """The reader holds a sheet's whole rectangle in memory, so one stray cell far away can exhaust it."""
    too_large = "Save the table as CSV or Parquet."
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise DataError(f"It unpacks to over {MOST_UNPACKED_BYTES >> 30} GB, the limit for a workbook. {too_large}")
        for member in (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)):
            content = archive.read(member)
            far = set(re.findall(rb'<c r="([A-Z]{2,3})\d', content))
            last = re.match(rb'<row [^>]*?r="(\d+)"', content[max(content.rfind(b"<row "), 0) :][:400])
            width = max((sum((c - 64) * 26**k for k, c in enumerate(name[::-1])) for name in far), default=26)
            if last and int(last[1]) * width > MOST_CELLS:
                raise DataError(f"A sheet spans over {MOST_CELLS:,} cells, the limit. Clear stray cells. {too_large}")


def sheets_of(path: Path) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _require_modest_workbook(path)
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
            return {name: workbook.get_sheet_by_name(name).to_python() for name in workbook.sheet_names}
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"It cannot be read as a workbook ({error}). Unpack it, or save it again unprotected."
        ) from None


def _pick(names: Sequence[str], likely: Sequence[str], chosen: str | None) -> str:
    if chosen is not None:
        for name in names:
            if fold(name) == fold(chosen):
                return name
        raise DataError(f"sheet={chosen!r} is not in it. {suggestion(chosen, names)}")
    if not likely:
        raise DataError("There is no table in it. Check that it is the right file.")
    if len(likely) > 1:
        raise DataError(f"It holds several tables: {listing(likely)}. Choose one with sheet= in fasthaz.read().")
    return likely[0]


def _read_spreadsheet(
    path: Path, wanted: Sequence[str], sheet: str | None, names: Sequence[str] | None, changes: Changes
) -> pd.DataFrame:
    sheets, keys = sheets_of(path), {name_key(name) for name in wanted}

    def merit(rows: list[list[Any]]) -> tuple[int, bool]:
        named = max((len(keys & set(map(name_key, row))) for row in rows[:50]), default=0)
        return named, sum(len(grid.filled(row)) > 1 for row in rows[:50]) > 2

    merits = {name: merit(rows) for name, rows in sheets.items() if rows}
    likely = [name for name in merits if merits[name] == max(merits.values())]
    return grid.frame_from_grid(sheets[_pick(list(sheets), likely, sheet)], wanted, names, changes)


def _read_stata(path: Path) -> pd.DataFrame:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        tables = reader.value_labels()
        units = {
            name: re.match(r"%t([wmqhy])", form) for name, form in zip(frame.columns, reader._fmtlist, strict=True)
        }
        frame.attrs["date_periods"] = {name: _PERIODS[unit[1]] for name, unit in units.items() if unit}
        # pandas has no public way to say which table of labels belongs to which variable.
        pairs = zip(frame.columns, reader._lbllist, strict=True)
        return with_labels(frame, {name: tables[table] for name, table in pairs if table in tables})


def _read_spss(path: Path) -> pd.DataFrame:
    frame, about = needs_extra("pyreadstat", "formats", "An SPSS file").read_sav(
        str(path), dates_as_pandas_datetime=True
    )
    return with_labels(frame, about.variable_value_labels)


def _read_sas(path: Path, encoding: str | None) -> pd.DataFrame:
    if path.suffix.lower() != ".xpt":
        return pd.read_sas(path, format="sas7bdat", encoding=encoding or "latin-1")
    reader = needs_extra("pyreadstat", "formats", "A SAS transport file")  # pandas reads each of its zeros as 5e-79.
    return reader.read_xport(str(path), dates_as_pandas_datetime=True, encoding=encoding or "latin1")[0]


def _read_parquet(path: Path) -> pd.DataFrame:
    frame = pd.read_parquet(path)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _read_r(path: Path, chosen: str | None, encoding: str | None, changes: Changes) -> pd.DataFrame:
    tables = r_files.tables_in(path, encoding)
    names = [name or str(k + 1) for k, (name, _) in enumerate(tables)]
    return r_files.as_frame(tables[names.index(_pick(names, names, chosen))][1], changes)


def read_binary(
    path: Path,
    kind: str,
    wanted: Sequence[str],
    sheet: str | None,
    names: Sequence[str] | None,
    encoding: str | None,
    changes: Changes,
) -> pd.DataFrame:
    if kind == "spreadsheet":
        return _read_spreadsheet(path, wanted, sheet, names, changes)
    readers: dict[str, Callable[[], pd.DataFrame]] = {
        "Parquet": lambda: _read_parquet(path),
        "Stata": lambda: _read_stata(path),
        "SAS": lambda: _read_sas(path, encoding),
        "SPSS": lambda: _read_spss(path),
        "R": lambda: _read_r(path, sheet, encoding, changes),
    }
    try:
        frame = readers[kind]()
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"It cannot be read as a {kind} file ({error}). Export it again, or save it as CSV.") from None
    grid.require_few_columns(frame.shape[1])
    return frame
