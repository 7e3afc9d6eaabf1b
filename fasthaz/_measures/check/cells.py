"""The cells of a check: bands of time, crossed with the groups of each covariate. A small sample lays them out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.groups import declared_levels, sorted_keys
from fasthaz._cohort.patients import Patients
from fasthaz._files.cells import is_text
from fasthaz._files.columns import find_column, fold, label_of
from fasthaz._parts import Array, Integers, Parts, Positions

BANDS, EVERYONE = 5, "(all)"
_DEATHS_A_BAND, _MOST_GROUPS, _MOST_VALUES, _FEWEST_ROWS = 20, 12, 6, 10
_SAMPLED_DEATHS, _SAMPLED_OTHERS = 6000, 3000
_EMPTY_FOR = 10  # A gap that would hold so many deaths, were they spread evenly, is a sign of rounding.


def thinned(size: int, fraction: float) -> Positions:
    """One position from each stretch. Offsets by the golden ratio fall in with no period of the file's order."""
    stretches = np.arange(round(size * min(fraction, 1.0)))
    offsets = stretches * 0.6180339887498949
    if len(stretches) in (0, size):
        return stretches
    return np.asarray((stretches + offsets - np.floor(offsets)) * (size / len(stretches)), np.int64)


def _some(patients: Patients, names: Sequence[str], fractions: Array) -> Patients:
    kinds = np.flatnonzero(patients.event > 0), np.flatnonzero(patients.event == 0)
    rows = np.concatenate([own[thinned(len(own), share)] for own, share in zip(kinds, fractions, strict=True)])
    columns = {name: patients.frame[find_column(patients.frame, name, "The check")] for name in names}
    some = replace(patients, frame=pd.DataFrame(columns, patients.frame.index, copy=False)).take(rows)
    return replace(some, weights=some.frequency / np.where(some.event > 0, *fractions))


def _joined(pieces: list[Patients]) -> Patients:
    pieces, arrays = [piece for piece in pieces if len(piece)], dict[str, Any]()
    for name in (field.name for field in fields(Patients)[1:]):
        if any(getattr(piece, name) is not None for piece in pieces):
            found = [np.zeros(len(piece)) if getattr(piece, name) is None else getattr(piece, name) for piece in pieces]
            arrays[name] = np.concatenate(found)
    return Patients(pd.concat([piece.frame for piece in pieces], ignore_index=True), **arrays)


def miniature(parts: Parts[Patients], names: Sequence[str]) -> Patients:
    """A few thousand rows, weighted to stand for all. They hold most of the deaths, however rare those are."""
    rows, deaths = parts.total(lambda patients: np.array([len(patients), np.count_nonzero(patients.event)]))
    fractions = np.minimum(1.0, [_SAMPLED_DEATHS / max(deaths, 1), _SAMPLED_OTHERS / max(rows - deaths, 1)])
    return _joined(parts.gather(_some, names, fractions))


def _quantiles(values: Array, weights: Array, pieces: int) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return np.asarray(values[order[np.searchsorted(below, below[-1] * (np.arange(1, pieces) / pieces - 1e-12))]])


def _unit(size: float) -> float:
    """That of its second significant figure."""
    return float(10 ** np.floor(np.log10(size) - 1))


def _edge(times: Array, below: Array, share: float) -> float:
    """A round time by which this share of the deaths has occurred. `below` counts them up to each distinct time.

    Where times were rounded, to months say, it lies midway between two heaps: to cut one would look like a misfit.
    """
    low, at, high = np.searchsorted(below, below[-1] * (share + np.array([-0.05, 0, 0.05]) - 1e-12))
    near = times[max(low - 1, 0) : high + 2]
    if len(near) > 1:
        gaps, middles = np.diff(near), (near[1:] + near[:-1]) / 2
        crowd = (below[high] - below[low - 1] * (low > 0)) / np.ptp(near) * min(1.0, _SAMPLED_DEATHS / below[-1])
        if gaps.max() * crowd > _EMPTY_FOR:
            wide = middles[gaps > 0.7 * gaps.max()]
            return float(wide[np.abs(wide - times[at] * (1 + 1e-6)).argmin()])
    return float(f"{times[at]:.2g}")


