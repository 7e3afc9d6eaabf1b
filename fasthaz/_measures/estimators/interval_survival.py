"""Turn one stratum's sums over the intervals of a life table into survival and its variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fasthaz._cohort import join
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array
from fasthaz_kernels import actuarial as terms

Sums = NDArray[Any]  # Of shape (intervals, terms). They are complex while a derivative is being taken.


@dataclass(frozen=True)
class Method:
    """How a life table is computed."""

    breaks: Array
    table: LifeTable | None  # None for overall survival.
    is_net: bool  # Pohar-Perme, and not Ederer II.
    uses_person_time: bool  # The hazard approach, and not the actuarial one.

    def _kernel(self, patients: Patients, weights: Array | None, gradient: Array | None) -> tuple[Array, Array]:
        if self.table is None:
            no_deaths = np.zeros((1, 1, 1))
            zeros = np.zeros(len(patients))
            paths = no_deaths, no_deaths, np.zeros(len(patients), np.int64), zeros, zeros
        else:
            paths = join.paths(self.table, patients)
        follow_up = patients.entry, patients.time, patients.event
        options = self.uses_person_time, self.is_net
        return terms.interval_sums(paths, follow_up, weights, self.breaks, ROUND_OFF, *options, gradient)

    def sums(self, patients: Patients) -> Array:
        """Return three blocks of sums: by weight, by people, and by the square of any sampling or Brenner's weight."""
        if patients.sampling is None:
            return np.array([self._kernel(patients, patients.weights, None)[0]] * 3)
        weights = patients.weights, patients.heads, patients.squared_weights
        return np.array([self._kernel(patients, own, None)[0] for own in weights])

    def sampling_variance(self, patients: Patients, sums: Array) -> Array:
        """Return these patients' part of the variance of the log estimate, from their influence on the total `sums`."""
        # A step along the imaginary axis gives each derivative with no error of cancellation.
        step = 1e-20
        with np.errstate(all="ignore"):
            slopes = [self.relative(sums + 1j * step * direction).imag / step for direction in np.eye(terms.TERMS)]
            gradient = np.column_stack(slopes) / self.relative(sums)[:, None]
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        return self._kernel(patients, patients.squared_weights, gradient)[1]

    def observed(self, sums: Sums) -> Sums:
        """Return each interval's observed survival."""
        deaths = sums[:, terms.DEATHS]
        if self.uses_person_time:
            return np.asarray(np.exp(-np.diff(self.breaks) * deaths / sums[:, terms.YEARS]))
        return np.asarray(1 - deaths / (sums[:, terms.AT_RISK] - sums[:, terms.WITHDRAWN] / 2))

    def expected(self, sums: Sums) -> Sums:
        """Return each interval's expected survival by Ederer II, the mean over everyone who is in the interval."""
        return np.asarray(sums[:, terms.EXPECTED_SURVIVAL] / sums[:, terms.AT_RISK])

    def relative(self, sums: Sums) -> Sums:
        """Return each interval's relative survival, or by Pohar-Perme its net survival."""
        if not self.is_net:
            return np.asarray(self.observed(sums) / self.expected(sums))
        deaths = sums[:, terms.NET_DEATHS]
        exposure = sums[:, terms.NET_EXPOSURE]
        population_hazard = sums[:, terms.NET_EXPECTED_DEATHS] / exposure
        if self.uses_person_time:
            return np.asarray(np.exp(population_hazard - deaths / exposure))
        # The exposure counts each death as half a patient, and the effective number at risk as a whole one.
        return np.asarray((1 - deaths / (exposure + deaths / 2)) * np.exp(population_hazard))

    def variance(self, sums: Array, squares: Array) -> Array:
        """Return the usual variance of the logarithm of the cumulative estimate. `squares` are by squared weights."""
        if self.is_net:
            each = squares[:, terms.NET_SQUARED_DEATHS] / sums[:, terms.NET_EXPOSURE] ** 2
        elif self.uses_person_time:
            each = squares[:, terms.DEATHS] * (np.diff(self.breaks) / sums[:, terms.YEARS]) ** 2
        else:  # Greenwood's formula.
            effective = sums[:, terms.AT_RISK] - sums[:, terms.WITHDRAWN] / 2
            each = squares[:, terms.DEATHS] / (effective * (effective - sums[:, terms.DEATHS]))
        return np.cumsum(each)
