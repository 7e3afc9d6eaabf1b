"""Turn cells of text into numbers and labels. The work is done once for each distinct spelling."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.changes import Changes as Changes
from fasthaz._files.columns import fold, label_of, refuse_rows, sort_labels, trim
from fasthaz._notes import Level, Note, quoted_level
from fasthaz._parts import Array, Integers

# "None" and "Unknown" are not here: in a registry they are levels.
MISSING = (
    *("", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"),  # A spreadsheet's errors.
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's kinds of missing.
)
_MISSING = {fold(text) for text in MISSING}
_NUMBER = re.compile(r"([+-]?[\d.,' ]*\d[.,]?(?:e[+-]?\d+)?) ?(\+?) ?(?:years?|yrs?)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{2,3}})*[{mark}' ]\d{{3}}") for mark in ",."}
ALL_MISSING = Note("all_missing", "with every value missing, skipped")
EXACT_BELOW = 2**53  # Larger whole numbers, which are identifiers, lose digits as floats.


@dataclass(frozen=True)
class Unreadable:
    """Stands in a cell whose value cannot be trusted, so that a file is refused only if that column is used."""

    shown: str
    reason: str

    def __repr__(self) -> str:
        return f"<{self.shown}?>"


def _digits(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(fold(text).replace("−", "-").replace("’", "'")) if len(text) < 60 else None


def _read_as(digits: str, decimal: str) -> float | None:
    grouping = "," if decimal == "." else "."
    whole, mark, rest = digits.partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = re.sub(r"[^\d+-]", "", whole)
    try:
        return float(f"{whole}.{rest}" if mark else whole) if grouping not in whole + rest else None
    except ValueError:
        return None


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    match = _digits(text)
    found = {mark: _read_as(match[1], mark) for mark in ".,"} if match else {}
    return {mark: value for mark, value in found.items() if value is not None}


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that the texts prove, if they prove one. 1,234 and 1.234 prove nothing."""
    votes = Counter(next(iter(found)) for found in map(readings, texts) if len(found) == 1)
    return votes.most_common(1)[0][0] if votes else None


def is_missing(value: object) -> bool:
    return fold(value) in _MISSING if isinstance(value, str) else bool(pd.isna(value))


def _parse(values: list[Any], decimal: str | None) -> Array:
    """NaN for a missing cell, and infinity for one that is not a number or could be either of two."""
    decimal = decimal or decimal_mark(value for value in values if isinstance(value, str))

    def one(value: Any) -> float:
        if is_missing(value):
            return np.nan
        if not isinstance(value, str):
            return float(value) if isinstance(value, int | float | np.number) or hasattr(value, "as_tuple") else np.inf
        found = readings(value)
        if decimal in found or (decimal is None and "," not in value and "." in found):
            return found[decimal or "."]
        return next(iter(found.values())) if len(set(found.values())) == 1 else np.inf

    return np.array([one(value) for value in values], float)


