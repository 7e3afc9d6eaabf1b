"""NAACCR's dates, which may stop at the month or the year."""

import functools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fasthaz._parts import Array, Positions

# Older records fill an unknown part with 99. An item with a time of day has dashes.
_DATE = re.compile(r"((?:18|19|20)\d\d)(?:-?(\d\d)(?:-?(\d\d)(?:T[\d:.Z+-]+|\d{4}|\d{6})?)?)?", re.ASCII)
_NO_DATE = re.compile(r"|0{8}|8{8}|9{4}(99){0,2}")
Span = tuple[Array, Array]  # The first and last day that each date may be, counted from 1970.


@functools.lru_cache(1 << 17)
def days_of(text: str) -> tuple[float, float] | None:
    """The first and last day that a date may be: NaN if it is unknown, and None if it is no date."""
    if _NO_DATE.fullmatch(text):
        return np.nan, np.nan
    if not (found := _DATE.fullmatch(text)):
        return None
    parts = [*found.groups("99"), "99"]
    try:
        period = np.datetime64("-".join(parts[: parts.index("99")]))
    except ValueError:
        return None
    first, after = np.array([period, period + np.ones((), period.dtype.str.replace("M8", "m8"))], "M8[D]")
    return float(first.astype(int)), float(after.astype(int) - 1)


def precision(span: Span) -> pd.Series:
    width = span[1] - span[0]
    codes = np.where(np.isnan(width), -1, np.digitize(width, [1, 100]))
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(["day", "month", "year"])))


def _within(span: Span, earliest: Array | float, latest: Array | float) -> Span:
    """The part of each span between two limits, which may be unknown. A span that is wholly outside keeps its end."""
    first, last = span
    start = np.minimum(np.fmax(first, earliest), last)
    return start, np.maximum(np.fmin(last, latest), start)


def _at(span: Span, share: Array | float = 0.5) -> Array:
    return span[0] + np.floor(share * (span[1] - span[0]) + 0.5)


def between(span: Span, earliest: Array, latest: Array) -> Array:
    """The middle of the days that each date may be, kept between two others if it can be."""
    possible = ~((span[1] < earliest) | (span[0] > latest))
    return np.where(possible, _at(_within(span, earliest, latest)), _at(span))


def in_order(spans: Mapping[str, Span], patient: Positions) -> dict[str, Array]:
    """The middle of the days that a "birth", "diagnosis" and "exit" may be, given that they came in that order.

    A patient with several tumours has one birth and one exit.
    """
    starts = np.flatnonzero(np.diff(patient, prepend=-1))
    own = np.cumsum(np.diff(patient, prepend=-1) > 0) - 1

    def of_patient(pick: np.ufunc, values: Array) -> Array:
        return np.asarray(pick.reduceat(values, starts)[own])

    diagnosis = _within(spans["diagnosis"], spans["birth"][0], spans["exit"][1])
    birth = _within(spans["birth"], np.nan, of_patient(np.fmin, diagnosis[1]))
    exit = _within(spans["exit"], of_patient(np.fmax, diagnosis[0]), np.nan)
    # Two ordered days in one span lie, on average, at its thirds.
    with_birth, with_exit = ((diagnosis[0] == other[0]) & (diagnosis[1] == other[1]) for other in (birth, exit))
    day = _at(diagnosis, 0.5 + with_birth / 6 - with_exit / 6)
    born = _at(birth, 0.5 - of_patient(np.fmax, 1.0 * with_birth) / 6)
    left = _at(exit, 0.5 + of_patient(np.fmax, 1.0 * with_exit) / 6)
    return {
        "birth": np.maximum(np.fmin(born, of_patient(np.fmin, day)), birth[0]),
        "diagnosis": day,
        "exit": np.minimum(np.fmax(left, of_patient(np.fmax, day)), exit[1]),
    }
