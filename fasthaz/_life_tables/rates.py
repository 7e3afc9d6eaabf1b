"""A life table as the kernels read it: a rate for every stratum, calendar year and single year of age."""

from dataclasses import replace

import numpy as np

from fasthaz._errors import DataError, counted, listing
from fasthaz._files.cells import distinct
from fasthaz._life_tables.layout import Cells
from fasthaz._life_tables.matching import level_keys
from fasthaz._parts import Array, Mask, Positions
from fasthaz_kernels import lexis

_MOST_CELLS = 200_000_000
_SPARSE_FROM = 95  # The age from which official tables leave cells empty for want of people.


def _carry_forward(known: Mask, axis: int) -> Positions:
    """Along an axis, where the last known cell at or before each is; failing that, the first known."""
    positions = np.arange(known.shape[axis]).reshape([-1 if k == axis else 1 for k in range(known.ndim)])
    latest = np.maximum.accumulate(np.where(known, positions, -1), axis=axis)
    return np.where(latest < 0, known.argmax(axis=axis, keepdims=True), latest)


class Rates:
    """`values` is by stratum, year and age. `combinations`, `year_spans` and `oldest` have a row for each stratum."""

    def __init__(self, cells: Cells) -> None:
        table = cells.table.reset_index(drop=True)
        for name in cells.strata:
            codes, values = distinct(table[name])
            table[name] = np.array(level_keys(name, values), object)[codes]
        self.cells, keys = replace(cells, table=table), table[[*cells.strata, "year", "age"]]
        if keys.duplicated().any():
            raise DataError(
                f"The life table has {counted(keys.duplicated().sum(), 'duplicate cell')}, the first "
                f"{keys[keys.duplicated()].iloc[0].to_dict()}. Give each cell once; files for the two sexes must name "
                "the sex, and files for several years the year, in a column or in their title."
            )
        by = cells.strata or np.zeros(len(table))
        stratum = table.groupby(by, sort=False).ngroup().to_numpy()
        self.combinations = table[cells.strata].iloc[np.unique(stratum, return_index=True)[1]].reset_index(drop=True)
        self.first_age, self.first_year = int(table["age"].min()), int(table["year"].min())
        age, year = (table["age"].to_numpy(int) - self.first_age, table["year"].to_numpy(int) - self.first_year)
        shape = (len(self.combinations), year.max() + 1, age.max() + 1)
        if np.prod(shape, dtype=float) > _MOST_CELLS:
            raise DataError(
                f"The life table spans over {_MOST_CELLS:,} cells, the limit. Name fewer columns in strata=."
            )
        rates, listed = np.full(shape, np.nan), np.zeros(shape, bool)
        rates[stratum, year, age], listed[stratum, year, age] = table["rate"], True
        self._fill(rates, listed)
        table = table.assign(last_age=table["last_age"].where(np.isfinite(table["rate"]), 0))  # Not those with no rate.
        spans = table.groupby(stratum).agg(first=("year", "min"), last=("last_year", "max"), oldest=("last_age", "max"))
        self.year_spans, self.oldest = spans[["first", "last"]].to_numpy(), spans["oldest"].to_numpy()

    def _fill(self, rates: Array, listed: Mask) -> None:
        """Spread groups of ages and absent years over single cells. A hole below the oldest ages is an error."""
        known, has_year = np.isfinite(rates), np.asarray(listed.any(axis=2))
        ages = np.arange(rates.shape[2]) + self.first_age
        usual = listed.sum(axis=(0, 1)) > has_year.sum() / 2 - 0.5  # The ages that most years list.
        certain_death = np.isinf(rates) & (ages == ages[-1])
        holes = has_year[:, :, None] & ~known & (listed | usual) & (ages < _SPARSE_FROM) & ~certain_death
        holes |= (has_year & ~known.any(axis=2))[:, :, None] & listed
        starts = np.flatnonzero(listed.any(axis=(0, 1)))
        if len(starts) > 10 and np.median(np.diff(starts)) == 1:
            holes |= has_year[:, :, None] & ~listed.any(axis=(0, 1)) & (ages < _SPARSE_FROM)
        if holes.any():
            stratum, year, age = np.argwhere(holes)[0]
            cell = self.combinations.iloc[stratum].to_dict()
            cell |= {"year": int(year) + self.first_year} if self.cells.has_years else {}
            raise DataError(
                f"The life table has no usable value in {counted(holes.sum(), 'cell')}, the first "
                f"{cell | {'age': int(ages[age])}}. Fill them in."
            )
        rates = np.take_along_axis(rates, _carry_forward(known, 2), 2)
        self.values: Array = np.ascontiguousarray(np.take_along_axis(rates, _carry_forward(has_year, 1)[:, :, None], 1))
        self.sums = lexis.diagonal_sums(self.values)
        self._filled = int((has_year[:, :, None] & ~known & (listed | usual)).sum())

    def describe(self) -> str:
        table = self.cells.table
        ages, years = np.unique(table["age"]).astype(int), np.unique(table["year"]).astype(int)
        grouping = "single years" if (np.diff(ages) == 1).all() else f"{len(ages)} groups"
        lines = ["Life table", f"Ages {ages[0]} to {int(table['last_age'].max())}, in {grouping}"]
        if self.cells.has_years:
            gaps = "" if (np.diff(years) == 1).all() else f", {len(years)} of them given: each holds until the next"
            lines.append(f"Years {years[0]} to {int(table['last_year'].max())}{gaps}")
        else:
            lines.append("No calendar years: the same rates serve for all")
        lines += [f"By {name}: {listing(self.combinations[name].unique(), 12)}" for name in self.cells.strata]
        if self._filled:
            lines.append(
                f"{counted(self._filled, 'cell')} at the oldest ages, empty or of certain death, took the age before"
            )
        return "\n  ".join([*lines, *self.cells.notes])
