"""`impute`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import DataError, positive_number, require_within_limit, suggestion, warn, whole_number
from fasthaz._files.columns import as_list, code_key, find_column, name_key
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._formula.outcome import outcome_notes
from fasthaz._formula.terms import parse, variables_of, written
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.registry import Baseline, specify
from fasthaz._imputation.chain import Chain, Odds, Run, filled_at_random
from fasthaz._imputation.imputed import Imputed
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._progress import progress_bar

_MOST_DRAWS, _MOST_ROUNDS, _FEW = 1000, 1000, 20


def impute(
    cohort: Cohort,
    formula: str,
    *,
    draws: int = 20,
    seed: int | None = None,
    missing: Mapping[str, object] | None = None,
    auxiliary: str | Sequence[str] | None = None,
    odds: Mapping[str, Mapping[object, float]] | None = None,
    baseline: Baseline = "smooth",
    structure: str | None = None,
    rounds: int | None = None,
    progress: bool = False,
) -> Imputed:
    """Draw the missing covariates several times over, from an excess hazard model and each patient's own outcome.

    It assumes that among patients with the same outcome and the same known covariates, those who lack a value are
    like those who have one. The data cannot show whether that is so: try `odds`.

    Args:
        formula: Every covariate that the analyses will use. All those with missing values are imputed.
        draws: The number of imputations.
        seed: Gives the same imputations each time, on any number of threads.
        missing: The labels or codes that mean missing, as blanks do: {"stage": "Unknown", "size": [998, 999]}.
        auxiliary: More columns that predict a missing value, or its being missing. `Imputed.fit` leaves them out.
        odds: For a sensitivity analysis. {"stage": {"Distant": 2}} doubles the odds of that level among those who
            lack a stage, against patients like them who have one.
        baseline, structure: Of the hazard model, as in `fit`. By default no effect need be proportional or straight.
        rounds: Of the chain, from one imputation to the next. By default, enough for the share that is missing.
        progress: Show a progress bar.
    """
    draws = whole_number("draws", draws, 2, _MOST_DRAWS)
    rounds = None if rounds is None else whole_number("rounds", rounds, 1, _MOST_ROUNDS)
    random = np.random.default_rng(
        None if seed is None else seed if type(seed) is int and seed >= 0 else whole_number("seed", seed, 0)
    )
    frame, terms = records_of(cohort).parts.whole("Imputation").frame, parse(formula)
    named = set(map(name_key, variables_of(terms)))
    extra = [find_column(frame, name, "auxiliary=") for name in ([] if auxiliary is None else as_list(auxiliary))]
    # They enter the hazard too: to leave them out would assume that they say nothing more of survival.
    added = tuple(((str(name), True),) for name in dict.fromkeys(extra) if name_key(name) not in named)
    asked = specify(written(terms + added) if added else formula, structure, baseline)
    data = Incomplete.of(cohort, asked.variables, _mapping("missing", missing, '{"stage": "Unknown"}'))
    shifts = _odds(data, _mapping("odds", odds, '{"stage": {"Distant": 2}}'))
    if outcome_notes(asked.variables, records_of(cohort).options.columns, list(frame.columns)):
        raise DataError("The follow-up time and status are part of every imputation. Name only covariates.")
    if not data.lacking:
        trace = pd.DataFrame(columns=["round", "variable", "level", "value", "kept"])
        return Imputed(data, Run([{}] * draws, trace, 0, 0), formula, asked, {})
    cells = sum(int(variable.missing.sum()) for variable in data.lacking)
    require_within_limit({"draws": draws, "missing cells": cells}, "Ask for fewer draws.")
    for variable in (variable for variable in data.lacking if variable.counts.sum() < _FEW):
        warn(f"{variable.name!r} is known for fewer than {_FEW} patients, too few to impute it from.")
    if not data.knows_age():
        warn(
            "The imputations are drawn without age. It bears on who lacks a value and on survival, so net survival "
            "can be biased. Add a column of ages with auxiliary=."
        )
    with progress_bar("Imputing", 1 + draws, progress) as advance, one_blas_thread():
        start = filled_at_random(data, random)
        estimate = maximise(ModelFrame(data.completed(start), asked))
        if not estimate.converged:
            warn("The model that imputes has not converged, so its imputations cannot be trusted. Try a simpler one.")
        return Imputed(
            data, Chain(data, estimate, start, random).run(draws, rounds, shifts, advance), formula, asked, shifts
        )


def _mapping(option: str, given: object, example: str) -> Mapping[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{option}={given!r} is not valid. Give it by column, as {example}.")
    return given or {}


def _odds(data: Incomplete, asked: Mapping[str, object]) -> Odds:
    result, lacking = {}, {variable.name: variable for variable in data.lacking}
    for name, factors in asked.items():
        variable = lacking.get(find_column(data.patients.frame, name, "odds="))
        if variable is None or not variable.has_levels:
            why = "is not imputed" if variable is None else "is a number with many values"
            raise DataError(f"odds= names {name!r}, which {why}. Name a variable that has levels and missing values.")
        levels = variable.groups[1]
        places, result[variable.name] = {code_key(level): k for k, level in enumerate(levels)}, np.ones(len(levels))
        for level, factor in _mapping("odds", factors, '{"stage": {"Distant": 2}}').items():
            if code_key(level) not in places:
                raise DataError(f"odds= names {level!r}, which is not a level of {name!r}. {suggestion(level, levels)}")
            if not 1e-6 <= (number := positive_number("odds", factor)) <= 1e6:
                raise DataError(f"odds= multiplies by {factor!r}. Give a factor from a millionth to a million.")
            result[variable.name][places[code_key(level)]] = number
    return result
