"""Run a kernel on several threads, with results that do not depend on their number.

Numba's own threading layers either abort when two threads call them (workqueue) or kill a forked child (GNU OpenMP).
So kernels release the GIL, and each thread of a pool claims numbered chunks of the work from a shared counter. Each
chunk's result is stored apart, and the results are summed in order.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types

from fasthaz_kernels.interrupts import cancellable_by
from fasthaz_kernels.jit import OutIndex, intrinsic
from fasthaz_kernels.numba_internals import config

T = TypeVar("T")
_LONG_WORK = 2000  # Work is long if it could keep more threads than this busy, each for some 100 µs.
_PAST_ALL_CHUNKS = 2**40  # A counter with this value stops every thread at its next claim.
_thread_state = threading.local()
_pool: ThreadPoolExecutor


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(config.NUMBA_NUM_THREADS, thread_name_prefix="fasthaz")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)  # A child has none of its parent's threads.


def thread_count() -> int:
    """Return the threads that this caller may use: `NUMBA_NUM_THREADS`, or what `numba.set_num_threads` last set."""
    if getattr(_thread_state, "is_serial", False):
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # Nobody has set a count, and asking Numba for it would start a threading layer.
        return int(config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's kernels on this thread, for callers that are already parallel."""
    was_serial = getattr(_thread_state, "is_serial", False)
    _thread_state.is_serial = True
    try:
        yield
    finally:
        _thread_state.is_serial = was_serial


def _run_on_pool_thread(
    cancelled: threading.Event, kernel: Callable[..., None], counter: OutIndex, arguments: tuple[Any, ...]
) -> None:
    with cancellable_by(cancelled):
        kernel(counter, *arguments)


def in_parallel(kernel: Callable[..., None], most_threads: int, *arguments: Any) -> None:
    """Call `kernel(counter, *arguments)` on several threads at once, and wait until all the work is done.

    `most_threads` is the number of threads that the work could keep busy for some 100 µs each. The kernel takes its
    chunks of work with `claim(counter)`, and returns when it is given a number past the last chunk.
    """
    counter = np.zeros(1, np.int64)
    threads = min(most_threads, thread_count()) if most_threads > 1 else 1
    # A thread inside a kernel cannot act on Ctrl-C, so the main thread leaves long work to the pool.
    caller_only_waits = most_threads > _LONG_WORK and threading.current_thread() is threading.main_thread()
    pool_threads = threads if caller_only_waits else threads - 1
    if pool_threads == 0:
        kernel(counter, *arguments)
        return

    cancelled = threading.Event()
    try:
        futures = []
        for _ in range(pool_threads):
            futures.append(_pool.submit(_run_on_pool_thread, cancelled, kernel, counter, arguments))
        if caller_only_waits:
            while wait(futures, timeout=0.1).not_done:  # On Windows, a wait with no timeout ignores Ctrl-C.
                pass
        else:
            kernel(counter, *arguments)
        for future in futures:
            if not future.cancel():  # One that has not started is no longer needed.
                future.result()
    except BaseException:
        counter[0] = _PAST_ALL_CHUNKS
        cancelled.set()
        raise


def for_each(function: Callable[[Any], None], items: Sequence[Any], parallel: bool = True) -> None:
    """Call `function` on every item, several at once. It should spend its time in kernels or in NumPy."""
    waiting = deque(items)

    def work(_counter: OutIndex) -> None:
        try:
            with serial():
                while waiting:
                    try:
                        item = waiting.popleft()
                    except IndexError:  # Another thread took the last item.
                        return
                    function(item)
        finally:
            waiting.clear()  # After a failure or an interrupt, the other threads stop too.

    # The main thread can act on Ctrl-C between items, so it always shares the work.
    most_threads = min(len(items), _LONG_WORK) if parallel else 1
    in_parallel(work, most_threads)


def beside(task: Callable[[], T], jobs: Sequence[Callable[[], None]]) -> T:
    """Return the result of `task`, while other threads do the `jobs`. It is all done here if there is only one job."""
    results: list[T] = []
    for_each(lambda job: job(), [lambda: results.append(task()), *jobs], parallel=len(jobs) > 1)
    return results[0]


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """Return the number of the next chunk that no thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", pointer, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate
