"""Find net ranks within one window of time, from scores that are known to within a bound.

A node of the tree that is certainly above or below a death counts with its whole weight at risk. Otherwise the death
is passed down to that node's children. The pairs of a death and a pattern that not even a leaf can settle are
returned as doubts.

The tree is walked once, depth first. Each node takes the events that its parent passed to it, from the last to the
first. An event is a death, numbered from 0, or a change of the risk set, numbered from −1 down.
"""

from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Index, Matrix, OutIndex, OutIndexMatrix, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import WIDTH, Lanes, Memory, get, mask_bits, new_scratch, prefetch, put, total, where
from fasthaz_kernels.numba_internals import trailing_zeros
from fasthaz_kernels.ranks.boxes import build_boxes
from fasthaz_kernels.ranks.rows import ERROR, ROW, TERMS
from fasthaz_kernels.ranks.sweep import Sweep
from fasthaz_kernels.tracing import traced

# A death's row holds its own score, the five terms of its time, the error of that score, and then its net rank.
_NET_RANK = 7
# The node in hand has a run of `WIDTH` numbers, one for each child, for each term and for the error. More runs follow:
# the weight at risk, half the range of the slope, the events passed on so far, and the numbers 0, 1, 2 and so on.
_WEIGHT, _SLOPE_RANGE, _PASSED, _LANE = range(ERROR + 1, ERROR + 5)
_LANE_BITS = WIDTH.bit_length() - 1
_NO_CHILD = 1 << WIDTH
_AHEAD = 16  # The number of deaths by which their rows are fetched early.


class Ranked(NamedTuple):
    net_ranks: OutVector  # Without the doubts.
    deaths: Index  # Of each doubt.
    patterns: Index
    weights: Vector
    visits: int  # Of events to nodes.


@kernel
def _start_events(rows: Matrix, dying: Index, since: Index, times: Matrix, deaths: OutMatrix, events: OutIndex) -> None:
    """Write each death's row, and list all the events from the last to the first. `times` has a row for each term."""
    count = 0
    change = since[-1]
    for death in range(dying.size - 1, -1, -1):
        while change > since[death]:
            change -= 1
            events[count] = ~change
            count += 1
        events[count] = death
        count += 1
        prefetch(rows, 0, dying[max(death - _AHEAD, 0)] * ROW)
        score = rows[dying[death], 0]
        for k in range(1, TERMS):
            deaths[death, k] = times[k - 1, death]
            score += rows[dying[death], k] * times[k - 1, death]
        deaths[death, 0] = score
        deaths[death, ERROR] = rows[dying[death], ERROR]
        deaths[death, _NET_RANK] = 0.0


@traced
def _load_pattern(rows: Memory, i: int, node: Memory, lane: int) -> None:
    for k in range(ERROR + 1):
        node[k * WIDTH + lane] = rows[i * ROW + k]


@traced
def _load_box(lows: Memory, highs: Memory, i: int, node: Memory, lane: int) -> None:
    """Load a box as a pattern with the middle of each term. The half-ranges, but for the slope's, join the error."""
    half_ranges = []
    for k in range(TERMS):
        low = lows[i * ROW + k]
        high = highs[i * ROW + k]
        node[k * WIDTH + lane] = 0.5 * (high + low)
        half_ranges.append(0.5 * (high - low))
    node[ERROR * WIDTH + lane] = sum(half_ranges[2:], highs[i * ROW + ERROR] + half_ranges[0])
    node[_SLOPE_RANGE * WIDTH + lane] = half_ranges[1]


@traced
def _apply_change(node: Memory, lane: int, weight: float) -> None:
    """Add to one child's weight, and count the event as passed to it."""
    # Whole runs are written, because reading a run just after writing one number in it stalls the processor.
    is_child = get(node, 0, _LANE * WIDTH) == lane
    put(node, 0, _WEIGHT * WIDTH, get(node, 0, _WEIGHT * WIDTH) + where(is_child, weight, 0.0))
    put(node, 0, _PASSED * WIDTH, get(node, 0, _PASSED * WIDTH) + where(is_child, 1.0, 0.0))


def _settle(node: Memory, deaths: Memory, death: int, margin: Lanes) -> Lanes:
    """Count the children that are over `margin` below or above a death. Return a mask of those and the empty ones."""
    own = [deaths[death * ROW + k] for k in range(ROW)]
    gap = sum((get(node, 0, k * WIDTH) * own[k] for k in range(1, TERMS)), get(node, 0, 0) - own[0])
    weight = get(node, 0, _WEIGHT * WIDTH)
    signed = where(gap < 0.0, weight, -weight)
    counted = where(abs(gap) > margin + own[ERROR], signed, 0.0)
    deaths[death * ROW + _NET_RANK] = own[_NET_RANK] + total(counted)
    return counted == signed


@traced
def _compare_with_boxes(node: Memory, deaths: Memory, death: int) -> Lanes:
    """Return a bit for each box that is settled, and count the death as passed to the others."""
    margin = get(node, 0, ERROR * WIDTH) + get(node, 0, _SLOPE_RANGE * WIDTH) * abs(deaths[death * ROW + 1])
    is_settled = _settle(node, deaths, death, margin)
    put(node, 0, _PASSED * WIDTH, get(node, 0, _PASSED * WIDTH) + where(is_settled, 0.0, 1.0))
    return mask_bits(is_settled)


@traced
def _compare_with_patterns(node: Memory, deaths: Memory, death: int) -> Lanes:
    """Return a bit for each pattern that is settled."""
    return mask_bits(_settle(node, deaths, death, get(node, 0, ERROR * WIDTH)))


