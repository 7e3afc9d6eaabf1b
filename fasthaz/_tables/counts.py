"""Count patients, deaths and numbers at risk. They add over atoms and partitions, so one pass serves a whole table."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Parts, Positions
from fasthaz._tables.layout import Block, atoms_of
from fasthaz_kernels.grids import places_in


def years_begun(times: Array, start: float) -> Positions:
    """Return the number of years of follow-up, counted from `start`, that have begun by each time."""
    return np.maximum(np.ceil(times * (1 - ROUND_OFF) - start), 1).astype(np.int64)


def _count(patients: Patients, atoms: int, times: Array, start: float) -> Array:
    """Return one row for each atom, with the columns that `Counts` names."""
    just_after = times * (1 + ROUND_OFF)
    just_before = np.maximum(times * (1 - ROUND_OFF), start * (1 + ROUND_OFF))
    year_starts = (start + np.arange(years_begun(times, start).max())) * (1 + ROUND_OFF)
    edges = np.unique([*year_starts, *just_before, *just_after])
    bins = len(edges) + 1
    first_bin = atoms_of(patients) * bins
    people = None if patients.weights is None else patients.heads

    def bins_of(own_times: Array) -> Positions:
        """Count the edges before each time. A time that is on an edge is not yet past it."""
        return np.asarray(first_bin + 1 + places_in(np.nextafter(edges, np.inf), own_times))

    def cumulative(places: Positions, weights: Array | None) -> Array:
        """Sum the weights in each atom up to each edge. The last column is the sum of all."""
        return np.bincount(places, weights, atoms * bins).reshape(atoms, -1).cumsum(axis=1, dtype=float)

    exit_bins = bins_of(patients.time)
    exited = cumulative(exit_bins, people)
    died = cumulative(exit_bins, patients.event if people is None else patients.event * people)
    entered = exited[:, -1:] if patients.entry is None else cumulative(bins_of(patients.entry), people)
    at_risk = (entered - exited)[:, np.searchsorted(edges, np.append(just_before, year_starts))]
    deaths = died[:, np.searchsorted(edges, just_after)] - died[:, :1]
    if patients.later is not None:  # A patient with several rows is counted at the last of them.
        exited = cumulative(exit_bins, patients.heads * np.roll(patients.is_first, -1))
    return np.column_stack([exited[:, -1] - exited[:, 0], deaths, at_risk])


@dataclass(frozen=True)
class Counts:
    """Counts of people, whatever their sampling weights.

    The last axis of `values` holds the patients, the deaths by each time, the number at risk at each time, and the
    number at risk as each year of follow-up begins.
    """

    values: Array
    times: Array
    start: float

    @classmethod
    def of_atoms(cls, parts: Parts[Patients], atoms: int, times: Array, start: float) -> "Counts":
        """Count the patients of each atom."""
        if parts.local:
            return cls(parts.total(_count, atoms, times, start), times, start)
        # A large table has more atoms than a partition has patients, so Dask's workers send sparse arrays.
        pieces = parts.gather(lambda patients: sparse.csr_array(_count(patients, atoms, times, start)))
        return cls(sum(pieces[1:], pieces[0]).toarray(), times, start)

    def of_block(self, block: Block) -> "Counts":
        """Add the atoms' counts up by cell and age group."""
        atoms = np.arange(len(self.values))
        members = sparse.csr_array((np.ones(len(atoms)), (block.slot_of_atom, atoms)), (block.slots + 1, len(atoms)))
        return replace(self, values=(members @ self.values)[:-1].reshape(len(block.cells), block.bands, -1))

    def of_ages(self, first: int = 0, end: int | None = None) -> "Counts":
        """Add up each cell's age groups from `first` to before `end`."""
        # Rounding clears the round-off that fractional weights leave.
        return replace(self, values=np.einsum("cav->cv", self.values[:, first:end]).round(6))

    @property
    def patients(self) -> Array:
        """The patients who are followed after the start."""
        return self.values[..., 0]

    @property
    def deaths(self) -> Array:
        """The deaths from the start to each time."""
        return self.values[..., 1 : 1 + len(self.times)]

    @property
    def at_risk(self) -> Array:
        """The number at risk at each time."""
        return self.values[..., 1 + len(self.times) : 1 + 2 * len(self.times)]

    @property
    def at_start(self) -> Array:
        """The number at risk at the start."""
        return self.values[..., 1 + 2 * len(self.times)]

    @property
    def fewest_at_risk(self) -> Array:
        """The least number at risk at the beginning of any year of follow-up, up to each time."""
        yearly = np.minimum.accumulate(self.values[..., 1 + 2 * len(self.times) :], axis=-1)
        return yearly[..., years_begun(self.times, self.start) - 1]
