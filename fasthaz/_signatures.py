"""Real signatures for functions that pass their options on."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from fasthaz._errors import DataError, suggestion

P = ParamSpec("P")
T = TypeVar("T")


def options_of(target: Callable[..., object]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Show the optional arguments of `target` in place of `**options`, as in help(), and refuse any others."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        theirs = inspect.signature(target).parameters.values()
        passed = [p for p in theirs if p.default is not p.empty and p.name not in signature.parameters]
        signature = signature.replace(parameters=[*own, *(p.replace(kind=p.KEYWORD_ONLY) for p in passed)])
        known = [name for name in signature.parameters if name != "self"]

        @functools.wraps(function)
        def checked(*arguments: P.args, **options: P.kwargs) -> T:
            for name in options.keys() - known:
                raise DataError(f"{name}= is not an option of {function.__name__}. {suggestion(name, known)}")
            return function(*arguments, **options)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate
