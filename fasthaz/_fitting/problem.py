"""From a cohort and a recipe to an estimate."""

import operator
from typing import Any

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.patients import Designed, Patients, complete_cases
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._files.columns import find_column
from fasthaz._files.files import describe_changes
from fasthaz._fitting.diagnosis import SOUND, judge, require_full_rank
from fasthaz._fitting.estimate import Estimate, limit_of
from fasthaz._fitting.form import Point
from fasthaz._fitting.given_values import parameter_values, working_point
from fasthaz._fitting.objective import Objective
from fasthaz._fitting.optimiser import MAX_ITERATIONS
from fasthaz._fitting.recipe import Recipe, design_columns
from fasthaz._fitting.sandwich import Sampling, sandwich, with_sampling_weights
from fasthaz._fitting.search import highest_maxima
from fasthaz._fitting.specification import Specification
from fasthaz._fitting.stages import NEARLY_AS_HIGH, Stage, ladder
from fasthaz._formula.design import Design
from fasthaz._formula.outcome import outcome_notes
from fasthaz._hazards.general_coordinates import GeneralHazard
from fasthaz._hazards.spline import SplineHazard
from fasthaz._parts import Array, Parts, weighted_sum

_NEGLIGIBLE = 0.005


def with_columns(patients: Patients, design: Design) -> Designed:
    return patients, design.build(patients.frame, list(design_columns(design).values()))


