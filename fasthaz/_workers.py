"""Run independent tasks on worker processes, or on the caller's own executor."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack
from typing import TypeVar

from fasthaz._errors import DataError, whole_number
from fasthaz_kernels.threads import serial, thread_count

T = TypeVar("T")


def checked_workers(workers: int | None) -> int | None:
    """Check the number of workers. Each has its own copy of the libraries, and more than the cores gain nothing."""
    return None if workers is None else whole_number("workers", workers, most=max(32, 2 * (os.cpu_count() or 1)))


def _on_one_thread(function: Callable[..., T], *arguments: object) -> T:
    with serial():
        return function(*arguments)


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[object, ...]],
    workers: int | None,
    executor: object,
    done: Callable[[T], None],
) -> list[T]:
    """Return `function(*task)` for each task, in order. `done` is called with each result as it arrives."""
    if executor is not None and workers is not None:
        raise DataError("Give either workers= or executor=, not both.")
    count = min(checked_workers(workers) or thread_count(), len(tasks))
    results = []
    if executor is None and count <= 1:
        for task in tasks:
            results.append(function(*task))
            done(results[-1])
        return results
    with ExitStack() as stack:
        if executor is None:
            from loky import ProcessPoolExecutor  # Unlike Python's own, it needs no __main__ guard in the caller.

            executor = stack.enter_context(ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"}))
        if hasattr(executor, "get_executor"):  # It is a Dask client.
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor):
            raise DataError(
                f"executor= takes a concurrent.futures executor or a Dask client, not a {type(executor).__name__}."
            )
        futures = [executor.submit(_on_one_thread, function, *task) for task in tasks]
        for future in futures:
            stack.callback(future.cancel)
        for future in as_completed(futures):
            done(future.result())
        return [future.result() for future in futures]
