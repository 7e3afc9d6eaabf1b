"""Stream NAACCR XML into columns of text, with a row for each tumour.

The layout is that of the NAACCR Data Exchange Standard: `NaaccrData` holds `Patient`s, which hold `Tumor`s, and each of
the three holds `Item`s. Elements of other namespaces are a registry's own extensions.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NoReturn
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from fasthaz._errors import DataError, listing, require_within_limit
from fasthaz._files.changes import Changes
from fasthaz._files.grid import require_few_columns
from fasthaz._notes import Listing, Note, quoted

_NAMESPACE = "http://naaccr.org/naaccrxml"
_LEVELS = ("NaaccrData", "Patient", "Tumor")
_NAMES = {spelt: name for name in (*_LEVELS, "Item") for spelt in (name, f"{_NAMESPACE} {name}")}
_LONGEST = 1 << 20  # Of an item or a tag. The standard's longest item has a few thousand characters.
_DEEPEST = 100
_BATCH_BYTES = 1 << 23
MOST_CELLS = 2_000_000_000
Row = dict[str, str]
Check = Callable[[str], str | None]  # What is wrong with an item's text, if anything.


class Tumours:
    """The rows read so far, in batches. A batch holds each distinct text of a column once, to spare memory."""

    def __init__(self) -> None:
        self.columns: dict[str, dict[int, pa.DictionaryArray]] = {}
        self.sizes: list[int] = []  # Of the batches.
        self.per_patient: list[int] = []

    def add(self, rows: list[Row]) -> None:
        """Store the rows as a new batch."""
        names: dict[str, object] = {}
        for row in rows:
            names.update(row)
        columns = len(self.columns.keys() | names.keys())
        require_few_columns(columns)
        sizes = {"tumours": sum(self.sizes) + len(rows), "items": columns}
        require_within_limit(sizes, "Export fewer items, or split the file.", MOST_CELLS)
        for name in names:
            texts = pa.array([row.get(name) or None for row in rows], pa.string()).dictionary_encode()
            narrow = pa.from_numpy_dtype(np.min_scalar_type(-len(texts.dictionary) - 1))
            self.columns.setdefault(name, {})[len(self.sizes)] = texts.cast(pa.dictionary(narrow, pa.string()))
        self.sizes.append(len(rows))


class _Parser:
    """Expat's handlers, which check the layout as they collect the items."""

    def __init__(self, encoding: str | None, checks: Mapping[str, Check]) -> None:
        self.tumours = Tumours()
        self.checks = checks
        self.open_elements: list[Row] = []  # The items of the file, of this patient and of this tumour.
        self.patient_tumours: list[Row] = []
        self.rows: list[Row] = []
        self.text: list[str] = []
        self.item: str | None = None
        self.foreign_depth = 0
        self.extensions: Counter[str] = Counter()
        self.expat = expat.ParserCreate(encoding, " ")
        self.expat.buffer_text = True
        self.expat.StartElementHandler = self.start
        self.expat.EndElementHandler = self.end
        self.expat.CharacterDataHandler = self.text.append
        # Entities can be declared only in a DTD, so none is ever expanded or fetched.
        self.expat.StartDoctypeDeclHandler = lambda *_: self.fail(
            "has a DTD (<!DOCTYPE>). NAACCR XML has none, and its entities are not safe to expand. Remove it."
        )

    def fail(self, problem: str) -> NoReturn:
        raise DataError(f"Line {self.expat.CurrentLineNumber} {problem}")

    def require_no_text(self) -> None:
        if (stray := "".join(self.text).strip()) and not self.foreign_depth:
            self.fail(f"follows the text {listing([stray])}, which is in no Item. Put it in one, or remove it.")
        self.text.clear()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = _NAMES.get(tag)
        depth = len(self.open_elements)
        if self.item is not None:
            self.fail(f"has an element within the item {listing([self.item])}. Close the item, or write < as &lt;.")
        self.require_no_text()
        if name == "Item" and depth and not self.foreign_depth:
            self.item = attributes.get("naaccrId") or self.fail("has an Item with no naaccrId. Give it one.")
            if depth == 1 and self.tumours.per_patient:
                self.fail("has an Item between patients. Move it into a Patient, or above the first.")
        elif self.foreign_depth or (depth and tag.rpartition(" ")[0] not in ("", _NAMESPACE)):
            if not self.foreign_depth:
                self.extensions[tag.rpartition(" ")[2]] += 1
            self.foreign_depth += 1
            if self.foreign_depth > _DEEPEST:
                self.fail(f"is over {_DEEPEST} elements deep, the limit. Remove that extension.")
        elif depth < len(_LEVELS) and name == _LEVELS[depth]:
            self.open_elements.append({})
        elif depth:
            found = listing([tag.rpartition(" ")[2]])
            self.fail(f"has the element {found} within {_LEVELS[depth - 1]}, where NAACCR XML has none. Mend it.")
        else:
            self.fail(
                f"opens {listing([tag])}, not NAACCR's NaaccrData. No other XML can be read: save the table as CSV."
            )

    def end(self, _: str) -> None:
        if (name := self.item) is not None:
            value = "".join(self.text).strip()
            items = self.open_elements[-1]
            self.item = None
            self.text.clear()
            if items.setdefault(name, value) != value:
                self.fail(f"gives {listing([name])} a second value. Keep one.")
            if name in self.checks and (problem := self.checks[name](value)):
                self.fail(f"has {name} {listing([value])}, {problem}")
            return
        self.require_no_text()
        if self.foreign_depth:
            self.foreign_depth -= 1
        elif len(self.open_elements) == 3:
            self.patient_tumours.append(self.open_elements.pop())
        elif len(self.open_elements) == 2:
            patient = self.open_elements.pop()
            shared = self.merge_items(self.open_elements[0], patient)
            self.rows += [self.merge_items(shared, tumour) for tumour in self.patient_tumours]
            self.tumours.per_patient.append(len(self.patient_tumours))
            self.patient_tumours.clear()

    def merge_items(self, outer: Row, inner: Row) -> Row:
        """Add a patient's items to the file's, or a tumour's to the patient's."""
        row = outer | inner
        for name in outer.keys() & inner.keys():
            if outer[name] and inner[name] not in ("", outer[name]):
                self.fail(f"ends a Patient for whom {listing([name])} has two values, at two levels. Keep one.")
            row[name] = outer[name] or inner[name]
        return row

    def feed(self, blocks: Iterable[bytes]) -> None:
        fed = 0
        flushed = 0
        for block in blocks:
            self.expat.Parse(block, False)
            fed += len(block)
            if self.item is None:
                self.require_no_text()
            if max(fed - self.expat.CurrentByteIndex, sum(map(len, self.text))) > _LONGEST:
                self.fail(f"has an item, tag or comment of over {_LONGEST:,} characters, the limit. Is it closed?")
            if fed - flushed >= _BATCH_BYTES:
                self.flush()
                flushed = fed
        self.expat.Parse(b"", True)
        self.flush()

    def flush(self) -> None:
        if self.rows:
            self.tumours.add(self.rows)
            self.rows.clear()


