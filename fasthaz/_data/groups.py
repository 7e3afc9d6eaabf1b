"""Split rows into groups."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import as_labels, is_text
from fasthaz._data.columns import find_column, fold
from fasthaz._data.status import as_list
from fasthaz._errors import DataError

MOST_GROUPS = 100_000
Key = tuple[Any, ...]


def group_names(by: Any) -> list[str]:
    return [] if by is None else list(dict.fromkeys(as_list(by)))


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, Any]:
    """The positions of each group's rows, in the order of the levels. A missing value is a group of its own, None."""
    if not by or frame.empty:
        return {(): slice(None)} if len(frame) else {}
    combined, levels = np.zeros(len(frame), np.int64), []
    for name in by:
        column = frame[find_column(frame, name, "by=")]
        column = as_labels(column, Counter()) if is_text(column) else column
        codes, values = pd.factorize(column, sort=True)
        levels.append((codes, [*values.tolist(), None]))
        combined = combined * (len(values) + 1) + np.where(codes < 0, len(values), codes)
        if len(levels) > 1:
            combined = pd.factorize(combined, sort=True)[0]
        if combined.max() >= MOST_GROUPS:
            raise DataError(f"by= makes over {MOST_GROUPS:,} groups, the limit. Cut {name!r} into bands first.")
    order = np.argsort(combined.astype(np.uint16) if combined.max() < 65536 else combined, kind="stable")
    pieces = np.split(order, np.cumsum(np.bincount(combined))[:-1])
    return {tuple(values[codes[rows[0]]] for codes, values in levels): rows for rows in pieces if rows.size}


def sorted_keys(keys: Iterable[Key]) -> list[Key]:
    """For groups that were found in several partitions."""
    return sorted(
        keys, key=lambda key: [(part is None, fold(part) if isinstance(part, str) else part or 0) for part in key]
    )
