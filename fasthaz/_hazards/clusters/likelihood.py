"""The marginal log-likelihood of clusters, with its score and Hessian."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._errors import DataError
from fasthaz._hazards.clusters.batches import Rows, exits_and_entries, in_batches
from fasthaz._hazards.clusters.effect import RandomEffect, variance_at
from fasthaz._hazards.clusters.labels import numbered
from fasthaz._hazards.clusters.packed_rows import PackedClusterRows
from fasthaz._hazards.clusters.rows import ClusterRows
from fasthaz._hazards.likelihood import LARGEST_SOUND, Function, Likelihood, interval_cumhaz, likelihood_of
from fasthaz._hazards.packed import LARGEST_ENTRY_HAZARD
from fasthaz._hazards.parameters import Point, side_by_side
from fasthaz._hazards.predictors import PredictorFamily
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels import coordinates
from fasthaz_kernels.baselines.standard import address_of
from fasthaz_kernels.clusters import quadrature
from fasthaz_kernels.threads import for_each

_FEWEST_SAMPLED = 40  # Clusters in a subsample.
_TINY_STEP = 1e-5


class Posteriors(NamedTuple):
    """Each cluster's effect, given θ."""

    means: Array
    variances: Array
    slopes: Array  # The gradient of each mean in θ, of shape (clusters, parameters).


class _Sums(NamedTuple):
    """Each cluster's results, and the log-likelihood with its derivatives. The last parameter is the variance."""

    clusters: Array
    value: float
    score: Array
    hessian: Array


def full_likelihood(hazard: TotalHazard, designed: Parts[Designed]) -> Likelihood:
    """Make patients ready for any hazard, with a random effect or without."""
    fixed = likelihood_of(hazard.fixed, designed)
    return fixed if hazard.random is None else ClusteredLikelihood(fixed, hazard.fixed, hazard.random)


def runs_on_kernels(hazard: TotalHazard, designed: Designed) -> bool:
    return isinstance(hazard.excess, PredictorFamily) and hazard.correction is None and designed[0].resolution is None


