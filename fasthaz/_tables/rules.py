"""Decide when a group is too thin for an estimate, and which age groups are then merged."""

import numbers
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from fasthaz._errors import DataError, choose, counted, whole_number
from fasthaz._measures.estimators.grouping import LONGEST_GAP
from fasthaz._parts import Array, Mask, Positions
from fasthaz._tables.counts import Counts
from fasthaz._tables.suppression import Thresholds
from fasthaz_kernels.net_curves import ERROR, ESTIMATE, GAP


class Fault(IntEnum):
    """Why a group has no estimate. A group with several faults is said to have the first."""

    NONE = 0
    EMPTY = 1
    FEW_PATIENTS = 2
    FEW_IN_AGE_GROUP = 3
    NOBODY_LEFT = 4
    FEW_AT_RISK = 5
    FEW_DEATHS = 6
    INTERRUPTED = 7
    IMPRECISE = 8


def _first_fault(faults: dict[Fault, Mask]) -> Positions:
    return np.select(list(faults.values()), [int(fault) for fault in faults], int(Fault.NONE))


@dataclass(frozen=True)
class Rules:
    """The thresholds of `survival_table`, with its defaults."""

    min_at_risk: int = 10
    min_deaths: int = 2
    max_std_error: float | None = 0.2
    max_merges: int = 1
    min_age_group: int = 3
    min_patients: int = 0

    def __post_init__(self) -> None:
        for name in ("min_at_risk", "min_deaths", "max_merges", "min_age_group", "min_patients"):
            whole_number(name, getattr(self, name), 0)
        error = self.max_std_error
        if error is not None and (isinstance(error, bool) or not isinstance(error, numbers.Real) or not 0 < error <= 1):
            raise DataError(
                f"max_std_error={error!r} is not valid. Give a fraction, such as 0.2, and not a percentage."
            )

    def by_counts(self, counts: Counts) -> Positions:
        """Return each group's fault at each time, as far as its counts can tell."""
        return _first_fault(
            {
                Fault.EMPTY: counts.patients[..., None] == 0,
                Fault.NOBODY_LEFT: counts.at_risk <= 0,
                Fault.FEW_AT_RISK: counts.fewest_at_risk < self.min_at_risk,
                Fault.FEW_DEATHS: counts.deaths < self.min_deaths,
            }
        )

    def of_cells(self, counts: Counts) -> Positions:
        """Do the same for whole cells, which also need `min_patients`."""
        too_few = (counts.patients > 0) & (counts.patients < self.min_patients)
        return np.where(too_few[..., None], int(Fault.FEW_PATIENTS), self.by_counts(counts))

    def by_curves(self, curves: Array) -> Positions:
        """Return the faults that only the estimated curves can show."""
        # Once everyone at risk has died the estimate is 0, whatever becomes of those who enter later.
        interrupted = (curves[:, GAP] > LONGEST_GAP) | (curves[:, ESTIMATE] == 0)
        return _first_fault({Fault.INTERRUPTED: interrupted, Fault.IMPRECISE: self.is_imprecise(curves[:, ERROR])})

    def is_imprecise(self, error: Array) -> Mask:
        """Mark the standard errors that are too large, or missing."""
        return ~(error <= (np.inf if self.max_std_error is None else self.max_std_error))

    def for_weighting(self, counts: Counts) -> Positions:
        """Return each age group's fault, if it is only to be given Brenner's weight."""
        too_few = (counts.at_start < self.min_age_group) | (counts.at_start <= 0)
        return _first_fault({Fault.EMPTY: counts.patients == 0, Fault.FEW_IN_AGE_GROUP: too_few})

    def describe(self, fault: int) -> str:
        """Put a fault into the words of a note."""
        return {
            Fault.EMPTY: "no patients",
            Fault.FEW_PATIENTS: f"fewer than {counted(self.min_patients, 'patient')}",
            Fault.FEW_IN_AGE_GROUP: f"fewer than {counted(max(self.min_age_group, 1), 'patient')} at the start",
            Fault.NOBODY_LEFT: "nobody left at risk",
            Fault.FEW_AT_RISK: f"fewer than {self.min_at_risk} at risk",
            Fault.FEW_DEATHS: f"fewer than {counted(self.min_deaths, 'death')}",
            Fault.INTERRUPTED: "a time with nobody at risk",
            Fault.IMPRECISE: f"a standard error over {self.max_std_error}",
        }[Fault(fault)]

    def thresholds(self, min_count: int, bands: int, uses_brenner: bool) -> Thresholds:
        """List the counts of a cell at which these rules can change their verdict.

        A rule that holds in each of k age groups tells a reader that the cell has k times as many.
        """
        groups = range(1, bands + 1)
        of_patients = {1, self.min_patients, *(k * self.min_at_risk for k in groups)}
        if uses_brenner:
            of_patients |= {k * self.min_age_group for k in groups}
        of_deaths = {1, *(k * self.min_deaths for k in groups)}
        return Thresholds(min_count, sorted(of_deaths), sorted(of_patients))


