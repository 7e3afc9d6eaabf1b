"""Secondary cell suppression by the hypercube method, for a table of cumulative deaths and patients.

Each cell has a row of counts that never falls: 0, the deaths up to each time, and last the patients. A *move* (first,
end) adds 1 to the counts in columns first to end − 1, or takes 1 away. That is what happens when one patient dies
sooner or later, or joins or leaves the cell.

A *hypercube* pairs a cell with one other level, or with the total, of each column that has a total. Making a move in
all its corners, with opposite signs in two levels and the same sign in a level and its total, keeps every total true.
If all the counts that change are withheld, and no note changes, a reader cannot tell the moved table from the real one.
"""

import numpy as np

from fasthaz_kernels.jit import (
    Index,
    IndexMatrix,
    Matrix,
    OutIndex,
    OutIndexMatrix,
    OutVector,
    Vector,
    inline,
    kernel,
    subroutine,
)

# The bits of a count's state. Those that concern a time are kept with its deaths.
WITHHELD = 1
PROTECTED = 2  # Some hypercube changes it.
FEW_SURVIVORS = 4  # The note says so, and no hypercube changes their number yet.
VAGUE_NOTE = 8  # The note must not give its reason, and the estimate is withheld.

_COST_OF_PATIENTS = 2.0  # In counts of deaths. A cell's number of patients is shown at every time.
_COST_OF_VAGUE_NOTE = 1e9  # More than that of any counts, so it is the last resort.
_NEARBY_TIMES = 2


@inline
def note_bit(change_in_deaths: int, change_in_patients: int) -> int:
    """Return the bit of `note_changes` that stands for these changes, each of which is −1, 0 or 1."""
    return 1 << (3 * change_in_deaths + change_in_patients + 4)


@inline
def _cost_of_move(
    counts: Matrix, note_changes: IndexMatrix, state: OutIndexMatrix, cell: int, first: int, end: int, sign: int
) -> float:
    """Count what a move would newly withhold in one cell. The cost of an impossible move is infinite."""
    patients = counts.shape[1] - 1
    if counts[cell, patients] == 0:
        return np.inf
    if sign < 0 and counts[cell, first] - counts[cell, first - 1] < 1:
        return np.inf
    if sign > 0 and end <= patients and counts[cell, end] - counts[cell, end - 1] < 1:
        return np.inf
    change_in_patients = sign if end > patients else 0
    cost = 0.0
    for column in range(1, patients + 1):
        change = sign if first <= column < end else 0
        if change != 0 and not state[cell, column] & WITHHELD:
            cost += _COST_OF_PATIENTS if column == patients else 1.0
        if note_changes[cell, column] & note_bit(change, change_in_patients) and not state[cell, column] & VAGUE_NOTE:
            cost += _COST_OF_VAGUE_NOTE
    return cost


@subroutine
def _withhold_move(
    note_changes: IndexMatrix, state: OutIndexMatrix, cell: int, first: int, end: int, sign: int
) -> None:
    """Withhold whatever a move changes in one cell."""
    patients = state.shape[1] - 1
    change_in_patients = sign if end > patients else 0
    for column in range(1, patients + 1):
        change = sign if first <= column < end else 0
        if change != 0:
            state[cell, column] |= WITHHELD | PROTECTED
        if change != change_in_patients:
            state[cell, column] &= ~FEW_SURVIVORS
        if note_changes[cell, column] & note_bit(change, change_in_patients):
            state[cell, column] |= VAGUE_NOTE


@subroutine
def _ends_to_try(counts: Matrix, cell: int, column: int, ends: OutIndex) -> int:
    """Fill `ends` with the columns at which a move may begin or end, and return their number.

    They are those near the count, those of the cell's nearest deaths on either side, and those of the patients.
    """
    patients = counts.shape[1] - 1
    number = 0
    for other in range(1, patients + 2):
        if other >= patients or abs(other - column) <= _NEARBY_TIMES:
            is_tried = True
        else:
            nearer = other if other < column else other - 1
            is_tried = counts[cell, other] > counts[cell, other - 1] and counts[cell, nearer] == counts[cell, column]
        if is_tried:
            ends[number] = other
            number += 1
    return number


