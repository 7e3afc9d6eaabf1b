"""Estimate the standardised mortality ratio: the deaths, over those that the population's rates would give."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from fasthaz._cohort import groups, join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import people_in
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.batches import as_in_the_data, in_batches
from fasthaz._measures.estimators.grouping import Columns, code_order, for_plotting
from fasthaz._measures.estimators.requests import checked_breaks, require_few_passes
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.intervals import long_frame, normal_quantile
from fasthaz._notes import Note
from fasthaz._parts import Array, weighted_sum
from fasthaz_kernels import lexis


def _counts_overall(patients: Patients) -> Array:
    """Count the observed deaths, the expected deaths and the people at risk, each in a row of one column."""
    observed = weighted_sum(patients.event, patients.weights)
    return np.array([[observed], [patients.expected_deaths()], [patients.size()]])


def _counts_by_interval(patients: Patients, table: LifeTable, breaks: Array) -> Array:
    """Count the same as `_counts_overall`, with a column for each interval."""
    paths = join.paths(table, patients)
    entry = patients.start
    cumulative = (lexis.integrate(*paths, np.clip(time, entry, patients.time))[lexis.CUMULATIVE] for time in breaks)
    expected = [weighted_sum(after - before, patients.weights) for before, after in pairwise(cumulative)]
    interval_of_exit = np.searchsorted(breaks, patients.time)
    observed = np.bincount(interval_of_exit, patients.event * patients.frequency, len(breaks) + 1)[1:-1]
    at_risk = [people_in(patients, (entry < end) & (patients.time > start)) for start, end in pairwise(breaks)]
    return np.array([observed, expected, at_risk])


def _ratios(counts: Array, level: float) -> Columns:
    """Divide the observed deaths, their standard error and their exact Poisson limits by the expected deaths."""
    observed, expected, at_risk = counts
    lower = np.where(observed > 0, gammaincinv(np.where(observed > 0, observed, 1), 0.5 - level / 2), 0.0)
    upper = gammaincinv(observed + 1, 0.5 + level / 2)
    divisor = np.where(expected > 0, expected, np.nan)
    return {
        "estimate": observed / divisor,
        "std_error": np.sqrt(observed) / divisor,
        "lower": lower / divisor,
        "upper": upper / divisor,
        "observed": observed,
        "expected": expected,
        "at_risk": at_risk,
    }


def smr(cohort: Cohort, breaks: ArrayLike | None = None, *, by: By = None, level: float = 0.95) -> pd.DataFrame:
    """Estimate the standardised mortality ratio, observed over expected deaths, with exact Poisson limits.

    Parameters
    ----------
    cohort : Cohort
        The patients, with a life table. Without `breaks`, the columns `rate=` and `cumhaz=` will do.
    breaks : array-like, optional
        The ends of some intervals, in years since diagnosis. By default there is one ratio for all follow-up.
    by, level
        As in `pohar_perme`.

    Returns
    -------
    DataFrame
        The grouping columns and any `start` and `end`, then `estimate`, `std_error`, `lower`, `upper`, the `observed`
        and `expected` deaths, and the number of patients who are `at_risk` at some time in the interval.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0], "rate": 0.05})
    >>> patients["cumhaz"] = patients["rate"] * patients["time"]
    >>> cohort = fh.Cohort(patients, time="time", event="dead", rate="rate", cumhaz="cumhaz")
    >>> fh.smr(cohort)[["estimate", "observed", "expected"]]
       estimate  observed  expected
    0       4.0       2.0       0.5
    """
    names = groups.group_names(by)
    records = records_of(cohort)
    normal_quantile(level)
    if not records.has_cumhaz:
        raise DataError(
            "The mortality ratio needs each patient's expected deaths. Make the cohort with life_table=, or with "
            "rate= and cumhaz=, the column of the population rate integrated over follow-up."
        )
    everyone = records.parts.whole("The mortality ratio")
    bare = everyone.bare()
    rows_by_group = groups.split(everyone.frame, names)
    intervals: Columns = {}
    count: Callable[[Patients], Array] = _counts_overall
    if breaks is not None:
        table = life_table_of(cohort, "The mortality ratio by interval")
        breaks = checked_breaks(breaks)
        require_few_passes(len(breaks), len(rows_by_group), len(everyone), "breaks")
        intervals = {"start": breaks[:-1], "end": breaks[1:]}
        count = partial(_counts_by_interval, table=table, breaks=as_in_the_data(breaks, everyone))
    counts = [np.sum([count(some) for some in in_batches(bare, rows)], axis=0) for rows in rows_by_group.values()]

    missing = sum(np.count_nonzero(expected <= 0) for _, expected, _ in counts)
    if missing:
        warn(
            Note(
                "no_expected_deaths",
                "{missing:,} of the ratios are missing, as no deaths are expected there: nobody is followed, or rates "
                "are 0.",
                missing=int(missing),
            )
        )
    results = [(key, intervals | _ratios(own, level)) for key, own in zip(rows_by_group, counts, strict=True)]
    return for_plotting(long_frame(names, results), "Standardised mortality ratio", code_order(everyone, names))
