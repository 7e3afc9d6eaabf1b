"""What a `Cohort` holds, for the rest of fasthaz: its patients, its counts, and what was done to its rows."""

import copy

import numpy as np

from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import OLDEST
from fasthaz._cohort.histories import joined, with_patients
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.plausibility import check_options, check_units
from fasthaz._cohort.status import check_codes_seen, check_meanings, describe_statuses
from fasthaz._errors import DataError, counted, warn
from fasthaz._files.changes import change_sentences, describe_changes
from fasthaz._notes import Count, Listing, Note
from fasthaz._parts import Parts


class Records:
    def __init__(self, parts: Parts[Patients], options: Options, findings: Findings) -> None:
        self.parts, self.options, self.rows_read = parts, options, findings.rows_read
        self.last_rows = findings.last_rows
        self.changes = describe_changes(findings.surprises + findings.changes)
        self.recount()
        if not self.rows:
            reasons = "; ".join(self.changes) or "Check the data"
            raise DataError(f"No patient is left of {counted(self.rows_read, 'row')}. {reasons}.")
        doubts = check_codes_seen(options.columns["event"], options.dead, findings.status_codes)
        if not self.deaths:
            raise DataError(
                f"There are no deaths in {options.columns['event']!r} during follow-up. Check that 1 means death, "
                "or name the codes that do with dead=."
            )
        doubts += check_meanings(options.columns["event"], findings.statuses, self.is_relative, options.dead is None)
        self.statuses = describe_statuses(findings.statuses)
        self.matches, self.ranges = findings.describe_matches(), findings.ranges()
        # A cut at 10 "years" would hide that the times are months.
        deaths, expected = findings.uncut if findings.uncut.any() else (self.deaths, self.expected)
        of_units = check_units(self.parts.derive(joined), options, findings.longest, self.size, deaths, expected)
        of_units += findings.rates.doubts(options.columns)  # Signs of one slip, so they make one warning.
        if of_units:
            doubts.append(Note("doubtful_units", "{signs}", signs=Listing(of_units, len(of_units), " ")))
        doubts += check_options(options, findings)
        self.doubts = doubts
        self.warnings = [*change_sentences(findings.surprises), *doubts]
        for message in self.warnings:
            warn(message)

    def recount(self) -> None:
        rows, self.size, self.deaths, self.years = self.parts.total(Patients.totals)
        self.rows, self.expected = int(rows), self.parts.total(lambda patients: joined(patients).expected_deaths())

    def subset(self, patients: Patients) -> "Records":
        """Some of these patients, as a cohort of their own."""
        subset = copy.copy(self)
        patients = patients if patients.patient is None else with_patients(patients, patients.patient)
        subset.parts, subset.rows_read, subset.changes = Parts(patients), len(patients), []
        subset.statuses, subset.matches, subset.ranges = [], [], {}
        subset.recount()
        return subset

    def usual_times(self) -> list[float]:
        """Round times within follow-up."""
        first, last = self.patients.span()
        usual = [time for time in (1.0, 2.0, 3.0, 5.0, 10.0) if first < time <= last <= OLDEST]
        return usual or [float(f"{first + share * (last - first):.2g}") for share in (0.2, 0.5, 0.9)]

    @property
    def patients(self) -> Patients:
        return self.parts.whole("Reading a cohort's rows")

    @property
    def is_relative(self) -> bool:
        return self.options.life_table is not None or "rate" in self.options.columns

    @property
    def has_cumhaz(self) -> bool:
        return self.options.life_table is not None or "cumhaz" in self.options.columns

    def counts(self) -> dict[str, Note]:
        """Give the cohort's headline numbers, by their titles."""
        counts = {
            "Rows read": Note("rows_read", "{rows}", rows=Count(self.rows_read)),
            "Patients": self._describe_size(),
            "Deaths": Note("deaths", "{deaths}", deaths=Count(self.deaths)),
        }
        if self.is_relative:
            counts["Expected deaths"] = self._describe_expected_deaths()
        counts["Person-years"] = Note("person_years", "{years:,.1f}", years=self.years)
        return counts

    def _describe_size(self) -> Note:
        patients, rows = Count(self.size), Count(self.rows, "row")
        if self.size == self.rows:
            return Note("patients", "{patients}", patients=patients)
        if "id" in self.options.columns:
            return Note("patients", "{patients}, in {rows}", patients=patients, rows=rows)
        return Note("patients", "{patients}, as the weights of {rows}", patients=patients, rows=rows)

    def _describe_expected_deaths(self) -> Note:
        if np.isnan(self.expected):
            return Note(
                "expected_deaths", "not known without rates for the censored, so fits cannot check for an excess"
            )
        if self.has_cumhaz:
            return Note("expected_deaths", "{deaths:,.1f}", deaths=self.expected)
        return Note("expected_deaths", "{deaths:,.1f}, roughly: from the rates at exit", deaths=self.expected)

    def notes(self) -> list[Note]:
        """List how the statuses and strata were read, and what was done to the rows."""
        changes = self.changes or [Note("no_changes", "No row was changed or left out")]
        return [*self.statuses, *self.matches, *changes]
