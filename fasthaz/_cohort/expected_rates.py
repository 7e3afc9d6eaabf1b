"""Compare a cohort's expected death rates with those of real populations, by whatever route they came."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.columns import matching_columns, sample_rows
from fasthaz._notes import Note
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
# For each single age: the US's rate, and the least and greatest rates that pass.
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


def _sums_against_us(rates: Array, ages: Array, weights: Array, ages_are_sure: bool) -> Array:
    """Return a row for all patients and a row for the old.

    Each holds their number, and the sums of their rates, of the US's, and of the least and greatest that would pass.
    """
    terms = np.vstack([rates, _BY_AGE[:, np.minimum(ages, 109).astype(int)]]) * weights
    has_rate = rates > 0
    sums = np.array([[rows.sum(), *terms[:, rows].sum(axis=1)] for rows in (has_rate, has_rate & (ages >= _OLD))])
    if not ages_are_sure:
        sums[:, -1] = np.inf  # The patients may be older, so no rate is too high.
    return sums


def _undeclared_ages(frame: pd.DataFrame, time: Array) -> Array | None:
    """Return the least that the ages at diagnosis can be, by a column called age. It may hold codes or ages at exit."""
    names = matching_columns(frame, "age")
    if len(names) != 1 or frame[names[0]].dtype.kind not in "iuf":
        return None
    ages = frame[names[0]].to_numpy(float, na_value=np.nan)
    return np.where((ages > 10) & (ages < 110), ages, 10.0) - time  # Rates are lowest at 10.


def _cumhaz_against_rate(sample: Patients) -> Array:
    """Return the number of rows that have both, and their sum of log(cumhaz / (rate × time at risk))."""
    assert sample.rate is not None and sample.cumhaz is not None
    from_rate = sample.rate * np.maximum(sample.time - sample.start, 0)
    has_both = (sample.cumhaz > 0) & (from_rate > 0)
    log_ratios = np.log(sample.cumhaz[has_both]) - np.log(from_rate[has_both])
    return np.array([len(log_ratios), log_ratios.sum()])


def _missed_past_table(sample: Patients, age: Array, last_age: Array) -> Array:
    """Estimate the expected deaths that each row misses because the table's last rate stands in for higher ones."""
    assert sample.rate is not None
    start = np.maximum(age + sample.start - last_age - 1, 0)
    end = np.maximum(age + sample.time - last_age - 1, 0)
    with_growth = (np.exp(_GROWTH * (end + 0.5)) - np.exp(_GROWTH * (start + 0.5))) / _GROWTH
    is_short_table = (last_age >= 85) & (last_age < 99)  # One that ends under 85 has its own warning.
    return np.where(is_short_table, sample.rate * (with_growth - (end - start)), 0.0)


@dataclass(frozen=True)
class RateSums:
    """These are sums over a sample of patients, which add over partitions."""

    at_exit: Array = field(default_factory=lambda: np.zeros((2, 5)))  # Those of `_sums_against_us`.
    paired: Array = field(default_factory=lambda: np.zeros(2))  # Those of `_cumhaz_against_rate`.
    past_table: Array = field(default_factory=lambda: np.zeros(2))  # Expected deaths, and those missed past its end.

    def __add__(self, other: "RateSums") -> "RateSums":
        return RateSums(self.at_exit + other.at_exit, self.paired + other.paired, self.past_table + other.past_table)

    @classmethod
    def of(cls, patients: Patients, last_ages: Array | None = None) -> "RateSums":
        """Sum over a sample of the patients. `last_ages` are each stratum's, if the rates came from a life table."""
        sums = cls()
        if not len(patients):
            return sums
        rows = sample_rows(len(patients), 4000)
        sample = patients.take(rows)
        assert sample.rate is not None
        weights = sample.frequency * rows.step
        if last_ages is None and sample.cumhaz is not None:
            sums = replace(sums, paired=_cumhaz_against_rate(sample))
        age = _undeclared_ages(sample.frame, sample.time) if sample.age is None else sample.age
        if age is None:
            return sums
        if last_ages is None and sample.entry is not None and (np.abs(sample.entry - age) <= 1).all():
            age = np.zeros(len(sample))  # Age is the time scale.
        sums = replace(sums, at_exit=_sums_against_us(sample.rate, age + sample.time, weights, sample.age is not None))
        if sample.cumhaz is None or last_ages is None:
            return sums
        missed = _missed_past_table(sample, age, last_ages[sample.stratum])
        return replace(sums, past_table=np.array([(sample.cumhaz * weights).sum(), (missed * weights).sum()]))

    def doubts(self, columns: Mapping[str, object]) -> list[Note]:
        """Return a note for each sign that the rates are not a real population's, in deaths per person-year."""
        notes = [self._unlike_any_population(columns), self._cumhaz_unlike_rate(columns), self._table_too_short()]
        return [note for note in notes if note is not None]

    def _unlike_any_population(self, columns: Mapping[str, object]) -> Note | None:
        checks = zip(self.at_exit, (10, 20), ("", f" from {_OLD} on"), strict=True)
        for (rows, ours, in_us, least, greatest), fewest_rows, ages in checks:
            if rows < fewest_rows or in_us <= 0 or least <= ours <= greatest:
                continue
            ratio = ours / in_us
            nearest_slip = min(_SLIPS, key=lambda factor: abs(np.log(ratio / factor)))
            return Note(
                "unlikely_rates",
                "{source} are {direction} than any population's: {ratio:.2g} times those of the US in 1990, at these "
                "patients' ages{ages}. {remedy}",
                source=f"The rates in {columns['rate']!r}" if "rate" in columns else "The life table's rates",
                direction="lower" if ours < least else "higher",
                ratio=ratio,
                ages=ages,
                remedy=_SLIPS[nearest_slip],
            )
        return None

    def _cumhaz_unlike_rate(self, columns: Mapping[str, object]) -> Note | None:
        rows, log_ratios = self.paired
        ratio = np.exp(log_ratios / rows) if rows else 1.0
        if 0.2 < ratio < 8:
            return None
        return Note(
            "cumhaz_unlike_rate",
            "The cumulative hazard {name!r} is typically {ratio:.2g} times the rate multiplied by the years at risk. "
            "It should be the integral of that rate: check the units of both, and time_unit=.",
            name=str(columns["cumhaz"]),
            ratio=ratio,
        )

    def _table_too_short(self) -> Note | None:
        expected, missed = self.past_table
        if missed <= max(0.005 * expected, 0.5):
            return None
        return Note(
            "life_table_too_short",
            "So much follow-up is past the life table's last age, whose rate was used, that about {share:.1%} of the "
            "expected deaths may be missed. Net survival of the old will be too low: use a table that goes to 99 or "
            "more, or leave out the oldest patients.",
            share=missed / (expected + missed),
        )
