"""Invert the cumulative hazard, panel by panel, to simulate times of death."""

import numpy as np

from fasthaz._hazards.log_linear.predictor import Axis
from fasthaz._parts import Array, batches
from fasthaz_kernels.smooth.panels import MASSES, POINTS

_MOST_STEPS = 60
_TOLERANCE = 1e-12


def _exponential(cubic: Array, s: Array) -> Array:
    return np.asarray(np.exp(((cubic[3] * s + cubic[2]) * s + cubic[1]) * s + cubic[0]))


def _integral(cubic: Array, end: Array) -> Array:
    """Integrate the exponential of each cubic from 0 to `end`."""
    terms = (mass * _exponential(cubic, point * end) for point, mass in zip(POINTS, MASSES, strict=True))
    return np.asarray(end * sum(terms))


def _root(cubic: Array, target: Array, whole: Array, width: float) -> Array:
    """Find where each integral reaches its target, by Newton's method within a bracket. At `width` it is `whole`."""
    low = np.zeros(len(target))
    high = np.full(len(target), width)
    s = width * target / np.maximum(whole, 1e-300)
    for _ in range(_MOST_STEPS):
        error = _integral(cubic, s) - target
        if not (np.abs(error) > _TOLERANCE * target).any():
            break
        low = np.where(error < 0, s, low)
        high = np.where(error > 0, s, high)
        newton = s - error / _exponential(cubic, s)
        s = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
    return s


def times_at(axis: Axis, loadings: Array, targets: Array, horizon: float) -> Array:
    """Find when each row's cumulative hazard reaches its target. The time is infinite in panels past `horizon`."""
    edges, cubics, log_jacobians = axis.panels
    panels = np.searchsorted(edges, axis.position(np.array([horizon]))[0], "right")
    positions = np.full(len(targets), np.inf)
    for rows in batches(np.flatnonzero(targets < np.inf)):
        remaining = targets[rows]
        for panel in range(panels):
            cubic = cubics[panel] @ loadings[:, rows]
            cubic[:2] += log_jacobians[panel, :, None]
            width = edges[panel + 1] - edges[panel]
            if width == np.inf:  # The hazard is constant in the last panel.
                positions[rows] = edges[panel] + remaining * np.exp(-cubic[0])
                break
            whole = _integral(cubic, np.array([width]))
            dies = remaining <= whole
            positions[rows[dies]] = edges[panel] + _root(cubic[:, dies], remaining[dies], whole[dies], width)
            rows = rows[~dies]
            remaining = (remaining - whole)[~dies]
    return axis.time(positions)
