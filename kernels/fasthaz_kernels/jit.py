"""Numba's options, the disk cache and lazy compilation, all set in one place."""

import functools
import hashlib
import inspect
import os
import re
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
import platformdirs
from numba import types
from numba.core import config
from numba.core.errors import NumbaError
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
OutIndexMatrix = Annotated[NDArray[np.int64], types.int64[:, ::1]]
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# No fastmath: it would delete the NaN checks that the optimiser relies on.
_OPTIONS = {"error_model": "numpy"}
_ROOT = Path(__file__).parent
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit a lock that nobody releases.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def _sources(file: Path) -> frozenset[Path]:
    """A file, and the kernel files that it imports, directly or not."""
    imports = re.findall(r"(?m)^from fasthaz_kernels([\w.]*) import (\([^)]*|.*)", file.read_text("utf-8"))
    places = [(_ROOT.joinpath(*module.split(".")), re.findall(r"\w+", names)) for module, names in imports]
    files = [path.with_suffix(".py") for place, names in places for path in (place, *map(place.joinpath, names))]
    return frozenset([file]).union(*(_sources(path) for path in files if path.is_file()))


def cache_directory(*functions: Callable[..., Any]) -> Path | None:
    """Where these functions are kept once compiled, or None if no folder can be written.

    The name holds a hash of their sources, because Numba's own check misses edits to helpers in other files.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(set[Path]().union(*(_sources(Path(inspect.getfile(function))) for function in functions))):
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


def _compiled(compile: Callable[[bool], Any], *functions: Callable[..., Any]) -> Any:
    """`compile(cache)`. A damaged cache is emptied and filled again, and one that cannot be is done without."""
    with _lock:
        previous = config.CACHE_DIR
        for _ in range(2):
            if (directory := cache_directory(*functions)) is None:
                break
            config.CACHE_DIR = str(directory)
            try:
                return compile(True)
            except NumbaError:
                raise
            except Exception:  # Unpickling a damaged file can raise anything.
                shutil.rmtree(directory, ignore_errors=True)
            finally:
                config.CACHE_DIR = previous
        return compile(False)


def kernel(function: F) -> F:
    """Compile `function` with `njit` on its first call. It releases the GIL, so threads run it in parallel."""

    def compile(cache: bool) -> Any:
        hints = get_type_hints(function, include_extras=True)
        del hints["return"]
        dispatcher = numba.njit(cache=cache, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        dispatcher.compile(tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values()))
        dispatcher.disable_compile()
        return dispatcher

    compiled = functools.cache(lambda: _compiled(compile, function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled()(*arguments)
        except TypeError:  # On Windows, NumPy 1 counts in 32 bits.
            return compiled()(*map(_widened, arguments, compiled().signatures[0]))

    return cast(F, call)


def _widened(argument: Any, kind: Any) -> Any:
    is_index = getattr(kind, "dtype", None) == types.int64 and not kind.mutable
    return argument.astype(np.int64, casting="safe") if is_index else argument


def inline(function: F) -> F:
    """Make `function` callable from kernels, into which it is inlined."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def subroutine(function: F) -> F:
    """Make `function` callable from kernels, as a real call: for large bodies used in several places."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def callback(function: Callable[..., None], signature: Any, inlined: Callable[..., Any]) -> Any:
    """Compile `function` so that kernels can call it by address. Passed as an object, it would defeat their cache."""
    return _compiled(lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS)(function), function, inlined)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, typed as the function that kernels see."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
