"""Order keys quickly.

NumPy sorts numbers several times faster than it finds their order, so each key carries its position in its last bits.
"""

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, Vector, inline, kernel


def rough_order(keys: Index) -> OutIndex:
    """Return the order of integer `keys`. Those that differ only in their last log₂(size) bits stay as they came."""
    position_bits = (1 << keys.size.bit_length()) - 1
    packed = keys & ~position_bits
    packed |= np.arange(keys.size)
    packed.sort()
    packed &= position_bits
    return packed


@inline
def _with_zeros_between_bits(bits: np.int64) -> np.int64:
    """Put a zero before each of a number's 32 bits."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


@kernel
def _morton_keys(x: Vector, y: Vector, min_x: float, min_y: float, scale: float, keys: OutIndex) -> None:
    """Place each point on a grid of 2³¹ by 2³¹, and interleave the bits of its column and its row."""
    for i in range(keys.size):
        column = np.int64(np.int32((x[i] - min_x) * scale))
        row = np.int64(np.int32((y[i] - min_y) * scale))
        keys[i] = _with_zeros_between_bits(column) << 1 | _with_zeros_between_bits(row)


def z_order(x: Vector, y: Vector) -> OutIndex:
    """Return Morton's order of some points, which keeps near points together."""
    min_x = x.min()
    min_y = y.min()
    extent = max(x.max() - min_x, y.max() - min_y, 1e-200)
    keys = np.empty(x.size, np.int64)
    _morton_keys(x, y, min_x, min_y, (2.0**31 - 2) / extent, keys)
    return rough_order(keys)


def sort_order(keys: Vector) -> tuple[OutIndex, Vector]:
    """Return the exact order of `keys`, and the keys in that order."""
    bits = np.ascontiguousarray(keys, float).view(np.int64)
    if bits.min(initial=0) < 0:  # The bits of negative numbers run the other way.
        bits = bits ^ (bits >> 63 & 2**63 - 1)
    order = rough_order(bits)
    ordered = keys[order]
    if (ordered[1:] < ordered[:-1]).any():
        correction = np.argsort(ordered, kind="stable")  # This takes linear time on what is nearly in order.
        return order[correction], ordered[correction]
    return order, ordered


def distinct_values(keys: Vector) -> tuple[Vector, OutIndex]:
    """Return the distinct keys in order, and each key's place among them, as `np.unique` does with its inverse."""
    order, ordered = sort_order(keys)
    is_new = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    places = np.empty(keys.size, np.int64)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places
