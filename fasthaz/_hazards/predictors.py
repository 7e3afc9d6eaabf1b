"""Families that share the kernels: H_E = Λ(y, s)·e^c and t·h_E = k·λ(y, s)·e^c, with y, c and k linear predictors."""

import copy
from abc import abstractmethod
from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Designed, Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards.family import Family
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.parameters import Logarithm
from fasthaz._hazards.slots import SlottedExcess
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels import survival
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.predictors import PREDICTORS, C, K, S, Y
from fasthaz_kernels.ranks.sweep import Progress


class PredictorFamily(Family, SlottedExcess):
    level_predictor = C  # What is added to this predictor is added to the log hazard.
    _has_offset = False  # Whether the last column is added so. Only `table` knows, which is enough for ranks.

    def likelihood(self, designed: Parts[Designed], hazard: TotalHazard) -> PackedLikelihood:
        return PackedLikelihood(designed, hazard)

    @abstractmethod
    def coefficients(self, thetas: Array) -> Array:
        """Return the kernel's coefficients, for each row of θ."""

    @abstractmethod
    def ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array: ...

    @cached_property
    def _layout(self) -> np.ndarray:
        """The slots as three arrays: predictor, column and basis."""
        return np.array(self.slots).T

    def bases(self, log_times: Array) -> Array:
        """Return the constant and each function of time, of shape (times, functions)."""
        return np.column_stack([np.ones_like(log_times), *self.basis(log_times)])

    def basis_by_slot(self, log_times: Array) -> Array:
        """Return each slot's function of time, of shape (times, slots)."""
        return np.asarray(self.bases(log_times)[:, self._layout[2]])

    def table(self, theta: Array) -> Array:
        """Return the kernel's coefficients by predictor, column and basis."""
        table = np.zeros((PREDICTORS, 1 + len(self.columns.names), 1 + self._layout[2].max()))
        table[tuple(self._layout)] = self.linearise(theta)[0]
        if self._has_offset:
            table[self.level_predictor, -1, 0] += 1.0
        return table

    def _logarithm(self, theta: Array, x: Array, log_time: Array, of_hazard: bool) -> Logarithm:
        coefficients, jacobian = self.linearise(theta)
        predictor, column, _ = self._layout
        data = x[column] * self.basis_by_slot(log_time).T  # Its shape is (slots, rows).
        y, c, k = (np.einsum("s,sn->n", coefficients * (predictor == which), data) for which in (Y, C, K))
        terms = standard.evaluate(self.standard, y, float(coefficients[predictor == S].sum()))
        hazard, cumulative = terms[standard.HAZARD], terms[standard.CUMULATIVE]

        def gradient() -> Array:
            by = np.zeros((S + 1, len(y)))
            by[C] = 1.0
            if of_hazard:
                by[Y] = terms[standard.PSI_Y]
                by[K] = 1 / np.where(k == 0, np.inf, k)  # A hazard that is held at 0 has no gradient.
                by[S] = terms[standard.PSI_S]
            else:
                by[Y] = hazard / cumulative
                by[S] = terms[standard.CUMULATIVE_S] / cumulative
            return np.asarray(jacobian.T @ (by[predictor] * data))

        log_scale = c + terms[standard.SHIFT]
        if not of_hazard:
            return Logarithm(log_scale + np.log(cumulative), gradient)
        with np.errstate(divide="ignore"):
            return Logarithm(log_scale - log_time + np.log(np.abs(k) * hazard), gradient, np.where(k < 0, -1.0, 1.0))

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return self._logarithm(theta, x, log_time, of_hazard=True)

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return self._logarithm(theta, x, log_time, of_hazard=False)

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        basis = self.basis_by_slot(log_times)
        predictor, column, _ = self._layout
        # These 0/1 matrices add up each predictor's slots by column.
        of_y, of_c, of_s = (np.eye(blocks.shape[1])[column] * (predictor == which)[:, None] for which in (Y, C, S))
        at_times = (self.coefficients(thetas)[:, None, :] * basis).reshape(-1, len(self.slots))
        y, c, s = (np.ascontiguousarray(at_times @ adder) for adder in (of_y, of_c, of_s[:, 0]))
        sums = survival.survival_sums(self.standard, blocks, y, c, s, gradient)

        alive = sums[:, survival.SURVIVAL].reshape(len(thetas), -1)
        everyone = alive + sums[:, survival.FAILURE].reshape(len(thetas), -1)
        if gradient:
            by_slot = sums[:, survival.FIRST_PAIR :: 2] @ of_y.T + sums[:, survival.FIRST_PAIR + 1 :: 2] @ of_c.T
            by_slot += np.outer(sums[:, survival.SHAPE], of_s[:, 0])
            alive = np.vstack([alive, ((by_slot * basis) @ self.linearise(thetas[0])[1]).T])
        return np.array([alive, np.broadcast_to(everyone, alive.shape)])

    def linear(self, coefficients: Array, values: Values, timeline: Timeline) -> Array:
        """Return a predictor for every row, with equal bits for equal rows. A matrix product does not promise that."""
        result = np.full(len(timeline.exits), coefficients[0])
        for j in np.flatnonzero(coefficients[1:]):
            result += (values[j] - self.columns.centre[j]) * (coefficients[j + 1] / self.columns.scale[j])
        return result

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        self.linearise(theta)  # The copy must share a coefficient map that was made without the offset.
        with_offset = copy.copy(self)
        with_offset.columns = self.columns.with_offset()
        with_offset.used = [*self.used, len(values) - 1]
        with_offset._has_offset = True
        return with_offset.ranks(theta, values, timeline, progress)
