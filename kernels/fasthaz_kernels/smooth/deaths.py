"""What deaths add to the log-likelihood, and to its derivatives by each row's loadings.

A death at an exact time adds log(h + h_P). With w = h/(h + h_P), its score is w·B_k and its information is
−w(1 − w)·B_k·B_l.

A death that is known only to lie in (a, b] adds log(1 − exp(−P − D)), where D = ∫h and P = ∫h_P over that interval.
With q = 1/(exp(P + D) − 1), its score is q·∫h·B_k and its information is q(1 + q)·∫h·B_k·∫h·B_l − q·∫h·B_k·B_l.
"""

import math
from typing import NamedTuple

from fasthaz_kernels.jit import Blocks, Index, OutVector, Vector, inline
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, get, put
from fasthaz_kernels.smooth.panels import CUBIC, CUBIC_POWERS, MOMENT, PRODUCT_POWERS
from fasthaz_kernels.tracing import steps, traced


class ExactDeaths(NamedTuple):
    """The deaths at exact times, in order of block of data and then of panel."""

    starts: Index  # The first death of each block in each panel.
    lanes: Index  # The place of each death's row in its block.
    offsets: Vector  # s, from the first edge of the panel.
    weights: Vector


class RoundedDeaths(NamedTuple):
    """The deaths known only to an interval. Those with the same row of data and interval share its integrals.

    The intervals of each block of data are laid out in blocks of their own, called tiles. Deaths are in order of tile.
    """

    tile_starts: Index  # The first tile of each block of data.
    tiles: Blocks  # With the rows WEIGHT (1, or 0 in the padding), ENTRY (a) and EXIT (b).
    interval_lanes: Index  # For each place in each tile, the place of the interval's row in its block of data.
    starts: Index  # The first death of each tile.
    slots: Index  # The place of each death's interval in its tile.
    weights: Vector


@inline
def add_exact_death(
    scratch: OutVector, score_moments: int, lane: int, s: float, weight: float, rate: float, is_constant: bool
) -> tuple[float, float]:
    """Add a death's w·s^r and −w(1 − w)·s^r to its row's moments. Return its log-likelihood and 1 − w."""
    at = CUBIC * BLOCK + lane
    log_excess = scratch[at]
    if not is_constant:
        log_excess += ((scratch[at + 3 * BLOCK] * s + scratch[at + 2 * BLOCK]) * s + scratch[at + BLOCK]) * s
    log_total = log_excess
    population_share = 0.0
    if rate > 0:
        total = math.exp(log_excess) + rate
        log_total = math.log(total)
        population_share = rate / total
    score = weight * (1 - population_share)
    curvature = score * population_share
    for r in range(1 if is_constant else CUBIC_POWERS):
        scratch[(score_moments + r) * BLOCK + lane] += score
        score *= s
    for r in range(1 if is_constant else PRODUCT_POWERS):
        scratch[(MOMENT + r) * BLOCK + lane] -= curvature
        curvature *= s
    return weight * log_total, population_share


@inline
def add_rounded_death(
    tile: OutVector, integrals: int, odds_sums: int, slot: int, weight: float, population: float
) -> tuple[float, float]:
    """Add a death's q and q(1 + q) to its interval's two sums. Return its log-likelihood and q."""
    chance_of_dying = -math.expm1(-population - tile[integrals * BLOCK + slot])
    odds_of_surviving = (1 - chance_of_dying) / chance_of_dying
    tile[odds_sums * BLOCK + slot] += weight * odds_of_surviving
    tile[(odds_sums + 1) * BLOCK + slot] += weight * odds_of_surviving * (1 + odds_of_surviving)
    return weight * math.log(chance_of_dying), odds_of_surviving


@traced
def integrals_to_derivatives(
    tile: Memory, integrals: int, functions: int, function_pairs: Memory, pair_count: int, odds_sums: int
) -> None:
    """Replace each interval's ∫h·B_k by its deaths' score, and the ∫h·B_k·B_l that follow by their information."""
    for pair in steps(0, pair_count):
        left = integrals + function_pairs[2 * pair]
        right = integrals + function_pairs[2 * pair + 1]
        row = integrals + functions + pair
        for i in steps(0, BLOCK, WIDTH):
            outer_product = get(tile, odds_sums + 1, i) * get(tile, left, i) * get(tile, right, i)
            put(tile, row, i, outer_product - get(tile, odds_sums, i) * get(tile, row, i))
    for k in steps(0, functions):
        for i in steps(0, BLOCK, WIDTH):
            put(tile, integrals + k, i, get(tile, odds_sums, i) * get(tile, integrals + k, i))


@traced
def gather_rows(scratch: Memory, tile: Memory, first: int, rows: int, lanes: Memory, start: int) -> None:
    """Copy some rows of a block's scratch to a tile's, so that each interval gets the values of its own row of data."""
    for row in steps(first, first + rows):
        for slot in steps(0, BLOCK):
            tile[row * BLOCK + slot] = scratch[row * BLOCK + lanes[start + slot]]


@traced
def scatter_rows(tile: Memory, scratch: Memory, first: int, rows: int, lanes: Memory, start: int, count: int) -> None:
    """Add some rows of the first `count` intervals in a tile's scratch to those of their rows of data."""
    for row in steps(first, first + rows):
        for slot in steps(0, count):
            place = row * BLOCK + lanes[start + slot]
            scratch[place] = scratch[place] + tile[row * BLOCK + slot]
