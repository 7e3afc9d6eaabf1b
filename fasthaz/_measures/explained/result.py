"""`ExplainedVariation` gives RE_w over all deaths, up to each time, and around each time."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.timeline import Timeline, no_deaths_by
from fasthaz._errors import DataError, whole_number
from fasthaz._measures.explained.influence import Influences, influences, jackknife, span_ends
from fasthaz._measures.explained.ranking import Ranking
from fasthaz._measures.intervals import Times, checked_times, normal_quantile
from fasthaz._parts import Array, weighted_sum

_BINS = 400  # Of deaths, over which the local estimate is smoothed.


class Terms(NamedTuple):
    """What each of some deaths adds to RE_w, and how their patients influence it."""

    times: Array
    frequencies: Array
    a: Array
    b: Array
    disease_deaths: float
    influences: Influences

    @classmethod
    def of(cls, ranking: Ranking, ends: Array, parts: int = 1) -> Terms:
        """Take them from one ranking, out of `parts` that make up the estimate."""
        timeline = ranking.timeline
        disease_deaths = weighted_sum(timeline.frequencies, ranking.shares)
        found = influences(ranking, ends, parts)
        return cls(timeline.times, timeline.frequencies, ranking.a, ranking.b, disease_deaths, found)


def _concatenated(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class ExplainedVariation:
    """The share of the variation in the ranks of deaths that a model explains, where 1 is perfect and 0 is chance.

    `Model.explained_variation` and `ranks_explained` make it.

    Attributes
    ----------
    estimate : float
        RE_w.
    std_error : float
        The usual standard error, from each death's own term. It treats the risk sets and the weights as known.
    lower, upper : float
        Confidence limits that also allow for those. Report these, and not the estimate ± 1.96 standard errors.
    deaths : float
        The number of deaths that were ranked.
    disease_deaths, disease_share : float
        The estimated number and share of them that were due to the disease.
    level : float
        The confidence level of the limits.
    title : str
        The name of the measure, such as "RE_w" or "Cross-validated RE_w".

    Examples
    --------
    >>> result = fh.ranks_explained(time=[1, 2, 3, 4], event=[1, 1, 1, 0], score=[9, 5, 7, 1])
    >>> round(result.estimate, 3), result.deaths
    (0.667, 3.0)
    """

    __module__ = "fasthaz"

    def __init__(self, timeline: Timeline, parts: Sequence[Terms], ends: Array, title: str, level: float) -> None:
        """Pool the `parts`, which between them hold the deaths of `timeline`. Their influences run up to `ends`."""
        self.title = title
        self.level = level
        self._z = normal_quantile(level)
        self._until = timeline.until
        self._censoring = timeline.censoring
        self._death_times = _concatenated([part.times for part in parts])
        self._frequencies = _concatenated([part.frequencies for part in parts])
        self._b = _concatenated([part.b for part in parts])
        a = _concatenated([part.a for part in parts])

        self.deaths = float(self._frequencies.sum())
        self.disease_deaths = sum(part.disease_deaths for part in parts)
        self.disease_share = self.disease_deaths / self.deaths
        total = weighted_sum(self._b, self._frequencies)
        if not total > 0:
            raise DataError(
                "No death that counts has a survivor to be ranked against. Check the events and their weights."
            )
        self.estimate = weighted_sum(a, self._frequencies) / total
        # Sums of these, unlike sums of A, keep their digits near a perfect score.
        self._residuals = a - self.estimate * self._b
        self.std_error = float(np.sqrt(weighted_sum(self._residuals**2, self._frequencies)) / total)
        self._jackknife = jackknife([part.influences for part in parts], ends)
        self._whole_error = self.std_error * float(self._jackknife.error_ratios[-1])
        self.lower = max(self.estimate - self._z * self._whole_error, -1.0)
        self.upper = min(self.estimate + self._z * self._whole_error, 1.0)

    @cached_property
    def _running_sums(self) -> tuple[Array, Array]:
        """Return the distinct times of death, and the sums up to each after a column of zeros.

        With r the residual, the rows are the sums of 1, r, B, r², r·B and B².
        """
        order = np.argsort(self._death_times, kind="stable")
        times = self._death_times[order]
        firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
        frequency, r, b = self._frequencies[order], self._residuals[order], self._b[order]
        sums = np.zeros((6, len(firsts) + 1))
        for row, term in zip(sums, (np.ones(len(r)), r, b, r * r, r * b, b * b), strict=True):
            np.cumsum(np.add.reduceat(frequency * term, firsts), out=row[1:])
        return times[firsts], sums

    def _frame(self, times: Array, sums: Array, error_ratios: Array | float = 1.0) -> pd.DataFrame:
        """Return the estimates from some deaths, given their sums as `_running_sums` lays them out."""
        _, r, b, rr, rb, bb = sums
        with np.errstate(all="ignore"):
            shift = np.where(b > 0, r / b, np.nan)
            estimate = np.clip(self.estimate + shift, -1, 1)
            error = np.sqrt(np.maximum(rr - 2 * shift * rb + shift**2 * bb, 0.0)) / b
        half_width = self._z * error * error_ratios
        lower = np.maximum(estimate - half_width, -1)
        upper = np.minimum(estimate + half_width, 1)
        return pd.DataFrame({"time": times, "estimate": estimate, "std_error": error, "lower": lower, "upper": upper})

    def cumulative(self, times: Times | None = None) -> pd.DataFrame:
        """Give RE_w(t), which counts the deaths up to each time.

        Parameters
        ----------
        times : float or list of float, optional
            The times, in years. By default, every time of death.

        Returns
        -------
        DataFrame
            The columns `time`, `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> result = fh.ranks_explained(time=[1, 2, 3, 4], event=[1, 1, 1, 0], score=[9, 5, 7, 1])
        >>> result.cumulative([1, 2])["estimate"].round(2).tolist()
        [1.0, 0.6]
        """
        death_times, sums = self._running_sums
        times = death_times if times is None else checked_times(times)
        if times.min() < death_times[0]:
            raise no_deaths_by(times.min(), death_times[0])
        if self._until is not None and times.max() > self._until:
            raise DataError(f"Deaths were ranked only up to until={self._until:g}. Ask for earlier times, or raise it.")
        error_ratios = np.interp(times, self._jackknife.times, self._jackknife.error_ratios)
        return self._frame(times, sums[:, np.searchsorted(death_times, times, "right")], error_ratios)

    def local(self, window: int = 20, *, span: float = 0.4) -> pd.DataFrame:
        """Give RE_w around each time of death, to show when the model ranks well.

        Parameters
        ----------
        window : int
            Each estimate counts the deaths at its own time, and `window / 2` deaths on either side.
        span : float
            The share of all the deaths through which each point of the smoothed curve is fitted.

        Returns
        -------
        DataFrame
            The columns of `cumulative`, and `smoothed`, which is a local linear fit. The limits are from `std_error`.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
        >>> list(model.explained_variation().local().columns)
        ['time', 'estimate', 'std_error', 'lower', 'upper', 'smoothed']
        """
        half_window = whole_number("window", window) / 2
        if not isinstance(span, int | float) or not 0 < span <= 1:
            raise DataError(f"span={span!r} is not valid. Give a share of the deaths, above 0 and at most 1.")
        times, sums = self._running_sums
        deaths_by = sums[0]

        def sums_at(deaths: Array) -> Array:
            # Tied deaths have no order, so a window that ends among them takes a share of each.
            return np.array([np.interp(deaths, deaths_by, row) for row in sums])

        in_windows = sums_at(deaths_by[1:] + half_window) - sums_at(deaths_by[:-1] - half_window)
        edges = np.linspace(0, deaths_by[-1], _BINS + 1)
        residuals, b = np.diff(sums_at(edges)[1:3], axis=1)
        shift_in_bins = _local_linear_ratio(residuals, b, max(span * _BINS, 3))
        shift = np.interp((deaths_by[1:] + deaths_by[:-1]) / 2, (edges[1:] + edges[:-1]) / 2, shift_in_bins)
        return self._frame(times, in_windows).assign(smoothed=np.clip(self.estimate + shift, -1, 1))

    def summary(self) -> pd.DataFrame:
        """Give the numbers among the attributes as one row.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fh.ranks_explained(time=[1, 2, 3, 4], event=[1, 1, 1, 0], score=[9, 5, 7, 1]).summary().shape
        (1, 7)
        """
        names = ("estimate", "std_error", "lower", "upper", "deaths", "disease_deaths", "disease_share")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def __repr__(self) -> str:
        title = self.title if self._until is None else f"{self.title} up to time {self._until:g}"
        limits = f"{100 * self.level:g}% limits {self.lower:.4f} to {self.upper:.4f}"
        deaths = f"{self.deaths:,.0f} deaths"
        if self.disease_share != 1:
            deaths += f", of which {self.disease_deaths:,.1f} ({self.disease_share:.1%}) are due to the disease"
        return (
            f"{title}: {self.estimate:.4f} ({limits}; standard error from the deaths alone {self.std_error:.4f})\n"
            f"{deaths}"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.title)}</p>{self.summary().to_html(index=False)}"


def explained_by(ranking: Ranking, title: str, level: float) -> ExplainedVariation:
    """Return the explained variation of one ranking of all the deaths."""
    ends = span_ends(ranking.timeline)
    return ExplainedVariation(ranking.timeline, [Terms.of(ranking, ends)], ends, title, level)


def death_times(result: ExplainedVariation) -> Array:
    """Return the time of each death that was ranked, in order."""
    return np.sort(result._death_times, kind="stable")


def are_paired(one: ExplainedVariation, other: ExplainedVariation) -> bool:
    """Say whether two results are of the same patients, in the same order and the same folds."""
    return np.array_equal(one._jackknife.exits, other._jackknife.exits)


def same_definition(one: ExplainedVariation, other: ExplainedVariation) -> bool:
    """Say whether two results count the same deaths and weight them alike, but for each model's own w."""

    def definition(result: ExplainedVariation) -> tuple[object, ...]:
        return result._until, result._censoring, result.disease_share == 1

    return definition(one) == definition(other)


def paired_difference(result: ExplainedVariation, reference: ExplainedVariation) -> pd.DataFrame:
    """Return one row with the difference between two paired results, its standard error and its limits.

    The two estimates are strongly correlated, so the variance comes from the difference of each patient's influences.
    """
    assert are_paired(result, reference)
    one, other = result._jackknife.influence, reference._jackknife.influence
    variance = weighted_sum(one - other, one - other)
    # Each estimate's own variance is from all the deaths, which corrects some of the error of the sample.
    in_sample = weighted_sum(one, one) + weighted_sum(other, other)
    if in_sample > 0:
        variance *= (result._whole_error**2 + reference._whole_error**2) / in_sample
    difference = result.estimate - reference.estimate
    error = np.sqrt(variance)
    half_width = result._z * error
    row = {
        "estimate": difference,
        "std_error": error,
        "lower": difference - half_width,
        "upper": difference + half_width,
    }
    return pd.DataFrame([row])


def _local_linear_ratio(numerators: Array, denominators: Array, neighbours: float) -> Array:
    """Smooth the ratio of two sums in evenly spaced bins, by local lines with tricube weights."""
    bins = np.arange(len(numerators))
    distance = bins - bins[:, None]
    to_nearer_end = np.minimum(bins, bins[::-1])
    bandwidth = np.maximum(neighbours / 2, neighbours - to_nearer_end)[:, None]
    kernel = np.maximum(1 - np.abs(distance / bandwidth) ** 3, 0.0) ** 3
    s0, s1, s2 = ((kernel * distance**power) @ denominators for power in range(3))
    with np.errstate(all="ignore"):
        return np.asarray((s2 * (kernel @ numerators) - s1 * ((kernel * distance) @ numerators)) / (s0 * s2 - s1 * s1))
