"""Find each patient's stratum in a life table."""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from fasthaz._cohort.findings import Findings
from fasthaz._cohort.impossible import refuse_impossible
from fasthaz._cohort.options import Options, Recoding
from fasthaz._cohort.status import spellings, with_counts, words_of
from fasthaz._errors import DataError, listing, suggestion
from fasthaz._files.cells import distinct, is_missing, missing_rows, tally
from fasthaz._files.columns import (
    code_key,
    fail_rows,
    find_column,
    fold,
    label_of,
    matching_columns,
    name_key,
)
from fasthaz._life_tables.matching import SEX_NAMES, sex_of
from fasthaz._life_tables.table import LifeTable, rates_of
from fasthaz._notes import Note
from fasthaz._parts import Integers

T = TypeVar("T")


def _by_stratum(given: Mapping[str, T], strata: list[str], option: str) -> dict[str, T]:
    """Key `match=` or `recode=` by the life table's own names for its strata."""
    known = {name_key(name): name for name in strata}
    if "sex" in strata:
        known |= dict.fromkeys(SEX_NAMES, "sex")
    for name in given:
        if name_key(name) not in known:
            raise DataError(
                f"{option}= names {name!r}, which is not a stratum of the life table. {suggestion(name, strata)}"
            )
    return {known[name_key(name)]: value for name, value in given.items()}


def _ask_which_sex(frame: pd.DataFrame, column: Hashable, labels: list[str], levels: list[str]) -> NoReturn:
    if sorted(labels) == ["0", "1"] and "0" not in levels:
        forms = "recode={'sex': {0: 'female', 1: 'male'}} or recode={'sex': {0: 'male', 1: 'female'}}"
    else:
        blanks = ", ".join(f"{label!r}: ..." for label in labels[:4])
        forms = f"recode={{'sex': {{{blanks}}}}}"
    raise DataError(
        f"Sex is coded 0/1 in {'the life table' if '0' in levels else repr(column)}, which could mean either sex. The "
        f"patients have {with_counts(frame, column)}, and the table has {listing(levels)}. Look up what each code "
        f"means, and give the table's value for each of the patients': {forms}."
    )


def _occurring(codes: Integers, size: int) -> list[int]:
    """Return the codes that some row has. For a few codes, comparing is quicker than counting."""
    if size > 8:
        return np.flatnonzero(tally(codes, size)).tolist()
    return [code for code in range(size) if (codes == code).any()]


def _keys_of_values(
    frame: pd.DataFrame, column: str, values: list[Any], is_sex: bool, recode: Recoding | None
) -> list[set[str]]:
    """Return, for each of the patients' values, the keys under which to look for it among the table's levels."""
    if recode is not None and not isinstance(recode, Mapping):
        raise DataError("recode= takes a mapping for each stratum, from the patients' values to the table's.")
    mapping = {code_key(old): code_key(new) for old, new in (recode or {}).items()}
    result = []
    for value, keys in zip(values, spellings(frame, column, values), strict=True):
        recoded = {mapping[key] for key in keys if key in mapping}
        if is_sex:  # A label outranks the code behind it: 1 may be labelled Female, in any language.
            keys = {sex_of(" ".join(words_of(value))) or code_key(value)}
        result.append(recoded or keys)
    return result


def _levels_of_patients(
    frame: pd.DataFrame, column: str, stratum: str, levels: list[str], recode: Recoding | None, findings: Findings
) -> Integers:
    """Return each patient's position among the table's `levels` of one stratum."""
    codes, values = distinct(frame[column])
    occurring = _occurring(codes, len(values))
    keys = _keys_of_values(frame, column, values, stratum == "sex", recode)
    if stratum == "sex" and recode is None:
        sex_codes = set[str]().union(*(keys[code] for code in occurring))
        findings.sex_codes |= sex_codes
        if sex_codes and ("0" in sex_codes or "0" in levels):
            _ask_which_sex(frame, column, [label_of(values[code]) for code in occurring], levels)
    if stratum == "sex" and "0" not in levels:
        keys = [{sex_of(key) or key for key in own} for own in keys]

    position = {level: place for place, level in enumerate(levels)}
    lookup = []
    for value, own_keys in zip(values, keys, strict=True):
        if is_missing(value):
            lookup.append(-1)
        elif recode is None and fold(value) in position:
            lookup.append(position[fold(value)])
        else:
            lookup.append(max(position.get(key, -1) for key in own_keys))
    code_type: type[np.signedinteger[Any]] = np.int8 if len(levels) < 127 else np.int64
    found: Integers = np.array([*lookup, -1], code_type).take(codes)
    if found.min(initial=0) < 0:
        remedy = f"The table has {listing(levels, 20)}. Map the values with recode=, or remove those rows."
        if missing_rows(frame[column]).any():
            remedy += " missing='drop' leaves out those with none."
            fail_rows(frame, found < 0, f"{column!r} is missing, or not in the life table,", remedy, frame[column])
        unmatched = [label_of(values[code]) for code in occurring if lookup[code] < 0]
        detail = f"The values with no match are {listing(unmatched, 20)}. "
        refuse_impossible(frame, found < 0, f"{column!r} is not in the life table,", remedy, frame[column], detail)
    findings.matches |= {(stratum, str(column), label_of(values[code]), levels[lookup[code]]) for code in occurring}
    return found


