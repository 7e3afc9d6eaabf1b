"""The report's sections that test a model: the check of fit, the rejected model, and the life table's mismatch."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fasthaz import plot
from fasthaz._cohort.cohort import records_of
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._measures.check.verdict import MATTERS, SIGNIFICANT
from fasthaz._model.any_model import AnyModel, heading_of
from fasthaz._model.model import Model
from fasthaz._report import results
from fasthaz._report.analysis import Analysis, aic_gain, check_of
from fasthaz._report.corrections import with_each_correction
from fasthaz._report.opening import outcome_of_check
from fasthaz._report.results import Table, first_model
from fasthaz._report.section import Picture, Section
from fasthaz._report.survival import SurvivalEstimates

_CORRECTIONS = {"none (M1)": "none", "constant (M2)": "constant", "frailty (M3)": "frailty"}
_MAX_RELATIVE_ERROR = 0.25  # Above it, the Wald limits of a correction would mislead.
_CLEAR_GAIN = 2.0  # In AIC.


def _cell_plot(analysis: Analysis, model: AnyModel) -> list[Picture]:
    """Plan the plot of a check's cells, if any of them can be shown."""
    first, min_count = first_model(model), analysis.disclosure.min_count
    cells = check_of(model).table
    if not (cells["deaths"] >= min_count).any():
        return []
    caption = (
        f"The check of {analysis.name_of(model)}, for each group and each band of years since diagnosis. A ratio "
        "above 1 means more deaths than the model expects."
    )
    if analysis.disclosure.is_active:
        caption += f" A blank cell has fewer than {min_count} deaths."
    height = 1.4 + 0.22 * len(cells[["variable", "group"]].drop_duplicates())
    return [Picture(caption, partial(plot.check, first, min_count=min_count), height)]


def _verdict_in_words(analysis: Analysis, model: AnyModel) -> str:
    verdict = analysis.verdict(model)
    sentences = verdict.sentences()
    if analysis.smooth is not None and model is analysis.given:  # The report has already followed the advice.
        sentences = [sentence for sentence in sentences if sentence is not verdict.advice]
    return " ".join(analysis.disclosure.messages(sentences))


def check_section(analysis: Analysis) -> Section:
    """Give the grade of the report's model, and the cells on which it rests."""
    check = check_of(analysis.model)
    deaths = "Deaths from the disease" if analysis.is_relative else "Deaths"
    section = Section("Check of fit", is_of_first_fit=True)
    section.text = [
        f"This is the check of {analysis.name_of(analysis.model)}. {_verdict_in_words(analysis, analysis.model)}",
        f"{deaths} are compared with those that the model expects. Follow-up is cut into bands of time that hold "
        "about equal numbers of deaths, and the patients into groups by each covariate. There are three grades. A "
        f"model fits if p is {SIGNIFICANT} or more. Below that, it fails if some group's {analysis.survival} is "
        f"clearly off by {MATTERS} or more, and otherwise it has a small misfit.",
        "The table gives each variable's part of the test, with the group and the time of its largest supported error. "
        f"An error is the model's {analysis.survival} less the data's.",
    ]
    table = check.by_variable
    deaths_by_group = check.table.groupby(["variable", "group"])["deaths"].sum()
    groups = zip(table["variable"], table["group"], strict=True)
    is_small = [deaths_by_group.get(group, 0) < analysis.disclosure.min_count for group in groups]
    table.loc[is_small, ["group", "time", "survival_error"]] = np.nan
    section.tables.append(Table("check", "By variable", table.rename(columns={"survival_error": "error"})))
    section.pictures = _cell_plot(analysis, analysis.model)
    return section


def _side_by_side(analysis: Analysis, estimates: SurvivalEstimates) -> list[Table]:
    """Tabulate the survival of the given and the smooth model together."""
    assert analysis.rejected is not None
    tables = []
    for table, (by, _) in zip(estimates.tables, estimates.groupings(), strict=True):
        place = len(by) + 1
        frame = table.frame.iloc[:, :place].copy()
        rejected = estimates.measure(analysis.rejected, "net_survival", by, analysis.times)
        used = table.frame.iloc[:, place : place + 3].set_axis(["estimate", "lower", "upper"], axis=1)
        given, smooth = (used, rejected) if analysis.model is analysis.given else (rejected, used)
        frame["chosen model"] = given["estimate"]
        frame[["smooth model", "lower", "upper"]] = smooth[["estimate", "lower", "upper"]].to_numpy()
        display = table.shown.iloc[:, :place].copy()
        display["rejected model, %"] = (100 * rejected["estimate"]).map("{:.1f}".format)
        display["model used, %"] = (100 * used["estimate"]).map("{:.1f}".format)
        if estimates.has_model_free:
            frame = frame.join(table.frame.iloc[:, -3:])
            model_free = 100 * table.frame[estimates.estimator_name]
            display[f"{estimates.estimator_name}, %"] = model_free.map("{:.1f}".format, na_action="ignore")
        tables.append(Table(f"smooth_{table.name}", f"{table.title}: {analysis.survival}", frame, display))
    return tables


