"""Read the ages, dates and life-table strata of patients who have no follow-up, as the fitted cohort read its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import OLDEST
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import UNITS_A_YEAR, Reader
from fasthaz._cohort.options import Options, Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.strata import match_strata
from fasthaz._errors import DataError, warn
from fasthaz._files.changes import change_sentences
from fasthaz._files.columns import label_of, matching_columns, name_key, refuse_rows
from fasthaz._life_tables.matching import SEX_NAMES
from fasthaz._life_tables.table import LifeTable, rates_of, strata_of
from fasthaz._notes import Count, Note
from fasthaz._parts import Array

_COLUMN_OPTIONS = ("age", "birth", "diagnosis", "entry")
_YEARS_PAST_TABLE = 5  # Running a little past a life table's last year is routine.


@dataclass(frozen=True)
class Declaration:
    """Those of a cohort's options that also apply to new patients. It holds no patient, so a saved model keeps it."""

    columns: dict[str, str] = field(default_factory=dict)  # By the options in `_COLUMN_OPTIONS`.
    date_format: str | None = None
    age_is: str = "exact"
    time_unit: str | None = None
    time_is: str = "exact"
    match: dict[str, str] = field(default_factory=dict)
    recode: dict[str, Recoding] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Options) -> Self:
        """Take the declaration from a cohort's options."""
        columns = {option: name for option, name in options.columns.items() if option in _COLUMN_OPTIONS}
        return cls(
            columns,
            options.date_format,
            options.age_is,
            options.time_unit,
            options.time_is,
            options.match,
            options.recode,
        )

    def saved(self) -> dict[str, Any]:
        """Return the declaration in JSON's types."""
        recode = {
            stratum: {label_of(old): label_of(new) for old, new in recoding.items()}
            for stratum, recoding in self.recode.items()
        }
        return vars(self) | {"recode": recode}

    @classmethod
    def loaded(cls, saved: Any) -> Self | None:
        """Read what `saved` wrote. Older files have none. A damaged one raises ValueError or TypeError."""
        if saved is None:
            return None
        loaded = cls(**saved)
        mappings = [loaded.columns, loaded.match, *dict(loaded.recode).values()]
        is_sound = (
            isinstance(loaded.recode, dict)
            and all(isinstance(mapping, dict) for mapping in mappings)
            and all(isinstance(value, str | int) for mapping in mappings for value in mapping.values())
            and set(loaded.columns) <= set(_COLUMN_OPTIONS)
            and isinstance(loaded.date_format, str | None)
            and loaded.time_unit in (None, *UNITS_A_YEAR)
            and {loaded.age_is, loaded.time_is} <= {"exact", "completed"}
        )
        if not is_sound:
            raise ValueError("its cohort's options are not valid")
        return loaded

    def _is_other_column(self, option: str, name: str | None) -> bool:
        return name is not None and name_key(name) != name_key(self.columns.get(option, ""))

    def overridden(
        self,
        age: str | None = None,
        diagnosis: str | None = None,
        entry: str | None = None,
        match: Mapping[str, str] | None = None,
        recode: Mapping[str, Recoding] | None = None,
    ) -> Self:
        """Apply the options of one call. Another column does not inherit the units of the cohort's own."""
        result = self
        if age is not None:
            columns = {option: name for option, name in self.columns.items() if option != "birth"}
            result = replace(result, columns=columns | {"age": age})
        if self._is_other_column("diagnosis", diagnosis):
            result = replace(result, columns=result.columns | {"diagnosis": str(diagnosis)}, date_format=None)
        if self._is_other_column("entry", entry):
            result = replace(result, columns=result.columns | {"entry": str(entry)}, time_unit=None, time_is="exact")
        for option, given in (("match", match), ("recode", recode)):
            if given is not None and not isinstance(given, Mapping):
                raise DataError(f"{option}={given!r} is not valid. Give a mapping, as for a Cohort.")
        return replace(result, match=self.match | dict(match or {}), recode=self.recode | dict(recode or {}))

    def _options(self, columns: dict[str, str], table: LifeTable | None) -> Options:
        """Return the options with which a cohort would read these columns."""
        strata = [] if table is None else strata_of(table)
        known = set(map(name_key, strata))
        if "sex" in strata:
            known |= set(SEX_NAMES)
        return Options(
            columns=columns,
            dead=None,
            time_unit=self.time_unit,
            time_is=self.time_is,
            date_format=self.date_format,
            age_is=self.age_is,
            life_table=table,
            # A reference table may lack some strata of the cohort's own.
            match={stratum: name for stratum, name in self.match.items() if name_key(stratum) in known},
            recode={stratum: values for stratum, values in self.recode.items() if name_key(stratum) in known},
            max_time=None,
            period=None,
            zero_time="half",
            missing="refuse",
        )

    def _has(self, frame: pd.DataFrame, option: str) -> bool:
        return option in self.columns and bool(matching_columns(frame, self.columns[option]))

    def _columns_for(self, patients: Patients, needs_year: bool) -> dict[str, str]:
        """Choose the columns from which to read whatever the patients lack of their age and date at diagnosis."""
        frame = patients.frame
        columns = {}
        if patients.age is None and self._has(frame, "birth") and self._has(frame, "diagnosis"):
            columns = {option: self.columns[option] for option in ("birth", "diagnosis")}
        elif patients.age is None:
            columns["age"] = self.columns.get("age", "age")
            if not matching_columns(frame, columns["age"]):
                raise DataError(
                    f"The life table needs each patient's age at diagnosis, and there is no column {columns['age']!r}. "
                    "Add it, or name another with age=."
                )
        if needs_year and patients.year is None:
            if not self._has(frame, "diagnosis"):
                absent = f"there is no column {self.columns['diagnosis']!r}" if "diagnosis" in self.columns else None
                raise DataError(
                    "The life table changes with the year, so it needs each patient's date or year of diagnosis, and "
                    f"{absent or 'no such column was named'}. Add one and name it with diagnosis=, or give the "
                    "patients as a Cohort made with life_table=."
                )
            columns["diagnosis"] = self.columns["diagnosis"]
        return columns

    def joined(self, patients: Patients, table: LifeTable) -> Patients:
        """Return the patients with their age and year at diagnosis, and their stratum in `table`."""
        rates = rates_of(table)
        changes_with_year = rates.values.shape[1] > 1
        options = self._options(self._columns_for(patients, changes_with_year), table)
        reader = Reader(patients.frame, options)
        if patients.age is None:
            patients = replace(patients, age=reader.age())
        if patients.year is None and "diagnosis" in reader.dates:
            _warn_if_years_were_read_as_days(patients.frame, options)
            patients = replace(patients, year=reader.dates["diagnosis"].years())
        for note in change_sentences(reader.findings.surprises):
            warn(note)
        # A table that is not by sex is a surprise for a cohort, but may be the very purpose of a reference table.
        patients = replace(patients, stratum=match_strata(table, patients.frame, options, Findings()))
        _warn_of_diagnoses_outside(table, patients, changes_with_year)
        return patients

    def entry_times(self, frame: pd.DataFrame) -> Array:
        """Read the years from diagnosis at which each row starts."""
        if "entry" not in self.columns:
            raise DataError("With id=, name the column of the times at which each row's covariates start, with entry=.")
        columns = {"entry": self.columns["entry"]}
        found = matching_columns(frame, columns["entry"])
        if found and frame[found[0]].dtype.kind == "M" and "diagnosis" in self.columns:
            columns["diagnosis"] = self.columns["diagnosis"]
        starts = Reader(frame, self._options(columns, None)).duration("entry", "entry time")
        assert starts is not None
        remedy = "Give the years since diagnosis, or dates that pandas.to_datetime has converted."
        refuse_rows(frame, starts > OLDEST, f"The entry {columns['entry']!r} is over {OLDEST:g} years", remedy, starts)
        return starts


