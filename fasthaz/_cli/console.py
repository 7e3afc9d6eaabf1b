"""What a command says: results on standard output, and progress, warnings and errors on standard error."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from fasthaz._cli.respelling import in_flags, running_with
from fasthaz._errors import DataError, collecting_warnings

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: object = "", error: bool = False) -> None:
    """Print text. Control characters are replaced, so that a label from a file cannot drive the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = _CONTROL_CHARACTERS.sub("?", str(text)).encode(encoding, "replace").decode(encoding)
    print(printable, file=stream, flush=True)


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
    with running_with(flags):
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
