"""The rows of some whole clusters, as the quadrature needs them under any hazard."""

from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Patients, Values
from fasthaz._hazards.correction import Corrected
from fasthaz._hazards.likelihood import NO_FRAME, cumulative_with_gradient, likelihood_of
from fasthaz._hazards.parameters import side_by_side
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts, Positions
from fasthaz_kernels.clusters import nodes, quadrature


class Batch(NamedTuple):
    """Rows of some whole clusters. The deaths come first, in order of cluster.

    No row enters late: an entry is a row of negative weight.
    """

    values: Values
    codes: Positions  # Each row's cluster, from 0.
    clusters: int
    time: Array  # For a rounded death, the start of its interval.
    weights: Array | None
    rates: Array  # The life table's, for each death.
    widths: Array | None  # Of each death's interval, or 0 if it is exact.
    cumhaz: Array | None  # The life table's at each death's `time`, under a correction.


class ClusterRows:
    """A batch in NumPy. The parameters that its methods take and differentiate by are θ itself."""

    rows_at_once = 1 << 16

    def __init__(self, batch: Batch, hazard: TotalHazard) -> None:
        self.batch = batch
        self.deaths = len(batch.rates)
        self.starts = np.searchsorted(batch.codes[: self.deaths], np.arange(batch.clusters + 1))
        self.weights = np.ones(len(batch.time)) if batch.weights is None else batch.weights
        self.death_weights = self.weights[: self.deaths]
        self.widths = np.zeros(self.deaths) if batch.widths is None else batch.widths
        self.rounded = np.flatnonzero(self.widths)
        # What the log-likelihood holds beyond the integrals.
        self.constant = -float(np.sum(self.death_weights[self.rounded] * np.log(self.widths[self.rounded])))

    def new_deaths(self, parameters: int) -> Array:
        """Return the quadrature's table of deaths, with their weights filled in."""
        table = np.zeros((nodes.GRADIENT + parameters, quadrature.padded(self.deaths)))
        table[nodes.WEIGHT, : self.deaths] = self.death_weights
        return table

    def _x(self, hazard: TotalHazard) -> Array:
        return hazard.columns.x(self.batch.values, np.arange(len(self.batch.codes)))

    def _corrected_rates(self, hazard: TotalHazard, theta: Array, x: Array) -> Corrected:
        """Return each death's r: the population's hazard, or its integral over the interval."""
        correction, rates, cumhaz = hazard.correction, self.batch.rates, self.batch.cumhaz
        assert correction is not None and cumhaz is not None
        own = hazard.correction_theta(theta)
        exact = correction.rate(own, x, rates, cumhaz)
        if not self.rounded.size:
            return exact
        within = correction.integral(own, x, cumhaz + rates * self.widths).minus(correction.integral(own, x, cumhaz))
        return Corrected(*np.where(self.widths > 0, within, exact))

    def hazards(self, hazard: TotalHazard, parameters: Array) -> tuple[Array, Array]:
        """Return the `deaths` and the `totals` of the quadrature."""
        batch, excess, theta = self.batch, hazard.excess, hazard.split(parameters)[0]
        x = self._x(hazard)
        cumulative = cumulative_with_gradient(excess, theta, x, batch.time)
        totals = np.zeros((batch.clusters, 1 + len(parameters)))
        for k, row in enumerate(cumulative):
            totals[:, k] = np.bincount(batch.codes, row * self.weights, batch.clusters)

        table = self.new_deaths(len(parameters))
        of_excess = table[nodes.HAZARD : nodes.GRADIENT + excess.size]  # h, and then its gradient.
        exact, rounded = np.flatnonzero(self.widths == 0), self.rounded
        if exact.size:
            logs = excess.hazard(theta, x[:, exact], np.log(batch.time[exact]))
            of_excess[:, exact] = logs.unlogged * np.vstack([np.ones(len(exact)), logs.gradient()])
        if rounded.size:
            at_end = cumulative_with_gradient(excess, theta, x[:, rounded], batch.time[rounded] + self.widths[rounded])
            of_excess[:, rounded] = at_end - cumulative[:, rounded]
            table[nodes.IS_ROUNDED, rounded] = 1.0

        died = slice(self.deaths)
        if hazard.correction is None:
            table[nodes.RATE, died] = batch.rates * np.where(self.widths > 0, self.widths, 1.0)
        else:
            rates = self._corrected_rates(hazard, parameters, x[:, died])
            table[nodes.RATE, died] = rates.value
            gradient = hazard.correction.gradient(hazard.correction_theta(parameters), x[:, died], rates)
            table[nodes.GRADIENT + excess.size :, died] = gradient
        table[nodes.GRADIENT :] *= table[nodes.WEIGHT]
        return table, totals

    def hessian(self, hazard: TotalHazard, parameters: Array, table: Array, integrals: quadrature.Integrals) -> Array:
        """Return the posterior mean of ∇²ℓ."""
        size, moments = hazard.excess.size, integrals.moments
        of_excess = self._hessian_of_stand_ins(TotalHazard(hazard.excess), parameters[:size], integrals)
        if not moments.size:
            return side_by_side(of_excess, np.zeros((len(parameters) - size,) * 2))
        weighted = table[nodes.GRADIENT :, : self.deaths]
        by_excess, by_correction = weighted[:size], weighted[size:]
        per_weight = moments / self.death_weights  # The weight is in both gradients, and must count once.
        of_rounded = by_excess[:, self.rounded]
        of_excess -= (of_rounded * per_weight[quadrature.CURVATURE_BY_SQUARE, self.rounded]) @ of_rounded.T
        if hazard.correction is None:
            return of_excess

        x = self._x(hazard)[:, : self.deaths]
        rates = self._corrected_rates(hazard, parameters, x)
        slopes = self.death_weights * moments[quadrature.SLOPE]
        of_correction = hazard.correction.summed_hessian(hazard.correction_theta(parameters), x, rates, slopes)
        of_correction -= (by_correction * per_weight[quadrature.CURVATURE]) @ by_correction.T
        mixed = -(by_excess * per_weight[quadrature.CURVATURE_BY_FACTOR]) @ by_correction.T
        return np.block([[of_excess, mixed], [mixed.T, of_correction]])

    def _hessian_of_stand_ins(self, hazard: TotalHazard, theta: Array, integrals: quadrature.Integrals) -> Array:
        """Return the ordinary Hessian of rows that stand in for the posterior means of ∇²H_E and ∇²h."""
        batch, rounded = self.batch, self.rounded
        exact = np.flatnonzero(self.widths == 0)
        deltas, rates = integrals.stand_ins[:, exact]
        # A row's weight multiplies both its δ and its H_E, so each exact death has a censored twin for the difference.
        of_censored = self.weights * integrals.clusters[batch.codes, quadrature.FACTOR]
        of_censored[exact] -= deltas
        # A rounded death's h is H_E(b) − H_E(a), which two censored rows give.
        of_interval = np.empty(0)
        if rounded.size:
            of_interval = self.death_weights[rounded] * integrals.moments[quadrature.SLOPE_BY_FACTOR, rounded]
        of_censored[rounded] += of_interval

        censored = np.flatnonzero(batch.time)
        others = np.zeros(len(censored) + len(rounded))
        stand_ins = Patients(
            NO_FRAME,
            np.concatenate([batch.time[exact], batch.time[censored], batch.time[rounded] + self.widths[rounded]]),
            np.append(np.ones(len(exact)), others),
            weights=np.concatenate([deltas, of_censored[censored], -of_interval]),
            rate=np.append(rates, others),
        )
        rows = np.concatenate([exact, censored, rounded])
        designed = Parts((stand_ins, [column[rows] for column in batch.values]))
        return likelihood_of(hazard, designed).function(hazard)(theta).hessian
