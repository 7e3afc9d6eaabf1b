"""Work through the patients a batch at a time, so that no step needs an array as long as the cohort.

Such arrays come fresh from the operating system and miss the cache, which would make time grow faster than the cohort.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Positions
from fasthaz_kernels.grids import distinct_times, places_in

BATCH_ROWS = 1 << 17


def in_batches(patients: Patients, rows: Positions | slice = slice(None), size: int = 0) -> Iterator[Patients]:
    """Yield the patients in these `rows`, `size` or more at a time. If any has several rows, there is one batch."""
    size = max(size, BATCH_ROWS)
    if len(patients) <= size or patients.later is not None:
        yield patients if isinstance(rows, slice) else patients.take(rows)
    elif isinstance(rows, slice):
        yield from (patients.take(slice(first, first + size)) for first in range(0, len(patients), size))
    else:
        yield from (patients.take(rows[first : first + size]) for first in range(0, len(rows), size))


def time_grid(patients: Patients, extra: Array) -> Array:
    """Return the distinct times of entry and exit, with 0 and those of `extra` that are before the last exit."""
    columns = [patients.time, np.append(0.0, extra[extra < patients.time.max()])]
    return distinct_times(columns if patients.entry is None else [*columns, patients.entry])


def as_in_the_data(times: Array, patients: Patients) -> Array:
    """Move each of `times` to the latest exit or entry that is within round-off of it, if there is one."""
    recorded = time_grid(patients, np.empty(0))
    nearest = recorded[np.searchsorted(recorded, times * (1 + ROUND_OFF), "right") - 1]
    return np.where(np.abs(nearest - times) <= ROUND_OFF * times, nearest, times)


@dataclass(frozen=True)
class Batch:
    """Some patients, with the places of their exits and entries in a grid of times."""

    patients: Patients
    exits: Positions
    entries: Positions
    grid_size: int

    @classmethod
    def on(cls, grid: Array, patients: Patients) -> "Batch":
        """Find the patients' places in a grid that holds all their times."""
        entries = np.zeros(len(patients), np.int64) if patients.entry is None else places_in(grid, patients.entry)
        return cls(patients, places_in(grid, patients.time), entries, len(grid))

    def sum_at_exit(self, values: Array | None) -> Array:
        """Add up the patients' `values` at the times when they leave. With None, count the rows."""
        return np.asarray(np.bincount(self.exits, values, self.grid_size), float)

    def sum_at_entry(self, values: Array | None) -> Array:
        """Add up the patients' `values` at the times when they enter. With None, count the rows."""
        return np.asarray(np.bincount(self.entries, values, self.grid_size), float)

    def last_at_risk(self, end: int) -> Positions:
        """Return the last place up to `end` at which each patient is at risk, or their entry if there is none."""
        return np.asarray(np.clip(end, self.entries, self.exits))
