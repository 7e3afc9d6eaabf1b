"""A covariate as places among its observed values. Only those are imputed, so whole numbers stay whole and in range."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fasthaz._cohort.patients import Values
from fasthaz._errors import DataError, listing, suggestion, warn
from fasthaz._files.cells import Changes, as_labels, is_text
from fasthaz._files.columns import as_list, code_key, find_column, fold, label_of
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Atom, variables_of
from fasthaz._parts import Array, Integers, Mask

Codes = dict[str, Integers]  # By variable, for some rows.
MOST_STEPS = 12  # A number with more values than this is not treated level by level.
_UNKNOWN = {"unknown", "unk", "missing", "not known", "not stated", "not recorded", "unstaged", "unknown/unstaged"}


@dataclass(frozen=True)
class Variable:
    name: str
    values: "pd.Index[Any]"  # The distinct observed ones, in order.
    codes: Integers  # Each row's place among them, or −1 where it is missing.
    counts: Array  # The patients observed at each.
    unordered: bool

    @classmethod
    def of(cls, column: pd.Series, people: Array, unknown: object, changes: Changes) -> "Variable":
        """`people` is what each row counts for, and `unknown` the values that mean missing."""
        name, column = str(column.name), column.infer_objects() if column.dtype == object else column
        if column.dtype.kind in "mM":
            raise DataError(f"{name!r} holds dates. Add a column with a number, such as the year, and use that.")
        ordered = not is_text(column) or bool(getattr(column.dtype, "ordered", False))
        column = as_labels(column, changes) if is_text(column) else column
        codes, values = pd.factorize(column, sort=True)
        declared = column.cat.categories if is_text(column) else values
        kept = ~_meant(name, values, declared, unknown if len(values) else None)
        if not kept.any():
            raise DataError(
                f"{name!r} is missing for every patient, so there is nothing to learn it from. Take it out of the "
                "formula, or add patients for whom it is known."
            )
        codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.min_scalar_type(-len(kept) - 1))[codes]
        values = values[kept]
        if is_text(column):
            values = pd.CategoricalIndex(list(values), list(values), ordered=ordered)
            for label in (label for label in values if fold(label) in _UNKNOWN):
                warn(f"{label!r} is taken as a level of {name!r}. To impute it, give missing={ ({name: label})!r}.")
        counts = np.bincount(codes + 1, people, len(values) + 1)[1:].astype(float)
        return cls(name, values, codes, counts, not ordered)

    @cached_property
    def missing(self) -> Mask:
        return self.codes < 0

    @property
    def is_number(self) -> bool:
        return not isinstance(self.values, pd.CategoricalIndex)

    @property
    def has_levels(self) -> bool:
        return self.unordered or not self.is_number or len(self.values) <= MOST_STEPS

    @cached_property
    def numbers(self) -> Array:
        return self.values.to_numpy(float)

    @cached_property
    def ranks(self) -> Array:
        """For each value, the share of patients below it and half of those at it."""
        counts = np.maximum(self.counts, 1e-6 * self.counts.max())
        return np.asarray((np.cumsum(counts) - counts / 2) / counts.sum())

    def bands(self, width: float, reach: float) -> Integers:
        """Each value's level; or its band of normal scores, which are this wide and end this far from the middle."""
        if self.has_levels:
            return np.arange(len(self.values))
        return np.unique(np.round(np.clip(ndtri(self.ranks), -reach, reach) / width), return_inverse=True)[1]

    @cached_property
    def groups(self) -> tuple[Integers, list[str]]:
        """For tables: each value's level or quarter, and the names of those."""
        if self.has_levels:
            return np.arange(len(self.values)), [*map(label_of, self.values)]
        _, firsts, quarters = np.unique((4 * self.ranks).astype(int), return_index=True, return_inverse=True)
        cuts = [f"{cut:.6g}" for cut in self.numbers[firsts[1:]]]
        inner = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        return quarters, [f"under {cuts[0]}", *inner, f"{cuts[-1]} or more"]

    def column(self, codes: Integers) -> "pd.api.extensions.ExtensionArray":
        return cast("pd.api.extensions.ExtensionArray", self.values.array.take(codes))


def _meant(name: str, values: "pd.Index[Any]", declared: "pd.Index[Any]", unknown: object) -> Mask:
    """Which of the values mean missing. One that matches nothing is refused, as it is most often misspelt."""
    if not (asked := {code_key(value): value for value in ([] if unknown is None else as_list(unknown))}):
        return np.zeros(len(values), bool)
    if values.dtype.kind in "iuf":  # There may be as many values as rows.
        values_asked = pd.to_numeric(pd.Series(list(asked)), errors="coerce").to_numpy(float)
        absent = [one for one, found in zip(asked.values(), np.isin(values_asked, values), strict=True) if not found]
        meant, choices = np.isin(values, values_asked), f"Its values run from {values.min()} to {values.max()}."
    else:
        absent = [value for key, value in asked.items() if key not in map(code_key, declared)]
        meant = np.array([code_key(value) in asked for value in values], bool)
        choices = suggestion(absent[0], list(declared)) if absent else ""
    if absent:
        raise DataError(f"missing= names {listing(absent)}, which is not a value of {name!r}. {choices}")
    return meant


class Designer:
    """A design's columns from codes. A piece of one variable is worked out once for each value, and then looked up."""

    def __init__(self, design: Design, variables: list[Variable]) -> None:
        self._design, self._variables, self._columns = design, variables, list(design.columns().values())
        self._tables: dict[Atom, tuple[str, Array]] = {}
        self._others: list[Atom] = []
        named = pd.DataFrame(columns=[variable.name for variable in variables])
        for atom in dict.fromkeys(atom for column in self._columns for atom, _ in column):
            used = {find_column(named, name, "The formula") for name in variables_of(((atom,),))}
            if len(own := [variable for variable in variables if variable.name in used]) == 1:
                frame = pd.DataFrame({own[0].name: own[0].values.array})
                self._tables[atom] = own[0].name, design.pieces(frame, [atom])[atom]
            else:
                self._others.append(atom)

    def values(self, codes: Codes) -> Values:
        pieces = {atom: table[codes[name]] for atom, (name, table) in self._tables.items()}
        if self._others:
            frame = pd.DataFrame({one.name: one.column(codes[one.name]) for one in self._variables}, copy=False)
            pieces |= self._design.pieces(frame, self._others)
        return self._design.assemble(pieces, self._columns)
