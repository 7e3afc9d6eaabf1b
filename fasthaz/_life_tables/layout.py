"""Work out which column of a life table holds its values and what they are, and turn them into rates."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose, counted, listing, warn
from fasthaz._files.cells import as_numbers
from fasthaz._files.columns import find_column, fold, refuse_rows
from fasthaz._life_tables.cells import Cells, Keys, checked_frame, column_named, plain_name, read_keys
from fasthaz._life_tables.matching import sex_of
from fasthaz._life_tables.meaning import require_one_year_each
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask

KINDS = {
    "rate": "deaths per person-year",
    "death_probability": "probabilities of dying",
    "survival_probability": "probabilities of surviving",
}
_VALUE_NAMES = {
    "rate": ("rate", "mx", "nmx", "deathrate", "mortalityrate", "hazard", "haz", "rates"),
    "death_probability": ("qx", "nqx", "q", "deathprobability", "probabilityofdying", "probdeath", "pdeath"),
    "survival_probability": ("px", "npx", "survivalprobability", "survival", "surv", "probsurv", "expectedsurvival"),
    "probability": ("prob", "probability", "p"),  # Of either kind, which the values decide.
}
_KIND_NAMED = {name: kind for kind, names in _VALUE_NAMES.items() for name in names}
_SEER_STAT_NAME = "expectedrate"  # SEER*Stat's name for the survivors of one year, per million.
_MILLION = 1e6


def _is_per_million(column: pd.Series) -> bool:
    """Tell whether a column holds chances of surviving, per million. No rate or other scale comes near those."""
    values = pd.to_numeric(column, errors="coerce").dropna()
    return bool(len(values) and values.median() > _MILLION / 2 and values.max() <= _MILLION)


def _find_values(frame: pd.DataFrame, value: Hashable, kind: str | None) -> tuple[Hashable, str] | None:
    """Find the column of values, and its kind. Rates are preferred."""
    if value is not None:
        value = find_column(frame, value, "value=")
        kind = kind or _KIND_NAMED.get(plain_name(value))
        if kind is None and plain_name(value) == _SEER_STAT_NAME and _is_per_million(frame[value]):
            kind = "survival_probability"
        if kind is None:
            raise DataError(f"Say what {value!r} holds with kind=, one of {listing(KINDS)}.")
        return value, kind

    by_kind = {one: column_named(frame, names) for one, names in _VALUE_NAMES.items()}
    found = {one: column for one, column in by_kind.items() if column is not None}
    from_seer_stat = column_named(frame, [_SEER_STAT_NAME])
    if not found and from_seer_stat is not None and _is_per_million(frame[from_seer_stat]):
        found["survival_probability"] = from_seer_stat
    is_actuarial = "death_probability" in found and column_named(frame, ["nx", "cx"]) is not None
    if is_actuarial and plain_name(found.get("rate")) == "mx":
        del found["rate"]  # Beside N(x), M(x) is a commutation function.
    if not found:
        return None
    if kind is None:
        kind = next(iter(found))
        return found[kind], kind
    preferred = [kind] if kind == "rate" else [kind, "probability", "death_probability", "survival_probability"]
    return next(found[one] for one in (*preferred, *found) if one in found), kind


def _stack_sexes(frame: pd.DataFrame, title: str, kind: str | None) -> pd.DataFrame:
    """Turn a table with a column of values for each sex into one with the columns sex and value."""
    sexes = [column for column in frame.columns if sex_of(plain_name(column)) and not plain_name(column).isdigit()]
    if not sexes:
        raise DataError(
            f"No column of the life table is recognised as rates or probabilities, among {listing(frame.columns, 15)}. "
            "Name it with value=, and say what it holds with kind='rate', 'death_probability' or "
            "'survival_probability'. For numbers of deaths and of people, use LifeTable.from_counts."
        )
    if kind is None and not re.search(r"\b(death|mortality) rates?\b", fold(title)):
        raise DataError(f"The life table does not say what {listing(sexes)} hold. Give kind=, one of {listing(KINDS)}.")
    others = [column for column in frame.columns if column not in sexes and plain_name(column) not in ("total", "both")]
    return frame.melt(others, sexes, var_name="sex", value_name="value")


def _age_group_widths(keys: Keys) -> Array:
    """Find each row's width in years: what its label says, or up to the next. The last is as wide as the one before."""
    ages = keys.table["age"]
    by = [keys.table[name] for name in (*keys.strata, "year")]
    steps = -ages.sort_values(kind="stable").groupby(by, dropna=False, observed=True).diff(-1)
    widths = steps.groupby(by, dropna=False, observed=True).ffill().fillna(1).reindex(ages.index).to_numpy()
    return np.where(np.isnan(keys.last_ages), np.maximum(widths, 1), keys.last_ages - ages.to_numpy() + 1)


