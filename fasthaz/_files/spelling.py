"""Codes that look like numbers, such as 01001 or 8.10, and how their file spelt them.

Only its use tells such a code from a number: 0012 is twelve months, and 01001 is a county. So the column is read as
numbers, and its spelling is kept for the uses that need labels, such as groups and clusters.

The spelling goes in a further column, which survives a merge and can tell "01" from "1". But short numbers and
identifiers that are padded with zeros to one width are too common for that, so `frame.attrs` holds just their width.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fasthaz._files.cells import is_text
from fasthaz._files.columns import sample_rows

_WIDTHS = "code_widths"
_SUFFIX = " (as written)"
_MOST_CODES = 5000
_WIDEST_MEASUREMENT = 4  # Digits, as in 0012 months.


def may_be_decimal_codes(numbers: pd.Series) -> bool:
    """Tell whether a column of decimals repeats itself as codes do, judging by a sample."""
    sample = numbers.iloc[sample_rows(len(numbers), 2 * _MOST_CODES)].dropna()
    distinct = sample.unique()
    is_short = np.allclose(distinct, np.round(distinct, 3), rtol=0, atol=1e-9)
    return is_short and len(distinct) <= min(_MOST_CODES, max(len(sample) // 2, 20))


def _matches(texts: pa.Array, pattern: str) -> pa.Array:
    return texts.filter(pc.match_substring_regex(texts, pattern))


def _padded_width(spellings: pa.Array) -> int | None:
    """Return the width to which all of these whole numbers are padded with zeros, if there is one."""
    if len(_matches(spellings, r"^\d+$")) < len(spellings):
        return None
    widths = pc.unique(pc.utf8_length(_matches(spellings, r"^0\d"))).to_pylist()
    shortest = pc.min(pc.utf8_length(spellings)).as_py()
    return int(shortest) if widths == [shortest] else None


def _has_meaningful_last_zero(spellings: pa.Array) -> bool:
    """Tell 8.10 beside 8.2 from numbers that are all printed to two decimals."""
    if not len(_matches(spellings, r"\.\d\d?0$")):
        return False
    decimals = _matches(spellings, r"\.")
    places = pc.subtract(pc.utf8_length(decimals), pc.find_substring(decimals, "."))
    return len(pc.unique(places)) > 1


def keep_spelling(frame: pd.DataFrame, name: Hashable, written: pd.Series) -> None:
    """Record in `frame` how its numeric column `name` was written, if the numbers alone do not say."""
    texts = pc.utf8_trim_whitespace(pa.array(written.where(frame[name].notna()).astype("string"), pa.string()))
    spellings = pc.unique(texts).drop_null()
    if len(_matches(spellings, r"^\d+(\.\d+)?$")) < len(spellings):
        return  # Signs, units and grouped digits belong to measurements.
    is_padded = len(_matches(spellings, r"^0\d")) > 0
    width = _padded_width(spellings) if is_padded else None
    repeats = len(spellings) <= min(_MOST_CODES, len(frame) // 2)
    if width is not None and (width <= _WIDEST_MEASUREMENT or not repeats):
        frame.attrs.setdefault(_WIDTHS, {})[name] = width
    elif is_padded or (_has_meaningful_last_zero(spellings) and may_be_decimal_codes(frame[name])):
        levels = sorted(spellings.to_pylist(), key=lambda label: (float(label), label))
        frame[f"{name}{_SUFFIX}"] = pd.Categorical(texts.to_pandas(), levels)


def forget_spelling(frame: pd.DataFrame, name: Hashable) -> None:
    """Mark a column of `frame` as a quantity, which has no labels."""
    if name in frame.attrs.get(_WIDTHS, {}):
        widths = {other: width for other, width in frame.attrs[_WIDTHS].items() if other != name}
        frame.attrs = frame.attrs | {_WIDTHS: widths}
    if f"{name}{_SUFFIX}" in frame:
        del frame[f"{name}{_SUFFIX}"]


def without_spellings(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame without the columns that only say how another was written."""
    extra = [f"{name}{_SUFFIX}" for name in frame.columns if f"{name}{_SUFFIX}" in frame.columns]
    return frame.drop(columns=extra) if extra else frame


def label_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column for use as labels: as a categorical of its codes as they were written, where those are known.

    Any other column is returned as it is, and so is one whose numbers have been changed since it was read.
    """
    column = frame[name]
    if column.dtype.kind not in "iuf":
        return column
    # If the frame was saved as text and read again, that column is itself numbers with a spelling.
    written = label_column(frame, f"{name}{_SUFFIX}") if f"{name}{_SUFFIX}" in frame else None
    if written is not None and is_text(written):
        labels = written.astype("category")
        as_read = np.append(pd.to_numeric(labels.cat.categories.to_numpy(), errors="coerce"), np.nan)[labels.cat.codes]
        is_current = np.allclose(as_read, column.to_numpy(float, na_value=np.nan), rtol=1e-14, atol=0, equal_nan=True)
        return pd.Series(labels, name=name) if is_current else column
    width = frame.attrs.get(_WIDTHS, {}).get(name)
    if width is None:
        return column
    codes, numbers = pd.factorize(column, sort=True)
    if not all(number >= 0 and number % 1 == 0 for number in numbers):
        return column
    levels = pd.Index([str(int(number)).zfill(width) for number in numbers])
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=name)
