"""What a `Cohort` holds, for the rest of fasthaz: its patients, its counts, and what was done to its rows."""

import copy

import numpy as np

from fasthaz._cohort.dates import OLDEST
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.histories import joined, with_patients
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.plausibility import check_options, check_units
from fasthaz._cohort.resolution import describe_resolution
from fasthaz._cohort.status import check_codes_seen, check_meanings, describe_statuses
from fasthaz._errors import DataError, counted, warn
from fasthaz._files.changes import change_sentences, describe_changes
from fasthaz._notes import Count, Listing, Note
from fasthaz._parts import Parts


class Records:
    """This holds a cohort's patients and totals, after the checks that concern the cohort as a whole."""

    def __init__(self, parts: Parts[Patients], options: Options, findings: Findings) -> None:
        self.parts = parts
        self.options = options
        self.rows_read = findings.rows_read
        self.last_rows = findings.last_rows
        self.changes = describe_changes(findings.surprises + findings.changes)
        self.recount()
        if not self.rows:
            reasons = "; ".join([*self.changes, *(doubt.removesuffix(".") for doubt in findings.doubts)])
            raise DataError(f"No patient is left of {counted(self.rows_read, 'row')}. {reasons or 'Check the data'}.")
        self.doubts = self._check(findings)
        self.statuses = describe_statuses(findings.statuses, findings.deaths_not_counted)
        self.matches = findings.describe_matches()
        self.ranges = findings.ranges()
        self.warnings = [*change_sentences(findings.surprises), *self.doubts]
        for note in self.warnings:
            warn(note)

    def _check(self, findings: Findings) -> list[Note]:
        """Refuse a cohort that cannot be what was meant, and return the doubts about one that may not be."""
        options = self.options
        status = options.columns["event"]
        doubts = [*findings.doubts, *check_codes_seen(status, options.dead, findings.status_codes)]
        if not self.deaths:
            raise DataError(
                f"There are no deaths in {status!r} during follow-up. Check that 1 means death, "
                "or name the codes that do with dead=."
            )
        doubts += check_meanings(status, findings.statuses, self.is_relative, options.dead is None)
        # A cut at 10 "years" would hide that the times are months.
        deaths, expected = findings.uncut if findings.uncut.any() else (self.deaths, self.expected)
        signs = check_units(self.parts.derive(joined), options, findings.longest, self.size, deaths, expected)
        signs += findings.rates.doubts(options.columns)
        if signs:  # They come of one slip, so they make one warning.
            doubts.append(Note("doubtful_units", "{signs}", signs=Listing(signs, len(signs), " ")))
        return doubts + check_options(options, findings)

    def recount(self) -> None:
        """Total the rows, patients, deaths, person-years and expected deaths."""
        rows, self.size, self.deaths, self.years = self.parts.total(Patients.totals)
        self.rows = int(rows)
        self.expected = self.parts.total(lambda patients: joined(patients).expected_deaths())

    def subset(self, patients: Patients) -> "Records":
        """Make some of these patients a cohort of their own."""
        if patients.patient is not None:
            patients = with_patients(patients, patients.patient)
        subset = copy.copy(self)
        subset.parts = Parts(patients)
        subset.rows_read = len(patients)
        subset.changes = []
        subset.statuses = []
        subset.matches = []
        subset.ranges = {}
        subset.recount()
        return subset

    def usual_times(self) -> list[float]:
        """Choose round times within follow-up, at which to show results when none are given."""
        first, last = self.patients.span()
        usual = [time for time in (1.0, 2.0, 3.0, 5.0, 10.0) if first < time <= last <= OLDEST]
        return usual or [float(f"{first + share * (last - first):.2g}") for share in (0.2, 0.5, 0.9)]

    @property
    def patients(self) -> Patients:
        """All the rows, for work that needs them in one place."""
        return self.parts.whole("Reading a cohort's rows")

    @property
    def is_relative(self) -> bool:
        """Whether there are population rates, so that analyses are of excess mortality."""
        return self.options.life_table is not None or "rate" in self.options.columns

    @property
    def has_cumhaz(self) -> bool:
        """Whether the population's cumulative hazards are known."""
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
        resolution = self.options.resolution
        if isinstance(resolution, str):
            counts["Resolution"] = Note(
                "resolution", "deaths are known to within the years in {name!r}", name=resolution
            )
        elif resolution is not None:
            unit = describe_resolution(resolution)
            counts["Resolution"] = Note("resolution", "deaths are known to within {unit}", unit=unit)
        return counts

    def _describe_size(self) -> Note:
        patients = Count(self.size)
        rows = Count(self.rows, "row")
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
