"""What the quadrature needs of a family with linear predictors: each death's hazard, and each cluster's total."""

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, fill_terms
from fasthaz_kernels.clusters.nodes import GRADIENT, HAZARD, WEIGHT
from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Index, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import (
    BLOCK,
    WIDTH,
    Lanes,
    Memory,
    broadcast,
    copy_numbers,
    get,
    new_scratch,
    put,
    total,
    where,
)
from fasthaz_kernels.predictors import FIRST_COLUMN, ONES, C, K, S, Y
from fasthaz_kernels.tracing import steps, summed, traced

# Scratch rows. Four hold the derivatives of weight·H_E by the predictors, and four those of δ·t·h_E.
_PLACE, _SCALE, _OF_CUMULATIVE, _OF_HAZARD = TERM_ROWS, TERM_ROWS + 1, TERM_ROWS + 2, TERM_ROWS + 6
_DATA = _OF_HAZARD + 4 - ONES


def _predictor(scratch: Memory, i: int, which: int, starts: Memory, columns: Memory, coefficients: Memory) -> Lanes:
    def term(j: int) -> Lanes:
        return coefficients[j] * get(scratch, _DATA + columns[j], i)

    return summed(starts[which], starts[which + 1], broadcast(0.0), term)


@traced
def _fill_cumulative(
    baseline: int,
    s: float,
    scratch: Memory,
    weights: Memory,
    block: int,
    starts: Memory,
    columns: Memory,
    coefficients: Memory,
) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, _predictor(scratch, i, Y, starts, columns, coefficients))
    fill_terms(baseline, scratch, BLOCK, s)
    for i in steps(0, BLOCK, WIDTH):
        scale = exp(_predictor(scratch, i, C, starts, columns, coefficients) + get(scratch, standard.SHIFT, i))
        put(scratch, _SCALE, i, scale)
        for which, row in ((Y, standard.HAZARD), (C, standard.CUMULATIVE), (S, standard.CUMULATIVE_S)):
            put(scratch, _OF_CUMULATIVE + which, i, get(weights, block, i) * scale * get(scratch, row, i))


@traced
def _fill_deaths(
    scratch: Memory, deaths: Memory, length: int, first: int, starts: Memory, columns: Memory, coefficients: Memory
) -> None:
    for i in steps(0, BLOCK, WIDTH):
        per_k = get(scratch, standard.HAZARD, i) * get(scratch, _SCALE, i)
        delta = get(deaths, 0, WEIGHT * length + first + i)
        hazard = per_k * _predictor(scratch, i, K, starts, columns, coefficients)
        put(deaths, 0, HAZARD * length + first + i, hazard)
        slopes = hazard * get(scratch, standard.PSI_Y, i), hazard, per_k, hazard * get(scratch, standard.PSI_S, i)
        for which, slope in zip((Y, C, K, S), slopes, strict=True):
            put(scratch, _OF_HAZARD + which, i, delta * slope)
    for which in (Y, C, K, S):
        for j in steps(starts[which], starts[which + 1]):
            for i in steps(0, BLOCK, WIDTH):
                slope = get(scratch, _OF_HAZARD + which, i) * get(scratch, _DATA + columns[j], i)
                put(deaths, 0, (GRADIENT + j) * length + first + i, slope)


@traced
def _add_totals(
    scratch: Memory, start: int, whole: int, end: int, starts: Memory, columns: Memory, out: Memory, at: int
) -> None:
    """Add up the block's rows from `start` to `end`, which fill `whole` sets of lanes and part of one more."""
    rest = start + whole * WIDTH

    def add(slot: int, which: int, column: int) -> None:
        def term(i: int) -> Lanes:
            return get(scratch, _OF_CUMULATIVE + which, i) * get(scratch, _DATA + column, i)

        last = where(get(scratch, _PLACE, 0) < end - rest, term(rest), 0.0)
        out[at + slot] = out[at + slot] + total(summed(0, whole, last, lambda k: term(start + k * WIDTH)))

    add(0, C, ONES)
    for which in (Y, C, S):
        for j in steps(starts[which], starts[which + 1]):
            add(1 + j, which, columns[j])


@kernel
def fill_hazards(
    baseline: int,
    data: Blocks,
    weights: Vector,
    codes: Index,
    starts: Index,
    columns: Index,
    coefficients: Vector,
    deaths: OutMatrix,
    totals: OutMatrix,
) -> None:
    """Predictor p has the slots from `starts[p]` to `starts[p + 1]`: each a coefficient of a row of `data`.

    The rows start with the deaths, whose δ is in `deaths` already. `codes` gives each row's cluster.
    """
    rows, length = data.shape[1], deaths.shape[1]
    scratch = new_scratch((_DATA + rows + 1) * BLOCK)
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    for i in range(BLOCK):
        scratch[_PLACE * BLOCK + i], scratch[(_DATA + ONES) * BLOCK + i] = i, 1.0
    for block in range(len(data)):
        first, skipped = block * BLOCK, FIRST_COLUMN * BLOCK
        copy_numbers(data, first * rows + skipped, scratch, _DATA * BLOCK + skipped, rows * BLOCK - skipped)
        _fill_cumulative(baseline, s, scratch, weights, block, starts, columns, coefficients)
        if first < length:
            _fill_deaths(scratch, deaths, length, first, starts, columns, coefficients)
        start, count = 0, min(BLOCK, len(codes) - first)
        for end in range(1, count + 1):
            if end == count or codes[first + end] != codes[first + start]:
                at = codes[first + start] * totals.shape[1]
                _add_totals(scratch, start, (end - start) // WIDTH, end, starts, columns, totals, at)
                start = end
