"""The operators of a model from a file of format 1, where they depend on types that the file does not record.

There, the sum of two True/False columns was their "or", and the negative of one was its "not".
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fasthaz._errors import warn
from fasthaz._formula.operators import OPERATORS, equal_to_label, is_logical
from fasthaz._notes import Note

# A term that keeps these operators has a state in its design, whose key starts with this. The state is True if loading
# has already warned of the term.
KEPT = "operators of format 1 in "
MISREAD = "This model was fitted by an earlier fasthaz, which misread its formula:"
REMEDY = "It still predicts as it was fitted, but it is not the model that the formula asked for. Fit it again."
LOGICAL_ARITHMETIC = 'it took + on True/False values as "or", and - as "not"'


def first_operators(term: str, has_warned: bool) -> dict[str, Callable[..., Any]]:
    """Return the operators that differ in format 1. Unless loading has warned of this term, they warn when they do."""

    def logical(name: str, instead: str) -> Callable[..., Any]:
        def apply(*operands: Any) -> Any:
            if not all(is_logical(operand) and np.ndim(operand) for operand in operands):
                return OPERATORS[name](*operands)
            if not has_warned:
                template = "{misread} in {term}, {how}. {remedy}"
                warn(
                    Note("misread_formula", template, misread=MISREAD, term=term, how=LOGICAL_ARITHMETIC, remedy=REMEDY)
                )
            return OPERATORS[instead](*operands)

        return apply

    return {
        "Add": logical("Add", "BitOr"),
        "USub": logical("USub", "Invert"),
        "Eq": equal_to_label,
        "NotEq": lambda left, right: np.logical_not(equal_to_label(left, right)),
        "Lt": operator.lt,
        "LtE": operator.le,
        "Gt": operator.gt,
        "GtE": operator.ge,
    }
