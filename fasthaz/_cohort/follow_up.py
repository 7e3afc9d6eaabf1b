"""Read and check each row's follow-up, from a frame and the user's options."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort import unknowns
from fasthaz._cohort.ages import age_at, group_middles
from fasthaz._cohort.coarse_dates import place_in_periods
from fasthaz._cohort.cuts import cut_follow_up
from fasthaz._cohort.dates import DAYS_A_YEAR, OLDEST, counts_days, read_dates
from fasthaz._cohort.exclusions import read_usable_rows
from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.impossible import refuse_impossible
from fasthaz._cohort.join import join
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.registry_files import check_cutoff, refuse_age_group_codes
from fasthaz._cohort.resolution import read_resolution
from fasthaz._cohort.status import count_statuses, read_status
from fasthaz._cohort.strata import match_strata
from fasthaz._cohort.ties import merge_near_ties, on_their_grid
from fasthaz._errors import FILL_OR_DROP, DataError
from fasthaz._files.cells import as_numbers
from fasthaz._files.changes import Changes
from fasthaz._files.columns import find_column, matching_columns, refuse_rows, sample_rows
from fasthaz._files.registry_items import count_unusual_cases
from fasthaz._files.spelling import forget_spelling
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask

UNITS_A_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_A_YEAR}
_OF_FOLLOW_UP = ("time", "entry time", "age")  # A fault in one of these is the record's, and not a computation's.


def non_negative(frame: pd.DataFrame, name: Hashable, meaning: str, changes: Changes) -> Array:
    """Read a column of numbers, and refuse any that is missing, negative or infinite. `meaning` is for the error."""
    numbers = as_numbers(frame, name, changes)
    _require_non_negative(frame, name, meaning, numbers)
    return numbers


def _require_non_negative(frame: pd.DataFrame, name: Hashable, meaning: str, values: Array) -> None:
    if not values.size or (values.min() >= 0 and values.max() < np.inf):
        return
    remedy = "Correct those rows, or remove them."
    if_missing = FILL_OR_DROP if meaning in ("time", "age") else remedy
    refuse_rows(frame, np.isnan(values), f"The {meaning} {name!r} is missing", if_missing)
    refuse = refuse_impossible if meaning in _OF_FOLLOW_UP else refuse_rows
    refuse(frame, values < 0, f"The {meaning} {name!r} is negative", remedy, values)
    refuse(frame, np.isinf(values), f"The {meaning} {name!r} is infinite", remedy)


def _is_fractional(values: Array) -> Mask:
    return np.abs(values - np.rint(values)) > 1e-6 * values


class Reader:
    """This reads the columns that the options name, and collects in `findings` what it meets on the way."""

    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        self.frame = frame
        self.options = options
        self.findings = Findings(rows_read=len(frame))
        self.names = {option: find_column(frame, name, f"{option}=") for option, name in options.columns.items()}
        self.units_a_year = UNITS_A_YEAR[options.time_unit or "years"]
        check_cutoff(frame, self.names, self.findings.surprises)

        dated: list[str] = [option for option in ("diagnosis", "exit", "birth") if option in self.names]
        if "entry" in self.names and self._entry_is_dated():
            dated.append("entry")
        moments = read_dates(frame, [self.names[option] for option in dated], options.date_format)
        as_written = dict(zip(dated, moments, strict=True))
        self.dates = place_in_periods(frame, as_written, self.names, self.findings.surprises)
        for option, dates in self.dates.items():
            unknowns.check_dates(self.names[option], dates, options.life_table is not None, self.findings.surprises)
            self.findings.note_range(option, dates.values, dates.in_days)

    def _entry_is_dated(self) -> bool:
        """Tell whether the column of entry holds dates, or else times since diagnosis."""
        entry = self.frame[self.names["entry"]]
        if entry.dtype.kind in "mM" or "exit" not in self.names:
            return bool(entry.dtype.kind == "M")
        if entry.dtype.kind not in "iuf":
            return True
        if self.options.time_unit is not None or not entry.count():
            return False
        are_day_counts = counts_days(self.options.date_format) and (entry.min() < 0 or entry.max() > OLDEST)
        are_calendar_years = entry.min() > 1750
        return bool(are_day_counts or are_calendar_years)

    def numbers(self, option: str, meaning: str) -> Array | None:
        """Read the non-negative numbers of an option's column, if it was given."""
        name = self.names.get(option)
        return None if name is None else non_negative(self.frame, name, meaning, self.findings.changes)

    def duration(self, option: str, meaning: str, event: Array | None = None) -> Array | None:
        """Read years since diagnosis from an option's column of dates or of times, if it was given."""
        if option in self.dates:
            return self._years_to_date(option)
        return self._years_from_times(option, meaning, event) if option in self.names else None

    def follow_up_time(self, event: Array | None = None) -> Array:
        """Read the years from diagnosis to exit."""
        time = self.duration("exit" if "exit" in self.names else "time", "time", event)
        assert time is not None
        return time

    def _years_to_date(self, option: str) -> Array:
        if "diagnosis" not in self.dates:
            raise DataError(f"{option}= holds dates, so diagnosis= must name the date of diagnosis.")
        years = self.dates[option].years_since(self.dates["diagnosis"])
        if not self.dates[option].in_days:  # Single precision holds a decimal year to about an hour.
            is_single = any(self.frame[self.names[own]].dtype == np.float32 for own in (option, "diagnosis"))
            years = on_their_grid(years, 1.3e-4 if is_single else 1e-12)
        if option == "entry":
            return np.maximum(years, 0.0)
        problem = f"The exit {self.names[option]!r} is before the diagnosis {self.names['diagnosis']!r}"
        remedy = "Correct or remove those rows. If day and month are swapped, give date_format=."
        refuse_impossible(self.frame, years < 0, problem, remedy, self.frame[self.names[option]])
        return years

    def _years_from_times(self, option: str, meaning: str, event: Array | None) -> Array:
        name = self.names[option]
        source = self.frame
        units_a_year = self.units_a_year
        if source[name].dtype.kind == "m":
            source = source.copy(deep=False)
            source[name] = source[name] / pd.Timedelta(days=1)
            units_a_year = DAYS_A_YEAR
        times = non_negative(source, name, meaning, self.findings.changes)
        if "id" not in self.names:  # Rows split at 99 months would look like a code.
            unknowns.check_numbers(self.frame, name, times, event, self.findings.surprises)
        if units_a_year > 1 and times.max(initial=0) > OLDEST * units_a_year:
            problem = f"{name!r} is over {OLDEST:g} years"
            remedy = "Check time_unit=. If it is a code for unknown, fill in those rows or remove them."
            refuse_impossible(self.frame, times > OLDEST * units_a_year, problem, remedy, times)
        if self.options.time_is == "completed":
            times = self._middles_of_units(option, times)
        return on_their_grid(times if units_a_year == 1 else times / units_a_year)

    def _middles_of_units(self, option: str, times: Array) -> Array:
        """Add half a unit to times that were rounded down. An entry at 0, or one that is not whole, is exact."""
        if option != "time":
            return times if _is_fractional(times).any() else times + 0.5 * (times > 0)
        name = self.names[option]
        remedy = "time_is='completed' is for whole days, months or years: give those, with their time_unit=."
        refuse_rows(self.frame, _is_fractional(times), f"{name!r} is not a whole number", remedy, times)
        what = Note("completed_time", "had half a unit added to {name!r}, which was rounded down", name=name)
        self.findings.changes[what] += len(times)
        return np.rint(times) + 0.5

    def age(self) -> Array | None:
        """Read the age at diagnosis in years, if it was given: from a date of birth, an age group or a number."""
        if "birth" in self.dates:
            return self._age_from_birth()
        if "age" not in self.names:
            return None
        name = self.names["age"]
        middles = group_middles(self.frame, name, self.options.life_table is not None)
        if middles is None:
            return self._age_from_numbers(name)
        what = Note(
            "age_groups", "had an age group in {name!r}, read as its middle (75-79 as 77.5, 85+ as 87.5)", name=name
        )
        self.findings.surprises[what] += len(middles)
        refuse_impossible(self.frame, middles > OLDEST, f"The age {name!r} is over {OLDEST:g}", "Give years.", middles)
        return middles

    def _age_from_birth(self) -> Array:
        age = age_at(self.dates["diagnosis"], self.dates["birth"])
        births = self.frame[self.names["birth"]]
        subject = f"The birth {self.names['birth']!r}"
        remedy = "Correct those rows. Two-digit years up to 68 are read as 20xx: write all four."
        refuse_impossible(self.frame, age < 0, f"{subject} is after the diagnosis", remedy, births)
        refuse_impossible(self.frame, age > OLDEST, f"{subject} is over {OLDEST:g} years before it", remedy, births)
        return age

    def _age_from_numbers(self, name: str) -> Array:
        ages = non_negative(self.frame, name, "age", self.findings.changes)
        refuse_age_group_codes(name, ages)
        unknowns.check_numbers(self.frame, name, ages, None, self.findings.surprises)
        sample = ages[sample_rows(len(ages), 500)]
        in_steps_of_five = len(sample) >= 50 and not (sample % 5).any() and len(np.unique(sample)) > 5
        if in_steps_of_five and self.options.life_table is not None:
            what = Note(
                "ages_in_steps",
                "had {name!r} in steps of 5, read as exact: add 2.5 if these begin age groups",
                name=name,
            )
            self.findings.surprises[what] += len(ages)
        if ages.max(initial=0) > OLDEST:
            are_days = np.median(ages) > 1500
            remedy = "These look like days: divide by 365.25." if are_days else "Give years; recode marks such as 999."
            refuse_impossible(self.frame, ages > OLDEST, f"The age {name!r} is over {OLDEST:g}", remedy, ages)
        self.frame = self.frame.copy(deep=False)
        forget_spelling(self.frame, name)
        if self.frame[name].dtype.kind not in "iuf":
            self.frame[name] = ages  # A formula that names it then sees numbers too.
        return ages + 0.5 if self.options.age_is == "completed" else ages

    def rates(self, event: Array, age: Array | None) -> tuple[Array | None, Array | None]:
        """Read the rates, and mark with 1 the censored who have none. The likelihood needs only those of the deaths."""
        if "rate" not in self.names:
            return None, None
        name = self.names["rate"]
        rate = as_numbers(self.frame, name, self.findings.changes)
        if not rate.size or 0 < rate.min() <= rate.max() < np.inf:
            return rate, None
        is_censored = event == 0
        zero_means_unrated = is_censored.any() and rate.any() and np.array_equal(rate == 0, is_censored)
        is_unrated = is_censored if zero_means_unrated else is_censored & np.isnan(rate)
        what = Note("unrated", "censored with no rate in {name!r}, which fits do not need", name=name)
        self.findings.changes[what] += int(is_unrated.sum())
        rate = np.where(is_unrated, 0.0, rate)
        _require_non_negative(self.frame, name, "rate", rate)
        if age is not None and rate.any():
            what = Note(
                "rate_of_zero",
                "with a death after 45 and a rate of 0 in {name!r}, which no population has: check the join",
                name=name,
            )
            self.findings.surprises[what] += int(np.count_nonzero((rate == 0) & ~is_censored & (age > 45)))
        return rate, is_unrated.astype(float) if is_unrated.any() else None

    def patients(self) -> Patients:
        """Read every column that the options name."""
        status = self.names["event"]
        event, self.findings.status_codes = read_status(self.frame, status, self.options.dead)
        self.findings.statuses = count_statuses(self.frame[status], event, self.options.dead is None)
        time = self.follow_up_time(event)
        age = self.age()
        if age is not None:
            self.findings.note_range("age", age)
        if "birth" in self.dates and not matching_columns(self.frame, "age"):
            self.frame = self.frame.assign(age=age)
        year = self.dates["diagnosis"].years() if "diagnosis" in self.dates else None
        time, entry = merge_near_ties(time, self.duration("entry", "entry time"))
        weights = self.numbers("weights", "weight")
        if weights is not None and self.frame[self.names["weights"]].dtype.kind not in "biu":
            self.findings.fractional_weights = int(np.count_nonzero(_is_fractional(weights)))
        rate, unrated = self.rates(event, age)
        cumhaz = self.numbers("cumhaz", "cumulative hazard")
        patients = Patients(self.frame, time, event, entry, weights, rate, cumhaz, age=age, year=year, unrated=unrated)
        if self.options.resolution is not None:
            patients = replace(patients, resolution=read_resolution(self.frame, self.options.resolution, event))
        if self.options.life_table is not None:
            self._require_possible_ages_at_exit(patients)
            stratum = match_strata(self.options.life_table, self.frame, self.options, self.findings)
            patients = replace(patients, stratum=stratum)
        return patients

    def _require_possible_ages_at_exit(self, patients: Patients) -> None:
        assert patients.age is not None
        if patients.age.max(initial=0) + patients.time.max(initial=0) <= OLDEST:
            return
        is_too_old = patients.age + patients.time > OLDEST
        name = self.names.get("time", self.names.get("exit"))
        problem = f"{name!r} takes patients past age {OLDEST:g}"
        if "time" not in self.names:
            refuse_impossible(self.frame, is_too_old, problem, "Correct those dates.", self.frame[name])
            return
        # Leaving these rows out would hide a wrong unit in all the others.
        unit = self.options.time_unit or "years"
        remedy = f"Times were read as {unit}: set time_unit= to 'days' or 'months' if that is what they are."
        refuse_rows(self.frame, is_too_old, problem, remedy, self.frame[name])


def read_every_row(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    """Read, cut and join the follow-up of a frame with one row a patient, refusing any row that is at fault."""
    reader = Reader(frame, options)
    patients = reader.patients()
    findings = reader.findings
    findings.longest = float(patients.time.max(initial=0))
    is_in_years = options.time_unit or "exit" in options.columns or findings.longest <= OLDEST
    if patients.rate is not None and is_in_years:
        findings.rates = RateSums.of(patients)  # Before any cut, as the rates are those at exit.
    patients = cut_follow_up(patients, reader.dates.get("diagnosis"), options, findings)
    count_unusual_cases(patients.frame, findings.changes)
    if options.life_table is not None:
        patients = join(options.life_table, patients, findings)
    return patients, findings


def follow_up(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    """Turn a frame with one row a patient into checked follow-up. Also return what was found in its rows."""
    return read_usable_rows(read_every_row, frame, options)
