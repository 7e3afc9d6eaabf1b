"""Read several rows a patient.

Each patient is first read as the one row that they would have had unsplit. So every check, cut and warning is that of
the unsplit cohort. Their rows are then laid over what is left of that follow-up.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.exclusions import read_usable_rows
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import Reader, read_every_row
from fasthaz._cohort.histories import comparable, patient_numbers, with_patients
from fasthaz._cohort.impossible import ImpossibleRowsError
from fasthaz._cohort.join import join
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.status import read_status
from fasthaz._cohort.strata import stratum_columns
from fasthaz._cohort.ties import merge_near_ties
from fasthaz._errors import DataError
from fasthaz._files.cells import as_numbers
from fasthaz._files.changes import Changes, left_out
from fasthaz._files.columns import describe_rows, find_column, label_of, trim
from fasthaz._files.spelling import label_column
from fasthaz._notes import Count, Listing, Note, Personal, quoted
from fasthaz._parts import Array, Mask

_NUMBER = "(patient's number)"
_ROUND_OFF = 1e-6  # Relative, of single precision.
_CONSTANT = {
    "diagnosis": "Give the date of one diagnosis in every row. For several tumours, give an id= of the tumour.",
    "birth": "Give the same in every row.",
    "age": "age= is the age at diagnosis, in every row. Put the attained age in another column.",
    "weights": "weights= counts identical patients. Weights that change go in fit(sampling_weights=).",
}


def _refusal(frame: pd.DataFrame, id_name: str, rows: Mask, problem: str, remedy: str) -> Note:
    """Write an error that names the patients whose rows are under the mask."""
    ids = [Personal(quoted(trim(label_of(value)))) for value in label_column(frame, id_name)[rows].unique()]
    return Note(
        "refused_patients",
        "{problem} for {patients} ({name} {ids}), in {rows}. {remedy}",
        problem=problem,
        patients=Count(len(ids), "patient"),
        name=id_name,
        ids=Listing(ids, 5),
        rows=describe_rows(frame, rows),
        remedy=remedy,
    )


def refuse_patients(frame: pd.DataFrame, id_name: str, rows: Mask, problem: str, remedy: str) -> None:
    """Refuse any rows under the mask, naming their patients."""
    if rows.any():
        raise DataError(_refusal(frame, id_name, rows, problem, remedy))


def _read_sorted_rows(reader: Reader) -> Patients:
    """Read the rows, in order of patient and of time."""
    frame = reader.frame
    names = reader.names
    patient = patient_numbers(frame, names["id"])
    event, _ = read_status(frame, names["event"], reader.options.dead)
    time = reader.follow_up_time()
    entry = reader.duration("entry", "entry time")
    rate = as_numbers(frame, names["rate"], Changes()) if "rate" in names else None
    cumhaz = reader.numbers("cumhaz", "cumulative hazard")
    rows = Patients(frame, time, event, entry, rate=rate, cumhaz=cumhaz)
    order = np.lexsort((event, time, rows.start, patient))
    return with_patients(rows.take(order), patient[order])


def _require_constant_columns(rows: Patients, names: dict[str, str], options: Options) -> None:
    """Refuse a patient whose rows disagree on something that belongs to the patient."""
    remedies = {names[option]: remedy for option, remedy in _CONSTANT.items() if option in names}
    if options.life_table is not None:
        for name in stratum_columns(options.life_table, rows.frame, options):
            column = find_column(rows.frame, name, "match=")
            remedies[column] = "A patient keeps to one stratum of the life table: choose one."
    for name, remedy in remedies.items():
        values = comparable(rows.frame[name])
        differs = ~rows.is_first & (values != np.roll(values, 1))
        refuse_patients(rows.frame, names["id"], differs, f"{name!r} differs between rows", remedy)


def _has_several_rows(rows: Patients) -> Mask:
    is_later = ~rows.is_first
    return is_later | np.roll(is_later, -1)


def _checked_starts(rows: Patients, names: dict[str, str]) -> Array:
    """Return each row's start, which is the end of the row before if only round-off parts them."""
    is_later = ~rows.is_first
    if "entry" not in names:
        remedy = "Give the column of each row's start as entry=."
        refuse_patients(rows.frame, names["id"], is_later, "Rows overlap, as all start at diagnosis,", remedy)
    previous_end = np.roll(rows.time, 1)
    continues = is_later & (np.abs(rows.start - previous_end) <= _ROUND_OFF * previous_end)
    start = np.where(continues, previous_end, rows.start)

    def refuse(at_fault: Mask, problem: str, remedy: str) -> None:
        if at_fault.any():
            message = _refusal(rows.frame, names["id"], at_fault, problem, remedy)
            raise ImpossibleRowsError(message, rows.frame, at_fault)

    is_reversed = _has_several_rows(rows) & (start > rows.time * (1 + _ROUND_OFF))
    refuse(is_reversed, "A row ends before it starts", "Correct those rows.")
    remedy = "Each row must start when the one before it ends, or later. Correct them, or remove the duplicates."
    refuse(is_later & (start < previous_end), "Rows overlap", remedy)
    remedy = "Only a patient's last row can end in death: mark the earlier ones as alive."
    refuse(is_later & (np.roll(rows.event, 1) > 0), "A row comes after the death", remedy)
    return start


