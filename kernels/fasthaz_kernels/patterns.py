"""Number the distinct rows of a table. Registry covariates repeat, so most work can be done once a pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, inline, kernel
from fasthaz_kernels.ordering import rough_order


@kernel
def _refine(codes: OutIndex, bits: Index, most: int, firsts: OutIndex) -> int:
    """Split the numbered groups by one more column. Returns their count, or −1 as soon as it passes `most`."""
    size, count = 1024, 0
    table = np.full((size, 3), -1, np.int64)  # The old code, the column's bits, the new code.
    for i in range(codes.size):
        if 2 * count > size:
            old, size = table, 8 * size
            table = np.full((size, 3), -1, np.int64)
            for entry in range(len(old)):
                if old[entry, 2] >= 0:
                    slot = _find(table, old[entry, 0], old[entry, 1])
                    table[slot, 0], table[slot, 1], table[slot, 2] = old[entry, 0], old[entry, 1], old[entry, 2]
        slot = _find(table, codes[i], bits[i])
        if table[slot, 2] < 0:
            if count == most:
                return -1
            table[slot, 0], table[slot, 1], table[slot, 2], firsts[count] = codes[i], bits[i], count, i
            count += 1
        codes[i] = table[slot, 2]
    return count


@inline
def _find(table: Any, code: int, bits: int) -> int:
    mixed = (bits ^ (bits >> 32) ^ (code * 0x2545F4914F6CDD1D)) * 0x5851F42D4C957F2D
    slot = (mixed >> 36) & (len(table) - 1)
    while table[slot, 2] >= 0 and (table[slot, 0] != code or table[slot, 1] != bits):
        slot = (slot + 1) & (len(table) - 1)
    return slot


def distinct_rows(columns: Sequence[Any], size: int, most: int) -> tuple[OutIndex, OutIndex] | None:
    """Each row's pattern and each pattern's first row; or None if there are more than `most` patterns."""
    codes, firsts, count = np.zeros(size, np.int64), np.zeros(max(min(most, size), 1), np.int64), min(size, 1)
    flags = [column for column in columns if column.dtype == bool]
    keys: list[Any] = [np.ascontiguousarray(column, float).view(np.int64) for column in columns if column.dtype != bool]
    for start in range(0, len(flags), 8):
        keys.append(sum(flag.view(np.uint8) << np.uint8(k) for k, flag in enumerate(flags[start : start + 8])))
    for key in keys:
        count = _refine(codes, np.asarray(key, np.int64), most, firsts)
        if count < 0:
            return None
    return codes, firsts[:count]


def shared_rows(columns: Sequence[Any], size: int) -> tuple[OutIndex, OutIndex]:
    """As `distinct_rows` with no limit, but that once in a long while equal rows make two patterns."""
    found = distinct_rows(columns, size, 1 << 15)
    if found is not None:
        return found
    # A hash table this large misses the cache at every step. Sorting by a hash brings equal rows together instead.
    mixed = np.zeros(size, np.int64)
    for column in columns:
        mixed = (mixed ^ (mixed >> 29) ^ np.ascontiguousarray(column, float).view(np.int64)) * 0x5851F42D4C957F2D
    order = rough_order(mixed)
    pairs = np.flatnonzero(np.diff(mixed[order]) == 0)
    for column in columns:
        pairs = pairs[column[order[pairs]] == column[order[pairs + 1]]]
    if not pairs.size:
        return np.arange(size), np.arange(size)
    leaders, leader_of = np.arange(size), np.empty(size, np.int64)
    leaders[pairs + 1] = 0
    leader_of[order] = order[np.maximum.accumulate(leaders)]
    is_first = leader_of == np.arange(size)
    return (np.cumsum(is_first) - 1)[leader_of], np.flatnonzero(is_first)
