"""What the report says: its sections, with their sentences, tables and figures. None holds a patient's row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fasthaz import plot
from fasthaz._data import groups
from fasthaz._data.cohort import Cohort
from fasthaz._errors import DataError, collecting_warnings, counted, warn
from fasthaz._estimators.curves import kaplan_meier, pohar_perme
from fasthaz._fitting.api import fit_recipe
from fasthaz._parts import Parts
from fasthaz._results.comparison import brief, compare
from fasthaz._results.late_entry import diagnosed_in_period
from fasthaz._results.model import Model
from fasthaz._results.printing import heading
from fasthaz.plot._style import MOST_CURVES

SMALLEST_GROUP = 5


@dataclass
class Section:
    title: str
    text: list[str] = field(default_factory=list)
    items: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # By the name of their sheet.
    figures: dict[str, Callable[..., Any]] = field(default_factory=dict)  # By caption; each takes `ax`.


def cohort_section(cohort: Cohort) -> Section:
    counts = pd.DataFrame(cohort._counts().items(), columns=["count", "value"])
    table = cohort._options.life_table
    source = (
        []
        if table is None
        else [". ".join(line.strip() for line in repr(table).splitlines()).replace("table.", "table:", 1) + "."]
    )
    changes = [f"{note}." for note in cohort._notes()]
    return Section("Cohort", source, changes, {"cohort": counts})


def comparison_section(model: Model) -> Section:
    table = compare([model]) if model.selection is None else model.selection
    text = "Models are ranked by AIC, best first. A p-value tests a model against the simpler one named beside it."
    return Section("Model comparison", [text], tables={"comparison": brief(table)})


def model_section(model: Model, level: float) -> Section:
    section = Section(
        "Chosen model", items=heading(model), tables={"parameters": model.summary(level=level).reset_index()}
    )
    if model.structure not in ("PH", "non-PH"):
        section.text = [
            "A time coefficient speeds up the hazard's course; a level coefficient multiplies it. Both are logarithms."
        ]
    if model._estimate.hazard_variables:
        section.figures["Coefficients, with 95% limits."] = partial(plot.coefficients, model)
    return section


def without_small_groups(model: Model, by: list[str]) -> Cohort | None:
    """The fitted patients, if some must be left out of tables by group because they would stand nearly alone."""
    assert model._cohort is not None
    patients = model._members(None, None).whole("A report")
    members = groups.split(patients.frame, by)
    averaged = diagnosed_in_period(Parts(patients), model._cohort).whole("")
    sizes = {key: averaged.frequency[rows].sum() for key, rows in groups.split(averaged.frame, by).items()}
    large = [rows for key, rows in members.items() if sizes.get(key, 0) >= SMALLEST_GROUP]
    if not 0 < len(large) <= MOST_CURVES:
        raise DataError(
            f"by= must make from 1 to {MOST_CURVES} groups of {SMALLEST_GROUP} or more patients for a report. "
            f"Use fewer levels."
        )
    if len(large) == len(members):
        return None
    warn(
        f"{counted(len(members) - len(large), 'group')} of fewer than {SMALLEST_GROUP} patients"
        f"{' diagnosed in the period' * (averaged is not patients)} left out of the tables by group."
    )
    return model._cohort._of(patients.take(np.sort(np.concatenate(large))))


def survival_section(model: Model, times: Any, by: list[str], level: float) -> Section:
    assert model._cohort is not None
    relative, has_table = model._estimate.relative, model._cohort._options.life_table is not None
    name, estimator = ("Pohar-Perme", pohar_perme) if relative else ("Kaplan-Meier", kaplan_meier)
    section = Section("Net survival" if relative else "Overall survival")
    section.text = [
        "Net survival is the survival that patients would have if the disease were their only cause of death."
    ] * relative
    if relative and not has_table:
        reading = "needs a life table"
    elif model._estimate.unseen_until:
        reading = "starts at the first entry and the model at time 0, so the two do not compare"
    elif model.correction is not None:
        reading = "uses the life table as it is and the model corrects it, so the two should differ"
    else:
        reading = "uses no model: where the two disagree, doubt the model"
    section.text.append(f"Limits are {100 * level:g}%. {name} {reading}.")
    data = without_small_groups(model, by) if by else None
    for names, members, sheet in [([], None, "survival"), *[(by, data, "survival_by_group")] * bool(by)]:
        table = model.net_survival(times, by=names, data=members, level=level).drop(columns="std_error")
        table = table.rename(columns={"estimate": "fitted" if "model" in names else "model"})
        if has_table or not relative:
            free = estimator(
                members or model._cohort._of(model._members(None, None).whole("A report")), times, by=names, level=level
            )
            table[[name, "lower ", "upper "]] = free[["estimate", "lower", "upper"]].to_numpy()
        section.tables[sheet] = table
    if has_table or not relative:
        section.figures[f"The model over {name}."] = partial(plot.survival_check, model, by=by, data=data)
    section.figures["The fitted hazard over a piecewise-constant estimate."] = partial(
        plot.hazard_check, model, by=by, data=data
    )
    return section


def mismatch_section(model: Model, horizon: float) -> Section:
    section, cohort, estimate = Section("Life-table mismatch"), model._cohort, model._estimate
    if cohort is None or not cohort._has_cumhaz:
        section.text = ["Not checked: the check needs a life table, or cumulative population hazards."]
        return section
    models, rows = {}, []
    for name, kind in (("none (M1)", None), ("constant (M2)", "constant"), ("frailty (M3)", "frailty")):
        recipe = replace(
            estimate.recipe, correction=kind, correction_formula=kind and estimate.recipe.correction_formula
        )
        with collecting_warnings() as notes:
            one = models[name] = (
                model
                if recipe == estimate.recipe
                else fit_recipe(cohort, recipe, estimate.sampling, also_needs=tuple(estimate.design.variables))
            )
            table = one.summary()
            survival = one.net_survival([horizon])["estimate"].item()
        # These concern the check, not the chosen model, so they stand beside it.
        section.items += [f"Warning for the correction {name}: {note}" for note in notes if note not in model.warnings]
        terms = [
            f"{term} {row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
            for (part, term), row in table.iterrows()
            if part == "correction"
        ]
        rows.append(
            {
                "correction": name,
                "aic": one.aic,
                f"net survival at {horizon:g} years": survival,
                "estimates (95% limits)": "; ".join(terms),
            }
        )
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
        used = (
            "The results above use it."
            if models[best] is model
            else "The results above do not use it: the table shows how far it moves them."
        )
        caution = "A correction can also take up a poor fit of the excess hazard, so read it with the checks above."
        section.text.append(f"The correction {best} lowers AIC by {gain:.1f}. {used} {caution}")
    section.tables["mismatch"] = pd.DataFrame(rows)
    section.figures["The fitted frailty (M3)."] = partial(plot.frailty, models["frailty (M3)"])
    return section


def explained_section(model: Model, times: Any, level: float) -> Section:
    result = model.explained_variation(level=level)
    meaning = "It measures how well the model ranks each death among those at risk: 0 is chance and 1 is perfect."
    section = Section("Explained variation", [repr(result).replace("\n", ". It rests on ") + ".", meaning])
    if later := [time for time in times if time >= result._times[0]]:
        section.tables["explained"] = result.cumulative(later)
    section.figures["From the deaths up to each time, with a 95% band."] = partial(plot.explained, result)
    section.figures["From the deaths near each time, and smoothed."] = partial(plot.local_explained, result)
    return section
