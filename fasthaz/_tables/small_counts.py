"""Which counts a table withholds: small ones, and those from which a small one follows by subtraction."""

from collections.abc import Sequence

import numpy as np

from fasthaz._parts import Array, Mask


def is_small(counts: Array, min_count: int) -> Mask:
    return (counts > 0) & (counts < min_count)


def _cover_lines(counts: Array, hidden: Mask, axis: int, min_count: int) -> bool:
    """Hide one more count in each line whose total, its last entry, gives the hidden ones away. Says if any did."""
    counts, hidden = np.moveaxis(counts, axis, -1), np.moveaxis(hidden, axis, -1)
    number, together = hidden.sum(axis=-1), (counts * hidden).sum(axis=-1)
    exposed = (number == 1) | (number > 1) & (together < min_count) & ~hidden[..., -1]
    # Hiding a 0 would leave the sum as small as it was.
    candidates = np.where(hidden | (counts == 0), np.inf, counts)
    exposed &= np.isfinite(candidates.min(axis=-1))
    hidden |= exposed[..., None] & (np.arange(counts.shape[-1]) == candidates.argmin(axis=-1)[..., None])
    return bool(exposed.any())


def with_complements(counts: Array, hidden: Mask, totalled: Sequence[int], min_count: int) -> Mask:
    """`hidden`, and the least other counts that keep any one total from giving them away."""
    hidden = hidden.copy()
    while sum(_cover_lines(counts, hidden, axis, min_count) for axis in totalled):
        pass
    return hidden


def small_steps(deaths: Array, hidden: Mask, min_count: int) -> Mask:
    """Along the last axis, of times: deaths that are only a few more than the last that were shown."""
    steps, shown = np.zeros_like(hidden), np.zeros(deaths.shape[:-1])
    for k in range(deaths.shape[-1]):
        steps[..., k] = is_small(deaths[..., k] - shown, min_count)
        shown = np.where(hidden[..., k] | steps[..., k], shown, deaths[..., k])
    return steps
