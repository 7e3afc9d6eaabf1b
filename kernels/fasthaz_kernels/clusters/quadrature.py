"""Each cluster's integral over its effect u ~ N(0, v), by adaptive quadrature. See docs/methods.md.

    ℓ(u) = Σ δ·log(r + h·e^u) − H·e^u

r and h are a death's population and excess hazards, and H is the cluster's summed cumulative excess hazard. The score
is the posterior mean of ∇ℓ. The Hessian is its posterior covariance, found here, plus the posterior mean of ∇²ℓ, which
is the ordinary likelihood's Hessian of stand-in rows.
"""

import math
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.clusters.nodes import (
    CHANCE,
    FEWEST_NODES,
    GRADIENT,
    HAZARD,
    PLACE,
    RATE,
    WEIGHT,
    U,
    find_mode,
    place_nodes,
)
from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import Index, Matrix, OutMatrix, OutVector, inline, kernel
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, get, get_narrow, new_scratch, put, spread, total, where

LOG_INTEGRAL, MEAN, VARIANCE, FACTOR, SLOPES = range(5)  # Of a cluster. FACTOR is E[e^u], and SLOPES is ∇E[u].
_FACTOR, _PRODUCT, _PER_FACTOR, _SCORES = range(CHANCE + 1, CHANCE + 5)  # More scratch rows, with an entry a node.


@inline
def _at_centre(deaths: Matrix, first: int, last: int, factor: float, scratch: OutVector, inverses: OutVector) -> float:
    """Σ δ·log(r + h·e^u) at the mode. It leaves the inverse of each total hazard."""
    length, logs = deaths.shape[1], spread(0.0)
    for d in range(first, last, WIDTH):
        all_causes = get(deaths, 0, RATE * length + d) + get(deaths, 0, HAZARD * length + d) * factor
        all_causes = where(get(scratch, PLACE, 0) < float(last - d), all_causes, 1.0)
        logs += get(deaths, 0, WEIGHT * length + d) * log(all_causes)
        put(inverses, 0, d - first, 1.0 / all_causes)
    return float(total(logs))


@inline
def _add_deaths(
    deaths: Matrix, first: int, last: int, nodes: int, run: int, scratch: OutVector, inverses: OutVector, t: OutVector
) -> None:
    """Add each node's Σ δ·log(r + h·e^u), less the mode's. It leaves t = e^u/(r + h·e^u) by node and death."""
    start = first
    while start < last:
        end = start + 1  # One logarithm of a product serves for a run of deaths of equal weight.
        while end < min(last, start + run) and deaths[WEIGHT, end] == deaths[WEIGHT, start]:
            end += 1
        for k in range(0, nodes, NARROW):
            factor, at = get_narrow(scratch, _FACTOR, k), k * (last - first) - first * NARROW
            product = factor * 0.0 + 1.0
            for d in range(np.uint64(start), np.uint64(end)):
                all_causes = deaths[RATE, d] + deaths[HAZARD, d] * factor
                product *= all_causes * inverses[d - np.uint64(first)]
                put(t, 0, at + np.int64(d) * NARROW, factor / all_causes)
            put(scratch, _PRODUCT, k, product)
        for k in range(0, nodes, WIDTH):
            put(scratch, CHANCE, k, get(scratch, CHANCE, k) + deaths[WEIGHT, start] * log(get(scratch, _PRODUCT, k)))
        start = end


@inline
def _node_scores(
    deaths: Matrix, first: int, last: int, nodes: int, totals: Matrix, cluster: int, scratch: OutVector, t: OutVector
) -> None:
    """∇ℓ = Σ δ·∇h·t − ∇H·e^u at each node."""
    count = np.uint64(last - first)
    for p in range(totals.shape[1] - 1):
        slopes = deaths[GRADIENT + p, first:last]
        for k in range(0, nodes, NARROW):
            a, at = get_narrow(scratch, _FACTOR, k) * -totals[cluster, 1 + p], k * (last - first)
            b = c = e = get_narrow(scratch, _FACTOR, k) * 0.0  # Four sums hide each other's latency.
            for quad in range(count >> np.uint64(2)):
                d, here = quad << np.uint64(2), at + np.int64(quad) * 4 * NARROW
                a += slopes[d] * get_narrow(t, 0, here)
                b += slopes[d + np.uint64(1)] * get_narrow(t, 0, here + NARROW)
                c += slopes[d + np.uint64(2)] * get_narrow(t, 0, here + 2 * NARROW)
                e += slopes[d + np.uint64(3)] * get_narrow(t, 0, here + 3 * NARROW)
            for rest in range((last - first) & ~3, last - first):
                a += slopes[rest] * get_narrow(t, 0, at + rest * NARROW)
            put(scratch, _SCORES + p, k, a + b + c + e)


@inline
def _stand_in(
    deaths: Matrix, first: int, last: int, nodes: int, scratch: OutVector, t: OutVector, out: OutMatrix
) -> None:
    """The δ and r at which a death's δ·w and δ·w·(1 − w) equal their posterior means, where w = h·t."""
    for d in range(first, last):
        squares = mixed = get_narrow(scratch, PLACE, 0) * 0.0
        for k in range(0, nodes, NARROW):
            own = get_narrow(t, 0, k * (last - first) + (d - first) * NARROW)
            squares += get_narrow(scratch, CHANCE, k) * (own * own)
            mixed += get_narrow(scratch, _PER_FACTOR, k) * (own * own)
        square, other = total(squares), deaths[RATE, d] * total(mixed)
        mean, inverse = other + deaths[HAZARD, d] * square, 1.0 / square
        out[WEIGHT, d], out[RATE, d] = deaths[WEIGHT, d] * mean * mean * inverse, other * inverse


