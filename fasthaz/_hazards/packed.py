"""The log-likelihood of families with linear predictors, on the kernels."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.likelihood import LARGEST_SOUND, Function, Likelihood
from fasthaz._hazards.packing import Layout, Packed, pack_cohort
from fasthaz._hazards.parameters import Point, side_by_side
from fasthaz._hazards.slots import Slot, Slotted, SlottedExcess, stacked
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels import coordinates, cure, likelihood, passes, rounded, search
from fasthaz_kernels.baselines.standard import Terms, address_of
from fasthaz_kernels.coordinates import CoefficientMap
from fasthaz_kernels.predictors import FIRST_COLUMN, ONES, PREDICTORS, K
from fasthaz_kernels.threads import in_parallel

# For each patient. Past it H_E(exit) − H_E(entry) is rounding noise, and noise makes false maxima.
LARGEST_ENTRY_HAZARD = 1e7
_EXACT_FORMULAS = {None: likelihood.WITHOUT_CURE, "mixture": cure.MIXTURE, "nonmixture": cure.NONMIXTURE}


class Kernel(NamedTuple):
    """A formula of the kernels, bound to a baseline and to the data rows that one model's coefficients multiply."""

    formula: passes.Formula
    standard: Terms
    columns: passes.Columns

    def __call__(self, data: Array, coefficients: Array, *scores: Array) -> Array:
        return passes.log_likelihood(self.formula, self.standard, data, self.columns, coefficients, *scores)


class Compiled(NamedTuple):
    """One model as the kernels take it."""

    exact: Kernel
    rounded: Kernel
    mapping: CoefficientMap


def _slotted_parts(hazard: TotalHazard) -> list[Slotted]:
    excess = cast(SlottedExcess, hazard.excess)
    return [excess] if hazard.correction is None else [excess, hazard.correction]


def _sums(packed: Packed, model: Compiled, coefficients: Array) -> Array:
    """Return the kernels' sums, followed by the size of what was subtracted for delayed entry."""
    sums = np.append(model.exact(packed.exits, coefficients), 0.0)
    sums[0] += packed.constant
    if len(packed.rounded_deaths):
        sums[:-1] += model.rounded(packed.rounded_deaths, coefficients)
    if len(packed.entries):
        subtracted = model.exact(packed.entries, coefficients)
        sums[:-1] -= subtracted
        sums[-1] = abs(subtracted[0])
    return sums


def _scores_by_slot(kernel: Kernel, data: Array, coefficients: Array, size: int) -> Array:
    by_predictor = np.empty((PREDICTORS, len(data), data.shape[2]))
    kernel(data, coefficients, by_predictor)
    result = []
    for derivative, rows in zip(by_predictor, kernel.columns, strict=True):
        result += [(derivative if row == ONES else derivative * data[:, row]).ravel()[:size] for row in rows]
    return np.array(result)


def _scores(packed: Packed, model: Compiled, coefficients: Array, jacobian: Array) -> tuple[Patients, Array]:
    patients = packed.patients
    if len(packed.rounded_deaths):
        is_rounded = patients.is_rounded
        count = int(is_rounded.sum())
        scores = np.empty((len(coefficients), len(patients)))
        scores[:, is_rounded] = _scores_by_slot(model.rounded, packed.rounded_deaths, coefficients, count)
        scores[:, ~is_rounded] = _scores_by_slot(model.exact, packed.exits, coefficients, len(patients) - count)
    else:
        scores = _scores_by_slot(model.exact, packed.exits, coefficients, len(patients))
    if len(packed.entries):
        late = np.flatnonzero(patients.start > 0)
        scores[:, late] -= _scores_by_slot(model.exact, packed.entries, coefficients, len(late))
    return patients, jacobian.T @ scores


def _cross_products(packed: Packed, rows: tuple[int, ...]) -> Array:
    products = passes.cross_products(packed.exits, rows)
    return products + passes.cross_products(packed.rounded_deaths, rows) if len(packed.rounded_deaths) else products


def _as_matrices(points: Sequence[Point], size: int) -> Array:
    matrices = np.empty((len(points), search.HESSIAN + size, size))
    for matrix, point in zip(matrices, points, strict=True):
        matrix[search.THETA] = point.theta
        matrix[search.VALUE] = point.value
        matrix[search.HESSIAN :] = point.hessian
    return matrices


