"""Maximise a model's likelihood over a subspace of its θ, which is a model nested in it."""

import numpy as np

from fasthaz._fitting.optimiser import Objective
from fasthaz._fitting.samples import Sample
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array


class Subspace:
    """Its points are the whole model's, with the score and Hessian in all of θ.

    `basis` has a row of zeros and ones for each of the nested model's parameters: those of θ that it moves.
    """

    def __init__(self, sample: Sample, hazard: TotalHazard, basis: Array) -> None:
        self._whole = sample.objective(hazard)
        self._basis = basis
        self._points: dict[bytes, Point] = {}
        first = basis.argmax(axis=1)
        self._bounds = hazard.lower[first], hazard.upper[first]
        self._metric = basis @ self._whole.metric @ basis.T

    def _own_theta(self, theta: Array) -> Array:
        return np.asarray(self._basis @ theta / self._basis.sum(axis=1))

    def _narrowed(self, own: Array, point: Point) -> Point:
        with np.errstate(all="ignore"):  # Where these overflow the value is −∞, and they are not read.
            return Point(own, point.value, self._basis @ point.score, self._basis @ point.hessian @ self._basis.T)

    def _function(self, own: Array) -> Point:
        point = self._points[own.tobytes()] = self._whole.function(own @ self._basis)
        return self._narrowed(own, point)

    def at(self, theta: Array) -> Point:
        """Return the nearest point of the subspace."""
        return self._whole.at(self._own_theta(theta) @ self._basis)

    def maximum(self, start: Point, tolerance: float, iterations: int) -> Point:
        iterations = min(iterations, self._whole.max_iterations)
        objective = Objective(self._function, self._metric, self._whole.deaths, *self._bounds, iterations)
        own = self._narrowed(self._own_theta(start.theta), start)
        end = objective.maximum(own, tolerance)
        return start if end is own else self._points[end.theta.tobytes()]
