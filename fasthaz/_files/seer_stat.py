"""Read a SEER*Stat export: delimited text, and a dictionary in INI form that gives its columns, dialect and labels."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import pandas as pd

from fasthaz._errors import DataError, listing
from fasthaz._files import delimited
from fasthaz._files.cells import is_missing
from fasthaz._files.changes import Changes
from fasthaz._files.columns import fold, label_of, name_key, trim
from fasthaz._files.compression import decompressed, packing_of
from fasthaz._files.encoding import decode
from fasthaz._files.registry_items import VITAL_STATUS, item_key, mark_completed_months, quantity_of
from fasthaz._files.spelling import forget_spelling
from fasthaz._files.value_labels import label_codes, with_labels
from fasthaz._notes import Note

_SEPARATORS = {"tab": "\t", "comma": ",", "space": " ", "semicolon": ";"}
_ENDINGS = re.compile(r"(\.(txt|csv|tsv|dat))?(\.(gz|bz2|xz))?$", re.IGNORECASE)
_MOST_BYTES = 1 << 26
_MOST_CODES = 50_000  # A column with more values is an identifier.


def _age_groups(last_start: int) -> dict[str, str]:
    """Label the codes of an age recode: under 1, 1 to 4, and then groups of five years up to an open one."""
    closed = [f"{start:02}-{start + 4:02} years" for start in range(5, last_start, 5)]
    labels = ["00 years", "01-04 years", *closed, f"{last_start}+ years"]
    return {str(code): label for code, label in enumerate(labels)} | {"29": "Unknown", "99": "Unknown"}


# The labels of codes that would otherwise pass for ages, for a dictionary that does not list them.
_STANDARD_FORMATS = {"agerecodewith1yearolds": _age_groups(85), "agerecodewith1yearoldsand90": _age_groups(90)}


class _MismatchError(DataError):
    """The data are not those that the dictionary describes."""


@dataclass(frozen=True)
class Dictionary:
    """The content of a .dic file."""

    path: Path
    sections: dict[str, dict[str, str]]  # Their titles and keys are in folded letter case.

    @classmethod
    def read(cls, path: Path) -> "Dictionary":
        """Parse the file. configparser cannot: it refuses repeated keys, and a variable's name may hold brackets."""
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(f"It is over {_MOST_BYTES >> 20} MB, which no SEER*Stat dictionary is. Check the file.")
        sections: dict[str, dict[str, str]] = {}
        current: dict[str, str] = {}
        for line in map(trim, decode(path.read_bytes(), None, Changes()).splitlines()):
            if line.startswith("[") and line.endswith("]"):
                current = sections.setdefault(fold(line[1:-1]), {})
            elif "=" in line:
                key, _, value = line.partition("=")
                current[fold(key)] = value.strip()
        return cls(path, sections)

    def option(self, name: str) -> str:
        """Return one of the export's options, or "" if it is not given."""
        return fold(self.sections.get("export options", {}).get(name, ""))

    def variables(self) -> dict[str, bool]:
        """Return the columns in order, each with whether it was written as codes."""
        lists = [entries for title, entries in self.sections.items() if title.endswith("variables")]
        if len(lists) != 1 or "export options" not in self.sections:
            raise _MismatchError(
                "It is not a SEER*Stat dictionary with [Export Options] and one list of [Variables]. Export a case "
                "listing, and keep its .dic file as it is."
            )
        entries = lists[0]
        names = {}
        for key, name in entries.items():
            if numbered := re.fullmatch(r"var(\d{1,6})name", key):
                names[int(numbered[1])] = name
        if not names or sorted(names) != list(range(1, len(names) + 1)):
            raise _MismatchError("Its variables are not numbered from 1 without a gap. Export it again.")
        columns: dict[str, bool] = {}
        for number, name in sorted(names.items()):
            is_unformatted = fold(entries.get(f"var{number}displaytype", "")) == "unformatted"
            # A variable may be listed twice, once with its labels and once with its codes.
            columns[f"{name} ({number})" if name in columns else name] = is_unformatted or self.is_numeric
        return columns

    @property
    def is_numeric(self) -> bool:
        """Whether every variable was written as codes."""
        return self.option("variable format") == "numeric"

    @property
    def has_header(self) -> bool:
        """Whether the data begin with a row of names."""
        return self.option("variable names included") == "true"

    def labels(self, name: str) -> dict[str, str]:
        """Return the label of each of a variable's codes, where the dictionary lists them or they are standard."""
        listed = self.sections.get(fold(f"Format={name}"), {})
        labels = {_code(code): label.removeprefix('"').removesuffix('"') for code, label in listed.items()}
        return labels or _STANDARD_FORMATS.get(item_key(name), {})

    def data_file(self) -> Path:
        """Find the data in the dictionary's own folder. The path that it records is one on another machine."""
        recorded = PureWindowsPath(self.sections.get("system", {}).get("output filename", "")).name
        files = sorted(file for file in self.path.parent.iterdir() if file.is_file() and file != self.path)
        # Two files that were renamed together still belong together, whatever now has the recorded name.
        same_stem = [file for file in files if fold(_ENDINGS.sub("", file.name)) == fold(self.path.stem)]
        same_suffix = [file for file in same_stem if fold(file.suffix) == fold(Path(recorded).suffix)]
        found = same_suffix or same_stem or [file for file in files if fold(file.name) == fold(recorded)]
        if len(found) != 1:
            problem = f"could be any of {listing(file.name for file in found)}" if found else "is not in its folder"
            raise _MismatchError(
                f"Its data file, {listing([recorded])}, {problem}. Put it beside the dictionary, by that name."
            )
        return found[0]