def distinct(column: pd.Series) -> tuple[Integers, list[Any]]:
    """Each row's number among the distinct values, −1 if missing, and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    is_arrow = getattr(column.dtype, "storage", "").startswith("pyarrow")
    if len(column) > 50_000 and is_arrow and (found := _few_strings(column)):
        return found
    codes, values = pd.factorize(column)
    if column.dtype == object and (bad := next((v for v in values if isinstance(v, Unreadable)), None)):
        raise DataError(f"{column.name!r} {bad.reason}")
    return codes, values.tolist()


def _few_strings(column: pd.Series) -> tuple[Integers, list[Any]] | None:
    """For Arrow strings: guess the labels from a sample, and leave to pandas only the rows that match none."""
    import pyarrow as pa

    from fasthaz_kernels.labels import MOST_LABELS, match_labels

    strings = column.array.__arrow_array__()
    if strings.type not in (pa.string(), pa.large_string()):
        return None
    labels = strings.chunk(0)[:1000].unique().drop_null().to_pylist()
    if len(labels) > MOST_LABELS:
        return None
    codes, first = np.empty(len(column), np.int8), 0
    width = np.int32 if strings.type == pa.string() else np.int64
    for chunk in filter(len, strings.chunks):
        _, offsets, text = chunk.buffers()
        ends = np.frombuffer(offsets, width)[chunk.offset :][: len(chunk) + 1]
        own, first = codes[first : first + len(chunk)], first + len(chunk)
        match_labels(ends.astype(np.int64, copy=False), np.frombuffer(text or b"", np.uint8), labels, own)
        if chunk.null_count:
            own[chunk.is_null().to_numpy(zero_copy_only=False)] = -1
    if codes.min() >= 0:
        return codes, labels
    rest, wider = np.flatnonzero(codes < 0), codes.astype(np.int64)
    more_codes, more = pd.factorize(column.iloc[rest])
    wider[rest] = np.where(more_codes < 0, -1, more_codes + len(labels))
    return wider, labels + more.tolist()


def tally(codes: Integers, size: int) -> Integers:
    return np.bincount(codes + np.intp(1), minlength=size + 1)[1:]


def _count_open_ended(name: Hashable, codes: Integers, values: list[Any], changes: Changes) -> None:
    for k, value in enumerate(values):
        if isinstance(value, str) and "+" in value[1:] and (match := _digits(value)) and match[2]:
            what = Note(
                "open_ended",
                "had {name} {written}, read as {number}",
                name=str(name),
                written=quoted_level(name, trim(value)),
                number=Level(str(name), trim(value), match[1]),
            )
            changes[what] += int(np.count_nonzero(codes == k))


def as_numbers(frame: pd.DataFrame, name: Hashable, changes: Changes) -> Array:
    """A column as floats, NaN where it is missing. Anything else that is not a number is an error."""
    column = frame[name]
    if column.dtype.kind in "biuf":
        plain = isinstance(column.dtype, np.dtype)
        numbers = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
        return np.ascontiguousarray(numbers, float)
    if column.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates or durations where numbers are expected. Dates go in diagnosis= and exit=."
        )
    codes, values = distinct(column)
    numbers = np.append(_parse(values, None), np.nan)[codes]
    remedy = 'Mend those cells. If the doubt is whether a comma marks decimals, read the file with decimal="," or ".".'
    refuse_rows(frame, np.isinf(numbers), f"{name!r} is not a number", remedy, column)
    _count_open_ended(name, codes, values, changes)
    return np.asarray(numbers)


def as_labels(column: pd.Series, changes: Changes, keep_order: bool = True) -> pd.Series:
    """A categorical in which spellings that differ only in case or spacing are one level, under the commonest."""
    codes, values = distinct(column)
    labels = [trim(label_of(value)) for value in values]
    spellings: dict[str, list[int]] = {}
    for k, label in enumerate(labels):
        if not is_missing(label):
            spellings.setdefault(fold(label), []).append(k)
    counts = tally(codes, len(labels)) if any(len(group) > 1 for group in spellings.values()) else np.ones(len(labels))
    chosen = {key: labels[max(group, key=lambda k: (counts[k], labels[k]))] for key, group in spellings.items()}
    for key, group in spellings.items():
        if respelt := sum(counts[k] for k in group if labels[k] != chosen[key]):
            level = quoted_level(column.name, chosen[key])
            what = Note("letter_case", "had {name} {level} in another letter case", name=str(column.name), level=level)
            changes[what] += int(respelt)
    declared = keep_order and isinstance(column.dtype, pd.CategoricalDtype)
    levels = list(chosen.values()) if declared else sort_labels(chosen.values())
    position = {fold(level): k for k, level in enumerate(levels)}
    width: type[np.integer[Any]] = np.int8 if len(levels) < 127 else np.int32
    lookup = np.array([*(position.get(fold(label), -1) for label in labels), -1], width)
    labelled = pd.Categorical.from_codes(lookup[codes], pd.Index(levels), validate=False)
    return pd.Series(labelled, column.index, name=column.name)


def has_label(column: pd.Series, label: str) -> pd.Series:
    """Which rows hold `label`, in any letter case; or its number, as a file with only "01" and "02" is read."""
    column = pd.Series(column)
    if column.dtype.kind in "mM":
        return column == label
    codes, values = distinct(column)
    same = [fold(v) == fold(label) if isinstance(v, str | bool) else v == readings(label).get(".") for v in values]
    return pd.Series(np.array([*same, False])[codes], column.index)


def is_text(column: pd.Series) -> bool:
    return bool(column.dtype.kind not in "biufmM")


def interpret(column: pd.Series, decimal: str | None, changes: Changes) -> pd.Series:
    """A file's text column as numbers if every cell is one; as labels if they repeat; otherwise as it is."""
    if column.dtype == object and Unreadable in set(map(type, column)):
        return column
    head = column.iloc[:2000].dropna().unique().tolist()
    maybe_numbers = not np.isinf(_parse(head[:200], decimal)).any()
    if not maybe_numbers and len(head) > 1000:
        return column
    codes, values = distinct(column)
    if maybe_numbers and not np.isinf(numbers := _parse(values, decimal)).any():
        if any(str(values[k]).strip().isdigit() for k in np.flatnonzero(numbers >= EXACT_BELOW)):
            return column.mask(np.append(np.isnan(numbers), True)[codes])
        _count_open_ended(column.name, codes, values, changes)
        return pd.Series(np.append(numbers, np.nan)[codes], column.index, name=column.name)
    return as_labels(column, changes, keep_order=False) if len(values) <= 5000 else column
