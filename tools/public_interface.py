"""List what users can call. The manual makes its API pages from this list, and the tests check its docstrings."""

import functools
import inspect
import re
from collections.abc import Iterator
from typing import Any

import fasthaz


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] == "fasthaz"


def public_members(cls: type) -> dict[str, Any]:
    """Return the public methods and properties that a class has from fasthaz, with the function behind each."""
    members = {}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if not name.startswith("_") and inspect.isfunction(member) and _is_ours(member):
            members[name] = member
    return members


def is_property(cls: type, name: str) -> bool:
    """Say whether a member of a class is read like an attribute, and not called."""
    return isinstance(inspect.getattr_static(cls, name), property | functools.cached_property)


def exported() -> dict[str, Any]:
    """Return the functions and classes that fasthaz exports, by names such as "fit" and "plot.hazard"."""
    found = {}
    for name in fasthaz.__all__:
        thing = getattr(fasthaz, name)
        if inspect.ismodule(thing):
            for inner_name in thing.__all__:
                found[f"{name}.{inner_name}"] = getattr(thing, inner_name)
        else:
            found[name] = thing
    return found


def _returned_classes(function: Any) -> Iterator[type]:
    """Yield the classes of fasthaz that a function's return annotation names, be it an object or text."""
    function = inspect.unwrap(function)
    for name in re.findall(r"\w+", str(function.__annotations__.get("return", ""))):
        thing = function.__globals__.get(name)
        if inspect.isclass(thing) and _is_ours(thing):
            yield thing


def result_classes() -> dict[str, type]:
    """Return the classes that public functions and methods return, but that are not exported themselves."""
    functions = []
    for thing in exported().values():
        if inspect.isclass(thing):
            functions.extend(public_members(thing).values())
        else:
            functions.append(thing)
    found = {}
    for function in functions:
        for cls in _returned_classes(function):
            if cls.__name__ not in fasthaz.__all__:
                found[cls.__name__] = cls
    return dict(sorted(found.items()))
