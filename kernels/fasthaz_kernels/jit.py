"""Numba's options, the disk cache and lazy compilation, all set in one place."""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
import platformdirs
from numba import types
from numba.core import config
from numba.extending import register_jitable
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

# A kernel's annotations are its one compiled signature. Inputs are read-only, as pandas 3 hands them out.
Vector = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Matrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Blocks = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", readonly=True)]
Index = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
IndexMatrix = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
OutVector = Annotated[NDArray[np.float64], types.float64[::1]]
OutMatrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
OutBlocks = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
OutIndex = Annotated[NDArray[np.int64], types.int64[::1]]
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# No fastmath: it would delete the NaN checks that the optimiser relies on.
_OPTIONS = {"error_model": "numpy"}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit a lock that nobody releases.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def cache_directory() -> Path | None:
    """Where compiled kernels are kept, or None if no folder can be written.

    The name holds a hash of every kernel file, because Numba's own check misses edits to helpers in other files.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    for root in filter(None, (config.CACHE_DIR, platformdirs.user_cache_dir("fasthaz"))):
        directory = Path(root) / f"kernels-{digest.hexdigest()[:16]}"
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(directory, os.W_OK):
            return directory
    return None


@contextmanager
def _caching() -> Iterator[bool]:
    with _lock:
        directory, previous = cache_directory(), config.CACHE_DIR
        config.CACHE_DIR = str(directory or previous)
        try:
            yield directory is not None
        finally:
            config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile `function` with `njit` on its first call. It releases the GIL, so threads run it in parallel."""

    @functools.cache
    def compiled() -> Any:
        hints = get_type_hints(function, include_extras=True)
        del hints["return"]
        signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
        with _caching() as cache:
            dispatcher = numba.njit(cache=cache, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return cast(F, call)


def inline(function: F) -> F:
    """Make `function` callable from kernels, into which it is inlined."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def subroutine(function: F) -> F:
    """Make `function` callable from kernels, as a real call: for large bodies used in several places."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def callback(function: Callable[..., None], signature: Any) -> Any:
    """Compile `function` so that kernels can call it by address. Passed as an object, it would defeat their cache."""
    with _caching() as cache:
        return numba.cfunc(signature, cache=cache, **_OPTIONS)(function)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, typed as the function that kernels see."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
