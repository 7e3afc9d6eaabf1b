"""Fit the models that the flags call for, and pick the best."""

from typing import Any

import pandas as pd

from fasthaz._cli.options import ModelFlags, items
from fasthaz._data.cohort import Cohort
from fasthaz._errors import choose
from fasthaz._fitting.api import best_of
from fasthaz._fitting.baselines import BASELINES
from fasthaz._fitting.general_hazard import STRUCTURES
from fasthaz._fitting.recipe import Recipe
from fasthaz._fitting.sandwich import Sampling
from fasthaz._formula.terms import parse
from fasthaz._results.model import Model


def _structures(flags: ModelFlags, baseline: str) -> list[str]:
    if flags.structure:
        return list(dict.fromkeys(choose("structure", name, STRUCTURES) for name in items(flags.structure)))
    hybrid = ["HH"] * (flags.time_formula is not None)
    if not parse(flags.formula) or BASELINES[baseline].scale_is_level:
        return ["PH", *hybrid]  # The others would be the same model, or not identifiable.
    return ["PH", "AH", "AFT", *hybrid, "GH"]


def recipes(flags: ModelFlags) -> list[Recipe]:
    result = []
    for name in dict.fromkeys(items(flags.baseline) or ["ew"]):
        baseline: Any = choose("baseline", name, list(BASELINES))
        structures = _structures(flags, baseline)
        for structure in structures:
            time_formula = flags.time_formula if structure == "HH" or "HH" not in structures else None
            for correction in dict.fromkeys(items(flags.correction) or ["none"]):
                varying = (
                    None if correction == "none" and len(items(flags.correction)) > 1 else flags.correction_formula
                )
                result += Recipe.alternatives(
                    flags.formula, structure, baseline, time_formula, flags.intercept, correction, varying
                )
    return list(dict.fromkeys(result))


def choose_model(cohort: Cohort, flags: ModelFlags) -> Model:
    return best_of(cohort, recipes(flags), Sampling(flags.robust, flags.cluster, flags.sampling_weights))


def brief(comparison: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader needs."""
    table = comparison[["model", "parameters", "loglik", "aic", "delta_aic", "bic", "against", "p_value"]]
    flags = [
        "not converged" if not converged else "at a boundary" * bool(at_boundary)
        for converged, at_boundary in zip(comparison["converged"], comparison["at_boundary"], strict=True)
    ]
    table = table.assign(note=flags) if any(flags) else table
    return table.dropna(axis=1, how="all")
