"""Compute Pohar-Perme's curves from sums that add over partitions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.grouping import Members, by_key, joined_members
from fasthaz._measures.estimators.risk_table import RiskSet, RiskTable, WeightedSums
from fasthaz._parts import Array, Parts


@dataclass(frozen=True)
class NetCurve:
    """Net survival on the grid of `risk`. Under sampling weights, the error is known only at the requested times."""

    risk: RiskSet
    estimate: Array
    error: Array


def _net_survival(risk: RiskSet, sums: WeightedSums, start: float) -> Array:
    """Multiply, at each time, by the growth of the weights since the last and by the weighted share who survive."""
    growth = np.where(risk.occupied, risk.ratio(sums.at_risk, sums.at_interval_start), 1.0)
    # Where everyone at risk dies the estimate is 0, not the rounding error of a difference.
    surviving = np.where(risk.all_die, 0.0, 1 - risk.ratio(sums.deaths, sums.at_risk))
    return np.cumprod(np.where(risk.after(start), growth * surviving, 1.0), dtype=np.float64)


def _sampling_variance(
    partition: RiskTable, risk: RiskSet, sums: WeightedSums, table: LifeTable, times: Array, start: float
) -> Array:
    """Return one partition's part of the variance of the logarithm, on the grid.

    Each time multiplies the estimate by Σ w of those who outlive it, over Σ w at the time before.
    """
    is_counted = risk.after(start)
    now = is_counted * risk.per_survivor(sums.at_risk - sums.deaths)
    before = risk.ratio(is_counted.astype(float), sums.at_interval_start)
    variance = np.zeros(len(risk.grid))
    variance[risk.places(times)] = influence.variances(
        partition, times, lambda batch, ends: influence.on_weighted_sums(risk, table, batch, ends, now, before, now)
    )
    return variance


def _curve(risk: RiskSet, sums: WeightedSums, start: float, variance: Array | None) -> NetCurve:
    """Make the curve, with the usual variance of its logarithm unless another is given."""
    if variance is None:
        variance = np.cumsum(risk.ratio(sums.squares * risk.after(start), sums.at_risk**2))
    estimate = _net_survival(risk, sums, start)
    return NetCurve(risk.without_patients(), estimate, estimate * np.sqrt(variance))


def _curve_in_memory(patients: Patients, table: LifeTable, times: Array, start: float, sampled: bool) -> NetCurve:
    risk = RiskTable.of(patients, np.append(times, start))
    sums = risk.weighted(table)
    variance = _sampling_variance(risk, risk, sums, table, times, start) if sampled else None
    return _curve(risk, sums, start, variance)


def _curves_from_sums(
    risks: Parts[dict[Key, RiskTable]], table: LifeTable, times: Array, start: float, sampled: bool
) -> Iterator[tuple[Key, NetCurve]]:
    """Add up the sums of partitions that share each stratum's grid."""
    pieces = risks.gather(
        lambda piece: {key: (risk.without_patients(), risk.weighted(table)) for key, risk in piece.items()}
    )
    totals = {}
    for key, own in by_key(pieces).items():
        risk_sets, sums = zip(*own, strict=True)
        totals[key] = reduce(RiskSet.__add__, risk_sets), WeightedSums(*np.sum(sums, axis=0))

    def sampling_variances(piece: dict[Key, RiskTable]) -> dict[Key, Array]:
        return {key: _sampling_variance(risk, *totals[key], table, times, start) for key, risk in piece.items()}

    variances = {}
    if sampled:
        variances = {key: np.sum(own, axis=0) for key, own in by_key(risks.gather(sampling_variances)).items()}
    return ((key, _curve(*total, start, variances.get(key))) for key, total in totals.items())


def net_survival_curves(
    members: Parts[Members], table: LifeTable, times: Array, start: float, sampled: bool
) -> Iterator[tuple[Key, NetCurve]]:
    """Yield each stratum's curve, given survival to `start`. `sampled` says that the patients have sampling weights."""

    def in_memory(piece: Members) -> Iterator[tuple[Key, NetCurve]]:
        return ((key, _curve_in_memory(own, table, times, start, sampled)) for key, own in piece.items())

    if members.local:
        return in_memory(members.whole(""))

    risks = members.derive(lambda piece: {key: RiskTable.of(own, np.empty(0)) for key, own in piece.items()})
    own_grids = by_key(risks.gather(lambda piece: {key: risk.grid for key, risk in piece.items()}))
    extra = np.append(times, start)
    grids = {}
    for key, own in own_grids.items():
        grid = np.unique(np.concatenate(own))
        grids[key] = np.union1d(grid, extra[extra < grid[-1]])

    rows = members.total(lambda piece: sum(map(len, piece.values())))
    if sum(len(grids[key]) * len(own) for key, own in own_grids.items()) > rows:
        # So few times are tied that the sums would be more to send than the patients' follow-up itself.
        return iter(members.merged(joined_members).gather(lambda piece: list(in_memory(piece)))[0])
    risks = risks.derive(lambda piece: {key: risk.widened(grids[key]) for key, risk in piece.items()})
    return _curves_from_sums(risks, table, times, start, sampled)
