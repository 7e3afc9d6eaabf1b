"""Checked follow-up as plain arrays: what every analysis works on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fasthaz._files.cells import as_labels, is_text
from fasthaz._files.changes import LEFT_OUT, Changes, change_sentences, rows_left_out
from fasthaz._files.columns import find_column
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask, Piece, Positions, weighted_sum


@dataclass(frozen=True)
class Patients(Piece):
    """These are rows of follow-up, with times in years.

    None stands for all 0 in `entry`, all 1 in `weights`, and not known in the others.
    """

    frame: pd.DataFrame
    time: Array
    event: Array
    entry: Array | None = None
    weights: Array | None = None
    rate: Array | None = None  # The population rate at exit.
    cumhaz: Array | None = None  # Its integral from entry to exit.
    cumhaz_before: Array | None = None  # And from diagnosis to entry.
    age: Array | None = None  # At diagnosis.
    year: Array | None = None
    stratum: NDArray[Any] | None = None  # Of the life table.
    sampling: Array | None = None  # Sampling weights, which `weights` then include.
    unrated: Array | None = None  # 1 for the censored whose rate was not given. `rate` holds 0 for them.
    patient: Positions | None = None  # With id=, whose each row is. Rows are in order of this, and then of time.
    later: Mask | None = None  # The rows that are not their patient's first in the cohort.
    resolution: Array | None = None  # The unit δ to which a death's time was rounded. None or 0 means that it is exact.

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Positions | Mask | slice) -> "Patients":
        """Keep the rows at these positions, or under this mask."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        kept = {name: array[rows] for name, array in arrays.items() if array is not None}
        return replace(self, frame=self.frame.iloc[rows], **kept)

    def bare(self) -> "Patients":
        """Drop the covariates, which are costly to split."""
        return replace(self, frame=self.frame.iloc[:, :0])

    @classmethod
    def joined(cls, pieces: Sequence["Patients"]) -> "Patients":
        """Join partitions into one. Those in which nobody enters late have no times of entry."""
        arrays: dict[str, Any] = {}
        for name in (field.name for field in fields(cls)[1:]):
            columns = [getattr(piece, name) for piece in pieces]
            if any(column is not None for column in columns):
                filled = [
                    np.zeros(len(piece)) if own is None else own for piece, own in zip(pieces, columns, strict=True)
                ]
                arrays[name] = np.concatenate(filled)
        return cls(pd.concat([piece.frame for piece in pieces], ignore_index=True), **arrays)

    def weighed(self, factors: Array) -> "Patients":
        """Multiply each row's weight, as a sampling weight does."""
        sampling = factors if self.sampling is None else self.sampling * factors
        return replace(self, weights=self.frequency * factors, sampling=sampling)

    @property
    def heads(self) -> Array:
        """The number of people that each row is. A sampling weight does not make one patient into many."""
        return self.frequency if self.sampling is None else np.round(self.frequency / self.sampling, 6)

    @property
    def squared_weights(self) -> Array:
        """The factor of each row's term in a variance: its people, times the square of their sampling weight."""
        return self.frequency if self.sampling is None else self.frequency * self.sampling

    @property
    def frequency(self) -> Array:
        """The weight of each row, which is 1 where none was given."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def start(self) -> Array:
        """The time of each row's entry, which is 0 where none was given."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    @property
    def cumhaz_since_diagnosis(self) -> Array:
        """The population hazard, integrated from diagnosis to exit."""
        assert self.cumhaz is not None
        return self.cumhaz if self.cumhaz_before is None else self.cumhaz + self.cumhaz_before

    @property
    def is_rounded(self) -> Mask:
        """Whether each row ends in a death that is known only to lie in an interval."""
        if self.resolution is None:
            return np.zeros(len(self), bool)
        return (self.event > 0) & (self.resolution > 0)

    def death_interval(self) -> tuple[Array, Array]:
        """Return the ends of the interval (a, b] in which each death lies. Both are `time` in any other row."""
        if self.resolution is None:
            return self.time, self.time
        half_unit = np.where(self.event > 0, self.resolution / 2, 0.0)
        earliest = self.time - half_unit
        # Round-off must not leave a sliver between the entry and the first unit.
        earliest = np.where(earliest - self.start <= 1e-9 * half_unit, self.start, earliest)
        return earliest, self.time + half_unit

    @property
    def is_first(self) -> Mask:
        """Whether each row is the first of its patient's among these."""
        return np.ones(len(self), bool) if self.patient is None else np.diff(self.patient, prepend=-1) != 0

    def size(self) -> float:
        """Return the weighted number of patients."""
        if self.later is not None:
            return float(self.frequency[self.is_first].sum())
        return float(len(self) if self.weights is None else self.weights.sum())

    def span(self) -> tuple[float, float]:
        """Return the first entry and the last exit."""
        if not len(self):
            return np.inf, 0.0
        return 0.0 if self.entry is None else float(self.entry.min()), float(self.time.max())

    def expected_deaths(self) -> float:
        """Return the deaths that the population's rates predict, or NaN if some rates are not given.

        The number is exact from cumulative hazards. From the rates at exit alone it is somewhat too high.
        """
        if self.cumhaz is not None:
            return weighted_sum(self.cumhaz, self.weights)
        if self.rate is None:
            return 0.0
        if self.unrated is not None and self.unrated.any():
            return np.nan
        time = self.time if self.entry is None else self.time - self.entry
        return weighted_sum(time, self.rate if self.weights is None else self.rate * self.weights)

    def totals(self) -> Array:
        """Return the number of rows, and then the weighted numbers of patients, deaths and person-years."""
        before = 0.0 if self.entry is None else weighted_sum(self.entry, self.weights)
        years = weighted_sum(self.time, self.weights) - before
        return np.array([len(self), self.size(), weighted_sum(self.event, self.weights), years])


