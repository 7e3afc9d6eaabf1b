"""Recognise a file's format, and read those that are not plain text."""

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
from fasthaz._files.cells import Unreadable
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, name_key
from fasthaz._files.compression import MOST_UNPACKED_BYTES, blocks_of, packing_of
from fasthaz._notes import Note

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
_WORKBOOK_MEMBERS = re.compile(r"xl/.*|content\.xml")  # Excel's, and OpenDocument's.
_OTHER_ARCHIVES = {b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}


def _refuse_archive(path: Path, magic: bytes) -> None:
    """Refuse an archive of files by its own name. A workbook is a zip archive too, and passes."""
    remedy = "Unpack it, and name the file to read. Only gzip, bzip2 and xz are unpacked while reading."
    if magic in _OTHER_ARCHIVES:
        raise DataError(f"It is a {_OTHER_ARCHIVES[magic]} archive. {remedy}")
    if not magic.startswith(b"PK") or magic[2:] not in (b"\x03\x04", b"\x05\x06"):
        return
    try:
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not name.endswith("/")]
    except zipfile.BadZipFile:
        if path.suffix.lower() == ".zip":
            raise DataError("It is a damaged zip archive. Copy it again, and unpack it.") from None
        return
    if not any(_WORKBOOK_MEMBERS.fullmatch(name.lower()) for name in members):
        raise DataError(f"It is a zip archive of {listing(members, 3) or 'no file'}, not a workbook. {remedy}")


def kind_of(path: Path) -> str:
    """Name a file's format, by its first bytes where they say and otherwise by its suffix."""
    if path.is_dir():
        return "Parquet"
    if not path.is_file():
        raise DataError("It is not a regular file. Save the data to one first.")
    with path.open("rb") as file:
        magic = file.read(4)
    _refuse_archive(path, magic)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return "spreadsheet"
    if magic == b"PAR1":
        return "Parquet"
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes), None)
    if kind == "spreadsheet":
        return "text"  # Some systems export text under a spreadsheet's name.
    if kind is not None:
        return kind
    if _XML.match(next(blocks_of(path, size=256), b"").replace(b"\0", b"")):
        return "XML"
    return "compressed" if packing_of(path) else "text"


def _column_number(letters: bytes) -> int:
    """Count a spreadsheet's columns up to one such as AB."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _require_modest_workbook(path: Path) -> None:
    """Refuse a workbook that would exhaust memory. The reader holds a sheet's whole rectangle, however empty."""
    remedy = "Save the table as CSV or Parquet."
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise DataError(f"It unpacks to over {MOST_UNPACKED_BYTES >> 30} GB, the limit for a workbook. {remedy}")
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            content = archive.read(member)
            columns_past_z = set(re.findall(rb'<c r="([A-Z]{2,3})\d', content))
            width = max(map(_column_number, columns_past_z), default=26)
            last_row = re.match(rb'<row [^>]*?r="(\d+)"', content[max(content.rfind(b"<row "), 0) :][:400])
            if last_row and int(last_row[1]) * width > MOST_CELLS:
                raise DataError(f"A sheet spans over {MOST_CELLS:,} cells, the limit. Clear stray cells. {remedy}")


def sheets_of(path: Path) -> dict[str, list[list[Any]]]:
    """Read the cells of every sheet of a workbook."""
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


def _choose_table(names: Sequence[str], likely: Sequence[str], chosen: str | None) -> str:
    """Return the sheet or object that the user chose, or else the only likely one."""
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
    """Mark as unreadable the dates whose day and month a spreadsheet has swapped.

    One that expects the other order swaps them where it can, and leaves the rest as text.
    """
    days = [cell.day for cell in column.dropna() if isinstance(cell, datetime.date)]
    texts = list(filter(None, (_DAY_AND_MONTH.match(cell) for cell in column if isinstance(cell, str))))
    if not days or not texts:
        return column
    share_swappable = np.mean(np.array(days) <= 12)
    share_not_swappable = np.mean([max(int(text[1]), int(text[2])) > 12 for text in texts])
    if min(share_swappable, share_not_swappable) < 0.9:  # Not 1, since someone may have typed a few again.
        return column
    reason = (
        f"has date cells where the day is 12 or less, and text such as {texts[0][0].strip()!r} elsewhere: a "
        "spreadsheet that expected the other order has swapped day and month in the date cells. Use the file that "
        "the workbook was made from, or import that column into it again as text."
    )
    what = Note(
        "swapped_dates",
        "had a date cell in {name!r} that cannot be used: its day and month look swapped",
        name=str(column.name),
    )
    changes[what] += len(days)
    return column.map(lambda cell: Unreadable(str(cell), reason) if isinstance(cell, datetime.date) else cell)


def _likely_sheets(sheets: dict[str, list[list[Any]]], wanted: Sequence[str]) -> list[str]:
    """Return the sheets with the most of the `wanted` names, and of those the ones that look like tables."""
    wanted_keys = {name_key(name) for name in wanted}
    scores = {}
    for name, rows in sheets.items():
        if rows:
            names_found = max(len(wanted_keys & set(map(name_key, row))) for row in rows[:50])
            is_table = sum(len(grid.filled(row)) > 1 for row in rows[:50]) > 2
            scores[name] = (names_found, is_table)
    return [name for name, score in scores.items() if score == max(scores.values())]


def _read_spreadsheet(
    path: Path, wanted: Sequence[str], sheet: str | None, names: Sequence[str] | None, changes: Changes
) -> pd.DataFrame:
    sheets = sheets_of(path)
    chosen = _choose_table(list(sheets), _likely_sheets(sheets, wanted), sheet)
    frame = grid.frame_from_grid(sheets[chosen], wanted, names, changes)
    continuations = [name for name, rows in sheets.items() if name != chosen and grid.continues(frame, rows)]
    if continuations and sheet is None:
        raise DataError(
            f"The table on {chosen!r} seems to go on in {listing(continuations)}. Export it whole as CSV, or read each "
            "sheet with sheet= (and names=, if it has no header) in fasthaz.read() and join them."
        )
    if len(sheets[chosen]) in _FULL_SHEETS:
        what = Note("full_sheet", "read, which fill the sheet to its last line: the table may have been cut short")
        changes[what] += len(frame)
    for position, dtype in enumerate(frame.dtypes):
        if dtype == np.dtype(object):
            frame.isetitem(position, _without_swapped_dates(frame.iloc[:, position], changes).array)
    return frame


def _read_r(path: Path, chosen: str | None, encoding: str | None, changes: Changes) -> pd.DataFrame:
    tables = r_files.tables_in(path, encoding)
    names = [name or str(position + 1) for position, (name, _) in enumerate(tables)]
    _, table = tables[names.index(_choose_table(names, names, chosen))]
    return r_files.as_frame(table, changes)


def read_binary(
    path: Path,
    kind: str,
    wanted: Sequence[str],
    sheet: str | None,
    names: Sequence[str] | None,
    encoding: str | None,
    changes: Changes,
) -> pd.DataFrame:
    """Read a file of the format that `kind_of` named."""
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
