"""Choose the patients of a model's average, and warn of choices that would mislead in silence."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.age_standard import BAND
from fasthaz._cohort.conditions import Condition, compared_values, require_row_by_row, selection
from fasthaz._cohort.patients import Patients, complete_cases
from fasthaz._cohort.status import codes_behind
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.cells import distinct, is_text
from fasthaz._files.changes import change_sentences
from fasthaz._files.columns import fold, label_of, matching_columns, name_key
from fasthaz._notes import Listing, Note, Personal, quoted
from fasthaz._parts import Parts

_SAMPLE_ROWS = 50_000


def usable(parts: Parts[Patients], variables: Sequence[str], where: Condition | None = None) -> Parts[Patients]:
    """Keep the patients who meet `where` and have every variable, and count any who lack one in a warning."""
    if where is not None:
        if not parts.local:
            require_row_by_row(where)
        parts = parts.derive(lambda patients: patients.take(selection(patients.frame, where)))
    complete = parts.derive(complete_cases, variables)
    for note in change_sentences(complete.total(operator.itemgetter(1))):
        warn(note)
    parts = complete.derive(operator.itemgetter(0))
    if not parts.total(lambda patients: patients.frequency.sum()):
        raise DataError("No patient is left to average over. Check where= and data=.")
    return parts


def membership_column(scenario: str) -> str:
    """Name the column that marks the patients of a scenario."""
    return f"is in the scenario {scenario}"


def _marked(patients: Patients, conditions: Mapping[str, Condition]) -> Patients:
    frame = patients.frame.copy(deep=False)
    for name, condition in conditions.items():
        try:
            frame[membership_column(name)] = selection(patients.frame, condition)
        except DataError as error:
            raise DataError(f"In the scenario {name!r}: {error}") from None
    return replace(patients, frame=frame)


def with_memberships(parts: Parts[Patients], conditions: Mapping[str, Condition]) -> Parts[Patients]:
    """Add a column for each scenario's condition. This comes before any row is left out, so that a mask still fits."""
    if not conditions:
        return parts
    if not parts.local:
        for condition in conditions.values():
            require_row_by_row(condition)
    return parts.derive(_marked, conditions)


def _text_levels(patients: Patients, name: str) -> list[object] | None:
    column = patients.frame[name]
    return distinct(column)[1] if is_text(column) else None


def _codes_of_levels(patients: Patients, name: str) -> set[str]:
    behind = codes_behind(patients.frame, name)
    return {behind[fold(level)] for level in _text_levels(patients, name) or () if fold(level) in behind}


def _warn_of_text_for_numbers(parts: Parts[Patients], name: str, values: list[object]) -> None:
    holds_dates = parts.gather(lambda patients: patients.frame[name].dtype.kind in "mM")[0]
    for value in values:
        if isinstance(value, str) and not holds_dates:
            warn(
                Note(
                    "text_for_number",
                    "where= compares {name!r} with the text {value!r}, but it holds numbers. Give a number.",
                    name=name,
                    value=value,
                )
            )


def warn_of_unknown_levels(parts: Parts[Patients], where: Condition | None) -> None:
    """Warn if a condition compares a column with a value that it cannot hold, such as a misspelt level."""
    for name, values in compared_values(where).items():
        if not values or not all(parts.gather(lambda patients, name: name in patients.frame, name)):
            continue
        pieces = parts.gather(_text_levels, name)
        if pieces[0] is None:
            _warn_of_text_for_numbers(parts, name, values)
            continue
        known = list(dict.fromkeys(level for piece in pieces for level in piece or ()))
        codes = set().union(*parts.gather(_codes_of_levels, name))
        for value in values:
            is_code = not isinstance(value, str) and label_of(value) in codes
            if not is_code and value not in known and fold(label_of(value)) not in map(fold, known):
                warn(
                    Note(
                        "unknown_level",
                        "where= names {value}, which no row of {name!r} has. {choices}",
                        value=repr(value),
                        name=name,
                        choices=Personal(suggestion(value, known)),
                    )
                )


def _sample(patients: Patients) -> pd.DataFrame:
    return patients.frame.iloc[:: 1 + 2 * (len(patients) // _SAMPLE_ROWS)]  # An odd step, as rows may alternate.


def _columns_of(frame: pd.DataFrame, variables: Sequence[str]) -> list[pd.Series]:
    """Return the columns of those variables that the frame has. New patients may lack one that scenarios set."""
    return [frame[name] for variable in variables for name in matching_columns(frame, variable)[:1]]


def _is_grouping_of(column: pd.Series, variable: pd.Series) -> bool:
    """Tell whether `column` only groups the values of `variable`, as age bands group ages."""
    codes = pd.factorize(column)[0]
    if is_text(variable):
        return bool(pd.Series(codes).groupby(pd.factorize(variable)[0]).nunique().max() <= 1)
    ranges = variable.groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy(float)
    return bool(np.all(ranges[1:, 0] > ranges[:-1, 1]))


def outside_columns(parts: Parts[Patients], names: Sequence[str], variables: Sequence[str]) -> list[str]:
    """List the `names` that are neither among `variables` nor a grouping of one of them."""

    def is_outside(patients: Patients, name: str) -> bool:
        frame = _sample(patients)
        found = _columns_of(frame, [name])
        if not found or found[0].nunique() < 2:
            return False
        return not any(_is_grouping_of(found[0], variable) for variable in _columns_of(frame, variables))

    known = set(map(name_key, variables))
    others = [name for name in dict.fromkeys(names) if name_key(name) not in known]
    return [name for name in others if any(parts.gather(is_outside, name))]


def warn_of_outside_columns(parts: Parts[Patients], names: Sequence[str], variables: Sequence[str]) -> None:
    """Warn of groups that are formed by a column that the model does not use."""
    outside = outside_columns(parts, names, variables)
    if outside:
        warn(
            Note(
                "outside_model",
                "The model does not use {columns}, so those groups differ only in their mix of its covariates: this is "
                "not their own survival. Add it to the formula, or estimate without a model.",
                columns=Listing(list(map(quoted, outside))),
            )
        )


def warn_if_age_is_unused(parts: Parts[Patients], variables: Sequence[str]) -> None:
    """Warn if no covariate follows age, because standardising moves a model's survival only through one that does."""

    def follows_age(patients: Patients) -> bool:
        frame = _sample(patients)
        bands = frame[BAND]
        total_variance = bands.var(ddof=0)
        for column in _columns_of(frame, variables):
            # A number is cut into tenths.
            codes = pd.factorize(column)[0] if is_text(column) else column.rank(pct=True).to_numpy() // 0.1
            explained_variance = bands.groupby(codes).transform("mean").var(ddof=0)
            if explained_variance > total_variance / 3:
                return True
        return not total_variance > 0

    if not any(parts.gather(follows_age)):
        warn(
            Note(
                "age_unused",
                "The model does not use age, so standardising it for age does little. Add age to the formula.",
            )
        )
