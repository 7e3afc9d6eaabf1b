"""The work of the commands that analyse a patient file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.candidates import choose_model, recipes
from fasthaz._cli.console import say, show
from fasthaz._cli.options import CohortFlags, ModelFlags, RankingFlags, items, numbers, pairs
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError, choose, warn
from fasthaz._files.output import check_destination, write_tables
from fasthaz._measures.estimators.crude import crude_probability
from fasthaz._measures.estimators.curves import ederer2, kaplan_meier, pohar_perme
from fasthaz._measures.estimators.log_rank import log_rank
from fasthaz._model.comparison import brief
from fasthaz._model.model import Model
from fasthaz._model.printing import heading

TABLE_FILES = (".csv", ".json", ".xlsx")


def _standard(text: str | None) -> Any:
    if text is None or "=" not in text:
        return numbers(text, "--standard") if text and "," in text else text
    given = pairs(items(text), "--standard", "0=0.3,60=0.4,75=0.3")
    return dict(zip(numbers(list(given), "--standard"), numbers(list(given.values()), "--standard"), strict=False))


def times_for(cohort: Cohort, asked: list[str] | None, given: float | None = None) -> list[float]:
    """The times asked for, or round ones within follow-up and after `given`."""
    usual = [time for time in records_of(cohort).usual_times() if time > (given or 0)]
    return numbers(asked, "--times") or usual or [float(cohort.time.max())]


def _qualified(title: str, level: float, standard: Any = None, given: float | None = None, where: Any = None) -> str:
    parts = [title, f"given survival to {given:g}" if given else "", f"where {where}" if where else ""]
    return ", ".join(filter(None, [*parts, "standardised for age" * bool(standard), f"with {100 * level:g}% limits"]))


def save(output: Path | None, tables: dict[str, pd.DataFrame], inputs: list[Path | str]) -> None:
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


def survival_title(cohort: Cohort) -> str:
    return "Net survival" if records_of(cohort).is_relative else "Overall survival"


def present(
    cohort: Cohort, best: Model, times: list[str] | None, by: list[str], level: float, **options: Any
) -> dict[str, pd.DataFrame]:
    show("Models, best first", brief(best.selection))
    say(f"\n{best}")
    survival = best.net_survival(times_for(cohort, times, options.get("given")), by=by, level=level, **options)
    show(_qualified(survival_title(cohort), level, **options), survival)
    parameters = best.summary(level=level).reset_index()
    return {"net_survival": survival, "parameters": parameters, "comparison": best.selection}


def fit(
    file: Path,
    flags: CohortFlags,
    model: ModelFlags,
    times: list[str] | None,
    by: list[str] | None,
    standard: str | None,
    given: float | None,
    where: str | None,
    level: float,
    output: Path | None,
    keep: Path | None,
    min_count: int,
) -> None:
    check_destination(keep, (".json",), [file, *(flags.life_table or [])])
    if keep is not None and output is not None and keep.resolve() == output.resolve():
        raise DataError("--save and --output name the same file. Give each its own.")
    recipes(model)  # A mistake in the flags shows before a large file is read.
    cohort, inputs = open_cohort(file, flags, output)
    best = choose_model(cohort, model)
    tables = present(cohort, best, times, items(by), level, standard=_standard(standard), given=given, where=where)
    save(output, tables, inputs)
    if keep is not None:
        best.save(keep, min_count=min_count)
        say(f"\nSaved the model as {keep}")


def netsurv(
    file: Path,
    flags: CohortFlags,
    times: list[str] | None,
    by: list[str] | None,
    standard: str | None,
    given: float | None,
    method: str,
    level: float,
    output: Path | None,
) -> None:
    methods: dict[str, tuple[str, Callable[..., pd.DataFrame]]] = {
        "pohar-perme": ("Net survival by Pohar-Perme", pohar_perme),
        "ederer2": ("Relative survival by Ederer II", ederer2),
        "kaplan-meier": ("Overall survival by Kaplan-Meier", kaplan_meier),
        "crude": ("Crude probabilities of death", crude_probability),
    }
    title, estimator = methods[choose("method", method.replace("_", "-"), list(methods))]
    options = {
        name: value for name, value in (("standard", _standard(standard)), ("given", given)) if value is not None
    }
    if options and estimator is not pohar_perme:
        raise DataError("--standard and --given work with Pohar-Perme. Leave out --method.")
    cohort, inputs = open_cohort(file, flags, output)
    at = times_for(cohort, times, given)
    curves = estimator(cohort, at, by=items(by), level=level, **options)
    tables = {"net_survival" if estimator is pohar_perme else estimator.__name__: curves}
    show(_qualified(title, level, **options), curves)
    if estimator is pohar_perme and len(curves) > len(at):
        try:
            tables["test"] = pd.DataFrame([log_rank(cohort, items(by))])
            caveats = ", not standardised" * bool(standard) + ", from diagnosis" * bool(given)
            show(f"Log-rank-type test of equal net survival{caveats}", tables["test"])
        except DataError as error:
            warn(str(error))
    save(output, tables, inputs)


def explain(
    file: Path,
    flags: CohortFlags,
    model: ModelFlags,
    ranking: RankingFlags,
    times: list[str] | None,
    level: float,
    output: Path | None,
) -> None:
    recipes(model)
    cohort, inputs = open_cohort(file, flags, output)
    best = choose_model(cohort, model)
    options: dict[str, Any] = {"until": ranking.until, "censoring": ranking.censoring, "cause": ranking.cause}
    options |= {"cause_codes": items(ranking.cause_codes) or None, "level": level, "progress": True}
    result = best.explained_variation(**options)
    say(f"\n{heading(best)[0]}\n{result}")
    tables = {"explained": result._table()}
    at = [t for t in times_for(cohort, times) if times or result._times[0] <= t <= (ranking.until or t)]
    if at:
        tables["cumulative"] = result.cumulative(at)
        show("Up to each time", tables["cumulative"])
    if ranking.base is not None:
        tables["variables"] = best.explained_by_variable(ranking.base, **options)
        show("Gain when added to the base model, and loss when removed from the full one", tables["variables"])
    save(output, tables, inputs)
