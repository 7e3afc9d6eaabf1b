"""Work with patients who have several rows. Each function leaves a cohort of one row a patient as it is."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, listing, warn
from fasthaz._files.cells import distinct, is_missing, is_text
from fasthaz._files.columns import fold, label_of, matching_columns, refuse_rows, trim
from fasthaz._files.spelling import label_column
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Integers, Mask, Parts, Positions, weighted_sum


def patient_numbers(frame: pd.DataFrame, name: Hashable) -> Positions:
    """Number the patients in a column of identifiers from 0, in order of first appearance."""
    ids = label_column(frame, name)
    codes, values = distinct(ids)
    if ids.dtype.kind not in "iuf":
        labels = pd.Series([None if is_missing(value) else trim(label_of(value)) for value in values], dtype=object)
        codes = np.append(pd.factorize(labels)[0], -1)[codes]
    refuse_rows(frame, codes < 0, f"The id {name!r} is missing", "Fill it in, or remove those rows.")
    return np.asarray(pd.factorize(codes)[0], np.int64)


def with_patients(rows: Patients, patient: Positions) -> Patients:
    """Record whose each row is. The rows must be in order of `patient`, and then of time."""
    later = np.diff(patient, prepend=-1) == 0
    return replace(rows, patient=patient, later=later if later.any() else None)


def comparable(column: pd.Series) -> Integers:
    """Give equal codes to two rows that an analysis takes to have the same value, or both to have none."""
    codes, values = distinct(column)
    if not is_text(column):
        return codes
    labels = pd.Series([None if is_missing(value) else fold(label_of(value)) for value in values], dtype=object)
    return np.asarray(np.append(pd.factorize(labels)[0], -1)[codes])


def _rows_of_change(patients: Patients, variables: Iterable[Hashable]) -> dict[Hashable, Mask]:
    """Mark, for each variable, the rows where it differs from the patient's row before.

    A name that is no column is passed over, since its caller reports that.
    """
    is_later = ~patients.is_first
    changes = {}
    for variable in variables:
        for name in matching_columns(patients.frame, variable):
            values = comparable(patients.frame[name])
            changes[name] = is_later & (values != np.roll(values, 1))
    return changes


def joined(patients: Patients, variables: Iterable[Hashable] = ()) -> Patients:
    """Merge a patient's adjacent rows wherever they agree on `variables`, so that splitting changes nothing.

    The frame's other columns are those of the first of the merged rows.
    """
    if patients.later is None:
        return patients
    starts_run = patients.is_first | (patients.start != np.roll(patients.time, 1))
    for rows in _rows_of_change(patients, variables).values():
        starts_run |= rows
    if patients.sampling is not None:
        starts_run |= patients.sampling != np.roll(patients.sampling, 1)
    first_positions = np.flatnonzero(starts_run)
    firsts = patients.take(first_positions)
    lasts = patients.bare().take(np.flatnonzero(np.roll(starts_run, -1)))
    has_late_entry = firsts.start.any()
    return replace(
        firsts,
        time=lasts.time,
        event=lasts.event,
        rate=lasts.rate,
        resolution=lasts.resolution,
        cumhaz=None if patients.cumhaz is None else np.add.reduceat(patients.cumhaz, first_positions),
        entry=firsts.entry if has_late_entry else None,
        cumhaz_before=firsts.cumhaz_before if has_late_entry else None,
        later=firsts.later if patients.later[first_positions].any() else None,
    )


def first_rows(patients: Patients) -> Patients:
    """Keep each patient's first row."""
    return patients if patients.later is None else replace(patients.take(~patients.later), later=None)


def changing(patients: Patients, variables: Iterable[Hashable]) -> Note | Literal[""]:
    """Say which of `variables` change during follow-up, and for how many patients. The text is empty if none does."""
    if patients.later is None:
        return ""
    changes = {name: rows for name, rows in _rows_of_change(patients, variables).items() if rows.any()}
    if not changes:
        return ""
    affected = patients.bare().take(np.any(list(changes.values()), axis=0)).size()
    return Note(
        "changing_variables",
        "{names} {verb} during the follow-up of {patients}",
        names=listing(changes),
        verb="changes" if len(changes) == 1 else "change",
        patients=Count(affected, "patient"),
    )


def warn_of_first_rows(parts: Parts[Patients], variables: Iterable[Hashable]) -> None:
    """Warn that a result uses each patient's first row, if any of `variables` changes later."""
    if parts.local and (changes := changing(parts.whole(""), variables)):
        warn(
            Note(
                "first_rows_used",
                "{changes}. This uses each patient's first row, so it is what would follow if nothing changed.",
                changes=changes,
            )
        )


def require_constant(patients: Patients, by: Iterable[Hashable], purpose: str) -> None:
    """Refuse groups that patients move between."""
    if changes := changing(patients, by):
        raise DataError(
            Note(
                "groups_change",
                "{changes}, and {purpose} needs groups that do not. Group by a value at diagnosis.",
                changes=changes,
                purpose=purpose,
            )
        )


def warn_of_moves(parts: Parts[Patients], by: Iterable[Hashable]) -> None:
    """Warn that a survival curve is of groups that patients move between, if they do."""
    if parts.local and (changes := changing(parts.whole(""), by)):
        warn(
            Note(
                "patients_change_group",
                "{changes}. Each counts in the group of their current row, so a curve is not the survival of any set "
                "of patients. For that, group by a value at diagnosis.",
                changes=changes,
            )
        )


def by_patient(patients: Patients, values: Array) -> Array:
    """Sum over each patient's rows, along the last axis."""
    return values if patients.later is None else np.add.reduceat(values, np.flatnonzero(patients.is_first), axis=-1)


def sum_of_squares(patients: Patients, influences: Array) -> float:
    """Return the variance that follows from each row's influence, where only patients are independent."""
    if patients.later is None:
        return weighted_sum(influences**2, patients.squared_weights)
    sums = by_patient(patients, influences * patients.frequency)
    return weighted_sum(sums**2, 1 / patients.heads[patients.is_first])


def people_in(patients: Patients, rows: Mask | Positions | slice = slice(None)) -> float:
    """Count the people who have one of these rows."""
    people = patients.heads[rows]
    if patients.later is None or patients.patient is None:
        return float(people.sum())
    return float(people[np.diff(patients.patient[rows], prepend=-1) != 0].sum())
