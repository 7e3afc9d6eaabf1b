"""Estimate crude probabilities of death without a model (Cronin and Feuer, 2000)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.batches import Batch
from fasthaz._measures.estimators.grouping import Columns, Grouping, Stratum
from fasthaz._measures.estimators.influence import sum_while_at_risk
from fasthaz._measures.estimators.requests import Request, require_few_passes
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of
from fasthaz._measures.estimators.sparse_data import estimable_times
from fasthaz._measures.estimators.step_functions import columns_at, estimate_by_stratum, stacked_by_cause
from fasthaz._parts import Array, Parts
from fasthaz_kernels import lexis

_STEPS = 16  # Over each step, a patient's share of the risk set is held at its mean. Only the errors use them.


def _standard_errors(risk: RiskTable, table: LifeTable, request: Request, expected: Array, other: Array) -> Array:
    """Return the standard errors at the requested times, with a row for the disease and one for other causes.

    They come from each patient's influence. A patient moves the estimates through Kaplan-Meier, and through the mean
    population hazard of those at risk. `expected` is that hazard and `other` the probability of other causes.
    """
    survival = risk.kaplan_meier()
    greenwood = risk.greenwood_terms()
    per_survivor = risk.per_survivor()
    mean_hazard = np.cumsum(expected)
    expected_deaths = np.cumsum(expected * risk.at_risk)
    places = risk.places(request.times)
    first = int(risk.places(np.array([request.start]))[0])

    def hazard_above_mean(batch: Batch, place: int) -> Array:
        reached = batch.last_at_risk(place)
        own = lexis.integrate(*join.paths(table, batch.patients), risk.grid[reached])[lexis.CUMULATIVE]
        return np.asarray(own - mean_hazard[reached])

    def through_deaths(batch: Batch, end: int, final_value: float) -> Array:
        # A death at time u moves the estimate in proportion to final_value − other(u).
        remaining = final_value - other
        at_death = batch.patients.event * (batch.exits <= end) * (per_survivor * remaining)[batch.exits]
        return at_death - next(sum_while_at_risk(batch, np.array([end]), greenwood * remaining))

    def variances(batch: Batch) -> Array:
        result = np.zeros((2, len(places)))
        through_rates = np.zeros(len(batch.patients))
        start = first
        before = hazard_above_mean(batch, start)
        for end in np.union1d(places, np.linspace(first, places.max(), _STEPS + 1).astype(int)):
            if expected_deaths[end] > expected_deaths[start]:
                after = hazard_above_mean(batch, end)
                slope = (other[end] - other[start]) / (expected_deaths[end] - expected_deaths[start])
                through_rates += (after - before) * slope
                before = after
            start = end
            if end in places:
                for cause, final_value in enumerate((survival[end] + other[end], other[end])):
                    influences = through_deaths(batch, end, final_value) - through_rates
                    result[cause, places == end] = sum_of_squares(batch.patients, influences)
        return result

    return np.sqrt(risk.total(variances))


def crude_probability(
    cohort: Cohort,
    times: ArrayLike,
    *,
    by: By = None,
    given: float | None = None,
    sampling_weights: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the probabilities of dying of the disease and of other causes, with no recorded cause of death.

    That of other causes is the integral of Kaplan-Meier against the population hazard of those at risk. The two add up
    to one minus Kaplan-Meier. The estimate for the disease may be negative, so the limits are symmetric. Where causes
    of death are recorded, see `cumulative_incidence`.

    Parameters
    ----------
    cohort, times, by, given, sampling_weights, level
        As in `pohar_perme`.

    Returns
    -------
    DataFrame
        The grouping columns, then `cause` ("disease" or "other"), `time`, `estimate`, `std_error`, `lower`, `upper`
        and the number `at_risk`.

    Examples
    --------
    >>> patients = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 0], "age": 70, "sex": "female", "dx": 2000})
    >>> table = fh.LifeTable.us()
    >>> cohort = fh.Cohort(patients, time="time", event="dead", age="age", diagnosis="dx", life_table=table)
    >>> fh.crude_probability(cohort, [2])[["cause", "estimate"]].round(2)
         cause  estimate
    0  disease      0.22
    1    other      0.03
    """
    table = life_table_of(cohort, "A crude probability")
    request = Request.of(times, given, level)
    patients = records_of(cohort).parts.whole("A crude probability")
    grouping = Grouping.of(Parts(patients), by, sampling_weights)
    require_few_passes(len(request.times), grouping.stratum_count, len(patients))

    def probabilities(risk: RiskTable, stratum: Stratum) -> Columns:
        survival = risk.kaplan_meier()
        expected = risk.expected_hazard(table)
        other = np.cumsum(np.append(1.0, survival[:-1]) * expected)
        places = risk.places(request.times)
        estimates = (1 - survival[places] - other[places], other[places])
        errors = _standard_errors(risk, table, request, expected, other)
        is_estimable = estimable_times(risk, request, stratum, survival)
        curves = [columns_at(risk, request.times, is_estimable, *own) for own in zip(estimates, errors, strict=True)]
        return stacked_by_cause(["disease", "other"], curves)

    return estimate_by_stratum(grouping, request, probabilities, "Crude probability of death", "linear")
