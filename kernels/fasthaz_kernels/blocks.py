"""Lay patients out for the kernels, in blocks of `BLOCK` patients with one row for each quantity.

A pass over the data then reads one stream of memory. The last block is padded with patients of weight zero.
"""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from fasthaz_kernels.jit import IndexMatrix, Matrix, OutBlocks, OutIndex, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, CACHE_LINE_BYTES, DOUBLE_BYTES, Lanes, Memory, pointer_to
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import DOUBLE, emit, steps, traced

Row = tuple[np.ndarray | float, float, float]  # Values, with the centre and the scale that standardise them.
_PACKING_CHUNK = 64  # The blocks that a thread packs at a time.
_MIN_CHUNK_BLOCKS = 16
_MAX_CHUNKS = 128


@traced
def _standardise(address: int, start: int, count: int, centre: float, factor: float, out: Memory, at: int) -> None:
    """Write `count` of the doubles at an address to `out`, each as (value − centre)·factor."""
    values: Memory = emit("inttoptr", address, DOUBLE.as_pointer())
    for i in steps(0, count):
        out[at + i] = (values[start + i] - centre) * factor


@traced
def _standardise_mask(address: int, start: int, count: int, centre: float, factor: float, out: Memory, at: int) -> None:
    """Do the same for booleans."""
    values: Memory = emit("inttoptr", address, ir.IntType(8).as_pointer())
    for i in steps(0, count):
        number: Lanes = emit("uitofp", values[start + i], DOUBLE)
        out[at + i] = (number - centre) * factor


@kernel
def _fill(counter: OutIndex, sources: IndexMatrix, standards: Matrix, first_row: int, out: OutBlocks) -> None:
    """Fill rows of every block. Each source is an array's address, its size and whether it holds booleans.

    Numba cannot take a list of arrays without compiling again for each length, which is why they come by address.
    """
    numbers = pointer_to(out)
    while True:
        first_block = claim(counter) * _PACKING_CHUNK
        if first_block >= len(out):
            return
        for block in range(first_block, min(first_block + _PACKING_CHUNK, len(out))):
            for k in range(len(sources)):
                address, size = sources[k, 0], sources[k, 1]
                start = block * BLOCK if size > 1 else 0  # A single value fills the row, as padding.
                count = min(BLOCK, size - start)
                at = (block * out.shape[1] + first_row + k) * BLOCK
                if sources[k, 2]:
                    _standardise_mask(address, start, count, standards[k, 0], standards[k, 1], numbers, at)
                else:
                    _standardise(address, start, count, standards[k, 0], standards[k, 1], numbers, at)
                padding = numbers[at]  # It repeats a real patient, so it is finite wherever the data are.
                for i in range(count, BLOCK):
                    numbers[at + i] = padding


def _fill_rows(rows: Sequence[Row], size: int, first_row: int, out: OutBlocks) -> None:
    arrays = []
    for values, _, _ in rows:
        array = np.ascontiguousarray(values, bool if getattr(values, "dtype", None) == np.bool_ else float)
        if array.size not in (1, size):
            raise ValueError(f"A row of {array.size} values cannot be packed for {size} patients")
        arrays.append(array)
    sources = np.array([(array.ctypes.data, array.size, array.dtype == bool) for array in arrays], np.int64)
    standards = np.array([(centre, 1 / scale) for _, centre, scale in rows], float)
    in_parallel(_fill, len(out) * len(rows) // 1000, sources, standards, first_row, out)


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


def pack(rows: Sequence[Row], size: int, weight_rows: int = 1, out: OutBlocks | None = None) -> OutBlocks:
    """Pack `size` patients into blocks, with a row of (values − centre)/scale for each such triple in `rows`.

    The first `weight_rows` rows are weights, and are zero in the padding.
    """
    if out is None:
        out = new_blocks(size, len(rows))
    _fill_rows(rows, size, 0, out)
    if size % BLOCK:
        out[-1, :weight_rows, size % BLOCK :] = 0.0
    return out


def fill_row(blocks: OutBlocks, row: int, weights: Vector) -> None:
    """Replace one row of every block by weights, which are zero in the padding."""
    _fill_rows([(weights, 0.0, 1.0)], weights.size, row, blocks)
    patients_in_last_block = (weights.size - 1) % BLOCK + 1
    blocks[-1, row, patients_in_last_block:] = 0.0


def chunk_size(blocks: int) -> int:
    """Return the blocks in one chunk of parallel work. It depends on the data alone, so that sums keep their order."""
    return max(_MIN_CHUNK_BLOCKS, math.ceil(blocks / _MAX_CHUNKS))
