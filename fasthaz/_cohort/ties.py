"""Make times equal that differ only by round-off, such as whole months kept as years in single precision."""

import numpy as np

from fasthaz._files.columns import sample_rows
from fasthaz._parts import Array, Mask

_STEPS_A_YEAR = (24.0, 730.5, 730.0, 1000.0)  # Half months, half days in either length of year, and decimals.
_SINGLE = 1e-6  # The relative error of single precision, once printed to seven digits.


def on_their_grid(years: Array, noise: float = 0.0) -> Array:
    """Exact months, days or decimals, if nearly all `years` are within round-off, or `noise`, of them."""

    def nearest(values: Array, steps: float) -> tuple[Array, Mask]:
        exact = np.rint(values * steps) / steps
        return exact, (np.abs(values - exact) <= _SINGLE * values + noise) & ((exact > 0) | (noise > 0))

    some = years[sample_rows(len(years))]
    some = some[(some > 0) & (some < 1e9)]
    for steps in _STEPS_A_YEAR if some.size else ():
        exact, close = nearest(some, steps)
        if close.mean() > 0.9:
            if (exact == some)[close].all():
                break
            exact, close = nearest(years, steps)
            return np.where(close, exact, years)
    return years


def tied(time: Array, entry: Array | None) -> tuple[Array, Array | None]:
    """Each run of times that agree to eleven digits, as its first. A sample says whether the sort is needed."""

    def runs(values: Array) -> tuple[Array, Array]:
        ordered = np.unique(values)
        same = (np.diff(ordered) <= 1e-11 * ordered[1:] + 1e-12) & (ordered[:-1] > 1e-6)
        return ordered, np.delete(ordered, np.flatnonzero(same) + 1)

    columns, rows = [time] if entry is None else [time, entry], sample_rows(len(time))
    ordered, firsts = runs(np.concatenate([column[rows] for column in columns]))
    if len(firsts) == len(ordered):
        return time, entry
    firsts = runs(np.concatenate(columns))[1]
    merged = [firsts[np.searchsorted(firsts, column, "right") - 1] for column in columns]
    return merged[0], None if entry is None else merged[1]
