"""The formula for a block of patients whose times are exact, under a model without a cure fraction.

The statistics are in `row_likelihood`. This file arranges them so that a block stays in the first-level cache.
"""

import math

from fasthaz_kernels import row_likelihood as formula
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, fill_terms
from fasthaz_kernels.elementary import exp, log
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
    put,
    put_rows,
    where,
)
from fasthaz_kernels.passes import Formula
from fasthaz_kernels.predictors import DEATHS, EXPECTED, WEIGHT, B, C, K, M, Model, S, Y, predictor
from fasthaz_kernels.products import fill_row
from fasthaz_kernels.tracing import steps, traced

# Rows of the scratch block. From each _BY row on lie the derivatives that `row_likelihood` gives for that predictor.
_BY = _BY_Y, _BY_C, _BY_K, _BY_S, _BY_M, _BY_B = 18, 15, 11, 0, 20, 26
_VALUE, _ALL_CAUSES, _MU, _POPULATION, _DATA = 33, 34, 35, 36, 40
# Derivatives overwrite what is no longer needed. Those by s come last, in the baseline's rows.
_SCALE, _SHARES, _FRAILTY = standard.Y, _BY_K, _BY_B
assert TERM_ROWS <= _BY_K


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
    """Return the weight, t·h_P, ΔH and μ."""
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
        k = predictor(scratch, i, K, model)
        population = get(scratch, population_row, i)
        deaths = get(scratch, _DATA + DEATHS, i)
        # With no population hazard the scale stays in logarithms, where it cannot underflow.
        alone = population == 0.0
        put(scratch, _VALUE, i, where(deaths > 0.0, deaths * where(alone, get(scratch, standard.SHIFT, i), 0.0), 0.0))
        excess_per_k = get(scratch, standard.HAZARD, i) * where(alone, 1.0, get(scratch, _SCALE, i))
        all_causes, w_per_k, one_minus_w = formula.hazard_shares(deaths, population, k, excess_per_k)
        put(scratch, _ALL_CAUSES, i, all_causes)
        put_rows(scratch, _SHARES, i, (k, w_per_k, one_minus_w))


@traced
def _product_of_hazards(scratch: Memory) -> Lanes:
    """Multiply t·h_P + t·h_E over every `WIDTH`-th row. A weight, or a factor that could overflow, gives NaN."""
    product = broadcast(1.0)
    spoilt = broadcast(0.0)
    largest = 10.0 ** (280 * WIDTH // BLOCK)
    for i in range(0, BLOCK, WIDTH):
        all_causes, deaths = get(scratch, _ALL_CAUSES, i), get(scratch, _DATA + DEATHS, i)
        product *= where(all_causes > 1 / largest, all_causes, math.nan)  # Joined masks would be slow on AVX2.
        spoilt += where(all_causes < largest, 0.0, math.nan) + where(deaths * deaths == deaths, 0.0, math.nan)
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
    """Write the value and the derivatives by y, c, k and s. Narrow lanes keep the many terms in registers."""
    for i in steps(0, BLOCK, NARROW):
        death, value = _death(scratch, i), get_narrow(scratch, _VALUE, i)
        put(scratch, _VALUE, i, formula.value(value, _excess(scratch, i), _population(scratch, i)))
        for row, by in ((_BY_K, formula.by_k), (_BY_C, formula.by_c), (_BY_Y, formula.by_y), (_BY_S, formula.by_s)):
            put_rows(scratch, row, i, by(death, _excess(scratch, i)))


def _differentiate_block(
    scratch: Memory, baseline: int, starts: Memory, columns: Memory, coefficients: Memory, rows: int
) -> None:
    model = (starts, columns, coefficients)
    is_corrected = starts[M + 1] > starts[M]
    has_frailty = starts[B + 1] > starts[B]
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    _excess_hazards(scratch, baseline, s, model)

    if starts[M + 1] > starts[M] + 1:
        _population_factors(scratch, model)
    elif is_corrected:
        fill_row(scratch, _MU, math.exp(coefficients[starts[M]]))
    if has_frailty:
        _correct_by_frailty(scratch, _DATA + rows - 1, coefficients[starts[B]])
    elif is_corrected:
        _correct(scratch, _DATA + rows - 1)

    _share_deaths(scratch, _POPULATION if is_corrected else _DATA + EXPECTED, model)
    product = _product_of_hazards(scratch)
    if mask_bits(product == product) == 2**WIDTH - 1:  # With no NaN, one logarithm serves for many rows.
        put(scratch, _VALUE, 0, get(scratch, _VALUE, 0) + log(product))
    else:
        _add_logarithms(scratch)

    if has_frailty:
        _differentiate_by_b(scratch)
    if is_corrected:
        _differentiate_by_m(scratch)
    _differentiate(scratch)


WITHOUT_CURE = Formula(_differentiate_block, _VALUE, _DATA, (Y, C, K, S, M, B), _BY)
