"""Build the tree of a window. Each leaf holds `WIDTH` patterns, and each node above holds `WIDTH` nodes.

A node is a box, which is the least and the greatest of each number in its patterns' rows, with their weight at risk.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import NARROW, WIDTH, at_least, at_most, get_narrow, prefetch, put
from fasthaz_kernels.ordering import z_order
from fasthaz_kernels.ranks.rows import ROW

_MOST_CURVES = 40


class Boxes(NamedTuple):
    """Every node but the root, level by level from the leaves upwards."""

    lows: Matrix
    highs: Matrix
    weights: Vector
    level_starts: Index  # The first node of each level, and then the number of nodes.


@kernel
def _enclose(
    lows: Matrix, highs: Matrix, weights: Vector, out_lows: OutMatrix, out_highs: OutMatrix, out_weights: OutVector
) -> None:
    """Write the box of each `WIDTH` consecutive children."""
    for parent in range(len(out_weights)):
        first = parent * WIDTH
        stop = min(first + WIDTH, len(weights))
        for k in range(0, ROW, NARROW):
            low = get_narrow(lows, 0, first * ROW + k)
            high = get_narrow(highs, 0, first * ROW + k)
            weight = weights[first]
            for child in range(first + 1, stop):
                low = at_most(low, get_narrow(lows, 0, child * ROW + k))
                high = at_least(high, get_narrow(highs, 0, child * ROW + k))
                weight += weights[child]
            put(out_lows, 0, parent * ROW + k, low)
            put(out_highs, 0, parent * ROW + k, high)
            out_weights[parent] = weight


def build_boxes(rows: Matrix, weights: Vector) -> Boxes:
    """Return the boxes of the patterns, taken in the order of their `rows`."""
    level_starts = [0]
    size = len(rows)
    while size > WIDTH:
        size = -(-size // WIDTH)
        level_starts.append(level_starts[-1] + size)
    lows, highs = np.empty((2, level_starts[-1], ROW))
    box_weights = np.empty(level_starts[-1])
    children = rows, rows, weights
    for start, stop in pairwise(level_starts):
        parents = lows[start:stop], highs[start:stop], box_weights[start:stop]
        _enclose(*children, *parents)
        children = parents
    return Boxes(lows, highs, box_weights, np.array(level_starts, np.int64))


def tighter_order(rows: Matrix) -> Index | None:
    """Return an order of the rows that makes small boxes, or None if they are in one already.

    Patterns that come in order along a few curves, as with one continuous covariate, are best left so. Others are
    ordered by their value and slope.
    """
    step = WIDTH * (1 + len(rows) // (WIDTH * 500))
    firsts = rows[: 1 - WIDTH : step, :2]  # The value and the slope at the two ends of some leaves.
    lasts = rows[WIDTH - 1 :: step, :2]
    if len(firsts) > 100:
        leaf_length = np.quantile(np.abs(lasts - firsts).sum(axis=1), 0.75)
        range_of_values = np.ptp(np.quantile(firsts[:, 0], [0.1, 0.9]))
        if leaf_length * len(rows) / WIDTH < _MOST_CURVES * range_of_values:
            return None
    return z_order(rows[:, 0].copy(), 0.5 * rows[:, 1])


@kernel
def gather_rows(rows: Matrix, order: Index, out: OutMatrix) -> None:
    """Copy the rows in another order. Fetching them early makes this several times faster than NumPy's `take`."""
    for i in range(order.size):
        prefetch(rows, 0, order[min(i + 2 * WIDTH, order.size - 1)] * ROW)
        for k in range(0, ROW, NARROW):
            put(out, 0, i * ROW + k, get_narrow(rows, 0, order[i] * ROW + k))
