"""Families that share the kernels: H_E = Λ(y, s)·e^c and t·h_E = k·λ(y, s)·e^c, with y, c and k linear predictors."""

import copy
from abc import abstractmethod
from functools import cached_property, partial

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards.clusters.packed_rows import PackedClusterRows
from fasthaz._hazards.family import Family
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.parameters import Logarithm
from fasthaz._hazards.slots import Kernel, SlottedExcess
from fasthaz._parts import Array
from fasthaz_kernels import survival
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import Terms
from fasthaz_kernels.likelihood import C, K, S, Y, log_likelihood
from fasthaz_kernels.ranks.sweep import Progress


class PredictorFamily(Family, SlottedExcess):
    likelihood, cluster_rows = PackedLikelihood, PackedClusterRows
    level_predictor = C  # What is added to it is added to the log hazard.
    has_offset = False  # The last column is added so. Only `table` knows, which is enough for ranks.
    standard: Terms  # The kernel's Λ and λ.

    def kernel(self) -> Kernel:
        return partial(log_likelihood, self.standard)

    @abstractmethod
    def coefficients(self, thetas: Array) -> Array:
        """The kernel's, for each row of θ."""

    @cached_property
    def _layout(self) -> np.ndarray:
        """The slots as three arrays: predictor, column and basis."""
        return np.array(self.slots).T

    def bases(self, log_times: Array) -> Array:
        return np.column_stack([np.ones_like(log_times), *self.basis(log_times)])

    def basis_by_slot(self, log_times: Array) -> Array:
        """Each slot's function of time, of shape (times, slots)."""
        return np.asarray(self.bases(log_times)[:, self._layout[2]])

    def table(self, theta: Array) -> Array:
        """The kernel's coefficients by predictor, column and basis."""
        table = np.zeros((6, 1 + len(self.columns.names), 1 + self._layout[2].max()))
        table[tuple(self._layout)] = self.linearise(theta)[0]
        table[self.level_predictor, -1, 0] += self.has_offset
        return table

    def _logarithm(self, theta: Array, x: Array, log_time: Array, of_hazard: bool) -> Logarithm:
        (coefficients, jacobian, _), predictor = self.linearise(theta), self._layout[0]
        data = x[self._layout[1]] * self.basis_by_slot(log_time).T  # (slots, rows)
        y, c, k = (np.einsum("s,sn->n", coefficients * (predictor == which), data) for which in (Y, C, K))
        terms = standard.evaluate(self.standard, y, float(coefficients[predictor == S].sum()))
        hazard, cumulative = terms[standard.HAZARD], terms[standard.CUMULATIVE]

        def gradient() -> Array:
            by = np.zeros((6, len(y)))
            if of_hazard:
                by[Y], by[C], by[K], by[S] = terms[standard.PSI_Y], 1.0, 1 / k, terms[standard.PSI_S]
            else:
                by[Y], by[C], by[S] = hazard / cumulative, 1.0, terms[standard.CUMULATIVE_S] / cumulative
            return np.asarray(jacobian.T @ (by[predictor] * data))

        if of_hazard:
            return Logarithm(c + terms[standard.SHIFT] - log_time + np.log(np.abs(k) * hazard), gradient, np.sign(k))
        return Logarithm(c + terms[standard.SHIFT] + np.log(cumulative), gradient)

    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return self._logarithm(theta, x, log_time, True)

    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        return self._logarithm(theta, x, log_time, False)

    def survival_sums(self, thetas: Array, blocks: Array, log_times: Array, gradient: bool) -> Array:
        basis, (predictor, column, _) = self.basis_by_slot(log_times), self._layout
        # 0/1 matrices that add up each predictor's slots by column.
        of_y, of_c, of_s = (np.eye(blocks.shape[1])[column] * (predictor == which)[:, None] for which in (Y, C, S))
        settings = (self.coefficients(thetas)[:, None, :] * basis).reshape(-1, len(self.slots))
        y, c, s = (np.ascontiguousarray(settings @ adder) for adder in (of_y, of_c, of_s[:, 0]))
        sums = survival.survival_sums(self.standard, blocks, y, c, s, gradient)
        alive, dead = (sums[:, which].reshape(len(thetas), -1) for which in (survival.SURVIVAL, survival.FAILURE))
        everyone = alive + dead
        if gradient:
            by_slot = sums[:, survival.FIRST_PAIR :: 2] @ of_y.T + sums[:, survival.FIRST_PAIR + 1 :: 2] @ of_c.T
            by_slot += np.outer(sums[:, survival.SHAPE], of_s[:, 0])
            alive = np.vstack([alive, ((by_slot * basis) @ self.linearise(thetas[0])[1]).T])
        return np.array([alive, np.broadcast_to(everyone, alive.shape)])

    def linear(self, coefficients: Array, values: Values, timeline: Timeline) -> Array:
        """A predictor, column by column, so that equal rows give equal bits. A matrix product does not promise that."""
        result = np.full(len(timeline.exits), coefficients[0])
        for j in np.flatnonzero(coefficients[1:]):
            result += (values[j] - self.columns.centre[j]) * (coefficients[j + 1] / self.columns.scale[j])
        return result

    def offset_ranks(self, theta: Array, values: Values, timeline: Timeline, progress: Progress) -> Array:
        twin = copy.copy(self)
        twin.columns, twin.used, twin.has_offset = self.columns.with_offset(), [*self.used, len(values) - 1], True
        return twin.ranks(theta, values, timeline, progress)
