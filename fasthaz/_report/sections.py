"""What the report says: its sections, with their sentences, tables and figures. None holds a patient's row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fasthaz import plot
from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.histories import changing, first_rows
from fasthaz._errors import DataError, collecting_warnings, counted, warn
from fasthaz._imputation import model as imputed_model
from fasthaz._imputation.rules import PooledVariation
from fasthaz._measures.estimators.curves import kaplan_meier, pohar_perme
from fasthaz._measures.explained.result import death_times
from fasthaz._measures.late_entry import diagnosed_in_period
from fasthaz._measures.pooling import on_scale
from fasthaz._model.comparison import brief, compare
from fasthaz._model.fit import refit
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import heading
from fasthaz._parts import Array, Mask, Parts
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.fits import Fits, briefly, first_of, pooled
from fasthaz.plot._coarse import at_risk_until, round_times, safe_times
from fasthaz.plot._model import covariate_rows, draw_coefficients
from fasthaz.plot._style import MOST_CURVES

_MOST_CLUSTERS_LISTED = 1000
COEFFICIENTS = "Coefficients, with 95% limits."


@dataclass
class Section:
    title: str
    text: list[str] = field(default_factory=list)
    items: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # By the name of their sheet.
    figures: dict[str, Callable[..., Any]] = field(default_factory=dict)  # By caption; each takes `ax`.
    heights: dict[str, float] = field(default_factory=dict)  # In inches, of any figure that needs more than usual.


def cohort_section(cohort: Cohort, rules: Disclosure) -> Section:
    counts = pd.DataFrame(rules.counts(records_of(cohort).counts()).items(), columns=["count", "value"])
    table = records_of(cohort).options.life_table
    lines = ". ".join(line.strip() for line in repr(table).splitlines())
    source = [] if table is None else [lines.replace("table.", "table:", 1) + "."]
    changes = [f"{note}." for note in rules.tallies(records_of(cohort).notes())]
    if rules.min_count > 1:
        source.append(
            f"Counts of fewer than {rules.min_count} patients are withheld, and so are figures that would reveal them. "
            "Estimates that use no model are shown only at times with enough patients at risk and deaths between."
        )
    return Section("Cohort", source, changes, {"cohort": counts})


def comparison_section(model: Model, rules: Disclosure) -> Section:
    if model.roles is not None and (rivals := model.rivals) is not None:
        text = "The chosen model, and how the roles of its nearest rivals differ."
        table = rivals[["model", "parameters", "loglik", "aic", "bic", "weight"]].head(10)
        return Section("Model comparison", [text], tables={"comparison": rules.comparison(table)})
    table = compare([model]) if model.selection is None else model.selection
    text = "Models are ranked by AIC, best first. A p-value tests a model against the simpler one named beside it."
    return Section("Model comparison", [text], tables={"comparison": rules.comparison(brief(table))})


def heading_of(fits: Fits, rules: Disclosure) -> list[str]:
    lines = heading(fits, fitted_of(fits).estimate) if isinstance(fits, Model) else imputed_model.heading(fits)
    return rules.heading(lines)


def model_section(fits: Fits, level: float, rules: Disclosure) -> Section:
    model, table = first_of(fits), fits.summary(level=level).reset_index()
    shown = rules.parameters(table)
    section = Section("Chosen model", items=heading_of(fits, rules), tables={"parameters": shown})
    if model.structure not in ("PH", "non-PH"):
        section.text = [
            "A time coefficient speeds up the hazard's course; a level coefficient multiplies it. Both are logarithms."
        ]
    if left_out := len(table) - len(shown):
        section.text.append(
            f"Left out, as fewer than {rules.min_count} patients decide each: {counted(left_out, 'coefficient')}."
        )
    usual = model.summary(profile=False) if fits is model else fits.summary()
    drawn = covariate_rows(rules.parameters(usual.reset_index()))
    if fitted_of(model).estimate.hazard_variables and len(drawn):
        section.figures[COEFFICIENTS] = partial(draw_coefficients, drawn)
    if fitted_of(model).estimate.excess.groups:
        section.text.append("Each shape has its effective degrees of freedom (edf). Near 0, the data did not need it.")
        section.figures |= _effects(model, rules.min_count)
    return section


def clusters_section(fits: Fits, level: float, rules: Disclosure) -> Section:
    model, table, spread = first_of(fits), fits.random_effects(level=level), fits.summary(level=level).iloc[-1]
    low, high = np.exp(np.array([-1.96, 1.96]) * spread["estimate"])
    section = Section("Differences between clusters")
    section.text = [
        f"With the covariates allowed for, 95% of clusters are estimated to have from {low:.2f} to {high:.2f} times "
        "the hazard of a typical one. Each effect below is the logarithm of that ratio, drawn towards 0 where the "
        "cluster is small. Survival on this page is averaged over the clusters."
    ]
    shown = table[table["patients"] >= rules.min_count]
    if left_out := len(table) - len(shown):
        section.text.append(
            f"Left out, as each has fewer than {rules.min_count} patients: {counted(left_out, 'cluster')}."
        )
    if 0 < len(shown) <= _MOST_CLUSTERS_LISTED:  # Without their counts, from which small ones would follow.
        section.tables["random_effects"] = shown.drop(columns=["patients", "deaths"])
    for kind in ("caterpillar", "funnel") if len(shown) and spread["estimate"] else ():
        draw = partial(plot.random_effects, model, kind=kind, level=level, min_count=rules.min_count)
        section.figures[f"A {kind} plot of the effects, with {100 * level:g}% limits."] = draw
    return section


def _effects(model: Model, min_count: int) -> dict[str, Callable[..., Any]]:
    estimate, patients = fitted_of(model).estimate, records_of(_fitted_cohort(model)).patients
    times = round_times(at_risk_until(patients, max(min_count, 1)))
    times = times[times > estimate.first_entry]
    return {
        f"The effect of {name} over time, with 95% bands.": partial(
            plot.effects, model, name, times, min_count=min_count
        )
        for name in estimate.hazard_variables
        if times.size and model.structure != "PH"
    }


def _fitted_cohort(model: Model) -> Cohort:
    fitted = fitted_of(model)
    return subset(fitted.require_cohort("A report"), fitted.members().whole("A report"))


def without_small_groups(model: Model, by: list[str], smallest: int) -> Cohort | None:
    """The fitted patients, if some must be left out of tables by group because they would stand nearly alone."""
    cohort = _fitted_cohort(model)
    patients = records_of(cohort).patients
    members = groups.split(patients.frame, by)
    averaged = diagnosed_in_period(Parts(first_rows(patients)), cohort).whole("")
    sizes = {key: averaged.heads[rows].sum() for key, rows in groups.split(averaged.frame, by).items()}
    large = [rows for key, rows in members.items() if sizes.get(key, 0) >= smallest]
    if not 0 < len(large) <= MOST_CURVES:
        raise DataError(
            f"by= must make from 1 to {MOST_CURVES} groups of {smallest} or more patients for a report. "
            f"Use fewer levels."
        )
    if len(large) == len(members):
        return None
    warn(
        f"{counted(len(members) - len(large), 'group')} of fewer than {smallest} patients"
        f"{' diagnosed in the period' * (len(averaged) < len(first_rows(patients)))} left out of the tables by group."
    )
    return subset(cohort, patients.take(np.sort(np.concatenate(large))))


def _safe_rows(cohort: Cohort, times: Array, by: list[str], min_count: int) -> Mask:
    """For each row of an estimator's table, whether it may be shown."""
    patients = records_of(cohort).patients
    members = groups.split(patients.frame, by).values()
    return np.concatenate([np.isin(times, safe_times(patients.take(rows), times, min_count)) for rows in members])


