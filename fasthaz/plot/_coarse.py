"""Find the times at which an estimate can be shown without marking any one patient."""

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._parts import Array


def _count_up_to(times: Array, values: Array, weights: Array | None) -> Array:
    """Count how many of `values` are at or before each of the sorted `times`."""
    return np.asarray(np.cumsum(np.bincount(np.searchsorted(times, values), weights, len(times) + 1))[:-1], float)


def at_risk_until(patients: Patients, min_count: int) -> float:
    """Return the last time to which `min_count` patients are followed."""
    last_rows = patients.bare().take(np.roll(patients.is_first, -1))
    longest_first = np.argsort(-last_rows.time)
    place = np.searchsorted(np.cumsum(last_rows.heads[longest_first]), min_count)
    return float(last_rows.time[longest_first[place]]) if place < len(longest_first) else 0.0


def round_times(last: float) -> Array:
    """Return times from 0 to no later than `last`, in 40 to 100 steps of 1, 2 or 5 times a power of ten."""
    if last <= 0:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(last / 100)) * np.array([1, 2, 5, 10])
    step = steps[steps >= last / 100 * (1 - ROUND_OFF)][0]
    return np.asarray(np.round(np.arange(int(last / step * (1 + ROUND_OFF)) + 1) * step, 12))


def enough_deaths_between(
    times: Array, deaths: Array, weights: Array | None, min_count: int, from_zero: bool = True
) -> Array:
    """Keep those of the sorted `times` that leave, since the one before, no deaths or at least `min_count`."""
    totals = _count_up_to(times * (1 + ROUND_OFF), deaths, weights)
    kept = []
    before = 0.0 if from_zero or not times.size else totals[0]
    for time, total in zip(times, totals, strict=True):
        if not 0 < total - before < min_count:
            kept.append(time)
            before = total
    return np.array(kept)


def safe_times(patients: Patients, times: Array, min_count: int, from_zero: bool = True) -> Array:
    """Sort `times`, and keep those that are 0 or have `min_count` at risk, with enough deaths between them."""
    times = np.unique(times)
    people = patients.heads
    died = patients.event > 0
    just_before = times * (1 - ROUND_OFF)
    at_risk = _count_up_to(just_before, patients.start, people) - _count_up_to(just_before, patients.time, people)
    times = times[(at_risk >= min_count) | (times == 0)]
    return enough_deaths_between(times, patients.time[died], people[died], min_count, from_zero)
