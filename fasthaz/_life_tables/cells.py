"""A life table as one rate for each cell, and the columns that say which cell a row is."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, listing
from fasthaz._files.cells import distinct, is_text
from fasthaz._files.columns import as_list, find_column, fold, label_of, refuse_rows
from fasthaz._files.spelling import without_spellings
from fasthaz._life_tables.matching import SEX_NAMES
from fasthaz._life_tables.meaning import require_no_years_among, require_period_table
from fasthaz._notes import Note
from fasthaz._parts import Array

_AGE_NAMES = ("age", "x", "agegroup", "agegrp", "ageband", "attainedage", "ageyears", "ageinyears")
_YEAR_NAMES = ("year", "calendaryear", "period", "per", "yr")
_BELOW = re.compile(r"(?:<|under) ?(\d+)[a-z ]*")
_RANGE = re.compile(r"(?:>=|≥)? ?(\d+)(?: ?(?:-|–|to) ?(\d+))? ?\+?[a-z ]*")


@dataclass(frozen=True)
class Cells:
    """A long table, with notes that say what was understood.

    Its columns are the strata, then age, year, last_age, last_year and rate. A cell may span several ages and years.
    """

    table: pd.DataFrame
    strata: list[str]
    has_years: bool
    notes: list[Note]
    title_year: int | None = None  # Of a table with no column of years.


def plain_name(name: object) -> str:
    """Reduce a column's name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", fold(name))


def column_named(frame: pd.DataFrame, names: Sequence[str]) -> Hashable:
    """Find the column with the earliest of these plain names. Return None if there is none."""
    return next((column for name in names for column in frame.columns if plain_name(column) == name), None)


