"""Tabulate what each variable adds to a base model's explained variation, and what the full model loses without it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._errors import DataError, collecting_warnings, suggestion, warn
from fasthaz._files.columns import as_list, name_key
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.rounding import parts_with_resolution
from fasthaz._formula.terms import parse, variables_of
from fasthaz._measures.explained.of_model import Request, explain
from fasthaz._measures.explained.result import ExplainedVariation, paired_difference
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.subgroups import usable
from fasthaz._notes import Listing, Note
from fasthaz._progress import progress_bar

Variables = str | Sequence[str] | None
ESTIMATE_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class _Row(NamedTuple):
    model: str  # "base", "added", "full" or "removed".
    variable: str | None
    kept: frozenset[str]  # The variables of that model.


def complete_for(data: Cohort, variables: Sequence[str]) -> Cohort:
    """Return the patients who have all of `variables`, so that several models can rank the same patients."""
    parts = records_of(data).parts
    parts.whole("Explained variation")  # It refuses a cohort that is not in memory.
    return subset(data, usable(parts, variables).whole(""))


def _named_variables(given: Variables, known: list[str], option: str) -> frozenset[str]:
    """Return the model's variables that `given` names, as a list or as a formula."""
    by_key = {name_key(name): name for name in known}
    names: list[str] = []
    for item in as_list(given):
        names += [item] if name_key(item) in by_key else variables_of(parse(item, option))
    for name in names:
        if name_key(name) not in by_key:
            raise DataError(f"{option}= names {name!r}, which is not in the model. {suggestion(name, known)}")
    return frozenset(by_key[name_key(name)] for name in names)


def _rows(known: list[str], base: Variables, variables: Variables | Mapping[str, Variables]) -> list[_Row]:
    full = frozenset(known)
    in_base = _named_variables(base or [], known, "base")
    named = variables if isinstance(variables, Mapping) else {name: name for name in as_list(variables or known)}
    sets = {name: _named_variables(members, known, "variables") for name, members in named.items()}
    added = [_Row("added", name, in_base | members) for name, members in sets.items() if members - in_base]
    removed = [_Row("removed", name, full - members) for name, members in sets.items()]
    return [_Row("base", None, in_base), *added, _Row("full", None, full), *removed]


def _explain_smaller(fitted: Fitted, cohort: Cohort, kept: frozenset[str], request: Request) -> ExplainedVariation:
    """Fit the model with only the variables `kept` to the same rows, and find its explained variation."""
    estimate = fitted.estimate
    needed = (*estimate.design.variables, *fitted.rows_need)
    with collecting_warnings() as notes:
        specification = estimate.specification.keeping(kept)
        frame = ModelFrame(cohort, specification, estimate.sampling, needed, resolution=estimate.resolution)
        smaller = maximise(frame)
        result = explain(Fitted(smaller, cohort, parts_with_resolution(frame.parts, smaller.resolution)), request)
    if not smaller.converged or any(getattr(note, "code", "") == "folds_not_converged" for note in notes):
        note = Note(
            "smaller_model_not_converged",
            "The model with {variables} has not converged, so its row cannot be trusted.",
            variables=Listing(sorted(kept)) if kept else "no variables",
        )
        warn(note)
    return result


def variable_table(
    fitted: Fitted, base: Variables, variables: Variables | Mapping[str, Variables], progress: bool, request: Request
) -> pd.DataFrame:
    """Make the table of `Model.explained_by_variable`."""
    cohort = fitted.require_cohort("This table refits the model, so it")
    known = fitted.estimate.hazard_variables
    rows = _rows(known, base, variables)
    if request.data is not None:
        request = replace(request, data=complete_for(request.data, fitted.estimate.design.variables))

    full = frozenset(known)
    smaller_models = list(dict.fromkeys(row.kept for row in rows if row.kept != full))
    with progress_bar("Fitting and ranking", 1 + len(smaller_models), progress) as advance:
        results = {full: explain(fitted, request)}
        advance(1)
        for kept in smaller_models:
            results[kept] = _explain_smaller(fitted, cohort, kept, request)
            advance(1)

    table = []
    for row in rows:
        result = results[row.kept]
        reference = results[rows[0].kept if row.model == "added" else full]
        difference = pd.Series(np.nan, ESTIMATE_COLUMNS)
        if row.model == "added":
            difference = paired_difference(result, reference).iloc[0]
        elif row.model == "removed":
            difference = paired_difference(reference, result).iloc[0]
        table.append(
            {
                "model": row.model,
                "variable": row.variable,
                **{column: getattr(result, column) for column in ESTIMATE_COLUMNS},
                "difference": difference["estimate"],
                "percent": 100 * difference["estimate"] / reference.estimate if reference.estimate else np.nan,
                "difference_lower": difference["lower"],
                "difference_upper": difference["upper"],
            }
        )
    return pd.DataFrame(table)