def _read_unsplit(rows: Patients, names: dict[str, str], options: Options) -> tuple[Patients, Findings]:
    """Read each patient as one row, from their first entry to their last exit."""
    first_positions = np.flatnonzero(rows.is_first)
    frame = rows.frame.iloc[np.flatnonzero(np.roll(rows.is_first, -1))].copy(deep=False)
    frame[_NUMBER] = np.arange(len(frame))
    if "entry" in names:
        frame[names["entry"]] = rows.frame[names["entry"]].array[first_positions]
    if rows.cumhaz is not None:
        frame[names["cumhaz"]] = np.add.reduceat(rows.cumhaz, first_positions)
    columns = {option: name for option, name in names.items() if option != "id"}
    unsplit, findings = read_every_row(frame, replace(options, columns=columns))
    findings.last_rows.append(frame)
    return unsplit, findings


def _split_again(rows: Patients, unsplit: Patients, status: str) -> tuple[Patients, int]:
    """Cut the rows to the follow-up that is left in `unsplit`, and give them its weights, ages and deaths.

    Also count the deaths that are lost because no row of any length ends with them.
    """
    assert rows.patient is not None
    position = pd.Index(unsplit.frame[_NUMBER]).get_indexer(pd.Index(rows.patient))
    rows = rows.take(position >= 0)
    whole = unsplit.take(position[position >= 0])  # For each row, its patient.
    is_first = rows.is_first
    is_last = np.roll(is_first, -1)
    time, entry = merge_near_ties(
        np.where(is_last, whole.time, np.minimum(rows.time, whole.time)),
        np.where(is_first, whole.start, np.maximum(rows.start, whole.start)),
    )
    assert entry is not None and rows.patient is not None
    is_kept = entry < time
    last_row = np.flatnonzero(is_last)[np.cumsum(is_first) - 1]
    ends_follow_up = is_kept & (time == time[last_row])

    frame = rows.frame.copy(deep=False)
    for name in whole.frame.columns.difference([*frame.columns, _NUMBER]):  # The age that birth= gives.
        frame[name] = whole.frame[name].array
    inherits_death = ends_follow_up & (whole.event > rows.event)  # From a last row of no length.
    if inherits_death.any():
        frame[status] = frame[status].array.take(np.where(inherits_death, last_row, np.arange(len(frame))))

    result = replace(whole, frame=frame, time=time, event=whole.event * ends_follow_up, cumhaz=rows.cumhaz)
    result = replace(result, entry=entry if entry[is_kept].any() else None)
    if rows.rate is not None and whole.rate is not None:
        has_own_rate = ~ends_follow_up & (rows.rate > 0) & (rows.rate < np.inf)
        result = replace(result, rate=np.where(has_own_rate, rows.rate, whole.rate))
    if rows.cumhaz is not None:
        previous = pd.Series(np.where(is_first, 0.0, np.roll(rows.cumhaz, 1)))
        result = replace(result, cumhaz_before=np.asarray(previous.groupby(rows.patient).cumsum(), float))
    is_lost = is_last & (whole.event > 0) & ~np.isin(rows.patient, rows.patient[ends_follow_up])
    return with_patients(result.take(is_kept), rows.patient[is_kept]), int(is_lost.sum())


