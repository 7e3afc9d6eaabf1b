"""The parts of Numba that are not its public interface, imported in one place.

A release of Numba may move any of them. The user is then told which release to install.
"""

import numba

TESTED_NUMBA = "0.68"


class UnusableNumbaError(ImportError):
    """The kernels cannot be compiled with this Numba or its settings. The message names the remedy."""


def unsupported_numba(problem: str, cause: Exception) -> UnusableNumbaError:
    """Return the error for a Numba that does not work as the kernels expect."""
    return UnusableNumbaError(
        f"Numba {numba.__version__} {problem}. fasthaz is tested with Numba {TESTED_NUMBA}, which you can install "
        f'with: pip install "numba=={TESTED_NUMBA}.*"\nThe cause was {type(cause).__name__}: {cause}'
    )


try:
    from numba.core import codegen, config, event
    from numba.core.cgutils import alloca_once_value, false_bit, for_range_slice, get_or_insert_function, memset
    from numba.core.errors import NumbaError
    from numba.core.registry import cpu_target
    from numba.cpython.unsafe.numbers import trailing_zeros
    from numba.np.arrayobj import populate_array

    # The instruction sets that Numba compiles for, as "+avx2,-avx512f,...".
    CPU_FEATURES: str = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
except (ImportError, AttributeError) as error:
    raise unsupported_numba("lacks an internal part that fasthaz needs", error) from error

__all__ = [
    "CPU_FEATURES",
    "NumbaError",
    "UnusableNumbaError",
    "alloca_once_value",
    "config",
    "cpu_target",
    "event",
    "false_bit",
    "for_range_slice",
    "get_or_insert_function",
    "memset",
    "populate_array",
    "trailing_zeros",
    "unsupported_numba",
]
