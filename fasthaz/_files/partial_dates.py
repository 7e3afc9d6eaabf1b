"""Place NAACCR's dates, which may stop at the month or the year."""

import functools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fasthaz._parts import Array, Mask, Positions

# Older records fill an unknown part with 99. An item with a time of day has dashes.
_DATE = re.compile(r"((?:18|19|20)\d\d)(?:-?(\d\d)(?:-?(\d\d)(?:T[\d:.Z+-]+|\d{4}|\d{6})?)?)?", re.ASCII)
_NO_DATE = re.compile(r"|0{8}|8{8}|9{4}(99){0,2}")
Span = tuple[Array, Array]  # The first and last day that each date may be, counted from 1970.


@functools.lru_cache(1 << 17)
def days_of(text: str) -> tuple[float, float] | None:
    """Return the first and last day that a date may be. Both are NaN if it is unknown. None means it is no date."""
    if _NO_DATE.fullmatch(text):
        return np.nan, np.nan
    found = _DATE.fullmatch(text)
    if not found:
        return None
    parts = [*found.groups("99"), "99"]
    try:
        period = np.datetime64("-".join(parts[: parts.index("99")]))
    except ValueError:
        return None
    one_period = np.ones((), period.dtype.str.replace("M8", "m8"))
    first, after = np.array([period, period + one_period], "M8[D]")
    return float(first.astype(int)), float(after.astype(int) - 1)


def precision(span: Span) -> pd.Series:
    """Say whether each date is known to the "day", the "month" or the "year"."""
    width = span[1] - span[0]
    codes = np.where(np.isnan(width), -1, np.digitize(width, [1, 100]))
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(["day", "month", "year"])))


def _within(span: Span, earliest: Array | float, latest: Array | float) -> Span:
    """Cut each span to lie between two days, which may be unknown. One that is wholly outside keeps its nearer end."""
    first, last = span
    start = np.minimum(np.fmax(first, earliest), last)
    return start, np.maximum(np.fmin(last, latest), start)


def _day_at(span: Span, share: Array | float = 0.5) -> Array:
    return span[0] + np.floor(share * (span[1] - span[0]) + 0.5)


def _is_same(one: Span, other: Span) -> Mask:
    return np.asarray((one[0] == other[0]) & (one[1] == other[1]))


def between(span: Span, earliest: Array, latest: Array) -> Array:
    """Place each date at the middle of the days that it may be, between two other dates if it can be."""
    can_be_between = ~((span[1] < earliest) | (span[0] > latest))
    return np.where(can_be_between, _day_at(_within(span, earliest, latest)), _day_at(span))


def in_order(spans: Mapping[str, Span], patient: Positions, found_at_death: Mask | None = None) -> dict[str, Array]:
    """Place a "birth", "diagnosis" and "exit" at the middle of the days that each may be, given that order.

    A patient with several tumours has one birth and one exit. A tumour that was `found_at_death` is diagnosed on the
    day of exit, if its dates allow.
    """
    is_first_tumour = np.diff(patient, prepend=-1) != 0
    starts = np.flatnonzero(is_first_tumour)
    owner = np.cumsum(is_first_tumour) - 1

    def earliest(values: Array) -> Array:
        return np.asarray(np.fmin.reduceat(values, starts)[owner])

    def latest(values: Array) -> Array:
        return np.asarray(np.fmax.reduceat(values, starts)[owner])

    diagnosis = _within(spans["diagnosis"], spans["birth"][0], spans["exit"][1])
    birth = _within(spans["birth"], np.nan, earliest(diagnosis[1]))
    exit = _within(spans["exit"], latest(diagnosis[0]), np.nan)
    at_exit = np.zeros(len(patient), bool)
    if found_at_death is not None:
        at_exit = found_at_death & (diagnosis[0] <= exit[1]) & (exit[0] <= diagnosis[1])
        exit = _within(exit, np.nan, earliest(np.where(at_exit, diagnosis[1], np.nan)))

    # Two ordered days in one span lie, on average, at its thirds.
    with_birth = _is_same(diagnosis, birth).astype(float)
    with_exit = (_is_same(diagnosis, exit) & ~at_exit).astype(float)
    diagnosis_day = _day_at(diagnosis, 0.5 + with_birth / 6 - with_exit / 6)
    birth_day = _day_at(birth, 0.5 - latest(with_birth) / 6)
    birth_day = np.maximum(np.fmin(birth_day, earliest(diagnosis_day)), birth[0])
    exit_day = _day_at(exit, 0.5 + latest(with_exit) / 6)
    exit_day = np.minimum(np.fmax(exit_day, latest(diagnosis_day)), exit[1])
    return {"birth": birth_day, "diagnosis": np.where(at_exit, exit_day, diagnosis_day), "exit": exit_day}
