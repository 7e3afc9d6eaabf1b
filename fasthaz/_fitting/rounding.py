"""Rounded times tie. A hazard that leaps just before a tie then scores higher than the truth, and is no maximum."""

from dataclasses import dataclass, field

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts

_EARLY_DEATHS, _TIES, _FEWEST_TIED = 2000, 6, 3
_MOVED_FROM_ZERO = 0.01  # Years.
_LARGEST_BEND = 2.0  # Of the log hazard, across one unit of rounding.


def _early_deaths(patients: Patients) -> Array:
    died = np.flatnonzero(patients.event)
    times, first, counts = np.unique(patients.time[died], return_inverse=True, return_counts=True)
    counts = counts if patients.weights is None else np.bincount(first, patients.weights[died], len(times))
    return np.array([times, counts])[:, :_EARLY_DEATHS]


@dataclass(frozen=True)
class Times:
    """What the search must know of the follow-up."""

    late_entry: bool = False
    # The logarithms of the first tied times of death, and of half a unit of rounding before and after each.
    around_ties: Array = field(default_factory=lambda: np.empty((3, 0)))

    @classmethod
    def of(cls, parts: Parts[Patients]) -> "Times":
        every, counts = np.hstack(parts.gather(_early_deaths))
        times, places = np.unique(every, return_inverse=True)
        tied = np.flatnonzero(np.bincount(places, counts)[:-1] >= _FEWEST_TIED)[:_TIES]
        step = np.log((times[tied] + times[tied + 1]) / (2 * times[tied]))
        # Deaths at time 0 are often moved to one small number. They stand for all the time up to it.
        step = np.where((tied == 0) & (times[tied] < _MOVED_FROM_ZERO), np.maximum(step, np.log(2)), step)
        late = parts.total(lambda patients: np.count_nonzero(patients.start) - len(patients) / 2) > 0
        return cls(bool(late), np.log(times[tied]) + np.outer([-1, 0, 1], step))

    def leap(self, hazard: TotalHazard, theta: Array) -> float | None:
        """The tied time, if any, at which an average patient's excess hazard has a feature finer than the rounding."""
        if not self.around_ties.size:
            return None
        average = np.eye(1 + len(hazard.columns.names))[:, [0] * self.around_ties.size]
        with np.errstate(all="ignore"):
            logs = hazard.excess.hazard(hazard.split(theta)[0], average, self.around_ties.ravel())
            before, at, after = (logs.value + np.log(logs.sign)).reshape(3, -1)
            sharp = np.flatnonzero(2 * at - before - after > _LARGEST_BEND)
        return float(np.exp(self.around_ties[1, sharp[0]])) if sharp.size else None
