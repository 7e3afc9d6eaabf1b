"""Compute any measure for each row or each patient of a frame, under each scenario, and return the user's frame."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import Key
from fasthaz._cohort.options import Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._errors import MOST_VALUES, DataError, choose, require_within_limit
from fasthaz._files.columns import describe_rows, find_column
from fasthaz._files.files import Source, as_frame
from fasthaz._life_tables.table import TableSource
from fasthaz._measures import definitions, prediction
from fasthaz._measures.clusters import Cluster, seen_from
from fasthaz._measures.contrasts import Contrasts
from fasthaz._measures.covariate_paths import Paths
from fasthaz._measures.doubts import Doubts
from fasthaz._measures.extrapolation import warn_of_far_rows, warn_of_far_times
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.individuals import Individuals
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._measures.late_entry import warn_of_unseen_start
from fasthaz._measures.other_causes import OtherCauses
from fasthaz._measures.population import Measure, Population, Result
from fasthaz._measures.results import Summary, each_warning_once, naming_scenario, result_frame, summarise
from fasthaz._measures.scenarios import Comparison, Scenarios
from fasthaz._measures.settings import with_setting
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._notes import Note
from fasthaz._parts import Positions
from fasthaz._progress import progress_bar

_VALUES_AT_ONCE = 1 << 22
_NODES_OF_AN_INTEGRAL = 64  # Roughly, to size the batches.
_INTERVALS = ("delta", "simulation", "simulation-log")


class PredictOptions(TypedDict, total=False):
    """The options of `predict_rows`. `Model.predict` describes them."""

    kind: str
    level: float
    cluster: Cluster
    scenarios: Scenarios
    contrasts: Contrasts
    interval: str
    draws: int
    seed: int | None
    id: str | None
    entry: str | None
    life_table: TableSource | None
    age: str | None
    diagnosis: str | None
    match: Mapping[str, str] | None
    recode: Mapping[str, Recoding] | None
    given: float | None
    until: float | None
    cured_after: float | None
    variable: str | Sequence[str] | None
    value: object
    reference: object


def _hazard(times: Times) -> Measure:
    """Define a patient's excess hazard, which does not depend on what came before."""
    return definitions.marginal_hazard(times)._replace(from_diagnosis=False)


def _cumulative_hazard(times: Times) -> Measure:
    """Define a patient's cumulative excess hazard."""
    at = checked_times(times)

    def compute(population: Population) -> Result:
        assert isinstance(population, Individuals)
        return Result(population.cumulative_hazard(at), "log", {"time": at})

    return Measure(compute, at, title="Cumulative excess hazard")


KINDS: dict[str, Callable[..., Measure]] = {
    "survival": definitions.net_survival,
    "hazard": _hazard,
    "cumulative_hazard": _cumulative_hazard,
    **definitions.MEASURES,
}
_POINTWISE_KINDS = {"survival", "net_survival", "all_cause_survival", "contrast", "avoidable_deaths"}
_POINTWISE_KINDS |= {"hazard", "marginal_hazard", "hazard_ratio", "cumulative_hazard"}


def _measure_of(kind: str, times: Times | None, arguments: Mapping[str, object]) -> Measure:
    """Define the measure `kind`. Refuse arguments that it needs and lacks, or that it does not take."""
    parameters = inspect.signature(KINDS[kind]).parameters
    given = {name: value for name, value in arguments.items() if value is not None}
    if times is not None:
        given["probabilities" if "probabilities" in parameters else "times"] = times
    for name in given:
        if name not in parameters:
            raise DataError(f"kind={kind!r} takes no {name}=. Leave it out.")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            needed = "the probabilities, in place of the times" if name == "probabilities" else f"{name}="
            raise DataError(f"kind={kind!r} needs {needed}.")
    return KINDS[kind](**given)._replace(is_pointwise=kind in _POINTWISE_KINDS)


