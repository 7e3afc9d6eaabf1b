"""Net ranks within one window of time, from scores that are known to within a bound.

A pattern's score at a death is its value, plus its five other terms times the death's, give or take its error.
Patterns with like terms share a node of a tree, which knows their extremes and their weight at risk. A node that is
certainly above or below a death counts whole. The pairs that not even a leaf can settle are returned as doubts.

The tree is walked once. Each node takes, from the last to the first, the events that its parent left open: deaths,
numbered from 0, and changes of the risk set, numbered from −1 down.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutIndexMatrix, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import (
    NARROW,
    WIDTH,
    Lanes,
    Memory,
    at_least,
    at_most,
    get,
    get_narrow,
    mask_bits,
    new_scratch,
    prefetch,
    put,
    total,
    where,
)
from fasthaz_kernels.ordering import z_order
from fasthaz_kernels.ranks.sweep import Sweep
from fasthaz_kernels.tracing import traced

# A pattern's row is its terms, its error, and its weight at risk. A death's has its own score in place of the first
# term, then the error of that, and its net rank.
TERMS, ERROR, WEIGHT, ROW = 6, 6, 7, 8
_DRIFT = ROW  # One more row of a node: the half-range of the slope, which is the second term.
_HUGE, _MOST_CURVES = 1e300, 40
_BITS = WIDTH.bit_length() - 1


class Ranked(NamedTuple):
    net_ranks: OutVector  # But for the doubts.
    deaths: Index  # Of each doubt.
    patterns: Index
    weights: Vector
    visits: int  # Of deaths to nodes.


@traced
def _write_row(terms: Memory, count: int, error: float, weight: float, rows: Memory, i: int) -> None:
    """A row that overflowed is put wholly in doubt."""
    own = [terms[k * count + i] for k in range(TERMS)]
    sound = sum(map(abs, own), error) < _HUGE
    for k, value in enumerate([*(where(sound, term, 0.0) for term in own), where(sound, error, _HUGE), weight]):
        rows[i * ROW + k] = value


@kernel
def write_rows(terms: Matrix, errors: Vector, weights: Vector, rows: OutMatrix) -> None:
    """`terms` has a column for each pattern."""
    for i in range(len(rows)):
        _write_row(terms, len(rows), errors[i], weights[i], rows, i)


@traced
def _summarise_node(lows: Memory, highs: Memory, order: Memory, parent: int, extremes: tuple[Memory, Memory]) -> None:
    children = [order[parent * WIDTH + lane] for lane in range(WIDTH)]
    for source, target, extreme in zip((lows, highs), extremes, (at_most, at_least), strict=True):
        for k in range(0, ROW, NARROW):
            put(target, 0, parent * ROW + k, reduce(extreme, (get_narrow(source, 0, i * ROW + k) for i in children)))


@kernel
def _summarise(lows: Matrix, highs: Matrix, order: Index, parent_lows: OutMatrix, parent_highs: OutMatrix) -> None:
    """The extremes of each `WIDTH` rows in `order`, which is padded, and the sum of their weights."""
    for parent in range(len(parent_lows)):
        _summarise_node(lows, highs, order, parent, (parent_lows, parent_highs))
        weight = 0.0
        for i in range(parent * WIDTH, min((parent + 1) * WIDTH, len(lows))):
            prefetch(lows, 0, order[min(i + 2 * WIDTH, len(order) - 1)] * ROW)
            weight += lows[order[i], WEIGHT]
        parent_lows[parent, WEIGHT] = weight


@traced
def _load_pattern(rows: Memory, i: int, node: Memory, lane: int) -> None:
    for k in range(ROW):
        node[k * WIDTH + lane] = rows[i * ROW + k]


@traced
def _load_box(lows: Memory, highs: Memory, i: int, node: Memory, lane: int) -> None:
    """As a pattern's row, with the middles of the terms. Their half-ranges, but the slope's, join the error."""
    halves = []
    for k in range(TERMS):
        low, high = lows[i * ROW + k], highs[i * ROW + k]
        node[k * WIDTH + lane] = 0.5 * (high + low)
        halves.append(0.5 * (high - low))
    node[ERROR * WIDTH + lane] = sum(halves[2:], highs[i * ROW + ERROR] + halves[0])
    node[WEIGHT * WIDTH + lane], node[_DRIFT * WIDTH + lane] = lows[i * ROW + WEIGHT], halves[1]


@traced
def _drift(node: Memory, deaths: Memory, death: int) -> Lanes:
    return get(node, 0, _DRIFT * WIDTH) * abs(deaths[death * ROW + 1])


@traced
def _compare(node: Memory, deaths: Memory, death: int, drift: Lanes) -> Lanes:
    """Count the children that are certainly below or above the death. Returns a bit for each, and for the empty."""
    own, weight = [deaths[death * ROW + k] for k in range(ROW)], get(node, 0, WEIGHT * WIDTH)
    gap = sum((get(node, 0, k * WIDTH) * own[k] for k in range(1, TERMS)), get(node, 0, 0) - own[0])
    signed = where(gap < 0.0, weight, -weight)
    settled = where(abs(gap) > get(node, 0, ERROR * WIDTH) + own[ERROR] + drift, signed, 0.0)
    deaths[death * ROW + WEIGHT] = own[WEIGHT] + total(settled)
    return mask_bits(settled == signed)


@kernel
def _walk(
    rows: Matrix,
    order: Index,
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
    doubts: OutMatrix,
) -> tuple[int, int]:
    """The numbers of doubts and of visits. It gives up, with −1 doubts, when there is no room for more.

    For each level, `events` holds the present node's `counts` events, and `open_in` the children that each is to reach.
    """
    top, doubtful, visits, node = len(events) - 1, 0, 0, new_scratch((_DRIFT + 1) * WIDTH)
    for leaf in range((len(rows) + WIDTH - 1) // WIDTH):
        for level in range(top if leaf == 0 else trailing_zeros(leaf) // _BITS, -1, -1):
            number = leaf >> _BITS * level
            if level < top:
                count = 0
                for e in range(counts[level + 1]):
                    events[level, count] = events[level + 1, e]
                    count += open_in[level + 1, e] >> (number & WIDTH - 1) & 1
                counts[level] = count
            first, last = (starts[level - 1], starts[level]) if level else (0, len(rows))
            for lane in range(WIDTH):
                i = first + number * WIDTH + lane
                if i >= last:
                    node[WEIGHT * WIDTH + lane] = 0.0
                elif level:
                    _load_box(lows, highs, i, node, lane)
                else:
                    prefetch(rows, 0, order[min(i + 2 * WIDTH, last - 1)] * ROW)
                    _load_pattern(rows, order[i], node, lane)
            for e in range(counts[level]):
                event = events[level, e]
                if event < 0:
                    lane = place[~event] >> _BITS * level & WIDTH - 1
                    node[WEIGHT * WIDTH + lane] += weight[~event]
                    open_in[level, e] = 1 << lane
                elif level:
                    prefetch(deaths, 0, events[level, min(e + 16, counts[level] - 1)] * ROW)
                    open_in[level, e] = ~_compare(node, deaths, event, _drift(node, deaths, event))
                else:
                    lanes = _compare(node, deaths, event, -0.0) ^ (2**WIDTH - 1)
                    while lanes:
                        lane, lanes = trailing_zeros(lanes), lanes & (lanes - 1)
                        if doubtful == len(doubts):
                            return -1, visits
                        doubts[doubtful, 0], doubts[doubtful, 1] = event, leaf * WIDTH + lane
                        doubts[doubtful, 2] = node[WEIGHT * WIDTH + lane]
                        doubtful += dying[event] != leaf * WIDTH + lane
            visits += counts[level]
    return doubtful, visits


def _boxes(rows: Matrix, order: Index) -> tuple[Matrix, Matrix, Index]:
    """The extremes of every node but the root, level after level, and the row at which each level starts."""
    starts, size = [0], len(rows)
    while size > WIDTH:
        size = -(-size // WIDTH)
        starts.append(starts[-1] + size)
    (lows, highs), children = np.empty((2, starts[-1], ROW)), (rows, rows)
    for start, end in pairwise(starts):
        _summarise(*children, np.pad(order, (0, -len(order) % WIDTH), "edge"), lows[start:end], highs[start:end])
        children, order = (lows[start:end], highs[start:end]), np.arange(end - start)
    return lows, highs, np.array(starts, np.int64)


def _arranged(rows: Matrix) -> Index:
    """Patterns that come in order along a few curves stay so. Others are ordered by value and slope."""
    every = WIDTH * (1 + len(rows) // (WIDTH * 500))
    firsts, lasts = rows[: 1 - WIDTH : every, :2], rows[WIDTH - 1 :: every, :2]  # Of some leaves.
    if len(firsts) > 100:
        length = np.quantile(np.abs(lasts - firsts).sum(axis=1), 0.75) * len(rows) / WIDTH  # Of all the curves.
        if length < _MOST_CURVES * np.ptp(np.quantile(firsts[:, 0], [0.1, 0.9])):
            return np.arange(len(rows))
    return z_order(rows[:, 0].copy(), 0.5 * rows[:, 1])


def rank_window(window: Sweep, chosen: Index, rows: Matrix, times: Matrix, most_doubts: int) -> Ranked | None:
    """None if the doubts are too many. `times` holds each death's five terms.

    `rows` are of the `chosen` patterns, with their weights at risk at the last death. `window` holds only the changes
    between the first death and the last.
    """
    order, place_of = _arranged(rows), np.empty(window.patterns, np.int64)
    pattern_at = chosen[order]
    place_of[pattern_at] = np.arange(len(order))
    dying, (lows, highs, starts) = place_of[window.dying], _boxes(rows, order)
    deaths = rows.take(order[dying], axis=0)
    deaths[:, 0] += np.einsum("dk,dk->d", deaths[:, 1:TERMS], times)
    deaths[:, 1:TERMS], deaths[:, WEIGHT] = times, 0.0

    levels, count = len(starts), len(deaths) + len(window.pattern)
    (events, open_in), doubts = np.empty((2, levels, count + 1), np.int64), np.empty((most_doubts, 3))
    events[-1, :count] = np.insert(~np.arange(len(window.pattern)), window.since, np.arange(len(deaths)))[::-1]
    work = events, open_in, np.full(levels, count, np.int64), doubts
    places = place_of[window.pattern]
    doubtful, visits = _walk(rows, order, lows, highs, starts, places, window.weight, dying, deaths, *work)
    if doubtful < 0:
        return None
    which, place = doubts[:doubtful, :2].T.astype(np.int64)
    return Ranked(deaths[:, WEIGHT], which, pattern_at[place], doubts[:doubtful, 2], visits)
