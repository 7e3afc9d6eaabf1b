"""The log-likelihood of families with linear predictors: patients packed in blocks, for the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Point, side_by_side
from fasthaz._hazards.slots import Curvature, Kernel, Slot, SlottedExcess
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, Piece
from fasthaz_kernels import likelihood
from fasthaz_kernels.blocks import new_blocks, pack
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.threads import for_each

Key = tuple[int, int]  # A design column and a basis function of time.
_LARGEST_ENTRY_HAZARD = 1e7
_STRETCH = 1 << 15  # Rows packed at once, so that what is computed for them stays in the cache.


@dataclass(frozen=True)
class Packed(Piece):
    """Kernel data. Delayed entry is a second set of rows: censored at entry, and subtracted."""

    patients: Patients
    exits: Array
    entries: Array | None
    constant: float  # −Σ δ·log t, which the kernel leaves out.


def _excess(hazard: TotalHazard) -> SlottedExcess:
    return cast(SlottedExcess, hazard.excess)


def _slots(hazard: TotalHazard) -> list[Slot]:
    return _excess(hazard).slots + ([] if hazard.correction is None else hazard.correction.slots)


def _linearise(hazard: TotalHazard, theta: Array) -> tuple[Array, Array, Curvature]:
    if hazard.correction is None:
        return _excess(hazard).linearise(theta)
    own, others = hazard.split(theta)
    first, second = _excess(hazard).linearise(own), hazard.correction.linearise(others)
    return (
        np.concatenate([first[0], second[0]]),
        side_by_side(first[1], second[1]),
        lambda score: side_by_side(first[2](score[: len(first[0])]), second[2](score[len(first[0]) :])),
    )


def _blocks(
    hazard: TotalHazard, keys: Sequence[Key], values: Values, time: Array, head: list[Array | float]
) -> tuple[Array, float]:
    """Blocks of the weight, the deaths, t·h_P, each key, and any ΔH; and Σ δ·log t. `head` holds h_P for t·h_P."""
    centre, scale, starts = hazard.columns.centre, hazard.columns.scale, range(0, len(time), _STRETCH)
    out, sums = new_blocks(len(time), len(head) + len(keys)), np.zeros(len(starts))

    def fill(first: int) -> None:
        some = slice(first, first + _STRETCH)
        weights, died, rate, *cumhaz = (row[some] if isinstance(row, np.ndarray) else row for row in head)
        log_time, deaths = np.log(time[some]), died * weights
        rows: list[tuple[np.ndarray | float, float, float]] = [
            (r, 0.0, 1.0) for r in (weights, deaths, rate * time[some])
        ]
        bases = _excess(hazard).basis(log_time)
        for column, basis in keys:
            if column == 0:
                rows.append((bases[basis - 1], 0.0, 1.0))
            elif basis == 0:
                rows.append((values[column - 1][some], centre[column - 1], scale[column - 1]))
            else:
                rows.append(
                    ((values[column - 1][some] - centre[column - 1]) * bases[basis - 1], 0.0, scale[column - 1])
                )
        pack([*rows, *((row, 0.0, 1.0) for row in cumhaz)], len(log_time), 2, out[first // BLOCK : some.stop // BLOCK])
        sums[first // _STRETCH] = np.sum(log_time * deaths)

    for_each(fill, starts)
    return out, float(sums.sum())


def _pack(designed: Designed, hazard: TotalHazard, keys: Sequence[Key]) -> Packed:
    patients, values = designed
    weights, before, entries = patients.weights, patients.cumhaz_before, None
    head: list[Array | float] = [1.0 if weights is None else weights, patients.event]
    head.append(0.0 if patients.rate is None else patients.rate)
    if hazard.correction is not None and patients.cumhaz is not None:
        head.append(patients.cumhaz_since_diagnosis)
    if patients.entry is not None and (late := np.flatnonzero(patients.entry > 0)).size:
        late_head = [1.0 if weights is None else weights[late], 0.0, 0.0, 0.0 if before is None else before[late]]
        entries = _blocks(hazard, keys, [x[late] for x in values], patients.entry[late], late_head[: len(head)])[0]
    exits, log_times = _blocks(hazard, keys, values, patients.time, head)
    return Packed(patients, exits, entries, -log_times)


def _sums(packed: Packed, kernel: Kernel, columns: likelihood.Columns, coefficients: Array) -> Array:
    """The kernel's sums, and last the size of what was subtracted for delayed entry."""
    sums = np.concatenate([kernel(packed.exits, columns, coefficients), [0.0]])
    sums[0] += packed.constant
    if packed.entries is not None:
        subtracted = kernel(packed.entries, columns, coefficients)
        sums[:-1] -= subtracted
        sums[-1] = abs(subtracted[0])
    return sums


