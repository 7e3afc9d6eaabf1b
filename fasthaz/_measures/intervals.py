"""What every curve shares, with a model or without: its times, its Wald limits and its long frame."""

from collections.abc import Mapping, Sequence, Sized
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fasthaz._errors import DataError, require_within_limit
from fasthaz._parts import Array

MOST_TIMES = 1_000_000
Times = ArrayLike


def normal_quantile(level: float) -> float:
    """Return the multiple of a standard error that gives a two-sided confidence interval at this level."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise DataError(f"level={level!r} is not valid. Give a fraction, such as 0.95.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def checked_times(times: Times, option: str = "times") -> Array:
    """Return the times as an array. Refuse any that is negative, infinite or not a number."""
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        require_within_limit({option: len(times)}, "Ask for fewer.", MOST_TIMES)
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{option}={times!r} is not valid. Give one or more finite times in years, none negative.")
    return values


def with_condition(times: Array, given: float) -> Array:
    """Return the time on which survival is conditioned, followed by `times`."""
    condition = checked_times(given, "given")
    if condition.size != 1 or times.min() < condition[0]:
        raise DataError(
            f"given={given!r} must be one time, at or before all of `times`, which count from diagnosis too."
        )
    return np.append(condition, times)


def wald_limits(value: Array, error: Array, scale: str, z: float) -> tuple[Array, Array]:
    """Form confidence limits on a transformed scale, and transform them back.

    The scales are "linear", "log", "survival" for log(−log S), and "failure" for log(−log(1 − F)).
    """
    if scale == "linear":
        return value - z * error, value + z * error
    if scale == "failure":
        upper, lower = wald_limits(1 - value, error, "survival", z)
        return 1 - lower, 1 - upper
    with np.errstate(all="ignore"):
        if scale == "log":
            factor = np.exp(z * error / np.abs(value))
            lower, upper = np.sort([value / factor, value * factor], axis=0)
        else:
            power = np.exp(z * error / np.abs(value * np.log(value)))
            lower, upper = np.sort([value**power, value ** (1 / power)], axis=0)
    is_certain = (error == 0) | (value == 0)
    if scale == "survival":
        is_certain = is_certain | (value == 1)
    return np.where(is_certain, value, lower), np.where(is_certain, value, upper)


def grouping_columns(
    by: Sequence[str], keys: Sequence[tuple[object, ...]], sizes: list[int] | int
) -> dict[str, np.ndarray]:
    """Repeat each group's labels once for each of its rows in a long frame."""
    return {name: pd.Series([key[k] for key in keys]).repeat(sizes).to_numpy() for k, name in enumerate(by)}


def side_by_side_frame(groups: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Put the grouping columns before a result's own. Refuse a name that is in both."""
    for name in groups:
        if name in columns:
            raise DataError(f"by= names {name!r}, which is also a column of the result. Rename it in the data.")
    return pd.DataFrame({**groups, **columns})


def long_frame(
    by: Sequence[str], curves: Sequence[tuple[tuple[object, ...], Mapping[str, np.ndarray]]]
) -> pd.DataFrame:
    """Stack the curves of several groups, each given as its key and its columns, under the grouping columns."""
    keys = [key for key, _ in curves]
    sizes = [len(next(iter(columns.values()))) for _, columns in curves]
    stacked = {name: np.concatenate([columns[name] for _, columns in curves]) for name in curves[0][1]}
    return side_by_side_frame(grouping_columns(by, keys, sizes), stacked)
