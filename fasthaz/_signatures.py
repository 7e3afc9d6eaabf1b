"""Give a real signature to a function that passes its options on to another."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from fasthaz._errors import DataError, suggestion

P = ParamSpec("P")
T = TypeVar("T")


def _with_options(function: Callable[..., object], target: Callable[..., object]) -> inspect.Signature:
    """Return the signature of `function`, with the optional arguments of `target` in place of its `**options`."""
    signature = inspect.signature(function)
    own = list(signature.parameters.values())[:-1]
    passed_on = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(target).parameters.values()
        if parameter.default is not parameter.empty and parameter.name not in signature.parameters
    ]
    return signature.replace(parameters=[*own, *passed_on])


def options_of(target: Callable[..., object]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make help() show the optional arguments of `target` in place of `**options`, and refuse any others by name."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = _with_options(function, target)
        known = [name for name in signature.parameters if name != "self"]

        @functools.wraps(function)
        def checked(*arguments: P.args, **options: P.kwargs) -> T:
            for name in options:
                if name not in known:
                    raise DataError(f"{name}= is not an option of {function.__name__}. {suggestion(name, known)}")
            return function(*arguments, **options)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate
