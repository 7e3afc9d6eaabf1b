"""Check a cohort as a whole for units that were mixed up. Each would otherwise give a wrong answer in silence."""

import numpy as np

from fasthaz._cohort.dates import DAYS_A_YEAR, OLDEST
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.columns import describe_rows
from fasthaz._notes import Count, Note, Personal
from fasthaz._parts import Parts

LARGEST_RATE = 10.0  # Raw tables reach 6 at the oldest ages.
_LOWEST_YEARLY_RATE = 0.003  # Every population has a higher rate than this after 60.


def _highest_rate_and_age(patients: Patients) -> list[float]:
    return [0.0 if column is None else column.max(initial=0) for column in (patients.rate, patients.age)]


def _rows_above(parts: Parts[Patients], attribute: str, bound: float) -> str:
    """Name the rows, in the first partition that has any, whose time or rate is above a bound."""

    def in_one(patients: Patients) -> str:
        values = getattr(patients, attribute)
        return describe_rows(patients.frame, values > bound, values) if (values > bound).any() else ""

    return next(filter(None, parts.gather(in_one)), "no row")


def _is_in_another_unit(max_time: float, time_unit: str | None) -> bool:
    """Tell whether a horizon looks like a number of months or of days."""
    is_months = max_time % 12 == 0 and (max_time > 24 or time_unit == "months")
    whole_years = round(max_time / 365)
    is_days = max_time >= 365 and whole_years * 365 <= max_time <= whole_years * 366
    return is_months or is_days or (time_unit in ("months", "days") and max_time > 50)


def check_options(options: Options, findings: Findings) -> list[Note]:
    """Return a warning for each option that seems to mean something other than what it does."""
    notes = []
    max_time = options.max_time
    if (
        max_time is not None
        and findings.longest < max_time < np.inf
        and _is_in_another_unit(max_time, options.time_unit)
    ):
        notes.append(
            Note(
                "max_time_not_in_years",
                "max_time={max_time:g} censors nobody: it is in years, whatever time_unit= is, and the longest "
                "follow-up is {longest} years.",
                max_time=max_time,
                longest=Personal(f"{findings.longest:.3g}"),
            )
        )
    if findings.fractional_weights:
        notes.append(
            Note(
                "fractional_weights",
                "The weight {name!r} is not whole in {rows}. weights= counts patients, and standard errors take it so. "
                "For sampling or inverse-probability weights, give the column to fit as sampling_weights= instead.",
                name=options.columns["weights"],
                rows=Count(findings.fractional_weights, "row"),
            )
        )
    if findings.sex_codes == {"1"}:
        notes.append(
            Note(
                "only_sex_1",
                "Every patient has sex 1, which was read as male. If it means female, say so with recode=.",
            )
        )
    return notes


def _has_parts_of_days(patients: Patients) -> bool:
    """Tell whether any time is neither a whole day nor half of one."""
    return bool((np.sin(2 * np.pi * patients.time * DAYS_A_YEAR) ** 2 > 1e-9).any())


def _check_days(parts: Parts[Patients], options: Options, longest: float, size: float, expected: float) -> list[Note]:
    """Look for years that were declared to be days."""
    time = options.columns.get("time")
    if time is None or options.time_unit != "days" or longest >= 30 / DAYS_A_YEAR:
        return []
    if expected > 0 and (size >= 20 or any(parts.gather(_has_parts_of_days))):
        raise DataError(
            f"{time!r} was declared in days, but is under 30 in all {size:,.0f} rows. These look like years: set "
            "time_unit='years'."
        )
    if size < 20:
        return []
    return [
        Note(
            "days_look_like_years",
            "{name!r} was declared in days, and no patient is followed for 30. Check time_unit=.",
            name=time,
        )
    ]


def _check_rates(parts: Parts[Patients], name: str, may_be_daily: bool) -> list[Note]:
    """Look for rates that are per 1,000, or per day."""
    highest_rate, oldest = np.max(parts.gather(_highest_rate_and_age), axis=0)
    if highest_rate > LARGEST_RATE:
        raise DataError(
            f"The rate {name!r} is over {LARGEST_RATE:g} in {_rows_above(parts, 'rate', LARGEST_RATE)}. Rates are "
            "deaths per person-year: divide by 1,000 or 100,000 if they are per that many."
        )
    if not may_be_daily or not 0 < highest_rate < _LOWEST_YEARLY_RATE:
        return []
    if oldest > 60:
        raise DataError(
            f"The rate {name!r} is under {_LOWEST_YEARLY_RATE} at every age, in {_rows_above(parts, 'rate', 0)}. These "
            "look like rates per day: multiply by 365.25."
        )
    if oldest > 0:
        return []  # The ages are known, so the comparison with real populations decides.
    return [
        Note(
            "rates_look_daily",
            "The rate {name!r} is under {bound} in every row. Unless the patients are all young, these are rates per "
            "day: multiply them by 365.25, since rates are per person-year whatever the unit of time.",
            name=name,
            bound=_LOWEST_YEARLY_RATE,
        )
    ]


def _check_expected_deaths(
    parts: Parts[Patients], options: Options, longest: float, deaths: float, expected: float
) -> list[Note]:
    """Look for more expected deaths than there were deaths, as when times in months are read as years."""
    time = options.columns.get("time")
    rate = options.columns.get("rate")
    may_be_in_days = time is not None and rate is not None and options.time_unit is None
    is_in_days = may_be_in_days and longest > OLDEST
    shortfall = Note(
        "fewer_deaths_than_expected",
        "The population rates predict {expected:,.0f} deaths, and only {deaths} occurred",
        expected=expected,
        deaths=Count(deaths),
    )
    if expected > 3 * deaths + 10 * expected**0.5:
        if is_in_days or (may_be_in_days and expected > 6 * deaths):
            raise DataError(
                f"{shortfall}. {time!r} was read as years, and reaches {longest:.4g}; it is over 1 in "
                f"{_rows_above(parts, 'time', 1)}. Set time_unit='days' or 'months' if it is not in years, and give "
                "rates per person-year."
            )
        return [
            Note(
                shortfall.code,
                "{shortfall}. Check time_unit=, dead=, and that the rates are per person-year.",
                shortfall=shortfall,
            )
        ]
    if is_in_days:
        return [
            Note(
                "time_in_unit_of_rate",
                "{time!r} reaches {longest}, so it is taken to be in the unit of {rate!r}, as the results are.",
                time=str(time),
                longest=Personal(f"{longest:,.0f}"),
                rate=str(rate),
            )
        ]
    is_exact = options.life_table is not None or "cumhaz" in options.columns  # Rates at exit alone predict too many.
    if is_exact and expected > deaths + 4 * expected**0.5:
        return [
            Note(
                shortfall.code,
                "{shortfall}, so the excess hazard is negative. Check time_unit=, dead= and the life table.",
                shortfall=shortfall,
            )
        ]
    return []


def check_units(
    parts: Parts[Patients], options: Options, longest: float, size: float, deaths: float, expected: float
) -> list[Note]:
    """Refuse units that cannot be right, and return warnings where they are merely doubtful."""
    notes = _check_days(parts, options, longest, size, expected)
    if "rate" in options.columns:
        times_are_days = options.time_unit is None and longest > OLDEST
        notes += _check_rates(parts, options.columns["rate"], expected < deaths / 500 and not times_are_days)
    return notes + _check_expected_deaths(parts, options, longest, deaths, expected)
