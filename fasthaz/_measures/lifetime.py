"""Life expectancy and its loss, with the part of each that rests on extrapolation."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._errors import positive_number, warn
from fasthaz._life_tables.table import rates_of
from fasthaz._measures.averaging import Averaging
from fasthaz._measures.competing import Competing, Terms
from fasthaz._measures.product_rule import Rule, integral
from fasthaz._parts import Array

_HORIZON = 120.0  # Years from diagnosis.
_QUANTITIES = np.array(["population", "patients", "lost", "patients_extrapolated", "lost_extrapolated"])
_MOST_EXTRAPOLATED, _MOST_LEFT_ALIVE, _YOUNGEST_LAST_AGE = 0.25, 1e-3, 85


def _years(followed: float, cured: float, group: Competing) -> Array:
    """Each of `_QUANTITIES`, and last the share alive at the horizon. Past `cured`, net survival stays as it was."""
    whole = integral(group.panels(np.unique([followed, cured, _HORIZON])), by_deaths=False)
    before, after, end = whole.nodes < followed, whole.nodes > followed, np.eye(len(whole.points))[-1]
    # Two more terms: the years after follow-up were there no more excess deaths, and survival to the horizon.
    factors = sparse.csr_array(sparse.vstack([whole.factors, np.array([after @ whole.factors, end])]))
    rule = Rule(np.minimum([*whole.nodes, followed, _HORIZON], cured), whole.points, factors)

    def measure(terms: Terms) -> Array:
        net, expected = terms(rule)
        population, early, late = expected[:, :-2].sum(axis=1), net[:, :-2] @ before, net[:, :-2] @ after
        later_loss = (net[:, -2] - late) * (cured > followed)
        return np.column_stack([population, early + late, population - early - late, late, later_loss, net[:, -1]])

    return group.measured(measure)


def life_expectancy(average: Averaging, cured_after: float | None) -> pd.DataFrame:
    followed = min(average.uncertainty.estimate.last_time, _HORIZON)
    cured = _HORIZON if cured_after is None else min(positive_number("cured_after", cured_after), _HORIZON)
    years = average.of_competing_risks("Life expectancy", partial(_years, followed, cured))
    if (oldest := rates_of(average.life_table("Life expectancy")).oldest.min()) < _YOUNGEST_LAST_AGE:
        warn(f"The life table stops at age {oldest:g}, and that rate serves for all older ages. Use a longer table.")
    if lasting := [key for key, one in years.items() if one[0, -1] > _MOST_LEFT_ALIVE]:
        warn(
            f"Some patients are predicted to live over {_HORIZON:g} more years{average.naming(lasting)}, where the sum "
            "stops. The life table, or its correction, does not hold in old age: use life_years_lost, to a horizon."
        )
    if doubtful := [key for key, one in years.items() if abs(one[0, 4]) > _MOST_EXTRAPOLATED * abs(one[0, 2])]:
        warn(
            f"Over {_MOST_EXTRAPOLATED:.0%} of the loss{average.naming(doubtful)} comes from excess deaths after the "
            "longest follow-up, and its limits take the model on trust there. Compare another model, or cured_after=."
        )
    assumed = f"model after {followed:.3g} years" if cured_after is None else f"cured after {cured:.3g} years"
    labels = {"quantity": _QUANTITIES, "extrapolation": np.full(len(_QUANTITIES), assumed)}
    return average.frame({key: one[:, :-1] for key, one in years.items()}, "log", **labels)
