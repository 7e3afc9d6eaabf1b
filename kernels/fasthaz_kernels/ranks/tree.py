"""Net ranks within one window of time, from scores that are known to within a bound.

A pattern's score at a death is its value, plus its five other terms times the death's, give or take its error.
Patterns with like terms share a node of a tree, which knows their extremes and their weight at risk. A node that is
certainly above or below a death counts whole. The pairs that not even a leaf can settle are returned as doubts.

The tree is walked once. Each node takes, from the last to the first, the events that its parent left open: deaths,
numbered from 0, and changes of the risk set, numbered from −1 down.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutIndexMatrix, OutMatrix, OutVector, Vector, inline, kernel
from fasthaz_kernels.lanes import WIDTH, get, mask_bits, prefetch, total, where
from fasthaz_kernels.ordering import integer_order
from fasthaz_kernels.ranks.sweep import Sweep

# A pattern's row is its terms, its error, and its weight at risk. A death's has its own score in place of the first
# term, then the error of that, and its net rank.
TERMS, ERROR, WEIGHT, ROW = 6, 6, 7, 8
_HUGE = 1e300
_BITS = WIDTH.bit_length() - 1


class Ranked(NamedTuple):
    net_ranks: OutVector  # But for the doubts.
    deaths: Index  # Of each doubt.
    patterns: Index
    weights: Vector
    visits: int  # Of deaths to nodes.


@inline
def _spaced(bits: int) -> int:
    """With a zero before each of its 32 bits."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


@kernel
def _z_order_keys(rows: OutMatrix, keys: OutIndex) -> None:
    """Keys that bring together the patterns of like value and slope. A row that overflowed is put wholly in doubt."""
    low_value, low_slope, high_value, high_slope = math.inf, math.inf, -math.inf, -math.inf
    for i in range(len(rows)):
        size = 0.0
        for k in range(ERROR + 1):
            size += abs(rows[i, k])
        if not size < _HUGE:
            for k in range(ERROR + 1):
                rows[i, k] = _HUGE if k == ERROR else 0.0
        low_value, high_value = min(low_value, rows[i, 0]), max(high_value, rows[i, 0])
        low_slope, high_slope = min(low_slope, rows[i, 1]), max(high_slope, rows[i, 1])
    scale = (2.0**31 - 1) / max(max(high_value - low_value, high_slope - low_slope), 1e-200)
    for i in range(len(rows)):
        value, slope = (rows[i, 0] - low_value) * scale, (rows[i, 1] - low_slope) * (0.5 * scale)
        keys[i] = _spaced(int(value)) << 1 | _spaced(int(slope))


@kernel
def _summarise(lows: Matrix, highs: Matrix, parent_lows: OutMatrix, parent_highs: OutMatrix) -> None:
    """The extremes of each `WIDTH` rows, and the sum of their weights."""
    for parent in range(len(parent_lows)):
        first, last = parent * WIDTH, min((parent + 1) * WIDTH, len(lows))
        for k in range(ROW):
            low, high, weight = math.inf, -math.inf, 0.0
            for i in range(first, last):
                low, high, weight = min(low, lows[i, k]), max(high, highs[i, k]), weight + lows[i, k]
            parent_lows[parent, k], parent_highs[parent, k] = weight if k == WEIGHT else low, high


@inline
def _load(lows: Matrix, highs: Matrix, first: int, last: int, node: OutMatrix, terms: int) -> None:
    """A node's children, one to a lane: the middles of their terms, error, weight, and the terms' half-ranges."""
    for lane in range(WIDTH):
        i = min(first + lane, last - 1)
        for k in range(TERMS):
            node[k, lane] = 0.5 * (highs[i, k] + lows[i, k])
        for k in range(terms):
            node[ROW + k, lane] = 0.5 * (highs[i, k] - lows[i, k])
        node[ERROR, lane], node[WEIGHT, lane] = highs[i, ERROR], lows[i, WEIGHT] if first + lane < last else 0.0


@inline
def _compare(node: OutMatrix, deaths: OutMatrix, death: int, is_leaf: bool) -> int:
    """Count the children that are certainly below or above the death. Returns a bit for each of the others."""
    gap, error = get(node, 0, 0) - deaths[death, 0], get(node, 0, ERROR * WIDTH) + deaths[death, ERROR]
    for k in range(1, TERMS):
        gap += get(node, 0, k * WIDTH) * deaths[death, k]
    if not is_leaf:
        error += get(node, 0, ROW * WIDTH)
        for k in range(1, TERMS):
            error += get(node, 0, (ROW + k) * WIDTH) * abs(deaths[death, k])
    weight = get(node, 0, WEIGHT * WIDTH)
    signed = where(gap < 0.0, weight, -weight)
    settled = where(abs(gap) > error, signed, 0.0)
    deaths[death, WEIGHT] += total(settled)
    return mask_bits(settled == signed) ^ (2**WIDTH - 1)


