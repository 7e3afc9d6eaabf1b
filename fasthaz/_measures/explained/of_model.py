"""Explained variation of a fitted model: rank each death by its family's fastest exact way, and weight it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, require_cohort
from fasthaz._cohort.histories import joined
from fasthaz._cohort.patients import Patients, Values
from fasthaz._cohort.status import Codes, check_codes_seen, read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._fitting.estimate import Estimate, fingerprint
from fasthaz._hazards.total import excess_share
from fasthaz._measures.clusters import for_ranking
from fasthaz._measures.explained.influence import Ranking
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.fitted import Fitted
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz._progress import progress_bar
from fasthaz_kernels.threads import for_each


def _disease_shares(estimate: Estimate, patients: Patients, values: Values, deaths: Positions) -> Array:
    """w = h_E/(h_E + h_P) at each death, with the corrected population hazard, and 0 where h_E is negative."""
    hazard, bare = estimate.hazard, patients.bare()
    if patients.rate is None or (hazard.correction is not None and patients.cumhaz is None):
        raise DataError(
            "This model is of excess mortality, so the cohort needs population rates like those it was fitted with."
        )
    ranked, shares, negative = np.zeros(len(bare), bool), np.empty(len(bare)), []
    ranked[deaths] = True

    def weigh(rows: Positions) -> None:
        with np.errstate(all="ignore"):
            excess, population = hazard.at_exit(estimate.theta, hazard.columns.x(values, rows), bare.take(rows))
            shares[rows] = np.where(excess.sign < 0, 0.0, excess_share(excess, population))
        negative.append(int(np.count_nonzero(excess.sign < 0)))

    for_each(weigh, batches(np.flatnonzero(ranked)))  # In the order of memory, not of time.
    if count := sum(negative):
        warn(f"The excess hazard is negative at {count:,} deaths. They get weight 0, as deaths from other causes.")
    return shares[deaths]


def _scores(estimate: Estimate, values: Values, rows: Positions) -> Callable[[float], np.ndarray]:
    x = estimate.hazard.columns.x(values, rows)
    # In single precision, equal patients tie whatever the rounding.
    return lambda time: estimate.excess.hazard(estimate.excess_theta, x, np.log([time])).unlogged.astype(np.float32)


def _fit_influences(estimate: Estimate, patients: Patients, values: Values, rows: Positions) -> tuple[Array, Array]:
    hazard, theta, some = estimate.hazard, estimate.theta, patients.bare().take(rows)
    likelihood = hazard.excess.likelihood(Parts((some, [column[rows] for column in values])), hazard)
    scores = likelihood.scores(hazard, theta).whole("")[1]
    excess, population = hazard.at_exit(theta, hazard.columns.x(values, rows), some)
    share, log_odds = excess_share(excess, population), np.vstack([excess.gradient(), -population.gradient()])
    slopes = np.where((share > 0) & (excess.sign > 0), share * (1 - share) * log_odds, 0.0)
    covariance = estimate.covariance
    if estimate.clusters is not None:  # With the clusters' effects taken as known, θ is known far better.
        information = (scores / some.frequency) @ scores.T * (estimate.patients / some.frequency.sum())
        covariance = np.linalg.pinv(information, 1e-9, hermitian=True)
    return covariance @ (scores / some.frequency), slopes


def _rows_of_death(patients: Patients, cohort: Cohort | None, column: str) -> pd.DataFrame:
    """Rows that were joined hold the first one's values, and the cause is in the last."""
    deaths = np.flatnonzero(patients.event)
    if patients.patient is None or cohort is None:
        return patients.frame[[column]].iloc[deaths]
    return records_of(cohort).last_rows[0][[column]].iloc[patients.patient[deaths]]


def explain(
    fitted: Fitted,
    until: float | None,
    censoring: str,
    data: Cohort | None,
    cause: str | None,
    cause_codes: Codes | None,
    level: float,
    progress: bool,
    cluster: str | None = None,
) -> ExplainedVariation:
    members = fitted.members(data if data is None else require_cohort(data), with_correction=True)
    estimate, patients = fitted.estimate, members.whole("Explained variation")
    patients = joined(patients, [v for v in estimate.specification.variables if matching_columns(patients.frame, v)])
    timeline = Timeline(patients.time, patients.event, patients.entry, patients.weights, until, censoring)
    values, shares, fit = estimate.values(patients.frame, with_correction=True), None, None
    title = "RE for overall survival"
    were_fitted = data is None or (
        (estimate.relative or estimate.clusters) and fingerprint(members) == fitted.fingerprint
    )
    estimate, values = for_ranking(estimate, patients, values, cluster, bool(were_fitted))
    with np.errstate(all="ignore"):
        if cause is not None:
            column = find_column(patients.frame, cause, "cause=")
            deaths = np.flatnonzero(patients.event)
            at_death = _rows_of_death(patients, data or fitted.cohort, column)
            marked, seen = read_status(at_death, column, cause_codes, "cause_codes")
            for note in check_codes_seen(column, cause_codes, seen, "cause_codes"):
                warn(note)
            shares, title = marked[np.searchsorted(deaths, timeline.rows)], "Cause-specific RE"
        elif cause_codes is not None:
            raise DataError("cause_codes= needs cause=, the column that holds them.")
        elif estimate.relative:
            shares, title = _disease_shares(estimate, patients, values, timeline.rows), "RE_w"
            if were_fitted:
                fit = partial(_fit_influences, estimate, patients, values)
        with progress_bar("Ranking deaths", len(timeline.rows), progress) as advance:
            ranks = estimate.excess.ranks(estimate.excess_theta, values, timeline, advance)
        ranking = Ranking(
            ranks,
            shares,
            partial(_scores, estimate, values),
            fit,
            None if patients.later is None else patients.is_first,
        )
        result = ExplainedVariation(timeline, ranking, title, level)
    if patients.sampling is not None or estimate.sampling.cluster is not None:
        warn("The standard error of explained variation takes weights as frequencies, and patients as independent.")
    if result.disease_deaths < 10:
        warn(f"This rests on {result.disease_deaths:.3g} deaths from the disease, too few for its limits to hold.")
    if title == "RE_w" and not 0.3 <= (share := result.disease_share) <= 0.9:
        why = "too few for a stable estimate" if share < 0.3 else "so RE for overall survival would say much the same"
        warn(f"{share:.1%} of deaths are due to the disease, {why}. RE_w is recommended from 30% to 90%.")
    return result
