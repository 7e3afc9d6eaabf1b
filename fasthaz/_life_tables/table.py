"""`LifeTable`: a rate for each stratum, calendar year and year of age."""

import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import TypeAlias

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import as_list, find_column
from fasthaz._life_tables.layout import Cells, cells_of
from fasthaz._life_tables.matching import level_keys
from fasthaz._life_tables.publishers import in_the_year_of_its_title, read_cells
from fasthaz._life_tables.rates import Rates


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
        title = str(frame.attrs.get("title", ""))
        self._rates = Rates(cells_of(frame, title, age=age, year=year, value=value, kind=kind, strata=strata))

    @classmethod
    def _from_cells(cls, cells: Cells) -> "LifeTable":
        table = cls.__new__(cls)
        table._rates = Rates(cells)
        return table

    @classmethod
    def read(
        cls,
        *paths: str | os.PathLike[str],
        age: str | None = None,
        year: str | None = None,
        value: str | None = None,
        kind: str | None = None,
        strata: Sequence[str] | None = None,
    ) -> "LifeTable":
        """Read one file, or several that make one table, such as a file for each sex. Options are `LifeTable`'s.

        It knows the layouts of the Human Mortality Database, the ONS, the US CDC and SSA, SEER, Stata's popmort files
        and R's ratetables.
        """
        if not paths:
            raise DataError("LifeTable.read needs the path of at least one file.")
        understand = functools.partial(cells_of, age=age, year=year, value=value, kind=kind, strata=strata)
        pieces = [read_cells(path, understand) for path in paths]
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

    def select(self, **levels: str | float) -> "LifeTable":
        """The part of the table at one level of some strata, which patients then need no column for."""
        cells = self._rates.cells
        for name, level in levels.items():
            stratum = find_column(cells.table[cells.strata], name, "select")
            known, (key,) = list(cells.table[stratum].unique()), level_keys(stratum, [level])
            if key not in known:
                raise DataError(f"The life table has no {stratum} {level!r}. {suggestion(level, known)}")
            table = cells.table[cells.table[stratum] == key].drop(columns=stratum)
            strata = [other for other in cells.strata if other != stratum]
            cells = Cells(table, strata, cells.has_years, [*cells.notes, f"Only {stratum} {key}"])
        return self._from_cells(cells)

    def to_frame(self) -> pd.DataFrame:
        """The rates as they are used: a row for each stratum, year and single age."""
        rates = self._rates
        stratum, year, age = np.indices(rates.values.shape).reshape(3, -1)
        frame = rates.combinations.iloc[stratum].reset_index(drop=True)
        frame = frame.assign(year=year + rates.first_year, age=age + rates.first_age, rate=rates.values.ravel())
        return frame if rates.cells.has_years else frame.drop(columns="year")

    def __repr__(self) -> str:
        return self._rates.describe()


TableSource: TypeAlias = LifeTable | pd.DataFrame | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@functools.cache
def _united_states() -> LifeTable:
    with resources.as_file(resources.files(__package__) / "us_nchs.csv") as path:
        return LifeTable.read(path)


def named_table(paths: Sequence[str | os.PathLike[str]]) -> LifeTable:
    """The table in these files. "us" is the built-in one, unless a file has that name."""
    return LifeTable.us() if paths == ["us"] and not os.path.isfile("us") else LifeTable.read(*paths)


def as_life_table(given: TableSource, has_diagnosis: bool) -> LifeTable:
    """The table that a `life_table=` argument stands for."""
    if not isinstance(given, LifeTable):
        given = LifeTable(given) if isinstance(given, pd.DataFrame) else named_table(as_list(given))
    if rates_of(given).values.shape[1] > 1 and not has_diagnosis:
        raise DataError("This life table changes with the year, so diagnosis= must name the date or year of diagnosis.")
    return given


def rates_of(table: LifeTable) -> Rates:
    return table._rates


def strata_of(table: LifeTable) -> list[str]:
    return list(rates_of(table).cells.strata)
