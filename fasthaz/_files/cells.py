"""Turn cells of text into numbers and labels. The work is done once for each distinct spelling."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, label_of, refuse_rows, sort_labels, trim
from fasthaz._notes import Level, Note, quoted_level
from fasthaz._parts import Array, Integers, Mask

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
_MOST_LABELS = 5000  # A column of text with more values is not made a categorical.
EXACT_BELOW = 2**53  # Larger whole numbers, which are identifiers, lose digits as floats.


@dataclass(frozen=True)
class Unreadable:
    """This stands in a cell that cannot be trusted, so that a file is refused only if that column is used."""

    shown: str
    reason: str

    def __repr__(self) -> str:
        return f"<{self.shown}?>"


def _match_number(text: str) -> re.Match[str] | None:
    """Match a number's digits, and the plus sign of an open group such as "85+ years"."""
    if len(text) >= 60:
        return None
    return _NUMBER.fullmatch(fold(text).replace("−", "-").replace("’", "'"))


def _read_with_mark(digits: str, decimal: str) -> float | None:
    """Read digits under one decimal mark. The other mark may only group thousands."""
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = digits.partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = re.sub(r"[^\d+-]", "", whole)
    if grouping in whole + fraction:
        return None
    try:
        return float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return None


def readings(text: str) -> dict[str, float]:
    """Return the number that `text` is under each decimal mark that fits it."""
    match = _match_number(text)
    if match is None:
        return {}
    numbers = {mark: _read_with_mark(match[1], mark) for mark in ".,"}
    return {mark: number for mark, number in numbers.items() if number is not None}


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that the texts prove, if they prove one. 1,234 and 1.234 prove nothing."""
    votes = Counter(next(iter(numbers)) for numbers in map(readings, texts) if len(numbers) == 1)
    return votes.most_common(1)[0][0] if votes else None


def is_missing(value: object) -> bool:
    """Tell whether a cell is empty, or holds one of the usual marks for a missing value."""
    return fold(value) in _MISSING if isinstance(value, str) else bool(pd.isna(value))


def _parse_cell(value: Any, decimal: str | None) -> float:
    if is_missing(value):
        return np.nan
    if not isinstance(value, str):
        return float(value) if isinstance(value, int | float | np.number | Decimal) else np.inf
    numbers = readings(value)
    if decimal is None and "," not in value:
        decimal = "."
    if decimal in numbers:
        return numbers[decimal]
    return next(iter(numbers.values())) if len(set(numbers.values())) == 1 else np.inf


def _parse(values: list[Any], decimal: str | None) -> Array:
    """Read cells as numbers: NaN for a missing one, and infinity for one that is no number or could be two."""
    decimal = decimal or decimal_mark(value for value in values if isinstance(value, str))
    return np.array([_parse_cell(value, decimal) for value in values], float)


def distinct(column: pd.Series) -> tuple[Integers, list[Any]]:
    """Return each row's position among the column's distinct values (−1 if it is missing), and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    is_arrow = getattr(column.dtype, "storage", "").startswith("pyarrow")
    if len(column) > 50_000 and is_arrow and (found := _distinct_arrow_strings(column)):
        return found
    codes, values = pd.factorize(column)
    if column.dtype == object:
        for value in values:
            if isinstance(value, Unreadable):
                raise DataError(f"{column.name!r} {value.reason}")
    return codes, values.tolist()


def _distinct_arrow_strings(column: pd.Series) -> tuple[Integers, list[Any]] | None:
    """Guess a few labels from a sample, match them in a kernel, and leave to pandas only the rows that match none."""
    import pyarrow as pa

    from fasthaz_kernels.labels import MOST_LABELS, match_labels

    strings = column.array.__arrow_array__()
    if strings.type not in (pa.string(), pa.large_string()):
        return None
    labels = strings.chunk(0)[:1000].unique().drop_null().to_pylist()
    if len(labels) > MOST_LABELS:
        return None
    codes = np.empty(len(column), np.int8)
    offset_type = np.int32 if strings.type == pa.string() else np.int64
    first_row = 0
    for chunk in filter(len, strings.chunks):
        _, offsets, text = chunk.buffers()
        ends = np.frombuffer(offsets, offset_type)[chunk.offset :][: len(chunk) + 1]
        chunk_codes = codes[first_row : first_row + len(chunk)]
        match_labels(ends.astype(np.int64, copy=False), np.frombuffer(text or b"", np.uint8), labels, chunk_codes)
        if chunk.null_count:
            chunk_codes[chunk.is_null().to_numpy(zero_copy_only=False)] = -1
        first_row += len(chunk)
    if codes.min() >= 0:
        return codes, labels
    unmatched = np.flatnonzero(codes < 0)
    further_codes, further_labels = pd.factorize(column.iloc[unmatched])
    all_codes = codes.astype(np.int64)
    all_codes[unmatched] = np.where(further_codes < 0, -1, further_codes + len(labels))
    return all_codes, labels + further_labels.tolist()


def tally(codes: Integers, size: int) -> Integers:
    """Count the rows with each of `size` codes, passing over the missing."""
    return np.bincount(codes + np.intp(1), minlength=size + 1)[1:]