def _scores(
    packed: Packed, kernel: Kernel, columns: likelihood.Columns, coefficients: Array, jacobian: Array
) -> tuple[Patients, Array]:
    def by_slot(data: Array, size: int) -> Array:
        by_predictor = np.empty((len(columns), len(data), data.shape[2]))
        kernel(data, columns, coefficients, by_predictor)
        pairs = [(by_predictor[which], row) for which, rows in enumerate(columns) for row in rows]
        return np.array([(by if row == likelihood.ONES else by * data[:, row]).ravel()[:size] for by, row in pairs])

    scores = by_slot(packed.exits, len(packed.patients))
    if packed.entries is not None:
        late = np.flatnonzero(packed.patients.start > 0)
        scores[:, late] -= by_slot(packed.entries, len(late))
    return packed.patients, jacobian.T @ scores


class PackedLikelihood(Likelihood):
    def __init__(self, designed: Parts[Designed], hazard: TotalHazard) -> None:
        super().__init__(designed, hazard)
        keys = sorted({(slot.column, slot.basis) for slot in _slots(hazard)} - {(0, 0)})
        self._row = {(0, 0): likelihood.ONES} | {key: likelihood.FIRST_COLUMN + k for k, key in enumerate(keys)}
        self.packed = designed.derive(_pack, hazard, keys)

    @cached_property
    def _products(self) -> Array:
        rows = tuple(self._row.values())
        return np.asarray(self.packed.total(lambda packed: likelihood.cross_products(packed.exits, rows)))

    def size(self) -> tuple[float, float]:
        return float(self._products[0, 0, 0]), float(self._products[1, 0, 0])

    def _moments(self, slots: Sequence[Slot]) -> Array:
        order = {key: k for k, key in enumerate(self._row)}
        at = np.array([order[slot.column, slot.basis] for slot in slots])
        return np.asarray(self._products[0][at[:, None], at] / self._products[0, 0, 0])

    def column_products(self, chosen: list[int]) -> Array:
        return self._moments([Slot(0), *(Slot(0, j + 1) for j in chosen)])

    def metric(self, hazard: TotalHazard) -> Array:
        blocks = []
        for part in filter(None, (_excess(hazard), hazard.correction)):
            predictors = np.array([slot.predictor for slot in part.slots])
            blocks.append(part.metric(self._moments(part.slots) * (predictors[:, None] == predictors)))
        return blocks[0] if len(blocks) == 1 else side_by_side(*blocks)

    def kernel_columns(self, hazard: TotalHazard) -> likelihood.Columns:
        rows = [(slot.predictor, self._row[slot.column, slot.basis]) for slot in _slots(hazard)]
        return tuple(
            tuple(row for predictor, row in rows if predictor == which) for which in _excess(hazard).predictors
        )

    def function(self, hazard: TotalHazard) -> Function:
        columns, kernel = self.kernel_columns(hazard), _excess(hazard).kernel()

        def at(theta: Array) -> Point:
            with np.errstate(all="ignore"):
                coefficients, jacobian, curvature = _linearise(hazard, theta)
                sums, size = self.packed.total(_sums, kernel, columns, coefficients), len(coefficients)
                score = sums[1 : 1 + size]
                hessian = jacobian.T @ sums[1 + size : -1].reshape(size, size) @ jacobian + curvature(score)
                # H(exit) − H(entry) is rounding noise once both are huge, and noise makes false maxima.
                sound = sums[-1] == 0 or sums[-1] < _LARGEST_ENTRY_HAZARD * self.size()[0]
                sound = sound and abs(sums[0]) + np.abs(hessian).max() < 1e100
                return Point(theta, float(sums[0]) if sound else -np.inf, score @ jacobian, hessian)

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        coefficients, jacobian, _ = _linearise(hazard, theta)
        return self.packed.derive(
            _scores, _excess(hazard).kernel(), self.kernel_columns(hazard), coefficients, jacobian
        )
