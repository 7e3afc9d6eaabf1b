"""Calendar periods: of diagnosis in a cohort analysis, and of follow-up in a period analysis."""

import itertools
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
_MAX_PERIODS = 200
_TWO_DAYS = 2 / 365.25


def _years_of_diagnosis(patients: Patients) -> Array:
    assert patients.year is not None
    return np.floor(patients.year)


def _range_of_years(patients: Patients, to_last_exit: bool) -> tuple[float, float]:
    """Return the first year of diagnosis, and the last year of diagnosis or of follow-up."""
    assert patients.year is not None
    # A date and a duration count years a little differently, so 31 December could otherwise pass for the next year.
    ends = patients.year + patients.time - _TWO_DAYS if to_last_exit else patients.year
    return np.floor(patients.year.min(initial=np.inf)), np.floor(ends.max(initial=0))


@dataclass(frozen=True)
class Period:
    """The calendar years from `first` to `last`, both included."""

    first: int
    last: int

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"

    def diagnosed(self, patients: Patients) -> Patients:
        """Keep the patients who were diagnosed in the period."""
        years = _years_of_diagnosis(patients)
        return patients.take((self.first <= years) & (years <= self.last))

    def followed(self, patients: Patients, options: Options) -> Patients:
        """Keep the follow-up within the period. The dates are read again, so the cut is that of `Cohort(period=)`."""
        read = follow_up_in_rows if "id" in options.columns else follow_up
        return read(patients.frame, replace(options, period=(self.first, self.last)))[0]


def periods_of(given: int | Sequence[tuple[int, int]], records: Records, approach: str) -> list[Period]:
    """Read the argument `periods=`.

    A number makes periods of that length up to the last year of diagnosis, or in a hybrid analysis that of follow-up.
    """
    if "diagnosis" not in records.options.columns:
        raise DataError("periods= needs the date of diagnosis. Make the cohort with diagnosis=.")
    if records.options.period is not None:
        raise DataError("Give either period= to the cohort, for one window, or periods= to the table, not both.")
    if isinstance(given, numbers.Real):
        length = whole_number("periods", given, 1, _MAX_PERIODS)
        ranges = np.array(records.parts.gather(_range_of_years, approach == "hybrid"))
        first_year = int(ranges[:, 0].min())
        last_years = range(int(ranges[:, 1].max()), first_year - 1, -length)
        pairs = np.array([(max(last - length + 1, first_year), last) for last in reversed(last_years)], float)
    else:
        try:
            pairs = np.array(given, float)
        except (TypeError, ValueError):
            pairs = np.empty(0)
    are_pairs = pairs.ndim == 2 and pairs.shape[1] == 2 and 0 < len(pairs) <= _MAX_PERIODS
    are_years = ((pairs >= 1000) & (pairs < 3000) & (pairs % 1 == 0)).all()
    if not (are_pairs and are_years and (pairs[:, 0] <= pairs[:, 1]).all()):
        raise DataError(
            f"periods= takes a length in years, or up to {_MAX_PERIODS} pairs of a first and a last year, as in "
            "[(2010, 2014), (2015, 2019)]."
        )
    return list(dict.fromkeys(Period(int(first), int(last)) for first, last in pairs))


def total_period(periods: Sequence[Period]) -> int | None:
    """Find the period, if there is one, that all the others divide up with no gap and no overlap."""
    for number, whole in enumerate(periods):
        parts = sorted((period for period in periods if period != whole), key=lambda period: period.first)
        starts = [whole.first, *(period.last + 1 for period in parts)]
        if starts == [*(period.first for period in parts), whole.last + 1]:
            return number
    return None


def overlap_unprotected(periods: Sequence[Period]) -> bool:
    """Return whether periods overlap in a way that disclosure control does not allow for."""
    overlap = any(a.first <= b.last and b.first <= a.last for a, b in itertools.combinations(periods, 2))
    return overlap and total_period(periods) is None


def some_period_follows_from_others(periods: Sequence[Period]) -> bool:
    """Return whether adding and subtracting some periods gives another exactly."""
    years = np.arange(min(period.first for period in periods), max(period.last for period in periods) + 1)
    holds_year = np.array([(period.first <= years) & (years <= period.last) for period in periods], float)
    return bool(np.linalg.matrix_rank(holds_year) < len(periods))
