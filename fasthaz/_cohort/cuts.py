"""Cut follow-up to what is analysed: deaths at time zero, a horizon, and the window of a period or hybrid analysis."""

from dataclasses import replace

import numpy as np

from fasthaz._cohort.dates import DAYS_A_YEAR, OLDEST, Moments, period_bounds
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.changes import Changes, left_out
from fasthaz._files.columns import refuse_rows
from fasthaz._files.registry_items import is_registry_export, known_only_from_death
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask, weighted_sum

_ROUND_OFF = 1e-9  # Years. It must not censor a death that falls exactly at a cut.


class _Exclusions:
    """The rows that are to be left out. Each is counted under the first reason that applies to it."""

    def __init__(self, size: int) -> None:
        self.rows: Mask = np.zeros(size, bool)

    def add(self, rows: Mask, counts: Changes, reason: Note) -> None:
        counts[left_out(reason)] += int(np.count_nonzero(rows & ~self.rows))
        self.rows |= rows


def _place_deaths_at_zero(patients: Patients, options: Options, findings: Findings, hint: str) -> Patients:
    """Give each death at time zero a little follow-up."""
    time = patients.time
    at_zero = (time == 0) & (patients.event > 0)
    if patients.resolution is not None:
        # Such a death lies in (0, δ/2], which is an interval of half the width around δ/4.
        is_rounded = at_zero & (patients.resolution > 0)
        time = np.where(is_rounded, patients.resolution / 4, time)
        patients = replace(patients, resolution=np.where(is_rounded, patients.resolution / 2, patients.resolution))
        what = Note(
            "death_at_zero",
            "with a death at time zero, taken to lie in the first half unit of resolution={hint}",
            hint=hint,
        )
        findings.surprises[what] += int(is_rounded.sum())
        at_zero &= ~is_rounded
    unit = "month" if options.time_unit == "months" else "day"
    units_a_year = 12 if unit == "month" else DAYS_A_YEAR
    if options.time_unit is None and findings.longest > OLDEST:
        units_a_year = 1  # The times are undeclared days, and stay days.
    what = Note(
        "death_at_zero",
        "with a death at time zero, given half a {unit} (zero_time='drop' leaves such rows out{hint})",
        unit=unit,
        hint=hint,
    )
    findings.surprises[what] += int(at_zero.sum())
    return replace(patients, time=np.where(at_zero, 0.5 / units_a_year, time))


def _settle_zero_times(patients: Patients, options: Options, findings: Findings, excluded: _Exclusions) -> Patients:
    """Deal with the rows that have no follow-up, as `zero_time=` says."""
    if options.zero_time == "drop" and is_registry_export(patients.frame.columns):
        # Completed months would give these half a month.
        reason = Note("known_only_from_death", "known only from an autopsy or death certificate")
        excluded.add(known_only_from_death(patients.frame), findings.changes, reason)
    if not len(patients) or patients.time.min() > 0:
        return patients
    died_at_zero = (patients.time == 0) & (patients.event > 0)
    hint = "; if times were rounded down, give time_is='completed'" if "time" in options.columns else ""
    if options.zero_time == "half":
        patients = _place_deaths_at_zero(patients, options, findings, hint)
    else:
        excluded.add(died_at_zero, findings.surprises, Note("death_at_zero", "death at time zero{hint}", hint=hint))
    reason = Note("censored_at_zero", "censored at time zero{hint}", hint="" if died_at_zero.any() else hint)
    excluded.add(patients.time == 0, findings.surprises, reason)
    return patients


def window_in_years(options: Options) -> tuple[float, float]:
    """Return the decimal years at which the calendar window opens and closes."""
    start, end = (float(Moments(day.values + 1, True).years()[0]) for day in period_bounds(options.period))
    return start, end


def first_year_followed_whole(options: Options) -> float:
    """Return the decimal year from which a hybrid analysis follows patients from their diagnosis.

    It lies as far before the window's start as the window's end lies after the end of registration. So the recent
    patients span as many years of diagnosis as the window has years of follow-up (Brenner and Rachet, 2004).
    """
    assert options.registered_to is not None
    start, end = window_in_years(options)
    return start - max(end - (options.registered_to + 1), 0)


