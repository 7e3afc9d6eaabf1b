"""Leave rows out before their follow-up is read: those outside `subset=`, incomplete ones and impossible ones.

Where a patient has several rows, all of them go together.
"""

from collections.abc import Callable
from operator import itemgetter

import numpy as np
import pandas as pd

from fasthaz._cohort.conditions import Condition, require_row_by_row, selection, unmatched_labels
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.histories import patient_numbers
from fasthaz._cohort.impossible import ImpossibleRowsError
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.strata import stratum_columns
from fasthaz._errors import DataError, listing
from fasthaz._files.cells import missing_rows
from fasthaz._files.changes import LEFT_OUT, Changes, left_out
from fasthaz._files.columns import find_column, matching_columns, refuse_rows
from fasthaz._files.spelling import label_column
from fasthaz._notes import Note
from fasthaz._parts import Mask, Parts

_NEEDED = ("event", "time", "diagnosis", "exit", "age", "birth")
ReadFollowUp = Callable[[pd.DataFrame, Options], tuple[Patients, Findings]]


def _with_whole_patients(frame: pd.DataFrame, rows: Mask, id_column: str | None) -> Mask:
    """Extend a mask to all the rows of each patient who has one under it."""
    if id_column is None:
        return rows
    patient = patient_numbers(frame, find_column(frame, id_column, "id="))
    return np.isin(patient, patient[rows])


def _select(frame: pd.DataFrame, subset: Condition, id_column: str | None) -> tuple[pd.DataFrame, int]:
    """Return the rows that meet the condition, and the number of the others."""
    is_kept = selection(frame, subset, "subset")
    splits_patient = _with_whole_patients(frame, is_kept, id_column) & ~is_kept
    remedy = "Select patients by something that is the same in all their rows."
    refuse_rows(frame, splits_patient, "subset= leaves out only part of a patient's follow-up,", remedy)
    return frame[is_kept], int(np.count_nonzero(~is_kept))


def select_rows(
    frames: Parts[pd.DataFrame], subset: Condition, id_column: str | None, findings: Findings
) -> Parts[pd.DataFrame]:
    """Keep the rows that meet `subset=`. Count the others in `findings`, and note a label that no row has."""
    if not frames.local:
        if not isinstance(subset, str):
            raise DataError("On Dask, subset= takes a condition as text. Or select the frame's rows first.")
        require_row_by_row(subset, "subset")
    selected = frames.derive(_select, subset, id_column)
    rows_left_out = selected.total(itemgetter(1))
    if isinstance(subset, str):
        reason = Note("subset", "not in the subset {condition}", condition=subset)
    else:
        reason = Note("subset", "not in the subset")
    findings.changes[left_out(reason)] += rows_left_out
    findings.rows_read += rows_left_out
    unmatched = set.intersection(*frames.gather(unmatched_labels, subset))
    for name in sorted({name for name, _ in unmatched}):
        findings.doubts.append(
            Note(
                "label_never_seen",
                "subset= names {labels}, which no row of {name!r} has. Check the spelling.",
                labels=listing(sorted(label for column, label in unmatched if column == name)),
                name=name,
            )
        )
    return selected.derive(itemgetter(0))


def _incomplete_rows(frame: pd.DataFrame, options: Options, changes: Changes) -> Mask:
    """Mark and count the rows that lack something without which there is no follow-up or no population rate."""
    needed = [name for option, name in options.columns.items() if option in _NEEDED]
    if options.life_table is not None:
        needed += stratum_columns(options.life_table, frame, options)
    is_incomplete = np.zeros(len(frame), bool)
    for given in needed:
        for name in matching_columns(frame, given)[:1]:
            is_absent = missing_rows(frame[name])
            reason = Note("incomplete", "no value in {name!r}", name=str(name))
            changes[left_out(reason)] += int(np.count_nonzero(is_absent & ~is_incomplete))
            is_incomplete |= is_absent
    return is_incomplete


def _rows_at_fault(frame: pd.DataFrame, error: ImpossibleRowsError, id_column: str | None) -> Mask:
    """Find the refused rows in the frame as it was given. With `id=` they were sorted or merged, so go by patient."""
    if id_column is None:
        return error.rows
    name = find_column(frame, id_column, "id=")
    ids = label_column(frame, name)
    is_named = ids.isin(label_column(error.frame, name)[error.rows]).to_numpy()
    return _with_whole_patients(frame, is_named, id_column)


def read_usable_rows(read: ReadFollowUp, frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    """Call `read` on the frame, without the incomplete and the impossible rows if the options say to drop them."""
    id_column = options.columns.get("id")
    excluded = Findings()
    rows_read = len(frame)
    if options.missing == "drop":
        is_incomplete = _incomplete_rows(frame, options, excluded.changes)
        is_dropped = _with_whole_patients(frame, is_incomplete, id_column)
        what = Note(LEFT_OUT, "left out with them, as the same patients'")
        excluded.changes[what] += int(np.count_nonzero(is_dropped & ~is_incomplete))
        frame = frame[~is_dropped]
    while True:  # Each round removes the rows with one kind of fault.
        try:
            patients, findings = read(frame, options)
        except ImpossibleRowsError as error:
            if options.impossible != "drop":
                advice = Note(
                    error.message.code,
                    "{refusal} If they are few, impossible='drop' leaves such rows out.",
                    refusal=error.message,
                )
                raise DataError(advice) from None
            is_dropped = _rows_at_fault(frame, error, id_column)
            excluded.impossible[error.reason] += int(is_dropped.sum())
            excluded.surprises[left_out(error.reason)] += int(is_dropped.sum())
            frame = frame[~is_dropped]
        else:
            excluded.rows_read = rows_read - len(frame)
            return patients, excluded + findings
