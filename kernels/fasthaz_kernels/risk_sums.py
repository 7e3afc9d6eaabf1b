"""Sums over the risk set of exp(ΔH(t)), or of ΔH(t), at every time of a grid, in near-linear time.

Within a life-table cell ΔH is linear in t, so exp(ΔH) is a power series. Time is cut into spans short enough for
`_TERMS` terms to reach the last bit. A patient's series is added to a running sum where they enter a cell, and taken
out where they leave it. The sum over the risk set is then one polynomial, whatever its size.
"""

import math

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, OutIndex, OutVector, Vector, inline, kernel, subroutine
from fasthaz_kernels.lanes import NARROW, Lanes, Memory, get_narrow, new_scratch, put
from fasthaz_kernels.lexis import cell_at, follow
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import pick, traced, widened

_TERMS = 16  # rate × time from the span's middle is at most 1/2, and 2^−16/16! is under 1e-18.
_INVERSES = tuple(1 / (k + 1) for k in range(_TERMS))


@traced
def _add_powers(changes: Memory, first: int, last: int, term: float, rate: float) -> None:
    """Add term·rate^k to row `first`, and take it from row `last`."""
    lanes: Lanes = widened(term, 1)
    while lanes.width < _TERMS:
        lanes, rate = pick(lanes, range(2 * lanes.width), lanes * rate), rate * rate
    for k in range(0, _TERMS, NARROW):
        some = pick(lanes, range(k, k + NARROW))
        put(changes, 0, first * _TERMS + k, get_narrow(changes, 0, first * _TERMS + k) + some)
        put(changes, 0, last * _TERMS + k, get_narrow(changes, 0, last * _TERMS + k) - some)


@inline
def _add_series(
    changes: OutVector, first: int, last: int, weight: float, rate: float, level: float, linear: bool
) -> None:
    """Count a patient from row `first` to before row `last`. In their cell, ΔH = level + rate·(t − middle)."""
    if linear:
        for k, term in enumerate((weight * level, weight * rate)):
            changes[2 * first + k] += term
            changes[2 * last + k] -= term
    else:
        _add_powers(changes, first, last, weight * math.exp(level), rate)


@inline
def _after(grid: Vector, guide: OutIndex, start: float, scale: float, t: float) -> int:
    """How many times of the grid are at or before t."""
    bucket = min(max(int((t - start) * scale), 0), guide.size - 2)
    low, high = guide[bucket], guide[bucket + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if grid[middle] <= t else (low, middle)
    return int(low)


@subroutine
def span_sums(
    rates: Blocks,
    sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    entry: Vector,
    exit: Vector,
    weights: Vector,
    start: float,
    end: float,
    times: Vector,
    linear: bool,
    out: OutVector,
) -> None:
    """The sums at `times`, which lie in one span: after `start`, up to `end`."""
    terms = 2 if linear else _TERMS
    middle, scale = 0.5 * (start + end), times.size / (end - start)
    guide = np.zeros(times.size + 2, np.int64)
    for t in times:
        guide[min(max(int((t - start) * scale), 0), times.size) + 1] += 1
    for bucket in range(times.size + 1):
        guide[bucket + 1] += guide[bucket]

    changes = new_scratch((times.size + 1) * terms)
    for i in range(exit.size):
        if exit[i] <= start or entry[i] >= end:
            continue
        t, stop = max(start, entry[i]), min(end, exit[i])
        level = follow(rates, sums, stratum[i], age[i], year[i], t)[1] if t > 0 else 0.0
        row = _after(times, guide, start, scale, t)
        while t < stop:
            rate, change = cell_at(rates, stratum[i], age[i], year[i], t)
            change = min(change, stop)
            next_row = _after(times, guide, start, scale, change)
            if next_row > row:
                _add_series(changes, row, next_row, weights[i], rate, level + rate * (middle - t), linear)
            t, row, level = change, next_row, level + rate * (change - t)

    running = np.zeros(terms)
    for row in range(times.size):
        value, offset = 0.0, times[row] - middle
        for k in range(terms - 1, -1, -1):
            running[k] += changes[row * terms + k]
            value = running[k] + value * (offset * _INVERSES[k])
        out[row] = value


@kernel
def _risk_sums(
    counter: OutIndex,
    rates: Blocks,
    sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    entry: Vector,
    exit: Vector,
    weights: Vector,
    edges: Vector,
    firsts: Index,
    grid: Vector,
    linear: bool,
    out: OutVector,
) -> None:
    while True:
        span = claim(counter)
        if span >= edges.size - 1:
            return
        start, end, first, last = edges[span], edges[span + 1], firsts[span], firsts[span + 1]
        if last > first:
            times, part = grid[first:last], out[first:last]
            span_sums(rates, sums, stratum, age, year, entry, exit, weights, start, end, times, linear, part)


def span_edges(rates: Blocks, age: Vector, year: Vector, exit: Vector, last: float, linear: bool) -> Vector:
    """Cuts from 0 to `last`, so close that no rate these patients meet adds more than 1 to ΔH between two."""
    first_year, oldest = max(min(int(year.min()), rates.shape[1] - 1), 0), max(int((age + exit).max()), 0)
    peak_rate = 1.0 if linear else max(1.0, rates[:, first_year:, : oldest + 1].max())
    return np.linspace(0.0, last, 1 + math.ceil(last * peak_rate))


def risk_sums(
    rates: Blocks,
    sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    entry: Vector,
    exit: Vector,
    weights: Vector,
    grid: Vector,
    linear: bool,
) -> OutVector:
    """Σ weight·exp(ΔH(t)), or with `linear` Σ weight·ΔH(t), over the patients with entry < t ≤ exit, for each t."""
    out = np.zeros(grid.size)
    edges = span_edges(rates, age, year, exit, min(float(grid[-1]), float(exit.max())), linear)
    firsts = np.searchsorted(grid, edges, "right")
    patients = (rates, sums, stratum, age, year, entry, exit, weights)
    in_parallel(_risk_sums, exit.size // 2000, *patients, edges, firsts, grid, linear, out)
    return out