class PackedLikelihood(Likelihood):
    """Patients packed in blocks, with a row for every product of a column and a function of time that is used."""

    def __init__(self, designed: Parts[Designed], hazard: TotalHazard) -> None:
        super().__init__(designed, hazard)
        slots = [slot for part in _slotted_parts(hazard) for slot in part.slots]
        keys = sorted({(slot.column, slot.basis) for slot in slots} - {(0, 0)})
        slope_keys = sorted({(slot.column, slot.basis) for slot in slots if slot.predictor == K})
        self._row = {(0, 0): ONES} | {key: FIRST_COLUMN + k for k, key in enumerate(keys)}
        self._row_of_rise = {key: FIRST_COLUMN + len(keys) + k for k, key in enumerate(slope_keys)}
        self._position = {key: k for k, key in enumerate(self._row)}
        self._compiled: dict[Hashable, Compiled] = {}
        basis = cast(SlottedExcess, hazard.excess).basis
        layout = Layout(hazard.columns, basis, keys, slope_keys, hazard.correction is not None)
        self.packed = designed.derive(pack_cohort, layout)

    @cached_property
    def _products(self) -> Array:
        return np.asarray(self.packed.total(_cross_products, tuple(self._row.values())))

    def size(self) -> tuple[float, float]:
        return float(self._products[0, 0, 0]), float(self._products[1, 0, 0])

    def _moments(self, slots: Sequence[Slot]) -> Array:
        at = [self._position[slot.column, slot.basis] for slot in slots]
        return np.asarray(self._products[0].take(at, 0).take(at, 1) / self._products[0, 0, 0])

    def column_products(self, chosen: list[int]) -> Array:
        return self._moments([Slot(0), *(Slot(0, j + 1) for j in chosen)])

    def metric(self, hazard: TotalHazard) -> Array:
        blocks = []
        for part in _slotted_parts(hazard):
            predictors = np.array([slot.predictor for slot in part.slots])
            blocks.append(part.metric(self._moments(part.slots) * (predictors[:, None] == predictors)))
        return blocks[0] if len(blocks) == 1 else side_by_side(*blocks)

    def compiled(self, hazard: TotalHazard) -> Compiled:
        """Return this hazard, or one nested in it, as the kernels take it."""
        if hazard.key in self._compiled:
            return self._compiled[hazard.key]
        excess = cast(SlottedExcess, hazard.excess)
        exact_rows: list[tuple[int, ...]] = [()] * PREDICTORS
        rises: tuple[int, ...] = ()
        for part in _slotted_parts(hazard):
            for predictor, column, basis in part.slots:
                exact_rows[predictor] += (self._row[column, basis],)
                if predictor == K:
                    rises += (self._row_of_rise[column, basis],)
        rounded_rows = (*exact_rows[:K], rises, *exact_rows[K + 1 :])
        mapping = excess.coefficient_map
        if hazard.correction is not None:
            mapping = stacked(mapping, hazard.correction.coefficient_map)
        result = self._compiled[hazard.key] = Compiled(
            Kernel(_EXACT_FORMULAS[excess.cure], excess.standard, tuple(exact_rows)),
            Kernel(rounded.FORMULAS[excess.cure, hazard.correction is not None], excess.standard, rounded_rows),
            mapping,
        )
        return result

    def function(self, hazard: TotalHazard) -> Function:
        model = self.compiled(hazard)
        baseline = address_of(model.exact.standard)

        def at(theta: Array) -> Point:
            theta = np.ascontiguousarray(theta)
            coefficients = coordinates.linearise(baseline, model.mapping, theta).coefficients
            with np.errstate(all="ignore"):
                sums = self.packed.total(_sums, model, coefficients)
            count = len(coefficients)
            score, hessian = coordinates.chain(
                baseline, model.mapping, theta, sums[1 : 1 + count], sums[1 + count : -1]
            )
            is_sound = sums[-1] == 0 or sums[-1] < LARGEST_ENTRY_HAZARD * self.size()[0]
            is_sound = is_sound and abs(sums[0]) < LARGEST_SOUND and np.abs(hessian).max() < LARGEST_SOUND
            return Point(theta, float(sums[0]) if is_sound else -np.inf, score, hessian)

        return at

    def scores(self, hazard: TotalHazard, theta: Array) -> Parts[tuple[Patients, Array]]:
        model = self.compiled(hazard)
        at = coordinates.linearise(address_of(model.exact.standard), model.mapping, np.ascontiguousarray(theta))
        return self.packed.derive(_scores, model, at.coefficients, at.jacobian)

    def search(
        self, hazard: TotalHazard, starts: Sequence[Array], settings: search.Settings, known: Sequence[Point]
    ) -> tuple[list[Point], Array]:
        """Run the compiled search from each start. Return where each ends, and where one more Newton step would."""
        model = self.compiled(hazard)
        packed = self.packed.whole("The compiled search")
        largest = LARGEST_ENTRY_HAZARD * self.size()[0] if len(packed.entries) else np.inf
        data = search.Data(packed.exits, packed.rounded_deaths, packed.entries, packed.constant, largest)
        exact = passes.plan_of(model.exact.formula, model.exact.columns)
        # With no rounded deaths their formula is never called, and need not be compiled.
        of_rounded = passes.plan_of(model.rounded.formula, model.rounded.columns) if len(data.rounded_deaths) else exact

        ends = np.zeros((len(starts), search.HESSIAN + hazard.size, hazard.size))
        ends[:, search.THETA] = np.minimum(np.maximum(starts, settings.lower), settings.upper)
        problem = address_of(model.exact.standard), model.mapping, data, exact, of_rounded, settings
        in_parallel(search.search, len(starts), *problem, _as_matrices(known, hazard.size), ends)
        values = ends[:, search.VALUE, 0].tolist()
        points = [
            Point(end[search.THETA], value, end[search.SCORE], end[search.HESSIAN :])
            for end, value in zip(ends, values, strict=True)
        ]
        return points, ends[:, search.TARGET]
