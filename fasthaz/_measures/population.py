"""The patients over whom a model's net survival is averaged, and that average."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from fasthaz._cohort import groups
from fasthaz._cohort.conditions import Condition, require_row_by_row, selection
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients, Values, complete_cases
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import fold
from fasthaz._files.files import describe_changes
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.intervals import Uncertainty
from fasthaz._measures.prediction import warn_beyond_data
from fasthaz._parts import Array, Parts
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.patterns import distinct_rows

Setting = Mapping[str, Any]  # The value that everyone is given, of some columns.
_NODES = 32


def _blocks(packed: dict[Key, Array]) -> int:
    return sum(map(len, packed.values()))


def _column_ends(packed: dict[Key, Array]) -> list[Array]:
    return [end(blocks[:, 1:], axis=(0, 2)) for blocks in packed.values() if len(blocks) for end in (np.min, np.max)]


def usable(parts: Parts[Patients], variables: Sequence[str], where: Condition | None = None) -> Parts[Patients]:
    """The patients who meet `where` and have every variable."""
    if where is not None:
        if not parts.local:
            require_row_by_row(where)
        parts = parts.derive(lambda patients: patients.take(selection(patients.frame, where)))
    complete = parts.derive(complete_cases, variables)
    for note in describe_changes(complete.total(operator.itemgetter(1))):
        warn(f"{note}.")
    parts = complete.derive(operator.itemgetter(0))
    if not parts.total(lambda patients: patients.frequency.sum()):
        raise DataError("No patient is left to average over. Check where= and data=.")
    return parts


def pack_patterns(estimate: Estimate, values: Values, weights: Array | None, size: int) -> Array:
    """Blocks of weights and standardised columns, with each repeated pattern once."""
    found = distinct_rows(values, size, size // 8 + 16)
    if found is not None:
        codes, firsts = found
        values, size = [column[firsts] for column in values], len(firsts)
        weights = np.bincount(codes, weights).astype(float)
    columns = zip(values, estimate.centre, estimate.scale, strict=True)
    return pack([(1.0 if weights is None else weights, 0.0, 1.0), *columns], size)


def _pack_groups(patients: Patients, estimate: Estimate, by: Sequence[str], setting: Setting) -> dict[Key, Array]:
    members, frame = groups.split(patients.frame, by), patients.frame
    values = estimate.values(frame.assign(**setting) if setting else frame)
    weights, positions = patients.weights, np.arange(len(patients))
    return {
        key: pack_patterns(
            estimate, [v[rows] for v in values], None if weights is None else weights[rows], len(positions[rows])
        )
        for key, rows in members.items()
    }


@dataclass(frozen=True)
class Population:
    """Groups of patients, packed for the survival kernel."""

    uncertainty: Uncertainty
    packed: Parts[dict[Key, Array]]
    levels: Sequence[Sequence[str]] = ()

    @classmethod
    def of(
        cls,
        uncertainty: Uncertainty,
        parts: Parts[Patients],
        by: Sequence[str],
        setting: Setting | None = None,
    ) -> "Population":
        """`setting` gives every patient the same value of some columns, once the groups have been formed."""
        packed = parts.derive(_pack_groups, uncertainty.estimate, by, setting or {})
        if uncertainty.estimate.excess.beyond_data:
            ends = np.array([end for piece in packed.gather(_column_ends) for end in piece])
            warn_beyond_data(uncertainty.estimate, ends.min(axis=0), ends.max(axis=0))
        return cls(uncertainty, packed, groups.declared_levels(parts, by))

    def survival(self, times: Array) -> dict[Key, Array]:
        """Each group's mean net survival, as a quantity."""
        smooth = self.uncertainty.estimate.excess.is_analytic and self.uncertainty.thetas is None
        if smooth and len(np.unique(times)) > 1.5 * _NODES and self.packed.total(_blocks) > 100:
            return self._interpolated(times) or self._evaluated(times)
        return self._evaluated(times)

    def _interpolated(self, times: Array) -> dict[Key, Array] | None:
        """The curve is analytic in log t, so a Chebyshev series gives many times for the price of `_NODES`.

        None unless the series has converged to ten digits of S and of 1 − S.
        """
        logs = np.log(times[times > 0])
        middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
        nodes, result = chebyshev.chebpts1(_NODES), {}
        for key, curve in self._evaluated(np.exp(middle + half * nodes)).items():
            series = np.linalg.solve(chebyshev.chebvander(nodes, _NODES - 1), curve.T)
            if not np.abs(series[-3:]).max() < 1e-10 * min(curve[0].min(), 1 - curve[0].max()):
                return None
            result[key] = self.uncertainty.constant(np.ones(len(times)))
            result[key][:, times > 0] = chebyshev.chebval((logs - middle) / half, series)
        return result

    def _evaluated(self, times: Array) -> dict[Key, Array]:
        uncertainty, later, totals = self.uncertainty, times > 0, dict[Key, Array]()
        pieces = self.packed.gather(
            lambda packed: {key: uncertainty.survival_sums(blocks, times[later]) for key, blocks in packed.items()}
        )
        spellings: dict[Key, Key] = {}  # Partitions may write one label in different letter cases.
        for piece in pieces:
            for own_key, sums in piece.items():
                key = spellings.setdefault(
                    tuple(fold(part) if isinstance(part, str) else part for part in own_key), own_key
                )
                totals[key] = totals[key] + sums if key in totals else sums
        keys = totals if self.packed.local else groups.sorted_keys(totals, self.levels)
        curves = {key: uncertainty.constant(np.ones(len(times))) for key in keys}
        with np.errstate(invalid="ignore"):
            for key, curve in curves.items():
                curve[:, later] = totals[key][0] / totals[key][1]
        return curves