def _count_odd_rows(rows: Patients, names: dict[str, str], findings: Findings) -> None:
    """Count the rows that follow a gap, have no length, or have a cumulative hazard that covers earlier rows too."""
    is_later = ~rows.is_first
    gaps = (rows.start - np.roll(rows.time, 1))[is_later]
    hint = ""
    if gaps.any() and gaps.max() < 1.5 / 365:
        hint = ". If each begins the day after the last one ended, begin it on that same day"
    what = Note(
        "gap", "began after a gap in the patient's follow-up, during which they are not at risk{hint}", hint=hint
    )
    findings.surprises[what] += int(np.count_nonzero(gaps))

    has_no_length = (rows.start >= rows.time) & _has_several_rows(rows)
    reason = Note("no_length", "of no length. A death in one ends the row before")
    findings.changes[left_out(reason)] += int(has_no_length.sum())

    if rows.cumhaz is None or rows.rate is None:
        return
    from_rates = rows.rate * (rows.time - rows.start)
    can_compare = is_later & (from_rates > 0)
    if can_compare.any() and np.median(rows.cumhaz[can_compare] / from_rates[can_compare]) > 1.25:
        what = Note(
            "cumhaz_of_several_rows",
            "had {name!r} larger than their rates allow: it must cover each row alone",
            name=names["cumhaz"],
        )
        findings.surprises[what] += int(np.count_nonzero(can_compare & (rows.cumhaz > from_rates)))


def _middles_of_units(rows: Patients, units_a_year: float) -> Patients:
    """Add half a unit to every start and end after diagnosis, if all the ends are whole units."""
    in_units = rows.time * units_a_year
    if not np.allclose(in_units, np.rint(in_units)):
        return rows
    half = 0.5 / units_a_year
    return replace(rows, time=rows.time + half * (rows.time > 0), entry=rows.start + half * (rows.start > 0))


def _read_histories(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    reader = Reader(frame, replace(options, time_is="exact"))  # Overlaps are judged on the times as they were written.
    names = reader.names
    rows = _read_sorted_rows(reader)
    _require_constant_columns(rows, names, options)
    rows = replace(rows, entry=_checked_starts(rows, names))
    unsplit, findings = _read_unsplit(rows, names, options)
    findings.rows_read = len(frame)
    _count_odd_rows(rows, names, findings)
    if options.time_is == "completed":
        rows = _middles_of_units(rows, reader.units_a_year)

    rows, lost_deaths = _split_again(rows, unsplit, names["event"])
    findings.surprises[left_out(Note("death_after_gap", "a death in a row of no length, after a gap"))] += lost_deaths
    findings.deaths_not_counted += lost_deaths
    age = names.get("age")
    if age is not None and rows.frame[age].dtype != unsplit.frame[age].dtype:
        rows.frame[age] = as_numbers(rows.frame, age, Changes())
    if options.life_table is not None:
        rows = join(options.life_table, rows, Findings())
    return rows, findings


def follow_up_in_rows(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    """Turn a frame with several rows a patient into checked follow-up. Also return what was found in its rows."""
    return read_usable_rows(_read_histories, frame, options)
