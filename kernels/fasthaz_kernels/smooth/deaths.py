"""What deaths add to the log-likelihood, and to its derivatives by each row's loadings.

A death at an exact time adds log(h + h_P). With w = h/(h + h_P), its score is w·B_k and its information is
−w(1 − w)·B_k·B_l.

A death that is known only to lie in (a, b] adds log(1 − exp(−P − D)), where D = ∫h and P = ∫h_P over that interval.
With q = 1/(exp(P + D) − 1), its score is q·∫h·B_k and its information is q(1 + q)·∫h·B_k·∫h·B_l − q·∫h·B_k·B_l.
"""

import math
from typing import NamedTuple

from numpy import uint64

from fasthaz_kernels.elementary import exp, log
from fasthaz_kernels.jit import Blocks, Index, OutVector, Vector, inline
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, copy_numbers, get, put, total, where
from fasthaz_kernels.smooth.panels import CUBIC, CUBIC_POWERS, MOMENT, PRODUCT_POWERS, clear
from fasthaz_kernels.tracing import steps, traced

# The rows in which a batch of exact deaths is staged. The population's share then replaces its rate.
_LOG_EXCESS, _POPULATION, _WEIGHT, STAGE_ROWS = range(4)
# Pointers to the exact deaths' rows, offsets, weights, rates h_P, and the population's shares that are to be found.
DeathArrays = tuple[Memory, Memory, Memory, Memory, Memory]


class ExactDeaths(NamedTuple):
    """The deaths at exact times, in order of block of data and then of panel."""

    starts: Index  # The first death of each block in each panel.
    rows: Index  # The place of each death's row among all the blocks.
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


@traced
def _share_out(stage: Memory, i: int) -> float:
    """Turn some staged deaths' h_P into 1 − w. Return their log-likelihood."""
    log_excess = get(stage, _LOG_EXCESS, i)
    rate = get(stage, _POPULATION, i)
    all_causes = exp(log_excess) + rate
    put(stage, _POPULATION, i, where(rate > 0.0, rate / all_causes, 0.0))
    # With no population hazard the term stays in logarithms, where it cannot underflow.
    return total(get(stage, _WEIGHT, i) * where(rate > 0.0, log(all_causes), log_excess))  # type: ignore[no-any-return]


@inline
def add_exact_deaths(
    scratch: Memory, score_moments: int, stage: Memory, span: tuple[int, int], arrays: DeathArrays, is_constant: bool
) -> float:
    """Add w·s^r and −w(1 − w)·s^r to their rows' moments, for a span of at most `BLOCK` deaths in one panel.

    Write down each death's 1 − w, and return their log-likelihood.
    """
    rows, offsets, weights, rates, population_shares = arrays
    # Unsigned positions spare Numba its test for an index that counts from the end.
    first = uint64(span[0])
    count = uint64(span[1] - span[0])
    block = uint64(BLOCK)
    clear(stage, 0, STAGE_ROWS)
    for k in range(count):
        at = uint64(CUBIC) * block + uint64(rows[first + k]) % block
        log_excess = scratch[at]
        if not is_constant:
            s = offsets[first + k]
            high = scratch[at + uint64(3) * block] * s + scratch[at + uint64(2) * block]
            log_excess += (high * s + scratch[at + block]) * s
        stage[uint64(_LOG_EXCESS) * block + k] = log_excess
    copy_numbers(rates, span[0], stage, _POPULATION * BLOCK, span[1] - span[0])
    copy_numbers(weights, span[0], stage, _WEIGHT * BLOCK, span[1] - span[0])

    value = 0.0
    for i in range(0, span[1] - span[0], WIDTH):
        value += _share_out(stage, i)
    copy_numbers(stage, _POPULATION * BLOCK, population_shares, span[0], span[1] - span[0])

    for k in range(count):
        lane = uint64(rows[first + k]) % block
        population_share = population_shares[first + k]
        score = weights[first + k] * (1 - population_share)
        curvature = score * population_share
        scratch[uint64(score_moments) * block + lane] += score
        scratch[uint64(MOMENT) * block + lane] -= curvature
        if not is_constant:
            s = offsets[first + k]
            for r in range(1, CUBIC_POWERS):
                score *= s
                scratch[uint64(score_moments + r) * block + lane] += score
            for r in range(1, PRODUCT_POWERS):
                curvature *= s
                scratch[uint64(MOMENT + r) * block + lane] -= curvature
    return value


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
