"""Give the items of a NAACCR XML file their meaning, by NAACCR's data dictionary: dates, quantities and codes."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from fasthaz._errors import DataError
from fasthaz._files import naaccr_xml, partial_dates
from fasthaz._files.cells import interpret, is_missing, readings
from fasthaz._files.changes import Changes
from fasthaz._files.columns import name_key, sort_labels
from fasthaz._files.compression import blocks_of
from fasthaz._files.partial_dates import Span, days_of
from fasthaz._files.registry_items import (
    LABELS,
    UNKNOWN_CODES,
    known_only_from_death,
    mark_completed_months,
    quantity_of,
    read_quantity,
)
from fasthaz._files.spelling import keep_spelling
from fasthaz._files.value_labels import label_codes
from fasthaz._notes import Listing, Note, Personal, quoted
from fasthaz._parts import Array, Mask

_LIFE_EVENTS = {"birth": "dateOfBirth", "diagnosis": "dateOfDiagnosis", "exit": "dateOfLastContact"}
_DATE_ITEM = re.compile(r"(date|.*Date)(?!.*Flag$)([A-Z\d].*)?")
_MOST_LEVELS = 5000
Batches = dict[int, pa.DictionaryArray]  # An item's texts in each batch of rows that has the item.


def _text_column(batches: Batches, sizes: list[int]) -> pd.Series:
    chunks = [
        batches.pop(number).dictionary_decode() if number in batches else pa.nulls(size, pa.string())
        for number, size in enumerate(sizes)
    ]
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks)))


def _join_batches(name: str, batches: Batches, sizes: list[int]) -> pd.Series:
    """Make an item's column: a categorical, or text if it has many values. Each batch is freed once it is used."""
    may_be_text = quantity_of(name) is None and not _DATE_ITEM.fullmatch(name)
    levels: set[str] = set()
    for batch in batches.values():
        levels.update(batch.dictionary.to_pylist())
        is_long = batch.dictionary.nbytes > _MOST_LEVELS * 100
        if may_be_text and (is_long or len(levels) > _MOST_LEVELS):
            return _text_column(batches, sizes).rename(name)
    position = {level: place for place, level in enumerate(sort_labels(sorted(levels)))}
    codes = np.full(sum(sizes), -1, np.min_scalar_type(-len(levels) - 1))
    starts = np.cumsum([0, *sizes])
    for number in list(batches):
        batch = batches.pop(number)
        lookup = np.array([*map(position.get, batch.dictionary.to_pylist()), -1])
        codes[starts[number] : starts[number + 1]] = lookup[batch.indices.fill_null(-1).to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(position))), name=name)


def _possible_days(column: pd.Series, changes: Changes) -> Span | None:
    """Return the first and last day that each date may be, or None for an item that is a date in name only."""
    texts = column.cat.categories.tolist()
    days = [days_of(text) for text in texts]
    invalid = [text for text, day in zip(texts, days, strict=True) if day is None]
    if 2 * len(invalid) > len(texts):
        return None
    what = Note(
        "invalid_date",
        "had no valid date in {name!r}, read as missing: {texts}",
        name=str(column.name),
        texts=Listing([Personal(quoted(text)) for text in invalid], 3),
    )
    changes[what] += int(column.isin(invalid).sum())
    first, last = np.array([day or (np.nan, np.nan) for day in (*days, None)]).T
    codes = column.cat.codes.to_numpy()
    return first[codes], last[codes]


def _store_dates(columns: dict[str, pd.Series], name: str, days: Array, span: Span) -> Mask:
    """Replace an item by its dates, with a column beside it if some are partial. Return the mask of those."""
    columns[name] = pd.Series((days * 86400).astype("m8[s]") + np.datetime64("1970-01-01", "s"))
    is_partial = span[1] > span[0]
    if is_partial.any():
        columns[f"{name}Precision"] = partial_dates.precision(span)
    return is_partial


def _read_dates(columns: dict[str, pd.Series], tumours_per_patient: list[int], changes: Changes) -> None:
    """Place each partial date among the days that it may be."""
    patient = np.repeat(np.arange(len(tumours_per_patient)), tumours_per_patient)
    unknown = np.full(len(patient), np.nan)
    spans = {}
    for role, name in _LIFE_EVENTS.items():
        span = _possible_days(columns[name], changes) if name in columns else None
        spans[role] = span or (unknown, unknown)
    placed = partial_dates.in_order(spans, patient, known_only_from_death(pd.DataFrame(columns, copy=False)))

    roles = {name: role for role, name in _LIFE_EVENTS.items()}
    partial_others = {}
    for name in [name for name in columns if _DATE_ITEM.fullmatch(name)]:
        if name in roles:
            if _store_dates(columns, name, placed[roles[name]], spans[roles[name]]).any():
                for unit in ("month", "year"):
                    what = Note(
                        "coarse_date", "had only a {unit} in {name!r}, read as its middle", unit=unit, name=name
                    )
                    changes[what] += int((columns[f"{name}Precision"] == unit).sum())
        elif span := _possible_days(columns[name], changes):
            days = partial_dates.between(span, placed["diagnosis"], placed["exit"])
            is_partial = _store_dates(columns, name, days, span)
            if is_partial.any():
                partial_others[name] = is_partial
    names = Listing([quoted(name) for name in partial_others], 3)
    what = Note("coarse_date", "had only a month or a year in {names}, read as its middle", names=names)
    changes[what] += _rows_in_any(partial_others)


