"""A whole model but for its parameter values: an excess hazard, and perhaps a correction."""

from functools import cached_property
from typing import Any

import numpy as np

from fasthaz._fitting.form import Columns, Curvature, Form
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._hazards.spline import SplineHazard
from fasthaz._parts import Array

Hazard = GeneralHazard | SplineHazard


class Specification(Form):
    def __init__(self, columns: Columns, hazard: Hazard, correction: Correction | None = None) -> None:
        self.columns, self.hazard, self.correction = columns, hazard, correction
        forms: list[Form] = [hazard] if correction is None else [hazard, correction]
        self.slots = [slot for form in forms for slot in form.slots]
        self.parameters = [parameter for form in forms for parameter in form.parameters]
        self.lower = np.concatenate([form.lower for form in forms])
        self.upper = np.concatenate([form.upper for form in forms])

    @cached_property
    def layout(self) -> Any:
        """The slots as three arrays: predictor, column and basis."""
        return np.array(self.slots).T

    def parts(self) -> dict[str, list[int]]:
        """The groups of design columns that must each be of full rank."""
        return self.hazard.parts() | ({} if self.correction is None else {"correction": self.correction.chosen})

    @property
    def key(self) -> tuple[Any, ...]:
        return (self.hazard.key, *self.parameters[self.hazard.size :])

    def simpler(self) -> list["Specification"]:
        result = [Specification(self.columns, hazard, self.correction) for hazard in self.hazard.simpler()]
        corrections = [] if self.correction is None else self.correction.simpler()
        return [*(Specification(self.columns, self.hazard, correction) for correction in corrections), *result]

    def limit(self) -> "Specification | None":
        limit = self.hazard.limit()
        return limit and Specification(self.columns, limit, self.correction)

    def embed(self, simpler: "Specification", theta: Array) -> Array:
        split, hazard = simpler.hazard.size, self.hazard
        first = theta[:split] if simpler.hazard is hazard else hazard.embed(simpler.hazard, theta[:split])
        return (
            first
            if self.correction is None
            else np.append(first, self.correction.embed(simpler.correction, theta[split:]))
        )

    def same_predictor(self) -> Any:
        return self.layout[0][:, None] == self.layout[0]

    def _each(self, method: str, rows: Array) -> Array:
        split = self.hazard.size
        result: Array = getattr(self.hazard, method)(rows[:, :split])
        return (
            result
            if self.correction is None
            else np.hstack([result, getattr(self.correction, method)(rows[:, split:])])
        )

    def coefficients(self, thetas: Array) -> Array:
        return self._each("coefficients", thetas)

    def working(self, naturals: Array) -> Array:
        return self._each("working", naturals)

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        if self.correction is None:
            return self.hazard.linearise(theta)
        split, slots = self.hazard.size, len(self.hazard.slots)
        first, second = self.hazard.linearise(theta[:split]), self.correction.linearise(theta[split:])
        return (
            np.concatenate([first[0], second[0]]),
            _side_by_side(first[1], second[1]),
            lambda score: _side_by_side(first[2](score[:slots]), second[2](score[slots:])),
        )

    def natural(self, theta: Array) -> tuple[Array, Array]:
        if self.correction is None:
            return self.hazard.natural(theta)
        first, second = (
            self.hazard.natural(theta[: self.hazard.size]),
            self.correction.natural(theta[self.hazard.size :]),
        )
        return np.concatenate([first[0], second[0]]), _side_by_side(first[1], second[1])

    def metric(self, moments: Array) -> Array:
        slots, moments = len(self.hazard.slots), moments * self.same_predictor()
        first = self.hazard.metric(moments[:slots, :slots])
        return (
            first if self.correction is None else _side_by_side(first, self.correction.metric(moments[slots:, slots:]))
        )

    def basis_by_slot(self, log_times: Array) -> Array:
        """Each slot's function of time, of shape (times, slots)."""
        result: Array = np.column_stack([np.ones_like(log_times), *self.hazard.basis(log_times)])[:, self.layout[2]]
        return result

    def coefficient_table(self, theta: Array) -> Array:
        """The kernel's coefficients by predictor, column and basis."""
        table = np.zeros((6, 1 + len(self.columns.names), 1 + self.layout[2].max()))
        table[tuple(self.layout)] = self.linearise(theta)[0]
        return table

    def by_column(self, predictor: int) -> Array:
        """The 0/1 matrix that adds up a predictor's slots by design column, the constant first."""
        predictors, columns, _ = self.layout
        return np.asarray(
            np.eye(1 + len(self.columns.names))[columns] * np.asarray(predictors == predictor, float)[:, None]
        )


def _side_by_side(first: Array, second: Array) -> Array:
    """A block-diagonal matrix. SciPy's takes longer than a pass over a small cohort."""
    result = np.zeros((len(first) + len(second), first.shape[1] + second.shape[1]))
    result[: len(first), : first.shape[1]], result[len(first) :, first.shape[1] :] = first, second
    return result
