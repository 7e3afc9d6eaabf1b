"""What a command says: results on standard output; progress, warnings and errors on standard error."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from shlex import quote

import pandas as pd
import typer
from numba.core import event

from fasthaz._errors import DataError, collecting_warnings
from fasthaz._measures.check.result import as_paragraph
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import as_text, checked
from fasthaz_kernels.jit import cache_directory

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: object = "", error: bool = False) -> None:
    """Print text, in which a label from a file cannot drive the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(_CONTROL.sub("?", str(text)).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def with_smooth_flag(text: object) -> str:
    """The check's advice, in the words of the command line."""
    return str(text).replace('baseline="smooth"', "--baseline smooth")


def say_check(model: Model) -> None:
    say(f"\n{with_smooth_flag(as_paragraph(checked(fitted_of(model).verdict)))}")


def show(title: str, frame: pd.DataFrame) -> None:
    say(f"\n{title}\n{as_text(frame).to_string(index=False)}")


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            always = "on every run: set NUMBA_CACHE_DIR to a folder you can write"
            kept = "once: later runs start at once" if cache_directory() else always
            say(f"fasthaz is compiling its kernels for this machine. This happens {kept}.", error=True)

    def on_end(self, _: object) -> None:
        pass


def _in_flags(message: str, flags: set[str]) -> str:
    """A message about Python's arguments, in the words of the command line."""

    def flag(match: re.Match[str]) -> str:
        if match[1] not in flags:
            return match[0]
        value = re.sub(r"[\[\]()'\" ]", "", match[2]) if match[2] and match[2][0] in "[(" else match[2]
        return f"--{match[1].replace('_', '-')}" + (f" {value}" if value else "")

    def recode(match: re.Match[str]) -> str:
        return f"--recode {match[1]}:" + re.sub("[' ]", "", match[2]).replace(":", "=")

    message = with_smooth_flag(message).replace(" in fasthaz.read()", "")
    if "impute" in flags:  # `fh.impute` and `Cohort` each have a missing=, so the former's flag is --unknown.
        message = message.replace("fh.impute", "--impute").replace("missing= names", "--unknown names")
        message = re.sub(r"missing=\{'([^']*)': '([^']*)'\}", lambda m: f"--unknown {quote(f'{m[1]}={m[2]}')}", message)
    message = re.sub(r"match=\{'(\w+)': '([^']*)'\}", r"--match \1=\2", message)
    message = re.sub(r"recode=\{'(\w+)': \{([^}]*)\}\}", recode, message)
    argument = r"""(?<![\w(-])(?<!--match )(?<!--unknown )(\w+)=(?!=)(\[[^]]*\]|\([^)]*\)|'[^']*'|"[^"]*"|[-\d.]*\d)?"""
    return re.sub(argument, flag, message)


@contextmanager
def reporting(flags: set[str]) -> Iterator[None]:
    """Report warnings and bad input plainly, with no traceback."""
    failure = None
    with event.install_listener("numba:compile", _CompilationNotice()), collecting_warnings() as warnings:
        try:
            yield
        except BrokenPipeError:
            raise
        except (DataError, OSError) as error:
            failure = str(error)
    for warning in warnings:
        say(f"Warning: {_in_flags(warning, flags)}", error=True)
    if failure is not None:
        say(f"Error: {_in_flags(failure, flags)}", error=True)
        raise typer.Exit(2)
