"""Climb to the nearest maximum within bounds, by SciPy's dogleg trust region on the exact Hessian.

`trust-exact` takes as many passes and finds the same maxima, but its steps cost more than a pass over a sample.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Point
from fasthaz._parts import Array, Mask

MAX_ITERATIONS = 300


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
        axes, size = self.axes(free), int(free.sum())
        best, history, to_beat = origin, [origin.value], max((rival.value for rival in rivals), default=-np.inf)
        seen: dict[bytes, tuple[float, Array, Array]] = {}

        def finished(point: Point) -> bool:
            step, gain = self.newton(point, axes)
            return gain < tolerance or (gain < np.inf and any(_heads_for(point, step, gain, rival) for rival in rivals))

        def evaluate(x: Array) -> tuple[float, Array, Array]:
            nonlocal best
            key = x.tobytes()
            if key not in seen:
                point = self.at(origin.theta + axes @ x) if seen else origin
                if point.value > best.value:
                    best = point
                    if (self.on_bound(point) & free).any() or finished(point):
                        raise _Arrived
                history.append(best.value)
                if len(history) > 25 and best.value - history[-25] < max(tolerance, 1e-3):
                    raise _Arrived
                # Far behind a rival and barely gaining, a climb is crawling along a ridge to nowhere.
                if len(history) > 4 and best.value + 4 * (best.value - history[-5]) + 1 < to_beat:
                    raise _Arrived
                scale = -1 / self.deaths
                if point.value == -np.inf:
                    seen[key] = np.inf, np.ones(size), np.eye(size)
                else:
                    bowl = _convex(scale * axes.T @ point.hessian @ axes)
                    seen[key] = scale * point.value, scale * point.score @ axes, bowl
            return seen[key]

        if finished(origin):
            return origin
        options = {"gtol": 1e-14, "maxiter": self.max_iterations, "initial_trust_radius": 0.5, "max_trust_radius": 30.0}
        with suppress(_Arrived), np.errstate(all="ignore"):
            value, score, hessian = (partial(lambda k, x: evaluate(x)[k], k) for k in range(3))
            minimize(value, np.zeros(size), method="dogleg", jac=score, hess=hessian, options=options)
        return best

    def polish(self, point: Point, fixed: Mask | bool = False) -> Point:
        """Plain Newton steps to the last digits, where the gains are too small for a trust region to measure."""
        axes = self.axes(~(self.on_bound(point) | fixed))
        for _ in range(min(4, self.max_iterations) if axes.size else 0):
            step, gain = self.newton(point, axes)
            if gain <= 1e-15:  # Too small to change the Hessian, so it needs no pass.
                return replace(point, theta=np.clip(point.theta + step, self.lower, self.upper))
            if gain > 0.1:
                break
            trial = self.at(point.theta + step)
            if trial.value < point.value - 1e-12 * abs(point.value):
                break
            point = trial
        return point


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
