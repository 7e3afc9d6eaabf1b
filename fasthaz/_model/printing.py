"""A model as text."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.check.result import UNCHECKED, Verdict, as_paragraph

if TYPE_CHECKING:
    from fasthaz._model.model import Model

_STRUCTURES = {
    "PH": "proportional hazards",
    "non-PH": "time-varying effects",
    "AH": "accelerated hazards",
    "AFT": "accelerated failure time",
    "HH": "hybrid hazards",
    "GH": "general hazard",
}


def number(value: float) -> str:
    """Four significant figures, and nothing for NaN."""
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1000 or value == 0 else f"{value:#.4g}".removesuffix(".")


def p_value(value: float) -> str:
    return "" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A result table with each number written as a reader wants it."""

    def column(name: str, values: pd.Series) -> list[str]:
        if values.dtype.kind != "f":
            return ["" if pd.isna(value) else str(value) for value in values]
        if name == "p_value":
            return [p_value(value) for value in values]
        if name in ("loglik", "aic", "bic", "delta_aic", "statistic", "edf"):
            return ["" if np.isnan(value) else f"{value:.2f}" for value in values]
        exact = name in ("time", "start", "end") or (values.dropna() % 1 == 0).all()
        return [
            "" if np.isnan(value) else f"{value:.10g}" if exact and name != "estimate" else number(value)
            for value in values
        ]

    return pd.DataFrame({name: column(name, frame[name]) for name in frame.columns}, index=frame.index)


def heading(model: "Model", estimate: Estimate) -> list[str]:
    from fasthaz._model.model import choice_of

    asked, kind = estimate.specification, "Excess hazard" if estimate.relative else "Overall hazard"
    baseline = estimate.specified_hazard.excess.title
    lines = [f"{kind} model: {asked.structure} ({_STRUCTURES[asked.structure]}), {baseline} baseline"]
    formulas = {"Formula": asked.formula, "Time part": asked.time_formula, "Tied in both parts": asked.tied_formula}
    formulas |= {"Correction": asked.correction, "Correction's covariates": asked.correction_formula}
    formulas |= {"Cure model": asked.cure, "Cure fraction's covariates": asked.cure_formula}
    lines += [f"{name}: {text}" for name, text in formulas.items() if text is not None]
    if model.knots is not None:
        lines.append(f"Knots, in years: {', '.join(f'{knot:.4g}' for knot in model.knots)}")
    lines.append(f"{estimate.patients:,.0f} patients, {estimate.deaths:,.0f} deaths")
    lines.append(f"Log-likelihood {model.loglik:.2f}, AIC {model.aic:.2f}, BIC {model.bic:.2f}")
    if estimate.shrinkage is not None:
        lines.append(
            f"{model.edf:.1f} effective degrees of freedom (edf), of {estimate.specified_hazard.size} coefficients"
        )
    if estimate.clusters is not None:
        entry = "; entry is conditioned on for each patient" * (asked.random_entry == "patient")
        lines.append(f"Random effect: {len(estimate.clusters.labels):,} clusters of {asked.random}{entry}")
        lines.append("Its sd has profile limits and a likelihood-ratio test. Coefficients compare within a cluster")
        lines.append("Measures average over clusters, as a population's survival does, unless cluster= says otherwise")
    if model.frailty_above_one is not None:
        where = " where its covariates are 0" * (asked.correction_formula is not None)
        lines.append(f"{model.frailty_above_one:.1%} of the frailty distribution is above 1{where}")
    if model.selection is not None and len(model.selection) > 1:
        lines.append(f"Chosen by AIC among {len(model.selection)} models; the intervals do not allow for that choice")
    if (choice := choice_of(model)) is not None and choice.search is not None:
        lines += choice.search.heading(choice.criterion)
    if asked.correction is not None and estimate.standard_errors == "model":
        lines.append("The correction's limits are from the profile likelihood")
    if estimate.standard_errors != "model":
        lines.append(f"Standard errors: {estimate.standard_errors}")
    return lines


def checked(verdict: Verdict | None) -> list[str]:
    return [UNCHECKED] if verdict is None else verdict.sentences()


def printed(model: "Model", estimate: Estimate, verdict: Verdict | None) -> str:
    lines = [*heading(model, estimate), "", as_text(model.summary()).to_string()]
    lines += ["", as_paragraph(checked(verdict))]
    if model.warnings:
        lines += ["", *(textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in model.warnings)]
    return "\n".join(lines)
