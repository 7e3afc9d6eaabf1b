"""Read delimited text. A sample settles its dialect; pyarrow reads it if it is regular, and `csv` if it is not."""

import codecs
import csv
import io
import mmap
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fasthaz._errors import DataError, listing
from fasthaz._files import grid
from fasthaz._files.cells import ALL_MISSING, EXACT_BELOW, MISSING, Changes, decimal_mark
from fasthaz._files.columns import name_key
from fasthaz._files.quotes import require_sound_quotes

_SAMPLE_BYTES = 1 << 18
_BLOCK_BYTES = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = ("\t", ";", ",", "|", " ")
_QUOTED_CELL = re.compile(r'(?<![^\t;,| \r\n])"(?:[^"]++|"")*+"(?![^\t;,| \r\n])')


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
        close = [one for one in guesses if best is not None and one.chaos <= best.chaos + 0.1]
        western = any("cp1252" in one.could_be_from_charset for one in close)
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
        require_sound_quotes(text, separator)
        raise DataError(f"A cell runs on ({error}). Look for a quotation mark that is never closed.") from None


def find_separator(text: str) -> str:
    """The separator that gives the most lines, the header among them, the same number of fields."""
    if declared := re.match(r'"?sep=([^"\r\n])"?\s', text):
        return declared[1]
    lines = [line for line in re.split("[\r\n]+", _QUOTED_CELL.sub("q", text))[:200] if line.strip()]
    bare = [re.sub(r'"[^"]*"', "q", line) for line in lines]

    def agreement(separator: str) -> float:
        counts = [len(line.split() if separator == " " else line.split(separator)) for line in bare]
        fields, lines_with = Counter(counts[len(counts) // 2 :]).most_common(1)[0]
        # Rounded, so that a few odd lines do not outweigh the order of preference.
        return round(4 * lines_with / (len(counts) - len(counts) // 2)) if fields > 1 else 0

    return max(SEPARATORS, key=agreement) if bare else ","


def _is_doubtful(column: pa.ChunkedArray) -> bool:
    """pyarrow rounds long identifiers, and takes 30 February for a day in March."""
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and column.null_count):
        largest = (np.fmax.reduce(chunk.to_numpy(zero_copy_only=False), initial=0) for chunk in column.chunks)
        return any(EXACT_BELOW <= value < np.inf for value in largest)
    return bool(pa.types.is_timestamp(column.type))


def _read_regular(
    source: Path | bytes, skip: int, names: list[str], separator: str, decimal: str, quoted: bool, verbatim: str | None
) -> pd.DataFrame | None:
    def read(as_text: list[str]) -> pa.Table:
        with pa.BufferReader(source) if isinstance(source, bytes) else pa.OSFile(str(source)) as stream:
            return pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=skip, column_names=names, block_size=_BLOCK_BYTES),
                pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(as_text, pa.string()),
                    null_values=list(MISSING),
                    strings_can_be_null=True,
                    decimal_point=decimal,
                    timestamp_parsers=["%Y-%m-%d"],  # Others stay text: a zoned time would move to another day.
                ),
            )

    as_text = [name for name in names if verbatim and name_key(name) == name_key(verbatim)]
    try:
        table = read(as_text)
        stamps = [name for name in names if pa.types.is_timestamp(table[name].type)]
        if doubtful := [name for name in names if _is_doubtful(table[name])]:
            table = read(as_text + doubtful)
    except pa.ArrowInvalid:
        return None
    if any(pa.types.is_binary(kind) for kind in table.schema.types):
        return None
    strings = {pa.string(): pd.ArrowDtype(pa.string())}
    frame: pd.DataFrame = table.to_pandas(date_as_object=False, split_blocks=True, types_mapper=strings.get)
    for name in stamps:
        with suppress(ValueError):
            frame[name] = pd.to_datetime(frame[name].astype(object), format="%Y-%m-%d")
    return frame


def _is_plain(frame: pd.DataFrame, header: Sequence[str]) -> bool:
    """Whether nothing but data came after the header."""
    if frame.empty or grid.is_footer([None if pd.isna(cell) else cell for cell in frame.iloc[-1]], frame.shape[1]):
        return False
    first = frame.iloc[:, 0]
    return not (isinstance(first.dtype, pd.ArrowDtype) and (first.isin(header[:1]) | first.str.startswith("# ")).any())


def _has_a_row_a_line(content: bytes | mmap.mmap, rows: int) -> bool:
    blocks = (np.frombuffer(content[k : k + _SAMPLE_BYTES], np.uint8) for k in range(0, len(content), _SAMPLE_BYTES))
    last = content[content.rfind(b"\n") + 1 :]
    lines = sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks) + bool(last)
    # A mark left open on the last line swallows no row, but shows that the file was cut short.
    return lines == rows and content[content.rfind(b"\n", 0, len(content) - 1) + 1 :].count(b'"') % 2 == 0


