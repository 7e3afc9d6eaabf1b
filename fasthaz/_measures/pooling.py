"""Pool several fits' result frames into one, whose confidence intervals allow for the differences between the fits."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from fasthaz._errors import DataError
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._parts import Array, Mask

_ESTIMATE_COLUMNS = ["estimate", "std_error", "lower", "upper"]
OF_IMPUTATION = ["missing_information", "monte_carlo_error"]
_USUAL_NULLS = {"linear": 0.0, "log": 1.0}
_NORMAL_DF = 1e12  # With more degrees of freedom than this, Student's t is taken as normal.


class _Transform(NamedTuple):
    """A scale on which estimates are nearly normal."""

    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # The absolute value of the derivative of `forward`.
    inverse: Callable[[Array], Array]


# One for each scale of `wald_limits`.
_TRANSFORMS = {
    "linear": _Transform(np.asarray, np.ones_like, np.asarray),
    "log": _Transform(np.log, np.reciprocal, np.exp),
    "survival": _Transform(
        lambda survival: np.log(-np.log(survival)),
        lambda survival: -1 / (survival * np.log(survival)),
        lambda log_hazard: np.exp(-np.exp(log_hazard)),
    ),
    "failure": _Transform(
        lambda failure: np.log(-np.log1p(-failure)),
        lambda failure: 1 / ((failure - 1) * np.log1p(-failure)),
        lambda log_hazard: -np.expm1(-np.exp(log_hazard)),
    ),
}


def on_scale(
    frame: pd.DataFrame,
    scale: str,
    level: float,
    contrasts: Mapping[str, str] | None = None,
    nulls: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Mark a frame with the scale and level of its intervals, which is all that pooling needs to know of a measure.

    `contrasts` gives a scale of their own to the rows that have these names in the column `scenario`. A contrast's
    `p_value` tests 0 on that scale, so a ratio of 1 on the log scale, unless `nulls` gives it another value.
    """
    frame.attrs["limits"] = {"scale": scale, "level": level}
    if contrasts:
        frame.attrs["limits"] |= {"contrasts": dict(contrasts), "nulls": dict(nulls or {})}
    return frame


