"""Read several rows a patient.

Each patient is first read as the one row that they would have had unsplit. So every check, cut and warning is that of
the unsplit cohort. Their rows are then laid over what is left of that follow-up.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import Reader, follow_up
from fasthaz._cohort.histories import comparable, with_patients
from fasthaz._cohort.join import join
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.registry_files import incomplete
from fasthaz._cohort.status import read_status
from fasthaz._cohort.strata import stratum_columns
from fasthaz._cohort.ties import tied
from fasthaz._errors import DataError, counted, listing
from fasthaz._files.cells import Changes, as_numbers, distinct, is_missing
from fasthaz._files.columns import describe_rows, find_column, label_of, refuse_rows, trim
from fasthaz._parts import Array, Mask, Positions

_NUMBER = "(patient's number)"
_ROUND_OFF = 1e-6  # Relative, of single precision.
_CONSTANT = {
    "diagnosis": "Give the date of one diagnosis in every row. For several tumours, give an id= of the tumour.",
    "birth": "Give the same in every row.",
    "age": "age= is the age at diagnosis, in every row. Put the attained age in another column.",
    "weights": "weights= counts identical patients. Weights that change go in fit(sampling_weights=).",
}


def patient_numbers(frame: pd.DataFrame, name: Hashable) -> Positions:
    """From 0, in order of first appearance."""
    codes, values = distinct(frame[name])
    if frame[name].dtype.kind not in "iuf":
        labels = pd.Series([None if is_missing(value) else trim(label_of(value)) for value in values], dtype=object)
        codes = np.append(pd.factorize(labels)[0], -1)[codes]
    refuse_rows(frame, codes < 0, f"The id {name!r} is missing", "Fill it in, or remove those rows.")
    return np.asarray(pd.factorize(codes)[0], np.int64)


def refuse_patients(frame: pd.DataFrame, name: Hashable, rows: Mask, problem: str, remedy: str) -> None:
    if rows.any():
        who = [trim(label_of(value)) for value in frame[name][rows].unique()]
        named = f"{counted(len(who), 'patient')} ({name} {listing(who, 5)})"
        raise DataError(f"{problem} for {named}, in {describe_rows(frame, rows)}. {remedy}")


def _read_rows(frame: pd.DataFrame, options: Options) -> tuple[Patients, Reader]:
    """In order of patient and of time, with times as they were written."""
    reader = Reader(frame, replace(options, time_is="exact"))
    names, patient = reader.names, patient_numbers(frame, reader.names["id"])
    event = read_status(frame, names["event"], options.dead)[0]
    time, entry = reader.duration("exit" if "exit" in names else "time", "time"), reader.duration("entry", "entry time")
    assert time is not None
    rate = as_numbers(frame, names["rate"], Changes()) if "rate" in names else None
    cumhaz = reader.numbers("cumhaz", "cumulative hazard")
    rows = Patients(frame, time, event, entry, rate=rate, cumhaz=cumhaz)
    order = np.lexsort((event, time, rows.start, patient))
    return with_patients(rows.take(order), patient[order]), reader


def _checked_starts(rows: Patients, later: Mask, reader: Reader) -> Array:
    """Each row's start, which is the end of the row before if only round-off parts them."""
    frame, names, before, table = rows.frame, reader.names, np.roll(rows.time, 1), reader.options.life_table
    start = np.where(later & (np.abs(rows.start - before) <= _ROUND_OFF * before), before, rows.start)

    def refuse(mask: Mask, problem: str, remedy: str) -> None:
        refuse_patients(frame, names["id"], mask, problem, remedy)

    constant = {names[option]: remedy for option, remedy in _CONSTANT.items() if option in names}
    for name in [] if table is None else stratum_columns(table, frame, reader.options):
        constant[find_column(frame, name, "match=")] = "A patient keeps to one stratum of the life table: choose one."
    for name, remedy in constant.items():
        values = comparable(frame[name])
        refuse(later & (values != np.roll(values, 1)), f"{name!r} differs between rows", remedy)
    if "entry" not in names:
        refuse(later, "Rows overlap, as all start at diagnosis,", "Give the column of each row's start as entry=.")
    several = later | np.roll(later, -1)
    refuse(several & (start > rows.time * (1 + _ROUND_OFF)), "A row ends before it starts", "Correct those rows.")
    remedy = "Each row must start when the one before it ends, or later. Correct them, or remove the duplicates."
    refuse(later & (start < before), "Rows overlap", remedy)
    remedy = "Only a patient's last row can end in death: mark the earlier ones as alive."
    refuse(later & (np.roll(rows.event, 1) > 0), "A row comes after the death", remedy)
    return start


