"""Explained variation, pooled over imputations or averaged over models."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.intervals import Times, normal_quantile
from fasthaz._measures.pooling import on_scale

Pool = Callable[[Sequence[pd.DataFrame]], pd.DataFrame]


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
    return pooled.assign(std_error=usual_errors, lower=pooled["lower"].clip(-1), upper=pooled["upper"].clip(None, 1))


class PooledVariation:
    """This is an `ExplainedVariation` that is pooled over several fits.

    Over imputations it also has `missing_information` and `monte_carlo_error`, which are otherwise NaN.
    """

    def __init__(self, results: Sequence[ExplainedVariation], level: float, pool: Pool) -> None:
        self.results = list(results)
        self._level = level
        self._pool = pool
        self._title: str = self.results[0]._title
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

    def summary(self) -> pd.DataFrame:
        """Give the attributes as one row."""
        return pool_explained([result.summary() for result in self.results], self._level, self._pool)

    def cumulative(self, times: Times | None = None) -> pd.DataFrame:
        """Pool `ExplainedVariation.cumulative`."""
        return pool_explained([result.cumulative(times) for result in self.results], self._level, self._pool)

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """Pool `ExplainedVariation.local`."""
        return pool_explained([result.local(window, span=span) for result in self.results], self._level, self._pool)

    def __repr__(self) -> str:
        title = self._title if self._until is None else f"{self._title} up to time {self._until:g}"
        result = f"{title}: {self.estimate:.4f} ({100 * self._level:g}% limits {self.lower:.4f} to {self.upper:.4f})"
        if np.isnan(self.missing_information):
            return f"{result}, averaged over {len(self.results)} models"
        return (
            f"{result}, pooled over {len(self.results)} imputations\n{self.missing_information:.0%} of the "
            f"information is missing, and the Monte Carlo error is {self.monte_carlo_error:.4f}"
        )