@inline
def _expected(scratch: OutVector, nodes: int, row: int, other: int) -> float:
    """The posterior mean of one row, or of its product with another."""
    sums = get_narrow(scratch, PLACE, 0) * 0.0
    for k in range(0, nodes, NARROW):
        term = get_narrow(scratch, CHANCE, k) * get_narrow(scratch, row, k)
        sums += term * get_narrow(scratch, other, k) if other >= 0 else term
    return float(total(sums))


@inline
def _centre(scratch: OutVector, nodes: int, row: int) -> float:
    mean = _expected(scratch, nodes, row, -1)
    for k in range(0, nodes, NARROW):
        put(scratch, row, k, get_narrow(scratch, row, k) - mean)
    return mean


@kernel
def _integrate(
    starts: Index,
    deaths: Matrix,
    totals: Matrix,
    variance: float,
    clusters: OutMatrix,
    stand_ins: OutMatrix,
    score: OutVector,
    hessian: OutMatrix,
) -> None:
    size, most = len(score), 0
    for j in range(len(totals)):
        most = max(most, starts[j + 1] - starts[j])
    scratch, inverses = new_scratch((_SCORES + size) * BLOCK), new_scratch(most + WIDTH)
    t = new_scratch(FEWEST_NODES * most)
    for k in range(BLOCK):
        scratch[PLACE * BLOCK + k] = k
    for j in range(len(totals)):
        first, last, cumulative = starts[j], starts[j + 1], totals[j, 0]
        edge = math.inf  # Past it a spline's negative excess hazard makes a total hazard negative.
        for d in range(first, last):
            if deaths[HAZARD, d] < 0.0:
                edge = min(edge, math.log(-deaths[RATE, d] / deaths[HAZARD, d]))
        mode, shares, squares = find_mode(deaths, first, last, cumulative, variance, edge, scratch)
        if not (cumulative >= 0.0 and abs(mode) < 100.0 and squares < math.inf):
            clusters[j, LOG_INTEGRAL] = math.nan
            return
        nodes, centre = place_nodes(mode, shares, squares, variance, scratch), math.exp(mode)
        if nodes * (last - first) > len(t):
            t = new_scratch(2 * nodes * (last - first))
        for k in range(0, nodes, WIDTH):
            u = get(scratch, U, k)
            factor, prior = exp(where(u < edge, u, mode)), (mode - u) * (mode + u) / (2.0 * variance)
            put(scratch, _FACTOR, k, factor)
            put(
                scratch,
                CHANCE,
                k,
                where(u < edge, get(scratch, CHANCE, k) + prior - cumulative * (factor - centre), -1e300),
            )
            put(scratch, _SCORES + size - 1, k, (u * u - variance) / (2.0 * variance * variance))
        top = _at_centre(deaths, first, last, centre, scratch, inverses)
        run = int(300.0 / (1.0 + scratch[U * BLOCK + nodes - 1] - scratch[U * BLOCK]))  # So that no product overflows.
        _add_deaths(deaths, first, last, nodes, run, scratch, inverses, t)
        for k in range(0, nodes, WIDTH):
            put(scratch, CHANCE, k, exp(get(scratch, CHANCE, k)))
        mass = 0.0
        for k in range(0, nodes, NARROW):
            mass += total(get_narrow(scratch, CHANCE, k))
        for k in range(0, nodes, NARROW):
            put(scratch, CHANCE, k, get_narrow(scratch, CHANCE, k) / mass)
            put(scratch, _PER_FACTOR, k, get_narrow(scratch, CHANCE, k) / get_narrow(scratch, _FACTOR, k))
        top += -cumulative * centre - mode * mode / (2.0 * variance)
        clusters[j, LOG_INTEGRAL] = top + math.log(mass / math.sqrt(2.0 * math.pi * variance))
        clusters[j, FACTOR] = _expected(scratch, nodes, _FACTOR, -1)
        clusters[j, MEAN] = _centre(scratch, nodes, U)
        clusters[j, VARIANCE] = _expected(scratch, nodes, U, U)
        hessian[size - 1, size - 1] += (0.5 - (clusters[j, MEAN] ** 2 + clusters[j, VARIANCE]) / variance) / variance**2
        _node_scores(deaths, first, last, nodes, totals, j, scratch, t)
        _stand_in(deaths, first, last, nodes, scratch, t, stand_ins)
        for p in range(size):
            score[p] += _centre(scratch, nodes, _SCORES + p)
            clusters[j, SLOPES + p] = _expected(scratch, nodes, _SCORES + p, U)
            for q in range(p + 1):
                hessian[p, q] += _expected(scratch, nodes, _SCORES + p, _SCORES + q)


class Integrals(NamedTuple):
    clusters: OutMatrix
    stand_ins: OutMatrix  # δ and r for each death.
    score: OutVector  # The last parameter is v.
    hessian: OutMatrix  # Without the posterior mean of ∇²ℓ.


def padded(count: int) -> int:
    """The length of a row of `deaths`: lanes read past the last, and must find a δ of 0 there."""
    return count - count % BLOCK + 2 * BLOCK


def integrate(starts: Index, deaths: Matrix, totals: Matrix, variance: float) -> Integrals:
    """Cluster j has the deaths from `starts[j]` to `starts[j + 1]`, and in `totals[j]` its H and ∇H."""
    size = totals.shape[1]
    shapes = (len(totals), SLOPES + size), (2, starts[-1]), (size,), (size, size)
    result = Integrals(*map(np.zeros, shapes))
    _integrate(starts, deaths, totals, variance, *result)
    result.hessian[:] += np.tril(result.hessian, -1).T
    return result
