"""Sums over patients of products of three scratch rows: the step from per-patient derivatives to score and Hessian."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fasthaz_kernels.jit import Blocks, Index, IndexMatrix, OutVector, inline, intrinsic
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, get, get_narrow, narrow, pointer_to, prefetch, put, total

assert BLOCK == 4 * WIDTH


class Products(NamedTuple):
    pairs: IndexMatrix  # Rows (u, v, end): u·v multiplies each of `thirds` up to `end`. v is −1 if it is all ones.
    thirds: Index  # One for each sum.
    slots: Index  # The sum that each requested triple is.


def plan_products(triples: Sequence[tuple[int, int, int]], ones: int) -> Products:
    """Group the triples under as few pairs as a greedy choice finds, since a pair's product stays in registers."""
    wanted = [tuple(sorted(triple)) for triple in triples]
    covers: dict[tuple[int, int], set[tuple[int, ...]]] = defaultdict(set)
    for triple in wanted:
        for pair in combinations(triple, 2):
            covers[pair].add(triple)
    queue = sorted((-len(covered), ones not in pair, pair) for pair, covered in covers.items())
    slots: dict[tuple[int, ...], int] = {}
    pairs, thirds = [], list[int]()
    while queue:
        claimed, costly, (u, v) = heapq.heappop(queue)
        left = sorted(triple for triple in covers[u, v] if triple not in slots)
        if len(left) == -claimed:
            slots |= {triple: len(thirds) + k for k, triple in enumerate(left)}
            thirds += [sum(triple) - u - v for triple in left]
            pairs.append((u, v, len(thirds)) if costly else (u + v - ones, -1, len(thirds)))
        elif left:
            heapq.heappush(queue, (-len(left), costly, (u, v)))
    return Products(*(np.array(part, np.int64) for part in (pairs, thirds, [slots[triple] for triple in wanted])))


@inline
def add_products(
    pairs: IndexMatrix, thirds: Index, scratch: OutVector, running: OutVector, data: Blocks, next_block: int
) -> None:
    """Add one block's products to `running`, which holds `NARROW` numbers a sum. Meanwhile, fetch the next block."""
    first, pair_of, third_of = 0, pointer_to(pairs), pointer_to(thirds)
    line, last_line = next_block * data.shape[1] * BLOCK, (next_block + 1) * data.shape[1] * BLOCK
    for pair in range(len(pairs)):
        u, v, end = pair_of[3 * pair], pair_of[3 * pair + 1], pair_of[3 * pair + 2]
        a, b, c, d = get(scratch, u, 0), get(scratch, u, WIDTH), get(scratch, u, 2 * WIDTH), get(scratch, u, 3 * WIDTH)
        if v >= 0:
            a, b = a * get(scratch, v, 0), b * get(scratch, v, WIDTH)
            c, d = c * get(scratch, v, 2 * WIDTH), d * get(scratch, v, 3 * WIDTH)
        for slot in range(first, end):
            prefetch(data, 0, line)
            prefetch(data, 0, line + 8)
            w, line = third_of[slot], min(line + 16, last_line)
            lanes = (
                a * get(scratch, w, 0)
                + b * get(scratch, w, WIDTH)
                + c * get(scratch, w, 2 * WIDTH)
                + d * get(scratch, w, 3 * WIDTH)
            )
            add_to_slot(running, slot, narrow(lanes))
        first = end


@inline
def add_to_slot(running: OutVector, slot: int, lanes: object) -> None:
    put(running, 0, slot * NARROW, get_narrow(running, 0, slot * NARROW) + lanes)


@inline
def flush(running: OutVector, out: OutVector) -> None:
    """Move the total of each slot to `out`."""
    for slot in range(out.size):
        out[slot] = total(get_narrow(running, 0, slot * NARROW))
    running[:] = 0.0


@inline
def copy_block(data: Blocks, block: int, scratch: OutVector, first_row: int) -> None:
    for row in range(data.shape[1]):
        for i in range(0, BLOCK, WIDTH):
            put(scratch, first_row + row, i, get(data, block * data.shape[1] + row, i))


@intrinsic
def put_rows(typing: Any, scratch: Any, first_row: Any, position: Any, record: Any) -> Any:
    """`put` each member of a tuple, in successive rows. As a loop it would be compiled anew for each kind of tuple."""
    function = typing.resolve_value_type(put)
    one_row = function.get_call_type(typing, (scratch, types.int64, types.int64, record.dtype), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k in range(len(record)):
            row, lanes = builder.add(values[1], values[1].type(k)), builder.extract_value(values[3], k)
            context.get_function(function, one_row)(builder, (values[0], row, values[2], lanes))

    return types.none(scratch, types.int64, types.int64, record), generate
