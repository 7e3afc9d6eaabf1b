"""Make Ctrl-C stop a compilation, at a point where that is safe.

Python raises KeyboardInterrupt wherever the main thread happens to be. Inside the compiler that is often a destructor
or a callback from LLVM, whose exceptions Python discards, and elsewhere it can leave Numba's tables half filled. So the
signal is held while a kernel compiles, and is delivered before the compiler's next pass.

The compiler also leaves garbage, whose destructors run at some later time. An interrupt that one of them discards is
sent again.
"""

import _thread
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from fasthaz_kernels.numba_internals import event

_thread_state = threading.local()


class CompilationCancelled(BaseException):
    """A pool thread gave up compiling, because its caller no longer wants the result.

    Like KeyboardInterrupt it is not an Exception, so that Numba does not take it for a typing error.
    """


class _BeforeEachPass(event.Listener):  # type: ignore[misc]
    """Call a function before each pass that the compiler runs on the present thread."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._function()

    def on_end(self, _: Any) -> None:
        """Do nothing, since the next pass starts at once."""


@contextmanager
def cancellable_by(cancelled: threading.Event) -> Iterator[None]:
    """Stop any compilation on this thread once `cancelled` is set. A pool thread receives no signals of its own."""
    _thread_state.cancelled = cancelled
    try:
        yield
    finally:
        _thread_state.cancelled = None


def _stop_if_cancelled() -> None:
    cancelled = getattr(_thread_state, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CompilationCancelled


@contextmanager
def _holding_interrupts(handler: Callable[[int, FrameType | None], Any]) -> Iterator[None]:
    """Hold back SIGINT, and pass it to `handler` before the compiler's next pass or else at the end."""
    held: list[tuple[int, FrameType | None]] = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append((number, frame))

    def deliver() -> None:
        if held:
            number, frame = held[0]
            held.clear()
            handler(number, frame)

    try:
        signal.signal(signal.SIGINT, hold)
        with event.install_listener("numba:run_pass", _BeforeEachPass(deliver)):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()


def _interrupt_shortly() -> None:
    time.sleep(0.01)  # The main thread must first leave the destructor.
    if sys.platform == "win32":
        _thread.interrupt_main()
    else:  # Only a real signal wakes a thread that is waiting.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


@functools.cache
def _resend_discarded_interrupts() -> None:
    """From now on, send an interrupt again if Python discards it. Other discarded exceptions are reported as before."""
    previous_hook = sys.unraisablehook

    def hook(discarded: Any) -> None:
        if discarded.exc_type is KeyboardInterrupt and threading.main_thread().is_alive():
            # `threading.Thread` takes locks, which the interrupted code may hold.
            _thread.start_new_thread(_interrupt_shortly, ())
        else:
            previous_hook(discarded)

    sys.unraisablehook = hook


@contextmanager
def interruptible_compilation() -> Iterator[None]:
    """Let Ctrl-C stop the compilations that this thread runs inside the block."""
    _resend_discarded_interrupts()
    handler = signal.getsignal(signal.SIGINT)
    # The handler is not a function if the signal is ignored, or if a host program such as R handles it.
    if threading.current_thread() is threading.main_thread() and callable(handler):
        with _holding_interrupts(handler):
            yield
    else:
        _stop_if_cancelled()
        with event.install_listener("numba:run_pass", _BeforeEachPass(_stop_if_cancelled)):
            yield