def by_weights(weights: Sequence[float], frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average over models. The variance is the weighted mean of each model's variance plus its squared deviation."""
    return _pool(frames, np.asarray(weights) / np.sum(weights), is_imputation=False)


def by_rubins_rules(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Pool two or more imputations. The variance is W + (1 + 1/m)·B, and the interval is from Rubin's t distribution.

    The result gains the fraction of missing information, and the Monte Carlo error √(B/m) of the estimate.
    """
    return _pool(frames, np.full(len(frames), 1 / len(frames)), is_imputation=True)


def label_columns(frame: pd.DataFrame) -> list[str]:
    """Return the columns that say what each row is: those before `estimate`."""
    return list(frame.columns[: list(frame.columns).index("estimate")])


def _pool(frames: Sequence[pd.DataFrame], weights: Array, is_imputation: bool) -> pd.DataFrame:
    """Pool frames row by row, each row on the scale of its own interval."""
    first = frames[0]
    if not isinstance(first, pd.DataFrame) or "limits" not in first.attrs:
        raise DataError("That result cannot be pooled over several fits. Take it from each fit in turn.")
    labels = label_columns(first)
    if not all(frame.index.equals(first.index) and frame[labels].equals(first[labels]) for frame in frames):
        raise DataError("The fits give results for different groups, so they cannot be pooled. Merge the rare groups.")

    level = first.attrs["limits"]["level"]
    scales, nulls = _scales_and_nulls(frames)
    # The axes are: the four columns, the fits, and the rows.
    numbers = np.array([frame[_ESTIMATE_COLUMNS].to_numpy(float).T for frame in frames]).transpose(1, 0, 2)
    names = [*_ESTIMATE_COLUMNS, "p_value", *OF_IMPUTATION]
    pooled = np.full((len(names), len(first)), np.nan)
    for scale in set(scales):
        rows = scales == scale
        pooled[:, rows] = _pool_rows(numbers[:, :, rows], nulls[rows], scale, level, weights, is_imputation)

    unchanged = _needs_no_pooling(numbers, is_imputation)
    pooled[:4, unchanged] = numbers[:, 0, unchanged]
    columns = dict(zip(names, pooled, strict=True))
    p_values = columns.pop("p_value")
    if "p_value" in first:
        columns["p_value"] = np.where(unchanged, first["p_value"].to_numpy(float), p_values)
    if not is_imputation:
        columns = {name: values for name, values in columns.items() if name not in OF_IMPUTATION}
    others = [name for name in first.columns if name not in labels and name not in columns]
    return first.assign(**columns, **_pool_other_columns(frames, others, weights))


def _scales_and_nulls(frames: Sequence[pd.DataFrame]) -> tuple[np.ndarray, Array]:
    """Return each row's scale, and the value that its p-value tests. That is NaN where no fit has a test."""
    first = frames[0]
    marks = first.attrs["limits"]
    scales = np.full(len(first), marks["scale"], object)
    nulls = np.full(len(first), np.nan)
    if "p_value" in first:
        is_tested = np.any([frame["p_value"].notna() for frame in frames], axis=0)
        nulls[is_tested] = _USUAL_NULLS.get(marks["scale"], np.nan)
    for name, scale in marks.get("contrasts", {}).items():
        rows = (first["scenario"] == name).to_numpy()
        scales[rows] = scale
        nulls[rows] = marks["nulls"].get(name, _USUAL_NULLS.get(scale, np.nan))
    return scales, nulls


def _needs_no_pooling(numbers: Array, is_imputation: bool) -> Mask:
    """Find the rows that keep the first fit's numbers, however its interval was formed."""
    values, _, lowers, uppers = numbers
    is_certain = ((values == values[0]) & (lowers == values) & (uppers == values)).all(axis=0)
    if not is_imputation:
        return np.asarray(is_certain)
    is_same = (numbers == numbers[:, :1]) | np.isnan(numbers).all(axis=1, keepdims=True)
    return np.asarray(is_certain | is_same.all(axis=(0, 1)))


def _pool_rows(numbers: Array, nulls: Array, scale: str, level: float, weights: Array, is_imputation: bool) -> Array:
    """Pool on `scale`, or linearly where a value has no place on it, as a survival above 1 or a hazard below 0."""
    values, errors, _, uppers = numbers
    with np.errstate(all="ignore"):
        pooled = _pool_transformed(values, errors, nulls, scale, level, weights, is_imputation)
        linear = _pool_transformed(values, errors, nulls, "linear", level, weights, is_imputation)
    if scale != "linear":
        least = np.where(values.min(axis=0) < 0, -np.inf, 0.0)
        most = np.where((uppers.max(axis=0) > 1) | (scale == "log"), np.inf, 1.0)
        linear[2:4] = np.clip(linear[2:4], least, most)
    return np.where(np.isfinite(pooled[:4]).all(axis=0), pooled, linear)


def _pool_transformed(
    values: Array, errors: Array, nulls: Array, scale: str, level: float, weights: Array, is_imputation: bool
) -> Array:
    """Pool each column of `values`, which has a row for each fit.

    The result's rows are the estimate, its standard error, its interval, the p-value of its null value,
    the fraction of missing information, and the Monte Carlo error.
    """
    transform = _TRANSFORMS[scale]
    transformed = transform.forward(values)
    mean = transformed[0] + weights @ (transformed - transformed[0])  # This form is exact where the fits agree.
    within = weights @ (errors * transform.slope(values)) ** 2
    between = weights @ (transformed - mean) ** 2
    estimate = transform.inverse(mean)

    df = np.full(len(mean), np.inf)
    missing_information = monte_carlo_error = np.full(len(mean), np.nan)
    if is_imputation:
        m = len(weights)
        between *= (m + 1) / (m - 1)  # Now (1 + 1/m)·B.
        df = (m - 1) * (1 + within / between) ** 2
        missing_information = np.where(between == 0, 0.0, (between + 2 * within / (df + 3)) / (within + between))
        monte_carlo_error = np.sqrt(between / (m + 1)) / transform.slope(estimate)

    total_error = np.sqrt(within + between)
    error = total_error / transform.slope(estimate)
    quantile = np.where(df < _NORMAL_DF, stdtrit(df, 0.5 + level / 2), normal_quantile(level))
    lower, upper = wald_limits(estimate, quantile * error, scale, 1.0)
    statistic = np.where(total_error > 0, -np.abs(mean - transform.forward(nulls)) / total_error, np.nan)
    p_value = 2 * np.where(df < _NORMAL_DF, stdtr(df, statistic), ndtr(statistic))
    return np.array([estimate, error, lower, upper, p_value, missing_information, monte_carlo_error])


def _pool_other_columns(
    frames: Sequence[pd.DataFrame], names: list[str], weights: Array
) -> dict[str, Array | list[str]]:
    """Average the numbers that have no variance, such as the number at risk, and gather the notes."""
    pooled: dict[str, Array | list[str]] = {}
    for name in names:
        columns = [frame[name] for frame in frames]
        if all(column.equals(columns[0]) for column in columns):
            continue
        if columns[0].dtype.kind in "if":
            pooled[name] = weights @ np.array(columns, float)
        elif name == "note":  # One imputation may withhold a cell that the first does not.
            pooled[name] = [" ".join(dict.fromkeys(filter(None, notes))) for notes in zip(*columns, strict=True)]
    return pooled
