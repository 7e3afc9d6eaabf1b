"""Fit a hazard that has penalties, and refit it with their smoothing parameters held."""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._fitting.estimate import Estimate, Shrinkage
from fasthaz._fitting.highest import Maximum, finish
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.penalties import Smoothed, Uncertainty, choose_penalties, maximum_given, penalised, uncertainty_at
from fasthaz._fitting.rounding import with_resolution
from fasthaz._fitting.samples import Sample
from fasthaz._fitting.search import Found, corrected_optima
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.clusters.likelihood import full_likelihood
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Penalties
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts


class PenalisedLikelihood(Likelihood):
    """Another likelihood, less a fixed penalty on the excess hazard's θ. `precision` is the penalty's diagonal."""

    def __init__(self, plain: Likelihood, hazard: TotalHazard, precision: Array) -> None:
        super().__init__(plain.designed, hazard)
        self._plain = plain
        self._precision = precision[: hazard.excess.size]
        self._size = plain.size()

    def size(self) -> tuple[float, float]:
        return self._size

    def _widened(self, hazard: TotalHazard) -> Array:
        return np.pad(self._precision, (0, hazard.size - len(self._precision)))

    def metric(self, hazard: TotalHazard) -> Array:
        return self._plain.metric(hazard) + np.diag(self._widened(hazard) / self._size[1])

    def function(self, hazard: TotalHazard) -> Function:
        return penalised(self._plain.function(hazard), self._widened(hazard))


def penalised_maximum(frame: ModelFrame, penalties: Penalties, start: Array | None, max_iterations: int) -> Maximum:
    """Choose the smoothing parameters without any correction, then with it, and maximise at the last of them."""
    hazard, uncorrected = frame.hazard, TotalHazard(frame.hazard.excess)

    def smoothed(own: TotalHazard, theta: Array, smoothing: Array | None = None) -> Smoothed:
        function = frame.likelihood.function(own)
        return choose_penalties(function, penalties, theta, own.lower, own.upper, smoothing, max_iterations)

    def sample_at(smoothing: Array) -> Sample:
        likelihood = PenalisedLikelihood(frame.likelihood, hazard, penalties.precision(smoothing))
        return Sample(likelihood, max_iterations=max_iterations)

    best = smoothed(uncorrected, hazard.excess.start(frame.crude_rate))
    if hazard.correction is not None and best.point.value > -np.inf:
        optima = corrected_optima(sample_at(best.smoothing), hazard, [best.point])
        best = smoothed(hazard, optima[0].theta, best.smoothing)
    if start is not None:
        other = sample_at(best.smoothing).objective(hazard).maximum(start)
        if other.value > best.point.value + 0.01:
            best = smoothed(hazard, other.theta, best.smoothing)
    found = Found([best.point] if best.point.value > -np.inf else [])
    return replace(finish(sample_at(best.smoothing), hazard, found), smoothing=best.smoothing)


def without_penalty(estimate: Estimate, penalties: Penalties, smoothing: Array, uncertainty: Uncertainty) -> Estimate:
    """Take the penalty out of the log-likelihood, and add to the covariance what the penalties bring."""
    posterior, added, edfs = uncertainty
    precision = penalties.widened(len(estimate.theta)).precision(smoothing)
    covariance = estimate.covariance + added
    if estimate.sampling.needs_sandwich:  # The scores know nothing of the bias that a penalty causes.
        covariance += posterior * precision @ posterior
    loglik = estimate.loglik + float(precision @ estimate.theta**2) / 2
    return replace(estimate, covariance=covariance, loglik=loglik, shrinkage=Shrinkage(smoothing, edfs))


@one_blas_thread()
def refitted(estimate: Estimate, designed: Parts[Designed]) -> Estimate:
    """Fit quickly to other values of the same columns: from the estimate's θ, with its knots and its λ held.

    Only θ, the log-likelihood and the covariance change. That is (I + S)⁻¹, with no sandwich and λ taken as known.
    """
    hazard, precision, resolution = estimate.hazard, estimate.precision, estimate.resolution
    if resolution is not None:
        designed = designed.derive(lambda piece: (with_resolution(piece[0], resolution), piece[1]))
    function = full_likelihood(hazard, designed).function(hazard)
    point = maximum_given(function, precision, estimate.theta, hazard.lower, hazard.upper)
    free = (point.theta > hazard.lower) & (point.theta < hazard.upper)
    held = Penalties(np.empty((0, hazard.size)), precision)
    covariance = uncertainty_at(Smoothed(point, np.empty(0)), held, free).covariance
    loglik = point.value + float(precision @ point.theta**2) / 2
    return replace(estimate, theta=point.theta, covariance=covariance, loglik=loglik)
