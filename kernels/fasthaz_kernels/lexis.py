"""Follow patients through a life table. Each moves along age + t and year + t, and changes cell at whole numbers.

`rates` has shape (strata, years, ages). Ages and years count from the table's first, and stay in its last once past it.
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
RATE, CUMULATIVE = range(2)  # The rows that `integrate` returns.
_CHUNK = 8192
_ROUNDING = 1e-9  # Years. An exit this close to a birthday is on it, and so in the earlier cell.


def diagonal_sums(rates: Blocks) -> OutBlocks:
    """Return, for each cell, the sum of the rates before it on its diagonal: a year earlier and younger, and so on."""
    sums = np.zeros_like(rates)
    for year in range(1, rates.shape[1]):
        sums[:, year, 1:] = sums[:, year - 1, :-1] + rates[:, year - 1, :-1]
    return sums


@inline
def rate_in_cell(rates: Blocks, stratum: int, whole_age: int, whole_year: int) -> float:
    """Return the rate of a cell, or of the nearest one if it is outside the table."""
    row = min(max(whole_year, 0), rates.shape[1] - 1)
    column = min(max(whole_age, 0), rates.shape[2] - 1)
    rate: float = pointer_to(rates)[np.uint64((stratum * rates.shape[1] + row) * rates.shape[2] + column)]
    return rate


@inline
def cell_at(rates: Blocks, stratum: int, age: float, year: float, t: float) -> tuple[float, float]:
    """Return the rate just after time t, and the time at which the patient leaves that cell."""
    whole_age = math.floor(age + t + _ROUNDING)
    whole_year = math.floor(year + t + _ROUNDING)
    return rate_in_cell(rates, stratum, whole_age, whole_year), min(whole_age + 1 - age, whole_year + 1 - year)


@subroutine
def _follow_cell_by_cell(rates: Blocks, stratum: int, age: float, year: float, end: float) -> tuple[float, float]:
    """Do the same as `follow`, for a patient who is outside the table at some time."""
    t = 0.0
    cumulative = 0.0
    while True:
        rate, next_cell = cell_at(rates, stratum, age, year, t)
        if next_cell >= end - _ROUNDING:
            return rate, cumulative + rate * (end - t)
        cumulative += rate * (next_cell - t)
        t = next_cell


@inline
def follow(rates: Blocks, sums: Blocks, stratum: int, age: float, year: float, end: float) -> tuple[float, float]:
    """Return the rate of the last cell lived in by time `end`, and the integral of the rate up to then.

    Each year of follow-up has the same three stretches: until the first of birthday and new year, until the second,
    and the rest. Each stretch runs down one diagonal of the table, so whole years are differences of `sums`.
    """
    whole_age = int(age)
    whole_year = int(year)
    years = int(max(end - _ROUNDING, 0.0))
    if (age < 0) | (year < 0) | (whole_age + years + 1 >= rates.shape[2]) | (whole_year + years + 1 >= rates.shape[1]):
        return _follow_cell_by_cell(rates, stratum, age, year, end)
    birthday = whole_age + 1 - age
    new_year = whole_year + 1 - year
    first_change = min(birthday, new_year)
    second_change = max(birthday, new_year)
    last_year = end - years  # The part of it that is lived.

    # Cells are offsets into the flat table. They are unsigned, so that Numba does not test for a negative index.
    flat_rates = pointer_to(rates)
    flat_sums = pointer_to(sums)
    one_age = np.uint64(1)
    one_year = np.uint64(rates.shape[2])
    whole_years = np.uint64(years) * (one_year + one_age)
    first = np.uint64((stratum * rates.shape[1] + whole_year) * rates.shape[2] + whole_age)
    second = first + (one_age if birthday < new_year else one_year)
    third = first + one_year + one_age

    in_first = first_change * (flat_sums[first + whole_years] - flat_sums[first])
    in_first += flat_rates[first + whole_years] * min(last_year, first_change)
    in_second = (second_change - first_change) * (flat_sums[second + whole_years] - flat_sums[second])
    in_second += flat_rates[second + whole_years] * max(min(last_year, second_change) - first_change, 0.0)
    in_third = (1 - second_change) * (flat_sums[third + whole_years] - flat_sums[third])
    in_third += flat_rates[third + whole_years] * max(last_year - second_change, 0.0)

    past_birthday = np.uint64(last_year - _ROUNDING > birthday)
    past_new_year = np.uint64(last_year - _ROUNDING > new_year)
    last_cell = first + whole_years + past_birthday * one_age + past_new_year * one_year
    return flat_rates[last_cell], in_first + in_second + in_third


@kernel
def _integrate(
    counter: OutIndex,
    rates: Blocks,
    sums: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    ends: Vector,
    out: OutMatrix,
) -> None:
    """Follow each patient to their own one of `ends`, or all to the same time if there is only one."""
    while True:
        first = claim(counter) * _CHUNK
        if first >= age.size:
            return
        for i in range(first, min(first + _CHUNK, age.size)):
            end = ends[min(i, ends.size - 1)]
            out[RATE, i], out[CUMULATIVE, i] = follow(rates, sums, stratum[i], age[i], year[i], end)


def integrate(rates: Blocks, sums: Blocks, stratum: Index, age: Vector, year: Vector, end: Vector | float) -> OutMatrix:
    """Return each patient's RATE at time `end`, and their CUMULATIVE hazard from diagnosis to then."""
    out = np.empty((2, age.size))
    in_parallel(_integrate, age.size // _CHUNK, rates, sums, stratum, age, year, np.ascontiguousarray(end, float), out)
    return out


@kernel
def _time_to_reach(
    rates: Blocks, stratum: Index, age: Vector, year: Vector, target: Vector, horizon: float, out: OutVector
) -> None:
    for i in range(age.size):
        out[i] = math.inf
        remaining = target[i]
        t = 0.0
        while t < horizon:
            rate, next_cell = cell_at(rates, stratum[i], age[i], year[i], t)
            in_cell = rate * (next_cell - t)
            if in_cell > remaining:
                out[i] = t + remaining / rate
                break
            remaining -= in_cell
            t = next_cell


def time_to_reach(
    rates: Blocks, _: Blocks, stratum: Index, age: Vector, year: Vector, target: Vector, horizon: float
) -> OutVector:
    """Find when each patient's cumulative hazard reaches its target. Infinity may stand for any time past `horizon`."""
    out = np.empty(age.size)
    _time_to_reach(rates, stratum, age, year, target, horizon, out)
    return out
