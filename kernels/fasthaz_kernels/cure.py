"""The formula for a block of patients whose times are exact, under a model with a cure fraction.

With L = log(h_E/h_P) and v = δ·w·(1 − w), a second derivative of ℓ is v·L_p·L_q, plus a part taken at a fixed w.
"""

from fasthaz_kernels import row_likelihood as formula
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, fill_terms
from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import inline
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, Memory, at_most, broadcast, get, put, put_rows, where
from fasthaz_kernels.passes import Formula
from fasthaz_kernels.predictors import DEATHS, ETA, EXPECTED, PREDICTORS, WEIGHT, B, C, K, M, Model, S, Y, predictor
from fasthaz_kernels.row_cure import FAR_IN_THE_TAIL, Link, mixture, nonmixture
from fasthaz_kernels.tracing import steps, traced

# Rows of the scratch block. _OTHER holds δ·(1 − w), and the rows from _SLOPES on hold each L_p.
_POPULATION, _VALUE, _V, _OTHER, _SLOPES = range(TERM_ROWS, TERM_ROWS + 5)
# From _BY[p] on lie ℓ_p, then its derivatives by each predictor up to p.
_BY = tuple(_SLOPES + PREDICTORS + p * (p + 3) // 2 for p in range(PREDICTORS))
_DATA = _BY[B] + B + 3


@traced
def _fill_baseline(scratch: Memory, baseline: int, s: float, model: Model) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, predictor(scratch, i, Y, model))
        put(scratch, _POPULATION, i, get(scratch, _DATA + EXPECTED, i))
        put(scratch, _VALUE, i, broadcast(0.0))
    fill_terms(baseline, scratch, BLOCK, s)


@traced
def _without_cure(scratch: Memory, i: int, model: Model) -> tuple[Lanes, Lanes, Lanes]:
    """Return the cumulative hazard H of the uncured, the factor on the baseline's rows, and that factor's logarithm."""
    log_scale = predictor(scratch, i, C, model) + get(scratch, standard.SHIFT, i)
    scale = exp(log_scale)
    H = scale * get(scratch, standard.CUMULATIVE, i)
    return at_most(H, FAR_IN_THE_TAIL), where(H > FAR_IN_THE_TAIL, 0.0, scale), log_scale


@traced
def _excess(scratch: Memory, i: int, link: Link, k: Lanes, H: Lanes, scale: Lanes, log_scale: Lanes) -> None:
    """Add the excess hazard's terms to the value, and write its derivatives at a fixed w by y, c, k, s and η."""
    weight = get(scratch, _DATA + WEIGHT, i)
    deaths = get(scratch, _DATA + DEATHS, i)
    population = get(scratch, _POPULATION, i)
    hazard = get(scratch, standard.HAZARD, i)

    # With no population hazard the scale stays in logarithms, where it cannot underflow.
    alone = population == 0.0
    excess = k * hazard * where(alone, link.factor, scale * link.G_H)
    all_causes, w, one_minus_w = formula.hazard_shares(deaths, population, broadcast(1.0), excess)
    log_hazard = log(all_causes) + where(alone, log_scale - H, 0.0)
    put(scratch, _VALUE, i, get(scratch, _VALUE, i) + where(deaths > 0.0, deaths * log_hazard, 0.0) - weight * link.G)
    dw = deaths * w
    put(scratch, _V, i, dw * one_minus_w)
    put(scratch, _OTHER, i, deaths * one_minus_w)

    H_y = scale * hazard
    H_s = scale * get(scratch, standard.CUMULATIVE_S, i)
    H_ss = scale * get(scratch, standard.CUMULATIVE_SS, i)
    psi_y = get(scratch, standard.PSI_Y, i)
    psi_s = get(scratch, standard.PSI_S, i)
    per_k = 1.0 / k
    put_rows(scratch, _SLOPES, i, (psi_y + link.g_H * H_y, 1.0 + link.g_H * H, per_k, psi_s + link.g_H * H_s, link.g_e))

    l_H = dw * link.g_H - weight * link.G_H
    l_HH = dw * link.g_HH - weight * link.G_HH
    l_He = dw * link.g_HH - weight * link.G_He
    l_Hc = l_H + l_HH * H
    l_yy = dw * get(scratch, standard.PSI_YY, i) + (l_H * psi_y + l_HH * H_y) * H_y
    l_ys = dw * get(scratch, standard.PSI_YS, i) + (l_H * psi_s + l_HH * H_s) * H_y
    l_ss = dw * get(scratch, standard.PSI_SS, i) + l_H * H_ss + l_HH * H_s * H_s
    l_e = dw * link.g_e - weight * link.G_e
    l_ee = dw * link.g_ee - weight * link.G_ee
    zero = broadcast(0.0)
    put_rows(scratch, _BY[Y], i, (dw * psi_y + l_H * H_y, l_yy))
    put_rows(scratch, _BY[C], i, (dw + l_H * H, l_Hc * H_y, l_Hc * H))
    put_rows(scratch, _BY[K], i, (dw * per_k, zero, zero, -dw * per_k * per_k))
    put_rows(scratch, _BY[S], i, (dw * psi_s + l_H * H_s, l_ys, l_Hc * H_s, zero, l_ss))
    put_rows(scratch, _BY[ETA], i, (l_e, l_He * H_y, l_He * H, zero, l_He * H_s, l_ee))


