"""Recognise follow-up that was split into several rows a patient, in a cohort that was declared without `id=`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._cohort.records import Records
from fasthaz._files.columns import find_column
from fasthaz._notes import Count, Note
from fasthaz._parts import Integers, Mask

_FEWEST_PAIRS = 10
_NEARLY_ALL = 0.95


def _cells(columns: Sequence[Integers]) -> Integers:
    """Number the combinations of several columns of codes, in which −1 is a missing value."""
    cells = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        cells = pd.factorize(cells * (codes.max() + 2) + codes + 1)[0]
    return cells


def _count_pairs(cells: Integers, is_entry: Mask) -> tuple[int, int]:
    """Count the entries that can each be paired with a censoring in their cell, and the censorings in those cells."""
    entries = np.bincount(cells[is_entry], minlength=cells.max() + 1)
    censorings = np.bincount(cells[~is_entry], minlength=cells.max() + 1)
    return int(np.minimum(entries, censorings).sum()), int(censorings[entries > 0].sum())


def _continued_rows(patients: Patients, cluster: str) -> int:
    """Count the late entries that continue a censored row, or return 0 if coincidence could explain them."""
    late = np.flatnonzero(patients.start > 0)
    censored = np.flatnonzero(patients.event == 0)
    if min(late.size, censored.size) < _FEWEST_PAIRS:
        return 0
    rows = np.concatenate([late, censored])
    is_entry = np.arange(rows.size) < late.size
    times = pd.factorize(np.round(np.concatenate([patients.start[late], patients.time[censored]]), 6))[0]
    constants = [patients.frame[cluster].to_numpy(), patients.age, patients.year]
    who = _cells([pd.factorize(values[rows])[0] for values in constants if values is not None])
    cells = _cells([who, times])
    pairs, _ = _count_pairs(cells, is_entry)

    # Where the times of entry vary, shuffling them shows how many pairs arise by chance.
    shuffled = times.copy()
    np.random.default_rng(0).shuffle(shuffled[: late.size])
    by_chance, _ = _count_pairs(_cells([who, shuffled]), is_entry)
    if pairs - by_chance >= max(_FEWEST_PAIRS, late.size / 4, 3 * np.sqrt(by_chance)):
        return pairs

    # Rows split at one time are known by using up the censorings that agree with them in every constant column.
    if pairs < _NEARLY_ALL * late.size:
        return 0
    for _, column in patients.frame.items():
        finer = _cells([cells, pd.factorize(column.iloc[rows].astype(str))[0]])
        if _count_pairs(finer, is_entry)[0] >= _NEARLY_ALL * late.size:
            cells = finer
    pairs, censorings = _count_pairs(cells, is_entry)
    return pairs if pairs >= 0.75 * censorings else 0


def split_row_notes(records: Records, cluster: str) -> list[Note]:
    """Warn, for a fit with a random effect, if the late entrants look like later rows of the cohort's own patients.

    The fit conditions each cluster on its late entrants' survival. That is wrong for a row whose patient was followed
    up to its start, and it inflates the random effect.
    """
    columns = records.options.columns
    if "entry" not in columns or "id" in columns or not records.parts.local:
        return []
    patients = records.patients
    continued = _continued_rows(patients, find_column(patients.frame, cluster, "random="))
    if not continued:
        return []
    return [
        Note(
            "split_rows_without_id",
            "{rows} begin just when another row of the same cluster ends alive, so they look like later parts of "
            "the same patients' follow-up. They were taken for late entrants, which inflates the random effect. Name "
            "the column of patients with id= in the cohort.",
            rows=Count(continued, "row"),
        )
    ]
