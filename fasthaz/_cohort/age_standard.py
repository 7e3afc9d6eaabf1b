"""Age standardisation: the bands, their weights, and each patient's band."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fasthaz._cohort.ages import group_middles
from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.groups import Key, group_label
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, counted, warn
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._parts import Parts

T = TypeVar("T")
BAND = "age band of the standard"  # The column that is added.
# The International Cancer Survival Standard (Corazziari, Quinn and Capocaccia, 2004).
_ICSS_AGES = (15, 45, 55, 65, 75)
_ICSS = {
    "ICSS1": (0.07, 0.12, 0.23, 0.29, 0.29),
    "ICSS2": (0.28, 0.17, 0.21, 0.20, 0.14),
    "ICSS3": (0.60, 0.10, 0.10, 0.10, 0.10),
}
Standard = str | Mapping[float, float] | Sequence[float] | None


@dataclass(frozen=True)
class AgeStandard:
    starts: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, given: str | Mapping[float, float] | Sequence[float]) -> "AgeStandard":
        if isinstance(given, str):
            given = _ICSS[choose("standard", given.replace(" ", ""), list(_ICSS))]
        try:
            pairs = given.items() if hasattr(given, "items") else zip(_ICSS_AGES, given, strict=True)
            starts, weights = np.array(sorted(pairs), float).T
        except (TypeError, ValueError):
            starts = weights = np.array([np.nan])
        if not (np.isfinite(starts + weights).all() and (weights > 0).all()):
            raise DataError(
                "standard= takes 'ICSS1', 'ICSS2' or 'ICSS3'; five weights for their age groups; or a positive weight "
                "for the age at which each group starts, as in {0: 0.3, 60: 0.4, 75: 0.3}."
            )
        if 0.015 < abs(weights.sum() - 1) < 0.5:
            warn(f"The weights in standard= add up to {weights.sum():.4g}, and were scaled to add up to 1.")
        return cls(tuple(starts.tolist()), tuple((weights / weights.sum()).tolist()))

    def label(self, band: int, last: int | None = None) -> str:
        """The ages of a band, or of those from it to `last`."""
        start, after = self.starts[band], (band if last is None else last) + 1
        return f"{start:g}+" if after == len(self.starts) else f"{start:g}-{self.starts[after] - 1:g}"

    def __str__(self) -> str:
        known = [name for name in _ICSS if AgeStandard.of(name) == self]
        weights = ", ".join(f"{self.label(band)}: {weight:.4g}" for band, weight in enumerate(self.weights))
        return f"{known[0] if known else 'given weights'} ({weights})"

    def banded(self, parts: Parts[Patients], age: str | None, usual: str | None = None) -> Parts[Patients]:
        """The patients with a column for their band, and without those who are too young for any.

        Their age is the column `age`, or else their cohort's, or else the column `usual`, or else the column "age".
        """
        name = age or usual or "age"

        def band(patients: Patients) -> Patients:
            ages = patients.age if age is None else None
            if ages is None:
                if age is None and not matching_columns(patients.frame, name):
                    raise DataError("Age standardisation needs the age at diagnosis. Name its column with age=.")
                column = find_column(patients.frame, name, "age=")
                ages = group_middles(patients.frame, column, for_rates=False)
                ages = non_negative(patients.frame, column, "age", Counter()) if ages is None else ages
            bands = np.searchsorted(np.subtract(self.starts, 1e-5), ages, "right") - 1  # 74.999999 is round-off.
            patients = replace(patients, frame=patients.frame.assign(**{BAND: bands}))
            return patients if bands.min(initial=0) >= 0 else patients.take(bands >= 0)

        result = parts.derive(band)
        if not result.total(len):
            raise DataError(f"Every patient is under {self.starts[0]:g}, the standard's first age. Check age=.")
        if young := parts.total(len) - result.total(len):
            warn(f"{counted(young, 'row')} left out: under {self.starts[0]:g}, the standard's first age.")
        return result

    def by_group(self, results: Mapping[Key, T]) -> dict[Key, Sequence[T]]:
        """Each group's results in the order of the bands, from results whose keys end with the band."""
        groups: dict[Key, Sequence[T]] = {}
        for key in dict.fromkeys(key[:-1] for key in results):
            if empty := [self.label(band) for band in range(len(self.starts)) if (*key, band) not in results]:
                raise DataError(
                    f"The age group {' and '.join(empty)} is empty{group_label(key)}, so it cannot be standardised. "
                    "Merge it with a neighbour by giving standard= your own groups, "
                    "as in {15: 0.19, 55: 0.23, 65: 0.29, 75: 0.29}."
                )
            groups[key] = [results[(*key, band)] for band in range(len(self.starts))]
        return groups