def _unsplit(rows: Patients, later: Mask, reader: Reader) -> tuple[Patients, Findings]:
    names, firsts = reader.names, np.flatnonzero(~later)
    frame = rows.frame.iloc[np.flatnonzero(~np.roll(later, -1))].copy(deep=False)
    frame[_NUMBER] = np.arange(len(frame))
    if "entry" in names:
        frame[names["entry"]] = rows.frame[names["entry"]].array[firsts]
    if rows.cumhaz is not None:
        frame[names["cumhaz"]] = np.add.reduceat(rows.cumhaz, firsts)
    columns = {option: name for option, name in names.items() if option != "id"}
    whole, findings = follow_up(frame, replace(reader.options, columns=columns))
    findings.last_rows.append(frame)
    return whole, findings


def _laid_over(rows: Patients, whole: Patients, status: str) -> tuple[Patients, Mask]:
    """The rows within the follow-up in `whole`, with its weights, ages and deaths; and the deaths with no such row."""
    assert rows.patient is not None
    place = pd.Index(whole.frame[_NUMBER]).get_indexer(pd.Index(rows.patient))
    rows, own = rows.take(place >= 0), whole.take(place[place >= 0])
    first, last = rows.is_first, np.roll(rows.is_first, -1)
    time, entry = tied(
        np.where(last, own.time, np.minimum(rows.time, own.time)),
        np.where(first, own.start, np.maximum(rows.start, own.start)),
    )
    assert entry is not None and rows.patient is not None
    kept, frame = entry < time, rows.frame.copy(deep=False)
    final = np.flatnonzero(last)[np.cumsum(first) - 1]
    ends = kept & (time == time[final])
    for name in own.frame.columns.difference([*frame.columns, _NUMBER]):  # The age that birth= gives.
        frame[name] = own.frame[name].array
    if (moved := ends & (own.event > rows.event)).any():  # From a row of no length.
        frame[status] = frame[status].array.take(np.where(moved, final, np.arange(len(frame))))
    result = replace(own, frame=frame, time=time, entry=entry, event=own.event * ends, cumhaz=rows.cumhaz)
    if rows.rate is not None and own.rate is not None:
        result = replace(result, rate=np.where(~ends & (rows.rate > 0) & (rows.rate < np.inf), rows.rate, own.rate))
    if rows.cumhaz is not None:
        before = pd.Series(np.where(first, 0.0, np.roll(rows.cumhaz, 1))).groupby(rows.patient).cumsum()
        result = replace(result, cumhaz_before=np.asarray(before, float))
    lost = last & (own.event > 0) & ~np.isin(rows.patient, rows.patient[ends])
    result = replace(result, entry=entry if entry[kept].any() else None)
    return with_patients(result.take(kept), rows.patient[kept]), lost


def _note_rows(rows: Patients, later: Mask, findings: Findings, names: dict[str, str]) -> None:
    gaps = (rows.start - np.roll(rows.time, 1))[later]
    hint = ". If each begins the day after the last one ended, begin it on that same day" * bool(
        gaps.any() and gaps.max() < 1.5 / 365
    )
    note = f"began after a gap in the patient's follow-up, during which they are not at risk{hint}"
    findings.surprises[note] += int(np.count_nonzero(gaps))
    empty = (rows.start >= rows.time) & (later | np.roll(later, -1))
    findings.changes["left out: of no length. A death in one ends the row before"] += int(empty.sum())
    if rows.cumhaz is not None and rows.rate is not None:
        due = rows.rate * (rows.time - rows.start)
        if (known := later & (due > 0)).any() and np.median(rows.cumhaz[known] / due[known]) > 1.25:
            note = f"had {names['cumhaz']!r} larger than their rates allow: it must cover each row alone"
            findings.surprises[note] += int(np.count_nonzero(known & (rows.cumhaz > due)))


def follow_up_in_rows(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    """`follow_up`, for a cohort with id=."""
    dropped, rows_read = Changes(), len(frame)
    if options.missing == "drop":
        patient = patient_numbers(frame, find_column(frame, options.columns["id"], "id="))
        lacking = incomplete(frame, options, dropped)
        gone = np.isin(patient, patient[lacking])
        dropped["left out with them, as the same patients'"] += int(np.count_nonzero(gone & ~lacking))
        frame, options = frame[~gone], replace(options, missing="refuse")
    rows, reader = _read_rows(frame, options)
    reader.options, later = options, ~rows.is_first
    rows = replace(rows, entry=_checked_starts(rows, later, reader))
    whole, findings = _unsplit(rows, later, reader)
    _note_rows(rows, later, findings, reader.names)
    if options.time_is == "completed":
        half = 0.5 / reader.units
        if np.allclose(rows.time / (2 * half), np.rint(rows.time / (2 * half))):
            rows = replace(rows, time=rows.time + half * (rows.time > 0), entry=rows.start + half * (rows.start > 0))
    rows, lost = _laid_over(rows, whole, reader.names["event"])
    findings.surprises["left out: a death in a row of no length, after a gap"] += int(lost.sum())
    if (age := reader.names.get("age")) is not None and rows.frame[age].dtype != whole.frame[age].dtype:
        rows.frame[age] = as_numbers(rows.frame, age, Changes())
    findings.rows_read, findings.changes = rows_read, dropped + findings.changes
    return rows if options.life_table is None else join(options.life_table, rows, Findings()), findings
