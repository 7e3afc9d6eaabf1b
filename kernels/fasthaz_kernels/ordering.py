"""Orderings by radix sort, several times faster than NumPy's argsort at a million keys."""

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, Vector, kernel

_DIGIT = 11


@kernel
def _radix_order(bits: Index, digits: int, packed: OutIndex, spare: OutIndex) -> None:
    """Leave in `packed` the order of the doubles with these `bits`, by their leading digits. It is stable."""
    mask = 1
    while mask < bits.size:
        mask = 2 * mask + 1
    counts = np.zeros((digits, 1 << _DIGIT), np.int64)
    for i in range(bits.size):
        # Flipped so that the bits rise with the value. The position takes the place of the last ones.
        packed[i] = (bits[i] ^ (bits[i] >> 63 | -(2**63))) & ~mask | i
        for digit in range(digits):
            counts[digit, packed[i] >> 64 - _DIGIT * (digit + 1) & (1 << _DIGIT) - 1] += 1
    source, target = packed, spare
    for digit in range(digits - 1, -1, -1):
        shift, start = 64 - _DIGIT * (digit + 1), 0
        for value in range(1 << _DIGIT):
            counts[digit, value], start = start, start + counts[digit, value]
        for i in range(bits.size):
            value = source[i] >> shift & (1 << _DIGIT) - 1
            target[counts[digit, value]] = source[i]
            counts[digit, value] += 1
        source, target = target, source
    for i in range(bits.size):
        packed[i] = source[i] & mask


def rough_order(keys: Vector, digits: int = 4) -> OutIndex:
    """The order of `keys`, but for those that agree in their first `11·digits` bits or all but their last few."""
    order = np.empty(keys.size, np.int64)
    _radix_order(np.ascontiguousarray(keys).view(np.int64), digits, order, np.empty_like(order))
    return order


def sort_order(keys: Vector) -> tuple[OutIndex, Vector]:
    """The exact order of `keys`, and the keys in it."""
    order = rough_order(keys)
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
