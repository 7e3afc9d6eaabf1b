"""Read ages from dates of birth, and from labels of age groups."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import DAYS_A_YEAR, Moments
from fasthaz._files.cells import distinct, is_text, readings
from fasthaz._files.columns import fold, label_of, refuse_rows
from fasthaz._parts import Array

_FILLER = re.compile(r"aged?|years?|yrs?|old|\s")
_OPEN_WIDTH = 5.0  # 85+ is read as 85-89.


def _days_after_birthday(diagnosis_days: Array, birth_days: Array) -> Array:
    """Return a number with the sign of the time from the nearest birthday to the diagnosis."""
    diagnosed = pd.DatetimeIndex(diagnosis_days.astype(np.int64).astype("M8[D]"))
    born = pd.DatetimeIndex(birth_days.astype(np.int64).astype("M8[D]"))
    months = (diagnosed.month - born.month + 6) % 12 - 6
    return np.asarray(months * 31 + diagnosed.day - born.day)


def age_at(diagnosis: Moments, birth: Moments) -> Array:
    """Return ages in years of 365.25 days, but whole on a birthday and on the right side of it for the days around."""
    age = diagnosis.years_since(birth)
    from_birthday = np.rint(age)
    from_birthday -= age  # In place, as this runs over millions of rows.
    near = np.flatnonzero(np.abs(from_birthday, out=from_birthday) < 3 / DAYS_A_YEAR)
    if not (diagnosis.in_days and birth.in_days):
        age[near] = np.round(age[near], 9)
        return age
    whole_age = np.rint(age[near])
    side = np.sign(_days_after_birthday(diagnosis.values[near], birth.values[near]))
    is_wrong = np.sign(age[near] - whole_age) != side
    age[near[is_wrong]] = whole_age[is_wrong] + side[is_wrong] * 0.5 / DAYS_A_YEAR
    return age


def _group_bounds(label: str) -> tuple[float, float]:
    """Return the first age in a group and the first after it, or NaN for a label that is neither group nor age."""
    text = _FILLER.sub("", fold(label))
    if found := re.fullmatch(r"(\d+)(?:[-–—−]|to)(<?)(\d+)", text):  # 75-79, or 75 to <80.
        includes_last = not found[2]
        return float(found[1]), float(found[3]) + includes_last
    if found := re.fullmatch(r"([\[(])(\d+),(\d+|inf)([\])])", text):  # [75,80), as cut() writes it.
        includes_both = found[1] + found[4] == "[]"
        return float(found[2]), float(found[3]) + includes_both
    if found := re.fullmatch(r"(?:<|under)(\d+)", text):
        return 0.0, float(found[1])
    if found := re.fullmatch(r"(\d+)(?:\+|plus|(?:and|or)(?:over|er|above|more))|(?:>=?|≥|over)(\d+)", text):
        return float(found[1] or found[2]), np.inf
    return (float(text), float(text) + 1) if text.isdecimal() else (np.nan, np.nan)


def group_middles(frame: pd.DataFrame, name: Hashable, for_rates: bool) -> Array | None:
    """Return the middle of each row's age group, or None if the column does not hold groups such as 75-79."""
    if not is_text(frame[name]):
        return None
    codes, values = distinct(frame[name])
    labels = [label_of(value) for value in values]
    if not any(_group_bounds(label)[0] >= 0 for label in labels if not readings(label)):
        return None
    first, end = np.array([*map(_group_bounds, labels), (np.nan, np.nan)])[codes].T
    remedy = "Write each as 75-79 or 85+, or remove those rows: missing='drop' leaves out the empty ones."
    refuse_rows(frame, ~(first < end), f"The age group {name!r} is missing or not understood", remedy, frame[name])
    is_open = np.isinf(end)
    if for_rates:
        is_too_wide = np.where(is_open, first < 80, (end - first > 10) & (end > 55))
        remedy = "Death rates double every eight years: give ages in years, or in groups of up to ten."
        refuse_rows(frame, is_too_wide, f"The age group {name!r} is too wide for a life table", remedy, frame[name])
    return np.asarray(np.where(is_open, first + _OPEN_WIDTH / 2, (first + end) / 2))
