"""Profile-likelihood intervals: where the best likelihood with one parameter held has fallen by z²/2."""

from dataclasses import replace

import numpy as np

from fasthaz._errors import warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.optimiser import Objective
from fasthaz._fitting.samples import Sample
from fasthaz._fitting.shrinkage import PenalisedLikelihood
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.likelihood import Function, Likelihood
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._notes import Note
from fasthaz._parts import Array

_FARTHEST = 1e4  # Standard errors. A profile still above the cut-off there never falls to it.
_MOST_ITERATIONS = 60


def _substituted(function: Function, hazard: TotalHazard, j: int, near: Array) -> Function:
    """Return the likelihood in coordinates φ, which are θ but with the j-th natural parameter in the j-th place."""
    is_j = np.arange(hazard.size) == j
    nonlinear = [k for k, parameter in enumerate(hazard.parameters) if parameter.logged]

    def in_new_coordinates(phi: Array) -> Point:
        theta = np.where(is_j, near, phi)
        with np.errstate(all="ignore"):
            for _ in range(50):  # Solve for θ_j by Newton's method.
                values, jacobian = hazard.natural(theta)
                error = values[j] - phi[j]
                if not abs(error) > 1e-10 * (1 + abs(phi[j])):
                    break
                theta[j] = max(theta[j] - error / jacobian[j, j], (theta[j] + hazard.lower[j]) / 2)
            at = function(theta)

            own_hessian = np.zeros_like(at.hessian)  # That of the natural parameter, which only steers the steps.
            for k in nonlinear:
                moved = theta + 1e-6 * (np.arange(hazard.size) == k)
                own_hessian[k] = (hazard.natural(moved)[1][j] - jacobian[j]) / 1e-6
            own_hessian = (own_hessian + own_hessian.T) / 2
            theta_by_phi = np.eye(hazard.size)
            theta_by_phi[j] = np.where(is_j, 1.0, -jacobian[j]) / jacobian[j, j]
            hessian = theta_by_phi.T @ (at.hessian - at.score[j] / jacobian[j, j] * own_hessian) @ theta_by_phi
            is_sound = abs(error) < 1e-6 and np.isfinite(hessian).all()
            return Point(phi, at.value if is_sound else -np.inf, at.score @ theta_by_phi, hessian)

    return in_new_coordinates


def _end_of_interval(objective: Objective, best: Array, top: float, j: int, step: float, z: float) -> float:
    """Return coordinate j where the root of the deviance is z, on the side of `step`. It is ±∞ if there is none."""
    fixed = np.arange(len(best)) == j
    bound = (objective.upper if step > 0 else objective.lower)[j]
    # Distances are from the estimate, in steps. The end lies between the inner one and the outer one.
    inner, outer = 0.0, np.inf
    farthest = min((bound - best[j]) / step, _FARTHEST)
    distance, start = z / 2, best
    for _ in range(_MOST_ITERATIONS):
        distance = min(distance, farthest)
        point = objective.maximum(np.where(fixed, best[j] + distance * step, start), 1e-4, fixed)
        if point.value > top + 0.05:
            warn(
                Note(
                    "profile-higher",
                    "A profile of the likelihood found a higher point than the fit's. The model is barely identified.",
                )
            )
            top = point.value
        root = np.sqrt(2 * max(top - point.value, 0.0))
        if abs(root - z) < 1e-3 or outer - inner < 1e-4:
            return float(best[j] + distance * step)
        if root >= z:
            outer = distance
        elif distance >= farthest:
            return float(np.copysign(np.inf, step))
        else:
            inner, start = distance, point.theta
        slope = -point.score[j] * step / root if 0 < root < np.inf else 0.0
        newton = distance + (z - root) / slope if slope > 0 else np.inf
        distance = newton if inner < newton < min(outer, 3 * distance) else min((inner + outer) / 2, 3 * distance)
    warn(
        Note(
            "profile-uneven",
            "A profile of the likelihood is too uneven to give a limit, which is left missing. Simplify the model.",
        )
    )
    return np.nan


@one_blas_thread()
def profile_limits(likelihood: Likelihood, estimate: Estimate, j: int, z: float) -> tuple[float, float]:
    """Return the confidence limits of parameter j of `estimate.hazard`, in logarithms if it is logged."""
    hazard, best = estimate.hazard, estimate.theta.copy()
    top = estimate.loglik - 0.5 * float(estimate.precision @ best**2)
    if estimate.shrinkage is not None:  # The penalties are held.
        likelihood = PenalisedLikelihood(likelihood, hazard, estimate.precision)
    objective = Sample(likelihood, max_iterations=_MOST_ITERATIONS).objective(hazard)
    values, jacobian = hazard.natural(best)
    mixes_coordinates = np.count_nonzero(jacobian[j]) > 1
    variance = estimate.covariance[j, j]
    if mixes_coordinates:
        lower, upper = hazard.lower.copy(), hazard.upper.copy()
        lower[j], upper[j] = -np.inf, np.inf
        function = _substituted(objective.function, hazard, j, estimate.theta)
        objective = replace(objective, function=function, lower=lower, upper=upper)
        best[j] = values[j]
        variance = jacobian[j] @ estimate.covariance @ jacobian[j]

    step = float(np.clip(np.sqrt(variance), 1e-12, None if mixes_coordinates else 1.0)) if variance > 0 else 0.1
    ends = [_end_of_interval(objective, best, top, j, side * step, z) for side in (-1, 1)]
    for side, end in enumerate(ends):
        if not mixes_coordinates and np.isfinite(end):
            ends[side] = float(hazard.natural(np.where(np.arange(hazard.size) == j, end, best))[0][j])
    return ends[0], ends[1]