def _read_quickly(
    source: Path | bytes,
    start: int,
    header: Sequence[str],
    separator: str,
    decimal: str,
    verbatim: str | None,
    changes: Changes,
) -> pd.DataFrame | None:
    """None unless the table is regular, and every line of it is accounted for."""
    names = grid.column_names(header, len(header))
    if len(set(names)) < len(names) or not names or not separator.isascii():
        return None
    with _mapped(source) as content:
        if content.find(b"\0") >= 0:
            return None
        quoted = content.find(b'"') >= 0
        frame = _read_regular(source, start, names, separator, decimal, quoted, verbatim)
        if frame is None or not _is_plain(frame, header):
            return None
        if quoted and not _has_a_row_a_line(content, start + len(frame)):
            require_sound_quotes(str(content, "utf-8-sig", "replace"), separator)
        if all(frame[name].hasnans for name in names) and (empty := int(frame.isna().all(axis=1).sum())):
            # Lines of bare separators are blank lines, not records.
            blank = re.findall(rb'(?m)^(?:(?:"")?%b)+(?:"")?\r?$' % re.escape(separator.encode()), content)
            changes[ALL_MISSING] -= min(len(blank), empty)
    return frame


@contextmanager
def _mapped(source: Path | bytes) -> Iterator[bytes | mmap.mmap]:
    if isinstance(source, bytes):
        yield source
    else:
        with source.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            yield content


def _read_carefully(text: str, separator: str, start: int, head: Sequence[str], changes: Changes) -> pd.DataFrame:
    require_sound_quotes(text, separator)
    everything = list(split_rows(text, separator))
    width, least = len(head), len(grid.filled(head))
    rows = {k: row for k, row in enumerate(everything) if k >= start and row != head}
    last = next((k for k in reversed(rows) if grid.filled(rows[k]) and not grid.is_footer(rows[k], width)), -1)
    ragged = (k for k, row in rows.items() if k <= last and (len(row) < least or grid.filled(row[width:])))
    odd = [k for k in ragged if grid.filled(rows[k]) and not grid.is_comment(rows[k])]
    if odd:
        lines = list(accumulate((1 + "".join(row).count("\n") for row in everything), initial=1))
        raise DataError(
            f"Lines {listing((lines[k] for k in odd), 5)} do not have the header's {width} fields. Mend them (a cell "
            f"that holds {separator!r} needs quotation marks), or give separator= if it is not {separator!r}."
        )
    return grid.frame_from_grid(list(rows.values()), (), grid.column_names(head, width), changes)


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
    may_stream = encoding is None and not _wide_encoding(head) and len(head) == _SAMPLE_BYTES
    text = None if may_stream else decode(everything(), encoding, changes)
    sample = decode(head[: head.rfind(b"\n") + 1] or head, None, Counter()) if text is None else text[:_SAMPLE_BYTES]
    separator = separator or find_separator(sample)
    rows = list(islice(split_rows(sample, separator), 200))
    if any("\n" in cell for row in rows for cell in row):  # Before a stray mark can mislead the search for the header.
        require_sound_quotes(text or everything().decode("utf-8-sig", "replace"), separator)
    header, start = grid.locate_header(rows, wanted) if names is None else (-1, 0)
    title = grid.count_preamble(rows, header, start, changes)
    titles = rows[header] if names is None else list(names)
    data = [row for row in rows[start:] if grid.filled(row)]
    if names is None and data and all(len(row) == len(titles) + 1 and row[-1].strip() for row in data[:20]):
        if len({row[0] for row in data}) < len(data):
            raise DataError("Its rows have one field more than its header. Name every column, or give separator=.")
        titles = ["row_name", *titles]  # As R's write.table leaves it.
    decimal = decimal or decimal_mark({cell for row in data for cell in row if "," in cell or "." in cell})

    frame = None
    # pyarrow would miscount the lines above the data, and keep the marks of a quoted cell that follows a space.
    if not any("\n" in cell for row in rows[:start] for cell in row) and f'{separator} "' not in sample:
        regular = source if text is None else text.encode(errors="replace")
        frame = _read_quickly(regular, start, titles, separator, decimal or ".", verbatim, changes)
    if frame is None:
        text = decode(everything(), None, changes) if text is None else text
        frame = _read_carefully(text, separator, start, titles, changes)
    frame.attrs["title"] = title
    return frame, decimal
