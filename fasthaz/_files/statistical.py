"""Stata, SAS and SPSS files, in which only a display format tells a date from a number."""

import codecs
import re
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_constants import encoding_names

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import Changes, Unreadable, is_text
from fasthaz._files.delimited import decode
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


def _dates(counts: pd.Series, unit: str, origin: str) -> pd.Series:
    values = counts.to_numpy(float)
    if unit == "duration":
        return pd.Series(np.round(values * 1000).astype("m8[ms]"), counts.index)
    if unit == "business day":
        reason = "counts days in one of Stata's business calendars. Convert it there with dofb()."
        return counts.map(lambda count: Unreadable(str(count), reason))
    if unit in _SECONDS:
        moments = np.datetime64(origin, "s") + np.floor(values * _SECONDS[unit] + 1e-4).astype("m8[s]")
    elif unit == "week":  # Stata's years have 52, the last of them longer.
        moments = (np.datetime64(origin, "Y") + (values // 52).astype("m8[Y]")) + (values % 52 * 7).astype("m8[D]")
    else:
        months = np.floor(values - 1960 * (unit == "year")) * _MONTHS[unit]
        moments = np.datetime64(origin, "M") + months.astype("m8[M]")
    return pd.Series(moments.astype("M8[s]"), counts.index)


def _convert_dates(
    frame: pd.DataFrame, formats: Mapping[str, str | None], units: Mapping[str, str], origin: str = "1960-01-01"
) -> None:
    for name, form in formats.items():
        unit = next((unit for unit, pattern in units.items() if re.fullmatch(pattern, form or "", re.IGNORECASE)), None)
        if unit is not None and not is_text(frame[name]):
            frame[name] = _dates(frame[name], unit, origin)
            period = unit if unit in (*_MONTHS, "week") else _SPSS_PERIODS.get(str(form).rstrip("0123456789."))
            if period:
                frame.attrs.setdefault("date_periods", {})[name] = period


def _decoded(texts: Iterable[str], given: str | None, declared: str | None, changes: Changes) -> dict[str, str]:
    """What those texts that are not ASCII say. They were read as Latin-1, which keeps every byte."""
    raw = {text: text.encode("latin-1") for text in texts if isinstance(text, str) and not text.isascii()}
    # Other encodings are almost never valid UTF-8, and programs often write UTF-8 under another name.
    for encoding in [given] if given else ["utf-8", *filter(None, [declared])]:
        with suppress(UnicodeError, LookupError):
            # A column of fixed width may cut its last letter in two. Latin-1's café looks so too, and proves nothing.
            said = {text: codecs.getincrementaldecoder(encoding)().decode(content) for text, content in raw.items()}
            if not all(text.isascii() for text in said.values()) or not raw:
                return said
    notes: Changes = Counter()
    lines = decode(b"\n\1\n".join(raw.values()), given, notes).split("\n\1\n")
    changes.update(notes)
    return dict(zip(raw, lines, strict=True))


def _recode(
    frame: pd.DataFrame, given: str | None, declared: str | None, changes: Changes, labels: Iterable[str] = ()
) -> Callable[[str], str]:
    """Decode the frame's text, and return the means to decode `labels`."""
    columns = {name: frame[name].dropna().unique() for name in frame.columns if is_text(frame[name])}
    texts = [*frame.columns, *labels, *(text for values in columns.values() for text in values)]
    said = _decoded(texts, given, declared, changes)
    for name in (name for name, values in columns.items() if not said.keys().isdisjoint(values)):
        frame[name] = frame[name].map(lambda text: said.get(text, text))
    frame.columns = [said.get(name, name) for name in frame.columns]
    return lambda text: said.get(text, text)


def read_stata(path: Path, encoding: str | None, changes: Changes) -> pd.DataFrame:
    reader: Any
    with pd.read_stata(path, iterator=True, convert_categoricals=False, convert_dates=False) as reader:
        frame, tables = reader.read(), reader.value_labels()
        # pandas has no public way to give a variable's table of labels or its format, or the file's version.
        tables_used, formats, version = reader._lbllist, reader._fmtlist, reader._format_version
    if version < 118:  # Before Stata 14, text was in the encoding of the machine.
        labels = [label for table in tables.values() for label in table.values()]
        said = _recode(frame, encoding, "cp1252", changes, labels)
        tables = {name: {code: said(label) for code, label in table.items()} for name, table in tables.items()}
    _convert_dates(frame, dict(zip(frame.columns, formats, strict=True)), _STATA)
    pairs = zip(frame.columns, tables_used, strict=True)
    return with_labels(frame, {name: tables[table] for name, table in pairs if table in tables})


def read_spss(path: Path, encoding: str | None) -> pd.DataFrame:
    reader = needs_extra("pyreadstat", "formats", "An SPSS file")
    frame, about = reader.read_sav(str(path), disable_datetime_conversion=True, encoding=encoding)
    _convert_dates(frame, about.original_variable_types, _SPSS, "1582-10-14")
    return with_labels(frame, about.variable_value_labels)


def _require_one_member(path: Path) -> None:
    content = path.read_bytes()
    members = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}", content)
    names = [content[m.start() + 168 :][: 8 if m[1] == b"ER" else 32].decode("latin-1").strip() for m in members]
    if len(names) > 1:
        raise DataError(f"It holds several members: {listing(names)}. Export the one that you need to its own file.")
    if names and len(content) % 80:
        raise DataError("It ends within a record, so it was cut short or changed on the way. Copy it again.")


def _has_deleted_rows(path: Path) -> bool:
    """SAS leaves a deleted row in place, and flags its page."""
    with path.open("rb") as file:
        head = file.read(288)
        order, wide = "<" if head[37] else ">", head[32] == 0x33
        first, size = struct.unpack_from(f"{order}II", head, 200 if head[35] == 0x33 else 196)
        for page in range(first, path.stat().st_size - size + 1, size):
            file.seek(page + (32 if wide else 16))
            if struct.unpack(f"{order}H", file.read(2))[0] & 0x80:
                return True
    return False


def _read_sas7bdat(path: Path) -> tuple[pd.DataFrame, Mapping[str, str | None]]:
    """pandas needs no extra, but returns deleted rows, or fails on them if the file is compressed."""
    frame = None
    with suppress(ValueError), SAS7BDATReader(path, encoding="latin-1", convert_dates=False) as reader:
        frame = reader.read()
        if not _has_deleted_rows(path) and not (reader.compression and find_spec("pyreadstat")):
            return frame, {column.name: column.format for column in reader.columns}
    library = needs_extra("pyreadstat", "formats", "A SAS file with deleted rows or an unusual layout")
    kept, about = library.read_sas7bdat(str(path), disable_datetime_conversion=True, encoding="latin1")
    if frame is not None and len(kept) >= len(frame) and _has_deleted_rows(path):
        raise DataError("It has deleted rows that pyreadstat keeps. Upgrade pyreadstat, or copy the table in SAS.")
    return kept, about.original_variable_types


def read_sas(path: Path, encoding: str | None, changes: Changes) -> pd.DataFrame:
    frame: pd.DataFrame
    if path.suffix.lower() == ".xpt":
        _require_one_member(path)
        library = needs_extra("pyreadstat", "formats", "A SAS transport file")  # pandas reads each zero as 5e-79.
        frame, about = library.read_xport(str(path), disable_datetime_conversion=True, encoding="latin1")
        formats, declared = about.original_variable_types, None
    else:
        frame, formats = _read_sas7bdat(path)
        with path.open("rb") as file:
            declared = encoding_names.get(file.read(71)[70])
    _convert_dates(frame, formats, _SAS)
    _recode(frame, encoding, declared, changes)
    return frame
