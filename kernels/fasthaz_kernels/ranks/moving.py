"""Rank deaths under the general hazard model.

A pattern is a point (u, c). With τ = κ·log t, its log hazard is ψ(τ + u) + c, plus a term that all patterns share. In
a window of τ, ψ is close to the quintic of `hermite`, whose coefficients depend on u alone. Patterns that lie on a
few lines are ranked by `lines` instead, which is faster.
"""

from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.elementary import log
from fasthaz_kernels.jit import Index, Matrix, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Memory,
    copy_numbers,
    get,
    get_narrow,
    new_scratch,
    put,
    put_rows,
)
from fasthaz_kernels.ranks import hermite, lines, windows
from fasthaz_kernels.ranks.rows import ERROR, ROW, TERMS
from fasthaz_kernels.ranks.sweep import Progress, Sweep
from fasthaz_kernels.tracing import steps, traced

# These rows of scratch follow the baseline's: y at the middle of the window, then ψ, ψ' and ψ'' at each node.
_MIDDLE = TERM_ROWS
_AT_NODES = TERM_ROWS + 1
_ROUND_OFF = 1e-10
_TABLE_POINTS = 4  # For each unit of u, times the square root of the number of patterns.
_LEAST_TABLE_RANGE = 4.0


@traced
def _expand_block(baseline: int, s: float, half_width: float, to_powers: Memory, scratch: Memory, count: int) -> None:
    for node, x in enumerate(hermite.NODES):
        for i in steps(0, count, WIDTH):
            put(scratch, standard.Y, i, get(scratch, _MIDDLE, i) + half_width * x)
        fill_terms(baseline, scratch, count, s)
        for i in steps(0, count, WIDTH):
            psi = get(scratch, standard.SHIFT, i) + log(get(scratch, standard.HAZARD, i))
            derivatives = get(scratch, standard.PSI_Y, i), get(scratch, standard.PSI_YY, i)
            put_rows(scratch, _AT_NODES + 3 * node, i, (psi, *derivatives))
    for k in steps(0, TERMS):
        for i in steps(0, count, WIDTH):
            put(scratch, k, i, sum(get(scratch, _AT_NODES + j, i) * to_powers[j * TERMS + k] for j in range(TERMS)))


@kernel
def _expand(baseline: int, s: float, y: Vector, half_width: float, to_powers: Matrix, out: OutMatrix) -> None:
    """Write a row for each coefficient of the quintics that follow ψ from y − half_width to y + half_width."""
    scratch = new_scratch((_AT_NODES + TERMS) * BLOCK)
    for start in range(0, y.size, BLOCK):
        count = min(BLOCK, y.size - start)
        copy_numbers(y, start, scratch, _MIDDLE * BLOCK, count)
        _expand_block(baseline, s, half_width, to_powers, scratch, count)
        for k in range(TERMS):
            copy_numbers(scratch, k * BLOCK, out, k * y.size + start, count)


@kernel
def _interpolate(
    table: Matrix, first: float, step: float, u: Vector, c: Vector, chosen: Index, rows: OutMatrix
) -> None:
    """Write the chosen patterns' rows, by linear interpolation in a table of rows at evenly spaced u, with c = 0."""
    is_value = new_scratch(ROW)
    is_value[0] = 1.0
    per_step = 1.0 / step
    for i in range(chosen.size):
        position = (u[chosen[i]] - first) * per_step
        below = int(position)
        for k in range(0, ROW, NARROW):
            low = get_narrow(table, 0, below * ROW + k)
            high = get_narrow(table, 0, (below + 1) * ROW + k)
            interpolated = low + (position - below) * (high - low)
            put(rows, 0, i * ROW + k, interpolated + c[chosen[i]] * get_narrow(is_value, 0, k))


def _psi(terms: Terms, s: float, y: Vector) -> Vector:
    rows = standard.evaluate(terms, y, s, standard.HAZARD)
    return np.asarray(rows[standard.SHIFT] + np.log(rows[standard.HAZARD]))


class _Scores:
    def __init__(self, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector) -> None:
        self.terms = terms
        self.s = s
        self.u = u
        self.c = c
        self.tau = tau
        self.range_of_u = float(u.min()), float(u.max())
        self.largest_c = max(-float(c.min()), float(c.max()))
        self.grid = hermite.Grid(np.array(self.range_of_u), tau, s)
        second_derivative = standard.evaluate(terms, self.grid.padded, s, standard.PSI_YY)[standard.PSI_YY]
        # Twice |ψ⁽⁶⁾| allows for what lies between the points of the grid.
        self.sixth_derivative = np.nan_to_num(2 * np.abs(np.diff(second_derivative, 4)) / self.grid.step**4, nan=1e200)

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        return _psi(self.terms, self.s, self.tau[deaths] + self.u[patterns]) + self.c[patterns]

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half_width = windows.powers(self.tau[deaths])
        bounds = self.grid.highest_within(self.sixth_derivative, half_width) * hermite.error_factor(half_width)
        to_powers = hermite.to_powers(half_width)

        def quintics(u: Vector) -> tuple[OutMatrix, OutVector]:
            """Return the coefficients for c = 0, with a row for each power, and their errors."""
            coefficients = np.empty((TERMS, len(u)))
            _expand(address_of(self.terms), self.s, middle + u, half_width, to_powers, coefficients)
            round_off = _ROUND_OFF * (1.0 + np.abs(coefficients[0]) + np.abs(coefficients[1]))
            return coefficients, round_off + self.grid.look_up(bounds, middle + u)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            coefficients, errors = quintics(self.u[some])
            c = self.c[some]
            coefficients[0] += c
            return coefficients.T, errors + _ROUND_OFF * np.abs(c)

        def write_many(chosen: Index, rows: OutMatrix) -> bool:
            """Interpolate in a table that is fine enough to leave few more doubts, if that is much the smaller."""
            first, last = self.range_of_u
            points = _TABLE_POINTS * max(last - first, _LEAST_TABLE_RANGE) * np.sqrt(len(chosen))
            step = (last - first) / points
            if not (2 * points < len(chosen) and 1e-9 < step < hermite.fine_step(self.s) / 4):
                return False
            table = _table_of_rows(*quintics(first + step * np.arange(-1, int(points) + 3)))
            table[:, ERROR] += _ROUND_OFF * self.largest_c
            if not np.abs(table).max() < 1e100:
                return False
            _interpolate(table, first, step, self.u, self.c, chosen, rows)
            return True

        return windows.Expansion(times, patterns, write_many)


def _table_of_rows(coefficients: Matrix, errors: Vector) -> OutMatrix:
    """Return the rows at all but the two end points, with errors that hold for linear interpolation between them.

    A line misses a function by at most an eighth of its second difference. Twice that allows for what lies between.
    """
    table = np.zeros((len(errors) - 2, ROW))
    table[:, :TERMS] = coefficients[:, 1:-1].T
    missed = np.abs(np.diff(coefficients, 2)).sum(axis=0) / 4
    table[:, ERROR] = maximum_filter1d(errors[1:-1] + missed, 3, mode="nearest")
    return table


def net_ranks(sweep: Sweep, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector, progress: Progress) -> OutVector:
    """Return each death's net rank. `u` and `c` are of the patterns and `tau` of the deaths. `s` is the log shape."""
    with np.errstate(all="ignore"):
        if (found := lines.find_lines(u, c)) is not None:
            step = hermite.fine_step(s) / 4
            if (ranks := lines.net_ranks(sweep, found, partial(_psi, terms, s), c, tau, step, progress)) is not None:
                return ranks
        return windows.net_ranks(sweep, _Scores(terms, s, u, c, tau), progress)
