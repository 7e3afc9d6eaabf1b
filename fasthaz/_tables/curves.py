"""Compute Pohar-Perme curves for runs of slots: one age group of a cell, several that were merged, or all of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.grouping import weight_at_start
from fasthaz._measures.estimators.net import net_survival_curves
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Mask, Parts, Positions
from fasthaz._tables.layout import Block, atoms_of
from fasthaz_kernels.net_curves import net_curves, rows_by_slot

LARGE = 1_000_000  # Rows. A larger run is shared among threads or workers, and each smaller one goes to one of them.
_BATCH = 4_000_000  # Rows that Dask brings to one worker.


@dataclass(frozen=True)
class _Runs:
    """Runs of a block's slots, each from `first` to before `end`."""

    block: Block
    first: Positions
    end: Positions
    brenner_weights: Array | None  # For each slot.

    def __getitem__(self, which: Mask | Positions) -> "_Runs":
        return replace(self, first=self.first[which], end=self.end[which])

    def patients_in_any(self, patients: Patients) -> Patients:
        """Keep the patients who are in one of the runs."""
        slots = self.block.slots + 1
        covered = np.cumsum(np.bincount(self.first, minlength=slots) - np.bincount(self.end, minlength=slots)) > 0
        return patients.take(covered[self.block.slot_of_atom][atoms_of(patients)])

    def locate(self, patients: Patients) -> tuple[tuple[Positions, Positions, Positions], Array | None]:
        """Order the rows by slot. Return the order with where each run begins and ends, and each row's weight."""
        slots = self.block.slot_of_atom[atoms_of(patients)]
        order, first_rows = rows_by_slot(slots, self.block.slots + 1)
        weights = None if self.brenner_weights is None else np.append(self.brenner_weights, 0.0)[slots]
        return (order, first_rows[self.first], first_rows[self.end]), weights

    def members(self, patients: Patients) -> dict[Key, Patients]:
        """Return the patients of each run, by its number."""
        (order, firsts, ends), weights = self.locate(patients)
        bare = patients.bare() if weights is None else patients.bare().weighed(weights)
        return {(run,): bare.take(order[firsts[run] : ends[run]]) for run in np.flatnonzero(ends > firsts)}

    def curves(self, patients: Patients, table: LifeTable, start: float, times: Array) -> Array:
        """Compute the curves of all the runs in one call of the kernel."""
        rows, weights = self.locate(patients)
        follow_up = (patients.entry, patients.time, patients.event)
        paths = join.paths(table, patients)
        return net_curves(paths, follow_up, (patients.weights, weights), rows, start, times, ROUND_OFF)


@dataclass(frozen=True)
class Curves:
    """One period's patients, from whom the curves of any cells can be computed."""

    parts: Parts[Patients]  # With their atoms.
    atoms: int
    table: LifeTable
    times: Array  # Increasing.
    start: float
    has_sampling_weights: bool

    @cached_property
    def _rows_by_atom(self) -> Array:
        atoms = self.atoms  # A function that goes to Dask's workers must not take `self` with it.
        return np.asarray(self.parts.total(lambda patients: np.bincount(atoms_of(patients), minlength=atoms)), float)

    @cached_property
    def _weight_by_atom(self) -> Array:
        return np.asarray(self.parts.total(_weight_by_atom, self.atoms, self.table, self.start), float)

    def weight_at_start(self, block: Block) -> Array:
        """Sum the weights of those at risk at the start, by cell and age group."""
        sums = np.bincount(block.slot_of_atom, self._weight_by_atom, block.slots + 1)
        return np.asarray(sums[:-1].reshape(-1, block.bands), float)

    def of_runs(self, block: Block, first: Positions, end: Positions, brenner_weights: Array | None = None) -> Array:
        """Return the kernel's rows ESTIMATE, ERROR and GAP for each run of slots, at each time. None may be empty."""
        runs = _Runs(block, first, end, brenner_weights)
        result = np.empty((len(first), 3, len(self.times)))
        rows_before = np.append(0.0, np.cumsum(np.bincount(block.slot_of_atom, self._rows_by_atom, block.slots)))
        sizes = rows_before[end] - rows_before[first]

        # The kernel for many runs does not give the variance that sampling weights need.
        one_by_one = (sizes > LARGE) | self.has_sampling_weights
        if one_by_one.any():
            members = self.parts.derive(runs[one_by_one].members)
            numbers = np.flatnonzero(one_by_one)
            curves = net_survival_curves(members, self.table, self.times, self.start, self.has_sampling_weights)
            for (run,), curve in curves:
                at = curve.risk.places(self.times)
                result[numbers[run]] = curve.estimate[at], curve.error[at], curve.risk.gaps(self.start)[at]

        batches = np.where(one_by_one, -1, 0 if self.parts.local else np.cumsum(sizes * ~one_by_one) // _BATCH)
        for number in np.unique(batches[~one_by_one]):
            batch = runs[batches == number]
            parts = self.parts
            if not parts.local:
                parts = parts.derive(batch.patients_in_any).merged(Patients.joined)
            result[batches == number] = parts.gather(batch.curves, self.table, self.start, self.times)[0]
        return result


def _weight_by_atom(patients: Patients, atoms: int, table: LifeTable, start: float) -> Array:
    return np.asarray(np.bincount(atoms_of(patients), weight_at_start(patients, table, start), atoms), float)
