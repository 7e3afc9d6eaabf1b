"""Place dates of which only the week, month, quarter or year is known."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import Moments
from fasthaz._files.changes import Changes
from fasthaz._files.columns import sample_rows
from fasthaz._notes import Note
from fasthaz._parts import Array

_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


def _last_days(days: Array, period: str) -> Array:
    """Return the last day of the period that each day begins. A day that begins none was made exact by the user."""
    if period == "week":
        return days + 6
    month = days.astype(np.int64).astype("M8[D]").astype("M8[M]")
    begins_period = (month.astype("M8[D]").astype(float) == days) & (month.astype(np.int64) % _MONTHS[period] == 0)
    return np.where(begins_period, (month + _MONTHS[period]).astype("M8[D]").astype(float) - 1, days)


def _apparent_unit(dates: Moments) -> str | None:
    """Return "year" or "month" if the dates seem to hold no more than that."""
    if not dates.in_days:
        return "year" if dates.whole_years else None
    sample = np.unique(dates.values[sample_rows(len(dates.values), 500)])
    for unit in ("year", "month"):
        if len(sample) > 3 and (_last_days(sample, unit) > sample).all():
            return unit
    return None


def _count_undeclared(
    dates: Mapping[str, Moments], declared: Collection[str], names: Mapping[str, Hashable], surprises: Changes
) -> None:
    """Count the dates that seem coarser than the other end of their interval, which their first day would bias."""
    units = {option: _apparent_unit(own) for option, own in dates.items() if option not in declared}
    for option, unit in units.items():
        other_end = "exit" if option == "diagnosis" else "diagnosis"
        matters = option != "entry" and (unit == "year" or (unit == "month" and option != "birth"))
        if not matters or other_end not in dates or units.get(other_end) in (unit, "year"):
            continue
        if dates[option].in_days:
            reading = "its first day (the middle would be nearer the truth)"
        else:
            reading = "1 January (add 0.5 for the middle of the year)"
        what = Note(
            "coarse_date",
            "had only a {unit} in {name!r}, read as {reading}",
            unit=str(unit),
            name=str(names[option]),
            reading=reading,
        )
        surprises[what] += len(dates[option].values)


def place_in_periods(
    frame: pd.DataFrame, dates: Mapping[str, Moments], names: Mapping[str, Hashable], surprises: Changes
) -> dict[str, Moments]:
    """Move each date that its file declares coarse to the middle of the days that it may be. Warn of the others."""
    periods = frame.attrs.get("date_periods", {})
    first = {option: own.values for option, own in dates.items() if own.in_days}
    coarse = {option: periods[names[option]] for option in first if names[option] in periods}
    _count_undeclared(dates, coarse, names, surprises)
    if not coarse:
        return dict(dates)

    last = dict(first)
    for option, unit in coarse.items():
        last[option] = _last_days(first[option], unit)
        what = Note(
            "coarse_date", "had only a {unit} in {name!r}, read as its middle", unit=unit, name=str(names[option])
        )
        surprises[what] += int(np.count_nonzero(last[option] > first[option]))
    shares: dict[str, Array | float] = dict.fromkeys(first, 0.5)
    for earlier, later in (("diagnosis", "exit"), ("birth", "diagnosis")):
        if earlier in first and later in first:
            last[earlier] = np.clip(last[later], first[earlier], last[earlier])
            first[later] = np.clip(first[earlier], first[later], last[later])
            # Two ordered days in one span lie, on average, at its thirds.
            share_a_span = (first[earlier] == first[later]) & (last[earlier] == last[later])
            shares[earlier] = np.where(share_a_span, 1 / 3, shares[earlier])
            shares[later] = np.where(share_a_span, 2 / 3, shares[later])
    placed = dict(dates)
    for option in coarse:
        days_in = np.floor(shares[option] * (last[option] - first[option]) + 0.5)
        placed[option] = Moments(first[option] + days_in, in_days=True)
    return placed