def checked_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Refuse a table with no rows or with repeated column names. Return it with a unique index."""
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise DataError(f"The life table has several columns named {repeated}. Give each its own name.")
    if frame.empty:
        raise DataError("The life table has no rows. Check the file, or the filter that made it.")
    frame = without_spellings(frame)  # Strata are matched as numbers, so 01 and 1 are one level.
    return frame if frame.index.is_unique else frame.reset_index(drop=True)


def _span(value: Hashable) -> tuple[float, float]:
    text = fold(label_of(value))
    below = _BELOW.fullmatch(text)
    if below:
        return 0, int(below[1]) - 1
    found = _RANGE.fullmatch(text)
    if found is None:
        return np.nan, np.nan
    return int(found[1]), int(found[2]) if found[2] else np.nan


def _spans(frame: pd.DataFrame, name: Hashable, meaning: str) -> tuple[Array, Array]:
    """Read the first and last whole number of cells such as 5, "5-9", "110+" or "<1". A last not given is NaN."""
    codes, values = distinct(frame[name])
    starts, ends = np.array([*map(_span, values), (np.nan, np.nan)], float).T
    is_range = ends > starts
    if np.isin(ends[is_range], starts).sum() > is_range.sum() / 2:
        ends[is_range] -= 1  # In 0-1, 1-5, 5-10 each group stops short of its second number.
    before_a_gap = ends[(ends < np.nanmax([0, *starts])) & ~np.isin(ends + 1, starts)]
    if meaning == "age" and before_a_gap.size:
        raise DataError(
            f"No age group of the life table starts at {before_a_gap.min() + 1:g}, where one ends. Fill the gap."
        )
    problem = f"The life table's {meaning} {name!r} is not a whole number or a range"
    refuse_rows(frame, np.isnan(starts[codes]), problem, "Write it as 60, 60-64 or 85+.", frame[name])
    return starts[codes], ends[codes]


def _find_strata(frame: pd.DataFrame, ages_and_years: pd.DataFrame, used: Sequence[Hashable]) -> list[str]:
    """Find the other columns that split the table into whole sets of ages, without any that merely repeat another."""
    ages = ages_and_years["age"]

    def splits_the_table(column: pd.Series) -> bool:
        if column.isna().all() or (column.dtype.kind == "f" and not (column.dropna() % 1 == 0).all()):
            return False
        return bool(ages.groupby(column.to_numpy()).nunique().median() > ages.nunique() / 2)

    others = (name for name in frame.columns if name not in used)
    strata = [name for name in others if plain_name(name) in SEX_NAMES or splits_the_table(frame[name])]
    for name in reversed(strata.copy()):
        rest = [other for other in strata if other != name]
        if (
            plain_name(name) not in SEX_NAMES
            and not pd.concat([ages_and_years, frame[rest]], axis=1).duplicated().any()
        ):
            strata = rest
    return strata


class Keys(NamedTuple):
    """Which cell each row of a table is."""

    frame: pd.DataFrame  # The rows that are kept.
    table: pd.DataFrame  # For each of them, the strata under their final names, and the first age and year.
    last_ages: Array  # NaN where a label gives no end.
    last_years: Array
    age_column: Hashable
    has_years: bool
    notes: list[Note]

    @property
    def strata(self) -> list[str]:
        """The final names of the strata."""
        return list(self.table.columns[:-2])

    def require_distinct(self) -> None:
        """Refuse a table that has a cell twice."""
        remedy = (
            "Keep one row for each age, year and stratum, or name the column that tells them apart in year= or strata=."
        )
        is_repeated = self.table.duplicated(keep=False).to_numpy()
        refuse_rows(self.frame, is_repeated, "The life table has duplicate cells", remedy)

    def with_columns(self, **columns: Array) -> pd.DataFrame:
        """Return the table with the last age and year of each cell, and with further columns."""
        last_ages = np.fmax(self.table["age"], self.last_ages)
        last_years = np.fmax(self.table["year"], self.last_years)
        return self.table.assign(last_age=last_ages, last_year=last_years, **columns)


def read_keys(
    frame: pd.DataFrame,
    title: str,
    age: Hashable,
    year: Hashable,
    strata: Sequence[str] | None,
    values: Sequence[Hashable],
) -> Keys:
    """Read each row's age, year and strata. Those not named are looked for among the columns other than `values`."""
    age = column_named(frame, _AGE_NAMES) if age is None else find_column(frame, age, "age=")
    year = column_named(frame, _YEAR_NAMES) if year is None else find_column(frame, year, "year=")
    if age is None:
        raise DataError(
            f"No column of the life table is recognised as age, among {listing(frame.columns, 15)}. Name it with age=."
        )
    require_period_table(title, year)
    if year is not None and is_text(frame[year]):
        # After a change of territory the Human Mortality Database gives a year twice, as 1959- and 1959+.
        frame = frame[~frame[year].astype(str).str.fullmatch(r"\d{4}-").to_numpy(bool)]

    first_ages, last_ages = _spans(frame, age, "age")
    problem = f"The life table's age {age!r} is over 150"
    refuse_rows(frame, first_ages > 150, problem, "These look like days: give years.", first_ages)
    first_years = last_years = np.zeros(len(frame))
    if year is not None:
        first_years, last_years = _spans(frame, year, "year")
        problem = f"The life table's {year!r} is not a calendar year"
        refuse_rows(frame, (first_years < 1700) | (first_years > 2300), problem, "Give four-digit years.", first_years)
    ages_and_years = pd.DataFrame({"age": first_ages, "year": first_years}, frame.index)

    if strata is None:
        names = _find_strata(frame, ages_and_years, [age, year, *values])
        if year is None:
            require_no_years_among(frame, names)
    else:
        names = [find_column(frame, name, "strata=") for name in as_list(strata)]
    for name in names:
        refuse_rows(frame, frame[name].isna().to_numpy(), f"The life table's {name!r} is missing", "Fill it in.")
    final_names = ["sex" if plain_name(name) in SEX_NAMES else str(name) for name in names]
    table = pd.concat([frame[names], ages_and_years], axis=1).set_axis([*final_names, "age", "year"], axis=1)

    unused = [column for column in frame.columns if column not in (age, year, *values, *names)]
    notes = [Note("unused_columns", "Columns not used: {columns}", columns=listing(unused, 20))] if unused else []
    return Keys(frame, table, last_ages, last_years, age, year is not None, notes)
