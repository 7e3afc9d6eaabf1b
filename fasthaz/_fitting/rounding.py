"""The resolution that times of death show, when the user has given none.

Where deaths tie, the usual likelihood can rise without limit as the hazard forms a spike at a tie. The likelihood of
rounded times is bounded. It guides the search to the usual likelihood's proper maximum, and replaces the usual
likelihood where that has none.
"""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._cohort.resolution import YEARS_IN_UNIT, describe_resolution
from fasthaz._fitting.optimiser import positive_definite
from fasthaz._fitting.samples import Sample
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts

_UNITS = (1.0, 0.5, *(YEARS_IN_UNIT[unit] for unit in ("quarter", "month", "week")))
_FEWEST_DEATHS = 20  # With fewer, times may line up on a grid by chance.
_FEWEST_TIED = 3
_ON_A_GRID = 0.75  # The mean resultant length of the times' phases. It is 1 on a grid, and near 0 off one.
_MATERIAL = 0.01  # A change in survival.
_ROWS_ENOUGH = 500
_DIFFERENCE_STEP = 1e-6  # As a share of Newton's step, for the derivative of survival along it.


def _lie_on_grid(times: Array, counts: Array, unit: float) -> bool:
    """Whether the times lie near a grid of this unit. Calendar months differ in length, so they need not lie on it."""
    some = slice(None, None, 1 + 2 * (len(times) // (2 * _ROWS_ENOUGH)))
    times, counts = times[some], counts[some]
    phases = 2 * np.pi / unit * times
    return bool(np.hypot(counts @ np.cos(phases), counts @ np.sin(phases)) > _ON_A_GRID * counts.sum())


def apparent_resolution(patients: Patients) -> float | None:
    """Return the unit, in years, to which times of death seem to have been rounded, if that could make a spike."""
    died = patients.event > 0
    ordered = np.sort(patients.time[died])
    if (ordered[1:] > ordered[:-1]).all():
        return None
    times, places, rows = np.unique(patients.time[died], return_inverse=True, return_counts=True)
    counts = np.bincount(places, patients.frequency[died]).astype(float)
    if len(times) < 2:
        return None
    # Deaths at time 0 are often moved to one small number, which is off the grid.
    later, later_counts = times[1:], counts[1:]
    is_tied = rows >= _FEWEST_TIED
    if later_counts.sum() >= _FEWEST_DEATHS and len(later) > 1:
        units = list(_UNITS)
        if counts[is_tied].sum() > 0.5 * counts.sum():
            units.append(float(np.median(np.diff(later))))
        first, last = later[np.searchsorted(np.cumsum(later_counts), np.array([0.1, 0.9]) * later_counts.sum())]
        for unit in sorted(units, key=lambda unit: -unit * (1.001 if unit in _UNITS else 1.0)):
            # Times that span less than a unit would all be near one point of its grid.
            is_spanned = last - first > 0.9 * unit or unit not in _UNITS
            if unit >= _UNITS[-1] and is_spanned and _lie_on_grid(later, later_counts, unit):
                return unit
    # At a finer resolution only a tie of the very first deaths matters: the hazard could be 0 until then.
    if is_tied[0] and times[0] <= YEARS_IN_UNIT["month"]:
        day = YEARS_IN_UNIT["day"]
        return day if _lie_on_grid(later, later_counts, day) or 0.4 * day < times[0] < 1.2 * day else 2 * times[0]
    return None


def with_resolution(patients: Patients, years: float | None) -> Patients:
    """Return the patients with the resolution that a fit chose, unless they have one of their own."""
    if years is None or patients.resolution is not None:
        return patients
    return replace(patients, resolution=np.full(len(patients), years))


def parts_with_resolution(parts: Parts[Patients], years: float | None) -> Parts[Patients]:
    return parts if years is None else parts.derive(with_resolution, years)


def as_rounded(sample: Sample, hazard: TotalHazard, years: float) -> Sample:
    """Return the same rows, with the likelihood of times rounded to this unit."""

    def rounded(designed: Designed) -> Designed:
        return with_resolution(designed[0], years), designed[1]

    return sample.like(sample.likelihood.designed.derive(rounded), hazard)


def fitted_as_rounded(years: float) -> Note:
    return Note(
        "fitted-as-rounded",
        "Times of death appear to be rounded to {unit}. Taken as exact, they give a likelihood with no proper maximum: "
        "it keeps rising as the hazard forms a spike at tied times. So this fit uses the likelihood of rounded times. "
        "Give the cohort resolution={option} to use that for every model.",
        unit=describe_resolution(years),
        option=as_option(years),
    )


def as_option(years: float) -> str:
    """Write a resolution as the user would give it."""
    names = [name for name, length in YEARS_IN_UNIT.items() if abs(years / length - 1) < 1e-6]
    return repr(names[0]) if names else f"{years:.4g}"


def rounding_notes(
    exact: Sample, rounded: Sample, hazard: TotalHazard, optimum: Point, deaths: float, years: float
) -> list[Note]:
    """Warn if survival would move materially under the likelihood of rounded times, by one Newton step towards it.

    The two samples are of the same rows, which may be a subsample of the cohort that has `deaths` and `optimum`.
    """
    at_exact, at_rounded = (one.likelihood.function(hazard)(optimum.theta) for one in (exact, rounded))
    free = (optimum.theta > hazard.lower) & (optimum.theta < hazard.upper)
    patients, values = exact.likelihood.designed.whole("A subsample")
    times = [time for time in (1.0, 2.0, 5.0, 10.0) if years <= time <= patients.time.max()]
    if at_rounded.value == -np.inf or at_exact.value == -np.inf or not times:
        return []
    step = np.zeros(hazard.size)
    information = positive_definite(-optimum.hessian[free][:, free] * exact.deaths / deaths)
    step[free] = np.linalg.solve(information, (at_rounded.score - at_exact.score)[free])

    rows = np.arange(0, len(patients), 1 + 2 * (len(patients) // (2 * _ROWS_ENOUGH)))
    x = np.tile(hazard.columns.x(values, rows), len(times))
    log_times = np.log(np.repeat(times, len(rows)))
    own, own_step = hazard.split(optimum.theta)[0], hazard.split(step)[0]
    with np.errstate(all="ignore"):
        before, after = (
            np.exp(-hazard.excess.cumulative(theta, x, log_times).unlogged)
            for theta in (own, own + _DIFFERENCE_STEP * own_step)
        )
        by_row = np.nan_to_num((after - before) / _DIFFERENCE_STEP)
    change = np.abs(np.average(by_row.reshape(len(times), -1), axis=1, weights=patients.frequency[rows])).max()
    if change < _MATERIAL:
        return []
    note = Note(
        "rounding-matters",
        "Times of death appear to be rounded to {unit}, and this fit takes them as exact. Allowing for the rounding "
        "would move survival by roughly {change:.2f}. Give the cohort resolution={option}.",
        unit=describe_resolution(years),
        change=float(change),
        option=as_option(years),
    )
    return [note]
