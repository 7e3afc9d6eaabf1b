"""From a model frame to an estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import SOUND, DataError
from fasthaz._fitting.diagnosis import advice, judge
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import GivenValues, parameter_values, working_point
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.random_effect import RandomEffectFit
from fasthaz._fitting.sandwich import sandwich
from fasthaz._fitting.search import Maxima, highest_maxima
from fasthaz._fitting.shrinkage import shrink
from fasthaz._fitting.stages import Stage, ladder
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.clusters.hazard import ClusteredHazard
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

_NEGLIGIBLE = 0.005


def _follow_to_limit(stage: Stage, hazard: TotalHazard, maxima: Maxima) -> tuple[TotalHazard, Point, list[str]]:
    """The likelihood nears its limit as slowly as 1/log α may, so the limit is fitted as a model of its own."""
    point, limit = maxima.modes[0], hazard.limit()
    own, others = hazard.split(point.theta)
    if limit and (starts := [*maxima.in_limit, *(np.append(one, others) for one in hazard.excess.near_limit(own))]):
        found = stage.finished(limit, stage.modes(limit, starts))
        if found and found[0].value >= point.value - _NEGLIGIBLE:
            return limit, found[0], [hazard.excess.limit_note(limit.excess, limit.split(found[0].theta)[0])]
    return hazard, point, []


class Found(NamedTuple):
    """A maximum that a wider search has reached."""

    theta: Array
    is_highest: bool  # If so, no other is looked for.


def _maxima(frame: ModelFrame, stages: list[Stage], given: Array | None, found: Found | None) -> Maxima:
    if found is not None and found.is_highest:
        return Maxima(stages[-1].finished(frame.hazard, stages[-1].modes(frame.hazard, [found.theta])), [], True)
    return highest_maxima(stages, frame.hazard, frame.deaths / frame.years, given if found is None else found.theta)


@one_blas_thread()
def maximise(
    frame: ModelFrame,
    start: GivenValues | None = None,
    max_iterations: int = MAX_ITERATIONS,
    found: Found | None = None,
) -> Estimate:
    asked, penalties = frame.hazard, frame.hazard.excess.penalties
    with_spread = (
        None
        if start is None
        else working_point(frame.specified_hazard, parameter_values(frame.specified_hazard, start, "start"))
    )
    given = None if with_spread is None else with_spread[: asked.size]
    shrunk = penalties and shrink(frame, penalties, given, max_iterations)
    stages = [shrunk.stage] if shrunk else ladder(frame, max_iterations)
    maxima = Maxima(shrunk.modes, [], True) if shrunk else _maxima(frame, stages, given, found)
    if not maxima.modes:
        raise DataError("The likelihood is not finite at any start. Look for extreme times or covariate values.")
    hazard, point, limit_notes = _follow_to_limit(stages[-1], asked, maxima)
    climber = stages[-1].climber(hazard)
    point = climber.polish(point)
    clusters, cluster_notes = None, list[str]()
    if isinstance(frame.specified_hazard, ClusteredHazard):  # That was the fit without the random effect.
        random, asked = (
            RandomEffectFit(frame, frame.specified_hazard, stages[-1], hazard, point),
            frame.specified_hazard,
        )
        shrunk = shrunk and random.shrunk(shrunk)
        maxima = Maxima(shrunk.modes, [], True) if shrunk else random.maxima(maxima, with_spread)
        hazard, point, limit_notes = _follow_to_limit(random.stage, asked, maxima)
        climber = random.stage.climber(hazard)
        point = climber.polish(point)
        clusters, cluster_notes = random.effects(hazard, point), random.notes(hazard, point.theta)
    verdict = judge(hazard, climber, point, frame.deathless, stages[-1].times, maxima.exhaustive)
    if spread := shrunk and shrunk.spread(hazard, point):
        verdict = replace(verdict, covariance=spread.covariance)
    edf = spread.edfs.sum() if spread else hazard.size
    firsts, lasts = zip(*frame.parts.gather(Patients.span), strict=True)
    impossible = hazard.excess.impossibilities(hazard.split(point.theta)[0], frame.designed, max(lasts))
    covariance, standard_errors, sandwich_notes = verdict.covariance, "model", list[str]()
    if frame.sampling.needs_sandwich:
        scores = frame.likelihood.scores(hazard, point.theta)
        covariance, standard_errors, sandwich_notes = sandwich(
            scores, covariance, frame.sampling.cluster, frame.patients
        )
    own = slice(hazard.excess.size)
    cautions = hazard.excess.cautions(point.theta[own], verdict.covariance[own, own], frame.designed)
    doubts = [*limit_notes, *impossible, *verdict.notes, *advice(frame, maxima.modes, edf, trusted=not impossible)]
    doubts += [caution.text for caution in cautions]
    doubts = doubts if len(doubts) == 1 else [note.removesuffix(SOUND) for note in doubts]
    estimate = Estimate(
        specification=frame.specification,
        design=frame.design,
        centre=frame.centre,
        scale=frame.scale,
        theta=point.theta,
        covariance=covariance,
        in_limit=hazard is not asked,
        loglik=point.value,
        converged=verdict.converged,
        at_boundary=verdict.at_boundary or hazard is not asked or any(caution.at_boundary for caution in cautions),
        notes=[*frame.notes, *doubts, *sandwich_notes, *cluster_notes],
        rows=int(frame.rows),
        patients=frame.patients,
        deaths=frame.deaths,
        last_time=max(lasts),
        extremes=frame.extremes,
        first_entry=min(firsts),
        relative=frame.records.is_relative,
        weights_column=frame.records.options.columns.get("weights"),
        age_column=frame.records.options.columns.get("age"),
        id_column=frame.records.options.columns.get("id"),
        sampling=frame.sampling,
        standard_errors=standard_errors,
        bread=verdict.covariance,
        clusters=clusters,
    )
    return shrunk.applied(estimate, spread) if shrunk and spread else estimate
