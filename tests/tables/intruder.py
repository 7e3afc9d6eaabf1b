"""A reader who tries to work out a table's withheld counts, by linear programming, from all that the table shows.

It shares no code with the library's suppression. It uses the totals, that deaths are cumulative and no more than the
patients, that counts are whole, and whatever each note or estimate says of its cell.
"""

import itertools
import math
import re

import numpy as np
import pandas as pd
from scipy import optimize, sparse


class Programme:
    def __init__(self):
        self.variables, self.rows, self.lower, self.upper = {}, [], [], []

    def require(self, terms, lower=-np.inf, upper=np.inf):
        """`terms` are pairs of a coefficient and a count, which is a number if it is shown and else a name."""
        known = sum(sign * count for sign, count in terms if not isinstance(count, tuple))
        row = [(self.number(count), sign) for sign, count in terms if isinstance(count, tuple)]
        if row:
            self.rows.append(row)
            self.lower.append(lower - known)
            self.upper.append(upper - known)
        else:
            assert lower <= known <= upper, "The table contradicts itself."

    def number(self, name):
        return self.variables.setdefault(name, len(self.variables))

    def pinned(self, targets):
        """Return the targets, each a list of terms, that have only one whole value."""
        entries = [(k, column, sign) for k, row in enumerate(self.rows) for column, sign in row]
        if not entries:
            return []
        rows, columns, signs = zip(*entries, strict=True)
        matrix = sparse.csr_array((signs, (rows, columns)), (len(self.rows), len(self.variables)), float)
        constraints = optimize.LinearConstraint(matrix, self.lower, self.upper)
        weights = np.zeros((len(targets), len(self.variables)))
        for k, terms in enumerate(targets):
            for sign, count in terms:
                if isinstance(count, tuple):
                    weights[k, self.variables[count]] += sign
        least, most = np.full(len(targets), np.inf), np.full(len(targets), -np.inf)

        def has_two_values(k):
            return math.isfinite(least[k]) and math.ceil(least[k] - 1e-6) < math.floor(most[k] + 1e-6)

        for k in range(len(targets)):
            for sign in (1, -1):
                if not has_two_values(k):  # Every solution shows a possible value of every target.
                    solution = optimize.milp(sign * weights[k], constraints=constraints, bounds=(0, 1e7))
                    assert solution.success, "The true table must be one solution."
                    least, most = np.minimum(least, weights @ solution.x), np.maximum(most, weights @ solution.x)
        return [terms for k, terms in enumerate(targets) if not has_two_values(k)]


def read_note(programme, row, patients, deaths, min_count, rules):
    """Add what a row's note and estimate say. The rules are those of a cohort analysis."""
    counts = {"patients": [(1, patients)], "deaths": [(1, deaths)], "survivors": [(1, patients), (-1, deaths)]}
    if row.note == "Withheld: to protect a small count.":
        return
    if row.note == "Withheld: no patients.":
        return programme.require(counts["patients"], 0, 0)
    small = re.search(rf": fewer than {min_count} (patients|deaths|survivors)\.", row.note)
    # The reasons are tried in order, so those before it do not hold. A zero is shown, except among few patients.
    for name, terms in counts.items():
        if small and small[1] == name:
            return programme.require(terms, 1, min_count - 1)
        if isinstance(terms[0][1], tuple) and name != "survivors":
            programme.require(terms, min_count)
    if re.search(r"fewer than \d+ at risk\.", row.note) and row.time <= 1:
        programme.require(counts["patients"], upper=rules["min_at_risk"] - 1)
    if re.search(r"fewer than \d+ deaths?\.", row.note):
        programme.require(counts["deaths"], upper=rules["min_deaths"] - 1)
    if not np.isnan(row.estimate):
        programme.require(counts["patients"], rules["min_at_risk"])
        programme.require(counts["deaths"], rules["min_deaths"])


def recovered_counts(table, min_count=5, min_at_risk=10, min_deaths=2, total_period=None):
    """Return the withheld counts and small numbers of survivors that follow exactly, and how many were tried."""
    table = table.copy()
    names = list(table.columns[: table.columns.get_loc("time")])
    if total_period:
        table["period"] = table["period"].replace(total_period, "Total")
    cells = list(table[names].astype(str).itertuples(index=False, name=None))
    programme, counts, targets = Programme(), {}, []
    for cell, row in zip(cells, table.itertuples(), strict=True):
        patients = counts[cell, "patients"] = (*cell, "patients") if pd.isna(row.patients) else int(row.patients)
        deaths = counts[cell, row.time] = (*cell, row.time) if pd.isna(row.deaths) else int(row.deaths)
        read_note(programme, row, patients, deaths, min_count, {"min_at_risk": min_at_risk, "min_deaths": min_deaths})
        if f"fewer than {min_count} survivors" in row.note:
            targets.append([(1, patients), (-1, deaths)])
    columns = [*sorted(set(table["time"])), "patients"]
    lines = {}
    for cell in dict.fromkeys(cells):
        for earlier, later in itertools.pairwise(columns):
            programme.require([(1, counts[cell, later]), (-1, counts[cell, earlier])], 0)
        for axis, level in enumerate(cell):
            total = (*cell[:axis], "Total", *cell[axis + 1 :])
            if (total, "patients") in counts:
                lines.setdefault((total, axis), []).append((-1 if level == "Total" else 1, cell))
    for line in lines.values():
        for column in columns:
            programme.require([(sign, counts[cell, column]) for sign, cell in line], 0, 0)
    targets += [[(1, count)] for count in counts.values() if isinstance(count, tuple)]
    return programme.pinned(targets), len(targets)
