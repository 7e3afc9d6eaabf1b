"""Split rows into groups, and keep the groups in one order whether the rows are in one frame or in many."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.cells import as_labels, is_text
from fasthaz._files.columns import as_list, find_column, fold, label_of, sort_labels
from fasthaz._files.spelling import label_column
from fasthaz._parts import Parts, Positions

MOST_GROUPS = 100_000
Key = tuple[Any, ...]  # A group's value of each grouping column.
By = str | Sequence[str] | None  # The columns that form groups.


def group_names(by: By) -> list[str]:
    """List the columns of `by`, each once."""
    return [] if by is None else list(dict.fromkeys(as_list(by)))


def coded(frame: pd.DataFrame, name: str) -> tuple[Positions, list[object]]:
    """Return each row's place among a column's levels, and those levels in order. A missing value is the last, None."""
    column = label_column(frame, find_column(frame, name, "by="))
    codes, values = pd.factorize(as_labels(column, Counter()) if is_text(column) else column, sort=True)
    if codes.min(initial=0) < 0:
        return np.where(codes < 0, len(values), codes), [*values.tolist(), None]
    return codes, values.tolist()


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, Any]:
    """Return the positions of each group's rows, in the order of the levels. A missing value is a group, None."""
    if not len(frame):
        return {}
    if not by:
        return {(): slice(None)}
    group_numbers = np.zeros(len(frame), np.int64)
    columns = []
    for name in by:
        codes, levels = coded(frame, name)
        columns.append((codes, levels))
        group_numbers = group_numbers * len(levels) + codes
        if len(columns) > 1:  # Only the combinations that occur are numbered.
            group_numbers = pd.factorize(group_numbers, sort=True)[0]
        if group_numbers.max() >= MOST_GROUPS:
            raise DataError(f"by= makes over {MOST_GROUPS:,} groups, the limit. Cut {name!r} into bands first.")
    # NumPy sorts 16-bit numbers in linear time.
    sortable = group_numbers.astype(np.uint16) if group_numbers.max() < 1 << 16 else group_numbers
    members = np.split(np.argsort(sortable, kind="stable"), np.cumsum(np.bincount(group_numbers))[:-1])
    return {tuple(levels[codes[rows[0]]] for codes, levels in columns): rows for rows in members if rows.size}


def _folded_label(level: object) -> str:
    return fold(label_of(level))


def _categories(patients: Patients, by: Sequence[str]) -> list[list[str]]:
    """List the categories of each grouping column. One that is not categorical has none."""
    columns = [label_column(patients.frame, find_column(patients.frame, name, "by=")) for name in by]
    return [
        list(map(_folded_label, column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else []
        for column in columns
    ]


def declared_levels(parts: Parts[Patients], by: Sequence[str]) -> list[list[str]]:
    """List each column's levels in the order of its categorical, if one partition has all that the others have."""
    if not by:
        return []
    declared = []
    for in_each_partition in zip(*parts.gather(_categories, by), strict=True):
        longest = max(in_each_partition, key=len)
        declared.append(longest if set(longest) == set().union(*in_each_partition) else [])
    return declared


def sorted_keys(keys: Iterable[Key], declared: Sequence[Sequence[str]] = ()) -> list[Key]:
    """Put groups that were found in several partitions into the order that `split` gives for one frame."""
    keys = list(keys)
    label_ranks = []
    for k, levels in enumerate(zip(*keys, strict=True)):
        labels = sort_labels({_folded_label(level) for level in levels if isinstance(level, str)})
        in_order = dict.fromkeys([*(declared[k] if declared else ()), *labels])
        label_ranks.append({label: rank for rank, label in enumerate(in_order)})

    def place(level: Any, ranks: dict[str, int]) -> tuple[bool, float]:
        if level is None:
            return True, 0
        return False, ranks[_folded_label(level)] if isinstance(level, str) else level

    return sorted(keys, key=lambda key: list(map(place, key, label_ranks)))


def common_keys(found: Sequence[Iterable[Key]], declared: Sequence[Sequence[str]]) -> dict[Key, Key]:
    """Map the groups `found` in each partition to one spelling of each, in the order that `split` gives.

    Partitions may write one label in different letter cases.
    """
    if len(found) == 1:
        return {key: key for key in found[0]}
    keys = dict.fromkeys(key for partition in found for key in partition)
    first_spellings: dict[Key, Key] = {}
    common = {}
    for key in keys:
        folded = tuple(fold(level) if isinstance(level, str) else level for level in key)
        common[key] = first_spellings.setdefault(folded, key)
    return {key: common[key] for key in sorted_keys(keys, declared)}
