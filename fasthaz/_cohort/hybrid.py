"""Find where registration and follow-up end, and warn of a hybrid analysis whose window does not suit them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fasthaz._cohort.cuts import window_in_years
from fasthaz._cohort.options import Options
from fasthaz._cohort.patients import Patients
from fasthaz._notes import Note
from fasthaz._parts import Parts

_LEAST_DIAGNOSES = 25  # With fewer in a year, a change in their number may be chance.
_INCOMPLETE_SHARE = 0.2  # A year with under this share of the diagnoses of the year before is barely registered.
_ALMOST_A_YEAR = 0.9


@dataclass(frozen=True)
class Registration:
    """When some patients were diagnosed, and how far they were followed. Those of two partitions add."""

    diagnoses: Counter[int]  # By calendar year.
    last_diagnosis: float = 0.0  # This and the next are decimal years.
    last_exit: float = 0.0

    @classmethod
    def of(cls, parts: Parts[Patients]) -> "Registration":
        """Summarise patients whose follow-up has not been cut to a window."""
        return sum(parts.gather(_of_partition), cls(Counter()))

    def __add__(self, other: "Registration") -> "Registration":
        last_diagnosis = max(self.last_diagnosis, other.last_diagnosis)
        return Registration(self.diagnoses + other.diagnoses, last_diagnosis, max(self.last_exit, other.last_exit))

    @property
    def last_year(self) -> int:
        """The calendar year of the latest diagnosis, at which registration is taken to end by default."""
        return int(self.last_diagnosis)

    def doubts(self, options: Options, is_year_given: bool) -> list[Note]:
        """Look for a mistaken end of registration or of the window, since their lag decides who counts from diagnosis.

        `is_year_given` says that the user chose `options.registered_to`.
        """
        year = options.registered_to
        assert year is not None
        _, end = window_in_years(options)
        notes = []
        before, within = self.diagnoses[year - 1], self.diagnoses[year]
        if not is_year_given and end > year and before >= _LEAST_DIAGNOSES and within < _INCOMPLETE_SHARE * before:
            template = (
                "The hybrid analysis takes registration to end in {year}, which has under a fifth of the diagnoses of "
                "{before}. If those are only early notifications, give registered_to={before}."
            )
            notes.append(Note("hybrid_last_year_sparse", template, year=year, before=year - 1))
        if end <= year + 1:
            return notes  # There is no lag, so this is a period analysis.

        later = sum(count for own, count in self.diagnoses.items() if own > year)
        if later >= _LEAST_DIAGNOSES and later > 1.5 * within:
            template = (
                "registered_to={year} is well before the last diagnoses, in {last}, so the hybrid analysis uses older "
                "follow-up than it needs. Give the last year of complete registration."
            )
            notes.append(Note("hybrid_registered_later", template, year=year, last=self.last_year))
        # Where max_time= censors even the latest patients, the true end of follow-up is not known here.
        is_end_known = options.max_time is None or self.last_exit < self.last_diagnosis + options.max_time - 0.01
        if is_end_known and end - self.last_exit > _ALMOST_A_YEAR:
            template = (
                "The window of the hybrid analysis runs past the end of follow-up, in {last}. Each year too many adds "
                "an older year of diagnoses, so the estimates are less up to date than they seem. End it in {last}."
            )
            notes.append(Note("hybrid_window_past_follow_up", template, last=int(self.last_exit - 0.01)))
        return notes


def _of_partition(patients: Patients) -> Registration:
    if patients.year is None or not len(patients):
        return Registration(Counter())
    years = patients.year.astype(np.int64)
    heads = np.ones(len(patients)) if patients.weights is None else patients.weights
    counts = np.bincount(years - years.min(), heads * patients.is_first)
    diagnoses = Counter({int(years.min()) + k: round(count) for k, count in enumerate(counts.tolist())})
    return Registration(diagnoses, float(patients.year.max()), float((patients.year + patients.time).max()))
