"""Split rows into groups."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.cells import as_labels, is_text
from fasthaz._files.columns import as_list, find_column, fold, label_of, sort_labels
from fasthaz._parts import Parts, Positions

MOST_GROUPS = 100_000
Key = tuple[Any, ...]
By = str | Sequence[str] | None  # The columns that form groups.


def group_names(by: By) -> list[str]:
    return [] if by is None else list(dict.fromkeys(as_list(by)))


def group_label(key: Key) -> str:
    return f" in {', '.join(map(str, key))}" if key else ""


def coded(frame: pd.DataFrame, name: str) -> tuple[Positions, list[object]]:
    """Each row's place among a column's levels, and those levels in order. A missing value is the last, None."""
    column = frame[find_column(frame, name, "by=")]
    codes, values = pd.factorize(as_labels(column, Counter()) if is_text(column) else column, sort=True)
    if codes.min(initial=0) < 0:
        return np.where(codes < 0, len(values), codes), [*values.tolist(), None]
    return codes, values.tolist()


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, Any]:
    """The positions of each group's rows, in the order of the levels. A missing value is a group of its own, None."""
    if not by or frame.empty:
        return {(): slice(None)} if len(frame) else {}
    combined, levels = np.zeros(len(frame), np.int64), []
    for name in by:
        codes, values = coded(frame, name)
        levels.append((codes, values))
        combined = combined * len(values) + codes
        if len(levels) > 1:
            combined = pd.factorize(combined, sort=True)[0]
        if combined.max() >= MOST_GROUPS:
            raise DataError(f"by= makes over {MOST_GROUPS:,} groups, the limit. Cut {name!r} into bands first.")
    order = np.argsort(combined.astype(np.uint16) if combined.max() < 65536 else combined, kind="stable")
    pieces = np.split(order, np.cumsum(np.bincount(combined))[:-1])
    return {tuple(values[codes[rows[0]]] for codes, values in levels): rows for rows in pieces if rows.size}


def declared_levels(parts: Parts[Patients], by: Sequence[str]) -> list[list[str]]:
    """For each column, the levels in the order of its categorical, if one partition lists all that the others do."""

    def declared(patients: Patients, name: str) -> list[str]:
        column = patients.frame[find_column(patients.frame, name, "by=")]
        return list(map(_label, column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else []

    found = list(zip(*parts.gather(lambda piece: [declared(piece, name) for name in by]), strict=True)) if by else []
    longest = [max(lists, key=len) for lists in found]
    return [own if set(own) == set().union(*lists) else [] for own, lists in zip(longest, found, strict=True)]


def _label(level: object) -> str:
    return fold(label_of(level))


def sorted_keys(keys: Iterable[Key], declared: Sequence[Sequence[str]] = ()) -> list[Key]:
    """Groups that were found in several partitions, in the order that `split` gives for one frame."""
    keys, ranks = list(keys), []
    for k, parts in enumerate(zip(*keys, strict=True)):
        labels = sort_labels({_label(part) for part in parts if isinstance(part, str)})
        in_order = dict.fromkeys([*(declared[k] if declared else ()), *labels])
        ranks.append({label: rank for rank, label in enumerate(in_order)})

    def place(part: Any, rank: dict[str, int]) -> tuple[bool, float]:
        return part is None, rank[_label(part)] if isinstance(part, str) else part or 0

    return sorted(keys, key=lambda key: list(map(place, key, ranks)))


def common_keys(found: Sequence[Iterable[Key]], declared: Sequence[Sequence[str]]) -> dict[Key, Key]:
    """For the groups `found` in each partition, one spelling of each, in the order that `split` gives for one frame."""
    if len(found) == 1:
        return {key: key for key in found[0]}
    first: dict[Key, Key] = {}
    keys = dict.fromkeys(key for piece in found for key in piece)
    common = {key: first.setdefault(tuple(fold(p) if isinstance(p, str) else p for p in key), key) for key in keys}
    return {key: common[key] for key in sorted_keys(keys, declared)}
