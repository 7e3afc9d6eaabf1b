"""Divide the patients into folds for cross-validation, and fit a model to all but each fold."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.cohort import Cohort, subset
from fasthaz._cohort.histories import by_patient
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._files.columns import find_column
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._notes import Count, Note
from fasthaz._parts import Mask, Positions

_FEWEST_DEATHS_A_FOLD = 2
_FEWEST_PATIENTS_A_FOLD = 5


class Fold(NamedTuple):
    rows: Positions  # Of the held-out patients, among all.
    held_out: Patients
    training: Patients


def _require_enough(patients: Patients, folds: int) -> None:
    heads = patients.heads
    deaths, people = float(heads[patients.event > 0].sum()), float(heads[patients.is_first].sum())
    if deaths < _FEWEST_DEATHS_A_FOLD * folds or people < _FEWEST_PATIENTS_A_FOLD * folds:
        note = Note(
            "too_many_folds",
            "folds={folds} is too many for {people} with {deaths}. Each fold's patients are ranked among themselves, "
            "so it needs {least_patients} patients and {least_deaths} deaths. Give fewer folds.",
            folds=folds,
            people=Count(people, "patient"),
            deaths=Count(deaths, "death"),
            least_patients=_FEWEST_PATIENTS_A_FOLD,
            least_deaths=_FEWEST_DEATHS_A_FOLD,
        )
        raise DataError(note)


def _dealt(died: Mask, folds: int, random: np.random.Generator) -> np.ndarray:
    """Return each patient's fold. Folds get equal shares of the deaths, and of the survivors."""
    in_turn = np.resize(np.arange(folds, dtype=np.min_scalar_type(folds)), len(died))
    deaths = np.count_nonzero(died)
    result = np.empty_like(in_turn)
    result[died] = random.permutation(in_turn[:deaths])
    result[~died] = random.permutation(in_turn[deaths:])
    return result


def _held_out_shares(patients: Patients, folds: int, seed: int) -> Iterator[np.ndarray]:
    """Yield, for each fold, the share of each patient that is in it: a mask, unless a row is several patients."""
    random = np.random.default_rng(seed)
    people = None if patients.weights is None else patients.heads[patients.is_first]
    if people is None or people.max() <= 1 or (people % 1).any():
        fold = _dealt(by_patient(patients, patients.event) > 0, folds, random)
        for k in range(folds):
            yield fold == k
        return
    # A row with a frequency weight is several patients, and each of them goes to a fold of their own drawing.
    remaining = people.astype(np.int64)
    for k in range(folds):
        drawn = random.binomial(remaining, 1 / (folds - k))
        remaining -= drawn
        yield drawn / np.maximum(people, 1)


def _share_of(patients: Patients, share: np.ndarray) -> tuple[Positions, Patients]:
    """Return the rows that have a share, and those rows with their weights reduced to it."""
    rows = np.flatnonzero(share)
    some = patients.take(rows)
    if share.dtype == bool:
        return rows, some
    return rows, replace(some, weights=some.frequency * share[rows])


def split(patients: Patients, variables: list[str], folds: int, seed: int) -> Iterator[Fold]:
    """Yield each fold, with only the columns `variables`. All the rows of a patient are in one fold.

    The folds depend on the patients' follow-up and the seed alone, so two models of the same patients get the same.
    """
    _require_enough(patients, folds)
    columns = list(dict.fromkeys(find_column(patients.frame, name, "The formula") for name in variables))
    patients = replace(patients, frame=patients.frame[columns])
    patient_of_row = None if patients.later is None else np.cumsum(patients.is_first) - 1
    for of_patients in _held_out_shares(patients, folds, seed):
        share = of_patients if patient_of_row is None else of_patients[patient_of_row]
        rest = np.logical_not(share) if share.dtype == bool else 1.0 - share
        yield Fold(*_share_of(patients, share), _share_of(patients, rest)[1])


def fit_again(estimate: Estimate, cohort: Cohort, training: Patients) -> Estimate:
    """Fit the same model to some of its patients. Knots, scales and smoothness are learnt from these alone."""
    with collecting_warnings():
        # Any sampling weights are already among the patients' weights.
        return maximise(ModelFrame(subset(cohort, training), estimate.specification, resolution=estimate.resolution))
