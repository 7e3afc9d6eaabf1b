"""When a group is too thin for an estimate, and which age groups are then merged."""

import numbers
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fasthaz._errors import DataError, counted, whole_number
from fasthaz._parts import Array, Mask, Positions
from fasthaz._tables.counts import Counts
from fasthaz_kernels.net_curves import ERROR, ESTIMATE, GAP

_LONGEST_GAP = 0.01  # Years, as in the estimators' own warning.


class Fault(IntEnum):
    """A group with several faults is said to have the first."""

    NONE = 0
    EMPTY = 1
    FEW_IN_AGE_GROUP = 2
    NOBODY_LEFT = 3
    FEW_AT_RISK = 4
    FEW_DEATHS = 5
    INTERRUPTED = 6
    IMPRECISE = 7


def _first(faults: dict[Fault, Mask]) -> Positions:
    return np.select(list(faults.values()), [int(fault) for fault in faults], int(Fault.NONE))


@dataclass(frozen=True)
class Rules:
    min_at_risk: int
    min_deaths: int
    max_std_error: float | None
    max_merges: int
    min_age_group: int

    def __post_init__(self) -> None:
        for name in ("min_at_risk", "min_deaths", "max_merges", "min_age_group"):
            whole_number(name, getattr(self, name), 0)
        error = self.max_std_error
        if error is not None and (isinstance(error, bool) or not isinstance(error, numbers.Real) or not 0 < error <= 1):
            raise DataError(
                f"max_std_error={error!r} is not valid. Give a fraction, such as 0.2, and not a percentage."
            )

    def by_counts(self, counts: Counts) -> Positions:
        """Each group's fault at each time, as far as counts can tell."""
        return _first(
            {
                Fault.EMPTY: counts.patients[..., None] == 0,
                Fault.NOBODY_LEFT: counts.left <= 0,
                Fault.FEW_AT_RISK: counts.fewest_at_risk < self.min_at_risk,
                Fault.FEW_DEATHS: counts.deaths < self.min_deaths,
            }
        )

    def by_curves(self, curves: Array) -> Positions:
        """The same, from the estimates."""
        # Once everyone at risk has died the estimate is 0, whatever becomes of those who enter later.
        interrupted = (curves[:, GAP] > _LONGEST_GAP) | (curves[:, ESTIMATE] == 0)
        return _first({Fault.INTERRUPTED: interrupted, Fault.IMPRECISE: self.is_imprecise(curves[:, ERROR])})

    def is_imprecise(self, error: Array) -> Mask:
        return ~(error <= (np.inf if self.max_std_error is None else self.max_std_error))

    def for_weighting(self, counts: Counts) -> Positions:
        """Each age group's fault, if it is only to be given Brenner's weight."""
        few = (counts.at_start < self.min_age_group) | (counts.at_start <= 0)
        return _first({Fault.EMPTY: counts.patients == 0, Fault.FEW_IN_AGE_GROUP: few})

    def describe(self, fault: int) -> str:
        return {
            Fault.EMPTY: "no patients",
            Fault.FEW_IN_AGE_GROUP: f"fewer than {counted(max(self.min_age_group, 1), 'patient')} at the start",
            Fault.NOBODY_LEFT: "nobody left at risk",
            Fault.FEW_AT_RISK: f"fewer than {self.min_at_risk} at risk",
            Fault.FEW_DEATHS: f"fewer than {counted(self.min_deaths, 'death')}",
            Fault.INTERRUPTED: "a time with nobody at risk",
            Fault.IMPRECISE: f"a standard error over {self.max_std_error}",
        }[Fault(fault)]


class Merging:
    """For each of many estimates, the age groups as merged so far: band b lies in the one from `first` to `last`."""

    def __init__(self, sizes: Array, most: int) -> None:
        """`sizes` are the patients, by estimate and band. Two groups always remain, or nothing is standardised."""
        self._before = np.column_stack([np.zeros(len(sizes)), np.cumsum(sizes, axis=1)])
        self.most = max(min(int(most), sizes.shape[1] - 2), 0)
        self._done = np.zeros(len(sizes), np.int64)
        self.first = np.tile(np.arange(sizes.shape[1]), (len(sizes), 1))
        self.last = self.first.copy()

    def merge(self, failing: Mask) -> bool:
        """Join each estimate's youngest failing group to a neighbour: one that fails too, or else the smaller."""
        rows = np.flatnonzero(failing.any(axis=1) & (self._done < self.most))
        band, oldest = failing[rows].argmax(axis=1), self.first.shape[1] - 1
        first, last = self.first[rows, band], self.last[rows, band]
        below, above = np.maximum(first - 1, 0), np.minimum(last + 1, oldest)
        lowest, highest = self.first[rows, below], self.last[rows, above]
        younger = self._before[rows, first] - self._before[rows, lowest]
        older = self._before[rows, highest + 1] - self._before[rows, last + 1]
        upward = (first == 0) | (last < oldest) & (failing[rows, above] | (older < younger))
        first, last = np.where(upward, first, lowest)[:, None], np.where(upward, highest, last)[:, None]
        inside = (first <= np.arange(oldest + 1)) & (np.arange(oldest + 1) <= last)
        self.first[rows] = np.where(inside, first, self.first[rows])
        self.last[rows] = np.where(inside, last, self.last[rows])
        self._done[rows] += 1
        return bool(rows.size)
