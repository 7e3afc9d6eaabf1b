"""Find the distinct times of some patients, and the place of any time among them, without ordering the patients.

A guide table cuts the grid's range into as many equal buckets as it has times, so a search looks at only one or two.
"""

from collections.abc import Sequence

import numpy as np

from fasthaz_kernels.jit import OutIndex, OutVector, Vector, inline, kernel, subroutine

_BATCH = 1 << 16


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
def _places(grid: Vector, times: Vector, out: OutIndex) -> None:
    scale = grid.size / max(grid[-1] - grid[0], 1e-300)
    guide = guide_table(grid, grid[0], scale)
    for i in range(times.size):
        out[i] = count_up_to(grid, guide, grid[0], scale, times[i]) - 1


def places_in(grid: Vector, times: Vector) -> OutIndex:
    """Return for each time the last place in the increasing `grid` that is not after it, or −1 if there is none."""
    out = np.empty(times.size, np.int64)
    _places(grid, np.ascontiguousarray(times), out)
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
