"""The axis of time of a smooth model: its scale, its spline, and its panels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fasthaz._parts import Array
from fasthaz_kernels.smooth.basis import Basis, basis_with
from fasthaz_kernels.smooth.panels import Panels

_LEAST_PANELS = 6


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
        """Turn times into positions."""
        if self.shift is None:
            return np.minimum(times, 1e30)
        inside = np.clip(times, self.first, self.last)
        logarithmic = np.log1p((inside - self.first) / (self.first + self.shift))
        return np.asarray(np.minimum(times, self.first) + logarithmic + np.clip(times - self.last, 0.0, 1e30))

    def time(self, positions: Array) -> Array:
        """Turn positions into times."""
        if self.shift is None:
            return positions
        end = self.position(np.array([self.last]))
        inside = np.expm1(np.clip(positions, self.first, end) - self.first) * (self.first + self.shift)
        return np.asarray(np.minimum(positions, self.first) + inside + np.maximum(positions - end, 0.0))

    @cached_property
    def basis(self) -> Basis:
        """The functions of time, as splines of the position."""
        return basis_with(tuple(self.position(np.array(self.knots))))

    @cached_property
    def panels(self) -> Panels:
        """The same functions by panel. Long intervals between knots are cut, so that the quadrature stays accurate."""
        breaks = np.unique(self.position(np.array([self.first, *self.knots, self.last])))
        counts = np.ceil(np.diff(breaks) / np.ptp(breaks) * _LEAST_PANELS - 0.5).clip(1).astype(int)
        pieces = [np.linspace(breaks[k], breaks[k + 1], count, endpoint=False) for k, count in enumerate(counts)]
        starts = np.concatenate(pieces)
        before_first = [0.0] if self.first > 0 else []
        edges = np.array([*before_first, *starts, breaks[-1], np.inf])

        is_constant = (edges[:-1] < breaks[0]) | (edges[:-1] >= breaks[-1])
        cubics = self.basis.in_panels(np.maximum(edges[:-1], breaks[0]))
        cubics[is_constant, 1:] = 0.0
        log_jacobians = np.zeros((len(is_constant), 2))
        if self.shift is not None:
            log_jacobians[~is_constant, 0] = np.log(self.first + self.shift) + starts - self.first
            log_jacobians[~is_constant, 1] = 1.0
        return Panels(edges, cubics, log_jacobians)
