"""Pool a test over imputations."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from fasthaz._measures.estimators.log_rank import LogRank
from fasthaz._model.combining import of_each as of_each
from fasthaz._model.pooled_variation import PooledVariation as PooledVariation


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
