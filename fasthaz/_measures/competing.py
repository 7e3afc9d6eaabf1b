"""Measures in the real world, where other causes compete: each patient's expected survival times their net survival."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fasthaz._cohort import join
from fasthaz._cohort.patients import Patients
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.intervals import Uncertainty
from fasthaz._parts import Array
from fasthaz_kernels import lexis
from fasthaz_kernels.blocks import fill_row, pack

_STEPS = 160


class Competing:
    """One group's integrals over time. Each step takes the exact fall in expected survival, and S_E at its middle."""

    def __init__(self, uncertainty: Uncertainty, table: LifeTable, patients: Patients, times: Array) -> None:
        estimate = self.estimate = uncertainty.estimate
        self.uncertainty, self.paths, self.size = uncertainty, join.paths(table, patients), len(patients)
        self.values = estimate.values(patients.frame, with_correction=True)
        self.shares = patients.frequency / patients.frequency.sum()
        self.blocks = pack(
            [(1.0, 0.0, 1.0), *zip(self.values, estimate.centre, estimate.scale, strict=True)], self.size
        )
        # Shortest near 0, where net survival bends most.
        self.grid = np.unique([*times, *times.max() * np.linspace(0, 1, _STEPS + 1) ** 2])
        self.ends = np.searchsorted(self.grid, times)

    def _expected(self, theta: Array) -> Callable[[float], Array]:
        """Each patient's share of the group, times their chance of surviving other causes."""
        hazard = self.estimate.hazard
        mean, scale = hazard.frailty(theta, hazard.columns.x(self.values, np.arange(self.size)))

        def expected(time: float) -> Array:
            cumhaz = lexis.integrate(*self.paths, time)[lexis.CUMULATIVE]
            return np.asarray(self.shares * np.exp(-mean * (np.log1p(scale * cumhaz) / scale if scale > 0 else cumhaz)))

        return expected

    def _net(self, weights: Array, time: float) -> Array:
        """Σ weight·S_E(time), as a quantity."""
        if time == 0:
            return self.uncertainty.constant(weights.sum())
        fill_row(self.blocks, 0, weights)
        return np.asarray(self.uncertainty.survival_sums(self.blocks, np.array([time]))[0])

    def _accumulated(self, steps: list[Array]) -> Array:
        return np.cumsum(np.hstack([self.uncertainty.constant(0.0), *steps]), axis=1)[:, self.ends]

    def _crude(self, theta: Array) -> Array:
        expected, steps = self._expected(theta), []
        before = self.shares
        for start, end in pairwise(self.grid):
            after = expected(end)
            steps.append(self._net(before - after, (start + end) / 2))
            before = after
        other, alive = self._accumulated(steps), np.hstack([self._net(expected(t), t) for t in self.grid[self.ends]])
        return np.hstack([(self.uncertainty.constant(1.0) - alive - other) * (self.grid[self.ends] > 0), other])

    def _lost(self, theta: Array) -> Array:
        expected, steps = self._expected(theta), []
        for start, end in pairwise(self.grid):
            weights = (end - start) * expected((start + end) / 2)
            steps.append(self.uncertainty.constant(weights.sum()) - self._net(weights, (start + end) / 2))
        return self._accumulated(steps)

    def _with_correction(self, measure: Callable[[Array], Array]) -> Array:
        """Add the uncertainty of a correction, which reaches the measure through the expected survival alone."""
        theta, thetas = self.estimate.theta, self.uncertainty.thetas
        quantity = measure(theta)
        for j in range(self.estimate.excess.size, len(theta)):
            slope = (measure(theta + 1e-6 * (np.arange(len(theta)) == j))[0] - quantity[0]) / 1e-6
            quantity += np.outer(
                np.arange(len(theta) + 1) == j + 1 if thetas is None else thetas[:, j] - theta[j], slope
            )
        return quantity

    def crude_probabilities(self) -> Array:
        """Of death from the disease at each time, then from other causes."""
        return self._with_correction(self._crude)

    def years_lost(self) -> Array:
        return self._with_correction(self._lost)
