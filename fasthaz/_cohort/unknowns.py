"""Find the codes that registries write for an unknown time, age or date. They pile up where real values are scarce."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import Moments
from fasthaz._errors import DataError
from fasthaz._files.cells import Changes
from fasthaz._files.columns import fail_rows, sample_rows
from fasthaz._parts import Array

_CODES = np.array([99, 99.9, 777, 888, 997, 998, 999, 999.9, 7777, 8888, 9997, 9998, 9999, 88888, 99998, 99999, 999999])
# The days from which programs count, and those that stand for "not yet".
_PLACEHOLDERS = ["1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1960-01-01", "1970-01-01", "2099-01-01"]
_DAYS = np.array([*_PLACEHOLDERS, "2099-09-09", "2099-12-31", "2100-01-01", "2199-12-31"], "M8[D]").astype(float)


def _heaps(values: Array, codes: Array, reach: Array) -> list[tuple[float, int]]:
    """The codes that far outnumber all other values within `reach` of them, with the number of those."""
    some = np.sort(values[sample_rows(len(values))])

    def within(distance: Array | float) -> Array:
        return np.subtract(np.searchsorted(some, codes + distance, "right"), np.searchsorted(some, codes - distance))

    counts = within(1e-4)
    near = within(reach) - (np.abs(codes[:, None] - codes) <= reach[:, None]) @ counts
    heaped = (counts >= np.where(codes == 99, 5, 3)) & (counts > 3 * near)
    # Among other times, a heap must also be larger than their usual ties, as repeated rows make.
    usual = len(some) / (1 + np.count_nonzero(np.diff(some)))
    heaped &= (codes == 99) | (codes >= 0.99 * some.max(initial=0)) | (counts > 2 * usual)
    return list(zip(codes[heaped].tolist(), near[heaped].tolist(), strict=True))


def check_numbers(frame: pd.DataFrame, name: Hashable, values: Array, event: Array | None, surprises: Changes) -> None:
    """Refuse a code of three digits or more. 99 may be a real age or time, so it only warns."""
    if (largest := float(values.max(initial=0))) < 99:
        return
    heaps = _heaps(values, _CODES, 0.05 * _CODES)
    may_be_code = largest > 100 and largest in _CODES and len(values) >= 20
    if may_be_code and 0 < values[values < largest].max(initial=0) < largest / 3:
        heaps.append((largest, 0))
    for code, near in reversed(heaps):
        rows = np.abs(values - code) < 1e-4
        if code == largest and near and event is not None and not event[rows].any():
            continue  # The study closed at that time.
        if code > 100:
            problem = f"{name!r} is {code:g}, which looks like a code for unknown,"
            fail_rows(frame, rows, problem, "Fill in those rows, or remove them.")
        note = f"had {name} {code:g}, far more than the values near it: remove them if it means unknown"
        surprises[note] += int(rows.sum())


def check_dates(name: Hashable, dates: Moments, for_rates: bool, surprises: Changes) -> None:
    for day, _ in _heaps(dates.values, _DAYS, np.full(len(_DAYS), 400.0)) if dates.in_days else ():
        if day == 0 and for_rates and not dates.values.any():
            raise DataError(
                f"Every date in {name!r} is 1 January 1970, as when years are taken for dates. Give the years."
            )
        note = f"had {name} {np.datetime64(int(day), 'D')}, which often stands for an unknown date: check them"
        surprises[note] += int(np.count_nonzero(dates.values == day))