class ClusteredLikelihood(Likelihood):
    """Under delayed entry a second set of integrals is subtracted: of each cluster's chance of having entered."""

    def __init__(self, fixed: Likelihood, hazard: TotalHazard, effect: RandomEffect) -> None:
        """`fixed` is the likelihood of `hazard`, which has no random effect."""
        super().__init__(fixed.designed, hazard)
        self.fixed = fixed
        designed = patients, values = fixed.designed.whole("A random effect")
        self.codes, self.labels = numbered(patients.frame, effect.column)
        count = len(self.labels)
        people = patients.weights
        if (
            patients.later is not None
        ):  # A patient with several rows counts once in each cluster that they pass through.
            people = patients.frequency * (patients.is_first | (np.diff(self.codes, prepend=-1) != 0))
        self.patients = np.bincount(self.codes, people, count).astype(float)
        events = patients.event if patients.weights is None else patients.event * patients.weights
        self.deaths = np.asarray(np.bincount(self.codes, events, count), float)
        if np.count_nonzero(self.patients) < 2:
            raise DataError(f"random={effect.column!r} makes one cluster, which has no spread. Choose another column.")

        self._is_packed = runs_on_kernels(hazard, designed)
        kind = PackedClusterRows if self._is_packed else ClusterRows
        if hazard.correction is None:
            designed = replace(patients, cumhaz=None), values

        def batches(rows: Rows) -> list[ClusterRows]:
            return in_batches(rows, designed, count, kind.rows_at_once, lambda batch: kind(batch, hazard))

        exits, entries = exits_and_entries(patients, self.codes, effect.entry)
        self._exits = batches(exits)
        self._entries = [] if entries is None else batches(entries)
        # The derivatives in v cancel near 0. Below this v the likelihood is as good as a straight line.
        self._least_variance = 1e-4 / max(self.deaths.max(), 100.0)
        self._latest: tuple[Hashable, Point, Posteriors] | None = None

    def size(self) -> tuple[float, float]:
        return self.fixed.size()

    def metric(self, hazard: TotalHazard) -> Array:
        return side_by_side(self.fixed.metric(hazard.fixed), np.array([[0.05]]))

    def _integrals(
        self, batches: list[ClusterRows], hazard: TotalHazard, parameters: Array, variance: float, with_hessian: bool
    ) -> _Sums:
        correction_size = 0 if hazard.correction is None else hazard.correction.size
        found: dict[int, tuple[Array, Array, Array]] = {}

        def integrate(k: int) -> None:
            rows = batches[k]
            with np.errstate(all="ignore"):
                deaths, totals = rows.hazards(hazard, parameters)
                own = quadrature.integrate(rows.starts, deaths, totals, variance, correction_size)
                if with_hessian and len(rows.weights) and np.isfinite(own.clusters[:, quadrature.LOG_INTEGRAL].sum()):
                    own.hessian[:-1, :-1] += rows.hessian(hazard, parameters, deaths, own)
            found[k] = own.clusters, own.score, own.hessian

        for_each(integrate, range(len(batches)))
        clusters, scores, hessians = zip(*(found[k] for k in range(len(batches))), strict=True)
        table = np.vstack(clusters)
        value = table[:, quadrature.LOG_INTEGRAL].sum() + sum(rows.constant for rows in batches)
        return _Sums(table, float(value), np.sum(scores, axis=0), np.sum(hessians, axis=0))

    def _population_term(self, hazard: TotalHazard, theta: Array) -> Point:
        """Return −Σ(C − ΔH) over follow-up. No cluster's effect moves it, so it stays outside the integrals."""
        correction, own = hazard.correction, hazard.correction_theta(theta)
        assert correction is not None
        patients, values = self.designed.whole("A random effect")
        x = hazard.columns.x(values, np.arange(len(patients)))
        cumhaz = interval_cumhaz(patients)[0]
        integral = correction.integral(own, x, cumhaz)
        if patients.cumhaz_before is not None:
            cumhaz = cumhaz - patients.cumhaz_before
            integral = integral.minus(correction.integral(own, x, patients.cumhaz_before))
        weights = -patients.frequency
        value = float(np.sum(weights * (integral.value - cumhaz)))
        score = correction.gradient(own, x, integral) @ weights
        return Point(own, value, score, correction.summed_hessian(own, x, integral, weights))

    def _parameters(self, hazard: TotalHazard, theta: Array) -> tuple[Array, Array]:
        """Return what the batches take in place of θ without its variance, and the Jacobian of that."""
        if self._is_packed and isinstance(hazard.excess, PredictorFamily):
            return hazard.excess.linearise(theta[:-1])
        return theta[:-1], np.eye(len(theta) - 1)

    def _at(self, hazard: TotalHazard, theta: Array, with_hessian: bool = True) -> tuple[Point, Posteriors]:
        variance, slope = variance_at(theta[-1])
        parameters, jacobian = self._parameters(hazard, theta)
        setting = hazard.fixed, parameters, max(variance, self._least_variance), with_hessian
        clusters, value, score, hessian = self._integrals(self._exits, *setting)
        subtracted = 0.0
        if self._entries:
            entries = self._integrals(self._entries, *setting)
            subtracted = entries.value
            value -= entries.value
            score = score - entries.score
            hessian = hessian - entries.hessian
        below = min(variance - self._least_variance, 0.0)
        value += below * score[-1]
        score = score + below * hessian[-1]

        jacobian = side_by_side(jacobian, np.array([[slope]]))
        in_theta = jacobian.T @ hessian @ jacobian
        in_theta[-1, -1] += slope * score[-1]
        if self._is_packed and isinstance(hazard.excess, PredictorFamily):
            model = address_of(hazard.excess.standard), hazard.excess.coefficient_map, np.ascontiguousarray(theta[:-1])
            in_theta[:-1, :-1] = coordinates.chain(*model, score[:-1], hessian[:-1, :-1].ravel())[1]
        score = score @ jacobian
        if hazard.correction is not None:
            population, own = self._population_term(hazard, theta), slice(hazard.excess.size, -1)
            value += population.value
            score[own] += population.score
            in_theta[own, own] += population.hessian

        is_sound = abs(subtracted) < LARGEST_ENTRY_HAZARD * self.size()[0]
        is_sound = is_sound and abs(value) + np.abs(in_theta).max() < LARGEST_SOUND
        slopes = clusters[:, quadrature.SLOPES :] @ jacobian
        posteriors = Posteriors(clusters[:, quadrature.MEAN], clusters[:, quadrature.VARIANCE], slopes)
        return Point(theta, value if is_sound else -np.inf, score, in_theta), posteriors

    def function(self, hazard: TotalHazard) -> Function:
        def at(theta: Array) -> Point:
            with np.errstate(all="ignore"):
                point, posteriors = self._at(hazard, theta)
            self._latest = hazard.key, point, posteriors
            return point

        return at

    def posteriors(self, hazard: TotalHazard, theta: Array) -> Posteriors:
        """Return the clusters' effects. The last of Newton's steps is too small to need a pass of its own."""
        if self._latest is not None:
            key, point, found = self._latest
            if key == hazard.key and np.abs(theta - point.theta).max() < _TINY_STEP:
                return found._replace(means=found.means + found.slopes @ (theta - point.theta))
        with np.errstate(all="ignore"):
            return self._at(hazard, theta, with_hessian=False)[1]

    def subsample(self) -> tuple[Self, float]:
        """Return the likelihood of some clusters, if there are plenty; and how many times more deaths all have."""
        step = min(len(self._exits) // 3, len(self.labels) // _FEWEST_SAMPLED, 12)
        if step < 4 or self._entries or not self._is_packed:
            return self, 1.0
        some = copy.copy(self)
        some._exits = self._exits[step // 2 :: step]
        some._latest = None
        return some, self.size()[1] / max(sum(rows.death_weights.sum() for rows in some._exits), 1.0)

    def entry_hazards(self, hazard: TotalHazard, theta: Array) -> Array:
        """Return each cluster's summed H_E at the entries that it is conditioned on as a whole."""
        parameters = self._parameters(hazard, theta)[0]
        return np.hstack([[], *(rows.hazards(hazard.fixed, parameters)[1][:, 0] for rows in self._entries)])
