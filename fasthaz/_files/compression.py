"""Unpack a compressed file, whatever its name, up to a limit."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Literal

from fasthaz._errors import DataError

MOST_BYTES = 32 << 30
MOST_UNPACKED_BYTES = 2 << 30
_OPENERS: dict[str | None, Callable[[Path, Literal["rb"]], BufferedIOBase]] = {
    "gz": gzip.open,
    "bz2": bz2.open,
    "xz": lzma.open,
    None: open,
}
_PACKED = re.compile(rb"(?P<gz>\x1f\x8b)|(?P<bz2>BZh\d1AY&SY)|(?P<xz>\xfd7zXZ)")


def packing_of(path: Path) -> str | None:
    """Name a file's compression by its first bytes: "gz", "bz2", "xz" or None."""
    with path.open("rb") as file:
        found = _PACKED.match(file.read(10))
    return found.lastgroup if found else None


def blocks_of(path: Path, most: int = MOST_BYTES, size: int = 1 << 20) -> Iterator[bytes]:
    """Yield a file's content, unpacked a block at a time, up to `most` bytes."""
    total = 0
    try:
        with _OPENERS[packing_of(path)](path, "rb") as file:
            while block := file.read(size):
                total += len(block)
                if total > most:
                    raise DataError(f"It unpacks to over {most >> 30} GB, the limit. Unpack it first.")
                yield block
    except (EOFError, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"It is damaged ({error}). Copy it again.") from None


def decompressed(path: Path) -> bytes:
    """Return a file's whole content, unpacked if it is compressed."""
    return b"".join(blocks_of(path, MOST_UNPACKED_BYTES)) if packing_of(path) else path.read_bytes()
