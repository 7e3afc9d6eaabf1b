"""Pohar-Perme for thousands of small groups at once. A thread takes a whole group, which then fits in its cache."""

import math

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, OutBlocks, OutIndex, OutMatrix, OutVector, Vector, kernel, subroutine
from fasthaz_kernels.lexis import follow
from fasthaz_kernels.risk_sums import span_edges, span_sums
from fasthaz_kernels.threads import claim, in_parallel

ESTIMATE, ERROR, GAP = range(3)  # The last is the time, so far, for which nobody was at risk.
_HEADS, _DEAD_HEADS, _MOVED, _DEATHS, _SQUARES = range(5)  # What happens at each time.


@kernel
def _place(slots: Index, free: OutIndex, order: OutIndex) -> None:
    for i in range(slots.size):
        order[free[slots[i]]] = i
        free[slots[i]] += 1


def rows_by_slot(slots: Index, count: int) -> tuple[OutIndex, OutIndex]:
    """The rows in order of their slot, by counting; and where each slot begins among them."""
    order, firsts = np.empty(slots.size, np.int64), np.append(0, np.cumsum(np.bincount(slots, minlength=count)))
    _place(slots, firsts.copy(), order)
    return order, firsts


@subroutine
def _distinct(moments: OutVector) -> tuple[OutVector, OutIndex]:
    """`np.unique` with its inverse."""
    grid, places, size = np.empty(moments.size), np.empty(moments.size, np.int64), 0
    for k in np.argsort(moments):
        if size == 0 or moments[k] > grid[size - 1]:
            grid[size] = moments[k]
            size += 1
        places[k] = size - 1
    return grid[:size], places


@subroutine
def _multiply(
    grid: OutVector, at_risk: OutVector, changes: OutMatrix, start: float, times: Vector, out: OutMatrix
) -> None:
    """The product over the grid after `start`, read off at `times`, which increase."""
    estimate, variance, gap, heads, after, asked = 1.0, 0.0, 0.0, 0.0, 0.0, 0
    for j in range(grid.size):
        if grid[j] > start and heads == 0:
            gap += grid[j] - grid[j - 1]
        elif grid[j] > start:
            surviving = 0.0 if changes[j, _DEAD_HEADS] == heads else 1 - changes[j, _DEATHS] / at_risk[j]
            estimate *= at_risk[j] / after * surviving
            variance += changes[j, _SQUARES] / at_risk[j] ** 2
        after = (at_risk[j] if heads > 0 else 0.0) + changes[j, _MOVED]
        heads += changes[j, _HEADS]
        while asked < times.size and (j + 1 == grid.size or grid[j + 1] > times[asked]):
            out[ESTIMATE, asked], out[ERROR, asked], out[GAP, asked] = estimate, estimate * math.sqrt(variance), gap
            asked += 1


@kernel
def _net_curves(
    counter: OutIndex,
    rates: Blocks,
    sums: Blocks,
    all_strata: Index,
    all_ages: Vector,
    all_years: Vector,
    all_entries: Vector,
    all_exits: Vector,
    all_events: Vector,
    frequencies: Vector,
    factors: Vector,
    order: Index,
    firsts: Index,
    lasts: Index,
    edges: Vector,
    start: float,
    times: Vector,
    slack: float,
    out: OutBlocks,
) -> None:
    reaches, horizon = times * slack, edges[-1]
    while True:
        group = claim(counter)
        if group >= firsts.size:
            return
        rows = order[firsts[group] : lasts[group]]
        size = rows.size
        stratum, own = np.empty(size, np.int64), np.empty((7, size))
        age, year, entry, exit, event, factor, weights = own[0], own[1], own[2], own[3], own[4], own[5], own[6]
        for i, row in enumerate(rows):
            stratum[i], age[i], year[i], exit[i] = all_strata[row], all_ages[row], all_years[row], all_exits[row]
            # An empty array stands for all 0, or all 1.
            entry[i], event[i] = all_entries[row] if all_entries.size else 0.0, all_events[row]
            factor[i] = factors[row] if factors.size else 1.0
            weights[i] = factor[i] * (frequencies[row] if frequencies.size else 1.0)

        moments, count = np.zeros(2 * size + times.size + 2), times.size + 2
        moments[1] = start
        for k in range(times.size):
            moments[2 + k] = times[k]
        for i in range(size):
            for moment in (entry[i], exit[i]):
                if 0 < moment <= horizon:
                    moments[count] = moment
                    count += 1
        grid, places = _distinct(moments[:count])

        changes, count = np.zeros((grid.size, 5)), times.size + 2
        for i in range(size):
            for moment, sign in ((entry[i], 1.0), (exit[i], -1.0)):
                if moment > horizon:
                    continue
                j, w = 0, 1.0
                if moment > 0:
                    j, w = places[count], math.exp(follow(rates, sums, stratum[i], age[i], year[i], moment)[1])
                    count += 1
                changes[j, _HEADS] += sign
                changes[j, _MOVED] += sign * weights[i] * w
                if sign < 0 and event[i] > 0:
                    changes[j, _DEAD_HEADS] += 1
                    changes[j, _DEATHS] += weights[i] * w
                    changes[j, _SQUARES] += weights[i] * factor[i] * w * w

        at_risk, last = np.zeros(grid.size), 1
        for span in range(edges.size - 1):
            first, low, high = last, edges[span], edges[span + 1]
            while last < grid.size and grid[last] <= high:
                last += 1
            if last > first:
                within, part = grid[first:last], at_risk[first:last]
                span_sums(rates, sums, stratum, age, year, entry, exit, weights, low, high, within, False, part)
        _multiply(grid, at_risk, changes, start * slack, reaches, out[group])


def net_curves(
    paths: tuple[Blocks, Blocks, Index, Vector, Vector],
    follow_up: tuple[Vector | None, Vector, Vector],
    weights: tuple[Vector | None, Vector | None],
    groups: tuple[Index, Index, Index],
    start: float,
    times: Vector,
    round_off: float,
) -> OutBlocks:
    """For each group, the rows ESTIMATE, ERROR and GAP at `times`, which increase, given survival to `start`.

    Args:
        paths: The first arguments of the `lexis` kernels.
        follow_up: Entry, exit and event.
        weights: Frequencies; and factors, which weigh a patient without making them many.
        groups: An order of the rows, and where each group begins and ends in it. Groups may overlap.
        round_off: Times that differ by this fraction are one.
    """
    out = np.empty((groups[1].size, 3, times.size))
    edges = span_edges(paths[0], paths[3], paths[4], follow_up[1], times[-1] * (1 + round_off), False)
    columns = (np.empty(0) if column is None else column for column in (*follow_up, *weights))
    threads = int((groups[2] - groups[1]).sum()) // 500
    in_parallel(_net_curves, threads, *paths, *columns, *groups, edges, start, times, 1 + round_off, out)
    return out
