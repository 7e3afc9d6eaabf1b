"""Combine several fits' result frames into one, whose intervals allow for the differences between the fits."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fasthaz._errors import DataError
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._parts import Array

Rule = Callable[[Sequence[pd.DataFrame]], pd.DataFrame]
_NUMBERS = ["estimate", "std_error", "lower", "upper"]
OF_IMPUTATION = ["missing_information", "monte_carlo_error"]
# For each scale of `wald_limits`: the way there, the size of its slope, and the way back.
_SCALES: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "linear": (np.asarray, np.ones_like, np.asarray),
    "log": (np.log, np.reciprocal, np.exp),
    "survival": (lambda s: np.log(-np.log(s)), lambda s: -1 / (s * np.log(s)), lambda u: np.exp(-np.exp(u))),
    "failure": (
        lambda f: np.log(-np.log1p(-f)),
        lambda f: 1 / ((f - 1) * np.log1p(-f)),
        lambda u: -np.expm1(-np.exp(u)),
    ),
}


def on_scale(frame: pd.DataFrame, scale: str, level: float) -> pd.DataFrame:
    """The frame, marked with how its limits were formed, which is all that pooling needs to know of a measure."""
    frame.attrs["limits"] = {"scale": scale, "level": level}
    return frame


def by_weights(weights: Sequence[float], frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Model averaging: the variance is the weighted mean of each fit's own and of its squared distance."""
    return _pooled(frames, np.asarray(weights) / np.sum(weights), None)


def by_rubins_rules(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """For two or more imputations: the variance is W + (1 + 1/m)·B, and the limits are from Rubin's t distribution.

    It adds the share of the information that is missing, and the Monte Carlo error √(B/m) of the estimate. Columns
    after the estimate's, such as the number at risk, are averaged.
    """
    pooled, first = _pooled(frames, np.full(len(frames), 1 / len(frames)), len(frames)), frames[0]
    for name in first.columns[list(first.columns).index("estimate") :].difference(_NUMBERS):
        if all(frame[name].equals(first[name]) for frame in frames):
            continue
        if first[name].dtype.kind in "if":
            pooled[name] = np.mean([frame[name] for frame in frames], axis=0)
        elif name == "note":  # One imputation may withhold a cell that the first does not.
            notes = zip(*(frame[name] for frame in frames), strict=True)
            pooled[name] = [" ".join(dict.fromkeys(filter(None, own))) for own in notes]
    return pooled


def _on_one_scale(
    values: Array, errors: Array, scale: str, level: float, weights: Array, imputations: int | None
) -> Array:
    """The four numbers, and any two of imputation, of each column of `values`, which has a row for each fit."""
    there, slope, back = _SCALES[scale]
    points = there(values)
    mean = points[0] + weights @ (points - points[0])  # Exact where the fits agree.
    within, between = weights @ (errors * slope(values)) ** 2, weights @ (points - mean) ** 2
    quantile = np.full(len(mean), normal_quantile(level))
    if imputations is not None:
        between *= (imputations + 1) / (imputations - 1)
        freedom = (imputations - 1) * (1 + within / between) ** 2
        quantile = np.where(freedom < 1e12, stdtrit(freedom, 0.5 + level / 2), quantile)
    estimate = back(mean)
    error = np.sqrt(within + between) / slope(estimate)
    numbers = [estimate, error, *wald_limits(estimate, quantile * error, scale, 1.0)]
    if imputations is not None:
        share = (between + 2 * within / (freedom + 3)) / (within + between)
        numbers += [np.where(between == 0, 0.0, share), np.sqrt(between / (imputations + 1)) / slope(estimate)]
    return np.array(numbers)


def _pooled(frames: Sequence[pd.DataFrame], weights: Array, imputations: int | None) -> pd.DataFrame:
    first = frames[0]
    if not isinstance(first, pd.DataFrame) or "limits" not in first.attrs:
        raise DataError("That result cannot be pooled over several fits. Take it from each fit in turn.")
    labels = list(first.columns[: list(first.columns).index("estimate")])
    if not all(frame.index.equals(first.index) and frame[labels].equals(first[labels]) for frame in frames):
        raise DataError("The fits give results for different groups, so they cannot be pooled. Merge the rare groups.")
    scale, level = first.attrs["limits"]["scale"], first.attrs["limits"]["level"]
    numbers = np.array([frame[_NUMBERS].to_numpy(float).T for frame in frames]).transpose(1, 0, 2)
    values, errors, lowers, uppers = numbers
    with np.errstate(all="ignore"):
        result = _on_one_scale(values, errors, scale, level, weights, imputations)
        # Some values have no place on the scale: a survival of 1 or more, or a hazard of 0 or less.
        plain = _on_one_scale(values, errors, "linear", level, weights, imputations)
    if scale != "linear":
        least = np.where(values.min(axis=0) < 0, -np.inf, 0.0)
        most = np.where((uppers.max(axis=0) > 1) | (scale == "log"), np.inf, 1.0)
        plain[2:4] = np.clip(plain[2:4], least, most)
    result = np.where(np.isfinite(result).all(axis=0), result, plain)
    certain = ((values == values[0]) & (lowers == values) & (uppers == values)).all(axis=0)
    if imputations is not None:  # What imputation does not touch keeps its own limits, however they were formed.
        certain |= ((numbers == numbers[:, :1]) | np.isnan(numbers).all(axis=1, keepdims=True)).all(axis=(0, 1))
    result[:4] = np.where(certain, numbers[:, 0], result[:4])
    return first.assign(**dict(zip([*_NUMBERS, *OF_IMPUTATION], result, strict=False)))
