"""A SEER*Stat export: delimited text, and a dictionary in INI form that gives its columns, dialect and labels."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import pandas as pd

from fasthaz._errors import DataError, listing
from fasthaz._files import delimited
from fasthaz._files.cells import Changes, is_missing, readings
from fasthaz._files.columns import fold, label_of, name_key, trim
from fasthaz._files.compression import decompressed, packing_of
from fasthaz._files.naaccr import VITAL_STATUS, labelled
from fasthaz._files.value_labels import with_labels

_SEPARATORS = {"tab": "\t", "comma": ",", "space": " ", "semicolon": ";"}
_ENDINGS = re.compile(r"(\.(txt|csv|tsv|dat))?(\.(gz|bz2|xz))?$", re.IGNORECASE)
_MOST_BYTES = 1 << 26
# For each kind of quantity, the number that stands for unknown.
_QUANTITIES = {r"survival ?months$": 9999, r"survival ?days$": 99999, r"age (at diagnosis|recode)": 999}
_COMPLETED_MONTHS = re.compile(r"survival ?months( - presumed alive)?")


class _Misfit(DataError):
    """The data are not those that the dictionary describes."""


@dataclass(frozen=True)
class Dictionary:
    path: Path
    sections: dict[str, dict[str, str]]  # By folded name. Keys are folded too.

    @classmethod
    def read(cls, path: Path) -> "Dictionary":
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(f"It is over {_MOST_BYTES >> 20} MB, which no SEER*Stat dictionary is. Check the file.")
        sections: dict[str, dict[str, str]] = {}
        current: dict[str, str] = {}
        # Not configparser: it refuses repeated keys, and a variable's name may hold brackets.
        for line in map(trim, delimited.decode(path.read_bytes(), None, Changes()).splitlines()):
            if line.startswith("[") and line.endswith("]"):
                current = sections.setdefault(fold(line[1:-1]), {})
            elif "=" in line:
                key, _, value = line.partition("=")
                current[fold(key)] = value.strip()
        return cls(path, sections)

    def option(self, name: str) -> str:
        return fold(self.sections.get("export options", {}).get(name, ""))

    def variables(self) -> dict[str, bool]:
        """The columns in order, and whether each was written as codes."""
        lists = [keys for title, keys in self.sections.items() if title.endswith("variables")]
        if len(lists) != 1 or "export options" not in self.sections:
            raise _Misfit(
                "It is not a SEER*Stat dictionary with [Export Options] and one list of [Variables]. Export a case "
                "listing, and keep its .dic file as it is."
            )
        names = {int(at[1]): name for key, name in lists[0].items() if (at := re.fullmatch(r"var(\d{1,6})name", key))}
        if not names or sorted(names) != list(range(1, len(names) + 1)):
            raise _Misfit("Its variables are not numbered from 1 without a gap. Export it again.")
        columns: dict[str, bool] = {}
        for k, name in sorted(names.items()):
            unformatted = fold(lists[0].get(f"var{k}displaytype", "")) == "unformatted"
            # A variable may be listed twice, once with its labels and once with its codes.
            columns[f"{name} ({k})" if name in columns else name] = unformatted or self.is_numeric
        return columns

    @property
    def is_numeric(self) -> bool:
        return self.option("variable format") == "numeric"

    def labels(self, name: str) -> dict[str, str]:
        listed = self.sections.get(fold(f"Format={name}"), {})
        return {_code(code): label.removeprefix('"').removesuffix('"') for code, label in listed.items()}

    def data_file(self) -> Path:
        """Always in the dictionary's own folder: the path that it records is one on the machine that made it."""
        recorded = PureWindowsPath(self.sections.get("system", {}).get("output filename", "")).name
        files = sorted(file for file in self.path.parent.iterdir() if file.is_file() and file != self.path)
        # Two files that were renamed together still belong together, whatever now has the recorded name.
        found = [file for file in files if fold(_ENDINGS.sub("", file.name)) == fold(self.path.stem)]
        found = [file for file in found if fold(file.suffix) == fold(Path(recorded).suffix)] or found
        found = found or [file for file in files if fold(file.name) == fold(recorded)]
        if len(found) != 1:
            seen = f"could be any of {listing(file.name for file in found)}" if found else "is not in its folder"
            raise _Misfit(f"Its data file, {listing([recorded])}, {seen}. Put it beside the dictionary, by that name.")
        return found[0]


def _code(value: object) -> str:
    text = trim(label_of(value))
    return text.lstrip("0") or "0" if text.isdecimal() else fold(text)


