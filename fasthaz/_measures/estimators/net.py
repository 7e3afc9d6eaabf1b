"""Pohar-Perme's curves from sums that add over partitions, and Brenner's weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.age_standard import AgeStandard
from fasthaz._cohort.groups import Key, group_label
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.estimators import influence
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._measures.estimators.risk_table import RiskSet, RiskTable, Weighted
from fasthaz._parts import Array, Parts, T
from fasthaz_kernels import lexis

Members = dict[Key, Patients]  # Of each group that a partition has.


@dataclass(frozen=True)
class NetCurve:
    """On the grid of `risk`. With sampling weights, the error is known only at the times that were asked for."""

    risk: RiskSet
    estimate: Array
    error: Array


def _product(risk: RiskSet, sums: Weighted, start: float) -> Array:
    growth = np.where(risk.occupied, risk.per_head(sums.at_risk, np.roll(sums.after, 1)), 1.0)
    # Where everyone at risk dies the estimate is 0, not the rounding error of a difference.
    surviving = np.where(risk.all_die, 0.0, 1 - risk.per_head(sums.deaths, sums.at_risk))
    return np.cumprod(np.where(risk.after(start), growth * surviving, 1.0), dtype=np.float64)


def _sampling_variance(
    own: RiskTable, risk: RiskSet, sums: Weighted, table: LifeTable, times: Array, start: float
) -> Array:
    """One partition's part. Each time multiplies the estimate by Σ w of those who outlive it, over Σ w before it."""
    counts, ends = risk.after(start), np.unique(risk.places(times))
    now = counts * risk.per_survivor(sums.at_risk - sums.deaths)
    before = risk.per_head(counts.astype(float), np.roll(sums.after, 1))
    return influence.variance(own, ends, influence.of_weighted_deaths(own, table, ends, now, before, now))


def _curve(risk: RiskSet, sums: Weighted, start: float, variance: Array | None) -> NetCurve:
    if variance is None:
        variance = np.cumsum(risk.per_head(sums.squares * risk.after(start), sums.at_risk**2))
    estimate = _product(risk, sums, start)
    return NetCurve(risk.without_patients(), estimate, estimate * np.sqrt(variance))


def _in_one_place(patients: Patients, table: LifeTable, times: Array, start: float, sampled: bool) -> NetCurve:
    risk = RiskTable.of(patients, np.append(times, start))
    sums = risk.weighted(table)
    return _curve(risk, sums, start, _sampling_variance(risk, risk, sums, table, times, start) if sampled else None)


def _by_key(pieces: Sequence[Mapping[Key, T]]) -> dict[Key, list[T]]:
    found: dict[Key, list[T]] = {}
    for piece in pieces:
        for key, value in piece.items():
            found.setdefault(key, []).append(value)
    return found


def _joined(pieces: list[Members]) -> Members:
    return {key: Patients.joined(own) for key, own in _by_key(pieces).items()}


def net_survival_curves(
    members: Parts[Members], table: LifeTable, times: Array, start: float, sampled: bool
) -> Iterator[tuple[Key, NetCurve]]:
    """Each group's curve, given survival to `start`. `sampled` says that the patients have sampling weights."""
    if members.local:
        return ((key, _in_one_place(own, table, times, start, sampled)) for key, own in members.whole("").items())
    risks = members.derive(lambda piece: {key: RiskTable.of(own, np.empty(0)) for key, own in piece.items()})
    own_grids = _by_key(risks.gather(lambda piece: {key: risk.grid for key, risk in piece.items()}))
    grids, asked = {key: np.unique(np.concatenate(own)) for key, own in own_grids.items()}, np.append(times, start)
    grids = {key: np.union1d(grid, asked[asked < grid[-1]]) for key, grid in grids.items()}
    rows = members.total(lambda piece: sum(map(len, piece.values())))
    if sum(len(grids[key]) * len(own) for key, own in own_grids.items()) > rows:
        # So few times are tied that the sums would be more to send than the patients' follow-up itself.
        together = members.merged(_joined)
        pieces = together.gather(
            lambda piece: [(k, _in_one_place(own, table, times, start, sampled)) for k, own in piece.items()]
        )
        return iter(pieces[0])

    risks = risks.derive(lambda piece: {key: risk.widened(grids[key]) for key, risk in piece.items()})
    found = risks.gather(lambda piece: {k: (own.without_patients(), own.weighted(table)) for k, own in piece.items()})
    totals = {
        key: (reduce(RiskSet.__add__, (risk for risk, _ in own)), Weighted(*np.sum([sums for _, sums in own], axis=0)))
        for key, own in _by_key(found).items()
    }

    def variances(piece: dict[Key, RiskTable]) -> dict[Key, Array]:
        return {key: _sampling_variance(own, *totals[key], table, times, start) for key, own in piece.items()}

    summed = {key: np.sum(own, axis=0) for key, own in _by_key(risks.gather(variances) if sampled else []).items()}
    return ((key, _curve(*own, start, summed.get(key))) for key, own in totals.items())


def weight_at_start(patients: Patients, table: LifeTable, start: float) -> Array:
    """Each patient's part in Pohar-Perme's Σ w over those at risk just after `start`."""
    opening = start * (1 + ROUND_OFF)
    weights = patients.frequency * ((patients.start <= opening) & (patients.time > opening))
    return (
        weights * np.exp(lexis.integrate(*join.paths(table, patients), start)[lexis.CUMULATIVE]) if start else weights
    )


def with_brenner_weights(
    bands: Parts[Members], standard: AgeStandard, table: LifeTable, start: float
) -> Parts[Members]:
    """Each group's age bands as one, weighted so that those at risk at `start` have the standard's mix of ages."""
    found = bands.gather(lambda piece: {key: weight_at_start(own, table, start).sum() for key, own in piece.items()})
    sizes = {key: sum(own) for key, own in _by_key(found).items()}
    for key in (key for key, size in sizes.items() if not size):
        raise DataError(
            f"Nobody aged {standard.label(key[-1])}{group_label(key[:-1])} is at risk just after {start:g} years, so "
            "that age group has no weight. Merge it with a neighbour by giving standard= your own groups."
        )
    factors = {key: standard.weights[key[-1]] / size for key, size in sizes.items()}
    return bands.derive(
        lambda piece: _joined([{key[:-1]: own.weighed(np.full(len(own), factors[key]))} for key, own in piece.items()])
    )
