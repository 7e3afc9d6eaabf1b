"""Say what is wrong with an optimum."""

from dataclasses import dataclass

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import listing
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import Climber
from fasthaz._fitting.rounding import Times
from fasthaz._fitting.stages import NEARLY_AS_HIGH
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, weighted_sum

_FLATTEST = 1e-11  # Information per death below which a direction counts as flat.


@dataclass(frozen=True)
class Verdict:
    covariance: Array  # Of θ. Zero for coordinates held on a bound.
    converged: bool
    at_boundary: bool
    notes: list[str]


def judge(
    hazard: TotalHazard, climber: Climber, point: Point, deathless: list[str], times: Times, exhaustive: bool
) -> Verdict:
    held = climber.on_bound(point)
    axes = climber.axes(~held)
    information, directions = np.linalg.eigh(-(axes.T @ point.hessian @ axes) / climber.deaths)
    spread = axes @ directions / np.sqrt(climber.deaths * np.maximum(np.abs(information), _FLATTEST))
    covariance = spread @ spread.T
    stationary = bool(information.min() > -1e-6 and 0.5 * np.sum((point.score @ spread) ** 2) < 1e-3)
    doubt = _doubt(hazard, climber, point, times, stationary)
    if not exhaustive:
        doubt = doubt or "It has too many maxima to be sure of the highest. Simplify it, and centre its covariates."
    converged = doubt is None
    notes = [f"The fit has not converged, so its estimates and intervals cannot be trusted. {doubt}"] * (not converged)
    boundaries = hazard.boundaries(point.theta, stationary)
    if deathless:
        boundaries.append(
            f"There are no deaths where {listing(deathless)}, so its coefficients and predictions cannot be "
            "trusted, even where they look finite. Merge that level with another."
        )
    # A coefficient that runs off to infinity stops where the gain is nil, with a standard error beyond all meaning.
    lost = [
        f"{parameter.part} {parameter.term}"
        for parameter, variance in zip(hazard.parameters, covariance.diagonal(), strict=True)
        if not parameter.logged
        and parameter.part not in ("baseline", "time_varying", "cure")
        and variance > (200 if parameter.part == "time" else 30) ** 2
    ]
    if lost and converged:
        boundaries.append(
            f"The data do not determine {listing(lost)}: some patients have no deaths, or none beyond those expected, "
            "or the hazard is too near a Weibull to tell time effects from level ones. Merge levels, or simplify."
        )
    return Verdict(covariance, converged, bool(boundaries), notes + boundaries)


def _doubt(hazard: TotalHazard, climber: Climber, point: Point, times: Times, stationary: bool) -> str | None:
    """Why this point may not be the maximum."""
    onward = point if stationary or not times.around_ties.size else climber.climb(point)
    if tie := times.leap(hazard, onward.theta):
        return (
            f"The likelihood rises only as the hazard leaps at time {tie:.4g}, where deaths tie. That comes from "
            "rounding: give finer times, or use a stiffer baseline."
        )
    return None if stationary else "Try a simpler structure or baseline, fewer terms, or start=."


def _log_rates(patients: Patients) -> float:
    assert patients.rate is not None
    died = patients.event > 0
    with np.errstate(divide="ignore"):
        return weighted_sum(np.log(patients.rate[died]), patients.frequency[died])


def _shows_excess(frame: ModelFrame, loglik: float, edf: float) -> bool:
    """Whether the fit is clearly better than the population's rates alone, scaled if there is a correction."""
    deaths, expected, margin = frame.deaths, frame.parts.total(Patients.expected_deaths), edf + 5
    if not expected > 0:
        return True
    by_scaling, corrected = deaths * np.log(deaths / expected) - (deaths - expected), bool(frame.hazard.correction)
    if not corrected and deaths > expected and by_scaling > margin * (20 if loglik > -np.inf else 1):
        return True
    if loglik == -np.inf:  # A negative hazard inflates the likelihood, so only the deaths can tell.
        return corrected
    return bool(loglik - frame.parts.total(_log_rates) - by_scaling * corrected > margin)


def advice(frame: ModelFrame, maxima: list[Point], edf: float, trusted: bool) -> list[str]:
    notes, best, hazard = [], maxima[0], frame.hazard
    effects = [p.part != "baseline" and p.term != "Intercept" for p in hazard.parameters]
    errors = np.sqrt(np.abs(np.linalg.pinv(best.hessian).diagonal())) if maxima[1:] else 0.0
    rivals = [mode for mode in maxima[1:] if (np.abs(mode.theta - best.theta) > errors)[effects].any()]
    if rivals and rivals[0].value > best.value - NEARLY_AS_HIGH:
        notes.append(
            f"Another maximum, with other coefficients, is only {best.value - rivals[0].value:.2f} lower in "
            "log-likelihood. The data barely identify this model, and its intervals are too narrow: simplify it."
        )
    if frame.deaths < 2 * edf:
        notes.append(f"{frame.deaths:g} deaths are too few for {edf:.0f} parameters. Use a simpler model.")
    if frame.records.is_relative and not _shows_excess(frame, best.value if trusted else -np.inf, edf):
        notes.append(
            "The data show hardly any excess mortality, so the model may be fitting noise, and its intervals can "
            "be far too narrow. Use Pohar-Perme, or a model with fewer parameters."
        )
    return notes + (correction_advice(frame.patients, frame.deaths) if hazard.correction else [])


def correction_advice(size: float, deaths: float) -> list[str]:
    facts = [f"there are {size:,.0f} patients"] * (size < 4999.5)
    facts += [f"{1 - deaths / size:.0%} are censored"] * (deaths < size / 2)
    return [f"Corrections are poorly identified below 5,000 patients or above 50% censoring, and {a}." for a in facts]
