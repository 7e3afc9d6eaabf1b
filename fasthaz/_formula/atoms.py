"""Evaluate an atom of a formula in some rows, as a factor or as numeric columns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.columns import code_key, fold, label_of, refuse_rows
from fasthaz._formula.expression import States, expression
from fasthaz._formula.factors import MOST_LEVELS, Factor
from fasthaz._formula.terms import Atom
from fasthaz._parts import Array, Integers


def _as_columns(text: str, value: Any, frame: pd.DataFrame) -> Array:
    """Convert numbers to the shape (rows, columns). An indicator stays boolean, which takes an eighth of the memory."""
    is_numpy = isinstance(value.dtype, np.dtype)  # pandas' own types may hold missing values.
    if is_numpy and value.dtype.kind in "biu" and value.ndim == 1:
        integers = np.asarray(value)
        if np.bitwise_or.reduce(integers) in (0, 1):
            return cast(Array, integers.astype(bool)[:, None])
    numbers = np.asarray(value, float) if is_numpy else pd.Series(value).to_numpy(float, na_value=np.nan)
    if numbers.ndim == 1:
        numbers = numbers[:, None]
    if not np.isfinite(numbers.sum()):
        remedy = "Mend or remove those rows, or change the term."
        refuse_rows(frame, ~np.isfinite(numbers).all(axis=1), f"{text!r} is missing or not finite", remedy)
    return numbers


def value_of(atom: Atom, frame: pd.DataFrame, states: States, as_factor: bool = False) -> Factor | Array:
    """Evaluate an atom. Text is a factor, and so are numbers if `as_factor` is set."""
    text = atom[0]
    value = expression(*atom).evaluate(frame, states)
    values = value.values if isinstance(value, Factor) else value
    kind = values.dtype.kind if hasattr(values, "dtype") else "f"
    if kind in "mM" and not isinstance(value, Factor):
        raise DataError(f"{text!r} holds dates. Add a column with a number, such as the year, and use that.")
    shape = getattr(values, "shape", ())
    if shape[:1] == (len(frame),):
        if isinstance(value, Factor):
            return value
        if len(shape) == 1 and kind != "c" and (as_factor or kind not in "biuf"):
            return Factor(pd.Series(value))
        if len(shape) <= 2 and kind in "biuf" and hasattr(value, "dtype"):
            return _as_columns(text, value, frame)
        if isinstance(value, pd.DataFrame):
            return _as_columns(text, value.to_numpy(float), frame)
    raise DataError(f"The formula's term {text!r} does not give one value for each row. Name a column in it.")


def codes_and_labels(values: pd.Series) -> tuple[Integers, list[str]]:
    """Number a factor's levels. A missing value has the code −1. Of very many levels, only the first are labelled."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(), [label_of(level) for level in values.cat.categories]
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        raise DataError("A term of the formula gives neither numbers nor labels. Put C() or cut() outermost.") from None
    return codes, [label_of(level) for level in levels[: 10 * MOST_LEVELS]]


def match_labels(labels: Sequence[str], known: Sequence[str]) -> list[int]:
    """Find each label among the known ones, or give −1: by its spelling, then in any letter case, then as a number.

    One file may write 01 where another writes 1. They match unless either side has both spellings.
    """
    exact = {label: k for k, label in enumerate(known)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    folded = {fold(label): k for label, k in exact.items()}
    numbers = {code_key(label): k for label, k in exact.items()}
    spellings = [Counter(map(code_key, set(map(fold, side)))) for side in (labels, known)]
    by_number = {key: k for key, k in numbers.items() if all(side[key] == 1 for side in spellings)}
    return [exact.get(label, folded.get(fold(label), by_number.get(code_key(label), -1))) for label in labels]
