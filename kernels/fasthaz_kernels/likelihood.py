"""The log-likelihood of a cohort with its score and Hessian, written once for every model.

The statistics are in `row_likelihood`. This file feeds it blocks of rows, and contracts each row's derivatives by the
predictors with the columns.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fasthaz_kernels import row_likelihood as formula
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import (
    Blocks,
    Index,
    IndexMatrix,
    OutBlocks,
    OutIndex,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
)
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Lanes,
    Memory,
    broadcast,
    get,
    get_narrow,
    mask_bits,
    new_scratch,
    put,
    put_rows,
    where,
)
from fasthaz_kernels.products import Products, add_products, copy_rows, fill_row, flush, plan_products
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, summed, traced

Y, C, K, S, M, B = range(6)

# Rows of the packed data: the weight, the weight times δ, and t·h_P. Columns follow, and ΔH ends a corrected model's.
WEIGHT, DEATHS, EXPECTED, FIRST_COLUMN = range(4)
ONES = -1  # The column of a constant. It is not stored.

# Rows of the scratch block. From _BY[p] on lie the p + 2 derivatives that the formula returns for predictor p.
_BY = _BY_Y, _BY_C, _BY_K, _BY_S, _BY_M, _BY_B = 18, 15, 11, 0, 20, 26
_VALUE, _ALL_CAUSES, _MU, _POPULATION, _DATA = 33, 34, 35, 36, 40  # The row before the data is ONES.
# Derivatives overwrite what is no longer needed, so that a block fits in the first-level cache. Those by s come last,
# in the baseline's rows.
_SCALE, _SHARES, _FRAILTY = standard.Y, _BY_K, _BY_B
assert TERM_ROWS <= _BY_K

Model = tuple[Index, Index, Vector]  # Where each predictor's coefficients start, their columns, and their values.


@traced
def predictor(scratch: Memory, i: int, which: int, model: Model) -> Lanes:
    starts, columns, coefficients = model
    first, end = starts[which], starts[which + 1]
    return summed(first, end, broadcast(0.0), lambda j: coefficients[j] * get(scratch, columns[j], i))


@traced
def _excess_hazards(scratch: Memory, baseline: int, s: float, model: Model) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, predictor(scratch, i, Y, model))
    fill_terms(baseline, scratch, BLOCK, s)
    for i in steps(0, BLOCK, WIDTH):  # Short loops let the processor overlap their rounds.
        log_scale = predictor(scratch, i, C, model) + get(scratch, standard.SHIFT, i)
        put(scratch, standard.SHIFT, i, log_scale)
        put(scratch, _SCALE, i, exp(log_scale))


@traced
def _population_factors(scratch: Memory, model: Model) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, _MU, i, exp(predictor(scratch, i, M, model)))


@traced
def _uncorrected(scratch: Memory, i: int, last_row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The weight, t·h_P, ΔH and μ."""
    weight, hazard, cumhaz, mu = (get(scratch, row, i) for row in (_DATA + WEIGHT, _DATA + EXPECTED, last_row, _MU))
    return weight, hazard, cumhaz, mu


@traced
def _correct(scratch: Memory, last_row: int) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put_rows(scratch, _POPULATION, i, formula.constant_correction(*_uncorrected(scratch, i, last_row)))


@traced
def _correct_by_frailty(scratch: Memory, last_row: int, b: float) -> None:
    for i in steps(0, BLOCK, WIDTH):
        population, frailty = formula.frailty_correction(*_uncorrected(scratch, i, last_row), b)
        put_rows(scratch, _POPULATION, i, population)
        put_rows(scratch, _FRAILTY, i, frailty)


@traced
def _share_deaths(scratch: Memory, population_row: int, model: Model) -> None:
    for i in steps(0, BLOCK, WIDTH):
        k, population = predictor(scratch, i, K, model), get(scratch, population_row, i)
        # With no population hazard the scale stays in logarithms, where it cannot underflow.
        deaths, alone = get(scratch, _DATA + DEATHS, i), population == 0.0
        put(scratch, _VALUE, i, where(deaths > 0.0, deaths * where(alone, get(scratch, standard.SHIFT, i), 0.0), 0.0))
        excess_per_k = get(scratch, standard.HAZARD, i) * where(alone, 1.0, get(scratch, _SCALE, i))
        all_causes, w_per_k, one_minus_w = formula.hazard_shares(deaths, population, k, excess_per_k)
        put(scratch, _ALL_CAUSES, i, all_causes)
        put_rows(scratch, _SHARES, i, (k, w_per_k, one_minus_w))


