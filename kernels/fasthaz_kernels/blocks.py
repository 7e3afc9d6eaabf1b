"""Lay patients out for the kernels: blocks of `BLOCK` patients, each holding one row per quantity.

A pass over the data then reads one stream of memory.
"""

import math
from collections.abc import Sequence

import numpy as np

from fasthaz_kernels.jit import OutBlocks, OutIndex, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, Memory
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

_CHUNK = 256


@traced
def _scale_block(values: Memory, start: int, count: int, centre: float, factor: float, out: Memory, row: int) -> None:
    for i in steps(0, count):
        out[row * BLOCK + i] = (values[start + i] - centre) * factor
    padding = out[row * BLOCK]  # It repeats a real patient, so it is finite wherever the data are.
    for i in steps(count, BLOCK):
        out[row * BLOCK + i] = padding


@kernel
def _fill_row(counter: OutIndex, values: Vector, centre: float, scale: float, row: int, out: OutBlocks) -> None:
    factor = 1.0 / scale
    while True:
        first = claim(counter) * _CHUNK
        if first >= out.shape[0]:
            return
        for block in range(first, min(first + _CHUNK, out.shape[0])):
            start = block * BLOCK if values.size > 1 else 0  # A single value fills the row, as padding.
            _scale_block(
                values, start, min(BLOCK, values.size - start), centre, factor, out, block * out.shape[1] + row
            )


def aligned_empty(*shape: int) -> OutBlocks:
    """It starts on a cache line, as a load that spans two takes twice as long."""
    size = math.prod(shape)
    room = np.empty(size + 7)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size].reshape(shape)


def new_blocks(size: int, rows: int) -> OutBlocks:
    """Room for `size` patients."""
    return aligned_empty(-(-size // BLOCK), rows, BLOCK)


def pack(
    rows: Sequence[tuple[np.ndarray | float, float, float]],
    size: int,
    weight_rows: int = 1,
    out: OutBlocks | None = None,
) -> OutBlocks:
    """Blocks of (values − centre)/scale for each triple in `rows`. The first `weight_rows` are 0 in the padding."""
    out = new_blocks(size, len(rows)) if out is None else out
    for row, (values, centre, scale) in enumerate(rows):
        in_parallel(_fill_row, len(out) // _CHUNK, np.ascontiguousarray(values, float), centre, scale, row, out)
    if size % BLOCK:
        out[-1, :weight_rows, size % BLOCK :] = 0.0
    return out


def fill_row(blocks: OutBlocks, row: int, weights: Vector) -> None:
    """Replace one row of weights."""
    in_parallel(_fill_row, len(blocks) // _CHUNK, weights, 0.0, 1.0, row, blocks)
    blocks[-1, row, (weights.size - 1) % BLOCK + 1 :] = 0.0


def chunk_size(blocks: int) -> int:
    """Blocks to a chunk of parallel work. It depends on the data alone, so that sums keep their order."""
    return max(16, -(-blocks // 128))
