"""A block's estimates by each method, under the rules."""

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

Texts = NDArray[np.object_]


@dataclass(frozen=True)
class Estimates:
    """By cell and time. The `remark` says why an estimate is missing, or else which age groups were merged."""

    value: Array
    error: Array
    remark: Texts


def _texts(keys: Positions, text: Callable[[list[int]], str]) -> Texts:
    """`text` of each row of keys. Few rows differ."""
    known: dict[tuple[int, ...], str] = {}
    rows = map(tuple, keys.tolist())
    return np.array([known[row] if row in known else known.setdefault(row, text(list(row))) for row in rows], object)


def _remarks(standard: AgeStandard, merging: Merging, faults: Positions, rules: Rules) -> Texts:
    def text(key: list[int]) -> str:
        fault, band, *lasts = key
        if fault:
            return f"{rules.describe(fault)} at ages {standard.label(lasts.index(lasts[band]), lasts[band])}"
        merged = [standard.label(lasts.index(last), last) for last in sorted(set(lasts)) if lasts.count(last) > 1]
        return f"ages {' and '.join(merged)} merged" if merged else ""

    band = (faults > 0).argmax(axis=1)
    return _texts(np.column_stack([faults[np.arange(len(band)), band], band, merging.last]), text)


@dataclass(frozen=True)
class Estimator:
    """Each method works out only the estimates that are `wanted`, by cell and time."""

    block: Block
    counts: Counts  # By cell and age group.
    curves: Curves
    rules: Rules

    def unstandardised(self, wanted: Mask, factors: Array | None = None) -> Estimates:
        faults, bands = self.rules.by_counts(self.counts.of_ages()), self.block.bands
        cells = np.flatnonzero((wanted & (faults == 0)).any(axis=1))
        curves = np.full((len(wanted), 3, wanted.shape[1]), np.nan)
        curves[cells] = self.curves.of_runs(self.block, cells * bands, (cells + 1) * bands, factors)
        faults = np.where(faults > 0, faults, self.rules.by_curves(curves))
        value, error = (np.where(faults > 0, np.nan, curves[:, row]) for row in (ESTIMATE, ERROR))
        remarks = np.array(["", *map(self.rules.describe, range(1, faults.max() + 1))], object)
        return Estimates(value, error, remarks[faults])

    def brenner(self, wanted: Mask) -> Estimates:
        """One estimate of all ages, in which each patient weighs their age group's share of the standard."""
        standard, cell = self.block.standard, np.arange(len(wanted))[:, None]
        assert standard is not None
        merging = Merging(self.counts.patients, self.rules.max_merges)
        known = self._of_each_merger(self.rules.for_weighting, merging.most)
        while merging.merge((faults := known[merging.first, merging.last - merging.first, cell]) > 0):
            pass
        # Σ over each band's merged group, as a product with the matrix of which bands are together.
        together = merging.first[:, :, None] == merging.first[:, None, :]
        share, size = (
            together @ np.array(standard.weights),
            together @ self.curves.weight_at_start(self.block)[..., None],
        )
        factors = np.divide(share, size[..., 0], out=np.zeros_like(share), where=size[..., 0] > 0)
        sound = ~faults.any(axis=1)[:, None]
        result = self.unstandardised(wanted & sound, factors.ravel())
        of_ages = _remarks(standard, merging, faults, self.rules)[:, None]
        own_fault = np.isnan(result.value) & sound | (self.rules.by_counts(self.counts.of_ages()) > 0)
        return Estimates(result.value, result.error, np.where(own_fault, result.remark, of_ages))

    def direct(self, wanted: Mask) -> Estimates:
        """The standard's mean of the age groups' estimates. Each time has its own merges."""
        standard, bands = self.block.standard, self.block.bands
        assert standard is not None
        of_cell = self.rules.by_counts(self.counts.of_ages())
        remark = np.array(["", *map(self.rules.describe, range(1, of_cell.max() + 1))], object)[of_cell]
        cell, time = (index[:, None] for index in np.nonzero(wanted & (of_cell == 0)))
        merging = Merging(self.counts.patients[cell[:, 0]], self.rules.max_merges)
        # These are by first band, further bands, cell and time. Curves are found only once counts allow them.
        known = self._of_each_merger(self.rules.by_counts, merging.most)
        values, errors, found = np.zeros(known.shape), np.zeros(known.shape), np.zeros(known.shape[:3], bool)
        while True:
            at = merging.first, merging.last - merging.first, cell, time
            faults = known[at]
            if merging.merge(faults > 0):
                continue
            sound, needed = ~faults.any(axis=1), np.zeros_like(found)
            needed[at[0][sound], at[1][sound], cell[sound]] = True
            # In the order of the cells, so that a batch of them shares its rows.
            cells, first, further = np.nonzero((needed & ~found).transpose(2, 0, 1))
            if not cells.size:
                break
            curves = self.curves.of_runs(self.block, cells * bands + first, cells * bands + first + further + 1)
            new = first, further, cells
            values[new], errors[new], found[new] = curves[:, ESTIMATE], curves[:, ERROR], True
            known[new] = np.where(known[new] > 0, known[new], self.rules.by_curves(curves))

        before = np.append(0.0, np.cumsum(standard.weights))
        shares = (before[merging.last + 1] - before[merging.first]) * (merging.first == np.arange(bands))
        result, rows = Estimates(np.full(wanted.shape, np.nan), np.full(wanted.shape, np.nan), remark), (cell, time)
        result.value[rows] = np.where(sound, (shares * values[at]).sum(axis=1), np.nan)[:, None]
        result.error[rows] = np.where(sound, np.linalg.norm(shares * errors[at], axis=1), np.nan)[:, None]
        result.remark[rows] = _remarks(standard, merging, faults, self.rules)[:, None]
        return result

    def _of_each_merger(self, faults: Callable[[Counts], Positions], most: int) -> Positions:
        """By first band and further bands."""
        mergers = [(first, first + further + 1) for first in range(self.block.bands) for further in range(most + 1)]
        each = np.array([faults(self.counts.of_ages(*bands)).astype(np.int8) for bands in mergers])
        return each.reshape(self.block.bands, most + 1, *each.shape[1:])
