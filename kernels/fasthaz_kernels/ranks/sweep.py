"""The risk set as a list of changes, which every ranking kernel walks from the last time to the first."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fasthaz_kernels.jit import Index, OutVector, Vector
from fasthaz_kernels.threads import for_each

Progress = Callable[[int], None]  # Told of each batch of deaths that has been ranked.


@dataclass(frozen=True)
class Sweep:
    """Changes and deaths, both in order of time. A death's risk set is the sum of the changes from its `since` on."""

    pattern: Index  # Of each change.
    weight: Vector  # Positive for an exit, negative for a late entry.
    dying: Index  # The pattern of each death.
    since: Index
    patterns: int

    def at_risk(self, death: int) -> OutVector:
        """Each pattern's weight at risk when that death occurs."""
        first = self.since[death]
        return np.asarray(np.bincount(self.pattern[first:], self.weight[first:], self.patterns), float)

    def within(self, deaths: slice) -> "Sweep":
        """Those deaths, with only the changes between the first and the last."""
        changes, since = slice(self.since[deaths.start], self.since[deaths.stop - 1]), self.since[deaths]
        return Sweep(self.pattern[changes], self.weight[changes], self.dying[deaths], since - since[0], self.patterns)

    def rank(self, edges: list[int], batch: Callable[[slice, OutVector], None], progress: Progress) -> OutVector:
        """Net ranks, from `batch(deaths, out)` run in parallel on the deaths between each pair of `edges`."""
        out = np.zeros(len(self.dying))

        def run(deaths: slice) -> None:
            batch(deaths, out[deaths])
            progress(deaths.stop - deaths.start)

        for_each(run, [slice(*ends) for ends in pairwise(edges) if ends[0] < ends[1]], parallel=len(out) > 5000)
        return out

    def even_edges(self, count: int) -> list[int]:
        return [len(self.dying) * k // count for k in range(count + 1)]
