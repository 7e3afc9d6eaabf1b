"""Sums over patients: each cell's deaths from the disease, those expected, and how the differences vary together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._cohort.histories import by_patient
from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.sandwich import cluster_codes
from fasthaz._hazards.total import excess_share
from fasthaz._measures.check.cells import Cells
from fasthaz._parts import Array, Integers, Positions, batches
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.threads import for_each

_BATCHES_AT_ONCE = 8  # Each leaves a result, which is large if clusters are many.


class Tallies(NamedTuple):
    """By cell. w is the chance that a death is due to the disease."""

    deaths: Array  # As heads, whatever their sampling weights.
    observed: Array  # Σ w over the deaths.
    squares: Array  # Σ w².
    expected: Array  # Σ ΔH_E over everyone.


@dataclass(frozen=True)
class Rows:
    """A batch of patients, as a hazard takes them."""

    at: slice
    patients: Patients
    x: Array
    codes: Integers

    @cached_property
    def patterns(self) -> tuple[Positions, Positions] | None:
        """Each row's pattern of covariates and each pattern's first row, if those are few."""
        return distinct_rows(list(self.x), len(self.patients), len(self.patients) // 8)

    def deaths(self) -> "Rows":
        died = np.flatnonzero(self.patients.event)
        return Rows(self.at, self.patients.take(died), self.x[:, died], self.codes[:, died])


@dataclass(frozen=True)
class Residuals:
    estimate: Estimate
    cells: Cells

    def designed(self, patients: Patients) -> Designed:
        return patients, self.estimate.values(patients.frame, with_correction=True)

    def _over_batches(self, patients: Patients, sums: Callable[[Rows], Array]) -> Array:
        """The sum of a function of each batch, on all threads."""
        values, codes, bare = self.designed(patients)[1], self.cells.codes(patients), patients.bare()
        every, results = batches(np.arange(len(patients))), dict[int, Array]()

        def work(k: int) -> None:
            at = slice(every[k][0], every[k][-1] + 1)
            x = self.estimate.hazard.columns.x([column[at] for column in values], every[k] - at.start)
            with np.errstate(all="ignore"):
                results[k] = sums(Rows(at, bare.take(at), x, codes[:, at]))

        total = np.zeros(())
        for first in range(0, len(every) if len(patients) else 0, _BATCHES_AT_ONCE):
            for_each(work, range(len(every))[first : first + _BATCHES_AT_ONCE])
            total = sum((results.pop(k) for k in sorted(results)), total)
        return total

    def _cumulative(self, x: Array, time: Array) -> Array:
        return self.estimate.excess.cumulative(self.estimate.excess_theta, x, np.log(time)).unlogged

    def _at_edge(self, rows: Rows, chosen: Positions, k: int) -> Array:
        """H_E of the chosen rows at one of the edges."""
        if rows.patterns is None:
            return self._cumulative(rows.x[:, chosen], self.cells.edges[k : k + 1])
        pattern, firsts = rows.patterns
        return np.asarray(self._cumulative(rows.x[:, firsts], self.cells.edges[k : k + 1])[pattern[chosen]])

    def _expected(self, rows: Rows) -> Array:
        """Each row's ΔH_E in each band."""
        entry, time, edges = rows.patients.start, rows.patients.time, self.cells.edges
        reached = np.zeros((len(edges), len(time)))
        reached[-1] = self._cumulative(rows.x, time)
        if (late := np.flatnonzero(entry)).size:
            reached[0, late] = self._cumulative(rows.x[:, late], entry[late])
        for k in range(1, len(edges) - 1):
            reached[k] = np.where(time <= edges[k], reached[-1], reached[0])
            if (crossing := np.flatnonzero((entry < edges[k]) & (edges[k] < time))).size:
                reached[k, crossing] = self._at_edge(rows, crossing, k)
        return np.diff(reached, axis=0)

    def _shares(self, deaths: Rows) -> Array:
        return excess_share(*self.estimate.hazard.at_exit(self.estimate.theta, deaths.x, deaths.patients))

    def _by_group(self, rows: Rows, values: Array) -> Array:
        """The sums of each row of `values`, of shape (groups, rows of values)."""
        members = np.zeros((self.cells.shape[0], len(rows.patients)))
        np.put_along_axis(members, rows.codes, rows.patients.frequency, axis=0)
        return members @ values.T

    def _places(self, deaths: Rows) -> Integers:
        """Each death's cell for each variable, counted along the rows of an array over cells."""
        return np.asarray(deaths.codes * self.cells.shape[1] + self.cells.band(deaths.patients.time))

    def tallies(self, patients: Patients) -> Array:
        def of(rows: Rows) -> Array:
            sums = np.zeros((len(Tallies._fields), *self.cells.shape))
            sums[-1] = self._by_group(rows, self._expected(rows))
            if len((deaths := rows.deaths()).patients):
                share, weight = self._shares(deaths), deaths.patients.frequency
                terms = deaths.patients.heads, weight * share, weight * share**2
                for places, (total, term) in product(self._places(deaths), zip(sums, terms, strict=False)):
                    total += np.bincount(places, term, total.size).reshape(total.shape)
            return sums

        return self._over_batches(patients, of)

    def _terms(self, deaths: Rows) -> Array:
        """For each death: w in its cells, and then the gradient of log(h_P + h_E)."""
        excess, population = self.estimate.hazard.at_exit(self.estimate.theta, deaths.x, deaths.patients)
        share, marks = excess_share(excess, population), np.zeros((self.cells.size, len(deaths.patients)))
        np.put_along_axis(marks, self._places(deaths), share, axis=0)
        slopes = np.where(share != 0, share * excess.gradient(), 0.0), (1 - share) * population.gradient()
        return np.vstack([marks, *slopes])

    def products(self, sample: Patients) -> Array:
        """Σ m·m' over the deaths, where m holds a death's `_terms`."""

        def of(deaths: Rows) -> Array:
            both = self._terms(deaths) * np.sqrt(deaths.patients.frequency)
            return np.asarray(both @ both.T)

        return np.nan_to_num(self._over_batches(sample.take(sample.event > 0), of), posinf=0.0, neginf=0.0)

    def survival(self, sample: Patients) -> Array:
        """Each group's mean net survival at the edges, from the first of them."""

        def of(rows: Rows) -> Array:
            everyone, edges = np.arange(len(rows.patients)), enumerate(self.cells.edges)
            reached = np.array([self._at_edge(rows, everyone, k) if edge else 0.0 * everyone for k, edge in edges])
            return self._by_group(rows, np.exp(reached[0] - reached))

        sums = self._over_batches(sample, of)
        return np.asarray(sums / sums[:, :1])

    def _by_row(self, rows: Rows, scores: Array) -> Array:
        """Each row's residual in each cell, then its score, then its expected deaths: all times its weight."""
        expected, weight, died = self._expected(rows), rows.patients.frequency, rows.patients.event > 0
        own, residuals = -expected, np.zeros((*self.cells.shape, len(weight)))
        if died.any():
            own[self.cells.band(rows.patients.time[died]), died] += self._shares(rows.deaths())
        for groups in rows.codes:
            residuals[groups, :, np.arange(len(weight))] = (own * weight).T
        return np.vstack([residuals.reshape(self.cells.size, -1), scores[:, rows.at], expected.sum(axis=0) * weight])

    def patient_products(self, scored: tuple[Patients, Array]) -> Array:
        """Σ r·r' over patients, where r holds their residuals and their score."""

        def of(rows: Rows) -> Array:  # A row of frequency f is f patients, each with 1/f of its residual.
            sums = by_patient(rows.patients, self._by_row(rows, scored[1])[:-1])
            return np.asarray(sums / rows.patients.heads[rows.patients.is_first] @ sums.T)

        return self._over_batches(scored[0], of)

    def cluster_sums(self, scored: tuple[Patients, Array], cluster: str) -> pd.DataFrame:
        """Each cluster's residuals, score and expected deaths."""
        codes, labels = cluster_codes(scored[0], cluster)

        def of(rows: Rows) -> Array:
            size = len(rows.patients)
            members = sparse.csr_array((np.ones(size), (codes[rows.at], np.arange(size))), (len(labels), size))
            return np.asarray(members @ self._by_row(rows, scored[1]).T)

        return pd.DataFrame(self._over_batches(scored[0], of) if len(labels) else None, labels, dtype=float)
