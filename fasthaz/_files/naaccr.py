"""What the items of a NAACCR XML file mean, by NAACCR's data dictionary: dates, quantities, codes and unknowns."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from fasthaz._errors import DataError, listing
from fasthaz._files import naaccr_xml, partial_dates
from fasthaz._files.cells import Changes, interpret, is_missing, readings
from fasthaz._files.columns import fold, name_key, sort_labels
from fasthaz._files.compression import blocks_of
from fasthaz._files.partial_dates import Span, days_of

_LIFE = {"birth": "dateOfBirth", "diagnosis": "dateOfDiagnosis", "exit": "dateOfLastContact"}
_DATE_ITEM = re.compile(r"(date|.*Date)(?!.*Flag$)([A-Z\d].*)?")
_MONTHS = ("survMosActiveFollowup", "survMosPresumedAlive")
# The largest value of each that is a quantity. Those above say that it is unknown, or why it was not measured.
_QUANTITIES = {
    "ageAtDiagnosis": 998,
    **dict.fromkeys(_MONTHS, 9998),
    **dict.fromkeys(("tumorSizeClinical", "tumorSizePathologic", "tumorSizeSummary", "csTumorSize"), 989),
    **dict.fromkeys(("regionalNodesExamined", "regionalNodesPositive"), 90),
}
VITAL_STATUS = {"0": "Dead", "1": "Alive", "4": "Dead"}  # SEER wrote 4 until 2018.
_SEX = {"1": "Male", "2": "Female", "3": "Other", "4": "Transsexual"}
_SEX |= {"5": "Transsexual, natal male", "6": "Transsexual, natal female"}
_STAGE = {"1": "Localized", "2": "Regional, direct extension", "3": "Regional, lymph nodes"}
_STAGE |= {"4": "Regional, extension and nodes", "5": "Regional, not specified", "7": "Distant"}
_STAGE |= {"0": "In situ", "8": "Benign or not applicable"}
_STAGES = ("seerSummaryStage1977", "seerSummaryStage2000", "summaryStage2018", "derivedSummaryStage2018")
_LABELS = {
    **dict.fromkeys(("vitalStatus", "vitalStatusRecode"), VITAL_STATUS),
    **dict.fromkeys(("sex", "sexAssignedAtBirth"), _SEX),
    **dict.fromkeys(_STAGES, _STAGE),
}
_UNKNOWN = {
    **dict.fromkeys((*_LABELS, "grade", "gradeClinical", "gradePathological", "maritalStatusAtDx"), "9"),
    **dict.fromkeys(("spanishHispanicOrigin", "diagnosticConfirmation", "censusTrPovertyIndictr"), "9"),
    **dict.fromkeys((*(f"race{k}" for k in range(1, 6)), "sequenceNumberCentral", "primaryPayerAtDx"), "99"),
    "countyAtDx": "999",
}
_MOST_LEVELS = 5000


def _texts(batches: dict[int, pa.DictionaryArray], sizes: list[int]) -> pd.Series:
    texts = [
        batches.pop(k).dictionary_decode() if k in batches else pa.nulls(n, pa.string()) for k, n in enumerate(sizes)
    ]
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(texts)))


def _column(name: str, batches: dict[int, pa.DictionaryArray], sizes: list[int]) -> pd.Series:
    """A categorical, or text if there are many texts. Each batch is let go as soon as it is used."""
    levels: set[str] = set()
    for batch in batches.values():
        levels.update(batch.dictionary.to_pylist())
        is_long = batch.dictionary.nbytes > _MOST_LEVELS * 100
        if (is_long or len(levels) > _MOST_LEVELS) and not (name in _QUANTITIES or _DATE_ITEM.fullmatch(name)):
            return _texts(batches, sizes).rename(name)
    position = {level: k for k, level in enumerate(sort_labels(sorted(levels)))}
    codes, ends = np.full(sum(sizes), -1, np.min_scalar_type(-len(levels) - 1)), np.cumsum([0, *sizes])
    for k in list(batches):
        batch = batches.pop(k)
        lookup = np.array([*map(position.get, batch.dictionary.to_pylist()), -1])
        codes[ends[k] : ends[k + 1]] = lookup[batch.indices.fill_null(-1).to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(position))), name=name)


def _span(column: pd.Series, changes: Changes) -> Span | None:
    """None for a registry's own item that is a date in name only."""
    texts, codes = column.cat.categories.tolist(), column.cat.codes.to_numpy()
    days = [days_of(text) for text in texts]
    wrong = [text for text, day in zip(texts, days, strict=True) if day is None]
    if 2 * len(wrong) > len(texts):
        return None
    note = f"had no valid date in {column.name!r}, read as missing: {listing(wrong, 3)}"
    changes[note] += int(column.isin(wrong).sum())
    first, last = np.array([day or (np.nan, np.nan) for day in (*days, None)]).T
    return first[codes], last[codes]


