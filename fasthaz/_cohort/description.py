"""The table of patients that opens a paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz import _parts
from fasthaz._cohort import groups
from fasthaz._cohort.histories import first_rows, warn_of_first_rows
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.cells import is_text
from fasthaz._files.columns import find_column, label_of
from fasthaz._files.spelling import label_column
from fasthaz._files.value_labels import code_ranks, sort_by_code
from fasthaz._parts import Array, Mask, Parts, Positions

_MOST_CODES = 10  # A column with up to this many whole numbers is described as a factor.
_MOST_LEVELS = 200
_EVERYONE = "All"
_MISSING = "Missing"


@dataclass(frozen=True)
class _Line:
    """One line of the table, for one group of patients."""

    variable: str
    label: str
    statistics: dict[str, float]
    text: str


def _count_line(variable: str, label: str, count: float, total: float) -> _Line:
    percent = 100 * count / total
    return _Line(variable, label, {"count": count, "percent": percent}, f"{count:,.0f} ({percent:.1f}%)")


@dataclass(frozen=True)
class _Factor:
    name: str
    codes: Positions
    levels: dict[int, str]  # By their codes, in the order in which they are shown.

    def lines(self, rows: Mask, weights: Array) -> Iterator[_Line]:
        counts = np.bincount(self.codes[rows], weights[rows], len(self.levels))
        for code, label in self.levels.items():
            yield _count_line(self.name, label, counts[code], counts.sum())


@dataclass(frozen=True)
class _Measurement:
    name: str
    values: Array
    decimals: int

    def _summaries(self, values: Array, weights: Array) -> tuple[float, float, Array]:
        """Return the mean, the standard deviation and the three quartiles, with each value repeated by its weight."""
        size = weights.sum()
        if not size:
            return np.nan, np.nan, np.full(3, np.nan)
        mean = float(np.average(values, weights=weights))
        sd = np.sqrt(np.sum(weights * (values - mean) ** 2) / (size - 1)) if size > 1 else np.nan
        return mean, float(sd), _parts.quantiles(Parts((values, weights)), np.array([0.25, 0.5, 0.75]))

    def _shown(self, number: float) -> str:
        return "-" if np.isnan(number) else f"{number:.{self.decimals}f}"

    def lines(self, rows: Mask, weights: Array) -> Iterator[_Line]:
        is_missing = np.isnan(self.values)
        is_known = rows & ~is_missing
        mean, sd, (lower, median, upper) = self._summaries(self.values[is_known], weights[is_known])
        yield _Line(self.name, "Mean (SD)", {"mean": mean, "sd": sd}, f"{self._shown(mean)} ({self._shown(sd)})")
        yield _Line(
            self.name,
            "Median (quartiles)",
            {"median": median, "lower_quartile": lower, "upper_quartile": upper},
            f"{self._shown(median)} ({self._shown(lower)} to {self._shown(upper)})",
        )
        if is_missing.any():
            yield _count_line(self.name, _MISSING, weights[rows & is_missing].sum(), weights[rows].sum())


def _levels(frame: pd.DataFrame, name: str) -> tuple[Positions, dict[int, str]]:
    """Return each row's code, and each code's label, with labelled codes in their order and the missing last."""
    codes, values = groups.coded(frame.assign(**{name: label_column(frame, name)}), name)
    if len(values) > _MOST_LEVELS:
        raise DataError(f"{name!r} has over {_MOST_LEVELS} levels, too many for a table of patients. Merge them first.")
    position = {value: code for code, value in enumerate(values)}
    in_order = sort_by_code(values, code_ranks(frame, name))
    return codes, {position[value]: _MISSING if value is None else label_of(value) for value in in_order}


def _variable(frame: pd.DataFrame, name: str) -> _Factor | _Measurement:
    column = frame[name]
    if column.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates or durations. Add a column with a number, such as the year, and use that."
        )
    if is_text(column) or column.dtype.kind == "b":
        return _Factor(name, *_levels(frame, name))
    values = column.to_numpy(float, na_value=np.nan)
    known = values[~np.isnan(values)]
    if not np.isfinite(known).all():
        raise DataError(f"{name!r} has infinite values, so it has no mean. Correct those rows, or leave them empty.")
    if not (known % 1).any() and len(np.unique(known)) <= _MOST_CODES:
        return _Factor(name, *_levels(frame, name))
    # Enough decimals to show two digits of the standard deviation, and at least one.
    decimals = int(np.clip(1 - np.floor(np.log10(known.std() or 1.0)), 1, 8))
    return _Measurement(name, values, decimals)


def _group_masks(frame: pd.DataFrame, by: Sequence[str]) -> dict[tuple[str, ...], Mask]:
    """Mark the rows of each combination of levels that occurs, in the order of the levels."""
    masks: dict[tuple[str, ...], Mask] = {(): np.ones(len(frame), bool)}
    for name in by:
        codes, levels = _levels(frame, name)
        finer: dict[tuple[str, ...], Mask] = {}
        for key, rows in masks.items():
            for code, label in levels.items():
                members = rows & (codes == code)
                if members.any():
                    finer[(*key, _unused(label, {other[-1] for other in finer if other[:-1] == key}))] = members
        masks = finer
        if len(masks) > _MOST_LEVELS:
            raise DataError(
                f"by= makes over {_MOST_LEVELS} groups, too many for a table of patients. Merge them first."
            )
    return masks if by else {}


def _unused(label: str, taken: set[str]) -> str:
    """Put brackets round one of our own labels if the data have it too."""
    while label in taken:
        label = f"({label})"
    return label


def _outcome_lines(patients: Patients, members: Mask) -> Iterator[_Line]:
    """Count the patients, deaths and person-years of those whose first rows are under the mask."""
    own_rows = members[np.cumsum(patients.is_first) - 1]
    _, size, deaths, years = patients.bare().take(own_rows).totals()
    yield _Line("Patients", "", {"count": size}, f"{size:,.0f}")
    yield _count_line("Deaths", "", deaths, size)
    yield _Line("Person-years", "", {"total": years}, f"{years:,.0f}")


def describe_patients(patients: Patients, variables: Sequence[str], by: Sequence[str], tidy: bool) -> pd.DataFrame:
    """Tabulate the variables in each group and in all, as `Cohort.describe` documents."""
    names = [find_column(patients.frame, name, "describe()") for name in variables]
    by = [find_column(patients.frame, name, "by=") for name in by]
    warn_of_first_rows(Parts(patients), [*names, *by])
    at_entry = first_rows(patients)
    described = [_variable(at_entry.frame, name) for name in names]
    masks = _group_masks(at_entry.frame, by)
    everyone = _unused(_EVERYONE, {key[0] for key in masks})
    masks[tuple(everyone for _ in by or [None])] = np.ones(len(at_entry), bool)

    columns = {}
    for key, members in masks.items():
        columns[key] = list(_outcome_lines(patients, members))
        for variable in described:
            columns[key] += variable.lines(members, at_entry.frequency)
    return _long_table(columns, by) if tidy else _wide_table(columns, by)


def _wide_table(columns: dict[tuple[str, ...], list[_Line]], by: Sequence[str]) -> pd.DataFrame:
    lines = next(iter(columns.values()))
    index = pd.MultiIndex.from_tuples([(line.variable, line.label) for line in lines], names=["variable", "level"])
    headings = pd.MultiIndex.from_tuples(list(columns), names=list(by) or None)
    cells = np.array([[line.text for line in lines] for lines in columns.values()], object).T
    return pd.DataFrame(cells, index, headings if len(by) > 1 else headings.get_level_values(0))


def _long_table(columns: dict[tuple[str, ...], list[_Line]], by: Sequence[str]) -> pd.DataFrame:
    own = ["variable", "level", "statistic", "value"]
    if clashes := set(by) & set(own):
        raise DataError(f"by= names {min(clashes)!r}, which is a column of the result too. Rename it first.")
    rows = [
        (*key[: len(by)], line.variable, line.label if "percent" in line.statistics else "", statistic, float(value))
        for key, lines in columns.items()
        for line in lines
        for statistic, value in line.statistics.items()
    ]
    return pd.DataFrame(rows, columns=[*by, *own])
