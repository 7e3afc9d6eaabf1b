"""Each row's cumulative hazard, and survival summed over rows. The first function of time must be the constant 1."""

import numpy as np

from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Index, IndexMatrix, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, broadcast, get, new_scratch, put, total, where
from fasthaz_kernels.products import copy_rows
from fasthaz_kernels.smooth import panels
from fasthaz_kernels.smooth.panels import CUBIC_POWERS, LOADING, MOMENT, Panels
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

_CHUNK = 8  # Blocks.
_MOST_PARTIAL_SUMS = 2**22


@kernel
def _integrals(
    counter: OutIndex,
    data: Blocks,
    pairs: IndexMatrix,
    table: Matrix,
    edges: Vector,
    cubics: Blocks,
    log_jacobians: Matrix,
    out: OutBlocks,
) -> None:
    functions = table.shape[1]
    integrals = LOADING + functions + len(pairs)
    scratch = new_scratch((integrals + functions) * BLOCK)
    while True:
        first = claim(counter) * _CHUNK
        if first >= len(data):
            return
        for block in range(first, min(first + _CHUNK, len(data))):
            row = block * data.shape[1]
            panels.load(scratch, data, row, pairs, len(pairs), table, 0, functions)
            panels.clear(scratch, integrals, functions)
            for panel in range(len(cubics)):
                if panels.reaches(data, row, edges[panel], edges[panel + 1]):
                    panels.place_nodes(scratch, data, row, edges[panel], edges[panel + 1])
                    panels.expand(scratch, cubics, panel, functions)
                    panels.moments_for_gradient(scratch, log_jacobians, panel)
                    panels.add_sums(scratch, MOMENT, CUBIC_POWERS, cubics, panel, integrals, functions)
            for k in range(functions):
                copy_rows(scratch, integrals + k, out, k * len(data) + block, 1)


def integrals(data: Blocks, pairs: IndexMatrix, table: Matrix, shape: Panels) -> OutMatrix:
    """Compute weight·∫h·B_k from each row's entry to its exit. The shape is (functions, rows with their padding)."""
    out = np.empty((table.shape[1], len(data), BLOCK))
    in_parallel(_integrals, len(data) // _CHUNK, data, pairs, table, *shape, out)
    return out.reshape(len(out), len(data) * BLOCK)


@traced
def _add_survival(scratch: Memory, weights: Memory, row: int, integrals: int, count: int, out: Memory, at: int) -> None:
    """Add a block's Σ weight·S to `out`, and leave weight·S·∫h·B_k in the rows after the `count` integrals."""
    for i in steps(0, BLOCK, WIDTH):
        alive = get(weights, row, i) * exp(-get(scratch, integrals, i))
        out[at] = out[at] + total(alive)
        for k in steps(0, count):
            put(scratch, integrals + count + k, i, where(alive == 0.0, 0.0, alive * get(scratch, integrals + k, i)))


@traced
def _add_gradient(
    scratch: Memory, features: int, weighted: int, cells: Memory, count: int, out: Memory, at: int
) -> None:
    """Add a block's −Σ feature_m·weight·S·∫h·B_k to `out`, for each cell (m, k)."""
    for j in steps(0, count):
        left = features + cells[2 * j]
        right = weighted + cells[2 * j + 1]
        products = (get(scratch, left, i) * get(scratch, right, i) for i in range(0, BLOCK, WIDTH))
        out[at + j] = out[at + j] - total(sum(products, broadcast(0.0)))


@kernel
def _survival_sums(
    counter: OutIndex,
    data: Blocks,
    weights: Matrix,
    pairs: IndexMatrix,
    tables: Blocks,
    edges: Vector,
    cubics: Blocks,
    log_jacobians: Matrix,
    stops: Vector,
    step_panels: Index,
    step_outputs: Index,
    cells: IndexMatrix,
    integrands: Blocks,
    chunk_blocks: int,
    out: OutBlocks,
) -> None:
    functions = tables.shape[2]
    integrand_count = integrands.shape[2]
    features = LOADING + functions
    integrals = features + len(pairs)
    scratch = new_scratch((integrals + 2 * integrand_count) * BLOCK)
    while True:
        task = claim(counter)
        if task >= len(out):
            return
        chunk = task // len(tables)
        draw = task % len(tables)
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            row = block * data.shape[1]
            panels.load(scratch, data, row, pairs, len(pairs), tables, draw, functions)
            panels.clear(scratch, integrals, integrand_count)
            for step in range(len(step_panels)):
                panel = step_panels[step]
                if step == 0 or panel != step_panels[step - 1]:
                    panels.expand(scratch, cubics, panel, functions)
                panels.share_nodes(scratch, stops[step] - edges[panel], stops[step + 1] - stops[step])
                panels.moments_for_gradient(scratch, log_jacobians, panel)
                panels.add_sums(scratch, MOMENT, CUBIC_POWERS, integrands, panel, integrals, integrand_count)
                if step_outputs[step] >= 0:
                    at = (task * out.shape[1] + step_outputs[step]) * out.shape[2]
                    weight_row = (step_outputs[step] if len(weights) > 1 else 0) * len(data) + block
                    _add_survival(scratch, weights, weight_row, integrals, integrand_count, out, at)
                    _add_gradient(scratch, features, integrals + integrand_count, cells, len(cells), out, at + 1)


def survival_sums(
    data: Blocks,
    weights: Matrix,
    pairs: IndexMatrix,
    tables: Blocks,
    shape: Panels,
    positions: Vector,
    cells: IndexMatrix,
) -> OutBlocks:
    """Compute Σ weight·S, then its derivative by each of the table's `cells`.

    `weights` has one row, or one for each position, and is 0 in the padding. The result has the shape
    (tables, positions, 1 + cells).
    """
    # Without derivatives, only the integral of the hazard itself is needed.
    integrands = shape.cubics if len(cells) else np.ascontiguousarray(shape.cubics[:, :, :1])

    # The integral advances in steps that stop at every position, and at every edge on the way.
    edges = shape.edges[shape.edges < positions.max(initial=0.0)]
    ends = np.append(positions, edges[1:])
    order = np.argsort(ends, kind="stable")
    stops = np.append(0.0, ends[order])
    step_panels = np.maximum(np.searchsorted(shape.edges, stops[1:]) - 1, 0)
    step_outputs = np.where(order < len(positions), order, -1)

    sums_in_a_chunk = len(tables) * len(positions) * (1 + len(cells))
    chunk_blocks = max(chunk_size(len(data)), len(data) * sums_in_a_chunk // _MOST_PARTIAL_SUMS)
    chunks = -(-len(data) // chunk_blocks)
    out = np.zeros((chunks * len(tables), len(positions), 1 + len(cells)))
    if out.size:
        useful_threads = len(data) * len(tables) * len(stops) // 64
        rows = (data, np.ascontiguousarray(weights), pairs)
        route = (stops, step_panels, step_outputs)
        in_parallel(_survival_sums, useful_threads, *rows, tables, *shape, *route, cells, integrands, chunk_blocks, out)
    totals: OutBlocks = out.reshape(chunks, len(tables), *out.shape[1:]).sum(axis=0)
    return totals
