"""The check of a model with a random effect.

A cell's residual is the score of the marginal likelihood for a multiplier there: Σ E[w] − Σ E[e^u]·ΔH_E, where each
mean is over the posterior of the cluster's effect u. Clusters are independent, so the covariance is a sandwich.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.clusters.batches import joint_entries
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._measures.cause_shares import death_hazards, fraction_lived
from fasthaz._measures.check.cells import Cells
from fasthaz._measures.check.sums import Batch, Residuals, Tallies
from fasthaz._measures.check.variance import Covariance
from fasthaz._measures.clusters import seen_from, with_own_effects
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz_kernels.clusters import nodes, quadrature

# No file can hold columns of these names.
_EFFECT = "\0effect"
_CLUSTER = "\0cluster"
_ROUNDS = 3  # In which the fraction of each interval that was lived follows the cluster's effect.


@dataclass(frozen=True)
class _ResidualsGivenEffects(Residuals):
    """Residuals of a hazard that takes each row's effect as one more column."""

    def designed(self, patients: Patients) -> Designed:
        return patients, [*super().designed(patients)[1], patients.frame[_EFFECT].to_numpy()]

    def information_within_clusters(self, patients: Patients, variance: float) -> Array:
        """Return the joint information, less what the clusters' effects absorb."""
        died = patients.take(patients.event > 0)
        codes = died.frame[_CLUSTER].to_numpy()
        effect = self.cells.size + self.estimate.excess.size - 1  # The parameter that is added to every effect.

        def of_batch(deaths: Batch) -> Array:
            terms = np.nan_to_num(self._information_terms(deaths))
            size = len(deaths.patients)
            entries = deaths.patients.frequency * terms[effect], (codes[deaths.rows], np.arange(size))
            return np.asarray(sparse.csr_array(entries, (codes.max() + 1, size)) @ terms.T)

        with_each_effect = self._sum_over_batches(died, of_batch)
        precision_of_effects = with_each_effect[:, effect] + 1 / variance
        return np.asarray(self.joint_information(died) - with_each_effect.T / precision_of_effects @ with_each_effect)


class _Posterior:
    """The posterior of each cluster's effect, given an estimate and the clusters' patients."""

    def __init__(self, estimate: Estimate, patients: Patients) -> None:
        self.variance = estimate.variance
        self.typical = seen_from(estimate, "typical")
        self.patients = patients
        self.values = estimate.values(patients.frame, with_correction=True)
        self.codes, labels = numbered(patients.frame, str(estimate.specification.random))
        self.clusters = len(labels)

    def _x(self, rows: Positions) -> Array:
        return self.typical.hazard.columns.x(self.values, rows)

    def _by_cluster(self, rows: Positions, values: Array) -> Array:
        weighted = self.patients.frequency[rows] * values
        return np.asarray(np.bincount(self.codes[rows], weighted, self.clusters), float)

    def summed_hazard(self, rows: Positions, time: Array) -> Array:
        """Return each cluster's sum of H_E at `time` over those of `rows` that are in it."""
        total = np.zeros(self.clusters)
        for some in batches(rows[time[rows] > 0]):
            if some.size:
                logs = self.typical.excess.cumulative(self.typical.excess_theta, self._x(some), np.log(time[some]))
                total += self._by_cluster(some, logs.unlogged)
        return total

    def _integrate(self, deaths: Positions, population: Array, excess: Array, totals: Array) -> tuple[Array, Array]:
        """Return each cluster's E[e^u] and each death's E[w]. The deaths are in order of cluster."""
        weights = self.patients.frequency[deaths]
        table = np.zeros((nodes.GRADIENT, quadrature.padded(len(deaths))))
        table[[nodes.WEIGHT, nodes.RATE, nodes.HAZARD], : len(deaths)] = weights, population, excess
        starts = np.searchsorted(self.codes[deaths], np.arange(self.clusters + 1))
        integrals = quadrature.integrate(starts, table, totals[:, None].copy(), self.variance)
        stand_in_weights, stand_in_rates = integrals.stand_ins
        shares = stand_in_weights / weights * excess / (excess + stand_in_rates)
        return integrals.clusters[:, quadrature.FACTOR], shares

    def given_survival(self, totals: Array) -> Array:
        """Return each cluster's E[e^u], given only that it survived its cumulative hazard in `totals`."""
        return self._integrate(np.empty(0, np.int64), np.empty(0), np.empty(0), totals)[0]

    def given_exits(self, separate_entries: Positions) -> tuple[Array, Array]:
        """Return each cluster's E[e^u], and for each row the factor on its population rate that makes w equal E[w].

        To second order, a death in an interval is a death at its mean hazards, after the fraction that was lived.
        """
        patients = self.patients
        deaths = np.flatnonzero(patients.event * patients.frequency)
        deaths = deaths[np.argsort(self.codes[deaths], kind="stable")]
        follow_up = patients.bare()
        pieces = [
            death_hazards(self.typical.hazard, self.typical.theta, self._x(some), follow_up.take(some))
            for some in batches(deaths)
        ]
        excess = np.concatenate([piece.excess.unlogged for piece in pieces])
        population = np.concatenate([piece.population.unlogged for piece in pieces])
        width = np.concatenate([piece.width for piece in pieces])

        survived = self.summed_hazard(np.arange(len(patients)), patients.death_interval()[0])
        survived -= self.summed_hazard(separate_entries, patients.start)
        factors = np.ones(self.clusters)
        for _ in range(_ROUNDS if width.any() else 1):
            lived = width * fraction_lived(width * (population + excess * factors[self.codes[deaths]]))
            totals = survived + self._by_cluster(deaths, lived * excess)
            factors, shares = self._integrate(deaths, population, excess, totals)

        needed_rates = factors[self.codes[deaths]] * np.maximum(excess * (1 / shares - 1), 0.0)
        rate_factors = np.ones(len(patients))
        rate_factors[deaths] = np.where((population > 0) & (shares != 0), needed_rates / population, 1.0)
        return factors, rate_factors


def _posterior_rows(estimate: Estimate, patients: Patients) -> Patients:
    """Return rows with an effect and a rate at which e^u and w equal their posterior means.

    An entry on which the whole cluster is conditioned becomes one more row, with a negative weight.
    """
    posterior = _Posterior(estimate, patients)
    joint, separate = joint_entries(patients, estimate.specification.random_entry)
    factors, rate_factors = posterior.given_exits(separate)
    entry_factors = posterior.given_survival(posterior.summed_hazard(joint, patients.start))

    def labelled(rows: Patients, codes: Positions, cluster_factors: Array) -> Patients:
        added = pd.DataFrame({_EFFECT: np.log(cluster_factors[codes]), _CLUSTER: codes})
        return replace(rows, frame=pd.concat([rows.frame.reset_index(drop=True), added], axis=1))

    entry = patients.start.copy()
    entry[joint] = 0.0
    rate = np.zeros(len(patients)) if patients.rate is None else patients.rate * rate_factors
    exits = replace(patients, entry=entry, weights=patients.frequency, rate=rate, patient=None, later=None)
    exits = labelled(exits, posterior.codes, factors)
    if not joint.size:
        return exits
    late = patients.take(joint)
    entries = Patients(late.frame, late.start, np.zeros(len(late)), weights=-late.frequency)
    return Patients.joined([exits, labelled(entries, posterior.codes[joint], entry_factors)])


def within_clusters(
    estimate: Estimate, cells: Cells, patients: Patients, were_fitted: bool
) -> tuple[Tallies, Covariance]:
    """Return the cells' sums given the clusters' effects, and the covariance of their residuals."""
    rows = _posterior_rows(estimate, patients)
    residuals = _ResidualsGivenEffects(with_own_effects(estimate), cells)
    information = residuals.information_within_clusters(rows, estimate.variance)
    covariance = Covariance.from_sandwich(residuals, Parts(rows), information, _CLUSTER, were_fitted)
    return Tallies(*residuals.tallies(rows)), covariance
