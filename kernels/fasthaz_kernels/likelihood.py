"""The excess hazard log-likelihood with its score and Hessian, written once for every model.

A patient's excess hazard depends on the parameters through four linear predictors y, c, k and s:

    H_E = Λ(y, s)·e^c        t·h_E = k·λ(y, s)·e^c

In the general hazard model y = κ·(log(t/σ) + a), c = b − a and k = κ. In a spline model Λ = e^y and k = ∂y/∂log t.
Two more predictors, m = log μ and b, correct the life table: its hazard becomes μ·h_P/(1 + b·ΔH), and its cumulative
hazard C = (μ/b)·log(1 + b·ΔH). A patient adds δ·log(t·h_P + t·h_E) − H_E − (C − ΔH), times their weight.

Each patient is differentiated with respect to the predictors, and the result is contracted with the columns.
"""

import functools
import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp, log, log_one_plus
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
from fasthaz_kernels.products import Products, add_products, copy_block, flush, plan_products
from fasthaz_kernels.threads import claim, in_parallel

Y, C, K, S, M, B = range(6)
NO_CORRECTION, CONSTANT, FRAILTY = range(3)

# Rows of the packed data: the weight, the weight times δ, and t·h_P. Columns follow, and ΔH ends a corrected model's.
WEIGHT, DEATHS, EXPECTED, FIRST_COLUMN = range(4)
ONES = -1  # The column of a constant. It is not stored.

# Rows of the scratch block. The derivatives that come last overwrite the baseline's rows, so that a block fits in the
# first-level cache. _ROW[p, q] holds a second derivative, and _ROW[p, _FIRST] a first.
_FIRST = 6
_LAST = [(Y, _FIRST), (C, _FIRST), (S, _FIRST), (Y, Y), (Y, C), (C, C), (Y, K), (Y, S), (C, S), (K, S), (S, S)]
assert len(_LAST) == TERM_ROWS
_ORDER = list(dict.fromkeys([*_LAST, *((p, q) for p in range(6) for q in range(p, 7))]))
_ROW = np.array([[_ORDER.index((p, q)) if p <= q else -1 for q in range(7)] for p in range(6)])
_K, _SCALE, _ALL_CAUSES, _OTHER_DEATHS, _BY_B, _VALUE, _, _DATA = range(len(_ORDER), len(_ORDER) + 8)


@inline
def _predictor(scratch: OutVector, i: int, which: int, starts: Index, columns: Index, coefficients: Vector) -> Lanes:
    value, coefficient, column = spread(0.0), pointer_to(coefficients), pointer_to(columns)
    for j in range(starts[which], starts[which + 1]):
        value += coefficient[j] * get(scratch, _DATA + column[j], i)
    return value


