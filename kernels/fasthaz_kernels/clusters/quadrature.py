"""Each cluster's integral over its effect u ~ N(0, v), by adaptive quadrature. See docs/methods.md.

    ℓ(u) = Σ δ·f(r + h·e^u) − H·e^u

f, r and h are as in `nodes.py`, and H is the cluster's summed cumulative excess hazard. The score is the posterior mean
of ∇ℓ. The Hessian is its posterior covariance, found here, plus the posterior mean of ∇²ℓ. That comes from the ordinary
likelihood's Hessian of stand-in rows, and from the posterior moments of each death that are found here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.clusters.nodes import (
    CHANCE,
    FEWEST_NODES,
    GRADIENT,
    HAZARD,
    IS_ROUNDED,
    PLACE,
    RATE,
    SPARE,
    WEIGHT,
    Own,
    U,
    chance_of_death,
    find_mode,
    place_nodes,
)
from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import Index, Matrix, OutMatrix, OutVector, Vector, kernel, subroutine
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Lanes,
    Memory,
    broadcast,
    get,
    get_narrow,
    new_scratch,
    put,
    total,
    where,
)
from fasthaz_kernels.tracing import steps, summed, traced, widened

LOG_INTEGRAL, MEAN, VARIANCE, FACTOR, SLOPES = range(5)  # Of a cluster. FACTOR is E[e^u], and SLOPES is ∇E[u].
# Posterior means for a death: of f′ and f′·e^u, and of −f″ times 1, e^u and e^(2u).
SLOPE, SLOPE_BY_FACTOR, CURVATURE, CURVATURE_BY_FACTOR, CURVATURE_BY_SQUARE = range(5)
_FACTOR, _PER_FACTOR, _SCORES = range(SPARE + 1, SPARE + 4)  # More scratch rows, with an entry for each node.


@traced
def _start_nodes(scratch: Memory, nodes: int, mode: float, edge: float, cumulative: float, v: float, last: int) -> None:
    """Add to CHANCE what does not come from the deaths, less its value at the mode. Row `last` gets the score in v."""
    for k in steps(0, nodes, WIDTH):
        u = get(scratch, U, k)
        factor, prior = exp(where(u < edge, u, mode)), (mode - u) * (mode + u) / (2.0 * v)
        chance = get(scratch, CHANCE, k) + prior - cumulative * (factor - exp(broadcast(mode)))
        put(scratch, _FACTOR, k, factor)
        put(scratch, CHANCE, k, where(u < edge, chance, -1e300))
        put(scratch, last, k, (u * u - v) / (2.0 * v * v))


def _at_mode(deaths: Memory, own: Own, mode: float, scratch: Memory, inverses: Memory, any_rounded: bool) -> Lanes:
    """Return Σ δ·f(r + h·e^u) at the mode, and leave each e^(−f) in `inverses`."""
    factor = exp(broadcast(mode))
    put(scratch, SPARE, 0, broadcast(0.0))
    for d in steps(0, own.size, WIDTH):
        all_causes = get(deaths, 0, own.at(RATE, d)) + get(deaths, 0, own.at(HAZARD, d)) * factor
        chance, _ = chance_of_death(all_causes, get(deaths, 0, own.at(IS_ROUNDED, d)) if any_rounded else None)
        chance = where(get(scratch, PLACE, 0) < own.size - d, chance, 1.0)
        put(scratch, SPARE, 0, get(scratch, SPARE, 0) + get(deaths, 0, own.at(WEIGHT, d)) * log(chance))
        put(inverses, 0, d, 1.0 / chance)
    return total(get(scratch, SPARE, 0))


def _add_deaths(
    deaths: Memory,
    own: Own,
    run: tuple[int, int],
    nodes: int,
    scratch: Memory,
    inverses: Memory,
    t: Memory,
    any_rounded: bool,
) -> None:
    """Add δ·f, less its value at the mode, for a run of deaths of equal weight. Leave e^u·f′ in `t`."""
    start, end = run
    for k in steps(0, nodes, WIDTH):
        put(scratch, SPARE, k, broadcast(1.0))
    for d in steps(start, end):
        rate, hazard, inverse = deaths[own.at(RATE, d)], deaths[own.at(HAZARD, d)], inverses[d]
        is_rounded = widened(deaths[own.at(IS_ROUNDED, d)], NARROW) if any_rounded else None
        for first in steps(0, nodes, FEWEST_NODES):
            for k in (first + lane for lane in range(0, FEWEST_NODES, NARROW)):
                factor = get_narrow(scratch, _FACTOR, k)
                chance, slope = chance_of_death(rate + hazard * factor, is_rounded)
                put(scratch, SPARE, k, get_narrow(scratch, SPARE, k) * (chance * inverse))
                put(t, 0, k * own.size + d * NARROW, factor * slope / chance)
    for k in steps(0, nodes, WIDTH):
        put(scratch, CHANCE, k, get(scratch, CHANCE, k) + deaths[own.at(WEIGHT, start)] * log(get(scratch, SPARE, k)))


def _for_each_kind(function: Callable[..., Lanes]) -> tuple[Callable[..., Lanes], Callable[..., Lanes]]:
    """Return a function's two traced forms, for exact deaths and for any. Each takes its arguments as a tuple."""

    def form(any_rounded: bool) -> Callable[..., Lanes]:
        return traced(lambda arguments: function(*arguments, any_rounded))

    return form(False), form(True)


