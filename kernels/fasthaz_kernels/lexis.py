"""Follow patients through a life table. Each moves along age + t and year + t, and changes cell at whole numbers.

`rates` has shape (strata, years, ages). Ages and years count from its first, and stay in its last once past it.
"""

import math

import numpy as np

from fasthaz_kernels.jit import (
    Blocks,
    Index,
    OutBlocks,
    OutIndex,
    OutMatrix,
    OutVector,
    Vector,
    inline,
    kernel,
    subroutine,
)
from fasthaz_kernels.lanes import pointer_to
from fasthaz_kernels.threads import claim, in_parallel

# The rates, their `diagonal_sums`, and each patient's stratum, age and year at diagnosis.
CellPaths = tuple[Blocks, Blocks, Index, Vector, Vector]
RATE, CUMULATIVE = range(2)
_CHUNK = 8192
_ROUNDING = 1e-9  # Years. An exit this close to a birthday is on it, and so in the earlier cell.


def diagonal_sums(rates: Blocks) -> OutBlocks:
    """For each cell, the sum of the rates before it on its diagonal: a year earlier and younger, and so on."""
    sums = np.zeros_like(rates)
    for year in range(1, rates.shape[1]):
        sums[:, year, 1:] = sums[:, year - 1, :-1] + rates[:, year - 1, :-1]
    return sums


@inline
def cell_at(rates: Blocks, stratum: int, age: float, year: float, t: float) -> tuple[float, float]:
    """The rate just after time t, and the time at which that cell is left."""
    whole_age, whole_year = math.floor(age + t + _ROUNDING), math.floor(year + t + _ROUNDING)
    row, column = min(max(whole_year, 0), rates.shape[1] - 1), min(max(whole_age, 0), rates.shape[2] - 1)
    return rates[stratum, row, column], min(whole_age + 1 - age, whole_year + 1 - year)


@subroutine
def _walk(rates: Blocks, stratum: int, age: float, year: float, end: float) -> tuple[float, float]:
    t = cumulative = 0.0
    while True:
        rate, change = cell_at(rates, stratum, age, year, t)
        if change >= end - _ROUNDING:
            return rate, cumulative + rate * (end - t)
        cumulative, t = cumulative + rate * (change - t), change


@inline
def follow(rates: Blocks, sums: Blocks, stratum: int, age: float, year: float, end: float) -> tuple[float, float]:
    """The rate of the last cell lived in by time `end`, and the integral of the rate up to then.

    Each year of follow-up has the same three stretches: until the first of birthday and new year, until the second,
    and the rest. Each stretch runs down one diagonal of the table, so whole years are differences of `sums`.
    """
    whole_age, whole_year, years = int(age), int(year), int(max(end - _ROUNDING, 0.0))
    if (age < 0) | (year < 0) | (whole_age + years + 1 >= rates.shape[2]) | (whole_year + years + 1 >= rates.shape[1]):
        return _walk(rates, stratum, age, year, end)
    birthday, new_year = whole_age + 1 - age, whole_year + 1 - year
    first, second, rest = min(birthday, new_year), max(birthday, new_year), end - years
    rate, below, row = pointer_to(rates), pointer_to(sums), np.uint64(rates.shape[2])
    start = np.uint64((stratum * rates.shape[1] + whole_year) * rates.shape[2] + whole_age)
    aside, onward = start + (np.uint64(1) if birthday < new_year else row), start + row + np.uint64(1)
    jump = np.uint64(years) * (row + np.uint64(1))
    cumulative = first * (below[start + jump] - below[start]) + rate[start + jump] * min(rest, first)
    cumulative += (second - first) * (below[aside + jump] - below[aside]) + rate[aside + jump] * max(
        min(rest, second) - first, 0.0
    )
    cumulative += (1 - second) * (below[onward + jump] - below[onward]) + rate[onward + jump] * max(rest - second, 0.0)
    last = start + jump + np.uint64(rest - _ROUNDING > birthday) + np.uint64(rest - _ROUNDING > new_year) * row
    return rate[last], cumulative


@kernel
def _integrate(
    counter: OutIndex,
    rates: Blocks,
    sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    end: Vector,
    out: OutMatrix,
) -> None:
    while True:
        first = claim(counter) * _CHUNK
        if first >= age.size:
            return
        for i in range(first, min(first + _CHUNK, age.size)):
            out[RATE, i], out[CUMULATIVE, i] = follow(
                rates, sums, stratum[i], age[i], year[i], end[min(i, end.size - 1)]
            )


def integrate(rates: Blocks, sums: Blocks, stratum: Index, age: Vector, year: Vector, end: Vector | float) -> OutMatrix:
    """The rows RATE and CUMULATIVE for each patient, from diagnosis to `end`."""
    out = np.empty((2, age.size))
    in_parallel(_integrate, age.size // _CHUNK, rates, sums, stratum, age, year, np.ascontiguousarray(end, float), out)
    return out


@kernel
def _time_to_reach(
    rates: Blocks, stratum: Index, age: Vector, year: Vector, target: Vector, horizon: float, out: OutVector
) -> None:
    for i in range(age.size):
        t, left, out[i] = 0.0, target[i], math.inf
        while t < horizon:
            rate, change = cell_at(rates, stratum[i], age[i], year[i], t)
            if rate * (change - t) > left:
                out[i] = t + left / rate
                break
            t, left = change, left - rate * (change - t)


def time_to_reach(
    rates: Blocks, _: Blocks, stratum: Index, age: Vector, year: Vector, target: Vector, horizon: float
) -> OutVector:
    """When each patient's cumulative hazard reaches its target. Infinity may stand for any time past `horizon`."""
    out = np.empty(age.size)
    _time_to_reach(rates, stratum, age, year, target, horizon, out)
    return out
