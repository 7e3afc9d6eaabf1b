"""Check that a chain has forgotten where it started, by coupling it with a second chain (Johnson, 1996).

The second chain starts from extreme values and uses the same random numbers as the first. The difference between the
two is then only what they remember of their starts, so it can be measured in a few rounds, with little noise.
"""

import copy
from typing import NamedTuple

import numpy as np

from fasthaz._imputation.chain import Chain, extreme_start
from fasthaz._imputation.diagnostics import outcome_groups
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Integers

_SMALLEST_GROUP = 20
_CLEAR_GAP = 3.0  # Standard errors.
_MIN_VARIANCE = 4.0  # Of a count. Coupled chains go on differing in a cell or two.


class Gap(NamedTuple):
    """The greatest difference between two chains in any group's count of a level, and the variable that has it."""

    standard_errors: float
    variable: str


def _missing_rows_by_group(data: Incomplete, variable: Variable) -> list[Integers]:
    """Group the rows that lack `variable` in several ways: as one, by outcome, and by each other variable."""
    rows = variable.missing
    groupings = [np.zeros(rows.sum(), np.intp), outcome_groups(data.patients)[rows].astype(np.intp)]
    for other in data.predictors:
        if other.name != variable.name:
            groupings.append(other.group_of_row()[rows])
    return groupings


class Coupling:
    """A second chain that runs beside a first until the two agree."""

    def __init__(self, data: Incomplete, first: Chain) -> None:
        self._data = data
        self._first = first
        self._second = first.restarted(extreme_start(data))
        self._groupings = {variable.name: _missing_rows_by_group(data, variable) for variable in data.drawn}
        self.gaps: list[Gap] = []  # After each round.

    @property
    def has_met(self) -> bool:
        """Tell whether the chains have come within one standard error of each other in every group."""
        return bool(self.gaps) and self.gaps[-1].standard_errors < 1

    def advance(self, random: np.random.Generator) -> None:
        """Run one round of the first chain, and the same round of the second if they have not met."""
        if self.has_met:
            self._first.advance(random)
            return
        self._second.take_smoothness_from(self._first)
        self._second.advance(copy.deepcopy(random))
        self._first.advance(random)
        first = self._first.cells()
        second = self._second.cells()
        gaps = (Gap(self._gap(variable, first, second), variable.name) for variable in self._data.drawn)
        self.gaps.append(max(gaps, default=Gap(0.0, "")))

    def _gap(self, variable: Variable, first: Codes, second: Codes) -> float:
        """Compare the counts of the variable's levels, or quarters, in units of their binomial standard errors."""
        level_of_value, labels = variable.groups
        shares = np.bincount(level_of_value, variable.counts) / variable.counts.sum()
        people = self._data.people[variable.missing]

        def counts(group: Integers, cells: Codes) -> Array:
            places = group * len(labels) + level_of_value[cells[variable.name]]
            return np.bincount(places, people, (group.max() + 1) * len(labels)).reshape(-1, len(labels)).astype(float)

        greatest = 0.0
        for group in self._groupings[variable.name]:
            own = counts(group, first)
            sizes = own.sum(axis=1, keepdims=True)
            errors = np.sqrt(sizes * shares * (1 - shares) + _MIN_VARIANCE)
            differences = np.abs(own - counts(group, second)) / errors
            greatest = max(greatest, float((differences * (sizes >= _SMALLEST_GROUP)).max()))
        return greatest

    def autocorrelation(self) -> float:
        """Estimate the share of a difference that lasts one round, from the second half of the rounds so far.

        A small gap is mostly noise, so the estimate goes back at least to the last round with a clear one.
        """
        gaps = np.array([gap.standard_errors for gap in self.gaps])
        last = len(gaps) - 1
        first = min(last // 2, np.flatnonzero(gaps >= _CLEAR_GAP).max(initial=0))
        remaining = max(gaps[last], 1.0) / max(gaps[first], _CLEAR_GAP)
        return float(min(remaining, 1.0) ** (1 / max(last - first, 1)))
