"""The work of `fasthaz select`."""

from pathlib import Path
from typing import Any

import pandas as pd

from fasthaz._cli.analyses import check_saving, open_cohort, save, save_model, survival_of
from fasthaz._cli.console import say, show, with_smooth_flag
from fasthaz._cli.options import CohortFlags, FitFlags, SelectionFlags
from fasthaz._errors import choose
from fasthaz._model import selection
from fasthaz._model.choice import CRITERIA

_RIVALS_SHOWN = 10


def _kept(given: list[str]) -> dict[str, list[str] | None]:
    """From "age + sex" or "age=level,tied". A formula's own = signs lie inside brackets."""
    pairs = (text.rpartition("=") if "=" in text.rpartition(")")[2] else (text, "", "") for text in given)
    return {terms: roles.split(",") if sign else None for terms, sign, roles in pairs}


def _with_decimals(table: pd.DataFrame, weights: list[str]) -> pd.DataFrame:
    return table.assign(**{name: table[name].map("{:.3f}".format) for name in weights})


def select(file: Path, flags: CohortFlags, model: SelectionFlags, asked: FitFlags) -> None:
    options: dict[str, Any] = vars(model) | {"keep": _kept(model.keep or [])}
    check_saving(file, flags, asked)
    criterion = choose("criterion", model.criterion, CRITERIA)  # Mistakes show before a large file is read.
    about = model.baseline, model.intercept, model.correction, model.correction_formula
    selection.candidates_of(model.formula, options["keep"], *about)
    cohort, inputs = open_cohort(file, flags, asked.output)
    best = selection.select(cohort, **options, progress=True)
    rivals, weights = best.rivals, best.role_weights
    assert rivals is not None
    assert weights is not None
    roles = weights.assign(role=best.roles)[["role", *weights.columns]].reset_index(allow_duplicates=True)
    show("Each variable's role, and its weight for each role", _with_decimals(roles, list(weights.columns)))
    columns = ["model", "parameters", "loglik", criterion, "weight", *["converged"] * (not rivals["converged"].all())]
    show(
        "The best model, and how its nearest rivals differ",
        _with_decimals(rivals[columns].head(_RIVALS_SHOWN), ["weight"]),
    )
    say(f"\n{with_smooth_flag(best)}")
    averaged = best.averaged()
    tables = {"roles": roles, "rivals": rivals, "parameters": best.summary(level=asked.level).reset_index()}
    tables["averaged_parameters"] = averaged.summary(level=asked.level).reset_index()
    tables["net_survival"] = survival_of(cohort, averaged, asked, ", averaged over the rivals")
    save(asked.output, tables, inputs)
    save_model(best, asked)
