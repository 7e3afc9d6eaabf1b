"""The functions that make a factor: `C`, `factor`, `relevel` and `cut`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz import _parts
from fasthaz._errors import DataError, true_or_false, whole_number
from fasthaz._notes import Note
from fasthaz._parts import Parts, Sample

MOST_LEVELS = 500


class Vector(list[object]):
    """Values written as R writes them, with `c()`."""


@dataclass(frozen=True)
class Factor:
    """Values to be coded as a factor."""

    values: pd.Series
    reference: object = None
    levels: Sequence[str | float] | None = None
    warning: Note | None = None  # It is raised when the factor is fitted, and not in predictions.


def factor(values: Any, ref: Any = None, *, levels: Sequence[str | float] | None = None) -> Factor:
    """Mark values as a factor, perhaps with a reference level or an order of levels."""
    if isinstance(ref, list | tuple) and levels is None:  # R's factor() takes the levels second.
        return factor(values, levels=ref)
    if np.ndim(ref) or (levels is not None and np.ndim(levels) != 1):
        raise TypeError("ref= takes one level, and levels= a list of them")
    if isinstance(values, Factor):
        reference = values.reference if ref is None else ref
        return Factor(values.values, reference, levels or values.levels, values.warning)
    return Factor(pd.Series(values), ref, levels)


def cut(
    values: ArrayLike,
    breaks: Sequence[float],
    labels: Sequence[str] | None = None,
    include_lowest: bool = False,
    right: bool | None = None,
) -> Factor:
    """Group numbers at `breaks`. Each group includes its lower end, unless `right` is set."""
    if np.ndim(breaks) != 1 or not 2 <= len(breaks) <= MOST_LEVELS + 1:
        raise DataError(f"cut() takes a number of groups, or from 2 to {MOST_LEVELS + 1} breaks, the limit.")
    x = np.asarray(values, float)
    ends = np.sort(np.asarray(breaks, float))
    warning = None
    if right is None and isinstance(breaks, Vector) and np.isin(x, ends[1:-1]).any():
        warning = Note(
            "value_on_a_break",
            "cut() put values that equal a break in the group above it, where R puts them in the group below. "
            "Add right=TRUE for R's groups, or right=FALSE to keep these.",
        )
    right = right is not None and true_or_false("right", right)
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    names = [f"({low:g}, {high:g}]" if right else f"[{low:g}, {high:g})" for low, high in pairwise(ends)]
    if true_or_false("include.lowest", include_lowest):
        outer = 0 if right else len(names) - 1
        codes[x == ends[0 if right else -1]] = outer
        names[outer] = f"[{names[outer][1:-1]}]"
    if not (np.diff(ends) > 0).all() or (labels is not None and np.shape(labels) != (len(names),)):
        raise DataError("cut() needs breaks that all differ, and in labels= one label for each group.")
    codes[codes >= len(names)] = -1
    groups = pd.Categorical.from_codes(codes, pd.Index(names if labels is None else labels))
    return Factor(pd.Series(groups), warning=warning)


def learn_equal_groups(
    x: Parts[Sample], breaks: int, labels: Sequence[str] | None = None, include_lowest: bool = False, right: bool = True
) -> dict[str, Any]:
    """Learn the breaks of `cut(x, 4)`. As in R they are even, and the ends move out by a thousandth of the range."""
    least, most = _parts.extremes(x)
    ends = np.linspace(least, most, whole_number("breaks", breaks, 2, MOST_LEVELS) + 1)
    ends[[0, -1]] += np.array([-1, 1]) * (most - least) / 1000
    return {"breaks": ends.tolist(), "labels": labels, "include_lowest": include_lowest, "right": right}
