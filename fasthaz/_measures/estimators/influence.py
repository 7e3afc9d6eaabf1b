"""Compute variances under sampling weights from each patient's influence on an estimate.

The usual variances count only the deaths. They would miss the noise that comes from sampling the survivors.

Each function takes `ends`, increasing places in the risk table's grid, and gives one result for each.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.risk_table import RiskTable
from fasthaz._parts import Array, Positions
from fasthaz_kernels import lexis

_STEP = 0.25  # Years. Over each step, a patient's ΔH, or its exponential, is taken to be a straight line.


def sum_while_at_risk(risk: RiskTable, ends: Positions, terms: Array) -> Iterator[Array]:
    """For each patient, add up `terms` over the times at which they are at risk."""
    sums = np.cumsum(terms)
    at_entry = sums[risk.entries]
    for end in ends:
        yield sums[np.clip(end, risk.entries, risk.exits)] - at_entry


def on_log_kaplan_meier(risk: RiskTable, ends: Positions) -> Iterator[Array]:
    """Yield each patient's influence on the logarithm of Kaplan-Meier."""
    own_death = risk.patients.event * risk.per_survivor()[risk.exits]
    for end, while_at_risk in zip(ends, sum_while_at_risk(risk, ends, risk.greenwood_terms()), strict=True):
        yield while_at_risk - own_death * (risk.exits <= end)


def sum_along_paths(
    risk: RiskTable, table: LifeTable, ends: Positions, function: Callable[[Array], Array], now: Array, before: Array
) -> Iterator[Array]:
    """For each patient, add up now·v(t) − before·v(the time before t) over the times t at which they are at risk.

    Here v is `function` of the patient's own cumulative population hazard ΔH.
    """
    grid = risk.grid
    paths = join.paths(table, risk.patients)
    # Where v(t) = intercept + slope·t, the sum is a difference of these two running sums.
    by_intercept = np.cumsum(now - before)
    by_slope = np.cumsum(now * grid - before * np.roll(grid, 1))

    def value_at(places: Positions) -> Array:
        return function(lexis.integrate(*paths, grid[places])[lexis.CUMULATIVE])

    total = np.zeros(len(risk.patients))
    low = risk.entries
    at_low = value_at(low)
    for end in np.union1d(ends, risk.places(np.arange(0, grid[ends[-1]], _STEP))):
        high = np.clip(end, risk.entries, risk.exits)
        at_high = value_at(high)
        slope = (at_high - at_low) / np.where(high > low, grid[high] - grid[low], 1.0)
        intercept = at_low - slope * grid[low]
        total = total + intercept * (by_intercept[high] - by_intercept[low]) + slope * (by_slope[high] - by_slope[low])
        low = high
        at_low = at_high
        if end in ends:
            yield total


def on_weighted_sums(
    risk: RiskTable, table: LifeTable, ends: Positions, now: Array, before: Array, at_death: Array
) -> Iterator[Array]:
    """Yield `sum_along_paths` of each patient's Pohar-Perme weight, less `at_death` times that weight if they die."""
    patients = risk.patients
    weight_at_exit = np.exp(lexis.integrate(*join.paths(table, patients), patients.time)[lexis.CUMULATIVE])
    own_death = patients.event * weight_at_exit * at_death[risk.exits]
    for end, while_at_risk in zip(ends, sum_along_paths(risk, table, ends, np.exp, now, before), strict=True):
        yield while_at_risk - own_death * (risk.exits <= end)


def variances(risk: RiskTable, times: Array, influences: Callable[[Positions], Iterable[Array]]) -> Array:
    """Return the variance at each of `times`. The function `influences` takes `ends`, as those above do."""
    ends, of_time = np.unique(risk.places(times), return_inverse=True)
    return np.array([sum_of_squares(risk.patients, own) for own in influences(ends)])[of_time]
