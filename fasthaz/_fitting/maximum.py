"""From a model frame to an estimate."""

from dataclasses import replace
from typing import NamedTuple

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.cluster_effects import ClusterEffects
from fasthaz._fitting.diagnosis import advice, convergence_note, curvature_at, undetermined
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.given_values import GivenValues, parameter_values, working_point
from fasthaz._fitting.highest import Maximum, NoProperMaximum, Samples
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.origin import origin_notes
from fasthaz._fitting.penalties import Smoothed, uncertainty_at
from fasthaz._fitting.random_effect import RandomEffectFit
from fasthaz._fitting.rounding import fitted_as_rounded, rounding_notes
from fasthaz._fitting.sandwich import sandwich
from fasthaz._fitting.shrinkage import penalised_maximum, without_penalty
from fasthaz._hazards import operations
from fasthaz._hazards.abilities import Caution, Optimum
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._notes import Note
from fasthaz._parts import Array

_FINE_RESOLUTION = 0.05  # Years. Rounding to less moves no estimate of survival materially.
_CHI_SQUARE_AT_5_PERCENT = 3.84
_CHI_SQUARE_AT_1_IN_1000 = 10.83
_BOUNDARY_TEST_AT_5_PERCENT = 2.71
_CENTRED = 0.5  # The square of the effects' mean over its standard error, below which no intercept could matter.


class Known(NamedTuple):
    """A maximum that a wider search has reached."""

    theta: Array
    is_highest: bool  # If so, no other is looked for.


@one_blas_thread()
def maximise(
    frame: ModelFrame,
    start: GivenValues | None = None,
    max_iterations: int = MAX_ITERATIONS,
    known: Known | None = None,
) -> Estimate:
    """Fit a model. Where rounded times leave the usual likelihood no proper maximum, fit them as rounded."""
    values = None if start is None else parameter_values(frame.specified_hazard, start, "start")
    try:
        exact = _with_centred_effects(frame, values, max_iterations, known)
    except NoProperMaximum:
        exact = None
    unit = frame.apparent_resolution
    if exact is not None and unit is not None and operations.tends_to_step(exact.excess, exact.excess_theta):
        exact = None
    if exact is not None and (exact.converged or unit is None):
        return exact
    assert unit is not None
    known = known and known._replace(is_highest=False)
    rounded = _with_centred_effects(frame.changed(resolution=unit), values, max_iterations, known)
    if exact is not None and not rounded.converged:
        return exact
    return replace(rounded, notes=[*rounded.notes, fitted_as_rounded(unit)])


def _with_centred_effects(
    frame: ModelFrame, values: dict[tuple[str, str], float] | None, max_iterations: int, known: Known | None
) -> Estimate:
    """Fit a model, and add an intercept if without one the clusters' effects would stand in for it."""
    estimate = _estimate(frame, values, max_iterations, known)
    wider = frame.specification.with_intercept()
    if wider is None or estimate.clusters is None or estimate.variance == 0:
        return estimate
    means = estimate.clusters.means[estimate.clusters.patients > 0]
    if len(means) * means.mean() ** 2 < _CENTRED * estimate.variance and estimate.converged:
        return estimate
    with_intercept = _estimate(frame.changed(wider), values, max_iterations, None)
    assert with_intercept.clusters is not None
    # The effects have a mean of their own by chance too. So it takes strong evidence, or a changed conclusion.
    statistic = 2 * (with_intercept.loglik - estimate.loglik)
    changes_test = with_intercept.clusters.statistic < _BOUNDARY_TEST_AT_5_PERCENT <= estimate.clusters.statistic
    changes_conclusion = changes_test or with_intercept.variance < estimate.variance / 2
    if statistic < (_CHI_SQUARE_AT_5_PERCENT if changes_conclusion else _CHI_SQUARE_AT_1_IN_1000):
        return estimate
    note = Note(
        "random-intercept-added",
        "The model has been given an intercept. Without one, the effects of {column} would have stood in for it, and "
        "would not be centred on 0. Give intercept=True, to this model and to any that you compare with it.",
        column=str(frame.specification.random),
    )
    return replace(with_intercept, notes=[*with_intercept.notes, note])


def _estimate(
    frame: ModelFrame, values: dict[tuple[str, str], float] | None, max_iterations: int, known: Known | None
) -> Estimate:
    start = None if values is None else working_point(frame.specified_hazard, values)
    samples = Samples(frame, max_iterations)
    maximum = _fixed_effects(samples, None if start is None else start[: frame.hazard.size], known)
    notes: list[Note] = []
    unit = frame.apparent_resolution
    if unit is not None and unit > _FINE_RESOLUTION:
        exact, rounded = samples.all[0], samples.guide(0)
        notes += rounding_notes(exact, rounded, maximum.hazard, maximum.point, frame.deaths, unit)
    if frame.specified_hazard.random is None:
        return _judged(
            frame, maximum, None, notes + ([] if known and known.is_highest else origin_notes(samples, maximum))
        )
    random = RandomEffectFit(frame, maximum)
    maximum = random.maximum(start)
    return _judged(frame, maximum, random.effects(maximum), notes + random.notes(maximum))


