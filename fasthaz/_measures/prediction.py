"""Excess hazard, cumulative hazard and survival for single patients."""

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import complete_rows
from fasthaz._errors import MOST_VALUES, require_within_limit, warn
from fasthaz._files.columns import describe_rows, refuse_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.intervals import normal_quantile
from fasthaz._measures.pooling import on_scale
from fasthaz._parts import ROWS_AT_ONCE, Array

KINDS = ("survival", "hazard", "cumulative_hazard")
_JUST_BEYOND = 0.05  # The share of a range by which a value may pass it without a warning.
_NEAR_ZERO = -600.0  # A log time from which to read off the limit at 0.


def rows_to_predict(estimate: Estimate, frame: pd.DataFrame) -> Array:
    frame, keep, _ = complete_rows(frame, estimate.hazard_variables)
    if keep is not None:
        refuse_rows(
            frame, ~keep, "A covariate is missing", "A prediction needs them all: fill them in, or drop those rows."
        )
    return estimate.x(frame)


def _warn_of_far_values(estimate: Estimate, frame: pd.DataFrame, x: Array) -> None:
    for j in estimate.excess.used:
        low, high = (estimate.extremes[j] - estimate.centre[j]) / estimate.scale[j]
        if (far := np.abs(x[j + 1] - (low + high) / 2) > 0.8 * (high - low)).any():
            name = estimate.hazard.columns.names[j]
            warn(
                f"{name!r} is far outside what the model was fitted to in {describe_rows(frame, far)}. Check its unit."
            )


def warn_beyond_data(estimate: Estimate, least: Array, most: Array) -> None:
    """For a family that says what it does there. `least` and `most` are of each standardised column."""
    for j in estimate.excess.used if estimate.excess.beyond_data and estimate.extremes.size else ():
        low, high = (estimate.extremes[j] - estimate.centre[j]) / estimate.scale[j]
        if max(low - least[j], most[j] - high) > _JUST_BEYOND * (high - low):
            name = estimate.hazard.columns.names[j]
            warn(
                f"{name!r} lies outside the range that the model was fitted to, so the result is an extrapolation. "
                f"{estimate.excess.beyond_data}"
            )


def warn_of_far_times(estimate: Estimate, times: Array) -> None:
    if estimate.excess.beyond_data and times.max(initial=0) > (1 + _JUST_BEYOND) * estimate.last_time > 0:
        warn(
            f"Time {times.max():g} is past the longest follow-up, {estimate.last_time:.4g}, so the result is an "
            f"extrapolation, and its limits take the model on trust. {estimate.excess.beyond_data}"
        )
    elif times.max(initial=0) > 2 * estimate.last_time > 0:
        warn(
            f"Time {times.max():g} is far past the longest follow-up, {estimate.last_time:.4g}, so the result is an "
            "extrapolation, and its limits take the model on trust. Times are in years."
        )


def _at_time(estimate: Estimate, x: Array, time: float, kind: str, z: float) -> tuple[Array, ...]:
    function = estimate.excess.hazard if kind == "hazard" else estimate.excess.cumulative
    logs = function(estimate.excess_theta, x, np.array([np.log(time) if time else _NEAR_ZERO]))
    if time:
        log_value, gradient = logs.value, estimate.padded(logs.gradient())
        error = np.sqrt(np.maximum(np.einsum("pn,pn->n", gradient, estimate.covariance @ gradient), 0.0))
    else:  # A hazard behaves as a power of t, so its limit is 0 or infinity unless that power is 0.
        power = (logs.value - function(estimate.excess_theta, x, np.array([_NEAR_ZERO - 50])).value) / 50
        log_value = np.where(np.abs(power) < 1e-12, logs.value, np.where(power < 0, np.inf, -np.inf))
        log_value, error = log_value if kind == "hazard" else np.full(len(power), -np.inf), np.zeros(len(power))
    value, lower, upper = (np.exp(log_value + shift * z * error) for shift in (0, -1, 1))
    if kind == "hazard":
        ends = np.sort(logs.sign * np.where(value == 0, 0.0, [lower, upper]), axis=0)
        return logs.sign * value, value * error if time else error, *ends
    if kind == "cumulative_hazard":
        return value, value * error, lower, upper
    return np.exp(-value), np.exp(log_value - value) * error, np.exp(-upper), np.exp(-lower)


def predict(estimate: Estimate, frame: pd.DataFrame, times: Array, kind: str, level: float) -> pd.DataFrame:
    require_within_limit({"rows": len(frame), "times": len(times)}, "Predict in pieces.", MOST_VALUES // 4)
    x, z = rows_to_predict(estimate, frame), normal_quantile(level)
    if estimate.extremes.size:
        _warn_of_far_values(estimate, frame, x)
        warn_beyond_data(estimate, x[1:].min(axis=1, initial=np.inf), x[1:].max(axis=1, initial=-np.inf))
    table = np.empty((4, len(frame), len(times)))
    with np.errstate(all="ignore"):
        for first in range(0, len(frame), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            for k, time in enumerate(times):
                table[:, rows, k] = _at_time(estimate, x[:, rows], time, kind, z)
    if kind == "hazard" and (negative := np.count_nonzero(table[0] < 0)):
        warn(f"{negative:,} of the predicted excess hazards are negative, and their intervals do not cross 0.")
    columns = dict(zip(("estimate", "std_error", "lower", "upper"), table.reshape(4, -1), strict=True))
    rows_and_times = {"row": frame.index.to_flat_index().repeat(len(times)), "time": np.tile(times, len(frame))}
    scale = "survival" if kind == "survival" else "log"
    return on_scale(pd.DataFrame(rows_and_times | columns, copy=False), scale, level)
