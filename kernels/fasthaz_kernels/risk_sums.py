"""Sum exp(ΔH(t)), or ΔH(t), over the risk set at every time of a grid, in near-linear time.

ΔH is a patient's cumulative population hazard. In a life-table cell it is linear in t, so exp(ΔH) is a power series.
Time is cut into spans short enough for `_TERMS` terms to reach the last bit. A patient's series is added to a running
sum where they enter a cell, and taken out where they leave it. The sum over the risk set is then one polynomial,
whatever the number of patients.
"""

import math

import numpy as np

from fasthaz_kernels.grids import count_up_to, guide_table
from fasthaz_kernels.jit import Blocks, Index, OutIndex, OutVector, Vector, inline, kernel, subroutine
from fasthaz_kernels.lanes import NARROW, Lanes, Memory, get_narrow, new_scratch, put
from fasthaz_kernels.lexis import cell_at, follow
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import pick, traced, widened

_TERMS = 16  # rate × time from the span's middle is at most 1/2, and 2^−16/16! is under 1e-18.
_INVERSES = tuple(1 / (k + 1) for k in range(_TERMS))


@traced
def _add_powers(changes: Memory, first: int, last: int, term: float, rate: float) -> None:
    """Add term·rate^k, for each k below `_TERMS`, to row `first`, and take it from row `last`."""
    powers: Lanes = widened(term, 1)
    while powers.width < _TERMS:  # Each round doubles the number of powers.
        powers = pick(powers, range(2 * powers.width), powers * rate)
        rate = rate * rate
    for k in range(0, _TERMS, NARROW):
        some = pick(powers, range(k, k + NARROW))
        put(changes, 0, first * _TERMS + k, get_narrow(changes, 0, first * _TERMS + k) + some)
        put(changes, 0, last * _TERMS + k, get_narrow(changes, 0, last * _TERMS + k) - some)


@inline
def _add_series(
    changes: OutVector, first: int, last: int, weight: float, rate: float, at_middle: float, linear: bool
) -> None:
    """Count a patient from row `first` to before row `last`. In their cell, ΔH = at_middle + rate·(t − middle)."""
    if linear:
        for k, term in enumerate((weight * at_middle, weight * rate)):
            changes[2 * first + k] += term
            changes[2 * last + k] -= term
    else:
        _add_powers(changes, first, last, weight * math.exp(at_middle), rate)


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
    """Compute the sums at `times`, which lie in the one span from just after `start` up to `end`."""
    terms = 2 if linear else _TERMS
    middle = 0.5 * (start + end)
    scale = times.size / (end - start)
    guide = guide_table(times, start, scale)

    # Each row holds the change, at one of the times, in the coefficients of the risk set's polynomial.
    changes = new_scratch((times.size + 1) * terms)
    for i in range(exit.size):
        if exit[i] <= start or entry[i] >= end:
            continue
        t = max(start, entry[i])
        stop = min(end, exit[i])
        cumulative = follow(rates, sums, stratum[i], age[i], year[i], t)[1] if t > 0 else 0.0
        row = count_up_to(times, guide, start, scale, t)
        while t < stop:
            rate, next_cell = cell_at(rates, stratum[i], age[i], year[i], t)
            leaves = min(next_cell, stop)
            next_row = count_up_to(times, guide, start, scale, leaves)
            if next_row > row:
                _add_series(changes, row, next_row, weights[i], rate, cumulative + rate * (middle - t), linear)
            cumulative += rate * (leaves - t)
            t = leaves
            row = next_row

    # Horner's rule, with the factorials of the exponential series.
    coefficients = np.zeros(terms)
    for row in range(times.size):
        offset = times[row] - middle
        value = 0.0
        for k in range(terms - 1, -1, -1):
            coefficients[k] += changes[row * terms + k]
            value = coefficients[k] + value * (offset * _INVERSES[k])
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
    """Share the spans among threads. `firsts` says where in the grid each span begins."""
    while True:
        span = claim(counter)
        if span >= edges.size - 1:
            return
        first = firsts[span]
        last = firsts[span + 1]
        if last > first:
            start = edges[span]
            end = edges[span + 1]
            times = grid[first:last]
            span_sums(rates, sums, stratum, age, year, entry, exit, weights, start, end, times, linear, out[first:last])


def span_edges(rates: Blocks, age: Vector, year: Vector, exit: Vector, last: float, linear: bool) -> Vector:
    """Cut the time from 0 to `last` so finely that no rate these patients meet adds more than 1 to ΔH in a span."""
    peak_rate = 1.0
    if not linear:
        first_year = max(min(int(year.min()), rates.shape[1] - 1), 0)
        oldest = max(int((age + exit).max()), 0)
        peak_rate = max(1.0, rates[:, first_year:, : oldest + 1].max())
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
    """Return Σ weight·exp(ΔH(t)), or with `linear` Σ weight·ΔH(t), over those with entry < t ≤ exit, for each t."""
    out = np.zeros(grid.size)
    edges = span_edges(rates, age, year, exit, min(float(grid[-1]), float(exit.max())), linear)
    firsts = np.searchsorted(grid, edges, "right")
    patients = (rates, sums, stratum, age, year, entry, exit, weights)
    in_parallel(_risk_sums, exit.size // 2000, *patients, edges, firsts, grid, linear, out)
    return out
