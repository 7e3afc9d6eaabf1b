"""The rows of some whole clusters, packed for the kernels of a family with linear predictors."""

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._hazards.clusters.rows import Batch, ClusterRows
from fasthaz._hazards.likelihood import NO_FRAME
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels.baselines.standard import address_of
from fasthaz_kernels.clusters import nodes, quadrature
from fasthaz_kernels.clusters.hazards import fill_hazards
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.predictors import DEATHS, EXPECTED, WEIGHT


class PackedClusterRows(ClusterRows):
    """A batch of exact times with no correction. Its methods take and differentiate by the kernels' coefficients.

    Its hazards are multiplied by t, as the kernels' are.
    """

    rows_at_once = 1 << 15  # Few enough to stay in the cache from one kernel to the next.

    def __init__(self, batch: Batch, hazard: TotalHazard) -> None:
        super().__init__(batch, hazard)
        event = np.zeros(len(batch.time))
        event[: self.deaths] = 1.0
        patients = Patients(NO_FRAME, batch.time, event, weights=batch.weights)
        self._likelihood = PackedLikelihood(Parts((patients, batch.values)), hazard)
        packed = self._likelihood.packed.whole("A random effect")
        self.constant = packed.constant
        self._data = packed.exits
        self._padded_weights = self._data[:, WEIGHT].flatten()
        self._fixed_rows = self.new_deaths(0)[: nodes.HAZARD]
        self._fixed_rows[nodes.RATE, : self.deaths] = batch.rates * batch.time[: self.deaths]

    def hazards(self, hazard: TotalHazard, parameters: Array) -> tuple[Array, Array]:
        kernel = self._likelihood.compiled(hazard).exact
        starts = np.cumsum([0, *map(len, kernel.columns)])
        columns = np.array(sum(kernel.columns, ()), np.int64)
        table = np.empty((nodes.GRADIENT + len(columns), self._fixed_rows.shape[1]))
        table[: nodes.HAZARD] = self._fixed_rows
        totals = np.zeros((self.batch.clusters, 1 + len(columns)))
        rows = self._data, self._padded_weights, self.batch.codes
        fill_hazards(address_of(kernel.standard), *rows, starts, columns, parameters, table, totals)
        return table, totals

    def hessian(self, hazard: TotalHazard, parameters: Array, table: Array, integrals: quadrature.Integrals) -> Array:
        """Overwrite the packed weights, deaths and rates with the stand-ins', and make an ordinary pass."""
        weights = self._padded_weights.copy()
        weights[: len(self.batch.codes)] *= integrals.clusters[:, quadrature.FACTOR].copy().take(self.batch.codes)
        self._data[:, WEIGHT] = weights.reshape(-1, BLOCK)
        blocks = -(-self.deaths // BLOCK)
        stand_ins = np.zeros((2, blocks, BLOCK))
        stand_ins.reshape(2, -1)[:, : self.deaths] = integrals.stand_ins
        self._data[:blocks, DEATHS], self._data[:blocks, EXPECTED] = stand_ins
        size = len(parameters)
        return self._likelihood.compiled(hazard).exact(self._data, parameters)[1 + size :].reshape(size, size)
