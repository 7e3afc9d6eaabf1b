"""Patients, deaths and numbers at risk. They add over atoms and over partitions, so one pass serves a whole table."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Parts, Positions
from fasthaz._tables.layout import Block, atoms_of


def years_begun(times: Array, start: float) -> Positions:
    """How many years of follow-up each time lies in, from `start`."""
    return np.maximum(np.ceil(times * (1 - ROUND_OFF) - start), 1).astype(np.int64)


def _count(patients: Patients, atoms: int, times: Array, start: float) -> Array:
    opening, reached = start * (1 + ROUND_OFF), times * (1 + ROUND_OFF)
    new_years = (start + np.arange(years_begun(times, start).max())) * (1 + ROUND_OFF)
    eves = np.maximum(times * (1 - ROUND_OFF), opening)
    edges = np.unique([*new_years, *eves, *reached])
    first, heads = atoms_of(patients) * (len(edges) + 1), None if patients.weights is None else patients.heads

    def so_far(places: Positions, weights: Array | None) -> Array:
        """For each atom, the sum up to each edge, and last the sum of all."""
        return np.bincount(places, weights, atoms * (len(edges) + 1)).reshape(atoms, -1).cumsum(axis=1, dtype=float)

    exits = first + np.searchsorted(edges, patients.time)
    gone, dead = so_far(exits, heads), so_far(exits, patients.event if heads is None else patients.event * heads)
    come = gone[:, -1:] if patients.entry is None else so_far(first + np.searchsorted(edges, patients.entry), heads)
    at_risk = come - gone
    deaths = dead[:, np.searchsorted(edges, reached)] - dead[:, :1]
    at_risk = at_risk[:, np.searchsorted(edges, np.append(eves, new_years))]
    if patients.later is not None:
        gone = so_far(exits, patients.heads * np.roll(patients.is_first, -1))
    return np.column_stack([gone[:, -1] - gone[:, 0], deaths, at_risk])


@dataclass(frozen=True)
class Counts:
    """Of people, whatever their sampling weights. The last axis of `values` holds the counts that are named below."""

    values: Array
    times: Array
    start: float

    @classmethod
    def of_atoms(cls, parts: Parts[Patients], atoms: int, times: Array, start: float) -> "Counts":
        if not parts.local:  # A large table has more atoms than a partition has patients.
            pieces = parts.gather(lambda patients: sparse.csr_array(_count(patients, atoms, times, start)))
            return cls(sum(pieces[1:], pieces[0]).toarray(), times, start)
        return cls(parts.total(_count, atoms, times, start), times, start)

    def of_block(self, block: Block) -> "Counts":
        """By cell and age group."""
        atoms = np.arange(len(self.values))
        members = sparse.csr_array((np.ones(len(atoms)), (block.slot_of_atom, atoms)), (block.slots + 1, len(atoms)))
        return replace(self, values=(members @ self.values)[:-1].reshape(len(block.cells), block.bands, -1))

    def of_ages(self, first: int = 0, last: int | None = None) -> "Counts":
        """By cell, for the age groups from `first` to before `last`. Rounding clears what fractional weights leave."""
        return replace(self, values=self.values[:, first:last].sum(axis=1).round(6))

    @property
    def patients(self) -> Array:
        """Those who are followed after the start."""
        return self.values[..., 0]

    @property
    def deaths(self) -> Array:
        """From the start to each time."""
        return self.values[..., 1 : 1 + len(self.times)]

    @property
    def left(self) -> Array:
        """At risk at each time."""
        return self.values[..., 1 + len(self.times) : 1 + 2 * len(self.times)]

    @property
    def at_start(self) -> Array:
        return self.values[..., 1 + 2 * len(self.times)]

    @property
    def fewest_at_risk(self) -> Array:
        """At the beginning of any year of follow-up, up to each time."""
        yearly = np.minimum.accumulate(self.values[..., 1 + 2 * len(self.times) :], axis=-1)
        return yearly[..., years_begun(self.times, self.start) - 1]
