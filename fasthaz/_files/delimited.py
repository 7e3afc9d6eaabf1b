"""Read delimited text. A sample settles its dialect; pyarrow reads it if it is regular, and `csv` if it is not."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice
from pathlib import Path

import pandas as pd

from fasthaz._errors import DataError, listing
from fasthaz._files import grid
from fasthaz._files.cells import decimal_mark
from fasthaz._files.changes import Changes
from fasthaz._files.encoding import decode, wide_encoding
from fasthaz._files.quotes import require_sound_quotes
from fasthaz._files.regular_text import read_regular

SEPARATORS = ("\t", ";", ",", "|", " ")  # In order of preference.
_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 200
_QUOTED_CELL = re.compile(r'(?<![^\t;,| \r\n])"(?:[^"]++|"")*+"(?![^\t;,| \r\n])')


class RaggedLinesError(DataError):
    """Some lines have too few or too many fields."""

    problem = ""  # The message without its last remedy, for a caller that has another.


def split_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Yield the cells of each row. With a space as the separator, any run of spaces and tabs separates."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") + "\n" for line in lines) if separator == " " else lines
    try:
        yield from csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    except csv.Error as error:
        require_sound_quotes(text, separator)
        raise DataError(f"A cell runs on ({error}). Look for a quotation mark that is never closed.") from None


def find_separator(text: str) -> str:
    """Find the separator that gives the most lines the same number of fields."""
    if declared := re.match(r'"?sep=([^"\r\n])"?\s', text):
        return declared[1]
    lines = re.split("[\r\n]+", _QUOTED_CELL.sub("q", text))[:_SAMPLE_ROWS]
    lines = [re.sub(r'"[^"]*"', "q", line) for line in lines if line.strip()]
    lower_half = lines[len(lines) // 2 :]  # Below any title.

    def agreement(separator: str) -> int:
        widths = Counter(len(line.split() if separator == " " else line.split(separator)) for line in lower_half)
        width, lines_of_that_width = widths.most_common(1)[0]
        # Rounded to quarters, so that a few odd lines do not outweigh the order of preference.
        return round(4 * lines_of_that_width / len(lower_half)) if width > 1 else 0

    return max(SEPARATORS, key=agreement) if lines else ","


def _refuse_ragged_rows(rows: list[list[str]], start: int, header: Sequence[str], separator: str) -> None:
    """Refuse any row of data with too few or too many fields. Comments, and notes below the table, may have any."""
    width = len(header)
    named_columns = len(grid.filled(header))
    positions = [k for k in range(start, len(rows)) if rows[k] != header and grid.filled(rows[k])]
    while positions and grid.is_footer(rows[positions[-1]], width):
        positions.pop()
    ragged = [
        k
        for k in positions
        if (len(rows[k]) < named_columns or grid.filled(rows[k][width:])) and not grid.is_comment(rows[k])
    ]
    if not ragged:
        return
    line_numbers = list(accumulate((1 + "".join(row).count("\n") for row in rows), initial=1))
    problem = (
        f"Lines {listing((line_numbers[k] for k in ragged), 5)} do not have the header's {width} fields. Mend them "
        f"(a cell that holds {separator!r} needs quotation marks)"
    )
    error = RaggedLinesError(f"{problem}, or give separator= if it is not {separator!r}.")
    error.problem = problem
    raise error


def _read_carefully(text: str, separator: str, start: int, header: Sequence[str], changes: Changes) -> pd.DataFrame:
    require_sound_quotes(text, separator)
    rows = list(split_rows(text, separator))
    _refuse_ragged_rows(rows, start, header, separator)
    body = [row for row in rows[start:] if row != header]
    return grid.frame_from_grid(body, (), grid.column_names(header, len(header)), changes)


def _with_row_names(header: list[str], data: list[list[str]]) -> list[str]:
    """Name the first column where the header is one field short, as R's write.table leaves it."""
    if not data or not all(len(row) == len(header) + 1 and row[-1].strip() for row in data[:20]):
        return header
    if len({row[0] for row in data}) < len(data):
        raise DataError("Its rows have one field more than its header. Name every column, or give separator=.")
    return ["row_name", *header]


def _has_line_break(rows: Sequence[Sequence[str]]) -> bool:
    return any("\n" in cell for row in rows for cell in row)


def read_delimited(
    source: Path | bytes,
    wanted: Sequence[str],
    names: Sequence[str] | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    verbatim: str | None,
    changes: Changes,
) -> tuple[pd.DataFrame, str | None]:
    """Read a table of delimited text. Also return its decimal mark, if that is known."""

    def all_bytes() -> bytes:
        return source if isinstance(source, bytes) else source.read_bytes()

    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
    if encoding is None and not wide_encoding(head) and len(head) == _SAMPLE_BYTES:
        text = None  # A large file is decoded only if pyarrow cannot read it.
        sample = decode(head[: head.rfind(b"\n") + 1] or head, None, Changes())
    else:
        text = decode(all_bytes(), encoding, changes)
        sample = text[:_SAMPLE_BYTES]

    separator = separator or find_separator(sample)
    rows = list(islice(split_rows(sample, separator), _SAMPLE_ROWS))
    if _has_line_break(rows):  # Checked first, since a stray mark would mislead the search for the header.
        require_sound_quotes(text or all_bytes().decode("utf-8-sig", "replace"), separator)
    header_row, start = grid.locate_header(rows, wanted) if names is None else (-1, 0)
    title = grid.count_preamble(rows, header_row, start, changes)
    data = [row for row in rows[start:] if grid.filled(row)]
    header = _with_row_names(rows[header_row], data) if names is None else list(names)
    decimal = decimal or decimal_mark({cell for row in data for cell in row if "," in cell or "." in cell})

    frame = None
    # pyarrow would miscount the lines above the data, and keep the marks of a quoted cell that follows a space.
    if not _has_line_break(rows[:start]) and f'{separator} "' not in sample:
        in_utf8 = source if text is None else text.encode(errors="replace")
        frame = read_regular(in_utf8, start, header, separator, decimal or ".", verbatim, changes)
    if frame is None:
        if text is None:
            text = decode(all_bytes(), None, changes)
        frame = _read_carefully(text, separator, start, header, changes)
    frame.attrs["title"] = title
    return frame, decimal
