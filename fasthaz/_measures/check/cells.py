"""The cells of a check are bands of time, crossed with the groups of each covariate. A pilot sample lays them out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from fasthaz._cohort.groups import declared_levels, sorted_keys
from fasthaz._cohort.patients import Patients
from fasthaz._files.cells import is_text
from fasthaz._files.columns import find_column, fold, label_of
from fasthaz._measures.check.sample import SAMPLED_DEATHS
from fasthaz._parts import Array, Integers, Parts

EVERYONE = "(all)"
_MOST_BANDS = 5
_FEWEST_DEATHS_A_BAND = 20
_DEATHS_IN_A_GAP = 10  # An empty stretch of time that should hold so many deaths is a sign of rounding.
_MOST_LEVELS = 12
_FEWEST_IN_A_LEVEL = 10
_MOST_VALUES = 6  # A numeric variable with no more values than this has a group for each.
_OUTER_SHARE, _OUTERMOST_SHARE = 0.05, 0.01  # Of the patients, at each end of a numeric variable.
_FEWEST_OUTER, _FEWEST_OUTERMOST = 50, 250  # Patients.
_LONG_TAIL = 0.08  # From the outer to the outermost cut, as a share of the range between the outer two.


def _second_figure(size: float) -> float:
    """Return the unit of a number's second significant figure."""
    return float(10 ** np.floor(np.log10(size) - 1))


def _band_edge(times: Array, deaths_by: Array, share: float) -> float:
    """Return a round time by which `share` of the deaths have occurred. `deaths_by` counts them up to each time.

    Where times were rounded, the edge lies midway between two heaps, because cutting one would look like a misfit.
    """
    total = deaths_by[-1]
    low, middle, high = np.searchsorted(deaths_by, total * (share + np.array([-0.05, 0, 0.05]) - 1e-12))
    nearby = times[max(low - 1, 0) : high + 2]
    if len(nearby) > 1:
        gaps = np.diff(nearby)
        deaths_nearby = deaths_by[high] - (deaths_by[low - 1] if low > 0 else 0.0)
        sampled_a_year = deaths_nearby / np.ptp(nearby) * min(1.0, SAMPLED_DEATHS / total)
        if gaps.max() * sampled_a_year > _DEATHS_IN_A_GAP:
            midpoints = ((nearby[1:] + nearby[:-1]) / 2)[gaps > 0.7 * gaps.max()]
            return float(midpoints[np.abs(midpoints - times[middle] * (1 + 1e-6)).argmin()])
    return float(f"{times[middle]:.2g}")