Values = list[Array | Mask]  # Of each design column. Indicators stay boolean, to spare memory.
Designed = tuple[Patients, Values]
_SHARE_THAT_MAY_BIAS = 0.05  # Of the rows, left out for missing covariates.


def _count_special_codes(column: pd.Series, labels: dict[str, str], changes: Changes) -> None:
    """Count the values of a measurement that its file labels, as Stata's "999 = not measured"."""
    if column.dtype.kind not in "iuf":
        return
    for code, label in labels.items():
        what = Note(
            "labelled_number",
            "used {name} = {number} as a number, though the file labels it {label!r}",
            name=str(column.name),
            number=code,
            label=label,
        )
        changes[what] += int((column == float(code)).sum())


def _has_missing_values(column: pd.Series) -> bool:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":  # These are told without making a mask.
        return column.dtype.kind == "f" and bool(np.isnan(np.asarray(column).min(initial=0.0)))
    return bool(pd.isna(column.array).any())


def complete_rows(frame: pd.DataFrame, variables: Sequence[str]) -> tuple[pd.DataFrame, Mask | None, Changes]:
    """Find the rows that have a value of every variable.

    Return the frame with those variables' text as tidy labels, a mask of the complete rows (None if all are), and
    the counts of what was changed or is to be left out.
    """
    frame = frame.copy(deep=False)
    changes = Changes()
    is_complete = None
    incomplete_names = []
    for name in dict.fromkeys(find_column(frame, variable, "The formula") for variable in variables):
        column = frame[name]
        if is_text(column):
            column = column.infer_objects() if column.dtype == object else column
            column = as_labels(column, changes) if is_text(column) else column
            frame[name] = column
        _count_special_codes(column, frame.attrs.get("special_codes", {}).get(name, {}), changes)
        if _has_missing_values(column):
            is_present = ~pd.isna(column.array)
            is_complete = is_present if is_complete is None else is_complete & is_present
            incomplete_names.append(str(name))
    if is_complete is not None:
        what = Note(LEFT_OUT, "left out for missing values in {names}", names=", ".join(incomplete_names))
        changes[what] += int(len(frame) - is_complete.sum())
    return frame, is_complete, changes


def complete_cases(patients: Patients, variables: Sequence[str]) -> tuple[Patients, Changes]:
    """Keep the patients' rows that have a value of every variable, and count the others."""
    frame, is_complete, changes = complete_rows(patients.frame, variables)
    patients = replace(patients, frame=frame)
    if is_complete is not None:
        patients = patients.take(is_complete)
    return patients, changes


def describe_complete_cases(changes: Changes, kept: int) -> list[Note]:
    """Write the counts of `complete_cases` as sentences, which name the remedy if many rows were left out."""
    notes = change_sentences(changes)
    lost = sum(rows_left_out(notes))
    if lost <= _SHARE_THAT_MAY_BIAS * (lost + kept):
        return notes
    return [_with_advice_to_impute(note) if note.code == LEFT_OUT else note for note in notes]


def _with_advice_to_impute(note: Note) -> Note:
    return Note(
        LEFT_OUT, "{rows} {what}. Leaving out so many can bias the results: fh.impute keeps them.", **note.values
    )
