"""Check the arguments of `impute`, and build the model that draws the imputations."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._errors import (
    DataError,
    collecting_warnings,
    positive_number,
    require_within_limit,
    suggestion,
    warn,
    whole_number,
)
from fasthaz._files.columns import as_list, code_key, find_column, name_key
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.rounding import with_resolution
from fasthaz._formula.outcome import outcome_notes
from fasthaz._formula.terms import Term, parse, variables_of, written
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.registry import Baseline, specify
from fasthaz._hazards.specification import Specification
from fasthaz._imputation.chain import Chain, Odds, random_start
from fasthaz._imputation.diagnostics import warn_of_weak_data
from fasthaz._imputation.imputed import Imputed
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.sampling import Run, run_chain
from fasthaz._notes import Note

_MAX_DRAWS = 1000
_MAX_ROUNDS = 1000
_FACTOR_OF_A_COLUMN = re.compile(r"(?:C|factor|as\.factor)\((?:`([^`]+)`|([\w.]+))[,)]")
_ODDS_EXAMPLE = '{"stage": {"Distant": 2}}'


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
    like those who have one. The data cannot show whether that is so: try `odds`. It warns if its chain has not mixed,
    or if a variable is never observed in some group. A column that is a recode of an imputed one follows it.

    Parameters
    ----------
    cohort : Cohort
        The patients, in memory.
    formula : str
        Every covariate that the analyses will use. All those with missing values are imputed.
    draws : int
        The number of imputations.
    seed : int, optional
        Gives the same imputations each time, on any number of threads.
    missing : mapping, optional
        The labels or codes that mean missing, as blanks do: {"stage": "Unknown", "size": [998, 999]}.
    auxiliary : str or list of str, optional
        More columns that predict a missing value, or its being missing. `Imputed.fit` leaves them out.
    odds : mapping, optional
        For a sensitivity analysis. {"stage": {"Distant": 2}} doubles the odds of that level among those who lack a
        stage, against patients like them who have one.
    baseline, structure
        Of the hazard model, as in `fit`. By default no effect need be proportional or linear.
    rounds : int, optional
        The rounds of the chain from one imputation to the next. By default there are enough to make the imputations
        nearly independent.
    progress : bool
        Show a progress bar, here and in the pooled estimators.

    Returns
    -------
    Imputed
        The imputations, with methods that pool any analysis over them.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> patients = pd.DataFrame({"stage": ["early", "late"] * 100, "dead": 1})
    >>> patients["time"] = random.exponential(np.where(patients["stage"] == "early", 4, 1))
    >>> patients.loc[:39, "stage"] = None
    >>> cohort = fh.Cohort(patients, time="time", event="dead")
    >>> imputed = fh.impute(cohort, "stage", draws=5, seed=1, baseline="weibull", structure="PH")
    >>> imputed.kaplan_meier([1], by="stage")[["stage", "estimate"]].round(1)
       stage  estimate
    0  early       0.8
    1   late       0.4
    """
    draws = whole_number("draws", draws, 2, _MAX_DRAWS)
    if rounds is not None:
        rounds = whole_number("rounds", rounds, 1, _MAX_ROUNDS)
    if seed is not None and not (type(seed) is int and seed >= 0):
        seed = whole_number("seed", seed, 0)
    records = records_of(cohort)
    frame = records.parts.whole("Imputation").frame
    extra = [str(find_column(frame, name, "auxiliary=")) for name in ([] if auxiliary is None else as_list(auxiliary))]
    specification = specify(_with_auxiliary(formula, extra), structure, baseline)

    with collecting_warnings() as notes:
        unknown = _by_column("missing", missing, '{"stage": "Unknown"}')
        data = Incomplete.of(cohort, specification.variables, _factors(specification), unknown)
        checked_odds = _checked_odds(data, _by_column("odds", odds, _ODDS_EXAMPLE))
        if outcome_notes(specification.variables, records.options.columns, list(frame.columns)):
            raise DataError("The follow-up time and status are part of every imputation. Name only covariates.")
        cells = sum(int(variable.missing.sum()) for variable in data.lacking)
        require_within_limit({"draws": draws, "missing cells": cells}, "Ask for fewer draws.")
        warn_of_weak_data(data)
    for note in notes:  # These come before the chain, which may take long.
        warn(note)
    if not data.drawn:
        run = Run.without_chain(data.with_derived({}), draws)
        return Imputed(data, run, formula, specification, {}, notes, progress)

    terms = _without_redundant_terms(parse(specification.formula), data)
    if terms != parse(specification.formula):
        specification = specify(written(terms), structure, baseline)
    random = np.random.default_rng(seed)
    with collecting_warnings() as notes_of_chain, one_blas_thread():
        run = run_chain(data, _new_chain(data, specification, random), draws, rounds, checked_odds, random, progress)
    for note in notes_of_chain:
        warn(note)
    return Imputed(data, run, formula, specification, checked_odds, [*notes, *notes_of_chain], progress)


def _with_auxiliary(formula: str, auxiliary: Sequence[str]) -> str:
    """Add the auxiliary columns to the hazard. To leave them out would assume that they say nothing of survival."""
    terms = parse(formula)
    named = set(map(name_key, variables_of(terms)))
    added = tuple(((name, True),) for name in dict.fromkeys(auxiliary) if name_key(name) not in named)
    return written(terms + added) if added else formula


def _factors(specification: Specification) -> list[str]:
    """List the columns that the model takes as factors, as C(region) does, even if they hold numbers."""
    terms = [term for part in specification.terms().values() for term in part]
    matches = (_FACTOR_OF_A_COLUMN.match(text) for term in terms for text, is_name in term if not is_name)
    return [match[1] or match[2] for match in matches if match]


def _without_redundant_terms(terms: tuple[Term, ...], data: Incomplete) -> tuple[Term, ...]:
    """Drop the main effect of each derived variable if that of its source already includes it."""
    redundant = set()
    for derivation in data.derivations:
        source = data.variable(derivation.source)
        derived = data.variable(derivation.name)
        if source.is_factor or len(source.values) == 2:
            redundant.add(name_key(derived.name))
        elif not derived.is_factor:
            correlation = np.corrcoef(source.numbers, derived.numbers[derivation.table])[0, 1]
            if abs(correlation) > 1 - 1e-9:
                redundant.add(name_key(derived.name))

    def is_redundant(term: Term) -> bool:
        names = variables_of((term,))
        return len(names) == 1 and name_key(names[0]) in redundant

    return tuple(term for term in terms if not is_redundant(term))


def _new_chain(data: Incomplete, specification: Specification, random: np.random.Generator) -> Chain:
    """Fill in the missing cells at random, fit the hazard to the result, and start a chain there."""
    start = random_start(data, random)
    estimate = maximise(ModelFrame(data.completed(data.with_derived(start)), specification))
    if not estimate.converged:
        template = "The model that imputes has not converged, so its imputations cannot be trusted. Try a simpler one."
        warn(Note("imputation_model_not_converged", template))
    return Chain(data, with_resolution(data.patients.bare(), estimate.resolution), estimate, start)


def _by_column(option: str, given: object, example: str) -> Mapping[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{option}={given!r} is not valid. Give it by column, as {example}.")
    return given or {}


def _checked_odds(data: Incomplete, given: Mapping[str, object]) -> Odds:
    """Turn the argument `odds=` into a factor for each level of each variable that it names."""
    drawn = {variable.name: variable for variable in data.drawn}
    sources = {derivation.name: derivation.source for derivation in data.derivations}
    result = {}
    for name, factors in given.items():
        column = find_column(data.patients.frame, name, "odds=")
        if column in sources:
            raise DataError(f"odds= names {name!r}, which follows {sources[column]!r}. Give the odds of that instead.")
        variable = drawn.get(column)
        if variable is None or not variable.has_levels:
            why = "is not imputed" if variable is None else "is a number with many values"
            raise DataError(f"odds= names {name!r}, which {why}. Name a variable that has levels and missing values.")
        levels = variable.groups[1]
        places = {code_key(level): k for k, level in enumerate(levels)}
        result[variable.name] = np.ones(len(levels))
        for level, factor in _by_column("odds", factors, _ODDS_EXAMPLE).items():
            if code_key(level) not in places:
                raise DataError(f"odds= names {level!r}, which is not a level of {name!r}. {suggestion(level, levels)}")
            number = positive_number("odds", factor)
            if not 1e-6 <= number <= 1e6:
                raise DataError(f"odds= multiplies by {factor!r}. Give a factor from a millionth to a million.")
            result[variable.name][places[code_key(level)]] = number
    return result