def _code(value: object) -> str:
    text = trim(label_of(value))
    return (text.lstrip("0") or "0") if text.isdecimal() else fold(text)


def _with_dictionary_names(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Spell the columns as the dictionary does. The header outranks it, since a spreadsheet may have moved them."""
    spellings = {name_key(name): name for name in names}
    found = [spellings.get(name_key(name), name) for name in frame.columns]
    if 2 * len(set(found) & set(names)) <= len(names):
        raise DataError(f"It lists {listing(names, 3)}, and they have {listing(found, 3)}. Export both again.")
    unique = [f"{name} ({position + 1})" if name in found[:position] else name for position, name in enumerate(found)]
    return frame.set_axis(unique, axis=1)


def _read_cells(
    dictionary: Dictionary, data: Path, encoding: str | None, verbatim: str | None, changes: Changes
) -> pd.DataFrame:
    """Read the data file in the dialect that the dictionary declares."""
    names = list(dictionary.variables())
    separator = _SEPARATORS.get(name_key(dictionary.option("field delimiter")))
    if separator is None:
        raise _MismatchError(f"Its field delimiter is not one of {listing(_SEPARATORS)}. Export it again.")
    source: Path | bytes = decompressed(data) if packing_of(data) else data
    has_header = dictionary.has_header
    may_be_unquoted = dictionary.option("variable format") != "quotedlabels"
    if has_header and may_be_unquoted and any(separator in name for name in names):
        header, _, rest = (source if isinstance(source, bytes) else data.read_bytes()).partition(b"\n")
        if header.decode("latin-1").strip() == separator.join(names):  # It would split into too many names.
            source = b"\n" + rest
            has_header = False

    def read_with(delimiter: str | None) -> pd.DataFrame:
        own_changes = Changes()
        frame, _ = delimited.read_delimited(
            source, names, None if has_header else names, encoding, delimiter, ".", verbatim, own_changes
        )
        frame = _with_dictionary_names(frame, names)
        changes.update(own_changes)
        return frame

    try:
        return read_with(separator)
    except DataError as error:
        if has_header:
            with suppress(DataError):  # A spreadsheet may have saved it with another delimiter.
                return read_with(None)
        problem = str(error)
        if isinstance(error, delimited.RaggedLinesError):
            problem = f"{error.problem}, or export with tabs."
        raise _MismatchError(f"Its data, {data.name}, do not fit it. {problem}") from None


def _apply_labels(frame: pd.DataFrame, dictionary: Dictionary) -> pd.DataFrame:
    """Show the labels of the columns that were written as codes."""
    formats = {}
    status_codes = {}
    is_coded = dictionary.variables()
    for name in list(frame.columns):
        labels = dictionary.labels(name) if is_coded.get(name) else {}
        # The numeric form numbers the labels from 0, so its codes are not the registry's.
        may_be_status = fold(name).startswith("vital status") and not dictionary.is_numeric
        if not labels and not may_be_status:
            continue
        values = [value for value in frame[name].dropna().unique().tolist() if not is_missing(value)]
        if len(values) > _MOST_CODES:
            continue
        known = {value: labels[_code(value)] for value in values if _code(value) in labels}
        column = frame[name].where(frame[name].isin(values))
        is_blank = column.isin([value for value, label in known.items() if fold(label) == "blank(s)"])
        if known and (quantity_of(name) is not None or is_blank.any()):
            # These labels must reach the table of registry items, however few of the values have one.
            known = {value: known.get(value, label_of(value)) for value in values}
        if known:
            frame[name] = column
            formats[name] = known
            forget_spelling(frame, name)
        elif may_be_status and set(map(_code, values)) <= set(VITAL_STATUS):
            codes = column.astype(object).map(_code, na_action="ignore").astype("category")
            frame[name], status_codes[name] = label_codes(codes, VITAL_STATUS)
    frame = with_labels(frame, formats)
    frame.attrs["codes"] |= status_codes
    return frame


def _read(
    dictionary: Dictionary, data: Path, encoding: str | None, verbatim: str | None, changes: Changes
) -> pd.DataFrame:
    frame = _apply_labels(_read_cells(dictionary, data, encoding, verbatim, changes), dictionary)
    mark_completed_months(frame)
    return frame


def read_export(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    """Read the data that the dictionary at `path` describes."""
    dictionary = Dictionary.read(path)
    dictionary.variables()  # A file that is no dictionary is refused before its data are looked for.
    return _read(dictionary, dictionary.data_file(), encoding, verbatim, changes)


def _dictionary_beside(path: Path) -> Dictionary | None:
    """Return the dictionary of the same name, if there is one and it describes this file."""
    for ending in (".dic", ".DIC"):
        candidate = path.with_name(_ENDINGS.sub("", path.name) + ending)
        if candidate.is_file():
            with suppress(DataError):
                dictionary = Dictionary.read(candidate)
                dictionary.variables()
                if dictionary.data_file() == path:
                    return dictionary
    return None


def read_described(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame | None:
    """Read the data at `path` if a dictionary of the same name describes them. Otherwise return None."""
    dictionary = _dictionary_beside(path)
    if dictionary is None:
        return None
    try:
        return _read(dictionary, path, encoding, verbatim, changes)
    except _MismatchError as error:
        if not dictionary.has_header:
            raise DataError(f"{dictionary.path.name} is its dictionary. {error}") from None
        what = Note(
            "dictionary_not_used",
            "(the header) did not fit {file}, so the file was read without that dictionary",
            file=dictionary.path.name,
        )
        changes[what] += 1
        return None
