"""Groups of patients as a population: their mean survival and hazard, standardised for age if that was asked for."""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from fasthaz._cohort import groups
from fasthaz._cohort.age_standard import BAND, AgeStandard
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients, Values
from fasthaz._errors import DataError
from fasthaz._files.columns import name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._measures.competing import Competing, GroupRisks
from fasthaz._measures.extrapolation import warn_beyond_data
from fasthaz._measures.hazard_ratio import mean_log_hazard_ratio
from fasthaz._measures.late_entry import count_late, survival_since_entry
from fasthaz._measures.population import Population
from fasthaz._measures.settings import Setting, with_setting
from fasthaz._measures.subgroups import outside_columns
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._parts import Array, Parts, Positions
from fasthaz._progress import progress_bar
from fasthaz_kernels.blocks import fill_row, pack
from fasthaz_kernels.patterns import distinct_rows

_CHEBYSHEV_NODES = 32
_LEAST_BLOCKS_TO_INTERPOLATE = 100
_DIFFERENCE_STEP = 1e-4  # In log time. A central difference is then good to about eight digits.
_ROUND_OFF = 1e-11  # Of t·h.
Split = tuple[Patients, dict[Key, Any]]  # Patients, and the positions of each cell's among them.


def _split(patients: Patients, columns: Sequence[str]) -> Split:
    return patients, groups.split(patients.frame, columns)


class Cells:
    """Patients split into cells. A cell is a group, or under age standardisation one age band of a group."""

    def __init__(self, parts: Parts[Patients], by: list[str], standard: AgeStandard | None) -> None:
        self.parts = parts
        self.by = by
        self.standard = standard
        columns = by if standard is None else [*by, BAND]
        self.split = parts.derive(_split, columns)
        found = self.split.gather(lambda split: list(split[1]))
        common = groups.common_keys(found, [] if parts.local else groups.declared_levels(parts, columns))
        numbers = {key: k for k, key in enumerate(dict.fromkeys(common.values()))}
        self.count = len(numbers)
        self.number = {key: numbers[common[key]] for key in common}  # By the key that any partition has for the cell.
        bands = {key: [k] for key, k in numbers.items()} if standard is None else standard.by_group(numbers)
        self.group_keys = list(bands)
        self._bands = np.array(list(bands.values()))  # The cells of each group.

    def reweighted(self, weights: Array) -> "Cells":
        """Return the same cells with other weights on their patients, who must be in memory."""
        patients, members = self.split.whole("")
        patients = replace(patients, weights=weights)
        cells = copy.copy(self)
        cells.parts = Parts(patients)
        cells.split = Parts((patients, members))
        return cells

    def standardised(self, quantity: Array) -> Array:
        """Turn a quantity of the cells into one of the groups."""
        if self.standard is None:
            return quantity
        return np.asarray(np.einsum("rgbc,b->rgc", quantity[:, self._bands], self.standard.weights))

    def by_cell(self, by_group: Array) -> Array:
        """Give each cell the row of its group."""
        result = np.empty((self.count, *by_group.shape[1:]))
        result[self._bands] = by_group[:, None]
        return result

    def each(self, patients: Patients, purpose: str, measure: Callable[[Patients], Array]) -> Array:
        """Apply `measure` to each cell of `patients`, which are this object's own rows. It returns (rows, columns)."""
        members = self.split.whole(purpose)[1]
        quantities = []
        with progress_bar("Averaging over groups", len(members)) as advance:
            for rows in members.values():
                quantities.append(measure(patients.take(rows)))
                advance(1)
        return self.standardised(np.stack(quantities, axis=1))


