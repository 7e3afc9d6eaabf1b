"""What a command says: results on standard output, and progress, warnings and errors on standard error."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from shlex import quote
from typing import Any

import typer

from fasthaz._errors import DataError, collecting_warnings

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# A keyword argument in a message, with its value if it has one, as in times=[1, 5] or dead=.
_ARGUMENT = re.compile(
    r"""(?<![\w(-])(?<!--match )(?<!--unknown )(\w+)=(?!=)(\[[^]]*\]|\([^)]*\)|'[^']*'|"[^"]*"|[-\d.]*\d|True\b)?"""
)
# A model's check gives advice on fitting it again, whichever command is running.
_FLAGS_OF_FIT = {"baseline", "structure", "intercept", "time_formula", "tied_formula", "cure", "cure_formula"}
_FLAGS_OF_FIT |= {"correction", "correction_formula", "resolution", "cumhaz"}
_flags_of_command: ContextVar[frozenset[str]] = ContextVar("fasthaz_flags", default=frozenset())


def say(text: object = "", error: bool = False) -> None:
    """Print text. Control characters are replaced, so that a label from a file cannot drive the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = _CONTROL_CHARACTERS.sub("?", str(text)).encode(encoding, "replace").decode(encoding)
    print(printable, file=stream, flush=True)


def in_flags(text: str) -> str:
    """Respell the Python arguments that a text mentions as the flags of the running command."""
    flags = _flags_of_command.get()

    def as_flag(argument: re.Match[str]) -> str:
        name, value = argument[1], argument[2] or ""
        if name not in flags:
            return argument[0]
        if value.startswith(("[", "(")):
            value = re.sub(r"[\[\]()'\" ]", "", value)
        elif value == "True":
            value = ""
        elif name == "baseline":
            value = value.strip("'\"")
        return f"--{name.replace('_', '-')} {value}".rstrip()

    def as_recode_flag(argument: re.Match[str]) -> str:
        return f"--recode {argument[1]}:" + re.sub("[' ]", "", argument[2]).replace(":", "=")

    def as_unknown_flag(argument: re.Match[str]) -> str:
        return f"--unknown {quote(f'{argument[1]}={argument[2]}')}"

    text = text.replace(" in fasthaz.read()", "")
    if "impute" in flags:  # `fh.impute` and `Cohort` each have a missing=, so the former's flag is --unknown.
        text = text.replace("fh.impute", "--impute").replace("missing= names", "--unknown names")
        text = re.sub(r"missing=\{'([^']*)': '([^']*)'\}", as_unknown_flag, text)
    text = re.sub(r"match=\{'(\w+)': '([^']*)'\}", r"--match \1=\2", text)
    text = re.sub(r"recode=\{'(\w+)': \{([^}]*)\}\}", as_recode_flag, text)
    return _ARGUMENT.sub(as_flag, text)


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Say why the command is slow, the first time that a kernel is compiled."""
    from numba.core import event

    from fasthaz_kernels.jit import cache_directory

    class Notice(event.Listener):  # type: ignore[misc]
        is_given = False

        def on_start(self, _: Any) -> None:
            if self.is_given:
                return
            self.is_given = True
            if cache_directory():
                how_often = "once: later runs start at once"
            else:
                how_often = "on every run: set NUMBA_CACHE_DIR to a folder you can write"
            say(f"fasthaz is compiling its kernels for this machine. This happens {how_often}.", error=True)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def reporting(flags: set[str]) -> Iterator[None]:
    """Run a command that has these flags, and report its warnings and any bad input plainly, with no traceback."""
    failure = None
    token = _flags_of_command.set(frozenset(flags) | _FLAGS_OF_FIT)
    try:
        with collecting_warnings() as warnings:
            try:
                with _announcing_compilation():
                    yield
            except BrokenPipeError:
                raise
            except (DataError, OSError, ImportError) as error:
                failure = str(error)
        for warning in warnings:
            say(f"Warning: {in_flags(warning)}", error=True)
        if failure is not None:
            say(f"Error: {in_flags(failure)}", error=True)
            raise typer.Exit(2)
    finally:
        _flags_of_command.reset(token)
