"""Count one group's deaths and patients at risk at every time when either changes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import joined, people_in
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._fitting.sandwich import with_sampling_weights
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.batches import Batch, in_batches, time_grid
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array, Mask, Parts, Piece, Positions
from fasthaz_kernels import lexis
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
        surviving = 1 - self.per_patient(self.deaths)
        surviving[self.all_die] = 0.0
        return np.cumprod(surviving, out=surviving)

    def greenwood_terms(self) -> Array:
        """Return d/(n·(n − d)) at each time. Their sum is the variance of the logarithm of Kaplan-Meier."""
        return self.per_patient(self.deaths * self.per_survivor())


def _sum_from_the_end(leaving: Array) -> Array:
    """Turn the net number who leave at each time into the number at risk."""
    return np.cumsum(leaving[::-1], dtype=np.float64)[::-1]


def _batches(patients: Patients, grid: Array) -> Iterable[Batch]:
    # A batch's sums are as long as the grid, so it must have many more rows than that.
    return (Batch.on(grid, some) for some in in_batches(patients, size=8 * len(grid)))


def _add_up(results: Iterable[Sequence[Array]]) -> Sequence[Array]:
    return reduce(lambda totals, more: [total + own for total, own in zip(totals, more, strict=True)], results)


def _counts(batch: Batch) -> list[Array]:
    """Count the rows that leave at each time, less those that enter, and the rows that end in death.

    The same two follow by weight if there are weights, and then by people if there are sampling weights.
    """
    patients = batch.patients
    counts = [batch.sum_at_exit(None) - batch.sum_at_entry(None), batch.sum_at_exit(patients.event)]
    for weights in (patients.weights, None if patients.sampling is None else patients.heads):
        if weights is not None:
            leaving = batch.sum_at_exit(weights) - batch.sum_at_entry(weights)
            counts += [leaving, batch.sum_at_exit(patients.event * weights)]
    return counts


@dataclass(frozen=True)
class RiskTable(RiskSet, Piece):
    """A risk set along with the patients behind its sums."""

    patients: Patients
    only_batch: Batch | None  # If all the patients make one batch, it is kept.

    @classmethod
    def of(cls, patients: Patients, extra: Array) -> "RiskTable":
        """Count the patients at their own times of entry and exit, and at the `extra` times."""
        return cls.on(time_grid(patients, extra), patients)

    @classmethod
    def on(cls, grid: Array, patients: Patients) -> "RiskTable":
        """Count the patients on a grid that holds all their times."""
        batches = iter(_batches(patients, grid))
        first = next(batches)
        leaving, deaths, *weighted = _add_up(map(_counts, chain([first], batches)))
        at_risk = _sum_from_the_end(leaving)
        occupied = at_risk > 0
        if weighted:  # Where no row is at risk, a sum of weights is 0 and not a rounding error.
            at_risk = _sum_from_the_end(weighted[0]) * occupied
            deaths = weighted[1]
        people = (at_risk, deaths)
        if patients.sampling is not None:
            people = (_sum_from_the_end(weighted[2]) * occupied, weighted[3])
        only_batch = first if len(first.patients) == len(patients) else None
        return cls(grid, occupied, at_risk, deaths, *people, headcount(patients), patients, only_batch)

    def widened(self, grid: Array) -> "RiskTable":
        """Count the same patients on a grid that includes every time of the present one."""
        return self if len(grid) == len(self.grid) else self.on(grid, self.patients)

    def totals(self, function: Callable[[Batch], Sequence[Array]]) -> Sequence[Array]:
        """Apply `function` to each batch of the patients, and add up each of the arrays that it returns."""
        batches = _batches(self.patients, self.grid) if self.only_batch is None else [self.only_batch]
        return _add_up(map(function, batches))

    def total(self, function: Callable[[Batch], Array]) -> Array:
        """Do the same as `totals`, for a function that returns one array."""
        return self.totals(lambda batch: [function(batch)])[0]

    def squared_deaths(self) -> Array:
        """Add up the deaths at each time as a variance needs them, each with the square of its sampling weight."""
        if self.patients.sampling is None:
            return self.deaths
        return self.total(lambda batch: batch.sum_at_exit(batch.patients.event * batch.patients.squared_weights))

    def _population_sums(self, batch: Batch, table: LifeTable, linear: bool, power: int) -> tuple[Array, Array, Array]:
        """Sum exp(power·ΔH) over a batch's part of the risk set, or with `linear` ΔH itself.

        Return the sums at each time, the sums just after it, and each patient's term at exit.
        """
        patients = batch.patients
        frequency = patients.frequency
        paths = join.paths(table, patients)
        if power != 1:
            paths = (power * paths[0], power * paths[1], *paths[2:])
        at_exit = lexis.integrate(*paths, patients.time)[lexis.CUMULATIVE]
        at_entry = np.zeros(len(patients)) if patients.cumhaz_before is None else power * patients.cumhaz_before
        if not linear:
            np.exp(at_exit, out=at_exit)
            np.exp(at_entry, out=at_entry)
        sums = risk_sums(*paths, patients.start, patients.time, frequency, self.grid, linear)
        sums *= self.at_risk > 0
        just_after = sums - batch.sum_at_exit(frequency * at_exit)
        just_after += batch.sum_at_entry(frequency * at_entry)
        return sums, just_after, at_exit

    def weighted(self, table: LifeTable, power: int = 1) -> WeightedSums:
        """Return Pohar-Perme's sums, with each patient's weight raised to `power`."""

        def of_batch(batch: Batch) -> WeightedSums:
            patients = batch.patients
            at_risk, just_after, weight = self._population_sums(batch, table, False, power)
            just_after *= np.roll(self.occupied, -1)
            weight *= patients.event
            deaths = batch.sum_at_exit(patients.frequency * weight)
            return WeightedSums(at_risk, just_after, deaths, batch.sum_at_exit(patients.squared_weights * weight**2))

        return WeightedSums(*self.totals(of_batch))

    def expected_hazard(self, table: LifeTable) -> Array:
        """Integrate the mean population hazard of those at risk over the interval that ends at each time."""
        at_end, just_after = self.totals(lambda batch: self._population_sums(batch, table, True, 1)[:2])
        return self.per_patient(at_end - np.roll(just_after, 1))
