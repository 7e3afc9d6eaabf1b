"""The outer form of a model file, and notes as JSON. docs/saving.md describes the format.

A later version must go on reading every earlier one: raise `VERSION`, convert the older documents in migration.py, and
keep files of each version in tests/saved_models.
"""

import hashlib
import json
import re
import string
import typing
from dataclasses import fields
from typing import Any

import numpy as np

from fasthaz._notes import Listing, Note, Sensitive, Value

FORMAT = "fasthaz model"
VERSION = 3
MAX_BYTES = 200 << 20
Content = dict[str, Any]

# The fields of an `Estimate` that are saved as they are.
ARRAYS = ("centre", "scale", "extremes", "theta", "covariance")
COLUMN_NAMES = ("weights_column", "age_column", "id_column")
SCALARS: dict[str, type] = {
    **dict.fromkeys(("in_limit", "converged", "at_boundary", "relative"), bool),
    **dict.fromkeys(("loglik", "patients", "deaths", "first_entry", "last_time"), float),
    "rows": int,
    "standard_errors": str,
}
# A format such as ",.2f" or "+.1%". A width could make a small file fill the memory.
_NUMBER_FORMAT = re.compile(r"[+#]?,?(\.\d\d?)?[defg%]?")
_FIELD_TYPES = {"number": float}  # The other fields of a note's values are text.


def as_json(value: Any) -> Any:
    """Convert a value to JSON's own types. JSON has no infinity or NaN, so those become text."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value


def checksum(content: Any) -> str:
    """Return the digest by which a damaged or edited file is recognised."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _sensitive_kinds() -> dict[str, Any]:
    """Return the classes of the values that could reveal a patient, by name."""
    kinds = typing.get_args(Sensitive)
    return {kind.__name__: kind for base in kinds for kind in (base, *base.__subclasses__())}


def note_content(value: Value) -> Any:
    """Convert a note, or a value in one, to JSON. Plain text stays plain, so that it is never taken as checked."""
    if isinstance(value, Note):
        values = {name: note_content(item) for name, item in value.values.items()}
        return {"kind": "Note", "code": value.code, "template": value.template, "values": values}
    if isinstance(value, Listing):
        items = [note_content(item) for item in value.items]
        return {"kind": "Listing", "items": items, "most": value.most, "separator": value.separator}
    if isinstance(value, Sensitive):
        return {"kind": type(value).__name__} | {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, int | float | np.number):
        return value if np.isfinite(value) else {"kind": "Number", "number": str(value)}
    return str(value)


def _require_plain_template(template: str) -> None:
    """Refuse a template that does more than place its values, since `str.format` can also reach into them."""
    for _, name, number_format, _ in string.Formatter().parse(template):
        if name is not None and not (name.isidentifier() and _NUMBER_FORMAT.fullmatch(number_format or "")):
            raise ValueError("one of its warnings is not in the form that fasthaz writes")


def loaded_note(content: Any) -> Any:
    """Reverse `note_content`."""
    if isinstance(content, str | int | float):
        return content
    rest = dict(content)
    kind = rest.pop("kind")
    if kind == "Note":
        _require_plain_template(rest["template"])
        values = {name: loaded_note(item) for name, item in rest["values"].items()}
        return Note(str(rest["code"]), rest["template"], **values)
    if kind == "Listing":
        return Listing([loaded_note(item) for item in rest["items"]], int(rest["most"]), str(rest["separator"]))
    if kind == "Number":
        return float(rest["number"])
    values = {name: None if item is None else _FIELD_TYPES.get(name, str)(item) for name, item in rest.items()}
    return _sensitive_kinds()[kind](**values)
