"""Maximise a log-likelihood within bounds, by SciPy's dogleg trust region on the analytic score and Hessian."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh, lapack
from scipy.optimize import OptimizeResult, minimize

from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Point
from fasthaz._parts import Array, Mask
from fasthaz_kernels.search import FIRST_RADIUS, LARGEST_RADIUS

MAX_ITERATIONS = 300
# With less than this to gain for each death, Newton's step leaves eight digits of the Hessian as they are.
_LAST_DIGITS = 1e-18
_ROUNDING_NOISE = 1e-12  # Of a log-likelihood, relative to its size.
_MOST_CHANGES_OF_BOUNDS = 8
_LARGEST_FULL_EIGEN = 50  # For a larger matrix, it is quicker to find only the eigenvalues that must change.


def positive_definite(information: Array) -> Array:
    """Return the matrix with any negative eigenvalues mirrored. That keeps a step's scale, and leads off a saddle."""
    if not lapack.dpotrf(information)[1]:
        return information
    if len(information) > _LARGEST_FULL_EIGEN and np.isfinite(information).all():
        least = 1e-12 * max(float(np.linalg.norm(information, np.inf)), 1.0)
        eigenvalues, directions = eigh(information, subset_by_value=(-np.inf, least), check_finite=False)
        rises = np.maximum(np.abs(eigenvalues), least) - eigenvalues
        return np.asarray(information + (directions * rises) @ directions.T)
    eigenvalues, directions = np.linalg.eigh(information)
    least = 1e-12 * max(np.abs(eigenvalues).max(), 1.0)
    return np.asarray((directions * np.maximum(np.abs(eigenvalues), least)) @ directions.T)


@dataclass(frozen=True)
class Objective:
    """A log-likelihood to maximise, with the bounds of θ and the metric in which steps are measured."""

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
        """Return directions for the free parameters, as columns that are orthonormal in the metric."""
        chosen = np.flatnonzero(free)
        block = self.metric.take(chosen, 0).take(chosen, 1)
        block.flat[:: len(chosen) + 1] *= 1 + 1e-12
        factor, failed = lapack.dpotrf(block, lower=False, clean=True)
        result = np.zeros((len(free), len(chosen)))
        if chosen.size:
            result[chosen] = (
                np.diag(np.maximum(block.diagonal(), 1e-12) ** -0.5) if failed else lapack.dtrtri(factor)[0]
            )
        return result

    def newton(self, point: Point, free: Mask) -> tuple[Array, float]:
        """Return Newton's step, and the gain that it predicts: infinite where the likelihood is not concave."""
        step, chosen = np.zeros(len(free)), np.flatnonzero(free)
        if not chosen.size:
            return step, 0.0
        information = 1e-12 * self.deaths * self.metric - point.hessian
        if len(chosen) < len(free):
            information = information.take(chosen, 0).take(chosen, 1)
        _, step[chosen], failed = lapack.dposv(information, point.score[chosen])
        return step, np.inf if failed else 0.5 * float(point.score @ step)

    def pulled_inward(self, point: Point) -> Mask:
        """Return which parameters, if they are on a bound, the score would move off it."""
        pull = np.where(point.theta <= self.lower, point.score, -point.score)
        return np.asarray(pull > 1e-6 * np.sqrt(self.deaths * self.metric.diagonal()))

    def maximum(self, start: Array | Point, tolerance: float = 1e-4, fixed: Mask | bool = False) -> Point:
        """Return the maximum above `start`, with less than `tolerance` left to gain. `fixed` parameters are held.

        SciPy's Newton methods take no bounds. So a parameter that meets its bound is held there, and is let go only
        when the others have settled.
        """
        point = start if isinstance(start, Point) else self.at(start)
        if point.value == -np.inf:
            return point
        held = fixed | (self.on_bound(point) & ~self.pulled_inward(point))
        for _ in range(_MOST_CHANGES_OF_BOUNDS):
            point = _SciPyRun(self, point, ~held, tolerance).run()
            arrivals = self.on_bound(point) & ~held
            leavers = held & ~np.asarray(fixed) & self.pulled_inward(point)
            if arrivals.any():
                held = held | arrivals
            elif leavers.any():
                held = held & ~leavers
            else:
                break
        return point

    def precise_maximum(self, start: Array | Point) -> Point:
        """Return the maximum to the last digits. The very last of Newton's steps is too small to need a pass."""
        point = self.maximum(start, _LAST_DIGITS * self.deaths)
        step, gain = self.newton(point, ~self.on_bound(point))
        if gain > 1e-4 and self.max_iterations >= MAX_ITERATIONS:  # A trust region can collapse beside a bound.
            point = self.maximum(point, _LAST_DIGITS * self.deaths)
            step, gain = self.newton(point, ~self.on_bound(point))
        if point.value == -np.inf or gain > _LAST_DIGITS * self.deaths:
            return point
        theta = np.clip(point.theta + step, self.lower, self.upper)
        return Point(theta, point.value + gain, point.score + point.hessian @ step, point.hessian)


