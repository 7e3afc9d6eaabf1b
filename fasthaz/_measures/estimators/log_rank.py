"""The log-rank-type test of equal net survival (Grafféo, Castell, Belot and Giorgi, 2016)."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, counted, warn
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of, sampled_patients, time_grid
from fasthaz._parts import Array, Positions

_MOST_GROUPS, _MOST_CELLS, _MOST_CURVES = 200, 20_000_000, 200_000
_ENOUGH_DEATHS = 10  # In every group, times √df: the published variance's bias adds up over the groups.
_DEATHS_IN_A_SPAN = 30


class LogRank(NamedTuple):
    statistic: float
    df: int
    p_value: float


class _Stratum:
    """Pohar-Perme's sums, with a row for each group and a column for each time."""

    def __init__(self, patients: Patients, group: Positions, count: int, table: LifeTable) -> None:
        # The shares drift between exits as the weights grow. Steps of a week make the trapezoid rule exact enough.
        grid, exits, entries = time_grid(patients, np.arange(0, patients.time.max(), 1 / 52))
        if count * len(grid) > (most := max(_MOST_CELLS, 10 * len(patients))):
            raise DataError(
                f"{count} groups at {len(grid):,} distinct times make over {most:,} cells, the limit for the test. "
                "Merge groups, or round the times to days."
            )
        members = {k: np.flatnonzero(group == k) for k in np.unique(group)}
        self._risks = {k: RiskTable.on(patients.take(i), grid, exits[i], entries[i]) for k, i in members.items()}
        self._table, self._shape = table, (count, len(grid))
        self._heads = np.bincount(exits, patients.event * patients.heads, len(grid))
        self._at_risk, before, self._deaths, self._squares = self._sums(1)
        self._share, earlier = (sums / np.maximum(sums.sum(axis=0), 1e-300) for sums in (self._at_risk, before))
        expected, deaths = self._at_risk - before, self._deaths
        self._expected = expected.sum(axis=0)
        excess = deaths - self._share * deaths.sum(axis=0) - (expected - 0.5 * (self._share + earlier) * self._expected)
        self.score: Array = excess.sum(axis=1)  # Each group's weighted excess deaths, less its share of everyone's.

    def _sums(self, power: int) -> Array:
        sums = np.zeros((4, *self._shape))
        for k, risk in self._risks.items():
            weighted = risk.weighted(self._table, power)
            sums[:, k] = weighted.at_risk, np.roll(weighted.after, 1), weighted.deaths, weighted.squares
        return sums

    def _covariance(self, squares: Array) -> Array:
        share = self._share
        cross = share @ squares.T
        return np.asarray(np.diag(squares.sum(axis=1)) - cross - cross.T + (share * squares.sum(axis=0)) @ share.T)

    def published(self) -> tuple[Array, ...]:
        """The score, its covariance from each group's own deaths, and each group's share of all deaths."""
        return self.score, self._covariance(self._squares), self._share @ self._heads

    def sampled(self) -> tuple[Array, ...]:
        """As `published`, with the covariance from each patient's influence on the score."""
        count, end = self._shape[0], np.array([self._shape[1] - 1])
        hazard = (self._deaths.sum(axis=0) - self._expected) / np.maximum(self._at_risk.sum(axis=0), 1e-300)
        covariance = np.zeros((count, count))
        for k, risk in self._risks.items():
            leads = (np.arange(count) == k)[:, None] - self._share
            each = (influence.of_weighted_deaths(risk, self._table, end, own * (1 + hazard), own, own) for own in leads)
            moves = np.array([next(own) for own in each])
            covariance += (moves * risk.patients.squared_weights) @ moves.T
        return self.score, covariance, self._share @ self._heads

    def pooled(self) -> tuple[Array, ...]:
        """The covariance, and each group's Σw² and Σw⁴, over the deaths that a common excess hazard would give."""
        deaths, spans = self._deaths.sum(axis=0), max(self._heads.sum() // _DEATHS_IN_A_SPAN, 1)
        # The excess hazard lies at the deaths. Taken a span at a time, it can be kept from being negative.
        span = np.minimum(spans * (np.cumsum(self._heads) - self._heads) / max(self._heads.sum(), 1e-300), spans - 1)
        seen, due = (np.bincount(span.astype(int), terms) for terms in (deaths, self._expected))
        excess = (np.maximum(seen - due, 0) / np.maximum(seen, 1e-300))[span.astype(int)] * deaths
        hazard = excess / np.maximum(self._at_risk.sum(axis=0), 1e-300)

        def over_deaths(power: int) -> Array:
            at_risk, before = self._sums(power)[:2]  # Σ wᵖ grows by p·Σ wᵖ times the population's hazard.
            return np.asarray(np.maximum(at_risk - before, 0) / power + at_risk * hazard)

        squares = over_deaths(2)
        return self._covariance(squares), squares.sum(axis=1), over_deaths(4).sum(axis=1)


def _added(strata: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    return reduce(lambda total, terms: tuple(map(np.add, total, terms)), strata)


def _with_few_deaths(score: Array, covariance: Array, squares: Array, fourths: Array) -> LogRank:
    """The statistic on the pooled covariance, referred to a scaled chi-square with its own mean and variance."""
    variances = np.linalg.eigvalsh(covariance)
    df = int((variances > 1e-10 * variances.max()).sum())
    # No group's variance is below that of one death, or a single death in a tiny group would decide the test.
    floor = np.maximum(fourths / np.maximum(squares, 1e-300) - squares, 0)
    inverse = np.linalg.pinv(covariance + np.diag(floor), 1e-10, hermitian=True)
    form, product = float(score @ inverse @ score), inverse @ covariance
    mean, normal = np.trace(product), 2 * np.sum(product * product.T)
    moves = np.eye(len(score)) - squares / squares.sum()  # What a death in each group does to the score.
    lumpy = fourths @ np.sum(moves @ inverse * moves, axis=1) ** 2 - fourths.sum() * (mean / squares.sum()) ** 2
    p_value = max(float(chdtrc(2 * mean**2 / v, 2 * mean * form / v)) for v in (normal, normal + max(lumpy, 0)))
    return LogRank(float(chdtri(df, p_value)) if p_value > 0 else form, df, p_value)


def log_rank(cohort: Cohort, by: By, *, strata: By = None, sampling_weights: str | None = None) -> LogRank:
    """Test whether net survival differs between the groups of `by`, within any `strata`.

    Returns the chi-square `statistic`, its `df` and the `p_value`. Where a group has few deaths the published variance
    is far too small, so one pooled over the groups is used. With `sampling_weights`, the variance is a sandwich.
    """
    table = life_table_of(cohort, "The test of net survival")
    variables = [*groups.group_names(by), *groups.group_names(strata)]
    patients = sampled_patients(cohort, sampling_weights, variables).whole("The test of net survival")
    if sampling_weights is not None and patients.later is not None:
        raise DataError("With sampling_weights=, the test takes no gaps, and no group or weight that changes.")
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
    if len(layers) * len(members) > _MOST_CURVES:
        raise DataError(f"by= and strata= make over {_MOST_CURVES:,} combinations, the limit. Use fewer strata.")

    def each_stratum() -> Iterable[_Stratum]:
        return (_Stratum(patients.bare().take(rows), group[rows], len(members), table) for rows in layers)

    terms = _Stratum.published if sampling_weights is None else _Stratum.sampled
    score, covariance, shares = _added(map(terms, each_stratum()))
    variances, directions = np.linalg.eigh(covariance)
    informative = variances > 1e-10 * records_of(cohort).deaths
    if not informative.any():
        raise DataError(
            "No two groups are at risk together when a death occurs, so there is no test. Use fewer strata."
        )
    fewest = min(shares.min(), np.bincount(group, patients.event * patients.heads).min())
    if fewest < _ENOUGH_DEATHS * (len(members) - 1) ** 0.5:
        if sampling_weights is None:
            return _with_few_deaths(score, *_added(stratum.pooled() for stratum in each_stratum()))
        warn("A group has too few deaths for the test with sampling weights: its p-value may be far too small.")
    statistic = float(np.sum((score @ directions[:, informative]) ** 2 / variances[informative]))
    return LogRank(statistic, int(informative.sum()), float(chdtrc(informative.sum(), statistic)))
