"""The work of the commands that analyse a patient file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.candidates import specifications
from fasthaz._cli.console import say, say_check, show, with_smooth_flag
from fasthaz._cli.imputing import check_imputing, fits_of, imputed_for
from fasthaz._cli.options import (
    CohortFlags,
    EstimatorFlags,
    FitFlags,
    ImputeFlags,
    ModelFlags,
    RankingFlags,
    SurvivalFlags,
    items,
    numbers,
    pairs,
)
from fasthaz._cohort.age_standard import Standard
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError, choose, warn
from fasthaz._files.output import check_destination, write_tables
from fasthaz._imputation.model import ImputedModel
from fasthaz._imputation.rules import PooledVariation
from fasthaz._measures.averaging import MeasureOptions
from fasthaz._measures.estimators.crude import crude_probability
from fasthaz._measures.estimators.curves import ederer2, kaplan_meier, pohar_perme
from fasthaz._measures.estimators.log_rank import log_rank
from fasthaz._measures.explained.result import death_times
from fasthaz._measures.methods import Measures
from fasthaz._model.comparison import brief
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import heading

TABLE_FILES = (".csv", ".json", ".xlsx")
_METHODS: dict[str, tuple[str, Callable[..., pd.DataFrame]]] = {
    "pohar-perme": ("Net survival by Pohar-Perme", pohar_perme),
    "ederer2": ("Relative survival by Ederer II", ederer2),
    "kaplan-meier": ("Overall survival by Kaplan-Meier", kaplan_meier),
    "crude": ("Crude probabilities of death", crude_probability),
}


def read_standard(text: str | None) -> Standard:
    if text is None or "=" not in text:
        return numbers(text, "--standard") if text and "," in text else text
    given = pairs(items(text), "--standard", "0=0.3,60=0.4,75=0.3")
    return dict(zip(numbers(list(given), "--standard"), numbers(list(given.values()), "--standard"), strict=False))


def times_for(cohort: Cohort, asked: list[str] | None, given: float | None = None) -> list[float]:
    """The times asked for, or round ones within follow-up and after `given`."""
    usual = [time for time in records_of(cohort).usual_times() if time > (given or 0)]
    return numbers(asked, "--times") or usual or [float(cohort.time.max())]


def _qualified(title: str, asked: SurvivalFlags, where: str | None = None) -> str:
    parts = [title, f"given survival to {asked.given:g}" if asked.given else "", f"where {where}" if where else ""]
    parts += ["standardised for age" * bool(asked.standard), f"with {100 * asked.level:g}% limits"]
    return ", ".join(filter(None, parts))


def whose(model: Model, cluster: str | None) -> str:
    """The end of a measure's title, under a random effect."""
    if fitted_of(model).estimate.clusters is None:
        return ""
    words = {"average": " averaged over clusters", "typical": " in a typical cluster"}
    return words.get((cluster or "average").casefold(), f" in cluster {cluster}")


def save(output: Path | None, tables: dict[str, pd.DataFrame], inputs: Sequence[Path | str]) -> None:
    if output is not None:
        say(f"\nWrote {', '.join(map(str, write_tables(output, tables, inputs)))}")


def open_cohort(file: Path, flags: CohortFlags, output: Path | None) -> tuple[Cohort, list[Path | str]]:
    """The cohort, once printed, and the files that it came from."""
    inputs: list[Path | str] = [file, *(flags.life_table or [])]
    check_destination(output, TABLE_FILES, inputs)
    cohort = flags.cohort(file)
    if records_of(cohort).options.life_table is not None:
        say(f"{records_of(cohort).options.life_table}\n")
    say(cohort)
    return cohort, inputs


def survival_of(cohort: Cohort, model: Measures, asked: FitFlags, how: str) -> pd.DataFrame:
    """The model's net survival, once shown."""
    standard, given, where = read_standard(asked.standard), asked.given, asked.where
    at, by = times_for(cohort, asked.times, given), items(asked.by)
    survival = model.net_survival(
        at, by=by, standard=standard, given=given, where=where, level=asked.level, cluster=asked.in_cluster
    )
    title = "Net survival" if records_of(cohort).is_relative else "Overall survival"
    show(_qualified(title + how, asked, where), survival)
    return survival


def present(
    cohort: Cohort, best: Model, asked: FitFlags, averaged: bool = False, pooled: Model | ImputedModel | None = None
) -> dict[str, pd.DataFrame]:
    assert best.selection is not None
    model = pooled or best
    show("Models, best first" + ", on the first imputation" * (model is not best), brief(best.selection))
    say(f"\n{with_smooth_flag(model)}")
    how = whose(best, asked.in_cluster) + ", averaged over the models" * averaged
    survival = survival_of(cohort, best.averaged() if averaged else model, asked, how)
    parameters, standard, where = (
        model.summary(level=asked.level).reset_index(),
        read_standard(asked.standard),
        asked.where,
    )
    tables = {"net_survival": survival, "parameters": parameters, "comparison": best.selection}
    if isinstance(model, ImputedModel):
        tables["imputed_shares"] = model.imputed.shares()
    if best.cure is not None:
        those = MeasureOptions(by=items(asked.by), standard=standard, where=where, level=asked.level)
        tables |= {"cure_fraction": model.cure_fraction(**those), "uncured_median": model.uncured_median(**those)}
        for name, title in (("cure_fraction", "Cure fraction"), ("uncured_median", "Median years of the uncured")):
            show(_qualified(title, replace(asked, given=None), where), tables[name])
    if fitted_of(best).estimate.clusters is not None:
        effects = tables["random_effects"] = model.random_effects(level=asked.level)
        ends = pd.concat([effects.nsmallest(10, "estimate"), effects.nlargest(10, "estimate")[::-1]])
        many = len(effects) > 50
        show(
            "The clusters' effects" + ": the least and the greatest. --output writes all" * many,
            ends if many else effects,
        )
    return tables


