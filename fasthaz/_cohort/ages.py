"""Ages from dates of birth, and from labels of age groups."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import DAYS_A_YEAR, Moments
from fasthaz._files.cells import distinct, readings
from fasthaz._files.columns import fold, label_of, refuse_rows
from fasthaz._parts import Array

_FILLER = re.compile(r"aged?|years?|yrs?|old|\s")
_OPEN_WIDTH = 5.0  # 85+ is read as 85-89.


def age_at(diagnosis: Moments, birth: Moments) -> Array:
    """Years of 365.25 days, but whole on a birthday and on the right side of it for the days around."""
    age = diagnosis.years_since(birth)
    gap = np.rint(age)
    near = np.flatnonzero(np.abs(np.subtract(gap, age, out=gap), out=gap) < 3 / DAYS_A_YEAR)
    whole = np.rint(age[near])
    if diagnosis.in_days and birth.in_days:
        then, born = (pd.DatetimeIndex(day.values[near].astype(np.int64).astype("M8[D]")) for day in (diagnosis, birth))
        side = np.sign(np.asarray(((then.month - born.month + 6) % 12 - 6) * 31 + then.day - born.day))
        wrong = np.sign(age[near] - whole) != side
        age[near[wrong]] = whole[wrong] + side[wrong] * 0.5 / DAYS_A_YEAR
    else:
        age[near] = np.round(age[near], 9)
    return age


def _limits(label: str) -> tuple[float, float]:
    """The first age in a group and the first after it. NaN for a label that is neither a group nor an age."""
    text = _FILLER.sub("", fold(label))
    if found := re.fullmatch(r"(\d+)(?:[-–—−]|to)(<?)(\d+)", text):
        return float(found[1]), float(found[3]) + (not found[2])
    if found := re.fullmatch(r"([\[(])(\d+),(\d+|inf)([\])])", text):
        return float(found[2]), float(found[3]) + (found[1] + found[4] == "[]")
    if found := re.fullmatch(r"(?:<|under)(\d+)", text):
        return 0.0, float(found[1])
    if found := re.fullmatch(r"(\d+)(?:\+|plus|(?:and|or)(?:over|er|above|more))|(?:>=?|≥|over)(\d+)", text):
        return float(found[1] or found[2]), np.inf
    return (float(text), float(text) + 1) if text.isdecimal() else (np.nan, np.nan)


def group_middles(frame: pd.DataFrame, name: Hashable, for_rates: bool) -> Array | None:
    """The middle of each row's age group, or None if the column does not hold groups such as 75-79."""
    if frame[name].dtype.kind in "biufmM":
        return None
    codes, values = distinct(frame[name])
    labels = [label_of(value) for value in values]
    if not any(_limits(label)[0] >= 0 for label in labels if not readings(label)):
        return None
    first, end = np.array([*map(_limits, labels), (np.nan, np.nan)])[codes].T
    remedy = "Write each as 75-79 or 85+, or remove those rows: missing='drop' leaves out the empty ones."
    refuse_rows(frame, ~(first < end), f"The age group {name!r} is missing or not understood", remedy, frame[name])
    if for_rates:
        wide = np.where(np.isinf(end), first < 80, (end - first > 10) & (end > 55))
        remedy = "Death rates double every eight years: give ages in years, or in groups of up to ten."
        refuse_rows(frame, wide, f"The age group {name!r} is too wide for a life table", remedy, frame[name])
    return np.asarray(np.where(np.isinf(end), first + _OPEN_WIDTH / 2, (first + end) / 2))
