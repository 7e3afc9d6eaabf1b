"""The time at which a survival curve falls to a given height.

The curve is computed on a coarse grid in log time, and then twice on a finer one around each crossing. A cubic through
the four nearest points gives the crossing, and its slope gives the gradient. Where the hazard jumps the curve has a
corner, which no cubic can follow, so the four points always lie on one side of it.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from fasthaz._errors import DataError, positive_number, require_within_limit
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._measures.population import Population
from fasthaz._notes import Note, Personal
from fasthaz._parts import Array

# In log time from the horizon. The points past it serve the draws, and the interpolation.
_COARSE_GRID = np.array([-32, -22, -14, -10, -8, *np.arange(-7, 1.1, 0.5), 2, 4, 8])
_FINER_STEPS = (1 / 16, 1 / 256)
_STENCIL = np.arange(-2, 3) + 0.5  # In steps. Being half a step off, no point repeats one of a coarser grid.
_LEAST_SPACING = 1e-7  # In log time. A cubic through points that are any closer would magnify rounding errors.
_BISECTIONS = 40
_MOST_PROBABILITIES = 1000


def checked_probabilities(given: Times) -> Array:
    """Return the probabilities as an array. Refuse any that is not strictly between 0 and 1."""
    try:
        values = checked_times(given, "probabilities")
    except DataError:
        values = np.zeros(1)
    if not ((values > 0) & (values < 1)).all():
        raise DataError(f"probabilities={given!r} is not valid. Give fractions between 0 and 1, such as 0.5.")
    require_within_limit({"probabilities": len(values)}, "Ask for fewer.", _MOST_PROBABILITIES)
    return values


def _coarse_grid(corners: Array) -> tuple[Array, Array]:
    """Return the coarse grid, and the edges of the pieces into which the curve's corners divide it.

    The edges are points of the grid, and every piece has at least the four points that a cubic needs.
    """
    first, last = _COARSE_GRID[[0, -1]]
    corners = corners[(corners > first) & (corners < last - _LEAST_SPACING)]
    corners = corners[np.diff(corners, prepend=first) > _LEAST_SPACING]  # 0.3 and 0.1 * 3 are one corner.
    edges = np.array([first, *corners, last])
    points = [edges]
    for start, end in pairwise(edges):
        inside = _COARSE_GRID[(start + _LEAST_SPACING < _COARSE_GRID) & (end - _LEAST_SPACING > _COARSE_GRID)]
        points.append(inside if len(inside) >= 2 else np.linspace(start, end, 4)[1:-1])
    return np.sort(np.concatenate(points)), edges


def _first_crossing(grid: Array, edges: Array, curves: Array, height: float, has_gradient: bool) -> Array:
    """Find when each group's curve first falls to `height`, as a quantity of shape (rows, groups).

    `grid` holds each group's log times, in any order. The curves are smooth between `edges`. A curve that never falls
    so far gives infinity.
    """
    order = np.argsort(grid, axis=-1)[None]
    grid = np.take_along_axis(grid[None], order, axis=-1)
    curves = np.take_along_axis(curves, order, axis=-1)
    is_below = (curves[:1] if has_gradient else curves) <= height
    after = np.maximum(is_below.argmax(axis=-1), 1)[..., None]
    start = np.take_along_axis(grid, after - 1, axis=-1)
    width = np.take_along_axis(grid, after, axis=-1) - start

    piece = np.clip(np.searchsorted(edges, start, side="right") - 1, 0, len(edges) - 2)
    first_of_piece = (grid < edges[piece]).sum(axis=-1, keepdims=True)
    end_of_piece = (grid <= edges[piece + 1]).sum(axis=-1, keepdims=True)
    nearest = np.clip(after - 2, first_of_piece, end_of_piece - 4) + np.arange(4)

    # The cubics are in the share of the way from the point before the crossing to the point after it.
    places = (np.take_along_axis(grid, nearest, axis=-1) - start) / width
    to_coefficients = np.linalg.inv(places[..., None] ** np.arange(4))
    cubics = np.moveaxis((to_coefficients @ np.take_along_axis(curves, nearest, axis=-1)[..., None])[..., 0], -1, 0)
    of_values = cubics[:, : len(is_below)]

    share = np.full(is_below.shape[:2], 0.5)
    for halvings in range(2, 2 + _BISECTIONS):
        is_above = polyval(share, of_values, tensor=False) > height
        share += np.where(is_above, 1, -1) * 0.5**halvings
    if_never = np.where(np.isnan(of_values[0]), np.nan, np.inf)
    times = np.where(is_below.any(axis=-1), np.exp(start[..., 0] + width[..., 0] * share), if_never)
    if not has_gradient:
        return times
    # By the implicit function theorem, ∂t/∂θ = −(∂S/∂θ)/(∂S/∂t).
    slope = polyval(share, polyder(of_values), tensor=False) / (width[..., 0] * times)
    return np.concatenate([times, -polyval(share, cubics[:, 1:], tensor=False) / slope])


def _not_reached(what: str, horizon: float, is_follow_up: bool, where: str) -> Note:
    return Note(
        "quantile_not_reached",
        "Not reached: {what} does not fall that far by {horizon} years ({source}){where}, so those estimates are left "
        "missing. A later until= extrapolates.",
        what=what,
        horizon=Personal(f"{horizon:.4g}") if is_follow_up else f"{horizon:.4g}",
        source="the longest follow-up" if is_follow_up else "until=",
        where=where,
    )


def quantiles(
    population: Population, survival: Callable[[Array], Array], probabilities: Array, until: float | None, what: str
) -> Array:
    """Compute the times by which these shares have died. Those past `until` are left missing, with a warning.

    `survival` computes the curve, which `what` names, at times that may have a row for each group.
    """
    horizon = population.estimate.last_time if until is None else min(positive_number("until", until), 1e6)
    has_gradient = population.uncertainty.has_gradient
    log_times, edges = _coarse_grid(np.log(population.breaks / horizon))
    coarse = survival(horizon * np.exp(log_times))
    coarse_grid = np.broadcast_to(log_times, coarse.shape[1:])
    # For each probability, the finer points so far and the curves at them.
    grids = [coarse_grid[:, :0] for _ in probabilities]
    curves = [coarse[..., :0] for _ in probabilities]

    def crossing(k: int, rows: slice) -> Array:
        """Find the quantile for probability k, as a multiple of the horizon."""
        grid = np.hstack([coarse_grid, grids[k]])
        curve = np.concatenate([coarse[rows], curves[k][rows]], axis=-1)
        with np.errstate(all="ignore"):
            return _first_crossing(grid, edges, curve, 1 - probabilities[k], has_gradient)

    for step in _FINER_STEPS:
        so_far = np.array([crossing(k, slice(1))[0] for k in range(len(probabilities))])
        is_near = so_far < np.exp(0.5)
        if not is_near.any():
            break
        centres = np.floor(np.log(np.where(is_near, so_far, 1.0)) / step)
        stencils = step * (centres[..., None] + _STENCIL)  # By probability, group and point.
        at_stencils = np.split(survival(horizon * np.exp(np.hstack(list(stencils)))), len(probabilities), axis=-1)
        for k in range(len(probabilities)):
            grids[k] = np.hstack([grids[k], stencils[k]])
            curves[k] = np.concatenate([curves[k], at_stencils[k]], axis=-1)

    found = np.stack([crossing(k, slice(None)) for k in range(len(probabilities))], axis=-1)
    is_late = found[0] > 1
    population.warn_where(is_late.any(axis=1), partial(_not_reached, what, horizon, until is None))
    return np.where(is_late, np.nan, horizon * found)
