"""Find each patient's stratum in a life table."""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from fasthaz._cohort.findings import Findings
from fasthaz._cohort.options import Options, Recoding
from fasthaz._cohort.status import spellings, with_counts, words_of
from fasthaz._errors import DataError, listing, suggestion
from fasthaz._files.cells import distinct, is_missing, tally
from fasthaz._files.columns import (
    code_key,
    fail_rows,
    find_column,
    fold,
    label_of,
    matching_columns,
    name_key,
    refuse_rows,
)
from fasthaz._life_tables.matching import SEX_NAMES, sex_of
from fasthaz._life_tables.table import LifeTable, rates_of
from fasthaz._parts import Integers

T = TypeVar("T")


def _by_stratum(given: Mapping[str, T], strata: list[str], option: str) -> dict[str, T]:
    known = {name_key(name): name for name in strata} | (dict.fromkeys(SEX_NAMES, "sex") if "sex" in strata else {})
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
        forms = f"recode={{'sex': {{{', '.join(f'{label!r}: ...' for label in labels[:4])}}}}}"
    raise DataError(
        f"Sex is coded 0/1 in {'the life table' if '0' in levels else repr(column)}, which could mean either sex. The "
        f"patients have {with_counts(frame, column)}, and the table has {listing(levels)}. Look up what each code "
        f"means, and give the table's value for each of the patients': {forms}."
    )


def _levels_of_patients(
    frame: pd.DataFrame, column: str, stratum: str, levels: list[str], recode: Recoding | None, findings: Findings
) -> Integers:
    """Each patient's position among the table's `levels`."""
    codes, values = distinct(frame[column])
    options = spellings(frame, column, values)
    if recode is not None and not isinstance(recode, Mapping):
        raise DataError("recode= takes a mapping for each stratum, from the patients' values to the table's.")
    mapping = {code_key(old): code_key(new) for old, new in (recode or {}).items()}
    recoded = [{mapping[key] for key in keys if key in mapping} for keys in options]
    if stratum == "sex":
        # A label outranks the code behind it: 1 may be labelled Female, in any language.
        options = [{sex_of(" ".join(words_of(value))) or code_key(value)} for value in values]
    occurs = tally(codes, len(values)) > 0 if len(values) > 8 else [(codes == k).any() for k in range(len(values))]
    options = [new or old for new, old in zip(recoded, options, strict=True)]
    if stratum == "sex":
        present = set[str]().union(*(keys for k, keys in enumerate(options) if occurs[k]))
        if recode is None:
            findings.sex_codes |= present
            if present and ("0" in present or "0" in levels):
                _ask_which_sex(frame, column, [label_of(v) for k, v in enumerate(values) if occurs[k]], levels)
        if "0" not in levels:
            options = [{sex_of(key) or key for key in keys} for keys in options]
    position = {level: k for k, level in enumerate(levels)}

    def place(value: object, keys: set[str]) -> int:
        as_spelt = recode is None and fold(value) in position
        return position[fold(value)] if as_spelt else max(position.get(key, -1) for key in keys)

    lookup = [-1 if is_missing(value) else place(value, keys) for value, keys in zip(values, options, strict=True)]
    width: type[np.signedinteger[Any]] = np.int8 if len(levels) < 127 else np.int64
    found: Integers = np.array([*lookup, -1], width).take(codes)
    remedy = f"The table has {listing(levels, 20)}. Map the values with recode=, or remove those rows."
    remedy += " missing='drop' leaves out those with none." * bool(codes.min(initial=0) < 0)
    refuse_rows(frame, found < 0, f"{column!r} is missing, or not in the life table,", remedy, frame[column])
    pairs = {(label_of(value), levels[lookup[k]]) for k, value in enumerate(values) if occurs[k]}
    findings.matches |= {(stratum, str(column), *pair) for pair in pairs}
    return found


def _column_for(stratum: str, frame: pd.DataFrame, match: Mapping[str, str]) -> str | None:
    aliases = (*SEX_NAMES, "sexAssignedAtBirth") if stratum == "sex" else [stratum]  # NAACCR's name since 2026.
    return match.get(stratum) or next((alias for alias in aliases if matching_columns(frame, alias)), None)


def stratum_columns(table: LifeTable, frame: pd.DataFrame, options: Options) -> list[str]:
    strata = list(rates_of(table).combinations.columns)
    match = _by_stratum(options.match, strata, "match")
    return [name for stratum in strata if (name := _column_for(stratum, frame, match)) is not None]


def match_strata(table: LifeTable, frame: pd.DataFrame, options: Options, findings: Findings) -> Integers:
    combinations = rates_of(table).combinations
    strata = list(combinations.columns)
    match, recode = _by_stratum(options.match, strata, "match"), _by_stratum(options.recode, strata, "recode")
    own_sex = next(iter(matching_columns(frame, _column_for("sex", frame, {}) or "sex")), None)
    if "sex" not in strata and own_sex is not None and frame[own_sex].nunique() > 1:
        findings.surprises["given the same rates whatever their sex, as the life table is not by sex"] += len(frame)
    ours, theirs, used = np.zeros(len(frame), np.int64), np.zeros(len(combinations), np.int64), []
    for stratum in strata:
        table_codes, levels = distinct(combinations[stratum])
        name = _column_for(stratum, frame, match)
        if name is None and len(levels) == 1:
            if stratum == "sex":
                findings.surprises[f"given the rates for {levels[0]}s, the life table's only sex"] += len(frame)
            continue
        if name is None:
            raise DataError(
                f"The life table is by {stratum!r} ({listing(levels)}), and the patients have no such column. Name "
                f"theirs, as in match={{'{stratum}': 'their_column'}}, or keep one level, as in "
                f"life_table.select({stratum}={levels[0]!r}) or --select {stratum}={levels[0]}."
            )
        used.append(find_column(frame, name, "match="))
        found = _levels_of_patients(frame, used[-1], stratum, levels, recode.get(stratum), findings)
        # Renumbering after each stratum keeps the lookup no larger than the table.
        theirs, pairs = pd.factorize(theirs * len(levels) + table_codes)
        lookup = np.full((pairs.max() // len(levels) + 1) * len(levels), -1)
        lookup[pairs] = np.arange(len(pairs))
        ours = lookup.take(found if len(used) == 1 else ours * len(levels) + found)
        if ours.min(initial=0) < 0:
            shown = frame[used][ours < 0].head(1).to_dict("records")[0]
            remedy = f"The first is {shown}. Add it to the table, or remove those rows."
            fail_rows(frame, ours < 0, f"The life table lacks the combination of {listing(used)}", remedy)
    return ours
