"""`LifeTable`: a rate for each stratum, calendar year and year of age."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import TypeAlias

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, suggestion, true_or_false
from fasthaz._files.arrow import as_pandas
from fasthaz._files.columns import as_list, find_column
from fasthaz._life_tables.cells import Cells
from fasthaz._life_tables.counts import cells_from_counts
from fasthaz._life_tables.layout import cells_of
from fasthaz._life_tables.matching import level_keys
from fasthaz._life_tables.publishers import in_the_year_of_its_title, read_cells
from fasthaz._life_tables.rates import Rates
from fasthaz._notes import Note


class LifeTable:
    """Hold the general population's death rates by attained age, calendar year and any further strata.

    Print it to see what was understood. Ages may be single or grouped, and a year that is absent takes the one before.
    The options are needed only where the column names leave doubt.

    Parameters
    ----------
    frame : DataFrame
        One row for each cell.
    age, year : str, optional
        The columns of age and of calendar year. Without years, the same rates serve for all.
    value : str, optional
        The column of rates or probabilities.
    kind : {"rate", "death_probability", "survival_probability"}, optional
        What that column holds: deaths per person-year, or a probability over the whole age group.
    strata : list of str, optional
        The further columns on which patients are matched.

    Examples
    --------
    >>> fh.LifeTable(pd.DataFrame({"age": [69, 70, 71], "mx": [0.020, 0.022, 0.024]}))
    Life table
      Ages 69 to 71, in single years
      No calendar years: the same rates serve for all
      Deaths per person-year from 'mx'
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
        frame = as_pandas(frame)
        if not isinstance(frame, pd.DataFrame):
            raise DataError("LifeTable takes a DataFrame. For a file, use LifeTable.read(path).")
        title = str(frame.attrs.get("title", ""))
        self._rates = Rates(cells_of(frame, title, age=age, year=year, value=value, kind=kind, strata=strata))

    @classmethod
    def _from_cells(cls, cells: Cells) -> LifeTable:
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
    ) -> LifeTable:
        """Read one file, or several that make one table, such as a file for each sex.

        It knows the layouts of the Human Mortality Database, the ONS, the US CDC and SSA, SEER, Stata's popmort files
        and R's ratetables.

        Parameters
        ----------
        *paths : str or path
            The files.
        age, year, value, kind, strata : optional
            As for `LifeTable`.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pd.DataFrame({"age": [69, 70], "mx": [0.020, 0.022]}).to_csv(f"{folder}/rates.csv", index=False)
        ...     table = fh.LifeTable.read(f"{folder}/rates.csv")
        >>> table.to_frame()
           age   rate
        0   69  0.020
        1   70  0.022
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
    def from_counts(
        cls,
        frame: pd.DataFrame,
        *,
        deaths: str = "deaths",
        population: str = "population",
        age: str | None = None,
        year: str | None = None,
        strata: Sequence[str] | None = None,
        smooth: bool = True,
    ) -> LifeTable:
        """Estimate a life table from numbers of deaths and of people, by any strata.

        Parameters
        ----------
        frame : DataFrame
            One row for each cell. Ages may be single or grouped, as 60, "60-64" or "85+".
        deaths : str, default "deaths"
            The column of deaths from all causes.
        population : str, default "population"
            The column of person-years. For a single year, that is the mid-year population.
        age, year : str, optional
            The columns of age and of calendar year, if their names leave doubt.
        strata : list of str, optional
            The further columns that the table is by. Rows that differ only in other columns are added up. By default
            every column that splits the table is a stratum.
        smooth : bool, default True
            Whether to smooth the rates over age and year with penalised splines, which gives a rate for every single
            age and year. If False, each rate is its cell's deaths over its population.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> counts = pd.DataFrame({"age": ["60-69", "70-79", "80-89"], "deaths": [120, 240, 320]})
        >>> counts["population"] = [10_000, 8_000, 4_000]
        >>> rates = fh.LifeTable.from_counts(counts).to_frame().set_index("age")["rate"]
        >>> rates[[60, 70, 80]].round(3).tolist()
        [0.007, 0.019, 0.052]
        """
        frame = as_pandas(frame)
        if not isinstance(frame, pd.DataFrame):
            raise DataError("LifeTable.from_counts takes a DataFrame. For a file, give it fasthaz.read(path).")
        smooth = true_or_false("smooth", smooth)
        return cls._from_cells(cells_from_counts(frame, deaths, population, age, year, strata, smooth))

    @classmethod
    def us(cls) -> LifeTable:
        """Return the built-in table of the United States by sex, from the National Center for Health Statistics.

        Returns
        -------
        LifeTable
            The years 1940 to 2014.

        Examples
        --------
        >>> list(fh.LifeTable.us().to_frame().columns)
        ['sex', 'year', 'age', 'rate']
        """
        return _united_states()

    def select(self, **levels: str | float) -> LifeTable:
        """Keep one level of some strata. Patients then need no column for those.

        Parameters
        ----------
        **levels : str or number
            The level to keep of each stratum that is named.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> list(fh.LifeTable.us().select(sex="female").to_frame().columns)
        ['year', 'age', 'rate']
        """
        cells = self._rates.cells
        for name, level in levels.items():
            stratum = find_column(cells.table[cells.strata], name, "select")
            known = list(cells.table[stratum].unique())
            key = level_keys(stratum, [level])[0]
            if key not in known:
                raise DataError(f"The life table has no {stratum} {level!r}. {suggestion(level, known)}")
            table = cells.table[cells.table[stratum] == key].drop(columns=stratum)
            strata = [other for other in cells.strata if other != stratum]
            note = Note("selected_level", "Only {stratum} {level}", stratum=stratum, level=key)
            cells = Cells(table, strata, cells.has_years, [*cells.notes, note])
        return self._from_cells(cells)

    def to_frame(self) -> pd.DataFrame:
        """List the rates as they are used.

        Returns
        -------
        DataFrame
            A row for each stratum, year and single age, with its deaths per person-year in `rate`.

        Examples
        --------
        >>> len(fh.LifeTable.us().to_frame())
        16500
        """
        rates = self._rates
        stratum, year, age = np.indices(rates.values.shape).reshape(3, -1)
        frame: pd.DataFrame = rates.combinations.iloc[stratum].reset_index(drop=True)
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
    """Read the table in these files. "us" is the built-in one, unless a file has that name."""
    return LifeTable.us() if paths == ["us"] and not os.path.isfile("us") else LifeTable.read(*paths)


def as_life_table(given: TableSource, has_diagnosis: bool) -> LifeTable:
    """Return the table that a `life_table=` argument stands for."""
    given = as_pandas(given)
    if not isinstance(given, LifeTable):
        given = LifeTable(given) if isinstance(given, pd.DataFrame) else named_table(as_list(given))
    if rates_of(given).values.shape[1] > 1 and not has_diagnosis:
        raise DataError("This life table changes with the year, so diagnosis= must name the date or year of diagnosis.")
    return given


def rates_of(table: LifeTable) -> Rates:
    """Return a table's grid of rates, for the layers above."""
    return table._rates


def strata_of(table: LifeTable) -> list[str]:
    """List the names of a table's strata."""
    return list(rates_of(table).cells.strata)