@traced
def _correct(scratch: Memory, i: int, last_row: int, b: float, model: Model) -> None:
    """Correct the population hazard, and write C's part of the value and of the derivatives by m and b."""
    weight, hazard, cumhaz = (get(scratch, row, i) for row in (_DATA + WEIGHT, _DATA + EXPECTED, last_row))
    mu = exp(predictor(scratch, i, M, model))
    population, frailty = formula.frailty_correction(weight, hazard, cumhaz, mu, b)
    zeros = [broadcast(0.0)] * M
    put(scratch, _POPULATION, i, population.hazard)
    put(scratch, _VALUE, i, -population.added)
    put_rows(scratch, _SLOPES + M, i, (broadcast(-1.0), frailty.d))
    put_rows(scratch, _BY[M], i, (-population.C, *zeros, -population.C))
    put_rows(scratch, _BY[B], i, (-frailty.C_b, *zeros, -frailty.C_b, -frailty.C_bb))


def _add(scratch: Memory, row: int, i: int, term: Lanes) -> None:
    put(scratch, row, i, get(scratch, row, i) + term)


def _add_sharing(scratch: Memory, i: int, predictors: range) -> None:
    """Add v·L_p·L_q to the second derivatives by each of `predictors`."""
    for p in predictors:
        v_times_slope = get(scratch, _V, i) * get(scratch, _SLOPES + p, i)
        for q in range(p + 1):
            _add(scratch, _BY[p] + 1 + q, i, v_times_slope * get(scratch, _SLOPES + q, i))


@traced
def _finish_excess(scratch: Memory, i: int) -> None:
    _add_sharing(scratch, i, range(M))


@traced
def _finish_correction(scratch: Memory, i: int) -> None:
    """Add the terms that come from δ·log h_P."""
    other = get(scratch, _OTHER, i)
    d = get(scratch, _SLOPES + B, i)
    _add(scratch, _BY[M], i, other)
    _add(scratch, _BY[B], i, -other * d)
    _add(scratch, _BY[B] + 1 + B, i, other * d * d)
    _add_sharing(scratch, i, range(M, B + 1))


@inline
def _differentiate_block(is_mixture: bool, scratch: Memory, baseline: int, model: Model, rows: int) -> None:
    starts, _, coefficients = model
    is_corrected = starts[M + 1] > starts[M]
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    b = coefficients[starts[B]] if starts[B + 1] > starts[B] else 0.0
    _fill_baseline(scratch, baseline, s, model)
    for i in range(0, BLOCK, WIDTH):
        if is_corrected:
            _correct(scratch, i, _DATA + rows - 1, b, model)
        H, scale, log_scale = _without_cure(scratch, i, model)
        eta = predictor(scratch, i, ETA, model)
        link = mixture(H, eta) if is_mixture else nonmixture(H, eta)
        _excess(scratch, i, link, predictor(scratch, i, K, model), H, scale, log_scale)
        _finish_excess(scratch, i)
        if is_corrected:
            _finish_correction(scratch, i)


def _mixture(scratch: Memory, baseline: int, starts: Memory, columns: Memory, coefficients: Memory, rows: int) -> None:
    _differentiate_block(True, scratch, baseline, (starts, columns, coefficients), rows)


def _nonmixture(
    scratch: Memory, baseline: int, starts: Memory, columns: Memory, coefficients: Memory, rows: int
) -> None:
    _differentiate_block(False, scratch, baseline, (starts, columns, coefficients), rows)


MIXTURE = Formula(_mixture, _VALUE, _DATA, tuple(range(PREDICTORS)), _BY)
NONMIXTURE = MIXTURE._replace(differentiate=_nonmixture)
