"""Unpack a compressed file, whatever its name, up to a limit."""

import bz2
import gzip
import lzma
import re
import zlib
from pathlib import Path

from fasthaz._errors import DataError

MOST_UNPACKED_BYTES = 2 << 30
_PACKED = re.compile(rb"(?P<gz>\x1f\x8b)|(?P<bz2>BZh\d1AY&SY)|(?P<xz>\xfd7zXZ)")


def packing_of(path: Path) -> str | None:
    with path.open("rb") as file:
        found = _PACKED.match(file.read(10))
    return found.lastgroup if found else None


def decompressed(path: Path) -> bytes:
    if (kind := packing_of(path)) is None:
        return path.read_bytes()
    pieces = []
    try:
        with gzip.open(path) if kind == "gz" else bz2.open(path) if kind == "bz2" else lzma.open(path) as file:
            while piece := file.read(1 << 24):
                pieces.append(piece)
                if len(pieces) << 24 > MOST_UNPACKED_BYTES:
                    raise DataError(f"It unpacks to over {MOST_UNPACKED_BYTES >> 30} GB, the limit. Unpack it first.")
    except (EOFError, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"It is damaged ({error}). Copy it again.") from None
    return b"".join(pieces)
