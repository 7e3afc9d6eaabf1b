"""Find the table in rows of cells: its header, and the titles, units and totals that surround it."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.cells import Changes, is_missing, readings
from fasthaz._files.columns import fold, label_of, name_key, trim
from fasthaz._notes import Note

MOST_COLUMNS = 5000
Row = Sequence[Any]
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum)\b:?")


def filled(row: Row) -> list[Any]:
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _figures(row: Row) -> int:
    """How many cells are numbers or dates."""

    def is_figure(cell: Any) -> bool:
        if isinstance(cell, str):
            return bool(readings(cell) or re.match(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d", cell))
        return isinstance(cell, int | float | datetime.date)

    return sum(map(is_figure, row))


def is_comment(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(re.match(r"\s*#(\s|$)", row[0]))


def require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise DataError(f"The table has {count:,} columns; the limit is {MOST_COLUMNS:,}. Keep those that you need.")


def locate_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """The positions of the header and of the first row of data."""
    require_few_columns(max(map(len, rows[:200]), default=0))
    sample = [(k, row) for k, row in enumerate(rows[:200]) if filled(row)]
    if not sample:
        raise DataError("There is no table in it. Check that it is the right file.")
    lower_half = [row for _, row in sample[len(sample) // 2 :]][:30]
    width = Counter(len(filled(row)) for row in lower_half).most_common(1)[0][0]
    figures = sorted(map(_figures, lower_half))[len(lower_half) // 2]
    keys = {name_key(name) for name in wanted}

    def merit(k: int) -> tuple[int, bool, int]:
        names = {name_key(cell) for cell in filled(rows[k])}
        return len(keys & names), not is_comment(rows[k]), len(names)

    def is_data(row: Row) -> bool:
        return not is_comment(row) and len(filled(row)) > 0.6 * width and _figures(row) > figures / 2

    first_data = next((k for k, row in sample if is_data(row)), len(rows)) if figures else sample[0][0] + 1
    candidates = [k for k, row in sample if k < first_data and len(filled(row)) >= 0.5 * width]
    if keys and first_data < len(rows) and merit(first_data)[0] > max((merit(k)[0] for k in candidates), default=0):
        candidates = [first_data]  # A header in which many names are numbers.
    if not candidates:
        raise DataError("It has no header row. Add one, or give the column names with names= in fasthaz.read().")
    header = max(candidates, key=merit)
    start = header + 1
    # Only a row with no figure and no missing-value mark is taken for units; anything else may be a patient.
    while start < first_data and not _figures(rows[start]) and not any(map(is_missing, filled(rows[start]))):
        start += 1
    return header, start


def column_names(header: Row, width: int) -> list[str]:
    names = [trim(label_of(cell)) if cell is not None else "" for cell in header]
    names = [*names, *[""] * (width - len(names))][:width]
    return [name or f"column {k + 1}" for k, name in enumerate(names)]


def count_preamble(rows: Sequence[Row], header: int, start: int, changes: Changes) -> str:
    """Count the rows that are skipped, and return the text of those above the header."""
    skipped = sum(bool(filled(row)) for k, row in enumerate(rows[:start]) if k != header)
    changes[Note("rows_above_header", "above the header, or of units below it, skipped")] += skipped
    return "\n".join(" ".join(map(str, filled(row))) for row in rows[: max(header, 0)])[:2000]


def is_footer(row: Row, width: int) -> bool:
    """A total, or a lone line of prose."""
    cells = filled(row)
    if not cells or not isinstance(cells[0], str):
        return False
    return bool(_TOTAL.fullmatch(fold(cells[0]))) or (len(cells) == 1 and width > 2 and " " in trim(cells[0]))


def continues(frame: pd.DataFrame, rows: Sequence[Row]) -> bool:
    """Whether `rows` are more of the table in `frame`: under its header again, or like its rows from the first on."""
    rows = [row for row in rows[:50] if filled(row)]
    if not rows or frame.empty or not 0.6 * frame.shape[1] < len(rows[0]) <= frame.shape[1]:
        return False
    if column_names(rows[0], frame.shape[1]) == list(frame.columns):
        return len(rows) > 1
    known = [{_figures([cell]) for cell in column.dropna().tolist()} for _, column in frame.tail(200).items()]
    cells = [(cell, kinds) for cell, kinds in zip(rows[0], known, strict=False) if not is_missing(cell) and kinds]
    fits = all(_figures([cell]) in kinds for cell, kinds in cells)
    return fits and len(cells) > len(known) / 2 and _figures(rows[0]) > 0


def frame_from_grid(
    rows: Sequence[Row], wanted: Sequence[str], names: Sequence[str] | None, changes: Changes
) -> pd.DataFrame:
    """The table in `rows`, cell for cell."""
    if names is None:
        header, start = locate_header(rows, wanted)
        title = count_preamble(rows, header, start, changes)
        head, rows = rows[header], rows[start:]
    else:
        head, title = names, ""
    body = [row for row in rows if any(cell != "" and str(cell).strip() for cell in row)]
    kept = [row for row in body if row != head and not is_comment(row)]
    changes["with a comment or the header again, skipped"] += len(body) - len(kept)
    while kept and is_footer(kept[-1], len(head)):
        changes["of totals or notes below the table, skipped"] += 1
        kept.pop()
    width = max(len(head), *map(len, kept), 0)
    require_few_columns(width)
    frame = pd.DataFrame([[*row, *[None] * (width - len(row))] for row in kept], columns=range(width), dtype=object)
    frame = frame.where(frame.notna() & frame.ne(""), None).infer_objects()
    frame.attrs["title"] = title
    return frame.set_axis(column_names(head, width), axis=1)
