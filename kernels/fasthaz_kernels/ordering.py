"""Orderings. NumPy sorts numbers several times faster than it finds their order, so each key carries its position."""

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, Vector, inline, kernel


def rough_order(keys: Index) -> OutIndex:
    """The order of integer `keys`, but for those that agree in all but their last log₂(size) bits. It is stable."""
    mask = (1 << keys.size.bit_length()) - 1
    packed = keys & ~mask
    packed |= np.arange(keys.size)
    packed.sort()
    packed &= mask
    return packed


@inline
def _spaced(bits: np.int64) -> np.int64:
    """With a zero before each of its 32 bits."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


@kernel
def _interleave(x: Vector, y: Vector, least_x: float, least_y: float, scale: float, keys: OutIndex) -> None:
    for i in range(keys.size):
        column, row = np.int32((x[i] - least_x) * scale), np.int32((y[i] - least_y) * scale)
        keys[i] = _spaced(np.int64(column)) << 1 | _spaced(np.int64(row))


def z_order(x: Vector, y: Vector) -> OutIndex:
    """An order that keeps near points together: Morton's."""
    keys, least_x, least_y = np.empty(x.size, np.int64), x.min(), y.min()
    _interleave(x, y, least_x, least_y, (2.0**31 - 2) / max(x.max() - least_x, y.max() - least_y, 1e-200), keys)
    return rough_order(keys)


def sort_order(keys: Vector) -> tuple[OutIndex, Vector]:
    """The exact order of `keys`, and the keys in it."""
    bits = np.ascontiguousarray(keys, float).view(np.int64)
    order = rough_order(bits ^ (bits >> 63 & 2**63 - 1) if bits.min(initial=0) < 0 else bits)
    ordered = keys[order]
    if (ordered[1:] < ordered[:-1]).any():
        mend = np.argsort(ordered, kind="stable")  # Linear on what is nearly in order.
        return order[mend], ordered[mend]
    return order, ordered


def distinct_values(keys: Vector) -> tuple[Vector, OutIndex]:
    """`np.unique` with its inverse."""
    order, ordered = sort_order(keys)
    is_new, places = np.concatenate([[True], ordered[1:] != ordered[:-1]]), np.empty(keys.size, np.int64)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places
