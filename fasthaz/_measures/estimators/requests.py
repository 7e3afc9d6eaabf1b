"""The times that an estimator is asked for: how many there may be, and when one equals a time in the data."""

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, require_within_limit
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._parts import Array

ROUND_OFF = 3e-7  # Relative: a few roundings in single precision, which is Stata's default type.
_MOST_ROWS = 5_000_000
_MOST_PASSES, _MOST_VISITS = 100_000, 5_000_000_000


def require_few_rows(times: int, groups: int) -> None:
    require_within_limit({"times": times, "group(s)": groups}, "Ask for fewer times or groups.", _MOST_ROWS)


def require_few_passes(times: int, groups: int, rows: int, option: str = "times") -> None:
    """For an estimator that visits every patient again for each time."""
    if times > (most := min(_MOST_PASSES // groups, _MOST_VISITS // rows)):
        raise DataError(
            f"{times:,} {option} are over {most:,}, the limit for {rows:,} rows in {groups:,} group(s). "
            f"Ask for fewer {option} or groups."
        )


def checked_breaks(given: Times) -> Array:
    breaks = checked_times(given, "breaks")
    if len(breaks) < 2 or (np.diff(breaks) <= 0).any():
        raise DataError("breaks= must be two or more increasing times, such as [0, 1, 2, 5].")
    return breaks


def as_in_the_data(times: Array, patients: Patients) -> Array:
    """`times`, each moved to the latest exit or entry that is within round-off of it, if there is one."""
    known = np.sort(np.append(patients.time, patients.start))
    near = known[np.maximum(np.searchsorted(known, times * (1 + ROUND_OFF), "right") - 1, 0)]
    return np.where(np.abs(near - times) <= ROUND_OFF * times, near, times)
