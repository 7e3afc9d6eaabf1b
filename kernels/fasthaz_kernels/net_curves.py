"""Compute Pohar-Perme for thousands of small groups at once. A thread takes a whole group, which fits in its cache."""

import math

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, OutBlocks, OutIndex, OutMatrix, OutVector, Vector, kernel, subroutine
from fasthaz_kernels.lexis import CellPaths, follow
from fasthaz_kernels.risk_sums import span_edges, span_sums
from fasthaz_kernels.threads import claim, in_parallel

ESTIMATE, ERROR, GAP = range(3)  # The last is the time, so far, for which nobody was at risk.
# What happens at each time of a group's grid, where w is a patient's Pohar-Perme weight.
_CHANGE_IN_ROWS = 0  # Entries less exits.
_DYING_ROWS = 1
_CHANGE_IN_WEIGHT = 2  # Σ w of the entries, less that of the exits.
_DEATHS = 3  # Σ w of the deaths.
_SQUARES = 4  # Σ w² of the deaths.


@kernel
def _counting_sort(slots: Index, next_free: OutIndex, order: OutIndex) -> None:
    for i in range(slots.size):
        order[next_free[slots[i]]] = i
        next_free[slots[i]] += 1


def rows_by_slot(slots: Index, count: int) -> tuple[OutIndex, OutIndex]:
    """Return the rows in order of their slot, and where each of the `count` slots begins among them."""
    order = np.empty(slots.size, np.int64)
    firsts = np.append(0, np.cumsum(np.bincount(slots, minlength=count)))
    _counting_sort(slots, firsts.copy(), order)
    return order, firsts


@subroutine
def _distinct(times: OutVector) -> tuple[OutVector, OutIndex]:
    """Return the distinct times in order, and each time's place among them."""
    grid = np.empty(times.size)
    places = np.empty(times.size, np.int64)
    size = 0
    for k in np.argsort(times):
        if size == 0 or times[k] > grid[size - 1]:
            grid[size] = times[k]
            size += 1
        places[k] = size - 1
    return grid[:size], places


@subroutine
def _product_limit(
    grid: OutVector, at_risk: OutVector, changes: OutMatrix, start: float, times: Vector, out: OutMatrix
) -> None:
    """Multiply over the grid after `start`, and record the results at `times`, which increase."""
    estimate = 1.0
    variance = 0.0  # Of its logarithm.
    gap = 0.0
    rows_at_risk = 0.0
    at_interval_start = 0.0  # Σ w just after the time before.
    next_time = 0
    for j in range(grid.size):
        if grid[j] > start and rows_at_risk == 0:
            gap += grid[j] - grid[j - 1]
        elif grid[j] > start:
            surviving = 0.0 if changes[j, _DYING_ROWS] == rows_at_risk else 1 - changes[j, _DEATHS] / at_risk[j]
            estimate *= at_risk[j] / at_interval_start * surviving
            variance += changes[j, _SQUARES] / at_risk[j] ** 2
        at_interval_start = (at_risk[j] if rows_at_risk > 0 else 0.0) + changes[j, _CHANGE_IN_WEIGHT]
        rows_at_risk += changes[j, _CHANGE_IN_ROWS]
        while next_time < times.size and (j + 1 == grid.size or grid[j + 1] > times[next_time]):
            out[ESTIMATE, next_time] = estimate
            out[ERROR, next_time] = estimate * math.sqrt(variance)
            out[GAP, next_time] = gap
            next_time += 1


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
    tolerance: float,
    out: OutBlocks,
) -> None:
    """Fill a block of `out` for each group. Empty `all_entries` are 0, and empty `frequencies` and `factors` 1."""
    latest_times = times * tolerance
    horizon = edges[-1]
    while True:
        group = claim(counter)
        if group >= firsts.size:
            return

        # Copy the group's patients together.
        rows = order[firsts[group] : lasts[group]]
        size = rows.size
        stratum = np.empty(size, np.int64)
        age = np.empty(size)
        year = np.empty(size)
        entry = np.empty(size)
        exit = np.empty(size)
        event = np.empty(size)
        factor = np.empty(size)
        weights = np.empty(size)
        for i, row in enumerate(rows):
            stratum[i] = all_strata[row]
            age[i] = all_ages[row]
            year[i] = all_years[row]
            entry[i] = all_entries[row] if all_entries.size else 0.0
            exit[i] = all_exits[row]
            event[i] = all_events[row]
            factor[i] = factors[row] if factors.size else 1.0
            weights[i] = factor[i] * (frequencies[row] if frequencies.size else 1.0)

        # The grid holds 0, the start, the requested times, and then every entry and exit up to the horizon.
        every_time = np.zeros(2 + times.size + 2 * size)
        every_time[1] = start
        for k in range(times.size):
            every_time[2 + k] = times[k]
        count = 2 + times.size
        for i in range(size):
            for time in (entry[i], exit[i]):
                if 0 < time <= horizon:
                    every_time[count] = time
                    count += 1
        grid, places = _distinct(every_time[:count])

        # Record each entry and exit at its place, going through them in the same order.
        changes = np.zeros((grid.size, 5))
        count = 2 + times.size
        for i in range(size):
            for time, sign in ((entry[i], 1.0), (exit[i], -1.0)):
                if time > horizon:
                    continue
                j = 0
                w = 1.0
                if time > 0:
                    j = places[count]
                    w = math.exp(follow(rates, sums, stratum[i], age[i], year[i], time)[1])
                    count += 1
                changes[j, _CHANGE_IN_ROWS] += sign
                changes[j, _CHANGE_IN_WEIGHT] += sign * weights[i] * w
                if sign < 0 and event[i] > 0:
                    changes[j, _DYING_ROWS] += 1
                    changes[j, _DEATHS] += weights[i] * w
                    changes[j, _SQUARES] += weights[i] * factor[i] * w * w

        # Sum the weights over the risk set, one span of time after another.
        at_risk = np.zeros(grid.size)
        last = 1
        for span in range(edges.size - 1):
            low = edges[span]
            high = edges[span + 1]
            first = last
            while last < grid.size and grid[last] <= high:
                last += 1
            if last > first:
                within = grid[first:last]
                part = at_risk[first:last]
                span_sums(rates, sums, stratum, age, year, entry, exit, weights, low, high, within, False, part)
        _product_limit(grid, at_risk, changes, start * tolerance, latest_times, out[group])


def net_curves(
    paths: CellPaths,
    follow_up: tuple[Vector | None, Vector, Vector],
    weights: tuple[Vector | None, Vector | None],
    groups: tuple[Index, Index, Index],
    start: float,
    times: Vector,
    round_off: float,
) -> OutBlocks:
    """Return for each group the rows ESTIMATE, ERROR and GAP at `times`, which increase, given survival to `start`.

    Parameters
    ----------
    paths
        The first arguments of the `lexis` kernels.
    follow_up
        The entries, exits and events.
    weights
        The frequencies; and factors, which weight a patient without making them many.
    groups
        An order of the rows, and where each group begins and ends in it. Groups may overlap.
    round_off
        Times that differ by less than this fraction are equal.
    """
    rates, _, _, age, year = paths
    _, exits, _ = follow_up
    _, firsts, lasts = groups
    tolerance = 1 + round_off
    edges = span_edges(rates, age, year, exits, times[-1] * tolerance, False)
    columns = (np.empty(0) if column is None else column for column in (*follow_up, *weights))
    threads = int((lasts - firsts).sum()) // 500
    out = np.empty((firsts.size, 3, times.size))
    in_parallel(_net_curves, threads, *paths, *columns, *groups, edges, start, times, tolerance, out)
    return out
