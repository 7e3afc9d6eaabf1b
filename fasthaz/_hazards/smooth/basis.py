"""Natural cubic splines in the coordinates where their roughness is a sum of squares, and the axis of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fasthaz._parts import Array
from fasthaz_kernels.smooth.panels import MASSES, POINTS, Panels, evaluate

_LEAST_PANELS = 6


def _natural_cubics(knots: Array) -> tuple[Array, Array]:
    """Of the splines that are 1 at one knot and 0 at the others: their cubics by interval, and ∫f''·g''."""
    gaps, values = np.diff(knots), np.eye(len(knots))
    slopes = np.diff(values, axis=0) / gaps[:, None]
    band = np.diag((gaps[:-1] + gaps[1:]) / 3) + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1))[: len(gaps) - 1] / 6
    bends, jumps = np.zeros_like(values), np.diff(slopes, axis=0)
    if len(knots) > 2:
        bends[1:-1] = np.linalg.solve(band, jumps)
    linear = slopes - gaps[:, None] * (2 * bends[:-1] + bends[1:]) / 6
    cubics = np.stack([values[:-1], linear, bends[:-1] / 2, np.diff(bends, axis=0) / (6 * gaps[:, None])], axis=1)
    return cubics, jumps.T @ bends[1:-1]


def _moved(cubic: Array, by: float) -> Array:
    """The same cubics about an origin further on."""
    shift = [[1, by, by**2, by**3], [0, 1, 2 * by, 3 * by**2], [0, 0, 1, 3 * by], [0, 0, 0, 1]]
    return np.asarray(np.array(shift) @ cubic)


class Basis:
    """The constant, a line, then ever rougher curves. They are orthonormal when each interval has the same weight."""

    def __init__(self, knots: Array) -> None:
        if not (len(knots) > 1 and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
            raise ValueError("its knots do not increase")
        self.knots, span = knots, knots[-1] - knots[0]
        unit = (knots - knots[0]) / span
        cardinal, roughness = _natural_cubics(unit)
        at_nodes = (np.outer(np.diff(unit), POINTS)[:, :, None] ** np.arange(4)) @ cardinal
        gram = np.einsum("q,pqi,pqj->ij", MASSES / len(cardinal), at_nodes, at_nodes)
        root = np.linalg.cholesky(gram).T
        # The line is split off first, because an eigenvalue of 0 is only found roughly.
        values = np.linalg.solve(root, np.linalg.qr(root @ np.vander(unit, 2, increasing=True), "complete")[0])
        sizes, turn = np.linalg.eigh(values[:, 2:].T @ roughness @ values[:, 2:])
        values[:, 2:] = values[:, 2:] @ turn
        values *= np.where(values[-1] < 0, -1.0, 1.0)
        self.roughness = np.concatenate([[0.0, 0.0], sizes / sizes[:1]])  # ∫f''², over that of the smoothest curve.
        self.cubics = cardinal @ values / span ** np.arange(4)[:, None]
        self.cubics[:, :, 0] = [1.0, 0.0, 0.0, 0.0]

    def about(self, edges: Array) -> Array:
        """The cubics of panels that start at `edges` and cross no knot. Beyond the outer knots they are lines."""
        result = []
        for edge in edges:
            anchor = min(max(edge, self.knots[0]), self.knots[-1])
            interval = min(int(np.searchsorted(self.knots, anchor, "right")), len(self.cubics)) - 1
            cubic = _moved(self.cubics[interval], anchor - self.knots[interval])
            if not self.knots[0] <= edge < self.knots[-1]:
                cubic = _moved(cubic * [[1], [1], [0], [0]], edge - anchor)
            result.append(cubic)
        return np.array(result)

    @cached_property
    def _everywhere(self) -> tuple[Array, Array]:
        edges = np.append(2 * self.knots[0] - self.knots[-1], self.knots)
        return edges, np.ascontiguousarray(self.about(edges)[:, :, 2:])

    def curves(self, values: Array) -> Array:
        """All but the constant and the line, of shape (curves, values)."""
        return evaluate(*self._everywhere, values)


@dataclass(frozen=True)
class TimeAxis:
    """A spline of log(t + shift), or of t if there is no shift, which is held constant before `first` and after `last`.

    The kernels see a position v, which moves as the spline's variable does between those two, and elsewhere as t.
    """

    knots: tuple[float, ...]  # In years, as are the rest.
    shift: float | None
    first: float
    last: float

    def position(self, times: Array) -> Array:
        if self.shift is None:
            return np.minimum(times, 1e30)
        inside = np.clip(times, self.first, self.last)
        curved = np.log1p((inside - self.first) / (self.first + self.shift))
        return np.asarray(np.minimum(times, self.first) + curved + np.clip(times - self.last, 0.0, 1e30))

    def time(self, positions: Array) -> Array:
        if self.shift is None:
            return positions
        end = self.position(np.array([self.last]))
        curved = np.expm1(np.clip(positions, self.first, end) - self.first) * (self.first + self.shift)
        return np.asarray(np.minimum(positions, self.first) + curved + np.maximum(positions - end, 0.0))

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.position(np.array(self.knots)))

    @cached_property
    def panels(self) -> Panels:
        breaks = np.unique(self.position(np.array([self.first, *self.knots, self.last])))
        counts = np.ceil(np.diff(breaks) / np.ptp(breaks) * _LEAST_PANELS - 0.5).clip(1).astype(int)
        starts = np.concatenate(
            [np.linspace(breaks[k], breaks[k + 1], n, endpoint=False) for k, n in enumerate(counts)]
        )
        edges = np.array([*[0.0] * (self.first > 0), *starts, breaks[-1], np.inf])
        held = (edges[:-1] < breaks[0]) | (edges[:-1] >= breaks[-1])
        cubics, stretch = self.basis.about(np.maximum(edges[:-1], breaks[0])), np.zeros((len(held), 2))
        cubics[held, 1:] = 0.0
        if self.shift is not None:
            stretch[~held, 0], stretch[~held, 1] = np.log(self.first + self.shift) + starts - self.first, 1.0
        return Panels(edges, cubics, stretch)

    def functions(self, times: Array) -> Array:
        """Of shape (functions, times)."""
        return evaluate(self.panels.edges, self.panels.cubics, self.position(times))