def _rows_in_any(masks: dict[str, Mask]) -> int:
    return int(np.sum(np.any(list(masks.values()), axis=0)))


def _without_unknown_codes(column: pd.Series) -> tuple[pd.Series, Mask]:
    """Remove a factor's codes for unknown, and mark the rows that had one."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column, np.zeros(len(column), bool)
    unknown = [code for code in UNKNOWN_CODES[str(column.name)] if code in column.cat.categories]
    return column.cat.remove_categories(unknown), column.isin(unknown).to_numpy()


def _looks_measured(column: pd.Series) -> bool:
    """NAACCR writes a code at its item's full width, so numbers of several widths, or with a point, are not codes."""
    first = int(column.notna().argmax())
    texts = column.cat.categories if column.dtype == "category" else column.iloc[first : first + 2000].dropna()
    is_code = len({len(text) for text in texts}) == 1 and not any("." in text for text in texts)
    return not is_code and all(readings(text) or is_missing(text) for text in texts)


def _with_whole_codes(column: pd.Series) -> pd.Series:
    """Let short codes compare as numbers, as from a CSV file, but stay a factor. Longer ones are identifiers."""
    codes = column.cat.categories.tolist() if column.dtype == "category" else []
    if not codes or not all(re.fullmatch(r"[0-9]{1,4}", code) for code in codes) or len(set(map(len, codes))) > 1:
        return column
    return column.cat.rename_categories([int(code) for code in codes])


def _date_problem(text: str) -> str | None:
    return None if days_of(text) else "which is not a date as YYYYMMDD, YYYYMM or YYYY. Mend it, or leave it empty."


def _read_codes(columns: dict[str, pd.Series], verbatim: str | None, changes: Changes) -> pd.DataFrame:
    """Make the frame, with every item but the dates read as a quantity, as labels or as a factor of codes."""
    codes_behind_labels = {}
    rows_with_unknown = {}
    measured = {}
    for name, written in columns.items():
        column = written
        is_unknown = None
        may_change = name_key(name) != name_key(verbatim) and written.dtype.kind != "M"
        if (quantity := quantity_of(name)) is not None:
            column, is_unknown = read_quantity(written, quantity, changes)
        elif name in UNKNOWN_CODES:
            column, is_unknown = _without_unknown_codes(written)
        elif may_change and _looks_measured(written):
            numbers = interpret(written, ".", Changes())
            if numbers.dtype.kind == "f":
                column = numbers
                measured[name] = written
        if is_unknown is not None and is_unknown.any():
            rows_with_unknown[name] = is_unknown
        if name in LABELS:
            column, codes_behind_labels[name] = label_codes(column.astype("category"), LABELS[name])
        elif may_change:
            column = _with_whole_codes(column)
        columns[name] = column
    names = Listing([quoted(name) for name in rows_with_unknown], 20)
    what = Note("unknown_codes", "had a code for unknown in {names}, read as missing", names=names)
    changes[what] += _rows_in_any(rows_with_unknown)

    frame = pd.DataFrame(columns, copy=False)
    frame.attrs = {"from_file": True, "codes": codes_behind_labels}
    for name, written in measured.items():
        keep_spelling(frame, name, written)
    return frame


def read_naaccr(path: Path, encoding: str | None, verbatim: str | None, changes: Changes) -> pd.DataFrame:
    """Read a NAACCR XML file into a frame with a row for each tumour."""
    checks = dict.fromkeys(_LIFE_EVENTS.values(), _date_problem)
    tumours = naaccr_xml.parse(blocks_of(path), encoding, checks, changes)
    if not tumours.columns:
        raise DataError("There is no Tumor with an Item in it. Check that it is the right file.")
    columns = {name: _join_batches(name, batches, tumours.sizes) for name, batches in tumours.columns.items()}
    _read_dates(columns, tumours.per_patient, changes)
    frame = _read_codes(columns, verbatim, changes)
    what = Note("further_tumour", "for a further tumour of a patient: each tumour counts as a case")
    changes[what] += sum(count - 1 for count in tumours.per_patient if count)
    mark_completed_months(frame)
    return frame