def time_edges(sample: Patients, first: float, last: float) -> Array:
    """Bands with about equal numbers of deaths. There are fewer than five if deaths are few."""
    died = sample.event > 0
    times, places = np.unique(sample.time[died], return_inverse=True)
    below = np.cumsum(np.bincount(places, sample.frequency[died]), dtype=float)
    bands = int(np.clip(below[-1] // _DEATHS_A_BAND, 1, BANDS))
    inner = [_edge(times, below, k / bands) for k in range(1, bands)]
    start = np.floor(first / _unit(first)) * _unit(first) if first > 0.01 else 0.0
    end = max(round(np.ceil(last / _unit(last / 10) - 1e-9) * _unit(last / 10), 12), last)
    return np.unique([start, *(edge for edge in inner if first < edge < last), end])


@dataclass(frozen=True)
class Grouping:
    variable: str
    labels: list[str]
    cuts: Array | None = None  # Of numbers: where each group but the first starts.
    levels: dict[str, int] | None = None  # Of a factor: the group of each level. Any other is in the last.

    def codes(self, frame: pd.DataFrame) -> Integers:
        column = frame[find_column(frame, self.variable, "The check")]
        if self.levels is None:
            assert self.cuts is not None
            values, codes = column.to_numpy(float), np.zeros(len(column), np.int8)
            for cut in self.cuts:
                codes += values >= cut
            return codes
        places, found = _factorised(column)
        return np.array([self.levels.get(fold(label), len(self.labels) - 1) for label in found], np.int8)[places]


def _factorised(column: pd.Series) -> tuple[Integers, list[str]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), list(map(label_of, column.cat.categories))
    places, found = pd.factorize(column)
    return places, list(map(label_of, found))


def _of_levels(name: str, sample: Patients, declared: list[str]) -> Grouping:
    """The commonest levels. The rest are pooled."""
    places, found = _factorised(sample.frame[name])
    table = pd.DataFrame({"label": found, "size": np.bincount(places, sample.frequency, len(found))})
    table = table.groupby(table["label"].map(fold)).agg({"label": "first", "size": "sum"}).query("size > 0")
    common = table[table["size"] >= min(_FEWEST_ROWS, table["size"].sum() / 50)]
    common = common.nlargest(_MOST_GROUPS - (len(table) > _MOST_GROUPS), "size")
    labels = [key[0] for key in sorted_keys([(label,) for label in common["label"]], [declared])]
    return Grouping(name, [*labels, "(other)"], levels={fold(label): k for k, label in enumerate(labels)})


def _of_numbers(name: str, sample: Patients) -> Grouping:
    """Each value if there are few, and otherwise thirds."""
    values = sample.frame[name].to_numpy(float)
    distinct = np.unique(values)
    if len(distinct) <= _MOST_VALUES:
        words = sample.frame[name].dtype.kind == "b"
        return Grouping(name, [str(bool(v)) if words else f"{v:.10g}" for v in distinct], distinct[1:])
    thirds = _quantiles(values, sample.frequency, 3)
    # A value that a third of the patients share, such as 0, gets a group to itself.
    thirds = np.unique(np.where(thirds == distinct[0], distinct[1], thirds))
    unit = _unit(float(np.ptp(np.quantile(distinct, [0.1, 0.9]))))
    rounded = np.unique(np.round(np.round(thirds / unit) * unit, 12) + 0.0)
    cuts = (
        rounded if len(rounded) == len(thirds) and distinct[0] < rounded[0] <= rounded[-1] <= distinct[-1] else thirds
    )
    between = [f"{low:.10g} to under {high:.10g}" for low, high in pairwise(cuts)]
    return Grouping(name, [f"under {cuts[0]:.10g}", *between, f"{cuts[-1]:.10g} and over"], cuts)


@dataclass(frozen=True)
class Cells:
    """Arrays over cells have the shape (groups, bands). Group 0 is everyone."""

    edges: Array
    groupings: list[Grouping]

    @classmethod
    def of(cls, parts: Parts[Patients], sample: Patients, names: Sequence[str], factors: Collection[str]) -> "Cells":
        firsts, lasts = zip(*parts.gather(Patients.span), strict=True)
        groupings = [
            _of_levels(name, sample, declared)
            if is_text(column := sample.frame[name]) or name in factors or column.dtype.kind in "mM"
            else _of_numbers(name, sample)
            for name, declared in zip(names, declared_levels(parts, names), strict=True)
        ]
        return cls(time_edges(sample, min(firsts), max(lasts)), groupings)

    @property
    def groups(self) -> list[tuple[str, str]]:
        """Each group's variable and label."""
        return [(EVERYONE, EVERYONE), *((one.variable, label) for one in self.groupings for label in one.labels)]

    @property
    def variables(self) -> Integers:
        """The number of each group's variable, from 0 for everyone."""
        return np.repeat(np.arange(1 + len(self.groupings)), [1, *(len(one.labels) for one in self.groupings)])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def codes(self, patients: Patients) -> Integers:
        """Each row's group, for everyone and then for each variable."""
        result, first = np.zeros((1 + len(self.groupings), len(patients)), np.int32), 1
        for row, grouping in zip(result[1:], self.groupings, strict=True):
            row += grouping.codes(patients.frame)
            row += first
            first += len(grouping.labels)
        return result

    def band(self, time: Array) -> Integers:
        return np.searchsorted(self.edges[1:-1], time)
