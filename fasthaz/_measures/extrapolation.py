"""Warnings of times and covariates that lie beyond those that a model was fitted to."""

import numpy as np
import pandas as pd

from fasthaz._errors import warn
from fasthaz._files.columns import describe_rows
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._notes import Coefficient, Note, Personal
from fasthaz._parts import Array, Mask

_JUST_BEYOND = 0.05  # The share of a range by which a value may pass it without a warning.
_FAR_BEYOND = 0.3  # The share past which a value looks like a mistake of units.


def is_far_outside(estimate: Estimate, column: int, values: Array) -> Mask:
    """Mark the values of one column of the design that lie far outside its fitted range."""
    least, greatest = estimate.extremes[column]
    margin = _FAR_BEYOND * (greatest - least)
    return np.asarray((values < least - margin) | (values > greatest + margin))


def _column_name(estimate: Estimate, column: int) -> Coefficient:
    return Coefficient(estimate.hazard.columns.names[column])


def warn_of_far_rows(estimate: Estimate, frame: pd.DataFrame, x: Array) -> None:
    """Warn of the rows of a prediction whose covariates, standardised in `x`, lie outside the fitted range."""
    if not estimate.extremes.size:
        return
    for j in estimate.excess.used:
        is_far = is_far_outside(estimate, j, x[j + 1] * estimate.scale[j] + estimate.centre[j])
        if is_far.any():
            warn(
                Note(
                    "far_rows",
                    "'{column}' is far outside what the model was fitted to in {rows}. Check its unit.",
                    column=_column_name(estimate, j),
                    rows=describe_rows(frame, is_far),
                )
            )
    warn_beyond_data(estimate, x[1:].min(axis=1, initial=np.inf), x[1:].max(axis=1, initial=-np.inf))


def warn_beyond_data(estimate: Estimate, least: Array, greatest: Array) -> None:
    """Warn of any extrapolation in a covariate, if the family behaves differently outside the fitted range.

    `least` and `greatest` hold the extremes of each standardised column.
    """
    if not operations.beyond_data(estimate.excess) or not estimate.extremes.size:
        return
    for j in estimate.excess.used:
        low, high = (estimate.extremes[j] - estimate.centre[j]) / estimate.scale[j]
        if max(low - least[j], greatest[j] - high) > _JUST_BEYOND * (high - low):
            warn(
                Note(
                    "covariate_extrapolated",
                    "'{column}' lies outside the range that the model was fitted to, so the result is an "
                    "extrapolation. {behaviour}",
                    column=_column_name(estimate, j),
                    behaviour=operations.beyond_data(estimate.excess),
                )
            )


def warn_of_far_times(estimate: Estimate, times: Array) -> None:
    """Warn of times well past the longest follow-up."""
    latest = float(times.max(initial=0))
    longest = Personal(f"{estimate.last_time:.4g}")
    if operations.beyond_data(estimate.excess) and latest > (1 + _JUST_BEYOND) * estimate.last_time > 0:
        warn(
            Note(
                "time_extrapolated",
                "Time {time:g} is past the longest follow-up, {longest}, so the result is an extrapolation, and its "
                "limits take the model on trust. {behaviour}",
                time=latest,
                longest=longest,
                behaviour=operations.beyond_data(estimate.excess),
            )
        )
    elif latest > 2 * estimate.last_time > 0:
        warn(
            Note(
                "time_extrapolated",
                "Time {time:g} is far past the longest follow-up, {longest}, so the result is an extrapolation, and "
                "its limits take the model on trust. Times are in years.",
                time=latest,
                longest=longest,
            )
        )
