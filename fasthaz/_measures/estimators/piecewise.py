"""The piecewise-constant excess hazard, against which the first paper checks a fit."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._cohort.patients import Patients
from fasthaz._measures.estimators.requests import as_in_the_data, checked_breaks, require_few_passes
from fasthaz._measures.estimators.risk_table import sampled_patients
from fasthaz._measures.intervals import long_frame, normal_quantile
from fasthaz._parts import Array, Positions, weighted_sum

_COLUMNS = ("time", "estimate", "std_error", "lower", "upper", "start", "end", "deaths", "person_years")


def _constant_hazard(rates: Array, weights: Array, years: float, z: float) -> tuple[float, float, float, float]:
    """The λ ≥ 0 that maximises Σ log(rate + λ) − λ·years over the deaths, with likelihood-ratio limits."""
    deaths = weights.sum()
    if not deaths:
        return 0.0, np.nan, 0.0, z * z / 2 / years
    least, most = 1e-12 * deaths / years, 2 * (deaths + z * z) / years

    def score(hazard: float) -> float:
        return weighted_sum(1 / (rates + hazard), weights) - years

    def loglik(hazard: float) -> float:
        return weighted_sum(np.log(rates + hazard), weights) - hazard * years

    best = brentq(score, least, most, xtol=least) if score(least) > 0 else least
    cutoff = loglik(best) - z * z / 2
    lower = 0.0 if loglik(least) > cutoff else brentq(lambda hazard: loglik(hazard) - cutoff, least, best, xtol=least)
    upper = brentq(lambda hazard: loglik(hazard) - cutoff, best, 2 * most, xtol=least)
    return (best if best > least else 0.0), weighted_sum((rates + best) ** -2.0, weights) ** -0.5, lower, upper


def _design_effect(patients: Patients, years: Array, died: Positions, rates: Array, hazard: float) -> float:
    """The sandwich variance over the usual one, under sampling weights."""
    if not died.size:
        return weighted_sum(years, patients.squared_weights) / weighted_sum(years, patients.weights)
    scores, by_death = -years, 1 / (rates + hazard)
    scores[died] += by_death
    return sum_of_squares(patients, scores) / weighted_sum(by_death**2, patients.frequency[died])


def _pieces(patients: Patients, breaks: Array, z: float) -> dict[str, Array]:
    rows, frequency, heads, entry = [], patients.frequency, patients.heads, patients.start
    for start, end in pairwise(breaks):
        spent = np.clip(patients.time, start, end) - np.clip(entry, start, end)
        years = weighted_sum(spent, patients.weights)
        died = np.flatnonzero((patients.event > 0) & (patients.time > start) & (patients.time <= end))
        rates = np.zeros(died.size) if patients.rate is None else patients.rate[died]
        fit = _constant_hazard(rates, frequency[died], years, z) if years > 0 else (np.nan,) * 4
        if patients.sampling is not None and years > 0:
            # Weights divided by the design effect give a likelihood with the sandwich's curvature.
            effect = _design_effect(patients, spent, died, rates, fit[0])
            fit, years = (
                _constant_hazard(rates, frequency[died] / effect, years / effect, z),
                weighted_sum(spent, heads),
            )
        rows.append(((start + end) / 2, *fit, start, end, heads[died].sum(), years))
    return dict(zip(_COLUMNS, np.array(rows).T, strict=True))


def piecewise_hazard(
    cohort: Cohort,
    breaks: ArrayLike | None = None,
    *,
    by: By = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The excess hazard as a constant on each interval between `breaks`, by maximum likelihood.

    By default there are up to twelve intervals, with about equal numbers of deaths. `time` is an interval's middle.
    """
    names, z = groups.group_names(by), normal_quantile(level)
    everyone = sampled_patients(cohort, sampling_weights, names).whole("The piecewise hazard")
    if breaks is None:
        died = everyone.event > 0
        times = np.unique(everyone.time[died])
        order = np.argsort(everyone.time[died])
        shares = np.cumsum(everyone.frequency[died][order]) / everyone.frequency[died].sum()
        inner = everyone.time[died][order][np.searchsorted(shares, np.arange(1, 12) / 12)]
        # Halfway to the next death time, so that an interval holds whole units of coarsely recorded time.
        inner = (inner + times[np.minimum(np.searchsorted(times, inner) + 1, len(times) - 1)]) / 2
        breaks = np.unique([everyone.start.min(), *inner, everyone.time.max()])
    breaks = checked_breaks(breaks)
    members = groups.split(everyone.frame, names)
    require_few_passes(len(breaks), len(members), len(everyone), "breaks")
    cuts, bare = as_in_the_data(breaks, everyone), everyone.bare()
    as_asked = {"time": (breaks[:-1] + breaks[1:]) / 2, "start": breaks[:-1], "end": breaks[1:]}
    return long_frame(names, [(key, _pieces(bare.take(rows), cuts, z) | as_asked) for key, rows in members.items()])
