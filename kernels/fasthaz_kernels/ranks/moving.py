"""Ranks under the general hazard model.

A pattern is a point (u, c), and its log hazard is ψ(τ + u) + c plus a common term, with τ = κ·log t. In a window of τ
that is close to the quintic that matches ψ, ψ' and ψ'' at two points.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.elementary import log
from fasthaz_kernels.jit import Index, Matrix, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, copy_numbers, get, new_scratch, put, put_rows
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.sweep import Progress, Sweep
from fasthaz_kernels.ranks.tree import TERMS
from fasthaz_kernels.tracing import steps, traced

_NODES = (-(0.5**0.5), 0.5**0.5)  # With these, the error from −1 to 1 is at most the sixth derivative over 8·6!.
_TO_POWERS = np.linalg.inv([[math.perm(k, n) * x ** (k - n) for x in _NODES for n in range(3)] for k in range(6)])
_MIDDLE, _KNOWN = TERM_ROWS, TERM_ROWS + 1  # Rows of scratch: y, then ψ and its derivatives at the two points.


@traced
def _expand_block(baseline: int, s: float, half: float, to_powers: Memory, scratch: Memory, count: int) -> None:
    for node, x in enumerate(_NODES):
        for i in steps(0, count, WIDTH):
            put(scratch, standard.Y, i, get(scratch, _MIDDLE, i) + half * x)
        fill_terms(baseline, scratch, count, s)
        for i in steps(0, count, WIDTH):
            psi = get(scratch, standard.SHIFT, i) + log(get(scratch, standard.HAZARD, i))
            slope, bend = get(scratch, standard.PSI_Y, i), get(scratch, standard.PSI_YY, i)
            put_rows(scratch, _KNOWN + 3 * node, i, (psi, slope, bend))
    for k in steps(0, TERMS):
        for i in steps(0, count, WIDTH):
            put(scratch, k, i, sum(get(scratch, _KNOWN + j, i) * to_powers[j * TERMS + k] for j in range(TERMS)))


@kernel
def _expand(baseline: int, s: float, y: Vector, half: float, to_powers: Matrix, out: OutMatrix) -> None:
    """A row for each coefficient of the quintics that follow ψ from y − half to y + half."""
    scratch = new_scratch((_KNOWN + TERMS) * BLOCK)
    for start in range(0, y.size, BLOCK):
        count = min(BLOCK, y.size - start)
        copy_numbers(y, start, scratch, _MIDDLE * BLOCK, count)
        _expand_block(baseline, s, half, to_powers, scratch, count)
        for k in range(TERMS):
            copy_numbers(scratch, k * BLOCK, out, k * y.size + start, count)


class _Scores:
    def __init__(self, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector) -> None:
        self.terms, self.s, self.u, self.c, self.tau = terms, s, u, c, tau
        # Twice |ψ⁽⁶⁾| on a grid far finer than any feature of ψ, whose width is at least 1/log α.
        self.first_y, span = tau[0] + u.min(), np.ptp(tau) + np.ptp(u)
        self.step = max(0.02 / max(1.0, abs(s)), span / 500_000)
        grid = self.first_y + self.step * np.arange(-2, span / self.step + 4)
        sixth = np.diff(self._log_hazards(grid, standard.PSI_YY)[standard.PSI_YY], 4) / self.step**4
        self.sixth = np.nan_to_num(2 * np.abs(sixth), nan=1e200)

    def _log_hazards(self, y: Vector, last_row: int) -> Matrix:
        """The baseline's rows, with ψ in place of the shift."""
        rows = standard.evaluate(self.terms, y, self.s, last_row)
        rows[standard.SHIFT] += np.log(rows[standard.HAZARD])
        return rows

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        psi = self._log_hazards(self.tau[deaths] + self.u[patterns], standard.HAZARD)[standard.SHIFT]
        return np.asarray(psi + self.c[patterns])

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half = windows.powers(self.tau[deaths])
        bounds = maximum_filter1d(self.sixth, 2 * int(half / self.step) + 7, mode="nearest") * (half**6 / (8 * 720))
        to_powers = _TO_POWERS * np.tile(half ** np.arange(3), 2)[:, None]

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            y, out = middle + self.u[some], np.empty((TERMS, len(some)))
            _expand(address_of(self.terms), self.s, y, half, to_powers, out)
            rounding = 1e-10 * (1.0 + np.abs(out[0]) + np.abs(out[1]) + np.abs(c := self.c[some]))
            out[0] += c
            return out.T, rounding + bounds.take(((y - self.first_y) / self.step).astype(np.int64), mode="clip")

        return windows.Expansion(times, patterns)


def net_ranks(sweep: Sweep, terms: Terms, s: float, u: Vector, c: Vector, tau: Vector, progress: Progress) -> OutVector:
    """`u` and `c` are of the distinct patterns, and `tau` of the deaths."""
    with np.errstate(all="ignore"):
        return windows.net_ranks(sweep, _Scores(terms, s, u, c, tau), progress)
