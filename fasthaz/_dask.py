"""`Parts` whose pieces stay on Dask's workers.

Each piece is a persisted task. Dask remembers how it was made, and makes it again if its worker is lost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
from dask.sizeof import sizeof

from fasthaz._errors import DataError
from fasthaz._parts import Parts, Piece, T, U
from fasthaz_kernels.threads import serial

# Without its true size, Dask would take a piece to be small and move it between workers.
sizeof.register(Piece, lambda piece: sum(sizeof(value) for value in vars(piece).values()))


def _call(function: Callable[..., U], arguments: tuple[object, ...], piece: object) -> U:
    with serial():  # The partitions are what runs in parallel.
        return function(piece, *arguments)


class DaskParts(Parts[T]):
    """This holds a piece for each partition of a Dask frame. Its methods are documented on `Parts`."""

    local = False

    def __init__(self, pieces: list[Any]) -> None:
        self._pieces = pieces

    def _tasks(self, function: Callable[..., Any], arguments: tuple[object, ...]) -> list[Any]:
        # Bound in advance, or Dask would take the arguments apart in search of more tasks.
        task = dask.delayed(partial(_call, function, arguments), pure=False, traverse=False)
        return [task(piece) for piece in self._pieces]

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        return list(dask.compute(*self._tasks(function, arguments), optimize_graph=False))

    def derive(self, function: Callable[..., U], *arguments: object) -> Parts[U]:
        return DaskParts(list(dask.persist(*self._tasks(function, arguments), optimize_graph=False)))

    def merged(self, join: Callable[[list[T]], T]) -> Parts[T]:
        return DaskParts(list(dask.persist(dask.delayed(join, pure=False)(self._pieces))))

    def whole(self, purpose: str) -> T:
        raise DataError(
            f"{purpose} needs every patient in one place, and this cohort is spread over Dask partitions. Fits, "
            "net survival, restricted means, contrasts, pohar_perme, actuarial and survival_table work there. For "
            "the rest, make a Cohort of frame.compute()."
        )