@kernel
def _walk(
    leaves: Matrix,
    lows: Matrix,
    highs: Matrix,
    starts: Index,
    place: Index,
    weight: Vector,
    dying: Index,
    deaths: OutMatrix,
    events: OutIndexMatrix,
    open_in: OutIndexMatrix,
    counts: OutIndex,
    node: OutMatrix,
    doubts: OutMatrix,
) -> tuple[int, int]:
    """The numbers of doubts and of visits. It gives up, with −1 doubts, when there is no room for more.

    For each level, `events` holds the present node's `counts` events, and `open_in` the children that each is to reach.
    """
    top, doubtful, visits = len(events) - 1, 0, 0
    for leaf in range((len(leaves) + WIDTH - 1) // WIDTH):
        for level in range(top if leaf == 0 else trailing_zeros(leaf) // _BITS, -1, -1):
            number = leaf >> _BITS * level
            if level < top:
                count = 0
                for e in range(counts[level + 1]):
                    events[level, count] = events[level + 1, e]
                    count += open_in[level + 1, e] >> (number & WIDTH - 1) & 1
                counts[level] = count
            if level:
                _load(lows, highs, starts[level - 1] + number * WIDTH, starts[level], node, TERMS)
            elif counts[0]:
                _load(leaves, leaves, number * WIDTH, len(leaves), node, 0)
            for e in range(counts[level]):
                prefetch(deaths, 0, events[level, min(e + 8, counts[level] - 1)] * ROW)
                event = events[level, e]
                if event < 0:
                    lane = place[~event] >> _BITS * level & WIDTH - 1
                    node[WEIGHT, lane] += weight[~event]
                    open_in[level, e] = 1 << lane
                    continue
                lanes = open_in[level, e] = _compare(node, deaths, event, level == 0)
                while lanes and level == 0:
                    lane, lanes = trailing_zeros(lanes), lanes & (lanes - 1)
                    if doubtful == len(doubts):
                        return -1, visits
                    doubts[doubtful, 0], doubts[doubtful, 1] = event, leaf * WIDTH + lane
                    doubts[doubtful, 2] = node[WEIGHT, lane]
                    doubtful += dying[event] != leaf * WIDTH + lane
            visits += counts[level]
    return doubtful, visits


def _boxes(leaves: Matrix) -> tuple[Matrix, Matrix, Index]:
    """The extremes of every node but the root, level after level, and the row at which each level starts."""
    starts, size = [0], len(leaves)
    while size > WIDTH:
        size = -(-size // WIDTH)
        starts.append(starts[-1] + size)
    lows, highs = np.empty((2, starts[-1], ROW))
    children = leaves, leaves
    for start, end in pairwise(starts):
        _summarise(*children, lows[start:end], highs[start:end])
        children = lows[start:end], highs[start:end]
    return lows, highs, np.array(starts, np.int64)


def rank_window(window: Sweep, rows: OutMatrix, times: Matrix, most_doubts: int) -> Ranked | None:
    """None if the doubts are too many. `times` holds each death's five terms, none of them beyond ±1.

    `rows` holds the weights at risk at the last death, and `window` only the changes between the first and the last.
    """
    keys = np.empty(len(rows), np.int64)
    _z_order_keys(rows, keys)
    order, place_of = integer_order(keys), keys
    place_of[order] = np.arange(len(order))
    leaves, deaths = rows.take(order, axis=0), rows.take(window.dying, axis=0)
    lows, highs, starts = _boxes(leaves)

    deaths[:, 0] += np.einsum("dk,dk->d", deaths[:, 1:TERMS], times)
    deaths[:, 1:TERMS], deaths[:, WEIGHT] = times, 0.0
    count = len(deaths) + len(window.pattern)
    events, open_in = np.empty((2, len(starts), count + 1), np.int64)
    events[-1, :count] = np.insert(~np.arange(len(window.pattern)), window.since, np.arange(len(deaths)))[::-1]
    doubts, node = np.empty((most_doubts, 3)), np.empty((ROW + TERMS, WIDTH))
    changes = place_of[window.pattern], window.weight, place_of[window.dying]
    work = events, open_in, np.full(len(starts), count, np.int64), node, doubts
    doubtful, visits = _walk(leaves, lows, highs, starts, *changes, deaths, *work)
    if doubtful < 0:
        return None
    which, places = doubts[:doubtful, :2].T.astype(np.int64)
    return Ranked(deaths[:, WEIGHT], which, order[places], doubts[:doubtful, 2], visits)
