"""Run an analysis on each imputation, and pool the results that are not plain frames."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from fasthaz._errors import collecting_warnings, warn
from fasthaz._measures.estimators.log_rank import LogRank
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.intervals import Times, normal_quantile
from fasthaz._measures.pooling import by_rubins_rules, on_scale
from fasthaz._parts import T, U

_FIGURE = re.compile(r"\d+\.\d+(?:e-?\d+)?|\d[\d,]* (?:death|patient|row)s?")


def distinct_notes(notes: Iterable[str]) -> list[str]:
    """The first of those that differ only in their figures."""
    firsts: dict[str, str] = {}
    for note in notes:
        firsts.setdefault(_FIGURE.sub("", note), note)
    return list(firsts.values())


def of_each(analysis: Callable[[T], U], subjects: Iterable[T]) -> list[U]:
    """Each warning is raised once, however many imputations give it."""
    with collecting_warnings() as notes:
        results = [analysis(subject) for subject in subjects]
    for note in distinct_notes(notes):
        warn(note)
    return results


def pooled_test(tests: Sequence[LogRank]) -> LogRank:
    """Chi-squares, by the rule of Li, Meng, Raghunathan and Rubin (1991). The statistic is `df` times their F."""
    if all(test == tests[0] for test in tests):
        return tests[0]
    m, k, statistics = len(tests), max(test.df for test in tests), np.array([test.statistic for test in tests])
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    ratio = max((statistics.mean() / k - (m + 1) / (m - 1) * increase) / (1 + increase), 0.0)
    freedom = k ** (-3 / m) * (m - 1) * (1 + 1 / max(increase, 1e-5)) ** 2
    return LogRank(float(k * ratio), k, float(fdtrc(k, freedom, ratio)))


def pooled_ranks(frames: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    """Frames of explained variation, whose limits allow for more than its standard error does. Each is pooled."""
    z = normal_quantile(level)
    reaches = (np.maximum(one["upper"] - one["estimate"], one["estimate"] - one["lower"]) for one in frames)
    wide = [one.assign(std_error=reach / z) for one, reach in zip(frames, reaches, strict=True)]
    usual, pooled = (by_rubins_rules([on_scale(one, "linear", level) for one in own]) for own in (frames, wide))
    return pooled.assign(
        std_error=usual["std_error"], lower=pooled["lower"].clip(-1), upper=pooled["upper"].clip(None, 1)
    )


class PooledVariation:
    """`ExplainedVariation` over imputations, with their `missing_information` and `monte_carlo_error`."""

    def __init__(self, results: Sequence[ExplainedVariation], level: float) -> None:
        self.results, self._level = list(results), level
        row = self.summary().iloc[0].to_dict()
        self.estimate, self.std_error, self.lower, self.upper = (
            row[k] for k in ("estimate", "std_error", "lower", "upper")
        )
        self.deaths, self.disease_deaths, self.disease_share = (
            row[k] for k in ("deaths", "disease_deaths", "disease_share")
        )
        self.missing_information, self.monte_carlo_error = row["missing_information"], row["monte_carlo_error"]

    def summary(self) -> pd.DataFrame:
        """The attributes, as one row."""
        return pooled_ranks([result.summary() for result in self.results], self._level)

    def cumulative(self, times: Times | None = None) -> pd.DataFrame:
        """As `ExplainedVariation.cumulative`."""
        return pooled_ranks([result.cumulative(times) for result in self.results], self._level)

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """As `ExplainedVariation.local`."""
        return pooled_ranks([result.local(window, span=span) for result in self.results], self._level)

    def __repr__(self) -> str:
        title = repr(self.results[0]).partition(":")[0]
        return (
            f"{title}: {self.estimate:.4f} ({100 * self._level:g}% limits {self.lower:.4f} to {self.upper:.4f}), "
            f"pooled over {len(self.results)} imputations\n{self.missing_information:.0%} of the information is "
            f"missing, and the Monte Carlo error is {self.monte_carlo_error:.4f}"
        )
