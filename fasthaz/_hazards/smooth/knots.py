"""Where a smooth model's knots go: along time, and along a covariate."""

import numpy as np

from fasthaz import _parts
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._hazards.smooth.basis import TimeAxis
from fasthaz._hazards.smooth.options import Smooth
from fasthaz._parts import Array, Parts, Sample

_MOST_DISTINCT = 2000
_BY_DEATHS = 0.3  # How far the knots of time move from even spacing towards the quantiles of the deaths.
_UNITS = 1.2  # Of rounding, that the shift in log(t + shift) is at least.
_TAIL = 0.02  # The share of patients beyond each outer knot of a covariate.


def _death_times(patients: Patients) -> Sample:
    died = (patients.event > 0) & (patients.frequency > 0)
    return patients.time[died], None if patients.weights is None else patients.weights[died]


def _distinct(samples: Parts[Sample]) -> Array:
    """The least few thousand distinct values."""
    return np.unique(np.concatenate(samples.gather(lambda one: np.unique(one[0])[:_MOST_DISTINCT])))[:_MOST_DISTINCT]


def _apart(knots: Array, distinct: Array) -> Array:
    """With two distinct times to each interval at least. A spline with more knots could spike at tied times."""
    kept = [knots[0]]
    for knot in knots[1:-1]:
        second = np.searchsorted(distinct, kept[-1], "right") + 1
        knot = max(knot, distinct[second]) if second < len(distinct) else knot
        if len(distinct) == _MOST_DISTINCT or np.count_nonzero(distinct > knot) >= 2 <= len(distinct) - second:
            kept.append(knot)
    return np.array([*kept, knots[-1]])


def time_axis(smooth: Smooth, parts: Parts[Patients]) -> TimeAxis:
    deaths, given = parts.derive(_death_times), smooth.flexibility
    entries, exits = zip(*parts.gather(Patients.span), strict=True)
    if not isinstance(given, int):
        shift = given[-1] / 100 if smooth.time_scale == "log" else None
        return TimeAxis(given, shift, min(given[0], *entries), max(given[-1], *exits))
    if not (distinct := _distinct(deaths)).size:
        raise DataError("With no deaths to place them by, a smooth model needs Smooth(knots=...).")
    early, *quantiles = _parts.quantiles(deaths, np.array([0.1, *np.linspace(0, 1, given + 1)]))
    first, last = quantiles[0], quantiles[-1]
    if len(distinct) < 2:
        raise DataError(f"Every death is at time {first:g}, so the hazard has no shape to learn. Check the times.")
    # Hazards change fastest just after diagnosis; but not on a scale, such as age, that people join long after its 0.
    shift = min(early, last / 100) if min(entries) < first / 2 or first < last / 100 else early
    # With rounded times, a hazard that could bend within the first unit would dip where no death can lie.
    unit = np.diff(distinct[:4]).max()
    start = max(min(entries), min(2 * first - unit, first))
    shift = float(max(shift, _UNITS * unit)) if smooth.time_scale == "log" else None
    axis = TimeAxis((first, last), shift, float(start), float(last))
    positions = axis.position(np.array(quantiles))
    knots = axis.time((1 - _BY_DEATHS) * np.linspace(positions[0], positions[-1], given + 1) + _BY_DEATHS * positions)
    knots[[0, -1]] = first, last
    return TimeAxis(tuple(_apart(knots, distinct).tolist()), shift, axis.first, axis.last)


def covariate_knots(values: Parts[Sample], df: int) -> list[float]:
    """At quantiles; or at every value, if there are few."""
    if len(distinct := _distinct(values)) <= df + 1:
        knots = distinct
    else:
        shares = np.linspace(_TAIL, 1 - _TAIL, df + 1)
        knots = _parts.quantiles(values, shares)
        if len(np.unique(knots)) < len(knots):  # Many patients share a value.
            others: Parts[Sample] = values.derive(lambda one: (np.unique(one[0]), None))
            knots = (
                np.quantile(distinct, shares) if len(distinct) < _MOST_DISTINCT else _parts.quantiles(others, shares)
            )
    return [float(knot) for knot in knots[np.diff(knots, prepend=-np.inf) > 1e-4 * np.ptp(knots)]]
