"""The work of `fasthaz explain`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fasthaz._cli.candidates import specifications
from fasthaz._cli.console import say
from fasthaz._cli.flags import ImputeFlags, ModelFlags, RankingFlags
from fasthaz._cli.imputing import check_imputing, fit_as_flagged, fit_beside
from fasthaz._cli.options import CohortFlags, items
from fasthaz._cli.steps import inputs_of, open_cohort, save, say_check, show_table, times_for
from fasthaz._errors import DataError
from fasthaz._model.any_model import heading_of
from fasthaz._model.explained_comparison import compare_explained
from fasthaz._report.results import Table, ranked_times


def explain(
    file: Path,
    cohort_flags: CohortFlags,
    model_flags: ModelFlags,
    flags: RankingFlags,
    imputing: ImputeFlags,
    for_each: list[str],
) -> None:
    """Print and write the best model's explained variation."""
    check_imputing(imputing if flags.folds is None else replace(imputing, seed=None), for_each)
    if flags.against and for_each:
        raise DataError("--against does not work with --for-each. Run the command once for each group, with --subset.")
    rivals = {formula: replace(model_flags, formula=formula) for formula in flags.against or []}
    for one in (model_flags, *rivals.values()):
        specifications(one)
    cohort = open_cohort(file, cohort_flags, flags.output)
    model = fit_as_flagged(cohort, model_flags, imputing, for_each=for_each, rivals=list(rivals.values()))
    options: dict[str, Any] = {
        "until": flags.until,
        "censoring": flags.censoring,
        "cause": flags.cause,
        "cause_codes": items(flags.cause_codes) or None,
        "level": flags.level,
        "folds": flags.folds,
        "seed": imputing.seed or 0,
    }
    result = model.explained_variation(**options, progress=True)
    say(f"\n{heading_of(model)[0]}\n{result}")
    say_check(model)
    tables = [Table("explained", "", result.summary())]
    times = times_for(cohort, flags.times)
    if not flags.times:
        times = ranked_times(result, times, flags.until)
    if times:
        tables.append(show_table(Table("cumulative", "Up to each time", result.cumulative(times))))
    if flags.base is not None:
        title = "Gain when added to the base model, and loss when removed from the full one"
        variables = model.explained_by_variable(flags.base, **options, progress=True)
        tables.append(show_table(Table("variables", title, variables)))
    if rivals:
        models = {formula: fit_beside(model, cohort, one) for formula, one in rivals.items()}
        comparison = compare_explained(models | {model_flags.formula: model}, **options, progress=True)
        tables.append(show_table(Table("comparison", "Each model's difference from the first", comparison)))
    save(flags.output, tables, inputs_of(file, cohort_flags))
