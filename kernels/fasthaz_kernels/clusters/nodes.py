"""Where to put the nodes for one cluster's posterior of u, whose logarithm is

    Σ δ·f(r + h·e^u) − H·e^u − u²/2v

For an exact death f is the logarithm, and r and h are the population and excess hazards. For a rounded death
f(x) = log(1 − e^(−x)), and r and h are their integrals over its interval.

A narrow posterior is nearly normal, and gets Gauss-Hermite nodes about its mode. A wide one can trail far to the left,
where the population's rates alone explain the deaths. There even steps over its whole range need far fewer nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.elementary import exp_and_complement
from fasthaz_kernels.jit import Matrix, OutVector, subroutine
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, Memory, broadcast, get, put, total, where
from fasthaz_kernels.tracing import steps, traced

# Rows of the deaths: δ, r, 1 if it is rounded, and h. Then δ·∇h, and under a correction δ·∇r.
WEIGHT, RATE, IS_ROUNDED, HAZARD, GRADIENT = range(5)
PLACE, U, CHANCE, SPARE = range(4)  # The first scratch rows. PLACE holds 0, 1, 2, ...
FEWEST_NODES = 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(FEWEST_NODES)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
_NARROW_SCALE, _NEGLIGIBLE = 0.1, -26.0


class Own(NamedTuple):
    """Where one cluster's deaths lie."""

    first: int
    size: int
    length: int  # Of a row of the deaths.
    any_rounded: bool

    def at(self, row: int, death: int) -> int:
        """Return the place of one number, in traced functions."""
        return row * self.length + self.first + death


def chance_of_death(x: Lanes, is_rounded: Lanes | None) -> tuple[Lanes, Lanes]:
    """Return e^f(x) and its derivative. `is_rounded` is None where no death is rounded, which spares an exponential."""
    if is_rounded is None:
        return x, 1.0
    surviving, dying = exp_and_complement(-x)
    return where(is_rounded > 0.0, dying, x), where(is_rounded > 0.0, surviving, 1.0)


def _sum_shares(deaths: Memory, own: Own, factor: float, scratch: Memory, any_rounded: bool) -> tuple[Lanes, Lanes]:
    """Return Σ δ·w and Σ δ·(w − ∂w/∂u), where w = ∂f/∂u. For exact deaths the second is Σ δ·w²."""
    for k in (0, WIDTH):
        put(scratch, SPARE, k, broadcast(0.0))
    for d in steps(0, own.size, WIDTH):
        excess = get(deaths, 0, own.at(HAZARD, d)) * factor
        is_rounded = get(deaths, 0, own.at(IS_ROUNDED, d)) if any_rounded else None
        chance, slope = chance_of_death(get(deaths, 0, own.at(RATE, d)) + excess, is_rounded)
        is_own = get(scratch, PLACE, 0) < own.size - d
        w = where(is_own, excess * slope / chance, 0.0)
        square = w * w if is_rounded is None else where(is_own, w * (w + is_rounded * excess), 0.0)
        for k, term in ((0, w), (WIDTH, square)):
            put(scratch, SPARE, k, get(scratch, SPARE, k) + get(deaths, 0, own.at(WEIGHT, d)) * term)
    return total(get(scratch, SPARE, 0)), total(get(scratch, SPARE, WIDTH))


@traced
def _exact_shares(deaths: Memory, own: Own, factor: float, scratch: Memory) -> tuple[Lanes, Lanes]:
    return _sum_shares(deaths, own, factor, scratch, any_rounded=False)


@traced
def _rounded_shares(deaths: Memory, own: Own, factor: float, scratch: Memory) -> tuple[Lanes, Lanes]:
    return _sum_shares(deaths, own, factor, scratch, any_rounded=True)


@subroutine
def find_mode(
    deaths: Matrix, own: Own, cumulative: float, variance: float, edge: float, scratch: OutVector
) -> tuple[float, float, float]:
    """Return the mode, by Newton's method inside a bracket; and Σ δ·w and Σ δ·w² near it."""
    u, low, high = min(0.0, edge - 0.5), -math.inf, edge
    for _ in range(100):
        factor = math.exp(u)
        if own.any_rounded:
            shares, squares = _rounded_shares(deaths, own, factor, scratch)
        else:
            shares, squares = _exact_shares(deaths, own, factor, scratch)
        surplus = shares - cumulative * factor
        step = (surplus - u / variance) / max(squares - surplus + 1.0 / variance, 0.5 / variance)
        low, high = (u, high) if step > 0.0 else (low, u)
        if not abs(step) > 0.02:
            return min(u + step, 0.5 * (u + edge)), shares, squares
        step = min(max(step, -1.0), 1.0)
        u = u + step if low < u + step < high else 0.5 * (low + high)
    return math.nan, 0.0, 0.0


@subroutine
def _distance_to_tail(step: float, mode: float, shares: float, squares: float, variance: float) -> float:
    """Return how far from the mode the posterior is negligible, were all w equal. To the left that errs safely."""
    w = min(max(squares / shares, 1e-9), 1.0 - 1e-12) if shares > 0.0 else 1e-9
    for _ in range(200):
        growth = math.expm1(step)
        fall = shares / w * math.log1p(w * growth) - max(shares - mode / variance, 0.0) * growth
        if not fall - step * (2.0 * mode + step) / (2.0 * variance) > _NEGLIGIBLE:
            break
        step *= 1.1
    return step


@subroutine
def place_nodes(mode: float, shares: float, squares: float, variance: float, scratch: OutVector) -> int:
    """Fill the rows U, and CHANCE with the logarithms of the weights. Return the number of nodes."""
    scale = max(squares + (1.0 - mode) / variance, 0.5 / variance) ** -0.5
    left = _distance_to_tail(-5.0 * scale, mode, shares, squares, variance)
    if scale < _NARROW_SCALE and left > -9.0 * scale:
        for k in range(FEWEST_NODES):
            scratch[U * BLOCK + k] = mode + scale * _NODES[k]
            scratch[CHANCE * BLOCK + k] = math.log(scale) + _LOG_WEIGHTS[k]
        return FEWEST_NODES
    width = _distance_to_tail(2.0 * scale, mode, shares, squares, variance) - left
    needed = width * math.hypot(1.0 / (0.85 * scale), 1.0 / 0.45)  # For an error near 1e-9 in a skewed posterior.
    count = FEWEST_NODES * (1 + int(min(needed, BLOCK - 1.0)) // FEWEST_NODES)
    for k in range(count):
        scratch[U * BLOCK + k] = mode + left + width * (k + 0.5) / count
        scratch[CHANCE * BLOCK + k] = math.log(width / count)
    return count