def check_saving(file: Path, flags: CohortFlags, asked: FitFlags) -> None:
    check_destination(asked.save, (".json",), [file, *(flags.life_table or [])])
    if asked.save is not None and asked.output is not None and asked.save.resolve() == asked.output.resolve():
        raise DataError("--save and --output name the same file. Give each its own.")


def save_model(best: Model, asked: FitFlags) -> None:
    if asked.save is not None:
        best.save(asked.save, min_count=asked.min_count)
        say(f"\nSaved the model as {asked.save}")


def fit(
    file: Path, flags: CohortFlags, model: ModelFlags, asked: FitFlags, imputing: ImputeFlags, averaged: bool
) -> None:
    check_saving(file, flags, asked)
    check_imputing(imputing)
    if imputing.impute and (averaged or asked.save is not None):
        flag = "--averaged" if averaged else "--save"
        raise DataError(f"{flag} does not work with --impute, which pools one model over many fits. Leave one out.")
    if len(specifications(model)) < 2 and averaged:  # A mistake in the flags shows before a large file is read.
        raise DataError("--averaged needs several models, and these flags give one. Try --correction auto.")
    cohort, inputs = open_cohort(file, flags, asked.output)
    best, pooled = fits_of(cohort, model, imputing, items(asked.by))
    save(asked.output, present(cohort, best, asked, averaged, pooled), inputs)
    save_model(best, asked)


def netsurv(file: Path, flags: CohortFlags, asked: EstimatorFlags, imputing: ImputeFlags, method: str) -> None:
    check_imputing(imputing)
    method = choose("method", method.replace("_", "-"), list(_METHODS))
    (title, estimator), standard, is_net = _METHODS[method], read_standard(asked.standard), method == "pohar-perme"
    name = "net_survival" if is_net else estimator.__name__
    options: dict[str, Any] = {"by": items(asked.by), "sampling_weights": asked.sampling_weights}
    own: dict[str, Any] = {"level": asked.level}
    if is_net:
        own |= {"standard": standard, "weighting": asked.weighting, "given": asked.given}
    elif standard is not None or asked.given is not None or asked.weighting != "direct":
        raise DataError("--standard, --weighting and --given work with Pohar-Perme. Leave out --method.")
    cohort, inputs = open_cohort(file, flags, asked.output)
    at = times_for(cohort, asked.times, asked.given)
    if imputing.impute:
        if not options["by"]:
            raise DataError("Survival of all patients needs no covariate. Give --by, or leave out --impute.")
        imputed = imputed_for(cohort, imputing, options["by"], [asked.sampling_weights])
        tables = {name: getattr(imputed, estimator.__name__)(at, **options, **own), "imputed_shares": imputed.shares()}
    else:
        tables = {name: estimator(cohort, at, **options, **own)}
    show(_qualified(title, asked), tables[name])
    if is_net and len(tables[name]) > len(at):
        try:
            tables["test"] = pd.DataFrame(
                [imputed.log_rank(**options) if imputing.impute else log_rank(cohort, **options)]
            )
            caveats = ", not standardised" * bool(standard) + ", from diagnosis" * bool(asked.given)
            show(f"Log-rank-type test of equal net survival{caveats}", tables["test"])
        except DataError as error:
            warn(str(error))
    save(asked.output, tables, inputs)


def explain(file: Path, flags: CohortFlags, model: ModelFlags, ranking: RankingFlags, imputing: ImputeFlags) -> None:
    check_imputing(imputing)
    specifications(model)
    cohort, inputs = open_cohort(file, flags, ranking.output)
    (best, pooled), times = fits_of(cohort, model, imputing), ranking.times
    options: dict[str, Any] = {"until": ranking.until, "censoring": ranking.censoring, "cause": ranking.cause}
    options |= {"cause_codes": items(ranking.cause_codes) or None, "level": ranking.level, "progress": True}
    result = pooled.explained_variation(**options)
    first = result.results[0] if isinstance(result, PooledVariation) else result
    say(f"\n{heading(best, fitted_of(best).estimate)[0]}\n{result}")
    say_check(best)
    tables = {"explained": result.summary()}
    at = [t for t in times_for(cohort, times) if times or death_times(first)[0] <= t <= (ranking.until or t)]
    if at:
        tables["cumulative"] = result.cumulative(at)
        show("Up to each time", tables["cumulative"])
    if ranking.base is not None:
        tables["variables"] = pooled.explained_by_variable(ranking.base, **options)
        show("Gain when added to the base model, and loss when removed from the full one", tables["variables"])
    save(ranking.output, tables, inputs)
