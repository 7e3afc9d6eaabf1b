"""Which cluster each row is in."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.columns import code_key, find_column, fold, label_of
from fasthaz._files.spelling import label_column
from fasthaz._parts import Positions

Label = str | int | float


def numbered(frame: pd.DataFrame, column: str) -> tuple[Positions, list[Label]]:
    """Return each row's number, and the labels in order. The rows are complete, and their text has been tidied."""
    values = label_column(frame, find_column(frame, column, "random="))
    if values.dtype.kind in "mM":
        raise DataError(f"random={column!r} holds dates. Add a column with a label, such as the year, and use that.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.cat.codes.to_numpy(), values.cat.categories
    elif (
        isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and 0 <= values.min() <= values.max() < 1 << 16
    ):
        codes, labels = values.to_numpy(), pd.RangeIndex(int(values.max()) + 1)  # Several times faster than hashing.
    else:
        codes, labels = pd.factorize(values, sort=True)
    present = np.bincount(codes, minlength=len(labels)) > 0
    if not present.all():
        codes, labels = (np.cumsum(present) - 1).take(codes), labels[present]
    return np.asarray(codes, np.int64), [int(x) if type(x) is float and x.is_integer() else x for x in labels.tolist()]


def positions(wanted: Sequence[object], labels: Sequence[Label]) -> Positions:
    """Return where each is among `labels`, or −1. Letter case does not count, and 7 finds "07" if nothing else is 7."""
    keys = pd.Series(map(code_key, labels)).drop_duplicates(keep=False)
    loose = dict(zip(keys, keys.index, strict=True))
    exact = {fold(label_of(label)): k for k, label in enumerate(labels)}
    return np.array([exact.get(fold(label_of(one)), loose.get(code_key(one), -1)) for one in wanted], np.int64)
