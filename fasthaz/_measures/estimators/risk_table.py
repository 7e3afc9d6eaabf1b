"""One group's deaths and numbers at risk at every time when anything changes, plain or weighted by exp(ΔH)."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import joined, people_in
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._fitting.sandwich import with_sampling_weights
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Mask, Parts, Piece, Positions
from fasthaz_kernels import lexis
from fasthaz_kernels.ordering import distinct_values
from fasthaz_kernels.risk_sums import risk_sums


def life_table_of(cohort: Cohort, purpose: str) -> LifeTable:
    if (table := records_of(cohort).options.life_table) is None:
        raise DataError(
            f"{purpose} needs each patient's population hazard throughout follow-up, not only at exit. Make the cohort "
            "with life_table=. For overall survival, use kaplan_meier."
        )
    return table


def sampled_patients(cohort: Cohort, sampling_weights: str | None, by: Sequence[str]) -> Parts[Patients]:
    parts = records_of(cohort).parts.derive(joined, [*by, *filter(None, [sampling_weights])])
    return parts if sampling_weights is None else with_sampling_weights(parts, sampling_weights)


def time_grid(patients: Patients, extra: Array) -> tuple[Array, Positions, Positions]:
    """The distinct times up to the last exit, with 0 and `extra`; and where each exit and entry is among them."""
    size, late = len(patients), np.empty(0) if patients.entry is None else patients.entry
    grid, places = distinct_values(np.concatenate([patients.time, late, [0.0], extra[extra < patients.time.max()]]))
    return grid, places[:size], np.zeros(size, np.intp) if patients.entry is None else places[size : 2 * size]


class Weighted(NamedTuple):
    """Pohar-Perme's sums at each time of the grid."""

    at_risk: Array  # Σ w over the risk set.
    after: Array  # The same just after the time, once exits have left and entries have come.
    deaths: Array  # Σ w over the deaths.
    squares: Array  # Σ w² over the deaths.


@dataclass(frozen=True)
class RiskSet:
    """Sums at each time of the grid. Those of partitions add, if they share a grid."""

    grid: Array
    occupied: Mask  # Whether anyone is at risk in the interval that ends then.
    at_risk: Array
    deaths: Array
    heads: Array  # These three count people, whatever their sampling weights.
    dead_heads: Array
    size: float

    def __add__(self, other: "RiskSet") -> "RiskSet":
        return RiskSet(self.grid, *(getattr(self, f.name) + getattr(other, f.name) for f in fields(RiskSet)[1:]))

    def without_patients(self) -> "RiskSet":
        return RiskSet(*(getattr(self, field.name) for field in fields(RiskSet)))

    def places(self, times: Array) -> Positions:
        """For each time, the last place in the grid that is before it or within round-off of it."""
        return np.searchsorted(self.grid, times * (1 + ROUND_OFF), "right") - 1

    def ends_before(self, times: Array) -> Mask:
        return times * (1 - ROUND_OFF) > float(self.grid[-1])

    def after(self, time: float) -> Mask:
        return self.grid > time * (1 + ROUND_OFF)

    def at_risk_at(self, times: Array) -> Array:
        first = np.maximum(np.searchsorted(self.grid, times * (1 - ROUND_OFF)), 1)
        return np.asarray(np.append(self.heads, 0.0)[first])

    def gaps(self, start: float) -> Array:
        """The years from `start` to each time in which nobody is at risk."""
        return np.cumsum(np.diff(self.grid, prepend=0.0) * ~self.occupied * self.after(start), dtype=np.float64)

    @cached_property
    def all_die(self) -> Mask:
        """Whether everyone at risk dies at each time, but for the rounding of weights."""
        return self.occupied & (self.deaths >= self.at_risk * (1 - 1e-12))

    def per_head(self, values: Array, heads: Array | None = None) -> Array:
        heads = self.at_risk if heads is None else heads
        return np.divide(values, heads, out=np.zeros(len(self.grid)), where=self.occupied)

    def kaplan_meier(self) -> Array:
        return np.asarray(np.cumprod(np.maximum(1 - self.per_head(self.deaths), 0.0)), float)

    def per_survivor(self, survivors: Array | None = None) -> Array:
        """One over those who outlive each time; 0 if nobody does."""
        survivors = self.at_risk - self.deaths if survivors is None else survivors
        return np.divide(1, survivors, out=np.zeros(len(self.grid)), where=self.occupied & ~self.all_die)

    def greenwood_terms(self) -> Array:
        """Each time's part of the variance of the logarithm of Kaplan-Meier."""
        return self.per_head(self.deaths * self.per_survivor())


