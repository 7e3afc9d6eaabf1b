"""Show a message's Python arguments, such as time_unit='days', as the flags of the running command.

This is the last step before a message is printed, and it decides nothing. What users wrote is left as it is: their
names and labels stand in quotation marks, and a formula's arguments stand inside a call.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from shlex import quote

_QUOTED = r"'[^'\n]*'" + r'|"[^"\n]*"'
_TOKEN = re.compile(
    rf"""
      (?P<in_read>\ in\ fasthaz\.read\(\))
    | (?P<impute>fh\.impute)
    | (?P<pair_name>missing|match)=\{{'(?P<key>[^']*)':\ '(?P<label>[^']*)'\}}
    | recode=\{{'(?P<recoded>\w+)':\ \{{(?P<recoding>[^}}]*)\}}\}}
    | (?P<unknown>missing=(?=\ names))
    | (?<![\w(-])(?P<name>\w+)=(?!=)(?P<value>\[[^]]*\]|\([^)]*\)|{_QUOTED}|[-\d.]*\d|True\b)?
    | (?<!\w)(?:{_QUOTED})(?!\w)
    | \w+\((?:[^()\n]|\([^()\n]*\))*\)
    """,
    re.VERBOSE,
)
# A model's check gives advice on fitting it again, whichever command is running.
_FLAGS_OF_FIT = {"baseline", "structure", "intercept", "time_formula", "tied_formula", "cure", "cure_formula"}
_FLAGS_OF_FIT |= {"correction", "correction_formula", "resolution", "cumhaz"}
_flags_of_command: ContextVar[frozenset[str]] = ContextVar("fasthaz_flags", default=frozenset())


@contextmanager
def running_with(flags: set[str]) -> Iterator[None]:
    """Name the arguments that the running command has as flags."""
    token = _flags_of_command.set(frozenset(flags) | _FLAGS_OF_FIT)
    try:
        yield
    finally:
        _flags_of_command.reset(token)


def _as_flag(name: str, value: str) -> str:
    if value.startswith(("[", "(")):
        value = re.sub(r"[\[\]()'\" ]", "", value)
    elif value == "True":
        value = ""
    elif name == "baseline":
        value = value.strip("'\"")
    return f"--{name.replace('_', '-')} {value}".rstrip()


def _respelt(token: re.Match[str]) -> str:
    flags = _flags_of_command.get()
    if token["in_read"]:
        return ""
    if token["recoded"]:
        return f"--recode {token['recoded']}:" + re.sub("[' ]", "", token["recoding"]).replace(":", "=")
    if token["pair_name"] == "match":
        return f"--match {token['key']}={token['label']}"
    # `fh.impute` and `Cohort` each have a missing=, so the former's flag is --unknown.
    if "impute" in flags:
        if token["impute"]:
            return "--impute"
        if token["unknown"]:
            return "--unknown"
        if token["pair_name"]:
            return "--unknown " + quote(f"{token['key']}={token['label']}")
    if token["name"] in flags:
        return _as_flag(token["name"], token["value"] or "")
    return token[0]


def in_flags(text: str) -> str:
    """Respell the Python arguments that a text mentions as the flags of the running command."""
    return _TOKEN.sub(_respelt, text)
