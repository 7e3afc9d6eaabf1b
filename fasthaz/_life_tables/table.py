"""`LifeTable`: a rate for each stratum, calendar year and year of age."""

import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._cohort.status import as_list
from fasthaz._errors import DataError, counted, listing, suggestion
from fasthaz._files.cells import Changes, distinct
from fasthaz._files.columns import find_column
from fasthaz._life_tables.layout import Cells, cells_of
from fasthaz._life_tables.matching import level_keys
from fasthaz._life_tables.publishers import in_the_year_of_its_title, read_cells
from fasthaz._parts import Array
from fasthaz_kernels import lexis

_MOST_CELLS = 200_000_000
_SPARSE_FROM = 95  # The age from which official tables leave cells empty for want of people.


def _carry_forward(known: Any, axis: int) -> Any:
    """Along an axis, where the last known cell at or before each is; failing that, the first known."""
    positions = np.arange(known.shape[axis]).reshape([-1 if k == axis else 1 for k in range(known.ndim)])
    latest = np.maximum.accumulate(np.where(known, positions, -1), axis=axis)
    return np.where(latest < 0, known.argmax(axis=axis, keepdims=True), latest)


class LifeTable:
    """Death rates of the general population by attained age, calendar year and any further strata.

    Print it to see what was understood. Ages may be single or grouped; a year that is absent takes the one before.

    Args:
        frame: One row for each cell. The options are needed only where the column names leave doubt.
        age, year: Those columns. Without years, the one table serves for all.
        value: The column of rates or probabilities.
        kind: "rate" (deaths per person-year), "death_probability" or "survival_probability" (over the age group).
        strata: The further columns to match on.
    """

    __module__ = "fasthaz"

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        age: str | None = None,
        year: str | None = None,
        value: str | None = None,
        kind: str | None = None,
        strata: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError("LifeTable takes a DataFrame. For a file, use LifeTable.read(path).")
        title, strata = str(frame.attrs.get("title", "")), None if strata is None else as_list(strata)
        self._build(cells_of(frame, title, age=age, year=year, value=value, kind=kind, strata=strata))

    @classmethod
    def _from_cells(cls, cells: Cells) -> "LifeTable":
        table = cls.__new__(cls)
        table._build(cells)
        return table

    @classmethod
    def read(cls, *paths: str | os.PathLike[str], **options: Any) -> "LifeTable":
        """Read one file, or several that make one table, such as a file for each sex. Options are `LifeTable`'s.

        It knows the layouts of the Human Mortality Database, the ONS, the US CDC and SSA, SEER, Stata's popmort files
        and R's ratetables.
        """
        if not paths:
            raise DataError("LifeTable.read needs the path of at least one file.")
        pieces = [read_cells(path, options) for path in paths]
        if len({piece.title_year for piece in pieces}) > 1:
            pieces = [in_the_year_of_its_title(piece) for piece in pieces]
        if len({(frozenset(piece.strata), piece.has_years) for piece in pieces}) > 1:
            raise DataError("These files have different strata, so they do not make one table. Read one at a time.")
        notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
        return cls._from_cells(replace(pieces[0], table=pd.concat([piece.table for piece in pieces]), notes=notes))

    @classmethod
    def us(cls) -> "LifeTable":
        """The United States by sex, 1940 to 2014, from the National Center for Health Statistics."""
        return _united_states()

    def select(self, **levels: Any) -> "LifeTable":
        """The part of the table at one level of some strata, which patients then need no column for."""
        cells = self._cells
        for name, level in levels.items():
            stratum = find_column(cells.table[cells.strata], name, "select")
            known, (key,) = list(cells.table[stratum].unique()), level_keys(stratum, [level])
            if key not in known:
                raise DataError(f"The life table has no {stratum} {level!r}. {suggestion(level, known)}")
            table, strata = (
                cells.table[cells.table[stratum] == key].drop(columns=stratum),
                [s for s in cells.strata if s != stratum],
            )
            cells = Cells(table, strata, cells.has_years, [*cells.notes, f"Only {stratum} {key}"])
        return self._from_cells(cells)

    def to_frame(self) -> pd.DataFrame:
        """The rates as they are used: a row for each stratum, year and single age."""
        stratum, year, age = np.indices(self._rates.shape).reshape(3, -1)
        frame = self._combinations.iloc[stratum].reset_index(drop=True)
        frame = frame.assign(year=year + self._first_year, age=age + self._first_age, rate=self._rates.ravel())
        return frame if self._cells.has_years else frame.drop(columns="year")

    def _build(self, cells: Cells) -> None:
        table = cells.table.reset_index(drop=True)
        for name in cells.strata:
            codes, values = distinct(table[name])
            table[name] = np.array(level_keys(name, values), object)[codes]
        self._cells, keys = replace(cells, table=table), table[[*cells.strata, "year", "age"]]
        if keys.duplicated().any():
            raise DataError(
                f"The life table has {counted(keys.duplicated().sum(), 'duplicate cell')}, the first "
                f"{keys[keys.duplicated()].iloc[0].to_dict()}. Give each cell once; files for the two sexes must name "
                "the sex, and files for several years the year, in a column or in their title."
            )
        stratum = (
            table.groupby(cells.strata, sort=False).ngroup().to_numpy() if cells.strata else np.zeros(len(table), int)
        )
        self._combinations = table[cells.strata].iloc[np.unique(stratum, return_index=True)[1]].reset_index(drop=True)
        self._first_age, self._first_year = int(table["age"].min()), int(table["year"].min())
        age, year = (table["age"].to_numpy(int) - self._first_age, table["year"].to_numpy(int) - self._first_year)
        shape = (len(self._combinations), year.max() + 1, age.max() + 1)
        if np.prod(shape, dtype=float) > _MOST_CELLS:
            raise DataError(
                f"The life table spans over {_MOST_CELLS:,} cells, the limit. Name fewer columns in strata=."
            )
        rates, listed = np.full(shape, np.nan), np.zeros(shape, bool)
        rates[stratum, year, age], listed[stratum, year, age] = table["rate"], True
        self._fill(rates, listed)
        table = table.assign(last_age=table["last_age"].where(np.isfinite(table["rate"]), 0))  # Not those with no rate.
        spans = table.groupby(stratum).agg(first=("year", "min"), last=("last_year", "max"), oldest=("last_age", "max"))
        self._year_spans, self._oldest = spans[["first", "last"]].to_numpy(), spans["oldest"].to_numpy()

    def _fill(self, rates: Array, listed: Any) -> None:
        """Spread groups of ages and absent years over single cells. A hole below the oldest ages is an error."""
        known, has_year = np.isfinite(rates), listed.any(axis=2)
        ages = np.arange(rates.shape[2]) + self._first_age
        usual = listed.sum(axis=(0, 1)) > has_year.sum() / 2 - 0.5  # The ages that most years list.
        certain_death = np.isinf(rates) & (ages == ages[-1])
        holes = has_year[:, :, None] & ~known & (listed | usual) & (ages < _SPARSE_FROM) & ~certain_death
        holes |= (has_year & ~known.any(axis=2))[:, :, None] & listed
        starts = np.flatnonzero(listed.any(axis=(0, 1)))
        if len(starts) > 10 and np.median(np.diff(starts)) == 1:
            holes |= has_year[:, :, None] & ~listed.any(axis=(0, 1)) & (ages < _SPARSE_FROM)
        if holes.any():
            stratum, year, age = np.argwhere(holes)[0]
            cell = self._combinations.iloc[stratum].to_dict() | (
                {"year": int(year) + self._first_year} if self._cells.has_years else {}
            )
            raise DataError(
                f"The life table has no usable value in {counted(holes.sum(), 'cell')}, the first "
                f"{cell | {'age': int(ages[age])}}. Fill them in."
            )
        rates = np.take_along_axis(rates, _carry_forward(known, 2), 2)
        self._rates: Array = np.ascontiguousarray(np.take_along_axis(rates, _carry_forward(has_year, 1)[:, :, None], 1))
        self._sums = lexis.diagonal_sums(self._rates)
        self._filled = int((has_year[:, :, None] & ~known & (listed | usual)).sum())

    def _paths(self, patients: Patients) -> tuple[Array, Array, Any, Array, Array]:
        """The kernels' first five arguments."""
        assert patients.age is not None
        year = (
            np.zeros(len(patients))
            if patients.year is None or not self._cells.has_years
            else patients.year - self._first_year
        )
        return (
            self._rates,
            self._sums,
            patients.stratum,
            patients.age - self._first_age if self._first_age else patients.age,
            year,
        )

    def _join(self, patients: Patients, changes: Changes, surprises: Changes) -> Patients:
        assert patients.age is not None
        paths, longest = self._paths(patients), patients.time.max(initial=0)
        rate, cumhaz = lexis.integrate(*paths, patients.time)
        before = None if patients.entry is None else lexis.integrate(*paths, patients.entry)[lexis.CUMULATIVE]
        axes: list[tuple[Any, ...]] = [("age", patients.age, np.full(len(self._oldest), self._first_age), self._oldest)]
        if self._cells.has_years and patients.year is not None:
            axes.append(("year", patients.year, *self._year_spans.T))
        for name, start, first, last in axes:
            if start.min(initial=np.inf) >= first.max() and start.max(initial=0) + longest <= last.min() + 1:
                continue
            first, last = (ends[0] if (ends == ends[0]).all() else ends[patients.stratum] for ends in (first, last))
            beyond = start + patients.time - (last + 1 + 1e-9)
            # Running a little past a table is routine. Running far past it, or starting before it, may be a mistake.
            far = beyond.max(initial=0) > 5 if name == "year" else np.min(last) < 85
            note = f"followed past the life table's last {name}, which was used instead"
            (surprises if far else changes)[note] += int(np.count_nonzero(beyond > 0))
            surprises[f"diagnosed before the life table's first {name}, which was used instead"] += int(
                np.count_nonzero(start < first)
            )
        return replace(
            patients,
            rate=rate,
            cumhaz=cumhaz if before is None else np.maximum(cumhaz - before, 0.0),
            cumhaz_before=before,
        )

    def __repr__(self) -> str:
        table = self._cells.table
        ages, years = np.unique(table["age"]).astype(int), np.unique(table["year"]).astype(int)
        grouping = "single years" if (np.diff(ages) == 1).all() else f"{len(ages)} groups"
        lines = ["Life table", f"Ages {ages[0]} to {int(table['last_age'].max())}, in {grouping}"]
        if self._cells.has_years:
            gaps = "" if (np.diff(years) == 1).all() else f", {len(years)} of them given: each holds until the next"
            lines.append(f"Years {years[0]} to {int(table['last_year'].max())}{gaps}")
        else:
            lines.append("No calendar years: the same rates serve for all")
        lines += [f"By {name}: {listing(self._combinations[name].unique(), 12)}" for name in self._cells.strata]
        if self._filled:
            lines.append(
                f"{counted(self._filled, 'cell')} at the oldest ages, empty or of certain death, took the age before"
            )
        return "\n  ".join([*lines, *self._cells.notes])


@functools.cache
def _united_states() -> LifeTable:
    with resources.as_file(resources.files(__package__) / "us_nchs.csv") as path:
        return LifeTable.read(path)


def named_table(paths: list[Any]) -> LifeTable:
    """The table in these files. "us" is the built-in one, unless a file has that name."""
    return LifeTable.us() if paths == ["us"] and not os.path.isfile("us") else LifeTable.read(*paths)


def as_life_table(given: Any, has_diagnosis: bool) -> LifeTable:
    """The table that a `life_table=` argument stands for."""
    table = (
        given
        if isinstance(given, LifeTable)
        else LifeTable(given)
        if isinstance(given, pd.DataFrame)
        else named_table(as_list(given))
    )
    if table._rates.shape[1] > 1 and not has_diagnosis:
        raise DataError("This life table changes with the year, so diagnosis= must name the date or year of diagnosis.")
    return table


def strata_of(table: LifeTable) -> list[str]:
    return list(table._cells.strata)
