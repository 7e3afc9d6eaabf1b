"""The marginal log-likelihood of clusters, with its score and Hessian."""

import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients, Values
from fasthaz._errors import DataError
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._hazards.clusters.rows import ClusterRows
from fasthaz._hazards.clusters.spread import variance_at
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Point, side_by_side
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Positions
from fasthaz_kernels.clusters import quadrature
from fasthaz_kernels.threads import for_each

_LARGEST_ENTRY_HAZARD = 1e7
_FEWEST_SAMPLED = 40
_TINY_STEP = 1e-5
_NO_FRAME = pd.DataFrame()


class Posteriors(NamedTuple):
    """Of each cluster's effect, given θ."""

    means: Array
    variances: Array
    slopes: Array  # The gradient of each mean in θ, of shape (clusters, parameters).


class _Rows(NamedTuple):
    """Rows in the making: each is of the patient at a position in `source`."""

    source: Positions | None
    codes: Positions
    time: Array
    event: Array
    weights: Array | None


def _batches(rows: _Rows, rate: Array | None, values: Values, clusters: int, hazard: TotalHazard) -> list[ClusterRows]:
    """Runs of whole clusters, of about equal size. They depend on the data alone, so that sums keep their order."""
    kind, died = hazard.excess.cluster_rows, rows.event > 0 if rows.weights is None else rows.event * rows.weights > 0
    narrow = np.uint16 if clusters < 1 << 15 else np.int64  # Short keys are sorted in linear time.
    keys = np.add(rows.codes.astype(narrow), ~died * narrow(clusters))
    order, counts = np.argsort(keys, kind="stable"), np.bincount(keys, minlength=2 * clusters)
    before = np.append(0, np.cumsum(counts))
    so_far = before[: clusters + 1] + before[clusters:] - before[clusters]
    marks = np.arange(0, len(order), min(kind.at_once, max(kind.at_once // 4, len(order) // 8)))
    edges = np.unique([0, *np.searchsorted(so_far, marks[1:]), clusters])
    result: dict[int, ClusterRows] = {}

    def build(span: tuple[int, int]) -> None:
        first, last = span
        own = np.append(order[before[first] : before[last]], order[before[clusters + first] : before[clusters + last]])
        codes = np.tile(np.arange(last - first), 2).repeat(counts.reshape(2, -1)[:, first:last].ravel())
        source, event = own if rows.source is None else rows.source[own], np.zeros(len(own))
        event[: before[last] - before[first]] = 1.0
        weights, rates = None if rows.weights is None else rows.weights.take(own), None
        if rate is not None:
            rates = np.zeros(len(own))
            rate.take(source[: before[last] - before[first]], out=rates[: before[last] - before[first]])
        patients = Patients(_NO_FRAME, rows.time.take(own), event, weights=weights, rate=rates)
        result[first] = kind((patients, [column.take(source) for column in values]), codes, last - first, hazard)

    for_each(build, list(pairwise(edges.tolist())))
    return [result[first] for first in edges[:-1]]


def joint_entries(patients: Patients, entry: str) -> tuple[Positions, Positions]:
    """The rows that enter late: those on whose survival their whole cluster is conditioned, and the others."""
    late = np.empty(0, np.int64) if patients.entry is None else np.flatnonzero(patients.entry)
    if entry != "cluster" or patients.later is None:
        return (late, late[:0]) if entry == "cluster" else (late[:0], late)
    return late[patients.is_first[late]], late[~patients.is_first[late]]  # A later row only goes on from an earlier.


class ClusteredLikelihood(Likelihood):
    """Under delayed entry, a second set of integrals is subtracted: of each cluster's chance of having entered."""

    def __init__(self, fixed: Likelihood, hazard: TotalHazard, column: str, entry: str) -> None:
        """`fixed` is the likelihood of `hazard`, which has no random effect."""
        super().__init__(fixed.designed, hazard)
        patients, values = fixed.designed.whole("A random effect")
        self.fixed, self._kind, (codes, self.labels) = (
            fixed,
            hazard.excess.cluster_rows,
            numbered(patients.frame, column),
        )
        self.codes, weights, count = codes, patients.weights, len(self.labels)
        heads = weights  # A patient with several rows counts once in each cluster that they pass through.
        if patients.later is not None:
            heads = patients.frequency * (patients.is_first | (np.diff(codes, prepend=-1) != 0))
        self.patients = np.bincount(codes, heads, count).astype(float)
        events = patients.event if weights is None else patients.event * weights
        self.deaths = np.asarray(np.bincount(codes, events, count), float)
        if np.count_nonzero(self.patients) < 2:
            raise DataError(f"random={column!r} makes one cluster, which has no spread. Choose another column.")
        exits, self._entries = _Rows(None, codes, patients.time, patients.event, weights), list[ClusterRows]()
        together, alone = joint_entries(patients, entry)
        if together.size:
            event, own = np.zeros(len(together)), None if weights is None else weights[together]
            entries = _Rows(together, codes[together], patients.start[together], event, own)
            self._entries = _batches(entries, None, values, count, hazard)
        if alone.size:
            source = np.append(np.arange(len(codes)), alone)
            time, event = np.append(patients.time, patients.start[alone]), np.append(patients.event, 0.0 * alone)
            exits = _Rows(source, codes[source], time, event, np.append(patients.frequency, -patients.frequency[alone]))
        self._exits = _batches(exits, patients.rate, values, count, hazard)
        # The derivatives in v cancel near 0. Below this v the likelihood is as good as a straight line.
        self._least_variance = 1e-4 / max(self.deaths.max(), 100.0)
        self._latest: tuple[object, Point, Posteriors] | None = None

    def size(self) -> tuple[float, float]:
        return self.fixed.size()

    def metric(self, hazard: TotalHazard) -> Array:
        return side_by_side(self.fixed.metric(hazard.fixed), np.array([[0.05]]))

    def _integrals(
        self, batches: list[ClusterRows], hazard: TotalHazard, coefficients: Array, variance: float, hessian: bool
    ) -> tuple[Array, float, Array, Array]:
        """Each cluster's results; then the value, score and Hessian in the coefficients and v."""
        found: dict[int, quadrature.Integrals] = {}

        def work(k: int) -> None:
            with np.errstate(all="ignore"):
                rows = batches[k]
                own = quadrature.integrate(rows.starts, *rows.hazards(hazard, coefficients), variance)
                if hessian and len(rows.codes) and np.isfinite(own.clusters[:, quadrature.LOG_INTEGRAL].sum()):
                    factors = own.clusters[:, quadrature.FACTOR].copy()
                    own.hessian[:-1, :-1] += rows.hessian(hazard, coefficients, factors, own.stand_ins)
                found[k] = own._replace(stand_ins=np.empty((0, 0)))

        for_each(work, range(len(batches)))
        clusters, _, scores, hessians = zip(*(found[k] for k in range(len(batches))), strict=True)
        table = np.vstack(clusters)
        value = table[:, quadrature.LOG_INTEGRAL].sum() + sum(rows.constant for rows in batches)
        return table, float(value), np.sum(scores, axis=0), np.sum(hessians, axis=0)

    def _at(self, hazard: TotalHazard, theta: Array, with_hessian: bool = True) -> tuple[Point, Posteriors]:
        (variance, slope), fixed = variance_at(theta[-1]), hazard.fixed
        coefficients, jacobian, curvature = self._kind.linearise(hazard.excess, theta[:-1])
        setting = fixed, np.ascontiguousarray(coefficients), max(variance, self._least_variance), with_hessian
        (table, value, score, hessian), subtracted = self._integrals(self._exits, *setting), 0.0
        if self._entries:
            _, subtracted, entry_score, entry_hessian = self._integrals(self._entries, *setting)
            value, score, hessian = value - subtracted, score - entry_score, hessian - entry_hessian
        below = min(variance - self._least_variance, 0.0)
        value, score = value + below * score[-1], score + below * hessian[-1]
        jacobian = side_by_side(jacobian, np.array([[slope]]))
        hessian = jacobian.T @ hessian @ jacobian + side_by_side(curvature(score[:-1]), np.array([[slope * score[-1]]]))
        sound = abs(subtracted) < _LARGEST_ENTRY_HAZARD * self.size()[0] and abs(value) + np.abs(hessian).max() < 1e100
        means, variances = table[:, quadrature.MEAN], table[:, quadrature.VARIANCE]
        return (
            Point(theta, value if sound else -np.inf, score @ jacobian, hessian),
            Posteriors(means, variances, table[:, quadrature.SLOPES :] @ jacobian),
        )

    def function(self, hazard: TotalHazard) -> Function:
        def at(theta: Array) -> Point:
            with np.errstate(all="ignore"):
                self._latest = hazard.key, *self._at(hazard, theta)
            return self._latest[1]

        return at

    def posteriors(self, hazard: TotalHazard, theta: Array) -> Posteriors:
        """The last of Newton's steps is too small to need a pass of its own."""
        key, point, found = self._latest or (None, None, None)
        if point and found and key == hazard.key and np.abs(theta - point.theta).max() < _TINY_STEP:
            return found._replace(means=found.means + found.slopes @ (theta - point.theta))
        with np.errstate(all="ignore"):
            return self._at(hazard, theta, with_hessian=False)[1]

    def sample(self) -> tuple[Self, float]:
        """The likelihood of some of the clusters, if there are plenty; and how many times more deaths all have."""
        step = min(len(self._exits) // 3, len(self.labels) // _FEWEST_SAMPLED, 12)
        if step < 4 or self._entries:
            return self, 1.0
        some = copy.copy(self)
        some._exits, some._latest = self._exits[step // 2 :: step], None
        return some, self.size()[1] / max(sum(rows.head[0].sum() for rows in some._exits), 1.0)

    def entry_hazards(self, hazard: TotalHazard, theta: Array) -> Array:
        """Each cluster's summed H_E at the entries that it is conditioned on as a whole."""
        coefficients = self._kind.linearise(hazard.excess, theta[:-1])[0]
        return np.hstack([[], *(rows.hazards(hazard.fixed, coefficients)[1][:, 0] for rows in self._entries)])
