"""Pohar-Perme for runs of slots: an age group of a cell, several merged, or all of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.net import net_survival_curves, weight_at_start
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Mask, Parts, Positions
from fasthaz._tables.layout import Block, atoms_of
from fasthaz_kernels.net_curves import net_curves, rows_by_slot

LARGE = 1_000_000  # Rows. A larger group is shared among threads or workers, and smaller ones are dealt out whole.
_BATCH = 4_000_000  # Rows that Dask brings to one worker.


@dataclass(frozen=True)
class _Runs:
    """Each is the slots from `first` to before `last`."""

    block: Block
    first: Positions
    last: Positions
    factors: Array | None  # Brenner's weight for each slot.

    def __getitem__(self, which: Mask | Positions) -> "_Runs":
        return replace(self, first=self.first[which], last=self.last[which])

    def keep(self, patients: Patients) -> Patients:
        count = self.block.slots + 1
        covered = np.cumsum(np.bincount(self.first, minlength=count) - np.bincount(self.last, minlength=count)) > 0
        return patients.take(covered[self.block.slot_of_atom][atoms_of(patients)])

    def locate(self, patients: Patients) -> tuple[tuple[Positions, Positions, Positions], Array | None]:
        """An order of the rows, with where each run begins and ends in it; and each row's factor."""
        slots = self.block.slot_of_atom[atoms_of(patients)]
        order, firsts = rows_by_slot(slots, self.block.slots + 1)
        factors = None if self.factors is None else np.append(self.factors, 0.0)[slots]
        return (order, firsts[self.first], firsts[self.last]), factors

    def members(self, patients: Patients) -> dict[Key, Patients]:
        (order, firsts, lasts), factors = self.locate(patients)
        bare = patients.bare() if factors is None else patients.bare().weighed(factors)
        return {(k,): bare.take(order[firsts[k] : lasts[k]]) for k in np.flatnonzero(lasts > firsts)}

    def at_once(self, patients: Patients, table: LifeTable, start: float, times: Array) -> Array:
        groups, factors = self.locate(patients)
        follow_up, weights = (patients.entry, patients.time, patients.event), (patients.weights, factors)
        return net_curves(join.paths(table, patients), follow_up, weights, groups, start, times, ROUND_OFF)


@dataclass(frozen=True)
class Curves:
    parts: Parts[Patients]  # With their atoms.
    atoms: int
    table: LifeTable
    times: Array  # Increasing.
    start: float
    sampled: bool

    @cached_property
    def _rows(self) -> Array:
        atoms = self.atoms
        return np.asarray(self.parts.total(lambda patients: np.bincount(atoms_of(patients), minlength=atoms)), float)

    @cached_property
    def _weight_at_start(self) -> Array:
        atoms, table, start = self.atoms, self.table, self.start
        sums = self.parts.total(lambda some: np.bincount(atoms_of(some), weight_at_start(some, table, start), atoms))
        return np.asarray(sums, float)

    def weight_at_start(self, block: Block) -> Array:
        """By cell and age group."""
        sums = np.bincount(block.slot_of_atom, self._weight_at_start, block.slots + 1)
        return np.asarray(sums[:-1].reshape(-1, block.bands), float)

    def of_runs(self, block: Block, first: Positions, last: Positions, factors: Array | None = None) -> Array:
        """For each run of slots, none empty: the kernel's rows ESTIMATE, ERROR and GAP, at each time."""
        runs, result = _Runs(block, first, last, factors), np.empty((len(first), 3, len(self.times)))
        before = np.append(0.0, np.cumsum(np.bincount(block.slot_of_atom, self._rows, block.slots)))
        sizes = before[last] - before[first]
        # The kernel does not give the variance that sampling weights need.
        singly = (sizes > LARGE) | self.sampled
        if singly.any():
            members = self.parts.derive(runs[singly].members)
            curves = net_survival_curves(members, self.table, self.times, self.start, self.sampled)
            for (k,), curve in curves:
                at = curve.risk.places(self.times)
                result[np.flatnonzero(singly)[k]] = curve.estimate[at], curve.error[at], curve.risk.gaps(self.start)[at]
        batch = np.where(singly, -1, 0 if self.parts.local else np.cumsum(sizes * ~singly) // _BATCH)
        for number in np.unique(batch[~singly]):
            some = runs[batch == number]
            parts = self.parts if self.parts.local else self.parts.derive(some.keep).merged(Patients.joined)
            result[batch == number] = parts.gather(some.at_once, self.table, self.start, self.times)[0]
        return result
