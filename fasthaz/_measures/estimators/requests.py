"""Check the times at which an estimate is requested, and limit how many there may be."""

from dataclasses import dataclass

import numpy as np

from fasthaz._errors import DataError, require_within_limit
from fasthaz._measures.intervals import Times, checked_times, normal_quantile, with_condition
from fasthaz._notes import Count, Note
from fasthaz._parts import Array

# Two times are equal if they differ by this fraction: a few roundings in single precision, Stata's default type.
ROUND_OFF = 3e-7
_MAX_RESULT_ROWS = 5_000_000
_MAX_PASSES = 100_000
_MAX_ROW_VISITS = 5_000_000_000


@dataclass(frozen=True)
class Request:
    """The times at which a curve is wanted, the time from which it starts, and its confidence level."""

    times: Array
    start: float
    level: float

    @classmethod
    def of(cls, times: Times, given: float | None, level: float) -> "Request":
        """Check an estimator's arguments of these names."""
        times = checked_times(times)
        start = 0.0 if given is None else float(with_condition(times, given)[0])
        normal_quantile(level)
        return cls(times, start, level)


def require_few_rows(times: int, groups: int) -> None:
    """Refuse a request whose result would be too large to hold."""
    require_within_limit({"times": times, "group(s)": groups}, "Ask for fewer times or groups.", _MAX_RESULT_ROWS)


def require_few_passes(times: int, groups: int, rows: int, option: str = "times") -> None:
    """Refuse a request that would take too long in an estimator that visits every patient again for each time."""
    max_times = min(_MAX_PASSES // groups, _MAX_ROW_VISITS // rows)
    if times > max_times:
        raise DataError(
            Note(
                "too_many_times",
                "{times:,} {option} are over {max_times:,}, the limit for {rows} in {groups:,} group(s). "
                "Ask for fewer {option} or groups.",
                times=times,
                option=option,
                max_times=max_times,
                rows=Count(rows, "row"),
                groups=groups,
            )
        )


def checked_breaks(given: Times) -> Array:
    """Return the ends of some intervals as an array, or refuse them and name the first one at fault."""
    breaks = checked_times(given, "breaks")
    rule = "breaks= must be two or more increasing times, such as [0, 1, 2, 5]"
    if len(breaks) < 2:
        raise DataError(f"{rule}. Give the start of the first interval as well as the end of each.")
    out_of_order = np.flatnonzero(breaks[1:] <= breaks[:-1] * (1 + 2 * ROUND_OFF))
    if out_of_order.size:
        k = out_of_order[0]
        raise DataError(f"{rule}, but break {k + 2} is {breaks[k + 1]:g}, and the one before it is {breaks[k]:g}.")
    return breaks
