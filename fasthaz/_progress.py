"""Progress bars on standard error.

A bar that was not asked for still appears once its step has taken two seconds, but only on a terminal or in a notebook,
and it vanishes when the step ends. Setting the environment variable FASTHAZ_PROGRESS to 0 turns those off.
"""

import importlib.util
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0  # Seconds.
_is_silenced = ContextVar("fasthaz_no_progress_bars", default=False)


class _Display:
    """The one live display that a terminal allows. The bars of nested steps share it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._progress: Any = None
        self._open_bars = 0

    def open(self, description: str, total: int | None, done: int) -> Any:
        if not self._open_bars:
            from rich.console import Console
            from rich.progress import Progress

            self._progress = Progress(console=Console(stderr=True), redirect_stdout=False)
            self._progress.start()
        self._open_bars += 1
        return self._progress.add_task(description, total=total, completed=done)

    def advance(self, task: Any, steps: int) -> None:
        self._progress.advance(task, steps)

    def close(self, task: Any, keep_on_screen: bool) -> None:
        self._open_bars -= 1
        if not keep_on_screen:
            self._progress.remove_task(task)
        if not self._open_bars:
            self._progress.live.transient = not self._progress.tasks
            self._progress.stop()


_display = _Display()


def _someone_is_watching() -> bool:
    if os.environ.get("FASTHAZ_PROGRESS") == "0" or multiprocessing.parent_process() is not None:
        return False
    if "ipykernel" in sys.modules:
        return importlib.util.find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


class _Bar:
    """The progress of one step, which is counted from the start and drawn only once it is wanted."""

    def __init__(self, description: str, total: int | None, show: bool) -> None:
        self._description = description
        self._total = total
        self._is_requested = show
        self._done = 0
        self._task = None
        self._due = time.monotonic() + _PATIENCE
        if show:
            with _display.lock:
                self._task = _display.open(description, total, 0)

    def advance(self, steps: int) -> None:
        with _display.lock:
            self._done += steps
            if self._task is not None:
                _display.advance(self._task, steps)
            elif time.monotonic() >= self._due and self._done != self._total:
                self._due = float("inf")
                if _someone_is_watching():
                    self._task = _display.open(self._description, self._total, self._done)

    def close(self) -> None:
        with _display.lock:
            task = self._task
            self._task = None
            self._due = float("inf")
            if task is not None:
                _display.close(task, keep_on_screen=self._is_requested)


@contextmanager
def progress_bar(description: str, total: int | None, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield the function that advances a step's bar, from any thread. With `show`, the bar is drawn at once."""
    may_appear = not _is_silenced.get() and threading.current_thread() is threading.main_thread()
    if not show and not may_appear:
        yield lambda _: None
        return
    bar = _Bar(description, total, bool(show))
    try:
        yield bar.advance
    finally:
        bar.close()


@contextmanager
def no_progress_bars() -> Iterator[None]:
    """Keep bars that were not asked for from appearing."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
