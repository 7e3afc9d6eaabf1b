"""The check of a model with a random effect.

A cell's residual is the score of the marginal likelihood for a multiplier there: Σ E[w] − Σ E[e^u]·ΔH_E, by each
cluster's posterior. Clusters are independent, so its variance is a sandwich over them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._hazards.clusters.likelihood import joint_entries
from fasthaz._measures.check.cells import Cells
from fasthaz._measures.check.sums import Residuals, Rows, Tallies
from fasthaz._measures.check.variance import Variance
from fasthaz._measures.clusters import with_own_effects
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz_kernels.clusters import quadrature

_EFFECT, _CLUSTER = "\0effect", "\0cluster"  # Columns that no file can hold.


@dataclass(frozen=True)
class _Residuals(Residuals):
    def designed(self, patients: Patients) -> Designed:
        return patients, [*super().designed(patients)[1], patients.frame[_EFFECT].to_numpy()]

    def products_within(self, patients: Patients, variance: float) -> Array:
        """`products`, less what the clusters' effects take up. The last parameter is the level."""
        died = patients.take(patients.event > 0)
        codes = died.frame[_CLUSTER].to_numpy()

        def of(deaths: Rows) -> Array:
            terms, size = np.nan_to_num(self._terms(deaths)), len(deaths.patients)
            places = codes[deaths.at], np.arange(size)
            members = sparse.csr_array((deaths.patients.frequency * terms[-1], places), (codes.max() + 1, size))
            return np.asarray(members @ terms.T)

        total, by_cluster = self.products(died), self._over_batches(died, of)
        return np.asarray(total - by_cluster.T / (by_cluster[:, -1] + 1 / variance) @ by_cluster)


def _posterior_rows(estimate: Estimate, patients: Patients) -> Patients:
    """Rows with an effect and a rate that make e^u and w equal their posterior means. An entry is a negative row."""
    asked, theta, values = estimate.specification, estimate.excess_theta, estimate.values(patients.frame)
    (codes, labels), weights = numbered(patients.frame, str(asked.random)), patients.frequency

    def each(of_hazard: bool, rows: Positions, time: Array) -> Array:
        function = estimate.excess.hazard if of_hazard else estimate.excess.cumulative
        xs = ((estimate.hazard.columns.x(values, some), np.log(time[some])) for some in batches(rows) if some.size)
        return np.hstack([[], *(function(theta, *x).unlogged for x in xs)])

    def summed(rows: Positions, time: Array) -> Array:
        return np.bincount(codes[rows], weights[rows] * each(False, rows, time), len(labels)).astype(float)

    def posterior(rows: Positions, head: list[Array], totals: Array) -> tuple[Array, Array]:
        deaths = np.zeros((3, quadrature.padded(len(rows))))
        deaths[: len(head), : len(rows)] = np.reshape(head, (len(head), len(rows)))
        starts = np.searchsorted(codes[rows], np.arange(len(labels) + 1))
        found = quadrature.integrate(starts, deaths, totals[:, None].copy(), estimate.variance)
        return found.clusters[codes, quadrature.FACTOR], found.stand_ins

    together, alone = joint_entries(patients, asked.random_entry)
    died = np.flatnonzero(patients.event * weights)
    died = died[np.argsort(codes[died], kind="stable")]
    hazards, rates = (
        each(True, died, patients.time),
        np.zeros(len(codes)) if patients.rate is None else patients.rate.copy(),
    )
    totals = summed(np.arange(len(codes)), patients.time) - summed(alone, patients.start)
    factors, (deltas, others) = posterior(died, [weights[died], rates[died], hazards], totals)
    rates[died] = factors[died] * np.maximum(weights[died] / deltas * (hazards + others) - hazards, 0.0)
    entry_factors = posterior(died[:0], [], summed(together, patients.start))[0][together]

    rows, entries, nothing = np.append(np.arange(len(codes)), together), patients.start.copy(), 0.0 * together
    entries[together] = 0.0
    added = pd.DataFrame({_EFFECT: np.log(np.append(factors, entry_factors)), _CLUSTER: codes[rows]})
    return Patients(
        pd.concat([patients.frame.iloc[rows].reset_index(drop=True), added], axis=1),
        np.append(patients.time, patients.start[together]),
        np.append(patients.event, nothing),
        np.append(entries, nothing),
        np.append(weights, -weights[together]),
        np.append(rates, nothing),
    )


def within_clusters(estimate: Estimate, cells: Cells, patients: Patients, own: bool) -> tuple[Tallies, Variance]:
    rows, residuals = _posterior_rows(estimate, patients), _Residuals(with_own_effects(estimate), cells)
    products = residuals.products_within(rows, estimate.variance)
    return Tallies(*residuals.tallies(rows)), Variance.of_units(residuals, Parts(rows), products, _CLUSTER, own)
