"""The log-likelihood of a cure model with its score and Hessian. The data are laid out as for `likelihood`.

With L = log(h_E/h_P) and v = δ·w·(1 − w), a second derivative of ℓ is v·L_p·L_q, plus a part taken at a fixed w.
"""

from fasthaz_kernels import likelihood, row_likelihood as formula
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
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
    at_most,
    broadcast,
    get,
    new_scratch,
    put,
    put_rows,
    where,
)
from fasthaz_kernels.likelihood import DEATHS, EXPECTED, ONES, WEIGHT, Model, predictor
from fasthaz_kernels.products import add_products, copy_rows, fill_row, flush
from fasthaz_kernels.row_cure import Link, mixture, nonmixture
from fasthaz_kernels.threads import claim
from fasthaz_kernels.tracing import steps, traced

Y, C, K, S, ETA, M, B = range(7)

# Rows of the scratch block. From _BY[p] on lie ℓ_p, then its derivatives by each predictor up to p.
_POPULATION, _VALUE, _V, _OTHER, _SLOPES = range(TERM_ROWS, TERM_ROWS + 5)
_BY = tuple(_SLOPES + B + 1 + p * (p + 3) // 2 for p in range(B + 1))
_DATA = _BY[B] + B + 3  # The row before the data is ONES.
_LAYOUT = likelihood.Layout(_VALUE, _BY, _DATA)


@traced
def _fill_baseline(scratch: Memory, baseline: int, s: float, model: Model) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, predictor(scratch, i, Y, model))
        put_rows(scratch, _POPULATION, i, (get(scratch, _DATA + EXPECTED, i), broadcast(0.0)))
    fill_terms(baseline, scratch, BLOCK, s)


@traced
def _without_cure(scratch: Memory, i: int, model: Model) -> tuple[Lanes, Lanes, Lanes]:
    """H, the factor on the baseline's rows, and its logarithm."""
    log_scale = predictor(scratch, i, C, model) + get(scratch, standard.SHIFT, i)
    scale = exp(log_scale)
    H = scale * get(scratch, standard.CUMULATIVE, i)
    # Far in the tail only the cured are left. The likelihood is still finite, and H no longer moves it.
    return at_most(H, 1e50), where(H > 1e50, 0.0, scale), log_scale


@traced
def _excess(scratch: Memory, i: int, at: Link, k: float, H: Lanes, scale: Lanes, log_scale: Lanes) -> None:
    """Add the excess hazard's terms to the value, and write the derivatives by y, c, k, s and η."""
    weight, deaths = get(scratch, _DATA + WEIGHT, i), get(scratch, _DATA + DEATHS, i)
    hazard, population = get(scratch, standard.HAZARD, i), get(scratch, _POPULATION, i)
    # With no population hazard the scale stays in logarithms, where it cannot underflow.
    alone = population == 0.0
    all_causes, w, rest = formula.hazard_shares(
        deaths, population, broadcast(1.0), k * hazard * where(alone, at.factor, scale * at.G_H)
    )
    logarithm = log(all_causes) + where(alone, log_scale - H, 0.0)
    put(scratch, _VALUE, i, get(scratch, _VALUE, i) + where(deaths > 0.0, deaths * logarithm, 0.0) - weight * at.G)
    dw = deaths * w
    put_rows(scratch, _V, i, (dw * rest, deaths * rest))

    H_y, H_s = scale * hazard, scale * get(scratch, standard.CUMULATIVE_S, i)
    psi_y, psi_s = get(scratch, standard.PSI_Y, i), get(scratch, standard.PSI_S, i)
    zero, per_k = broadcast(0.0), broadcast(1.0) / k
    put_rows(scratch, _SLOPES, i, (psi_y + at.g_H * H_y, 1.0 + at.g_H * H, per_k, psi_s + at.g_H * H_s, at.g_e))

    l_H, l_HH, l_He = dw * at.g_H - weight * at.G_H, dw * at.g_HH - weight * at.G_HH, dw * at.g_HH - weight * at.G_He
    l_yy = dw * get(scratch, standard.PSI_YY, i) + (l_H * psi_y + l_HH * H_y) * H_y
    put_rows(scratch, _BY[Y], i, (dw * psi_y + l_H * H_y, l_yy))
    by_c = l_H + l_HH * H
    put_rows(scratch, _BY[C], i, (dw + l_H * H, by_c * H_y, by_c * H))
    put_rows(scratch, _BY[K], i, (dw * per_k, zero, zero, -dw * per_k * per_k))
    l_ys = dw * get(scratch, standard.PSI_YS, i) + (l_H * psi_s + l_HH * H_s) * H_y
    l_ss = dw * get(scratch, standard.PSI_SS, i) + l_H * scale * get(scratch, standard.CUMULATIVE_SS, i)
    put_rows(scratch, _BY[S], i, (dw * psi_s + l_H * H_s, l_ys, by_c * H_s, zero, l_ss + l_HH * H_s * H_s))
    l_e, l_ee = dw * at.g_e - weight * at.G_e, dw * at.g_ee - weight * at.G_ee
    put_rows(scratch, _BY[ETA], i, (l_e, l_He * H_y, l_He * H, zero, l_He * H_s, l_ee))


