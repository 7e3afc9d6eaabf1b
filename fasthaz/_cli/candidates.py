"""Fit the models that the flags call for, and pick the best."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fasthaz._cli.options import ModelFlags, items
from fasthaz._data.cohort import Cohort
from fasthaz._errors import choose, collecting_warnings, warn
from fasthaz._fitting.api import fit_recipe
from fasthaz._fitting.baselines import BASELINES
from fasthaz._fitting.general_hazard import STRUCTURES
from fasthaz._fitting.recipe import Recipe
from fasthaz._formula.terms import parse, variables_of
from fasthaz._results.comparison import compare
from fasthaz._results.model import Model


@dataclass(frozen=True)
class Choice:
    best: Model
    comparison: pd.DataFrame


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
            result.append(Recipe.checked(flags.formula, structure, baseline, time_formula, flags.intercept, None, None))
    return result


def best_of(cohort: Cohort, candidates: list[Recipe]) -> Choice:
    """All are fitted to the same rows. Only the chosen model's warnings are raised; the table flags the others."""
    needed = tuple(
        variables_of(tuple(term for recipe in candidates for part in recipe.terms().values() for term in part))
    )
    with collecting_warnings():
        models = [fit_recipe(cohort, recipe, also_needs=needed) for recipe in candidates]
    table = compare(models)
    sound = table[table["converged"]]
    best = models[(sound if len(sound) else table).index[0]]
    for note in best.warnings:
        warn(note)
    return Choice(best, table)


def brief(comparison: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader needs."""
    table = comparison[["model", "parameters", "loglik", "aic", "delta_aic", "bic", "against", "p_value"]]
    flags = [
        "not converged" if not converged else "at a boundary" * bool(at_boundary)
        for converged, at_boundary in zip(comparison["converged"], comparison["at_boundary"], strict=True)
    ]
    table = table.assign(note=flags) if any(flags) else table
    return table.dropna(axis=1, how="all")
