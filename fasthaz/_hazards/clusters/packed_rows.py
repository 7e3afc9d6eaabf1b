"""The rows of some whole clusters, packed for the kernels of a family with linear predictors."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.clusters.rows import ClusterRows
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.slots import Curvature
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, Positions
from fasthaz_kernels import likelihood
from fasthaz_kernels.baselines.standard import address_of
from fasthaz_kernels.clusters import nodes
from fasthaz_kernels.clusters.hazards import fill_hazards
from fasthaz_kernels.lanes import BLOCK

if TYPE_CHECKING:
    from fasthaz._hazards.family import Family
    from fasthaz._hazards.predictors import PredictorFamily


class PackedClusterRows(ClusterRows):
    """Its hazards are times t, as the kernels' are."""

    at_once = 1 << 15  # Few enough to stay in the cache from one kernel to the next.

    def __init__(self, designed: Designed, codes: Positions, clusters: int, hazard: TotalHazard) -> None:
        super().__init__(designed, codes, clusters, hazard)
        packer = PackedLikelihood(Parts(designed), hazard)
        packed, self._packer, self._plans = packer.packed.whole(""), packer, dict[Hashable, likelihood.Columns]()
        self._data, self.constant = packed.exits, packed.constant
        self._weights = self._data[:, likelihood.WEIGHT].flatten()
        self.head[1, : self.deaths] *= self.patients.time[: self.deaths]

    @staticmethod
    def linearise(excess: "Family", theta: Array) -> tuple[Array, Array, Curvature]:
        return cast("PredictorFamily", excess).linearise(theta)

    def _columns(self, hazard: TotalHazard) -> likelihood.Columns:
        if hazard.key not in self._plans:
            self._plans[hazard.key] = self._packer.kernel_columns(hazard)
        return self._plans[hazard.key]

    def hazards(self, hazard: TotalHazard, coefficients: Array) -> tuple[Array, Array]:
        by_predictor = self._columns(hazard)
        starts, columns = np.cumsum([0, *map(len, by_predictor)]), np.array(sum(by_predictor, ()), np.int64)
        deaths = np.empty((nodes.GRADIENT + len(columns), self.head.shape[1]))
        deaths[:2], totals = self.head, np.zeros((self.clusters, 1 + len(columns)))
        baseline = address_of(cast("PredictorFamily", hazard.excess).standard)
        fill_hazards(baseline, self._data, self._weights, self.codes, starts, columns, coefficients, deaths, totals)
        return deaths, totals

    def hessian(self, hazard: TotalHazard, coefficients: Array, factors: Array, stand_ins: Array) -> Array:
        weights, head = self._weights.copy(), np.zeros((2, -(-self.deaths // BLOCK), BLOCK))
        weights[: len(self.codes)] *= factors.take(self.codes)
        head.reshape(2, -1)[:, : self.deaths] = stand_ins
        self._data[:, likelihood.WEIGHT] = weights.reshape(-1, BLOCK)
        self._data[: head.shape[1], likelihood.DEATHS], self._data[: head.shape[1], likelihood.EXPECTED] = head
        terms, size = cast("PredictorFamily", hazard.excess).standard, len(coefficients)
        sums = likelihood.log_likelihood(terms, self._data, self._columns(hazard), coefficients)
        return sums[1 + size :].reshape(size, size)
