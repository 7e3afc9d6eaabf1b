"""Sums over patients of products of three rows, which turn each patient's derivatives into the score and Hessian.

An entry of the Hessian is such a sum: one derivative of the log-likelihood times two columns of the design. While a
kernel runs, each sum has a slot of `NARROW` partial sums in an array called `running`.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Index, IndexMatrix
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Lanes,
    Memory,
    broadcast,
    get,
    get_narrow,
    prefetch,
    put,
    total,
)
from fasthaz_kernels.tracing import emit, steps, traced, widened

_TILE = 128 if NARROW == 8 else 32  # The product of two rows for this many patients fills half the registers.
_PREFETCHES = NARROW // 4  # The cache lines that are prefetched during one sum over one tile.
_PAIR_FIELDS = 4  # The columns of `Products.pairs`.


class Products(NamedTuple):
    """A plan groups the sums by a pair of rows that they share, so that the pair is multiplied only once."""

    pairs: IndexMatrix  # In a row (u, v, first, end), the product of rows u and v multiplies each of thirds[first:end].
    thirds: Index  # The third row of the sum in each slot.
    slots: Index  # The slot of each triple that was requested.


def plan_products(triples: Sequence[tuple[int, int, int]]) -> Products:
    """Plan the sums of these triples of rows, choosing each time the pair that serves the most of those left."""
    requested = [tuple(sorted(triple)) for triple in triples]
    triples_with: dict[tuple[int, int], set[tuple[int, ...]]] = defaultdict(set)
    for triple in requested:
        for pair in combinations(triple, 2):
            triples_with[pair].add(triple)

    # A sorted list is a heap. Its counts are negated, so that the pair with the most triples comes first.
    queue = sorted((-len(served), pair) for pair, served in triples_with.items())
    slot_of: dict[tuple[int, ...], int] = {}
    pairs: list[tuple[int, int, int, int]] = []
    thirds: list[int] = []
    while queue:
        negated_count, (u, v) = heapq.heappop(queue)
        unplanned = sorted(triple for triple in triples_with[u, v] if triple not in slot_of)
        if len(unplanned) == -negated_count:
            pairs.append((u, v, len(thirds), len(thirds) + len(unplanned)))
            for triple in unplanned:
                slot_of[triple] = len(thirds)
                thirds.append(sum(triple) - u - v)
        elif unplanned:  # Other pairs have taken some of its triples since it was counted.
            heapq.heappush(queue, (-len(unplanned), (u, v)))

    slots = [slot_of[triple] for triple in requested]
    return Products(np.array(pairs, np.int64), np.array(thirds, np.int64), np.array(slots, np.int64))


@traced
def add_products(
    pairs: Memory, pair_count: int, thirds: Index, scratch: Memory, running: Memory, data: Memory, row: int, rows: int
) -> None:
    """Add the planned products of the rows in `scratch`, which holds one block, to `running`.

    Meanwhile, prefetch the next block, which is `rows` rows of `data` from `row` on. The prefetches are evenly spaced,
    because the processor drops those that come in a burst.
    """
    slot_count = pairs[_PAIR_FIELDS * pair_count - 1]
    prefetch_stride: Lanes = emit("sdiv", rows * (_TILE // _PREFETCHES) + slot_count, slot_count)
    for tile in steps(0, BLOCK // _TILE):
        positions = [tile * _TILE + offset for offset in range(0, _TILE, NARROW)]
        for pair in steps(0, pair_count):
            u, v, first_slot, end_slot = (pairs[_PAIR_FIELDS * pair + field] for field in range(_PAIR_FIELDS))
            pair_products = [get_narrow(scratch, u, i) * get_narrow(scratch, v, i) for i in positions]
            for slot in steps(first_slot, end_slot):
                for line in range(_PREFETCHES):
                    prefetches_so_far = (tile * slot_count + slot) * _PREFETCHES + line
                    prefetch(data, row, prefetches_so_far * prefetch_stride)
                terms = []
                for pair_product, i in zip(pair_products, positions, strict=True):
                    terms.append(pair_product * get_narrow(scratch, thirds[slot], i))
                # The processor can work on two chains of additions at once.
                even_terms = sum(terms[::2], get_narrow(running, 0, slot * NARROW))
                odd_terms = sum(terms[3::2], terms[1])
                put(running, 0, slot * NARROW, even_terms + odd_terms)


@traced
def add_to_slot(running: Memory, slot: int, lanes: Lanes) -> None:
    """Add `NARROW` lanes to one running sum."""
    put(running, 0, slot * NARROW, get_narrow(running, 0, slot * NARROW) + lanes)


@traced
def flush(running: Memory, slots: int, out: Memory, out_row: int) -> None:
    """Write the total of each slot to a row of `out`, and set the slots back to zero."""
    for slot in steps(0, slots):
        out[out_row * slots + slot] = total(get_narrow(running, 0, slot * NARROW))
        put(running, 0, slot * NARROW, widened(0.0, NARROW))


@traced
def copy_rows(source: Memory, source_row: int, target: Memory, target_row: int, rows: int) -> None:
    """Copy consecutive rows of `BLOCK` numbers."""
    for i in steps(0, rows * BLOCK, WIDTH):
        put(target, target_row, i, get(source, source_row, i))


@traced
def fill_row(scratch: Memory, row: int, number: float) -> None:
    """Set a whole row to one number."""
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, row, i, broadcast(number))
