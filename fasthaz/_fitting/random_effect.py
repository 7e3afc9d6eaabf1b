"""From the maximum of a model without its random effect to the maximum with it."""

from dataclasses import replace

import numpy as np

from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.highest import Maximum, finish
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import with_second_order_correction
from fasthaz._fitting.penalties import choose_penalties, maximum_given
from fasthaz._fitting.samples import Sample
from fasthaz._fitting.search import Found
from fasthaz._fitting.shrinkage import PenalisedLikelihood
from fasthaz._hazards import operations
from fasthaz._hazards.clusters.effect import coordinate_of, variance_at
from fasthaz._hazards.clusters.likelihood import ClusteredLikelihood
from fasthaz._hazards.parameters import Point
from fasthaz._notes import Note
from fasthaz._parts import Array

_TRIAL_VARIANCE = 0.25
_FEWEST_CLUSTERS = 10
_LARGEST_FAMILY = 6  # Patients. Larger clusters are hardly ever sampled as wholes.


class RandomEffectFit:
    """The fit with the random effect, which starts from the fit `without` it."""

    def __init__(self, frame: ModelFrame, without: Maximum) -> None:
        effect = frame.specified_hazard.random
        assert effect is not None
        self._effect = effect
        self._frame = frame
        self._specified = frame.specified_hazard
        self._without = without
        self._null_loglik = without.point.value
        self._likelihood = ClusteredLikelihood(frame.likelihood, frame.hazard, effect)
        self._sample = Sample(self._likelihood, max_iterations=without.sample.max_iterations)
        self._subsample, self._ratio = self._likelihood.subsample()
        self._first_variance = coordinate_of(self._guess_variance())

    def _guess_variance(self) -> float:
        """Return the best variance if each cluster's likelihood were normal in its effect."""
        hazard = self._specified.with_excess(self._without.hazard.excess)
        posteriors = self._subsample.posteriors(
            hazard, np.append(self._without.point.theta, coordinate_of(_TRIAL_VARIANCE))
        )
        some = slice(None, None, 1 + len(posteriors.means) // 20_000)
        means, variances = posteriors.means[some], posteriors.variances[some]
        if not (variances > 0).all():
            return 0.01
        score = means / variances
        information = np.maximum(1 / variances - 1 / _TRIAL_VARIANCE, 1e-9)
        candidates = np.geomspace(1e-5, 4, 120)
        shrinkage = 1 / (1 + candidates[:, None] * information)
        taken_up_by_baseline = (shrinkage @ score) ** 2 / (shrinkage @ information)
        gains = np.log(shrinkage).sum(axis=1) + candidates * (shrinkage @ score**2) + taken_up_by_baseline
        # Where the best is 0, the other parameters may still move so as to favour a larger one.
        least = min(0.1 / information.mean(), _TRIAL_VARIANCE)
        return float(max(candidates[np.argmax(gains)], least))

    def maximum(self, start: Array | None) -> Maximum:
        return self._unpenalised(start) if self._without.smoothing is None else self._penalised()

    def _approached(self, start: Array) -> Array | Point:
        if self._subsample is self._likelihood:
            return start
        objective, subsample = self._sample.objective(self._specified), self._subsample.function(self._specified)
        return with_second_order_correction(objective, subsample, self._ratio, start)

    def _unpenalised(self, start: Array | None) -> Maximum:
        hazard, sample, without = self._specified, self._sample, self._without
        starts = [self._approached(np.append(optimum.theta, self._first_variance)) for optimum in without.optima[:3]]
        optima = sample.optima(hazard, starts if start is None else [*starts, start])
        if not optima or optima[0].value < without.optima[0].value + 1e-6:
            optima = sample.optima(hazard, [np.append(without.optima[0].theta, 0.0)], known=optima)
        in_limit = without.limit_optima if without.hazard is self._frame.hazard else [without.point.theta]
        limit_starts = [np.append(theta, variance) for theta in in_limit for variance in (self._first_variance, 0.0)]
        return finish(sample, hazard, Found(optima, False, without.is_exhaustive, limit_optima=limit_starts))

    def _penalised(self) -> Maximum:
        """Choose the penalties again. The test of the effect holds them at their new values."""
        hazard, without, most = self._specified, self._without, self._sample.max_iterations
        fixed, penalties = without.hazard, operations.penalties(hazard.excess)
        assert penalties is not None
        start = np.append(without.point.theta, self._first_variance)
        function = self._likelihood.function(hazard)
        point, smoothing = choose_penalties(
            function, penalties, start, hazard.lower, hazard.upper, without.smoothing, most
        )

        precision = penalties.widened(fixed.size).precision(smoothing)
        null = maximum_given(
            self._frame.likelihood.function(fixed), precision, without.point.theta, fixed.lower, fixed.upper
        )
        self._null_loglik = null.value
        sample = Sample(PenalisedLikelihood(self._likelihood, hazard, precision), max_iterations=most)
        if not point.value > null.value:
            point = sample.objective(hazard).at(np.append(null.theta, 0.0))
        return replace(finish(sample, hazard, Found([point])), smoothing=smoothing)

    def effects(self, maximum: Maximum) -> ClusterEffects:
        likelihood, point = self._likelihood, maximum.point
        varies = point.theta[-1] > 0
        posteriors = likelihood.posteriors(maximum.hazard, point.theta)
        means, variances, slopes = (np.where(varies, array, 0.0) for array in posteriors)
        statistic = 2 * max(point.value - self._null_loglik, 0.0) if varies else 0.0
        return ClusterEffects(
            likelihood.labels, likelihood.patients, likelihood.deaths, means, variances, slopes, statistic
        )

    def notes(self, maximum: Maximum) -> list[Note]:
        column, sizes, theta = self._effect.column, self._likelihood.patients, maximum.point.theta
        notes = []
        if np.count_nonzero(sizes) < _FEWEST_CLUSTERS:
            notes.append(
                Note(
                    "few-clusters",
                    "With only {count} clusters of {column}, sd tends to be too small, and intervals too narrow. "
                    "Consider C({column}) in the formula instead.",
                    count=int(np.count_nonzero(sizes)),
                    column=column,
                )
            )
        # Conditioning on entry moves a cluster's effect by about v·H. The wrong condition can also shrink v itself.
        at_entry = self._likelihood.entry_hazards(maximum.hazard, theta)
        shift = max(variance_at(theta[-1])[0], 0.06) * np.average(at_entry, weights=sizes) if at_entry.size else 0.0
        if shift > 0.03 and np.average(sizes, weights=sizes) > _LARGEST_FAMILY:
            notes.append(
                Note(
                    "cluster-entry-unlikely",
                    "This fit takes a cluster of {column} to be seen only if all its patients lived until their entry, "
                    "which is unlikely in clusters so large. If those who died first are simply missing, as in a "
                    "period analysis of hospitals, then survival is too low and sd is wrong: give "
                    "random_entry='patient'.",
                    column=column,
                )
            )
        return notes