def _read_dates(columns: dict[str, pd.Series], per_patient: list[int], changes: Changes) -> None:
    """Place each partial date, and say in a column beside it how much of each date was known."""
    patient = np.repeat(np.arange(len(per_patient)), per_patient)
    unknown = (np.full(len(patient), np.nan),) * 2
    life = {role: (name in columns and _span(columns[name], changes)) or unknown for role, name in _LIFE.items()}
    placed = partial_dates.in_order(life, patient)
    roles, others = {name: role for role, name in _LIFE.items()}, {}
    for name in [name for name in columns if _DATE_ITEM.fullmatch(name)]:
        if name in roles:
            span, days = life[roles[name]], placed[roles[name]]
        elif found := _span(columns[name], changes):
            span, days = found, partial_dates.between(found, placed["diagnosis"], placed["exit"])
        else:
            continue
        columns[name] = pd.Series((days * 86400).astype("m8[s]") + np.datetime64("1970-01-01", "s"))
        if (partial := span[1] > span[0]).any():
            columns[f"{name}Precision"] = known = partial_dates.precision(span)
            if name not in roles:
                others[name] = partial
                continue
            for unit in ("month", "year"):
                changes[f"had only a {unit} in {name!r}, read as its middle"] += int((known == unit).sum())
    note = f"had only a month or a year in {listing(others, 3)}, read as its middle"
    changes[note] += int(np.sum(np.any(list(others.values()), axis=0)))


def labelled(column: pd.Series, labels: Mapping[str, str]) -> tuple[pd.Series, dict[str, str]]:
    """Labels in place of codes, in the order of `labels`; and the code behind each label."""
    present = column.cat.categories.tolist()
    shown = {code: labels.get(code, code) for code in (*labels, *present) if code in present}
    levels = pd.CategoricalDtype(list(dict.fromkeys(shown.values())))
    behind = {fold(label): code for code, label in reversed(shown.items())}
    return column.astype(object).map(shown).astype(levels), behind


def _without_unknowns(name: str, column: pd.Series, changes: Changes) -> pd.Series:
    if name in _QUANTITIES:
        column = interpret(column, ".", changes)
        return column.mask(column > _QUANTITIES[name]) if column.dtype.kind == "f" else column
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.cat.remove_categories([code for code in column.cat.categories if code == _UNKNOWN.get(name)])


def _looks_measured(column: pd.Series) -> bool:
    """NAACCR writes a code at its item's full width, so numbers of several widths, or with a point, are not codes."""
    first = int(column.notna().argmax())
    texts = column.cat.categories if column.dtype == "category" else column.iloc[first : first + 2000].dropna()
    is_code = len({len(text) for text in texts}) == 1 and not any("." in text for text in texts)
    return not is_code and all(readings(text) or is_missing(text) for text in texts)


def _with_whole_codes(column: pd.Series) -> pd.Series:
    """Short codes compare as numbers, as they would from a CSV file, but stay a factor. Longer ones are identifiers."""
    codes = column.cat.categories.tolist() if column.dtype == "category" else []
    if not codes or not all(re.fullmatch(r"[0-9]{1,4}", code) for code in codes) or len(set(map(len, codes))) > 1:
        return column
    return column.cat.rename_categories([int(code) for code in codes])


def _require_date(text: str) -> str | None:
    return None if days_of(text) else "which is not a date as YYYYMMDD, YYYYMM or YYYY. Mend it, or leave it empty."


def read_naaccr(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    tumours = naaccr_xml.parse(blocks_of(path), encoding, dict.fromkeys(_LIFE.values(), _require_date), changes)
    if not tumours.columns:
        raise DataError("There is no Tumor with an Item in it. Check that it is the right file.")
    columns = {name: _column(name, batches, tumours.sizes) for name, batches in tumours.columns.items()}
    _read_dates(columns, tumours.per_patient, changes)
    codes, unknown = {}, {}
    for name, written in columns.items():
        if name in _QUANTITIES or name in _UNKNOWN:
            columns[name] = _without_unknowns(name, written, changes)
            if (lost := columns[name].isna() & written.notna()).any():
                unknown[name] = lost
            if name in _LABELS:
                columns[name], codes[name] = labelled(columns[name].astype("category"), _LABELS[name])
        elif written.dtype.kind != "M" and name_key(name) != name_key(verbatim) and _looks_measured(written):
            numbers = interpret(written, ".", Changes())
            columns[name] = numbers if numbers.dtype.kind == "f" else written
        if name not in _LABELS and name_key(name) != name_key(verbatim):
            columns[name] = _with_whole_codes(columns[name])
    note = f"had a code for unknown in {listing(unknown, 20)}, read as missing"
    changes[note] += int(np.sum(np.any(list(unknown.values()), axis=0)))
    note = "for a further tumour of a patient: each tumour counts as a case"
    changes[note] += sum(count - 1 for count in tumours.per_patient if count)
    if "typeOfReportingSource" in columns:
        note = "known only from an autopsy or death certificate (typeOfReportingSource 6 or 7), so with no follow-up"
        changes[note] += int(columns["typeOfReportingSource"].isin([6, 7, "6", "7"]).sum())
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs = {"from_file": True, "codes": codes, "completed": {n: "months" for n in _MONTHS if n in columns}}
    return frame
