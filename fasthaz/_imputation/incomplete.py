"""A cohort made ready for imputation: its variables as codes, and one row for each patient who lacks a value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.histories import changing
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.strata import stratum_columns
from fasthaz._errors import DataError, counted, warn
from fasthaz._files.cells import Changes
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._files.files import describe_changes
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Mask

_MOST_ADDED_ROWS = 20_000_000
_OUTCOME = "The outcome is what the imputations are drawn from."
_RATES = "The population's death rates are looked up by it, once, when the cohort is made."


@dataclass(frozen=True)
class Incomplete:
    cohort: Cohort
    patients: Patients
    variables: list[Variable]  # All those of the model.

    @classmethod
    def of(cls, cohort: Cohort, names: Sequence[str], missing: Mapping[str, object]) -> "Incomplete":
        patients, changes = records_of(cohort).parts.whole("Imputation"), Changes()
        frame, fixed = patients.frame, _fixed_columns(cohort)
        columns = list(dict.fromkeys(find_column(frame, name, "The formula") for name in names))
        unknown = {find_column(frame, name, "missing="): values for name, values in missing.items()}
        for name in (name for name in fixed if name in unknown or (name in columns and frame[name].hasnans)):
            raise DataError(
                f"{name!r} cannot be imputed. {fixed[name]} Fill it in, or make it blank and leave those rows out "
                "with the cohort's missing='drop'."
            )
        for name in unknown.keys() - columns:
            raise DataError(f"missing= names {name!r}, which is not in the model. Add it to the formula.")
        people = patients.frequency * patients.is_first
        variables = [Variable.of(frame[name], people, unknown.get(name), changes) for name in columns]
        for note in describe_changes(changes):
            warn(f"{note}.")
        result = cls(cohort, patients, variables)
        result._require_steady()
        return result._one_patient_a_row()

    @cached_property
    def lacking(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.missing.any()]

    @cached_property
    def is_open(self) -> Mask:
        """The rows that lack any value."""
        return np.asarray(np.any([np.zeros(len(self.patients), bool), *(v.missing for v in self.lacking)], axis=0))

    @cached_property
    def people(self) -> Array:
        """The patients whom each row adds."""
        return self.patients.frequency * self.patients.is_first

    def knows_age(self) -> bool:
        """Whether some variable stands for the cohort's ages, under any name: its groups explain half their spread."""
        if (age := self.patients.age) is None or age.min() == age.max():
            return True
        for variable in self.variables:
            known = ~variable.missing
            groups, own = variable.groups[0][variable.codes[known]], age[known]
            means = np.bincount(groups, own) / np.maximum(np.bincount(groups), 1)
            if means[groups].var() > own.var() / 2:
                return True
        return False

    def _require_steady(self) -> None:
        if said := changing(self.patients, [variable.name for variable in self.lacking]):
            raise DataError(
                f"{said}, or is missing in only some of their rows. With id=, only a variable that is fixed at "
                "diagnosis can be imputed: give it one value, or none, in all of a patient's rows."
            )
        if self.lacking and (said := changing(self.patients, [variable.name for variable in self.variables])):
            warn(
                f"{said}. The imputations take no account of what a change itself says about a missing value, so they "
                "are biased if the missing variable makes a change more likely."
            )

    def _one_patient_a_row(self) -> "Incomplete":
        """A row of weight 5 is five patients, who may differ in what is missing."""
        patients, options = self.patients, records_of(self.cohort).options
        if patients.weights is None or not (several := self.is_open & (patients.weights > 1)).any():
            return self
        if patients.later is not None:
            raise DataError(
                "Imputation does not take id= along with weights= above 1 for patients who lack a value. Repeat those "
                "patients' rows, each time under a new id."
            )
        if (added := (np.ceil(patients.weights[several]) - 1).sum()) > _MOST_ADDED_ROWS:
            raise DataError(
                f"Each patient who lacks a value needs a row, and weights= would add {added:,.0f}. The limit is "
                f"{_MOST_ADDED_ROWS:,}. Check that the weights are counts of patients."
            )
        copies = np.where(several, np.ceil(patients.weights), 1).astype(np.int64)
        rows = np.repeat(np.arange(len(patients)), copies)
        weights = (patients.weights / copies)[rows]
        patients = patients.take(rows)
        frame = patients.frame.copy(deep=False)
        frame[find_column(frame, options.columns["weights"], "weights=")] = weights
        patients = replace(patients, frame=frame, weights=weights)
        patients = patients if patients.patient is None else replace(patients, patient=np.arange(len(rows)))
        return Incomplete(self.cohort, patients, [replace(one, codes=one.codes[rows]) for one in self.variables])

    def codes(self, rows: Mask) -> Codes:
        return {variable.name: variable.codes[rows] for variable in self.variables}

    @cached_property
    def _shared(self) -> Patients:
        """With the complete variables' text as tidy labels, which no analysis then has to make again."""
        frame = self.patients.frame.copy(deep=False)
        for variable in self.variables:
            if not variable.is_number and not variable.missing.any():
                frame[variable.name] = variable.column(variable.codes)
        return replace(self.patients, frame=frame)

    def completed(self, cells: Codes) -> Cohort:
        """With these values in the missing cells. It shares every other column."""
        if not self.lacking:
            return self.cohort
        frame = self._shared.frame.copy(deep=False)
        for variable in self.lacking:
            codes = variable.codes.copy()
            codes[variable.missing] = cells[variable.name]
            frame[variable.name] = variable.column(codes)
        cohort = subset(self.cohort, replace(self._shared, frame=frame))
        imputed = [f"{counted(len(cells[one.name]), 'row')} had {one.name} imputed" for one in self.lacking]
        records_of(cohort).changes = [*records_of(self.cohort).changes, *imputed]
        return cohort


def _fixed_columns(cohort: Cohort) -> dict[str, str]:
    """Those that the cohort itself is made of, each with the reason why it must be known."""
    options, frame = records_of(cohort).options, records_of(cohort).patients.frame
    reasons = dict.fromkeys(("time", "event", "exit", "entry"), _OUTCOME)
    reasons |= dict.fromkeys(("age", "birth", "diagnosis", "rate", "cumhaz"), _RATES)
    named = [(name, reasons.get(option, f"It is the cohort's {option}=.")) for option, name in options.columns.items()]
    if options.life_table is not None:
        named += [(name, _RATES) for name in stratum_columns(options.life_table, frame, options)]
    return {column: reason for name, reason in named for column in matching_columns(frame, name)}
