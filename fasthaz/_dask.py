"""`Parts` whose pieces stay on Dask's workers.

Each piece is a persisted task. Dask remembers how it was made, and makes it again if its worker is lost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.sizeof import sizeof

from fasthaz._errors import DataError
from fasthaz._parts import Parts, Piece, T, U
from fasthaz_kernels.threads import serial

_LEAST_SHARE_COUNTED = 0.1  # Of a piece's size. Dask would move a piece that seemed small between workers.

sizeof.register(Piece, lambda piece: sum(sizeof(value) for value in vars(piece).values()))


@dataclass(frozen=True)
class _Derived:
    """A piece that was made from another, and shares most of its arrays with it.

    If Dask counted those arrays again for each step, it would take the workers to be full and spill them to disk.
    """

    piece: object
    added_bytes: int


sizeof.register(_Derived, lambda derived: derived.added_bytes)


def _unwrapped(held: object) -> Any:
    return held.piece if isinstance(held, _Derived) else held


def _call(function: Callable[..., U], arguments: tuple[object, ...], held: object) -> U:
    with serial():  # The partitions are what runs in parallel.
        return function(_unwrapped(held), *arguments)


def _derive(function: Callable[..., object], arguments: tuple[object, ...], held: object) -> _Derived:
    piece = _call(function, arguments, held)
    size = sizeof(piece)
    shared = sizeof(held.piece) if isinstance(held, _Derived) else 0
    return _Derived(piece, max(size - shared, int(_LEAST_SHARE_COUNTED * size)))


def _join(join: Callable[[list[T]], T], pieces: list[object]) -> T:
    return join([_unwrapped(held) for held in pieces])


class DaskParts(Parts[T]):
    """This holds a piece for each partition of a Dask frame. Its methods are documented on `Parts`."""

    local = False

    def __init__(self, pieces: list[Any]) -> None:
        self._pieces = pieces

    def _tasks(self, bound: Callable[[object], object]) -> list[Any]:
        # The arguments are bound in advance, or Dask would take them apart in search of more tasks.
        task = dask.delayed(bound, pure=False, traverse=False)
        return [task(piece) for piece in self._pieces]

    def gather(self, function: Callable[..., U], *arguments: object) -> list[U]:
        return list(dask.compute(*self._tasks(partial(_call, function, arguments)), optimize_graph=False))

    def derive(self, function: Callable[..., U], *arguments: object) -> Parts[U]:
        return DaskParts(list(dask.persist(*self._tasks(partial(_derive, function, arguments)), optimize_graph=False)))

    def merged(self, join: Callable[[list[T]], T]) -> Parts[T]:
        return DaskParts(list(dask.persist(dask.delayed(partial(_join, join), pure=False)(self._pieces))))

    def whole(self, purpose: str) -> T:
        raise DataError(
            f"{purpose} needs every patient in one place, and this cohort is spread over Dask partitions. Fits, "
            "net survival, restricted means, contrasts, pohar_perme, actuarial and survival_table work there. For "
            "the rest, make a Cohort of frame.compute()."
        )