def _column_for(stratum: str, frame: pd.DataFrame, match: Mapping[str, str]) -> str | None:
    aliases = (*SEX_NAMES, "sexAssignedAtBirth") if stratum == "sex" else [stratum]  # NAACCR's name since 2026.
    return match.get(stratum) or next((alias for alias in aliases if matching_columns(frame, alias)), None)


def stratum_columns(table: LifeTable, frame: pd.DataFrame, options: Options) -> list[str]:
    """Name the patients' columns that the life table's strata are matched to."""
    strata = list(rates_of(table).combinations.columns)
    match = _by_stratum(options.match, strata, "match")
    names = (_column_for(stratum, frame, match) for stratum in strata)
    return [name for name in names if name is not None]


def _has_both_sexes(frame: pd.DataFrame) -> bool:
    names = matching_columns(frame, _column_for("sex", frame, {}) or "sex")
    return bool(names) and frame[names[0]].nunique() > 1


def _require_one_level(stratum: str, levels: list[str]) -> None:
    """Refuse a stratum for which the patients have no column, unless the table has only one level of it."""
    if len(levels) > 1:
        raise DataError(
            f"The life table is by {stratum!r} ({listing(levels)}), and the patients have no such column. Name "
            f"theirs, as in match={{'{stratum}': 'their_column'}}, or keep one level, as in "
            f"life_table.select({stratum}={levels[0]!r}) or --select {stratum}={levels[0]}."
        )


def match_strata(table: LifeTable, frame: pd.DataFrame, options: Options, findings: Findings) -> Integers:
    """Return each patient's position among the life table's combinations of strata."""
    combinations = rates_of(table).combinations
    strata = list(combinations.columns)
    match = _by_stratum(options.match, strata, "match")
    recode = _by_stratum(options.recode, strata, "recode")
    if "sex" not in strata and _has_both_sexes(frame):
        what = Note("table_not_by_sex", "given the same rates whatever their sex, as the life table is not by sex")
        findings.surprises[what] += len(frame)

    # Both number the combinations of the strata that have been matched so far.
    of_patients = np.zeros(len(frame), np.int64)
    of_table = np.zeros(len(combinations), np.int64)
    columns: list[str] = []
    for stratum in strata:
        table_codes, levels = distinct(combinations[stratum])
        name = _column_for(stratum, frame, match)
        if name is None:
            _require_one_level(stratum, levels)
            if stratum == "sex":
                what = Note("table_of_one_sex", "given the rates for {sex}s, the life table's only sex", sex=levels[0])
                findings.surprises[what] += len(frame)
            continue
        columns.append(find_column(frame, name, "match="))
        patient_codes = _levels_of_patients(frame, columns[-1], stratum, levels, recode.get(stratum), findings)
        # Renumbering after each stratum keeps the lookup no larger than the table.
        of_table, pairs = pd.factorize(of_table * len(levels) + table_codes)
        lookup = np.full((pairs.max() // len(levels) + 1) * len(levels), -1)
        lookup[pairs] = np.arange(len(pairs))
        of_patients = lookup.take(patient_codes if len(columns) == 1 else of_patients * len(levels) + patient_codes)
        if of_patients.min(initial=0) < 0:
            example = frame[columns][of_patients < 0].head(1).to_dict("records")[0]
            remedy = f"The first is {example}. Add it to the table, or remove those rows."
            problem = f"The life table lacks the combination of {listing(columns)}"
            refuse_impossible(frame, of_patients < 0, problem, remedy)
    return of_patients