_exact_at_mode, _rounded_at_mode = _for_each_kind(_at_mode)
_add_exact_deaths, _add_rounded_deaths = _for_each_kind(_add_deaths)


def _expected(scratch: Memory, groups: int, *rows: int) -> Lanes:
    """Return the posterior mean of the product of some rows, whose nodes lie in `groups` of NARROW."""

    def term(group: int) -> Lanes:
        return math.prod(
            (get_narrow(scratch, row, group * NARROW) for row in rows),
            start=get_narrow(scratch, CHANCE, group * NARROW),
        )

    return total(summed(0, groups, widened(0.0, NARROW), term))


@traced
def _normalise(scratch: Memory, groups: int) -> Lanes:
    """Turn CHANCE from logarithms into the posterior. Return the mass that it had."""
    for k in steps(0, groups * NARROW, WIDTH):
        put(scratch, CHANCE, k, exp(get(scratch, CHANCE, k)))
    mass = _expected(scratch, groups)
    for k in steps(0, groups * NARROW, WIDTH):
        put(scratch, CHANCE, k, get(scratch, CHANCE, k) / mass)
        put(scratch, _PER_FACTOR, k, get(scratch, CHANCE, k) / get(scratch, _FACTOR, k))
    return mass


@traced
def _node_scores(
    deaths: Memory, own: Own, quads: int, nodes: int, p: int, slope: float, scratch: Memory, t: Memory
) -> None:
    """Write one entry of ∇ℓ = Σ δ·∇h·t − ∇H·e^u at each node. Deaths are added in fours, to hide the latency."""
    for k in steps(0, nodes, NARROW):

        def one(d: int, k: int = k) -> Lanes:
            return deaths[own.at(GRADIENT + p, d)] * get_narrow(t, 0, k * own.size + d * NARROW)

        sums = get_narrow(scratch, _FACTOR, k) * -slope
        sums = summed(0, quads, sums, lambda j: one(4 * j) + one(4 * j + 1) + one(4 * j + 2) + one(4 * j + 3))
        put(scratch, _SCORES + p, k, summed(4 * quads, own.size, sums, one))


