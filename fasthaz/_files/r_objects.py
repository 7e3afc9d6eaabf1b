"""Parse an R file into plain vectors and lists with their attributes. Functions and environments are left out."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from fasthaz._files.compression import decompressed
from fasthaz._files.extras import needs_extra

# Types at which rdata stops, and one that is stored alike: the base namespace and the unbound value as the base
# environment, a package as a namespace, and raw bytes as a string.
_STAND_INS = {250: 241, 252: 241, 248: 249, 24: 9}
_IN_BYTECODE = (2, 6, 239, 240, 243, 244)  # Items that come with no header of their own.
_LATIN_1 = 4  # A string's flag.


@dataclass(frozen=True)
class Vector:
    """An R vector, in which missing values are NaN or None. A list has `items` in place of `values`."""

    values: npt.NDArray[Any] = field(default_factory=lambda: np.empty(0))
    items: list["Vector"] = field(default_factory=list)
    attributes: dict[str, "Vector"] = field(default_factory=dict)

    def attribute(self, name: str) -> "Vector":
        """Return an attribute, which is empty if it is not set."""
        return self.attributes.get(name, Vector())

    def words(self, name: str) -> list[str]:
        """Return an attribute's values as text."""
        return [str(value) for value in self.attribute(name).values]

    def named_items(self) -> list[tuple[str, "Vector"]]:
        """Return a list's items, each with its name or an empty one."""
        return list(zip(self.words("names") or [""] * len(self.items), self.items, strict=True))


def _parse(content: bytes, is_workspace: bool) -> Any:
    body = content[5:] if is_workspace else content
    parser = needs_extra("rdata.parser", "formats", "An R file")
    if not body.startswith(b"X\n"):
        return parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    usual = needs_extra("rdata.parser._xdr", "formats", "An R file").ParserXDR

    class Parser(usual):  # type: ignore[misc, valid-type]
        """This also passes over the summary function that a ratetable carries, and all that the function can see."""

        at_header = False

        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
            self.at_header = info_int not in _IN_BYTECODE
            return super().parse_R_object(references, repeats, info_int)

        def parse_int(self) -> int:
            value = int(super().parse_int())
            if not self.at_header:
                return value
            self.at_header = False
            kind = value & 0xFF
            return value - kind + _STAND_INS.get(kind, kind)

    return Parser(
        memoryview(body)[2:], expand_altrep=True, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP
    ).parse_all()


def _text(node: Any, encoding: str) -> str | None:
    if node.value is None:
        return None
    for attempt in ("cp1252",) if node.info.gp & _LATIN_1 else ("utf-8", encoding):
        with suppress(UnicodeError, LookupError):
            return str(node.value, attempt)
    return str(node.value, "latin-1")


def _pairs(node: Any, encoding: str) -> Iterator[tuple[str, Vector]]:
    """Yield the names and values of a pairlist."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield str(_text(symbol.value, encoding)), _vector(node.value[0], encoding)
        node = node.value[1]


def _vector(node: Any, encoding: str) -> Vector:
    kind = node.info.type.name
    if kind not in ("VEC", "STR", "LGL", "INT", "REAL", "S4"):
        return Vector()
    attributes = dict(_pairs(node.attributes, encoding))
    if kind in ("VEC", "S4"):
        return Vector(items=[_vector(item, encoding) for item in node.value or ()], attributes=attributes)
    if kind == "STR":
        return Vector(np.array([_text(item, encoding) for item in node.value], object), attributes=attributes)
    values = np.ma.filled(node.value.astype(float), np.nan) if np.ma.is_masked(node.value) else np.array(node.value)
    vector = Vector(values, attributes=attributes)
    if kind == "REAL" and "integer64" not in vector.words("class"):
        values[np.isnan(values)] = np.nan  # R's NA is a NaN that makes NumPy warn.
    return vector


def objects_in(path: Path, encoding: str | None = None) -> list[tuple[str, Vector]]:
    """List the objects in a file with their names. `encoding` is for text that R has not marked."""
    content = decompressed(path)
    is_workspace = bool(re.match(rb"RD[XAB]\d", content))
    parsed = _parse(content, is_workspace)
    encoding = encoding or parsed.extra.encoding or "cp1252"
    if is_workspace:
        return list(_pairs(parsed.object, encoding))
    only = _vector(parsed.object, encoding)
    return only.named_items() if only.items and not only.words("class") else [("", only)]
