"""Compute a measure for groups of patients, under each scenario, and return the user's frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.age_standard import AgeStandard, Standard
from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.conditions import Condition
from fasthaz._cohort.groups import By, Key
from fasthaz._cohort.internal_standard import standard_for
from fasthaz._cohort.options import Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, collecting_warnings
from fasthaz._files.columns import find_column
from fasthaz._files.value_labels import code_ranks
from fasthaz._life_tables.table import TableSource
from fasthaz._measures.clusters import Cluster, seen_from, warn_of_groups
from fasthaz._measures.contrasts import Contrasts
from fasthaz._measures.doubts import Doubts, where_groups_are
from fasthaz._measures.extrapolation import warn_of_far_times
from fasthaz._measures.fitted import Data, Fitted
from fasthaz._measures.group_means import Cells, Groups
from fasthaz._measures.intervals import grouping_columns
from fasthaz._measures.late_entry import diagnosed_in_period, warn_of_survivors
from fasthaz._measures.other_causes import OtherCauses
from fasthaz._measures.population import Measure, Result
from fasthaz._measures.results import each_warning_once, naming_scenario, result_frame, summarise, with_contrasts
from fasthaz._measures.scenarios import Comparison, Scenarios
from fasthaz._measures.subgroups import membership_column, warn_if_age_is_unused
from fasthaz._measures.uncertainty import INTERVALS, Uncertainty
from fasthaz._notes import Note
from fasthaz._parts import Array, Parts
from fasthaz._progress import progress_bar

_RESAMPLES = 200  # They give the sampling error of the patients' covariates to about 5%.


class MeasureOptions(TypedDict, total=False):
    """The options of `averaged`, which every averaged measure takes. `Model.net_survival` describes them."""

    by: By
    data: Data
    where: Condition | None
    standard: Standard
    age: str | None
    interval: str
    draws: int
    seed: int | None
    level: float
    cluster: Cluster
    scenarios: Scenarios
    contrasts: Contrasts
    life_table: TableSource | None
    diagnosis: str | None
    match: Mapping[str, str] | None
    recode: Mapping[str, Recoding] | None


@dataclass(frozen=True)
class _Request:
    """All that one call has settled, apart from the patients and the kind of uncertainty."""

    fitted: Fitted
    measure: Measure
    comparison: Comparison
    by: list[str]
    standard: AgeStandard | None
    other_causes: OtherCauses

    def new_doubts(self) -> Doubts:
        """Start an empty list of warnings that name these groups."""
        return Doubts(partial(where_groups_are, self.by))

    def _patients_of(self, name: str, parts: Parts[Patients]) -> Parts[Patients]:
        if self.comparison.scenarios[name].where is None:
            return parts
        column = membership_column(name)
        chosen = parts.derive(lambda patients: patients.take(patients.frame[column].to_numpy()))
        if not chosen.total(lambda patients: patients.frequency.sum()):
            raise DataError("It has no patients to average over. Check its where=.")
        return chosen

    def populations(self, parts: Parts[Patients], uncertainty: Uncertainty, doubts: Doubts) -> dict[str, Groups]:
        """Choose and group the patients of each scenario."""
        scenarios = self.comparison.scenarios
        cells_by_choice: dict[Hashable, Cells] = {}  # Scenarios that choose the same patients share their cells.
        populations = {}
        for name, scenario in scenarios.items():
            choice = scenario.where if isinstance(scenario.where, str | None) else id(scenario.where)
            if choice not in cells_by_choice:
                with naming_scenario(name):
                    cells_by_choice[choice] = Cells(self._patients_of(name, parts), self.by, self.standard)
                if self.measure.from_diagnosis:
                    warn_of_survivors(uncertainty.estimate, cells_by_choice[choice].parts)
            uncertainty.require_room(len(self.measure.times) * len(scenarios), cells_by_choice[choice].count)
            populations[name] = Groups(
                fitted=self.fitted,
                uncertainty=uncertainty,
                other_causes=self.other_causes.with_reference(scenario.life_table),
                doubts=doubts,
                scenario=name,
                setting=self.comparison.settings[name],
                cells=cells_by_choice[choice],
            )
        return populations

    def results(
        self, parts: Parts[Patients], populations: Mapping[str, Groups], doubts: Doubts
    ) -> tuple[list[Key], dict[str, Result]]:
        """Compute the measure under each scenario. Return the keys of the groups, and the results for those groups."""
        results = {}
        with progress_bar("Computing scenarios", len(populations)) as advance:
            for name, population in populations.items():
                with naming_scenario(name):
                    # A copy, so that one scenario's packed covariates are freed before the next is computed.
                    results[name] = self.measure.compute(replace(population))
                advance(1)
        keys = {name: population.cells.group_keys for name, population in populations.items()}
        return self._aligned(parts, keys, results, doubts)

    def _aligned(
        self, parts: Parts[Patients], keys: dict[str, list[Key]], results: dict[str, Result], doubts: Doubts
    ) -> tuple[list[Key], dict[str, Result]]:
        """Give every scenario the same groups. A group in which it has no patients is left missing."""
        first = next(iter(keys.values()))
        if all(own == first for own in keys.values()):
            return first, results
        common = groups.common_keys(list(keys.values()), groups.declared_levels(parts, self.by))
        places = {key: k for k, key in enumerate(dict.fromkeys(common.values()))}
        aligned = {}
        for name, result in results.items():
            present = {common[key]: None for key in keys[name]}
            rows, _, columns = result.quantity.shape
            quantity = np.full((rows, len(places), columns), np.nan)
            quantity[:, [places[key] for key in present]] = result.quantity
            aligned[name] = result._replace(quantity=quantity)
            doubts.add([key for key in places if key not in present], name, _no_patients)
        return list(places), aligned

    def covariate_variances(
        self, parts: Parts[Patients], uncertainty: Uncertainty, seed: int | None
    ) -> dict[str, Array]:
        """Estimate the variance that comes from sampling the patients' covariates, by the Bayesian bootstrap.

        The score has mean 0 whatever the covariates are, so this simply adds to the variance that comes from θ.
        """
        patients = parts.whole("interval='unconditional'")
        random = np.random.default_rng(seed)
        estimate_only = uncertainty.estimate_only()
        people = np.maximum(patients.heads, 1.0)
        doubts = self.new_doubts()
        with collecting_warnings():
            populations = self.populations(parts, estimate_only, doubts)
        populations = {name: replace(population, layouts={}) for name, population in populations.items()}
        members = {
            name: slice(None) if scenario.where is None else patients.frame[membership_column(name)].to_numpy()
            for name, scenario in self.comparison.scenarios.items()
        }
        resampled = []
        with collecting_warnings(), progress_bar("Resampling the patients", _RESAMPLES) as advance:
            for _ in range(_RESAMPLES):
                weights = patients.frequency * random.gamma(people) / people
                weights *= patients.frequency.sum() / weights.sum()
                reweighted = {
                    name: replace(population, cells=population.cells.reweighted(weights[members[name]]))
                    for name, population in populations.items()
                }
                _, results = self.results(parts, reweighted, doubts)
                estimates = {name: result.quantity[:1] for name, result in results.items()}
                resampled.append(with_contrasts(self.comparison, estimates, estimate_only))
                advance(1)
        return {name: np.var([one[name][0] for one in resampled], axis=0, ddof=1) for name in resampled[0]}


def _no_patients(where: str) -> Note:
    return Note("empty_group", "There are no patients{where}, so those estimates are left missing.", where=where)


def _in_age_bands(fitted: Fitted, parts: Parts[Patients], standard: AgeStandard, age: str | None) -> Parts[Patients]:
    estimate = fitted.estimate
    parts = standard.banded(parts, age, estimate.age_column)
    if estimate.age_column not in estimate.hazard_variables:
        warn_if_age_is_unused(parts, estimate.hazard_variables)
    return parts


def _code_ranks(patients: Patients, by: list[str]) -> dict[str, object]:
    """Return the order of each grouping column's labelled codes, which plots follow."""
    ranks = {name: code_ranks(patients.frame, find_column(patients.frame, name, "by=")) for name in by}
    return {name: own for name, own in ranks.items() if own}


