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
    """ΔH becomes log(1 + b·ΔH)/b."""
    for i in steps(0, times * BLOCK, WIDTH):
        x = b * get(scratch, _FIRST_TIME, i)
        put(scratch, _FIRST_TIME, i, log_one_plus(x, 1.0 + x) * (1.0 / b))


@traced
def _survive(scratch: Memory, times: int) -> None:
    for row in steps(_FIRST_TIME, _FIRST_TIME + times):
        for i in steps(0, BLOCK, WIDTH):
            put(scratch, row, i, exp(-get(scratch, _MEAN, i) * get(scratch, row, i)))


@traced
def _combine(scratch: Memory, places: Memory, factors: Memory, first: int, end: int) -> None:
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
    scratch = new_scratch((_FIRST_TIME + times.size) * BLOCK)
    last_row, last_column = rates.shape[1] - 1, rates.shape[2] - 1
    while True:
        first = claim(counter) * _CHUNK
        if first >= age.size:
            return
        for start in range(first, min(first + _CHUNK, age.size), BLOCK):
            count = min(BLOCK, age.size - start)
            for lane in range(count):
                i = start + lane
                row, column = min(max(int(year[i]), 0), last_row), min(max(int(age[i]), 0), last_column)
                entered = cumulative = 0.0
                j = 0
                while j < times.size:
                    new_year = row + 1 - year[i] if row < last_row else math.inf
                    birthday = column + 1 - age[i] if column < last_column else math.inf
                    rate, leaves = rates[stratum[i], row, column], min(new_year, birthday)
                    while j < times.size and times[j] <= leaves:
                        scratch[(_FIRST_TIME + j) * BLOCK + lane] = cumulative + rate * (times[j] - entered)
                        j += 1
                    cumulative, entered = cumulative + rate * (leaves - entered), leaves
                    row, column = row + (new_year <= birthday), column + (birthday <= new_year)
            copy_numbers(mean, start, scratch, _MEAN * BLOCK, count)
            if b > 0:
                _mix_over_frailty(scratch, times.size, b)
            _survive(scratch, times.size)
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
    """A sparse matrix, by compressed rows, times each patient's expected survival at the rising `times`.

    `patients` holds their strata, ages and years as in `lexis`, and the means of their frailties, whose scale is b.
    """
    out = np.empty((len(matrix[0]) - 1, patients[0].size))
    in_parallel(_sums, out.shape[1] // _CHUNK, rates, *patients, b, times, *matrix, out)
    return out
