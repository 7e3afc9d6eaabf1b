"""The decorators that compile kernels, with Numba's options and the disk cache set in one place."""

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
from numba.extending import register_jitable
from numpy.typing import NDArray

from fasthaz_kernels.interrupts import interruptible_compilation
from fasthaz_kernels.numba_internals import NumbaError, UnusableNumbaError, config, unsupported_numba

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
_SCALAR_TYPES = {int: types.int64, float: types.float64, bool: types.boolean}

# fastmath stays off, because it would delete the checks for NaN that the optimiser relies on.
_OPTIONS = {"error_model": "numpy"}
_PACKAGE = Path(__file__).parent
# It matches the module's path below the package, and then the imported names, in brackets or to the end of the line.
_KERNEL_IMPORT = re.compile(r"^from fasthaz_kernels([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

_compiler_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit a lock that nobody releases.
    os.register_at_fork(
        before=_compiler_lock.acquire, after_in_parent=_compiler_lock.release, after_in_child=_compiler_lock.release
    )


@functools.cache
def _source_files(file: Path) -> frozenset[Path]:
    """Return a file together with the kernel files that it imports, directly or not."""
    files = {file}
    for module, names in _KERNEL_IMPORT.findall(file.read_text("utf-8")):
        module_path = _PACKAGE.joinpath(*module.split("."))
        # If the module is a package, each imported name may be a file in it.
        name_paths = [module_path / name for name in re.findall(r"\w+", names)]
        for path in (module_path, *name_paths):
            imported = path.with_suffix(".py")
            if imported.is_file():
                files |= _source_files(imported)
    return frozenset(files)


def cache_directory(*functions: Callable[..., Any]) -> Path | None:
    """Return the folder that keeps these functions once compiled, or None if no folder can be written.

    Its name holds a hash of their sources, because Numba's own check misses edits to helpers in other files.
    """
    sources: set[Path] = set()
    for function in functions:
        sources |= _source_files(Path(inspect.getfile(function)))
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())

    for root in (config.CACHE_DIR, platformdirs.user_cache_dir("fasthaz")):
        if not root:
            continue
        directory = Path(root) / f"kernels-{digest.hexdigest()[:16]}"
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(directory, os.W_OK):
            return directory
    return None


def _compile_with_cache(build: Callable[[bool], Any], *functions: Callable[..., Any]) -> Any:
    """Return `build(use_cache)`. A damaged cache is emptied and filled again, and is not used if that fails too."""
    users_directory = config.CACHE_DIR
    for _ in range(2):
        directory = cache_directory(*functions)
        if directory is None:
            break
        config.CACHE_DIR = str(directory)
        try:
            return build(True)
        except NumbaError:
            raise
        except Exception:  # Unpickling a damaged file can raise anything.
            shutil.rmtree(directory, ignore_errors=True)
        finally:
            config.CACHE_DIR = users_directory
    return build(False)


def _compile(build: Callable[[bool], Any], function: Callable[..., Any], *inlined: Callable[..., Any]) -> Any:
    """Compile `function` by calling `build`, or load it from the cache. Explain any failure to the user."""
    if config.DISABLE_JIT:
        raise UnusableNumbaError(
            "Numba's compiler is switched off by NUMBA_DISABLE_JIT, and fasthaz cannot run without it. Unset that "
            "environment variable, or remove disable_jit from .numba_config.yaml, and start again."
        )
    with _compiler_lock, interruptible_compilation():
        try:
            return _compile_with_cache(build, function, *inlined)
        except MemoryError:
            raise
        except Exception as error:
            problem = f"could not compile {function.__module__}.{function.__name__}"
            raise unsupported_numba(problem, error) from error


def _signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return the Numba types of a kernel's arguments, which its annotations give."""
    annotations = get_type_hints(function, include_extras=True)
    del annotations["return"]
    return tuple(_SCALAR_TYPES.get(annotation) or annotation.__metadata__[0] for annotation in annotations.values())


def _with_64_bit_indices(argument: Any, numba_type: Any) -> Any:
    """Convert an argument to 64-bit integers if the kernel only reads it, as an array of those."""
    is_index = getattr(numba_type, "dtype", None) == types.int64 and not numba_type.mutable
    return argument.astype(np.int64, casting="safe") if is_index else argument


def kernel(function: F) -> F:
    """Compile `function` with `njit` on its first call. It releases the GIL, so threads run it in parallel."""
    compiled: Any = None

    def build(use_cache: bool) -> Any:
        dispatcher = numba.njit(cache=use_cache, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        dispatcher.compile(_signature(function))
        dispatcher.disable_compile()
        return dispatcher

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiler_lock:
                if compiled is None:  # Another thread may have compiled it while this one waited.
                    compiled = _compile(build, function)
        try:
            return compiled(*arguments)
        except TypeError:  # On Windows, NumPy 1 makes 32-bit integers by default.
            return compiled(*map(_with_64_bit_indices, arguments, compiled.signatures[0]))

    return cast(F, call)


def inline(function: F) -> F:
    """Make `function` callable from kernels, into which it is inlined."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def pasted(function: F) -> F:
    """Paste `function` into its caller before either is compiled.

    LLVM optimises a function together with all that it calls, at every level of calls. This saves one such level.
    """
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def subroutine(function: F) -> F:
    """Make `function` callable from kernels as a real call, which suits a large body that several places use."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def callback(function: Callable[..., None], signature: Any, inlined: Callable[..., Any]) -> Any:
    """Compile `function` so that kernels can call it by its address.

    A kernel that took it as an object could not be cached. `inlined` is a function from another file that `function`
    calls: an edit to that file makes it compile again.
    """

    def build(use_cache: bool) -> Any:
        return numba.cfunc(signature, cache=use_cache, **_OPTIONS)(function)

    return _compile(build, function, inlined)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Apply Numba's `intrinsic`, and give the result the type of the function that kernels see."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
