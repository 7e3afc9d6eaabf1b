"""Estimate survival curves by the methods of Pohar-Perme, Ederer II and Kaplan-Meier."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort import join
from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.patients import Patients
from fasthaz._errors import choose
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.batches import Batch, in_batches
from fasthaz._measures.estimators.grouping import Columns, Grouping, Stratum
from fasthaz._measures.estimators.net import net_survival_curves
from fasthaz._measures.estimators.requests import Request, require_few_passes, require_few_rows
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of
from fasthaz._measures.estimators.sparse_data import from_first_entry
from fasthaz._measures.estimators.step_functions import estimate_by_stratum, result_frame, survival_columns
from fasthaz._parts import Array, Parts, Positions, weighted_sum
from fasthaz_kernels import lexis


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
    """Estimate net survival without a model, by the method of Pohar Perme, Stare and Estève (2012).

    Each patient at risk is weighted by the inverse of their expected survival since diagnosis. The estimate may rise,
    or pass 1, so its limits are formed on its logarithm.

    Parameters
    ----------
    cohort : Cohort
        The patients, with a life table.
    times : array-like
        Years since diagnosis.
    by : str or list of str, optional
        The columns that form groups.
    standard : str, mapping or sequence, optional
        The weights for age standardisation: "ICSS1", "ICSS2" or "ICSS3"; "internal", for the cohort's own age
        distribution; or a weight for the age at which each group starts, as in {0: 0.3, 60: 0.4, 75: 0.3}.
    age : str, optional
        The column of ages for `standard`, if it is not the cohort's own.
    weighting : {"direct", "brenner"}
        How to standardise. "direct" takes the standard's mean of the age groups' estimates. "brenner" makes one
        estimate, in which each patient is weighted by their age group's share of the standard over its share of the
        patients. It continues after an age group has nobody left.
    given : float, optional
        Estimate survival among those who have survived this many years. `times` still count from diagnosis.
    sampling_weights : str, optional
        The column of inverse probabilities of being sampled. Standard errors then allow for the sampling.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        The grouping columns, then `time`, `estimate`, `std_error`, `lower`, `upper` and the number `at_risk`. An
        estimate is missing, with a warning, after follow-up ends or after a time in which nobody is at risk.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0], "age": 70, "sex": "female", "dx": 2000})
    >>> table = fh.LifeTable.us()
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age", diagnosis="dx", life_table=table)
    >>> fh.pohar_perme(cohort, [2])[["time", "estimate", "at_risk"]].round(2)
       time  estimate  at_risk
    0   2.0      0.78      3.0
    """
    table = life_table_of(cohort, "Pohar-Perme")
    request = Request.of(times, given, level)
    grouping = Grouping.of(records_of(cohort).parts, by, sampling_weights, standard, age, weighting)
    require_few_rows(len(request.times), grouping.stratum_count)
    is_sampled = sampling_weights is not None
    if is_sampled:
        require_few_passes(len(request.times), grouping.stratum_count, len(cohort))
    grouping = grouping.with_brenner_weights(table, request.start)
    results = {}
    for key, curve in net_survival_curves(grouping.members, table, request.times, request.start, is_sampled):
        errors = curve.error[curve.risk.places(request.times)]
        results[key] = survival_columns(curve.risk, request, grouping.stratum(key), curve.estimate, errors)
    return result_frame(grouping, results, "Net survival", "log", level)


def _ederer2_influences(
    risk: RiskTable, table: LifeTable, expected: Array, batch: Batch, ends: Positions
) -> Iterator[Array]:
    """Yield each patient's influence on the logarithm of relative survival.

    A patient moves Kaplan-Meier. They also move the mean population hazard, by as much as their own differs from it.
    """
    share = risk.per_patient(1.0)
    on_observed = influence.on_log_kaplan_meier(risk, batch, ends)
    own_hazard = influence.sum_along_paths(risk, table, batch, ends, np.asarray, share, share)
    mean_hazard = influence.sum_while_at_risk(batch, ends, expected * share)
    for observed, own, mean in zip(on_observed, own_hazard, mean_hazard, strict=True):
        yield observed + own - mean


def ederer2(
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
    """Estimate relative survival by Ederer II: Kaplan-Meier over the expected survival of those still at risk.

    Over all ages it is usually above net survival. Within age groups, as under `standard`, the two are close.

    Parameters
    ----------
    cohort, times, by, standard, age, weighting, given, sampling_weights, level
        As in `pohar_perme`.

    Returns
    -------
    DataFrame
        The grouping columns, then `time`, `estimate`, `std_error`, `lower`, `upper` and the number `at_risk`.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0], "age": 70, "sex": "female", "dx": 2000})
    >>> table = fh.LifeTable.us()
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age", diagnosis="dx", life_table=table)
    >>> fh.ederer2(cohort, [3], given=2)[["time", "estimate", "at_risk"]].round(2)
       time  estimate  at_risk
    0   3.0      0.51      2.0
    """
    table = life_table_of(cohort, "Ederer II")
    request = Request.of(times, given, level)
    patients = records_of(cohort).parts.whole("Ederer II")
    grouping = Grouping.of(Parts(patients), by, sampling_weights, standard, age, weighting)
    if sampling_weights is not None:
        require_few_passes(len(request.times), grouping.stratum_count, len(patients))

    def relative_survival(risk: RiskTable, stratum: Stratum) -> Columns:
        places = risk.places(request.times)
        expected = risk.expected_hazard(table)
        survival = risk.kaplan_meier() * np.exp(np.cumsum(expected))
        if sampling_weights is None:
            variances = np.cumsum(risk.ratio(risk.squared_deaths(), risk.at_risk**2))[places]
        else:
            variances = influence.variances(risk, request.times, partial(_ederer2_influences, risk, table, expected))
        return survival_columns(risk, request, stratum, survival, survival[places] * np.sqrt(variances))

    grouping = grouping.with_brenner_weights(None, request.start)
    return estimate_by_stratum(grouping, request, relative_survival, "Relative survival", "log")


def _ederer1_expected(patients: Patients, table: LifeTable, request: Request) -> Array:
    """Return the expected survival of all the patients from diagnosis, given survival to the request's start."""
    if patients.later is not None:
        patients = patients.take(patients.is_first)
    survivors = np.zeros(1 + len(request.times))
    for some in in_batches(patients):
        paths = join.paths(table, some)
        for k, time in enumerate([request.start, *request.times]):
            if time > 0:
                survivors[k] += weighted_sum(np.exp(-lexis.integrate(*paths, time)[lexis.CUMULATIVE]), some.weights)
            else:
                survivors[k] += some.size()
    return np.asarray(survivors[1:] / survivors[0])


