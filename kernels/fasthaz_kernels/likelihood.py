"""The log-likelihood of a cohort with its score and Hessian, written once for every model.

The statistics are in `row_likelihood`. This file feeds it blocks of rows, and contracts each row's derivatives by the
predictors with the columns.
"""

import functools
import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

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
    inline,
    kernel,
)
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Lanes,
    get,
    get_narrow,
    mask_bits,
    new_scratch,
    pointer_to,
    put,
    spread,
    where,
)
from fasthaz_kernels.products import Products, add_products, copy_block, flush, plan_products, put_rows
from fasthaz_kernels.threads import claim, in_parallel

Y, C, K, S, M, B = range(6)
NO_CORRECTION, CONSTANT, FRAILTY = range(3)

# Rows of the packed data: the weight, the weight times δ, and t·h_P. Columns follow, and ΔH ends a corrected model's.
WEIGHT, DEATHS, EXPECTED, FIRST_COLUMN = range(4)
ONES = -1  # The column of a constant. It is not stored.

# Rows of the scratch block. From _BY[p] on lie the p + 2 derivatives that the formula returns for predictor p.
_BY = _BY_Y, _BY_C, _BY_K, _BY_S, _BY_M, _BY_B = 18, 15, 11, 0, 20, 26
_VALUE, _ALL_CAUSES, _DATA = 33, 34, 36  # The row before the data is ONES.
# Derivatives overwrite what is no longer needed, so that a block fits in the first-level cache. Those by s come last,
# in the baseline's rows.
_SCALE, _SHARES, _POPULATION, _FRAILTY = standard.Y, _BY_K, _BY_M, _BY_B
assert TERM_ROWS <= _BY_K


@inline
def _predictor(scratch: OutVector, i: int, which: int, starts: Index, columns: Index, coefficients: Vector) -> Lanes:
    value, coefficient, column = spread(0.0), pointer_to(coefficients), pointer_to(columns)
    for j in range(starts[which], starts[which + 1]):
        value += coefficient[j] * get(scratch, _DATA + column[j], i)
    return value


@inline
def _share_deaths(scratch: OutVector, i: int, k: Lanes, population: Lanes) -> None:
    # With no population hazard the scale stays in logarithms, where it cannot underflow.
    deaths, alone = get(scratch, _DATA + DEATHS, i), population == 0.0
    put(scratch, _VALUE, i, where(deaths > 0.0, deaths * where(alone, get(scratch, standard.SHIFT, i), 0.0), 0.0))
    excess_per_k = get(scratch, standard.HAZARD, i) * where(alone, 1.0, get(scratch, _SCALE, i))
    all_causes, w_per_k, one_minus_w = formula.hazard_shares(deaths, population, k, excess_per_k)
    put(scratch, _ALL_CAUSES, i, all_causes)
    put_rows(scratch, _SHARES, i, (k, w_per_k, one_minus_w))


@inline
def _add_logarithms(scratch: OutVector) -> None:
    """Add δ·log(t·h_P + t·h_E) to the value. Where no row has a weight, one logarithm of a product serves for four."""
    product = spread(1.0)
    for i in range(0, BLOCK, WIDTH):
        all_causes, deaths = get(scratch, _ALL_CAUSES, i), get(scratch, _DATA + DEATHS, i)
        # A weight, or a value that could ruin the product, makes it NaN. Joined masks would be slow on AVX2.
        product *= where(all_causes > 1e-70, all_causes, math.nan)
        product += where(all_causes < 1e70, 0.0, math.nan) + where(deaths * deaths == deaths, 0.0, math.nan)
    each = mask_bits(product == product) != 2**WIDTH - 1
    for i in range(0, BLOCK if each else WIDTH, WIDTH):
        logarithm = log(get(scratch, _ALL_CAUSES, i) if each else product)
        term = get(scratch, _DATA + DEATHS, i) * logarithm if each else logarithm
        put(scratch, _VALUE, i, get(scratch, _VALUE, i) + term)


