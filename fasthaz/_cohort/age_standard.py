"""Age standardisation: the age groups, their weights, and each patient's group."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fasthaz._cohort.ages import group_middles
from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.groups import Key
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._notes import Count, Level, Listing, Note
from fasthaz._parts import Parts, Positions

T = TypeVar("T")
Standard = str | Mapping[float, float] | Sequence[float] | None
BAND = "age band of the standard"  # The column that is added.
_AGE_ROUND_OFF = 1e-5  # An age of 74.999999 is 75.

# The International Cancer Survival Standard (Corazziari, Quinn and Capocaccia, 2004). Prostate cancer has the weights
# of ICSS1 in older age groups.
_ICSS_AGES = (15, 45, 55, 65, 75)
_ICSS = {
    "ICSS1": (_ICSS_AGES, (0.07, 0.12, 0.23, 0.29, 0.29)),
    "ICSS2": (_ICSS_AGES, (0.28, 0.17, 0.21, 0.20, 0.14)),
    "ICSS3": (_ICSS_AGES, (0.60, 0.10, 0.10, 0.10, 0.10)),
    "ICSS-prostate": ((15, 55, 65, 75, 85), (0.19, 0.23, 0.29, 0.23478, 0.05522)),
}
# The weights of nordcansurvival 1.4, under its own numbers. Those that end in B are for its ten-year periods.
_NORDCAN = {
    "NORDCAN1": ((0, 50, 60, 70, 80), (0.12, 0.17, 0.27, 0.29, 0.15)),
    "NORDCAN2.1": ((0, 30, 40, 50, 70), (0.07, 0.13, 0.16, 0.41, 0.23)),
    "NORDCAN2.2": ((0, 50, 60, 70, 80), (0.36, 0.19, 0.22, 0.16, 0.07)),
    "NORDCAN3.1": ((0, 30, 40, 50, 70), (0.31, 0.21, 0.13, 0.20, 0.15)),
    "NORDCAN3.2": ((0, 30, 50, 70, 80), (0.31, 0.34, 0.20, 0.10, 0.05)),
    "NORDCAN1B": ((0, 60, 70), (0.29, 0.27, 0.44)),
    "NORDCAN2B": ((0, 50, 70), (0.36, 0.41, 0.23)),
    "NORDCAN3B": ((0, 30, 50), (0.31, 0.34, 0.35)),
}
_NORDCAN_AGE_LIMIT = 90.0
_NAMED = _ICSS | _NORDCAN


def _without_separators(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


@dataclass(frozen=True)
class AgeStandard:
    """Age groups by the age at which each starts, with weights that add up to 1. The last stops before `end`."""

    starts: tuple[float, ...]
    weights: tuple[float, ...]
    end: float = math.inf

    @classmethod
    def of(cls, given: "str | Mapping[float, float] | Sequence[float] | AgeStandard") -> "AgeStandard":
        """Read the value of a `standard=` argument."""
        if isinstance(given, AgeStandard):
            return given
        if isinstance(given, str):
            return cls._named(given)
        try:
            pairs = given.items() if hasattr(given, "items") else zip(_ICSS_AGES, given, strict=True)
            starts, weights = np.array(sorted(pairs), float).T
        except (TypeError, ValueError):
            starts = weights = np.array([np.nan])
        if not (np.isfinite(starts + weights).all() and (weights > 0).all()):
            raise DataError(
                "standard= takes a name, such as 'ICSS1', or 'internal' for the cohort's own ages; five weights for "
                "the ICSS age groups; or a positive weight for the age at which each group starts, as in "
                "{0: 0.3, 60: 0.4, 75: 0.3}."
            )
        total = weights.sum()
        # Percentages and counts are far from 1, and are scaled without remark.
        if 0.015 < abs(total - 1) < 0.5:
            template = "The weights in standard= add up to {total:.4g}, and were scaled to add up to 1."
            warn(Note("standard_scaled", template, total=total))
        return cls(tuple(starts.tolist()), tuple((weights / total).tolist()))

    @classmethod
    def _named(cls, given: str) -> "AgeStandard":
        for name, (starts, weights) in _NAMED.items():
            if _without_separators(name) == _without_separators(given):
                standard = cls.of(dict(zip(starts, weights, strict=True)))
                return replace(standard, end=_NORDCAN_AGE_LIMIT) if name in _NORDCAN else standard
        raise DataError(f"standard={given!r} is not known. {suggestion(given, [*_NAMED, 'internal'])}")

    def label(self, band: int, last: int | None = None) -> str:
        """Give the ages of one group, or of the groups from it to `last`, as in "45-54"."""
        following = (band if last is None else last) + 1
        end = self.end if following == len(self.starts) else self.starts[following]
        return f"{self.starts[band]:g}+" if math.isinf(end) else f"{self.starts[band]:g}-{end - 1:g}"

    def __str__(self) -> str:
        name = next((name for name in _NAMED if AgeStandard.of(name) == self), "given weights")
        weights = ", ".join(f"{self.label(band)}: {weight:.4g}" for band, weight in enumerate(self.weights))
        return f"{name} ({weights})"

    def band_of(self, ages: ArrayLike) -> Positions:
        """Return the group of each age, or −1 for an age that is in none."""
        edges = np.array([*self.starts, self.end]) - _AGE_ROUND_OFF
        bands = np.searchsorted(edges, ages, "right") - 1
        return np.where(bands == len(self.starts), -1, bands)

    def banded(self, parts: Parts[Patients], age: str | None, usual: str | None = None) -> Parts[Patients]:
        """Give the patients a column for their age group, and leave out those who are in none.

        Their age is the column `age`, or else their cohort's, or else the column `usual`, or else the column "age".
        """
        name = age or usual or "age"

        def with_band(patients: Patients) -> Patients:
            ages = patients.age if age is None else None
            if ages is None:
                if age is None and not matching_columns(patients.frame, name):
                    raise DataError("Age standardisation needs the age at diagnosis. Name its column with age=.")
                column = find_column(patients.frame, name, "age=")
                ages = group_middles(patients.frame, column, for_rates=False)
                if ages is None:
                    ages = non_negative(patients.frame, column, "age", Counter())
            bands = self.band_of(ages)
            patients = replace(patients, frame=patients.frame.assign(**{BAND: bands}))
            return patients if bands.min(initial=0) >= 0 else patients.take(bands >= 0)

        result = parts.derive(with_band)
        kept = result.total(len)
        if not kept:
            raise DataError(Note("outside_standard", "Every patient is {ages}. Check age=.", ages=self._outside()))
        if left_out := parts.total(len) - kept:
            rows = Count(left_out, "row")
            warn(Note("outside_standard", "{rows} left out: {ages}.", rows=rows, ages=self._outside()))
        return result

    def _outside(self) -> str:
        """Describe the ages that are in no group."""
        if math.isinf(self.end):
            return f"under {self.starts[0]:g}, the standard's first age"
        return f"outside the standard's ages, {self.label(0, len(self.starts) - 1)}"

    def by_group(self, results: Mapping[Key, T]) -> dict[Key, Sequence[T]]:
        """Gather each group's results in order of age, from results whose keys end with the age group."""
        groups: dict[Key, Sequence[T]] = {}
        bands = range(len(self.starts))
        for key in dict.fromkeys(key[:-1] for key in results):
            empty = [self.label(band) for band in bands if (*key, band) not in results]
            if empty:
                levels = Listing([Level("", str(label), str(label)) for label in key])
                raise DataError(
                    Note(
                        "empty_age_group",
                        "The age group {ages} is empty{where}, so it cannot be standardised. Merge it with a neighbour "
                        "by giving standard= your own groups, as in {{15: 0.19, 55: 0.23, 65: 0.29, 75: 0.29}}.",
                        ages=" and ".join(empty),
                        where=Note("group", " in {levels}", levels=levels) if key else "",
                    )
                )
            groups[key] = [results[(*key, band)] for band in bands]
        return groups
