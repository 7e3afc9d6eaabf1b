"""Explained variation of a fitted model: pick the fastest exact ranking, and weight each death."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._cohort.status import check_codes_seen, read_status
from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import find_column
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.objective import Objective
from fasthaz._fitting.sandwich import patient_scores
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._measures.explained.influence import Ranking
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.explained.scores import rank_scores
from fasthaz._measures.prediction import ROWS_AT_ONCE, Point, standardised
from fasthaz._parts import Array, Parts
from fasthaz._progress import progress_bar
from fasthaz_kernels.baselines import weibull
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.likelihood import B, C, K, M, S, Y
from fasthaz_kernels.patterns import shared_rows
from fasthaz_kernels.ranks import direct, moving
from fasthaz_kernels.ranks.sweep import Progress, Sweep


class Ranker:
    def __init__(self, estimate: Estimate, values: list[Any], timeline: Timeline, size: int) -> None:
        self.estimate, self.values, self.timeline, self.size = estimate, values, timeline, size
        spec = self.spec = estimate.spec
        self.coefficients = spec.linearise(estimate.theta)[0]
        self.table = spec.coefficient_table(estimate.theta)
        self.log_times, self.s = np.log(timeline.times), self.table[S, 0, 0]

    def linear(self, coefficients: Array) -> Array:
        """Column by column, so that equal rows give equal bits. A matrix product does not promise that."""
        result = np.full(self.size, coefficients[0])
        for j in np.flatnonzero(coefficients[1:]):
            result += (self.values[j] - self.estimate.centre[j]) * (coefficients[j + 1] / self.estimate.scale[j])
        return result

    def _sweep(self, columns: list[Any]) -> tuple[Sweep, Any]:
        """The sweep over the distinct rows of `columns`, and a patient of each."""
        changing = self.timeline.changing
        # Numbered in order of exit, the patterns still at risk lie together in memory.
        found = shared_rows([column[changing] for column in columns], len(changing))
        codes, by_patient = found[0], np.empty(self.size, np.int64)
        by_patient[changing] = codes
        return self.timeline.sweep(codes, len(found[1]), by_patient[self.timeline.rows]), changing[found[1]]

    def ranks(self, progress: Progress) -> Array:
        table, terms = self.table, self.spec.hazard.terms
        if not table[:, 1:, 1:].any() and not table[K, 1:].any() and (terms is weibull.terms or not table[Y, 1:].any()):
            # Proportional hazards. Where a spline's hazard is negative, it is for everyone, and the order turns over.
            k = (
                self.spec.basis_by_slot(self.log_times) @ (self.coefficients * (self.spec.layout[0] == K))
                if table[K, 0, 1:].any()
                else 1.0
            )
            return np.asarray(
                np.sign(k) * rank_scores(self.timeline, self.linear(table[Y, :, 0] + table[C, :, 0]), progress)
            )
        if not isinstance(self.spec.hazard, GeneralHazard):
            return self.direct_ranks(progress)
        u, c = self.linear(table[Y, :, 0]), self.linear(table[C, :, 0])
        sweep, examples = self._sweep([u, c])
        return moving.net_ranks(
            sweep, terms, self.s, u[examples], c[examples], table[Y, 0, 1] * self.log_times, progress
        )

    def direct_ranks(self, progress: Progress) -> Array:
        used = sorted({slot.column for slot in self.spec.hazard.slots} - {0})
        sweep, examples = self._sweep([self.values[j - 1] for j in used])
        columns = [
            (self.values[j - 1][examples], self.estimate.centre[j - 1], self.estimate.scale[j - 1]) for j in used
        ]
        basis = np.column_stack([np.ones_like(self.log_times), *self.spec.hazard.basis(self.log_times)])
        by_basis = np.ascontiguousarray(self.table[[Y, C, K]][:, [0, *used]])
        data = pack([(1.0, 0.0, 1.0), *columns], len(examples))
        return direct.net_ranks(sweep, self.spec.hazard.terms, self.s, data, basis, by_basis, progress)

    def disease_shares(self, patients: Patients) -> Array:
        """w = h_E/(h_E + h_P) at each death, with the corrected population hazard, and 0 where h_E is negative."""
        if patients.rate is None or (self.spec.correction is not None and patients.cumhaz is None):
            raise DataError(
                "This model is of excess mortality, so the cohort needs population rates like those it was fitted with."
            )
        rows, negative, shares = self.timeline.rows, 0, []
        for some in np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE)):
            point, share, _ = self._at_exit(patients, some)
            negative += int(np.count_nonzero(point.k < 0))
            shares.append(share)
        if negative:
            warn(
                f"The excess hazard is negative at {negative:,} deaths. They get weight 0, as deaths from other causes."
            )
        return np.concatenate(shares)

    def _columns(self, rows: Any) -> Array:
        return standardised(self.estimate, [column[rows] for column in self.values], len(rows))

    def _at_exit(self, patients: Patients, rows: Any) -> tuple[Point, Array, Array | float]:
        """Their hazard, their w, and −∂log(population hazard)/∂b."""
        assert patients.rate is not None
        x, population = self._columns(rows), patients.rate[rows]
        point, by_b = Point(self.spec, self.coefficients, x, np.log(patients.time[rows])), 0.0
        if self.spec.correction is not None and patients.cumhaz is not None:
            cumhaz = patients.cumhaz[rows] + (0.0 if patients.cumhaz_before is None else patients.cumhaz_before[rows])
            damping = 1 / (1 + self.table[B, 0, 0] * cumhaz)
            population, by_b = population * np.exp(self.table[M, :, 0] @ x) * damping, cumhaz * damping
        excess = point.hazard()
        return point, np.where(excess < 0, 0.0, np.where(population == 0, 1.0, 1 / (1 + population / excess))), by_b

    def scores(self, rows: Any) -> Callable[[float], Array]:
        x = self._columns(rows)
        # In single precision, equal patients tie whatever the rounding.
        return lambda time: Point(self.spec, self.coefficients, x, np.log([time])).hazard().astype(np.float32)

    def fit_influences(self, patients: Patients, rows: Any) -> tuple[Array, Array]:
        spec, some = self.spec, patients.bare().take(rows)
        objective = Objective(Parts((some, [column[rows] for column in self.values])), spec)
        scores = patient_scores(objective.parts.whole(""), spec, objective.kernel_columns(spec), self.coefficients)
        (point, share, by_b), jacobian = self._at_exit(patients, rows), spec.linearise(self.estimate.theta)[1]
        predictor = spec.layout[0][:, None]
        log_odds = point.log_hazard_gradient() - (predictor == M) * point.data + (predictor == B) * by_b
        slopes = np.where(share > 0, share * (1 - share) * log_odds, 0.0)
        return self.estimate.covariance @ jacobian.T @ (scores / some.frequency), jacobian.T @ slopes


def explain(
    estimate: Estimate,
    patients: Patients,
    until: float | None,
    censoring: str,
    cause: str | None,
    cause_codes: Any,
    level: float,
    progress: bool,
    fitted_here: bool,
) -> ExplainedVariation:
    timeline = Timeline(patients.time, patients.event, patients.entry, patients.weights, until, censoring)
    ranker = Ranker(estimate, estimate.values(patients.frame, with_correction=True), timeline, len(patients))
    shares, title = None, "RE for overall survival"
    with np.errstate(all="ignore"):
        if cause is not None:
            column = find_column(patients.frame, cause, "cause=")
            deaths = np.flatnonzero(patients.event)
            marked, seen = read_status(patients.frame[[column]].iloc[deaths], column, cause_codes, "cause_codes")
            for note in check_codes_seen(column, cause_codes, seen, "cause_codes"):
                warn(note)
            shares, title = marked[np.searchsorted(deaths, timeline.rows)], "Cause-specific RE"
        elif cause_codes is not None:
            raise DataError("cause_codes= needs cause=, the column that holds them.")
        elif estimate.relative:
            shares, title = ranker.disease_shares(patients), "RE_w"
        with progress_bar("Ranking deaths", len(timeline.rows), progress) as advance:
            fit = partial(ranker.fit_influences, patients) if fitted_here and title == "RE_w" else None
            result = ExplainedVariation(
                timeline, Ranking(ranker.ranks(advance), shares, ranker.scores, fit), title, level
            )
    if patients.sampling is not None or estimate.sampling.cluster is not None:
        warn("The standard error of explained variation takes weights as frequencies, and patients as independent.")
    if result.disease_deaths < 10:
        warn(f"This rests on {result.disease_deaths:.3g} deaths from the disease, too few for its limits to hold.")
    if title == "RE_w":
        result._check_share()
    return result
