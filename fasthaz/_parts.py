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
    """This is the base of records of arrays, which lets Dask measure their size."""


def batches(rows: NDArray[Number]) -> list[NDArray[Number]]:
    """Split rows into batches that are small enough for a matrix of gradients."""
    return np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))


class Parts(Generic[T]):
    """This holds one piece of data in this process. Its subclass for Dask holds many, on the workers."""

    local = True

    def __init__(self, piece: T) -> None:
        self._piece = piece

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        """Call `function(piece, *arguments)` on each piece, and bring the results here. Keep them small."""
        return [function(self._piece, *arguments)]

    def derive(self, function: Callable[..., U], *arguments: object) -> "Parts[U]":
        """Call `function(piece, *arguments)` on each piece, and keep each result where its piece is."""
        return Parts(function(self._piece, *arguments))

    def merged(self, join: Callable[[list[T]], T]) -> "Parts[T]":
        """Join small pieces into one."""
        return self

    def whole(self, purpose: str) -> T:
        """Return the one piece, for work that needs every patient at once. `purpose` names that work in a refusal."""
        return self._piece

    def total(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Add up the results of `gather`."""
        first, *rest = self.gather(function, *arguments)
        return sum(rest, first)


Sample = tuple[Array, Array | None]  # Values, and their frequency weights if there are any.


def weighted_sum(values: Array | Mask, weights: Array | None) -> float:
    """Sum the values, each times its weight if there are weights."""
    # Not np.dot: BLAS threads spin on after a call, and slow the kernels that follow.
    return float(np.sum(values) if weights is None else np.einsum("i,i->", values, weights))


def _total_weight(sample: Sample) -> float:
    values, weights = sample
    return float(values.size if weights is None else weights.sum())


def size(samples: Parts[Sample]) -> float:
    """Count the values, each as often as its weight says."""
    return float(samples.total(_total_weight))


def mean(samples: Parts[Sample], function: Callable[[Array], Array] = np.asarray) -> float:
    """Return the weighted mean of the values, or of a function of them."""

    def sums(sample: Sample) -> Array:
        values, weights = sample
        return np.array([weighted_sum(function(values), weights), _total_weight(sample)])

    total, weight = samples.total(sums)
    return float(total / weight)


def extremes(samples: Parts[Sample]) -> tuple[float, float]:
    """Return the least and the greatest value."""
    ends = np.array(samples.gather(lambda sample: (sample[0].min(initial=np.inf), sample[0].max(initial=-np.inf))))
    return float(ends[:, 0].min()), float(ends[:, 1].max())


def _sorted_with_weights(sample: Sample) -> tuple[Array, Array]:
    """Return the values in order, and the total weight before each of them and after the last."""
    values, weights = sample
    if weights is None:
        return np.sort(values), np.arange(values.size + 1.0)
    order = np.argsort(values)
    return values[order], np.concatenate([[0.0], np.cumsum(weights[order])])


def _weight_up_to(piece: tuple[Array, Array], points: Array) -> Array:
    values, cumulative_weight = piece
    return cumulative_weight[np.searchsorted(values, points, "right")]


def _order_statistics(samples: Parts[Sample], ranks: Array) -> Array:
    """Return, for each rank, the least value that has more than that weight at or below it.

    Partitions send only counts, from which a bracket round each value is narrowed.
    """
    ordered = samples.derive(_sorted_with_weights)
    if ordered.local:
        values, cumulative_weight = ordered.whole("")
        return values[np.minimum(np.searchsorted(cumulative_weight[1:], ranks, "right"), values.size - 1)]
    least, greatest = extremes(samples)
    low = np.full(ranks.size, np.nextafter(least, -np.inf))
    high = np.full(ranks.size, greatest)
    each_rank = np.arange(ranks.size)
    for _ in range(7):  # Each round gains ten bits.
        grid = np.linspace(low, high, 1025, axis=1)
        weights = ordered.total(_weight_up_to, grid)
        first_above = np.clip((weights <= ranks[:, None]).sum(axis=1), 1, 1024)
        low = grid[each_rank, first_above - 1]
        high = grid[each_rank, first_above]
    return high


def quantiles(samples: Parts[Sample], probabilities: Array) -> Array:
    """Return R's default quantiles, of the sample with each value repeated by its weight."""
    count = size(samples)
    rank = (count - 1 if count > 1 else count) * probabilities
    rank_below = np.floor(rank) if count > 1 else rank
    below, above = np.split(_order_statistics(samples, np.concatenate([rank_below, rank_below + 1])), 2)
    result: Array = below + (rank - rank_below) * (above - below)
    return result
