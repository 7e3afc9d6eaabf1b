"""Each row's excess hazard, cumulative hazard or net survival, with Wald limits formed directly on the logarithm.

This is the quick route of `predict`, and it stays exact at time 0 and far into the tail.
"""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import complete_rows
from fasthaz._errors import MOST_VALUES, require_within_limit, warn
from fasthaz._files.columns import refuse_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._measures.extrapolation import warn_of_far_rows
from fasthaz._measures.intervals import normal_quantile
from fasthaz._measures.pooling import on_scale
from fasthaz._notes import Count, Note
from fasthaz._parts import Array
from fasthaz._progress import progress_bar
from fasthaz_kernels.threads import for_each

TITLES = {"survival": "Net survival", "hazard": "Excess hazard", "cumulative_hazard": "Cumulative excess hazard"}
_PARAMETERS_AT_ONCE = 64
_ROWS_AT_ONCE = 4096
_NEAR_ZERO = -600.0  # A log time from which to read off the limit at 0.


def complete_frame(frame: pd.DataFrame, variables: list[str]) -> pd.DataFrame:
    """Return the rows to predict for, with their labels tidied. Refuse any row that lacks one of the variables."""
    frame, is_complete, _ = complete_rows(frame, variables)
    if is_complete is not None:
        remedy = "A prediction needs them all: fill them in, or drop those rows."
        refuse_rows(frame, ~is_complete, "A covariate is missing", remedy)
    return frame


def rows_to_predict(estimate: Estimate, frame: pd.DataFrame) -> Array:
    """Return the standardised columns of rows that must all be complete."""
    return estimate.x(complete_frame(frame, estimate.hazard_variables))


def _at_diagnosis(estimate: Estimate, x: Array, kind: str) -> tuple[Array, ...]:
    """Return the estimate, error and limits at time 0, where there is no uncertainty."""
    if kind == "hazard":
        # Near 0 a hazard is a power of t, so its limit is 0 or infinite unless that power is 0.
        near = estimate.excess.hazard(estimate.excess_theta, x, np.array([_NEAR_ZERO]))
        nearer = estimate.excess.hazard(estimate.excess_theta, x, np.array([_NEAR_ZERO - 50]))
        power = (near.value - nearer.value) / 50
        size = np.where(np.abs(power) < 1e-12, np.exp(near.value), np.where(power < 0, np.inf, 0.0))
        value = near.sign * size
    else:
        value = np.full(x.shape[1], 1.0 if kind == "survival" else 0.0)
    return value, np.zeros_like(value), value, value


def _variances(gradient: Array, covariance: Array) -> Array:
    """Return g'Vg for each column g of a gradient in the first parameters. V is symmetric, so half of it is enough."""
    size = len(gradient)
    variances = np.zeros(gradient.shape[1])
    for start in range(0, size, _PARAMETERS_AT_ONCE):
        end = min(start + _PARAMETERS_AT_ONCE, size)
        strip = covariance[start:end, start:size].copy()
        strip[:, end - start :] *= 2
        variances += np.einsum("pn,pn->n", gradient[start:end], strip @ gradient[start:])
    return variances


def _at_time(estimate: Estimate, x: Array, time: float, kind: str, z: float) -> tuple[Array, ...]:
    """Return the estimate, standard error, lower limit and upper limit of each row at one time."""
    if time == 0:
        return _at_diagnosis(estimate, x, kind)
    function = estimate.excess.hazard if kind == "hazard" else estimate.excess.cumulative
    logs = function(estimate.excess_theta, x, np.array([np.log(time)]))
    log_error = np.sqrt(np.maximum(_variances(logs.gradient(), estimate.covariance), 0.0))
    value = np.exp(logs.value)
    lower = np.exp(logs.value - z * log_error)
    upper = np.exp(logs.value + z * log_error)
    if kind == "hazard":
        limits = np.sort(logs.sign * np.where(value == 0, 0.0, [lower, upper]), axis=0)
        return logs.sign * value, value * log_error, *limits
    if kind == "cumulative_hazard":
        return value, value * log_error, lower, upper
    return np.exp(-value), np.exp(logs.value - value) * log_error, np.exp(-upper), np.exp(-lower)


def predict(estimate: Estimate, frame: pd.DataFrame, times: Array, kind: str, level: float) -> pd.DataFrame:
    """Compute one of the kinds in `TITLES` for each row at each time, and return the user's frame."""
    require_within_limit({"rows": len(frame), "times": len(times)}, "Predict in pieces.", MOST_VALUES // 4)
    x = rows_to_predict(estimate, frame)
    z = normal_quantile(level)
    warn_of_far_rows(estimate, frame, x)
    table = np.empty((4, len(frame), len(times)))
    tasks = list(product(range(0, len(frame), _ROWS_AT_ONCE), range(len(times))))
    with progress_bar("Predicting", len(tasks)) as advance:

        def fill(task: tuple[int, int]) -> None:
            start, k = task
            rows = slice(start, start + _ROWS_AT_ONCE)
            with np.errstate(all="ignore"):
                table[:, rows, k] = _at_time(estimate, x[:, rows], times[k], kind, z)
            advance(1)

        is_large = len(frame) > _ROWS_AT_ONCE
        with one_blas_thread() if is_large else nullcontext():
            for_each(fill, tasks, parallel=is_large)
    if kind == "hazard" and (table[0] < 0).any():
        warn(
            Note(
                "negative_predictions",
                "{count} of the predicted excess hazards are negative, and their intervals do not cross 0.",
                count=Count(int(np.count_nonzero(table[0] < 0))),
            )
        )
    labels = {"row": frame.index.to_flat_index().repeat(len(times)), "time": np.tile(times, len(frame))}
    numbers = dict(zip(("estimate", "std_error", "lower", "upper"), table.reshape(4, -1), strict=True))
    scale = "survival" if kind == "survival" else "log"
    return on_scale(pd.DataFrame(labels | numbers, copy=False), scale, level)
