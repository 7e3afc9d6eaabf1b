"""The error and the warning that users see, and the checks shared by every entry point."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

MOST_VALUES = 200_000_000  # In one array: 1.6 GB.
SOUND = " Coefficients, predictions and intervals are sound."  # Ends a warning, unless anything else is in doubt.
FILL_OR_DROP = "Fill it in, or leave those rows out with missing='drop'."
_collected: ContextVar[list[str] | None] = ContextVar("fasthaz_warnings", default=None)


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""

    __module__ = "fasthaz"


class FitWarning(UserWarning):
    """A result that needs a second look, or rows that were changed or left out to get it."""

    __module__ = "fasthaz"


def warn(message: str) -> None:
    """Raise a `FitWarning` at the user's own line."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "fasthaz":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list. `warnings.catch_warnings` would take every thread's."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warnings_so_far() -> list[str]:
    return list(_collected.get() or [])


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [repr(item[:60]) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def closest(given: object, choices: Sequence[object]) -> str:
    """Ask whether the choice nearest in spelling was meant. The result ends in a space, or is empty if none is near."""
    names = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(given).casefold(), list(names), n=1)
    return f"Did you mean {names[close[0]]!r}? " if close else ""


def suggestion(given: object, choices: Sequence[object]) -> str:
    """Write the remedy for a name that is not among the choices."""
    return f"{closest(given, choices)}Choose from {listing(choices, 30)}."


def choose(option: str, given: object, choices: Sequence[str]) -> str:
    """The choice that `given` spells, in any letter case."""
    for choice in choices:
        if isinstance(given, str) and given.strip().casefold() == choice.casefold():
            return choice
    raise DataError(f"{option}={given!r} is not known. {suggestion(given, choices)}")


def whole_number(option: str, given: Any, least: int = 1, most: float = 1e300) -> int:
    if isinstance(given, numbers.Real) and given > most:  # type: ignore[operator]
        raise DataError(f"{option}={given} is over the limit of {most:,}. Give a smaller number.")
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or given < least or given % 1:
        raise DataError(f"{option}={given!r} is not valid. Give a whole number, {least} or more.")
    return int(float(given))


def require_within_limit(sizes: Mapping[str, int], remedy: str, most: int = MOST_VALUES) -> None:
    """Refuse work whose size, the product of `sizes`, is over `most`."""
    if math.prod(sizes.values()) > most:
        product = " × ".join(f"{size:,} {what}" for what, size in sizes.items())
        raise DataError(f"{product} is over the limit of {most:,} values. {remedy}")


def true_or_false(option: str, given: object) -> bool:
    if not isinstance(given, numbers.Real) or given not in (0, 1):
        raise DataError(f"{option}={given!r} is not valid. Give True or False.")
    return bool(given)


def positive_number(option: str, given: object) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not float(given) > 0:
        raise DataError(f"{option}={given!r} is not valid. Give a number above 0.")
    return float(given)
