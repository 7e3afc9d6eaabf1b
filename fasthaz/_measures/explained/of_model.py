"""Find the explained variation of a fitted model. Its family ranks the deaths, by its fastest exact method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, require_cohort
from fasthaz._cohort.histories import joined
from fasthaz._cohort.patients import Patients, Values
from fasthaz._cohort.status import Codes, check_codes_seen, read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError, collecting_warnings, warn, whole_number
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._fitting.estimate import Estimate, fingerprint
from fasthaz._fitting.rounding import with_resolution
from fasthaz._hazards import operations
from fasthaz._hazards.likelihood import likelihood_of, rows_at
from fasthaz._measures.cause_shares import death_hazards, missing_resolution
from fasthaz._measures.clusters import for_ranking
from fasthaz._measures.explained import folds as cross_validation
from fasthaz._measures.explained.influence import span_ends
from fasthaz._measures.explained.ranking import FitInfluence, Ranking
from fasthaz._measures.explained.result import ExplainedVariation, Terms, explained_by
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.intervals import normal_quantile
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz._progress import progress_bar
from fasthaz_kernels.ranks.sweep import Progress
from fasthaz_kernels.threads import for_each

_FEWEST_DISEASE_DEATHS = 10
_RECOMMENDED_SHARES = (0.3, 0.9)  # Of the deaths that are due to the disease, by Maringe and others (2018).
_MOST_FOLDS = 1000


@dataclass(frozen=True)
class Request:
    """The options of `Model.explained_variation`."""

    until: float | None = None
    censoring: str = "stare"
    data: Cohort | None = None
    cause: str | None = None
    cause_codes: Codes | None = None
    level: float = 0.95
    progress: bool = False
    cluster: str | None = None
    folds: int | None = None
    seed: int = 0

    def timeline(self, patients: Patients) -> Timeline:
        return Timeline(patients.time, patients.event, patients.entry, patients.weights, self.until, self.censoring)


def _disease_shares(estimate: Estimate, patients: Patients, values: Values, deaths: Positions) -> tuple[Array, int]:
    """Return w = h_E/(h_E + h_P) at each death, and the number of deaths where it is 0 because h_E is negative."""
    hazard = estimate.hazard
    if patients.rate is None or (hazard.correction is not None and patients.cumhaz is None):
        raise DataError(
            "This model is of excess mortality, so the cohort needs population rates like those it was fitted with."
        )
    shares = np.empty(len(patients))
    negatives = []

    def weigh(rows: Positions) -> None:
        with np.errstate(all="ignore"):
            some = rows_at((patients, []), rows)[0]
            hazards = death_hazards(hazard, estimate.theta, hazard.columns.x(values, rows), some)
            is_negative = hazards.excess.sign < 0
            shares[rows] = np.where(is_negative, 0.0, hazards.share)
        negatives.append(int(np.count_nonzero(is_negative)))

    # Taking the deaths in the order of memory, and not of time, keeps the columns in the cache.
    is_ranked = np.zeros(len(patients), bool)
    is_ranked[deaths] = True
    for_each(weigh, batches(np.flatnonzero(is_ranked)))
    return shares[deaths], sum(negatives)


def _scores(estimate: Estimate, values: Values, rows: Positions) -> Callable[[float], np.ndarray]:
    """Return the excess hazard of some rows, as a function of time."""
    x = estimate.hazard.columns.x(values, rows)
    # In single precision, equal patients tie whatever the round-off.
    return lambda time: estimate.excess.hazard(estimate.excess_theta, x, np.log([time])).unlogged.astype(np.float32)


def _fit_influence(estimate: Estimate, patients: Patients, values: Values, fits: int, rows: Positions) -> FitInfluence:
    """Find how some rows move the weights w, when each is among the patients of `fits` estimates like this one."""
    hazard, theta = estimate.hazard, estimate.theta
    some, their_values = rows_at((patients, values), rows)
    weighted_scores = likelihood_of(hazard, Parts((some, their_values))).scores(hazard, theta).whole("")[1]
    # A patient who was not fitted may be impossible under the model, and then has no score.
    scores = np.nan_to_num(weighted_scores / some.frequency, posinf=0.0, neginf=0.0)
    if estimate.clusters is not None:  # With the clusters' effects taken as known, θ is known far better.
        information = (scores * some.frequency) @ scores.T * (estimate.patients / some.frequency.sum())
        inverse_information = np.linalg.pinv(information, 1e-9, hermitian=True)
    elif estimate.standard_errors != "model" and estimate.bread is not None:
        inverse_information = estimate.bread
    else:
        inverse_information = estimate.covariance

    hazards = death_hazards(hazard, theta, hazard.columns.x(values, rows), some)
    share = hazards.share
    log_odds_gradient = np.vstack([hazards.excess.gradient(), -hazards.population.gradient()])
    counts = (share > 0) & (hazards.excess.sign > 0)
    share_gradient = np.where(counts, share * (1 - share) * log_odds_gradient, 0.0)
    return FitInfluence(fits * inverse_information @ scores, share_gradient)


def _rows_of_death(patients: Patients, cohort: Cohort | None, column: str) -> pd.DataFrame:
    """Return a column at each death. Joined rows hold the first one's values, but the cause is in the last."""
    deaths = np.flatnonzero(patients.event)
    if patients.patient is None or cohort is None:
        return patients.frame[[column]].iloc[deaths]
    return records_of(cohort).last_rows[0][[column]].iloc[patients.patient[deaths]]


def _recorded_causes(patients: Patients, cohort: Cohort | None, request: Request) -> Array | None:
    """Return 1 for each row that ends in a death from the disease by `cause=`, or None if that was not given."""
    if request.cause is None:
        if request.cause_codes is not None:
            raise DataError("cause_codes= needs cause=, the column that holds them.")
        return None
    column = find_column(patients.frame, request.cause, "cause=")
    at_death = _rows_of_death(patients, cohort, column)
    is_disease, codes_seen = read_status(at_death, column, request.cause_codes, "cause_codes")
    for note in check_codes_seen(column, request.cause_codes, codes_seen, "cause_codes"):
        warn(note)
    causes = np.zeros(len(patients))
    causes[patients.event > 0] = is_disease
    return causes


@dataclass
class _Ranker:
    """It ranks deaths by one estimate after another, and counts those at which the excess hazard was negative."""

    cluster: str | None
    fits: int  # The number of estimates to which each patient was fitted: 0 for new patients, or all folds but one.
    in_sample: bool
    negative_hazards: int = 0

    def rank(
        self,
        estimate: Estimate,
        patients: Patients,
        timeline: Timeline,
        censoring_weights: Array,
        causes: Array | None,
        progress: Progress,
    ) -> Ranking:
        """Rank the deaths of `timeline`. `censoring_weights` are of its distinct times, and `causes` of its rows."""
        values = estimate.values(patients.frame, with_correction=True)
        estimate, values = for_ranking(estimate, patients, values, self.cluster, self.in_sample)
        shares, fit_influence = None, None
        if causes is not None:
            shares = causes[timeline.rows]
        elif estimate.relative:
            shares, negatives = _disease_shares(estimate, patients, values, timeline.rows)
            self.negative_hazards += negatives
            if self.fits:
                fit_influence = partial(_fit_influence, estimate, patients, values, self.fits)
        return Ranking(
            timeline=timeline,
            net_ranks=operations.ranks(estimate.excess, estimate.excess_theta, values, timeline, progress),
            shares=shares,
            censoring_weights=timeline.for_each_death(censoring_weights),
            scores=partial(_scores, estimate, values),
            fit_influence=fit_influence,
            is_first=None if patients.later is None else patients.is_first,
        )

    def warn_of_negative_hazards(self) -> None:
        if self.negative_hazards:
            note = Note(
                "negative_hazard_at_deaths",
                "The excess hazard is negative at {deaths}. They get weight 0, as deaths from other causes.",
                deaths=Count(self.negative_hazards, "death"),
            )
            warn(note)


def _title(estimate: Estimate, request: Request) -> str:
    if request.cause is not None:
        return "Cause-specific RE" if request.folds is None else "Cross-validated cause-specific RE"
    name = "RE_w" if estimate.relative else "RE for overall survival"
    return name if request.folds is None else f"Cross-validated {name}"