@subroutine
def _find_hypercube(
    counts: Matrix,
    note_changes: IndexMatrix,
    state: OutIndexMatrix,
    value: Vector,
    lengths: Index,
    strides: Index,
    own_levels: OutIndex,
    first: int,
    end: int,
    budget: float,
    corners: OutIndex,
    signs: OutIndex,
    partners: OutIndex,
    costs: OutVector,
) -> float:
    """Search depth first for a hypercube that starts from `corners[0]` and costs no more than `budget`.

    Return its cost, with its corners and their signs filled in. If there is none, return a lower bound on the cost.
    """
    costs[0] = value[corners[0]] * _cost_of_move(counts, note_changes, state, corners[0], first, end, signs[0])
    if costs[0] > budget or lengths.size == 0:
        return float(costs[0])
    least_over_budget = np.inf
    axis = 0
    partners[0] = -1
    while axis >= 0:
        partners[axis] += 1
        total = lengths[axis] - 1
        own_level = own_levels[axis]
        if partners[axis] > total:
            axis -= 1
            continue
        if partners[axis] == own_level:
            continue
        # Each axis doubles the corners.
        known = 1 << axis
        sign = 1 if partners[axis] == total or own_level == total else -1
        cost = costs[axis]
        for k in range(known):
            cell = corners[k] + (partners[axis] - own_level) * strides[axis]
            corners[known + k] = cell
            signs[known + k] = sign * signs[k]
            cost += value[cell] * _cost_of_move(counts, note_changes, state, cell, first, end, signs[known + k])
            if cost > budget:
                break
        if cost > budget:
            least_over_budget = min(least_over_budget, cost)
        elif axis == lengths.size - 1:
            return float(cost)
        else:
            axis += 1
            costs[axis] = cost
            partners[axis] = -1
    return least_over_budget


@kernel
def protect(
    counts: Matrix,
    note_changes: IndexMatrix,
    value: Vector,
    lengths: Index,
    strides: Index,
    cells: Index,
    state: OutIndexMatrix,
) -> None:
    """Put each withheld count of `cells`, and each small number of survivors, in a hypercube that is wholly withheld.

    `value` is the cost of withholding one count of each cell. `lengths` and `strides` are those of the axes that have a
    total, which is their last level. The budget rises until a hypercube is found. One always exists, since a patient
    can be added to a cell and to all of its totals.
    """
    patients = counts.shape[1] - 1
    corners = np.empty(1 << lengths.size, np.int64)
    signs = np.empty(1 << lengths.size, np.int64)
    partners = np.empty(lengths.size + 1, np.int64)
    ends = np.empty(patients + 1, np.int64)
    costs = np.empty(lengths.size + 1)
    own_levels = np.empty(lengths.size, np.int64)
    for cell in cells:
        for axis in range(lengths.size):
            own_levels[axis] = cell // strides[axis] % lengths[axis]
        for column in range(patients, 0, -1):
            budget = 0.0
            while state[cell, column] & (WITHHELD | PROTECTED) == WITHHELD or state[cell, column] & FEW_SURVIVORS:
                for_survivors = state[cell, column] & FEW_SURVIVORS != 0
                number = _ends_to_try(counts, cell, column, ends)
                least_cost = np.inf
                for move in range(2 * number * number):
                    # Longer moves come first, because they protect more counts at once.
                    first = ends[move // (2 * number)]
                    end = ends[number - 1 - move // 2 % number]
                    changes_count = first <= column < end
                    changes_survivors = first < end and changes_count != (end > patients)
                    if not (changes_survivors if for_survivors else changes_count):
                        continue
                    corners[0] = cell
                    signs[0] = 1 if move % 2 == 0 else -1
                    cost = _find_hypercube(
                        counts, note_changes, state, value, lengths, strides, own_levels, first, end, budget,
                        corners, signs, partners, costs,
                    )  # fmt: skip
                    least_cost = min(least_cost, cost)
                    if cost <= budget:
                        for k in range(corners.size):
                            _withhold_move(note_changes, state, corners[k], first, end, signs[k])
                        break
                if least_cost == np.inf:  # Its total is of other ages, and is empty, so it says nothing of this cell.
                    break
                budget = 0.0 if least_cost <= budget else max(least_cost, 1.25 * budget)
