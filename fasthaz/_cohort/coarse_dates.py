"""Dates of which only the week, month, quarter or year is known."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import Moments
from fasthaz._files.cells import Changes
from fasthaz._files.columns import sample_rows
from fasthaz._parts import Array

_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


def _last_days(days: Array, period: str) -> Array:
    """The last day of the period that each day begins. A day that begins none has been made exact by the user."""
    if period not in _MONTHS:
        return days + 6
    month = days.astype(np.int64).astype("M8[D]").astype("M8[M]")
    begins = (month.astype("M8[D]").astype(float) == days) & (month.astype(np.int64) % _MONTHS[period] == 0)
    return np.where(begins, (month + _MONTHS[period]).astype("M8[D]").astype(float) - 1, days)


def _looks_like(dates: Moments) -> str | None:
    """The year or the month, if the dates seem to hold no more than that."""
    if not dates.in_days:
        return "year" if dates.whole_years else None
    some = np.unique(dates.values[sample_rows(len(dates.values), 500)])
    return next((unit for unit in ("year", "month") if len(some) > 3 and (_last_days(some, unit) > some).all()), None)


def place_in_periods(
    frame: pd.DataFrame, dates: Mapping[str, Moments], names: Mapping[str, Hashable], surprises: Changes
) -> dict[str, Moments]:
    """Move each date that its file declares coarse to the middle of the days that it may be. Warn of the others."""
    declared = frame.attrs.get("date_periods", {})
    first = {option: own.values for option, own in dates.items() if own.in_days}
    coarse = [option for option in first if names[option] in declared]
    looks = {option: _looks_like(own) for option, own in dates.items() if option not in coarse}
    for option, unit in looks.items():
        other = "exit" if option == "diagnosis" else "diagnosis"
        matters = option != "entry" and (unit == "year" or (unit == "month" and option != "birth"))
        if matters and other in dates and looks.get(other) not in (unit, "year"):
            start = "1 January (add 0.5 for the middle of the year)"
            start = start if not dates[option].in_days else "its first day (the middle would be nearer the truth)"
            surprises[f"had only a {unit} in {names[option]!r}, read as {start}"] += len(frame)
    if not coarse:
        return dict(dates)
    last = first | {option: _last_days(first[option], declared[names[option]]) for option in coarse}
    for option in coarse:
        note = f"had only a {declared[names[option]]} in {names[option]!r}, read as its middle"
        surprises[note] += int(np.count_nonzero(last[option] > first[option]))
    shares: dict[str, Array | float] = dict.fromkeys(coarse, 0.5)
    for earlier, later in (("diagnosis", "exit"), ("birth", "diagnosis")):
        if earlier in first and later in first:
            last[earlier] = np.clip(last[later], first[earlier], last[earlier])
            first[later] = np.clip(first[earlier], first[later], last[later])
            # Two ordered days in one span lie, on average, at its thirds.
            shared = (first[earlier] == first[later]) & (last[earlier] == last[later])
            for option, share in ((earlier, 1 / 3), (later, 2 / 3)):
                shares[option] = np.where(shared, share, shares.get(option, 0.5))
    placed = {
        option: first[option] + np.floor(shares[option] * (last[option] - first[option]) + 0.5) for option in coarse
    }
    return {**dates, **{option: Moments(days, in_days=True) for option, days in placed.items()}}