def _scenario_conditions(comparison: Comparison) -> dict[str, Condition]:
    return {name: one.where for name, one in comparison.scenarios.items() if one.where is not None}


def averaged(
    fitted: Fitted,
    measure: Measure,
    *,
    by: By = None,
    data: Data = None,
    where: Condition | None = None,
    standard: Standard = None,
    age: str | None = None,
    interval: str = "delta",
    draws: int = 1000,
    seed: int | None = 0,
    level: float = 0.95,
    cluster: Cluster = None,
    scenarios: Scenarios = None,
    contrasts: Contrasts = None,
    life_table: TableSource | None = None,
    diagnosis: str | None = None,
    match: Mapping[str, str] | None = None,
    recode: Mapping[str, Recoding] | None = None,
) -> pd.DataFrame:
    """Average a measure over the patients of each group, under each scenario, and form the contrasts."""
    with each_warning_once():
        names = groups.group_names(by)
        comparison = Comparison.of(fitted, scenarios, contrasts)
        warn_of_far_times(fitted.estimate, measure.times)
        uncertainty = Uncertainty.of(seen_from(fitted.estimate, cluster), interval, draws, seed, level)
        uncertainty.require_room(len(measure.times))

        conditions = _scenario_conditions(comparison)
        parts = fitted.members(
            data,
            where,
            names,
            measure.with_other_causes,
            first_only=True,
            scenario_conditions=conditions,
            optional=comparison.always_set(measure.sets),
        )
        for condition in [where, *conditions.values()]:
            warn_of_groups(fitted.estimate, cluster, names, condition)
        cohort = fitted.cohort if data is None else data if isinstance(data, Cohort) else None
        parts = diagnosed_in_period(parts, cohort, names)

        if age is not None and standard is None and not (measure.with_other_causes and cohort is None):
            raise DataError("age= names the column for age standardisation, so it needs standard=.")
        age_standard = None
        if standard is not None:
            age_standard = standard_for(standard, parts, age, fitted.estimate.age_column)
            parts = _in_age_bands(fitted, parts, age_standard, age)
        other_causes = OtherCauses.of(fitted, cohort, life_table, age, diagnosis, match, recode)
        fitted.warn_of_misfit()

        request = _Request(fitted, measure, comparison, names, age_standard, other_causes)
        doubts = request.new_doubts()
        keys, results = request.results(parts, request.populations(parts, uncertainty, doubts), doubts)
        added_variances = None
        if choose("interval", interval, INTERVALS) == "unconditional":
            added_variances = request.covariate_variances(parts, uncertainty, seed)
        summary = summarise(fitted.estimate, comparison, results, uncertainty, keys, doubts, added_variances)
        doubts.warn()
        frame = result_frame(measure.title, comparison, summary, grouping_columns(names, keys, 1), level)
        ranks = parts.gather(_code_ranks, names)[0] if names else {}
        if ranks:
            frame.attrs["code_ranks"] = ranks
        return frame