def _warn_if_years_were_read_as_days(frame: pd.DataFrame, options: Options) -> None:
    """The fitted cohort may have counted its dates in days, where a user would type a calendar year."""
    name = matching_columns(frame, options.columns["diagnosis"])[0]
    column = frame[name]
    if options.date_format is not None and column.dtype.kind in "iuf" and column.between(1900, 2100).all():
        year = Reader(frame.iloc[:1], replace(options, columns={"diagnosis": name})).dates["diagnosis"].years()[0]
        if abs(year - column.iloc[0]) > 1e-6:
            warn(
                Note(
                    "years_as_days",
                    "{name!r} looks like calendar years, but was read with the cohort's date_format={format!r}. Put "
                    "years in a column of another name, and give that as diagnosis=.",
                    name=str(name),
                    format=options.date_format,
                )
            )


def _warn_of_diagnoses_outside(table: LifeTable, patients: Patients, changes_with_year: bool) -> None:
    rates = rates_of(table)
    assert patients.age is not None
    outside = {"before the life table's first age": patients.age < rates.first_age}
    if changes_with_year and patients.year is not None:
        first, last = rates.year_spans[patients.stratum].T
        outside["before the life table's first year"] = patients.year < first
        outside["long after the life table's last year"] = patients.year > last + 1 + _YEARS_PAST_TABLE
    for when, is_outside in outside.items():
        if is_outside.any():
            rows = Count(int(np.count_nonzero(is_outside)), "row")
            warn(
                Note(
                    "outside_life_table",
                    "{rows} diagnosed {when}, whose rates were used for them.",
                    rows=rows,
                    when=when,
                )
            )