def kaplan_meier(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    expected: str = "ederer1",
    given: float | None = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate overall survival by Kaplan-Meier, with Greenwood's standard error.

    If `entry=` makes every patient enter late, as in a landmark analysis or on the scale of age, the curve is of
    survival from the first entry, and a warning says so.

    Parameters
    ----------
    cohort, times, by, given, sampling_weights, level
        As in `pohar_perme`. The cohort needs no life table.
    expected : {"ederer1", "ederer2"}
        How to compute expected survival, if the cohort has a life table. "ederer1" is the mean over all patients from
        diagnosis. "ederer2" follows those at risk, and suits delayed entry.

    Returns
    -------
    DataFrame
        The grouping columns, then `time`, `estimate`, `std_error`, `lower`, `upper`, the number `at_risk` and, given a
        life table, `expected` survival. The limits are formed on the log(−log) scale.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0]})
    >>> fh.kaplan_meier(fh.Cohort(patients, time="time", event="dead"), [1, 3])[["time", "estimate", "at_risk"]]
       time  estimate  at_risk
    0   1.0     0.750      4.0
    1   3.0     0.375      2.0
    """
    table = records_of(cohort).options.life_table
    method = choose("expected", expected, ["ederer1", "ederer2"])
    request = Request.of(times, given, level)
    patients = records_of(cohort).parts.whole("Kaplan-Meier")
    grouping = Grouping.of(Parts(patients), by, sampling_weights)
    if sampling_weights is not None or (table is not None and method == "ederer1"):
        require_few_passes(len(request.times), grouping.stratum_count, len(patients))
    starts_at_entry = given is None and records_of(cohort).options.period is None

    def overall_survival(risk: RiskTable, stratum: Stratum) -> Columns:
        places = risk.places(request.times)
        survival = risk.kaplan_meier()
        if sampling_weights is None:
            variances = np.cumsum(risk.greenwood_terms())[places]
        else:
            variances = influence.variances(risk, request.times, partial(influence.on_log_kaplan_meier, risk))
        own_request = from_first_entry(risk, request, stratum) if starts_at_entry else request
        columns = survival_columns(risk, own_request, stratum, survival, survival[places] * np.sqrt(variances))
        if table is not None and method == "ederer1":
            columns["expected"] = _ederer1_expected(risk.patients, table, request)
        elif table is not None:
            is_missing = np.isnan(columns["estimate"]) | risk.ends_before(request.times)
            columns["expected"] = np.where(is_missing, np.nan, np.exp(-np.cumsum(risk.expected_hazard(table))[places]))
        return columns

    return estimate_by_stratum(grouping, request, overall_survival, "Overall survival", "survival")
