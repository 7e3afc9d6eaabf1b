"""Each row's cumulative hazard, and survival summed over rows. The first function of time must be the constant 1."""

import numpy as np

from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Index, IndexMatrix, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, broadcast, get, new_scratch, put, total, where
from fasthaz_kernels.products import copy_rows
from fasthaz_kernels.smooth import panels
from fasthaz_kernels.smooth.panels import LOADING, MOMENT, WEIGHT, Panels
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

_CHUNK = 8


@kernel
def _integrals(
    counter: OutIndex,
    data: Blocks,
    pairs: IndexMatrix,
    table: Matrix,
    edges: Vector,
    cubics: Blocks,
    stretch: Matrix,
    out: OutBlocks,
) -> None:
    functions = table.shape[1]
    sums = LOADING + functions + len(pairs)
    scratch = new_scratch((sums + functions) * BLOCK)
    while True:
        first = claim(counter) * _CHUNK
        if first >= len(data):
            return
        for block in range(first, min(first + _CHUNK, len(data))):
            row = block * data.shape[1]
            panels.load(scratch, data, row, pairs, len(pairs), table, 0, functions)
            panels.clear(scratch, sums, functions)
            for panel in range(len(cubics)):
                if panels.reaches(data, row, edges[panel], edges[panel + 1]):
                    panels.place_nodes(scratch, data, row, edges[panel], edges[panel + 1])
                    panels.expand(scratch, cubics, panel, functions)
                    panels.integrate(scratch, stretch, panel)
                    panels.add_sums(scratch, MOMENT, 4, cubics, panel, sums, functions)
            for k in range(functions):
                copy_rows(scratch, sums + k, out, k * len(data) + block, 1)


def integrals(data: Blocks, pairs: IndexMatrix, table: Matrix, shape: Panels) -> OutMatrix:
    """weight·∫h·B_k from each row's entry to its exit, of shape (functions, rows with their padding)."""
    out = np.empty((table.shape[1], len(data), BLOCK))
    in_parallel(_integrals, len(data) // _CHUNK, data, pairs, table, *shape, out)
    return out.reshape(len(out), -1)


@traced
def _add_survival(scratch: Memory, data: Memory, row: int, sums: int, functions: int, out: Memory, at: int) -> None:
    """It leaves weight·S·∫h·B_k in the rows after those integrals."""
    for i in steps(0, BLOCK, WIDTH):
        alive = get(data, row + WEIGHT, i) * exp(-get(scratch, sums, i))
        out[at] = out[at] + total(alive)
        for k in steps(0, functions):
            put(scratch, sums + functions + k, i, where(alive > 0.0, alive * get(scratch, sums + k, i), 0.0))


@traced
def _add_slopes(scratch: Memory, features: int, slopes: int, cells: Memory, count: int, out: Memory, at: int) -> None:
    for j in steps(0, count):
        left, right = features + cells[2 * j], slopes + cells[2 * j + 1]
        products = (get(scratch, left, i) * get(scratch, right, i) for i in range(0, BLOCK, WIDTH))
        out[at + j] = out[at + j] - total(sum(products, broadcast(0.0)))


@kernel
def _survival_sums(
    counter: OutIndex,
    data: Blocks,
    pairs: IndexMatrix,
    tables: Blocks,
    edges: Vector,
    cubics: Blocks,
    stretch: Matrix,
    stops: Vector,
    panel_of: Index,
    wanted: Index,
    cells: IndexMatrix,
    integrands: Blocks,
    chunk_blocks: int,
    out: OutBlocks,
) -> None:
    functions, needed = tables.shape[2], integrands.shape[2]
    sums = LOADING + functions + len(pairs)
    scratch = new_scratch((sums + 2 * needed) * BLOCK)
    while True:
        task = claim(counter)
        if task >= len(out):
            return
        chunk, draw = task // len(tables), task % len(tables)
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            panels.load(scratch, data, block * data.shape[1], pairs, len(pairs), tables, draw, functions)
            panels.clear(scratch, sums, needed)
            for step in range(len(panel_of)):
                panel = panel_of[step]
                if step == 0 or panel != panel_of[step - 1]:
                    panels.expand(scratch, cubics, panel, functions)
                panels.share_nodes(scratch, stops[step] - edges[panel], stops[step + 1] - stops[step])
                panels.integrate(scratch, stretch, panel)
                panels.add_sums(scratch, MOMENT, 4, integrands, panel, sums, needed)
                if wanted[step] >= 0:
                    at = (task * out.shape[1] + wanted[step]) * out.shape[2]
                    _add_survival(scratch, data, block * data.shape[1], sums, needed, out, at)
                    _add_slopes(scratch, LOADING + functions, sums + needed, cells, len(cells), out, at + 1)


def survival_sums(
    data: Blocks, pairs: IndexMatrix, tables: Blocks, shape: Panels, positions: Vector, cells: IndexMatrix
) -> OutBlocks:
    """Σ weight·S, then its slope in each of the table's `cells`: of shape (tables, positions, 1 + cells)."""
    edges, integrands = shape.edges, np.ascontiguousarray(shape.cubics[:, :, : None if len(cells) else 1])
    distinct, places = np.unique(np.maximum(positions, 1e-300), return_inverse=True)
    stops = np.union1d(distinct, edges[edges < distinct.max(initial=0.0)])
    wanted = np.where(np.isin(stops[1:], distinct), np.searchsorted(distinct, stops[1:]), -1)
    route = (stops, np.searchsorted(edges, stops[:-1], "right") - 1, wanted)
    each = len(tables) * len(distinct) * (1 + len(cells))
    step = max(chunk_size(len(data)), len(data) * each // 2**22)  # The chunks' sums stay small.
    out = np.zeros((-(-len(data) // step) * len(tables), len(distinct), 1 + len(cells)))
    if out.size:
        work = len(data) * len(tables) * len(stops) // 64
        in_parallel(_survival_sums, work, data, pairs, tables, *shape, *route, cells, integrands, step, out)
    totals: OutBlocks = out.reshape(-(-len(data) // step), len(tables), *out.shape[1:]).sum(axis=0)[:, places]
    return totals
