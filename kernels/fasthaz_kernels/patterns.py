"""Number the distinct rows of a table. Registry covariates repeat, so most work can be done once a pattern."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, kernel
from fasthaz_kernels.ordering import rough_order, sort_order


@kernel
def _refine(codes: OutIndex, bits: Index, table: OutIndex, keys: OutIndex, firsts: OutIndex) -> int:
    """Split the numbered groups by one more column. Returns their count, or −1 as soon as `firsts` is too short.

    `table` is a hash table of zeros, for the new codes plus 1. `keys` takes each new code's old one and its bits.
    """
    count, mask = 0, table.size - 1
    for i in range(codes.size):
        old, new = codes[i], bits[i]
        slot = (new ^ (new >> 32) ^ (old * 0x2545F4914F6CDD1D)) * 0x5851F42D4C957F2D >> 36
        while True:
            code = table[slot & mask] - 1
            if code < 0 or (keys[2 * code] == old and keys[2 * code + 1] == new):
                break
            slot += 1
        if code < 0:
            if count == firsts.size:
                return -1
            code, count = count, count + 1
            table[slot & mask], keys[2 * code], keys[2 * code + 1], firsts[code] = count, old, new, i
        codes[i] = code
    return count


def distinct_rows(columns: Sequence[Any], size: int, most: int) -> tuple[OutIndex, OutIndex] | None:
    """Each row's pattern and each pattern's first row; or None if there are more than `most` patterns."""
    codes, firsts, count = np.zeros(size, np.int64), np.zeros(max(min(most, size), 1), np.int64), min(size, 1)
    flags = [column for column in columns if column.dtype == bool]
    keys: list[Any] = [np.ascontiguousarray(column, float).view(np.int64) for column in columns if column.dtype != bool]
    for start in range(0, len(flags), 8):
        keys.append(sum(flag.view(np.uint8) << np.uint8(k) for k, flag in enumerate(flags[start : start + 8])))
    for key in keys:
        table = np.zeros(4 << len(firsts).bit_length(), np.int64)
        count = _refine(codes, np.asarray(key, np.int64), table, np.empty(2 * len(firsts), np.int64), firsts)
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


def rows_along_lines(columns: Sequence[Any], size: int) -> tuple[OutIndex, OutIndex]:
    """As `shared_rows`. But many patterns are numbered by the levels of their factors, and then along what is left."""
    if (found := distinct_rows(columns, size, 1 << 12)) is not None:
        return found
    is_factor = [len(np.unique(column[:: 1 + size // 1000])) <= 16 for column in columns]
    groups, along = distinct_rows(list(compress(columns, is_factor)), size, 1 << 15), np.zeros(size)
    for k, column in enumerate(columns):
        if groups is None or not is_factor[k]:
            values = np.asarray(column, float)
            along += (values - values.min()) / ((np.ptp(values) or 1.0) * math.sqrt(k + math.pi))
    order = sort_order(along)[0]
    if groups is not None:
        order = order[np.argsort(groups[0].astype(np.uint16)[order], kind="stable")]
    pairs = np.flatnonzero(np.diff(along[order]) == 0)
    for column in columns:
        pairs = pairs[column[order[pairs]] == column[order[pairs + 1]]]
    is_first, codes = np.ones(size, bool), np.empty(size, np.int64)
    is_first[pairs + 1] = False
    codes[order] = np.cumsum(is_first) - 1
    return codes, order[is_first]
