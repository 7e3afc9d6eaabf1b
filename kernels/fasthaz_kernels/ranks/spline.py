"""Ranks for a hazard k·e^y, where y and k are linear in a pattern's columns, and cubics in log time between knots.

k may be negative, so the score is the hazard itself, over the e^y of the mean pattern. In a window it is close to the
quintic through six Chebyshev points. Cauchy's estimate bounds the error: a function that is at most M on the complex
disc of radius R is missed by at most M·R/(32·(R − 1)⁷).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.separable import sums_of_products
from fasthaz_kernels.ranks.sweep import Progress, Sweep

Coefficients = Callable[[Vector], tuple[Matrix, Matrix]]  # At log times, those of y and of k: each (times, columns).
_NODES = chebpts1(6)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_RADII = 1 + np.geomspace(0.5, 1000, 40)


class _Scores:
    def __init__(self, columns: Matrix, coefficients: Coefficients, log_times: Vector) -> None:
        self.columns, self.coefficients, self.log_times = columns, coefficients, log_times
        self.mean = columns.mean(axis=0)
        self.sample = columns[:: 1 + len(columns) // 1000] - self.mean

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        (y, k), columns = self.coefficients(self.log_times[deaths]), self.columns[patterns]
        return np.asarray(sums_of_products(k, columns) * np.exp(sums_of_products(y, columns - self.mean)))

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half = windows.powers(self.log_times[deaths])
        y, k = self.coefficients(middle + half * _NODES)
        y_cubic, k_cubic = _TO_POWERS[:4] @ y, _TO_POWERS[:4] @ k
        # Any radius gives a true bound. This one gives the least to nearly the worst pattern.
        growth = np.vander(_RADII, 4, increasing=True)[:, 1:] @ np.abs(y_cubic[1:] @ self.sample.T).max(axis=1)
        factors = _RADII / (32 * (_RADII - 1) ** 7)
        best = np.argmin(growth + np.log(factors * (1 + half * _RADII) ** 2))
        reach = _RADII[best] ** np.arange(4)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            columns = self.columns.take(some, axis=0)
            centred = (columns - self.mean).T
            exponents, scales = y_cubic @ centred, np.exp(y @ centred)
            most = reach @ np.abs(k_cubic @ columns.T) * np.exp(exponents[0] + reach[1:] @ np.abs(exponents[1:]))
            rounding = 1e-11 * scales.max(axis=0) * (np.abs(columns) @ (1.0 + np.abs(k).max(axis=0)))
            return (_TO_POWERS @ (k @ columns.T * scales)).T, most * factors[best] + rounding

        return windows.Expansion(times, patterns)


def net_ranks(
    sweep: Sweep,
    columns: Matrix,
    coefficients: Coefficients,
    log_times: Vector,
    knots: Sequence[float],
    progress: Progress,
) -> OutVector:
    """`columns` are of the distinct patterns, with one of ones. `log_times` are of the deaths."""
    breaks = np.searchsorted(log_times, knots).tolist()
    return windows.net_ranks(sweep, _Scores(np.ascontiguousarray(columns), coefficients, log_times), progress, breaks)
