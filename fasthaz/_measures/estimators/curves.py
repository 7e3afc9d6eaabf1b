"""Pohar-Perme, Ederer II and Kaplan-Meier."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort import groups, join
from fasthaz._cohort.age_standard import BAND, AgeStandard, Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By, Key, group_label
from fasthaz._cohort.histories import warn_of_moves
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, warn
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.doubts import warn_of_gaps, warn_of_thin_band, warn_of_thin_step
from fasthaz._measures.estimators.net import Members, NetCurve, net_survival_curves, with_brenner_weights
from fasthaz._measures.estimators.requests import require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import RiskSet, RiskTable, life_table_of, sampled_patients
from fasthaz._measures.intervals import checked_times, long_frame, normal_quantile, wald_limits, with_condition
from fasthaz._parts import Array, Parts
from fasthaz_kernels import lexis

Columns = dict[str, Array]


def read_off(
    risk: RiskSet, times: Array, label: str, value: Array, error: Array, start: float = 0.0, share: float = 1.0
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
    sampling_weights: str | None,
    purpose: str,
    one: Callable[[RiskTable, Array, str], Columns],
    a_pass_for_each_time: bool = False,
) -> pd.DataFrame:
    times, names = checked_times(times), groups.group_names(by)
    warn_of_moves(records_of(cohort).parts, names)
    patients = sampled_patients(cohort, sampling_weights, names).whole(purpose)
    members, bare = groups.split(patients.frame, names), patients.bare()
    require_few_rows(len(times), len(members))
    if a_pass_for_each_time or sampling_weights is not None:
        require_few_passes(len(times), len(members), len(patients))
    risks = ((key, RiskTable.of(bare.take(rows), times)) for key, rows in members.items())
    return long_frame(names, [(key, one(risk, times, group_label(key))) for key, risk in risks])


def _members(parts: Parts[Patients], by: list[str]) -> tuple[list[Key], Parts[Members]]:
    """The groups in order, and each partition's patients in them."""
    split = parts.derive(lambda patients: (patients.bare(), groups.split(patients.frame, by)))
    common = groups.common_keys(split.gather(lambda piece: list(piece[1])), groups.declared_levels(parts, by))
    members = split.derive(lambda piece: {common[key]: piece[0].take(rows) for key, rows in piece[1].items()})
    return list(dict.fromkeys(common.values())), members


def _standardised(
    curves: Iterable[tuple[Key, NetCurve]], standard: AgeStandard, times: Array, start: float
) -> dict[Key, Columns]:
    """From curves whose keys end with the age band."""
    results, shares = {}, np.array(standard.weights)
    for key, curve in curves:
        label, share = group_label((*key[:-1], f"ages {standard.label(key[-1])}")), shares[key[-1]]
        results[key] = read_off(curve.risk, times, label, curve.estimate, curve.error, start, share)
        if share < 1:
            warn_of_thin_band(curve.risk, share * results[key]["estimate"], times, label)
    return {
        key: {
            "time": times,
            "estimate": shares @ [band["estimate"] for band in bands],
            "std_error": np.sqrt(shares**2 @ [band["std_error"] ** 2 for band in bands]),
        }
        for key, bands in standard.by_group(results).items()
    }


def is_brenner(weighting: str, standardised: bool) -> bool:
    if (brenner := choose("weighting", weighting, ["direct", "brenner"]) == "brenner") and not standardised:
        raise DataError("weighting='brenner' is a way to standardise for age, so it needs standard=.")
    return brenner


