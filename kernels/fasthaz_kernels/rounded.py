"""The formula for a block of deaths that are known only to lie in intervals (a, b]. See "Rounded times" in
docs/methods.md.

    ℓ = −H_E(a) − (C(a) − ΔH(a)) + log(1 − e^(−D))        D = H_E(b) − H_E(a) + C(b) − C(a)

The predictor y is taken at b, and k is y(b) − y(a). In the data, the row EXPECTED holds h_P·(b − a), the last row is 1
where a > 0, and under a correction the row before that holds ΔH(a).
"""

from collections.abc import Callable

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, fill_terms
from fasthaz_kernels.chain_rule import Quantity, function_of
from fasthaz_kernels.elementary import exp, exp_and_complement, log
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, Lanes, Memory, at_most, get, get_narrow, put, where
from fasthaz_kernels.passes import Formula
from fasthaz_kernels.predictors import ETA, EXPECTED, PREDICTORS, WEIGHT, B, C, K, M, Model, S, Y, predictor
from fasthaz_kernels.row_cure import FAR_IN_THE_TAIL, Link, mixture, nonmixture
from fasthaz_kernels.row_likelihood import frailty_correction
from fasthaz_kernels.tracing import emit, integer, steps, traced

# Rows of the scratch block. The baseline's terms come twice, and e^(c + shift) replaces the y of each set.
_AT_B, _AT_A = 0, TERM_ROWS
_SCALE = standard.Y
_ETA, _MU, _VALUE = range(2 * TERM_ROWS, 2 * TERM_ROWS + 3)
# From _BY[p] on lie ℓ_p, then its derivatives by each predictor up to p.
_BY = tuple(_VALUE + 1 + p * (p + 3) // 2 for p in range(PREDICTORS))
_DATA = _BY[B] + B + 3

CureLink = Callable[[Lanes, Lanes], Link] | None


def _fill_baselines(scratch: Memory, baseline: int, s: float, model: Model, last_row: int) -> None:
    for i in steps(0, BLOCK, WIDTH):
        y = predictor(scratch, i, Y, model)
        put(scratch, _AT_B + standard.Y, i, y)
        put(scratch, _AT_A + standard.Y, i, y - predictor(scratch, i, K, model))
    for first_row in (_AT_B, _AT_A):
        fill_terms(baseline, emit("gep", scratch, [integer(first_row * BLOCK).code]), BLOCK, s)
    for i in steps(0, BLOCK, WIDTH):
        c = predictor(scratch, i, C, model)
        is_after_diagnosis = get(scratch, last_row, i) > 0.0
        put(scratch, _AT_B + _SCALE, i, exp(c + get(scratch, _AT_B + standard.SHIFT, i)))
        put(
            scratch, _AT_A + _SCALE, i, where(is_after_diagnosis, exp(c + get(scratch, _AT_A + standard.SHIFT, i)), 0.0)
        )


def _cumulative_excess(scratch: Memory, i: int, first_row: int, link: CureLink) -> Quantity:
    """Return H_E at one end of the interval."""

    def term(row: int) -> Lanes:
        return get_narrow(scratch, first_row + row, i)

    scale = term(_SCALE)
    H = scale * term(standard.CUMULATIVE)
    if link is not None:
        scale = where(H > FAR_IN_THE_TAIL, 0.0, scale)
        H = at_most(H, FAR_IN_THE_TAIL)
    H_y = scale * term(standard.HAZARD)
    H_s = scale * term(standard.CUMULATIVE_S)
    H_yy = H_y * term(standard.PSI_Y)
    H_ys = H_y * term(standard.PSI_S)
    H_ss = scale * term(standard.CUMULATIVE_SS)

    # Only the derivatives of the arguments are read, so their values are left out.
    y = Quantity(None, {Y: 1.0} if first_row == _AT_B else {Y: 1.0, K: -1.0})
    c = Quantity(None, {C: 1.0})
    s = Quantity(None, {S: 1.0})
    second = {(0, 0): H_yy, (0, 1): H_y, (1, 1): H, (0, 2): H_ys, (1, 2): H_s, (2, 2): H_ss}
    uncured = function_of([y, c, s], H, [H_y, H, H_s], second)
    if link is None:
        return uncured

    at = link(H, get_narrow(scratch, _ETA, i))
    eta = Quantity(None, {ETA: 1.0})
    return function_of([uncured, eta], at.G, [at.G_H, at.G_e], {(0, 0): at.G_HH, (0, 1): at.G_He, (1, 1): at.G_ee})


def _corrected_integral(cumhaz: Lanes, mu: Lanes, b: float) -> Quantity:
    """Return the population's cumulative hazard C, from the life table's."""
    population, frailty = frailty_correction(1.0, 1.0, cumhaz, mu, b)
    second = {(M, M): population.C, (M, B): frailty.C_b, (B, B): frailty.C_bb}
    return Quantity(population.C, {M: population.C, B: frailty.C_b}, second)


def _log_chance_of_dying(D: Quantity) -> Quantity:
    """Return log(1 − e^(−D))."""
    surviving, dying = exp_and_complement(-D.value)
    odds = surviving / dying
    return function_of([D], log(dying), [odds], {(0, 0): -odds * (1.0 + odds)})


def _differentiate(
    scratch: Memory, baseline: int, s: float, b: float | None, model: Model, rows: int, link: CureLink
) -> None:
    """Write ℓ and its derivatives. `b` is None where there is no correction."""
    last_row = _DATA + rows - 1
    _fill_baselines(scratch, baseline, s, model, last_row)
    for i in steps(0, BLOCK, WIDTH):
        if link is not None:
            put(scratch, _ETA, i, predictor(scratch, i, ETA, model))
        if b is not None:
            put(scratch, _MU, i, exp(predictor(scratch, i, M, model)))

    for i in steps(0, BLOCK, NARROW):
        before = _cumulative_excess(scratch, i, _AT_A, link)
        within = _cumulative_excess(scratch, i, _AT_B, link) - before
        expected = get_narrow(scratch, _DATA + EXPECTED, i)
        if b is None:
            within += Quantity(expected)
        else:
            cumhaz = get_narrow(scratch, last_row - 1, i)
            mu = get_narrow(scratch, _MU, i)
            population_before = _corrected_integral(cumhaz, mu, b)
            within += _corrected_integral(cumhaz + expected, mu, b) - population_before
            before += population_before - Quantity(cumhaz)
        loglik = _log_chance_of_dying(within) - before

        weight = get_narrow(scratch, _DATA + WEIGHT, i)
        put(scratch, _VALUE, i, weight * loglik.value)
        for p, derivative in loglik.first.items():
            put(scratch, _BY[p], i, weight * derivative)
        for (p, q), derivative in loglik.second.items():
            put(scratch, _BY[q] + 1 + p, i, weight * derivative)


def _formula(link: CureLink, is_corrected: bool) -> Formula:
    """Make the formula for one kind of model. Each is compiled only when it is first used."""
    name = f"{'without_cure' if link is None else link.__name__}_{'corrected' if is_corrected else 'uncorrected'}"

    def differentiate(
        scratch: Memory, baseline: int, starts: Memory, columns: Memory, coefficients: Memory, rows: int
    ) -> None:
        s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
        b = coefficients[starts[B]] if starts[B + 1] > starts[B] else 0.0
        body(scratch, baseline, s, b, (starts, columns, coefficients), rows)

    @traced
    def body(scratch: Memory, baseline: int, s: float, b: float, model: Model, rows: int) -> None:
        _differentiate(scratch, baseline, s, b if is_corrected else None, model, rows, link)

    differentiate.__qualname__ = name  # Numba names the cache file by it.
    return Formula(differentiate, _VALUE, _DATA, tuple(range(PREDICTORS)), _BY)


_LINKS: dict[str | None, CureLink] = {None: None, "mixture": mixture, "nonmixture": nonmixture}
# By the kind of cure model, and by whether there is a correction.
FORMULAS = {
    (cure, is_corrected): _formula(link, is_corrected)
    for cure, link in _LINKS.items()
    for is_corrected in (False, True)
}
