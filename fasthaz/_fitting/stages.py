"""The ladder from a sample to all rows, and the distinct maxima that climbs find on one of its stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.form import Point
from fasthaz._fitting.objective import Evaluation, Objective
from fasthaz._fitting.optimiser import MAX_ITERATIONS, Climber
from fasthaz._fitting.rounding import Times
from fasthaz._fitting.specification import Specification
from fasthaz._parts import Array, Parts

MARGIN = 20.0  # A mode this far behind on a sample is taken to stay behind.
NEARLY_AS_HIGH = 1.92  # A mode this close lies inside the 95% likelihood limits.
_SCOUTING_ITERATIONS = 30
_ARRAYS = ("time", "event", "entry", "weights", "rate", "cumhaz", "cumhaz_before")


@dataclass(frozen=True)
class Stage:
    """One rung of the ladder from a sample to all rows."""

    objective: Objective
    everyone: Objective
    max_iterations: int = MAX_ITERATIONS
    times: Times = field(default_factory=Times)

    def climber(self, spec: Specification) -> Climber:
        function, metric = self.objective.function(spec), spec.metric(self.everyone.moments(spec.slots))
        climber = Climber(function, metric, self.objective.deaths, spec.lower, spec.upper, self.max_iterations)
        if self.objective is self.everyone:
            return climber
        # A sample may lack a rare level's deaths. A faint ridge keeps that coefficient from running away.
        ridge = (
            1e-3
            * np.array([parameter.part != "baseline" and not parameter.logged for parameter in spec.parameters])
            * metric.diagonal()
        )

        def penalised(theta: Array) -> Evaluation:
            value, score, hessian = function(theta)
            hessian.flat[:: len(theta) + 1] -= ridge
            return value - 0.5 * float(ridge @ theta**2), score - ridge * theta, hessian

        return replace(climber, function=penalised)

    def modes(
        self, spec: Specification, starts: Iterable[Array | Point], tolerance: float = 1e-2, known: Sequence[Point] = ()
    ) -> list[Point]:
        """The distinct maxima above `starts` that are still in the running, best first."""
        climber = replace(self.climber(spec), max_iterations=min(self.max_iterations, _SCOUTING_ITERATIONS))
        found = list(known)
        for start in starts:
            found = _including(climber, found, self._climb(spec, climber, start, tolerance, found))
        return [mode for mode in found if mode.value > found[0].value - MARGIN]

    def _climb(
        self,
        spec: Specification,
        climber: Climber,
        start: Array | Point,
        tolerance: float,
        rivals: Sequence[Point] = (),
    ) -> Point:
        """A climb that ends in a leap at tied times is taken back."""
        origin = start if isinstance(start, Point) else climber.at(start)
        end = climber.climb(origin, tolerance, rivals=rivals)
        if end is origin or end.value < max((rival.value for rival in rivals), default=-np.inf) - MARGIN:
            return end
        return origin if self.times.leap(spec, end.theta) else end

    def finished(self, spec: Specification, modes: list[Point]) -> list[Point]:
        """With the highest climbed to the end."""
        climber, found = self.climber(spec), list[Point]()
        for k, mode in enumerate(modes):
            near = k < 3 and mode.value > modes[0].value - NEARLY_AS_HIGH
            found = _including(climber, found, self._climb(spec, climber, mode, 1e-5) if near else mode)
        return found

    def is_regular(self, spec: Specification, found: list[Point]) -> bool:
        """Whether there is one maximum, inside the bounds, and the data determine it."""
        if len(found) != 1 or self.times.late_entry:
            return False
        climber = self.climber(spec)
        axes = climber.axes(np.ones(spec.size, bool))
        return not climber.on_bound(found[0]).any() and np.linalg.eigvalsh(-axes.T @ found[0].hessian @ axes)[0] > 1.0


def _including(climber: Climber, found: list[Point], point: Point) -> list[Point]:
    if point.value == -np.inf or any(point.value <= o.value and _same_mode(climber, point, o) for o in found):
        return found
    others = [other for other in found if other.value > point.value or not _same_mode(climber, other, point)]
    return sorted([*others, point], key=lambda mode: -mode.value)


def _same_mode(climber: Climber, point: Point, other: Point) -> bool:
    step, gain = climber.newton(point, climber.axes(~climber.on_bound(point)))
    gap = point.theta + (step if gain < np.inf else 0.0) - other.theta
    return bool(abs(gap @ other.hessian @ gap) < 1.0)


def _sample(designed: Designed, fraction: float) -> Designed:
    patients, values = designed
    # One row from each stretch. Offsets by the golden ratio fall in with no period that the file's order may have.
    stretches = np.arange(round(len(patients) * fraction))
    offsets = stretches * 0.6180339887498949
    rows = ((stretches + offsets - np.floor(offsets)) * (len(patients) / max(len(stretches), 1))).astype(np.intp)
    arrays = {name: array[rows] for name in _ARRAYS if (array := getattr(patients, name)) is not None}
    return Patients(pd.DataFrame(), **arrays), [column[rows] for column in values]


def _join(pieces: list[Designed]) -> Designed:
    def joined(name: str) -> Array | None:
        arrays = [getattr(patients, name) for patients, _ in pieces]
        if all(array is None for array in arrays):
            return None
        fill = float(name == "weights")
        return np.concatenate(
            [np.full(len(p), fill) if a is None else a for a, (p, _) in zip(arrays, pieces, strict=True)]
        )

    arrays = {name: array for name in _ARRAYS if (array := joined(name)) is not None}
    return Patients(pd.DataFrame(), **arrays), [np.concatenate(c) for c in zip(*(v for _, v in pieces), strict=True)]


def ladder(designed: Parts[Designed], spec: Specification, everyone: Objective, rows: int, most: int) -> list[Stage]:
    size = max(2500, 150 * spec.size) * everyone.patients / everyone.deaths
    sizes = [size] if rows > 4 * size else []
    if rows > 60 * size:
        sizes.append(rows / 12)
    samples = [Objective(designed.derive(_sample, count / rows).merged(_join), spec) for count in sizes]
    times = Times.of((samples or [everyone])[0].parts.derive(lambda packed: packed.patients))
    return [Stage(objective, everyone, most, times) for objective in (*samples, everyone)]
