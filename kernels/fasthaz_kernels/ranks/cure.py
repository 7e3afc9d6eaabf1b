"""Ranks under a cure model.

A pattern is a point (u, c, η). Its log hazard is ψ(τ + u) + c + g(H, η) plus a common term, with τ = κ·log t and
H = Λ(τ + u)·e^c. In a window of τ that is close to the quintic that matches it and two derivatives at two points.

The error rests on the sixth derivative. If |H⁽ᵏ⁾| ≤ a·R^(k − 1), Faà di Bruno's formula bounds that of g by
Σ S(6, j)·|∂ʲg/∂Hʲ|·a^j·R^(6 − j), with S the Stirling numbers. Here |∂g/∂H| ≤ 1. The higher derivatives are 0 in a
non-mixture, and in a mixture at most 1/4, and at most e^(−|η + H|).
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import Terms
from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_NODES = (-(0.5**0.5), 0.5**0.5)  # With these, the error from −1 to 1 is at most the sixth derivative over 8·6!.
_TO_POWERS = np.linalg.inv([[math.perm(k, n) * x ** (k - n) for x in _NODES for n in range(3)] for k in range(6)])


def _on_grid(rows: Matrix, step: float) -> Matrix:
    """ψ, |ψ⁽⁶⁾| and R, from the baseline's rows on an even grid, at all but two points at each end."""
    psi = [rows[standard.PSI_Y], rows[standard.PSI_YY]]
    psi += [np.gradient(psi[1], step), np.pad(np.diff(psi[1], 2) / step**2, 1)]
    psi += [np.gradient(psi[3], step), np.pad(np.diff(psi[3], 2) / step**2, 1)]
    ratios = [np.ones(rows.shape[1])]  # λ⁽ⁿ⁾/λ, by Leibniz's rule from λ' = ψ'·λ.
    for n in range(5):
        ratios.append(np.sum([math.comb(n, k) * psi[k] * ratios[n - k] for k in range(n + 1)], axis=0))
    rate = np.max([np.abs(ratios[n]) ** (1 / n) for n in range(1, 6)], axis=0)
    values = [rows[standard.SHIFT] + np.log(rows[standard.HAZARD]), np.abs(psi[5]), rate]
    return np.nan_to_num(values, nan=1e200)[:, 2:-2]


class _Scores:
    def __init__(self, terms: Terms, s: float, is_mixture: bool, points: Matrix, tau: Vector) -> None:
        self.terms, self.s, self.is_mixture, self.tau = terms, s, is_mixture, tau
        self.u, self.c, self.eta = points
        self.level = self.c if is_mixture else self.c + np.log(np.logaddexp(0.0, -self.eta))
        # A grid far finer than any feature of ψ, whose width is at least 1/log α.
        self.first_y, span = tau[0] + self.u.min(), np.ptp(tau) + np.ptp(self.u)
        self.step = max(0.02 / max(1.0, abs(s)), span / 500_000)
        grid = self.first_y + self.step * np.arange(-2, span / self.step + 4)
        self.on_grid = _on_grid(standard.evaluate(terms, grid, s, standard.PSI_YY), self.step)

    def _at(self, tau: Vector | float, some: Index, last_row: int) -> tuple[Vector, Vector, Vector, Matrix]:
        """The score, H and H', with the baseline's rows."""
        rows = standard.evaluate(self.terms, tau + self.u[some], self.s, last_row)
        scale = np.exp(rows[standard.SHIFT] + self.c[some])
        H = scale * rows[standard.CUMULATIVE]
        fall = np.logaddexp(0.0, self.eta[some] + H) if self.is_mixture else H
        score = rows[standard.SHIFT] + np.log(rows[standard.HAZARD]) + self.level[some] - fall
        return score, H, scale * rows[standard.HAZARD], rows

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        return self._at(self.tau[deaths], patterns, standard.HAZARD)[0]

    def _with_derivatives(self, tau: float, some: Index) -> list[Vector]:
        """The score and two derivatives, then H."""
        score, H, growth, rows = self._at(tau, some, standard.PSI_YY)
        cured = 1 / (1 + np.exp(-self.eta[some] - H)) if self.is_mixture else 1.0  # −∂g/∂H
        bend = rows[standard.PSI_YY] - cured * growth * (rows[standard.PSI_Y] + (1 - cured) * growth)
        return [score, rows[standard.PSI_Y] - cured * growth, bend, H]

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half = windows.powers(self.tau[deaths])
        highest = maximum_filter1d(self.on_grid, 2 * int(half / self.step) + 7, mode="nearest")
        to_powers = _TO_POWERS * np.tile(half ** np.arange(3), 2)[:, None]

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            early, late = (self._with_derivatives(middle + half * x, some) for x in _NODES)
            places = ((middle + self.u[some] - self.first_y) / self.step).astype(np.int64)
            psi, sixth, R = highest.take(places, axis=1, mode="clip")
            a, R2 = np.exp(psi + self.c[some]), R * R
            sixth += a * R2 * R2 * R
            if self.is_mixture:
                least, most = self.eta[some] + early[3] - 0.3 * half * a, self.eta[some] + late[3] + 0.3 * half * a
                curvature = np.minimum(np.exp(np.minimum(-least, most)), 0.25)
                sixth += curvature * a * a * (((90 * a + 31 * R) * R + 65 * a * a) * R2 + (15 * R + a) * a * a * a)
            rounding = 1e-10 * (1.0 + np.abs(early[0]) + np.abs(late[0]) + np.abs(self.level[some]) + late[3])
            # Twice the bound, for what lies between the points of the grid.
            return np.array(early[:3] + late[:3]).T @ to_powers, rounding + sixth * (2 * half**6 / (8 * 720))

        return windows.Expansion(times, patterns)


def net_ranks(
    sweep: Sweep, terms: Terms, s: float, is_mixture: bool, points: Matrix, tau: Vector, progress: Progress
) -> OutVector:
    """`points` holds u, c and η of the distinct patterns, and `tau` is of the deaths."""
    with np.errstate(all="ignore"):
        return windows.net_ranks(sweep, _Scores(terms, s, is_mixture, points, tau), progress)
