"""Data in one piece or in many. Code written against `Parts` runs in memory and on Dask's workers alike."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.int64]
Integers = NDArray[np.integer[Any]]  # Of any width: codes are kept narrow, to spare memory.
ROWS_AT_ONCE = 1 << 14
T = TypeVar("T")
U = TypeVar("U")
Number = TypeVar("Number", bound=np.generic)


class Piece:
    """A record of arrays, whose size Dask must know."""


def batches(rows: NDArray[Number]) -> list[NDArray[Number]]:
    return np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))


class Parts(Generic[T]):
    """One piece, held in this process."""

    local = True

    def __init__(self, piece: T) -> None:
        self._piece = piece

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        """`function(piece, *arguments)` for each piece, brought to the caller. Keep the results small."""
        return [function(self._piece, *arguments)]

    def derive(self, function: Callable[..., U], *arguments: object) -> "Parts[U]":
        """`function(piece, *arguments)` for each piece, kept where the piece is."""
        return Parts(function(self._piece, *arguments))

    def merged(self, join: Callable[[list[T]], T]) -> "Parts[T]":
        """Small pieces joined into one."""
        return self

    def whole(self, purpose: str) -> T:
        """The one piece, for work that needs every patient at once."""
        return self._piece

    def total(self, function: Callable[..., Any], *arguments: object) -> Any:
        first, *rest = self.gather(function, *arguments)
        return sum(rest, first)


Sample = tuple[Array, Array | None]  # Values, and their frequency weights if there are any.


def weighted_sum(values: Array | Mask, weights: Array | None) -> float:
    # Not np.dot: BLAS threads spin on after a call, and slow the kernels that follow.
    return float(np.sum(values) if weights is None else np.einsum("i,i->", values, weights))


def mean(samples: Parts[Sample], function: Callable[[Array], Array] = np.asarray) -> float:
    def sums(sample: Sample) -> Array:
        return np.array([weighted_sum(function(sample[0]), sample[1]), _size(sample)])

    total, size = samples.total(sums)
    return float(total / size)


def _size(sample: Sample) -> float:
    return float(sample[0].size if sample[1] is None else sample[1].sum())


def size(samples: Parts[Sample]) -> float:
    return float(samples.total(_size))


def extremes(samples: Parts[Sample]) -> tuple[float, float]:
    ends = np.array(samples.gather(lambda sample: (sample[0].min(initial=np.inf), sample[0].max(initial=-np.inf))))
    return float(ends[:, 0].min()), float(ends[:, 1].max())


def _ordered(sample: Sample) -> tuple[Array, Array]:
    values, weights = sample
    if weights is None:
        return np.sort(values), np.arange(values.size + 1.0)
    order = np.argsort(values)
    return values[order], np.concatenate([[0.0], np.cumsum(weights[order])])


def _order_statistics(samples: Parts[Sample], ranks: Array) -> Array:
    """The least value with more than `rank` weight at or below it, found from counts alone by narrowing a bracket."""
    ordered = samples.derive(_ordered)
    if ordered.local:
        values, below = ordered.whole("")
        return values[np.minimum(np.searchsorted(below[1:], ranks, "right"), values.size - 1)]
    least, most = extremes(samples)
    low, high = np.full(ranks.size, np.nextafter(least, -np.inf)), np.full(ranks.size, most)
    for _ in range(7):  # Each round gains ten bits.
        grid = np.linspace(low, high, 1025, axis=1)
        counts = ordered.total(lambda piece, at: piece[1][np.searchsorted(piece[0], at, "right")], grid)
        first = np.clip((counts <= ranks[:, None]).sum(axis=1), 1, 1024)
        low, high = grid[np.arange(ranks.size), first - 1], grid[np.arange(ranks.size), first]
    return high


def quantiles(samples: Parts[Sample], probabilities: Array) -> Array:
    """R's default quantiles, of the sample with each value repeated by its weight."""
    count = size(samples)
    rank = (count - 1 if count > 1 else count) * probabilities
    whole = np.floor(rank) if count > 1 else rank
    low, high = np.split(_order_statistics(samples, np.concatenate([whole, whole + 1])), 2)
    result: Array = low + (rank - whole) * (high - low)
    return result
