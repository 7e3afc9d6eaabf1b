"""Read Stata, SAS and SPSS files, in which only a display format tells a date from a number."""

import codecs
import re
import struct
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_constants import encoding_names

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import Unreadable, is_text
from fasthaz._files.changes import Changes
from fasthaz._files.encoding import decode
from fasthaz._files.extras import needs_extra
from fasthaz._files.value_labels import with_labels

# What each program's display formats count. The first that fits holds.
_STATA = {
    "millisecond": r"%-?tc.*",
    "day": r"%-?t?d.*",
    "week": r"%-?tw.*",
    "month": r"%-?tm.*",
    "quarter": r"%-?tq.*",
    "half-year": r"%-?th.*",
    "year": r"%-?ty.*",
    "business day": r"%-?tb.*",
}
_SAS = {
    "second": r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
    r"|(B|E|IS)8601D[NTXZ]|NLDATM\w*|EURDFDT)[\d.]*",
    "day": r"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|YYMON|YEAR"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(B|E|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|NENGO|MINGUO)[\d.]*",
    "duration": r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601TM)[\d.]*",
}
_SPSS = {"second": r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", "duration": r"[DM]?TIME[\d.]*"}
_SPSS_PERIODS = {"MOYR": "month", "QYR": "quarter", "WKYR": "week"}
_SECONDS = {"millisecond": 0.001, "second": 1, "day": 86400}
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


def _as_dates(counts: pd.Series, unit: str, origin: str) -> pd.Series:
    """Convert counts of a unit since `origin` to dates. A week, month, quarter or year becomes its first day."""
    values = counts.to_numpy(float)
    if unit == "duration":
        return pd.Series(np.round(values * 1000).astype("m8[ms]"), counts.index)
    if unit == "business day":
        reason = "counts days in one of Stata's business calendars. Convert it there with dofb()."
        return counts.map(lambda count: Unreadable(str(count), reason))
    if unit in _SECONDS:
        moments = np.datetime64(origin, "s") + np.floor(values * _SECONDS[unit] + 1e-4).astype("m8[s]")
    elif unit == "week":  # Stata's years have 52, the last of them longer.
        years = np.datetime64(origin, "Y") + (values // 52).astype("m8[Y]")
        moments = years + (values % 52 * 7).astype("m8[D]")
    else:
        if unit == "year":  # Stata holds a year as itself, and other periods as counts from 1960.
            values = values - 1960
        moments = np.datetime64(origin, "M") + (np.floor(values) * _MONTHS[unit]).astype("m8[M]")
    return pd.Series(moments.astype("M8[s]"), counts.index)


def _convert_dates(
    frame: pd.DataFrame, formats: Mapping[str, str | None], units: Mapping[str, str], origin: str = "1960-01-01"
) -> None:
    """Convert each column whose display format is one of dates, and record those that are coarser than a day."""
    for name, display in formats.items():
        fitting = (unit for unit, pattern in units.items() if re.fullmatch(pattern, display or "", re.IGNORECASE))
        unit = next(fitting, None)
        if unit is None or is_text(frame[name]):
            continue
        frame[name] = _as_dates(frame[name], unit, origin)
        period = unit if unit in (*_MONTHS, "week") else _SPSS_PERIODS.get(str(display).rstrip("0123456789."))
        if period:
            frame.attrs.setdefault("date_periods", {})[name] = period


def _decode_texts(texts: Iterable[str], given: str | None, declared: str | None, changes: Changes) -> dict[str, str]:
    """Map each text that is not ASCII to what it says. They were read as Latin-1, which keeps every byte."""
    raw = {text: text.encode("latin-1") for text in texts if isinstance(text, str) and not text.isascii()}
    if not raw:
        return {}
    # Other encodings are almost never valid UTF-8, and programs often write UTF-8 under another name.
    for encoding in [given] if given else filter(None, ["utf-8", declared]):
        with suppress(UnicodeError, LookupError):
            # A column of fixed width may cut its last letter in two. Latin-1's café looks so too, and proves nothing.
            decoded = {text: codecs.getincrementaldecoder(encoding)().decode(content) for text, content in raw.items()}
            if not all(text.isascii() for text in decoded.values()):
                return decoded
    lines = decode(b"\n\1\n".join(raw.values()), given, changes).split("\n\1\n")
    return dict(zip(raw, lines, strict=True))


def _decode_frame(
    frame: pd.DataFrame, given: str | None, declared: str | None, changes: Changes, labels: Iterable[str] = ()
) -> dict[str, str]:
    """Decode the frame's names and text in place. Return the mapping that was used, which covers `labels` too."""
    values = {name: frame[name].dropna().unique() for name in frame.columns if is_text(frame[name])}
    texts = [*frame.columns, *labels, *chain.from_iterable(values.values())]
    decoded = _decode_texts(texts, given, declared, changes)
    for name in values:
        if not decoded.keys().isdisjoint(values[name]):
            frame[name] = frame[name].map(lambda text: decoded.get(text, text))
    frame.columns = [decoded.get(name, name) for name in frame.columns]
    return decoded


def read_stata(path: Path, encoding: str | None, changes: Changes) -> pd.DataFrame:
    """Read a Stata file, with its dates and value labels."""
    reader: Any
    with pd.read_stata(path, iterator=True, convert_categoricals=False, convert_dates=False) as reader:
        frame = reader.read()
        label_tables = reader.value_labels()
        # pandas has no public way to give a variable's table of labels or its format, or the file's version.
        table_names = reader._lbllist
        formats = reader._fmtlist
        version = reader._format_version
    if version < 118:  # Before Stata 14, text was in the encoding of the machine.
        labels = [label for table in label_tables.values() for label in table.values()]
        decoded = _decode_frame(frame, encoding, "cp1252", changes, labels)
        for name, table in label_tables.items():
            label_tables[name] = {code: decoded.get(label, label) for code, label in table.items()}
    _convert_dates(frame, dict(zip(frame.columns, formats, strict=True)), _STATA)
    pairs = zip(frame.columns, table_names, strict=True)
    return with_labels(frame, {name: label_tables[table] for name, table in pairs if table in label_tables})


def read_spss(path: Path, encoding: str | None) -> pd.DataFrame:
    """Read an SPSS file, with its dates and value labels."""
    pyreadstat = needs_extra("pyreadstat", "formats", "An SPSS file")
    frame, metadata = pyreadstat.read_sav(str(path), disable_datetime_conversion=True, encoding=encoding)
    _convert_dates(frame, metadata.original_variable_types, _SPSS, "1582-10-14")
    return with_labels(frame, metadata.variable_value_labels)


def _require_one_member(path: Path) -> None:
    """Refuse a SAS transport file that holds several tables, or that ends within one of its records of 80 bytes."""
    content = path.read_bytes()
    members = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}", content)
    names = []
    for member in members:
        name_start = member.start() + 168
        name_length = 8 if member[1] == b"ER" else 32
        names.append(content[name_start : name_start + name_length].decode("latin-1").strip())
    if len(names) > 1:
        raise DataError(f"It holds several members: {listing(names)}. Export the one that you need to its own file.")
    if names and len(content) % 80:
        raise DataError("It ends within a record, so it was cut short or changed on the way. Copy it again.")


def _has_deleted_rows(path: Path) -> bool:
    """Look for the flag that SAS sets on a page where it has left a deleted row in place."""
    with path.open("rb") as file:
        head = file.read(288)
        byte_order = "<" if head[37] else ">"
        flags_offset = 32 if head[32] == 0x33 else 16  # 0x33 marks the layout of a 64-bit machine.
        first_page, page_size = struct.unpack_from(f"{byte_order}II", head, 200 if head[35] == 0x33 else 196)
        for page in range(first_page, path.stat().st_size - page_size + 1, page_size):
            file.seek(page + flags_offset)
            if struct.unpack(f"{byte_order}H", file.read(2))[0] & 0x80:
                return True
    return False


def _read_sas7bdat(path: Path) -> tuple[pd.DataFrame, Mapping[str, str | None]]:
    """Read a SAS table and its display formats.

    pandas needs no extra, but it returns deleted rows, or fails on them if the file is compressed.
    """
    frame = None
    with suppress(ValueError), SAS7BDATReader(path, encoding="latin-1", convert_dates=False) as reader:
        frame = reader.read()
        if not _has_deleted_rows(path) and not (reader.compression and find_spec("pyreadstat")):
            return frame, {column.name: column.format for column in reader.columns}
    pyreadstat = needs_extra("pyreadstat", "formats", "A SAS file with deleted rows or an unusual layout")
    kept, metadata = pyreadstat.read_sas7bdat(str(path), disable_datetime_conversion=True, encoding="latin1")
    if frame is not None and len(kept) >= len(frame) and _has_deleted_rows(path):
        raise DataError("It has deleted rows that pyreadstat keeps. Upgrade pyreadstat, or copy the table in SAS.")
    return kept, metadata.original_variable_types


def read_sas(path: Path, encoding: str | None, changes: Changes) -> pd.DataFrame:
    """Read a SAS table or transport file, with its dates."""
    frame: pd.DataFrame
    if path.suffix.lower() == ".xpt":
        _require_one_member(path)
        pyreadstat = needs_extra("pyreadstat", "formats", "A SAS transport file")  # pandas reads each zero as 5e-79.
        frame, metadata = pyreadstat.read_xport(str(path), disable_datetime_conversion=True, encoding="latin1")
        formats = metadata.original_variable_types
        declared = None
    else:
        frame, formats = _read_sas7bdat(path)
        with path.open("rb") as file:
            declared = encoding_names.get(file.read(71)[70])
    _convert_dates(frame, formats, _SAS)
    _decode_frame(frame, encoding, declared, changes)
    return frame
