"""Learn from the fitted rows what an atom needs: the states of its transforms, and its levels or its width."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.cells import readings
from fasthaz._files.columns import find_column, fold, label_of, refuse_rows, sort_labels
from fasthaz._formula.atoms import codes_and_labels, match_labels, value_of
from fasthaz._formula.expression import States, columns_in, expression
from fasthaz._formula.factors import MOST_LEVELS, Factor
from fasthaz._formula.terms import Atom
from fasthaz._formula.transforms import STATEFUL
from fasthaz._notes import Note, quoted_levels
from fasthaz._parts import Array, Parts, Sample

_MOST_NUMBERS_AS_LEVELS = 12  # Text with more levels than this, most of them numbers, was meant as numbers.


def _argument_sample(patients: Patients, atom: Atom, argument: ast.expr, states: States) -> Sample:
    """Evaluate the column from which a transform learns."""
    values = expression(*atom).evaluate(patients.frame, states, argument)
    if getattr(values, "dtype", np.dtype(object)).kind not in "biuf" or np.ndim(values) != 1:
        raise DataError(f"The formula's term {atom[0]!r} needs one numeric column. Check what it is given.")
    numbers = np.asarray(values, float)
    refuse_rows(patients.frame, ~np.isfinite(numbers), f"{atom[0]!r} is not finite", "Mend or remove those rows.")
    if patients.later is None:
        return numbers, patients.weights
    is_new = patients.is_first | (numbers != np.roll(numbers, 1))  # A patient counts once for each value in turn.
    return numbers[is_new], None if patients.weights is None else patients.weights[is_new]


def learn_states(atom: Atom, parts: Parts[Patients], states: dict[str, Any]) -> None:
    """Add to `states` what each transform in an atom learns, from the innermost outwards."""
    whole = expression(*atom)
    for key, name, call in whole.stateful_calls:
        other_columns = [column for option in (*call.args[1:], *call.keywords) for column in columns_in(option)]
        if other_columns:
            raise DataError(
                f"{name}() takes one column, then fixed numbers, but {key} also names {other_columns[0]!r}. Change it."
            )
        arguments = [whole.evaluate(pd.DataFrame(), states, node) for node in call.args[1:]]
        options = {str(word.arg): whole.evaluate(pd.DataFrame(), states, word.value) for word in call.keywords}
        try:
            with np.errstate(all="ignore"):
                values = parts.derive(_argument_sample, atom, call.args[0], dict(states))
                states[key] = STATEFUL[name].learn(values, *arguments, **options)
        except DataError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise DataError(f"{key} was given an argument it does not take ({error}). Check its name.") from None


@dataclass(frozen=True)
class _FactorSummary:
    """What one piece of the data shows of a factor."""

    deaths: dict[str, float]  # For each level that it has.
    order: list[str] | None  # Of the levels, if the column or the formula declares one.
    reference: object
    warning: Note | None


def _require_row_by_row(atom: Atom, value: Factor | Array, frame: pd.DataFrame, states: States) -> None:
    """Refuse a term such as `age - age.mean()`, which would silently change its meaning in a prediction."""
    rows = {0, len(frame) // 2, len(frame) - 1} if len(frame) else set()
    for row in rows:
        try:
            alone = value_of(atom, frame.iloc[[row]], states)
        except DataError:
            alone = np.full((1, 1), np.nan)
        if isinstance(value, Factor):
            same = isinstance(alone, Factor) and label_of(alone.values.iloc[0]) == label_of(value.values.iloc[row])
        else:
            same = not isinstance(alone, Factor) and np.allclose(alone[0], value[row], rtol=1e-9, atol=0)
        if not same:
            raise DataError(
                f"The formula's term {atom[0]!r} depends on other rows, so it would mean something else in a "
                "prediction. Use center() or scale(), or add it to the data as a column."
            )


def _summarise(patients: Patients, atom: Atom, states: States) -> _FactorSummary | int:
    """Summarise an atom in one piece of the data if it is a factor, and otherwise count its columns."""
    text, is_name = atom
    frame = patients.frame
    if is_name and frame[find_column(frame, text, "The formula")].dtype.kind in "biuf":
        return 1  # Its values are checked when they are built.
    value = value_of(atom, frame, states)
    if expression(*atom).unknown_code():
        _require_row_by_row(atom, value, frame, states)
    if not isinstance(value, Factor):
        return int(value.shape[1])

    codes, labels = codes_and_labels(value.values)
    if codes.min(initial=0) < 0:
        refuse_rows(frame, codes < 0, f"{text!r} has no level", "Make its breaks or levels cover them.")
    by_status = np.bincount(codes * np.intp(2) + (patients.event > 0), minlength=2 * len(labels)).reshape(-1, 2)
    deaths: dict[str, float] = {}
    for label, (survived, died) in zip(labels, by_status.tolist(), strict=False):
        if survived + died:
            deaths[label] = deaths.get(label, 0) + died
    order = labels if isinstance(value.values.dtype, pd.CategoricalDtype) else None
    if value.levels is not None:
        declared = [label_of(level) for level in value.levels]
        order = [labels[k] if k >= 0 else own for own, k in zip(declared, match_labels(declared, labels), strict=True)]
    return _FactorSummary(deaths, order, value.reference, value.warning)


def _require_usable_levels(atom: Atom, labels: list[str]) -> None:
    name, is_name = atom
    if is_name and len(labels) > _MOST_NUMBERS_AS_LEVELS:
        words = [label for label in labels if not readings(label)]
        if len(words) < len(labels) / 4:
            template = "{name!r} holds numbers as text{exceptions}. Make it numeric, or write C({name}) for a factor."
            exceptions = Note("exceptions", ", but for {words}", words=quoted_levels(name, words)) if words else ""
            raise DataError(Note("numbers_as_text", template, name=name, exceptions=exceptions))
    if len(labels) > MOST_LEVELS:
        raise DataError(f"{name!r} has more than {MOST_LEVELS} levels, the limit for a factor. Merge levels.")
    if len(labels) < 2:
        template = "{name!r} has only the level {level} in these rows. Take it out of the formula."
        raise DataError(Note("one_level", template, name=name, level=quoted_levels(name, labels)))


def _deaths_by_level(atom: Atom, summaries: list[_FactorSummary]) -> dict[str, float]:
    """Add up the pieces' deaths by level, and put the levels in order with the reference first."""
    name = atom[0]
    deaths: dict[str, float] = {}
    spellings: dict[str, str] = {}  # Partitions may write one label in different letter cases.
    for summary in summaries:
        for spelling, count in summary.deaths.items():
            label = spellings.setdefault(fold(spelling), spelling)
            deaths[label] = deaths.get(label, 0) + count
    _require_usable_levels(atom, list(deaths))

    order = summaries[0].order
    if order is None or any(summary.order != order for summary in summaries):
        order = sort_labels(deaths)
    unlisted = sorted(set(deaths) - set(order))
    if unlisted:
        template = "The levels= of {name!r} leave out {levels}. List every level."
        raise DataError(Note("unlisted_levels", template, name=name, levels=quoted_levels(name, unlisted)))
    levels = [label for label in dict.fromkeys(order) if label in deaths]

    reference = summaries[0].reference
    if reference is not None:
        place = match_labels([label_of(reference)], levels)[0]
        if place < 0:
            raise DataError(f"The reference level {reference!r} is not in {name!r}. {suggestion(reference, levels)}")
        levels.insert(0, levels.pop(place))
    return {label: deaths[label] for label in levels}


def levels_or_width(atom: Atom, parts: Parts[Patients], states: States) -> dict[str, float] | int:
    """Return a factor's deaths by level, with the reference level first; or a numeric atom's number of columns."""
    summaries = parts.gather(_summarise, atom, states)
    if isinstance(summaries[0], int):
        return summaries[0]
    factors = [summary for summary in summaries if isinstance(summary, _FactorSummary)]
    for warning in {summary.warning for summary in factors if summary.warning}:
        warn(Note(warning.code, "In {term}, {warning}", term=atom[0], warning=warning))
    return _deaths_by_level(atom, factors)
