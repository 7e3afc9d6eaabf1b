"""What the operators and plain functions in a term do: as in R, True counts as 1, and a missing value stays missing."""

import inspect
import numbers
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, whole_number
from fasthaz._files.cells import has_label, is_text
from fasthaz._files.columns import label_of

_LONGEST_RANGE = 10_000


def is_logical(value: object) -> bool:
    """Tell whether a value or a column is True/False."""
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def as_number(value: Any) -> Any:
    """Convert to floats, which overflow at once where Python's integers would fill the memory. Text and dates stay."""
    if isinstance(value, numbers.Real | list | tuple):
        return np.asarray(value, float)[()]
    if isinstance(value, pd.Series) and value.dtype == object and pd.api.types.infer_dtype(value) == "boolean":
        return value.astype(float)
    return value.astype(float) if is_logical(value) else value


def _missing_where(unknown: Any, result: Any) -> Any:
    return as_number(result) + np.where(unknown, np.nan, 0.0) if np.any(unknown) else result


def _truth(value: Any) -> tuple[Any, Any]:
    """Return where a value is true, and where it is false. A missing value is neither."""
    if isinstance(value, str):
        raise TypeError(f"{value!r} is not a condition")
    value = value.astype(float) if isinstance(value, pd.Series) else np.asarray(value, float)[()]
    return (value != 0) & ~np.isnan(value), value == 0


def _and(left: Any, right: Any) -> Any:
    left_true, left_false = _truth(left)
    right_true, right_false = _truth(right)
    true = left_true & right_true
    return _missing_where(~(true | left_false | right_false), true)


def _or(left: Any, right: Any) -> Any:
    left_true, left_false = _truth(left)
    right_true, right_false = _truth(right)
    true = left_true | right_true
    return _missing_where(~(true | (left_false & right_false)), true)


def _not(value: Any) -> Any:
    true, false = _truth(value)
    return _missing_where(~(true | false), false)


def equal_to_label(left: Any, right: Any) -> Any:
    """Compare two values. A column equals a label in any letter case."""
    if isinstance(left, str) and np.ndim(right):
        return has_label(right, left)
    if isinstance(right, str) and np.ndim(left):
        return has_label(left, right)
    return left == right


def _equal(left: Any, right: Any) -> Any:
    """Compare two values. A column of text also equals a number that it spells."""
    if np.ndim(right) and not np.ndim(left):
        return _equal(right, left)
    if isinstance(left, pd.Series) and is_text(left) and isinstance(right, numbers.Real):
        return has_label(left, label_of(right)) | (left == right).fillna(False).astype(bool)
    return equal_to_label(left, right)


def _among(value: Any, choices: Any) -> Any:
    if isinstance(choices, pd.Series):
        raise TypeError("%in% takes fixed values, as in c(1, 2)")
    each = choices if isinstance(choices, list | tuple | np.ndarray) else [choices]
    return reduce(operator.or_, (_equal(value, choice) for choice in each))


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: function(*map(as_number, operands))


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compare(left: Any, right: Any) -> Any:
        if isinstance(left, list | tuple) or isinstance(right, list | tuple):
            raise TypeError("a comparison takes one value; write %in% for several")
        return _missing_where(pd.isna(left) | pd.isna(right), function(left, right))

    return compare


def _product(left: Any, right: Any) -> Any:
    return left * right if is_logical(left) and is_logical(right) else as_number(left) * as_number(right)


# By the name of the node in Python's syntax tree.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": _arithmetic(operator.add),
    "Sub": _arithmetic(operator.sub),
    "Mult": _product,
    "Div": _arithmetic(operator.truediv),
    "Pow": _arithmetic(operator.pow),
    "Mod": _arithmetic(operator.mod),
    "FloorDiv": _arithmetic(operator.floordiv),
    "USub": _arithmetic(operator.neg),
    "UAdd": as_number,
    "BitAnd": _and,
    "BitOr": _or,
    "Invert": _not,
    "Eq": _comparison(_equal),
    "NotEq": _comparison(lambda left, right: _not(_equal(left, right))),
    "Lt": _comparison(operator.lt),
    "LtE": _comparison(operator.le),
    "Gt": _comparison(operator.gt),
    "GtE": _comparison(operator.ge),
    "In": _among,
    "NotIn": lambda value, choices: _not(_among(value, choices)),
}


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(as_number(base))


def _extreme(function: np.ufunc) -> Callable[..., Any]:
    return lambda first, second, *others: reduce(function, others, function(first, second))


def _range(first: float, last: float) -> list[float]:
    if np.ndim(first) or np.ndim(last):
        raise TypeError("inside brackets, a:b is a range of numbers; write a * b for a product")
    count = whole_number("The length of a range", abs(last - first) // 1 + 1, most=_LONGEST_RANGE)
    return [first + (k if last >= first else -k) for k in range(count)]


def _needs_numbers(function: np.ufunc) -> bool:
    """Tell whether True must count as 1 in a function's arguments. Those of a logical function stay as they are."""
    logical_signature = "?" * function.nin + "->?"
    takes_floats = any(signature[0] == "d" for signature in function.types)
    return function in (np.add, np.negative) or (takes_floats and logical_signature not in function.types)


def without_output(function: Callable[..., Any]) -> Callable[..., Any]:
    """Guard a NumPy function, which would take one argument too many as a column to overwrite with its result."""

    def checked(*arguments: object, **options: object) -> Any:
        if isinstance(function, np.ufunc):
            most = function.nin
            if _needs_numbers(function):
                arguments = tuple(map(as_number, arguments))
        else:
            try:
                most = list(inspect.signature(function).parameters).index("out")
            except ValueError:
                most = len(arguments)
        if len(arguments) > most or options.keys() & {"out", "where"}:
            name = function.__name__
            raise DataError(f"{name}() was given more arguments than the {most} that it takes. Check them.")
        return function(*arguments, **options)

    return checked


_AS_IN_NUMPY = ("abs", "clip", "exp", "expm1", "floor", "log10", "log1p", "log2", "sqrt")
NUMPY_FUNCTIONS = {name: without_output(getattr(np, name)) for name in _AS_IN_NUMPY}
NUMPY_FUNCTIONS |= {"log": _log, "maximum": _extreme(np.maximum), "minimum": _extreme(np.minimum)}
FUNCTIONS = NUMPY_FUNCTIONS | {"pmax": _extreme(np.maximum), "pmin": _extreme(np.minimum), ":": _range}
