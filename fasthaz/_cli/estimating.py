"""The work of the commands whose estimates use no model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.flags import ActuarialFlags, EstimatorFlags, ImputeFlags
from fasthaz._cli.imputing import check_imputing, imputed_for
from fasthaz._cli.options import CohortFlags, items, numbers
from fasthaz._cli.steps import inputs_of, open_cohort, read_standard, save, show_table, times_for
from fasthaz._cohort.cohort import Cohort
from fasthaz._errors import DataError, choose, warn
from fasthaz._imputation.imputed import Imputed
from fasthaz._measures.estimators.actuarial import actuarial
from fasthaz._measures.estimators.crude import crude_probability
from fasthaz._measures.estimators.curves import ederer2, kaplan_meier, pohar_perme
from fasthaz._measures.estimators.log_rank import log_rank
from fasthaz._report.results import Table, qualified_title

_METHODS: dict[str, tuple[str, Callable[..., pd.DataFrame]]] = {
    "pohar-perme": ("Net survival by Pohar-Perme", pohar_perme),
    "ederer2": ("Relative survival by Ederer II", ederer2),
    "kaplan-meier": ("Overall survival by Kaplan-Meier", kaplan_meier),
    "crude": ("Crude probabilities of death", crude_probability),
}
_METHODS_THAT_STANDARDISE = ("pohar-perme", "ederer2")


def patients_for(cohort: Cohort, imputing: ImputeFlags, by: list[str], also: list[str | None]) -> Cohort | Imputed:
    """Return the cohort, or with `--impute` its imputations."""
    if not imputing.impute:
        return cohort
    if not by:
        raise DataError("Survival of all patients needs no covariate. Give --by, or leave out --impute.")
    return imputed_for(cohort, imputing, by, also)


def estimate(estimator: Callable[..., Any], patients: Cohort | Imputed, *arguments: object, **options: object) -> Any:
    """Run an estimator on a cohort, or pool it over imputations, which have a method of the same name."""
    if isinstance(patients, Imputed):
        return getattr(patients, estimator.__name__)(*arguments, **options)
    return estimator(patients, *arguments, **options)


def imputed_shares(patients: Cohort | Imputed) -> list[Table]:
    """Return the table of the imputed levels' shares, if there are imputations."""
    return [Table("imputed_shares", "", patients.shares())] if isinstance(patients, Imputed) else []


def _test_between_groups(patients: Cohort | Imputed, flags: EstimatorFlags) -> list[Table]:
    title = "Log-rank-type test of equal net survival"
    if flags.standard:
        title += ", not standardised"
    if flags.given:
        title += ", from diagnosis"
    try:
        test = estimate(log_rank, patients, by=items(flags.by), sampling_weights=flags.sampling_weights)
    except DataError as error:
        warn(error.args[0])
        return []
    return [show_table(Table("test", title, pd.DataFrame([test])))]


def netsurv(file: Path, cohort_flags: CohortFlags, flags: EstimatorFlags, imputing: ImputeFlags, method: str) -> None:
    """Estimate survival without a model. Pohar-Perme by group also gets its test."""
    check_imputing(imputing)
    method = choose("method", method.replace("_", "-"), list(_METHODS))
    title, estimator = _METHODS[method]
    by = items(flags.by)
    options: dict[str, Any] = {"given": flags.given, "sampling_weights": flags.sampling_weights, "level": flags.level}
    if method in _METHODS_THAT_STANDARDISE:
        options |= {"standard": read_standard(flags.standard), "weighting": flags.weighting}
    elif flags.standard is not None or flags.weighting != "direct":
        raise DataError("--standard and --weighting work with Pohar-Perme and Ederer II. Choose one as --method.")
    cohort = open_cohort(file, cohort_flags, flags.output)
    times = times_for(cohort, flags.times, flags.given)
    patients = patients_for(cohort, imputing, by, [flags.sampling_weights])
    frame = estimate(estimator, patients, times, by=by, **options)
    name = "net_survival" if method == "pohar-perme" else estimator.__name__
    tables = [show_table(Table(name, qualified_title(title, options), frame)), *imputed_shares(patients)]
    if method == "pohar-perme" and len(frame) > len(times):
        tables += _test_between_groups(patients, flags)
    save(flags.output, tables, inputs_of(file, cohort_flags), cohort.data)


def life_table_by_interval(file: Path, cohort_flags: CohortFlags, flags: ActuarialFlags, imputing: ImputeFlags) -> None:
    """Print and write the actuarial life table."""
    check_imputing(imputing)
    by = items(flags.by)
    options = {
        "method": flags.method,
        "approach": flags.approach,
        "standard": read_standard(flags.standard),
        "weighting": flags.weighting,
        "sampling_weights": flags.sampling_weights,
        "level": flags.level,
    }
    breaks = numbers(flags.breaks, "--breaks")
    cohort = open_cohort(file, cohort_flags, flags.output)
    breaks = breaks or list(range(max(int(cohort.time.max()), 1) + 1))
    patients = patients_for(cohort, imputing, by, [flags.sampling_weights])
    frame = estimate(actuarial, patients, breaks, by=by, **options)
    # The two methods' tables have the same columns, so only the title can tell them apart.
    title = f"Actuarial life table of {frame.attrs['measure'].lower()}"
    table = show_table(Table("actuarial", qualified_title(title, options), frame))
    save(flags.output, [table, *imputed_shares(patients)], inputs_of(file, cohort_flags), cohort.data)
