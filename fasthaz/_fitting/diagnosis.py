"""Say what is wrong with a design before the fit, and with an optimum after it."""

from dataclasses import dataclass

import numpy as np

from fasthaz._errors import DataError, listing
from fasthaz._fitting.form import Point, Slot
from fasthaz._fitting.objective import Objective
from fasthaz._fitting.optimiser import Climber
from fasthaz._fitting.rounding import Times
from fasthaz._fitting.specification import Specification
from fasthaz._hazards.general_coordinates import STEEPNESS, GeneralHazard
from fasthaz._parts import Array

SOUND = " Coefficients, predictions and intervals are sound."  # Withdrawn if anything else is in doubt.
_FLATTEST = 1e-11  # Information per death below which a direction counts as flat.
_FARTHEST_LEVEL = 15.0
_LARGEST_USEFUL_LOG_ALPHA, _LEAST_USEFUL_LOG_KAPPA = 20.0, -5.0


def require_full_rank(spec: Specification, objective: Objective) -> None:
    """Each part's columns must be independent of each other and of a constant."""
    for part, chosen in spec.parts().items():
        moments = objective.moments([Slot(0, j) for j in (0, *(j + 1 for j in chosen))])
        names, residual = ["the baseline", *(spec.columns.names[j] for j in chosen)], moments.copy()
        for k in range(len(moments)):
            if residual[k, k] <= 1e-11 * moments[k, k]:
                weights = np.abs(np.linalg.solve(moments[:k, :k], moments[:k, k])) * np.sqrt(moments.diagonal()[:k])
                partners = [names[j] for j in range(1, k) if weights[j] > 1e-5 * np.sqrt(moments[k, k])]
                cause = (
                    f"is collinear with {listing(partners)}"
                    if partners
                    else "is constant, so collinear with the baseline"
                )
                raise DataError(
                    f"In the {part} part, {names[k]!r} {cause}. Take one of them out of the formula, or merge the "
                    "levels that leave a cell empty."
                )
            residual -= np.outer(residual[:, k], residual[k] / residual[k, k])


@dataclass(frozen=True)
class Verdict:
    covariance: Array  # Of θ. Zero for coordinates held on a bound.
    converged: bool
    at_boundary: bool
    notes: list[str]


def judge(
    spec: Specification, climber: Climber, point: Point, deathless: list[str], times: Times, exhaustive: bool
) -> Verdict:
    held = climber.on_bound(point)
    axes = climber.axes(~held)
    information, directions = np.linalg.eigh(-(axes.T @ point.hessian @ axes) / climber.deaths)
    spread = axes @ directions / np.sqrt(climber.deaths * np.maximum(np.abs(information), _FLATTEST))
    covariance = spread @ spread.T
    stationary = bool(information.min() > -1e-6 and 0.5 * np.sum((point.score @ spread) ** 2) < 1e-3)
    doubt = _doubt(spec, climber, point, times, stationary)
    if not exhaustive:
        doubt = doubt or "It has too many maxima to be sure of the highest. Simplify it, and centre its covariates."
    converged = doubt is None
    notes = [f"The fit has not converged, so its estimates and intervals cannot be trusted. {doubt}"] * (not converged)
    boundaries = _shape_notes(spec, point.theta) + _correction_notes(spec, point.theta)
    boundaries += _origin_notes(spec, point.theta, stationary)
    if deathless:
        boundaries.append(
            f"There are no deaths where {listing(deathless)}, so its coefficients and predictions cannot be "
            "trusted, even where they look finite. Merge that level with another."
        )
    # A coefficient that runs off to infinity stops where the gain is nil, with a standard error beyond all meaning.
    lost = [
        f"{parameter.part} {parameter.term}"
        for parameter, variance in zip(spec.parameters, covariance.diagonal(), strict=True)
        if not parameter.logged
        and parameter.part not in ("baseline", "time_varying")
        and variance > (200 if parameter.part == "time" else 30) ** 2
    ]
    if lost and converged:
        boundaries.append(
            f"The data do not determine {listing(lost)}: some patients have no deaths, or none beyond those expected, "
            "or the hazard is too near a Weibull to tell time effects from level ones. Merge levels, or simplify."
        )
    return Verdict(covariance, converged, bool(boundaries), notes + boundaries)


def _doubt(spec: Specification, climber: Climber, point: Point, times: Times, stationary: bool) -> str | None:
    """Why this point may not be the maximum."""
    onward = point if stationary or not times.around_ties.size else climber.climb(point)
    if tie := times.leap(spec, onward.theta):
        return (
            f"The likelihood rises only as the hazard leaps at time {tie:.4g}, where deaths tie. That comes from "
            "rounding: give finer times, or use a stiffer baseline."
        )
    return None if stationary else "Try a simpler structure or baseline, fewer terms, or start=."


def _origin_notes(spec: Specification, theta: Array, converged: bool) -> list[str]:
    hazard = spec.hazard
    if not isinstance(hazard, GeneralHazard) or hazard.intercept or hazard.structure == "AFT":
        return []
    far = [spec.columns.names[j] for j in hazard.used if spec.columns.far[j]]
    in_tail = abs(hazard.constant @ theta[: hazard.size]) > _FARTHEST_LEVEL and not hazard.baseline.scale_is_level
    if not far or (converged and not in_tail):
        return []
    return [
        f"With no intercept, the distance of {listing(far)} from 0 pushes the data into a tail of the baseline, where "
        "its parameters mean little. Centre at a typical value, as in I(year - 2000), or give intercept=True."
    ]


def _shape_notes(spec: Specification, theta: Array) -> list[str]:
    hazard = spec.hazard
    if not isinstance(hazard, GeneralHazard):
        return []
    logs, shape = hazard.natural(theta[: hazard.size])[0], hazard.shape
    if shape is not None and theta[shape] <= spec.lower[shape]:
        run = f"alpha runs to 0, towards {hazard.baseline.ends[0]}"
    elif shape is not None and (theta[shape] >= spec.upper[shape] or logs[shape] > _LARGEST_USEFUL_LOG_ALPHA):
        run = f"alpha runs to infinity, towards {hazard.baseline.ends[1]}"
    elif hazard.baseline.has_kappa and logs[STEEPNESS] < _LEAST_USEFUL_LOG_KAPPA:
        run = "kappa runs to 0, towards a hazard that falls as 1/t"
    elif hazard.baseline.has_kappa and logs[STEEPNESS] > -_LEAST_USEFUL_LOG_KAPPA:
        return ["The baseline is at a boundary: kappa runs to infinity, towards a step. Its intervals are too narrow."]
    else:
        return []
    return [f"The baseline is at a boundary: {run}. Its own parameters mean little.{SOUND}"]


def _correction_notes(spec: Specification, theta: Array) -> list[str]:
    correction = spec.correction
    if correction is None:
        return []
    own, notes = theta[spec.hazard.size :], []
    others = "The other standard errors hold it there."
    if own[0] <= correction.lower[0]:
        notes.append(
            f"{correction.parameters[0].term} is at its boundary, 0: "
            f"the fit is best with no other-cause deaths at all. "
            f"The data cannot tell the two hazards apart, and this 'net' survival is overall survival. {others}"
        )
    elif correction.frailty and own[-1] <= correction.lower[-1]:
        notes.append(f"b is at its boundary, 0: the frailty does not vary, so this is correction='constant'. {others}")
    if (own >= correction.upper).any():
        notes.append(
            f"The correction grows without limit, so the data cannot identify it. Prefer a simpler one. {others}"
        )
    return notes
