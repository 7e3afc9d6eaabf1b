"""From a frame and the user's options to checked follow-up. Every check on single rows is here."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort import unknowns
from fasthaz._cohort.ages import age_at, group_middles
from fasthaz._cohort.coarse_dates import place_in_periods
from fasthaz._cohort.dates import DAYS_A_YEAR, Moments, counts_days, period_bounds, read_dates
from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.join import join
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.registry_files import check_cutoff, incomplete
from fasthaz._cohort.resolution import read_resolution
from fasthaz._cohort.status import count_statuses, read_status
from fasthaz._cohort.strata import match_strata
from fasthaz._cohort.ties import on_their_grid, tied
from fasthaz._errors import FILL_OR_DROP, DataError
from fasthaz._files.cells import Changes, as_numbers
from fasthaz._files.columns import fail_rows, find_column, matching_columns, refuse_rows, sample_rows
from fasthaz._parts import Array, Mask, weighted_sum

UNITS_A_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_A_YEAR}
OLDEST = 130.0


def non_negative(frame: pd.DataFrame, name: Hashable, meaning: str, changes: Changes) -> Array:
    return _checked(frame, name, meaning, as_numbers(frame, name, changes))


def _not_whole(values: Array) -> Mask:
    return np.abs(values - np.rint(values)) > 1e-6 * values


def _checked(frame: pd.DataFrame, name: Hashable, meaning: str, values: Array) -> Array:
    if values.size and not (values.min() >= 0 and values.max() < np.inf):
        remedy = "Correct those rows, or remove them."
        if_missing = FILL_OR_DROP if meaning in ("time", "age") else remedy
        refuse_rows(frame, np.isnan(values), f"The {meaning} {name!r} is missing", if_missing)
        refuse_rows(frame, values < 0, f"The {meaning} {name!r} is negative", remedy, values)
        fail_rows(frame, np.isinf(values), f"The {meaning} {name!r} is infinite", remedy)
    return values


class Reader:
    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        self.frame, self.options, self.findings = frame, options, Findings(rows_read=len(frame))
        if options.missing == "drop":
            self.frame = frame = frame[~incomplete(frame, options, self.findings.changes)]
        self.names = {option: find_column(frame, name, f"{option}=") for option, name in options.columns.items()}
        check_cutoff(frame, self.names, self.findings.surprises)
        dated: list[str] = [option for option in ("diagnosis", "exit", "birth") if option in self.names]
        dated += ["entry"] * ("entry" in self.names and self._entry_is_dated())
        moments = read_dates(frame, [self.names[option] for option in dated], options.date_format)
        as_read = dict(zip(dated, moments, strict=True))
        self.dates = place_in_periods(frame, as_read, self.names, self.findings.surprises)
        for option, dates in self.dates.items():
            unknowns.check_dates(self.names[option], dates, options.life_table is not None, self.findings.surprises)
            self.findings.note_range(option, dates.values, dates.in_days)
        self.units = UNITS_A_YEAR[options.time_unit or "years"]

    def _entry_is_dated(self) -> bool:
        entry = self.frame[self.names["entry"]]
        if entry.dtype.kind in "mM" or "exit" not in self.names:
            return bool(entry.dtype.kind == "M")
        if entry.dtype.kind not in "iuf":
            return True
        if self.options.time_unit is not None or not entry.count():
            return False
        beyond_years = counts_days(self.options.date_format) and (entry.min() < 0 or entry.max() > OLDEST)
        return bool(beyond_years or entry.min() > 1750)

    def numbers(self, option: str, meaning: str) -> Array | None:
        name = self.names.get(option)
        return None if name is None else non_negative(self.frame, name, meaning, self.findings.changes)

    def duration(self, option: str, meaning: str, event: Array | None = None) -> Array | None:
        """Years from diagnosis, from a column of dates or of times."""
        if option in self.dates:
            if "diagnosis" not in self.dates:
                raise DataError(f"{option}= holds dates, so diagnosis= must name the date of diagnosis.")
            years = self.dates[option].years_since(self.dates["diagnosis"])
            if not self.dates[option].in_days:  # Single precision holds a decimal year to about an hour.
                single = any(self.frame[self.names[own]].dtype == np.float32 for own in (option, "diagnosis"))
                years = on_their_grid(years, 1.3e-4 if single else 1e-12)
            if option == "entry":
                return np.maximum(years, 0.0)
            problem = f"The exit {self.names[option]!r} is before the diagnosis {self.names['diagnosis']!r}"
            remedy = "Correct or remove those rows. If day and month are swapped, give date_format=."
            refuse_rows(self.frame, years < 0, problem, remedy, self.frame[self.names[option]])
            return years
        if option not in self.names:
            return None
        frame, name, units = self.frame, self.names[option], self.units
        if frame[name].dtype.kind == "m":
            frame, units = (frame[name] / pd.Timedelta(days=1)).to_frame(), DAYS_A_YEAR
        values = non_negative(frame, name, meaning, self.findings.changes)
        if "id" not in self.names:  # Rows split at 99 months would look like a code.
            unknowns.check_numbers(self.frame, name, values, event, self.findings.surprises)
        if units > 1 and values.max(initial=0) > OLDEST * units:
            remedy = "Check time_unit=. If it is a code for unknown, fill in those rows or remove them."
            fail_rows(self.frame, values > OLDEST * units, f"{name!r} is over {OLDEST:g} years", remedy, values)
        if self.options.time_is == "completed":
            remedy = "time_is='completed' is for whole days, months or years: give those, with their time_unit=."
            if option == "time":
                refuse_rows(self.frame, _not_whole(values), f"{name!r} is not a whole number", remedy, values)
                self.findings.changes[f"had half a unit added to {name!r}, which was rounded down"] += len(values)
                values = np.rint(values) + 0.5
            elif not _not_whole(values).any():
                values = values + 0.5 * (values > 0)
        return on_their_grid(values if units == 1 else values / units)

    def age(self) -> Array | None:
        if "birth" in self.dates:
            age = age_at(self.dates["diagnosis"], self.dates["birth"])
            problem = f"The birth {self.names['birth']!r} is"
            remedy = "Correct those rows. Two-digit years up to 68 are read as 20xx: write all four."
            births = self.frame[self.names["birth"]]
            refuse_rows(self.frame, age < 0, f"{problem} after the diagnosis", remedy, births)
            refuse_rows(self.frame, age > OLDEST, f"{problem} over {OLDEST:g} years before it", remedy, births)
            return age
        if "age" not in self.names:
            return None
        name, for_rates, surprises = self.names["age"], self.options.life_table is not None, self.findings.surprises
        if (middles := group_middles(self.frame, name, for_rates)) is not None:
            surprises[f"had an age group in {name!r}, read as its middle (75-79 as 77.5, 85+ as 87.5)"] += len(middles)
            refuse_rows(self.frame, middles > OLDEST, f"The age {name!r} is over {OLDEST:g}", "Give years.", middles)
            return middles
        given = non_negative(self.frame, name, "age", self.findings.changes)
        unknowns.check_numbers(self.frame, name, given, None, surprises)
        some = given[sample_rows(len(given), 500)]
        if for_rates and len(some) >= 50 and not (some % 5).any() and len(np.unique(some)) > 5:
            surprises[f"had {name!r} in steps of 5, read as exact: add 2.5 if these begin age groups"] += len(given)
        days = np.median(given) > 1500 if given.max(initial=0) > OLDEST else False
        remedy = "These look like days: divide by 365.25." if days else "Give years; recode marks such as 999."
        refuse_rows(self.frame, given > OLDEST, f"The age {name!r} is over {OLDEST:g}", remedy, given)
        if self.frame[name].dtype.kind not in "iuf":
            self.frame = self.frame.copy(deep=False)
            self.frame[name] = given
        return given + 0.5 if self.options.age_is == "completed" else given

    def rates(self, event: Array, age: Array | None) -> tuple[Array | None, Array | None]:
        """The rates, and the censored for whom they are not given. The likelihood needs only those of the deaths."""
        if "rate" not in self.names:
            return None, None
        name = self.names["rate"]
        rate = as_numbers(self.frame, name, self.findings.changes)
        if not rate.size or 0 < rate.min() <= rate.max() < np.inf:
            return rate, None
        censored = event == 0
        zeroed = censored.any() and rate.any() and np.array_equal(rate == 0, censored)
        unrated = censored if zeroed else censored & np.isnan(rate)
        self.findings.changes[f"censored with no rate in {name!r}, which fits do not need"] += int(unrated.sum())
        rate = _checked(self.frame, name, "rate", np.where(unrated, 0.0, rate))
        if age is not None and rate.any():
            note = f"with a death after 45 and a rate of 0 in {name!r}, which no population has: check the join"
            self.findings.surprises[note] += int(np.count_nonzero((rate == 0) & ~censored & (age > 45)))
        return rate, unrated.astype(float) if unrated.any() else None

    def patients(self) -> Patients:
        status, dead = self.names["event"], self.options.dead
        event, self.findings.status_codes = read_status(self.frame, status, dead)
        self.findings.statuses = count_statuses(self.frame[status], event, dead is None)
        time = self.duration("exit" if "exit" in self.names else "time", "time", event)
        assert time is not None
        age, year = self.age(), self.dates["diagnosis"].years() if "diagnosis" in self.dates else None
        if "birth" in self.dates and not matching_columns(self.frame, "age"):
            self.frame = self.frame.assign(age=age)
        entry, weights = self.duration("entry", "entry time"), self.numbers("weights", "weight")
        if weights is not None and self.frame[self.names["weights"]].dtype.kind not in "biu":
            self.findings.fractional_weights = int(np.count_nonzero(_not_whole(weights)))
        if age is not None:
            self.findings.note_range("age", age)
        (time, entry), (rate, unrated) = tied(time, entry), self.rates(event, age)
        cumhaz = self.numbers("cumhaz", "cumulative hazard")
        patients = Patients(self.frame, time, event, entry, weights, rate, cumhaz, age=age, year=year, unrated=unrated)
        if self.options.resolution is not None:
            patients = replace(patients, resolution=read_resolution(self.frame, self.options.resolution, event))
        if (table := self.options.life_table) is not None:
            _require_lifelike(patients, self.names, self.options.time_unit)
            patients = replace(patients, stratum=match_strata(table, self.frame, self.options, self.findings))
        return patients

    def window(self) -> tuple[Array, Array]:
        """When the calendar window opens and closes, in years from each diagnosis."""
        diagnosis = self.dates["diagnosis"]
        # A decimal year marks an instant, and a day ends at the instant when the next begins.
        start, end = (Moments(day.values + (not diagnosis.in_days), True) for day in period_bounds(self.options.period))
        return start.years_since(diagnosis), end.years_since(diagnosis)


def _require_lifelike(patients: Patients, names: dict[str, str], unit: str | None) -> None:
    assert patients.age is not None
    if patients.age.max(initial=0) + patients.time.max(initial=0) <= OLDEST:
        return
    remedy = f"Times were read as {unit or 'years'}: set time_unit= to 'days' or 'months' if that is what they are."
    name, remedy = (names["time"], remedy) if "time" in names else (names["exit"], "Correct those dates.")
    too_old = patients.age + patients.time > OLDEST
    refuse_rows(patients.frame, too_old, f"{name!r} takes patients past age {OLDEST:g}", remedy, patients.frame[name])


def follow_up(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    reader = Reader(frame, options)
    patients, findings = reader.patients(), reader.findings
    time, event, entry = patients.time, patients.event, patients.entry
    findings.longest = float(time.max(initial=0))
    if patients.rate is not None and (options.time_unit or "exit" in options.columns or findings.longest <= OLDEST):
        findings.rates = RateSums.of(patients)  # Before any cut, as the rates are those at exit.
    reasons: list[tuple[Mask, Changes, str]] = []
    if patients.weights is not None:
        reasons.append((patients.weights == 0, findings.changes, "weight 0"))
    if time.size and time.min() == 0:
        sudden = (time == 0) & (event > 0)
        hint = "; if times were rounded down, give time_is='completed'" * ("time" in options.columns)
        if options.zero_time == "half" and patients.resolution is not None:
            # Such a death lies in (0, δ/2], which is an interval of half the width around δ/4.
            rounded = sudden & (patients.resolution > 0)
            time = np.where(rounded, patients.resolution / 4, time)
            patients = replace(patients, resolution=np.where(rounded, patients.resolution / 2, patients.resolution))
            note = f"with a death at time zero, taken to lie in the first half unit of resolution={hint}"
            findings.surprises[note] += int(rounded.sum())
            sudden &= ~rounded
        if options.zero_time == "half":
            unit = "month" if options.time_unit == "months" else "day"
            in_years = options.time_unit is not None or findings.longest <= OLDEST  # Undeclared days stay days.
            time = np.where(sudden, 0.5 / (12 if unit == "month" else DAYS_A_YEAR if in_years else 1), time)
            note = f"with a death at time zero, given half a {unit} (zero_time='drop' leaves such rows out{hint})"
            findings.surprises[note] += int(sudden.sum())
        else:
            reasons.append((sudden, findings.surprises, f"death at time zero{hint}"))
        reasons.append((time == 0, findings.surprises, "censored at time zero" + hint * (not sudden.any())))
    if entry is not None:
        reasons.append((entry >= time, findings.surprises, "follow-up ends at or before entry"))

    limits: list[tuple[Array | float, str]] = [] if options.max_time is None else [(options.max_time, "max_time")]
    if options.period is not None:
        opens, closes = reader.window()
        entry = np.maximum(opens, 0.0 if entry is None else entry)
        # A death on the day of diagnosis belongs to the window that holds that day.
        closes = np.where((patients.time == 0) & (closes == 0), time, closes)
        outside = (entry >= np.minimum(time, closes)) | (patients.time == 0) & (opens == 0)
        reasons.append((outside, findings.changes, "no follow-up in the period"))
        limits.append((closes, "the end of the period"))
    if options.max_time is not None and entry is not None:
        reasons.append((entry >= options.max_time, findings.changes, "entry at or after max_time"))
    if patients.rate is not None and (limits or patients.unrated is not None):
        at_least = replace(patients, unrated=None).expected_deaths()
        findings.uncut = np.array([weighted_sum(event, patients.weights), at_least])
    gone = np.logical_or.reduce([mask for mask, _, _ in reasons]) if reasons else np.False_
    for limit, name in limits:
        cut = (time > limit + 1e-9) & ~gone  # Round-off must not censor a death at the limit.
        if patients.cumhaz is not None:
            remedy = "Cut the follow-up before computing cumhaz, or give a life table in place of rate= and cumhaz=."
            refuse_rows(patients.frame, cut, f"cumhaz= covers follow-up past {name}", remedy)
        findings.changes[f"censored at {name}"] += int(np.count_nonzero(cut))
        time, event = np.minimum(time, limit), np.where(cut, 0.0, event)
    if patients.cumhaz is not None and options.period is not None:
        raise DataError("cumhaz= covers follow-up outside the period. Give a life table in its place.")

    patients = replace(patients, time=time, event=event, entry=entry if entry is not None and entry.any() else None)
    keep = np.ones(len(patients), bool)
    for mask, counts, reason in reasons:
        counts[f"left out: {reason}"] += int(np.count_nonzero(mask & keep))
        keep &= ~mask
    patients = patients if keep.all() else patients.take(keep)
    if options.period is not None and patients.entry is not None:
        note = "entered late: they count in fits and in Pohar-Perme, but a model's averages are of the others"
        findings.changes[note] += int(np.count_nonzero(patients.entry))
    if options.life_table is not None:
        patients = join(options.life_table, patients, findings)
    return patients, findings
