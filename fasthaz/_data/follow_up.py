"""From a frame and the user's options to checked follow-up. Every check on single rows is here."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fasthaz._data.cells import Changes, as_numbers
from fasthaz._data.columns import fail_rows, find_column, matching_columns, refuse_rows
from fasthaz._data.dates import DAYS_A_YEAR, Moments, period_bounds, read_dates
from fasthaz._data.patients import Patients
from fasthaz._data.status import count_statuses, read_status
from fasthaz._errors import DataError
from fasthaz._parts import Array, weighted_sum

if TYPE_CHECKING:
    from fasthaz._life_tables.table import LifeTable

UNITS_A_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_A_YEAR}
OLDEST = 130.0


@dataclass(frozen=True)
class Options:
    """`Cohort`'s arguments. `columns` holds those that name a column, where given."""

    columns: dict[str, Any]
    dead: Any
    time_unit: str | None
    date_format: str | None
    age_is: str
    life_table: "LifeTable | None"
    match: dict[str, Any]
    recode: dict[str, Any]
    max_time: float | None
    period: Any
    zero_time: str


@dataclass
class Findings:
    """What was met on the way, for the checks and the counts that concern the cohort as a whole."""

    changes: Changes = field(default_factory=Counter)  # Asked for, or harmless.
    surprises: Changes = field(default_factory=Counter)  # These also raise a warning.
    status_codes: set[str] = field(default_factory=set)
    statuses: Counter[tuple[str, bool]] = field(default_factory=Counter)  # Rows by label, and by whether it is death.
    sex_codes: set[str] = field(default_factory=set)
    rows_read: int = 0
    longest: float = 0.0  # Before any cut.
    uncut: Array = field(default_factory=lambda: np.zeros(2))  # Deaths and expected deaths, given rates, before a cut.

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.changes + other.changes,
            self.surprises + other.surprises,
            self.status_codes | other.status_codes,
            self.statuses + other.statuses,
            self.sex_codes | other.sex_codes,
            self.rows_read + other.rows_read,
            max(self.longest, other.longest),
            self.uncut + other.uncut,
        )


def non_negative(frame: pd.DataFrame, name: Any, meaning: str, changes: Changes) -> Array:
    values = as_numbers(frame, name, changes)
    if values.size and not (values.min() >= 0 and values.max() < np.inf):
        remedy = "Correct those rows, or remove them."
        refuse_rows(frame, np.isnan(values), f"The {meaning} {name!r} is missing", remedy)
        refuse_rows(frame, values < 0, f"The {meaning} {name!r} is negative", remedy, values)
        fail_rows(frame, np.isinf(values), f"The {meaning} {name!r} is infinite", remedy)
    return values


