"""The unit of time within which a death is known to lie."""

import numbers
from collections.abc import Hashable

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import DAYS_A_YEAR
from fasthaz._errors import DataError, listing
from fasthaz._files.cells import as_numbers
from fasthaz._files.changes import Changes
from fasthaz._files.columns import find_column, matching_columns, refuse_rows
from fasthaz._parts import Array

YEARS_IN_UNIT = {"day": 1 / DAYS_A_YEAR, "week": 7 / DAYS_A_YEAR, "month": 1 / 12, "quarter": 1 / 4, "year": 1.0}
_COARSEST = 5.0  # Years. A larger number was almost surely meant as days or months.


def checked_resolution(given: object) -> float | str:
    """Return the argument of `Cohort` as a number of years, or as the name of a column.

    A unit's name always means the unit, since many files also have a column called "year".
    """
    if isinstance(given, str):
        unit = given.strip().casefold().removesuffix("s")
        return YEARS_IN_UNIT.get(unit, given)
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 < float(given) <= _COARSEST:
        raise DataError(
            f"resolution={given!r} is not valid. Give one of {listing(YEARS_IN_UNIT)}, a number of years above 0 and "
            f"up to {_COARSEST:g}, or the name of a column of such numbers."
        )
    return float(given)


def read_resolution(frame: pd.DataFrame, resolution: float | str, event: Array) -> Array:
    """Return each row's resolution in years. It is 0 for a death whose time is exact."""
    if not isinstance(resolution, str):
        return np.full(len(frame), resolution)
    if not matching_columns(frame, resolution):
        raise DataError(
            f"resolution={resolution!r} is neither a unit of time nor a column. Give one of {listing(YEARS_IN_UNIT)}, "
            "a number of years, or the name of a column of such numbers."
        )
    name: Hashable = find_column(frame, resolution, "resolution=")
    years = as_numbers(frame, name, Changes())
    valid = (years >= 0) & (years <= _COARSEST)
    remedy = f"Give each death's resolution in years, from 0 (exact) to {_COARSEST:g}. A month is 1/12."
    refuse_rows(frame, ~valid & (event > 0), f"The resolution {name!r} is missing or out of range", remedy, years)
    return np.where(valid, years, 0.0)


def describe_resolution(years: float) -> str:
    """Name a resolution, as in "a month" or "0.2 years"."""
    for unit, length in YEARS_IN_UNIT.items():
        if abs(years / length - 1) < 1e-6:
            return f"a {unit}"
    return f"{years:.4g} years"