class _Packed(NamedTuple):
    """One cell's weights and standardised columns, laid out for the kernels with each repeated pattern once."""

    blocks: Array
    pattern_of: Positions | None  # The pattern of each patient, unless few repeat.

    @classmethod
    def of(cls, estimate: Estimate, values: Values, weights: Array | None, size: int) -> "_Packed":
        pattern_of = None
        patterns = distinct_rows(values, size, size // 8 + 16)
        if patterns is not None:
            pattern_of, examples = patterns
            values = [column[examples] for column in values]
            weights = np.bincount(pattern_of, weights).astype(float)
            size = len(examples)
        columns = zip(values, estimate.centre, estimate.scale, strict=True)
        return cls(pack([(1.0 if weights is None else weights, 0.0, 1.0), *columns], size), pattern_of)

    def reweighted(self, weights: Array) -> Array:
        """Return the blocks with other weights for the same patients."""
        blocks = self.blocks.copy()
        fill_row(blocks, 0, weights if self.pattern_of is None else np.bincount(self.pattern_of, weights).astype(float))
        return blocks


def _packed_cells(split: Split, estimate: Estimate, setting: Setting) -> Iterator[tuple[Key, _Packed]]:
    patients, members = split
    values = estimate.values(with_setting(patients.frame, setting))
    for key, rows in members.items():
        weights = None if patients.weights is None else patients.weights[rows]
        size = len(patients) if isinstance(rows, slice) else len(rows)
        yield key, _Packed.of(estimate, [column[rows] for column in values], weights, size)


def _blocks_of_cells(split: Split, estimate: Estimate, setting: Setting) -> dict[Key, Array]:
    return {key: packed.blocks for key, packed in _packed_cells(split, estimate, setting)}


def _column_extremes(packed: dict[Key, Array]) -> list[Array]:
    columns = [blocks[:, 1:] for blocks in packed.values() if len(blocks)]
    return [extreme(own, axis=(0, 2)) for own in columns for extreme in (np.min, np.max)]


def _survival_sums(
    packed: dict[Key, Array], uncertainty: Uncertainty, number: dict[Key, int], times: Array
) -> dict[Key, Array]:
    """Sum survival over each cell of one partition. `times` has one row, or one for each cell."""
    sums = {}
    with progress_bar("Averaging over groups", len(packed)) as advance:
        for key, blocks in packed.items():
            sums[key] = uncertainty.survival_sums(blocks, times[number[key] if len(times) > 1 else 0])
            advance(1)
    return sums


@dataclass(frozen=True, kw_only=True)
class Groups(Population):
    """Groups of patients, each described by the mean over its members."""

    cells: Cells
    # When the same rows are averaged again and again with new weights, their layout is kept here, by setting.
    layouts: dict[Hashable, dict[Key, _Packed]] | None = None

    @property
    def keys(self) -> Sequence[Key]:
        return self.cells.group_keys

    @cached_property
    def _packed(self) -> Parts[dict[Key, Array]]:
        if self.layouts is not None:
            return self._repacked(self.layouts)
        packed = self.cells.split.derive(_blocks_of_cells, self.estimate, self.setting)
        if operations.beyond_data(self.estimate.excess):
            extremes = np.array([row for piece in packed.gather(_column_extremes) for row in piece])
            warn_beyond_data(self.estimate, extremes.min(axis=0), extremes.max(axis=0))
        return packed

    def _repacked(self, layouts: dict[Hashable, dict[Key, _Packed]]) -> Parts[dict[Key, Array]]:
        patients, members = self.cells.split.whole("")
        setting = tuple(self.setting.items())
        if setting not in layouts:
            layouts[setting] = dict(_packed_cells((patients, members), self.estimate, self.setting))
        weights = patients.frequency
        return Parts({key: layouts[setting][key].reweighted(weights[rows]) for key, rows in members.items()})

    def survival(self, times: Array, then: Callable[[Array], Array] = np.asarray) -> Array:
        times = np.atleast_2d(times)
        self.uncertainty.require_room(times.shape[1], self.cells.count)
        if len(times) > 1:
            curves = self._evaluated(self.cells.by_cell(times))
        else:
            interpolated = self._interpolated(times[0])
            curves = self._evaluated(times) if interpolated is None else interpolated
        return self.cells.standardised(then(curves))

    def _evaluated(self, times: Array) -> Array:
        """Compute each cell's mean net survival. `times` has one row, or one for each cell."""
        is_later = (times > 0).all(axis=0)
        sums = np.zeros((2, self.uncertainty.rows, self.cells.count, is_later.sum()))
        for piece in self._packed.gather(_survival_sums, self.uncertainty, self.cells.number, times[:, is_later]):
            for key, own in piece.items():
                sums[:, :, self.cells.number[key]] += own
        curves = self.uncertainty.constant(np.ones((self.cells.count, times.shape[1])))
        with np.errstate(invalid="ignore"):
            curves[..., is_later] = sums[0] / sums[1]
        return curves

    def _interpolated(self, times: Array) -> Array | None:
        """Compute survival at many times from a Chebyshev series in log time, which needs only a few.

        Return None where that saves little, or where the series has not converged to ten digits of S and of 1 − S.
        """
        if not self.estimate.excess.is_analytic or not self.uncertainty.has_gradient:
            return None
        if len(np.unique(times)) <= 1.5 * _CHEBYSHEV_NODES:
            return None
        if self._packed.total(lambda packed: sum(map(len, packed.values()))) <= _LEAST_BLOCKS_TO_INTERPOLATE:
            return None
        log_times = np.log(times[times > 0])
        middle = (log_times.max() + log_times.min()) / 2
        half_range = np.ptp(log_times) / 2
        nodes = chebyshev.chebpts1(_CHEBYSHEV_NODES)
        at_nodes = self._evaluated(np.exp(middle + half_range * nodes)[None])
        series = at_nodes @ np.linalg.inv(chebyshev.chebvander(nodes, _CHEBYSHEV_NODES - 1)).T
        tolerance = 1e-10 * np.minimum(at_nodes[0].min(axis=1), 1 - at_nodes[0].max(axis=1))
        if not (np.abs(series[..., -3:]).max(axis=(0, 2)) < tolerance).all():
            return None
        curves = self.uncertainty.constant(np.ones((self.cells.count, len(times))))
        polynomials = chebyshev.chebvander((log_times - middle) / half_range, _CHEBYSHEV_NODES - 1)
        curves[..., times > 0] = series @ polynomials.T
        return curves

    def conditional_survival(self, times: Array) -> Array:
        if self.estimate.unseen_until or count_late(self.cells.parts):
            since_entry = partial(survival_since_entry, self.uncertainty, times)
            return self.of_patients("given= under delayed entry", since_entry)
        return super().conditional_survival(times)

    def hazard(self, times: Array) -> Array:
        """Compute the slope of −log S by a central difference, so that it goes with any standardisation."""
        # At a jump the hazard is that of the interval which ends there.
        is_near_jump = np.isclose(self.breaks, times[:, None], rtol=_DIFFERENCE_STEP, atol=0).any(axis=1)
        is_at_jump = np.isclose(self.breaks, times[:, None], rtol=1e-9, atol=0).any(axis=1)
        steps = np.where(is_near_jump, _DIFFERENCE_STEP / 100, _DIFFERENCE_STEP)
        middles = np.where(is_at_jump, times * (1 - steps), times)
        curves = self.survival(np.concatenate([middles * (1 - steps), middles * (1 + steps)]))
        before, after = np.split(curves, 2, axis=-1)
        slopes = self.uncertainty.ratio(before - after, before + after) / steps
        return np.where(np.abs(slopes[0]) < _ROUND_OFF, 0.0, slopes / times)

    def log_hazard_ratio(self, times: Array, first: Setting, second: Setting) -> Array:
        def of_cell(patients: Patients, covariates: pd.DataFrame) -> Array:
            frames = with_setting(covariates, first), with_setting(covariates, second)
            return mean_log_hazard_ratio(self.uncertainty, times, *frames, patients.frequency)

        return self.of_patients("The hazard ratio", of_cell)

    def of_patients(self, purpose: str, measure: Callable[[Patients, pd.DataFrame], Array]) -> Array:
        patients = self.cells.parts.whole(purpose)
        return self.cells.each(patients, purpose, lambda cell: measure(cell, with_setting(cell.frame, self.setting)))

    def competing(self, purpose: str, horizon: float, measure: Callable[[Competing], Array]) -> Array:
        causes = self.other_causes
        patients = causes.joined(self.cells.parts.whole(purpose), purpose)
        if causes.stops_early:
            overstated = self.cells.each(patients, purpose, partial(causes.mean_overstatement, horizon))
            self.warn_where(causes.is_too_short(overstated[0, :, 0]), causes.short_table_warning)

        def of_cell(cell: Patients) -> Array:
            return measure(GroupRisks(self.uncertainty, causes, cell, self.breaks, self.setting))[:, 0]

        return self.cells.each(patients, purpose, of_cell)

    def sizes(self, purpose: str) -> Array:
        if self.cells.standard is not None:
            raise DataError(f"{purpose} is among these patients, so it takes no standard=.")
        patients, members = self.cells.split.whole(purpose)
        weights = patients.frequency
        return np.array([weights[rows].sum() for rows in members.values()])

    def groups_outside(self, variables: Sequence[str]) -> list[str]:
        in_model = set(map(name_key, self.estimate.hazard_variables))
        return outside_columns(
            self.cells.parts, [name for name in self.cells.by if name_key(name) in in_model], variables
        )
