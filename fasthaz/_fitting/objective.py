"""The log-likelihood of a set of patients, as a function of any specification's working coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.form import Slot
from fasthaz._fitting.specification import Specification
from fasthaz._parts import Array, Parts, Piece, weighted_sum
from fasthaz_kernels import likelihood
from fasthaz_kernels.baselines.standard import Terms
from fasthaz_kernels.blocks import pack

Evaluation = tuple[float, Array, Array]
Key = tuple[int, int]  # A design column and a basis function of time.
_LARGEST_ENTRY_HAZARD = 1e7


@dataclass(frozen=True)
class Packed(Piece):
    """Kernel data. Delayed entry is a second set of rows: censored at entry, and subtracted."""

    patients: Patients
    exits: Array
    entries: Array | None
    constant: float  # −Σ δ·log t, which the kernel leaves out.


def pack_rows(spec: Specification, keys: Sequence[Key], values: list[Any], log_time: Array, head: list[Any]) -> Array:
    """Blocks that start with the rows `head[:3]`, hold a row for each key, and end with `head[3:]`."""
    columns, bases = spec.columns, spec.hazard.basis(log_time)
    rows = [(row, 0.0, 1.0) for row in head[:3]]
    for column, basis in keys:
        if column == 0:
            rows.append((bases[basis - 1], 0.0, 1.0))
        elif basis == 0:
            rows.append((values[column - 1], columns.centre[column - 1], columns.scale[column - 1]))
        else:
            rows.append(
                ((values[column - 1] - columns.centre[column - 1]) * bases[basis - 1], 0.0, columns.scale[column - 1])
            )
    return pack([*rows, *((row, 0.0, 1.0) for row in head[3:])], len(log_time), weight_rows=2)


def _pack(designed: Designed, spec: Specification, keys: Sequence[Key]) -> Packed:
    patients, values = designed
    weights, before = patients.weights, patients.cumhaz_before
    deaths = patients.event if weights is None else patients.event * weights
    head = [
        1.0 if weights is None else weights,
        deaths,
        0.0 if patients.rate is None else patients.rate * patients.time,
    ]
    if spec.correction is not None and patients.cumhaz is not None:
        head.append(patients.cumhaz if before is None else patients.cumhaz + before)
    log_time = np.log(patients.time)
    entries = None
    if patients.entry is not None and (late := np.flatnonzero(patients.entry > 0)).size:
        late_head = [1.0 if weights is None else weights[late], 0.0, 0.0, 0.0 if before is None else before[late]]
        late_values = [column[late] for column in values]
        entries = pack_rows(spec, keys, late_values, np.log(patients.entry[late]), late_head[: len(head)])
    return Packed(patients, pack_rows(spec, keys, values, log_time, head), entries, -weighted_sum(log_time, deaths))


def _sums(packed: Packed, terms: Terms, columns: likelihood.Columns, coefficients: Array) -> Array:
    """The kernel's sums, and last the size of what was subtracted for delayed entry."""
    sums = np.append(likelihood.log_likelihood(terms, packed.exits, columns, coefficients), 0.0)
    sums[0] += packed.constant
    if packed.entries is not None:
        subtracted = likelihood.log_likelihood(terms, packed.entries, columns, coefficients)
        sums[:-1] -= subtracted
        sums[-1] = abs(subtracted[0])
    return sums


class Objective:
    """Patients packed for a specification. It also serves those that need no other columns, such as nested ones."""

    def __init__(self, designed: Parts[Designed], spec: Specification) -> None:
        self.keys = sorted({(slot.column, slot.basis) for slot in spec.slots} - {(0, 0)})
        self._row = {(0, 0): likelihood.ONES} | {key: likelihood.FIRST_COLUMN + k for k, key in enumerate(self.keys)}
        self.parts = designed.derive(_pack, spec, self.keys)

    @cached_property
    def _products(self) -> Array:
        rows = tuple(self._row.values())
        return np.asarray(self.parts.total(lambda packed: likelihood.cross_products(packed.exits, rows)))

    @property
    def patients(self) -> float:
        return float(self._products[0, 0, 0])

    @property
    def deaths(self) -> float:
        return float(self._products[1, 0, 0])

    def moments(self, slots: Sequence[Slot], among_deaths: bool = False) -> Array:
        """The mean products of the slots' data."""
        order = {key: k for k, key in enumerate(self._row)}
        at = [order[slot.column, slot.basis] for slot in slots]
        products: Array = self._products[int(among_deaths)]
        return products[at][:, at] / float(products[0, 0])

    def kernel_columns(self, spec: Specification) -> likelihood.Columns:
        rows = [(slot.predictor, self._row[slot.column, slot.basis]) for slot in spec.slots]
        return tuple(tuple(row for predictor, row in rows if predictor == which) for which in range(6))

    def function(self, spec: Specification) -> "LogLikelihood":
        return LogLikelihood(self, spec)


class LogLikelihood:
    def __init__(self, objective: Objective, spec: Specification) -> None:
        self._objective, self._spec, self._columns = objective, spec, objective.kernel_columns(spec)

    def __call__(self, theta: Array) -> Evaluation:
        """The value, score and Hessian. The value is −∞ wherever any of them cannot be trusted."""
        with np.errstate(all="ignore"):
            coefficients, jacobian, curvature = self._spec.linearise(theta)
            sums = self._objective.parts.total(_sums, self._spec.hazard.terms, self._columns, coefficients)
            size = len(coefficients)
            score = sums[1 : 1 + size]
            hessian = jacobian.T @ sums[1 + size : -1].reshape(size, size) @ jacobian + curvature(score)
            # H(exit) − H(entry) is rounding noise once both are huge, and noise makes false maxima.
            sound = sums[-1] == 0 or sums[-1] < _LARGEST_ENTRY_HAZARD * self._objective.patients
            sound = sound and abs(sums[0]) + np.abs(hessian).max() < 1e100
            return float(sums[0]) if sound else -np.inf, score @ jacobian, hessian
