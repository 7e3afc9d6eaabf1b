"""Rank deaths by a hazard k·e^y, where y and k are linear in a pattern's columns, and cubics in log t between knots.

k may be negative, so the score is the hazard itself, divided by the e^y of the mean pattern. In a window it is close
to the quintic through six Chebyshev points. Cauchy's estimate bounds the error: a function that is at most M on the
complex disc of radius R is missed by at most M·R/(32·(R − 1)⁷).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from fasthaz_kernels.jit import Index, Matrix, OutVector, Vector
from fasthaz_kernels.ranks import windows
from fasthaz_kernels.ranks.separable import sums_of_products
from fasthaz_kernels.ranks.sweep import Progress, Sweep

# From log times to the coefficients of y and of k, each of shape (times, columns).
Coefficients = Callable[[Vector], tuple[Matrix, Matrix]]
_NODES = chebpts1(6)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_RADII = 1 + np.geomspace(0.5, 1000, 40)
_CAUCHY_FACTORS = _RADII / (32 * (_RADII - 1) ** 7)


class _Scores:
    def __init__(self, columns: Matrix, coefficients: Coefficients, log_times: Vector) -> None:
        self.columns = columns
        self.coefficients = coefficients
        self.log_times = log_times
        self.mean = columns.mean(axis=0)
        self.centred_sample = columns[:: 1 + len(columns) // 1000] - self.mean

    def exact(self, deaths: Index, patterns: Index) -> Vector:
        of_y, of_k = self.coefficients(self.log_times[deaths])
        columns = self.columns[patterns]
        return np.asarray(sums_of_products(of_k, columns) * np.exp(sums_of_products(of_y, columns - self.mean)))

    def _best_radius(self, y_cubic: Matrix, half_width: float) -> int:
        """Choose among the radii, any of which gives a true bound, the one that suits nearly the worst pattern."""
        largest_terms = np.abs(y_cubic[1:] @ self.centred_sample.T).max(axis=1)
        growth = np.vander(_RADII, 4, increasing=True)[:, 1:] @ largest_terms
        return int(np.argmin(growth + np.log(_CAUCHY_FACTORS * (1 + half_width * _RADII) ** 2)))

    def expand(self, deaths: slice) -> windows.Expansion:
        times, middle, half_width = windows.powers(self.log_times[deaths])
        of_y, of_k = self.coefficients(middle + half_width * _NODES)
        y_cubic = _TO_POWERS[:4] @ of_y
        k_cubic = _TO_POWERS[:4] @ of_k
        radius = self._best_radius(y_cubic, half_width)
        radius_powers = _RADII[radius] ** np.arange(4)

        def patterns(some: Index) -> tuple[Matrix, Vector]:
            columns = self.columns.take(some, axis=0)
            centred = (columns - self.mean).T
            y_terms = y_cubic @ centred
            exp_y = np.exp(of_y @ centred)
            largest_k = radius_powers @ np.abs(k_cubic @ columns.T)
            largest_on_disc = largest_k * np.exp(y_terms[0] + radius_powers[1:] @ np.abs(y_terms[1:]))
            round_off = 1e-11 * exp_y.max(axis=0) * (np.abs(columns) @ (1.0 + np.abs(of_k).max(axis=0)))
            return (_TO_POWERS @ (of_k @ columns.T * exp_y)).T, largest_on_disc * _CAUCHY_FACTORS[radius] + round_off

        return windows.Expansion(times, patterns)


def net_ranks(
    sweep: Sweep,
    columns: Matrix,
    coefficients: Coefficients,
    log_times: Vector,
    knots: Sequence[float],
    progress: Progress,
) -> OutVector:
    """Return each death's net rank. `columns` are the patterns', with one of ones, and `log_times` the deaths'."""
    breaks = np.searchsorted(log_times, knots).tolist()
    return windows.net_ranks(sweep, _Scores(np.ascontiguousarray(columns), coefficients, log_times), progress, breaks)
