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

from fasthaz._notes import Count, Listing, Note, quoted

MOST_VALUES = 200_000_000  # In one array: 1.6 GB.
FILL_OR_DROP = "Fill it in, or leave those rows out with missing='drop'."
_collected: ContextVar[list[Note] | None] = ContextVar("fasthaz_warnings", default=None)
_file_being_read: ContextVar[str | None] = ContextVar("fasthaz_file", default=None)


class DataError(ValueError):
    """This is raised for input that cannot be used. Its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     fh.Cohort(pd.DataFrame({"years": [1.0], "dead": [1]}), time="year", event="dead")
    ... except fh.DataError as error:
    ...     print(error)
    time= names 'year', which is not a column. Did you mean 'years'? Choose from 'years', 'dead'.
    """

    __module__ = "fasthaz"


class FitWarning(UserWarning):
    """This warns of a result that needs a second look, or of rows that were changed or left out to get it.

    Examples
    --------
    Turn these warnings into errors, so that a script stops at the first:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fh.FitWarning)
    ...     try:
    ...         fh.Cohort(pd.DataFrame({"years": [0.0, 2.0], "dead": [0, 1]}), time="years", event="dead")
    ...     except fh.FitWarning as warning:
    ...         print(str(warning).partition(";")[0])
    1 row left out: censored at time zero
    """

    __module__ = "fasthaz"


@contextmanager
def naming_file(name: str) -> Iterator[None]:
    """Put a file's name before any error in reading it. Where readers call each other, it is named only once."""
    if _file_being_read.get() == name:
        yield
        return
    token = _file_being_read.set(name)
    try:
        yield
    except (DataError, OSError) as error:
        raise DataError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
    finally:
        _file_being_read.reset(token)


def warn(message: Note) -> None:
    """Raise a `FitWarning` at the user's own line, or add it to the list that `collecting_warnings` is filling."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    stack_level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "fasthaz":
        stack_level += 1
        frame = frame.f_back
    warnings.warn(message, FitWarning, stacklevel=stack_level)


@contextmanager
def collecting_warnings() -> Iterator[list[Note]]:
    """Gather this thread's warnings in a list. `warnings.catch_warnings` would take every thread's."""
    messages: list[Note] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warnings_so_far() -> list[Note]:
    """Return the warnings that `collecting_warnings` has gathered so far in this thread."""
    return list(_collected.get() or [])


def listing(items: Iterable[object], most: int = 8) -> str:
    """List names between commas, in quotation marks. Those past the first `most` are only counted."""
    return Note("listing", "{items}", items=Listing([quoted(item) for item in items], most)).render(str)


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, as in "3 rows", for an error. A note takes a `Count` instead."""
    return str(Count(count, noun))


def closest(given: object, choices: Sequence[object]) -> str:
    """Ask whether the choice nearest in spelling was meant. The result ends in a space, or is empty if none is near."""
    names = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(given).casefold(), list(names), n=1)
    return f"Did you mean {names[close[0]]!r}? " if close else ""


def suggestion(given: object, choices: Sequence[object]) -> str:
    """Write the remedy for a name that is not among the choices."""
    return f"{closest(given, choices)}Choose from {listing(choices, 30)}."


def choose(option: str, given: object, choices: Sequence[str]) -> str:
    """Return the choice that `given` spells, in any letter case."""
    for choice in choices:
        if isinstance(given, str) and given.strip().casefold() == choice.casefold():
            return choice
    raise DataError(f"{option}={given!r} is not known. {suggestion(given, choices)}")


def whole_number(option: str, given: Any, least: int = 1, most: float = 1e300) -> int:
    """Check that an argument is a whole number from `least` to `most`."""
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
    """Check that an argument is True or False."""
    if not isinstance(given, numbers.Real) or given not in (0, 1):
        raise DataError(f"{option}={given!r} is not valid. Give True or False.")
    return bool(given)


def positive_number(option: str, given: object) -> float:
    """Check that an argument is a number above 0."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not float(given) > 0:
        raise DataError(f"{option}={given!r} is not valid. Give a number above 0.")
    return float(given)
