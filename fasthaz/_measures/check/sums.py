"""Sums over patients give each cell's deaths from the disease, those expected, and the covariance of the differences.

A cell's residual, observed less expected, is the score of the likelihood for a multiplier on its excess hazard.
For a death known only to lie in (a, b], write ΔH for the excess hazard in that interval and D for that of all causes.
Its score ΔH/(e^D − 1) splits into an observed part w = ΔH/D, and an expected part, ΔH times the fraction lived.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._cohort.histories import by_patient
from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.sandwich import cluster_codes
from fasthaz._measures.cause_shares import DeathHazards, death_hazards, fraction_lived
from fasthaz._measures.check.cells import Cells
from fasthaz._parts import ROWS_AT_ONCE, Array, Integers, Positions
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.threads import for_each

Scored = tuple[Patients, Array]  # Patients, and each row's score times its weight.
_BATCHES_AT_ONCE = 8  # Each leaves a result, which is large if there are many clusters.


class Tallies(NamedTuple):
    """Sums for each cell, where w is the chance that a death is due to the disease."""

    deaths: Array  # Counted as people, whatever their sampling weights.
    observed: Array  # Σ w over the deaths.
    squares: Array  # Σ w², less what the rounding of times loses of that information.
    expected: Array  # Σ ΔH_E over everyone.


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, with their columns as a hazard takes them and their groups."""

    rows: slice
    patients: Patients
    x: Array
    codes: Integers

    @cached_property
    def patterns(self) -> tuple[Positions, Positions] | None:
        """Return each row's pattern of covariates and each pattern's first row, unless the patterns are many."""
        return distinct_rows(list(self.x), len(self.patients), len(self.patients) // 8)

    @cached_property
    def died(self) -> Positions:
        return np.flatnonzero(self.patients.event)

    def deaths(self) -> "Batch":
        """Return the rows that end in death."""
        return Batch(self.rows, self.patients.take(self.died), self.x[:, self.died], self.codes[:, self.died])


class _Deaths(NamedTuple):
    """What the deaths of a batch add to each band. The matrices have the shape (bands, deaths)."""

    hazards: DeathHazards
    observed: Array
    expected: Array | None  # The excess hazard that they lived through within their intervals, if any are rounded.

    @property
    def precision(self) -> Array | float:
        """Return (D/2)/sinh(D/2). Its square is the share of a death's information that outlasts the rounding."""
        if self.expected is None:
            return 1.0
        half = self.hazards.interval_hazard / 2
        return np.where(half == 0, 1.0, np.nan_to_num(half / np.sinh(half)))


@dataclass(frozen=True)
class Residuals:
    """The residuals of an estimate in some cells. Each public method is a sum over the patients that it is given."""

    estimate: Estimate
    cells: Cells

    def designed(self, patients: Patients) -> Designed:
        """Return the patients with the columns of the design."""
        return patients, self.estimate.values(patients.frame, with_correction=True)

    def _sum_over_batches(self, patients: Patients, function: Callable[[Batch], Array]) -> Array:
        """Sum a function of each batch, on all threads but in a fixed order."""
        values = self.designed(patients)[1]
        codes = self.cells.codes(patients)
        follow_up = patients.bare()
        results: dict[int, Array] = {}

        def work(first: int) -> None:
            rows = slice(first, first + ROWS_AT_ONCE)
            some = follow_up.take(rows)
            x = self.estimate.hazard.columns.x([column[rows] for column in values], np.arange(len(some)))
            with np.errstate(all="ignore"):
                results[first] = function(Batch(rows, some, x, codes[:, rows]))

        firsts = range(0, len(patients), ROWS_AT_ONCE)
        total = np.zeros(())
        for k in range(0, len(firsts), _BATCHES_AT_ONCE):
            for_each(work, firsts[k : k + _BATCHES_AT_ONCE])
            total = sum((results.pop(first) for first in sorted(results)), total)
        return total

    def _cumulative(self, x: Array, time: Array) -> Array:
        return self.estimate.excess.cumulative(self.estimate.excess_theta, x, np.log(time)).unlogged

    def _cumulative_at_edge(self, batch: Batch, rows: Positions, k: int) -> Array:
        """Return H_E at edge k for some rows of the batch."""
        edge = self.cells.edges[k : k + 1]
        if batch.patterns is None:
            return self._cumulative(batch.x[:, rows], edge)
        pattern, first_rows = batch.patterns
        return np.asarray(self._cumulative(batch.x[:, first_rows], edge)[pattern[rows]])

    def _cumulative_by_band(self, batch: Batch, start: Array, end: Array) -> Array:
        """Return each row's ΔH_E from `start` to `end`, divided among the bands."""
        edges = self.cells.edges
        reached = np.zeros((len(edges), len(end)))
        for k, time in ((0, start), (-1, end)):
            if time.all():
                reached[k] = self._cumulative(batch.x, time)
            elif (rows := np.flatnonzero(time)).size:
                reached[k, rows] = self._cumulative(batch.x[:, rows], time[rows])
        for k in range(1, len(edges) - 1):
            # An edge that is at an end but for round-off is not crossed.
            ended = end <= edges[k] * (1 + 1e-12)
            reached[k] = np.where(ended, reached[-1], reached[0])
            crossing = np.flatnonzero((start < edges[k] * (1 - 1e-12)) & ~ended)
            if crossing.size:
                reached[k, crossing] = self._cumulative_at_edge(batch, crossing, k)
        return np.diff(reached, axis=0)

    def _of_deaths(self, deaths: Batch) -> _Deaths:
        """Divide each death's w among the bands. Its interval may lie in several."""
        patients = deaths.patients
        hazards = death_hazards(self.estimate.hazard, self.estimate.theta, deaths.x, patients)
        observed = self.cells.band_indicators(patients.time) * hazards.share
        rounded = patients.is_rounded
        if not rounded.any():
            return _Deaths(hazards, observed, None)
        within = self._cumulative_by_band(deaths, *patients.death_interval())
        observed = np.where(rounded, within / hazards.interval_hazard, observed)
        return _Deaths(hazards, observed, within * fraction_lived(hazards.interval_hazard))

    def _expected_and_deaths(self, batch: Batch) -> tuple[Array, _Deaths | None]:
        """Return each row's expected deaths in each band, and the terms of the deaths if there are any."""
        known_alive_until = batch.patients.death_interval()[0]
        expected = self._cumulative_by_band(batch, batch.patients.start, known_alive_until)
        if not batch.died.size:
            return expected, None
        deaths = self._of_deaths(batch.deaths())
        if deaths.expected is not None:
            expected[:, batch.died] += deaths.expected
        return expected, deaths

    def tallies(self, patients: Patients) -> Array:
        """Return the fields of `Tallies`, stacked."""

        def of_batch(batch: Batch) -> Array:
            expected, deaths = self._expected_and_deaths(batch)
            members = self.cells.membership(batch.codes, batch.patients.frequency)
            sums = np.zeros((len(Tallies._fields), *self.cells.shape))
            sums[-1] = members @ expected.T
            if deaths is None:
                return sums
            people = self.cells.band_indicators(batch.patients.time[batch.died])
            if batch.patients.sampling is not None:
                people /= batch.patients.sampling[batch.died]
            dying = self.cells.membership(batch.codes[:, batch.died], batch.patients.frequency[batch.died])
            sums[0] = np.round(dying @ people.T, 6)
            sums[1] = dying @ deaths.observed.T
            sums[2] = dying @ ((deaths.observed * deaths.precision) ** 2).T
            return sums

        return self._sum_over_batches(patients, of_batch)

    def _information_terms(self, batch: Batch) -> Array:
        """Return a column for each death: w in each of its cells, and then the gradient of log(h_P + h_E) in θ."""
        deaths = self._of_deaths(batch)
        size = len(batch.patients)
        in_cells = self.cells.membership(batch.codes, np.ones(size))[:, None, :] * deaths.observed
        share = deaths.hazards.share
        by_excess = np.where(share != 0, share * deaths.hazards.excess.gradient(), 0.0)
        by_correction = (1 - share) * deaths.hazards.population.gradient()
        return np.asarray(np.vstack([in_cells.reshape(-1, size), by_excess, by_correction]) * deaths.precision)

    def joint_information(self, sample: Patients) -> Array:
        """Return the information on the cells' multipliers and then θ, as a sum of outer products over the deaths."""

        def of_batch(deaths: Batch) -> Array:
            terms = self._information_terms(deaths) * np.sqrt(deaths.patients.frequency)
            return np.asarray(terms @ terms.T)

        information = self._sum_over_batches(sample.take(sample.event > 0), of_batch)
        return np.nan_to_num(information, posinf=0.0, neginf=0.0)

    def survival(self, sample: Patients) -> Array:
        """Return each group's mean net survival from the first edge to each edge."""

        def of_batch(batch: Batch) -> Array:
            everyone = np.arange(len(batch.patients))
            cumulative = np.zeros((len(self.cells.edges), len(everyone)))
            for k in np.flatnonzero(self.cells.edges).tolist():
                cumulative[k] = self._cumulative_at_edge(batch, everyone, k)
            members = self.cells.membership(batch.codes, batch.patients.frequency)
            return np.asarray(members @ np.exp(cumulative[0] - cumulative).T)

        sums = self._sum_over_batches(sample, of_batch)
        return np.asarray(sums / sums[:, :1])

    def _by_row(self, batch: Batch, scores: Array) -> Array:
        """Return a column for each row: its residual in each cell, its score and its expected deaths, all weighted."""
        expected, deaths = self._expected_and_deaths(batch)
        weight = batch.patients.frequency
        by_band = -expected
        if deaths is not None:
            by_band[:, batch.died] += deaths.observed
        by_cell = self.cells.membership(batch.codes, weight)[:, None, :] * by_band
        return np.vstack([by_cell.reshape(self.cells.size, -1), scores[:, batch.rows], expected.sum(axis=0) * weight])

    def patient_products(self, scored: Scored) -> Array:
        """Return the sum of r·r' over patients, where r holds a patient's residuals and score."""
        patients, scores = scored

        def of_batch(batch: Batch) -> Array:
            sums = by_patient(batch.patients, self._by_row(batch, scores)[:-1])
            # A row of frequency f is f patients, each with 1/f of its residual.
            return np.asarray(sums / batch.patients.heads[batch.patients.is_first] @ sums.T)

        return self._sum_over_batches(patients, of_batch)

    def cluster_sums(self, scored: Scored, cluster: str) -> pd.DataFrame:
        """Return a row for each cluster, with its residuals, its score and its expected deaths."""
        patients, scores = scored
        codes, labels = cluster_codes(patients, cluster)
        if not len(labels):
            return pd.DataFrame(None, labels, dtype=float)

        def of_batch(batch: Batch) -> Array:
            size = len(batch.patients)
            members = sparse.csr_array((np.ones(size), (codes[batch.rows], np.arange(size))), (len(labels), size))
            return np.asarray(members @ self._by_row(batch, scores).T)

        return pd.DataFrame(self._sum_over_batches(patients, of_batch), labels, dtype=float)
