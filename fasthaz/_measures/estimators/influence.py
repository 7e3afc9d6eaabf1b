"""Compute variances under sampling weights from each patient's influence on an estimate.

The usual variances count only the deaths. They would miss the noise that comes from sampling the survivors.

Each function takes a batch of patients and `ends`, increasing places in the grid, and gives one result for each end.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.batches import Batch
from fasthaz._measures.estimators.risk_table import RiskSet, RiskTable
from fasthaz._parts import Array, Positions
from fasthaz_kernels import lexis

_STEP = 0.25  # Years. Over each step, a patient's ΔH, or its exponential, is taken to be a straight line.


def sum_while_at_risk(batch: Batch, ends: Positions, terms: Array) -> Iterator[Array]:
    """For each patient, add up `terms` over the times at which they are at risk."""
    sums = np.cumsum(terms)
    at_entry = sums[batch.entries]
    for end in ends:
        yield sums[batch.last_at_risk(end)] - at_entry


def on_log_kaplan_meier(risk: RiskSet, batch: Batch, ends: Positions) -> Iterator[Array]:
    """Yield each patient's influence on the logarithm of Kaplan-Meier."""
    own_death = batch.patients.event * risk.per_survivor()[batch.exits]
    for end, while_at_risk in zip(ends, sum_while_at_risk(batch, ends, risk.greenwood_terms()), strict=True):
        yield while_at_risk - own_death * (batch.exits <= end)


def sum_along_paths(
    risk: RiskSet,
    table: LifeTable,
    batch: Batch,
    ends: Positions,
    function: Callable[[Array], Array],
    now: Array,
    before: Array,
) -> Iterator[Array]:
    """For each patient, add up now·v(t) − before·v(the time before t) over the times t at which they are at risk.

    Here v is `function` of the patient's own cumulative population hazard ΔH.
    """
    grid = risk.grid
    paths = join.paths(table, batch.patients)
    # Where v(t) = intercept + slope·t, the sum is a difference of these two running sums.
    by_intercept = np.cumsum(now - before)
    by_slope = np.cumsum(now * grid - before * np.roll(grid, 1))

    def value_at(places: Positions) -> Array:
        return function(lexis.integrate(*paths, grid[places])[lexis.CUMULATIVE])

    total = np.zeros(len(batch.patients))
    low = batch.entries
    at_low = value_at(low)
    for end in np.union1d(ends, risk.places(np.arange(0, grid[ends[-1]], _STEP))):
        high = batch.last_at_risk(end)
        at_high = value_at(high)
        slope = (at_high - at_low) / np.where(high > low, grid[high] - grid[low], 1.0)
        intercept = at_low - slope * grid[low]
        total = total + intercept * (by_intercept[high] - by_intercept[low]) + slope * (by_slope[high] - by_slope[low])
        low = high
        at_low = at_high
        if end in ends:
            yield total


def on_weighted_sums(
    risk: RiskSet, table: LifeTable, batch: Batch, ends: Positions, now: Array, before: Array, at_death: Array
) -> Iterator[Array]:
    """Yield `sum_along_paths` of each patient's Pohar-Perme weight, less `at_death` times that weight if they die."""
    patients = batch.patients
    weight_at_exit = np.exp(lexis.integrate(*join.paths(table, patients), patients.time)[lexis.CUMULATIVE])
    own_death = patients.event * weight_at_exit * at_death[batch.exits]
    for end, while_at_risk in zip(ends, sum_along_paths(risk, table, batch, ends, np.exp, now, before), strict=True):
        yield while_at_risk - own_death * (batch.exits <= end)


def variances(risk: RiskTable, times: Array, influences: Callable[[Batch, Positions], Iterable[Array]]) -> Array:
    """Return the variance at each of `times`. The function `influences` takes a batch and ends, as those above do."""
    ends, of_time = np.unique(risk.places(times), return_inverse=True)

    def of_batch(batch: Batch) -> Array:
        return np.array([sum_of_squares(batch.patients, own) for own in influences(batch, ends)])

    return risk.total(of_batch)[of_time]
