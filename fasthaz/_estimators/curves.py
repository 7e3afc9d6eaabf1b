"""Pohar-Perme, Ederer II and Kaplan-Meier."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data import groups
from fasthaz._data.age_standard import BAND, AgeStandard
from fasthaz._data.cohort import Cohort, require_cohort
from fasthaz._data.patients import Patients
from fasthaz._errors import DataError, choose, warn
from fasthaz._estimators.risk_table import RiskTable, life_table_of
from fasthaz._life_tables.table import LifeTable
from fasthaz._parts import Array, Parts
from fasthaz._results.intervals import checked_times, long_frame, normal_quantile, wald_limits, with_condition
from fasthaz_kernels import lexis

Columns = dict[str, Any]


def grouped(cohort: Cohort, by: list[str], purpose: str) -> dict[groups.Key, Patients]:
    patients = require_cohort(cohort)._parts.whole(purpose)
    return {key: patients.bare().take(rows) for key, rows in groups.split(patients.frame, by).items()}


def read_off(risk: RiskTable, times: Array, label: str, value: Array, error: Array, start: float = 0.0) -> Columns:
    """A step function's value and standard error at `times`. Past the last exit they are not known, unless it is 0."""
    at = np.minimum(np.searchsorted(risk.grid, times), len(risk.grid) - 1)
    beyond = times > risk.grid[-1]
    unknown = beyond & (value[-1] != 0)
    if unknown.any():
        warn(f"Follow-up{label} ends at {risk.grid[-1]:.4g} years, so later estimates are missing.")
    gaps = (np.diff(risk.grid) * ~risk.occupied[1:] * (risk.grid[1:] > start))[: at.max()].sum()
    if gaps > 0.01:
        warn(f"Nobody{label} is at risk for {gaps:.3g} years. The estimate assumes that nobody would have died then.")
    all_die = (risk.all_die & (risk.grid > start))[:-1][: at.max() + 1]
    if all_die.any():
        warn(
            f"Everyone at risk{label} dies at {risk.grid[all_die.argmax()]:.4g} years, before others enter, so "
            "survival is 0 from then on. Start later, with given= or a later entry=."
        )
    return {
        "time": times,
        "estimate": np.where(unknown, np.nan, value[at]),
        "std_error": np.where(unknown, np.nan, error[at]),
        "at_risk": np.where(beyond, 0.0, risk.at_risk[np.where(times == 0, 1, at)]),
    }


def with_limits(columns: Columns, scale: str, level: float) -> Columns:
    lower, upper = wald_limits(columns["estimate"], columns["std_error"], scale, normal_quantile(level))
    return {name: columns[name] for name in ("time", "estimate", "std_error")} | {"lower": lower, "upper": upper}


def group_label(key: groups.Key) -> str:
    return f" in {', '.join(map(str, key))}" if key else ""


def by_group(
    cohort: Cohort, times: Any, by: Any, purpose: str, one: Callable[[RiskTable, Array, str], Columns]
) -> pd.DataFrame:
    times, names = checked_times(times), groups.group_names(by)
    members = grouped(cohort, names, purpose)
    return long_frame(
        names, [(key, one(RiskTable.of(patients, times), times, group_label(key))) for key, patients in members.items()]
    )


def _pohar_perme(risk: RiskTable, times: Array, start: float, label: str, table: LifeTable) -> Columns:
    sums = risk.weighted(table)
    growth = np.where(risk.occupied, risk.per_head(sums.at_risk, np.roll(sums.after, 1)), 1.0)
    # Where everyone at risk dies the estimate is 0, not the rounding error of a difference.
    surviving = np.where(risk.all_die, 0.0, 1 - risk.per_head(sums.deaths, sums.at_risk))
    estimate: Any = np.cumprod(np.where(risk.grid > start, growth * surviving, 1.0))
    return read_off(
        risk,
        times,
        label,
        estimate,
        estimate * np.sqrt(np.cumsum(risk.per_head(sums.squares * (risk.grid > start), sums.at_risk**2))),
        start,
    )


def pohar_perme(
    cohort: Cohort,
    times: Any,
    *,
    by: Any = None,
    standard: Any = None,
    age: str | None = None,
    given: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Net survival, with each patient at risk weighted by the inverse of their expected survival since diagnosis.

    The estimate may rise, or pass 1, so its limits are formed on its logarithm. `standard`, `age` and `given` are as in
    `Model.net_survival`.
    """
    table, times, names = (
        life_table_of(require_cohort(cohort), "Pohar-Perme"),
        checked_times(times),
        groups.group_names(by),
    )
    patients, start = (
        cohort._parts.whole("Pohar-Perme"),
        0.0 if given is None else float(with_condition(times, given)[0]),
    )
    weights = None if standard is None else AgeStandard.of(standard)
    if weights is not None:
        patients = weights.banded(Parts(patients), age).whole("")
    elif age is not None:
        raise DataError("age= names the column for age standardisation, so it needs standard=.")
    results = {}
    for key, rows in groups.split(patients.frame, names if weights is None else [*names, BAND]).items():
        risk = RiskTable.of(patients.bare().take(rows), np.append(times, start))
        label = group_label(key if weights is None else (*key[:-1], f"ages {weights.label(key[-1])}"))
        results[key] = _pohar_perme(risk, times, start, label, table)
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


def ederer2(cohort: Cohort, times: Any, *, by: Any = None, level: float = 0.95) -> pd.DataFrame:
    """Relative survival: Kaplan-Meier over the expected survival of those still at risk."""
    table = life_table_of(require_cohort(cohort), "Ederer II")

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        estimate = risk.kaplan_meier() * np.exp(np.cumsum(risk.expected_hazard(table)))
        error = estimate * np.sqrt(np.cumsum(risk.per_head(risk.deaths, risk.at_risk**2)))
        return with_limits(read_off(risk, times, label, estimate, error), "log", level)

    return by_group(cohort, times, by, "Ederer II", one)


def kaplan_meier(
    cohort: Cohort, times: Any, *, by: Any = None, expected: str = "ederer1", level: float = 0.95
) -> pd.DataFrame:
    """Overall survival with Greenwood's standard error, the number at risk and, given a life table, expected survival.

    `expected` is "ederer1", the mean over all patients from diagnosis, or "ederer2", which follows those at risk and
    suits delayed entry.
    """
    table, method = require_cohort(cohort)._options.life_table, choose("expected", expected, ["ederer1", "ederer2"])

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        estimate, patients = risk.kaplan_meier(), risk.patients
        read = read_off(risk, times, label, estimate, estimate * np.sqrt(np.cumsum(risk.greenwood_terms())))
        columns = with_limits(read, "survival", level) | {"at_risk": read["at_risk"]}
        if table is not None and method == "ederer1":
            hazards = (lexis.integrate(*table._paths(patients), time)[lexis.CUMULATIVE] for time in times)
            columns["expected"] = np.array(
                [np.average(np.exp(-hazard), weights=patients.weights) for hazard in hazards]
            )
        elif table is not None:
            columns["expected"] = np.interp(
                times, risk.grid, np.exp(-np.cumsum(risk.expected_hazard(table))), right=np.nan
            )
        return columns

    return by_group(cohort, times, by, "Kaplan-Meier", one)
