"""Life table files as statistical offices lay them out."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from fasthaz._errors import DataError, naming_file
from fasthaz._files import delimited, formats
from fasthaz._files.cells import interpret, is_text
from fasthaz._files.changes import Changes, describe_changes
from fasthaz._files.columns import fold
from fasthaz._files.encoding import decode
from fasthaz._files.files import checked_path, read_file
from fasthaz._files.grid import Row
from fasthaz._life_tables.cells import Cells, plain_name
from fasthaz._life_tables.matching import sex_of
from fasthaz._life_tables.meaning import require_period_table
from fasthaz._notes import Note

Titled = tuple[pd.DataFrame, str]  # A table, and the text above its header.
_SEER_LINE = re.compile(r"[\d ]{3}[12][\d ]{2}\d{4}.{12}[\d ]{7}\s*")
_YEAR_OR_SPAN = re.compile(r"\d{4}(\s*[-–]\s*\d{4})?")
_HEADER_WORDS = ("age", "x", "year", "sex", "rate", "mx", "qx", "q(x)")
_USUAL_CHANGES = ("rows_above_header", "open_ended")  # Nearly every published table has a title, and an age like 110+.


def _sex_named_in(text: str) -> str | None:
    found = {sex_of(name) for name in re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men)\b", fold(text))}
    return found.pop() if len(found) == 1 else None


def _read_seer(path: Path) -> pd.DataFrame:
    """Read SEER's fixed-width file of survivors per million."""
    fields = {"age": (0, 3), "sex": (3, 4), "race": (4, 6), "year": (6, 10), "survival": (22, 29)}
    frame = pd.read_fwf(path, colspecs=list(fields.values()), names=list(fields), header=None)
    return frame.assign(survival=pd.to_numeric(frame["survival"], errors="coerce") / 1e6)


def _read_ons_sheet(rows: Sequence[Row], name: str) -> pd.DataFrame:
    """Read one year's sheet, which has the sexes side by side, each named above its columns."""
    header = next((k for k, row in enumerate(rows) if {"mx", "qx"} & set(map(plain_name, row))), 0)
    require_period_table("\n".join(" ".join(map(str, row)) for row in rows[:header]), None)
    if not header:
        raise DataError(
            f"The sheet {name!r} has no mx or qx under a row that names the sexes. Save it as one long table."
        )
    names = [plain_name(cell) for cell in rows[header]]
    value = "mx" if "mx" in names else "qx"
    columns: dict[str, int] = {}
    sex = None
    for k, above in enumerate(rows[header - 1]):
        sex = _sex_named_in(str(above)) or sex
        if names[k] == value and sex is not None:
            columns.setdefault(sex, k)
    if not columns:
        raise DataError(f"The sheet {name!r} does not say which columns are of males and of females. Name them above.")
    body = [row for row in rows[header + 1 :] if re.fullmatch(r"\d+(\.0)?\+?", str(row[0]).strip())]
    years = [int(year) for year in re.findall(r"\d{4}", name)]
    year = sum(years) // len(years)  # A span such as 2016-2018 stands for its middle year.
    cells = [(sex, year, row[0], row[k]) for sex, k in columns.items() for row in body]
    return pd.DataFrame(cells, columns=["sex", "year", "age", value])


def _read_cdc(rows: Sequence[Row]) -> Titled | None:
    """Read ages from the first column and qx from the second, if headings in words and in symbols say so."""
    header = next((k for k, row in enumerate(rows[:15]) if len(row) > 1 and plain_name(row[1]) in ("qx", "nqx")), None)
    if header is None:
        return None
    headings = "".join(str(row[1]) for row in rows[: header + 2] if len(row) > 1)
    if "probabilityofdying" not in plain_name(headings):
        return None
    body = [(*row, "")[:2] for row in rows[header + 1 :] if row and re.match(r"\s*(\d|<|under)", fold(row[0]))]
    while body and not str(body[-1][1]).strip():  # These are numbered footnotes.
        body.pop()
    frame = pd.DataFrame(body, columns=["age", "qx"], dtype=object).infer_objects()
    if is_text(frame["age"]):  # In older tables, a row of dots follows each age.
        frame["age"] = frame["age"].astype(str).str.replace(r"[.…\s]{2,}$", "", regex=True)
    if is_text(frame["qx"]):
        frame["qx"] = interpret(frame["qx"], None, Counter())
    return frame, "\n".join(str(row[0]) for row in rows[:header] if row)


