"""Life table files as statistical offices lay them out."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files import delimited, formats
from fasthaz._files.cells import Changes, interpret, is_text
from fasthaz._files.columns import fold
from fasthaz._files.files import checked_path, describe_changes, read_file
from fasthaz._files.grid import Row
from fasthaz._life_tables.layout import Cells, word
from fasthaz._life_tables.matching import sex_of
from fasthaz._life_tables.meaning import require_period_table

_SEER_LINE = re.compile(r"[\d ]{3}[12][\d ]{2}\d{4}.{12}[\d ]{7}\s*")
_HEADER_WORDS = ("age", "x", "year", "sex", "rate", "mx", "qx", "q(x)")


def _sex_named_in(text: str) -> str | None:
    found = {sex_of(name) for name in re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men)\b", fold(text))}
    return found.pop() if len(found) == 1 else None


def _seer(path: Path) -> pd.DataFrame:
    fields = {"age": (0, 3), "sex": (3, 4), "race": (4, 6), "year": (6, 10), "survival": (22, 29)}
    frame = pd.read_fwf(path, colspecs=list(fields.values()), names=list(fields), header=None)
    return frame.assign(survival=pd.to_numeric(frame["survival"], errors="coerce") / 1e6)


def _sheet_of_a_year(rows: Sequence[Row], name: str) -> pd.DataFrame:
    """A sheet with the sexes side by side, each named above its columns."""
    header = next((k for k, row in enumerate(rows) if {"mx", "qx"} & set(map(word, row))), None)
    require_period_table("\n".join(" ".join(map(str, row)) for row in rows[: header or 0]), None)
    if not header:
        raise DataError(
            f"The sheet {name!r} has no mx or qx under a row that names the sexes. Save it as one long table."
        )
    names, blocks, sex = [word(cell) for cell in rows[header]], dict[str, int](), None
    wanted = "mx" if "mx" in names else "qx"
    for k, above in enumerate(rows[header - 1]):
        sex = _sex_named_in(str(above)) or sex
        if names[k] == wanted and sex is not None:
            blocks.setdefault(sex, k)
    if not blocks:
        raise DataError(f"The sheet {name!r} does not say which columns are of males and of females. Name them above.")
    body = [row for row in rows[header + 1 :] if re.fullmatch(r"\d+(\.0)?\+?", str(row[0]).strip())]
    years = [int(year) for year in re.findall(r"\d{4}", name)]  # A span such as 2016-2018 stands for its middle year.
    cells = [(sex, sum(years) // len(years), row[0], row[k]) for sex, k in blocks.items() for row in body]
    return pd.DataFrame(cells, columns=["sex", "year", "age", wanted])


def _cdc(rows: Sequence[Row]) -> tuple[pd.DataFrame, str] | None:
    """Ages down the first column and qx down the second, under headings in words and in symbols, in either order."""
    heads = [k for k, row in enumerate(rows[:15]) if len(row) > 1 and word(row[1]) in ("qx", "nqx")]
    if not heads or "probabilityofdying" not in word("".join(str(row[1]) for row in rows[: heads[0] + 2] if row[1:])):
        return None
    body = [(*row, "")[:2] for row in rows[heads[0] + 1 :] if row and re.match(r"\s*(\d|<|under)", fold(row[0]))]
    while body and not str(body[-1][1]).strip():  # Numbered notes.
        body.pop()
    frame = pd.DataFrame(body, columns=["age", "qx"], dtype=object).infer_objects()
    ages = frame["age"].astype(str).str.replace(r"[.…\s]{2,}$", "", regex=True)  # Dots lead the eye in older tables.
    frame = frame.assign(age=ages if is_text(frame["age"]) else frame["age"])
    if is_text(frame["qx"]):
        frame["qx"] = interpret(frame["qx"], None, Counter())
    return frame, "\n".join(str(row[0]) for row in rows[: heads[0]] if row)


def _frame_and_title(path: Path, changes: Changes) -> tuple[pd.DataFrame, str]:
    kind = formats.kind_of(path)
    if kind == "spreadsheet":
        sheets = formats.sheets_of(path)
        yearly = [name for name in sheets if re.fullmatch(r"\d{4}(\s*[-–]\s*\d{4})?", name.strip())]
        if yearly and not any("year" in map(word, row) for row in sheets[yearly[0]][:20]):
            return pd.concat([_sheet_of_a_year(sheets[name], name) for name in yearly], ignore_index=True), ""
        tables = [table for rows in sheets.values() if (table := _cdc(rows))]
        if len(tables) > 1:
            raise DataError(
                f"It has {len(tables)} sheets of life tables. Save each that you need as a file of its own."
            )
        if tables:
            return tables[0]
    elif kind == "text":
        with path.open("rb") as file:
            head = file.read(4096)
        lines = [] if b"\0" in head[:64] else delimited.decode(head, "latin-1", Counter()).splitlines()
        if len(lines) > 2 and all(_SEER_LINE.fullmatch(line) for line in lines[:-1]):
            return _seer(path), ""
        if "dying" in fold(" ".join(lines[:15])):
            text = delimited.decode(path.read_bytes(), None, Counter())
            if table := _cdc(list(delimited.split_rows(text, delimited.find_separator(text)))):
                return table
    frame = read_file(path, changes, _HEADER_WORDS)
    return frame, frame.attrs.get("title", "")


def read_cells(source: str | os.PathLike[str], understand: Callable[[pd.DataFrame, str], Cells]) -> Cells:
    path, changes = checked_path(source), Changes()
    try:
        frame, title = _frame_and_title(path, changes)
        cells = understand(frame, title)
    except DataError as error:
        raise DataError(f"{path.name}: {str(error).removeprefix(path.name + ': ')}") from None
    sex = None if "sex" in cells.strata else _sex_named_in(title)
    said = [cells.notes[0], *([f"{sex}, by its title"] if sex else [])]
    skipped = [note for note in describe_changes(changes) if "above the header" not in note and "read as 1" not in note]
    notes = [f"{path.name}: {'; '.join(said)}", *cells.notes[1:], *skipped]
    table = cells.table if sex is None else cells.table.assign(sex=sex)
    heading = "" if cells.has_years else title.partition("\n")[0]
    years = {int(year) for year in re.findall(r"\b(?:19|20)\d\d\b", heading)}
    year = sum(years) // len(years) if years and max(years) - min(years) < 5 else None  # 1999-2001 stands for 2000.
    return Cells(table, ["sex"] * bool(sex) + cells.strata, cells.has_years, notes, year)


def in_the_year_of_its_title(cells: Cells) -> Cells:
    if (year := cells.title_year) is None:
        return cells
    table = cells.table.assign(year=year, last_year=year)
    return replace(cells, table=table, has_years=True, notes=[*cells.notes, "Each file's year is from its title"])