@subroutine
def _moments(deaths: Matrix, own: Own, nodes: int, scratch: Vector, t: Vector, out: OutMatrix) -> None:
    """Write each death's posterior moments. For an exact death −f″ is f′², and for a rounded one f′·(1 + f′)."""
    for d in range(own.size):
        death = own.first + d
        for k in range(nodes):
            chance, factor = scratch[CHANCE * BLOCK + k], scratch[_FACTOR * BLOCK + k]
            slope = t[(k - k % NARROW) * own.size + d * NARROW + k % NARROW] / factor
            curvature = slope * (slope + deaths[IS_ROUNDED, death])
            out[SLOPE, death] += chance * slope
            out[SLOPE_BY_FACTOR, death] += chance * slope * factor
            out[CURVATURE, death] += chance * curvature
            out[CURVATURE_BY_FACTOR, death] += chance * curvature * factor
            out[CURVATURE_BY_SQUARE, death] += chance * curvature * factor * factor


@traced
def _stand_in(deaths: Memory, own: Own, groups: int, scratch: Memory, t: Memory, deltas: Memory, rates: Memory) -> None:
    """Write the δ and r at which a death's δ·w and δ·w·(1 − w) equal their posterior means, where w = h·t."""
    for d in steps(0, own.size):

        def mean_square(row: int, d: int = d) -> Lanes:
            def term(group: int) -> Lanes:
                at_nodes = get_narrow(t, 0, (group * own.size + d) * NARROW)
                return get_narrow(scratch, row, group * NARROW) * (at_nodes * at_nodes)

            first = term(0) + term(1) if NARROW < FEWEST_NODES else term(0)
            return total(summed(FEWEST_NODES // NARROW, groups, first, term))

        square, other = mean_square(CHANCE), deaths[own.at(RATE, d)] * mean_square(_PER_FACTOR)
        mean, inverse = other + deaths[own.at(HAZARD, d)] * square, 1.0 / square
        deltas[own.first + d], rates[own.first + d] = deaths[own.at(WEIGHT, d)] * mean * mean * inverse, other * inverse


def _centre(scratch: Memory, groups: int, row: int) -> Lanes:
    mean = _expected(scratch, groups, row)
    for k in steps(0, groups * NARROW, NARROW):
        put(scratch, row, k, get_narrow(scratch, row, k) - mean)
    return mean


@traced
def _add_moments(
    scratch: Memory, groups: int, size: int, v: float, cluster: Memory, score: Memory, hessian: Memory
) -> None:
    cluster[FACTOR], cluster[MEAN] = _expected(scratch, groups, _FACTOR), _centre(scratch, groups, U)
    cluster[VARIANCE], last = _expected(scratch, groups, U, U), size * size - 1
    hessian[last] = hessian[last] + (0.5 - (cluster[MEAN] * cluster[MEAN] + cluster[VARIANCE]) / v) / (v * v)
    for p in steps(0, size):
        score[p] = score[p] + _centre(scratch, groups, _SCORES + p)
        cluster[SLOPES + p] = _expected(scratch, groups, _SCORES + p, U)
        for q in steps(0, p + 1):
            hessian[p * size + q] = hessian[p * size + q] + _expected(scratch, groups, _SCORES + p, _SCORES + q)


@kernel
def _integrate(
    starts: Index,
    deaths: Matrix,
    totals: Matrix,
    variance: float,
    first_of_correction: int,
    any_rounded: bool,
    clusters: OutMatrix,
    moments: OutMatrix,
    deltas: OutVector,
    rates: OutVector,
    score: OutVector,
    hessian: OutMatrix,
) -> None:
    size = len(score)
    scratch, inverses, t = new_scratch((_SCORES + size) * BLOCK), new_scratch(WIDTH), new_scratch(0)
    for k in range(BLOCK):
        scratch[PLACE * BLOCK + k] = k
    for j in range(len(totals)):
        own = Own(starts[j], starts[j + 1] - starts[j], deaths.shape[1], any_rounded)
        cumulative = totals[j, 0]
        edge = math.inf  # Past it a spline's negative excess hazard makes a total hazard negative.
        for d in range(starts[j], starts[j + 1]):
            if deaths[HAZARD, d] < 0.0:
                edge = min(edge, math.log(-deaths[RATE, d] / deaths[HAZARD, d]))
        mode, shares, squares = find_mode(deaths, own, cumulative, variance, edge, scratch)
        if not (cumulative >= 0.0 and abs(mode) < 100.0 and squares < math.inf):
            clusters[j, LOG_INTEGRAL] = math.nan
            return
        nodes = place_nodes(mode, shares, squares, variance, scratch)
        if nodes * own.size > len(t):
            t, inverses = new_scratch(nodes * own.size), new_scratch(nodes * own.size // FEWEST_NODES + WIDTH)
        _start_nodes(scratch, nodes, mode, edge, cumulative, variance, _SCORES + size - 1)
        at_mode = deaths, own, mode, scratch, inverses
        of_deaths = _rounded_at_mode(at_mode) if any_rounded else _exact_at_mode(at_mode)
        top = of_deaths - cumulative * math.exp(mode) - mode**2 / (2.0 * variance)
        # One logarithm of a product serves for a run of deaths, as long as the product cannot overflow.
        start, run = 0, int(300.0 / (1.0 + scratch[U * BLOCK + nodes - 1] - scratch[U * BLOCK]))
        for end in range(1, own.size + 1):
            if (
                end == own.size
                or end - start >= run
                or deaths[WEIGHT, own.first + end] != deaths[WEIGHT, own.first + start]
            ):
                of_run = deaths, own, (start, end), nodes, scratch, inverses, t
                if any_rounded:
                    _add_rounded_deaths(of_run)
                else:
                    _add_exact_deaths(of_run)
                start = end
        mass = _normalise(scratch, nodes // NARROW)
        clusters[j, LOG_INTEGRAL] = top + math.log(mass / math.sqrt(2.0 * math.pi * variance))
        for p in range(size - 1):
            _node_scores(deaths, own, own.size // 4, nodes, p, totals[j, 1 + p], scratch, t)
        for p in range(first_of_correction, size - 1):  # The effect does not multiply r.
            for k in range(nodes):
                scratch[(_SCORES + p) * BLOCK + k] /= scratch[_FACTOR * BLOCK + k]
        _stand_in(deaths, own, nodes // NARROW, scratch, t, deltas, rates)
        if moments.size:
            _moments(deaths, own, nodes, scratch, t, moments)
        _add_moments(scratch, nodes // NARROW, size, variance, clusters[j], score, hessian)


class Integrals(NamedTuple):
    clusters: OutMatrix
    stand_ins: OutMatrix  # δ and r for each death.
    moments: OutMatrix  # For each death. It is empty unless some are rounded or there is a correction.
    score: OutVector  # The last parameter is v.
    hessian: OutMatrix  # Without the posterior mean of ∇²ℓ.


def padded(count: int) -> int:
    """Return the length of a row of `deaths`. Lanes read past the last, and must find a δ of 0 there."""
    return count - count % BLOCK + 2 * BLOCK


def integrate(starts: Index, deaths: Matrix, totals: Matrix, variance: float, correction_size: int = 0) -> Integrals:
    """Integrate over each cluster's effect.

    Cluster j has the deaths from `starts[j]` to `starts[j + 1]`, and in `totals[j]` its H and ∇H. The last
    `correction_size` parameters move r, and the others move h and H.
    """
    size = totals.shape[1]
    any_rounded = bool(deaths[IS_ROUNDED].any())
    result = Integrals(
        clusters=np.zeros((len(totals), SLOPES + size)),
        stand_ins=np.zeros((2, starts[-1])),
        moments=np.zeros((CURVATURE_BY_SQUARE + 1, starts[-1] if any_rounded or correction_size else 0)),
        score=np.zeros(size),
        hessian=np.zeros((size, size)),
    )
    deltas, rates = result.stand_ins
    outputs = result.clusters, result.moments, deltas, rates, result.score, result.hessian
    _integrate(starts, deaths, totals, variance, size - 1 - correction_size, any_rounded, *outputs)
    result.hessian[:] += np.tril(result.hessian, -1).T
    return result
