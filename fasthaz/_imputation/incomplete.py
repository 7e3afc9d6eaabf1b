"""Make a cohort ready for imputation: its variables as codes, and one row for each patient who lacks a value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.histories import changing
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.strata import stratum_columns
from fasthaz._errors import DataError, warn
from fasthaz._files.changes import Changes, change_sentences
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._imputation.derived import Constraint, Derivation, derived_in_model, derived_outside_model
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._notes import Count, Note
from fasthaz._parts import Array, Integers, Mask, Positions

_MAX_ADDED_ROWS = 20_000_000
_IS_OUTCOME = "The outcome is what the imputations are drawn from."
_SETS_RATES = "The population's death rates are looked up by it, once, when the cohort is made."


@dataclass(frozen=True)
class Incomplete:
    """A cohort with missing covariates."""

    cohort: Cohort
    patients: Patients
    variables: list[Variable]  # Those of the model, then the other columns that are derived from them.
    derivations: list[Derivation]
    original_patient: Positions | None = None  # With id=, if rows were repeated: each one's number in the cohort.

    @classmethod
    def of(
        cls, cohort: Cohort, names: Sequence[str], factors: Sequence[str], missing: Mapping[str, object]
    ) -> "Incomplete":
        """Code the variables `names`. `factors` are those that the formula takes as factors, even if numbers."""
        patients = records_of(cohort).parts.whole("Imputation")
        frame = patients.frame
        columns = list(dict.fromkeys(find_column(frame, name, "The formula") for name in names))
        factor_columns = {find_column(frame, name, "The formula") for name in factors}
        unknown = {find_column(frame, name, "missing="): values for name, values in missing.items()}
        fixed = _fixed_columns(cohort)
        for name, reason in fixed.items():
            if name in unknown or (name in columns and frame[name].hasnans):
                raise DataError(
                    f"{name!r} cannot be imputed. {reason} Fill it in, or make it blank and leave those rows out "
                    "with the cohort's missing='drop'."
                )
        for name in unknown.keys() - columns:
            raise DataError(f"missing= names {name!r}, which is not in the model. Add it to the formula.")

        people = patients.frequency * patients.is_first
        changes = Changes()
        variables = [Variable.of(frame[name], people, unknown.get(name), changes) for name in columns]
        variables = [
            replace(one, unordered=True) if one.is_number and one.name in factor_columns else one for one in variables
        ]
        for note in change_sentences(changes):
            warn(note)

        data = cls(cohort, patients, *derived_in_model(variables, people))
        others = [name for name in frame.columns.drop_duplicates(keep=False) if name not in (*columns, *fixed)]
        for variable, derivation in derived_outside_model(frame, others, data.drawn, people):
            data = cls(cohort, patients, [*data.variables, variable], [*data.derivations, derivation])
        data._require_constant_in_time()
        return data._with_one_patient_a_row()

    def variable(self, name: str) -> Variable:
        """Return the variable with exactly this name."""
        return next(variable for variable in self.variables if variable.name == name)

    @cached_property
    def lacking(self) -> list[Variable]:
        """List the variables that have missing values."""
        return [variable for variable in self.variables if variable.missing.any()]

    @cached_property
    def predictors(self) -> list[Variable]:
        """List the variables that are not derived from another."""
        derived = {derivation.name for derivation in self.derivations}
        return [variable for variable in self.variables if variable.name not in derived]

    @cached_property
    def drawn(self) -> list[Variable]:
        """List the variables whose missing values are drawn, and not looked up from another."""
        return [variable for variable in self.predictors if variable.missing.any()]

    @cached_property
    def constraints(self) -> dict[str, Constraint | None]:
        """Return, for each variable that is drawn, what its derived columns say about its missing values."""
        result = {}
        for source in self.drawn:
            derived = [(self.variable(own.name), own) for own in self.derivations if own.source == source.name]
            result[source.name] = Constraint.of(source, derived, self.patients.frame, self.patients.is_first)
        return result

    @cached_property
    def is_incomplete(self) -> Mask:
        """Mark the rows that lack any value."""
        result = np.zeros(len(self.patients), bool)
        for variable in self.lacking:
            result |= variable.missing
        return result

    @cached_property
    def people(self) -> Array:
        """Return the number of patients whom each row adds."""
        return self.patients.frequency * self.patients.is_first

    def _require_constant_in_time(self) -> None:
        change = changing(self.patients, [variable.name for variable in self.lacking])
        if change:
            template = (
                "{change}, or is missing in only some of their rows. With id=, only a variable that is fixed at "
                "diagnosis can be imputed: give it one value, or none, in all of a patient's rows."
            )
            raise DataError(Note("imputed_variable_changes", template, change=change))
        change = changing(self.patients, [variable.name for variable in self.variables])
        if change and self.lacking:
            template = (
                "{change}. The imputations take no account of what a change itself says about a missing value, so they "
                "are biased if the missing variable makes a change more likely."
            )
            warn(Note("predictor_changes", template, change=change))

    def _with_one_patient_a_row(self) -> "Incomplete":
        """Repeat each incomplete row as often as its weight. Five patients may differ in the value that they lack."""
        patients = self.patients
        if patients.weights is None:
            return self
        copies = np.where(self.is_incomplete & (patients.weights > 1), np.ceil(patients.weights), 1)
        added = (copies - 1).sum()
        if not added:
            return self
        if patients.later is not None:
            raise DataError(
                "Imputation does not take id= along with weights= above 1 for patients who lack a value. Repeat those "
                "patients' rows, each time under a new id."
            )
        if added > _MAX_ADDED_ROWS:
            raise DataError(
                f"Each patient who lacks a value needs a row, and weights= would add {added:,.0f}. The limit is "
                f"{_MAX_ADDED_ROWS:,}. Check that the weights are counts of patients."
            )
        rows = np.repeat(np.arange(len(patients)), copies.astype(np.int64))
        weights = (patients.weights / copies)[rows]
        repeated = patients.take(rows)
        frame = repeated.frame.copy(deep=False)
        frame[find_column(frame, records_of(self.cohort).options.columns["weights"], "weights=")] = weights
        numbers = None if repeated.patient is None else np.arange(len(rows))
        return replace(
            self,
            patients=replace(repeated, frame=frame, weights=weights, patient=numbers),
            variables=[replace(variable, codes=variable.codes[rows]) for variable in self.variables],
            original_patient=repeated.patient,
        )

    def codes(self, rows: Mask) -> Codes:
        """Return every variable's codes in these rows."""
        return {variable.name: variable.codes[rows] for variable in self.variables}

    def with_derived(self, cells: Codes) -> Codes:
        """Given the codes for the missing cells of the variables that are drawn, add those of the derived ones."""
        cells = dict(cells)
        for derivation in self.derivations:
            derived = self.variable(derivation.name)
            if derived.missing.any():
                source = _filled(self.variable(derivation.source), cells)
                cells[derived.name] = derivation.table[source[derived.missing]]
        return cells

    @cached_property
    def _shared_patients(self) -> Patients:
        """Return the patients with the complete variables' text as tidy labels, so that no analysis tidies it again."""
        frame = self.patients.frame.copy(deep=False)
        for variable in self.variables:
            if not variable.is_number and not variable.missing.any():
                frame[variable.name] = variable.column(variable.codes)
        return replace(self.patients, frame=frame)

    def completed(self, cells: Codes) -> Cohort:
        """Return the cohort with these codes in its missing cells. It shares every other column."""
        if not self.lacking:
            return self.cohort
        frame = self._shared_patients.frame.copy(deep=False)
        for variable in self.lacking:
            frame[variable.name] = variable.column(_filled(variable, cells))
        cohort = subset(self.cohort, replace(self._shared_patients, frame=frame))
        records = records_of(cohort)
        imputed = [
            Note("imputed", "{rows} had {name} imputed", rows=Count(len(cells[one.name]), "row"), name=one.name)
            for one in self.lacking
        ]
        records.changes = [*records_of(self.cohort).changes, *imputed]
        if self.original_patient is not None:
            records.last_rows = [records.last_rows[0].iloc[self.original_patient]]
        return cohort


def _filled(variable: Variable, cells: Codes) -> Integers:
    """Return the codes of all of a variable's rows, with the missing ones taken from `cells`."""
    codes = variable.codes.copy()
    if variable.name in cells:
        codes[variable.missing] = cells[variable.name]
    return codes


def _fixed_columns(cohort: Cohort) -> dict[str, str]:
    """Return the columns that the cohort itself is made of, each with the reason why it must be known."""
    options = records_of(cohort).options
    frame = records_of(cohort).patients.frame
    reasons = dict.fromkeys(("time", "event", "exit", "entry"), _IS_OUTCOME)
    reasons |= dict.fromkeys(("age", "birth", "diagnosis", "rate", "cumhaz"), _SETS_RATES)
    named = [(name, reasons.get(option, f"It is the cohort's {option}=.")) for option, name in options.columns.items()]
    if options.life_table is not None:
        named += [(name, _SETS_RATES) for name in stratum_columns(options.life_table, frame, options)]
    return {column: reason for name, reason in named for column in matching_columns(frame, name)}
