"""Where to put the nodes for one cluster's posterior of u, whose logarithm is

    Σ δ·log(r + h·e^u) − H·e^u − u²/2v

A narrow posterior is nearly normal, and gets Gauss-Hermite nodes about its mode. A wide one can trail far to the left,
where the population's rates alone explain the deaths. There even steps over its whole range need far fewer nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Matrix, OutVector, subroutine
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, Memory, broadcast, get, put, total, where
from fasthaz_kernels.tracing import steps, traced

WEIGHT, RATE, HAZARD, GRADIENT = range(4)  # Rows of the deaths: δ, r and h; then δ·∇h.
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

    def at(self, row: int, death: int) -> int:
        """For traced functions."""
        return row * self.length + self.first + death


@traced
def _sum_shares(deaths: Memory, own: Own, factor: float, scratch: Memory) -> tuple[Lanes, Lanes]:
    """Σ δ·w and Σ δ·w², where w = h·e^u/(r + h·e^u)."""
    for k in (0, WIDTH):
        put(scratch, SPARE, k, broadcast(0.0))
    for d in steps(0, own.size, WIDTH):
        excess, inside = get(deaths, 0, own.at(HAZARD, d)) * factor, get(scratch, PLACE, 0) < own.size - d
        w = where(inside, excess / (get(deaths, 0, own.at(RATE, d)) + excess), 0.0)
        for k, term in ((0, w), (WIDTH, w * w)):
            put(scratch, SPARE, k, get(scratch, SPARE, k) + get(deaths, 0, own.at(WEIGHT, d)) * term)
    return total(get(scratch, SPARE, 0)), total(get(scratch, SPARE, WIDTH))


@subroutine
def find_mode(
    deaths: Matrix, own: Own, cumulative: float, variance: float, edge: float, scratch: OutVector
) -> tuple[float, float, float]:
    """The mode, by Newton's method inside a bracket; and Σ δ·w and Σ δ·w² near it."""
    u, low, high = min(0.0, edge - 0.5), -math.inf, edge
    for _ in range(100):
        factor = math.exp(u)
        shares, squares = _sum_shares(deaths, own, factor, scratch)
        surplus = shares - cumulative * factor
        step = (surplus - u / variance) / max(squares - surplus + 1.0 / variance, 0.5 / variance)
        low, high = (u, high) if step > 0.0 else (low, u)
        if not abs(step) > 0.02:
            return min(u + step, 0.5 * (u + edge)), shares, squares
        step = min(max(step, -1.0), 1.0)
        u = u + step if low < u + step < high else 0.5 * (low + high)
    return math.nan, 0.0, 0.0


@subroutine
def _reach(step: float, mode: float, shares: float, squares: float, variance: float) -> float:
    """How far from the mode the posterior is negligible, were all w equal. To the left that errs on the safe side."""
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
    """Fill the rows U, and CHANCE with the logarithms of the weights. Returns the number of nodes."""
    scale = max(squares + (1.0 - mode) / variance, 0.5 / variance) ** -0.5
    left = _reach(-5.0 * scale, mode, shares, squares, variance)
    if scale < _NARROW_SCALE and left > -9.0 * scale:
        for k in range(FEWEST_NODES):
            scratch[U * BLOCK + k] = mode + scale * _NODES[k]
            scratch[CHANCE * BLOCK + k] = math.log(scale) + _LOG_WEIGHTS[k]
        return FEWEST_NODES
    width = _reach(2.0 * scale, mode, shares, squares, variance) - left
    needed = width * math.hypot(1.0 / (0.85 * scale), 1.0 / 0.45)  # For an error near 1e-9 in a skewed posterior.
    count = FEWEST_NODES * (1 + int(min(needed, BLOCK - 1.0)) // FEWEST_NODES)
    for k in range(count):
        scratch[U * BLOCK + k] = mode + left + width * (k + 0.5) / count
        scratch[CHANCE * BLOCK + k] = math.log(width / count)
    return count
