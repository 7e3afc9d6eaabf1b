"""Test whether net survival is equal in some groups (Grafféo, Castell, Belot and Giorgi, 2016)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._files.cells import tally
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.batches import Batch, time_grid
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of, sampled_patients
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Integers

_MAX_GROUPS = 200
_MAX_CELLS = 20_000_000  # Groups × times, in one stratum.
_MAX_CURVES = 200_000  # Groups × strata.
_ENOUGH_DEATHS = 10  # In every group, times √df: the published variance's bias adds up over the groups.
_DEATHS_IN_A_SPAN = 30
_TINY = 1e-300  # Stands for a divisor of 0, where the numerator is 0 too.


class LogRank(NamedTuple):
    """The result of `log_rank`: a chi-square `statistic`, its degrees of freedom `df`, and the `p_value`.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": np.arange(1, 41) / 10, "dead": 1, "age": 70, "dx": 2000})
    >>> patients["sex"] = ["female", "male"] * 20
    >>> table = fh.LifeTable.us()
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age", diagnosis="dx", life_table=table)
    >>> statistic, df, p_value = fh.log_rank(cohort, "sex")
    >>> df
    1
    """

    statistic: float
    df: int
    p_value: float


def _shares(sums: Array) -> Array:
    """Return each group's share of the total at each time."""
    return np.asarray(sums / np.maximum(sums.sum(axis=0), _TINY))


