"""Fit a hazard that has penalties, and refit it with them held."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._fitting.estimate import Estimate, Shrinkage
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.penalties import Smoothed, Spread, choose_penalties, maximum_given, penalised, spread_at
from fasthaz._fitting.rounding import Times
from fasthaz._fitting.search import corrected_modes
from fasthaz._fitting.stages import Stage
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Penalties, Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts

_ROWS_FOR_TIES = 50_000


class PenalisedLikelihood(Likelihood):
    """Another likelihood, less a fixed penalty on the excess hazard's θ. `precision` is its diagonal."""

    def __init__(self, plain: Likelihood, hazard: TotalHazard, precision: Array) -> None:
        super().__init__(plain.designed, hazard)
        self._plain, self._precision = plain, precision[: hazard.excess.size]

    @cached_property
    def _size(self) -> tuple[float, float]:
        return self._plain.size()

    def size(self) -> tuple[float, float]:
        return self._size

    def _widened(self, hazard: TotalHazard) -> Array:
        return np.pad(self._precision, (0, hazard.size - len(self._precision)))

    def metric(self, hazard: TotalHazard) -> Array:
        return self._plain.metric(hazard) + np.diag(self._widened(hazard) / self.size()[1])

    def function(self, hazard: TotalHazard) -> Function:
        return penalised(self._plain.function(hazard), self._widened(hazard))


@dataclass(frozen=True)
class Shrunk:
    stage: Stage  # Whose likelihood has the chosen penalties.
    modes: list[Point]
    smoothing: Array
    penalties: Penalties

    def spread(self, hazard: TotalHazard, point: Point) -> Spread:
        free = (point.theta > hazard.lower) & (point.theta < hazard.upper)
        return spread_at(Smoothed(point, self.smoothing), self.penalties, free)

    def applied(self, estimate: Estimate, spread: Spread) -> Estimate:
        """Its log-likelihood loses the penalty, and its covariance gains what the penalties bring."""
        estimate = replace(estimate, shrinkage=Shrinkage(self.smoothing, spread.edfs))
        precision = self.penalties.widened(len(estimate.theta)).precision(self.smoothing)
        covariance = estimate.covariance + spread.added
        if estimate.sampling.needs_sandwich:  # The scores know nothing of the bias that a penalty causes.
            covariance += spread.covariance * precision @ spread.covariance
        return replace(
            estimate, covariance=covariance, loglik=estimate.loglik + float(precision @ estimate.theta**2) / 2
        )


def shrink(frame: ModelFrame, penalties: Penalties, start: Array | None, max_iterations: int) -> Shrunk:
    hazard, plain = frame.hazard, TotalHazard(frame.hazard.excess)
    every = 1 + int(frame.rows) // _ROWS_FOR_TIES
    times = Times.of(frame.parts.derive(lambda patients: patients.bare().take(slice(None, None, every))))

    def chosen(own: TotalHazard, theta: Array, smoothing: Array | None = None) -> Smoothed:
        function = frame.likelihood.function(own)
        return choose_penalties(function, penalties, theta, own.lower, own.upper, smoothing, max_iterations)

    def stage(smoothing: Array) -> Stage:
        likelihood = PenalisedLikelihood(frame.likelihood, hazard, penalties.precision(smoothing))
        return Stage(likelihood, likelihood, max_iterations, times)

    best = chosen(plain, plain.excess.start(frame.deaths / frame.years))
    if hazard.correction is not None and best.point.value > -np.inf:
        modes = corrected_modes(stage(best.smoothing), hazard, hazard.correction, [best.point])
        best = chosen(hazard, modes[0].theta, best.smoothing)
    if start is not None:
        precision = penalties.widened(hazard.size).precision(best.smoothing)
        other = maximum_given(frame.likelihood.function(hazard), precision, start, hazard.lower, hazard.upper)
        if other.value > best.point.value + 0.01:
            best = chosen(hazard, other.theta, best.smoothing)
    return Shrunk(stage(best.smoothing), [best.point] * (best.point.value > -np.inf), best.smoothing, penalties)


@one_blas_thread()
def refitted(estimate: Estimate, designed: Parts[Designed]) -> Estimate:
    """A quick fit to other values of the same columns: from the estimate's θ, with its knots and its λ held.

    Only θ, the log-likelihood and the covariance change. That is (I + S)⁻¹, with no sandwich and λ taken as known.
    """
    hazard, precision = estimate.hazard, estimate.precision
    function = hazard.likelihood(designed).function(hazard)
    point = maximum_given(function, precision, estimate.theta, hazard.lower, hazard.upper)
    free = (point.theta > hazard.lower) & (point.theta < hazard.upper)
    held = Penalties(np.empty((0, hazard.size)), precision)
    covariance = spread_at(Smoothed(point, np.empty(0)), held, free).covariance
    loglik = point.value + float(precision @ point.theta**2) / 2
    return replace(estimate, theta=point.theta, covariance=covariance, loglik=loglik)
