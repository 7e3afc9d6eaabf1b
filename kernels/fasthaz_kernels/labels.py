"""Match a column of Arrow strings against a few labels, several times faster than hashing every string."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from fasthaz_kernels.jit import Index, OutIndex, inline, intrinsic, kernel
from fasthaz_kernels.threads import claim, in_parallel

Bytes = Annotated[NDArray[np.uint8], types.Array(types.uint8, 1, "C", readonly=True)]
OutCodes = Annotated[NDArray[np.int8], types.int8[::1]]
MOST_LABELS = 100
_SLOTS = 4096  # Of the hash table.
_CHUNK = 1 << 15
_LABEL, _SIZE, _FIRST_WORD = range(3)  # Its columns.


@intrinsic
def _eight_bytes(_: Any, text: Any, start: Any) -> Any:
    """Load eight bytes from any position as one integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(context.make_array(text)(context, builder, values[0]).data, [values[1]])
        return builder.load(builder.bitcast(pointer, ir.IntType(64).as_pointer()), align=1)

    return types.int64(text, types.int64), generate


@inline
def _word(text: Bytes, start: int, size: int) -> int:
    """Return up to eight bytes from `start`, as one number."""
    if start + 8 <= text.size:
        half_bits = 4 * min(size, 8)  # A shift by all 64 bits is undefined, so it is made in two halves.
        return int(_eight_bytes(text, start) & ~((-1 << half_bits) << half_bits))
    word = 0
    for k in range(min(size, 8)):
        word |= int(text[start + k]) << 8 * k
    return word


@inline
def _slot(word: int, size: int) -> int:
    """Hash a string by its first word and its size."""
    return ((word + size) * 0x5851F42D4C957F2D >> 40) & (_SLOTS - 1)


@kernel
def _match(counter: OutIndex, ends: Index, text: Bytes, label_ends: Index, labels: Bytes, out: OutCodes) -> None:
    """Put the labels in a hash table with linear probing, and look each string up in it."""
    table = np.full((_SLOTS, 3), -1, np.int64)
    for k in range(label_ends.size - 1):
        size = label_ends[k + 1] - label_ends[k]
        word = _word(labels, label_ends[k], size)
        slot = _slot(word, size)
        while table[slot, _LABEL] >= 0:
            slot = (slot + 1) & (_SLOTS - 1)
        table[slot, _LABEL] = k
        table[slot, _SIZE] = size
        table[slot, _FIRST_WORD] = word
    while True:
        first = claim(counter) * _CHUNK
        if first >= out.size:
            return
        for i in range(first, min(first + _CHUNK, out.size)):
            start = ends[i]
            size = ends[i + 1] - start
            word = _word(text, start, size)
            slot = _slot(word, size)
            while table[slot, _LABEL] >= 0:
                is_same = table[slot, _SIZE] == size and table[slot, _FIRST_WORD] == word
                offset = 8
                while is_same and offset < size:
                    label_start = label_ends[table[slot, _LABEL]]
                    rest = size - offset
                    is_same = _word(text, start + offset, rest) == _word(labels, label_start + offset, rest)
                    offset += 8
                if is_same:
                    break
                slot = (slot + 1) & (_SLOTS - 1)
            out[i] = table[slot, _LABEL]


def match_labels(ends: Index, text: Bytes, labels: Sequence[str], out: OutCodes) -> None:
    """Write each string's position among `labels`, or −1. String i is `text[ends[i]:ends[i + 1]]`, in UTF-8."""
    encoded = [label.encode() for label in labels]
    label_ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    in_parallel(_match, out.size // _CHUNK, ends, text, label_ends, np.frombuffer(b"".join(encoded), np.uint8), out)
