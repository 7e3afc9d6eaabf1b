"""Weighted sums of each patient's expected survival at many times, from one walk through the life table."""

import math
from typing import Any

import numpy as np

from fasthaz_kernels.elementary import exp, log_one_plus
from fasthaz_kernels.jit import Blocks, Index, OutIndex, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, broadcast, copy_numbers, get, new_scratch, put
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, summed, traced

_MEAN, _SUM, _FIRST_TIME = range(3)  # Rows of the scratch block.
_CHUNK = 16 * BLOCK


@traced
def _mix_over_frailty(scratch: Memory, times: int, b: float) -> None:
    """Replace each cumulative hazard ΔH by log(1 + b·ΔH)/b, its value under a Gamma frailty of scale b."""
    for i in steps(0, times * BLOCK, WIDTH):
        x = b * get(scratch, _FIRST_TIME, i)
        put(scratch, _FIRST_TIME, i, log_one_plus(x, 1.0 + x) * (1.0 / b))


@traced
def _to_survival(scratch: Memory, times: int) -> None:
    """Replace each cumulative hazard H by exp(−μ·H), where μ is the mean of the patient's frailty."""
    for row in steps(_FIRST_TIME, _FIRST_TIME + times):
        for i in steps(0, BLOCK, WIDTH):
            put(scratch, row, i, exp(-get(scratch, _MEAN, i) * get(scratch, row, i)))


@traced
def _combine(scratch: Memory, places: Memory, factors: Memory, first: int, end: int) -> None:
    """Multiply each patient's survival at all times by one row of the sparse matrix."""

    def total(i: int) -> Any:
        return summed(first, end, broadcast(0.0), lambda j: factors[j] * get(scratch, _FIRST_TIME + places[j], i))

    for i in steps(0, BLOCK, WIDTH):
        put(scratch, _SUM, i, total(i))


@kernel
def _sums(
    counter: OutIndex,
    rates: Blocks,
    stratum: Index,
    age: Vector,
    year: Vector,
    mean: Vector,
    b: float,
    times: Vector,
    starts: Index,
    places: Index,
    factors: Vector,
    out: OutMatrix,
) -> None:
    """Follow each block of patients through the life table, and apply the matrix to their expected survival."""
    scratch = new_scratch((_FIRST_TIME + times.size) * BLOCK)
    last_row = rates.shape[1] - 1  # Rows are calendar years, and columns are ages.
    last_column = rates.shape[2] - 1
    while True:
        first = claim(counter) * _CHUNK
        if first >= age.size:
            return
        for start in range(first, min(first + _CHUNK, age.size), BLOCK):
            count = min(BLOCK, age.size - start)
            for lane in range(count):
                i = start + lane
                row = min(max(int(year[i]), 0), last_row)
                column = min(max(int(age[i]), 0), last_column)
                entered = 0.0  # The time at which the patient entered this cell.
                cumulative = 0.0
                j = 0
                while j < times.size:
                    new_year = row + 1 - year[i] if row < last_row else math.inf
                    birthday = column + 1 - age[i] if column < last_column else math.inf
                    rate = rates[stratum[i], row, column]
                    leaves = min(new_year, birthday)
                    while j < times.size and times[j] <= leaves:
                        scratch[(_FIRST_TIME + j) * BLOCK + lane] = cumulative + rate * (times[j] - entered)
                        j += 1
                    cumulative += rate * (leaves - entered)
                    entered = leaves
                    row += new_year <= birthday
                    column += birthday <= new_year
            copy_numbers(mean, start, scratch, _MEAN * BLOCK, count)
            if b > 0:
                _mix_over_frailty(scratch, times.size, b)
            _to_survival(scratch, times.size)
            for k in range(len(out)):
                _combine(scratch, places, factors, starts[k], starts[k + 1])
                copy_numbers(scratch, _SUM * BLOCK, out, k * age.size + start, count)


def survival_sums(
    rates: Blocks,
    patients: tuple[Index, Vector, Vector, Vector],
    b: float,
    times: Vector,
    matrix: tuple[Index, Index, Vector],
) -> OutMatrix:
    """Multiply a sparse matrix, in compressed rows, by each patient's expected survival at the rising `times`.

    `patients` holds their strata, ages and years as in `lexis`, and the means of their frailties, whose scale is b.
    """
    out = np.empty((len(matrix[0]) - 1, patients[0].size))
    in_parallel(_sums, out.shape[1] // _CHUNK, rates, *patients, b, times, *matrix, out)
    return out
