"""Make a life table from numbers of deaths and of people."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, counted, require_within_limit, warn
from fasthaz._files.cells import as_numbers
from fasthaz._files.columns import find_column, refuse_rows
from fasthaz._life_tables.cells import Cells, Keys, checked_frame, read_keys
from fasthaz._life_tables.matching import with_level_keys
from fasthaz._notes import Note
from fasthaz._parts import Array

_OLDEST_AGE = 110  # An open last group is spread up to here.
_OLDEST_NEEDED = 95  # From this age, a raw table's empty cell takes the rate of the age before.
_ENOUGH_DEATHS = 20  # With this many, an impossible rate cannot be put down to chance.
_HIGHEST_RATE = 2.0  # Deaths per person-year at any age. The oldest people have about 1.
_HIGHEST_RATE_OF_THE_YOUNG = 0.1  # At ages 5 to 49 together. It leaves room for famines, and for the year 1918.
_OPEN_IF_LARGER_BY = 1.5  # A last single age with this many times the people of the one before stands for all older.


def _refuse_impossible_rates(keys: Keys, deaths: Array, population: Array) -> None:
    """Refuse rates that no population has.

    If 98.862 people and 1.198 deaths are read as decimals, their rate is right. Only the cells with under 1,000 deaths
    are then wrong, so the rates of the elderly do not show the fault.
    """
    is_impossible = (deaths >= _ENOUGH_DEATHS) & (deaths > _HIGHEST_RATE * population)
    young = keys.table["age"].between(5, 49).to_numpy()
    if deaths[young].sum() >= max(_ENOUGH_DEATHS, _HIGHEST_RATE_OF_THE_YOUNG * population[young].sum()):
        is_impossible |= young & (deaths >= _HIGHEST_RATE_OF_THE_YOUNG * population) & (deaths > 0)
    remedy = (
        "The population must be in people or person-years, not in thousands. If points group the thousands, as in "
        '98.862, read the file with decimal=",".'
    )
    refuse_rows(keys.frame, is_impossible, "The death rate is higher than any population's", remedy)


def _checked_counts(keys: Keys, deaths_column: Hashable, population_column: Hashable) -> tuple[Array, Array]:
    frame = keys.frame
    deaths = as_numbers(frame, deaths_column, Counter())
    population = as_numbers(frame, population_column, Counter())
    remedy = "Give the population of those cells, or merge them with their neighbours."
    problem = f"There are deaths but no {population_column!r}"
    refuse_rows(frame, (deaths > 0) & ((population == 0) | np.isnan(population)), problem, remedy, deaths)
    for name, values in ((deaths_column, deaths), (population_column, population)):
        problem = f"The count {name!r} is missing, negative or infinite"
        refuse_rows(frame, ~(values >= 0) | np.isinf(values), problem, "Correct those rows. Write 0 for none.", values)
    if not deaths.any():
        raise DataError(f"Every count in {deaths_column!r} is 0. Name the column of the deaths in deaths=.")

    elderly = keys.table["age"].between(65, 84).to_numpy()
    checked = elderly if elderly.any() else np.ones(len(frame), bool)
    if deaths[checked].sum() > population[checked].sum():
        problem = f"{deaths_column!r} exceeds {population_column!r}"
        remedy = (
            "The population must be in people or person-years, not in thousands. Check that the two are not swapped."
        )
        refuse_rows(frame, checked & (deaths > population), problem, remedy)
    _refuse_impossible_rates(keys, deaths, population)
    if deaths[elderly].sum() < 0.0008 * population[elderly].sum():
        raise DataError(
            "These counts give under 8 deaths in 10,000 person-years at ages 65 to 84, which is too few for any "
            "population. Give the deaths from all causes, and the population in people or person-years."
        )
    return deaths, population


def _summed_by_cell(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """Add up the rows of each cell, such as the regions of a table that is to be by deprivation alone."""
    cells = table.groupby(list(keys.table.columns), sort=False)
    if cells.ngroups == len(table):
        return table
    repeats_population = (cells["population"].nunique() == 1) & (cells.size() > 1)
    if repeats_population.mean() > 0.5:
        raise DataError(
            "The rows of each cell have the same population, so adding them would count people several times. If they "
            "are causes of death, add up the deaths first, and keep one row for each cell."
        )
    return cells.agg({"last_age": "max", "last_year": "max", "deaths": "sum", "population": "sum"}).reset_index()


def _raw_rates(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    is_empty = (table["population"] == 0) & (table["age"] < _OLDEST_NEEDED)
    if is_empty.any():
        first = table.loc[is_empty, [*keys.strata, "age", *(["year"] if keys.has_years else [])]].iloc[0].to_dict()
        raise DataError(
            f"There is no population, and so no rate, in {counted(is_empty.sum(), 'cell')}, the first {first}. Merge "
            "ages, or leave out smooth=False."
        )
    zeros = int((table["age"].between(65, 89) & (table["deaths"] == 0)).sum())
    if zeros:
        template = "The life table has a rate of 0 in {cells} at ages 65 to 89. Leave out smooth=False to smooth it."
        warn(Note("life_table_zeros", template, cells=counted(zeros, "cell")))
    return table.assign(rate=table["deaths"] / table["population"]).drop(columns=["deaths", "population"])


def _last_group_is_open(table: pd.DataFrame, keys: Keys) -> bool:
    """Tell whether the oldest group holds everyone older too. Files often lose the + of 85+."""
    is_oldest = (keys.table["age"] == table["age"].max()).to_numpy()
    if not np.isnan(keys.last_ages[is_oldest]).all():
        return False
    people = table.groupby("age")["population"].sum()
    is_grouped = len(people) > 1 and people.index[-1] - people.index[-2] > 1
    is_marked = keys.frame[keys.age_column][is_oldest].astype(str).str.contains(r"[+>≥]|over|older|plus").any()
    return bool(is_grouped or is_marked or (len(people) > 1 and people.iloc[-1] > _OPEN_IF_LARGER_BY * people.iloc[-2]))


def _last_ages(table: pd.DataFrame, is_open: bool) -> Array:
    """Find the last age of each cell. A group whose label gives no end runs up to the next group."""
    starts = np.unique(table["age"])
    ends = np.append(starts[1:] - 1, max(starts[-1], _OLDEST_AGE) if is_open else starts[-1])
    up_to_next = ends[np.searchsorted(starts, table["age"])]
    return np.where(table["last_age"] > table["age"], table["last_age"], up_to_next)


def _warn_of_strata_with_few_ages(table: pd.DataFrame, strata: list[str]) -> None:
    """Name a stratum whose rates would be mostly borrowed from the others. A misspelt label makes one."""
    if not strata:
        return
    ages = table[table["population"] > 0].groupby(strata, sort=False)["age"]
    spans = (ages.max() - ages.min()).rename(None)
    narrow = spans[spans < spans.max() / 2].index.to_frame()
    if len(narrow):
        template = (
            "The counts cover under half of the ages in {strata}, the first {first}, so most of the rates there rest "
            "on the other strata. Check the spelling of the labels, and that no rows are missing."
        )
        count = "1 stratum" if len(narrow) == 1 else f"{len(narrow):,} strata"
        warn(Note("life_table_few_ages", template, strata=count, first=str(narrow.to_dict("records")[0])))


def _smoothed_rates(table: pd.DataFrame, keys: Keys, is_open: bool) -> pd.DataFrame:
    from fasthaz._life_tables.smoothing import Counts, smoothed_rates  # It imports SciPy and the kernels.

    stratum = table.groupby(keys.strata or np.zeros(len(table)), sort=False).ngroup().to_numpy(np.int64)
    combinations = table[keys.strata].iloc[np.unique(stratum, return_index=True)[1]]
    is_peopled = (table["population"] > 0).to_numpy()
    unpeopled = np.setdiff1d(stratum, stratum[is_peopled])
    if unpeopled.size:
        raise DataError(f"The stratum {combinations.iloc[unpeopled[0]].to_dict()} has no population. Leave it out.")
    _warn_of_strata_with_few_ages(table, keys.strata)

    last_ages = _last_ages(table, is_open)
    ages = np.arange(table["age"].min(), last_ages.max() + 1)
    years = np.arange(table["year"].min(), table["last_year"].max() + 1)
    sizes = {"strata": len(combinations), "years": len(years), "ages": len(ages)}
    require_within_limit(sizes, "Name fewer columns in strata=.", 20_000_000)
    counts = Counts(
        stratum=stratum.astype(np.int64),
        first_age=(table["age"] - ages[0]).to_numpy(int),
        last_age=(last_ages - ages[0]).astype(int),
        year=(table["year"] + table["last_year"] - 2 * years[0]).to_numpy(int),
        deaths=table["deaths"].to_numpy(),
        population=table["population"].to_numpy(),
    )
    rates = smoothed_rates(counts.take(is_peopled), len(combinations), ages, len(years))
    combination, year, age = np.indices(rates.shape).reshape(3, -1)
    result: pd.DataFrame = combinations.iloc[combination].reset_index(drop=True)
    return result.assign(age=ages[age], year=years[year], last_age=ages[age], last_year=years[year], rate=rates.ravel())


def cells_from_counts(
    frame: pd.DataFrame,
    deaths: Hashable,
    population: Hashable,
    age: Hashable,
    year: Hashable,
    strata: Sequence[str] | None,
    smooth: bool,
) -> Cells:
    """Estimate a rate for each cell. The options are those of `LifeTable.from_counts`."""
    frame = checked_frame(frame)
    deaths = find_column(frame, deaths, "deaths=")
    population = find_column(frame, population, "population=")
    if deaths == population:
        raise DataError(f"deaths= and population= both name {deaths!r}. Name a column for each.")
    keys = read_keys(frame, str(frame.attrs.get("title", "")), age, year, strata, [deaths, population])
    if strata is None:
        keys.require_distinct()
    death_counts, person_years = _checked_counts(keys, deaths, population)
    by_row = with_level_keys(keys.with_columns(deaths=death_counts, population=person_years), keys.strata)
    table = _summed_by_cell(by_row, keys)

    notes = [
        Note(
            "life_table_counts",
            "{method} rates from {deaths:,.0f} deaths in {person_years:,.0f} person-years",
            method="Smoothed" if smooth else "Raw",
            deaths=float(death_counts.sum()),
            person_years=float(person_years.sum()),
        )
    ]
    if len(table) < len(by_row):
        notes.append(Note("cells_summed", "The rows of each cell were added up"))
    is_open = smooth and _last_group_is_open(table, keys)
    if is_open:
        template = "The last group was taken as {age:g} and over"
        notes.append(Note("open_age_group", template, age=float(table["age"].max())))
    rates = _smoothed_rates(table, keys, is_open) if smooth else _raw_rates(table, keys)
    return Cells(rates, keys.strata, keys.has_years, [*notes, *keys.notes])