@dataclass(frozen=True)
class RiskTable(RiskSet, Piece):
    """With the patients behind the sums."""

    patients: Patients
    exits: Positions  # Each patient's place in the grid.
    entries: Positions

    @classmethod
    def of(cls, patients: Patients, extra: Array) -> "RiskTable":
        return cls.on(patients, *time_grid(patients, extra))

    @classmethod
    def on(cls, patients: Patients, grid: Array, exits: Positions, entries: Positions) -> "RiskTable":
        def present(weights: Array | None) -> Array:
            change = np.bincount(exits, weights, len(grid)) - np.bincount(entries, weights, len(grid))
            return np.cumsum(change[::-1], dtype=np.float64)[::-1]

        def tally(weights: Array) -> tuple[Array, Array]:
            at_risk = rows if patients.weights is None else np.where(rows > 0, present(weights), 0.0)
            return at_risk, np.asarray(np.bincount(exits, patients.event * weights, len(grid)), float)

        rows = present(None)
        weighted = tally(patients.frequency)
        heads, dead_heads = weighted if patients.sampling is None else tally(patients.heads)
        return cls(grid, rows > 0, *weighted, heads, dead_heads, people_in(patients), patients, exits, entries)

    def widened(self, grid: Array) -> "RiskTable":
        """On a grid that has all the times of its own."""
        if len(grid) == len(self.grid):
            return self
        places = np.searchsorted(grid, self.grid)
        return self.on(self.patients, grid, places[self.exits], places[self.entries])

    def _sum(self, places: Positions, values: Array | None) -> Array:
        return np.asarray(np.bincount(places, values, len(self.grid)), float)

    def _population_sums(self, table: LifeTable, linear: bool, power: int = 1) -> tuple[Array, Array, Array]:
        """The kernel's sums at each time and just after it, and each patient's term at exit."""
        patients, paths, frequency = self.patients, join.paths(table, self.patients), self.patients.frequency
        if power != 1:
            paths = (power * paths[0], power * paths[1], *paths[2:])
        followed = lexis.integrate(*paths, patients.time)
        term = np.asarray if linear else np.exp
        before = np.zeros(len(patients)) if patients.cumhaz_before is None else power * patients.cumhaz_before
        at_exit = term(followed[lexis.CUMULATIVE])
        sums = risk_sums(*paths, patients.start, patients.time, frequency, self.grid, linear) * self.occupied
        after = sums - self._sum(self.exits, frequency * at_exit)
        return sums, after + self._sum(self.entries, frequency * term(before)), at_exit

    def weighted(self, table: LifeTable, power: int = 1) -> Weighted:
        """With each weight raised to `power`."""
        at_risk, after, weight = self._population_sums(table, linear=False, power=power)
        died = self.patients.event * self.patients.frequency * weight
        after = after * np.roll(self.occupied, -1)
        squares = died * (weight if self.patients.sampling is None else weight * self.patients.sampling)
        return Weighted(at_risk, after, self._sum(self.exits, died), self._sum(self.exits, squares))

    def expected_hazard(self, table: LifeTable) -> Array:
        """The mean population hazard of those at risk, integrated over the interval that ends at each time."""
        at_risk, after, _ = self._population_sums(table, linear=True)
        return self.per_head(at_risk - np.roll(after, 1))
