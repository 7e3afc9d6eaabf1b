"""Work with patients who have several rows. Each function leaves a cohort of one row a patient as it is."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, counted, listing, warn
from fasthaz._files.cells import distinct, is_missing, is_text
from fasthaz._files.columns import fold, label_of, matching_columns
from fasthaz._parts import Array, Integers, Mask, Parts, Positions, weighted_sum


def with_patients(rows: Patients, patient: Positions) -> Patients:
    """The rows, which are in order of `patient` and of time, as a cohort of their own."""
    later = np.diff(patient, prepend=-1) == 0
    return replace(rows, patient=patient, later=later if later.any() else None)


def comparable(column: pd.Series) -> Integers:
    """Equal for two rows that an analysis takes to have the same value, or none."""
    codes, values = distinct(column)
    if not is_text(column):
        return codes
    labels = pd.Series([None if is_missing(value) else fold(label_of(value)) for value in values], dtype=object)
    return np.asarray(np.append(pd.factorize(labels)[0], -1)[codes])


def _changes(patients: Patients, variables: Iterable[Hashable]) -> dict[Hashable, Mask]:
    """For each variable, the rows where it differs from the patient's row before. Others report a wrong name."""
    later, changes = ~patients.is_first, {}
    for name in (found for variable in variables for found in matching_columns(patients.frame, variable)):
        values = comparable(patients.frame[name])
        changes[name] = later & (values != np.roll(values, 1))
    return changes


def joined(patients: Patients, variables: Iterable[Hashable] = ()) -> Patients:
    """With a patient's adjacent rows as one wherever they agree on `variables`, so that splitting changes nothing.

    The frame's other columns are those of the first of the rows.
    """
    if patients.later is None:
        return patients
    starts = patients.is_first | (patients.start != np.roll(patients.time, 1))
    for changes in _changes(patients, variables).values():
        starts |= changes
    if patients.sampling is not None:
        starts |= patients.sampling != np.roll(patients.sampling, 1)
    firsts = np.flatnonzero(starts)
    result, ends = patients.take(firsts), patients.bare().take(np.flatnonzero(np.roll(starts, -1)))
    return replace(
        result,
        time=ends.time,
        event=ends.event,
        rate=ends.rate,
        resolution=ends.resolution,
        cumhaz=None if patients.cumhaz is None else np.add.reduceat(patients.cumhaz, firsts),
        entry=result.entry if result.start.any() else None,
        cumhaz_before=result.cumhaz_before if result.start.any() else None,
        later=result.later if patients.later[firsts].any() else None,
    )


def first_rows(patients: Patients) -> Patients:
    return patients if patients.later is None else replace(patients.take(~patients.later), later=None)


def changing(patients: Patients, variables: Iterable[Hashable]) -> str:
    """Which of `variables` change during follow-up, and for how many patients. Empty if none does."""
    if patients.later is None:
        return ""
    changes = {name: rows for name, rows in _changes(patients, variables).items() if rows.any()}
    if not changes:
        return ""
    who = counted(patients.take(np.any(list(changes.values()), axis=0)).size(), "patient")
    return f"{listing(changes)} change{'s' * (len(changes) == 1)} during the follow-up of {who}"


def warn_of_first_rows(parts: Parts[Patients], variables: Iterable[Hashable]) -> None:
    if parts.local and (said := changing(parts.whole(""), variables)):
        warn(f"{said}. This uses each patient's first row, so it is what would follow if nothing changed.")


def require_constant(patients: Patients, by: Iterable[Hashable], purpose: str) -> None:
    if said := changing(patients, by):
        raise DataError(f"{said}, and {purpose} needs groups that do not. Group by a value at diagnosis.")


def warn_of_moves(parts: Parts[Patients], by: Iterable[Hashable]) -> None:
    if parts.local and (said := changing(parts.whole(""), by)):
        warn(
            f"{said}. Each counts in the group of their current row, so a curve is not the survival of any set of "
            "patients. For that, group by a value at diagnosis."
        )


def by_patient(patients: Patients, values: Array) -> Array:
    """Sums over each patient's rows, along the last axis."""
    return values if patients.later is None else np.add.reduceat(values, np.flatnonzero(patients.is_first), axis=-1)


def sum_of_squares(patients: Patients, influences: Array) -> float:
    """The variance that comes of each row's influence, where only patients are independent."""
    if patients.later is None:
        return weighted_sum(influences**2, patients.squared_weights)
    sums = by_patient(patients, influences * patients.frequency)
    return weighted_sum(sums**2, 1 / patients.heads[patients.is_first])


def people_in(patients: Patients, rows: Mask | Positions | slice = slice(None)) -> float:
    """How many people have one of these rows."""
    people = patients.heads[rows]
    if patients.later is None or patients.patient is None:
        return float(people.sum())
    return float(people[np.diff(patients.patient[rows], prepend=-1) != 0].sum())
