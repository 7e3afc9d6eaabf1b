"""Variances under sampling weights, from each patient's influence on an estimate.

The usual variances count only the deaths. They would miss the noise that comes of sampling the survivors.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.histories import sum_of_squares
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators.risk_table import RiskTable
from fasthaz._parts import Array, Positions
from fasthaz_kernels import lexis

_STEP = 0.25  # Years. Over each, a patient's ΔH, or its exponential, is taken to be a straight line.


def of_deaths(risk: RiskTable, ends: Positions) -> Iterator[Array]:
    """Each patient's influence on the logarithm of Kaplan-Meier, at each of the places `ends`."""
    jumps = risk.patients.event * risk.per_survivor()[risk.exits]
    for end, due in zip(ends, over_stay(risk, ends, risk.greenwood_terms()), strict=True):
        yield due - jumps * (risk.exits <= end)


def over_stay(risk: RiskTable, ends: Positions, terms: Array) -> Iterator[Array]:
    """For each patient, the sum of `terms` over the times at which they are at risk, up to each end."""
    sums = np.cumsum(terms)
    return (sums[np.clip(end, risk.entries, risk.exits)] - sums[risk.entries] for end in ends)


def along_paths(
    risk: RiskTable, table: LifeTable, ends: Positions, value: Callable[[Array], Array], now: Array, before: Array
) -> Iterator[Array]:
    """As `over_stay`, of the terms now·v(t) − before·v(the time before t), where v is the `value` of their own ΔH."""
    grid, paths, total = risk.grid, join.paths(table, risk.patients), np.zeros(len(risk.patients))
    levels, slopes = np.cumsum(now - before), np.cumsum(now * grid - before * np.roll(grid, 1))
    low, at_low = risk.entries, value(lexis.integrate(*paths, grid[risk.entries])[lexis.CUMULATIVE])
    for end in np.union1d(ends, risk.places(np.arange(0, grid[ends[-1]], _STEP))):
        high = np.clip(end, risk.entries, risk.exits)
        at_high = value(lexis.integrate(*paths, grid[high])[lexis.CUMULATIVE])
        slope = (at_high - at_low) / np.where(high > low, grid[high] - grid[low], 1.0)
        total = total + (at_low - slope * grid[low]) * (levels[high] - levels[low])
        total += slope * (slopes[high] - slopes[low])
        low, at_low = high, at_high
        if end in ends:
            yield total


def of_weighted_deaths(
    risk: RiskTable, table: LifeTable, ends: Positions, now: Array, before: Array, at_death: Array
) -> Iterator[Array]:
    """The same of Pohar-Perme's weight, less `at_death` times that weight if they die."""
    weight = np.exp(lexis.integrate(*join.paths(table, risk.patients), risk.patients.time)[lexis.CUMULATIVE])
    jumps = risk.patients.event * weight * at_death[risk.exits]
    for end, due in zip(ends, along_paths(risk, table, ends, np.exp, now, before), strict=True):
        yield due - jumps * (risk.exits <= end)


def variance(risk: RiskTable, ends: Positions, influences: Iterable[Array]) -> Array:
    """On the grid, but only at `ends`."""
    result = np.zeros(len(risk.grid))
    result[ends] = [sum_of_squares(risk.patients, own) for own in influences]
    return result
