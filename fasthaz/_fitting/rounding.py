"""Rounded times tie. A hazard that leaps just before a tie then scores higher than the truth, and is no maximum."""

from dataclasses import dataclass, field

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.specification import Specification
from fasthaz._parts import Array, Parts
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.likelihood import K, S, Y

_EARLY_DEATHS, _TIES, _FEWEST_TIED = 2000, 6, 3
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
        late = parts.total(lambda patients: np.count_nonzero(patients.start) - len(patients) / 2) > 0
        return cls(bool(late), np.log(times[tied]) + np.outer([-1, 0, 1], step))

    def _bends(self, spec: Specification, theta: Array) -> Array:
        coefficients, log_times = spec.linearise(theta)[0], self.around_ties.ravel()
        by_slot = spec.basis_by_slot(log_times) * (coefficients * (spec.layout[1] == 0))
        y, k, s = (by_slot @ (spec.layout[0] == which) for which in (Y, K, S))
        terms = standard.evaluate(spec.hazard.terms, y, s[0], standard.HAZARD)
        before, at, after = (terms[standard.SHIFT] + np.log(k * terms[standard.HAZARD])).reshape(3, -1)
        return np.asarray(2 * at - before - after)

    def leap(self, spec: Specification, theta: Array) -> float | None:
        """The tied time, if any, at which an average patient's excess hazard has a feature finer than the rounding."""
        if not self.around_ties.size:
            return None
        with np.errstate(all="ignore"):
            sharp = np.flatnonzero(self._bends(spec, theta) > _LARGEST_BEND)
        return float(np.exp(self.around_ties[1, sharp[0]])) if sharp.size else None