@inline
def _three_rows(scratch: OutVector, row: int, i: int) -> tuple[Lanes, Lanes, Lanes]:
    return get_narrow(scratch, row, i), get_narrow(scratch, row + 1, i), get_narrow(scratch, row + 2, i)


@inline
def _excess(scratch: OutVector, i: int) -> formula.Excess:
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


@inline
def _differentiate(scratch: OutVector, i: int, correction: int) -> None:
    """Its values are many. Narrow lanes, and reading each row only when it is needed, keep them in registers."""
    death = formula.shared_death(get_narrow(scratch, _DATA + DEATHS, i), *_three_rows(scratch, _SHARES, i))
    put_rows(scratch, _BY_K, i, formula.by_k(death, _excess(scratch, i)))
    population = formula.Population(*_three_rows(scratch, _POPULATION, i))  # Zeros, if there is no correction.
    put(scratch, _VALUE, i, formula.value(get_narrow(scratch, _VALUE, i), _excess(scratch, i), population))
    put_rows(scratch, _BY_C, i, formula.by_c(death, _excess(scratch, i)))
    put_rows(scratch, _BY_Y, i, formula.by_y(death, _excess(scratch, i)))
    excess = _excess(scratch, i)
    put_rows(scratch, _BY_S, i, formula.by_s(death, excess))
    if correction != NO_CORRECTION:
        population = formula.Population(*_three_rows(scratch, _POPULATION, i))
        put_rows(scratch, _BY_M, i, formula.by_m(death, excess, population))
        if correction == FRAILTY:
            frailty = formula.Frailty(*_three_rows(scratch, _FRAILTY, i))
            put_rows(scratch, _BY_B, i, formula.by_b(death, excess, frailty))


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
    scratch = new_scratch((_DATA + data.shape[1]) * BLOCK)
    scratch[(_DATA + ONES) * BLOCK : _DATA * BLOCK] = 1.0
    size = data.shape[2]  # BLOCK. Given the constant, LLVM unrolls the loops until they outgrow the instruction cache.
    running = new_scratch(sums.shape[1] * NARROW)
    correction = int(starts[M + 1] > starts[M]) + int(starts[B + 1] > starts[B])
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    b = coefficients[starts[B]] if correction == FRAILTY else 0.0
    mu = spread(math.exp(coefficients[starts[M]]) if correction != NO_CORRECTION else 1.0)
    population_row = _DATA + EXPECTED if correction == NO_CORRECTION else _POPULATION
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            copy_block(data, block, scratch, _DATA)
            for i in range(0, size, WIDTH):
                put(scratch, standard.Y, i, _predictor(scratch, i, Y, starts, columns, coefficients))
            fill_terms(baseline, scratch, BLOCK, s)
            for i in range(0, size, WIDTH):  # Short loops let the processor overlap their rounds.
                log_scale = _predictor(scratch, i, C, starts, columns, coefficients) + get(scratch, standard.SHIFT, i)
                put(scratch, standard.SHIFT, i, log_scale)
                put(scratch, _SCALE, i, exp(log_scale))
            for i in range(0, size if correction != NO_CORRECTION else 0, WIDTH):
                if starts[M + 1] > starts[M] + 1:
                    mu = exp(_predictor(scratch, i, M, starts, columns, coefficients))
                weight, hazard = get(scratch, _DATA + WEIGHT, i), get(scratch, _DATA + EXPECTED, i)
                cumhaz = get(scratch, _DATA + data.shape[1] - 1, i)
                if correction == FRAILTY:
                    population, frailty = formula.frailty_correction(weight, hazard, cumhaz, mu, b)
                    put_rows(scratch, _POPULATION, i, population)
                    put_rows(scratch, _FRAILTY, i, frailty)
                else:
                    put_rows(scratch, _POPULATION, i, formula.constant_correction(weight, hazard, cumhaz, mu))
            for i in range(0, size, WIDTH):
                k = _predictor(scratch, i, K, starts, columns, coefficients)
                _share_deaths(scratch, i, k, get(scratch, population_row, i))
            _add_logarithms(scratch)
            for i in range(0, size, NARROW):
                _differentiate(scratch, i, correction)
            add_products(pairs, thirds, scratch, running, data, block + 1)
            for which in range(len(scores)):
                for i in range(size):
                    scores[which, block, i] = scratch[_BY[which] * BLOCK + i]
        flush(running, sums[chunk])