class _Reader:
    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        self.frame, self.options, self.findings = frame, options, Findings(rows_read=len(frame))
        self.names = {option: find_column(frame, name, f"{option}=") for option, name in options.columns.items()}
        dated: list[str] = [option for option in ("diagnosis", "exit", "birth") if option in self.names]
        if "entry" in self.names and ("exit" in self.names or frame[self.names["entry"]].dtype.kind == "M"):
            entry = frame[self.names["entry"]]
            dated += ["entry"] * bool(
                entry.dtype.kind not in "iuf" or (entry.min() > 1750 and options.time_unit is None)
            )
        moments = read_dates(frame, [self.names[option] for option in dated], options.date_format)
        self.dates: dict[str, Moments] = dict(zip(dated, moments, strict=True))
        for option in ("diagnosis", "exit", "birth"):
            own, other = self.dates.get(option), self.dates.get("exit" if option == "diagnosis" else "diagnosis")
            if own and other and own.whole_years and not other.whole_years:
                note = (
                    f"had only a year in {self.names[option]!r}, read as 1 January (add 0.5 for the middle of the year)"
                )
                self.findings.surprises[note] += len(frame)
        self.units = UNITS_A_YEAR[options.time_unit or "years"]

    def numbers(self, option: str, meaning: str) -> Array | None:
        return (
            non_negative(self.frame, self.names[option], meaning, self.findings.changes)
            if option in self.names
            else None
        )

    def duration(self, option: str, meaning: str) -> Array | None:
        """Years from diagnosis, from a column of dates or of times."""
        if option in self.dates:
            if "diagnosis" not in self.dates:
                raise DataError(f"{option}= holds dates, so diagnosis= must name the date of diagnosis.")
            years = self.dates[option].years_since(self.dates["diagnosis"])
            if option == "entry":
                return np.maximum(years, 0.0)
            problem = f"The exit {self.names[option]!r} is before the diagnosis {self.names['diagnosis']!r}"
            remedy = "Correct or remove those rows. If day and month are swapped, give date_format=."
            refuse_rows(self.frame, years < 0, problem, remedy, self.frame[self.names[option]])
            return years
        if option in self.names and self.frame[self.names[option]].dtype.kind == "m":
            days = self.frame[self.names[option]] / pd.Timedelta(days=1)
            return non_negative(days.to_frame(), days.name, meaning, self.findings.changes) / DAYS_A_YEAR
        values = self.numbers(option, meaning)
        return values if values is None or self.units == 1 else values / self.units

    def age(self) -> Array | None:
        if "birth" in self.dates:
            age = self.dates["diagnosis"].years_since(self.dates["birth"])
            problem, remedy = (
                f"The birth {self.names['birth']!r} is",
                "Correct those rows. Two-digit years up to 68 are read as 20xx: write all four.",
            )
            births = self.frame[self.names["birth"]]
            refuse_rows(self.frame, age < 0, f"{problem} after the diagnosis", remedy, births)
            refuse_rows(self.frame, age > OLDEST, f"{problem} over {OLDEST:g} years before it", remedy, births)
            return age
        given = self.numbers("age", "age")
        if given is None:
            return None
        days = np.median(given) > 1500 if given.max(initial=0) > OLDEST else False
        remedy = "These look like days: divide by 365.25." if days else "Give years; recode marks such as 999."
        refuse_rows(self.frame, given > OLDEST, f"The age {self.names['age']!r} is over {OLDEST:g}", remedy, given)
        if self.frame[self.names["age"]].dtype.kind not in "iuf":
            self.frame = self.frame.copy(deep=False)
            self.frame[self.names["age"]] = given
        return given + 0.5 if self.options.age_is == "completed" else given

    def patients(self) -> Patients:
        time = self.duration("exit" if "exit" in self.names else "time", "time")
        assert time is not None
        event, self.findings.status_codes = read_status(self.frame, self.names["event"], self.options.dead)
        if self.options.dead is not None:
            self.findings.statuses = count_statuses(self.frame[self.names["event"]], event)
        age, year = self.age(), self.dates["diagnosis"].years() if "diagnosis" in self.dates else None
        if "birth" in self.dates and not matching_columns(self.frame, "age"):
            self.frame = self.frame.assign(age=age)
        entry, weights = self.duration("entry", "entry time"), self.numbers("weights", "weight")
        rate, cumhaz = self.numbers("rate", "rate"), self.numbers("cumhaz", "cumulative hazard")
        patients = Patients(self.frame, time, event, entry, weights, rate, cumhaz, age=age, year=year)
        if self.options.life_table is not None:
            from fasthaz._life_tables.matching import match_strata

            _require_lifelike(patients, self.names, self.options.time_unit)
            patients = replace(patients, stratum=match_strata(self.frame, self.options, self.findings))
        return patients

    def window(self) -> tuple[Array, Array]:
        """When the calendar window opens and closes, in years from each diagnosis."""
        diagnosis = self.dates["diagnosis"]
        # A decimal year marks an instant, and a day ends at the instant when the next begins.
        start, end = (Moments(day.values + (not diagnosis.in_days), True) for day in period_bounds(self.options.period))
        return start.years_since(diagnosis), end.years_since(diagnosis)


