"""Tell an earlier output, which may be replaced, from someone's data.

The file's content decides, so it does not matter how its path is spelt or linked, nor which program read it.
"""

import csv
import json
import re
import zipfile
from pathlib import Path

from python_calamine import CalamineWorkbook

_HEAD_BYTES = 1 << 16
# A table of results has one of these sets of columns.
_COLUMNS = (
    {"estimate", "std_error"},
    {"loglik", "aic"},
    {"statistic", "p_value"},
    {"empirical_se", "mean_se"},
    {"chosen", "at_boundary"},
)


def _is_result(columns: object) -> bool:
    return isinstance(columns, list | dict) and any(own <= set(map(str, columns)) for own in _COLUMNS)


def _is_our_workbook(path: Path) -> bool:
    """Tell whether fasthaz was the last to save a workbook. One that someone has saved again may hold their sheets."""
    try:
        with zipfile.ZipFile(path) as archive:
            properties = archive.read("docProps/core.xml")
        if b"<dc:creator>fasthaz<" in properties:
            return b"<cp:lastModifiedBy>fasthaz<" in properties
        with path.open("rb") as file:  # Version 0.1.0 did not sign its workbooks.
            book = CalamineWorkbook.from_filelike(file)
            return book.sheet_names[-1] == "made_by" or _is_result(book.get_sheet_by_index(0).to_python(nrows=1)[0])
    except Exception:
        return False


def _is_json_data(path: Path, head: bytes) -> bool:
    """Tell whether a file that begins as JSON holds anything but a saved model or a table of results."""
    if re.match(rb'\{\s*"format":\s*"fasthaz ', head):
        return False
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return len(head.strip().splitlines()) > 1
    if not isinstance(document, dict):
        return bool(document)
    tables = [value for value in document.values() if value and isinstance(value, list | dict)]
    if not tables or str(document.get("format")).startswith("fasthaz "):
        return False
    return not (isinstance(tables[0], list) and _is_result(tables[0][0]))


def holds_data(path: Path, header: bytes | None = None) -> bool:
    """Tell whether a file holds a table that fasthaz did not write.

    `header` is the first line of a CSV file that is to replace it, or empty if that is not known yet.
    """
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf").lstrip()
    if head.startswith(b"PK\x03\x04"):
        return not _is_our_workbook(path)
    if b"\0" in head or head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        return True
    if head.startswith(b"<"):
        page = path.read_bytes().lower()
        return (b"<table" in page or b"naaccrdata" in page) and b"fasthaz " not in page
    if head.startswith((b"{", b"[")):
        return _is_json_data(path, head)
    lines = head.strip().splitlines()
    if len(lines) < 2 or head.startswith(b"# A fasthaz run."):
        return False
    if header is None:
        return True
    columns = next(csv.reader([lines[0].decode("latin-1")]))
    return lines[0] != header and not _is_result(columns)
