"""From the maxima of a model without its random effect to those with it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.penalties import choose_penalties, maximum_given
from fasthaz._fitting.search import Maxima
from fasthaz._fitting.shrinkage import PenalisedLikelihood, Shrunk
from fasthaz._fitting.stages import Stage
from fasthaz._hazards.clusters.hazard import ClusteredHazard
from fasthaz._hazards.clusters.likelihood import ClusteredLikelihood
from fasthaz._hazards.clusters.spread import coordinate_of, variance_at
from fasthaz._hazards.family import Family, Search
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

_TRIAL_VARIANCE = 0.25
_MOST_ROWS_TO_SEARCH = 100_000
_FEWEST_CLUSTERS = 10
_LARGEST_FAMILY = 6  # Patients. Larger clusters are hardly ever sampled as wholes.


class RandomEffectFit:
    def __init__(
        self, frame: ModelFrame, asked: ClusteredHazard, last: Stage, fitted: TotalHazard, best: Point
    ) -> None:
        """`best` is the fit without the effect, and belongs to `fitted`, which may be the family's limit."""
        self.asked, self._frame, self._fitted, self._best = asked, frame, fitted, best
        self.likelihood = ClusteredLikelihood(frame.likelihood, asked.fixed, asked.column, asked.entry)
        self.stage = replace(last, likelihood=self.likelihood, everyone=self.likelihood)
        self._sample, self._ratio = self.likelihood.sample()
        self._spread = self._first_spread(asked.of(fitted.excess), best.theta)

    def _first_spread(self, hazard: ClusteredHazard, theta: Array) -> float:
        """The best variance if each cluster's likelihood were normal in its effect, as a coordinate."""
        found = np.array(self._sample.posteriors(hazard, np.append(theta, coordinate_of(_TRIAL_VARIANCE)))[:2])
        means, spreads = found[:, :: 1 + found.shape[1] // 20_000]
        if not (spreads > 0).all():
            return coordinate_of(0.01)
        score, information = means / spreads, np.maximum(1 / spreads - 1 / _TRIAL_VARIANCE, 1e-9)
        variances = np.geomspace(1e-5, 4, 120)
        shrunk = 1 / (1 + variances[:, None] * information)
        # The baseline takes up the mean of the effects.
        common = (shrunk @ score) ** 2 / (shrunk @ information)
        gains = np.log(shrunk).sum(axis=1) + variances * (shrunk @ score**2) + common
        # Where that is 0, the other parameters may still move so as to favour a larger one.
        least = min(0.1 / information.mean(), _TRIAL_VARIANCE)
        return coordinate_of(float(max(variances[np.argmax(gains)], least)))

    def shrunk(self, plain: Shrunk) -> Shrunk:
        """The penalties are chosen again. The test of the effect holds them at their new weights."""
        asked, fixed, start = self.asked, self._fitted, np.append(self._best.theta, self._spread)
        function, most = self.likelihood.function(asked), self.stage.max_iterations
        point, smoothing = choose_penalties(
            function, plain.penalties, start, asked.lower, asked.upper, plain.smoothing, most
        )
        precision = plain.penalties.precision(smoothing)
        without = self._frame.likelihood.function(fixed)
        self._best = maximum_given(without, precision, self._best.theta, fixed.lower, fixed.upper)
        likelihood = PenalisedLikelihood(self.likelihood, asked, precision)
        self.stage = replace(self.stage, likelihood=likelihood, everyone=likelihood)
        if not point.value > self._best.value:
            point = likelihood.function(asked)(np.append(self._best.theta, 0.0))
        return Shrunk(self.stage, [point], smoothing, plain.penalties)

    def _approached(self, start: Array) -> Point:
        """Near the maximum, for two passes. The first gives the slope and curvature, and a sample the higher terms."""
        climber, rough = self.stage.climber(self.asked), self._sample.function(self.asked)
        here = climber.at(start)
        if self._sample is self.likelihood or here.value == -np.inf:
            return here
        anchor, ratio = rough(here.theta), self._ratio
        slope, bend = here.score - ratio * anchor.score, here.hessian - ratio * anchor.hessian

        def guess(theta: Array) -> Point:
            own, step = rough(theta), theta - here.theta
            value = here.value + ratio * (own.value - anchor.value) + float(step @ (slope + 0.5 * bend @ step))
            return Point(theta, value, ratio * own.score + slope + bend @ step, ratio * own.hessian + bend)

        end = replace(climber, function=guess, max_iterations=min(climber.max_iterations, 8)).climb(here, 1e-3)
        there = here if end is here else climber.at(end.theta)
        return there if there.value > here.value and not self.stage.times.leap(self.asked, there.theta) else here

    def maxima(self, plain: Maxima, start: Array | None) -> Maxima:
        asked, stage, spread = self.asked, self.stage, self._spread
        starts = [self._approached(np.append(mode.theta, spread)) for mode in plain.modes[:3]]
        found = stage.modes(asked, [*starts, *([] if start is None else [start])])
        if not found or found[0].value < plain.modes[0].value + 1e-6:
            found = stage.modes(asked, [np.append(plain.modes[0].theta, 0.0)], known=found)

        def modes(excess: Family, starts: Iterable[Array], tolerance: float, known: Sequence[Point]) -> list[Point]:
            climbed = stage.modes(asked.of(excess), [np.append(one, spread) for one in starts], max(tolerance, 1e-4))
            found.extend(climbed if excess is asked.excess else [])
            views = [Point(p.theta[:-1], p.value, p.score[:-1], p.hessian[:-1, :-1]) for p in climbed]
            return sorted([*known, *views], key=lambda point: -point.value)

        if self._frame.rows < _MOST_ROWS_TO_SEARCH and not (len(plain.modes) == 1 and stage.is_regular(asked, found)):
            asked.excess.search(Search(modes, self._frame.deaths / self._frame.years, stage.times.late_entry))
            found = stage.modes(asked, sorted(found, key=lambda point: -point.value))
        in_limit = [self._best.theta] if self._fitted.excess.key != asked.excess.key else plain.in_limit
        in_limit = [np.append(theta, last) for theta in in_limit for last in (spread, 0.0)]
        return Maxima(stage.finished(asked, found), in_limit, plain.exhaustive)

    def effects(self, hazard: TotalHazard, point: Point) -> ClusterEffects:
        likelihood, found = self.likelihood, self.likelihood.posteriors(hazard, point.theta)
        varies = point.theta[-1] > 0
        means, variances, slopes = (np.where(varies, array, 0.0) for array in found)
        return ClusterEffects(
            likelihood.labels,
            likelihood.patients,
            likelihood.deaths,
            means,
            variances,
            slopes,
            2 * varies * max(point.value - self._best.value, 0.0),
        )

    def notes(self, hazard: TotalHazard, theta: Array) -> list[str]:
        notes, column, count = [], self.asked.column, np.count_nonzero(self.likelihood.patients)
        if count < _FEWEST_CLUSTERS:
            notes.append(
                f"With only {count} clusters of {column}, sd tends to be too small, and intervals too narrow. "
                f"Consider C({column}) in the formula instead."
            )
        sizes, before = self.likelihood.patients, self.likelihood.entry_hazards(hazard, theta)
        # Conditioning on entry moves a cluster's effect by about v·H. The wrong condition can also shrink v itself.
        shift = max(variance_at(theta[-1])[0], 0.06) * np.average(before, weights=sizes) if before.size else 0.0
        if shift > 0.03 and np.average(sizes, weights=sizes) > _LARGEST_FAMILY:
            notes.append(
                f"This fit takes a cluster of {column} to be seen only if all its patients lived until their entry, "
                "which is unlikely in clusters so large. If those who died first are simply missing, as in a period "
                "analysis of hospitals, then survival is too low and sd is wrong: give random_entry='patient'."
            )
        return notes
