"""Checks on a cohort as a whole, for units that were mixed up. Each would otherwise give a wrong answer in silence."""

import numpy as np

from fasthaz._cohort.dates import DAYS_A_YEAR
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import OLDEST
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, counted
from fasthaz._files.columns import describe_rows
from fasthaz._parts import Parts

LARGEST_RATE = 10.0  # Raw tables reach 6 at the oldest ages.


def _peaks(patients: Patients) -> list[float]:
    return [0.0 if column is None else column.max(initial=0) for column in (patients.rate, patients.age)]


def _highest(patients: Patients, attribute: str, above: float) -> str:
    values = getattr(patients, attribute)
    return describe_rows(patients.frame, values > above, values) if (values > above).any() else ""


def check_options(options: Options, findings: Findings) -> list[str]:
    """Warnings of options that seem to mean something other than what they do."""
    notes, limit, unit = [], options.max_time, options.time_unit
    if limit is not None and findings.longest < limit < np.inf:
        as_months = limit % 12 == 0 and (limit > 24 or unit == "months")
        as_days = limit >= 365 and round(limit / 365) * 365 <= limit <= round(limit / 365) * 366
        if as_months or as_days or (unit in ("months", "days") and limit > 50):
            notes.append(
                f"max_time={limit:g} censors nobody: it is in years, whatever time_unit= is, and the longest follow-up "
                f"is {findings.longest:.3g} years."
            )
    if findings.fractional_weights:
        notes.append(
            f"The weight {options.columns['weights']!r} is not whole in {counted(findings.fractional_weights, 'row')}. "
            "weights= counts patients, and standard errors take it so. For sampling or inverse-probability weights, "
            "give the column to fit as sampling_weights= instead."
        )
    if findings.sex_codes == {"1"}:
        notes.append("Every patient has sex 1, which was read as male. If it means female, say so with recode=.")
    return notes


def check_units(
    parts: Parts[Patients], options: Options, longest: float, size: float, deaths: float, expected: float
) -> list[str]:
    """Raise where the units cannot be right, and return warnings where they are merely doubtful."""
    highest_rate, oldest = np.max(parts.gather(_peaks), axis=0)
    time, rate, unit = options.columns.get("time"), options.columns.get("rate"), options.time_unit
    notes = []

    def rows(attribute: str, above: float) -> str:
        return next(filter(None, parts.gather(_highest, attribute, above)), "no row")

    if time is not None and unit == "days" and longest < 30 / DAYS_A_YEAR:
        fractional = parts.total(lambda piece: int((np.sin(2 * np.pi * piece.time * DAYS_A_YEAR) ** 2 > 1e-9).sum()))
        if expected > 0 and (size >= 20 or fractional):
            raise DataError(
                f"{time!r} was declared in days, but is under 30 in all {size:,.0f} rows. These look like years: set "
                "time_unit='years'."
            )
        if size >= 20:
            notes.append(f"{time!r} was declared in days, and no patient is followed for 30. Check time_unit=.")
    if rate is not None and highest_rate > LARGEST_RATE:
        raise DataError(
            f"The rate {rate!r} is over {LARGEST_RATE:g} in {rows('rate', LARGEST_RATE)}. Rates are deaths per "
            "person-year: divide by 1,000 or 100,000 if they are per that many."
        )
    in_days = unit is None and longest > OLDEST
    too_low = 0 < highest_rate < 0.003 and expected < deaths / 500 and not in_days
    if rate is not None and too_low and not 0 < oldest <= 60:  # With ages, the check against real populations speaks.
        if oldest > 60:
            raise DataError(
                f"The rate {rate!r} is under 0.003 at every age, in {rows('rate', 0)}. These look like rates per day: "
                "multiply by 365.25."
            )
        notes.append(
            f"The rate {rate!r} is under 0.003 in every row. Unless the patients are all young, these are rates per "
            "day: multiply them by 365.25, since rates are per person-year whatever the unit of time."
        )
    if (rate is not None or options.life_table is not None) and expected > 3 * deaths + 10 * expected**0.5:
        problem = f"The population rates predict {expected:,.0f} deaths, and only {deaths:,.0f} occurred."
        if rate is not None and time is not None and unit is None and (in_days or expected > 6 * deaths):
            raise DataError(
                f"{problem} {time!r} was read as years, and reaches {longest:.4g}; it is over 1 in {rows('time', 1)}. "
                "Set time_unit='days' or 'months' if it is not in years, and give rates per person-year."
            )
        notes.append(f"{problem} Check time_unit=, dead=, and that the rates are per person-year.")
    elif in_days and time is not None and rate is not None:
        notes.append(
            f"{time!r} reaches {longest:,.0f}, so it is taken to be in the unit of {rate!r}, as the results are."
        )
    elif expected > deaths + 4 * expected**0.5 and (options.life_table is not None or "cumhaz" in options.columns):
        notes.append(
            f"The population rates predict {expected:,.0f} deaths, and only {deaths:,.0f} occurred, so the excess "
            "hazard is negative. Check time_unit=, dead= and the life table."
        )
    return notes
