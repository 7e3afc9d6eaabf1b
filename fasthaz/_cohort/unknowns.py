"""Find the codes that registries write for an unknown time, age or date. They pile up where real values are scarce."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import Moments
from fasthaz._cohort.impossible import refuse_impossible
from fasthaz._errors import DataError
from fasthaz._files.changes import Changes
from fasthaz._files.columns import sample_rows
from fasthaz._notes import Note
from fasthaz._parts import Array

_CODES = np.array([99, 99.9, 777, 888, 997, 998, 999, 999.9, 7777, 8888, 9997, 9998, 9999, 88888, 99998, 99999, 999999])
# The days from which programs count, and those that stand for "not yet".
_PLACEHOLDERS = ["1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1960-01-01", "1970-01-01", "2099-01-01"]
_DAYS = np.array([*_PLACEHOLDERS, "2099-09-09", "2099-12-31", "2100-01-01", "2199-12-31"], "M8[D]").astype(float)


def _heaps(values: Array, codes: Array, reach: Array) -> list[tuple[float, int]]:
    """Find the codes that far outnumber all other values within `reach` of them. Give each with the number of those."""
    sample = np.sort(values[sample_rows(len(values))])

    def count_within(distance: Array | float) -> Array:
        up_to = np.searchsorted(sample, codes + distance, "right")
        return np.subtract(up_to, np.searchsorted(sample, codes - distance))

    counts = count_within(1e-4)
    is_within_reach = np.abs(codes[:, None] - codes) <= reach[:, None]
    neighbours = count_within(reach) - is_within_reach @ counts
    is_heap = (counts >= np.where(codes == 99, 5, 3)) & (counts > 3 * neighbours)
    # Among other times, a heap must also be larger than their usual ties, as repeated rows make.
    usual_tie = len(sample) / (1 + np.count_nonzero(np.diff(sample)))
    is_heap &= (codes == 99) | (codes >= 0.99 * sample.max(initial=0)) | (counts > 2 * usual_tie)
    return list(zip(codes[is_heap].tolist(), neighbours[is_heap].tolist(), strict=True))


def check_numbers(frame: pd.DataFrame, name: Hashable, values: Array, event: Array | None, surprises: Changes) -> None:
    """Refuse a heap of times or ages at a code of three digits or more. 99 may be real, so it only warns."""
    largest = float(values.max(initial=0))
    if largest < 99:
        return
    heaps = _heaps(values, _CODES, 0.05 * _CODES)
    largest_may_be_code = largest > 100 and largest in _CODES and len(values) >= 20
    if largest_may_be_code and 0 < values[values < largest].max(initial=0) < largest / 3:
        heaps.append((largest, 0))
    for code, neighbours in reversed(heaps):
        rows = np.abs(values - code) < 1e-4
        if code == largest and neighbours and event is not None and not event[rows].any():
            continue  # The study closed at that time.
        if code > 100:
            problem = f"{name!r} is {code:g}, which looks like a code for unknown,"
            refuse_impossible(frame, rows, problem, "Fill in those rows, or remove them.")
        what = Note(
            "heap_at_code",
            "had {name} {number:g}, far more than the values near it: remove them if it means unknown",
            name=str(name),
            number=code,
        )
        surprises[what] += int(rows.sum())


def check_dates(name: Hashable, dates: Moments, for_rates: bool, surprises: Changes) -> None:
    """Count the rows in any heap at a date that programs write for an unknown one."""
    if not dates.in_days:
        return
    for day, _ in _heaps(dates.values, _DAYS, np.full(len(_DAYS), 400.0)):
        if day == 0 and for_rates and not dates.values.any():
            raise DataError(
                f"Every date in {name!r} is 1 January 1970, as when years are taken for dates. Give the years."
            )
        what = Note(
            "heap_at_date",
            "had {name} {date}, which often stands for an unknown date: check them",
            name=str(name),
            date=str(np.datetime64(int(day), "D")),
        )
        surprises[what] += int(np.count_nonzero(dates.values == day))
