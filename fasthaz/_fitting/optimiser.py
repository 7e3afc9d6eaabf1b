"""Climb to the nearest maximum within bounds, by SciPy's dogleg trust region on the exact Hessian.

Where the dogleg would take Newton's whole step, that is taken here, since SciPy's bookkeeping costs as much as a pass
over a sample. `trust-exact` takes as many passes and finds the same maxima, but its steps cost more again.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Point
from fasthaz._parts import Array, Mask

MAX_ITERATIONS = 300
_RADIUS = 0.5  # Of the first trust region, in the metric.


class _Arrived(Exception):
    """Stops SciPy. Its own test is on the size of the gradient; ours is on the gain still to be had."""


@dataclass(frozen=True)
class Climber:
    function: Function
    metric: Array  # A rough information per death.
    deaths: float
    lower: Array
    upper: Array
    max_iterations: int = MAX_ITERATIONS

    def at(self, theta: Array) -> Point:
        return self.function(np.minimum(np.maximum(theta, self.lower), self.upper))

    def on_bound(self, point: Point) -> Mask:
        return (point.theta <= self.lower) | (point.theta >= self.upper)

    def axes(self, free: Mask) -> Array:
        """Directions for the free coordinates, as columns, each of unit length in the metric."""
        chosen = np.flatnonzero(free)
        block = self.metric[chosen][:, chosen]
        factor, failed = lapack.dpotrf(block + 1e-12 * np.diag(block.diagonal()), lower=False, clean=True)
        result = np.zeros((len(free), len(chosen)))
        result[chosen] = np.diag(np.maximum(block.diagonal(), 1e-12) ** -0.5) if failed else lapack.dtrtri(factor)[0]
        return result

    def newton(self, point: Point, axes: Array) -> tuple[Array, float]:
        """Newton's step and the gain it predicts, which is infinite where the likelihood is not concave."""
        score, information = point.score @ axes, -(axes.T @ point.hessian @ axes)
        information.flat[:: len(score) + 1] += 1e-12 * self.deaths
        _, step, failed = lapack.dposv(information, score)
        return axes @ step, np.inf if failed else 0.5 * float(score @ step)

    def climb(
        self, start: Array | Point, tolerance: float = 1e-4, fixed: Mask | bool = False, rivals: Sequence[Point] = ()
    ) -> Point:
        """The maximum above `start`, to within `tolerance`. It gives up on nearing one of the `rivals`."""
        point = start if isinstance(start, Point) else self.at(start)
        if point.value == -np.inf:
            return point
        held = fixed | (self.on_bound(point) & ~self._pulled_inward(point))
        for _ in range(8):
            point = self._run(point, ~held, tolerance, rivals)
            # Hold a coordinate that has just met its bound. Let one go only when the others have settled.
            arrivals = self.on_bound(point) & ~held
            leavers = held & ~np.asarray(fixed) & self._pulled_inward(point)
            if not arrivals.any() and not leavers.any():
                break
            held = held | arrivals if arrivals.any() else held & ~leavers
        return point

    def _pulled_inward(self, point: Point) -> Mask:
        pull = np.where(point.theta <= self.lower, point.score, -point.score)
        return np.asarray(pull > 1e-6 * np.sqrt(self.deaths * self.metric.diagonal()))

    def _run(self, origin: Point, free: Mask, tolerance: float, rivals: Sequence[Point]) -> Point:
        if not free.any():
            return origin
        ascent = _Ascent(self, origin, free, tolerance, rivals)
        with suppress(_Arrived), np.errstate(all="ignore"):
            ascent.by_dogleg(ascent.by_newton())
        return ascent.best

    def polish(self, point: Point, fixed: Mask | bool = False) -> Point:
        """Plain Newton steps to the last digits, where the gains are too small for a trust region to measure."""
        axes = self.axes(~(self.on_bound(point) | fixed))
        for _ in range(min(4, self.max_iterations) if axes.size else 0):
            step, gain = self.newton(point, axes)
            if gain <= 1e-18 * self.deaths:  # It leaves eight digits of the Hessian as they are, so it needs no pass.
                theta = np.clip(point.theta + step, self.lower, self.upper)
                return Point(theta, point.value + gain, point.score + point.hessian @ step, point.hessian)
            if gain > 0.1:
                break
            trial = self.at(point.theta + step)
            if trial.value < point.value - 1e-12 * abs(point.value):
                break
            point = trial
        return point


