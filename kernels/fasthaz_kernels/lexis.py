"""Follow patients through a life table. Each moves along age + t and year + t, and changes cell at whole numbers.

`rates` has shape (strata, years, ages). Ages and years count from its first, and stay in its last once past it.
"""

import math

import numpy as np

from fasthaz_kernels.jit import Blocks, Index, OutIndex, OutMatrix, Vector, inline, kernel
from fasthaz_kernels.threads import claim, in_parallel

RATE, CUMULATIVE, PEAK = range(3)
_CHUNK = 8192
_ROUNDING = 1e-9  # Years. An exit this close to a birthday is on it, and so in the earlier cell.


@inline
def cell_at(rates: Blocks, stratum: int, age: float, year: float, t: float) -> tuple[float, float]:
    """The rate just after time t, and the time at which that cell is left."""
    whole_age, whole_year = math.floor(age + t + _ROUNDING), math.floor(year + t + _ROUNDING)
    row, column = min(max(whole_year, 0), rates.shape[1] - 1), min(max(whole_age, 0), rates.shape[2] - 1)
    return rates[stratum, row, column], min(whole_age + 1 - age, whole_year + 1 - year)


@inline
def follow(
    rates: Blocks, stratum: int, age: float, year: float, start: float, end: float
) -> tuple[float, float, float]:
    """From `start` to `end`: the last rate, the integral, and the highest rate."""
    whole_age, whole_year = math.floor(age + start + _ROUNDING), math.floor(year + start + _ROUNDING)
    birthday, new_year = whole_age + 1 - age, whole_year + 1 - year
    t, cumulative, peak = start, 0.0, 0.0
    while True:
        rate = rates[stratum, min(max(whole_year, 0), rates.shape[1] - 1), min(max(whole_age, 0), rates.shape[2] - 1)]
        peak, change = max(peak, rate), min(birthday, new_year)
        if change >= end - _ROUNDING:
            return rate, cumulative + rate * (end - t), peak
        cumulative, t = cumulative + rate * (change - t), change
        older, later = birthday <= change + _ROUNDING, new_year <= change + _ROUNDING
        whole_age, birthday = whole_age + older, birthday + older
        whole_year, new_year = whole_year + later, new_year + later


@kernel
def _integrate(
    counter: OutIndex,
    rates: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    start: Vector,
    end: Vector,
    out: OutMatrix,
) -> None:
    while True:
        first = claim(counter) * _CHUNK
        if first >= age.size:
            return
        for i in range(first, min(first + _CHUNK, age.size)):
            begin, finish = start[min(i, start.size - 1)], end[min(i, end.size - 1)]
            out[RATE, i], out[CUMULATIVE, i], out[PEAK, i] = follow(rates, stratum[i], age[i], year[i], begin, finish)


def integrate(
    rates: Blocks, stratum: Index, age: Vector, year: Vector, start: Vector | float, end: Vector | float
) -> OutMatrix:
    """The rows RATE, CUMULATIVE and PEAK for each patient."""
    out = np.empty((3, age.size))
    ends = (np.ascontiguousarray(time, float) for time in (start, end))
    in_parallel(_integrate, age.size // _CHUNK, rates, stratum, age, year, *ends, out)
    return out
