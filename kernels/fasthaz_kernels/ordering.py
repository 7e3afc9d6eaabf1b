"""Orderings. NumPy sorts numbers several times faster than it finds their order, so each key carries its position."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fasthaz_kernels.jit import Index, OutIndex, Vector

Key = TypeVar("Key", np.int64, np.float64)


def rough_order(keys: Index) -> OutIndex:
    """The order of integer `keys`, but for those that agree in all but their last log₂(size) bits. It is stable."""
    mask = (1 << keys.size.bit_length()) - 1
    packed = keys & ~mask
    packed |= np.arange(keys.size)
    packed.sort()
    packed &= mask
    return packed


def integer_order(keys: Index) -> OutIndex:
    return _mended(rough_order(keys), keys)[0]


def sort_order(keys: Vector) -> tuple[OutIndex, Vector]:
    """The exact order of `keys`, and the keys in it."""
    bits = np.ascontiguousarray(keys, float).view(np.int64)
    rising = bits ^ (bits >> 63 & 2**63 - 1) if bits.min(initial=0) < 0 else bits
    return _mended(rough_order(rising), keys)


def _mended(order: OutIndex, keys: NDArray[Key]) -> tuple[OutIndex, NDArray[Key]]:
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