def _window(diagnosis: Moments, options: Options) -> tuple[Array, Array, Mask]:
    """Return when the calendar window opens and closes for each patient, in years from their diagnosis.

    Also mark the patients for whom a hybrid analysis has opened it early.
    """
    # A decimal year marks an instant, and a day ends at the instant when the next begins.
    shift = 0 if diagnosis.in_days else 1
    opens, closes = (Moments(day.values + shift, True).years_since(diagnosis) for day in period_bounds(options.period))
    if options.registered_to is None:
        return opens, closes, np.zeros(len(opens), bool)
    is_recent = (opens >= 0) & (diagnosis.years() >= first_year_followed_whole(options) - _ROUND_OFF)
    return np.where(is_recent, -1.0, opens), closes, is_recent


def _censor_at(patients: Patients, end: Array | float, name: str, is_kept: Mask, changes: Changes) -> Patients:
    is_cut = (patients.time > end + _ROUND_OFF) & is_kept
    if patients.cumhaz is not None:
        remedy = "Cut the follow-up before computing cumhaz, or give a life table in place of rate= and cumhaz=."
        refuse_rows(patients.frame, is_cut, f"cumhaz= covers follow-up past {name}", remedy)
    changes[Note("censored_at_cut", "censored at {end}", end=name)] += int(np.count_nonzero(is_cut))
    return replace(patients, time=np.minimum(patients.time, end), event=np.where(is_cut, 0.0, patients.event))


def _count_entries(patients: Patients, is_recent: Mask, options: Options, changes: Changes) -> None:
    """Count those who enter a period or hybrid analysis late, and those whom the hybrid one follows from the start."""
    if options.registered_to is not None:
        what = Note(
            "hybrid",
            "followed from a diagnosis before the period, as a hybrid analysis does from {year:.6g} when registration "
            "ends in {last_year}",
            year=first_year_followed_whole(options),
            last_year=options.registered_to,
        )
        changes[what] += int(is_recent.sum())
    what = Note(
        "entered_late",
        "entered late: they count in fits and in Pohar-Perme, but a model's averages are of any others",
    )
    changes[what] += int(np.count_nonzero(patients.start))


def cut_follow_up(patients: Patients, diagnosis: Moments | None, options: Options, findings: Findings) -> Patients:
    """Cut each row to the follow-up that is analysed, and leave out and count the rows that have none."""
    excluded = _Exclusions(len(patients))
    written_time = patients.time
    deaths_read = np.count_nonzero(patients.event)
    if patients.weights is not None:
        excluded.add(patients.weights == 0, findings.changes, Note("no_weight", "weight 0"))
    patients = _settle_zero_times(patients, options, findings, excluded)
    if patients.entry is not None:
        reason = Note("ends_before_entry", "follow-up ends at or before entry")
        excluded.add(patients.entry >= patients.time, findings.surprises, reason)

    ends: dict[str, Array | float] = {} if options.max_time is None else {"max_time": options.max_time}
    if patients.rate is not None and (ends or options.period is not None or patients.unrated is not None):
        expected_at_least = replace(patients, unrated=None).expected_deaths()
        findings.uncut = np.array([weighted_sum(patients.event, patients.weights), expected_at_least])
    is_recent = None
    if options.period is not None:
        assert diagnosis is not None
        opens, closes, is_recent = _window(diagnosis, options)
        patients = replace(patients, entry=np.maximum(opens, patients.start))
        # A death on the day of diagnosis belongs to the window that holds that day.
        closes = np.where((written_time == 0) & (closes == 0), patients.time, closes)
        is_outside = (patients.start >= np.minimum(patients.time, closes)) | ((written_time == 0) & (opens == 0))
        excluded.add(is_outside, findings.changes, Note("outside_period", "no follow-up in the period"))
        ends["the end of the period"] = closes
    if options.max_time is not None and patients.entry is not None:
        reason = Note("enters_after_max_time", "entry at or after max_time")
        excluded.add(patients.entry >= options.max_time, findings.changes, reason)

    is_kept = ~excluded.rows
    for name, end in ends.items():
        patients = _censor_at(patients, end, name, is_kept, findings.changes)
    if patients.cumhaz is not None and options.period is not None:
        raise DataError("cumhaz= covers follow-up outside the period. Give a life table in its place.")
    if patients.entry is not None and not patients.entry.any():
        patients = replace(patients, entry=None)
    if not is_kept.all():
        patients = patients.take(is_kept)
    if is_recent is not None:
        _count_entries(patients, is_recent & is_kept, options, findings.changes)
    findings.deaths_not_counted = int(deaths_read - np.count_nonzero(patients.event))
    return patients
