"""Sums over patients: each cell's deaths from the disease, those expected, and how the differences vary together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.sandwich import cluster_codes
from fasthaz._hazards.total import excess_share
from fasthaz._measures.check.cells import Cells
from fasthaz._parts import Array, Integers, Positions, batches


class Tallies(NamedTuple):
    """By cell. w is the chance that a death is due to the disease."""

    deaths: Array  # As heads, whatever their sampling weights.
    observed: Array  # Σ w over the deaths.
    squares: Array  # Σ w².
    expected: Array  # Σ ΔH_E over everyone.


@dataclass(frozen=True)
class Rows:
    """A batch of patients, as a hazard takes them."""

    patients: Patients
    x: Array
    codes: Integers

    def deaths(self) -> "Rows":
        died = np.flatnonzero(self.patients.event)
        return Rows(self.patients.take(died), self.x[:, died], self.codes[:, died])


@dataclass(frozen=True)
class Residuals:
    estimate: Estimate
    cells: Cells

    def designed(self, patients: Patients) -> Designed:
        return patients, self.estimate.values(patients.frame, with_correction=True)

    def _batches(self, patients: Patients) -> Iterator[tuple[Positions, Rows]]:
        values, codes, bare = self.designed(patients)[1], self.cells.codes(patients), patients.bare()
        every, columns = batches(np.arange(len(patients))), self.estimate.hazard.columns
        return ((rows, Rows(bare.take(rows), columns.x(values, rows), codes[:, rows])) for rows in every if rows.size)

    def _cumulative(self, x: Array, time: Array) -> Array:
        return self.estimate.excess.cumulative(self.estimate.excess_theta, x, np.log(time)).unlogged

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
                reached[k, crossing] = self._cumulative(rows.x[:, crossing], edges[k : k + 1])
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
        sums = np.zeros((len(Tallies._fields), *self.cells.shape))
        with np.errstate(all="ignore"):
            for _, rows in self._batches(patients):
                sums[-1] += self._by_group(rows, self._expected(rows))
                if len((deaths := rows.deaths()).patients):
                    share, weight, sampling = self._shares(deaths), deaths.patients.frequency, deaths.patients.sampling
                    terms = (weight if sampling is None else weight / sampling, weight * share, weight * share**2)
                    for places in self._places(deaths):
                        for total, term in zip(sums, terms, strict=False):
                            total += np.bincount(places, term, total.size).reshape(total.shape)
        return sums

    def products(self, sample: Patients) -> Array:
        """Σ m·m' over the deaths, where m is w in the death's cells, and then the gradient of log(h_P + h_E)."""
        size, hazard = int(np.prod(self.cells.shape)), self.estimate.hazard
        total = np.zeros((size + hazard.size,) * 2)
        for _, deaths in self._batches(sample.take(sample.event > 0)):
            excess, population = hazard.at_exit(self.estimate.theta, deaths.x, deaths.patients)
            share, marks = excess_share(excess, population), np.zeros((size, len(deaths.patients)))
            np.put_along_axis(marks, self._places(deaths), share, axis=0)
            slopes = np.where(share != 0, share * excess.gradient(), 0.0), (1 - share) * population.gradient()
            both = np.vstack([marks, *slopes]) * np.sqrt(deaths.patients.frequency)
            total += both @ both.T
        return total

    def survival(self, sample: Patients) -> Array:
        """Each group's mean net survival at the edges, from the first of them."""
        sums = np.zeros((self.cells.shape[0], len(self.cells.edges)))
        for _, rows in self._batches(sample):
            logs = [self._cumulative(rows.x, np.array([t])) if t else 0 * rows.x[0] for t in self.cells.edges]
            sums += self._by_group(rows, np.exp(logs[0] - np.array(logs)))
        return np.asarray(sums / sums[:, :1])

    def by_unit(self, scored: tuple[Patients, Array], cluster: str | None) -> Array | pd.DataFrame:
        """Each row's residual in each cell, then its score, then its expected deaths.

        They are summed by cluster. With no clusters, the result is the sum of their products.
        """
        patients, scores = scored
        size = int(np.prod(self.cells.shape))
        codes, labels = (np.zeros(0, np.intp), []) if cluster is None else cluster_codes(patients, cluster)
        total = np.zeros((size + len(scores) + 1 if cluster is None else len(labels), size + len(scores) + 1))
        with np.errstate(all="ignore"):
            for at, rows in self._batches(patients):
                expected, weight, died = self._expected(rows), rows.patients.frequency, rows.patients.event > 0
                own, residuals = -expected, np.zeros((*self.cells.shape, len(at)))
                if died.any():
                    own[self.cells.band(rows.patients.time[died]), died] += self._shares(rows.deaths())
                for groups in rows.codes:
                    residuals[groups, :, np.arange(len(at))] = (own * weight).T
                units = np.vstack([residuals.reshape(size, -1), scores[:, at], expected.sum(axis=0) * weight])
                if cluster is None:  # A row of frequency f is f patients, each with 1/f of its residual.
                    total += (
                        units
                        / (weight if rows.patients.sampling is None else weight / rows.patients.sampling)
                        @ units.T
                    )
                else:
                    total += (
                        sparse.csr_array((np.ones(len(at)), (codes[at], at - at[0])), (len(labels), len(at))) @ units.T
                    )
        return total if cluster is None else pd.DataFrame(total, labels)