@traced
def _product_of_hazards(scratch: Memory) -> Lanes:
    """Of t·h_P + t·h_E over every `WIDTH`-th row. A weight, or a value that could ruin the product, makes it NaN."""
    product, spoilt, limit = broadcast(1.0), broadcast(0.0), 10.0 ** (280 * WIDTH // BLOCK)
    for i in range(0, BLOCK, WIDTH):
        all_causes, deaths = get(scratch, _ALL_CAUSES, i), get(scratch, _DATA + DEATHS, i)
        product *= where(all_causes > 1 / limit, all_causes, math.nan)  # Joined masks would be slow on AVX2.
        spoilt += where(all_causes < limit, 0.0, math.nan) + where(deaths * deaths == deaths, 0.0, math.nan)
    return product + spoilt


@traced
def _add_logarithms(scratch: Memory) -> None:
    """Add δ·log(t·h_P + t·h_E) to the value."""
    for i in steps(0, BLOCK, WIDTH):
        term = get(scratch, _DATA + DEATHS, i) * log(get(scratch, _ALL_CAUSES, i))
        put(scratch, _VALUE, i, get(scratch, _VALUE, i) + term)


@traced
def _three_rows(scratch: Memory, row: int, i: int) -> tuple[Lanes, Lanes, Lanes]:
    return get_narrow(scratch, row, i), get_narrow(scratch, row + 1, i), get_narrow(scratch, row + 2, i)


@traced
def _excess(scratch: Memory, i: int) -> formula.Excess:
    exposure = get_narrow(scratch, _DATA + WEIGHT, i) * get_narrow(scratch, _SCALE, i)
    return formula.Excess(
        exposure * get_narrow(scratch, standard.CUMULATIVE, i),
        exposure * get_narrow(scratch, standard.HAZARD, i),
        exposure * get_narrow(scratch, standard.CUMULATIVE_S, i),
        exposure * get_narrow(scratch, standard.CUMULATIVE_SS, i),
        get_narrow(scratch, standard.PSI_Y, i),
        get_narrow(scratch, standard.PSI_S, i),
        get_narrow(scratch, standard.PSI_YY, i),
        get_narrow(scratch, standard.PSI_YS, i),
        get_narrow(scratch, standard.PSI_SS, i),
    )


@traced
def _death(scratch: Memory, i: int) -> formula.Death:
    return formula.shared_death(get_narrow(scratch, _DATA + DEATHS, i), *_three_rows(scratch, _SHARES, i))


@traced
def _population(scratch: Memory, i: int) -> formula.Population:
    return formula.Population(*_three_rows(scratch, _POPULATION, i))  # Zeros, if there is no correction.


@traced
def _differentiate_by_b(scratch: Memory) -> None:
    for i in steps(0, BLOCK, NARROW):
        frailty = formula.Frailty(*_three_rows(scratch, _FRAILTY, i))
        put_rows(scratch, _BY_B, i, formula.by_b(_death(scratch, i), _excess(scratch, i), frailty))


@traced
def _differentiate_by_m(scratch: Memory) -> None:
    for i in steps(0, BLOCK, NARROW):
        put_rows(scratch, _BY_M, i, formula.by_m(_death(scratch, i), _excess(scratch, i), _population(scratch, i)))


@traced
def _differentiate(scratch: Memory) -> None:
    """Its values are many. Narrow lanes, and reading each row only when it is needed, keep them in registers."""
    for i in steps(0, BLOCK, NARROW):
        death, value = _death(scratch, i), get_narrow(scratch, _VALUE, i)
        put(scratch, _VALUE, i, formula.value(value, _excess(scratch, i), _population(scratch, i)))
        for row, by in ((_BY_K, formula.by_k), (_BY_C, formula.by_c), (_BY_Y, formula.by_y), (_BY_S, formula.by_s)):
            put_rows(scratch, row, i, by(death, _excess(scratch, i)))


@kernel
def _likelihood(
    counter: OutIndex,
    baseline: int,
    data: Blocks,
    starts: Index,
    columns: Index,
    coefficients: Vector,
    pairs: IndexMatrix,
    thirds: Index,
    chunk_blocks: int,
    sums: OutMatrix,
    scores: OutBlocks,
) -> None:
    """With no baseline, it sums products of the data alone."""
    rows, model = data.shape[1], (starts, columns, coefficients)
    scratch, running = new_scratch((_DATA + rows) * BLOCK), new_scratch(len(thirds) * NARROW)
    corrected, has_frailty = starts[M + 1] > starts[M], starts[B + 1] > starts[B]
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    fill_row(scratch, _DATA + ONES, 1.0)
    fill_row(scratch, _MU, math.exp(coefficients[starts[M]]) if corrected else 1.0)
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            copy_rows(data, block * rows, scratch, _DATA, rows)
            if baseline:
                _excess_hazards(scratch, baseline, s, model)
                if starts[M + 1] > starts[M] + 1:
                    _population_factors(scratch, model)
                if has_frailty:
                    _correct_by_frailty(scratch, _DATA + rows - 1, coefficients[starts[B]])
                elif corrected:
                    _correct(scratch, _DATA + rows - 1)
                _share_deaths(scratch, _POPULATION if corrected else _DATA + EXPECTED, model)
                product = _product_of_hazards(scratch)
                if mask_bits(product == product) == 2**WIDTH - 1:  # One logarithm serves for many rows.
                    put(scratch, _VALUE, 0, get(scratch, _VALUE, 0) + log(product))
                else:
                    _add_logarithms(scratch)
                if has_frailty:
                    _differentiate_by_b(scratch)
                if corrected:
                    _differentiate_by_m(scratch)
                _differentiate(scratch)
            add_products(pairs, len(pairs), thirds, scratch, running, data, (block + 1) * rows, rows)
            for which in range(len(scores)):
                copy_rows(scratch, _BY[which], scores, which * len(data) + block, 1)
        flush(running, len(thirds), sums, chunk)


Columns = tuple[tuple[int, ...], ...]  # For each predictor from Y to B, the data rows that its coefficients multiply.


class Layout(NamedTuple):
    """The rows of a kernel's scratch block."""

    value: int
    by: tuple[int, ...]
    data: int


@dataclass(frozen=True)
class _Plan:
    starts: Index
    columns: Index
    products: Products  # Its slots are those of the value, the score, and the Hessian row by row.


@functools.lru_cache(maxsize=64)
def plan_of(columns: Columns, layout: Layout) -> _Plan:
    terms = [(which, layout.data + row) for which, rows in enumerate(columns) for row in rows]
    one, by = layout.data + ONES, layout.by
    triples = [(layout.value, one, one), *((by[which], row, one) for which, row in terms)]
    triples += [(by[q] + 1 + p, u, v) for (p, u), (q, v) in combinations_with_replacement(terms, 2)]
    pairs, thirds, slots = plan_products(triples)
    size = len(terms)
    hessian, upper = np.empty((size, size), np.int64), np.triu_indices(size)
    hessian[upper] = hessian.T[upper] = slots[1 + size :]
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int64)
    flat = np.array([row for _, row in terms], np.int64)
    return _Plan(starts, flat, Products(pairs, thirds, np.concatenate([slots[: 1 + size], hessian.ravel()])))


