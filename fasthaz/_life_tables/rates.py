"""A life table as the kernels read it: a rate for every stratum, calendar year and single year of age."""

from dataclasses import replace

import numpy as np

from fasthaz._errors import DataError, counted, listing
from fasthaz._life_tables.cells import Cells
from fasthaz._life_tables.matching import with_level_keys
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels import lexis

_MOST_CELLS = 200_000_000
_SPARSE_FROM = 95  # The age from which official tables leave cells empty for want of people.


def _last_known(known: Mask, axis: int) -> Positions:
    """Find, along an axis, the last known cell at or before each; or failing that, the first known."""
    positions = np.arange(known.shape[axis]).reshape([-1 if k == axis else 1 for k in range(known.ndim)])
    latest = np.maximum.accumulate(np.where(known, positions, -1), axis=axis)
    return np.where(latest < 0, known.argmax(axis=axis, keepdims=True), latest)


class Rates:
    """The full grid of rates.

    `values` is by stratum, year and age. `combinations` (the levels), `year_spans` and `oldest` have a row for each
    stratum.
    """

    def __init__(self, cells: Cells) -> None:
        table = with_level_keys(cells.table.reset_index(drop=True), cells.strata)
        self.cells = replace(cells, table=table)
        self._require_distinct()
        stratum = table.groupby(cells.strata or np.zeros(len(table)), sort=False).ngroup().to_numpy()
        first_rows = np.unique(stratum, return_index=True)[1]
        self.combinations = table[cells.strata].iloc[first_rows].reset_index(drop=True)
        self.first_age = int(table["age"].min())
        self.first_year = int(table["year"].min())
        age = table["age"].to_numpy(int) - self.first_age
        year = table["year"].to_numpy(int) - self.first_year
        shape = (len(self.combinations), year.max() + 1, age.max() + 1)
        if np.prod(shape, dtype=float) > _MOST_CELLS:
            raise DataError(
                f"The life table spans over {_MOST_CELLS:,} cells, the limit. Name fewer columns in strata=."
            )

        rates = np.full(shape, np.nan)
        rates[stratum, year, age] = table["rate"]
        listed = np.zeros(shape, bool)
        listed[stratum, year, age] = True
        self._cells_filled = self._count_empty_cells(rates, listed)

        # An age group's first age stands for the rest, and a year for those that follow it unlisted.
        rates = np.take_along_axis(rates, _last_known(np.isfinite(rates), 2), 2)
        source_years = _last_known(np.asarray(listed.any(axis=2)), 1)[:, :, None]
        self.values: Array = np.ascontiguousarray(np.take_along_axis(rates, source_years, 1))
        self.sums = lexis.diagonal_sums(self.values)

        with_a_rate = table.assign(last_age=table["last_age"].where(np.isfinite(table["rate"]), 0)).groupby(stratum)
        self.year_spans = with_a_rate.agg(first=("year", "min"), last=("last_year", "max")).to_numpy()
        self.oldest = with_a_rate["last_age"].max().to_numpy()

    def _require_distinct(self) -> None:
        keys = self.cells.table[[*self.cells.strata, "year", "age"]]
        repeated = keys[keys.duplicated()]
        if len(repeated):
            raise DataError(
                f"The life table has {counted(len(repeated), 'duplicate cell')}, the first "
                f"{repeated.iloc[0].to_dict()}. Give each cell once; files for the two sexes must name "
                "the sex, and files for several years the year, in a column or in their title."
            )

    def _count_empty_cells(self, rates: Array, listed: Mask) -> int:
        """Count the cells that should have a rate and do not. Below the oldest ages, any such cell is an error."""
        known = np.isfinite(rates)
        has_year = listed.any(axis=2, keepdims=True)
        ages = np.arange(rates.shape[2]) + self.first_age
        is_usual_age = listed.sum(axis=(0, 1)) > has_year.sum() / 2 - 0.5  # Most years list it.
        empty = has_year & ~known & (listed | is_usual_age)

        certain_death = np.isinf(rates) & (ages == ages[-1])
        holes = empty & (ages < _SPARSE_FROM) & ~certain_death
        holes |= listed & ~known.any(axis=2, keepdims=True)  # A whole year has no rate.
        is_listed_age = listed.any(axis=(0, 1))
        if is_listed_age.sum() > 10 and np.median(np.diff(ages[is_listed_age])) == 1:  # Single ages may skip none.
            holes |= has_year & ~is_listed_age & (ages < _SPARSE_FROM)
        if holes.any():
            stratum, year, age = np.argwhere(holes)[0]
            cell = self.combinations.iloc[stratum].to_dict()
            if self.cells.has_years:
                cell["year"] = int(year) + self.first_year
            cell["age"] = int(ages[age])
            raise DataError(
                f"The life table has no usable value in {counted(holes.sum(), 'cell')}, the first {cell}. Fill them in."
            )
        return int(empty.sum())

    def describe(self) -> str:
        """Say what the table covers, and what was understood in reading it."""
        table = self.cells.table
        ages = np.unique(table["age"]).astype(int)
        years = np.unique(table["year"]).astype(int)
        grouping = "single years" if (np.diff(ages) == 1).all() else f"{len(ages)} groups"
        lines = ["Life table", f"Ages {ages[0]} to {int(table['last_age'].max())}, in {grouping}"]
        if self.cells.has_years:
            gaps = "" if (np.diff(years) == 1).all() else f", {len(years)} of them given: each holds until the next"
            lines.append(f"Years {years[0]} to {int(table['last_year'].max())}{gaps}")
        else:
            lines.append("No calendar years: the same rates serve for all")
        lines += [f"By {name}: {listing(self.combinations[name].unique(), 12)}" for name in self.cells.strata]
        if self._cells_filled:
            cells = counted(self._cells_filled, "cell")
            lines.append(f"{cells} at the oldest ages, empty or of certain death, took the age before")
        return "\n  ".join([*lines, *self.cells.notes])
