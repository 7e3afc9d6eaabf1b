"""Arrow tables, and the frames of Polars and other libraries that can give one, as pandas frames."""

import json
from typing import Any, Protocol, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fasthaz._errors import DataError
from fasthaz._files.cells import EXACT_BELOW
from fasthaz._files.changes import Changes
from fasthaz._notes import Note

Other = TypeVar("Other")


class ArrowFrame(Protocol):
    """A table that offers Arrow's stream interface, as a Polars frame and an Arrow table do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def _plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast a column to a type that pandas reads as numbers or as labels, without losing a digit of an identifier."""
    kind = column.type
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_dictionary(kind):
        values = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        return column.cast(pa.dictionary(pa.int32(), values, kind.ordered))
    has_inexact_form = pa.types.is_decimal(kind) or (pa.types.is_integer(kind) and column.null_count)
    if has_inexact_form and (pc.max(column).as_py() or 0) >= EXACT_BELOW:
        return column.cast(pa.string())
    # By way of text, which gives the nearest double. A direct cast can be one bit out.
    return column.cast(pa.string()).cast(pa.float64()) if pa.types.is_decimal(kind) else column


def frame_of_table(table: pa.Table, changes: Changes) -> pd.DataFrame:
    """Convert an Arrow table, leaving out and counting its columns of lists and records."""
    for position in reversed(range(table.num_columns)):
        name = table.column_names[position]
        column = table.column(position)
        if pa.types.is_nested(column.type):
            what = Note("nested_column", "read without {name!r}, which is a list or a record", name=name)
            changes[what] += len(table)
            table = table.remove_column(position)
        elif (plain := _plain_column(column)).type != column.type:
            table = table.set_column(position, name, plain)
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    return frame.reset_index(drop=True)


def _polars_table(data: Any) -> pa.Table:
    import polars

    frame = data.lazy().collect()
    # Unlike an Enum's, a Categorical's levels are in no order that anyone chose.
    return frame.with_columns(polars.col(polars.Categorical).cast(polars.String)).to_arrow()


def as_pandas(data: Other, changes: Changes | None = None) -> pd.DataFrame | Other:
    """Convert a Polars frame, an Arrow table or the like to pandas. Return anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        table = _polars_table(data)
    elif hasattr(type(data), "__arrow_c_stream__"):
        try:
            table = pa.table(data)
        except (pa.ArrowException, TypeError, ValueError):
            raise DataError(f"Expected a table with named columns, not a {type(data).__name__}.") from None
    else:
        return data
    return frame_of_table(table, Changes() if changes is None else changes)
