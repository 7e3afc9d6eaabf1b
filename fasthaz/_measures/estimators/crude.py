"""Crude probabilities of death without a model (Cronin and Feuer, 2000)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._cohort import join
from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.curves import Columns, by_group, read_off, with_limits
from fasthaz._measures.estimators.risk_table import RiskTable, life_table_of
from fasthaz._parts import Array
from fasthaz_kernels import lexis

_STEPS = 16  # Over each, a patient's share of the risk set is held at its mean. Only the errors use them.


def _errors(risk: RiskTable, table: LifeTable, expected: Array, other: Array, times: Array) -> Array:
    """Standard errors for the two causes, at the places of `times` in the grid, from each patient's influence.

    A patient moves the estimates through Kaplan-Meier, and through the mean population hazard of those at risk.
    """
    patients, alive, errors = risk.patients, risk.kaplan_meier(), np.zeros((2, len(risk.grid)))
    wanted = risk.places(times)
    mean_hazard, exposure = np.cumsum(expected), np.cumsum(expected * risk.at_risk)
    greenwood, jumps = risk.greenwood_terms(), patients.event * risk.per_survivor()[risk.exits]
    paths, by_rates, before, start = join.paths(table, patients), np.zeros(len(patients)), None, 0
    for end in np.unique([0, *wanted, *np.linspace(0, wanted.max(), _STEPS + 1).astype(int)]):
        reached = np.clip(end, risk.entries, risk.exits)
        surplus = lexis.integrate(*paths, risk.grid[reached])[lexis.CUMULATIVE] - mean_hazard[reached]
        if exposure[end] > exposure[start]:
            by_rates += (surplus - before) * ((other[end] - other[start]) / (exposure[end] - exposure[start]))
        before, start = surplus, end
        # A death at u moves the estimate at t in proportion to anchor(t) − other(u).
        for cause, anchor in enumerate((alive[end] + other[end], other[end]) if end in wanted else ()):
            due = np.cumsum(greenwood * (anchor - other))
            by_deaths = jumps * (risk.exits <= end) * (anchor - other[risk.exits]) - due[reached] + due[risk.entries]
            errors[cause, end] = np.sqrt(sum_of_squares(patients, by_deaths - by_rates))
    return errors


def crude_probability(
    cohort: Cohort, times: ArrayLike, *, by: By = None, sampling_weights: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The chance of having died, by `cause`: of the "disease", and of "other" causes.

    That of other causes is the integral of Kaplan-Meier against the population hazard of those at risk. The two add up
    to one minus Kaplan-Meier. The estimate for the disease may be negative, so the limits are symmetric.
    """
    table = life_table_of(cohort, "A crude probability")

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        alive, expected = risk.kaplan_meier(), risk.expected_hazard(table)
        other = np.cumsum(np.append(1.0, alive[:-1]) * expected)
        curves = zip((1 - alive - other, other), _errors(risk, table, expected, other, times), strict=True)
        causes = [with_limits(read_off(risk, times, label, value, error), "linear", level) for value, error in curves]
        stacked = {name: np.concatenate([columns[name] for columns in causes]) for name in causes[0]}
        return {"cause": np.repeat(["disease", "other"], len(times))} | stacked

    return by_group(cohort, times, by, sampling_weights, "A crude probability", one, a_pass_for_each_time=True)
