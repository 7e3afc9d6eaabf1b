"""Find the size of the risk set at each time of death, in one pass backwards over the changes of the risk set."""

import numpy as np

from fasthaz_kernels.jit import Index, OutIndex, OutVector, Vector, kernel


@kernel
def _at_deaths(
    times: Vector,
    changes: Vector,
    deaths: Index,
    first_changes: OutIndex,
    firsts: OutIndex,
    at_risk: OutVector,
    tied: OutVector,
) -> int:
    """Fill the last three arrays from their ends, and return the position at which they then start."""
    change = times.size
    slot = deaths.size
    weight_at_risk = 0.0
    for death in range(deaths.size - 1, -1, -1):
        if deaths[death] < change:  # This is the last death at an earlier time.
            time = times[deaths[death]]
            while change > 0 and times[change - 1] >= time:
                change -= 1
                weight_at_risk += changes[change]
            slot -= 1
            at_risk[slot] = weight_at_risk
            tied[slot] = 0.0
        first_changes[death] = change
        firsts[slot] = death
        tied[slot] += changes[deaths[death]]
    return slot


def at_deaths(times: Vector, changes: Vector, deaths: Index) -> tuple[OutIndex, OutIndex, OutVector, OutVector]:
    """Describe the risk sets, given the rising `times` of their `changes` and the positions of the deaths among them.

    An exit is a positive change, and a late entry a negative one. Return the first change at each death's time. Then
    return, for each distinct time of death, its first death, the weight at risk and the weight that dies.
    """
    first_changes = np.empty(len(deaths), np.int64)
    firsts = np.empty(len(deaths), np.int64)
    at_risk = np.empty(len(deaths))
    tied = np.empty(len(deaths))
    start = _at_deaths(times, changes, deaths, first_changes, firsts, at_risk, tied)
    return first_changes, firsts[start:], at_risk[start:], tied[start:]
