"""Calendar periods: of diagnosis in a cohort analysis, and of follow-up in a period analysis."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fasthaz._cohort.episodes import follow_up_in_rows
from fasthaz._cohort.follow_up import follow_up
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.records import Records
from fasthaz._errors import DataError, whole_number
from fasthaz._parts import Array

Periods = int | Sequence[tuple[int, int]] | None
_MOST = 200


def _years(patients: Patients) -> Array:
    assert patients.year is not None
    return np.floor(patients.year)


@dataclass(frozen=True)
class Period:
    first: int
    last: int

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"

    def diagnosed(self, patients: Patients) -> Patients:
        years = _years(patients)
        return patients.take((self.first <= years) & (years <= self.last))

    def followed(self, patients: Patients, options: Options) -> Patients:
        """Read again from the dates, so that the cut falls just where that of `Cohort(period=)` does."""
        read = follow_up_in_rows if "id" in options.columns else follow_up
        return read(patients.frame, replace(options, period=(self.first, self.last)))[0]


def periods_of(given: int | Sequence[tuple[int, int]], records: Records) -> list[Period]:
    """A number of years makes periods of that length, which end with the last year of diagnosis."""
    if "diagnosis" not in records.options.columns:
        raise DataError("periods= needs the date of diagnosis. Make the cohort with diagnosis=.")
    if records.options.period is not None:
        raise DataError("Give either period= to the cohort, for one window, or periods= to the table, not both.")
    if isinstance(given, numbers.Real):
        length = whole_number("periods", given, 1, _MOST)
        ends = records.parts.gather(lambda some: (_years(some).min(initial=np.inf), _years(some).max(initial=0)))
        first, last = int(min(own for own, _ in ends)), int(max(own for _, own in ends))
        pairs = np.array([(max(end - length + 1, first), end) for end in range(last, first - 1, -length)][::-1], float)
    else:
        try:
            pairs = np.array(given, float)
        except (TypeError, ValueError):
            pairs = np.empty(0)
    are_years = pairs.ndim == 2 and pairs.shape[1] == 2 and ((pairs >= 1000) & (pairs < 3000)).all()
    if not (are_years and 0 < len(pairs) <= _MOST and not (pairs % 1).any() and (pairs[:, 0] <= pairs[:, 1]).all()):
        raise DataError(
            f"periods= takes a length in years, or up to {_MOST} pairs of a first and a last year, as in "
            "[(2010, 2014), (2015, 2019)]."
        )
    return list(dict.fromkeys(Period(int(first), int(last)) for first, last in pairs))
