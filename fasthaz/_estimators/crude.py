"""Crude probabilities of death without a model (Cronin and Feuer, 2000)."""

from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cohort import Cohort, require_cohort
from fasthaz._estimators.curves import Columns, by_group, read_off, with_limits
from fasthaz._estimators.risk_table import RiskTable, life_table_of
from fasthaz._parts import Array


def crude_probability(cohort: Cohort, times: Any, *, by: Any = None, level: float = 0.95) -> pd.DataFrame:
    """The chance of having died, by `cause`: of the "disease", and of "other" causes.

    That of other causes is the integral of Kaplan-Meier against the population hazard of those at risk. The two add up
    to one minus Kaplan-Meier. The estimate for the disease may be negative, so the limits are symmetric.
    """
    table = life_table_of(require_cohort(cohort), "A crude probability")

    def one(risk: RiskTable, times: Array, label: str) -> Columns:
        alive = risk.kaplan_meier()
        other = np.cumsum(np.append(1.0, alive[:-1]) * risk.expected_hazard(table))
        # A death at u moves the estimate at t in proportion to anchor(t) − other(u).
        moments = [np.cumsum(risk.greenwood_terms() * other**power) for power in range(3)]
        causes = []
        for value, anchor in ((1 - alive - other, alive + other), (other, other)):
            error = np.sqrt(np.maximum(anchor**2 * moments[0] - 2 * anchor * moments[1] + moments[2], 0.0))
            causes.append(with_limits(read_off(risk, times, label, value, error), "linear", level))
        stacked = {name: np.concatenate([columns[name] for columns in causes]) for name in causes[0]}
        return {"cause": np.repeat(["disease", "other"], len(times))} | stacked

    return by_group(cohort, times, by, "A crude probability", one)
