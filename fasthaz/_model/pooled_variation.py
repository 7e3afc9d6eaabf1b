"""Explained variation, pooled over imputations or averaged over models."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.intervals import Times, normal_quantile
from fasthaz._measures.pooling import on_scale

Pool = Callable[[Sequence[pd.DataFrame]], pd.DataFrame]


def _differences(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return the differences in a table of variables as estimates that can be pooled."""
    lower, upper = table["difference_lower"], table["difference_upper"]
    error = (upper - lower) / (2 * normal_quantile(level))
    frame = pd.DataFrame({"estimate": table["difference"], "std_error": error, "lower": lower, "upper": upper})
    return on_scale(frame, "linear", level)


def _percentages(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return the percentages in a table of variables likewise, so that each fit's counts by its weight."""
    return _differences(table, level).assign(estimate=table["percent"])


def pool_explained(frames: Sequence[pd.DataFrame], level: float, pool: Pool) -> pd.DataFrame:
    """Pool frames of explained variation.

    Their intervals allow for more than their standard errors do, so the two are pooled separately.
    """
    z = normal_quantile(level)
    with_full_errors = []
    for frame in frames:
        half_width = np.maximum(frame["upper"] - frame["estimate"], frame["estimate"] - frame["lower"])
        with_full_errors.append(on_scale(frame.assign(std_error=half_width / z), "linear", level))
    pooled = pool(with_full_errors)
    usual_errors = pool([on_scale(frame, "linear", level) for frame in frames])["std_error"]
    pooled = pooled.assign(std_error=usual_errors, lower=pooled["lower"].clip(-1), upper=pooled["upper"].clip(None, 1))
    if "difference_lower" not in pooled:
        return pooled
    differences = pool([_differences(frame, level) for frame in frames])
    return pooled.assign(
        difference=differences["estimate"],
        percent=pool([_percentages(frame, level) for frame in frames])["estimate"],
        difference_lower=differences["lower"],
        difference_upper=differences["upper"],
    )


class PooledVariation:
    """This is an `ExplainedVariation` that is pooled over several fits.

    Over imputations it also has `missing_information` and `monte_carlo_error`, which are otherwise NaN.
    """

    def __init__(self, results: Sequence[ExplainedVariation], level: float, pool: Pool) -> None:
        self.results = list(results)
        self.level = level
        self.pool = pool
        self.title: str = self.results[0].title
        self._until: float | None = self.results[0]._until
        row = self.summary().iloc[0].to_dict()
        self.estimate: float = row["estimate"]
        self.std_error: float = row["std_error"]
        self.lower: float = row["lower"]
        self.upper: float = row["upper"]
        self.deaths: float = row["deaths"]
        self.disease_deaths: float = row["disease_deaths"]
        self.disease_share: float = row["disease_share"]
        self.missing_information: float = row.get("missing_information", np.nan)
        self.monte_carlo_error: float = row.get("monte_carlo_error", np.nan)
        self.is_imputed = "missing_information" in row

    def summary(self) -> pd.DataFrame:
        """Give the attributes as one row."""
        return pool_explained([result.summary() for result in self.results], self.level, self.pool)

    def cumulative(self, times: Times | None = None) -> pd.DataFrame:
        """Pool `ExplainedVariation.cumulative`."""
        return pool_explained([result.cumulative(times) for result in self.results], self.level, self.pool)

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """Pool `ExplainedVariation.local`."""
        return pool_explained([result.local(window, span=span) for result in self.results], self.level, self.pool)

    def __repr__(self) -> str:
        title = self.title if self._until is None else f"{self.title} up to time {self._until:g}"
        result = f"{title}: {self.estimate:.4f} ({100 * self.level:g}% limits {self.lower:.4f} to {self.upper:.4f})"
        if not self.is_imputed:
            return f"{result}, averaged over {len(self.results)} models"
        return (
            f"{result}, pooled over {len(self.results)} imputations\n{self.missing_information:.0%} of the "
            f"information is missing, and the Monte Carlo error is {self.monte_carlo_error:.4f}"
        )
