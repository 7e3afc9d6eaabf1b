"""Run a kernel on several threads.

Numba's own threading layers either abort under two calling threads (workqueue) or kill a forked child (GNU OpenMP).
So kernels release the GIL, and each thread claims numbered chunks of the work from a shared counter. A chunk's
result has its own slot, and slots are summed in order: the thread count never changes a bit.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import config

from fasthaz_kernels.jit import intrinsic

_LONG = 2000  # Threads that the work could keep busy. Each stands for some 100 µs.
_NONE_LEFT = 2**40
_local = threading.local()
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(config.NUMBA_NUM_THREADS, thread_name_prefix="fasthaz")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def thread_count() -> int:
    """The threads that this caller may use: `NUMBA_NUM_THREADS`, or what `numba.set_num_threads` last set."""
    if getattr(_local, "serial", False):
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # Nobody has set a count, and asking Numba for it would start a threading layer.
        return int(config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's kernels on this thread, for callers that are already parallel."""
    previous = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = previous


def in_parallel(kernel: Callable[..., None], most_threads: int, *arguments: Any) -> None:
    """Call `kernel(counter, *arguments)` on up to `most_threads` threads, this one among them."""
    counter = np.zeros(1, np.int64)
    count = min(most_threads, thread_count()) if most_threads > 1 else 1
    # A thread inside a kernel cannot hear Ctrl-C, so the main one only watches long work.
    watching = most_threads > _LONG and threading.current_thread() is threading.main_thread()
    try:
        helpers = [_pool.submit(kernel, counter, *arguments) for _ in range(count if watching else count - 1)]
        if watching:
            while wait(helpers, 0.1).not_done:
                pass
        else:
            kernel(counter, *arguments)
    finally:
        counter[0] = _NONE_LEFT
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def for_each(function: Callable[[Any], None], items: Sequence[Any], parallel: bool = True) -> None:
    """Call `function` on every item, several at once. It should spend its time in kernels or in NumPy."""
    waiting = deque(items)

    def work(_: Any) -> None:
        try:
            with serial():
                while waiting:
                    try:
                        item = waiting.popleft()
                    except IndexError:  # Another thread took the last.
                        return
                    function(item)
        finally:
            waiting.clear()  # After a failure or an interrupt, the other threads stop too.

    in_parallel(work, min(len(items), _LONG) if parallel else 1)


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """The number of the next chunk that no thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", pointer, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate
