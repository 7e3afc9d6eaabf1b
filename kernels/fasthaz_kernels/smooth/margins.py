"""Compute the margins of a log-linear hazard from its standardised columns, and the loadings from those.

The straight margins come first. Each is a weighted sum of the constant, the columns, and the columns held within their
bounds. Every later margin is a piecewise cubic of one held column. All columns are measured from their lower bounds.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fasthaz_kernels.jit import Index, IndexMatrix, Matrix, OutBlocks, OutIndex, OutMatrix, OutVector, inline, kernel
from fasthaz_kernels.lanes import (
    BLOCK,
    WIDTH,
    Memory,
    at_least,
    at_most,
    broadcast,
    copy_numbers,
    get,
    new_scratch,
    pointer_to,
    put,
    total,
    where,
)
from fasthaz_kernels.smooth import panels
from fasthaz_kernels.smooth.panels import CUBIC_POWERS, FIRST_MARGIN, LOADING
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

_CHUNK = 32  # Blocks.
_FEW = 8  # With no more numbers than this in a row of a block, it is quicker to take them one by one.


class Margins(NamedTuple):
    """How to compute each margin from the matrix `x`, whose first row is ones."""

    rows: OutIndex  # The rows of x that are used, starting with the ones.
    bounds: OutMatrix  # The least and the greatest held value of each of those.
    weights: OutMatrix  # For each straight margin, the weights of the used rows and then of the held ones.
    curve_rows: OutIndex  # For each curve, the place among `rows` of the one that it depends on.
    curve_edges: OutMatrix  # The first edge of each of its panels. An edge at infinity ends them.
    curve_cubics: OutBlocks  # Of shape (curves, panels, powers).

    @property
    def size(self) -> int:
        """The number of margins."""
        return len(self.weights) + len(self.curve_rows)


_INDEX, _MATRIX = types.int64[::1], types.float64[:, ::1]
MarginsArgument = Annotated[
    Margins, types.NamedTuple((_INDEX, _MATRIX, _MATRIX, _INDEX, _MATRIX, types.float64[:, :, ::1]), Margins)
]


def columns_as_margins(rows: OutIndex) -> Margins:
    """Make each of these rows of `x` a margin as it is."""
    weights = np.eye(len(rows), 2 * len(rows))
    return Margins(rows, np.zeros((2, len(rows))), weights, rows[:0], np.empty((0, 0)), np.empty((0, 0, CUBIC_POWERS)))


@traced
def _from_origin(columns: Memory, row: int, held_row: int, least: float, greatest: float) -> None:
    """Measure a row from its least value, and write it again as it is when held within its bounds."""
    for i in steps(0, BLOCK, WIDTH):
        value = get(columns, row, i) - least
        put(columns, row, i, value)
        put(columns, held_row, i, at_most(at_least(value, 0.0), greatest - least))


@traced
def _count_nonzero(columns: Memory, row: int) -> float:
    ones = (where(get(columns, row, i) == 0.0, 0.0, 1.0) for i in range(0, BLOCK, WIDTH))
    return total(sum(ones, broadcast(0.0)))  # type: ignore[no-any-return]


@traced
def _add_multiple(columns: Memory, row: int, weight: float, out: Memory, target: int) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(out, target, i, get(out, target, i) + weight * get(columns, row, i))


@traced
def _write_cubic(
    columns: Memory, row: int, edge: float, start: float, cubics: Memory, at: int, out: Memory, target: int
) -> None:
    """Write one panel's cubic over what the earlier panels gave, except for values up to `start`."""
    for i in steps(0, BLOCK, WIDTH):
        value = get(columns, row, i)
        s = value - edge
        cubic = ((cubics[at + 3] * s + cubics[at + 2]) * s + cubics[at + 1]) * s + cubics[at]
        put(out, target, i, where(value <= start, get(out, target, i), cubic))


@inline
def _new_workspace(margins: Margins) -> tuple[OutVector, OutIndex, OutIndex]:
    """Return room for a block's columns and held columns, and for the two lists that `_list_nonzeros` makes."""
    count = 2 * len(margins.rows)
    return new_scratch(count * BLOCK), np.empty(count, np.int64), np.empty(count * _FEW, np.int64)


@inline
def _list_nonzeros(columns: OutVector, dense: OutIndex, sparse: OutIndex) -> tuple[int, int]:
    """List the rows that have many numbers other than 0, and the places of such numbers in the rest. Count each list.

    Most of a wide factor's indicators are 0, so this makes its cost proportional to its levels, and not their square.
    """
    dense_count = sparse_count = 0
    for j in range(len(dense)):
        nonzeros = _count_nonzero(columns, j)
        if nonzeros > _FEW:
            dense[dense_count] = j
            dense_count += 1
        elif nonzeros:
            for place in range(j * BLOCK, (j + 1) * BLOCK):
                if columns[place] != 0.0:
                    sparse[sparse_count] = place
                    sparse_count += 1
    return dense_count, sparse_count


