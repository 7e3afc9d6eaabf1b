"""Lay patients out for the kernels, in blocks of `BLOCK` patients with one row for each quantity.

A pass over the data then reads one stream of memory. The last block is padded with patients of weight zero.
"""

import math
from collections.abc import Sequence

import numpy as np

from fasthaz_kernels.jit import OutBlocks, OutIndex, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, CACHE_LINE_BYTES, DOUBLE_BYTES, Memory
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

_PACKING_CHUNK = 256  # The blocks that a thread packs at a time.
_MIN_CHUNK_BLOCKS = 16
_MAX_CHUNKS = 128


@traced
def _standardise_block(
    values: Memory, start: int, count: int, centre: float, inverse_scale: float, out: Memory, row: int
) -> None:
    """Standardise `count` values into one row of `out`, and pad the rest of the row."""
    for i in steps(0, count):
        out[row * BLOCK + i] = (values[start + i] - centre) * inverse_scale
    padding = out[row * BLOCK]  # It repeats a real patient, so it is finite wherever the data are.
    for i in steps(count, BLOCK):
        out[row * BLOCK + i] = padding


@kernel
def _fill_row(counter: OutIndex, values: Vector, centre: float, scale: float, row: int, out: OutBlocks) -> None:
    """Write (values − centre)/scale into the same row of every block."""
    inverse_scale = 1.0 / scale
    block_count = out.shape[0]
    rows_per_block = out.shape[1]
    while True:
        first_block = claim(counter) * _PACKING_CHUNK
        if first_block >= block_count:
            return
        for block in range(first_block, min(first_block + _PACKING_CHUNK, block_count)):
            start = block * BLOCK if values.size > 1 else 0  # A single value fills the row, as padding.
            count = min(BLOCK, values.size - start)
            _standardise_block(values, start, count, centre, inverse_scale, out, block * rows_per_block + row)


def aligned_empty(*shape: int) -> OutBlocks:
    """Return an empty array that starts on a cache line, since a load that spans two lines takes twice as long."""
    size = math.prod(shape)
    buffer = np.empty(size + CACHE_LINE_BYTES // DOUBLE_BYTES - 1)
    bytes_to_next_line = -buffer.ctypes.data % CACHE_LINE_BYTES
    start = bytes_to_next_line // DOUBLE_BYTES
    return buffer[start : start + size].reshape(shape)


def new_blocks(size: int, rows: int) -> OutBlocks:
    """Return empty blocks for `size` patients and `rows` quantities."""
    return aligned_empty(math.ceil(size / BLOCK), rows, BLOCK)


def pack(
    rows: Sequence[tuple[np.ndarray | float, float, float]],
    size: int,
    weight_rows: int = 1,
    out: OutBlocks | None = None,
) -> OutBlocks:
    """Pack `size` patients into blocks, with a row of (values − centre)/scale for each such triple in `rows`.

    The first `weight_rows` rows are weights, and are zero in the padding.
    """
    if out is None:
        out = new_blocks(size, len(rows))
    for row, (values, centre, scale) in enumerate(rows):
        contiguous = np.ascontiguousarray(values, float)
        in_parallel(_fill_row, len(out) // _PACKING_CHUNK, contiguous, centre, scale, row, out)
    if size % BLOCK:
        out[-1, :weight_rows, size % BLOCK :] = 0.0
    return out


def fill_row(blocks: OutBlocks, row: int, weights: Vector) -> None:
    """Replace one row of every block by weights, which are zero in the padding."""
    in_parallel(_fill_row, len(blocks) // _PACKING_CHUNK, weights, 0.0, 1.0, row, blocks)
    patients_in_last_block = (weights.size - 1) % BLOCK + 1
    blocks[-1, row, patients_in_last_block:] = 0.0


def chunk_size(blocks: int) -> int:
    """Return the blocks in one chunk of parallel work. It depends on the data alone, so that sums keep their order."""
    return max(_MIN_CHUNK_BLOCKS, math.ceil(blocks / _MAX_CHUNKS))