def _published_workbook(path: Path) -> Titled | None:
    sheets = formats.sheets_of(path)
    yearly = [name for name in sheets if _YEAR_OR_SPAN.fullmatch(name.strip())]
    if yearly and not any("year" in map(plain_name, row) for row in sheets[yearly[0]][:20]):
        return pd.concat([_read_ons_sheet(sheets[name], name) for name in yearly], ignore_index=True), ""
    tables = [table for table in map(_read_cdc, sheets.values()) if table is not None]
    if len(tables) > 1:
        raise DataError(f"It has {len(tables)} sheets of life tables. Save each that you need as a file of its own.")
    return tables[0] if tables else None


def _published_text(path: Path) -> Titled | None:
    with path.open("rb") as file:
        head = file.read(4096)
    lines = [] if b"\0" in head[:64] else decode(head, "latin-1", Counter()).splitlines()
    if len(lines) > 2 and all(_SEER_LINE.fullmatch(line) for line in lines[:-1]):
        return _read_seer(path), ""
    if "dying" not in fold(" ".join(lines[:15])):
        return None
    text = decode(path.read_bytes(), None, Counter())
    return _read_cdc(list(delimited.split_rows(text, delimited.find_separator(text))))


def _frame_and_title(path: Path, changes: Changes) -> Titled:
    """Read a publisher's own layout if the file has one, and otherwise a plain table."""
    reader = {"spreadsheet": _published_workbook, "text": _published_text}.get(formats.kind_of(path))
    published = reader(path) if reader else None
    if published is not None:
        return published
    frame = read_file(path, changes, _HEADER_WORDS)
    return frame, frame.attrs.get("title", "")


def _year_named_in(title: str) -> int | None:
    """Find the year in a title's first line. A short span such as 1999-2001 stands for its middle year."""
    years = {int(year) for year in re.findall(r"\b(?:19|20)\d\d\b", title.partition("\n")[0])}
    return sum(years) // len(years) if years and max(years) - min(years) < 5 else None


def read_cells(source: str | os.PathLike[str], understand: Callable[[pd.DataFrame, str], Cells]) -> Cells:
    """Read one file, and let `understand` make cells of its table and its title."""
    path = checked_path(source)
    changes = Changes()
    with naming_file(path.name):
        frame, title = _frame_and_title(path, changes)
        cells = understand(frame, title)

    understood, *other_notes = cells.notes
    sex = None if "sex" in cells.strata else _sex_named_in(title)
    if sex is not None:
        cells = replace(cells, table=cells.table.assign(sex=sex), strata=["sex", *cells.strata])
        understood = Note("sex_from_title", "{values}; {sex}, by its title", values=understood, sex=sex)
    notes = [
        Note("life_table_file", "{file}: {understood}", file=path.name, understood=understood),
        *other_notes,
        *(note for note in describe_changes(changes) if note.code not in _USUAL_CHANGES),
    ]
    return replace(cells, notes=notes, title_year=None if cells.has_years else _year_named_in(title))


def in_the_year_of_its_title(cells: Cells) -> Cells:
    """Give a table with no column of years the year that its title names, if any."""
    if cells.title_year is None:
        return cells
    table = cells.table.assign(year=cells.title_year, last_year=cells.title_year)
    note = Note("year_from_title", "Each file's year is from its title")
    return replace(cells, table=table, has_years=True, notes=[*cells.notes, note])
