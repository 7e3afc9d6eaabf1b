"""Rank deaths under a cure model.

A pattern is a point (u, c, η). With τ = κ·log t and H = Λ(τ + u)·e^c, its log hazard is ψ(τ + u) + c + g(H, η), plus a
term that all patterns share. In a window of τ, that is close to the quintic of `hermite`.

The error rests on the sixth derivative. If |H⁽ᵏ⁾| ≤ a·R^(k − 1), Faà di Bruno's formula bounds that of g by
Σ S(6, j)·|∂ʲg/∂Hʲ|·a^j·R^(6 − j), where S are the Stirling numbers 1, 31, 90, 65, 15 and 1. Here |∂g/∂H| ≤ 1. The
higher derivatives are 0 in a non-mixture. In a mixture they are at most 1/4, and at most e^(−|η + H|).
"""

import math
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import Terms
from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks import hermite, windows
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_BEYOND_NODES = 0.3  # From a node to the end of the window, as a share of its half-width.


def _bounds_on_grid(rows: Matrix, step: float) -> Matrix:
    """Return ψ, |ψ⁽⁶⁾| and R from the baseline's rows on an even grid, at all but two points at each end."""
    second = rows[standard.PSI_YY]
    fourth = np.pad(np.diff(second, 2) / step**2, 1)
    sixth = np.pad(np.diff(fourth, 2) / step**2, 1)
    derivatives = [rows[standard.PSI_Y], second, np.gradient(second, step), fourth, np.gradient(fourth, step)]
    ratios = [np.ones(rows.shape[1])]  # λ⁽ⁿ⁾/λ, by Leibniz's rule from λ' = ψ'·λ.
    for n in range(5):
        ratios.append(np.sum([math.comb(n, k) * derivatives[k] * ratios[n - k] for k in range(n + 1)], axis=0))
    growth = np.max([np.abs(ratios[n]) ** (1 / n) for n in range(1, 6)], axis=0)
    psi = rows[standard.SHIFT] + np.log(rows[standard.HAZARD])
    return np.nan_to_num([psi, np.abs(sixth), growth], nan=1e200)[:, 2:-2]


class _AtTime(NamedTuple):
    score: Vector
    cumulative: Vector  # H.
    cumulative_slope: Vector  # ∂H/∂τ.
    baseline: Matrix  # The rows of `standard.evaluate`.


class _Scores:
    def __init__(self, terms: Terms, s: float, is_mixture: bool, points: Matrix, tau: Vector) -> None:
        self.terms = terms
        self.s = s
        self.is_mixture = is_mixture
        self.tau = tau
        self.u, self.c, self.eta = points
        self.level = self.c if is_mixture else self.c + np.log(np.logaddexp(0.0, -self.eta))
        self.grid = hermite.Grid(self.u, tau, s)
        self.bounds = _bounds_on_grid(standard.evaluate(terms, self.grid.padded, s, standard.PSI_YY), self.grid.step)

    def _at(self, tau: Vector | float, patterns: Index, last_row: int) -> _AtTime:
        rows = standard.evaluate(self.terms, tau + self.u[patterns], self.s, last_row)
        scale = np.exp(rows[standard.SHIFT] + self.c[patterns])
        cumulative = scale * rows[standard.CUMULATIVE]
        minus_g = np.logaddexp(0.0, self.eta[patterns] + cumulative) if self.is_mixture else cumulative
        score = rows[standard.SHIFT] + np.log(rows[standard.HAZARD]) + self.level[patterns] - minus_g
        return _AtTime(score, cumulative, scale * rows[standard.HAZARD], rows)

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        return self._at(self.tau[deaths], patterns, standard.HAZARD).score

    def _with_derivatives(self, at: _AtTime, patterns: Index) -> list[Vector]:
        """Return the score and its first two derivatives in τ."""
        # This is −∂g/∂H. In a mixture it is the share of the survivors who are cured.
        cured = 1 / (1 + np.exp(-self.eta[patterns] - at.cumulative)) if self.is_mixture else 1.0
        psi_y = at.baseline[standard.PSI_Y]
        fall = cured * at.cumulative_slope
        second = at.baseline[standard.PSI_YY] - fall * (psi_y + (1 - cured) * at.cumulative_slope)
        return [at.score, psi_y - fall, second]

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half_width = windows.powers(self.tau[deaths])
        highest = self.grid.highest_within(self.bounds, half_width)
        to_powers = hermite.to_powers(half_width)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            early, late = (self._at(middle + half_width * x, some, standard.PSI_YY) for x in hermite.NODES)
            psi, sixth, r = self.grid.look_up(highest, middle + self.u[some])
            a = np.exp(psi + self.c[some])
            r2 = r * r
            sixth += a * r2 * r2 * r
            if self.is_mixture:
                least = self.eta[some] + early.cumulative - _BEYOND_NODES * half_width * a
                most = self.eta[some] + late.cumulative + _BEYOND_NODES * half_width * a
                curvature = np.minimum(np.exp(np.minimum(-least, most)), 0.25)
                sixth += curvature * a * a * (((90 * a + 31 * r) * r + 65 * a * a) * r2 + (15 * r + a) * a * a * a)
            size = 1.0 + np.abs(early.score) + np.abs(late.score) + np.abs(self.level[some]) + late.cumulative
            at_nodes = np.array(self._with_derivatives(early, some) + self._with_derivatives(late, some))
            # Twice the bound allows for what lies between the points of the grid.
            return at_nodes.T @ to_powers, 1e-10 * size + 2 * sixth * hermite.error_factor(half_width)

        return windows.Expansion(times, patterns)


def net_ranks(
    sweep: Sweep, terms: Terms, s: float, is_mixture: bool, points: Matrix, tau: Vector, progress: Progress
) -> OutVector:
    """Return each death's net rank. `points` holds u, c and η of the patterns, and `tau` is of the deaths."""
    with np.errstate(all="ignore"):
        return windows.net_ranks(sweep, _Scores(terms, s, is_mixture, points, tau), progress)
