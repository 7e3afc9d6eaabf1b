"""What was met while reading a cohort's rows, for the checks and the printout that concern it as a whole."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.status import Statuses
from fasthaz._files.changes import Changes
from fasthaz._notes import Level, Listing, Note, Personal, quoted, quoted_level
from fasthaz._parts import Array

_TITLES = {"birth": "Born", "diagnosis": "Diagnosed", "entry": "Entered", "exit": "Left", "age": "Aged"}


@dataclass
class Findings:
    """This collects what was met in some rows. The findings of two partitions add up."""

    changes: Changes = field(default_factory=Counter)  # Those that were requested, or are harmless.
    surprises: Changes = field(default_factory=Counter)  # These also raise a warning.
    impossible: Changes = field(default_factory=Counter)  # The rows that impossible="drop" left out, by reason.
    doubts: list[Note] = field(default_factory=list)  # Warnings about the arguments, which count no rows.
    status_codes: set[str] = field(default_factory=set)
    statuses: Statuses = field(default_factory=Counter)
    deaths_not_counted: int = 0  # Those among `statuses` that were then left out or censored.
    sex_codes: set[str] = field(default_factory=set)
    matches: set[tuple[str, str, str, str]] = field(default_factory=set)  # Stratum, column, value, the table's level.
    ends: set[tuple[str, float, bool]] = field(default_factory=set)  # Option, an extreme value, whether it is a day.
    last_rows: list[pd.DataFrame] = field(default_factory=list)  # With id=, each patient's, by their number.
    rows_read: int = 0
    fractional_weights: int = 0
    longest: float = 0.0  # The longest follow-up, before any cut.
    uncut: Array = field(default_factory=lambda: np.zeros(2))  # Deaths and expected deaths, given rates, before a cut.
    rates: RateSums = field(default_factory=RateSums)

    def __add__(self, other: "Findings") -> "Findings":
        sums = {}
        for name, ours in vars(self).items():
            theirs = getattr(other, name)
            sums[name] = ours | theirs if isinstance(ours, set) else ours + theirs
        return replace(Findings(**sums), longest=max(self.longest, other.longest))

    def note_range(self, option: str, values: Array, in_days: bool = False) -> None:
        """Remember the least and the greatest value of an option's column."""
        if values.size:
            self.ends |= {(option, float(values.min()), in_days), (option, float(values.max()), in_days)}

    def ranges(self) -> dict[str, Note]:
        """Give the first and last value of each column of dates, and of the ages, in the rows that were read."""
        ranges = {}
        for option, title in _TITLES.items():
            ends = sorted(end[1:] for end in self.ends if end[0] == option)
            if ends:
                ranges[title] = Note("range", "{first} to {last}", first=_shown(*ends[0]), last=_shown(*ends[-1]))
        return ranges

    def describe_matches(self) -> list[Note]:
        """Say, for each stratum of the life table, which of its levels each of the patients' values was given."""
        notes = []
        for stratum, column in sorted({match[:2] for match in self.matches}):
            pairs = [
                Note(
                    "match",
                    "{value} as {level}",
                    value=quoted_level(column, value),
                    level=Level(column, value, quoted(level)),
                )
                for value, level in sorted(match[2:] for match in self.matches if match[0] == stratum)
            ]
            notes.append(
                Note(
                    "matched",
                    "Matched {column!r} to the life table's {stratum}: {pairs}",
                    column=column,
                    stratum=stratum,
                    pairs=Listing(pairs, 12),
                )
            )
        return notes


def _shown(value: float, is_day: bool) -> Personal:
    return Personal(str(np.datetime64(int(value), "D")) if is_day else f"{round(value, 2):g}")
