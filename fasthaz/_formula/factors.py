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
    doubt: str | None = None  # A warning for when it is fitted.


def factor(values: Any, ref: Any = None, *, levels: Sequence[str | float] | None = None) -> Factor:
    if isinstance(ref, list | tuple) and levels is None:  # R's factor() takes the levels second.
        ref, levels = None, ref
    if np.ndim(ref) or (levels is not None and np.ndim(levels) != 1):
        raise TypeError("ref= takes one level, and levels= a list of them")
    if isinstance(values, Factor):
        return Factor(values.values, values.reference if ref is None else ref, levels or values.levels, values.doubt)
    return Factor(pd.Series(values), ref, levels)


def cut(
    values: ArrayLike,
    breaks: Sequence[float],
    labels: Sequence[str] | None = None,
    include_lowest: bool = False,
    right: bool | None = None,
) -> Factor:
    if np.ndim(breaks) != 1 or not 2 <= len(breaks) <= MOST_LEVELS + 1:
        raise DataError(f"cut() takes a number of groups, or from 2 to {MOST_LEVELS + 1} breaks, the limit.")
    x, ends, doubt = np.asarray(values, float), np.sort(np.asarray(breaks, float)), None
    if right is None and isinstance(breaks, Vector) and np.isin(x, ends[1:-1]).any():
        doubt = (
            "cut() put values that equal a break in the group above it, where R puts them in the group below. "
            "Add right=TRUE for R's groups, or right=FALSE to keep these."
        )
    right = right is not None and true_or_false("right", right)
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    names = [f"({low:g}, {high:g}]" if right else f"[{low:g}, {high:g})" for low, high in pairwise(ends)]
    if true_or_false("include.lowest", include_lowest):
        outer = 0 if right else len(names) - 1
        codes[x == ends[0 if right else -1]], names[outer] = outer, f"[{names[outer][1:-1]}]"
    if not (np.diff(ends) > 0).all() or (labels is not None and np.shape(labels) != (len(names),)):
        raise DataError("cut() needs breaks that all differ, and in labels= one label for each group.")
    codes[codes >= len(names)] = -1
    groups = pd.Categorical.from_codes(codes, pd.Index(names if labels is None else labels))
    return Factor(pd.Series(groups), doubt=doubt)


def learn_equal_groups(
    x: Parts[Sample], breaks: int, labels: Sequence[str] | None = None, include_lowest: bool = False, right: bool = True
) -> dict[str, Any]:
    """`cut(x, 4)`: as in R, groups of equal width, with the outer ends moved out by a thousandth of the range."""
    least, most = _parts.extremes(x)
    ends = np.linspace(least, most, whole_number("breaks", breaks, 2, MOST_LEVELS) + 1)
    ends[[0, -1]] += np.array([-1, 1]) * (most - least) / 1000
    return {"breaks": ends.tolist(), "labels": labels, "include_lowest": include_lowest, "right": right}
