"""The work of `fasthaz fit` and `fasthaz select`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.candidates import specifications
from fasthaz._cli.console import say
from fasthaz._cli.flags import FitFlags, ImputeFlags, ModelFlags, SelectionFlags
from fasthaz._cli.imputing import check_imputing, fit_as_flagged
from fasthaz._cli.measuring import measure_named, own_options, patient_options, scenario_options
from fasthaz._cli.options import CohortFlags, items
from fasthaz._cli.steps import (
    Inputs,
    check_saving,
    inputs_of,
    open_cohort,
    save,
    say_model,
    show,
    show_table,
    times_for,
)
from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import DataError, choose
from fasthaz._measures.definitions import takes_times
from fasthaz._measures.scenario_text import life_table_files
from fasthaz._model import selection
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.choice import CRITERIA
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._report import results
from fasthaz._report.results import Table

_MAX_CLUSTERS_PRINTED = 50
_EXTREME_CLUSTERS = 10  # At each end, where there are more.


def _measure_options(flags: FitFlags) -> tuple[str, dict[str, Any]]:
    """Return the name of the measure, and all of its options."""
    name = measure_named("measure", flags.measure)
    return name, patient_options(flags) | scenario_options(flags) | own_options(name, flags)


def _measure(cohort: Cohort, model: AnyModel, flags: FitFlags) -> Table:
    name, options = _measure_options(flags)
    arguments = [times_for(cohort, flags.times, flags.given)] if takes_times(name) else []
    return results.measure(model, name, *arguments, **options)


def _cluster_effects(model: AnyModel, level: float) -> Table:
    table = results.random_effects(model, level)
    if len(table.frame) <= _MAX_CLUSTERS_PRINTED:
        return table
    least = table.frame.nsmallest(_EXTREME_CLUSTERS, "estimate")
    greatest = table.frame.nlargest(_EXTREME_CLUSTERS, "estimate")[::-1]
    title = f"{table.title}: the least and the greatest. --output writes all"
    return replace(table, title=title, display=pd.concat([least, greatest]))


def present(cohort: Cohort, model: AnyModel, flags: FitFlags, averaged: bool = False) -> list[Table]:
    """Print the models compared, the best one and its results. Return the tables, with the main result first."""
    comparison = show_table(results.comparison(model))
    say_model(model)
    for_measures = model.averaged() if averaged else model
    tables = [show_table(_measure(cohort, for_measures, flags)), results.parameters(model, flags.level), comparison]
    if flags.exponentiate:
        tables.append(show_table(results.ratios(model, flags.level)))
    if isinstance(model, ImputedModel):
        tables.append(Table("imputed_shares", "", model.imputed.shares()))
    if all(fitted.estimate.specification.cure is not None for fitted in fits_of(model)):
        others = [name for name in results.CURE_MEASURES if name != tables[0].name]
        tables += [show_table(results.measure(model, name, **patient_options(flags))) for name in others]
    if fits_of(model)[0].estimate.clusters is not None:
        tables.append(show_table(_cluster_effects(model, flags.level)))
    return tables


def _checked_inputs(file: Path, cohort_flags: CohortFlags, flags: FitFlags) -> Inputs:
    """Find mistakes in the flags before a large file is read, and list the files that the command reads."""
    _measure_options(flags)
    inputs = [*inputs_of(file, cohort_flags), *life_table_files(flags.scenario)]
    check_saving(flags.save, flags.output, inputs)
    return inputs


def _save_model(model: AnyModel, flags: FitFlags) -> None:
    if flags.save is not None:
        model.save(flags.save, min_count=flags.min_count)
        say(f"\nSaved the model as {flags.save}")


def fit(
    file: Path,
    cohort_flags: CohortFlags,
    model_flags: ModelFlags,
    flags: FitFlags,
    imputing: ImputeFlags,
    averaged: bool,
    for_each: list[str],
) -> None:
    """Fit and compare the models, and print and write the best one's results."""
    inputs = _checked_inputs(file, cohort_flags, flags)
    check_imputing(imputing, for_each)
    if len(specifications(model_flags)) < 2 and averaged:
        raise DataError("--averaged needs several models, and these flags give one. Try --correction auto.")
    cohort = open_cohort(file, cohort_flags)
    model = fit_as_flagged(cohort, model_flags, imputing, items(flags.by), for_each)
    save(flags.output, present(cohort, model, flags, averaged), inputs, cohort.data)
    # A single model's file keeps its rivals. That of an imputed model cannot be averaged later.
    _save_model(model.averaged() if averaged and isinstance(model, ImputedModel) else model, flags)


def _roles_to_keep(given: list[str]) -> dict[str, list[str] | None]:
    """Read "age + sex" or "age=level,tied". Any = sign of a formula's own lies inside brackets."""
    roles: dict[str, list[str] | None] = {}
    for text in given:
        if "=" in text.rpartition(")")[2]:
            terms, _, allowed = text.rpartition("=")
            roles[terms] = allowed.split(",")
        else:
            roles[text] = None
    return roles


def _with_three_decimals(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return table.assign(**{name: table[name].map("{:.3f}".format) for name in columns})


def select(file: Path, cohort_flags: CohortFlags, search: SelectionFlags, flags: FitFlags) -> None:
    """Choose each variable's role, and print and write results that are averaged over the best models."""
    inputs = _checked_inputs(file, cohort_flags, flags)
    options: dict[str, Any] = vars(search) | {"keep": _roles_to_keep(search.keep or [])}
    criterion = choose("criterion", search.criterion, CRITERIA)
    selection.candidates_of(
        search.formula, options["keep"], search.baseline, search.intercept, search.correction, search.correction_formula
    )
    cohort = open_cohort(file, cohort_flags)
    best = selection.select(cohort, **options, progress=True)

    weights = best.role_weights
    assert weights is not None
    roles = weights.assign(role=best.roles)[["role", *weights.columns]].reset_index(allow_duplicates=True)
    show("Each variable's role, and its weight for each role", _with_three_decimals(roles, list(weights.columns)))
    comparison = results.comparison(best)
    shown = comparison.shown.drop(columns=[other for other in CRITERIA if other != criterion])
    if not comparison.frame["converged"].all():
        shown = shown.join(comparison.frame["converged"])
    show(comparison.title, _with_three_decimals(shown, ["weight"]))
    say_model(best)

    averaged = best.averaged()
    tables = [
        Table("roles", "", roles),
        replace(comparison, name="rivals"),
        results.parameters(best, flags.level),
        replace(results.parameters(averaged, flags.level), name="averaged_parameters"),
        show_table(_measure(cohort, averaged, flags)),
    ]
    if flags.exponentiate:
        tables.append(show_table(results.ratios(averaged, flags.level)))
    save(flags.output, tables, inputs, cohort.data)
    _save_model(best, flags)
