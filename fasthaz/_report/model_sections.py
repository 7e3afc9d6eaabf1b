"""The report's sections on a model: its effects, its clusters, its explained variation and the models compared."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fasthaz import plot
from fasthaz._cohort.cohort import records_of
from fasthaz._errors import counted
from fasthaz._hazards import operations
from fasthaz._model.any_model import heading_of
from fasthaz._model.model import Model, fitted_of
from fasthaz._report import results
from fasthaz._report.analysis import Analysis, fitted_cohort
from fasthaz._report.results import Table, first_model
from fasthaz._report.section import Picture, Section, with_intervals
from fasthaz.plot._coarse import at_risk_until, round_times, safe_times
from fasthaz.plot._model import covariate_rows, draw_coefficients

_MAX_CLUSTERS_LISTED = 1000


def _ratio_table(analysis: Analysis) -> Table:
    table = results.ratios(analysis.model, analysis.level)
    frame = analysis.disclosure.parameters(table.frame)
    display = pd.DataFrame({"term": frame["term"], "compared with": frame["reference"], "meaning": frame["meaning"]})
    display[f"ratio ({analysis.interval})"] = with_intervals(frame[["estimate", "lower", "upper"]], 1, 3)
    if "p_value" in frame:
        display["p_value"] = frame["p_value"]
    return Table(table.name, "Effects as ratios", frame, display)


def _effects_over_time(model: Model, min_count: int) -> list[Picture]:
    estimate = fitted_of(model).estimate
    times = round_times(at_risk_until(records_of(fitted_cohort(model)).patients, max(min_count, 1)))
    times = times[times > estimate.first_entry]
    if not times.size or model.structure == "PH":
        return []
    return [
        Picture(
            f"The effect of {name} over time, as a hazard ratio. Shading shows 95% intervals.",
            partial(plot.effects, model, name, times, min_count=min_count),
        )
        for name in estimate.hazard_variables
    ]


def model_section(analysis: Analysis) -> Section:
    """Describe the report's model, and tabulate its effects and parameters."""
    model, disclosure = analysis.model, analysis.disclosure
    first = first_model(model)
    estimate = fitted_of(first).estimate
    section = Section("The model", [f"This section describes {analysis.name_of(model)}."])
    section.items = disclosure.heading(heading_of(model))
    ratios = _ratio_table(analysis)
    if len(ratios.frame):
        section.tables.append(ratios)
        section.text.append(
            "Each ratio compares a level with its factor's reference level, or a number with one unit less. A hazard "
            "ratio above 1 means higher mortality."
        )
    if first.structure not in ("PH", "non-PH"):
        section.text.append(
            "A time coefficient speeds up the course of the hazard, and a level coefficient multiplies the hazard. "
            "Where a variable has both, neither gives a hazard ratio by itself."
        )
    parameters = results.parameters(model, analysis.level).frame
    shown = disclosure.parameters(parameters)
    title = f"All parameters, with {100 * analysis.level:g}% limits. Coefficients are logarithms of ratios"
    section.tables.append(Table("parameters", title, shown))
    if left_out := len(parameters) - len(shown):
        coefficients = counted(left_out, "coefficient")
        section.text.append(f"Left out, as fewer than {disclosure.min_count} patients decide each: {coefficients}.")

    # The plot has Wald intervals at 95%, whatever the tables have.
    for_plot = first.summary(profile=False) if model is first else model.summary()
    if estimate.hazard_variables and "p_value" in for_plot:
        drawn = covariate_rows(disclosure.parameters(for_plot.reset_index()))
        if len(drawn):
            draw = partial(draw_coefficients, drawn)
            height = 1.2 + 0.25 * drawn["term"].nunique()
            section.pictures.append(Picture("Coefficients, with 95% intervals.", draw, height, is_of_first_fit=False))
    if operations.groups(estimate.excess):
        section.text.append(
            "Each smooth shape has its effective degrees of freedom (edf). Near 0, the data did not need it. Where an "
            "effect changes with time, its ratio is an average, and the plots show its course."
        )
        section.pictures += _effects_over_time(first, disclosure.min_count)
    return section