def _as_rates(keys: Keys, name: Hashable, kind: str, per_million: bool) -> tuple[Array, str]:
    """Convert the values to deaths per person-year. Return them, and the kind that they turned out to be."""
    frame = keys.frame
    values = as_numbers(frame, name, Counter())
    refuse_rows(frame, values < 0, f"The life table's {name!r} is negative", "Correct those rows.", values)
    if per_million:
        if kind not in ("survival_probability", "probability"):
            raise DataError(
                f"The life table's {name!r} looks like survivors per million, and not {KINDS[kind]}. Give "
                "kind='survival_probability'."
            )
        values = values / _MILLION
    if kind == "rate":
        return values, kind
    remedy = "Probabilities lie from 0 to 1: divide by 100, 1,000 or 100,000 if they are per that many."
    refuse_rows(frame, values > 1, f"The life table's {name!r} is over 1", remedy, values)
    if kind == "probability":
        ages = keys.table["age"].to_numpy()
        kind = "survival_probability" if np.nanmedian(values[ages <= np.median(ages)]) > 0.5 else "death_probability"
    with np.errstate(all="ignore"):
        log_survival = np.log1p(-values) if kind == "death_probability" else np.log(values)
        return -log_survival / _age_group_widths(keys) + 0.0, kind  # Adding 0 turns −0 into 0.


def _is_elderly(rates: Array, ages: Array) -> Mask:
    """Mark the ages at which every population's rates are of a similar size."""
    return np.isfinite(rates) & (ages >= 65) & (ages < 90)


def _require_yearly_rates(frame: pd.DataFrame, name: Hashable, rates: Array, ages: Array, kind: str) -> None:
    """Refuse rates in another unit, and probabilities of the other kind."""
    column = f"The life table's {name!r}"
    elderly = _is_elderly(rates, ages)
    typical = np.median(rates[elderly]) if elderly.any() else np.nan
    implausibly_high = elderly & (rates > 1) & (typical > 1)
    if kind == "rate":
        remedy = "These look like rates per 1,000 or 100,000: divide, to give deaths per person-year."
        too_high = implausibly_high | (np.isfinite(rates) & (rates > 20))
        refuse_rows(frame, too_high, f"{column} is too high", remedy, rates)
    else:
        remedy = "Dying and surviving look swapped: set kind=."
        refuse_rows(frame, implausibly_high, f"{column} makes death near certain", remedy, frame[name])
    if 0 < typical < 0.0008:
        remedy = "These look like rates per day: multiply by 365.25."
        refuse_rows(frame, elderly & (rates < 0.0008), f"{column} is too low for ages 65 to 89", remedy, rates)


def _warn_of_contradiction(value: Hashable, kind: str) -> None:
    named = _KIND_NAMED.get(plain_name(value), kind)
    if named != kind and (named != "probability" or kind == "rate"):
        template = (
            "kind={kind!r} reads the life table's {value} as {given}, but its name says {named}. Check kind=, or name "
            "another column with value=."
        )
        meanings = {"given": KINDS[kind], "named": KINDS.get(named, "probabilities")}
        warn(Note("life_table_kind", template, kind=kind, value=repr(value), **meanings))


def _warn_of_low_rates(rates: Array, ages: Array, over_groups: bool) -> None:
    elderly = _is_elderly(rates, ages)
    zeros = int(np.count_nonzero(rates[elderly] == 0))
    if zeros and np.nanmax(rates) > 0:
        template = "The life table has a rate of 0 in {cells} at ages 65 to 89. Check that none is a blank."
        warn(Note("life_table_zeros", template, cells=counted(zeros, "cell")))
    if over_groups and elderly.any() and np.median(rates[elderly]) < 0.012:
        template = (
            "The life table's probabilities were read as over whole age groups, which makes its rates very low. If "
            "they are for one year, give rates instead: -log of the chance of surviving."
        )
        warn(Note("life_table_low_rates", template))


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
    """Read a table of rates or probabilities. The options are those of `LifeTable`."""
    kind = None if kind is None else choose("kind", kind, list(KINDS))
    frame = checked_frame(frame)
    found = _find_values(frame, value, kind)
    if found is None:
        frame = _stack_sexes(frame, title, kind)
    value, kind = found or ("value", kind or "rate")
    keys = read_keys(frame, title, age, year, strata, [value])
    keys.require_distinct()

    per_million = _is_per_million(frame[value])
    rates, kind = _as_rates(keys, value, kind, per_million)
    ages = keys.table["age"].to_numpy()
    over_groups = kind != "rate" and bool(np.median(np.diff(np.unique([-1, *ages]))) > 1)
    if kind != "rate" and not over_groups:
        require_one_year_each(value, rates, keys.table)
    _require_yearly_rates(keys.frame, value, rates, ages, kind)
    _warn_of_contradiction(value, kind)
    _warn_of_low_rates(rates, ages, over_groups)

    understood = Note(
        "life_table_values",
        "{kind} from {source}{scale}{span}",
        kind=KINDS[kind].capitalize(),
        source="a column for each sex" if found is None else repr(value),
        scale=", per million" if per_million else "",
        span=", each over its whole age group" if over_groups else "",
    )
    return Cells(keys.with_columns(rate=rates), keys.strata, keys.has_years, [understood, *keys.notes])
