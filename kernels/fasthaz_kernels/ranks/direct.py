"""Ranks for any model, from the hazard of each distinct pattern at each distinct time of death."""

import math

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import Blocks, Index, Matrix, OutVector, Vector, inline, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, get, new_scratch, put, spread, total, where
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_FEW_DEATHS = 64  # At one time. Up to here a vector scan for each beats sorting them.


@inline
def _predictor(data: Blocks, block: int, i: int, coefficients: Matrix, which: int) -> Lanes:
    value = spread(coefficients[which, 0])
    for column in range(1, data.shape[1]):
        if coefficients[which, column] != 0:
            value += coefficients[which, column] * get(data, block * data.shape[1] + column, i)
    return value


@inline
def _fill_scores(
    baseline: int, s: float, data: Blocks, coefficients: Matrix, scratch: OutVector, scores: OutVector
) -> None:
    """A score that rises with the hazard k·λ·e^c: its logarithm if k is the same for all, and else the hazard."""
    k_varies = False
    for column in range(1, data.shape[1]):
        k_varies |= coefficients[2, column] != 0
    for block in range(len(data)):
        for i in range(0, BLOCK, WIDTH):
            put(scratch, standard.Y, i, _predictor(data, block, i, coefficients, 0))
        fill_terms(baseline, scratch, BLOCK, s)
        for i in range(0, BLOCK, WIDTH):
            log_scale = get(scratch, standard.SHIFT, i) + _predictor(data, block, i, coefficients, 1)
            hazard = get(scratch, standard.HAZARD, i)
            if k_varies:
                put(scores, block, i, _predictor(data, block, i, coefficients, 2) * hazard * exp(log_scale))
            else:
                put(scores, block, i, math.copysign(1.0, coefficients[2, 0]) * (log_scale + log(hazard)))


@inline
def _rank_many(scores: OutVector, live: OutVector, dying: Index, out: OutVector) -> None:
    levels = np.unique(scores[dying])
    # Slot 2k holds the weight just below level k, and slot 2k + 1 the weight on it.
    below = np.zeros(2 * levels.size + 2)
    for j in range(live.size):
        if live[j] != 0:
            k = _first_not_below(levels, scores[j])
            below[2 * k + 1 + (k < levels.size and levels[k] == scores[j])] += live[j]
    for k in range(1, below.size):
        below[k] += below[k - 1]
    for death in range(dying.size):
        k = _first_not_below(levels, scores[dying[death]])
        out[death] = below[2 * k + 1] - (below[-1] - below[2 * k + 2])


@inline
def _first_not_below(levels: OutVector, score: float) -> int:
    low, size = 0, levels.size
    while size > 1:
        half = size >> 1
        low, size = low + half * (levels[low + half - 1] < score), size - half
    return int(low + (levels[low] < score))


@kernel
def _rank(
    pattern: Index,
    weight: Vector,
    dying: Index,
    since: Index,
    live_now: Vector,
    baseline: int,
    s: float,
    data: Blocks,
    basis: Matrix,
    by_basis: Blocks,
    out: OutVector,
) -> None:
    scratch, scores, live = (
        new_scratch(TERM_ROWS * BLOCK),
        new_scratch(len(data) * BLOCK),
        new_scratch(len(data) * BLOCK),
    )
    for j in range(live_now.size):
        live[j] = live_now[j]
    coefficients = np.empty((3, data.shape[1]))
    applied, last = since[-1], dying.size
    while last > 0:
        first = last - 1
        while first > 0 and since[first - 1] == since[first]:
            first -= 1
        while applied > since[first]:
            applied -= 1
            live[pattern[applied]] += weight[applied]
        for which in range(3):
            for column in range(data.shape[1]):
                value = 0.0
                for b in range(basis.shape[1]):
                    value += by_basis[which, column, b] * basis[first, b]
                coefficients[which, column] = value
        _fill_scores(baseline, s, data, coefficients, scratch, scores)
        if last - first > _FEW_DEATHS:
            _rank_many(scores, live, dying[first:last], out[first:last])
        else:
            for death in range(first, last):
                level, net = scores[dying[death]], spread(0.0)
                for j in range(0, live.size, WIDTH):
                    score, mass = get(scores, 0, j), get(live, 0, j)
                    net += where(score < level, mass, where(score > level, -mass, 0.0))
                out[death] = total(net)
        last = first


def net_ranks(
    sweep: Sweep, terms: Terms, s: float, data: Blocks, basis: Matrix, by_basis: Blocks, progress: Progress
) -> OutVector:
    """`data` holds the patterns' columns from its second row on, and `basis` each death's functions of time.

    `by_basis[which, column, b]` is the coefficient of column × basis b in y, c and k. Column 0 is the constant.
    """
    baseline = address_of(terms)

    def batch(deaths: slice, out: OutVector) -> None:
        changes = (sweep.pattern, sweep.weight, sweep.dying[deaths], sweep.since[deaths])
        _rank(*changes, sweep.at_risk(deaths.stop - 1), baseline, s, data, basis[deaths], by_basis, out)

    return sweep.rank(sweep.even_edges(4 if sweep.patterns < 10_000 else 64), batch, progress)
