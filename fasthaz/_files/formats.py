"""Readers for the files that are not plain text."""

import datetime
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, listing, suggestion
from fasthaz._files import grid, parquet, r_files, statistical
from fasthaz._files.cells import Changes, Unreadable
from fasthaz._files.columns import fold, name_key
from fasthaz._files.compression import MOST_UNPACKED_BYTES, blocks_of, packing_of

MOST_CELLS = 100_000_000
_FULL_SHEETS = (2**16, 2**20)
_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d(\d\d)?\b")
_XML = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<(\?xml|!--|!DOCTYPE (?!(?i:html))|(\w+:)?NaaccrData)")
_SUFFIXES = {
    "spreadsheet": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "Parquet": (".parquet", ".pq"),
    "Stata": (".dta",),
    "SAS": (".sas7bdat", ".xpt"),
    "SPSS": (".sav", ".zsav"),
    "R": (".rds", ".rda", ".rdata"),
    "SEER*Stat": (".dic",),
}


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
    if kind == "text" and _XML.match(next(blocks_of(path, size=256), b"").replace(b"\0", b"")):
        return "XML"
    if kind == "text" and packing_of(path):
        return "compressed"
    # Some systems export text under a spreadsheet's name.
    return "Parquet" if magic == b"PAR1" else "text" if kind == "spreadsheet" else kind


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
        remedy = "Unpack it, or save it again unprotected."
        raise DataError(f"It cannot be read as a workbook ({error}). {remedy}") from None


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


def _without_swapped_dates(column: pd.Series, changes: Changes) -> pd.Series:
    """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
    days = [cell.day for cell in column.dropna() if isinstance(cell, datetime.date)]
    texts = [found for cell in column if isinstance(cell, str) and (found := _DAY_AND_MONTH.match(cell))]
    if not days or not texts:
        return column
    # Not all, since someone may have typed a few again.
    if min(np.mean(np.array(days) <= 12), np.mean([max(int(t[1]), int(t[2])) > 12 for t in texts])) < 0.9:
        return column
    reason = (
        f"has date cells where the day is 12 or less, and text such as {texts[0][0].strip()!r} elsewhere: a "
        "spreadsheet that expected the other order has swapped day and month in the date cells. Use the file that "
        "the workbook was made from, or import that column into it again as text."
    )
    changes[f"had a date cell in {column.name!r} that cannot be used: its day and month look swapped"] += len(days)
    return column.map(lambda cell: Unreadable(str(cell), reason) if isinstance(cell, datetime.date) else cell)


def _read_spreadsheet(
    path: Path, wanted: Sequence[str], sheet: str | None, names: Sequence[str] | None, changes: Changes
) -> pd.DataFrame:
    sheets, keys = sheets_of(path), {name_key(name) for name in wanted}

    def merit(rows: list[list[Any]]) -> tuple[int, bool]:
        named = max((len(keys & set(map(name_key, row))) for row in rows[:50]), default=0)
        return named, sum(len(grid.filled(row)) > 1 for row in rows[:50]) > 2

    merits = {name: merit(rows) for name, rows in sheets.items() if rows}
    likely = [name for name in merits if merits[name] == max(merits.values())]
    chosen = _pick(list(sheets), likely, sheet)
    frame = grid.frame_from_grid(sheets[chosen], wanted, names, changes)
    rest = [name for name, rows in sheets.items() if name != chosen and grid.continues(frame, rows)]
    if rest and sheet is None:
        raise DataError(
            f"The table on {chosen!r} seems to go on in {listing(rest)}. Export it whole as CSV, or read each sheet "
            "with sheet= (and names=, if it has no header) in fasthaz.read() and join them."
        )
    if len(sheets[chosen]) in _FULL_SHEETS:
        changes["read, which fill the sheet to its last line: the table may have been cut short"] += len(frame)
    for k in range(frame.shape[1]):
        if frame.dtypes.iloc[k] == np.dtype(object):
            frame.isetitem(k, _without_swapped_dates(frame.iloc[:, k], changes).array)
    return frame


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
        "Parquet": lambda: parquet.read_parquet(path, changes),
        "Stata": lambda: statistical.read_stata(path, encoding, changes),
        "SAS": lambda: statistical.read_sas(path, encoding, changes),
        "SPSS": lambda: statistical.read_spss(path, encoding),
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