NO_SCORES, _LAYOUT = np.empty((0, 0, 0)), Layout(_VALUE, _BY, _DATA)


def run(
    function: Callable[..., None], baseline: int, data: Blocks, plan: _Plan, coefficients: Vector, *rest: object
) -> OutVector:
    """The totals of any kernel whose arguments start as those of `_likelihood` do."""
    (pairs, thirds, slots), step = plan.products, chunk_size(len(data))
    sums = np.empty((-(-len(data) // step), len(thirds)))
    model = plan.starts, plan.columns, coefficients
    in_parallel(function, len(data) // 96, baseline, data, *model, pairs, thirds, step, sums, *rest)
    totals: OutVector = sums.sum(axis=0)[slots]
    return totals


def log_likelihood(
    terms: Terms, data: Blocks, columns: Columns, coefficients: Vector, scores: OutBlocks = NO_SCORES
) -> OutVector:
    """The value, then the score and the flattened Hessian with respect to `coefficients`.

    `scores`, of shape (6, blocks, BLOCK), receives each patient's derivatives with respect to the predictors.
    """
    return run(_likelihood, address_of(terms), data, plan_of(columns, _LAYOUT), coefficients, scores)


@functools.lru_cache(maxsize=64)
def _cross_plan(rows: tuple[int, ...]) -> _Plan:
    triples = [(_DATA + w, _DATA + u, _DATA + v) for w in (WEIGHT, DEATHS) for u in rows for v in rows]
    return _Plan(np.zeros(B + 2, np.int64), np.empty(0, np.int64), plan_products(triples))


def cross_products(data: Blocks, rows: tuple[int, ...]) -> OutBlocks:
    """Σ weight·u·v for each pair of `rows`: over all patients, then over the deaths."""
    return run(_likelihood, 0, data, _cross_plan(rows), np.empty(0), NO_SCORES).reshape(2, len(rows), len(rows))
