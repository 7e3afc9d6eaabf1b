"""The time at which a group's survival curve falls to a given height."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from fasthaz._errors import DataError, positive_number, require_within_limit, warn
from fasthaz._measures.averaging import Averaging, Quantities
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._parts import Array

# In log time from the horizon. The points past it serve the draws, and the interpolation.
_FIRST_GRID = np.array([-32, -22, -14, -10, -8, *np.arange(-7, 1.1, 0.5), 2, 4, 8])
_FINER_STEPS = (1 / 16, 1 / 256)
_MOST_PROBABILITIES = 1000


def checked_probabilities(given: Times) -> Array:
    try:
        values = checked_times(given, "probabilities")
    except DataError:
        values = np.zeros(1)
    if not ((values > 0) & (values < 1)).all():
        raise DataError(f"probabilities={given!r} is not valid. Give fractions between 0 and 1, such as 0.5.")
    require_within_limit({"probabilities": len(values)}, "Ask for fewer.", _MOST_PROBABILITIES)
    return values


def _crossing(grid: Array, curve: Array, height: float, are_draws: bool) -> Array:
    """The time of the first crossing, as a quantity, by the cubic through the four points around it."""
    below = curve[: None if are_draws else 1] <= height
    after = np.clip(below.argmax(axis=1), 1, None)
    around = np.clip(after - 2, 0, len(grid) - 4)[:, None] + np.arange(4)
    start, width = grid[after - 1], grid[after] - grid[after - 1]
    powers = ((grid[around] - start[:, None]) / width[:, None])[..., None] ** np.arange(4)
    cubics = (np.linalg.inv(powers) @ np.take_along_axis(curve, around, axis=1)[..., None])[..., 0].T
    own, at = cubics[:, : len(below)], np.full(len(below), 0.5)
    for halvings in range(2, 42):
        at += np.where(polyval(at, own, tensor=False) > height, 1, -1) * 0.5**halvings
    times = np.where(below.any(axis=1), np.exp(start + width * at), np.where(np.isnan(own[0]), np.nan, np.inf))
    if are_draws:
        return times
    slope = polyval(at[0], polyder(own[:, 0])) / (width[0] * times[0])
    return np.append(times, -polyval(at[0], cubics[:, 1:]) / slope)


def quantiles(
    average: Averaging, curves_at: Callable[[Array], Quantities], probabilities: Array, until: float | None, what: str
) -> Quantities:
    """The times by which these shares have died. Those that lie past `until` are missing, with a warning."""
    estimate, are_draws = average.uncertainty.estimate, average.uncertainty.thetas is not None
    horizon = estimate.last_time if until is None else min(positive_number("until", until), 1e6)
    grid, curves = _FIRST_GRID, curves_at(horizon * np.exp(_FIRST_GRID))

    def crossings(rows: slice) -> Quantities:
        """As multiples of the horizon."""
        with np.errstate(all="ignore"):
            return {
                key: np.column_stack([_crossing(grid, curve[rows], 1 - p, are_draws) for p in probabilities])
                for key, curve in curves.items()
            }

    for step in _FINER_STEPS:
        logs = np.log(np.concatenate(list(crossings(slice(1)).values()), axis=None))
        finer = np.setdiff1d(step * (np.round(logs[logs < 0.5] / step)[:, None] + np.arange(-2, 3)), grid)
        if finer.size:
            more, order = curves_at(horizon * np.exp(finer)), np.argsort(np.append(grid, finer))
            grid = np.append(grid, finer)[order]
            curves = {key: np.hstack([curve, more[key]])[:, order] for key, curve in curves.items()}
    found = crossings(slice(None))
    if late := [key for key, times in found.items() if (times[0] > 1).any()]:
        limit = "the longest follow-up" if until is None else "until="
        warn(
            f"Not reached: {what} does not fall that far by {horizon:.4g} years ({limit}){average.naming(late)}, "
            "so those estimates are left missing. A later until= extrapolates."
        )
    return {key: np.where(times[0] > 1, np.nan, horizon * times) for key, times in found.items()}
