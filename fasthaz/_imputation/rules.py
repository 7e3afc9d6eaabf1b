"""Pool frames of estimates, and tests, over imputations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from fasthaz._measures.estimators.log_rank import LogRank
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._measures.pooling import by_rubins_rules, on_scale


def _with_limits(frame: pd.DataFrame, scale: str, level: float) -> pd.DataFrame:
    estimate, error = frame[["estimate", "std_error"]].to_numpy(float).T
    lower, upper = wald_limits(estimate, error, scale, normal_quantile(level))
    return frame.assign(lower=lower, upper=upper)


def pooled_frames(
    frames: Sequence[pd.DataFrame], scale: str, level: float, labels: Sequence[str] | None = None
) -> pd.DataFrame:
    """Pool the estimates by Rubin's rules on this `scale`, and average the other numbers.

    `labels` are the columns that say what each row is. By default they are those in front of `estimate`.
    """
    if not {"lower", "upper"} <= set(frames[0].columns):
        frames = [_with_limits(frame, scale, level) for frame in frames]
    columns = frames[0].columns
    if labels is not None:
        frames = [frame[[*labels, "estimate", *columns.drop([*labels, "estimate"])]] for frame in frames]
    pooled = by_rubins_rules([on_scale(frame, scale, level) for frame in frames])
    return pooled[[*columns, *pooled.columns.drop(columns)]]


def pooled_test(tests: Sequence[LogRank]) -> LogRank:
    """Pool chi-square statistics by the rule D2 of Li, Meng, Raghunathan and Rubin (1991).

    The pooled statistic is `df` times their F statistic.
    """
    if all(test == tests[0] for test in tests):
        return tests[0]
    m = len(tests)
    df = max(test.df for test in tests)
    statistics = np.array([test.statistic for test in tests])
    variance_increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    f_statistic = (statistics.mean() / df - (m + 1) / (m - 1) * variance_increase) / (1 + variance_increase)
    f_statistic = max(f_statistic, 0.0)
    denominator_df = df ** (-3 / m) * (m - 1) * (1 + 1 / max(variance_increase, 1e-5)) ** 2
    return LogRank(float(df * f_statistic), df, float(fdtrc(df, denominator_df, f_statistic)))