def _require_lifelike(patients: Patients, names: dict[str, Any], unit: str | None) -> None:
    assert patients.age is not None
    if patients.age.max(initial=0) + patients.time.max(initial=0) <= OLDEST:
        return
    remedy = f"Times were read as {unit or 'years'}: set time_unit= to 'days' or 'months' if that is what they are."
    name, remedy = (names["time"], remedy) if "time" in names else (names["exit"], "Correct those dates.")
    too_old = patients.age + patients.time > OLDEST
    refuse_rows(patients.frame, too_old, f"{name!r} takes patients past age {OLDEST:g}", remedy, patients.frame[name])


def _leave_out(patients: Patients, keep: Any, reasons: list[tuple[Any, Changes, str]]) -> Patients:
    for mask, counts, reason in reasons:
        counts[f"left out: {reason}"] += int(np.count_nonzero(mask & keep))
        keep &= ~mask
    return patients if keep.all() else patients.take(keep)


def follow_up(frame: pd.DataFrame, options: Options) -> tuple[Patients, Findings]:
    reader = _Reader(frame, options)
    patients, findings = reader.patients(), reader.findings
    time, event, entry = patients.time, patients.event, patients.entry
    findings.longest = float(time.max(initial=0))
    reasons: list[tuple[Any, Changes, str]] = []
    if patients.weights is not None:
        reasons.append((patients.weights == 0, findings.changes, "weight 0"))
    if time.size and time.min() == 0:
        sudden = (time == 0) & (event > 0)
        if options.zero_time == "half":
            unit = "month" if options.time_unit == "months" else "day"
            in_years = options.time_unit is not None or findings.longest <= OLDEST  # Undeclared days stay days.
            time = np.where(sudden, 0.5 / (12 if unit == "month" else DAYS_A_YEAR if in_years else 1), time)
            note = f"with a death at time zero, given half a {unit} (zero_time='drop' leaves such rows out)"
            findings.surprises[note] += int(sudden.sum())
        else:
            reasons.append((sudden, findings.surprises, "death at time zero"))
        reasons.append((time == 0, findings.surprises, "censored at time zero"))
    if entry is not None:
        reasons.append((entry >= time, findings.surprises, "follow-up ends at or before entry"))

    limits: list[tuple[Any, str]] = [] if options.max_time is None else [(options.max_time, "max_time")]
    if options.period is not None:
        opens, closes = reader.window()
        entry = np.maximum(opens, 0.0 if entry is None else entry)
        # A death on the day of diagnosis belongs to the window that holds that day.
        closes = np.where((patients.time == 0) & (closes == 0), time, closes)
        reasons.append(
            (
                (entry >= np.minimum(time, closes)) | (patients.time == 0) & (opens == 0),
                findings.changes,
                "no follow-up in the period",
            )
        )
        limits.append((closes, "the end of the period"))
    if options.max_time is not None and entry is not None:
        reasons.append((entry >= options.max_time, findings.changes, "entry at or after max_time"))
    if limits and patients.rate is not None:
        findings.uncut = np.array([weighted_sum(event, patients.weights), patients.expected_deaths()])
    gone = np.logical_or.reduce([mask for mask, _, _ in reasons]) if reasons else np.False_
    for limit, name in limits:
        cut = (time > limit) & ~gone
        if patients.cumhaz is not None:
            remedy = "Cut the follow-up before computing cumhaz, or give a life table in place of rate= and cumhaz=."
            refuse_rows(frame, cut, f"cumhaz= covers follow-up past {name}", remedy)
        findings.changes[f"censored at {name}"] += int(np.count_nonzero(cut))
        time, event = np.where(cut, limit, time), np.where(cut, 0.0, event)
    if patients.cumhaz is not None and options.period is not None:
        raise DataError("cumhaz= covers follow-up outside the period. Give a life table in its place.")

    patients = replace(patients, time=time, event=event, entry=entry if entry is not None and entry.any() else None)
    if reasons:
        patients = _leave_out(patients, np.ones(len(patients), bool), reasons)
    if options.period is not None and patients.entry is not None:
        note = "entered late: they count in fits and in Pohar-Perme, but a model's averages are of the others"
        findings.changes[note] += int(np.count_nonzero(patients.entry))
    if options.life_table is not None:
        patients = options.life_table._join(patients, findings.changes, findings.surprises)
    return patients, findings