def _remedy_for(cause: str) -> str:
    """Suggest what to do about one of expat's errors."""
    if cause.startswith(("no element found", "unclosed", "partial character")):
        return "It was cut short: copy it again."
    if cause.startswith(("not well-formed", "undefined entity")):
        return "Write & as &amp; and < as &lt;. If the letter there has an accent, give encoding=."
    return "Mend it, or export it again."


def parse(blocks: Iterable[bytes], encoding: str | None, checks: Mapping[str, Check], changes: Changes) -> Tumours:
    """Parse a file's blocks of bytes. `checks` may refuse the text of some items, at their line."""
    parser = _Parser(encoding, checks)
    try:
        parser.feed(blocks)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise DataError(
            f"Line {error.lineno}, column {error.offset + 1}, is not valid XML: {cause}. {_remedy_for(cause)}"
        ) from None
    except DataError:
        raise
    except (LookupError, ValueError) as error:
        raise DataError(f"Line 1: its encoding cannot be read ({error}). Save it as UTF-8.") from None
    tumours = parser.tumours
    changes[Note("no_tumour", "skipped, as a Patient with no Tumor")] += tumours.per_patient.count(0)
    if parser.extensions:
        names = Listing([quoted(name) for name in parser.extensions], 3)
        changes[Note("xml_extensions", "read without the extensions {names}", names=names)] += sum(tumours.sizes)
    return tumours
