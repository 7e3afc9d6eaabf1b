"""Read delimited text. A sample settles its dialect; pyarrow reads it if it is regular, and `csv` if it is not."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fasthaz._data import grid
from fasthaz._data.cells import MISSING, Changes, decimal_mark, is_text
from fasthaz._data.columns import name_key
from fasthaz._errors import DataError, listing

_SAMPLE_BYTES = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = ("\t", ";", ",", "|", " ")


def _wide_encoding(head: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and head[:400].count(0) > len(head[:400]) / 3:
        return "utf-16-le" if head[1:400:2].count(0) > head[0:400:2].count(0) else "utf-16-be"
    return marked


def decode(content: bytes, encoding: str | None, changes: Changes) -> str:
    try:
        text = content.decode(encoding or _wide_encoding(content) or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise DataError(f"It cannot be read with encoding={encoding!r} ({error}). Give another, or none.") from None
        from charset_normalizer import from_bytes

        lines = re.findall(rb"(?m)^[^\n\x80-\xff]*[\x80-\xff].*$", content)
        guesses = from_bytes(b"\n".join(lines[:2000]))
        best = guesses.best()
        # Short Western text fits many code pages about equally, and then the commonest is the best guess.
        western = best is None or any(
            "cp1252" in g.could_be_from_charset and g.chaos <= best.chaos + 0.1 for g in guesses
        )
        guess = "cp1252" if western or best is None or best.encoding.startswith("utf") else best.encoding
        changes[f"not in UTF-8, read as {guess} (encoding= names another)"] += len(lines)
        text = content.decode(guess, errors="backslashreplace")
    if "\0" in text.rstrip("\0\x1a"):
        raise DataError("It is not text, nor a format that its name declares. Save it as CSV, or correct its ending.")
    return text.removeprefix("\ufeff").rstrip("\0\x1a")


def split_rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") + "\n" for line in lines) if separator == " " else lines
    try:
        yield from csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    except csv.Error as error:
        raise DataError(f"A cell runs on ({error}). Look for a quotation mark that is never closed.") from None


def find_separator(text: str) -> str:
    """The separator that gives the most lines, the header among them, the same number of fields."""
    if declared := re.match(r'"?sep=(.)"?\s', text):
        return declared[1]
    lines = [line for line in text.splitlines()[:200] if line.strip()]
    bare = [re.sub(r'"[^"]*"', "q", line) for line in lines]

    def agreement(separator: str) -> float:
        counts = [len(line.split() if separator == " " else line.split(separator)) for line in bare]
        fields, lines_with = Counter(counts[len(counts) // 2 :]).most_common(1)[0]
        # Rounded, so that a few odd lines do not outweigh the order of preference.
        return round(4 * lines_with / (len(counts) - len(counts) // 2)) if fields > 1 else 0

    return max(SEPARATORS, key=agreement) if bare else ","


def _read_regular(
    source: Any, skip: int, names: list[str], separator: str, decimal: str, quoted: bool, verbatim: str | None
) -> pd.DataFrame | None:
    try:
        table = pyarrow.csv.read_csv(
            source,
            pyarrow.csv.ReadOptions(skip_rows=skip, column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types={name: pa.string() for name in names if verbatim and name_key(name) == name_key(verbatim)},
                null_values=list(MISSING),
                strings_can_be_null=True,
                decimal_point=decimal,
                timestamp_parsers=["%Y-%m-%d"],  # Others stay text: pyarrow would move a zoned time to another day.
            ),
        )
    except pa.ArrowInvalid:
        return None
    if any(pa.types.is_binary(kind) for kind in table.schema.types):
        return None
    return table.to_pandas(
        date_as_object=False, split_blocks=True, types_mapper={pa.string(): pd.ArrowDtype(pa.string())}.get
    )


def _is_plain(frame: pd.DataFrame, header: Sequence[str]) -> bool:
    """Whether nothing but data came after the header."""
    if frame.empty or grid.is_footer([None if pd.isna(cell) else cell for cell in frame.iloc[-1]], frame.shape[1]):
        return False
    first = frame.iloc[:, 0]
    labels = first[first.isin(header[:1]) | first.str.startswith("# ")] if is_text(first) else ()
    return len(labels) == 0


def _read_ragged(
    text: str, separator: str, start: int, names: list[str], head: grid.Row, changes: Changes
) -> pd.DataFrame:
    rows = [row for row in islice(split_rows(text, separator), start, None) if row != head]
    width = len(names)
    last = max((k for k, row in enumerate(rows) if grid.filled(row) and not grid.is_footer(row, width)), default=-1)
    odd = [
        start + k + 1
        for k, row in enumerate(rows[: last + 1])
        if (grid.filled(row[width:]) or len(row) < len(grid.filled(head)))
        and grid.filled(row)
        and not grid.is_comment(row)
    ]
    if odd:
        raise DataError(
            f"Lines {listing(odd, 5)} do not have the header's {width} fields. Mend them (a cell that holds "
            f"{separator!r} needs quotation marks), or give separator= if it is not {separator!r}."
        )
    if text.count('"') % 2 and any(cell.count("\n") > 1 for cell in rows[last]):
        raise DataError(f"A quotation mark on line {start + last + 1} is never closed. Close it or remove it.")
    return grid.frame_from_grid(rows, (), names, changes)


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
    """The table, and its decimal mark if that is known."""

    def everything() -> bytes:
        return source if isinstance(source, bytes) else source.read_bytes()

    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
    text = (
        None
        if encoding is None and not _wide_encoding(head) and len(head) == _SAMPLE_BYTES
        else decode(everything(), encoding, changes)
    )
    sample = decode(head[: head.rfind(b"\n") + 1] or head, None, Counter()) if text is None else text[:_SAMPLE_BYTES]
    separator = separator or find_separator(sample)
    rows = list(islice(split_rows(sample, separator), 200))
    header, start = grid.locate_header(rows, wanted) if names is None else (-1, 0)
    title = grid.count_preamble(rows, header, start, changes)
    titles = rows[header] if names is None else list(names)
    data = [row for row in rows[start:] if grid.filled(row)]
    if names is None and data and all(len(row) == len(titles) + 1 and row[-1].strip() for row in data[:20]):
        if len({row[0] for row in data}) < len(data):
            raise DataError("Its rows have one field more than its header. Name every column, or give separator=.")
        titles = ["row_name", *titles]  # As R's write.table leaves it.
    decimal = decimal or decimal_mark({cell for row in data for cell in row if "," in cell or "." in cell})
    columns = grid.column_names(titles, len(titles))

    frame = None
    if len(set(columns)) == len(columns) and not any("\n" in cell for row in rows[:start] for cell in row):
        regular = (
            str(source)
            if text is None and isinstance(source, Path)
            else pa.BufferReader(source if text is None else text.encode())
        )
        frame = _read_regular(regular, start, columns, separator, decimal or ".", '"' in sample, verbatim)
    if frame is None or not _is_plain(frame, titles) or (text is not None and text.count('"') % 2):
        text = decode(everything(), None, changes) if text is None else text
        frame = _read_ragged(text, separator, start, columns, titles, changes)
    frame.attrs["title"] = title
    return frame, decimal
