"""Excess hazard, cumulative hazard and survival for single patients."""

from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import complete_rows
from fasthaz._errors import MOST_VALUES, require_within_limit, warn
from fasthaz._files.columns import describe_rows, refuse_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.specification import Specification
from fasthaz._measures.intervals import normal_quantile
from fasthaz._parts import Array
from fasthaz_kernels.baselines import standard
from fasthaz_kernels.likelihood import C, K, S, Y

KINDS = ("survival", "hazard", "cumulative_hazard")
ROWS_AT_ONCE = 1 << 14
_NEAR_ZERO = -600.0  # A log time from which to read off the limit at 0.


def standardised(estimate: Estimate, values: list[Any], size: int) -> Array:
    """A constant and the standardised columns, of shape (columns, rows)."""
    matrix = np.ones((1 + len(values), size))
    for j, column in enumerate(values):
        matrix[j + 1] = (column - estimate.centre[j]) / estimate.scale[j]
    return matrix


def rows_to_predict(estimate: Estimate, frame: pd.DataFrame) -> Array:
    frame, keep, _ = complete_rows(frame, estimate.hazard_variables)
    if keep is not None:
        refuse_rows(
            frame, ~keep, "A covariate is missing", "A prediction needs them all: fill them in, or drop those rows."
        )
    return standardised(estimate, estimate.values(frame), len(frame))


def _warn_of_far_values(estimate: Estimate, frame: pd.DataFrame, x: Array) -> None:
    for j in sorted({slot.column for slot in estimate.spec.hazard.slots} - {0}):
        low, high = (estimate.extremes[j - 1] - estimate.centre[j - 1]) / estimate.scale[j - 1]
        if (far := np.abs(x[j] - (low + high) / 2) > 0.8 * (high - low)).any():
            name = estimate.spec.columns.names[j - 1]
            warn(
                f"{name!r} is far outside what the model was fitted to in {describe_rows(frame, far)}. Check its unit."
            )


def warn_of_far_times(estimate: Estimate, times: Array) -> None:
    if times.max() > 2 * estimate.last_time > 0:
        warn(
            f"Time {times.max():g} is far past the longest follow-up, {estimate.last_time:.4g}, so the result is an "
            "extrapolation, and its limits take the model on trust. Times are in years."
        )


class Point:
    """Patients' predictors and baseline terms, each at one log time or all at the same."""

    def __init__(self, spec: Specification, coefficients: Array, x: Array, log_time: Array) -> None:
        self.spec, self.log_time = spec, log_time
        self.data = x[spec.layout[1]] * spec.basis_by_slot(log_time).T  # (slots, rows)
        y, self.c, self.k = (
            np.einsum("s,sn->n", coefficients * (spec.layout[0] == which), self.data) for which in (Y, C, K)
        )
        self.terms = standard.evaluate(spec.hazard.terms, y, float(coefficients[spec.layout[0] == S].sum()))

    def log_cumulative(self) -> Array:
        return np.asarray(self.c + self.terms[standard.SHIFT] + np.log(self.terms[standard.CUMULATIVE]))

    def hazard_per_k(self) -> Array:
        return np.asarray(np.exp(self.c + self.terms[standard.SHIFT] - self.log_time) * self.terms[standard.HAZARD])

    def hazard(self) -> Array:
        return np.asarray(self.k * self.hazard_per_k())

    def _by_slot(self, by_y: Any, by_k: Any, by_s: Any) -> Array:
        by_predictor = np.zeros((6, len(self.c)))
        by_predictor[Y], by_predictor[C], by_predictor[K], by_predictor[S] = by_y, 1.0, by_k, by_s
        return np.asarray(by_predictor[self.spec.layout[0]] * self.data)

    def log_cumulative_gradient(self) -> Array:
        hazard, cumulative, by_s = self.terms[[standard.HAZARD, standard.CUMULATIVE, standard.CUMULATIVE_S]]
        return self._by_slot(hazard / cumulative, 0.0, by_s / cumulative)

    def log_hazard_gradient(self) -> Array:
        return self._by_slot(self.terms[standard.PSI_Y], 1 / self.k, self.terms[standard.PSI_S])


def _at_time(estimate: Estimate, x: Array, time: float, kind: str, z: float) -> tuple[Array, ...]:
    coefficients, jacobian, _ = estimate.spec.linearise(estimate.theta)
    point = Point(estimate.spec, coefficients, x, np.array([np.log(time) if time else _NEAR_ZERO]))
    gradient = jacobian.T @ (point.log_hazard_gradient() if kind == "hazard" else point.log_cumulative_gradient())
    error = np.sqrt(
        np.maximum(np.einsum("pn,pn->n", gradient, estimate.covariance @ gradient), 0.0)
    )  # Of the logarithm.
    if kind == "hazard":
        value = point.hazard()
        if not time:  # The hazard behaves as a power of t, so its limit is 0 or infinity unless that power is 0.
            power = point.k * point.terms[standard.PSI_Y] - 1
            value = np.where(np.abs(power) < 1e-12, value, np.where(power > 0, 0.0, np.inf))
            return value, np.zeros_like(value), value, value
        ends = value * np.exp(-z * error), value * np.exp(z * error)
        return (
            value,
            np.abs(value) * error,
            *(np.where(value == 0, 0.0, pick(*ends)) for pick in (np.minimum, np.maximum)),
        )
    log_value, error = (point.log_cumulative(), error) if time else (np.full_like(error, -np.inf), np.zeros_like(error))
    value, lower, upper = (np.exp(log_value + shift * z * error) for shift in (0, -1, 1))
    if kind == "cumulative_hazard":
        return value, value * error, lower, upper
    return np.exp(-value), np.exp(log_value - value) * error, np.exp(-upper), np.exp(-lower)


def predict(estimate: Estimate, frame: pd.DataFrame, times: Array, kind: str, level: float) -> pd.DataFrame:
    require_within_limit({"rows": len(frame), "times": len(times)}, "Predict in pieces.", MOST_VALUES // 4)
    x, z = rows_to_predict(estimate, frame), normal_quantile(level)
    if estimate.extremes.size:
        _warn_of_far_values(estimate, frame, x)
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
    return pd.DataFrame(rows_and_times | columns, copy=False)