def _cross_validated(
    fitted: Fitted, patients: Patients, timeline: Timeline, causes: Array | None, request: Request
) -> ExplainedVariation:
    """Rank each fold's patients among themselves by a fit to the others, and pool the terms of all the deaths."""
    folds = whole_number("folds", request.folds, 2, _MOST_FOLDS)
    seed = whole_number("seed", request.seed, 0)
    cohort = fitted.require_cohort("Cross-validation refits the model, so it")
    ranker = _Ranker(request.cluster, fits=folds - 1, in_sample=False)
    # The whole cohort gives a steadier estimate of the censoring than one fold would.
    censoring_weights = timeline.censoring_weights()
    distinct_times = timeline.times[timeline.firsts]
    ends = span_ends(timeline)
    parts = []
    unconverged = 0
    variables = fitted.estimate.specification.variables
    bar = progress_bar("Fitting and ranking each fold", folds, request.progress)
    with bar as advance, collecting_warnings() as notes:
        for number, fold in enumerate(cross_validation.split(patients, variables, folds, seed), 1):
            held_out = fold.held_out
            if (held_out.time[held_out.event > 0] <= timeline.times[-1]).any():
                own = request.timeline(held_out)
                weights = censoring_weights[np.searchsorted(distinct_times, own.times[own.firsts])]
                own_causes = None if causes is None else causes[fold.rows]
                try:
                    estimate = cross_validation.fit_again(fitted.estimate, cohort, fold.training)
                    ranking = ranker.rank(estimate, held_out, own, weights, own_causes, lambda _: None)
                except DataError as error:
                    raise _fold_failed(number, error) from error
                parts.append(Terms.of(ranking, ends, folds))
                unconverged += not estimate.converged
            advance(1)
    # Each fold would repeat a warning, with a count of its own.
    for note in {getattr(note, "code", note): note for note in notes}.values():
        warn(Note("in_a_fold", "In one fold or more: {note}", note=note))
    if unconverged:
        note = Note(
            "folds_not_converged",
            "{unconverged} of the {folds} fits of the cross-validation did not converge, so it cannot be trusted. "
            "Simplify the model, or give more folds.",
            unconverged=unconverged,
            folds=folds,
        )
        warn(note)
    ranker.warn_of_negative_hazards()
    return ExplainedVariation(timeline, parts, ends, _title(fitted.estimate, request), request.level)


def _fold_failed(number: int, error: DataError) -> DataError:
    note = Note(
        "fold_failed",
        "Cross-validation failed in fold {number}, which is ranked by a fit to the other folds. If a level is so rare "
        "that one fold holds all of it, merge it with another. {cause}",
        number=number,
        cause=error.args[0],
    )
    return DataError(note)


def _warn_of_doubts(result: ExplainedVariation, estimate: Estimate, patients: Patients, request: Request) -> None:
    if patients.sampling is not None or estimate.sampling.cluster is not None:
        note = Note(
            "explained_ignores_design",
            "The standard error of explained variation takes weights as frequencies, and patients as independent.",
        )
        warn(note)
    if result.disease_deaths < _FEWEST_DISEASE_DEATHS:
        note = Note(
            "few_disease_deaths",
            "This rests on {deaths} from the disease, too few for its limits to hold.",
            deaths=Count(result.disease_deaths, "death"),
        )
        warn(note)
    least, most = _RECOMMENDED_SHARES
    if estimate.relative and request.cause is None and not least <= result.disease_share <= most:
        too_few = result.disease_share < least
        note = Note(
            "disease_share_outside_range",
            "{share:.1%} of deaths are due to the disease, {consequence}. RE_w is recommended from 30% to 90%.",
            share=result.disease_share,
            consequence="too few for a stable estimate"
            if too_few
            else "so RE for overall survival would say much the same",
        )
        warn(note)


def explain(fitted: Fitted, request: Request) -> ExplainedVariation:
    """Find a fit's explained variation: in its own patients, in other patients, or by cross-validation."""
    data, estimate = request.data, fitted.estimate
    normal_quantile(request.level)  # A bad level is refused before any work.
    if request.folds is not None:
        if data is not None:
            raise DataError(
                "folds= validates the model on its own patients, and data= on other patients. Give one of them."
            )
        fitted.require_cohort("Cross-validation refits the model, so it")
    members = fitted.members(None if data is None else require_cohort(data), with_correction=True)
    patients = members.whole("Explained variation")
    present = [name for name in estimate.specification.variables if matching_columns(patients.frame, name)]
    patients = joined(patients, present)
    timeline = request.timeline(patients)
    causes = _recorded_causes(patients, fitted.cohort if data is None else data, request)
    with np.errstate(all="ignore"):
        if request.folds is not None:
            result = _cross_validated(fitted, patients, timeline, causes, request)
        else:
            fit_matters = estimate.relative or estimate.clusters is not None
            in_sample = data is None or (fit_matters and fingerprint(members) == fitted.fingerprint)
            patients = with_resolution(patients, missing_resolution(estimate, patients, in_sample))
            ranker = _Ranker(request.cluster, fits=int(in_sample), in_sample=in_sample)
            with progress_bar("Ranking deaths", len(timeline.rows), request.progress) as advance:
                ranking = ranker.rank(estimate, patients, timeline, timeline.censoring_weights(), causes, advance)
            ranker.warn_of_negative_hazards()
            result = explained_by(ranking, _title(estimate, request), request.level)
    _warn_of_doubts(result, estimate, patients, request)
    return result
