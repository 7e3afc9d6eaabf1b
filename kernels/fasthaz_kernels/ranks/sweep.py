"""A sweep is the risk set as a list of changes, which every ranking kernel applies from the last time to the first.

Patients whose hazards are the same at all times share a pattern. The kernels count the weight at risk by pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fasthaz_kernels.jit import Index, OutVector, Vector, kernel
from fasthaz_kernels.threads import for_each

Progress = Callable[[int], None]  # It is told the size of each batch of deaths that has been ranked.
FEWEST_DEATHS_FOR_THREADS = 5000


@kernel
def _add_changes(pattern: Index, weight: Vector, at_risk: OutVector) -> None:
    for change in range(pattern.size):
        at_risk[pattern[change]] += weight[change]


@dataclass(frozen=True)
class Sweep:
    """The changes and the deaths are each in order of time.

    The risk set of a death is the sum of the changes from its `since` onwards.
    """

    pattern: Index  # Of each change.
    weight: Vector  # Of each change: positive for an exit, and negative for a late entry.
    dying: Index  # The pattern of each death.
    since: Index  # The first change at or after the time of each death.
    patterns: int

    def add_changes(self, changes: slice, at_risk: OutVector) -> None:
        """Add some of the changes to each pattern's weight at risk."""
        _add_changes(self.pattern[changes], self.weight[changes], at_risk)

    def at_risk(self, death: int) -> OutVector:
        """Return each pattern's weight at risk when that death occurs."""
        result = np.zeros(self.patterns)
        self.add_changes(slice(self.since[death], None), result)
        return result

    def within(self, deaths: slice) -> "Sweep":
        """Return the sweep of those deaths, with only the changes between the first of them and the last."""
        since = self.since[deaths]
        changes = slice(since[0], since[-1])
        return Sweep(self.pattern[changes], self.weight[changes], self.dying[deaths], since - since[0], self.patterns)

    def even_edges(self, batches: int) -> list[int]:
        """Return the positions that divide the deaths into equal batches."""
        return [len(self.dying) * k // batches for k in range(batches + 1)]

    def in_batches(self, edges: list[int], rank: Callable[[slice, OutVector], None]) -> OutVector:
        """Return the net ranks, from calls of `rank(deaths, out)` in parallel on the deaths between the `edges`."""
        out = np.zeros(len(self.dying))
        batches = [slice(start, stop) for start, stop in pairwise(edges) if start < stop]
        for_each(lambda deaths: rank(deaths, out[deaths]), batches, parallel=len(out) > FEWEST_DEATHS_FOR_THREADS)
        return out