@kernel
def _walk(
    rows: Matrix,
    row_weights: Vector,
    lows: Matrix,
    highs: Matrix,
    box_weights: Vector,
    level_starts: Index,
    changed: Index,
    change_weights: Vector,
    dying: Index,
    deaths: OutMatrix,
    events: OutIndex,
    lists: OutIndexMatrix,
    passed_to: OutIndex,
    doubts: OutMatrix,
) -> tuple[int, int]:
    """Walk the tree, and return the numbers of doubts and of visits. The doubts are −1 if it runs out of room.

    `events` is a stack of lists, which starts with the root's. For the node in hand at each level, `lists` holds where
    each child's list starts in it. `passed_to` holds, for each event of that node, a bit for each child that needs it.
    """
    root = len(level_starts) - 1
    doubtful = 0
    visits = 0
    node = new_scratch((_LANE + 1) * WIDTH)
    for lane in range(WIDTH):
        node[_LANE * WIDTH + lane] = lane
    cursors = lists[0]  # Leaves have no lists.
    for leaf in range((len(rows) + WIDTH - 1) // WIDTH):
        # Visit, from the top down, each node of which this is the first leaf.
        for level in range(root if leaf == 0 else trailing_zeros(leaf) // _LANE_BITS, -1, -1):
            number = leaf >> _LANE_BITS * level
            start = lists[level + 1, number & WIDTH - 1]
            stop = lists[level + 1, (number & WIDTH - 1) + 1]
            visits += stop - start

            if level == 0:
                if start == stop:
                    break
                for lane in range(WIDTH):
                    i = leaf * WIDTH + lane
                    prefetch(rows, 0, (i + 2 * WIDTH) * ROW)
                    node[_WEIGHT * WIDTH + lane] = row_weights[i] if i < len(rows) else 0.0
                    _load_pattern(rows, min(i, len(rows) - 1), node, lane)
                for e in range(start, stop):
                    event = events[e]
                    if event < 0:
                        _apply_change(node, changed[~event] & WIDTH - 1, change_weights[~event])
                        continue
                    in_doubt = _compare_with_patterns(node, deaths, event) ^ (_NO_CHILD - 1)
                    while in_doubt:
                        lane = trailing_zeros(in_doubt)
                        in_doubt &= in_doubt - 1
                        if doubtful == len(doubts):
                            return -1, visits
                        doubts[doubtful, 0] = event
                        doubts[doubtful, 1] = leaf * WIDTH + lane
                        doubts[doubtful, 2] = node[_WEIGHT * WIDTH + lane]
                        doubtful += dying[event] != leaf * WIDTH + lane  # A death ties with its own pattern.
                break

            for lane in range(WIDTH):
                i = level_starts[level - 1] + number * WIDTH + lane
                node[_WEIGHT * WIDTH + lane] = box_weights[i] if i < level_starts[level] else 0.0
                node[_PASSED * WIDTH + lane] = 0.0
                _load_box(lows, highs, min(i, level_starts[level] - 1), node, lane)
            for e in range(start, stop):
                event = events[e]
                if event < 0:
                    lane = changed[~event] >> _LANE_BITS * level & WIDTH - 1
                    _apply_change(node, lane, change_weights[~event])
                    passed_to[e - start] = 1 << lane
                else:
                    prefetch(deaths, 0, events[min(e + _AHEAD, stop - 1)] * ROW)
                    passed_to[e - start] = _compare_with_boxes(node, deaths, event) ^ (_NO_CHILD - 1)

            # Put the children's lists on the stack, after those of this node and its siblings.
            end = lists[level + 1, WIDTH]
            for lane in range(WIDTH):
                lists[level, lane] = cursors[lane] = end
                end += int(node[_PASSED * WIDTH + lane])
            lists[level, WIDTH] = cursors[WIDTH] = end
            if end >= len(events):
                return -1, visits
            for e in range(start, stop):
                children = passed_to[e - start]
                for _ in range(2):  # Most events go to two children or fewer, and this needs no branch for them.
                    lane = trailing_zeros(children | _NO_CHILD)
                    events[cursors[lane]] = events[e]
                    cursors[lane] += children != 0
                    children &= children - 1
                while children:
                    lane = trailing_zeros(children)
                    events[cursors[lane]] = events[e]
                    cursors[lane] += 1
                    children &= children - 1
    return doubtful, visits


def rank_window(window: Sweep, rows: Matrix, weights: Vector, times: Matrix, most_doubts: int) -> Ranked | None:
    """Rank the deaths of a window, or return None if it is too wide for the room that it is given.

    The window's patterns are numbered as the `rows` are, and `weights` are theirs at its last death. `times` holds the
    five terms of each death's time.
    """
    boxes = build_boxes(rows, weights)
    levels = len(boxes.level_starts)
    deaths = np.empty((len(window.dying), ROW))
    count = len(deaths) + len(window.pattern)
    # A change goes to one node at each level, and a death to a few. For a few deaths there is always room.
    events = np.empty(levels * (count + min(WIDTH * len(deaths), 4 * len(deaths) + 100_000)) + 1, np.int64)
    _start_events(rows, window.dying, window.since, np.ascontiguousarray(times.T), deaths, events)
    lists = np.full((levels + 1, WIDTH + 1), count, np.int64)
    lists[levels, 0] = 0
    doubts = np.empty((most_doubts, 3))
    sweep = window.pattern, window.weight, window.dying
    doubtful, visits = _walk(rows, weights, *boxes, *sweep, deaths, events, lists, np.empty(count, np.int64), doubts)
    if doubtful < 0:
        return None
    doubtful_deaths, doubtful_patterns = doubts[:doubtful, :2].T.astype(np.int64)
    return Ranked(deaths[:, _NET_RANK], doubtful_deaths, doubtful_patterns, doubts[:doubtful, 2], visits)
