"""The operators of a model from a file of format 1, where they depend on types that the file does not record.

There, the sum of two True/False columns was their "or", and the negative of one was its "not".
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fasthaz._errors import warn
from fasthaz._formula.operators import OPERATORS, equal_to_label, is_logical

# Starts the key, among a design's states, of a term that keeps them. Its value is whether loading has warned of it.
KEPT = "operators of format 1 in "
MISREAD = "This model was fitted by an earlier fasthaz, which misread its formula:"
REMEDY = "It still predicts as it was fitted, but it is not the model that the formula asked for. Fit it again."
LOGICAL_ARITHMETIC = 'it took + on True/False values as "or", and - as "not"'


def first_operators(term: str, has_warned: bool) -> dict[str, Callable[..., Any]]:
    def logical(name: str, instead: str) -> Callable[..., Any]:
        def apply(*operands: Any) -> Any:
            if not all(is_logical(operand) and np.ndim(operand) for operand in operands):
                return OPERATORS[name](*operands)
            if not has_warned:
                warn(f"{MISREAD} in {term}, {LOGICAL_ARITHMETIC}. {REMEDY}")
            return OPERATORS[instead](*operands)

        return apply

    return {
        **{"Add": logical("Add", "BitOr"), "USub": logical("USub", "Invert")},
        **{"Eq": equal_to_label, "NotEq": lambda left, right: np.logical_not(equal_to_label(left, right))},
        **{"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge},
    }
