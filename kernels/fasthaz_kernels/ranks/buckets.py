"""Search rising values in a step or two, by first looking up a bucket.

The values come in sections, each of which rises. A section's range is divided into as many equal buckets as it has
values, and a table holds the first value in or after each bucket.
"""

from typing import NamedTuple

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, OutVector, Vector, inline, kernel
from fasthaz_kernels.lanes import NARROW, Memory, get_narrow, mask_bits, pointer_to
from fasthaz_kernels.numba_internals import trailing_zeros


class Buckets(NamedTuple):
    values: Vector  # With room after the last for a vector to be read.
    starts: Index  # Of each section, and then the number of values.
    scales: Vector  # The buckets to a unit of value, in each section.
    firsts: Index


@inline
def bucket_of(values: Memory, start: int, stop: int, scale: float, value: float) -> int:
    """Return the bucket of a value in the section from `start` to `stop`. One beyond its range gets the nearest."""
    position = (value - values[start]) * scale
    return start + int(min(max(position, 0.0), stop - start - 1.0))


@inline
def first_at_least(values: Memory, firsts: Memory, bucket: int, target: float) -> int:
    """Return the first position in a section at which the values reach `target`, given the bucket of that."""
    start = firsts[bucket]
    stop = firsts[bucket + 1]
    while stop - start > NARROW:
        middle = (start + stop) >> 1
        if values[middle] < target:
            start = middle + 1
        else:
            stop = middle
    # Most buckets hold no more values than one vector does, and comparing them all at once needs no branch.
    is_below = mask_bits(get_narrow(values, 0, start) < target)
    return int(min(start + trailing_zeros(~is_below), stop))


@kernel
def _fill(values: Vector, starts: Index, scales: OutVector, firsts: OutIndex) -> None:
    numbers = pointer_to(values)
    for section in range(scales.size):
        start = starts[section]
        stop = starts[section + 1]
        scales[section] = (stop - start) / (values[stop - 1] - values[start] + 1e-100)
        for i in range(start, stop):
            firsts[bucket_of(numbers, start, stop, scales[section], values[i]) + 1] += 1
    for bucket in range(values.size):
        firsts[bucket + 1] += firsts[bucket]


def build_buckets(values: Vector, starts: Index) -> Buckets:
    """Index finite values that rise within each section."""
    scales = np.empty(len(starts) - 1)
    firsts = np.zeros(len(values) + 1, np.int64)
    _fill(values, starts, scales, firsts)
    return Buckets(np.append(values, np.zeros(NARROW)), starts, scales, firsts)
