"""Profile-likelihood limits: where the best likelihood with one parameter held has fallen by z²/2."""

from dataclasses import replace

import numpy as np

from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.optimiser import Climber
from fasthaz._fitting.shrinkage import PenalisedLikelihood
from fasthaz._fitting.stages import Stage
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

_FARTHEST = 1e4  # Standard errors. A profile still above the cut-off there never falls to it.


def _substituted(function: Function, hazard: TotalHazard, j: int, near: Array) -> Function:
    """The likelihood in coordinates where the j-th is the j-th natural parameter, which mixes several of θ's."""

    def in_new_coordinates(phi: Array) -> Point:
        theta = np.where(np.arange(len(phi)) == j, near, phi)
        with np.errstate(all="ignore"):
            for _ in range(50):
                values, jacobian = hazard.natural(theta)
                if not abs(values[j] - phi[j]) > 1e-10 * (1 + abs(phi[j])):
                    break
                theta[j] = max(theta[j] - (values[j] - phi[j]) / jacobian[j, j], (theta[j] + hazard.lower[j]) / 2)
            at = function(theta)
            steps = [k for k, parameter in enumerate(hazard.parameters) if parameter.logged]
            bend = np.zeros_like(at.hessian)  # The parameter's own Hessian, which only steers the steps.
            for k in steps:
                bend[k] = (hazard.natural(theta + 1e-6 * (np.arange(len(phi)) == k))[1][j] - jacobian[j]) / 1e-6
            change = np.eye(len(phi))
            change[j] = np.where(np.arange(len(phi)) == j, 1.0, -jacobian[j]) / jacobian[j, j]
            hessian = change.T @ (at.hessian - at.score[j] / jacobian[j, j] * (bend + bend.T) / 2) @ change
            sound = abs(values[j] - phi[j]) < 1e-6 and np.isfinite(hessian).all()
            return Point(phi, at.value if sound else -np.inf, at.score @ change, hessian)

    return in_new_coordinates


def _limit(climber: Climber, best: Array, top: float, j: int, step: float, z: float) -> float:
    """Coordinate j where the signed root of the deviance is z, on the side of `step`: ±∞ if it never is."""
    fixed, edge = np.arange(len(best)) == j, (climber.upper if step > 0 else climber.lower)[j]
    inner, outer, origin = 0.0, np.inf, best  # Distances from the estimate, in steps.
    farthest, distance = min((edge - best[j]) / step, _FARTHEST), z / 2
    for _ in range(60):
        distance = min(distance, farthest)
        point = climber.climb(np.where(fixed, best[j] + distance * step, origin), 1e-4, fixed)
        if point.value > top + 0.05:
            warn("A profile of the likelihood found a higher point than the fit's. The model is barely identified.")
            top = point.value
        root = np.sqrt(2 * max(top - point.value, 0.0))
        if abs(root - z) < 1e-3 or outer - inner < 1e-4:
            return float(best[j] + distance * step)
        if root < z:
            if distance >= farthest:
                return float(np.copysign(np.inf, step))
            inner, origin = distance, point.theta
        else:
            outer = distance
        slope = -point.score[j] * step / root if 0 < root < np.inf else 0.0
        newton = distance + (z - root) / slope if slope > 0 else np.inf
        distance = newton if inner < newton < min(outer, 3 * distance) else min((inner + outer) / 2, 3 * distance)
    warn("A profile of the likelihood is too uneven to give a limit, which is left missing. Simplify the model.")
    return np.nan


@one_blas_thread()
def profile_limits(likelihood: Likelihood, estimate: Estimate, j: int, z: float) -> tuple[float, float]:
    """The limits of parameter j of `estimate.hazard`, in logarithms where it is logged."""
    hazard, best = estimate.hazard, estimate.theta.copy()
    top = estimate.loglik - 0.5 * float(estimate.precision @ best**2)
    if estimate.shrinkage is not None:  # The penalties are held.
        likelihood = PenalisedLikelihood(likelihood, hazard, estimate.precision)
    climber = replace(Stage(likelihood, likelihood).climber(hazard), max_iterations=60)
    values, jacobian = hazard.natural(best)
    mixed, variance = np.count_nonzero(jacobian[j]) > 1, estimate.covariance[j, j]
    if mixed:
        lower, upper = hazard.lower.copy(), hazard.upper.copy()
        lower[j], upper[j] = -np.inf, np.inf
        climber = replace(
            climber, function=_substituted(climber.function, hazard, j, estimate.theta), lower=lower, upper=upper
        )
        best[j], variance = values[j], jacobian[j] @ estimate.covariance @ jacobian[j]
    step = float(np.clip(np.sqrt(variance), 1e-12, None if mixed else 1.0)) if variance > 0 else 0.1
    ends = [_limit(climber, best, top, j, side * step, z) for side in (-1, 1)]
    for side, end in enumerate(ends):
        if not mixed and np.isfinite(end):
            ends[side] = float(hazard.natural(np.where(np.arange(hazard.size) == j, end, best))[0][j])
    return ends[0], ends[1]
