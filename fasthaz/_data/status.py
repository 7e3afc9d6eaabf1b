"""Read who died from a column of codes or labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import distinct, is_missing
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
