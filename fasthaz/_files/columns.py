"""Find columns by name, compare labels, and point at the rows that are at fault."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, listing, suggestion
from fasthaz._notes import Count, Note, Personal, quoted
from fasthaz._parts import Array, Mask


def trim(text: str) -> str:
    """Give text one spelling for each letter and space, and no stray spaces."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def fold(text: object) -> str:
    """Return the form in which labels are compared: trimmed, and in folded letter case."""
    return trim(unicodedata.normalize("NFKC", str(text))).casefold()


def name_key(name: object) -> str:
    """Return the form in which column names are compared, whatever their case and however their words are joined."""
    return re.sub(r"[\s_.\-]+", "", fold(name))


def label_of(value: object) -> str:
    """Return one text for a level, whether a file gave it as 1, 1.0 or "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def code_key(value: object) -> str:
    """Return one text for a code, so that 1, 1.0, "01" and " 1" agree, as do "Dead" and "dead"."""
    text = fold(label_of(value))
    try:
        return label_of(float(text))
    except ValueError:
        return text


def as_list(values: object) -> list[Any]:
    """Accept one value or several. A string is one value."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Sort labels as numbers if they all are, and otherwise alphabetically, whatever their letter case."""
    labels = list(labels)
    try:
        return sorted(labels, key=float)
    except ValueError:
        return sorted(labels, key=lambda label: (fold(label), label))


def matching_columns(frame: pd.DataFrame, name: object) -> list[Any]:
    """Find the columns that `name` may mean. An exact match wins; otherwise letter case and spacing do not count."""
    columns = frame.columns.tolist()
    found = [column for column in columns if column == name]
    for key in (fold, name_key):
        if not found:
            wanted = key(name)
            found = [column for column in columns if key(column) == wanted]
    return found


def find_column(frame: pd.DataFrame, name: object, option: str) -> Any:
    """Find the one column that `name` means. `option` is what named it, for the error."""
    if not isinstance(name, str | int):
        raise DataError(f"{option} takes the name of a column, not a {type(name).__name__}. Add it to the data.")
    found = matching_columns(frame, name)
    if not found:
        raise DataError(f"{option} names {name!r}, which is not a column. {suggestion(name, list(frame.columns))}")
    if len(found) > 1:
        raise DataError(f"{option} names {name!r}, which fits the columns {listing(found)}. Rename all but one.")
    return found[0]


def sample_rows(size: int, most: int = 8000) -> slice:
    """Pick at most `most` evenly spaced rows, for checks that must not slow a large cohort."""
    step = 1 if size <= most else size // most + 1
    if step % 2 == 0:
        step += 1  # Rows may alternate, as the sexes do in a grouped table.
    return slice(None, None, step)


def describe_rows(frame: pd.DataFrame, mask: Mask, values: pd.Series | Array | None = None) -> Note:
    """Count the rows under `mask` and name the first five, each with its entry in `values`.

    Rows of a frame are named by its index. Rows of a file are numbered from 1, below the header.
    """
    rows = np.flatnonzero(mask)
    first = rows[:5]
    is_from_file = frame.attrs.get("from_file") and frame.index.dtype.kind == "i"
    names = [str(label + 1 if is_from_file else label) for label in frame.index[first]]
    if values is not None:
        shown = values.iloc[first] if isinstance(values, pd.Series) else values[first]
        texts = (f"{value:.10g}" if isinstance(value, float) else quoted(value) for value in shown.tolist())
        names = [f"{name} ({text})" for name, text in zip(names, texts, strict=True)]
    if len(rows) > len(first):
        names.append("...")
    which = Personal(f"{'data row' if is_from_file else 'index'} {', '.join(names)}")
    return Note("rows", "{rows}: {which}", rows=Count(len(rows), "row"), which=which)


def fail_rows(
    frame: pd.DataFrame, mask: Mask, problem: str, remedy: str, values: pd.Series | Array | None = None
) -> NoReturn:
    """Raise an error that states a problem, names the rows under `mask` that have it, and gives the remedy."""
    rows = describe_rows(frame, mask, values)
    raise DataError(Note("refused_rows", "{problem} in {rows}. {remedy}", problem=problem, rows=rows, remedy=remedy))


def refuse_rows(
    frame: pd.DataFrame, mask: Mask, problem: str, remedy: str, values: pd.Series | Array | None = None
) -> None:
    """Raise the error of `fail_rows` if there is any row under `mask`."""
    if mask.any():
        fail_rows(frame, mask, problem, remedy, values)
