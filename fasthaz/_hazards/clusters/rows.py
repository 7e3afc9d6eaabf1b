"""The rows of some whole clusters, as the quadrature needs them under any family. One with kernels has a subclass."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._hazards.slots import Curvature
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, Positions
from fasthaz_kernels.clusters import nodes, quadrature

if TYPE_CHECKING:
    from fasthaz._hazards.family import Family


class ClusterRows:
    """The deaths come first, in order of cluster. No row enters late: an entry is a row of negative weight."""

    at_once = 1 << 16

    def __init__(self, designed: Designed, codes: Positions, clusters: int, hazard: TotalHazard) -> None:
        """`codes` number the clusters from 0."""
        (self.patients, self.values), self.codes, self.clusters = designed, codes, clusters
        self.deaths = int(np.count_nonzero(self.patients.event))
        self.starts = np.searchsorted(codes[: self.deaths], np.arange(clusters + 1))
        self.constant = 0.0  # What the log-likelihood holds beyond the integrals.
        self.head = np.zeros((2, quadrature.padded(self.deaths)))  # δ and r.
        self.head[0, : self.deaths] = self.patients.frequency[: self.deaths]
        if self.patients.rate is not None:
            self.head[1, : self.deaths] = self.patients.rate[: self.deaths]

    @staticmethod
    def linearise(excess: "Family", theta: Array) -> tuple[Array, Array, Curvature]:
        """The coefficients that the other methods take and differentiate by, as `Slotted.linearise` gives them."""
        return theta, np.eye(len(theta)), lambda _: np.zeros((len(theta), len(theta)))

    def hazards(self, hazard: TotalHazard, coefficients: Array) -> tuple[Array, Array]:
        """The `deaths` and `totals` of the quadrature."""
        x, log_time = hazard.columns.x(self.values, np.arange(len(self.codes))), np.log(self.patients.time)
        logs = hazard.excess.cumulative(coefficients, x, log_time)
        weighted = logs.unlogged * self.patients.frequency
        by_row = [weighted, *(weighted * logs.gradient())]
        totals = np.column_stack([np.bincount(self.codes, row, self.clusters) for row in by_row])
        deaths, died = np.zeros((nodes.GRADIENT + len(coefficients), self.head.shape[1])), slice(self.deaths)
        deaths[:2] = self.head
        if self.deaths:
            logs = hazard.excess.hazard(coefficients, x[:, died], log_time[died])
            deaths[nodes.HAZARD, died] = logs.unlogged
            deaths[nodes.GRADIENT :, died] = self.head[0, died] * logs.unlogged * logs.gradient()
        return deaths, np.asarray(totals, float)

    def hessian(self, hazard: TotalHazard, coefficients: Array, factors: Array, stand_ins: Array) -> Array:
        """The ordinary likelihood's, with each cluster's H_E times its factor, and these δ and r for the deaths."""
        size, (deltas, rates) = len(self.codes), stand_ins
        # A row's weight multiplies both its δ and its H_E, so each death has a censored twin for the difference.
        rows, weights = (
            np.append(np.arange(self.deaths), np.arange(size)),
            self.patients.frequency * factors[self.codes],
        )
        weights[: self.deaths] -= deltas
        twins = Patients(
            pd.DataFrame(),
            self.patients.time[rows],
            np.append(np.ones(self.deaths), np.zeros(size)),
            weights=np.append(deltas, weights),
            rate=np.append(rates, np.zeros(size)),
        )
        likelihood = hazard.excess.likelihood(Parts((twins, [column[rows] for column in self.values])), hazard)
        return likelihood.function(hazard)(coefficients).hessian
