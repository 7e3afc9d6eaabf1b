"""Count one group's deaths and patients at risk at every time when either changes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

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
    """Return the cohort's life table, or refuse the analysis named by `purpose` if it has none."""
    table = records_of(cohort).options.life_table
    if table is None:
        raise DataError(
            f"{purpose} needs each patient's population hazard throughout follow-up, not only at exit. Make the cohort "
            "with life_table=. For overall survival, use kaplan_meier."
        )
    return table


def sampled_patients(parts: Parts[Patients], sampling_weights: str | None, by: Sequence[str]) -> Parts[Patients]:
    """Join each patient's rows wherever their group stays the same, and apply any sampling weights."""
    if sampling_weights is None:
        return parts.derive(joined, by)
    return with_sampling_weights(parts.derive(joined, [*by, sampling_weights]), sampling_weights)


def headcount(patients: Patients) -> float:
    """Count the people, whatever their sampling weights."""
    return patients.size() if patients.sampling is None else people_in(patients)


def time_grid(patients: Patients, extra: Array) -> tuple[Array, Positions, Positions]:
    """Return the distinct times up to the last exit, with 0 and `extra`, and the place of each exit and entry."""
    size = len(patients)
    entry = np.empty(0) if patients.entry is None else patients.entry
    extra = extra[extra < patients.time.max()]
    grid, places = distinct_values(np.concatenate([patients.time, entry, [0.0], extra]))
    entries = np.zeros(size, np.intp) if patients.entry is None else places[size : 2 * size]
    return grid, places[:size], entries


class WeightedSums(NamedTuple):
    """Pohar-Perme's sums at each time of the grid. A patient's weight is w = exp(ΔH), one over expected survival."""

    at_risk: Array  # Σ w over the risk set.
    just_after: Array  # The same just after the time, once exits have left and entries have come.
    deaths: Array  # Σ w over the deaths.
    squares: Array  # Σ w² over the deaths.

    @property
    def at_interval_start(self) -> Array:
        """Return Σ w over each time's risk set, with the weights that they had at the time before."""
        return np.roll(self.just_after, 1)


@dataclass(frozen=True)
class RiskSet:
    """The numbers at risk and the deaths at each time of a grid. Those of partitions add, if they share a grid.

    A patient is at risk at time t if entry < t ≤ exit.
    """

    grid: Array
    occupied: Mask  # Whether anyone is at risk in the interval that ends at each time.
    at_risk: Array
    deaths: Array
    # The other three count people, whatever their sampling weights.
    people_at_risk: Array
    people_dying: Array
    size: float

    def __add__(self, other: "RiskSet") -> "RiskSet":
        sums = (getattr(self, field.name) + getattr(other, field.name) for field in fields(RiskSet)[1:])
        return RiskSet(self.grid, *sums)

    def without_patients(self) -> "RiskSet":
        """Return only the sums, which are small enough to send from a worker."""
        return RiskSet(*(getattr(self, field.name) for field in fields(RiskSet)))

    def given_survival_to(self, start: float) -> Self:
        """Return the same sums, with every time up to `start` left out of the estimates."""
        return replace(self, occupied=self.occupied & self.after(start)) if start else self

    def places(self, times: Array) -> Positions:
        """Find, for each time, the last place in the grid that is before it or within round-off of it."""
        return np.searchsorted(self.grid, times * (1 + ROUND_OFF), "right") - 1

    def ends_before(self, times: Array) -> Mask:
        """Mark the times that are after the last exit."""
        return times * (1 - ROUND_OFF) > float(self.grid[-1])

    def after(self, time: float) -> Mask:
        """Mark the places in the grid that are after `time`."""
        return self.grid > time * (1 + ROUND_OFF)

    def at_risk_at(self, times: Array) -> Array:
        """Count the people at risk at each of `times`, or just after it if it is 0."""
        places = np.maximum(np.searchsorted(self.grid, times * (1 - ROUND_OFF)), 1)
        last = len(self.grid) - 1
        return np.where(places <= last, self.people_at_risk[np.minimum(places, last)], 0.0)

    def gaps(self, start: float) -> Array:
        """Add up the years in which nobody is at risk, from `start` to each time of the grid."""
        widths = np.diff(self.grid, prepend=0.0)
        return np.cumsum(widths * (~self.occupied & self.after(start)), dtype=np.float64)

    @cached_property
    def all_die(self) -> Mask:
        """Mark the times at which everyone at risk dies, allowing for the rounding of weights."""
        return self.occupied & (self.deaths >= self.at_risk * (1 - 1e-12))

    def ratio(self, numerator: Array | float, denominator: Array) -> Array:
        """Divide at each time when anyone is at risk. The result is 0 at the other times."""
        return np.divide(numerator, denominator, out=np.zeros(len(self.grid)), where=self.occupied)

    def per_patient(self, values: Array | float) -> Array:
        """Divide by the number at risk at each time."""
        return self.ratio(values, self.at_risk)

    def per_survivor(self, survivors: Array | None = None) -> Array:
        """Return one over the number who outlive each time, or 0 if nobody does."""
        if survivors is None:
            survivors = self.at_risk - self.deaths
        return np.divide(1, survivors, out=np.zeros(len(self.grid)), where=self.occupied & ~self.all_die)

    def kaplan_meier(self) -> Array:
        """Return the Kaplan-Meier estimate at each time."""
        surviving = np.where(self.all_die, 0.0, 1 - self.per_patient(self.deaths))
        return np.cumprod(surviving, dtype=np.float64)

    def greenwood_terms(self) -> Array:
        """Return d/(n·(n − d)) at each time. Their sum is the variance of the logarithm of Kaplan-Meier."""
        return self.per_patient(self.deaths * self.per_survivor())