def _fixed_effects(samples: Samples, start: Array | None, known: Known | None) -> Maximum:
    """Find the highest maximum of the model without any random effect."""
    frame = samples.frame
    penalties = operations.penalties(frame.hazard.excess)
    if penalties is not None:
        return penalised_maximum(frame, penalties, start, samples.all_rows.max_iterations)
    if known is not None and known.is_highest:
        return samples.nearest_maximum(frame.hazard, known.theta)
    starts = [theta for theta in (start, known and known.theta) if theta is not None]
    return samples.highest_maximum(frame.hazard, starts)


def _judged(frame: ModelFrame, maximum: Maximum, clusters: ClusterEffects | None, more_notes: list[Note]) -> Estimate:
    """Give a maximum its covariance and its warnings."""
    hazard, point = maximum.hazard, maximum.point
    curvature = curvature_at(maximum.sample.objective(hazard), point)
    converged = curvature.is_stationary and maximum.is_exhaustive
    bread, edf, uncertainty = curvature.covariance, float(hazard.size), None
    penalties = operations.penalties(hazard.excess)
    if penalties is not None and maximum.smoothing is not None:
        free = (point.theta > hazard.lower) & (point.theta < hazard.upper)
        uncertainty = uncertainty_at(Smoothed(point, maximum.smoothing), penalties, free)
        bread, edf = uncertainty.covariance, float(uncertainty.edfs.sum())

    first_entries, last_times = zip(*frame.parts.gather(Patients.span), strict=True)
    cautions = _limit_cautions(frame, maximum)
    if not converged:
        cautions.append(Caution(convergence_note(maximum.is_exhaustive, curvature.is_stationary)))
    cautions += hazard.cautions(Optimum(point.theta, bread, curvature.is_stationary, frame.designed, max(last_times)))
    cautions += undetermined(frame, hazard, curvature.covariance, converged)
    is_possible = not any(caution.is_impossible for caution in cautions)
    cautions += [Caution(note) for note in advice(frame, maximum.optima, edf, is_possible)]
    if any(caution.note.code == "origin-in-tail" for caution in cautions):
        more_notes = [note for note in more_notes if note.code != "origin-costs-much"]
    doubts = [caution.note for caution in cautions]
    if len(cautions) == 1 and cautions[0].is_harmless and not more_notes:
        doubts = [Note(doubts[0].code, "{note} Coefficients, predictions and intervals are sound.", note=doubts[0])]

    covariance, standard_errors, sandwich_notes = bread, "model", list[Note]()
    if frame.sampling.needs_sandwich:
        scores = frame.likelihood.scores(hazard, point.theta)
        covariance, standard_errors, sandwich_notes = sandwich(scores, bread, frame.sampling.cluster, frame.patients)
    columns = frame.records.options.columns
    estimate = Estimate(
        specification=frame.specification,
        design=frame.design,
        centre=frame.centre,
        scale=frame.scale,
        theta=point.theta,
        covariance=covariance,
        in_limit=hazard.excess is not frame.hazard.excess,
        loglik=point.value,
        converged=converged,
        at_boundary=any(caution.at_boundary for caution in cautions),
        notes=[*frame.notes, *doubts, *sandwich_notes, *more_notes],
        rows=int(frame.rows),
        patients=frame.patients,
        deaths=frame.deaths,
        last_time=max(last_times),
        extremes=frame.extremes,
        first_entry=min(first_entries),
        resolution=frame.resolution,
        relative=frame.records.is_relative,
        weights_column=columns.get("weights"),
        age_column=columns.get("age"),
        id_column=columns.get("id"),
        sampling=frame.sampling,
        standard_errors=standard_errors,
        bread=bread,
        clusters=clusters,
    )
    if uncertainty is None or penalties is None or maximum.smoothing is None:
        return estimate
    return without_penalty(estimate, penalties, maximum.smoothing, uncertainty)


def _limit_cautions(frame: ModelFrame, maximum: Maximum) -> list[Caution]:
    if maximum.hazard.excess is frame.hazard.excess:
        return []
    limit = frame.hazard.excess_limit
    assert limit is not None
    return [Caution(limit.note(maximum.hazard.split(maximum.point.theta)[0]), at_boundary=True, is_harmless=True)]
