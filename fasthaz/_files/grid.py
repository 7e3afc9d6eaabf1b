"""Find the table in rows of cells: its header, and the titles, units and totals that surround it."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.cells import is_missing, readings
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, label_of, name_key, trim
from fasthaz._notes import Note

MOST_COLUMNS = 5000
Row = Sequence[Any]
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum)\b:?")


def filled(row: Row) -> list[Any]:
    """Return the cells of a row that are not blank."""
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _is_figure(cell: Any) -> bool:
    """Tell whether a cell is a number or a date."""
    if isinstance(cell, str):
        return bool(readings(cell) or re.match(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d", cell))
    return isinstance(cell, int | float | datetime.date)


def _count_figures(row: Row) -> int:
    return sum(map(_is_figure, row))


def is_comment(row: Row) -> bool:
    """Tell whether a row begins with "# "."""
    return bool(row) and isinstance(row[0], str) and bool(re.match(r"\s*#(\s|$)", row[0]))


def require_few_columns(count: int) -> None:
    """Refuse a table that is too wide to be one of patients."""
    if count > MOST_COLUMNS:
        raise DataError(f"The table has {count:,} columns; the limit is {MOST_COLUMNS:,}. Keep those that you need.")


def locate_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """Return the positions of the header and of the first row of data.

    The header is the row above the data with the most of the `wanted` names, and then with the most names.
    """
    require_few_columns(max(map(len, rows[:200]), default=0))
    sample = [position for position, row in enumerate(rows[:200]) if filled(row)]
    if not sample:
        raise DataError("There is no table in it. Check that it is the right file.")
    lower_half = [rows[position] for position in sample[len(sample) // 2 :]][:30]
    usual_width = Counter(len(filled(row)) for row in lower_half).most_common(1)[0][0]
    usual_figures = sorted(map(_count_figures, lower_half))[len(lower_half) // 2]
    wanted_keys = {name_key(name) for name in wanted}

    def keys_in(position: int) -> set[str]:
        return {name_key(cell) for cell in filled(rows[position])}

    def wanted_in(position: int) -> int:
        return len(wanted_keys & keys_in(position))

    def is_data(row: Row) -> bool:
        return not is_comment(row) and len(filled(row)) > 0.6 * usual_width and _count_figures(row) > usual_figures / 2

    first_data = next((k for k in sample if is_data(rows[k])), len(rows)) if usual_figures else sample[0] + 1
    candidates = [k for k in sample if k < first_data and len(filled(rows[k])) >= 0.5 * usual_width]
    if first_data < len(rows) and wanted_in(first_data) > max(map(wanted_in, candidates), default=0):
        candidates = [first_data]  # It is a header in which many names are numbers.
    if not candidates:
        raise DataError("It has no header row. Add one, or give the column names with names= in fasthaz.read().")
    header = max(candidates, key=lambda k: (wanted_in(k), not is_comment(rows[k]), len(keys_in(k))))
    start = header + 1
    # Only a row with no figure and no missing-value mark is taken for units; anything else may be a patient.
    while start < first_data and not _count_figures(rows[start]) and not any(map(is_missing, filled(rows[start]))):
        start += 1
    return header, start


def column_names(header: Row, width: int) -> list[str]:
    """Name `width` columns from a header, as "column 3" where it has no name."""
    names = ["" if cell is None else trim(label_of(cell)) for cell in _padded(header, width)[:width]]
    return [name or f"column {position + 1}" for position, name in enumerate(names)]


def _padded(row: Row, width: int) -> list[Any]:
    return [*row, *repeat(None, width - len(row))]


def count_preamble(rows: Sequence[Row], header: int, start: int, changes: Changes) -> str:
    """Count the rows that are skipped before the data, and return the text of those above the header."""
    skipped = sum(bool(filled(row)) for position, row in enumerate(rows[:start]) if position != header)
    changes[Note("rows_above_header", "above the header, or of units below it, skipped")] += skipped
    return "\n".join(" ".join(map(str, filled(row))) for row in rows[: max(header, 0)])[:2000]


def is_footer(row: Row, width: int) -> bool:
    """Tell whether a row is a total, or a lone line of prose."""
    cells = filled(row)
    if not cells or not isinstance(cells[0], str):
        return False
    is_prose = len(cells) == 1 and width > 2 and " " in trim(cells[0])
    return is_prose or bool(_TOTAL.fullmatch(fold(cells[0])))


def continues(frame: pd.DataFrame, rows: Sequence[Row]) -> bool:
    """Tell whether `rows` continue the table in `frame`: they repeat its header, or begin with a row like its own."""
    rows = [row for row in rows[:50] if filled(row)]
    width = frame.shape[1]
    if not rows or frame.empty or not 0.6 * width < len(rows[0]) <= width:
        return False
    if column_names(rows[0], width) == list(frame.columns):
        return len(rows) > 1
    # For each column, whether it holds figures, text or both.
    kinds = [set(map(_is_figure, column.dropna().tolist())) for _, column in frame.tail(200).items()]
    agreements = [
        _is_figure(cell) in own for cell, own in zip(rows[0], kinds, strict=False) if own and not is_missing(cell)
    ]
    return all(agreements) and len(agreements) > width / 2 and _count_figures(rows[0]) > 0


def frame_from_grid(
    rows: Sequence[Row], wanted: Sequence[str], names: Sequence[str] | None, changes: Changes
) -> pd.DataFrame:
    """Make a frame of the table in `rows`, cell for cell. With `names`, the rows have no header."""
    header: Row = names or []
    title = ""
    if names is None:
        header_row, start = locate_header(rows, wanted)
        title = count_preamble(rows, header_row, start, changes)
        header = rows[header_row]
        rows = rows[start:]
    body = [row for row in rows if any(cell != "" and str(cell).strip() for cell in row)]
    kept = [row for row in body if row != header and not is_comment(row)]
    changes[Note("comment_rows", "with a comment or the header again, skipped")] += len(body) - len(kept)
    while kept and is_footer(kept[-1], len(header)):
        changes[Note("footer_rows", "of totals or notes below the table, skipped")] += 1
        kept.pop()
    width = max(len(header), *map(len, kept), 0)
    require_few_columns(width)
    frame = pd.DataFrame([_padded(row, width) for row in kept], columns=range(width), dtype=object)
    frame = frame.where(frame.notna() & frame.ne(""), None).infer_objects()
    frame.attrs["title"] = title
    return frame.set_axis(column_names(header, width), axis=1)
