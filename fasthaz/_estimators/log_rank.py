"""The log-rank-type test of equal net survival (Grafféo, Castell, Belot and Giorgi, 2016)."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from fasthaz._data import groups
from fasthaz._data.cohort import Cohort, require_cohort
from fasthaz._data.patients import Patients
from fasthaz._errors import DataError, counted, warn
from fasthaz._estimators.risk_table import RiskTable, life_table_of, time_grid
from fasthaz._life_tables.table import LifeTable
from fasthaz._parts import Array

_MOST_GROUPS = 200


class LogRank(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _score(patients: Patients, group: Any, count: int, table: LifeTable) -> tuple[Array, Array]:
    """Each group's weighted excess deaths less its share of everyone's, and their covariance."""
    # The shares drift between exits as the weights grow. Steps of a week make the trapezoid rule exact enough.
    grid, exits, entries = time_grid(patients, np.arange(0, patients.time.max(), 1 / 52))
    at_risk, after, deaths, squares = sums = np.zeros((4, count, len(grid)))
    for k in np.unique(group):
        rows = np.flatnonzero(group == k)
        weighted = RiskTable(patients.take(rows), grid, exits[rows], entries[rows]).weighted(table)
        sums[:, k] = weighted.at_risk, weighted.after, weighted.deaths, weighted.squares
    before = np.roll(after, 1, axis=1)
    share, earlier_share = (sums / np.maximum(sums.sum(axis=0), 1e-300) for sums in (at_risk, before))
    expected = at_risk - before
    score = deaths - share * deaths.sum(axis=0) - (expected - 0.5 * (share + earlier_share) * expected.sum(axis=0))
    cross = share @ squares.T
    return score.sum(axis=1), np.diag(squares.sum(axis=1)) - cross - cross.T + (share * squares.sum(axis=0)) @ share.T


def log_rank(cohort: Cohort, by: Any, *, strata: Any = None) -> LogRank:
    """Test whether net survival differs between the groups of `by`, within any `strata`.

    Returns the chi-square `statistic`, its `df` and the `p_value`.
    """
    table = life_table_of(require_cohort(cohort), "The test of net survival")
    patients = cohort._parts.whole("The test of net survival")
    members = groups.split(patients.frame, groups.group_names(by))
    if unknown := [rows for key, rows in members.items() if None in key]:
        warn(f"{counted(sum(map(len, unknown)), 'row')} left out of the test: their group is missing.")
        patients = patients.take(np.setdiff1d(np.arange(len(patients)), np.concatenate(unknown)))
        members = groups.split(patients.frame, groups.group_names(by))
    if not 1 < len(members) <= _MOST_GROUPS:
        raise DataError(
            f"by= makes {len(members):,} group(s), and the test needs from 2 to {_MOST_GROUPS}. Choose another column."
        )
    group = np.empty(len(patients), np.intp)
    for k, rows in enumerate(members.values()):
        group[rows] = k
    layers = groups.split(patients.frame, groups.group_names(strata)).values()
    scores, covariances = zip(
        *(_score(patients.bare().take(rows), group[rows], len(members), table) for rows in layers), strict=True
    )
    variances, directions = np.linalg.eigh(np.sum(covariances, axis=0))
    informative = variances > 1e-10 * cohort._deaths
    if not informative.any():
        raise DataError(
            "No two groups are at risk together when a death occurs, so there is no test. Use fewer strata."
        )
    statistic = float(np.sum((np.sum(scores, axis=0) @ directions[:, informative]) ** 2 / variances[informative]))
    return LogRank(statistic, int(informative.sum()), float(chdtrc(informative.sum(), statistic)))
