"""Refuse a table that has a life table's shape and means something else."""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.cells import distinct
from fasthaz._files.columns import fold, label_of, name_key
from fasthaz._parts import Array

_BIRTH_NAME = re.compile(r"birth|born|cohort|generation|^(yob|dob|byear|byr|birthyr)$")
# The SSA writes "Birth" over "Year". "At birth" and "the colon cohort" say nothing about the rows.
_BIRTH_TITLE = re.compile(
    r"\bcohort (life|tables?|mortality|death|[qm]x|\d+x\d+)|\b(birth|by) (cohort|year)|year of birth|^birth\b", re.M
)
_OTHER_TITLE = re.compile(r"^(table \S+ )?(standard errors?|incidence rates?|(mortality )?improvement)\b", re.M)
_BY_BIRTH = (
    "Its years are then years of birth, not calendar years. Use the publisher's period table, or read the file with "
    "fasthaz.read, add the column calendar_year as year of birth plus age, and give LifeTable year='calendar_year'."
)


def require_period_table(title: str, year: Hashable) -> None:
    """Refuse a table whose title or column of years says that it is by year of birth, or not of mortality at all."""
    title = "\n".join(map(fold, title.splitlines()))
    other = _OTHER_TITLE.search(title)
    if other:
        raise DataError(f"By its title this table holds {other[2]}, not a population's mortality. Give the life table.")
    if year is not None and _BIRTH_NAME.search(name_key(year)):
        raise DataError(f"By the name {year!r}, this is a cohort life table. {_BY_BIRTH}")
    by_birth = _BIRTH_TITLE.search(title)
    if by_birth and name_key(year) != "calendaryear":
        raise DataError(f"By the {by_birth[0]!r} above its header, this is a cohort life table. {_BY_BIRTH}")


def require_no_years_among(frame: pd.DataFrame, strata: Sequence[Hashable]) -> None:
    """Refuse years as a stratum, which would hold each patient at their year of diagnosis throughout follow-up."""
    for name in strata:
        labels = [label_of(value) for value in distinct(frame[name])[1]]
        dated = all(re.match(r"(1[89]|2[01])\d\d(\D|$)", label) for label in labels)
        if not dated and not re.search(r"year|yr|^yy", name_key(name)):
            continue
        if _BIRTH_NAME.search(name_key(name)):
            raise DataError(f"By the name {name!r}, this is a cohort life table. {_BY_BIRTH}")
        raise DataError(
            f"The life table's {name!r} looks like years. If it is the calendar year in which the rates hold, say so "
            f"with year={name!r}, or rename it 'year'. If it is a stratum, name it in strata=."
        )


def require_one_year_each(name: Hashable, rates: Array, keys: pd.DataFrame) -> None:
    """Refuse survival from birth. It falls at every age, and by the sixties much further than one year's can."""
    table = keys.assign(rate=rates).sort_values("age")
    sixties = table["rate"][table["age"].between(60, 69)]
    rises = table.groupby(list(keys.columns.drop("age")), observed=True)["rate"].diff()
    keeps_rising = table["age"].min() == 0 and not (rises < 0).any() and (rises > 0).mean() > 0.5
    if keeps_rising and sixties.size and sixties.median() > 0.06:
        raise DataError(
            f"The life table's {name!r} looks cumulative from birth, as lx is. Give the probability for each year of "
            "age: that of surviving is the next age's lx over this age's."
        )