def rejected_section(analysis: Analysis, estimates: SurvivalEstimates) -> Section:
    """Show the model that the report does not use, and how far it is from the one that it does."""
    rejected, disclosure = analysis.rejected, analysis.disclosure
    assert rejected is not None
    name = analysis.name_of(rejected)
    section = Section("Rejected model", tone="rejected")
    section.text = [f"Do not quote these figures. They are of {name}, which {outcome_of_check(analysis, rejected)}."]
    gain = aic_gain(first_model(analysis.model), first_model(rejected))
    if gain is None:
        section.text.append("The two models treat rounded times differently, so their AICs cannot be compared.")
    else:
        direction = "higher" if gain > 0 else "lower"
        section.text.append(f"Its AIC is {abs(gain):.1f} {direction} than that of {analysis.name_of(analysis.model)}.")
    section.text.append(_verdict_in_words(analysis, rejected))
    section.items = disclosure.heading(heading_of(rejected))
    own_warnings = [note for note in rejected.warnings if note not in analysis.model.warnings]
    section.items += [f"Warning: {message}" for message in disclosure.messages(own_warnings)]
    with collecting_warnings():  # They would only repeat that this model cannot be trusted.
        section.tables = _side_by_side(analysis, estimates)
        parameters = disclosure.parameters(results.parameters(rejected, analysis.level).frame)
    section.tables.append(Table("rejected_parameters", "Parameters of the rejected model", parameters))
    if estimates.has_model_free:
        caption = f"The rejected model's survival, over the {estimates.estimator_name} estimate."
        section.pictures.append(estimates.comparison_plot(rejected, caption))
    section.pictures += _cell_plot(analysis, rejected)
    return section


def _correction_in_words(analysis: Analysis, model: Model, with_profile: bool) -> str:
    if model.correction is None:
        return ""
    parameters = model.summary(profile=None if with_profile else False).reset_index()
    phrases = []
    for row in analysis.disclosure.parameters(parameters).query("part == 'correction'").to_dict("records"):
        is_usable = with_profile or row["std_error"] < _MAX_RELATIVE_ERROR * row["estimate"]
        interval = f"{row['lower']:.2f} to {row['upper']:.2f}" if is_usable else "poorly determined"
        phrases.append(f"{row['term']} {row['estimate']:.2f} ({interval})")
    return "; ".join(phrases)


def _mismatch_conclusion(models: dict[str, Model], used: Model) -> str:
    uncorrected = models["none (M1)"]
    gains = {name: aic_gain(model, uncorrected) for name, model in models.items() if model.converged or model is used}
    comparable = {name: gain for name, gain in gains.items() if gain is not None}
    best = max(comparable, key=comparable.__getitem__, default=None)
    if best is None or comparable[best] < _CLEAR_GAIN:
        if len(comparable) < len(models):
            return "Not every correction could be fitted and compared, so this check is incomplete."
        return f"Neither lowers AIC by as much as {_CLEAR_GAIN:g}, so there is little sign of a mismatch."
    use = "use it." if models[best] is used else "do not use it: the table shows how far it moves them."
    return (
        f"The correction {best} lowers AIC by {comparable[best]:.1f}. The results above {use} A correction can also "
        "take up a poor fit of the excess hazard, so read it with the check of fit."
    )


def mismatch_section(analysis: Analysis) -> Section:
    """Refit the report's model with each correction of the life table, and say whether one is needed."""
    section = Section("Life-table mismatch", is_of_first_fit=True)
    if not records_of(analysis.cohort).has_cumhaz:
        return replace(section, text=["Not checked: the check needs a life table, or cumulative population hazards."])
    used, disclosure = first_model(analysis.model), analysis.disclosure
    horizon = float(analysis.times.max())
    try:
        with collecting_warnings():  # Each model keeps its own, which are shown below.
            by_kind, is_quick = with_each_correction(used)
    except DataError as error:
        return replace(section, text=[f"Not checked: {disclosure.refusal(error)}"])
    models = {name: by_kind[kind] for name, kind in _CORRECTIONS.items()}
    rows = []
    for name, model in models.items():
        with collecting_warnings() as notes:
            survival = model.net_survival([horizon])["estimate"].item()
            estimates = _correction_in_words(analysis, model, with_profile=not is_quick)
        if model is not used:  # Its warnings concern this check alone, so they stand beside it.
            messages = disclosure.messages(note for note in [*model.warnings, *notes] if note not in used.warnings)
            section.items += [f"Warning for the correction {name}: {message}" for message in messages]
        # An AIC of another likelihood would invite a comparison that means nothing.
        rows.append((name, np.nan if aic_gain(model, used) is None else model.aic, survival, estimates))
    section.text = [
        "Patients may die of other causes more or less often than the life table says. Two corrections test for that. "
        "The constant one multiplies the table's rates by gamma. The frailty one gives each patient their own "
        "multiplier, with mean mu and scale b.",
        _mismatch_conclusion(models, used),
    ]
    if is_quick:
        section.text.append(
            "As the cohort is large, each correction was fitted from one starting point and has Wald limits. For a "
            "full search and profile-likelihood limits, fit the model with that correction."
        )
    columns = ["correction", "aic", f"net survival at {horizon:g} years", "estimates (95% limits)"]
    title = f"Corrections of {analysis.name_of(analysis.model)}"
    section.tables.append(Table("mismatch", title, pd.DataFrame(rows, columns=columns)))
    caption = "The fitted distribution of the patients' multipliers (M3)."
    section.pictures.append(Picture(caption, partial(plot.frailty, models["frailty (M3)"])))
    return section
