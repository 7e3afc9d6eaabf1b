"""Read who died from a column of codes or labels."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import distinct, is_missing, tally
from fasthaz._data.columns import fail_rows, fold, label_of, refuse_rows
from fasthaz._errors import DataError, listing, suggestion
from fasthaz._parts import Array

_DEAD = {"1", "true", "yes", "y", "dead", "died", "death", "deceased", "event"}
_ALIVE = {"0", "false", "no", "n", "alive", "living", "censored"}


def code_key(value: Any) -> str:
    """One text for a code, so that 1, 1.0, "01" and " 1" agree, as do "Dead" and "dead"."""
    text = fold(label_of(value))
    try:
        return label_of(float(text))
    except ValueError:
        return text


def spellings(frame: pd.DataFrame, name: Any, value: Any) -> set[str]:
    """A value's key, and that of the code behind it in a labelled Stata or SPSS column."""
    behind = frame.attrs.get("codes", {}).get(name, {}).get(fold(label_of(value)))
    return {code_key(value)} | ({code_key(behind)} if behind is not None else set())


def as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def read_status(frame: pd.DataFrame, name: Any, dead: Any, option: str = "dead") -> tuple[Array, set[str]]:
    """1 for a death and 0 otherwise, and the keys of every value seen."""
    column = frame[name]
    if dead is None and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        raw = column.to_numpy()
        if np.count_nonzero(raw == 1) == np.count_nonzero(raw):
            return np.ascontiguousarray(raw, float), set()
    codes, values = distinct(column)
    absent = np.array([*map(is_missing, values), True])[codes]
    refuse_rows(frame, absent, f"The status {name!r} is missing", "Fill it in, or remove those rows.")
    keys = [spellings(frame, name, value) for value in values]
    if dead is not None:
        wanted = {code_key(value) for value in as_list(dead)}
        return np.array([bool(key & wanted) for key in keys], float)[codes], set().union(*keys)

    def meaning(value: Any, key: set[str]) -> float:
        known = {code_key(value)} & (_DEAD | _ALIVE) or key
        return 1.0 if known & _DEAD else 0.0 if known & _ALIVE else np.nan

    status: Array = np.array([meaning(value, key) for value, key in zip(values, keys, strict=True)])[codes]
    if np.isnan(status).any():
        behind = frame.attrs.get("codes", {}).get(name, {})
        shown = [f"{behind[fold(value)]} = {value}" if fold(value) in behind else value for value in values]
        problem = f"The status {name!r} is not binary (0/1 or Alive/Dead)"
        remedy = f"Its values are {listing(sorted(shown, key=str))}. List those of deaths, as in {option}=[1, 2]."
        fail_rows(frame, np.isnan(status), problem, remedy, column)
    return status, set()


def check_codes_seen(name: Any, dead: Any, seen: set[str], option: str = "dead") -> list[str]:
    """A mistyped label would turn deaths into censorings. A number that never occurs only gets a note."""
    absent = [value for value in as_list(dead) if code_key(value) not in seen] if dead is not None else []
    for value in absent:
        if not code_key(value).lstrip("-").isdigit() or len(absent) == len(as_list(dead)):
            raise DataError(f"{option}= names {value!r}, which is not in {name!r}. {suggestion(value, sorted(seen))}")
    return [f"{option}= names {listing(absent)}, which no row of {name!r} has."] if absent else []


Statuses = Counter[tuple[str, bool]]


def count_statuses(column: pd.Series, event: Array) -> Statuses:
    codes, values = distinct(column)
    rows, deaths = tally(codes, len(values)), np.bincount(codes, event, len(values))
    counts: Statuses = Counter()
    for value, count, died in zip(values, rows.tolist(), deaths, strict=True):
        counts[label_of(value), bool(died)] += count
    return +counts


def describe_statuses(counts: Statuses) -> list[str]:
    def kind(title: str, is_death: bool) -> list[str]:
        own = sorted((-count, label) for (label, died), count in counts.items() if died == is_death)
        shown = [f"{label[:60]!r} ({-count:,})" for count, label in own[:10]] + ["..."] * (len(own) > 10)
        return [f"Read as {title}: {', '.join(shown)}"] * bool(own)

    return kind("death", True) + kind("censoring", False)


def check_meanings(name: Any, counts: Statuses, relative: bool) -> list[str]:
    """Warnings where the words say the opposite of how they were read."""

    def words(text: Any) -> set[str]:
        return set(re.findall(r"[a-z]+", fold(text)))

    death, life = {"dead", "died", "death", "deceased"}, {"alive", "living", "censored", "survived"}
    missed = [
        label
        for label, died in counts
        if not died and words(label) & death and not words(label) & {"no", "not", "emigrated", "lost"}
    ]
    living = [label for label, died in counts if died and words(label) & life]
    notes = [f"dead= counts {listing(living)} as death. Check it."] * bool(living)
    if missed and relative:
        notes.append(
            f"{listing(missed)} in {name!r} is read as censoring. Excess mortality needs every death, whatever its "
            "cause: add it to dead=."
        )
    if not counts and words(name) & life and not words(name) & death:
        notes.append(f"1 or yes in {name!r} is read as death, though its name says otherwise. Settle it with dead=.")
    return notes