def _rows_of(fitted: Fitted, new_data: Source | Cohort) -> Patients:
    """Return the rows to predict for. A plain frame has no follow-up."""
    if isinstance(new_data, Cohort):
        return records_of(new_data).patients
    rows = pd.DataFrame([new_data]) if isinstance(new_data, pd.Series) else new_data
    frame = as_frame(rows, Counter(), fitted.estimate.hazard_variables)
    unknown = np.full(len(frame), np.nan)
    return Patients(frame, unknown, unknown)


def _paths_of(rows: Patients, id_column: str, entry: str | None, causes: OtherCauses, is_cohort: bool) -> Paths:
    if is_cohort and entry is None:
        return Paths.of(rows.frame, id_column, rows.start)
    return Paths.of(rows.frame, id_column, causes.declaration.overridden(entry=entry).entry_times(rows.frame))


def _name_rows(frame: pd.DataFrame, keys: Sequence[Key]) -> str:
    is_named = np.zeros(len(frame), bool)
    is_named[[key[0] for key in keys]] = True
    return Note("in_rows", " (in {rows})", rows=describe_rows(frame, is_named))


def _batches(everyone: Individuals, values_each: int, measure: Measure) -> list[Positions]:
    """Cut the patients into batches that fit in memory.

    Those with the same covariates go together, as their net survival is computed once. An integral or a quantile
    must allow for each change of covariates, so its batches hold only patients who change at the same times.
    """
    size = max(_VALUES_AT_ONCE // values_each, 1)
    if everyone.paths is not None:
        alike = [everyone.numbers] if measure.is_pointwise else everyone.paths.sharing_changes()
    elif len(everyone.numbers) > size and not measure.sets:
        alike = [np.argsort(everyone.patterns[0], kind="stable")]
    else:
        alike = [everyone.numbers]
    return [np.sort(batch) for patients in alike for batch in np.split(patients, range(size, len(patients), size))]


def _under_scenario(everyone: Individuals, comparison: Comparison, name: str, measure: Measure) -> Individuals:
    """Apply one scenario to all the patients, and make the checks that need to be made only once."""
    scenario = comparison.scenarios[name]
    if scenario.where is not None:
        raise DataError("A prediction is for every row, so it takes no where=. Choose the rows of new_data instead.")
    causes = everyone.other_causes.with_reference(scenario.life_table)
    patients = everyone.patients
    if measure.with_other_causes and causes.is_relative and causes.table is not None:
        patients = causes.joined(patients, "A prediction")
        causes = replace(causes, is_joined=True)
    setting = comparison.settings[name]
    if not measure.sets:
        covariates = with_setting(everyone.covariates, setting)
        warn_of_far_rows(everyone.estimate, covariates, everyone.estimate.x(covariates))
    return replace(everyone, scenario=name, setting=setting, other_causes=causes, patients=patients)


def _summary_of(everyone: Individuals, comparison: Comparison, measure: Measure) -> Summary:
    """Compute the measure and its contrasts for a batch of patients at a time."""
    populations = {}
    for name in comparison.scenarios:
        with naming_scenario(name):
            populations[name] = _under_scenario(everyone, comparison, name, measure)
    count = len(everyone.numbers)
    columns_each = _NODES_OF_AN_INTEGRAL + len(measure.times) * (8 + len(populations))
    batches = _batches(next(iter(populations.values())), everyone.uncertainty.rows * columns_each, measure)
    summaries = []
    with progress_bar("Predicting", count) as advance:
        for batch in batches:
            results = {}
            for name, population in populations.items():
                with naming_scenario(name):
                    results[name] = measure.compute(population.take(batch))
            keys = [(number,) for number in batch.tolist()]
            summaries.append(
                summarise(everyone.fitted.estimate, comparison, results, everyone.uncertainty, keys, everyone.doubts)
            )
            advance(len(batch))
    order = np.argsort(np.concatenate(batches))
    first = summaries[0]
    numbers = {name: np.concatenate([one.numbers[name] for one in summaries])[order] for name in first.numbers}
    return first._replace(numbers=numbers)


def predict_rows(
    fitted: Fitted,
    new_data: Source | Cohort,
    times: Times | None,
    *,
    kind: str = "survival",
    level: float = 0.95,
    cluster: Cluster = None,
    scenarios: Scenarios = None,
    contrasts: Contrasts = None,
    interval: str = "delta",
    draws: int = 1000,
    seed: int | None = 0,
    id: str | None = None,
    entry: str | None = None,
    life_table: TableSource | None = None,
    age: str | None = None,
    diagnosis: str | None = None,
    match: Mapping[str, str] | None = None,
    recode: Mapping[str, Recoding] | None = None,
    given: float | None = None,
    until: float | None = None,
    cured_after: float | None = None,
    variable: str | Sequence[str] | None = None,
    value: object = None,
    reference: object = None,
) -> pd.DataFrame:
    """Compute the measure `kind` for each row of `new_data`, or with `id` for each patient."""
    kind = choose("kind", kind, list(KINDS))
    interval = choose("interval", interval, _INTERVALS)
    if entry is not None and id is None:
        raise DataError("entry= says when each of a patient's rows starts, so it needs id=.")
    if age is not None and isinstance(new_data, Cohort) and records_of(new_data).patients.age is not None:
        raise DataError("age= is for new patients in a plain frame. This cohort has its own ages.")
    arguments: dict[str, Any] = {"given": given, "until": until, "cured_after": cured_after}
    arguments |= {"variable": variable, "value": value, "reference": reference}
    with each_warning_once():
        estimate = seen_from(fitted.estimate, cluster)
        rows = _rows_of(fitted, new_data)
        fitted.warn_if_untrusted()

        is_plain = all(option is None for option in (scenarios, contrasts, id, *arguments.values()))
        if kind in prediction.TITLES and interval == "delta" and is_plain and times is not None:
            at = checked_times(times)
            warn_of_far_times(estimate, at)
            if kind != "hazard":
                warn_of_unseen_start(estimate)
            frame = prediction.predict(estimate, rows.frame, at, kind, level)
            frame.attrs["measure"] = prediction.TITLES[kind]
            return frame

        measure = _measure_of(kind, times, arguments)
        comparison = Comparison.of(fitted, scenarios, contrasts)
        warn_of_far_times(estimate, measure.times)
        if measure.from_diagnosis or (given is not None and given < estimate.unseen_until):
            warn_of_unseen_start(estimate)
        if not len(rows):
            raise DataError("new_data has no rows to predict for.")
        sizes = {"rows": len(rows), "times": max(len(measure.times), 1)}
        sizes["scenarios and contrasts"] = len(comparison.scenarios) + len(comparison.contrasts)
        require_within_limit(sizes, "Predict in pieces.", MOST_VALUES // 4)

        optional = comparison.always_set(measure.sets)
        needed = fitted.needed_variables(rows.frame, measure.with_other_causes, optional)
        rows = replace(rows, frame=prediction.complete_frame(rows.frame, needed))
        cohort = new_data if isinstance(new_data, Cohort) else None
        causes = OtherCauses.of(fitted, cohort, life_table, age, diagnosis, match, recode)

        paths = None
        patients = rows
        labels: dict[str, Any] = {"row": rows.frame.index.to_flat_index()}
        if id is not None:
            id_column = find_column(rows.frame, id, "id=")
            paths = _paths_of(rows, id_column, entry, causes, cohort is not None)
            patients = rows.take(paths.rows[paths.firsts])
            labels = {id_column: patients.frame[id_column].to_numpy()}

        fitted.warn_of_misfit()
        everyone = Individuals(
            fitted=fitted,
            uncertainty=Uncertainty.of(estimate, interval, draws, seed, level),
            other_causes=causes,
            doubts=Doubts(partial(_name_rows, patients.frame)),
            numbers=np.arange(len(patients)),
            patients=patients,
            covariates=rows.frame,
            paths=paths,
        )
        summary = _summary_of(everyone, comparison, measure)
        everyone.doubts.warn()
        return result_frame(measure.title, comparison, summary, labels, level)