@inline
def _frailty_terms(cumhaz: Lanes, b: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """1/(1 + b·ΔH), then log(1 + b·ΔH)/b and its two derivatives in b, all sound as b → 0."""
    x = b * cumhaz
    inverse = 1.0 / (1.0 + x)
    u, d = x * inverse, cumhaz * inverse
    # log(1 + x) = u + u²/2 + b³·rest
    series = (((u * (1 / 7) + 1 / 6) * u + 1 / 5) * u + 1 / 4) * u + 1 / 3
    rest = where(u < 0.005, d * d * d * series, (log_one_plus(x, 1.0 + x) - u - 0.5 * u * u) * (1 / (b * b * b)))
    slope = -0.5 * d * d - b * rest
    return inverse, d - b * slope, slope, 2.0 * rest


@inline
def _correct(scratch: OutVector, i: int, correction: int, mu: Lanes, b: float, cumhaz: Lanes) -> None:
    """Correct the population hazard in place, and start the rows of m and b with the terms of its integral."""
    weight, factor, integral = get(scratch, _DATA + WEIGHT, i), mu, cumhaz
    mass = -weight * mu
    if correction == FRAILTY:
        damping, integral, integral_b, integral_bb = _frailty_terms(cumhaz, b)
        factor = mu * damping
        put(scratch, _BY_B, i, cumhaz * damping)  # −∂log(population hazard)/∂b
        put(scratch, _ROW[B, _FIRST], i, mass * integral_b)
        put(scratch, _ROW[B, B], i, mass * integral_bb)
    put(scratch, _DATA + EXPECTED, i, get(scratch, _DATA + EXPECTED, i) * factor)
    put(scratch, _ROW[M, _FIRST], i, mass * integral)
    put(scratch, _ROW[M, M], i, mass * integral + weight * cumhaz)  # For now, the value's term.


@inline
def _share_deaths(scratch: OutVector, i: int, k: Lanes, correction: int) -> None:
    """Split each death between the two hazards, and fill the rows that need no derivative of the baseline."""
    deaths, population = get(scratch, _DATA + DEATHS, i), get(scratch, _DATA + EXPECTED, i)
    # With no population hazard the scale stays in logarithms, where it cannot underflow.
    alone, died = population == 0.0, deaths > 0.0
    excess = where(died, get(scratch, standard.HAZARD, i) * where(alone, 1.0, get(scratch, _SCALE, i)), 0.0)
    all_causes = where(died, population + k * excess, 1.0)
    inverse = 1.0 / all_causes
    other_share, per_k = population * inverse, excess * inverse
    first_k = deaths * per_k
    put(scratch, _ROW[K, _FIRST], i, first_k)
    put(scratch, _ROW[C, K], i, first_k * other_share)
    put(scratch, _ROW[K, K], i, -first_k * per_k)
    put(scratch, _K, i, k)
    put(scratch, _ALL_CAUSES, i, all_causes)
    put(scratch, _VALUE, i, where(alone & died, deaths * get(scratch, standard.SHIFT, i), 0.0))
    if correction != NO_CORRECTION:
        put(scratch, _OTHER_DEATHS, i, deaths * other_share)


@inline
def _add_logarithms(scratch: OutVector) -> None:
    """Add δ·log(t·h_P + t·h_E) to the value. Where no row has a weight, one logarithm of a product serves for four."""
    product, odd = spread(1.0), 0  # A bit of `odd` is set by a weight, or by a value that could ruin the product.
    for i in range(0, BLOCK, WIDTH):
        all_causes, deaths = get(scratch, _ALL_CAUSES, i), get(scratch, _DATA + DEATHS, i)
        product *= all_causes
        odd |= mask_bits((all_causes > 1e-70) & (all_causes < 1e70) & (deaths * deaths == deaths)) ^ (2**WIDTH - 1)
    for i in range(0, BLOCK if odd else WIDTH, WIDTH):
        logarithm = log(get(scratch, _ALL_CAUSES, i) if odd else product)
        put(
            scratch,
            _VALUE,
            i,
            get(scratch, _VALUE, i) + (get(scratch, _DATA + DEATHS, i) * logarithm if odd else logarithm),
        )


@inline
def _chain_rule(scratch: OutVector, i: int, correction: int) -> None:
    """The other derivatives. Its chains are short and its values many, so narrow lanes keep them in registers."""
    k, cross_k = get_narrow(scratch, _K, i), get_narrow(scratch, _ROW[C, K], i)
    first = k * get_narrow(scratch, _ROW[K, _FIRST], i)  # δ·w, with w = h_E/(h_E + h_P)
    second = k * cross_k  # δ·w·(1 − w)
    exposure = get_narrow(scratch, _DATA + WEIGHT, i) * get_narrow(scratch, _SCALE, i)
    cumulative = exposure * get_narrow(scratch, standard.CUMULATIVE, i)
    cumulative_y = exposure * get_narrow(scratch, standard.HAZARD, i)
    cumulative_s = exposure * get_narrow(scratch, standard.CUMULATIVE_S, i)
    cumulative_ss = exposure * get_narrow(scratch, standard.CUMULATIVE_SS, i)
    psi_y, psi_s = get_narrow(scratch, standard.PSI_Y, i), get_narrow(scratch, standard.PSI_S, i)
    psi_yy, psi_ys = get_narrow(scratch, standard.PSI_YY, i), get_narrow(scratch, standard.PSI_YS, i)
    psi_ss, value = get_narrow(scratch, standard.PSI_SS, i), get_narrow(scratch, _VALUE, i) - cumulative
    mixed_y = second * psi_y - cumulative_y

    put(scratch, _ROW[Y, _FIRST], i, first * psi_y - cumulative_y)
    put(scratch, _ROW[C, _FIRST], i, first - cumulative)
    put(scratch, _ROW[S, _FIRST], i, first * psi_s - cumulative_s)
    put(scratch, _ROW[Y, Y], i, first * psi_yy + mixed_y * psi_y)
    put(scratch, _ROW[Y, C], i, mixed_y)
    put(scratch, _ROW[C, C], i, second - cumulative)
    put(scratch, _ROW[Y, K], i, cross_k * psi_y)
    put(scratch, _ROW[Y, S], i, first * psi_ys + mixed_y * psi_s)
    put(scratch, _ROW[C, S], i, second * psi_s - cumulative_s)
    put(scratch, _ROW[K, S], i, cross_k * psi_s)
    put(scratch, _ROW[S, S], i, first * psi_ss + second * psi_s * psi_s - cumulative_ss)

    if correction != NO_CORRECTION:
        other_deaths, integral = get_narrow(scratch, _OTHER_DEATHS, i), get_narrow(scratch, _ROW[M, _FIRST], i)
        value += get_narrow(scratch, _ROW[M, M], i)
        put(scratch, _ROW[M, _FIRST], i, other_deaths + integral)
        put(scratch, _ROW[Y, M], i, -second * psi_y)
        put(scratch, _ROW[C, M], i, -second)
        put(scratch, _ROW[K, M], i, -cross_k)
        put(scratch, _ROW[S, M], i, -second * psi_s)
        put(scratch, _ROW[M, M], i, second + integral)
        if correction == FRAILTY:
            d, integral_b = get_narrow(scratch, _BY_B, i), get_narrow(scratch, _ROW[B, _FIRST], i)
            put(scratch, _ROW[B, _FIRST], i, integral_b - other_deaths * d)
            put(scratch, _ROW[Y, B], i, second * d * psi_y)
            put(scratch, _ROW[C, B], i, second * d)
            put(scratch, _ROW[K, B], i, cross_k * d)
            put(scratch, _ROW[S, B], i, second * d * psi_s)
            put(scratch, _ROW[M, B], i, integral_b - second * d)
            put(scratch, _ROW[B, B], i, (other_deaths + second) * d * d + get_narrow(scratch, _ROW[B, B], i))
    put(scratch, _VALUE, i, value)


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
    running = new_scratch(sums.shape[1] * NARROW)
    correction = int(starts[M + 1] > starts[M]) + int(starts[B + 1] > starts[B])
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    b = coefficients[starts[B]] if correction == FRAILTY else 0.0
    mu = spread(math.exp(coefficients[starts[M]]) if correction != NO_CORRECTION else 1.0)
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            copy_block(data, block, scratch, _DATA)
            for i in range(0, BLOCK, WIDTH):
                put(scratch, standard.Y, i, _predictor(scratch, i, Y, starts, columns, coefficients))
            fill_terms(baseline, scratch, BLOCK, s)
            for i in range(0, BLOCK, WIDTH):  # Short loops let the processor overlap their rounds.
                log_scale = _predictor(scratch, i, C, starts, columns, coefficients) + get(scratch, standard.SHIFT, i)
                put(scratch, standard.SHIFT, i, log_scale)
                put(scratch, _SCALE, i, exp(log_scale))
            for i in range(0, BLOCK if correction != NO_CORRECTION else 0, WIDTH):
                if starts[M + 1] > starts[M] + 1:
                    mu = exp(_predictor(scratch, i, M, starts, columns, coefficients))
                _correct(scratch, i, correction, mu, b, get(scratch, _DATA + data.shape[1] - 1, i))
            for i in range(0, BLOCK, WIDTH):
                _share_deaths(scratch, i, _predictor(scratch, i, K, starts, columns, coefficients), correction)
            _add_logarithms(scratch)
            for i in range(0, BLOCK, NARROW):
                _chain_rule(scratch, i, correction)
            add_products(pairs, thirds, scratch, running, data, block + 1)
            for which in range(len(scores)):
                for i in range(BLOCK):
                    scores[which, block, i] = scratch[_ROW[which, _FIRST] * BLOCK + i]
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
    triples = [(_VALUE, one, one), *((int(_ROW[which, _FIRST]), row, one) for which, row in terms)]
    triples += [(int(_ROW[p, q]), u, v) for (p, u), (q, v) in combinations_with_replacement(terms, 2)]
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
