"""Work out what each column of a life table is, and turn it into one rate for each cell."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose, counted, listing, warn
from fasthaz._files.cells import as_numbers, distinct, is_text
from fasthaz._files.columns import as_list, find_column, fold, label_of, refuse_rows
from fasthaz._life_tables.matching import SEX_NAMES, sex_of
from fasthaz._life_tables.meaning import require_no_years_among, require_one_year_each, require_period_table
from fasthaz._parts import Array

KINDS = {
    "rate": "deaths per person-year",
    "death_probability": "probabilities of dying",
    "survival_probability": "probabilities of surviving",
}
_AGE = ("age", "x", "agegroup", "agegrp", "ageband", "attainedage", "ageyears", "ageinyears")
_YEAR = ("year", "calendaryear", "period", "per", "yr")
_VALUES = {
    "rate": ("rate", "mx", "nmx", "deathrate", "mortalityrate", "hazard", "haz", "rates"),
    "death_probability": ("qx", "nqx", "q", "deathprobability", "probabilityofdying", "probdeath", "pdeath"),
    "survival_probability": ("px", "npx", "survivalprobability", "survival", "surv", "probsurv", "expectedsurvival"),
    "probability": ("prob", "probability", "p"),
}
_KIND_NAMED = {name: kind for kind, names in _VALUES.items() for name in names}


def word(name: object) -> str:
    return re.sub(r"[\W_]", "", fold(name))


def _named(frame: pd.DataFrame, words: Sequence[str]) -> Hashable:
    return next((column for wanted in words for column in frame.columns if word(column) == wanted), None)


@dataclass(frozen=True)
class Cells:
    """A long table: the strata, then age, year and rate. Also what was understood, in words."""

    table: pd.DataFrame
    strata: list[str]
    has_years: bool
    notes: list[str]
    title_year: int | None = None  # Of a table with no column of years.


def _spans(frame: pd.DataFrame, name: Hashable, meaning: str) -> tuple[Array, Array]:
    """The first and last whole number of cells such as 5, "5-9", "110+" or "<1". The last is NaN where not given."""

    def span(value: Hashable) -> tuple[float, float]:
        text = fold(label_of(value))
        if below := re.fullmatch(r"(?:<|under) ?(\d+)[a-z ]*", text):
            return 0, int(below[1]) - 1
        found = re.fullmatch(r"(?:>=|≥)? ?(\d+)(?: ?(?:-|–|to) ?(\d+))? ?\+?[a-z ]*", text)
        return (int(found[1]), int(found[2]) if found[2] else np.nan) if found else (np.nan, np.nan)

    codes, values = distinct(frame[name])
    starts, ends = np.array([*map(span, values), (np.nan, np.nan)], float).T
    ranges = ends > starts
    # In 0-1, 1-5, 5-10 each group stops short of its second number.
    ends[ranges] -= np.isin(ends[ranges], starts).sum() > ranges.sum() / 2
    if meaning == "age" and (gaps := ends[(ends < np.nanmax([0, *starts])) & ~np.isin(ends + 1, starts)]).size:
        raise DataError(f"No age group of the life table starts at {gaps.min() + 1:g}, where one ends. Fill the gap.")
    first, last = starts[codes], ends[codes]
    problem = f"The life table's {meaning} {name!r} is not a whole number or a range"
    refuse_rows(frame, np.isnan(first), problem, "Write it as 60, 60-64 or 85+.", frame[name])
    return first, last


def _sexes_down_the_rows(frame: pd.DataFrame, title: str, kind: str | None) -> tuple[pd.DataFrame, str]:
    """For a table with a column of values for each sex."""
    sexes = [column for column in frame.columns if sex_of(word(column)) and not word(column).isdigit()]
    if not sexes:
        raise DataError(
            f"No column of the life table is recognised as rates or probabilities, among {listing(frame.columns, 15)}. "
            "Name it with value=, and say what it holds with kind='rate', "
            "'death_probability' or 'survival_probability'."
        )
    if kind is None and not re.search(r"\b(death|mortality) rates?\b", fold(title)):
        raise DataError(f"The life table does not say what {listing(sexes)} hold. Give kind=, one of {listing(KINDS)}.")
    others = [column for column in frame.columns if column not in sexes and word(column) not in ("total", "both")]
    return frame.melt(others, sexes, var_name="sex", value_name="value"), kind or "rate"


def _values(frame: pd.DataFrame, value: Hashable, kind: str | None) -> tuple[Hashable, str] | None:
    """The column of values and its kind. Rates are preferred."""
    found = {name: column for name, words in _VALUES.items() if (column := _named(frame, words)) is not None}
    if value is not None:
        value = find_column(frame, value, "value=")
        kind = kind or _KIND_NAMED.get(word(value))
        if kind is None:
            raise DataError(f"Say what {value!r} holds with kind=, one of {listing(KINDS)}.")
        return value, kind
    if "death_probability" in found and word(found.get("rate")) == "mx" and _named(frame, ["nx", "cx"]) is not None:
        del found["rate"]  # In an actuarial table, M(x) stands beside N(x) and is a commutation function.
    if kind is not None and found:
        fitting = [kind] if kind == "rate" else [kind, "probability", "death_probability", "survival_probability"]
        return next(found[name] for name in (*fitting, *found) if name in found), kind
    return next(((column, name) for name, column in found.items()), None)


def _warn_of_contradiction(value: Hashable, kind: str) -> None:
    named = _KIND_NAMED.get(word(value), kind)
    if named != kind and (named != "probability" or kind == "rate"):
        warn(
            f"kind={kind!r} reads the life table's {value!r} as {KINDS[kind]}, but its name says "
            f"{KINDS.get(named, 'probabilities')}. Check kind=, or name another column with value=."
        )


def _strata(frame: pd.DataFrame, keys: pd.DataFrame, used: Sequence[Hashable]) -> list[str]:
    """The other columns that split the table into whole sets of ages, without any that merely repeat another."""
    ages = keys["age"].nunique()
    candidates = []
    for name in (column for column in frame.columns if column not in used):
        column = frame[name]
        whole = column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())
        if word(name) in SEX_NAMES or (
            whole and column.notna().any() and keys["age"].groupby(column.to_numpy()).nunique().median() > ages / 2
        ):
            candidates.append(name)
    for name in reversed(candidates.copy()):
        rest = [other for other in candidates if other != name]
        if word(name) not in SEX_NAMES and not pd.concat([keys, frame[rest]], axis=1).duplicated().any():
            candidates = rest
    return candidates


def _rates(
    frame: pd.DataFrame, name: Hashable, kind: str, first: Array, last: Array, groups: pd.DataFrame
) -> tuple[Array, str]:
    values = as_numbers(frame, name, Counter())
    refuse_rows(frame, values < 0, f"The life table's {name!r} is negative", "Correct those rows.", values)
    if kind == "rate":
        return values, kind
    remedy = "Probabilities lie from 0 to 1: divide by 100, 1,000 or 100,000 if they are per that many."
    refuse_rows(frame, values > 1, f"The life table's {name!r} is over 1", remedy, values)
    if kind == "probability":
        kind = "survival_probability" if np.nanmedian(values[first <= np.median(first)]) > 0.5 else "death_probability"
    # A group is as wide as its label says, or runs to the next. The last is taken to be as wide as the one before.
    ordered = pd.Series(first, frame.index).sort_values(kind="stable")
    by = [groups[column] for column in groups]
    steps = -ordered.groupby(by, dropna=False, observed=True).diff(-1)
    widths = steps.groupby(by, dropna=False, observed=True).ffill().fillna(1).reindex(frame.index).to_numpy()
    with np.errstate(all="ignore"):
        rates = -(np.log1p(-values) if kind == "death_probability" else np.log(values))
        return rates / np.where(np.isnan(last), np.maximum(widths, 1), last - first + 1) + 0.0, kind


def cells_of(
    frame: pd.DataFrame,
    title: str = "",
    *,
    age: Hashable = None,
    year: Hashable = None,
    value: Hashable = None,
    kind: str | None = None,
    strata: Sequence[str] | None = None,
) -> Cells:
    kind = None if kind is None else choose("kind", kind, list(KINDS))
    frame = frame if frame.index.is_unique else frame.reset_index(drop=True)
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise DataError(f"The life table has several columns named {repeated}. Give each its own name.")
    if frame.empty:
        raise DataError("The life table has no rows. Check the file, or the filter that made it.")
    found = _values(frame, value, kind)
    if found is None:
        frame, kind = _sexes_down_the_rows(frame, title, kind)
    value, kind = found or ("value", str(kind))
    age = _named(frame, _AGE) if age is None else find_column(frame, age, "age=")
    year = _named(frame, _YEAR) if year is None else find_column(frame, year, "year=")
    if age is None:
        raise DataError(
            f"No column of the life table is recognised as age, among {listing(frame.columns, 15)}. Name it with age=."
        )
    require_period_table(title, year)
    if year is not None and is_text(frame[year]):
        # After a change of territory the Human Mortality Database gives a year twice, as 1959- and 1959+.
        frame = frame[~frame[year].astype(str).str.fullmatch(r"\d{4}-").to_numpy(bool)]
    first_age, last_age = _spans(frame, age, "age")
    first_year, last_year = (np.zeros(len(frame)),) * 2 if year is None else _spans(frame, year, "year")
    problem = f"The life table's age {age!r} is over 150"
    refuse_rows(frame, first_age > 150, problem, "These look like days: give years.", first_age)
    if year is not None:
        problem = f"The life table's {year!r} is not a calendar year"
        refuse_rows(frame, (first_year < 1700) | (first_year > 2300), problem, "Give four-digit years.", first_year)

    table = pd.DataFrame({"age": first_age, "year": first_year}, frame.index)
    names = [] if strata is None else [find_column(frame, name, "strata=") for name in as_list(strata)]
    if strata is None:
        names = _strata(frame, table, [age, year, value])
        if year is None:
            require_no_years_among(frame, names)
    for name in names:
        refuse_rows(frame, frame[name].isna().to_numpy(), f"The life table's {name!r} is missing", "Fill it in.")
    keys = pd.concat([frame[names], table], axis=1)
    remedy = (
        "Keep one row for each age, year and stratum, or name the column that tells them apart in year= or strata=."
    )
    refuse_rows(frame, keys.duplicated(keep=False).to_numpy(), "The life table has duplicate cells", remedy)
    rates, kind = _rates(frame, value, kind, first_age, last_age, keys.drop(columns="age"))
    grouped = kind != "rate" and np.median(np.diff(np.unique([-1, *first_age]))) > 1
    if kind != "rate" and not grouped:
        require_one_year_each(value, rates, keys.set_axis([*range(len(names)), "age", "year"], axis=1))
    _require_yearly(frame, value, rates, first_age, kind)
    _warn_of_contradiction(value, kind)

    notes = [f"{KINDS[kind].capitalize()} from {'a column for each sex' if found is None else repr(value)}"]
    notes[0] += ", each over its whole age group" * bool(grouped)
    _warn_of_low_rates(rates, first_age, bool(grouped))
    if unused := [column for column in frame.columns if column not in (age, year, value, *names)]:
        notes.append(f"Columns not used: {listing(unused, 20)}")
    ends = {"last_age": np.fmax(first_age, last_age), "last_year": np.fmax(first_year, last_year), "rate": rates}
    labels = ["sex" if word(name) in SEX_NAMES else str(name) for name in names]
    keys = keys.set_axis([*labels, "age", "year"], axis=1)
    return Cells(keys.assign(**ends), labels, year is not None, notes)


def _require_yearly(frame: pd.DataFrame, name: Hashable, rates: Array, age: Array, kind: str) -> None:
    problem, finite = f"The life table's {name!r}", np.isfinite(rates)
    old = finite & (age >= 65) & (age < 90)
    if kind == "rate":
        too_high = finite & (rates > 20) | (old & (rates > 1) if old.any() and np.median(rates[old]) > 1 else False)
        remedy = "These look like rates per 1,000 or 100,000: divide, to give deaths per person-year."
        refuse_rows(frame, too_high, f"{problem} is too high", remedy, rates)
    if old.any() and 0 < np.median(rates[old]) < 0.0008:
        remedy = "These look like rates per day: multiply by 365.25."
        refuse_rows(frame, old & (rates < 0.0008), f"{problem} is too low for ages 65 to 89", remedy, rates)
    if old.any() and kind != "rate" and np.median(rates[old]) > 1:
        remedy = "Dying and surviving look swapped: set kind=."
        refuse_rows(frame, old & (rates > 1), f"{problem} makes death near certain", remedy, frame[name])


def _warn_of_low_rates(rates: Array, age: Array, over_groups: bool) -> None:
    old = np.isfinite(rates) & (age >= 65) & (age < 90)
    if (zeros := int(np.count_nonzero(rates[old] == 0))) and np.nanmax(rates) > 0:
        warn(
            f"The life table has a rate of 0 in {counted(zeros, 'cell')} at ages 65 to 89. Check that none is a blank."
        )
    if over_groups and old.any() and np.median(rates[old]) < 0.012:
        warn(
            "The life table's probabilities were read as over whole age groups, which makes its rates very low. If "
            "they are for one year, give rates instead: -log of the chance of surviving."
        )
