"""Where a smooth model's knots go: along time, and along a covariate."""

import numpy as np

from fasthaz import _parts
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._hazards.smooth.options import Smooth
from fasthaz._hazards.smooth.time_axis import TimeAxis
from fasthaz._notes import Note, Personal
from fasthaz._parts import Array, Parts, Sample

_MOST_DISTINCT = 2000
_PULL_OF_DEATHS = 0.3  # How far the knots of time move from even spacing towards the quantiles of the deaths.
_LEAST_SHIFT = 1.2  # In units of rounding, if rounded times are taken as exact.
_TAIL = 0.02  # The share of patients beyond each outer knot of a covariate.


def _death_times(patients: Patients) -> Sample:
    died = (patients.event > 0) & (patients.frequency > 0)
    return patients.time[died], None if patients.weights is None else patients.weights[died]


def _has_exact_deaths(patients: Patients) -> bool:
    return bool(((patients.event > 0) & ~patients.is_rounded).any())


def _smallest_distinct(samples: Parts[Sample]) -> Array:
    """Find the smallest few thousand distinct values."""
    by_piece = samples.gather(lambda sample: np.unique(sample[0])[:_MOST_DISTINCT])
    return np.unique(np.concatenate(by_piece))[:_MOST_DISTINCT]


def _spaced_apart(knots: Array, distinct: Array, times_between: int) -> Array:
    """Move or drop knots until each interval holds at least `times_between` of the distinct times of death."""
    kept = [knots[0]]
    for knot in knots[1:-1]:
        earliest = np.searchsorted(distinct, kept[-1], "right") + times_between - 1
        if earliest < len(distinct):
            knot = max(knot, distinct[earliest])
        leaves_enough = earliest < len(distinct) and np.count_nonzero(distinct > knot) >= times_between
        if leaves_enough or len(distinct) == _MOST_DISTINCT:
            kept.append(knot)
    return np.array([*kept, knots[-1]])


def time_axis(smooth: Smooth, parts: Parts[Patients]) -> TimeAxis:
    """Choose the knots of time and the shift in log(t + shift), unless the user gave the knots."""
    entries, exits = zip(*parts.gather(Patients.span), strict=True)
    first_entry = min(entries)
    is_logarithmic = smooth.time_scale == "log"
    if not isinstance(smooth.flexibility, int):
        given = smooth.flexibility
        shift = given[-1] / 100 if is_logarithmic else None
        return TimeAxis(given, shift, min(given[0], first_entry), max(given[-1], *exits))

    deaths = parts.derive(_death_times)
    distinct = _smallest_distinct(deaths)
    if not distinct.size:
        raise DataError("With no deaths to place them by, a smooth model needs Smooth(knots=...).")
    if len(distinct) < 2:
        template = "Every death is at time {time}, so the hazard has no shape to learn. Check the times."
        raise DataError(Note("one_time_of_death", template, time=Personal(f"{distinct[0]:g}")))
    count = smooth.flexibility + 1
    first_decile, *quantiles = _parts.quantiles(deaths, np.array([0.1, *np.linspace(0, 1, count)]))
    first_death = quantiles[0]
    last_death = quantiles[-1]

    # Hazards change fastest just after diagnosis; but not on a scale, such as age, that people join long after its 0.
    starts_at_diagnosis = first_entry < first_death / 2 or first_death < last_death / 100
    shift = min(first_decile, last_death / 100) if starts_at_diagnosis else first_decile
    unit = np.diff(distinct[:4]).max()
    start = max(first_entry, min(2 * first_death - unit, first_death))
    # If rounded times are taken as exact, a flexible hazard gains by a spike at each. Intervals give it no such gain.
    could_spike = any(parts.gather(_has_exact_deaths))
    if could_spike:
        shift = max(shift, _LEAST_SHIFT * unit)
    axis = TimeAxis(
        (first_death, last_death), float(shift) if is_logarithmic else None, float(start), float(last_death)
    )

    by_deaths = axis.position(np.array(quantiles))
    even = np.linspace(by_deaths[0], by_deaths[-1], count)
    knots = axis.time((1 - _PULL_OF_DEATHS) * even + _PULL_OF_DEATHS * by_deaths)
    knots[[0, -1]] = first_death, last_death
    knots = _spaced_apart(knots, distinct, 2 if could_spike else 1)
    return TimeAxis(tuple(knots.tolist()), axis.shift, axis.first, axis.last)


def covariate_knots(values: Parts[Sample], df: int) -> list[float]:
    """Place a covariate's knots at its quantiles, or at every value if it has few."""
    distinct = _smallest_distinct(values)
    knots = distinct
    if len(distinct) > df + 1:
        shares = np.linspace(_TAIL, 1 - _TAIL, df + 1)
        knots = _parts.quantiles(values, shares)
        if len(np.unique(knots)) < len(knots):  # Many patients share a value, so each value counts once.
            if len(distinct) < _MOST_DISTINCT:
                knots = np.quantile(distinct, shares)
            else:
                once: Parts[Sample] = values.derive(lambda sample: (np.unique(sample[0]), None))
                knots = _parts.quantiles(once, shares)
    is_apart = np.diff(knots, prepend=-np.inf) > 1e-4 * np.ptp(knots)
    return [float(knot) for knot in knots[is_apart]]
