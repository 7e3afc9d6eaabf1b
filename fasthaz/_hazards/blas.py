"""Keep BLAS on one thread.

On matrices of a few hundred rows its threads only wait for each other: on a busy machine a fit took thirty times as
long. They also change the last bits of a result.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
from threadpoolctl import ThreadpoolController


class _Holders:
    """The limit is the whole process's, so the last thread to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.count, self.limit = threading.Lock(), 0, ExitStack()


_holders = _Holders()
_controller = cache(ThreadpoolController)
if hasattr(os, "register_at_fork"):
    _lock = _holders.lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _holders.lock:
        if not _holders.count:
            _holders.limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.count += 1
    try:
        yield
    finally:
        with _holders.lock:
            _holders.count -= 1
            if not _holders.count:
                _holders.limit.close()
