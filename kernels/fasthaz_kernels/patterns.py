"""Number the distinct rows of a table. Registry covariates repeat, so most work can be done once for each pattern."""

import functools
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutMatrix, kernel
from fasthaz_kernels.ordering import rough_order, sort_order
from fasthaz_kernels.threads import claim, in_parallel

# Odd multipliers that scatter the bits of a hash.
_CODE_MULTIPLIER = 0x2545F4914F6CDD1D
_HASH_MULTIPLIER = 0x5851F42D4C957F2D
_MOST_HASHED = 1 << 15  # A larger hash table misses the processor's cache at every step.
_FEW_PATTERNS = 1 << 12
_MOST_LEVELS = 16  # Of a column that counts as a factor.


@kernel
def _refine(codes: OutIndex, bits: Index, table: OutIndex, keys: OutIndex, firsts: OutIndex) -> int:
    """Split the numbered groups by one more column. Return their count, or −1 as soon as `firsts` is too short.

    `table` is a hash table of zeros, which takes each new code plus 1. `keys` takes each new code's old code and bits.
    """
    count = 0
    mask = table.size - 1
    for i in range(codes.size):
        old_code = codes[i]
        value = bits[i]
        slot = (value ^ (value >> 32) ^ (old_code * _CODE_MULTIPLIER)) * _HASH_MULTIPLIER >> 36
        while True:
            code = table[slot & mask] - 1
            if code < 0 or (keys[2 * code] == old_code and keys[2 * code + 1] == value):
                break
            slot += 1
        if code < 0:
            if count == firsts.size:
                return -1
            code = count
            count += 1
            table[slot & mask] = code + 1
            keys[2 * code] = old_code
            keys[2 * code + 1] = value
            firsts[code] = i
        codes[i] = code
    return count


def _bits(column: Any) -> Index:
    return np.ascontiguousarray(column, float).view(np.int64)


@functools.lru_cache(maxsize=16)
def _random_rows(size: int, count: int) -> Index:
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


def _has_too_many_values(column: Any, size: int, most: int) -> bool:
    """Tell from a few rows that a column has more than `most` values. False means that they do not show it.

    With fewer values, over 30 pairs of these rows are expected to tie, so the chance of no tie is about 1e-15.
    """
    count = 12 * math.isqrt(most + 1)
    if column.dtype == bool or size < max(2 * most, 16 * count):
        return False
    ordered = np.sort(column[_random_rows(size, count)])
    return bool((ordered[1:] > ordered[:-1]).all())


def distinct_rows(columns: Sequence[Any], size: int, most: int) -> tuple[OutIndex, OutIndex] | None:
    """Return each row's pattern and each pattern's first row, or None if there are more than `most` patterns."""
    if most > _FEW_PATTERNS and any(_has_too_many_values(column, size, most) for column in columns):
        return None
    keys: list[Any] = [_bits(column) for column in columns if column.dtype != bool]
    indicators = [column for column in columns if column.dtype == bool]
    for start in range(0, len(indicators), 8):  # Eight indicators make one byte, and so take one pass.
        eight = indicators[start : start + 8]
        keys.append(sum(indicator.view(np.uint8) << np.uint8(k) for k, indicator in enumerate(eight)))
    codes = np.zeros(size, np.int64)
    firsts = np.zeros(max(min(most, size), 1), np.int64)
    count = min(size, 1)
    for key in keys:
        table = np.zeros(4 << len(firsts).bit_length(), np.int64)
        count = _refine(codes, np.asarray(key, np.int64), table, np.empty(2 * len(firsts), np.int64), firsts)
        if count < 0:
            return None
    return codes, firsts[:count]


@kernel
def _add_by_pattern(counter: OutIndex, codes: Index, values: Matrix, sums: OutMatrix) -> None:
    while True:
        k = claim(counter)
        if k >= len(values):
            return
        for i in range(len(codes)):
            sums[k, np.uint64(codes[i])] += values[k, i]


def add_by_pattern(codes: Index, values: Matrix, sums: OutMatrix) -> None:
    """Add each column of `values` to the column of `sums` that its code names."""
    in_parallel(_add_by_pattern, values.size // 100_000, codes, values, sums)


def _equal_to_next(columns: Sequence[Any], order: Index, sort_key: Any) -> OutIndex:
    """Return the places in `order` whose row equals the next. Only rows with the same `sort_key` can."""
    places = np.flatnonzero(np.diff(sort_key[order]) == 0)
    for column in columns:
        places = places[column[order[places]] == column[order[places + 1]]]
    return places


def shared_rows(columns: Sequence[Any], size: int) -> tuple[OutIndex, OutIndex]:
    """Number the patterns as `distinct_rows` does, with no limit. Very rarely, equal rows make two patterns."""
    found = distinct_rows(columns, size, _MOST_HASHED)
    if found is not None:
        return found
    # Sorting by a hash brings equal rows together without a large table.
    hashes = np.zeros(size, np.int64)
    for column in columns:
        hashes = (hashes ^ (hashes >> 29) ^ _bits(column)) * _HASH_MULTIPLIER
    order = rough_order(hashes)
    repeated = _equal_to_next(columns, order, hashes)
    if not repeated.size:
        return np.arange(size), np.arange(size)
    run_starts = np.arange(size)
    run_starts[repeated + 1] = 0
    first_of = np.empty(size, np.int64)  # For each row, the first row with its pattern.
    first_of[order] = order[np.maximum.accumulate(run_starts)]
    is_first = first_of == np.arange(size)
    return (np.cumsum(is_first) - 1)[first_of], np.flatnonzero(is_first)


def rows_along_lines(columns: Sequence[Any], size: int) -> tuple[OutIndex, OutIndex]:
    """Number the patterns as `shared_rows` does, but so that, if there are many, similar ones get close numbers.

    They are ordered by the levels of their factors, and then along a line through their continuous columns.
    """
    found = distinct_rows(columns, size, _FEW_PATTERNS)
    if found is not None:
        return found
    is_factor = [len(np.unique(column[:: 1 + size // 1000])) <= _MOST_LEVELS for column in columns]
    cells = distinct_rows(list(compress(columns, is_factor)), size, _MOST_HASHED)
    position = np.zeros(size)
    for k, column in enumerate(columns):
        if cells is None or not is_factor[k]:
            values = np.asarray(column, float)
            # Irrational weights keep different rows from landing on the same point.
            position += (values - values.min()) / ((np.ptp(values) or 1.0) * math.sqrt(k + math.pi))
    order = sort_order(position)[0]
    if cells is not None:
        order = order[np.argsort(cells[0].astype(np.uint16)[order], kind="stable")]
    is_first = np.ones(size, bool)
    is_first[_equal_to_next(columns, order, position) + 1] = False
    codes = np.empty(size, np.int64)
    codes[order] = np.cumsum(is_first) - 1
    return codes, order[is_first]
