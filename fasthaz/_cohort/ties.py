"""Make times equal that differ only by round-off, such as whole months kept as years in single precision."""

import numpy as np

from fasthaz._files.columns import sample_rows
from fasthaz._parts import Array, Mask

_STEPS_A_YEAR = (24.0, 730.5, 730.0, 1000.0)  # Half months, half days in either length of year, and decimals.
_SINGLE = 1e-6  # The relative error of single precision, once printed to seven digits.


def on_their_grid(years: Array, noise: float = 0.0) -> Array:
    """Round to exact months, days or decimals, if nearly all of `years` are within round-off, or `noise`, of them."""

    def nearest(values: Array, steps_a_year: float) -> tuple[Array, Mask]:
        exact = np.rint(values * steps_a_year) / steps_a_year
        is_close = np.abs(values - exact) <= _SINGLE * values + noise
        return exact, is_close & ((exact > 0) | (noise > 0))

    sample = years[sample_rows(len(years))]
    sample = sample[(sample > 0) & (sample < 1e9)]
    if not sample.size:
        return years
    for steps_a_year in _STEPS_A_YEAR:
        exact, is_close = nearest(sample, steps_a_year)
        if is_close.mean() > 0.9:
            if (exact == sample)[is_close].all():
                return years
            exact, is_close = nearest(years, steps_a_year)
            return np.where(is_close, exact, years)
    return years


def _first_of_each_run(values: Array) -> tuple[Array, bool]:
    """Return the distinct values in order, keeping only the first of any that agree to eleven digits.

    Also tell whether any did agree.
    """
    ordered = np.unique(values)
    ties_previous = (np.diff(ordered) <= 1e-11 * ordered[1:] + 1e-12) & (ordered[:-1] > 1e-6)
    return np.delete(ordered, np.flatnonzero(ties_previous) + 1), bool(ties_previous.any())


def merge_near_ties(time: Array, entry: Array | None) -> tuple[Array, Array | None]:
    """Make equal the times of exit and entry that agree to eleven digits. A sample says whether a sort is needed."""
    columns = [time] if entry is None else [time, entry]
    rows = sample_rows(len(time))
    _, has_near_ties = _first_of_each_run(np.concatenate([column[rows] for column in columns]))
    if not has_near_ties:
        return time, entry
    firsts, _ = _first_of_each_run(np.concatenate(columns))
    merged = [firsts[np.searchsorted(firsts, column, "right") - 1] for column in columns]
    return merged[0], None if entry is None else merged[1]