def _table(book: Dictionary, data: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    names = list(book.variables())
    if (separator := _SEPARATORS.get(name_key(book.option("field delimiter")))) is None:
        raise _Misfit(f"Its field delimiter is not one of {listing(_SEPARATORS)}. Export it again.")
    source: Path | bytes = decompressed(data) if packing_of(data) else data
    has_header = book.option("variable names included") == "true"
    if has_header and any(separator in name for name in names) and book.option("variable format") != "quotedlabels":
        header, _, rest = (source if isinstance(source, bytes) else data.read_bytes()).partition(b"\n")
        if header.decode("latin-1").strip() == separator.join(names):  # Unquoted, so it would split into too many.
            source, has_header = b"\n" + rest, False

    def attempt(mark: str | None) -> pd.DataFrame:
        own = Changes()
        frame, _ = delimited.read_delimited(
            source, names, None if has_header else names, encoding, mark, ".", verbatim, own
        )
        # A header outranks the dictionary, since a spreadsheet may have moved or added columns.
        spelt = {name_key(name): name for name in names}
        found = [spelt.get(name_key(name), name) for name in frame.columns]
        if 2 * len(set(found) & set(names)) <= len(names):
            raise DataError(f"It lists {listing(names, 3)}, and they have {listing(found, 3)}. Export both again.")
        changes.update(own)
        return frame.set_axis(
            [f"{name} ({k + 1})" if name in found[:k] else name for k, name in enumerate(found)], axis=1
        )

    try:
        return attempt(separator)
    except DataError as error:
        if has_header:
            with suppress(DataError):
                return attempt(None)
        problem = str(error).replace(f", or give separator= if it is not {separator!r}", ", or export with tabs")
        raise _Misfit(f"Its data, {data.name}, do not fit it. {problem}") from None


def _unknowns(name: str, shown: dict[object, str]) -> list[object]:
    """Blank(s) is always missing. Unknown is missing from a quantity, and a level of anything else."""
    code = next((code for pattern, code in _QUANTITIES.items() if re.match(pattern, fold(name))), None)
    words = {fold(text) for text in shown.values() if not readings(text) and not is_missing(text)}
    is_quantity = code is not None or (words <= {"blank(s)", "unknown"} and len(shown) > 20)
    marks = {"blank(s)", *(["unknown"] if is_quantity else []), *([str(code)] if code else [])}
    return [value for value, text in shown.items() if fold(text) in marks]


def _read(book: Dictionary, data: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    frame = _table(book, data, encoding, verbatim, changes)
    formats, unknown, statuses = {}, {}, {}
    coded = book.variables()
    for name in frame.columns:
        values, labels = frame[name].dropna().unique().tolist(), book.labels(name) if coded.get(name) else {}
        if len(values) > 50_000:  # An identifier.
            continue
        shown = {value: labels.get(_code(value), label_of(value)) for value in values}
        if (lost := frame[name].isin(_unknowns(name, shown))).any():
            unknown[name] = lost
        if (lost := lost | frame[name].isin([value for value in values if is_missing(value)])).any():
            frame[name] = frame[name].mask(lost)
        # The numeric form numbers the labels from 0, so its codes are not the registry's.
        is_status = fold(name).startswith("vital status") and not book.is_numeric
        if labels:
            formats[name] = {value: shown[value] for value in values if _code(value) in labels}
        elif is_status and set(map(_code, frame[name].dropna().unique())) <= set(VITAL_STATUS):
            codes = frame[name].astype(object).map(_code, na_action="ignore").astype("category")
            frame[name], statuses[name] = labelled(codes, VITAL_STATUS)
    note = f"had Blank(s) or a code for unknown in {listing(unknown, 20)}, read as missing"
    changes[note] += int(pd.DataFrame(unknown).any(axis=1).sum())
    frame = with_labels(frame, formats)
    frame.attrs["codes"] |= statuses
    frame.attrs["completed"] = {name: "months" for name in frame.columns if _COMPLETED_MONTHS.fullmatch(fold(name))}
    return frame


def read_export(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    """The data that the dictionary at `path` describes."""
    book = Dictionary.read(path)
    book.variables()
    return _read(book, book.data_file(), encoding, verbatim, changes)


def read_described(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame | None:
    """The data at `path`, if a dictionary of the same name describes them."""
    named = (path.with_name(_ENDINGS.sub("", path.name) + ending) for ending in (".dic", ".DIC"))
    if (found := next((file for file in named if file.is_file()), None)) is None:
        return None
    try:
        book = Dictionary.read(found)
        book.variables()
        if book.data_file() != path:
            return None
    except DataError:
        return None
    try:
        return _read(book, path, encoding, verbatim, changes)
    except _Misfit as error:
        if book.option("variable names included") != "true":
            raise DataError(f"{found.name} is its dictionary. {error}") from None
        changes[f"(the header) did not fit {found.name}, so the file was read without that dictionary"] += 1
        return None
