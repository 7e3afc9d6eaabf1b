"""The opening of the report, which gives the answer: the survival, the model to trust, and why."""

import numpy as np
import pandas as pd

from fasthaz._measures.check.verdict import FITS, MATTERS, SMALL_MISFIT
from fasthaz._model.any_model import AnyModel
from fasthaz._report.analysis import Analysis, is_trusted
from fasthaz._report.section import Section, years
from fasthaz._report.survival import LIMITS, MODEL_FREE_LIMITS, SurvivalEstimates

_USUAL_TIME = 5.0
# The check's own warnings may name a small group, so the report writes them again from its verdict.
CHECK_WARNINGS = ("check_fails", "fewer_deaths_than_expected")


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _percentage(analysis: Analysis, row: pd.Series, columns: list[str]) -> str:
    estimate, lower, upper = row[columns]
    return f"{estimate:.1%} ({100 * analysis.level:g}% confidence interval {lower:.1%} to {upper:.1%})"


def outcome_of_check(analysis: Analysis, model: AnyModel) -> str:
    """Say how a model fares, in words that can follow its name."""
    verdict = analysis.verdict(model)
    if not model.converged:
        return "did not converge"
    if verdict.grade == FITS:
        return "fits the data"
    if verdict.grade == SMALL_MISFIT:
        return f"has only a small misfit, which is not shown to move {analysis.survival} by {MATTERS} in any group"
    if verdict.passed:
        return "could not be checked, as the data are too few"
    if not verdict.misfits:
        return "fails its check of fit"
    largest = analysis.disclosure.message(verdict.misfits[0].note())
    return f"fails its check of fit: its {analysis.survival} is about {largest}"


def _reasons(analysis: Analysis) -> list[str]:
    """Say which model the report uses, and why."""
    given, smooth = analysis.given, analysis.smooth
    of_given = _sentence(f"{analysis.name_of(given)} {outcome_of_check(analysis, given)}.")
    if is_trusted(given):
        return [of_given]
    if smooth is None:
        reasons = [of_given]
        if analysis.smooth_refusal is not None:
            refusal = analysis.disclosure.refusal(analysis.smooth_refusal)
            reasons.append(f"No smooth model could be fitted in its place. {refusal}")
    else:
        reasons = [
            of_given,
            "So the smooth model of the same variables was fitted too, which learns each shape from the data. "
            f"It {outcome_of_check(analysis, smooth)}.",
        ]
    if is_trusted(analysis.model):
        return [*reasons, "Trust the smooth model. The sections below use it, except where they say otherwise."]
    return [*reasons, f"No model here can be trusted. The sections below use {analysis.name_of(analysis.model)}."]


def opening_section(analysis: Analysis, estimates: SurvivalEstimates) -> Section:
    """Make the summary. Its first paragraph is the answer."""
    overall = estimates.tables[0].frame
    time = _USUAL_TIME if _USUAL_TIME in analysis.times else analysis.times.max()
    row = overall[overall["time"] == time].iloc[0]
    subject = _sentence(f"{analysis.survival} at {years(time)}")
    of_model = _percentage(analysis, row, ["model", *LIMITS])
    name = analysis.name_of(analysis.model)
    estimator = estimates.estimator_name
    model_free = None
    if estimates.why_not_comparable() is None and not np.isnan(row[estimator]):
        model_free = _percentage(analysis, row, [estimator, *MODEL_FREE_LIMITS])

    trusted = is_trusted(analysis.model)
    if trusted:
        text = [f"{subject} is {of_model}, by {name}.", " ".join(_reasons(analysis))]
        if model_free is not None:
            text.append(f"The {estimator} estimate, which uses no model, is {model_free}.")
    elif model_free is not None:
        text = [f"{subject} is {model_free}, by the {estimator} estimate, which uses no model."]
        text.append(" ".join(_reasons(analysis)))
    else:
        text = [f"There is no trustworthy estimate of {analysis.survival}.", " ".join(_reasons(analysis))]
    if analysis.is_relative:
        text.append(
            "Net survival is the survival that patients would have if the disease were their only cause of death."
        )
    return Section("Summary", text, tone="good" if trusted else "doubtful")