Columns = tuple[tuple[int, ...], ...]  # For each predictor from Y to B, the data rows that its coefficients multiply.


@dataclass(frozen=True)
class _Plan:
    starts: Index
    columns: Index
    products: Products  # Its slots are those of the value, the score, and the Hessian row by row.


@functools.lru_cache(maxsize=64)
def _plan(columns: Columns) -> _Plan:
    terms = [(which, _DATA + row) for which, rows in enumerate(columns) for row in rows]
    one = _DATA + ONES
    triples = [(_VALUE, one, one), *((_BY[which], row, one) for which, row in terms)]
    triples += [(_BY[q] + 1 + p, u, v) for (p, u), (q, v) in combinations_with_replacement(terms, 2)]
    pairs, thirds, slots = plan_products(triples, one)
    size = len(terms)
    hessian, upper = np.empty((size, size), np.int64), np.triu_indices(size)
    hessian[upper] = hessian.T[upper] = slots[1 + size :]
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int64)
    flat = np.array([row for rows in columns for row in rows], np.int64)
    return _Plan(starts, flat, Products(pairs, thirds, np.concatenate([slots[: 1 + size], hessian.ravel()])))


_NO_SCORES = np.empty((0, 0, 0))


def log_likelihood(
    terms: Terms, data: Blocks, columns: Columns, coefficients: Vector, scores: OutBlocks = _NO_SCORES
) -> OutVector:
    """The value, then the score and the flattened Hessian with respect to `coefficients`.

    `scores`, of shape (6, blocks, BLOCK), receives each patient's derivatives with respect to the predictors.
    """
    plan, step = _plan(columns), chunk_size(len(data))
    sums = np.empty((-(-len(data) // step), len(plan.products.thirds)))
    arguments = (
        address_of(terms),
        data,
        plan.starts,
        plan.columns,
        coefficients,
        *plan.products[:2],
        step,
        sums,
        scores,
    )
    in_parallel(_likelihood, len(data) // 96, *arguments)
    totals: OutVector = sums.sum(axis=0)[plan.products.slots]
    return totals


@kernel
def _cross_products(
    counter: OutIndex, data: Blocks, pairs: IndexMatrix, thirds: Index, chunk_blocks: int, sums: OutMatrix
) -> None:
    scratch = new_scratch((1 + data.shape[1]) * BLOCK)
    scratch[:BLOCK] = 1.0
    running = new_scratch(sums.shape[1] * NARROW)
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            copy_block(data, block, scratch, 1)
            add_products(pairs, thirds, scratch, running, data, block + 1)
        flush(running, sums[chunk])


@functools.lru_cache(maxsize=64)
def _cross_plan(rows: tuple[int, ...]) -> Products:
    return plan_products([(1 + w, 1 + u, 1 + v) for w in (WEIGHT, DEATHS) for u in rows for v in rows], ones=0)


def cross_products(data: Blocks, rows: tuple[int, ...]) -> OutBlocks:
    """Σ weight·u·v for each pair of `rows`: over all patients, then over the deaths."""
    (pairs, thirds, slots), step = _cross_plan(rows), chunk_size(len(data))
    sums = np.empty((-(-len(data) // step), len(thirds)))
    in_parallel(_cross_products, len(data) // 96, data, pairs, thirds, step, sums)
    products: OutBlocks = sums.sum(axis=0)[slots].reshape(2, len(rows), len(rows))
    return products