def pohar_perme(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    standard: Standard = None,
    age: str | None = None,
    weighting: str = "direct",
    given: float | None = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Net survival, with each patient at risk weighted by the inverse of their expected survival since diagnosis.

    The estimate may rise, or pass 1, so its limits are formed on its logarithm. `standard`, `age` and `given` are as in
    `Model.net_survival`.

    Args:
        weighting: How to standardise. "direct" takes the standard's mean of the age groups' estimates. "brenner" makes
            one estimate, in which each patient weighs their age group's share of the standard over its share of the
            patients. It goes on where an age group has nobody left.
        sampling_weights: The column of inverse chances of being sampled. Standard errors then allow for the sampling.
    """
    table, times, names = life_table_of(cohort, "Pohar-Perme"), checked_times(times), groups.group_names(by)
    start = 0.0 if given is None else float(with_condition(times, given)[0])
    warn_of_moves(records_of(cohort).parts, names)
    parts, brenner = sampled_patients(cohort, sampling_weights, names), is_brenner(weighting, standard is not None)
    bands = None if standard is None else AgeStandard.of(standard)
    if bands is None and age is not None:
        raise DataError("age= names the column for age standardisation, so it needs standard=.")
    keys, members = _members(parts, names) if bands is None else _members(bands.banded(parts, age), [*names, BAND])
    require_few_rows(len(times), len(keys))
    if sampling_weights is not None:
        require_few_passes(len(times), len(keys), len(cohort))
    if bands is not None:
        keys = list(bands.by_group(dict.fromkeys(keys)))  # An empty band is refused before the others are warned of.
        members = with_brenner_weights(members, bands, table, start) if brenner else members
    curves = net_survival_curves(members, table, times, start, sampling_weights is not None)
    if bands is None or brenner:
        results = {k: read_off(own.risk, times, group_label(k), own.estimate, own.error, start) for k, own in curves}
    else:
        results = _standardised(curves, bands, times, start)
    return long_frame(names, [(key, with_limits(results[key], "log", level)) for key in keys])


def ederer2(
    cohort: Cohort, times: ArrayLike, *, by: By = None, sampling_weights: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Relative survival: Kaplan-Meier over the expected survival of those still at risk."""
    table = life_table_of(cohort, "Ederer II")

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        expected = risk.expected_hazard(table)
        estimate = risk.kaplan_meier() * np.exp(np.cumsum(expected))
        if sampling_weights is None:
            variance = np.cumsum(risk.per_head(risk.deaths, risk.at_risk**2))
        else:
            # A patient also moves the mean population hazard, by as much as their own differs from it.
            ends, share = np.unique(risk.places(times)), risk.per_head(np.ones(len(risk.grid)))
            own = influence.along_paths(risk, table, ends, np.asarray, share, share)
            surplus = map(np.subtract, own, influence.over_stay(risk, ends, expected * share))
            variance = influence.variance(risk, ends, map(np.add, influence.of_deaths(risk, ends), surplus))
        return with_limits(read_off(risk, times, label, estimate, estimate * np.sqrt(variance)), "log", level)

    return by_group(cohort, times, by, sampling_weights, "Ederer II", one)


def kaplan_meier(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    expected: str = "ederer1",
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Overall survival with Greenwood's standard error, the number at risk and, given a life table, expected survival.

    `expected` is "ederer1", the mean over all patients from diagnosis, or "ederer2", which follows those at risk and
    suits delayed entry.
    """
    table, method = records_of(cohort).options.life_table, choose("expected", expected, ["ederer1", "ederer2"])

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        estimate, patients = risk.kaplan_meier(), risk.patients
        if sampling_weights is None:
            variance = np.cumsum(risk.greenwood_terms())
        else:
            ends = np.unique(risk.places(times))
            variance = influence.variance(risk, ends, influence.of_deaths(risk, ends))
        read = read_off(risk, times, label, estimate, estimate * np.sqrt(variance))
        columns = with_limits(read, "survival", level) | {"at_risk": read["at_risk"]}
        if table is not None and method == "ederer1":
            patients = patients.take(patients.is_first)
            hazards = (lexis.integrate(*join.paths(table, patients), time)[lexis.CUMULATIVE] for time in times)
            columns["expected"] = np.array([np.average(np.exp(-own), weights=patients.weights) for own in hazards])
        elif table is not None:
            survival = np.exp(-np.cumsum(risk.expected_hazard(table)))
            columns["expected"] = np.where(risk.ends_before(times), np.nan, survival[risk.places(times)])
        return columns

    return by_group(cohort, times, by, sampling_weights, "Kaplan-Meier", one, table is not None and method == "ederer1")
