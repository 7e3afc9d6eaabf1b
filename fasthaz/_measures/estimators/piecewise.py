"""Estimate the excess hazard as a constant on each of some intervals, to check a fitted hazard against."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import people_in, sum_of_squares
from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.batches import as_in_the_data, in_batches
from fasthaz._measures.estimators.grouping import Columns, code_order, for_plotting
from fasthaz._measures.estimators.requests import checked_breaks, require_few_passes
from fasthaz._measures.estimators.risk_table import RiskTable, sampled_patients
from fasthaz._measures.intervals import long_frame, normal_quantile
from fasthaz._parts import Array, Positions, weighted_sum

_DEFAULT_INTERVALS = 12


class _Hazard(NamedTuple):
    estimate: float = np.nan
    std_error: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def _constant_hazard(rates: Array, weights: Array, years: float, z: float) -> _Hazard:
    """Find the λ ≥ 0 that maximises Σ log(rate + λ) − λ·years, with its likelihood-ratio limits.

    `rates` and `weights` are those of the deaths, and `z` is the normal quantile of the confidence level.
    """
    deaths = weights.sum()
    drop = z * z / 2
    if not deaths:
        return _Hazard(0.0, np.nan, 0.0, drop / years)
    smallest = 1e-12 * deaths / years
    largest = 2 * (deaths + z * z) / years

    def score(hazard: float) -> float:
        return weighted_sum(1 / (rates + hazard), weights) - years

    def log_likelihood(hazard: float) -> float:
        return weighted_sum(np.log(rates + hazard), weights) - hazard * years

    best = brentq(score, smallest, largest, xtol=smallest) if score(smallest) > 0 else smallest
    cutoff = log_likelihood(best) - drop

    def above_cutoff(hazard: float) -> float:
        return log_likelihood(hazard) - cutoff

    lower = 0.0 if above_cutoff(smallest) > 0 else brentq(above_cutoff, smallest, best, xtol=smallest)
    upper = brentq(above_cutoff, best, 2 * largest, xtol=smallest)
    information = weighted_sum((rates + best) ** -2.0, weights)
    return _Hazard(best if best > smallest else 0.0, information**-0.5, lower, upper)


def _years_in(patients: Patients, start: float, end: float) -> Array:
    return np.asarray(np.clip(patients.time, start, end) - np.clip(patients.start, start, end))


def _design_effect(patients: Patients, years: Array, died: Positions, rates: Array, hazard: float) -> float:
    """Return the sandwich variance over the usual one, under sampling weights."""
    if not died.size:
        return weighted_sum(years, patients.squared_weights) / weighted_sum(years, patients.weights)
    death_scores = 1 / (rates + hazard)
    scores = -years
    scores[died] += death_scores
    return sum_of_squares(patients, scores) / weighted_sum(death_scores**2, patients.frequency[died])


def _exposure(patients: Patients, start: float, end: float) -> Array:
    """Add up the years at risk in an interval by weight and by people, and count the people at risk in it."""
    years = _years_in(patients, start, end)
    by_people = weighted_sum(years, patients.heads)
    return np.array([weighted_sum(years, patients.weights), by_people, people_in(patients, years > 0)])


def _in_interval(patients: Patients, start: float, end: float, z: float) -> tuple[float, ...]:
    """Return the hazard's four numbers, then the deaths, the person-years and the people at risk."""
    years, person_years, at_risk = np.sum([_exposure(some, start, end) for some in in_batches(patients)], axis=0)
    if years <= 0:
        return (*_Hazard(), 0.0, 0.0, 0.0)
    died = np.flatnonzero((patients.event > 0) & (patients.time > start) & (patients.time <= end))
    dead = patients.take(died)
    rates = np.zeros(died.size) if dead.rate is None else dead.rate
    hazard = _constant_hazard(rates, dead.frequency, years, z)
    if patients.sampling is not None:
        # Weights divided by the design effect give a likelihood with the sandwich's curvature.
        effect = _design_effect(patients, _years_in(patients, start, end), died, rates, hazard.estimate)
        hazard = _constant_hazard(rates, dead.frequency / effect, years / effect, z)
    return (*hazard, dead.heads.sum(), person_years, at_risk)


def _columns(patients: Patients, breaks: Array, cuts: Array, z: float) -> Columns:
    """Estimate one group's hazards. `cuts` are the `breaks` as they are in the data."""
    rows = [_in_interval(patients, start, end, z) for start, end in pairwise(cuts)]
    *hazards, deaths, person_years, at_risk = np.array(rows).T
    return {
        "time": (breaks[:-1] + breaks[1:]) / 2,
        **dict(zip(_Hazard._fields, hazards, strict=True)),
        "start": breaks[:-1],
        "end": breaks[1:],
        "deaths": deaths,
        "person_years": person_years,
        "at_risk": at_risk,
    }


def _default_breaks(patients: Patients) -> Array:
    """Choose intervals with about equal numbers of deaths."""
    risk = RiskTable.of(patients, np.empty(0))
    times = risk.grid[risk.deaths > 0]
    deaths = np.cumsum(risk.deaths[risk.deaths > 0])
    quantiles = np.searchsorted(deaths / deaths[-1], np.arange(1, _DEFAULT_INTERVALS) / _DEFAULT_INTERVALS)
    # Halfway to the next death time, so that an interval holds whole units of coarsely recorded time.
    inner = (times[quantiles] + times[np.minimum(quantiles + 1, len(times) - 1)]) / 2
    return np.unique([*patients.span(), *inner])


def piecewise_hazard(
    cohort: Cohort,
    breaks: ArrayLike | None = None,
    *,
    by: By = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the excess hazard as a constant on each interval, by maximum likelihood.

    For a regression on such hazards, see `Piecewise`.

    Parameters
    ----------
    cohort : Cohort
        The patients. Without population rates, the result is the overall hazard.
    breaks : array-like, optional
        The ends of the intervals, in years since diagnosis. By default there are up to twelve intervals, with about
        equal numbers of deaths.
    by, sampling_weights, level
        As in `pohar_perme`.

    Returns
    -------
    DataFrame
        The grouping columns, then the middle of the interval as `time`, `estimate`, `std_error`, the likelihood-ratio
        limits `lower` and `upper`, `start`, `end`, `deaths`, `person_years`, and the number of patients who are
        `at_risk` at some time in the interval. The estimate is missing where that number is 0.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0], "rate": 0.05})
    >>> cohort = fh.Cohort(patients, time="time", event="dead", rate="rate")
    >>> fh.piecewise_hazard(cohort, [0, 4])[["estimate", "deaths", "person_years"]].round(3)
       estimate  deaths  person_years
    0      0.15     2.0          10.0
    """
    names = groups.group_names(by)
    z = normal_quantile(level)
    everyone = sampled_patients(records_of(cohort).parts, sampling_weights, names).whole("The piecewise hazard")
    bare = everyone.bare()
    breaks = _default_breaks(bare) if breaks is None else checked_breaks(breaks)
    rows_by_group = groups.split(everyone.frame, names)
    require_few_passes(len(breaks), len(rows_by_group), len(everyone), "breaks")
    cuts = as_in_the_data(breaks, everyone)
    results = [(key, _columns(bare.take(rows), breaks, cuts, z)) for key, rows in rows_by_group.items()]
    hazard = "Overall hazard" if everyone.rate is None else "Excess hazard"
    return for_plotting(long_frame(names, results), f"{hazard} (deaths per person-year)", code_order(everyone, names))