class _Stratum:
    """One stratum's Pohar-Perme sums, with a row for each group and a column for each time.

    `score` is each group's weighted excess deaths, less its share of everyone's.
    """

    def __init__(self, patients: Patients, group: Integers, group_count: int, table: LifeTable) -> None:
        # The shares drift between exits as the weights grow. Steps of a week make the trapezoid rule exact enough.
        grid = time_grid(patients, np.arange(0, patients.time.max(), 1 / 52))
        max_cells = max(_MAX_CELLS, 10 * len(patients))
        if group_count * len(grid) > max_cells:
            raise DataError(
                f"{group_count} groups at {len(grid):,} distinct times make over {max_cells:,} cells, the limit for "
                "the test. Merge groups, or round the times to days."
            )
        self._table = table
        self._shape = (group_count, len(grid))
        present = np.flatnonzero(tally(group, group_count)).tolist()
        self._risks = {k: RiskTable.on(grid, patients.take(np.flatnonzero(group == k))) for k in present}
        self._deaths_by_group = np.zeros(group_count)
        self._deaths_by_group[present] = [risk.people_dying.sum() for risk in self._risks.values()]
        self._people_dying = np.sum([risk.people_dying for risk in self._risks.values()], axis=0)

        self._at_risk, at_interval_start, self._deaths, self._squares = self._sums(power=1)
        self._share = _shares(self._at_risk)
        # The growth of the weights is the weighted number of expected deaths.
        expected = self._at_risk - at_interval_start
        self._all_expected = expected.sum(axis=0)
        mean_share = 0.5 * (self._share + _shares(at_interval_start))
        surplus_observed = self._deaths - self._share * self._deaths.sum(axis=0)
        surplus_expected = expected - mean_share * self._all_expected
        self.score: Array = (surplus_observed - surplus_expected).sum(axis=1)

    def _sums(self, power: int) -> Array:
        """Return Σ w at risk, the same at the time before, and Σ w and Σ w² of the deaths, for w raised to `power`."""
        result = np.zeros((4, *self._shape))
        for k, risk in self._risks.items():
            sums = risk.weighted(self._table, power)
            result[:, k] = sums.at_risk, sums.at_interval_start, sums.deaths, sums.squares
        return result

    def _covariance(self, squares: Array) -> Array:
        """Return the score's covariance, given each group's Σ w² over its deaths at each time."""
        share = self._share
        cross = share @ squares.T
        return np.asarray(np.diag(squares.sum(axis=1)) - cross - cross.T + (share * squares.sum(axis=0)) @ share.T)

    def published_terms(self) -> tuple[Array, ...]:
        """Return the score, its covariance from each group's own deaths, those deaths, and the deaths it is due."""
        return self.score, self._covariance(self._squares), self._deaths_by_group, self._share @ self._people_dying

    def sandwich_terms(self) -> tuple[Array, ...]:
        """Return the same as `published_terms`, with the covariance from each patient's influence on the score."""
        group_count, time_count = self._shape
        ends = np.array([time_count - 1])
        excess_hazard = (self._deaths.sum(axis=0) - self._all_expected) / np.maximum(self._at_risk.sum(axis=0), _TINY)

        def products(k: int, batch: Batch) -> Array:
            influences = np.empty((group_count, len(batch.patients)))
            for j, share in enumerate(self._share):
                residual = (j == k) - share
                terms = residual * (1 + excess_hazard), residual, residual
                influences[j] = next(influence.on_weighted_sums(self._risks[k], self._table, batch, ends, *terms))
            return np.asarray((influences * batch.patients.squared_weights) @ influences.T)

        covariance = np.sum([risk.total(partial(products, k)) for k, risk in self._risks.items()], axis=0)
        return self.score, covariance, self._deaths_by_group, self._share @ self._people_dying

    def _common_excess_hazard(self) -> Array:
        """Estimate one excess hazard for all groups, over spans of time, in which it is kept from being negative."""
        deaths = self._deaths.sum(axis=0)
        people = self._people_dying
        span_count = max(people.sum() // _DEATHS_IN_A_SPAN, 1)
        earlier_deaths = np.cumsum(people) - people
        span = np.minimum(span_count * earlier_deaths / max(people.sum(), _TINY), span_count - 1).astype(int)
        observed = np.bincount(span, deaths)
        expected = np.bincount(span, self._all_expected)
        excess_share = np.maximum(observed - expected, 0) / np.maximum(observed, _TINY)
        return np.asarray(excess_share[span] * deaths / np.maximum(self._at_risk.sum(axis=0), _TINY))

    def pooled_terms(self) -> tuple[Array, ...]:
        """Return the covariance, and each group's Σ w² and Σ w⁴, over the deaths that a common hazard would give."""
        excess_hazard = self._common_excess_hazard()

        def expected_sum_over_deaths(power: int) -> Array:
            at_risk, at_interval_start = self._sums(power)[:2]
            # Σ wᵖ grows at the rate p·Σ wᵖ times the population's hazard.
            of_other_causes = np.maximum(at_risk - at_interval_start, 0) / power
            return np.asarray(of_other_causes + at_risk * excess_hazard)

        squares = expected_sum_over_deaths(2)
        return self._covariance(squares), squares.sum(axis=1), expected_sum_over_deaths(4).sum(axis=1)


def _summed(strata: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Add up the strata's terms."""
    return reduce(lambda total, terms: tuple(map(np.add, total, terms)), strata)


def _test_with_few_deaths(score: Array, covariance: Array, squares: Array, fourth_powers: Array) -> LogRank:
    """Refer the statistic on the pooled covariance to a scaled chi-square with the same mean and variance."""
    eigenvalues = np.linalg.eigvalsh(covariance)
    df = int((eigenvalues > 1e-10 * eigenvalues.max()).sum())
    # No group's variance is below that of one death, or a single death in a tiny group would decide the test.
    shortfall = np.maximum(fourth_powers / np.maximum(squares, _TINY) - squares, 0)
    inverse = np.linalg.pinv(covariance + np.diag(shortfall), 1e-10, hermitian=True)
    quadratic_form = float(score @ inverse @ score)

    product = inverse @ covariance
    mean = np.trace(product)
    variance_if_normal = 2 * np.sum(product * product.T)
    effect_of_a_death = np.eye(len(score)) - squares / squares.sum()  # On the score, with a row for each group.
    form_of_a_death = np.sum(effect_of_a_death @ inverse * effect_of_a_death, axis=1)
    kurtosis_term = fourth_powers @ form_of_a_death**2 - fourth_powers.sum() * (mean / squares.sum()) ** 2
    p_value = max(
        float(chdtrc(2 * mean**2 / variance, 2 * mean * quadratic_form / variance))
        for variance in (variance_if_normal, variance_if_normal + max(kurtosis_term, 0))
    )
    statistic = float(chdtri(df, p_value)) if p_value > 0 else quadratic_form
    return LogRank(statistic, df, p_value)


def _numbered_groups(patients: Patients, names: list[str]) -> tuple[Patients, Integers, int]:
    """Return the patients whose group is known, the number of each one's group, and how many groups there are."""
    known = [rows for key, rows in groups.split(patients.frame, names).items() if None not in key]
    group = np.full(len(patients), -1, np.int32)
    for k, rows in enumerate(known):
        group[rows] = k
    is_known = group >= 0
    if not is_known.all():
        template = "{rows} left out of the test: their group is missing."
        warn(Note("group_missing", template, rows=Count(int((~is_known).sum()), "row")))
        patients = patients.take(is_known)
        group = group[is_known]
    if not 1 < len(known) <= _MAX_GROUPS:
        raise DataError(
            f"by= makes {len(known):,} group(s), and the test needs from 2 to {_MAX_GROUPS}. Choose another column."
        )
    return patients, group, len(known)


def log_rank(cohort: Cohort, by: By, *, strata: By = None, sampling_weights: str | None = None) -> LogRank:
    """Test whether net survival differs between groups, by the log-rank-type test of Grafféo and others (2016).

    Where a group has few deaths the published variance is far too small, so one pooled over the groups is used.

    Parameters
    ----------
    cohort : Cohort
        The patients, with a life table.
    by : str or list of str
        The columns that form the groups to compare.
    strata : str or list of str, optional
        Compare the groups only within the strata that these columns form.
    sampling_weights : str, optional
        The column of inverse probabilities of being sampled. The variance is then a sandwich.

    Returns
    -------
    LogRank
        The chi-square `statistic`, its `df` and the `p_value`.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": np.arange(1, 41) / 10, "dead": 1, "age": 70, "sex": "female", "dx": 2000})
    >>> patients["stage"] = np.where(patients["time"] <= 2, "late", "early")
    >>> table = fh.LifeTable.us()
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age", diagnosis="dx", life_table=table)
    >>> fh.log_rank(cohort, "stage").p_value < 0.001
    True
    """
    purpose = "The test of net survival"
    table = life_table_of(cohort, purpose)
    names = groups.group_names(by)
    stratum_names = groups.group_names(strata)
    patients = sampled_patients(records_of(cohort).parts, sampling_weights, names + stratum_names).whole(purpose)
    if sampling_weights is not None and patients.later is not None:
        raise DataError("With sampling_weights=, the test takes no gaps, and no group or weight that changes.")
    patients, group, group_count = _numbered_groups(patients, names)
    rows_by_stratum = groups.split(patients.frame, stratum_names).values()
    if len(rows_by_stratum) * group_count > _MAX_CURVES:
        raise DataError(f"by= and strata= make over {_MAX_CURVES:,} combinations, the limit. Use fewer strata.")

    def each_stratum() -> Iterator[_Stratum]:
        return (_Stratum(patients.bare().take(rows), group[rows], group_count, table) for rows in rows_by_stratum)

    terms = _Stratum.published_terms if sampling_weights is None else _Stratum.sandwich_terms
    score, covariance, deaths, deaths_due = _summed(map(terms, each_stratum()))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    is_informative = eigenvalues > 1e-10 * records_of(cohort).deaths
    if not is_informative.any():
        raise DataError(
            "No two groups are at risk together when a death occurs, so there is no test. Use fewer strata."
        )
    fewest_deaths = min(deaths_due.min(), deaths.min())
    if fewest_deaths < _ENOUGH_DEATHS * (group_count - 1) ** 0.5:
        if sampling_weights is None:
            return _test_with_few_deaths(score, *_summed(map(_Stratum.pooled_terms, each_stratum())))
        template = "A group has too few deaths for the test with sampling weights: its p-value may be far too small."
        warn(Note("few_deaths_for_test", template))
    statistic = float(np.sum((score @ eigenvectors[:, is_informative]) ** 2 / eigenvalues[is_informative]))
    df = int(is_informative.sum())
    return LogRank(statistic, df, float(chdtrc(df, statistic)))
