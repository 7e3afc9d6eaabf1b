"""Turn a table of coefficients into a table of ratios, and say what each is a ratio of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._fitting.estimate import Estimate
from fasthaz._formula.terms import variables_of
from fasthaz._hazards import operations

_CORRECTION_PREFIX = "log_mean:"
AS_ESTIMATED = "not exponentiated"
PER_UNIT = "per unit"
_UNDER_CURE = {"mixture": " among the uncured", "nonmixture": " of the latent distribution"}


def _columns_on_time_scale(estimates: Sequence[Estimate]) -> set[str]:
    """Find the columns that involve a variable of any fit's time part."""
    time_variables = {name for one in estimates for name in variables_of(one.design.terms.get("time", ()))}
    found = set()
    for estimate in estimates:
        for name, column in estimate.design.columns().items():
            term = tuple(atom for atom, _ in column)
            if time_variables.intersection(variables_of((term,))):
                found.add(name)
    return found


def _basis_columns(estimates: Sequence[Estimate]) -> set[str]:
    """Find the columns of splines and polynomials, whose coefficients compare nobody with anybody."""
    return {
        name
        for estimate in estimates
        for name, column in estimate.design.columns().items()
        if any(estimate.design.widths.get(atom, 1) > 1 for atom, _ in column)
    }


def _meanings(keys: Sequence[tuple[str, str]], estimates: Sequence[Estimate]) -> list[str]:
    """Say what the exponential of each parameter is. Only under proportional hazards is it a hazard ratio."""
    hazard_ratio = "excess hazard ratio" if estimates[0].relative else "hazard ratio"
    if estimates[0].specification.has_cure_wrapper:  # A spline that levels off keeps its hazards proportional.
        hazard_ratio += _UNDER_CURE[str(estimates[0].specification.cure)]
    is_smooth = bool(operations.groups(estimates[0].specified_hazard.excess))
    in_time_part = _columns_on_time_scale(estimates)
    basis_columns = _basis_columns(estimates)
    level_holds: dict[str, str | None] = {}
    for estimate in estimates:
        level_holds |= operations.level_holds(estimate.specified_hazard.excess)

    def meaning(part: str, term: str) -> str:
        if term == "Intercept" or term.removeprefix(_CORRECTION_PREFIX) in basis_columns:
            return AS_ESTIMATED
        if part in ("time", "tied"):
            return "time-scale ratio"
        if part == "cure":
            return "odds ratio of cure"
        if part == "correction" and term.startswith(_CORRECTION_PREFIX):
            return "ratio of other-cause hazards"
        if part != "level":
            return AS_ESTIMATED
        if is_smooth:
            return f"average {hazard_ratio}"
        if term in level_holds:
            return f"{hazard_ratio} {level_holds[term]}" if level_holds[term] else AS_ESTIMATED
        return "hazard-level ratio" if term in in_time_part else hazard_ratio

    products = {name for one in estimates for name, column in one.design.columns().items() if len(column) > 1}
    meanings = []
    for part, term in keys:
        own = meaning(part, term)
        meanings.append(f"{own} (interaction)" if term in products and own != AS_ESTIMATED else own)
    return meanings


def _references(estimates: Sequence[Estimate]) -> dict[str, str]:
    """Name what each column of the design is compared with: a factor's first level, or one unit less of a number."""
    references = {}
    for design in (estimate.design for estimate in estimates):
        for name, column in design.columns().items():
            pieces = [design.levels[atom][0] if atom in design.levels else PER_UNIT for atom, _ in column]
            references[name] = ", ".join(pieces)
    return references


def as_ratios(table: pd.DataFrame, estimates: Sequence[Estimate]) -> pd.DataFrame:
    """Exponentiate the coefficients of the covariates, and add the columns `meaning` and `reference`.

    The standard error becomes that of the ratio, by the delta method. The other rows stay as they are.
    """
    meanings = np.array(_meanings(list(table.index), estimates), object)
    is_ratio = (meanings != AS_ESTIMATED) & table["estimate"].notna().to_numpy()
    ratios = table.copy()
    with np.errstate(over="ignore"):
        for name in ("estimate", "lower", "upper"):
            ratios[name] = np.where(is_ratio, np.exp(table[name]), table[name])
    for name in table.columns.intersection(["std_error", "monte_carlo_error"]):
        ratios[name] = np.where(is_ratio, ratios["estimate"] * table[name], table[name])
    references = _references(estimates)
    terms = [term.removeprefix(_CORRECTION_PREFIX) for _, term in table.index]
    ratios["meaning"] = np.where(is_ratio, meanings, AS_ESTIMATED)
    ratios["reference"] = np.where(is_ratio, [references.get(term, "") for term in terms], "")
    ratios.attrs = {}
    return ratios
