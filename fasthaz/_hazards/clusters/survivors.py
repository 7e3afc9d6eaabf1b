"""What averaging over an effect u ~ N(0, v) does to a hazard: those who survive come more and more from good clusters.

Each function takes y = log H_E in a typical cluster. It gives a factor's logarithm, and its derivatives by y and v.
"""

import functools

import numpy as np
from scipy.interpolate import CubicSpline

from fasthaz._parts import Array

_STEP = 0.02  # Of the table for many rows. Its error is under 1e-9.
_LARGEST = 40.0


def _least(variance: float) -> float:
    """Return the y below which the factors are at their limits."""
    return -36.0 - 2 * variance


def _exact(y: Array, variance: float) -> Array:
    """Return both factors' three rows, by the trapezoid rule about the mode of u among survivors."""
    sd = np.sqrt(variance)
    # The mode is −W(v·H), with Lambert's W. A formula gives it to 2%, and Newton's method does the rest.
    level = np.logaddexp(0.0, y + np.log(variance))
    shift = level * (1 - np.log1p(level) / (2 + level))
    for _ in range(4):
        shift = (shift**2 + np.exp(y + np.log(variance) - shift)) / (1 + shift)
    shift = shift[:, None]
    step = min(0.6, 0.35 / sd)
    scale = (1 + shift) ** -0.5
    z = scale * np.arange(-12, 9 + 3 * sd, step) - shift / sd
    hazards = np.exp(y[:, None] + sd * z)
    prior = np.log(step * scale / np.sqrt(2 * np.pi)) - z * z / 2
    logs = prior - hazards
    top = logs.max(axis=1)
    chances = np.exp(logs - top[:, None])
    mass, first, second, third = (np.einsum("nk,nk->n", chances, hazards**power) for power in range(4))
    dead = np.einsum("nk,nk->n", np.exp(prior), -np.expm1(-hazards))
    cumulative = -top - np.log(mass)
    cumulative = np.where(cumulative < 0.1, -np.log1p(-np.minimum(dead, 0.1)), cumulative)
    mean, square = first / mass, second / mass
    # By the heat equation, a derivative by v is half the second by u.
    of_cumulative = np.log(cumulative) - y, mean / cumulative - 1, (mean - square) / (2 * cumulative)
    of_hazard = np.log(mean) - y, mean - second / first, (1 + (third - 3 * second) / first + mean - square) / 2
    return np.array([of_cumulative, of_hazard])


@functools.lru_cache(maxsize=4)
def _tables(variance: float) -> list[CubicSpline]:
    grid = np.arange(_least(variance), _LARGEST + _STEP, _STEP)
    return [CubicSpline(grid, rows, axis=1) for rows in _exact(grid, variance)]


def _factor(y: Array, variance: float, which: int) -> Array:
    variance = max(variance, 1e-60)
    y = np.clip(y, _least(variance), _LARGEST)
    return np.asarray(_tables(variance)[which](y) if len(y) > 4000 else _exact(y, variance)[which])


def cumulative_factor(y: Array, variance: float) -> Array:
    """Return −log E[exp(−H_E·e^u)], over H_E."""
    return _factor(y, variance, 0)


def hazard_factor(y: Array, variance: float) -> Array:
    """Return E[e^u] among survivors."""
    return _factor(y, variance, 1)
