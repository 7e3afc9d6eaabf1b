"""Estimate net survival in a block's cells, by each method of standardisation and under the rules for thin cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fasthaz._cohort.age_standard import AgeStandard
from fasthaz._parts import Array, Mask, Positions
from fasthaz._tables.counts import Counts
from fasthaz._tables.curves import Curves
from fasthaz._tables.layout import Block
from fasthaz._tables.rules import Merging, Rules
from fasthaz_kernels.net_curves import ERROR, ESTIMATE
from fasthaz_kernels.patterns import shared_rows

Texts = NDArray[np.object_]


@dataclass(frozen=True)
class Estimates:
    """Estimates by cell and time. The `remark` says why one is missing, or else which age groups were merged."""

    value: Array
    error: Array
    remark: Texts


def _cell_remarks(faults: Positions, rules: Rules) -> Texts:
    """Describe the fault of each whole cell."""
    return np.asarray(np.array(["", *map(rules.describe, range(1, faults.max() + 1))], object)[faults])


def _age_remarks(standard: AgeStandard, merging: Merging, faults: Positions, rules: Rules) -> Texts:
    """Describe each estimate's youngest failing age group, or else the groups that were merged."""

    def remark(fault: int, band: int, *last_bands: int) -> str:
        def ages(last: int) -> str:
            return standard.label(last_bands.index(last), last)

        if fault:
            return f"{rules.describe(fault)} at ages {ages(last_bands[band])}"
        merged = [ages(last) for last in sorted(set(last_bands)) if last_bands.count(last) > 1]
        return f"ages {' and '.join(merged)} merged" if merged else ""

    youngest = (faults > 0).argmax(axis=1)
    keys = np.column_stack([faults[np.arange(len(youngest)), youngest], youngest, merging.last])
    patterns, examples = shared_rows(list(keys.T), len(keys))  # Few estimates differ in these.
    return np.asarray(np.array([remark(*key) for key in keys[examples].tolist()], object)[patterns])


@dataclass(frozen=True)
class Estimator:
    """The estimators of one block. Each computes only the estimates that are `wanted`, by cell and time."""

    block: Block
    counts: Counts  # By cell and age group.
    curves: Curves
    rules: Rules

    def unstandardised(self, wanted: Mask, brenner_weights: Array | None = None) -> Estimates:
        """Estimate from all of a cell's patients together."""
        bands = self.block.bands
        faults = self.rules.of_cells(self.counts.of_ages())
        cells = np.flatnonzero((wanted & (faults == 0)).any(axis=1))
        curves = np.full((len(wanted), 3, wanted.shape[1]), np.nan)
        curves[cells] = self.curves.of_runs(self.block, cells * bands, (cells + 1) * bands, brenner_weights)
        faults = np.where(faults > 0, faults, self.rules.by_curves(curves))
        value = np.where(faults > 0, np.nan, curves[:, ESTIMATE])
        error = np.where(faults > 0, np.nan, curves[:, ERROR])
        return Estimates(value, error, _cell_remarks(faults, self.rules))

    def brenner(self, wanted: Mask) -> Estimates:
        """Estimate from all ages together, weighting the patients so that each age group has its standard share."""
        standard = self.block.standard
        assert standard is not None
        cell = np.arange(len(wanted))[:, None]
        merging = Merging(self.counts.patients, self.rules.max_merges)
        fault_of_merger = self._faults_of_each_merger(self.rules.for_weighting, merging.max_merges)
        while True:
            faults = fault_of_merger[merging.first, merging.last - merging.first, cell]
            if not merging.merge(faults > 0):
                break

        # A product with this matrix sums over the age groups that were merged with each.
        merged_with = merging.first[:, :, None] == merging.first[:, None, :]
        share = merged_with @ np.array(standard.weights)
        size = (merged_with @ self.curves.weight_at_start(self.block)[..., None])[..., 0]
        weights = np.divide(share, size, out=np.zeros_like(share), where=size > 0)
        ages_pass = ~faults.any(axis=1)[:, None]
        result = self.unstandardised(wanted & ages_pass, weights.ravel())

        cell_fails = (np.isnan(result.value) & ages_pass) | (self.rules.of_cells(self.counts.of_ages()) > 0)
        of_ages = _age_remarks(standard, merging, faults, self.rules)[:, None]
        return Estimates(result.value, result.error, np.where(cell_fails, result.remark, of_ages))

    def direct(self, wanted: Mask) -> Estimates:
        """Average the age groups' estimates with the standard's weights. Each time has its own merges."""
        standard = self.block.standard
        assert standard is not None
        bands = self.block.bands
        cell_faults = self.rules.of_cells(self.counts.of_ages())
        cell, time = np.array(np.nonzero(wanted & (cell_faults == 0)))[..., None]
        merging = Merging(self.counts.patients[cell[:, 0]], self.rules.max_merges)

        # These are indexed by a merger's first band, its number of further bands, the cell and the time.
        fault_of_merger = self._faults_of_each_merger(self.rules.by_counts, merging.max_merges)
        values = np.zeros(fault_of_merger.shape)
        errors = np.zeros(fault_of_merger.shape)
        is_computed = np.zeros(fault_of_merger.shape[:3], bool)
        # Curves are computed only once the counts allow them, and a curve may then call for another merge.
        while True:
            further = merging.last - merging.first
            mergers = merging.first, further, cell, time
            faults = fault_of_merger[mergers]
            if merging.merge(faults > 0):
                continue
            passes = ~faults.any(axis=1)
            is_needed = np.zeros_like(is_computed)
            is_needed[merging.first[passes], further[passes], cell[passes]] = True
            # They are taken in the order of the cells, so that a batch of them shares its rows.
            new_cells, new_first, new_further = np.nonzero((is_needed & ~is_computed).transpose(2, 0, 1))
            if not new_cells.size:
                break
            first_slots = new_cells * bands + new_first
            curves = self.curves.of_runs(self.block, first_slots, first_slots + new_further + 1)
            new = new_first, new_further, new_cells
            values[new] = curves[:, ESTIMATE]
            errors[new] = curves[:, ERROR]
            is_computed[new] = True
            fault_of_merger[new] = np.where(
                fault_of_merger[new] > 0, fault_of_merger[new], self.rules.by_curves(curves)
            )

        # A merged group's whole weight is given to its first band.
        weight_before = np.append(0.0, np.cumsum(standard.weights))
        shares = (weight_before[merging.last + 1] - weight_before[merging.first]) * (merging.first == np.arange(bands))
        missing = np.full(wanted.shape, np.nan)
        result = Estimates(missing, missing.copy(), _cell_remarks(cell_faults, self.rules))
        result.value[cell, time] = np.where(passes, (shares * values[mergers]).sum(axis=1), np.nan)[:, None]
        result.error[cell, time] = np.where(passes, np.linalg.norm(shares * errors[mergers], axis=1), np.nan)[:, None]
        result.remark[cell, time] = _age_remarks(standard, merging, faults, self.rules)[:, None]
        return result

    def _faults_of_each_merger(self, faults_of: Callable[[Counts], Positions], max_merges: int) -> Positions:
        """Apply a rule to every merger of age groups, indexed by its first band and its number of further bands."""
        faults = [
            [faults_of(self.counts.of_ages(first, first + further + 1)) for further in range(max_merges + 1)]
            for first in range(self.block.bands)
        ]
        return np.array(faults, np.int8)
