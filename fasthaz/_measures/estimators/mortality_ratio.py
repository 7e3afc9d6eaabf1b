"""The standardised mortality ratio: the deaths, over those that the population's rates would give."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from fasthaz._cohort import groups, join
from fasthaz._cohort.cohort import Cohort, records_of, require_cohort
from fasthaz._cohort.groups import By
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.requests import as_in_the_data, checked_breaks, require_few_passes
from fasthaz._measures.estimators.risk_table import life_table_of
from fasthaz._measures.intervals import long_frame, normal_quantile
from fasthaz._parts import Array, weighted_sum
from fasthaz_kernels import lexis


def _by_band(patients: Patients, table: LifeTable, breaks: Array) -> Array:
    """Rows of the observed and the expected deaths."""
    paths, weights = join.paths(table, patients), patients.weights
    cumhazes = (lexis.integrate(*paths, np.clip(at, patients.start, patients.time))[lexis.CUMULATIVE] for at in breaks)
    expected = [weighted_sum(after - before, weights) for before, after in pairwise(cumhazes)]
    bands = np.searchsorted(breaks, patients.time)
    return np.array([np.bincount(bands, patients.event * patients.frequency, len(breaks) + 1)[1:-1], expected])


def _ratios(deaths: Array, level: float) -> dict[str, Array]:
    observed, expected = deaths
    lower = np.where(observed > 0, gammaincinv(np.where(observed > 0, observed, 1), 0.5 - level / 2), 0.0)
    counts = observed, np.sqrt(observed), lower, gammaincinv(observed + 1, 0.5 + level / 2)
    ratios = np.array(counts) / np.where(expected > 0, expected, np.nan)
    columns = dict(zip(("estimate", "std_error", "lower", "upper"), ratios, strict=True))
    return columns | {"observed": observed, "expected": expected}


def smr(cohort: Cohort, breaks: ArrayLike | None = None, *, by: By = None, level: float = 0.95) -> pd.DataFrame:
    """The standardised mortality ratio: `observed` deaths over those `expected`, with exact Poisson limits.

    It is of all follow-up, or of each interval between `breaks`, in years since diagnosis.
    """
    names, records = groups.group_names(by), records_of(require_cohort(cohort))
    normal_quantile(level)
    if not records.has_cumhaz:
        raise DataError(
            "The mortality ratio needs each patient's expected deaths. Make the cohort with life_table=, or with "
            "rate= and cumhaz=, the column of the population rate integrated over follow-up."
        )
    everyone = records.parts.whole("The mortality ratio")
    members, bare, bands = groups.split(everyone.frame, names), everyone.bare(), {}
    those = (bare.take(rows) for rows in members.values())
    if breaks is None:
        counts = [np.array([[weighted_sum(one.event, one.weights)], [one.expected_deaths()]]) for one in those]
    else:
        table, breaks = life_table_of(cohort, "The mortality ratio by interval"), checked_breaks(breaks)
        require_few_passes(len(breaks), len(members), len(everyone), "breaks")
        cuts, bands = as_in_the_data(breaks, everyone), {"start": breaks[:-1], "end": breaks[1:]}
        counts = [_by_band(one, table, cuts) for one in those]
    if empty := sum(np.count_nonzero(expected <= 0) for _, expected in counts):
        warn(
            f"{empty:,} of the ratios are missing, as no deaths are expected there: nobody is followed, or rates are 0."
        )
    return long_frame(names, [(key, bands | _ratios(own, level)) for key, own in zip(members, counts, strict=True)])