def survival_section(fits: Fits, times: Array, by: list[str], level: float, min_count: int) -> Section:
    model = first_of(fits)
    estimate, everyone = fitted_of(model).estimate, _fitted_cohort(model)
    relative, has_table = estimate.relative, records_of(everyone).options.life_table is not None
    name, estimator = ("Pohar-Perme", pohar_perme) if relative else ("Kaplan-Meier", kaplan_meier)
    section = Section("Net survival" if relative else "Overall survival")
    section.text = [
        "Net survival is the survival that patients would have if the disease were their only cause of death."
    ] * relative
    if relative and not has_table:
        reading = "needs a life table"
    elif estimate.unseen_until:
        reading = "starts at the first entry and the model at time 0, so the two do not compare"
    elif changing(records_of(everyone).patients, estimate.hazard_variables):
        reading = "follows patients as their covariates change, and the model holds each at their first row"
    elif model.correction is not None:
        reading = "uses the life table as it is and the model corrects it, so the two should differ"
    else:
        reading = "uses no model: where the two disagree, doubt the model"
    section.text.append(f"Limits are {100 * level:g}%. {name} {reading}.")

    def members(one: Model, names: list[str]) -> Cohort | None:
        return without_small_groups(one, names, max(min_count, 1)) if names else None

    def modelled(names: list[str], one: Model) -> pd.DataFrame:
        return one.net_survival(times, by=names, data=members(one, names), level=level)

    def free(names: list[str], one: Model) -> pd.DataFrame:
        cohort = members(one, names) or _fitted_cohort(one)
        table = estimator(cohort, times, by=names, level=level)
        if min_count > 1:  # What one imputation withholds is missing from the pooled result too.
            table.loc[~_safe_rows(cohort, times, names, min_count), ["estimate", "std_error", "lower", "upper"]] = (
                np.nan
            )
        return on_scale(table, "log" if relative else "survival", level)

    data = members(model, by)
    for names, sheet in [([], "survival"), *[(by, "survival_by_group")] * bool(by)]:
        table = briefly(pooled(fits, partial(modelled, names)))
        table = table.rename(columns={"estimate": "fitted" if "model" in names else "model"})
        if has_table or not relative:
            found = pooled(fits, partial(free, names))
            table[[name, "lower ", "upper "]] = found[["estimate", "lower", "upper"]].to_numpy()
        section.tables[sheet] = table
    if has_table or not relative:
        section.figures[f"The model over {name}."] = partial(
            plot.survival_check, model, by=by, data=data, min_count=min_count
        )
    section.figures["The fitted hazard over a piecewise-constant estimate."] = partial(
        plot.hazard_check, model, by=by, data=data, min_count=min_count
    )
    return section


