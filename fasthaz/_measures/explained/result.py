"""`ExplainedVariation`: RE_w over all deaths, up to each time, and around each time."""

import html

import numpy as np
import pandas as pd

from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import DataError, whole_number
from fasthaz._measures.explained.influence import Ranking, error_ratios
from fasthaz._measures.intervals import Times, checked_times, normal_quantile
from fasthaz._parts import Array

_BINS = 400


class ExplainedVariation:
    """The share of the variation in the ranks of deaths that a model explains: 1 is perfect, and 0 is chance.

    Attributes:
        estimate: RE_w.
        std_error: The usual one, from each death's own term. It treats risk sets and weights as known.
        lower, upper: Limits that also allow for those. Report these, not the estimate ± 1.96 standard errors.
        deaths: The number of deaths that were ranked.
        disease_deaths, disease_share: The estimated number and share of them that were due to the disease.
    """

    __module__ = "fasthaz"

    def __init__(self, timeline: Timeline, ranking: Ranking, title: str, level: float) -> None:
        self._title, self._level, self._z, self._until = title, level, normal_quantile(level), timeline.until
        frequency, shares, plain = timeline.frequencies, ranking.shares, 0.5 * timeline.censoring_weights()
        weight, rivals = plain if shares is None else plain * shares, timeline.at_risk - timeline.tied[timeline.tie]
        a, b = weight * ranking.net_ranks, weight * rivals
        self.deaths = float(frequency.sum())
        self.disease_deaths = self.deaths if shares is None else float((frequency * shares).sum())
        self.disease_share = self.disease_deaths / self.deaths
        if not (total := (frequency * b).sum()) > 0:
            raise DataError(
                "No death that counts has a survivor to be ranked against. Check the events and their weights."
            )
        self.estimate = float((frequency * a).sum() / total)
        residual = a - self.estimate * b  # Sums of these, and not of a, keep their digits near a perfect score.
        self.std_error = float(np.sqrt((frequency * residual**2).sum()) / total)
        self._ratios = error_ratios(timeline, ranking, plain, rivals)
        reach = self._z * self.std_error * self._ratios[1][-1]
        self.lower, self.upper = (float(np.clip(self.estimate + side * reach, -1, 1)) for side in (-1, 1))
        self._times, self._firsts = timeline.times[timeline.firsts], timeline.firsts
        self._terms = frequency, residual, b

    def _running_sums(self) -> Array:
        """Up to each time of death, after a column of zeros: deaths, then with r the residual, r, B, r², r·B and B²."""
        frequency, r, b = self._terms
        terms = (np.add.reduceat(frequency * term, self._firsts) for term in (1.0, r, b, r * r, r * b, b * b))
        return np.array([np.concatenate([[0.0], np.cumsum(term)]) for term in terms])

    def _frame(self, times: Array, sums: Array, ratios: Array | float = 1.0) -> pd.DataFrame:
        _, r, b, rr, rb, bb = sums
        with np.errstate(all="ignore"):
            shift = np.where(b > 0, r / b, np.nan)
            estimate = np.clip(self.estimate + shift, -1, 1)
            error = np.sqrt(np.maximum(rr - 2 * shift * rb + shift**2 * bb, 0.0)) / b
        lower, upper = (np.clip(estimate + side * self._z * error * ratios, -1, 1) for side in (-1, 1))
        return pd.DataFrame({"time": times, "estimate": estimate, "std_error": error, "lower": lower, "upper": upper})

    def cumulative(self, times: Times | None = None) -> pd.DataFrame:
        """RE_w(t), from the deaths up to each time. By default, at every time of death."""
        times = self._times if times is None else checked_times(times)
        if times.min() < self._times[0]:
            first = f"The first is at {self._times[0]:.4g}: choose a later time."
            raise DataError(f"There are no deaths by time {times.min():g}. {first}")
        if self._until is not None and times.max() > self._until:
            raise DataError(f"Deaths were ranked only up to until={self._until:g}. Ask for earlier times, or raise it.")
        sums = self._running_sums()[:, np.searchsorted(self._times, times, "right")]
        return self._frame(times, sums, np.interp(times, *self._ratios))

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """RE_w around each time of death, from its own deaths and `window / 2` on either side.

        The column `smoothed` is a local linear fit through the nearest `span` of all deaths.
        """
        reach, sums = whole_number("window", window) / 2, self._running_sums()
        if not isinstance(span, int | float) or not 0 < span <= 1:
            raise DataError(f"span={span!r} is not valid. Give a share of the deaths, above 0 and at most 1.")
        count = sums[0]
        # Tied deaths have no order, so a window that ends among them takes a share of each.
        windows = np.array(
            [np.interp(count[1:] + reach, count, row) - np.interp(count[:-1] - reach, count, row) for row in sums]
        )
        edges = np.linspace(0, count[-1], _BINS + 1)
        r, b = (np.diff(np.interp(edges, count, row)) for row in sums[1:3])
        middles = (edges[1:] + edges[:-1]) / 2
        smooth = np.interp((count[1:] + count[:-1]) / 2, middles, _local_line(r, b, max(span * _BINS, 3)))
        return self._frame(self._times, windows).assign(smoothed=np.clip(self.estimate + smooth, -1, 1))

    def __repr__(self) -> str:
        when = "" if self._until is None else f" up to time {self._until:g}"
        limits = f"{100 * self._level:g}% limits {self.lower:.4f} to {self.upper:.4f}"
        share = f", of which {self.disease_deaths:,.1f} ({self.disease_share:.1%}) are due to the disease"
        head = f"{self._title}{when}: {self.estimate:.4f} ({limits}; standard error from the deaths alone "
        return f"{head}{self.std_error:.4f})\n{self.deaths:,.0f} deaths{share * (self.disease_share != 1)}"

    def summary(self) -> pd.DataFrame:
        """The attributes, as one row."""
        names = ("estimate", "std_error", "lower", "upper", "deaths", "disease_deaths", "disease_share")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title)}</p>{self.summary().to_html(index=False)}"


def death_times(result: ExplainedVariation) -> Array:
    """Of each row that was ranked, in order."""
    return np.repeat(result._times, np.diff(result._firsts, append=len(result._terms[0])))


def _local_line(top: Array, bottom: Array, neighbours: float) -> Array:
    """top/bottom in even bins, smoothed by lines with tricube weights."""
    places = np.arange(len(top))
    distance = places - places[:, None]
    reach = np.maximum(neighbours / 2, neighbours - np.minimum(places, places[::-1]))[:, None]
    kernel = np.maximum(1 - np.abs(distance / reach) ** 3, 0.0) ** 3
    s0, s1, s2 = ((kernel * distance**power) @ bottom for power in range(3))
    with np.errstate(all="ignore"):
        return np.asarray((s2 * (kernel @ top) - s1 * ((kernel * distance) @ top)) / (s0 * s2 - s1 * s1))