@dataclass(frozen=True)
class RiskTable(RiskSet, Piece):
    """A risk set along with the patients behind its sums."""

    patients: Patients
    exits: Positions  # The place of each patient's exit in the grid.
    entries: Positions

    @classmethod
    def of(cls, patients: Patients, extra: Array) -> "RiskTable":
        """Count the patients at their own times of entry and exit, and at the `extra` times."""
        return cls.on(patients, *time_grid(patients, extra))

    @classmethod
    def on(cls, patients: Patients, grid: Array, exits: Positions, entries: Positions) -> "RiskTable":
        """Count the patients on a given grid."""

        def at_risk_by(weights: Array | None) -> Array:
            leaving = np.bincount(exits, weights, len(grid)) - np.bincount(entries, weights, len(grid))
            return np.cumsum(leaving[::-1], dtype=np.float64)[::-1]

        rows_at_risk = at_risk_by(None)
        occupied = rows_at_risk > 0

        def counts(weights: Array) -> tuple[Array, Array]:
            at_risk = rows_at_risk if patients.weights is None else np.where(occupied, at_risk_by(weights), 0.0)
            return at_risk, np.asarray(np.bincount(exits, patients.event * weights, len(grid)), float)

        weighted = counts(patients.frequency)
        people = weighted if patients.sampling is None else counts(patients.heads)
        return cls(grid, occupied, *weighted, *people, headcount(patients), patients, exits, entries)

    def widened(self, grid: Array) -> "RiskTable":
        """Count the same patients on a grid that includes every time of the present one."""
        if len(grid) == len(self.grid):
            return self
        places = np.searchsorted(grid, self.grid)
        return self.on(self.patients, grid, places[self.exits], places[self.entries])

    def sum_at(self, places: Positions, values: Array | None) -> Array:
        """Add up the patients' `values` at their `places` in the grid, or with None count the patients."""
        return np.asarray(np.bincount(places, values, len(self.grid)), float)

    def squared_deaths(self) -> Array:
        """Add up the deaths at each time as a variance needs them, each with the square of its sampling weight."""
        if self.patients.sampling is None:
            return self.deaths
        return self.sum_at(self.exits, self.patients.event * self.patients.squared_weights)

    def _population_sums(self, table: LifeTable, linear: bool, power: int = 1) -> tuple[Array, Array, Array]:
        """Sum exp(power·ΔH) over the risk set, or with `linear` ΔH itself.

        Return the sums at each time, the sums just after it, and each patient's term at exit.
        """
        patients = self.patients
        frequency = patients.frequency
        paths = join.paths(table, patients)
        if power != 1:
            paths = (power * paths[0], power * paths[1], *paths[2:])
        at_exit = lexis.integrate(*paths, patients.time)[lexis.CUMULATIVE]
        at_entry = np.zeros(len(patients)) if patients.cumhaz_before is None else power * patients.cumhaz_before
        if not linear:
            at_exit = np.exp(at_exit)
            at_entry = np.exp(at_entry)
        sums = risk_sums(*paths, patients.start, patients.time, frequency, self.grid, linear) * (self.at_risk > 0)
        leaving = self.sum_at(self.exits, frequency * at_exit)
        entering = self.sum_at(self.entries, frequency * at_entry)
        return sums, sums - leaving + entering, at_exit

    def weighted(self, table: LifeTable, power: int = 1) -> WeightedSums:
        """Return Pohar-Perme's sums, with each patient's weight raised to `power`."""
        patients = self.patients
        at_risk, just_after, weight = self._population_sums(table, linear=False, power=power)
        just_after = just_after * np.roll(self.occupied, -1)
        deaths = self.sum_at(self.exits, patients.event * patients.frequency * weight)
        squares = self.sum_at(self.exits, patients.event * patients.squared_weights * weight**2)
        return WeightedSums(at_risk, just_after, deaths, squares)

    def expected_hazard(self, table: LifeTable) -> Array:
        """Integrate the mean population hazard of those at risk over the interval that ends at each time."""
        at_end, just_after, _ = self._population_sums(table, linear=True)
        return self.per_patient(at_end - np.roll(just_after, 1))