def _rough_ranges(designed: Designed) -> Array:
    """Each column's least, mean and greatest value, from a few thousand rows: they only set the coordinates."""
    rows = []
    for column in designed[1]:
        some = column[:: 1 + 2 * (len(column) // 8000)]
        some = column if some.size and some.min() == some.max() else some
        rows.append([some.min(), some.mean(), some.max()] if some.size else [np.nan] * 3)
    return np.array(rows, float).reshape(-1, 3)


def _extremes(designed: Parts[Designed]) -> Array:
    def of_piece(piece: Designed) -> Array:
        ends = [(0, 1) if x.dtype == bool else (x.min(initial=np.inf), x.max(initial=-np.inf)) for x in piece[1]]
        return np.array(ends, float).reshape(-1, 2)

    ends = np.array(designed.gather(of_piece))
    return np.column_stack([ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)])


def _log_rates(patients: Patients) -> float:
    assert patients.rate is not None
    died = patients.event > 0
    with np.errstate(divide="ignore"):
        return weighted_sum(np.log(patients.rate[died]), patients.frequency[died])


def _first_entry(patients: Patients) -> float:
    return np.inf if not len(patients) else 0.0 if patients.entry is None else float(patients.entry.min())


def _standardisation(designed: Parts[Designed]) -> tuple[Array, Array]:
    ranges = np.array(designed.gather(_rough_ranges))
    least, most = np.nanmin(ranges[:, :, 0], axis=0), np.nanmax(ranges[:, :, 2], axis=0)
    return np.where(most > least, np.nanmean(ranges[:, :, 1], axis=0), least), np.where(most > least, most - least, 1.0)


class Problem:
    """A cohort's complete rows, as columns ready for the kernel."""

    def __init__(
        self, cohort: Cohort, recipe: Recipe, also_needs: tuple[str, ...] = (), sampling: Sampling | None = None
    ) -> None:
        self.cohort, self.recipe, self.sampling = cohort, recipe, sampling or Sampling()
        if recipe.correction is not None and not records_of(cohort).has_cumhaz:
            raise DataError(
                "A correction needs each patient's cumulative population hazard. Make the cohort with life_table=, or "
                "with rate= and cumhaz=, the column of the population rate integrated over follow-up."
            )
        if self.sampling.cluster is not None:
            records_of(cohort).parts.gather(
                lambda patients, name: find_column(patients.frame, name, "cluster="), self.sampling.cluster
            )
            also_needs = (*also_needs, self.sampling.cluster)
        complete = records_of(cohort).parts.derive(complete_cases, [*recipe.variables, *also_needs])
        self.parts: Parts[Patients] = complete.derive(operator.itemgetter(0))
        if self.sampling.weights is not None:
            self.parts = with_sampling_weights(self.parts, self.sampling.weights)
        self.notes = [f"{note}." for note in describe_changes(complete.total(operator.itemgetter(1)))]
        rows, self.size, self.deaths, self.years = self.parts.total(Patients.totals)
        self.rows = int(rows)
        if not self.deaths:
            raise DataError(f"No deaths are left to fit: {' '.join(self.notes)} Take that variable out of the formula.")
        with collecting_warnings() as notes:
            self.design, self.deathless = recipe.learn(self.parts)
        self.notes += notes
        present = self.parts.gather(lambda patients: list(patients.frame.columns))[0]
        self.notes += outcome_notes(recipe.variables, records_of(cohort).options.columns, present)
        self.designed = self.parts.derive(with_columns, self.design)
        self.centre, self.scale = _standardisation(self.designed)
        self.spec = recipe.specification(self.design, self.centre, self.scale)
        self.objective = Objective(self.designed, self.spec)
        require_full_rank(self.spec, self.objective)

    def solve(self, start: Any = None, max_iterations: int = MAX_ITERATIONS) -> Estimate:
        spec, stages = self.spec, ladder(self.designed, self.spec, self.objective, self.rows, max_iterations)
        given = None if start is None else working_point(spec, parameter_values(spec, start, "start"))
        maxima, in_limit, exhaustive = highest_maxima(stages, spec, self.deaths / self.years, given)
        if not maxima:
            raise DataError("The likelihood is not finite at any start. Look for extreme times or covariate values.")
        spec, point, limit_notes = self._follow_to_limit(stages[-1], maxima[0], in_limit)
        climber = stages[-1].climber(spec)
        point = climber.polish(point)
        verdict = judge(spec, climber, point, self.deathless, stages[-1].times, exhaustive)
        last_time = max(self.parts.gather(lambda patients: float(patients.time.max(initial=0))))
        negative = []
        if isinstance(spec.hazard, SplineHazard):
            negative = spec.hazard.negative_hazard_notes(point.theta[: spec.hazard.size], self.designed, last_time)
        covariance, standard_errors, sandwich_notes = verdict.covariance, "model", list[str]()
        if self.sampling.needs_sandwich:
            covariance, standard_errors, sandwich_notes = sandwich(
                self.objective, spec, point.theta, covariance, self.sampling.cluster
            )
        doubts = [*limit_notes, *negative, *verdict.notes, *self._advice(maxima, trusted=not negative)]
        doubts = doubts if len(doubts) == 1 else [note.removesuffix(SOUND) for note in doubts]
        return Estimate(
            recipe=self.recipe,
            design=self.design,
            centre=self.centre,
            scale=self.scale,
            theta=point.theta,
            covariance=covariance,
            in_limit=spec is not self.spec,
            loglik=point.value,
            converged=verdict.converged,
            at_boundary=verdict.at_boundary or spec is not self.spec,
            notes=[*self.notes, *doubts, *sandwich_notes],
            rows=self.rows,
            patients=float(self.size),
            deaths=float(self.deaths),
            last_time=last_time,
            extremes=_extremes(self.designed),
            first_entry=min(self.parts.gather(_first_entry)),
            relative=records_of(self.cohort).is_relative,
            weights_column=records_of(self.cohort).options.columns.get("weights"),
            age_column=records_of(self.cohort).options.columns.get("age"),
            sampling=self.sampling,
            standard_errors=standard_errors,
        )

    def _follow_to_limit(
        self, stage: Stage, point: Point, starts: list[Array]
    ) -> tuple[Specification, Point, list[str]]:
        """The likelihood nears its limit as slowly as 1/log α may, so the limit is fitted as a baseline of its own."""
        hazard = self.spec.hazard
        if not isinstance(hazard, GeneralHazard) or hazard.shape is None or hazard.baseline.limit is None:
            return self.spec, point, []
        if point.theta[hazard.shape] >= 0.6 * hazard.upper[hazard.shape]:
            starts = [*starts, np.delete(point.theta, hazard.shape)]
        if not starts:
            return self.spec, point, []
        limit = limit_of(self.recipe).specification(self.design, self.centre, self.scale)
        found = stage.finished(limit, stage.modes(limit, starts))
        if not found or found[0].value < point.value - _NEGLIGIBLE:
            return self.spec, point, []
        sigma, kappa = np.exp(np.minimum(limit.natural(found[0].theta)[0][:2], 700))
        note = (
            f"The baseline is at a boundary: the likelihood rises for ever as alpha grows, towards "
            f"{hazard.baseline.ends[1]}. This fit is that limit (sigma {sigma:.4g} and kappa {kappa:.4g} under "
            f"baseline={hazard.baseline.limit!r}).{SOUND}"
        )
        return limit, found[0], [note]

    def _shows_excess(self, loglik: float) -> bool:
        """Whether the fit is clearly better than the population's rates alone, scaled if there is a correction."""
        deaths, expected, margin = self.deaths, self.parts.total(Patients.expected_deaths), self.spec.size + 5
        if not expected > 0:
            return True
        by_scaling = deaths * np.log(deaths / expected) - (deaths - expected)
        if self.spec.correction is None and deaths > expected and by_scaling > margin * (20 if loglik > -np.inf else 1):
            return True
        if loglik == -np.inf:  # A negative hazard inflates the likelihood, so only the deaths can tell.
            return self.spec.correction is not None
        return bool(loglik - self.parts.total(_log_rates) - by_scaling * (self.spec.correction is not None) > margin)

    def _advice(self, maxima: list[Point], trusted: bool) -> list[str]:
        notes = []
        effects = [p.part != "baseline" and p.term != "Intercept" for p in self.spec.parameters]
        errors = np.sqrt(np.abs(np.linalg.pinv(maxima[0].hessian).diagonal()))
        rivals = [mode for mode in maxima[1:] if (np.abs(mode.theta - maxima[0].theta) > errors)[effects].any()]
        if rivals and rivals[0].value > maxima[0].value - NEARLY_AS_HIGH:
            notes.append(
                f"Another maximum, with other coefficients, is only {maxima[0].value - rivals[0].value:.2f} lower in "
                "log-likelihood. The data barely identify this model, and its intervals are too narrow: simplify it."
            )
        if self.deaths < 2 * self.spec.size:
            notes.append(f"{self.deaths:g} deaths are too few for {self.spec.size} parameters. Use a simpler model.")
        if records_of(self.cohort).is_relative and not self._shows_excess(maxima[0].value if trusted else -np.inf):
            notes.append(
                "The data show hardly any excess mortality, so the model may be fitting noise, and its intervals can "
                "be far too narrow. Use Pohar-Perme, or a model with fewer parameters."
            )
        return notes + (correction_advice(self.size, self.deaths) if self.spec.correction is not None else [])


def correction_advice(size: float, deaths: float) -> list[str]:
    advice = "Corrections are poorly identified below 5,000 patients or above 50% censoring"
    small, censored = (
        f"{advice}, and there are {size:,.0f} patients.",
        f"{advice}, and {1 - deaths / size:.0%} are censored.",
    )
    return [small] * bool(size < 4999.5) + [censored] * bool(deaths < size / 2)