def cure_section(fits: Fits, by: list[str], level: float, min_count: int) -> Section:
    text = (
        "The cure fraction is the height at which net survival levels off: the share of patients who will never die "
        "of the disease. The median is the years by which half of the others would have died of it."
    )
    section = Section("Cure", [text])

    def measure(name: str, names: list[str], one: Model) -> pd.DataFrame:
        members = without_small_groups(one, names, max(min_count, 1)) if names else None
        return (one.cure_fraction if name == "cure_fraction" else one.uncured_median)(
            by=names, data=members, level=level
        )

    for names, suffix in [([], ""), *[(by, "_by_group")] * bool(by)]:
        for name in ("cure_fraction", "uncured_median"):
            table = briefly(pooled(fits, partial(measure, name, names)))
            section.tables[name + suffix] = table.rename(columns={"estimate": name.replace("_", " ")})
    return section


def mismatch_section(model: Model, horizon: float, rules: Disclosure) -> Section:
    section, cohort, estimate = Section("Life-table mismatch"), fitted_of(model).cohort, fitted_of(model).estimate
    if cohort is None or not records_of(cohort).has_cumhaz:
        section.text = ["Not checked: the check needs a life table, or cumulative population hazards."]
        return section
    if estimate.clusters is not None:
        section.text = ["Not checked: the corrections do not work with a random effect. Check the model without it."]
        return section
    models, rows = {}, []
    for name, kind in (("none (M1)", None), ("constant (M2)", "constant"), ("frailty (M3)", "frailty")):
        asked = estimate.specification
        rival = replace(asked, correction=kind, correction_formula=kind and asked.correction_formula)
        with collecting_warnings() as notes:
            one = models[name] = model if rival == asked else refit(model, rival)
            fitted_of(one).excuse_misfit()
            table = one.summary()
            survival = one.net_survival([horizon])["estimate"].item()
        # These concern the check, not the chosen model, so they stand beside it.
        section.items += [f"Warning for the correction {name}: {note}" for note in notes if note not in model.warnings]
        terms = [
            f"{row.term} {row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
            for row in table.reset_index().itertuples()
            if row.part == "correction" and not rules.hides(str(row.term))
        ]
        rows.append((name, one.aic, survival, "; ".join(terms)))
    best = min(
        (name for name in models if models[name].converged or models[name] is model), key=lambda name: models[name].aic
    )
    gain = models["none (M1)"].aic - models[best].aic
    section.text = [
        "Patients may die of other causes more or less often than the life table says. Two corrections test for that."
    ]
    if gain < 2:
        section.text.append("Neither lowers AIC by as much as 2, so there is little sign of a mismatch.")
    else:
        used = "use it." if models[best] is model else "do not use it: the table shows how far it moves them."
        caution = "A correction can also take up a poor fit of the excess hazard, so read it with the checks above."
        section.text.append(f"The correction {best} lowers AIC by {gain:.1f}. The results above {used} {caution}")
    names = ["correction", "aic", f"net survival at {horizon:g} years", "estimates (95% limits)"]
    section.tables["mismatch"] = pd.DataFrame(rows, columns=names)
    section.figures["The fitted frailty (M3)."] = partial(plot.frailty, models["frailty (M3)"])
    return section


def explained_section(fits: Fits, times: Array, level: float, rules: Disclosure) -> Section:
    model, whole = first_of(fits), fits.explained_variation(level=level)
    result = whole.results[0] if isinstance(whole, PooledVariation) else whole
    meaning = "It measures how well the model ranks each death among those at risk: 0 is chance and 1 is perfect."
    estimate, deaths = repr(whole).partition("\n")[0], repr(result).partition("\n")[2]
    basis = "" if rules.hides_count(result.deaths) or whole is not result else f" It rests on {deaths}."
    section, least = Section("Explained variation", [f"{estimate}.{basis}", meaning]), rules.min_count
    if least > 1:
        times = safe_times(records_of(_fitted_cohort(model)).patients, times, least)
    if later := [time for time in times if time >= death_times(result)[0]]:
        section.tables["explained"] = whole.cumulative(later)
    section.figures["From the deaths up to each time, with a 95% band."] = partial(
        plot.explained, result, min_count=least
    )
    section.figures["From the deaths near each time, smoothed."] = partial(
        plot.local_explained, result, min_count=least
    )
    return section
