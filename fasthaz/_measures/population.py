"""The patients over whom a model's net survival is averaged, and that average."""

import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.conditions import require_row_by_row, selection
from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients, complete_cases
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import fold, matching_columns
from fasthaz._files.files import as_parts, describe_changes
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.sandwich import with_sampling_weights
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._measures.intervals import Uncertainty
from fasthaz._parts import Array, Parts
from fasthaz_kernels import survival
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.likelihood import C, S, Y
from fasthaz_kernels.patterns import distinct_rows

_NODES = 32


def _blocks(packed: dict[Key, Array]) -> int:
    return sum(map(len, packed.values()))


def patients_in(data: Any, estimate: Estimate) -> Parts[Patients]:
    """A cohort's patients, or a frame's rows. They carry the weights that the fit used, where they have the columns."""

    def as_patients(frame: pd.DataFrame) -> Patients:
        named = matching_columns(frame, estimate.weights_column) if estimate.weights_column is not None else []
        unknown, weights = (
            np.full(len(frame), np.nan),
            non_negative(frame, named[0], "weight", Counter()) if named else None,
        )
        return Patients(frame, unknown, unknown, weights=weights)

    parts = (
        records_of(data).parts
        if isinstance(data, Cohort)
        else as_parts(data, Counter(), estimate.design.variables).derive(as_patients)
    )
    name = estimate.sampling.weights
    sampled = name is not None and parts.gather(lambda patients: matching_columns(patients.frame, name))[0]
    return with_sampling_weights(parts, str(name)) if sampled else parts


def usable(parts: Parts[Patients], variables: Sequence[str], where: Any = None) -> Parts[Patients]:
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


def pack_patterns(estimate: Estimate, values: list[Any], weights: Array | None, size: int) -> Array:
    """Blocks of weights and standardised columns, with each repeated pattern once."""
    found = distinct_rows(values, size, size // 8 + 16)
    if found is not None:
        codes, firsts = found
        values, weights, size = (
            [column[firsts] for column in values],
            np.bincount(codes, weights).astype(float),
            len(firsts),
        )
    return pack(
        [(1.0 if weights is None else weights, 0.0, 1.0), *zip(values, estimate.centre, estimate.scale, strict=True)],
        size,
    )


def _pack_groups(
    patients: Patients, estimate: Estimate, by: Sequence[str], setting: Mapping[str, Any]
) -> dict[Key, Array]:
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
        setting: Mapping[str, Any] | None = None,
    ) -> "Population":
        """`setting` gives every patient the same value of some columns, once the groups have been formed."""
        packed = parts.derive(_pack_groups, uncertainty.estimate, by, setting or {})
        return cls(uncertainty, packed, groups.declared_levels(parts, by))

    def survival(self, times: Array) -> dict[Key, Array]:
        """Each group's mean net survival, as a quantity."""
        smooth = isinstance(self.uncertainty.estimate.spec.hazard, GeneralHazard) and self.uncertainty.thetas is None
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
        summer = SurvivalSummer(self.uncertainty, times)
        totals: dict[Key, Array] = {}
        spellings: dict[Key, Key] = {}  # Partitions may write one label in different letter cases.
        for piece in self.packed.gather(lambda packed: {key: summer.sums(blocks) for key, blocks in packed.items()}):
            for own_key, sums in piece.items():
                key = spellings.setdefault(
                    tuple(fold(part) if isinstance(part, str) else part for part in own_key), own_key
                )
                totals[key] = totals[key] + sums if key in totals else sums
        keys = totals if self.packed.local else groups.sorted_keys(totals, self.levels)
        return {key: summer.mean(totals[key]) for key in keys}


class SurvivalSummer:
    """The kernel's settings for some times, and the step from its sums to a quantity."""

    def __init__(self, uncertainty: Uncertainty, times: Array) -> None:
        self.spec, self.by_gradient = uncertainty.estimate.spec, uncertainty.thetas is None
        self.later = times > 0
        self.at_zero = uncertainty.constant(np.ones(len(times)))
        self.basis = self.spec.basis_by_slot(np.log(times[self.later]))
        if uncertainty.thetas is None:
            coefficients, self.jacobian, _ = self.spec.linearise(uncertainty.estimate.theta)
            coefficients = coefficients[None]
        else:
            with np.errstate(all="ignore"):
                coefficients = self.spec.coefficients(uncertainty.thetas)
        with np.errstate(all="ignore"):  # Draws that fail are counted at the end.
            settings = (coefficients[:, None, :] * self.basis).reshape(-1, len(self.spec.slots))
            self.y, self.c, s = (np.ascontiguousarray(settings @ self.spec.by_column(which)) for which in (Y, C, S))
        self.s = np.ascontiguousarray(s[:, 0])

    def sums(self, blocks: Array) -> Array:
        return survival.survival_sums(self.spec.hazard.terms, blocks, self.y, self.c, self.s, self.by_gradient)

    def total(self, sums: Array) -> Array:
        """Σ weight·S at the times after 0, as a quantity."""
        if not self.by_gradient:
            return sums[:, survival.SURVIVAL].reshape(len(self.at_zero), -1)
        by_slot = sums[:, survival.FIRST_PAIR :: 2] @ self.spec.by_column(Y).T
        by_slot += sums[:, survival.FIRST_PAIR + 1 :: 2] @ self.spec.by_column(C).T
        by_slot += np.outer(sums[:, survival.SHAPE], self.spec.by_column(S)[:, 0])
        return np.vstack([sums[:, survival.SURVIVAL], ((by_slot * self.basis) @ self.jacobian).T])

    def mean(self, sums: Array) -> Array:
        result = self.at_zero.copy()
        with np.errstate(invalid="ignore"):
            result[:, self.later] = self.total(sums / (sums[:, [survival.SURVIVAL]] + sums[:, [survival.FAILURE]]))
        return result