def _band_edges(sample: Patients, first: float, last: float) -> Array:
    """Return the edges of bands that hold about equal numbers of deaths. Few deaths make fewer bands."""
    died = sample.event > 0
    times, which_time = np.unique(sample.time[died], return_inverse=True)
    deaths_by = np.cumsum(np.bincount(which_time, sample.frequency[died]), dtype=float)
    bands = int(np.clip(deaths_by[-1] // _FEWEST_DEATHS_A_BAND, 1, _MOST_BANDS))
    inner = [_band_edge(times, deaths_by, k / bands) for k in range(1, bands)]
    if (rounded := sample.is_rounded).any():
        # The data say nothing of how the deaths fall within an interval, so an edge moves to the end of one.
        ends = np.unique(sample.death_interval()[1][rounded])
        exact_share = 1 - np.count_nonzero(rounded) / np.count_nonzero(died)
        if exact_share < 0.5:
            inner = [float(ends[np.abs(ends - edge).argmin()]) for edge in inner]
    start = 0.0
    if first > 0.01:
        start = np.floor(first / _second_figure(first)) * _second_figure(first)
    unit = _second_figure(last / 10)
    end = max(round(np.ceil(last / unit - 1e-9) * unit, 12), last)
    return np.unique([start, *(edge for edge in inner if first < edge < last * (1 - 1e-9)), end])


def _follow_up_span(patients: Patients) -> tuple[float, float]:
    """Return the first entry, and the last time at which anyone may have been alive."""
    first, last = patients.span()
    if patients.resolution is not None:
        last = float(patients.death_interval()[1].max(initial=0))
    return first, last


@dataclass(frozen=True)
class Grouping:
    """The groups of one variable. Each patient is in exactly one."""

    variable: str
    labels: list[str]
    cuts: Array | None = None  # For numbers, the value at which each group but the first starts.
    levels: dict[str, int] | None = None  # For a factor, the group of each level. Other levels are in the last.

    def codes(self, frame: pd.DataFrame) -> Integers:
        """Return the number of each row's group."""
        column = frame[find_column(frame, self.variable, "The check")]
        if self.levels is not None:
            which_label, labels = _factorised(column)
            other = len(self.labels) - 1
            return np.array([self.levels.get(fold(label), other) for label in labels], np.int8)[which_label]
        assert self.cuts is not None
        values = column.to_numpy(float)
        codes = np.zeros(len(column), np.int8)
        for cut in self.cuts:
            codes += values >= cut
        return codes


def _factorised(column: pd.Series) -> tuple[Integers, list[str]]:
    """Return the position of each row's label, and the labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), list(map(label_of, column.cat.categories))
    positions, values = pd.factorize(column)
    return positions, list(map(label_of, values))


def _group_levels(name: str, sample: Patients, declared_order: list[str]) -> Grouping:
    """Give each of the commonest levels a group, and pool the rest."""
    positions, labels = _factorised(sample.frame[name])
    table = pd.DataFrame({"label": labels, "size": np.bincount(positions, sample.frequency, len(labels))})
    table = table.groupby(table["label"].map(fold)).agg({"label": "first", "size": "sum"})
    table = table[table["size"] > 0]
    common = table[table["size"] >= min(_FEWEST_IN_A_LEVEL, table["size"].sum() / 50)]
    common = common.nlargest(_MOST_LEVELS if len(table) <= _MOST_LEVELS else _MOST_LEVELS - 1, "size")
    kept = [key[0] for key in sorted_keys([(label,) for label in common["label"]], [declared_order])]
    return Grouping(name, [*kept, "(other)"], levels={fold(label): k for k, label in enumerate(kept)})


class _Distribution:
    """The distinct values of a numeric variable, with the number of patients below each."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, which_value = np.unique(values, return_inverse=True)
        self._below = np.append(0.0, np.cumsum(np.bincount(which_value, weights)))
        self.size = float(self._below[-1])

    def share_below(self, cut: float) -> float:
        """Return the share of the patients whose value is under `cut`."""
        return float(self._below[np.searchsorted(self.values, cut)] / self.size)

    def round_cut(self, share: float) -> float:
        """Return a round number below which lies about `share` of the patients, and always some of them."""
        position = int(np.searchsorted(self._below[1:], self.size * (share - 1e-12)))
        # A least value that many patients share, such as 0, gets a group to itself.
        exact = float(self.values[max(position, 1)])
        target = self.share_below(exact)
        tolerance = 0.3 * min(target, 1 - target)
        unit = _second_figure(float(np.ptp(np.quantile(self.values, [0.1, 0.9]))))
        for step in unit / 10.0 ** np.arange(16):
            rounded = float(f"{round(exact / step) * step:.12g}") + 0.0
            if abs(self.share_below(rounded) - target) <= tolerance:
                return rounded
        return exact

    def tail_cuts(self, least_share: float) -> list[float]:
        """Return the cuts that split off the outer 5% at each end, and in a long tail the outermost 1% too."""
        outer = max(_OUTER_SHARE, _FEWEST_OUTER / self.size, least_share)
        if outer > 1 / 6:
            return []
        cuts = [self.round_cut(outer), self.round_cut(1 - outer)]
        if max(_FEWEST_OUTERMOST / self.size, least_share) > _OUTERMOST_SHARE:
            return cuts
        # The last 1% of an even spread, as of dates, is no more extreme than the patients beside it.
        least_step = _LONG_TAIL * (cuts[1] - cuts[0])
        outermost = self.round_cut(_OUTERMOST_SHARE), self.round_cut(1 - _OUTERMOST_SHARE)
        return cuts + [far for near, far in zip(cuts, outermost, strict=True) if abs(far - near) > least_step]


def _share_in_one_year(name: str, sample: Patients) -> float:
    """Return the share of the patients diagnosed in one year if this variable is the date of diagnosis, and else 0.

    A life table has no seasons, so the patients of one winter would look like a misfit.
    """
    if sample.year is None or np.ptp(sample.year) == 0:
        return 0.0
    is_date = abs(np.corrcoef(sample.frame[name].to_numpy(float), sample.year)[0, 1]) > 0.999
    return 1 / float(np.ptp(sample.year)) if is_date else 0.0


def _group_numbers(name: str, sample: Patients) -> Grouping:
    """Give each value a group if there are few. Otherwise cut at the thirds, and split off the extremes.

    A straight line through a curved effect is most wrong at its ends, which a third of the patients would hide.
    """
    distribution = _Distribution(sample.frame[name].to_numpy(float), sample.frequency)
    values = distribution.values
    if len(values) <= _MOST_VALUES:
        is_boolean = sample.frame[name].dtype.kind == "b"
        return Grouping(name, [str(bool(value)) if is_boolean else f"{value:.10g}" for value in values], values[1:])
    tails = distribution.tail_cuts(_share_in_one_year(name, sample))
    candidates = [distribution.round_cut(1 / 3), distribution.round_cut(2 / 3), *tails]
    # Two cuts with nobody between them are one.
    by_share_below = {distribution.share_below(cut): cut for cut in candidates}
    cuts = np.sort(list(by_share_below.values()))
    between = [f"{low:.10g} to under {high:.10g}" for low, high in pairwise(cuts)]
    return Grouping(name, [f"under {cuts[0]:.10g}", *between, f"{cuts[-1]:.10g} and over"], cuts)


@dataclass(frozen=True)
class Cells:
    """The layout of a check. An array over cells has the shape (groups, bands), and group 0 is everyone."""

    edges: Array
    groupings: list[Grouping]

    @classmethod
    def of(cls, parts: Parts[Patients], sample: Patients, names: Sequence[str], factors: Collection[str]) -> "Cells":
        """Lay out the cells for the variables `names`. Those in `factors` are factors even if they hold numbers."""
        groupings = []
        for name, declared_order in zip(names, declared_levels(parts, names), strict=True):
            column = sample.frame[name]
            if is_text(column) or name in factors or column.dtype.kind in "mM":
                groupings.append(_group_levels(name, sample, declared_order))
            else:
                groupings.append(_group_numbers(name, sample))
        firsts, lasts = zip(*parts.gather(_follow_up_span), strict=True)
        return cls(_band_edges(sample, min(firsts), max(lasts)), groupings)

    @property
    def groups(self) -> list[tuple[str, str]]:
        """Return each group's variable and label."""
        return [(EVERYONE, EVERYONE), *((one.variable, label) for one in self.groupings for label in one.labels)]

    @property
    def variables(self) -> Integers:
        """Return the number of each group's variable, counting from 0 for everyone."""
        sizes = [1, *(len(grouping.labels) for grouping in self.groupings)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def codes(self, patients: Patients) -> Integers:
        """Return each patient's groups, with a row for everyone and then a row for each variable."""
        result = np.zeros((1 + len(self.groupings), len(patients)), np.int32)
        first_group = 1
        for row, grouping in zip(result[1:], self.groupings, strict=True):
            row += grouping.codes(patients.frame)
            row += first_group
            first_group += len(grouping.labels)
        return result

    def membership(self, codes: Integers, weights: Array) -> Array:
        """Return a matrix of shape (groups, patients) that holds each patient's weight in each of their groups."""
        result = np.zeros((self.shape[0], len(weights)))
        np.put_along_axis(result, codes, weights, axis=0)
        return result

    def band_indicators(self, time: Array) -> Array:
        """Return a matrix of shape (bands, times) with a 1 in the band of each time."""
        band = np.searchsorted(self.edges[1:-1], time)
        return np.asarray(band == np.arange(self.shape[1])[:, None], float)
