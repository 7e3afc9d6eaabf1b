"""Sums over patients of products of three scratch rows: the step from per-patient derivatives to score and Hessian."""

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

_TILE = 128 if NARROW == 8 else 32  # Patients whose product of a pair fills half the registers.
_FETCHES = NARROW // 4  # Of cache lines, for each sum over a tile.


class Products(NamedTuple):
    pairs: IndexMatrix  # Rows (u, v, first, end): u·v multiplies each of `thirds[first:end]`.
    thirds: Index  # One for each sum.
    slots: Index  # The sum that each requested triple is.


def plan_products(triples: Sequence[tuple[int, int, int]]) -> Products:
    """Group the triples under as few pairs as a greedy choice finds, since a pair's product stays in registers."""
    wanted = [tuple(sorted(triple)) for triple in triples]
    covers: dict[tuple[int, int], set[tuple[int, ...]]] = defaultdict(set)
    for triple in wanted:
        for pair in combinations(triple, 2):
            covers[pair].add(triple)
    queue = sorted((-len(covered), pair) for pair, covered in covers.items())
    slots: dict[tuple[int, ...], int] = {}
    pairs, thirds = [], list[int]()
    while queue:
        claimed, (u, v) = heapq.heappop(queue)
        left = sorted(triple for triple in covers[u, v] if triple not in slots)
        if len(left) == -claimed:
            slots |= {triple: len(thirds) + k for k, triple in enumerate(left)}
            thirds += [sum(triple) - u - v for triple in left]
            pairs.append((u, v, len(thirds) - len(left), len(thirds)))
        elif left:
            heapq.heappush(queue, (-len(left), (u, v)))
    return Products(*(np.array(part, np.int64) for part in (pairs, thirds, [slots[triple] for triple in wanted])))


@traced
def add_products(
    pairs: Memory, pair_count: int, thirds: Index, scratch: Memory, running: Memory, data: Memory, row: int, rows: int
) -> None:
    """Add one block's products to `running`, which holds `NARROW` numbers a sum.

    Meanwhile, fetch the next block: `rows` of `data`, from `row` on. That goes at an even pace, as bursts are dropped.
    """
    slots = pairs[4 * pair_count - 1]
    pace: Lanes = emit("sdiv", rows * (_TILE // _FETCHES) + slots, slots)
    for tile in steps(0, BLOCK // _TILE):
        places = [tile * _TILE + i for i in range(0, _TILE, NARROW)]
        for pair in steps(0, pair_count):
            u, v, first, end = (pairs[4 * pair + k] for k in range(4))
            products = [get_narrow(scratch, u, i) * get_narrow(scratch, v, i) for i in places]
            for slot in steps(first, end):
                for k in range(_FETCHES):
                    prefetch(data, row, ((tile * slots + slot) * _FETCHES + k) * pace)
                terms = [
                    product * get_narrow(scratch, thirds[slot], i) for product, i in zip(products, places, strict=True)
                ]
                # Two chains of fused multiplications and additions.
                lanes = sum(terms[::2], get_narrow(running, 0, slot * NARROW)) + sum(terms[3::2], terms[1])
                put(running, 0, slot * NARROW, lanes)


@traced
def add_to_slot(running: Memory, slot: int, lanes: Lanes) -> None:
    put(running, 0, slot * NARROW, get_narrow(running, 0, slot * NARROW) + lanes)


@traced
def flush(running: Memory, slots: int, out: Memory, out_row: int) -> None:
    """Move the total of each slot to a row of `out`."""
    for slot in steps(0, slots):
        out[out_row * slots + slot] = total(get_narrow(running, 0, slot * NARROW))
        put(running, 0, slot * NARROW, widened(0.0, NARROW))


@traced
def copy_rows(source: Memory, source_row: int, target: Memory, target_row: int, rows: int) -> None:
    for i in steps(0, rows * BLOCK, WIDTH):
        put(target, target_row, i, get(source, source_row, i))


@traced
def fill_row(scratch: Memory, row: int, number: float) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, row, i, broadcast(number))