def missing_rows(column: pd.Series) -> Mask:
    """Mark the rows that are empty, or hold one of the usual marks for a missing value."""
    if not is_text(column):
        return column.isna().to_numpy()
    codes, values = distinct(column)
    return np.array([*map(is_missing, values), True])[codes]


def _count_open_ended(name: Hashable, codes: Integers, values: list[Any], changes: Changes) -> None:
    """Count the cells such as "85+", which are read as their lower limit."""
    for position, value in enumerate(values):
        match = _match_number(value) if isinstance(value, str) and "+" in value[1:] else None
        if match and match[2]:
            what = Note(
                "open_ended",
                "had {name} {written}, read as {number}",
                name=str(name),
                written=quoted_level(name, trim(value)),
                number=Level(str(name), trim(value), match[1]),
            )
            changes[what] += int(np.count_nonzero(codes == position))


def as_numbers(frame: pd.DataFrame, name: Hashable, changes: Changes) -> Array:
    """Read a column as floats, with NaN where it is missing. Any other cell that is not a number is refused."""
    column = frame[name]
    if column.dtype.kind in "biuf":
        is_numpy = isinstance(column.dtype, np.dtype)
        return np.ascontiguousarray(column.to_numpy() if is_numpy else column.to_numpy(float, na_value=np.nan), float)
    if column.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates or durations where numbers are expected. Dates go in diagnosis= and exit=."
        )
    codes, values = distinct(column)
    parsed = _parse(values, None)
    numbers = np.append(parsed, np.nan)[codes]
    if any(readings(str(values[position])) for position in np.flatnonzero(np.isinf(parsed))):
        remedy = 'If the doubt is whether a comma marks decimals, read the file with decimal="," or ".".'
    else:
        remedy = "Leave a cell empty if its value is not known."
    refuse_rows(frame, np.isinf(numbers), f"{name!r} is not a number", f"Mend those cells. {remedy}", column)
    _count_open_ended(name, codes, values, changes)
    return np.asarray(numbers)


def as_labels(column: pd.Series, changes: Changes, keep_order: bool = True) -> pd.Series:
    """Make a categorical in which spellings that differ only in case or spacing are one level, under the commonest.

    The levels are sorted, unless the column is already a categorical and `keep_order` is true.
    """
    codes, values = distinct(column)
    labels = [trim(label_of(value)) for value in values]
    variants: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if not is_missing(label):
            variants.setdefault(fold(label), []).append(position)
    has_variants = any(len(positions) > 1 for positions in variants.values())
    counts = tally(codes, len(labels)) if has_variants else np.ones(len(labels))

    levels = []
    for positions in variants.values():
        _, commonest = max((counts[position], labels[position]) for position in positions)
        levels.append(commonest)
        respelt = sum(counts[position] for position in positions if labels[position] != commonest)
        if respelt:
            level = quoted_level(column.name, commonest)
            what = Note("letter_case", "had {name} {level} in another letter case", name=str(column.name), level=level)
            changes[what] += int(respelt)
    if not (keep_order and isinstance(column.dtype, pd.CategoricalDtype)):
        levels = sort_labels(levels)

    place = {fold(level): position for position, level in enumerate(levels)}
    code_type: type[np.integer[Any]] = np.int8 if len(levels) < 127 else np.int32
    lookup = np.array([*(place.get(fold(label), -1) for label in labels), -1], code_type)
    categorical = pd.Categorical.from_codes(lookup[codes], pd.Index(levels), validate=False)
    return pd.Series(categorical, column.index, name=column.name)


def has_label(column: pd.Series, label: str) -> pd.Series:
    """Mark the rows that hold `label`, in any letter case. In a numeric column "01" finds the number 1."""
    column = pd.Series(column)
    if column.dtype.kind in "mM":
        return column == label
    codes, values = distinct(column)
    number = readings(label).get(".")
    is_same = [fold(value) == fold(label) if isinstance(value, str | bool) else value == number for value in values]
    return pd.Series(np.array([*is_same, False])[codes], column.index)


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds anything but numbers, truth values, dates and durations."""
    return bool(column.dtype.kind not in "biufmM")


def interpret(column: pd.Series, decimal: str | None, changes: Changes) -> pd.Series:
    """Read a file's column of text as numbers if every cell is one, or as labels if they repeat."""
    if column.dtype == object and Unreadable in set(map(type, column)):
        return column
    first_values = column.iloc[:2000].dropna().unique().tolist()
    may_be_numbers = not np.isinf(_parse(first_values[:200], decimal)).any()
    if not may_be_numbers and len(first_values) > 1000:
        return column
    codes, values = distinct(column)
    numbers = _parse(values, decimal) if may_be_numbers else None
    if numbers is None or np.isinf(numbers).any():
        return as_labels(column, changes, keep_order=False) if len(values) <= _MOST_LABELS else column
    has_long_identifiers = any(str(values[k]).strip().isdigit() for k in np.flatnonzero(numbers >= EXACT_BELOW))
    if has_long_identifiers:
        return column.mask(np.append(np.isnan(numbers), True)[codes])
    _count_open_ended(column.name, codes, values, changes)
    return pd.Series(np.append(numbers, np.nan)[codes], column.index, name=column.name)
