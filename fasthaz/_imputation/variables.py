"""Hold a covariate as places among its observed values.

Only observed values are imputed, so whole numbers stay whole and every value stays in range.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fasthaz._errors import DataError, listing, suggestion
from fasthaz._files.cells import as_labels, is_text
from fasthaz._files.changes import Changes
from fasthaz._files.columns import as_list, code_key, label_of
from fasthaz._parts import Array, Integers, Mask

Codes = dict[str, Integers]  # For each variable, the codes of some rows.
MAX_LEVELS_OF_A_NUMBER = 12  # A number with more values than this is not treated level by level.


@dataclass(frozen=True)
class Variable:
    """One covariate of the imputation model, complete or not."""

    name: str
    values: "pd.Index[Any]"  # The distinct observed values, in order.
    codes: Integers  # Each row's place among them, or −1 where it is missing.
    counts: Array  # The number of patients observed at each value.
    unordered: bool

    @classmethod
    def of(cls, column: pd.Series, people: Array, unknown: object, changes: Changes) -> "Variable":
        """Code a column. `people` is how many patients each row adds, and `unknown` the values that mean missing."""
        name = str(column.name)
        if column.dtype == object:
            column = column.infer_objects()
        if column.dtype.kind in "mM":
            raise DataError(f"{name!r} holds dates. Add a column with a number, such as the year, and use that.")
        is_ordered = not is_text(column) or bool(getattr(column.dtype, "ordered", False))
        if is_text(column):
            column = as_labels(column, changes)
        codes, values = pd.factorize(column, sort=True)
        declared = column.cat.categories if is_text(column) else values
        means_missing = _means_missing(name, values, declared, unknown if len(values) else None)
        if means_missing.all():
            raise DataError(
                f"{name!r} is missing for every patient, so there is nothing to learn it from. Take it out of the "
                "formula, or add patients for whom it is known."
            )
        if is_text(column):
            values = pd.CategoricalIndex(list(values), list(values), ordered=is_ordered)
        counts = np.bincount(codes + 1, people, len(values) + 1)[1:].astype(float)
        return cls(name, values, codes, counts, not is_ordered).without(means_missing)

    def without(self, dropped: Mask) -> "Variable":
        """Return the variable with some of its values taken as missing."""
        kept = ~dropped
        new_codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        narrowest = np.min_scalar_type(-len(kept) - 1)
        values = self.values[kept]
        if isinstance(values, pd.CategoricalIndex):
            values = values.remove_unused_categories()
        return replace(self, values=values, codes=new_codes.astype(narrowest)[self.codes], counts=self.counts[kept])

    @cached_property
    def missing(self) -> Mask:
        return self.codes < 0

    @property
    def is_number(self) -> bool:
        return not isinstance(self.values, pd.CategoricalIndex)

    @property
    def is_factor(self) -> bool:
        """Tell whether its values are labels, or numbers that the formula takes as mere codes."""
        return self.unordered or not self.is_number

    @property
    def has_levels(self) -> bool:
        """Tell whether each of its values has a probability of its own in the imputation model."""
        return self.is_factor or len(self.values) <= MAX_LEVELS_OF_A_NUMBER

    @cached_property
    def numbers(self) -> Array:
        return self.values.to_numpy(float)

    @cached_property
    def midranks(self) -> Array:
        """Return, for each value, the share of patients below it and half of those at it."""
        counts = np.maximum(self.counts, 1e-6 * self.counts.max())
        return np.asarray((np.cumsum(counts) - counts / 2) / counts.sum())

    def bands(self, width: float, max_score: float) -> Integers:
        """Return each value's level, or else its band of normal scores, which are cut off at ±`max_score`."""
        if self.has_levels:
            return np.arange(len(self.values))
        scores = np.clip(ndtri(self.midranks), -max_score, max_score)
        return np.unique(np.round(scores / width), return_inverse=True)[1]

    @cached_property
    def groups(self) -> tuple[Integers, list[str]]:
        """Return each value's level or quarter, for tables, and the names of those groups."""
        if self.has_levels:
            return np.arange(len(self.values)), [label_of(value) for value in self.values]
        _, firsts, quarters = np.unique((4 * self.midranks).astype(int), return_index=True, return_inverse=True)
        cuts = [f"{cut:.6g}" for cut in self.numbers[firsts[1:]]]
        inner = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        return quarters, [f"under {cuts[0]}", *inner, f"{cuts[-1]} or more"]

    def group_of_row(self) -> Integers:
        """Return each row's place among the `groups`. The rows that lack a value are in one more group, the last."""
        of_value, labels = self.groups
        return np.append(of_value, len(labels))[self.codes]

    def column(self, codes: Integers) -> "pd.api.extensions.ExtensionArray":
        """Turn codes, of which none is missing, back into values."""
        return cast("pd.api.extensions.ExtensionArray", self.values.array.take(codes))


def _means_missing(name: str, values: "pd.Index[Any]", declared: "pd.Index[Any]", unknown: object) -> Mask:
    """Mark the values that `unknown` lists. One that matches nothing is refused, as it is most often misspelt."""
    listed = {code_key(value): value for value in ([] if unknown is None else as_list(unknown))}
    if not listed:
        return np.zeros(len(values), bool)
    if values.dtype.kind in "iuf":  # There may be as many values as rows, so they are not turned into text.
        numbers = pd.to_numeric(pd.Series(list(listed)), errors="coerce").to_numpy(float)
        absent = [value for value, found in zip(listed.values(), np.isin(numbers, values), strict=True) if not found]
        is_listed = np.isin(values, numbers)
        choices = f"Its values run from {values.min()} to {values.max()}."
    else:
        absent = [value for key, value in listed.items() if key not in map(code_key, declared)]
        is_listed = np.array([code_key(value) in listed for value in values], bool)
        choices = suggestion(absent[0], list(declared)) if absent else ""
    if absent:
        raise DataError(f"missing= names {listing(absent)}, which is not a value of {name!r}. {choices}")
    return is_listed