@dataclass(frozen=True)
class NamedRules:
    """A publisher's method: its thresholds, its usual age standard and how it applies one."""

    rules: Rules
    standard: str
    weighting: str
    source: str


_NAMED_RULES = {
    "NORDCAN": NamedRules(
        Rules(min_at_risk=0, min_deaths=0, max_std_error=None, max_merges=0, min_age_group=3, min_patients=30),
        standard="NORDCAN1",
        weighting="brenner",
        source="NORDCAN (nordcansurvival 1.4)",
    ),
}


def named_rules(name: str, given: Rules) -> NamedRules:
    """Look up a publisher's rules. Changing one of them would make the citation false, so that is refused."""
    name = choose("rules", name, list(_NAMED_RULES))
    for field in fields(Rules):
        if getattr(given, field.name) != field.default:
            raise DataError(f"rules={name!r} sets {field.name}= itself. Leave out one of the two.")
    return _NAMED_RULES[name]


class Merging:
    """The age groups of many estimates, as merged so far. Band b lies in the group from `first[b]` to `last[b]`."""

    def __init__(self, patients: Array, max_merges: int) -> None:
        """Start with no merges, from the patients by estimate and band."""
        estimates, bands = patients.shape
        # Two groups always remain, or nothing would be standardised.
        self.max_merges = max(min(int(max_merges), bands - 2), 0)
        self.first = np.tile(np.arange(bands), (estimates, 1))
        self.last = self.first.copy()
        self._patients_before = np.column_stack([np.zeros(estimates), np.cumsum(patients, axis=1)])
        self._merges = np.zeros(estimates, np.int64)

    def merge(self, failing: Mask) -> bool:
        """Join each estimate's youngest failing group to a neighbour, and return whether any was joined.

        The neighbour is one that fails too, or else the smaller.
        """
        rows = np.flatnonzero(failing.any(axis=1) & (self._merges < self.max_merges))
        oldest = self.first.shape[1] - 1
        band = failing[rows].argmax(axis=1)
        first = self.first[rows, band]
        last = self.last[rows, band]

        band_above = np.minimum(last + 1, oldest)
        first_of_younger = self.first[rows, np.maximum(first - 1, 0)]
        last_of_older = self.last[rows, band_above]
        younger_size = self._patients_before[rows, first] - self._patients_before[rows, first_of_younger]
        older_size = self._patients_before[rows, last_of_older + 1] - self._patients_before[rows, last + 1]
        prefers_older = failing[rows, band_above] | (older_size < younger_size)
        joins_older = (first == 0) | ((last < oldest) & prefers_older)

        new_first = np.where(joins_older, first, first_of_younger)[:, None]
        new_last = np.where(joins_older, last_of_older, last)[:, None]
        inside = (new_first <= np.arange(oldest + 1)) & (np.arange(oldest + 1) <= new_last)
        self.first[rows] = np.where(inside, new_first, self.first[rows])
        self.last[rows] = np.where(inside, new_last, self.last[rows])
        self._merges[rows] += 1
        return bool(rows.size)
