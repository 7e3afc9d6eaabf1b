"""Sums over patients of products of three scratch rows: the step from per-patient derivatives to score and Hessian."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fasthaz_kernels.jit import Blocks, IndexMatrix, OutIndex, OutVector, inline
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, get, get_narrow, narrow, prefetch, put, spread, total

GROUP = 4


def plan_products(triples: Sequence[tuple[int, int, int]]) -> tuple[IndexMatrix, OutIndex]:
    """Tasks (u, v, w0..w3) for the sums of u·v·w, and the slot of each triple among their results.

    Equal triples are summed once, and those that share two rows share their loads.
    """
    distinct = sorted({tuple(sorted(triple)) for triple in triples})
    popularity = Counter(pair for triple in distinct for pair in set(combinations(triple, 2)))
    groups = defaultdict(list)
    for u, v, w in distinct:
        pair, third = max([((u, v), w), ((u, w), v), ((v, w), u)], key=lambda choice: popularity[choice[0]])
        groups[pair].append(third)
    tasks: list[list[int]] = []
    slots: dict[tuple[int, ...], int] = {}
    for pair, thirds in groups.items():
        for start in range(0, len(thirds), GROUP):
            some = thirds[start : start + GROUP]
            slots |= {tuple(sorted((*pair, w))): len(tasks) * GROUP + k for k, w in enumerate(some)}
            tasks.append([*pair, *some, *some[:1] * (GROUP - len(some))])
    return np.array(tasks, np.int64), np.array([slots[tuple(sorted(triple))] for triple in triples], np.int64)


@inline
def add_products(tasks: IndexMatrix, scratch: OutVector, running: OutVector, data: Blocks, next_block: int) -> None:
    """Add one block's products to `running`, which holds `NARROW` numbers a slot. Meanwhile, fetch the next block."""
    lines = data.shape[1] * BLOCK // 8
    share = -(-lines // len(tasks))
    for task in range(len(tasks)):
        for line in range(task * share, (task + 1) * share):
            prefetch(data, next_block * data.shape[1], 8 * line)
        sum0 = sum1 = sum2 = sum3 = spread(0.0)
        for i in range(0, BLOCK, WIDTH):
            shared = get(scratch, tasks[task, 0], i) * get(scratch, tasks[task, 1], i)
            sum0 += shared * get(scratch, tasks[task, 2], i)
            sum1 += shared * get(scratch, tasks[task, 3], i)
            sum2 += shared * get(scratch, tasks[task, 4], i)
            sum3 += shared * get(scratch, tasks[task, 5], i)
        add_to_slot(running, task * GROUP, narrow(sum0))
        add_to_slot(running, task * GROUP + 1, narrow(sum1))
        add_to_slot(running, task * GROUP + 2, narrow(sum2))
        add_to_slot(running, task * GROUP + 3, narrow(sum3))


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