@traced
def _correct(scratch: Memory, i: int, last_row: int, b: float, model: Model) -> None:
    """Correct the population hazard, and write C's part of the value and of the derivatives by m and b."""
    weight, hazard, cumhaz = (get(scratch, row, i) for row in (_DATA + WEIGHT, _DATA + EXPECTED, last_row))
    population, frailty = formula.frailty_correction(weight, hazard, cumhaz, exp(predictor(scratch, i, M, model)), b)
    zeros = [broadcast(0.0)] * M
    put_rows(scratch, _POPULATION, i, (population.hazard, -population.added))
    put_rows(scratch, _SLOPES + M, i, (broadcast(-1.0), frailty.d))
    put_rows(scratch, _BY[M], i, (-population.C, *zeros, -population.C))
    put_rows(scratch, _BY[B], i, (-frailty.C_b, *zeros, -frailty.C_b, -frailty.C_bb))


def _add(scratch: Memory, row: int, i: int, term: Lanes) -> None:
    put(scratch, row, i, get(scratch, row, i) + term)


def _add_sharing(scratch: Memory, i: int, predictors: range) -> None:
    for p in predictors:
        along = get(scratch, _V, i) * get(scratch, _SLOPES + p, i)
        for q in range(p + 1):
            _add(scratch, _BY[p] + 1 + q, i, along * get(scratch, _SLOPES + q, i))


@traced
def _finish_excess(scratch: Memory, i: int) -> None:
    _add_sharing(scratch, i, range(M))


@traced
def _finish_correction(scratch: Memory, i: int) -> None:
    """With the terms of δ·log h_P."""
    other, d = get(scratch, _OTHER, i), get(scratch, _SLOPES + B, i)
    for row, term in ((_BY[M], other), (_BY[B], -other * d), (_BY[B] + 1 + B, other * d * d)):
        _add(scratch, row, i, term)
    _add_sharing(scratch, i, range(M, B + 1))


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
    is_mixture: bool,
) -> None:
    rows, model, corrected = data.shape[1], (starts, columns, coefficients), starts[M + 1] > starts[M]
    scratch, running = new_scratch((_DATA + rows) * BLOCK), new_scratch(len(thirds) * NARROW)
    s = coefficients[starts[S]] if starts[S + 1] > starts[S] else 0.0
    b = coefficients[starts[B]] if starts[B + 1] > starts[B] else 0.0
    fill_row(scratch, _DATA + ONES, 1.0)
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            copy_rows(data, block * rows, scratch, _DATA, rows)
            _fill_baseline(scratch, baseline, s, model)
            for i in range(0, data.shape[2], WIDTH):
                if corrected:
                    _correct(scratch, i, _DATA + rows - 1, b, model)
                H, scale, log_scale = _without_cure(scratch, i, model)
                eta = predictor(scratch, i, ETA, model)
                link = mixture(H, eta) if is_mixture else nonmixture(H, eta)
                _excess(scratch, i, link, coefficients[starts[K]], H, scale, log_scale)
                _finish_excess(scratch, i)
                if corrected:
                    _finish_correction(scratch, i)
            add_products(pairs, len(pairs), thirds, scratch, running, data, (block + 1) * rows, rows)
            for which in range(len(scores)):
                copy_rows(scratch, _BY[which], scores, which * len(data) + block, 1)
        flush(running, len(thirds), sums, chunk)


def log_likelihood(
    is_mixture: bool,
    terms: Terms,
    data: Blocks,
    columns: likelihood.Columns,
    coefficients: Vector,
    scores: OutBlocks = likelihood.NO_SCORES,
) -> OutVector:
    """As `likelihood.log_likelihood`, with the seven predictors above. k must be a constant."""
    plan = likelihood.plan_of(columns, _LAYOUT)
    return likelihood.run(_likelihood, address_of(terms), data, plan, coefficients, scores, is_mixture)
