"""Find the distinct times of some patients, and the place of any time among them, without ordering the patients.

A guide table cuts the grid's range into as many equal buckets as it has times, so a search looks at only one or two.
"""

from collections.abc import Sequence

import numpy as np

from fasthaz_kernels.jit import OutIndex, OutVector, Vector, inline, kernel, subroutine
from fasthaz_kernels.lanes import prefetch
from fasthaz_kernels.threads import claim, in_parallel

_BATCH = 1 << 16
_AHEAD = 16  # Searches.


@inline
def _bucket(time: float, start: float, scale: float, last: int) -> int:
    return int(min(max((time - start) * scale, 0.0), last))


@subroutine
def guide_table(grid: Vector, start: float, scale: float) -> OutIndex:
    """Count the times of `grid` before each bucket. The buckets begin at `start`, and there are `scale` to a year."""
    guide = np.zeros(grid.size + 2, np.int64)
    for time in grid:
        guide[_bucket(time, start, scale, grid.size) + 1] += 1
    for bucket in range(grid.size + 1):
        guide[bucket + 1] += guide[bucket]
    return guide


@inline
def count_up_to(grid: Vector, guide: OutIndex, start: float, scale: float, time: float) -> int:
    """Count the times of `grid` that are at or before `time`."""
    bucket = _bucket(time, start, scale, grid.size)
    low = guide[bucket]
    high = guide[bucket + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if grid[middle] <= time else (low, middle)
    return int(low)


@kernel
def _guide(grid: Vector, scale: float) -> OutIndex:
    return guide_table(grid, grid[0], scale)


@kernel
def _places(counter: OutIndex, grid: Vector, guide: OutIndex, scale: float, times: Vector, out: OutIndex) -> None:
    """A long grid is not in the cache, so what a later search will read is fetched ahead, in two stages."""
    start = grid[0]
    while True:
        first = claim(counter) * _BATCH
        if first >= times.size:
            return
        for i in range(first, min(first + _BATCH, times.size)):
            if grid.size > _BATCH and i + 2 * _AHEAD < times.size:
                prefetch(guide, 0, _bucket(times[i + 2 * _AHEAD], start, scale, grid.size))
                prefetch(grid, 0, guide[_bucket(times[i + _AHEAD], start, scale, grid.size)])
            out[i] = count_up_to(grid, guide, start, scale, times[i]) - 1


def places_in(grid: Vector, times: Vector) -> OutIndex:
    """Return for each time the last place in the increasing `grid` that is not after it, or −1 if there is none."""
    out = np.empty(times.size, np.int64)
    scale = grid.size / max(grid[-1] - grid[0], 1e-300)
    in_parallel(_places, times.size // _BATCH, grid, _guide(grid, scale), scale, np.ascontiguousarray(times), out)
    return out


def distinct_times(columns: Sequence[Vector]) -> OutVector:
    """Return the distinct values of some columns, in order. If most are tied, it needs no array as long as a column."""
    grid = np.unique(np.concatenate([column[:_BATCH] for column in columns]))
    for column in columns:
        for first in range(_BATCH, column.size, _BATCH):
            if grid.size > _BATCH // 2:
                every_time = np.concatenate(columns)
                every_time.sort()
                return np.asarray(every_time[np.append(True, every_time[1:] != every_time[:-1])])
            times = column[first : first + _BATCH]
            is_new = grid[places_in(grid, times)] != times
            if is_new.any():
                grid = np.union1d(grid, times[is_new])
    return grid
