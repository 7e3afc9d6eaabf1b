"""The work of `fasthaz causes`: cumulative incidence by recorded cause of death, without a model or with one."""

from pathlib import Path
from typing import Any

from fasthaz._cli.candidates import baselines_of
from fasthaz._cli.console import say
from fasthaz._cli.estimating import estimate, imputed_shares, patients_for
from fasthaz._cli.flags import CauseFlags, ImputeFlags, ModelFlags
from fasthaz._cli.imputing import check_imputing
from fasthaz._cli.measuring import patient_options, scenario_options
from fasthaz._cli.options import CohortFlags, items
from fasthaz._cli.steps import (
    check_saving,
    inputs_of,
    open_cohort,
    read_standard,
    save,
    say_model,
    show_table,
    times_for,
)
from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import DataError
from fasthaz._measures.estimators.incidence import cumulative_incidence
from fasthaz._model.fit_causes import fit_causes
from fasthaz._report import results
from fasthaz._report.results import Table, qualified_title

_DESCRIBE_A_BASELINE = ("df", "knots", "breaks", "time_varying")
_NEED_A_MODEL = ("scenario", "contrast", "where", "save", "in_cluster", "exponentiate")


def _fit_options(flags: ModelFlags) -> dict[str, Any]:
    """Turn the flags into the options of one model, which is fitted to every cause."""
    options = {name: value for name, value in vars(flags).items() if name not in _DESCRIBE_A_BASELINE}
    choices = {name: items(options[name]) for name in ("structure", "correction", "cure")}
    for name, values in (choices | {"baseline": baselines_of(flags)}).items():
        if len(values) > 1:
            raise DataError(f"The causes share one kind of model, so --{name} takes one value here.")
        options[name] = values[0] if values else None
    return options


def _with_a_model(cohort: Cohort, fit_options: dict[str, Any], flags: CauseFlags) -> list[Table]:
    fits = fit_causes(cohort, cause=flags.cause, **fit_options)
    say_model(fits)
    times = times_for(cohort, flags.times)
    options = patient_options(flags) | scenario_options(flags)
    tables = [
        show_table(results.measure(fits, name, times, **options))
        for name in ("cumulative_incidence", "life_years_lost")
    ]
    tables.append(results.parameters(fits, flags.level))
    if flags.exponentiate:
        tables.append(show_table(results.ratios(fits, flags.level)))
    if flags.save is not None:
        fits.save(flags.save, min_count=flags.min_count)
        say(f"\nSaved the model as {flags.save}")
    return tables


def _without_a_model(cohort: Cohort, weights: str | None, flags: CauseFlags, imputing: ImputeFlags) -> list[Table]:
    by = items(flags.by)
    options = {"standard": read_standard(flags.standard), "given": flags.given, "level": flags.level}
    patients = patients_for(cohort, imputing, by, [weights])
    times = times_for(cohort, flags.times, flags.given)
    frame = estimate(
        cumulative_incidence, patients, times, cause=flags.cause, by=by, sampling_weights=weights, **options
    )
    title = qualified_title("Cumulative incidence by Aalen-Johansen", options)
    return [show_table(Table("cumulative_incidence", title, frame)), *imputed_shares(patients)]


def causes(
    file: Path, cohort_flags: CohortFlags, model_flags: ModelFlags, flags: CauseFlags, imputing: ImputeFlags
) -> None:
    """Estimate each cause's cumulative incidence. Any flag that describes a model makes the estimate model-based."""
    check_imputing(imputing)
    inputs = inputs_of(file, cohort_flags)
    check_saving(flags.save, flags.output, inputs)
    has_model = model_flags != ModelFlags(sampling_weights=model_flags.sampling_weights)
    if has_model and (imputing.impute or flags.given is not None):
        raise DataError("--impute and --given work only without a model of the causes. Leave out one or the other.")
    for name in _NEED_A_MODEL:
        if getattr(flags, name) and not has_model:
            raise DataError(f"--{name.replace('_', '-')} needs a model of the causes. Give --formula.")
    if flags.interval != "delta" and not has_model:
        raise DataError("--interval needs a model of the causes. Give --formula.")
    fit_options = _fit_options(model_flags)
    cohort = open_cohort(file, cohort_flags, flags.output)
    if has_model:
        tables = _with_a_model(cohort, fit_options, flags)
    else:
        tables = _without_a_model(cohort, model_flags.sampling_weights, flags, imputing)
    save(flags.output, tables, inputs, cohort.data)
