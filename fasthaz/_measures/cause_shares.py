"""The chance that a death is due to the disease, whether its time is exact or known only to an interval."""

from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.rounding import apparent_resolution
from fasthaz._hazards.likelihood import interval_cumhaz, rows_at
from fasthaz._hazards.parameters import Logarithm
from fasthaz._hazards.total import TotalHazard, excess_share
from fasthaz._parts import Array, Positions


class DeathHazards(NamedTuple):
    """The two hazards of each death: at its time if that is exact, and otherwise their means over its interval.

    Each gradient is in that hazard's own part of θ.
    """

    excess: Logarithm
    population: Logarithm
    width: Array  # Of the interval, and 0 for an exact time.

    @property
    def share(self) -> Array:
        """Return w = h_E/(h_E + h_P)."""
        return excess_share(self.excess, self.population)

    @property
    def interval_hazard(self) -> Array:
        """Return D, the cumulative hazard of all causes over the interval."""
        return np.where(self.width > 0, self.width * (self.excess.unlogged + self.population.unlogged), 0.0)


def fraction_lived(interval_hazard: Array) -> Array:
    """Return the mean fraction of an interval that is lived by those who die in it: 1/D − 1/(e^D − 1)."""
    near_zero = np.abs(interval_hazard) < 1e-4
    safe = np.where(near_zero, 1.0, interval_hazard)
    return np.where(near_zero, 0.5 - interval_hazard / 12, 1 / safe - 1 / np.expm1(safe))


def _mean_excess_hazard(hazard: TotalHazard, theta: Array, x: Array, start: Array, end: Array) -> Logarithm:
    """Return (H_E(end) − H_E(start))/(end − start) for each row."""
    own = theta[: hazard.excess.size]
    after_diagnosis = start > 0
    at_end = hazard.excess.cumulative(own, x, np.log(end))
    at_start = hazard.excess.cumulative(own, x, np.log(np.where(after_diagnosis, start, end)))
    # Working with the ratio keeps the digits of cumulative hazards that are very large or very small.
    ratio = np.where(after_diagnosis, np.exp(at_start.value - at_end.value), 0.0)
    remainder = 1 - np.nan_to_num(ratio)

    def gradient() -> Array:
        return np.asarray((at_end.gradient() - (1 - remainder) * at_start.gradient()) / remainder)

    value = at_end.value + np.log(np.abs(remainder) / (end - start))
    return Logarithm(value, gradient, np.where(remainder < 0, -1.0, 1.0))


def _mean_population_hazard(hazard: TotalHazard, theta: Array, x: Array, deaths: Patients) -> Logarithm:
    """Return the mean of the corrected population hazard over each death's interval."""
    assert hazard.correction is not None and deaths.rate is not None
    start, end = deaths.death_interval()
    own = hazard.correction_theta(theta)
    at_start, at_end = (hazard.correction.added(own, x, cumhaz) for cumhaz in interval_cumhaz(deaths))
    added = at_end - at_start
    within = np.maximum(deaths.rate * (end - start) + added[0], 0.0)
    return Logarithm(np.log(within / (end - start)), lambda: np.where(within > 0, added[1:] / within, 0.0))


def _overwritten(logs: Logarithm, rows: Positions, others: Logarithm) -> Logarithm:
    """Return `logs`, with `others` in place of its values at `rows`."""
    value = logs.value.copy()
    value[rows] = others.value
    sign = logs.sign * np.ones(len(value))
    sign[rows] = others.sign

    def gradient() -> Array:
        result = np.array(logs.gradient())
        result[:, rows] = others.gradient()
        return result

    return Logarithm(value, gradient, sign)


def death_hazards(hazard: TotalHazard, theta: Array, x: Array, patients: Patients) -> DeathHazards:
    """Return each row's hazards at its exit, or over its interval if it ends in a death whose time was rounded."""
    excess, population = hazard.at_exit(theta, x, patients)
    rounded = np.flatnonzero(patients.is_rounded)
    if not rounded.size:
        return DeathHazards(excess, population, np.zeros(len(patients)))
    deaths = rows_at((patients, []), rounded)[0]
    excess = _overwritten(excess, rounded, _mean_excess_hazard(hazard, theta, x[:, rounded], *deaths.death_interval()))
    if hazard.correction is not None:  # Otherwise the rate is constant over an interval, as in the likelihood.
        population = _overwritten(population, rounded, _mean_population_hazard(hazard, theta, x[:, rounded], deaths))
    start, end = patients.death_interval()
    return DeathHazards(excess, population, end - start)


def missing_resolution(estimate: Estimate, patients: Patients, were_fitted: bool) -> float | None:
    """Return the resolution of a fit, if these patients lack it but their times were rounded alike.

    A fit may choose a resolution itself. Its cohort, or another from the same registry, then does not carry it.
    """
    if estimate.resolution is None or patients.resolution is not None:
        return None
    if were_fitted or np.isclose(apparent_resolution(patients) or 0.0, estimate.resolution, rtol=0.05):
        return estimate.resolution
    return None