def comparison_section(analysis: Analysis) -> Section:
    """Tabulate the models among which the given one was chosen."""
    table = results.comparison(analysis.given)
    section = Section("Model comparison", is_of_first_fit=True)
    section.tables.append(Table(table.name, table.title, analysis.disclosure.comparison(table.shown)))
    if len(table.frame) == 1:
        section.text.append("Only one model was given to the report, so there is no other to rank it against.")
    section.text.append(
        "The information criteria weigh fit against size, and lower is better. Any p-value tests a model against the "
        "simpler one named beside it."
    )
    if analysis.model is not analysis.given:
        section.text.append("The first model here was rejected. The smooth model that replaced it is not listed.")
        section.tone = "rejected"
    return section


def clusters_section(analysis: Analysis) -> Section:
    """Describe the random effect, and list the clusters that are large enough."""
    model, level, min_count = analysis.model, analysis.level, analysis.disclosure.min_count
    first = first_model(model)
    parameters = model.summary(level=level)
    if "random" not in parameters.index:  # An average of models has no standard deviation of its own.
        parameters = first.summary(level=level)
    sd = parameters["estimate"].xs("random").iloc[0]
    low, high = np.exp(np.array([-1.96, 1.96]) * sd)
    section = Section("Differences between clusters")
    section.text = [
        f"With the covariates allowed for, 95% of clusters are estimated to have from {low:.2f} to {high:.2f} times "
        "the hazard of a typical one. Each effect below is the logarithm of that ratio, drawn towards 0 where the "
        "cluster is small. Survival on this page is averaged over the clusters."
    ]
    table = results.random_effects(model, level)
    shown = table.frame[table.frame["patients"] >= min_count]
    if left_out := len(table.frame) - len(shown):
        section.text.append(f"Left out, as each has fewer than {min_count} patients: {counted(left_out, 'cluster')}.")
    if 0 < len(shown) <= _MAX_CLUSTERS_LISTED:  # Small counts would follow from the others, so none is shown.
        section.tables.append(replace(table, frame=shown.drop(columns=["patients", "deaths"])))
    if len(shown) and sd:
        for kind in ("caterpillar", "funnel"):
            draw = partial(plot.random_effects, first, kind=kind, level=level, min_count=min_count)
            section.pictures.append(Picture(f"A {kind} plot of the effects, with {100 * level:g}% limits.", draw))
    return section


def explained_section(analysis: Analysis) -> Section:
    """Give the model's explained variation, overall and over time."""
    disclosure = analysis.disclosure
    result = analysis.model.explained_variation(level=analysis.level)
    first = results.first_variation(result)
    name = "RE_w" if analysis.is_relative else "RE"
    section = Section("Explained variation")
    section.text = [
        f"{name} is {result.estimate:.3f} ({analysis.interval} {result.lower:.3f} to {result.upper:.3f}) for "
        f"{analysis.name_of(analysis.model)}. It measures how well the model ranks each death among the patients at "
        "risk: 0 is no better than chance, and 1 is perfect."
    ]
    if result is first and not disclosure.hides_count(result.deaths):
        share = f", of which about {result.disease_share:.0%} are due to the disease" if analysis.is_relative else ""
        section.text.append(f"It rests on {result.deaths:,.0f} deaths{share}.")
    times = analysis.times
    if disclosure.is_active:
        patients = records_of(fitted_cohort(first_model(analysis.model))).patients
        times = safe_times(patients, times, disclosure.min_count)
    if ranked := results.ranked_times(result, times):
        frame = result.cumulative(ranked)
        display = pd.DataFrame({"years since diagnosis": frame["time"]})
        display[f"{name} ({analysis.interval})"] = with_intervals(frame[["estimate", "lower", "upper"]], 1, 3)
        section.tables.append(Table("explained", "From the deaths up to each time", frame, display))
    for caption, draw in [
        ("From the deaths up to each time. Shading shows the 95% interval.", plot.explained),
        ("From the deaths near each time, smoothed.", plot.local_explained),
    ]:
        section.pictures.append(Picture(caption, partial(draw, first, min_count=disclosure.min_count)))
    return section
