"""The covariance at a maximum, and what is wrong with that maximum."""

from dataclasses import dataclass

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import Objective
from fasthaz._fitting.samples import NEARLY_AS_HIGH
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import Caution
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._notes import Coefficient, Count, Listing, Note, Personal
from fasthaz._parts import Array, weighted_sum

_FLATTEST = 1e-11  # The information per death below which a direction counts as flat.


@dataclass(frozen=True)
class Curvature:
    covariance: Array  # Of θ. It is 0 for parameters that are held on a bound.
    is_stationary: bool


def curvature_at(objective: Objective, point: Point) -> Curvature:
    """Invert the observed information, and say whether the point is a maximum with next to nothing left to gain."""
    axes = objective.axes(~objective.on_bound(point))
    information, directions = np.linalg.eigh(-(axes.T @ point.hessian @ axes) / objective.deaths)
    root = axes @ directions / np.sqrt(objective.deaths * np.maximum(np.abs(information), _FLATTEST))
    gain = 0.5 * np.sum((point.score @ root) ** 2)
    return Curvature(root @ root.T, bool(information.min(initial=0.0) > -1e-6 and gain < 1e-3))


def is_proper(objective: Objective, hazard: TotalHazard, point: Point) -> bool:
    """Whether a point is a true maximum, and not just where a search for an ever steeper hazard came to rest."""
    if point.value == -np.inf or operations.tends_to_step(hazard.excess, hazard.split(point.theta)[0]):
        return False
    return curvature_at(objective, point).is_stationary


def convergence_note(is_exhaustive: bool, is_stationary: bool) -> Note:
    remedy = "Try a simpler structure or baseline, fewer terms, or start=."
    if is_stationary and not is_exhaustive:
        remedy = "It has too many maxima to be sure of the highest. Simplify it, and centre its covariates."
    return Note(
        "not-converged",
        "The fit has not converged, so its estimates and intervals cannot be trusted. {remedy}",
        remedy=remedy,
    )


def undetermined(frame: ModelFrame, hazard: TotalHazard, covariance: Array, converged: bool) -> list[Caution]:
    """Name the levels without deaths, and the coefficients that have run off to infinity."""
    notes = []
    if frame.deathless:
        notes.append(
            Note(
                "level-without-deaths",
                "There are no deaths where {levels}, so its coefficients and predictions cannot be trusted, even where "
                "they look finite. Merge that level with another.",
                levels=Listing([Note("quoted", "'{level}'", level=level) for level in frame.deathless]),
            )
        )
    # Such a coefficient stops where the gain is nil, with a standard error beyond all meaning.
    infinite = [
        Coefficient(repr(f"{parameter.part} {parameter.term}"))
        for parameter, variance in zip(hazard.parameters, covariance.diagonal(), strict=True)
        if not parameter.logged
        and parameter.part not in ("baseline", "time_varying", "cure")
        and variance > (200 if parameter.part == "time" else 30) ** 2
    ]
    if infinite and converged:
        notes.append(
            Note(
                "coefficient-undetermined",
                "The data do not determine {coefficients}: some patients have no deaths, or none beyond those "
                "expected, or the hazard is too near a Weibull to tell time effects from level ones. Merge levels, or "
                "simplify.",
                coefficients=Listing(infinite),
            )
        )
    return [Caution(note, at_boundary=True) for note in notes]


def _summed_log_rates(patients: Patients) -> float:
    assert patients.rate is not None
    died = patients.event > 0
    with np.errstate(divide="ignore"):
        return weighted_sum(np.log(patients.rate[died]), patients.frequency[died])


def _shows_excess(frame: ModelFrame, loglik: float | None, edf: float) -> bool:
    """Whether the fit is clearly better than the population's rates alone, scaled if there is a correction.

    `loglik` is None where a negative hazard has inflated it, so that only the number of deaths can tell.
    """
    deaths, expected = frame.deaths, frame.parts.total(Patients.expected_deaths)
    if not expected > 0:
        return True
    margin = edf + 5
    gain_by_scaling = deaths * np.log(deaths / expected) - (deaths - expected)
    if frame.hazard.correction is not None:
        return loglik is None or bool(loglik - frame.parts.total(_summed_log_rates) - gain_by_scaling > margin)
    if deaths > expected and gain_by_scaling > (margin if loglik is None else 20 * margin):
        return True
    return loglik is not None and bool(loglik - frame.parts.total(_summed_log_rates) > margin)


def _second_maximum(hazard: TotalHazard, optima: list[Point]) -> list[Note]:
    best, *others = optima
    others = [other for other in others if other.value > best.value - NEARLY_AS_HIGH]
    if not others:
        return []
    is_effect = [parameter.part != "baseline" and parameter.term != "Intercept" for parameter in hazard.parameters]
    errors = np.sqrt(np.abs(np.linalg.pinv(best.hessian).diagonal()))
    unlike = [other for other in others if (np.abs(other.theta - best.theta) > errors)[is_effect].any()]
    if not unlike:
        return []
    note = Note(
        "second-maximum",
        "Another maximum, with other coefficients, is only {gap:.2f} lower in log-likelihood. The data barely identify "
        "this model, and its intervals are too narrow: simplify it.",
        gap=best.value - unlike[0].value,
    )
    return [note]


def advice(frame: ModelFrame, optima: list[Point], edf: float, is_possible: bool) -> list[Note]:
    """Say where the data hold too little information for the model."""
    notes = _second_maximum(frame.specified_hazard, optima)
    if frame.deaths < 2 * edf:
        notes.append(
            Note(
                "too-few-deaths",
                "{deaths} are too few for {edf:.0f} parameters. Use a simpler model.",
                deaths=Count(frame.deaths, "death"),
                edf=edf,
            )
        )
    if frame.records.is_relative and not _shows_excess(frame, optima[0].value if is_possible else None, edf):
        notes.append(
            Note(
                "no-excess",
                "The data show hardly any excess mortality, so the model may be fitting noise, and its intervals can "
                "be far too narrow. Use Pohar-Perme, or a model with fewer parameters.",
            )
        )
    if frame.hazard.correction is not None:
        notes += correction_advice(frame.patients, frame.deaths)
    return notes


def correction_advice(patients: float, deaths: float) -> list[Note]:
    facts = []
    if patients < 4999.5:
        facts.append(Note("patients", "there are {patients}", patients=Count(patients, "patient")))
    if deaths < patients / 2:
        facts.append(Note("censored", "{share} are censored", share=Personal(f"{1 - deaths / patients:.0%}")))
    return [
        Note(
            "correction-poorly-identified",
            "Corrections are poorly identified below 5,000 patients or above 50% censoring, and {fact}.",
            fact=fact,
        )
        for fact in facts
    ]