@inline
def _fill_block(
    x: Matrix,
    block: int,
    margins: Margins,
    wanted: Index,
    workspace: tuple[OutVector, OutIndex, OutIndex],
    out: Memory,
    first_row: int,
) -> None:
    """Write the `wanted` margins of one block to the rows of `out` from `first_row` on."""
    rows, bounds, weights, curve_rows, curve_edges, curve_cubics = margins
    columns, dense, sparse = workspace
    count = min(BLOCK, x.shape[1] - block * BLOCK)
    for j in range(len(rows)):
        copy_numbers(x, rows[j] * x.shape[1] + block * BLOCK, columns, j * BLOCK, count)
        for i in range(count, BLOCK):  # The padding repeats a real row, so that it stays finite.
            columns[j * BLOCK + i] = columns[j * BLOCK]
        _from_origin(columns, j, len(rows) + j, bounds[0, j], bounds[1, j])
    dense_count, sparse_count = _list_nonzeros(columns, dense, sparse)

    for place in range(len(wanted)):
        margin = wanted[place]
        target = first_row + place
        curve = margin - len(weights)
        panels.clear(out, target, 1)
        if curve < 0:
            for k in range(dense_count):
                if weights[margin, dense[k]] != 0.0:
                    _add_multiple(columns, dense[k], weights[margin, dense[k]], out, target)
            for k in range(sparse_count):
                column, lane = divmod(np.uint64(sparse[k]), np.uint64(BLOCK))
                if weights[margin, column] != 0.0:
                    out[np.uint64(target * BLOCK) + lane] += weights[margin, column] * columns[np.uint64(sparse[k])]
            continue
        for panel in range(curve_edges.shape[1]):
            edge = curve_edges[curve, panel]
            if edge == np.inf:
                break
            at = (curve * curve_edges.shape[1] + panel) * curve_cubics.shape[2]
            start = edge if panel else -np.inf
            _write_cubic(columns, len(rows) + curve_rows[curve], edge, start, curve_cubics, at, out, target)


@kernel
def _fill(counter: OutIndex, x: Matrix, margins: MarginsArgument, wanted: Index, out: OutBlocks) -> None:
    workspace = _new_workspace(margins)
    while True:
        first = claim(counter) * _CHUNK
        if first >= len(out):
            return
        for block in range(first, min(first + _CHUNK, len(out))):
            _fill_block(x, block, margins, wanted, workspace, pointer_to(out), block * out.shape[1] + FIRST_MARGIN)


def fill_margins(x: Matrix, margins: Margins, wanted: Index, data: OutBlocks) -> None:
    """Write the `wanted` margins of each column of `x` into blocks of data, from the row FIRST_MARGIN on."""
    in_parallel(_fill, len(data) * len(wanted) // 4000, np.ascontiguousarray(x, float), margins, wanted, data)


@kernel
def _loadings(
    counter: OutIndex,
    x: Matrix,
    margins: MarginsArgument,
    wanted: Index,
    pairs: IndexMatrix,
    table: Matrix,
    out: OutMatrix,
) -> None:
    size = x.shape[1]
    workspace = _new_workspace(margins)
    data = new_scratch((FIRST_MARGIN + len(wanted)) * BLOCK)
    scratch = new_scratch((LOADING + len(out) + len(pairs)) * BLOCK)
    while True:
        first = claim(counter) * _CHUNK * BLOCK
        if first >= size:
            return
        for start in range(first, min(first + _CHUNK * BLOCK, size), BLOCK):
            _fill_block(x, start // BLOCK, margins, wanted, workspace, pointer_to(data), FIRST_MARGIN)
            panels.load(scratch, data, 0, pairs, len(pairs), table, 0, len(out))
            for k in range(len(out)):
                copy_numbers(scratch, (LOADING + k) * BLOCK, out, k * size + start, min(BLOCK, size - start))


def loadings(x: Matrix, margins: Margins, pairs: IndexMatrix, table: Matrix) -> OutMatrix:
    """Compute L_k = Σ_m table[m, k]·feature_m for each column of `x`. The shape is (functions, rows)."""
    out = np.empty((table.shape[1], x.shape[1]))
    useful_threads = x.shape[1] * table.size // 1_000_000
    in_parallel(
        _loadings, useful_threads, np.ascontiguousarray(x, float), margins, np.arange(margins.size), pairs, table, out
    )
    return out
