"""Hold a cohort's expected death rates against those of real populations, by whatever route they came."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.columns import matching_columns, sample_rows
from fasthaz._parts import Array

# Age; the rate in the bundled US table for 1990, averaged over the sexes; and the least and greatest multiples of it
# that pass. They leave room for the longest-lived women of today, and for poor countries and the 1950s.
US_1990 = np.array(
    [
        (0, 0.00938, 0.05, 30),
        (1, 0.00073, 0.05, 60),
        (5, 0.00028, 0.05, 40),
        (10, 0.00016, 0.05, 40),
        (15, 0.00062, 0.05, 20),
        (20, 0.00104, 0.06, 20),
        (30, 0.00140, 0.08, 20),
        (40, 0.00229, 0.11, 15),
        (50, 0.00494, 0.13, 8),
        (60, 0.01251, 0.14, 5),
        (70, 0.02868, 0.16, 4),
        (80, 0.06944, 0.25, 3.5),
        (90, 0.17697, 0.40, 3),
        (100, 0.37976, 0.40, 3),
        (109, 0.71401, 0.30, 3),
    ]
)
_BY_AGE = np.exp([np.interp(np.arange(110), US_1990[:, 0], np.log(column)) for column in US_1990.T[1:]])
_BY_AGE[1:] *= _BY_AGE[0]
_OLD = 80  # Populations differ least from this age on, so it is also checked alone.
_GROWTH = 0.08  # Of the log rate, in a year of old age.
_SLIPS = {
    1 / 365.25: "They look like rates per day: multiply by 365.25.",
    1 / 12: "They look like rates per month: multiply by 12.",
    1 / 5: "They look like a fifth of a population's, as when one year's probability is spread over a five-year group.",
    10: "Check that they are deaths per person-year, and that age= is in years.",
    100: "They look like percentages: divide by 100.",
    1000: "They look like rates per 1,000: divide by 1,000.",
    100_000: "They look like rates per 100,000: divide by 100,000.",
}


def _against_us(rates: Array, ages: Array, weights: Array, ages_are_sure: bool) -> Array:
    """For all and for the old: rows, and sums of these rates and of the US's, the least and the greatest."""
    terms = np.vstack([rates, _BY_AGE[:, np.minimum(ages, 109).astype(int)]]) * weights
    sums = np.array([[rows.sum(), *terms[:, rows].sum(axis=1)] for rows in (rates > 0, (rates > 0) & (ages >= _OLD))])
    sums[:, -1] += 0 if ages_are_sure else np.inf
    return sums


def _undeclared_ages(frame: pd.DataFrame, time: Array) -> Array | None:
    """The least that the ages at diagnosis can be, by a column called age. It may hold codes, or the age at exit."""
    names = matching_columns(frame, "age")
    if len(names) != 1 or frame[names[0]].dtype.kind not in "iuf":
        return None
    ages = frame[names[0]].to_numpy(float, na_value=np.nan)
    return np.where((ages > 10) & (ages < 110), ages, 10.0) - time  # Rates are lowest at 10.


@dataclass(frozen=True)
class RateSums:
    """Sums over a sample of patients, which add over partitions."""

    at_exit: Array = field(default_factory=lambda: np.zeros((2, 5)))
    paired: Array = field(default_factory=lambda: np.zeros(2))  # Rows, and Σ log(cumhaz / (rate × time at risk)).
    past_table: Array = field(default_factory=lambda: np.zeros(2))  # Expected deaths, and those missed past its end.

    def __add__(self, other: "RateSums") -> "RateSums":
        return RateSums(self.at_exit + other.at_exit, self.paired + other.paired, self.past_table + other.past_table)

    @classmethod
    def of(cls, patients: Patients, last_ages: Array | None = None) -> "RateSums":
        """`last_ages` are those of each stratum, if the rates came from a life table."""
        if not len(patients):
            return cls()
        rows = sample_rows(len(patients), 4000)
        some, sums = patients.take(rows), cls()
        assert some.rate is not None
        age, span, weights = some.age, np.maximum(some.time - some.start, 0), some.frequency * rows.step
        if last_ages is None and some.cumhaz is not None:
            known = (some.cumhaz > 0) & (some.rate * span > 0)
            ratios = np.log(some.cumhaz[known]) - np.log((some.rate * span)[known])
            sums = replace(sums, paired=np.array([len(ratios), ratios.sum()]))
        age = _undeclared_ages(some.frame, some.time) if age is None else age
        if age is None:
            return sums
        if last_ages is None and some.entry is not None and (np.abs(some.entry - age) <= 1).all():
            age = np.zeros(len(some))  # Age is the time scale.
        sure = some.age is not None
        sums = replace(sums, at_exit=_against_us(some.rate, age + some.time, weights, sure))
        if some.cumhaz is None or last_ages is None:
            return sums
        last = last_ages[some.stratum]
        start, end = (np.maximum(age + time - last - 1, 0) for time in (some.start, some.time))
        grown = (np.exp(_GROWTH * (end + 0.5)) - np.exp(_GROWTH * (start + 0.5))) / _GROWTH
        missed = some.rate * (grown - (end - start)) * ((last >= 85) & (last < 99))  # Under 85 has its own warning.
        return replace(sums, past_table=np.array([(some.cumhaz * weights).sum(), (missed * weights).sum()]))

    def doubts(self, columns: Mapping[str, object]) -> list[str]:
        notes = []
        source = f"The rates in {columns['rate']!r}" if "rate" in columns else "The life table's rates"
        for (rows, ours, us, least, most), who in zip(self.at_exit, ("", f" from {_OLD} on"), strict=True):
            if rows >= (20 if who else 10) and us > 0 and not least <= ours <= most:
                slip = min(_SLIPS, key=lambda factor: abs(np.log(ours / us / factor)))
                notes.append(
                    f"{source} are {'lower' if ours < least else 'higher'} than any population's: {ours / us:.2g} "
                    f"times those of the US in 1990, at these patients' ages{who}. {_SLIPS[slip]}"
                )
                break
        if self.paired[0] and not 0.2 < (ratio := np.exp(self.paired[1] / self.paired[0])) < 8:
            notes.append(
                f"The cumulative hazard {columns['cumhaz']!r} is typically {ratio:.2g} times the rate multiplied by "
                "the years at risk. It should be the integral of that rate: check the units of both, and time_unit=."
            )
        expected, missed = self.past_table
        if missed > max(0.005 * expected, 0.5):
            notes.append(
                f"So much follow-up is past the life table's last age, whose rate was used, that about "
                f"{missed / (expected + missed):.1%} of the expected deaths may be missed. Net survival of the old "
                "will be too low: use a table that goes to 99 or more, or leave out the oldest patients."
            )
        return notes
