"""Pohar-Perme, Ederer II and Kaplan-Meier."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort import groups, join
from fasthaz._cohort.age_standard import BAND, AgeStandard, Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By, group_label
from fasthaz._errors import DataError, choose, warn
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.doubts import warn_of_gaps, warn_of_thin_band, warn_of_thin_step
from fasthaz._measures.estimators.requests import require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of
from fasthaz._measures.intervals import checked_times, long_frame, normal_quantile, wald_limits, with_condition
from fasthaz._parts import Array, Parts
from fasthaz_kernels import lexis

Columns = dict[str, Array]


def read_off(
    risk: RiskTable, times: Array, label: str, value: Array, error: Array, start: float = 0.0, share: float = 1.0
) -> Columns:
    """A step function's value and standard error at `times`. Past the last exit they are not known, unless it is 0.

    An age band, which is only a `share` of the result, is not known even then: one patient would decide that share.
    """
    at = risk.places(times)
    unknown = risk.ends_before(times) & (value[-1] != 0 or share < 1)
    if unknown.any():
        warn(f"Follow-up{label} ends at {risk.grid[-1]:.4g} years, so later estimates are missing.")
    warn_of_gaps(risk, start, at.max(), label)
    warn_of_thin_step(risk, share * value, at[~unknown].max(initial=0), label)
    return {
        "time": times,
        "estimate": np.where(unknown, np.nan, value[at]),
        "std_error": np.where(unknown, np.nan, error[at]),
        "at_risk": risk.at_risk_at(times),
    }


def with_limits(columns: Columns, scale: str, level: float) -> Columns:
    lower, upper = wald_limits(columns["estimate"], columns["std_error"], scale, normal_quantile(level))
    return {name: columns[name] for name in ("time", "estimate", "std_error")} | {"lower": lower, "upper": upper}


def by_group(
    cohort: Cohort,
    times: ArrayLike,
    by: By,
    purpose: str,
    one: Callable[[RiskTable, Array, str], Columns],
    a_pass_for_each_time: bool = False,
) -> pd.DataFrame:
    times, names = checked_times(times), groups.group_names(by)
    patients = records_of(cohort).parts.whole(purpose)
    members, bare = groups.split(patients.frame, names), patients.bare()
    require_few_rows(len(times), len(members))
    if a_pass_for_each_time:
        require_few_passes(len(times), len(members), len(patients))
    risks = ((key, RiskTable.of(bare.take(rows), times)) for key, rows in members.items())
    return long_frame(names, [(key, one(risk, times, group_label(key))) for key, risk in risks])


def _pohar_perme(risk: RiskTable, times: Array, start: float, label: str, table: LifeTable, share: float) -> Columns:
    sums, counts = risk.weighted(table), risk.after(start)
    growth = np.where(risk.occupied, risk.per_head(sums.at_risk, np.roll(sums.after, 1)), 1.0)
    # Where everyone at risk dies the estimate is 0, not the rounding error of a difference.
    surviving = np.where(risk.all_die, 0.0, 1 - risk.per_head(sums.deaths, sums.at_risk))
    estimate = np.cumprod(np.where(counts, growth * surviving, 1.0), dtype=np.float64)
    error = estimate * np.sqrt(np.cumsum(risk.per_head(sums.squares * counts, sums.at_risk**2)))
    columns = read_off(risk, times, label, estimate, error, start, share)
    if share < 1:
        warn_of_thin_band(risk, share * columns["estimate"], times, label)
    return columns


def pohar_perme(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    standard: Standard = None,
    age: str | None = None,
    given: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Net survival, with each patient at risk weighted by the inverse of their expected survival since diagnosis.

    The estimate may rise, or pass 1, so its limits are formed on its logarithm. `standard`, `age` and `given` are as in
    `Model.net_survival`.
    """
    table, times, names = life_table_of(cohort, "Pohar-Perme"), checked_times(times), groups.group_names(by)
    patients = records_of(cohort).parts.whole("Pohar-Perme")
    start = 0.0 if given is None else float(with_condition(times, given)[0])
    weights = None if standard is None else AgeStandard.of(standard)
    if weights is not None:
        patients = weights.banded(Parts(patients), age).whole("")
    elif age is not None:
        raise DataError("age= names the column for age standardisation, so it needs standard=.")
    results, members = {}, groups.split(patients.frame, names if weights is None else [*names, BAND])
    require_few_rows(len(times), len(members))
    if weights is not None:
        weights.by_group(members)  # An empty band is refused before the others are warned of.
    for key, rows in members.items():
        risk = RiskTable.of(patients.bare().take(rows), np.append(times, start))
        label = group_label(key if weights is None else (*key[:-1], f"ages {weights.label(key[-1])}"))
        share = 1.0 if weights is None else weights.weights[key[-1]]
        results[key] = _pohar_perme(risk, times, start, label, table, share)
    if weights is not None:
        shares = np.array(weights.weights)
        results = {
            key: {
                "time": times,
                "estimate": shares @ [band["estimate"] for band in bands],
                "std_error": np.sqrt(shares**2 @ [band["std_error"] ** 2 for band in bands]),
            }
            for key, bands in weights.by_group(results).items()
        }
    return long_frame(names, [(key, with_limits(columns, "log", level)) for key, columns in results.items()])


def ederer2(cohort: Cohort, times: ArrayLike, *, by: By = None, level: float = 0.95) -> pd.DataFrame:
    """Relative survival: Kaplan-Meier over the expected survival of those still at risk."""
    table = life_table_of(cohort, "Ederer II")

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        estimate = risk.kaplan_meier() * np.exp(np.cumsum(risk.expected_hazard(table)))
        error = estimate * np.sqrt(np.cumsum(risk.per_head(risk.deaths, risk.at_risk**2)))
        return with_limits(read_off(risk, times, label, estimate, error), "log", level)

    return by_group(cohort, times, by, "Ederer II", one)


def kaplan_meier(
    cohort: Cohort, times: ArrayLike, *, by: By = None, expected: str = "ederer1", level: float = 0.95
) -> pd.DataFrame:
    """Overall survival with Greenwood's standard error, the number at risk and, given a life table, expected survival.

    `expected` is "ederer1", the mean over all patients from diagnosis, or "ederer2", which follows those at risk and
    suits delayed entry.
    """
    table, method = records_of(cohort).options.life_table, choose("expected", expected, ["ederer1", "ederer2"])

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        estimate, patients = risk.kaplan_meier(), risk.patients
        read = read_off(risk, times, label, estimate, estimate * np.sqrt(np.cumsum(risk.greenwood_terms())))
        columns = with_limits(read, "survival", level) | {"at_risk": read["at_risk"]}
        if table is not None and method == "ederer1":
            hazards = (lexis.integrate(*join.paths(table, patients), time)[lexis.CUMULATIVE] for time in times)
            columns["expected"] = np.array([np.average(np.exp(-own), weights=patients.weights) for own in hazards])
        elif table is not None:
            survival = np.exp(-np.cumsum(risk.expected_hazard(table)))
            columns["expected"] = np.where(risk.ends_before(times), np.nan, survival[risk.places(times)])
        return columns

    return by_group(cohort, times, by, "Kaplan-Meier", one, table is not None and method == "ederer1")
