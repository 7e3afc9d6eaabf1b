"""Read delimited text quickly, with pyarrow, where it is a plain table in which every line can be accounted for."""

import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fasthaz._files import grid
from fasthaz._files.cells import ALL_MISSING, EXACT_BELOW, MISSING
from fasthaz._files.changes import Changes
from fasthaz._files.columns import name_key
from fasthaz._files.quotes import require_sound_quotes
from fasthaz._files.spelling import keep_spelling, may_be_decimal_codes

_BLOCK_BYTES = 1 << 22
_SCAN_BYTES = 1 << 17  # Small enough to stay in the processor's cache.
Content = bytes | mmap.mmap


@dataclass(frozen=True)
class _Reader:
    """A file or its bytes, with the dialect in which to read it."""

    source: Path | bytes
    skipped_lines: int
    names: list[str]
    separator: str
    decimal: str
    has_quotes: bool

    def table(self, as_text: Sequence[str], only: Sequence[str] = ()) -> pa.Table:
        """Read every column, or `only` some, and leave those named in `as_text` as they are written."""
        source = self.source
        with pa.BufferReader(source) if isinstance(source, bytes) else pa.OSFile(str(source)) as stream:
            return pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=self.skipped_lines, column_names=self.names, block_size=_BLOCK_BYTES),
                pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=self.has_quotes),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(as_text, pa.string()),
                    include_columns=list(only),
                    null_values=list(MISSING),
                    strings_can_be_null=True,
                    decimal_point=self.decimal,
                    timestamp_parsers=["%Y-%m-%d"],  # Others stay text: a zoned time would move to another day.
                ),
            )


def _may_be_misread(column: pa.ChunkedArray) -> bool:
    """pyarrow rounds long identifiers, and takes 30 February for a day in March."""
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and column.null_count):
        largest = (np.fmax.reduce(chunk.to_numpy(zero_copy_only=False), initial=0) for chunk in column.chunks)
        return any(EXACT_BELOW <= value < np.inf for value in largest)
    return bool(pa.types.is_timestamp(column.type))


def _read_frame(reader: _Reader, verbatim: str | None) -> pd.DataFrame | None:
    """Return None if some line has the wrong number of fields, or is not UTF-8."""
    as_text = [name for name in reader.names if verbatim and name_key(name) == name_key(verbatim)]
    try:
        table = reader.table(as_text)
        timestamps = [name for name in reader.names if pa.types.is_timestamp(table[name].type)]
        misread = [name for name in reader.names if _may_be_misread(table[name])]
        if misread:
            table = reader.table(as_text + misread)
    except pa.ArrowInvalid:
        return None
    if any(pa.types.is_binary(kind) for kind in table.schema.types):
        return None
    strings = {pa.string(): pd.ArrowDtype(pa.string())}
    frame: pd.DataFrame = table.to_pandas(date_as_object=False, split_blocks=True, types_mapper=strings.get)
    for name in timestamps:
        with suppress(ValueError):
            frame[name] = pd.to_datetime(frame[name].astype(object), format="%Y-%m-%d")
    return frame


def _has_only_data(frame: pd.DataFrame, header: Sequence[str]) -> bool:
    """Tell whether no total, comment or repeated header is among the rows."""
    if frame.empty:
        return False
    last_row = [None if pd.isna(cell) else cell for cell in frame.iloc[-1]]
    if grid.is_footer(last_row, frame.shape[1]):
        return False
    first_column = frame.iloc[:, 0]
    if not isinstance(first_column.dtype, pd.ArrowDtype):
        return True
    return not (first_column.isin(header[:1]) | first_column.str.startswith("# ")).any()


def _has_one_row_per_line(content: Content, rows: int) -> bool:
    """Tell whether no quotation mark has joined two lines into one row."""
    blocks = (np.frombuffer(content[k : k + _SCAN_BYTES], np.uint8) for k in range(0, len(content), _SCAN_BYTES))
    lines = sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)
    if content[-1:] != b"\n":
        lines += 1
    # A mark left open on the last line swallows no row, but shows that the file was cut short.
    last_line = content[content.rfind(b"\n", 0, len(content) - 1) + 1 :]
    return lines == rows and last_line.count(b'"') % 2 == 0


def _has_padded_cell(content: Content, separator: str, with_decimals: bool) -> bool:
    """Tell whether any cell may begin as 01 does, or, `with_decimals`, end as 8.10 does.

    This is several times quicker than reading the numbers again as text.
    """
    for start in range(0, len(content), _SCAN_BYTES):
        block = np.frombuffer(content[start : start + _SCAN_BYTES + 5] + b"\n", np.uint8)
        is_edge = block <= ord(",")  # Line ends, tabs, spaces, quotation marks and commas.
        if separator > ",":
            is_edge |= block == ord(separator)
        is_zero = block == ord("0")
        starts_with_zero = is_edge[:-2] & is_zero[1:-1]
        starts_with_zero &= (block[2:] - np.uint8(ord("0"))) < 10
        if starts_with_zero.any():
            return True
        if with_decimals:
            is_point = block == ord(".")
            if ((is_point[:-4] | is_point[1:-3]) & is_zero[3:-1] & is_edge[4:]).any():
                return True
    return content[:1] == b"0"


def _keep_spellings(frame: pd.DataFrame, reader: _Reader, content: Content) -> None:
    """Record how the numeric columns were written, if any of them may hold codes with meaningful zeros."""
    whole = []
    decimals = []
    for name in reader.names:
        column = frame[name]
        if column.dtype.kind == "i" or (column.dtype.kind == "f" and not (column.iloc[:1000] % 1 > 0).any()):
            whole.append(name)
        elif column.dtype.kind == "f" and may_be_decimal_codes(column):
            decimals.append(name)
    names = whole + decimals
    if names and _has_padded_cell(content, reader.separator, bool(decimals)):
        written = reader.table(names, only=names)
        for name in names:
            keep_spelling(frame, name, pd.Series(pd.arrays.ArrowExtensionArray(written[name])))


@contextmanager
def _in_memory(source: Path | bytes) -> Iterator[Content]:
    if isinstance(source, bytes):
        yield source
    else:
        with source.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            yield content


def read_regular(
    source: Path | bytes,
    start: int,
    header: Sequence[str],
    separator: str,
    decimal: str,
    verbatim: str | None,
    changes: Changes,
) -> pd.DataFrame | None:
    """Read the table that begins on line `start`. Return None if it is irregular, and so needs the careful reader."""
    names = grid.column_names(header, len(header))
    if not names or len(set(names)) < len(names) or not separator.isascii():
        return None
    with _in_memory(source) as content:
        if content.find(b"\0") >= 0:
            return None
        reader = _Reader(source, start, names, separator, decimal, has_quotes=content.find(b'"') >= 0)
        frame = _read_frame(reader, verbatim)
        if frame is None or not _has_only_data(frame, header):
            return None
        if reader.has_quotes and not _has_one_row_per_line(content, start + len(frame)):
            require_sound_quotes(str(content, "utf-8-sig", "replace"), separator)
        if all(frame[name].hasnans for name in names) and (empty_rows := int(frame.isna().all(axis=1).sum())):
            # Lines of bare separators are blank lines, not records, so they are not counted when they are dropped.
            blank_lines = re.findall(rb'(?m)^(?:(?:"")?%b)+(?:"")?\r?$' % re.escape(separator.encode()), content)
            changes[ALL_MISSING] -= min(len(blank_lines), empty_rows)
        _keep_spellings(frame, reader, content)
    return frame
