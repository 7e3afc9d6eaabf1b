"""Approximate a smooth function of y = τ + u in a window, by the quintic that matches it at two points.

The quintic matches the function and two derivatives. With the window scaled to run from −1 to 1, and the points at
±√½, its error is at most the sixth derivative over 8·6!. That derivative is bounded on a fine grid of y.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from fasthaz_kernels.jit import Matrix, Vector

NODES = (-(0.5**0.5), 0.5**0.5)
# From the value and two derivatives at each node in turn, to the coefficients of the six powers.
_TO_POWERS = np.linalg.inv([[math.perm(k, n) * x ** (k - n) for x in NODES for n in range(3)] for k in range(6)])
_MOST_GRID_POINTS = 500_000


def to_powers(half_width: float) -> Matrix:
    """Return the matrix that takes a row of values and derivatives at the nodes to the quintic's coefficients."""
    return np.asarray(_TO_POWERS * np.tile(half_width ** np.arange(3), 2)[:, None])


def error_factor(half_width: float) -> float:
    """Return the bound on the quintic's error, for each unit of the sixth derivative."""
    return half_width**6 / (8 * 720)


def fine_step(log_shape: float) -> float:
    """Return a step in y far finer than any feature of a baseline's log hazard, whose width is at least 1/log α."""
    return 0.02 / max(1.0, abs(log_shape))


class Grid:
    """An even grid over every y that is needed. `padded` has two more points at each end, for differences."""

    def __init__(self, u: Vector, tau: Vector, log_shape: float) -> None:
        self.first = tau[0] + u.min()
        span = tau[-1] - tau[0] + np.ptp(u)
        self.step = max(fine_step(log_shape), span / _MOST_GRID_POINTS)
        self.padded = self.first + self.step * np.arange(-2, span / self.step + 4)

    def highest_within(self, values: Matrix, half_width: float) -> Matrix:
        """Return the greatest of the values on the grid within `half_width` of each point, along the last axis."""
        return np.asarray(maximum_filter1d(values, 2 * int(half_width / self.step) + 7, mode="nearest"))

    def look_up(self, values: Matrix, y: Vector) -> Matrix:
        """Return the values on the grid at the point just below each y."""
        points = ((y - self.first) / self.step).astype(np.int64)
        return np.asarray(values.take(points, axis=-1, mode="clip"))
