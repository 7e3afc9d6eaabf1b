"""Keep the weight at risk before each pattern, so that it can be read and changed in a few steps with no branch.

Patterns are grouped in blocks of `WIDTH`, those blocks in blocks again, and so on. Each level holds, for each of its
members, the weight of the earlier members of the same block. A prefix sum is one number from each level.
"""

import numpy as np

from fasthaz_kernels.blocks import aligned_empty
from fasthaz_kernels.jit import OutIndex, OutVector, Vector, inline, kernel
from fasthaz_kernels.lanes import WIDTH, Lanes, Memory, get, put, where

_LANE_BITS = WIDTH.bit_length() - 1
LANE_NUMBERS = np.arange(float(WIDTH))
PrefixSums = tuple[Memory, Memory, int]  # Pointers to the two results of `build_prefix_sums`, and the number of levels.


@kernel
def _sum_within_blocks(weights: Vector, sums: OutVector, totals: OutVector) -> None:
    for block in range(totals.size):
        running = 0.0
        for member in range(block * WIDTH, (block + 1) * WIDTH):
            sums[member] = running
            if member < weights.size:
                running += weights[member]
        totals[block] = running


def build_prefix_sums(weights: Vector) -> tuple[OutVector, OutIndex]:
    """Return the levels in one array, and the position at which each starts."""
    # Each level has room for one more member, so that the sum of all the weights can be read too.
    blocks = [len(weights) // WIDTH + 1]
    while blocks[-1] > 1:
        blocks.append(blocks[-1] // WIDTH + 1)
    level_starts = WIDTH * np.cumsum([0, *blocks], dtype=np.int64)
    sums = aligned_empty(int(level_starts[-1]))
    for count, start in zip(blocks, level_starts, strict=False):
        totals = np.empty(count)
        _sum_within_blocks(weights, sums[start:], totals)
        weights = totals
    return sums, level_starts[:-1]


@inline
def weight_before(prefix_sums: PrefixSums, pattern: int) -> float:
    """Return the weight of the patterns whose numbers are lower."""
    sums, level_starts, levels = prefix_sums
    result = 0.0
    for level in range(levels):
        result += sums[level_starts[level] + pattern]
        pattern >>= _LANE_BITS
    return result


@inline
def add_weight(prefix_sums: PrefixSums, lane_numbers: Lanes, pattern: int, weight: float) -> None:
    """Add to the weight of one pattern. `lane_numbers` is `LANE_NUMBERS` as lanes."""
    sums, level_starts, levels = prefix_sums
    for level in range(levels):
        block = level_starts[level] + (pattern & -WIDTH)
        is_later = lane_numbers > (pattern & WIDTH - 1)
        put(sums, 0, block, get(sums, 0, block) + where(is_later, weight, 0.0))
        pattern >>= _LANE_BITS