class _SciPyRun:
    """One call of `minimize`, over the free parameters. It sees minus the gain per death, along the metric's axes."""

    def __init__(self, objective: Objective, start: Point, free: Mask, tolerance: float) -> None:
        self._objective = objective
        self._start = self._best = start
        self._free = free
        self._tolerance = tolerance
        self._gain_so_far = 0.0
        self._gains_by_iteration: list[float] = []
        self._iterations_near_maximum = 0
        self._evaluations: dict[bytes, tuple[float, Array, Array]] = {}

    def run(self) -> Point:
        objective = self._objective
        if objective.newton(self._start, self._free)[1] < self._tolerance:
            return self._start
        self._axes = objective.axes(self._free)
        options = {
            "gtol": 1e-15,
            "maxiter": objective.max_iterations,
            "initial_trust_radius": FIRST_RADIUS,
            "max_trust_radius": LARGEST_RADIUS,
        }
        value, score, hessian = (partial(self._evaluate, which) for which in range(3))
        origin = np.zeros(self._axes.shape[1])
        with np.errstate(all="ignore"):
            minimize(value, origin, method="dogleg", jac=score, hess=hessian, callback=self._stop, options=options)
        return self._best

    def _gain_at(self, point: Point) -> float:
        """Return the gain over the start. Where rounding would hide a step's gain, the scores measure it instead."""
        best = self._best
        change = point.value - best.value
        if abs(change) < _ROUNDING_NOISE * abs(best.value):
            change = 0.5 * float((point.score + best.score) @ (point.theta - best.theta))
        return self._gain_so_far + change

    def _evaluate(self, which: int, position: Array) -> float | Array:
        key = position.tobytes()
        if key not in self._evaluations:
            objective, axes, size = self._objective, self._axes, len(position)
            point = objective.at(self._start.theta + axes @ position) if self._evaluations else self._start
            if point.value == -np.inf:
                self._evaluations[key] = np.inf, np.ones(size), np.eye(size)
            else:
                gain, scale = self._gain_at(point), -1 / objective.deaths
                information = positive_definite(scale * (axes.T @ point.hessian @ axes))
                self._evaluations[key] = scale * gain, scale * (point.score @ axes), information
                if gain > self._gain_so_far:
                    self._best, self._gain_so_far = point, gain
        return self._evaluations[key][which]

    def _stop(self, intermediate_result: OptimizeResult) -> None:
        """Stop SciPy at a bound, or when little is left to gain. Its own test is only on the size of the score."""
        objective, best, history = self._objective, self._best, self._gains_by_iteration
        history.append(self._gain_so_far)
        left = objective.newton(best, self._free)[1]
        # A coefficient that runs off to infinity always has a little left to gain, and a ridge may go on for ever.
        self._iterations_near_maximum = self._iterations_near_maximum + 1 if left < 1e-5 else 0
        has_stalled = len(history) >= 25 and history[-1] - history[-25] < max(self._tolerance, 1e-3)
        has_met_bound = best is not self._start and (objective.on_bound(best) & self._free).any()
        if left < self._tolerance or self._iterations_near_maximum > 4 or has_stalled or has_met_bound:
            raise StopIteration


def with_second_order_correction(
    objective: Objective, subsample: Function, ratio: float, theta: Array, tolerance: float | None = None
) -> Point:
    """Come near the maximum of a large cohort's likelihood in few passes, from a subsample's maximum `theta`.

    A pass over all rows gives the slope and the curvature. The subsample, scaled up by `ratio`, gives the higher
    terms, which Newton's step alone would miss. By default it stops where one plain step would reach the last digits.
    """
    here = objective.at(theta)
    for _ in range(min(3, objective.max_iterations)):
        step, left = objective.newton(here, ~objective.on_bound(here))
        if here.value == -np.inf or left < (tolerance or 1e-11 * objective.deaths):
            break
        anchor = subsample(here.theta)
        if anchor.value == -np.inf:
            break
        surrogate = replace(objective, function=partial(_surrogate, subsample, ratio, here, anchor), max_iterations=8)
        end = surrogate.at(here.theta + step) if left < np.inf else here
        end = surrogate.maximum(end if end.value >= here.value else here, min(0.1 * left, 5.0))
        step, left = surrogate.newton(end, ~surrogate.on_bound(end))
        there = objective.at(end.theta + step if left < np.inf else end.theta)
        if not there.value > here.value:
            break
        here = there
    return here


def _surrogate(subsample: Function, ratio: float, here: Point, anchor: Point, theta: Array) -> Point:
    own, step = subsample(theta), theta - here.theta
    slope = here.score - ratio * anchor.score
    curvature = here.hessian - ratio * anchor.hessian
    value = here.value + ratio * (own.value - anchor.value) + float(step @ (slope + 0.5 * curvature @ step))
    return Point(theta, value, ratio * own.score + slope + curvature @ step, ratio * own.hessian + curvature)
