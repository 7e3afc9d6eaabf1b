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
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def as_number(value: Any) -> Any:
    """Floats overflow at once, where Python's integers would fill the memory. Text and dates stay as they are."""
    if isinstance(value, numbers.Real | list | tuple):
        return np.asarray(value, float)[()]
    if isinstance(value, pd.Series) and value.dtype == object and pd.api.types.infer_dtype(value) == "boolean":
        return value.astype(float)
    return value.astype(float) if is_logical(value) else value


def _unless(unknown: Any, result: Any) -> Any:
    return as_number(result) + np.where(unknown, np.nan, 0.0) if np.any(unknown) else result


def _truth(value: Any) -> tuple[Any, Any]:
    """Where it is true, and where it is false. A missing value is neither."""
    if isinstance(value, str):
        raise TypeError(f"{value!r} is not a condition")
    value = value.astype(float) if isinstance(value, pd.Series) else np.asarray(value, float)[()]
    return (value != 0) & ~np.isnan(value), value == 0


def _both(left: Any, right: Any) -> Any:
    (a, not_a), (b, not_b) = _truth(left), _truth(right)
    return _unless(~(a & b | not_a | not_b), a & b)


def _either(left: Any, right: Any) -> Any:
    (a, not_a), (b, not_b) = _truth(left), _truth(right)
    return _unless(~(a | b | not_a & not_b), a | b)


def _opposite(value: Any) -> Any:
    true, false = _truth(value)
    return _unless(~(true | false), false)


def equal_to_label(left: Any, right: Any) -> Any:
    left, right = (right, left) if isinstance(left, str) else (left, right)
    return has_label(left, right) if isinstance(right, str) and np.ndim(left) else left == right


def _equal(left: Any, right: Any) -> Any:
    left, right = (left, right) if np.ndim(left) else (right, left)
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
        return _unless(pd.isna(left) | pd.isna(right), function(left, right))

    return compare


def _product(left: Any, right: Any) -> Any:
    return left * right if is_logical(left) and is_logical(right) else as_number(left) * as_number(right)


# By the name of the node in Python's syntax tree.
OPERATORS: dict[str, Callable[..., Any]] = {
    **{"Add": _arithmetic(operator.add), "Sub": _arithmetic(operator.sub), "Mult": _product},
    **{"Div": _arithmetic(operator.truediv), "Pow": _arithmetic(operator.pow), "Mod": _arithmetic(operator.mod)},
    **{"FloorDiv": _arithmetic(operator.floordiv), "USub": _arithmetic(operator.neg), "UAdd": as_number},
    **{"BitAnd": _both, "BitOr": _either, "Invert": _opposite},
    **{"Eq": _comparison(_equal), "NotEq": _comparison(lambda left, right: _opposite(_equal(left, right)))},
    **{"Lt": _comparison(operator.lt), "LtE": _comparison(operator.le)},
    **{"Gt": _comparison(operator.gt), "GtE": _comparison(operator.ge)},
    **{"In": _among, "NotIn": lambda value, choices: _opposite(_among(value, choices))},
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


def without_output(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy takes one argument too many as the place to write its result, and overwrites that column."""

    def checked(*arguments: object, **options: object) -> Any:
        if isinstance(function, np.ufunc):
            most = function.nin
            counts = "?" * most + "->?" not in function.types and any(kinds[0] == "d" for kinds in function.types)
            arguments = tuple(map(as_number, arguments)) if counts or function in (np.add, np.negative) else arguments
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