class _Ascent:
    """One climb with some coordinates held. It ends by raising `_Arrived`, or when its steps run out."""

    def __init__(self, climber: Climber, origin: Point, free: Mask, tolerance: float, rivals: Sequence[Point]) -> None:
        self.climber, self.free, self.tolerance, self.rivals = climber, free, tolerance, rivals
        self.axes, self.best, self.history = climber.axes(free), origin, [origin.value]
        self.to_beat = max((rival.value for rival in rivals), default=-np.inf)

    def _look_ahead(self) -> None:
        self.step, self.gain = step, gain = self.climber.newton(self.best, self.axes)
        if gain < self.tolerance or (gain < np.inf and any(_heads_for(self.best, step, gain, r) for r in self.rivals)):
            raise _Arrived

    def _visit(self, theta: Array) -> Point:
        point, history = self.climber.at(theta), self.history
        if point.value > self.best.value:
            self.best = point
            if (self.climber.on_bound(point) & self.free).any():
                raise _Arrived
            self._look_ahead()
        history.append(highest := self.best.value)
        if len(history) > 25 and highest - history[-25] < max(self.tolerance, 1e-3):
            raise _Arrived
        # Far behind a rival and barely gaining, a climb is crawling along a ridge to nowhere.
        if len(history) > 4 and highest + 4 * (highest - history[-5]) + 1 < self.to_beat:
            raise _Arrived
        if len(history) > self.climber.max_iterations:
            raise _Arrived
        return point

    def by_newton(self) -> float:
        """Whole steps, while they are short and pay as predicted. Then the radius within which to go on."""
        self._look_ahead()
        while self.gain < np.inf and (length := np.sqrt(self.step @ self.climber.metric @ self.step)) < _RADIUS:
            promised = self.best.value + self.gain / 4
            if self._visit(self.best.theta + self.step).value < promised:
                return float(length / 4) or _RADIUS
        return _RADIUS

    def by_dogleg(self, radius: float) -> None:
        origin, axes, size, scale = self.best, self.axes, self.axes.shape[1], -1 / self.climber.deaths
        seen: dict[bytes, tuple[float, Array, Array]] = {}

        def evaluate(which: int, x: Array) -> float | Array:
            if (key := x.tobytes()) not in seen:
                point = self._visit(origin.theta + axes @ x) if seen else origin
                if point.value == -np.inf:
                    seen[key] = np.inf, np.ones(size), np.eye(size)
                else:
                    bowl = _convex(scale * axes.T @ point.hessian @ axes)
                    seen[key] = scale * point.value, scale * point.score @ axes, bowl
            return seen[key][which]

        (value, score, hessian), most = (partial(evaluate, which) for which in range(3)), self.climber.max_iterations
        options = {"gtol": 1e-14, "maxiter": most, "initial_trust_radius": radius, "max_trust_radius": 30.0}
        minimize(value, np.zeros(size), method="dogleg", jac=score, hess=hessian, options=options)


def _heads_for(point: Point, step: Array, gain: float, rival: Point) -> bool:
    """Whether Newton's step lands within a standard error of a higher maximum, or stops hopelessly below it."""
    if point.value > rival.value:
        return False
    gap = point.theta + step - rival.theta
    return bool(0 <= -gap @ rival.hessian @ gap < 1.0) or (gain < 1.0 and point.value < rival.value - 100)


def _convex(hessian: Array) -> Array:
    """The dogleg needs a bowl. Mirroring negative curvature keeps the step's scale, and leads away from saddles."""
    if not lapack.dpotrf(hessian)[1]:
        return hessian
    curvatures, directions, _ = lapack.dsyev(hessian)
    least = 1e-12 * max(np.abs(curvatures).max(), 1.0)
    return np.asarray((directions * np.maximum(np.abs(curvatures), least)) @ directions.T)
