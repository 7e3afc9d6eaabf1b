"""What each variable adds to a base model's explained variation, and what the full model loses without it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.status import Codes
from fasthaz._errors import DataError, collecting_warnings, suggestion, warn
from fasthaz._files.columns import as_list, name_key
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._formula.terms import parse, variables_of
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.fitted import Fitted
from fasthaz._progress import progress_bar

Variables = str | Sequence[str] | None


class RankingOptions(TypedDict, total=False):
    until: float | None
    censoring: str
    data: Cohort | None
    cause: str | None
    cause_codes: Codes | None
    level: float
    cluster: str | None


def _variables(given: Variables, known: list[str], option: str) -> frozenset[str]:
    """The model's variables that `given` names: as a list, or as a formula."""
    by_key = {name_key(name): name for name in known}
    names = [
        name
        for item in as_list(given)
        for name in ([item] if name_key(item) in by_key else variables_of(parse(item, option)))
    ]
    for name in names:
        if name_key(name) not in by_key:
            raise DataError(f"{option}= names {name!r}, which is not in the model. {suggestion(name, known)}")
    return frozenset(by_key[name_key(name)] for name in names)


def variable_table(
    fitted: Fitted,
    base: Variables,
    variables: Variables | Mapping[str, Variables],
    progress: bool,
    explained: Callable[[Fitted], ExplainedVariation],
) -> pd.DataFrame:
    cohort = fitted.require_cohort("This table refits the model, so it")
    estimate = fitted.estimate
    needed = (*estimate.design.variables, *fitted.rows_need)
    known = estimate.hazard_variables
    full, start = frozenset(known), _variables(base or [], known, "base")
    named = variables if isinstance(variables, Mapping) else {name: name for name in as_list(variables or known)}
    sets = {name: _variables(members, known, "variables") for name, members in named.items()}
    plan = [
        ("base", None, start),
        *(("added", name, start | members) for name, members in sets.items() if members - start),
    ]
    plan += [("full", None, full), *(("removed", name, full - members) for name, members in sets.items())]

    results = {}
    with progress_bar("Fitting and ranking", len({kept for _, _, kept in plan}), progress) as advance:
        results[full] = explained(fitted)
        advance(1)
        for kept in dict.fromkeys(kept for _, _, kept in plan if kept != full):
            with collecting_warnings():
                frame = ModelFrame(cohort, estimate.specification.keeping(kept), estimate.sampling, needed)
                smaller = maximise(frame)
                results[kept] = explained(Fitted(smaller, cohort, frame.parts))
            if not smaller.converged:
                warn(f"The model with {sorted(kept)} has not converged, so its row cannot be trusted.")
            advance(1)

    rows = []
    for change, name, kept in plan:
        result, reference = results[kept], results[start if change == "added" else full].estimate
        difference = {"added": result.estimate - reference, "removed": reference - result.estimate}.get(change, np.nan)
        numbers = {column: getattr(result, column) for column in ("estimate", "std_error", "lower", "upper")}
        percent = 100 * difference / reference if reference else np.nan
        rows.append({"model": change, "variable": name} | numbers | {"difference": difference, "percent": percent})
    return pd.DataFrame(rows)
