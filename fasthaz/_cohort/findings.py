"""What was met while reading a cohort's rows, for the checks and the printout that concern it as a whole."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.expected_rates import RateSums
from fasthaz._cohort.status import Statuses
from fasthaz._files.cells import Changes
from fasthaz._parts import Array

_TITLES = {"birth": "Born", "diagnosis": "Diagnosed", "entry": "Entered", "exit": "Left", "age": "Aged"}


@dataclass
class Findings:
    """Those of two partitions add up."""

    changes: Changes = field(default_factory=Counter)  # Asked for, or harmless.
    surprises: Changes = field(default_factory=Counter)  # These also raise a warning.
    status_codes: set[str] = field(default_factory=set)
    statuses: Statuses = field(default_factory=Counter)
    sex_codes: set[str] = field(default_factory=set)
    matches: set[tuple[str, str, str, str]] = field(default_factory=set)  # Stratum, column, value, the table's level.
    ends: set[tuple[str, float, bool]] = field(default_factory=set)  # Option, an extreme value, whether it is a day.
    last_rows: list[pd.DataFrame] = field(default_factory=list)  # With id=, each patient's, by their number.
    rows_read: int = 0
    fractional_weights: int = 0
    longest: float = 0.0  # Before any cut.
    uncut: Array = field(default_factory=lambda: np.zeros(2))  # Deaths and expected deaths, given rates, before a cut.
    rates: RateSums = field(default_factory=RateSums)

    def __add__(self, other: "Findings") -> "Findings":
        theirs = vars(other)
        sums = {
            name: own | theirs[name] if isinstance(own, set) else own + theirs[name] for name, own in vars(self).items()
        }
        return replace(Findings(**sums), longest=max(self.longest, other.longest))

    def note_range(self, option: str, values: Array, in_days: bool = False) -> None:
        if values.size:
            self.ends |= {(option, float(values.min()), in_days), (option, float(values.max()), in_days)}

    def ranges(self) -> dict[str, str]:
        """The first and last of each column of dates, and of the ages, in the rows read."""
        shown = {}
        for option, title in _TITLES.items():
            ends = sorted(end[1:] for end in self.ends if end[0] == option)
            texts = [str(np.datetime64(int(end), "D")) if is_day else f"{round(end, 2):g}" for end, is_day in ends]
            if texts:
                shown[title] = f"{texts[0]} to {texts[-1]}"
        return shown

    def describe_matches(self) -> list[str]:
        lines = []
        for stratum, column in sorted({match[:2] for match in self.matches}):
            pairs = sorted(match[2:] for match in self.matches if match[0] == stratum)
            shown = [f"{value[:60]!r} as {level[:60]!r}" for value, level in pairs[:12]] + ["..."] * (len(pairs) > 12)
            lines.append(f"Matched {column!r} to the life table's {stratum}: {', '.join(shown)}")
        return lines
