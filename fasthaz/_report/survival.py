"""The report's estimates of survival, from a model and from no model, for all patients and by group."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from fasthaz import plot
from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.groups import Key
from fasthaz._cohort.histories import changing, first_rows
from fasthaz._errors import DataError, warn
from fasthaz._measures.estimators.curves import kaplan_meier, pohar_perme
from fasthaz._measures.late_entry import diagnosed_in_period
from fasthaz._measures.pooling import on_scale
from fasthaz._model.any_model import AnyModel
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.several import combine
from fasthaz._notes import Note
from fasthaz._parts import Parts
from fasthaz._report import results
from fasthaz._report.analysis import Analysis, allowing_for_choice, fitted_cohort
from fasthaz._report.results import Table, first_model
from fasthaz._report.section import Picture, Section, with_intervals
from fasthaz.plot._coarse import safe_times
from fasthaz.plot._style import MOST_CURVES

LIMITS = ["lower", "upper"]
MODEL_FREE_LIMITS = ["lower ", "upper "]  # A sheet has both pairs, and the space tells them apart.
_ESTIMATE = ["estimate", *LIMITS]


class SurvivalEstimates:
    """The survival tables of one analysis. They leave out the groups that are too small to show."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.estimator_name = "Pohar-Perme" if analysis.is_relative else "Kaplan-Meier"
        self.has_model_free = records_of(analysis.cohort).options.life_table is not None or not analysis.is_relative
        self._model_free_by_columns: dict[tuple[str, ...], pd.DataFrame] = {}

    @cached_property
    def _one_fit_for_each_cohort(self) -> list[Model]:
        model = self.analysis.model
        return list(map(first_model, model.models)) if isinstance(model, ImputedModel) else [first_model(model)]

    @cached_property
    def _large_groups(self) -> set[Key]:
        """The groups that have enough patients in every imputation."""
        by = self.analysis.by
        least = max(self.analysis.disclosure.min_count, 1)
        every_group: set[Key] = set()
        large_in_each = []
        has_late_entrants = False
        for model in self._one_fit_for_each_cohort:
            cohort = fitted_cohort(model)
            patients = first_rows(records_of(cohort).patients)
            averaged = diagnosed_in_period(Parts(patients), cohort).whole("")
            has_late_entrants |= len(averaged) < len(patients)
            every_group.update(groups.split(patients.frame, by))
            rows_by_group = groups.split(averaged.frame, by)
            large_in_each.append({key for key, rows in rows_by_group.items() if averaged.heads[rows].sum() >= least})
        large = set.intersection(*large_in_each)
        if not 0 < len(large) <= MOST_CURVES:
            raise DataError(
                f"by= must make from 1 to {MOST_CURVES} groups of {least} or more patients for a report. "
                "Use fewer levels."
            )
        if left_out := len(every_group) - len(large):
            warn(
                Note(
                    "small_groups",
                    "{groups} of fewer than {least} patients{which} left out of the tables by group.",
                    groups="1 group" if left_out == 1 else f"{left_out} groups",
                    least=least,
                    which=" diagnosed in the period" if has_late_entrants else "",
                )
            )
        return large

    def patients_by_group(self, model: Model) -> Cohort | None:
        """Return a fit's patients in the large groups, or None if that is all of them."""
        if not self.analysis.by:
            return None
        cohort = fitted_cohort(model)
        patients = records_of(cohort).patients
        rows_by_group = groups.split(patients.frame, self.analysis.by)
        kept = [rows for key, rows in rows_by_group.items() if key in self._large_groups]
        if len(kept) == len(rows_by_group):
            return None
        return subset(cohort, patients.take(np.sort(np.concatenate(kept))))

    def groupings(self) -> list[tuple[list[str], str]]:
        """List the columns by which tables are made, each with the suffix of their names."""
        return [([], ""), (self.analysis.by, "_by_group")] if self.analysis.by else [([], "")]

    def measure(self, model: AnyModel, name: str, by: list[str], *arguments: object) -> pd.DataFrame:
        """Tabulate one of a model's measures, with only the labels, the estimate and its limits."""
        patients_of = self.patients_by_group if by else None
        model = allowing_for_choice(model)
        table = results.measure(model, name, *arguments, by=by, level=self.analysis.level, patients_of=patients_of)
        return table.frame.drop(columns=["std_error", "monte_carlo_error"], errors="ignore")

    def _model_free_of_one(self, by: list[str], model: Model) -> pd.DataFrame:
        analysis = self.analysis
        cohort = (self.patients_by_group(model) if by else None) or fitted_cohort(model)
        estimator = pohar_perme if analysis.is_relative else kaplan_meier
        table = estimator(cohort, analysis.times, by=by, level=analysis.level)
        table = table[[*table.columns[: len(by) + 1], "estimate", "std_error", *LIMITS]]
        if analysis.disclosure.is_active:  # What one imputation withholds is missing from the pooled result too.
            patients = records_of(cohort).patients
            is_safe = [
                np.isin(analysis.times, safe_times(patients.take(rows), analysis.times, analysis.disclosure.min_count))
                for rows in groups.split(patients.frame, by).values()
            ]
            table.loc[~np.concatenate(is_safe), ["estimate", "std_error", *LIMITS]] = np.nan
        return on_scale(table, "log" if analysis.is_relative else "survival", analysis.level)

    def model_free(self, by: list[str]) -> pd.DataFrame:
        """Estimate survival by Pohar-Perme or Kaplan-Meier, at the times that mark no single patient."""
        if tuple(by) not in self._model_free_by_columns:
            model = self.analysis.model
            pooled_over = model if isinstance(model, ImputedModel) else first_model(model)
            self._model_free_by_columns[tuple(by)] = combine(pooled_over, partial(self._model_free_of_one, by))
        return self._model_free_by_columns[tuple(by)]

    @cached_property
    def tables(self) -> list[Table]:
        """The survival of the report's model beside the estimate that uses no model, overall and by group."""
        analysis = self.analysis
        tables = []
        for by, suffix in self.groupings():
            frame = self.measure(analysis.model, "net_survival", by, analysis.times)
            display = frame.iloc[:, : len(by) + 1].rename(columns={"time": "years since diagnosis"})
            display[f"model, % ({analysis.interval})"] = with_intervals(frame[_ESTIMATE], 100, 1)
            frame = frame.rename(columns={"estimate": "fitted" if "model" in by else "model"})
            if self.has_model_free:
                model_free = self.model_free(by)[_ESTIMATE]
                frame[[self.estimator_name, *MODEL_FREE_LIMITS]] = model_free.to_numpy()
                display[f"{self.estimator_name}, % ({analysis.interval})"] = with_intervals(model_free, 100, 1)
            title = f"By {' and '.join(by)}" if by else "All patients"
            tables.append(Table(f"survival{suffix}", title, frame, display))
        return tables

    def why_not_comparable(self) -> str | None:
        """Say why the estimate that uses no model cannot stand in for the model's, if it cannot."""
        model = first_model(self.analysis.model)
        estimate = fitted_of(model).estimate
        if not self.has_model_free:
            return "needs a life table"
        if estimate.unseen_until:
            return "starts at the first entry and the model at time 0, so the two do not compare"
        if changing(records_of(fitted_cohort(model)).patients, estimate.hazard_variables):
            return "follows patients as their covariates change, and the model holds each at their first row"
        return None

    def comparison_plot(self, model: AnyModel, caption: str) -> Picture:
        """Plan the plot of a model's survival over the estimate that uses no model."""
        return Picture(caption, self._plot(plot.survival_check, model))

    def _plot(self, draw: Callable[..., object], model: AnyModel) -> Callable[..., object]:
        first = first_model(model)
        options = {"by": self.analysis.by, "min_count": self.analysis.disclosure.min_count}
        return partial(draw, first, data=self.patients_by_group(first), **options)

    def section(self) -> Section:
        """Make the section on survival."""
        analysis = self.analysis
        model = analysis.model
        reading = self.why_not_comparable()
        if reading is None and first_model(model).correction is not None:
            reading = "uses the life table as it is and the model corrects it, so the two should differ"
        section = Section(analysis.survival.capitalize(), tables=self.tables)
        section.text = [
            f"These estimates are from {analysis.name_of(model)}, averaged over the patients. The "
            f"{self.estimator_name} estimate {reading or 'uses no model: where the two disagree, doubt the model'}."
        ]
        if allowing_for_choice(model) is not model:
            section.text.append(
                "The correction of the life table was chosen by AIC, so the estimates are averaged over the models "
                "that were compared, and their intervals allow for that choice."
            )
        if self.has_model_free:
            caption = f"The model's survival, over the {self.estimator_name} estimate. Shading shows 95% intervals."
            section.pictures.append(self.comparison_plot(model, caption))
        caption = "The model's hazard, over an estimate that is constant in each band of time and uses no model."
        section.pictures.append(Picture(caption, self._plot(plot.hazard_check, model)))
        return section

    def cure_section(self) -> Section:
        """Make the section on cure, which only the given model can have."""
        analysis = self.analysis
        text = (
            "The cure fraction is the height at which net survival levels off: the share of patients who will never "
            "die of the disease. The median is the years by which half of the others would have died of it."
        )
        section = Section("Cure", [text])
        if analysis.model is not analysis.given:
            section = Section("Cure, in the rejected model", [text, "Do not rely on these figures."], tone="rejected")
        for by, suffix in self.groupings():
            for name in results.CURE_MEASURES:
                frame = self.measure(analysis.given, name, by).rename(columns={"estimate": name.replace("_", " ")})
                section.tables.append(Table(name + suffix, results.measure_title(analysis.given, name), frame))
        return section
