"""The ladder from a sample to all rows, and the distinct maxima that climbs find on one of its stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS, Climber
from fasthaz._fitting.rounding import Times
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array
from fasthaz_kernels.threads import for_each

MARGIN = 20.0  # A mode this far behind on a sample is taken to stay behind.
NEARLY_AS_HIGH = 1.92  # A mode this close lies inside the 95% likelihood limits.
_SCOUTING_ITERATIONS = 30
_ONE_STEP_LEFT = 1e-11  # With less to gain for each death, a plain step reaches the last digits.
_ARRAYS = ("time", "event", "entry", "weights", "rate", "cumhaz", "cumhaz_before")


@dataclass(frozen=True)
class Stage:
    """One rung of the ladder from a sample to all rows."""

    likelihood: Likelihood
    everyone: Likelihood
    max_iterations: int = MAX_ITERATIONS
    times: Times = field(default_factory=Times)

    @cached_property
    def deaths(self) -> float:
        return self.likelihood.size()[1]

    def climber(self, hazard: TotalHazard) -> Climber:
        function, metric = self.likelihood.function(hazard), self.everyone.metric(hazard)
        climber = Climber(function, metric, self.deaths, hazard.lower, hazard.upper, self.max_iterations)
        if self.likelihood is self.everyone:
            return climber
        # A sample may lack a rare level's deaths. A faint ridge keeps that coefficient from running away.
        ridge = 1e-3 * metric.diagonal() * [p.part != "baseline" and not p.logged for p in hazard.parameters]

        def with_ridge(theta: Array) -> Point:
            at = function(theta)
            value = at.value - 0.5 * float(ridge @ theta**2)
            return Point(theta, value, at.score - ridge * theta, at.hessian - np.diag(ridge))

        return replace(climber, function=with_ridge)

    def modes(
        self, hazard: TotalHazard, starts: Iterable[Array | Point], tolerance: float = 1e-2, known: Sequence[Point] = ()
    ) -> list[Point]:
        """The distinct maxima above `starts` that are still in the running, best first."""
        climber = replace(self.climber(hazard), max_iterations=min(self.max_iterations, _SCOUTING_ITERATIONS))
        found = list(known)
        for start in starts:
            found = _including(climber, found, self._climb(hazard, climber, start, tolerance, found))
        return [mode for mode in found if mode.value > found[0].value - MARGIN]

    def _climb(
        self,
        hazard: TotalHazard,
        climber: Climber,
        start: Array | Point,
        tolerance: float,
        rivals: Sequence[Point] = (),
    ) -> Point:
        """A climb that ends in a leap at tied times, or where the likelihood has no bound, is taken back."""
        origin = start if isinstance(start, Point) else climber.at(start)
        end = climber.climb(origin, tolerance, rivals=rivals)
        if end is origin or end.value < max((rival.value for rival in rivals), default=-np.inf) - MARGIN:
            return end
        return origin if hazard.excess.runs_away(end, self.deaths) or self.times.leap(hazard, end.theta) else end

    def guided(self, hazard: TotalHazard, theta: Array, sample: "Stage") -> Point:
        """Newton's steps from a sample's maximum, each bent as the sample's likelihood bends. That saves passes."""
        climber, rough = self.climber(hazard), sample.likelihood.function(hazard)
        here, axes, ratio = climber.at(theta), climber.axes(np.ones(hazard.size, bool)), self.deaths / sample.deaths
        least = _ONE_STEP_LEFT * self.deaths if self.likelihood is self.everyone else 1.0
        for _ in range(min(4, self.max_iterations)):
            step, gain = climber.newton(here, axes)
            end = here.theta + step
            outside = ((end <= hazard.lower) | (end >= hazard.upper)).any()
            if here.value == -np.inf or not least < gain < np.inf or outside:
                break
            before, after = rough(here.theta), rough(end)
            if min(before.value, after.value) == -np.inf:
                break
            score = ratio * (after.score - before.score - before.hessian @ step)
            hessian = here.hessian + ratio * (after.hessian - before.hessian)
            bend, more = climber.newton(Point(end, 0.0, score, hessian), axes)
            there = climber.at(end + bend) if more < gain else here
            if there.value <= here.value + gain / 4 or self.times.leap(hazard, there.theta):
                break
            here = there
        return here

    def finished(self, hazard: TotalHazard, modes: list[Point]) -> list[Point]:
        """With the highest climbed to the end."""
        climber, found = self.climber(hazard), list[Point]()
        for k, mode in enumerate(modes):
            near = k < 3 and mode.value > modes[0].value - NEARLY_AS_HIGH
            found = _including(climber, found, self._climb(hazard, climber, mode, 1e-5) if near else mode)
        return found

    def is_regular(self, hazard: TotalHazard, found: list[Point]) -> bool:
        """Whether there is one maximum, inside the bounds, and the data determine it."""
        if len(found) != 1 or self.times.late_entry:
            return False
        climber = self.climber(hazard)
        axes = climber.axes(np.ones(hazard.size, bool))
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
    stretches = np.arange(round(len(patients) * fraction), dtype=float)
    offsets = stretches * 0.6180339887498949
    rows = ((stretches + offsets - np.floor(offsets)) * (len(patients) / max(len(stretches), 1))).astype(np.intp)
    names = [name for name in _ARRAYS if getattr(patients, name) is not None]
    columns: list[Any] = [*(getattr(patients, name) for name in names), *values]

    def thin(k: int) -> None:
        columns[k] = columns[k][rows]

    for_each(thin, range(len(columns)), parallel=len(rows) > 20_000)
    return Patients(pd.DataFrame(), **dict(zip(names, columns, strict=False))), columns[len(names) :]


def _join(pieces: list[Designed]) -> Designed:
    def joined(name: str) -> Array | None:
        arrays = [getattr(patients, name) for patients, _ in pieces]
        if all(array is None for array in arrays):
            return None
        fill = float(name == "weights")
        return np.concatenate(
            [np.full(len(p), fill) if a is None else a for a, (p, _) in zip(arrays, pieces, strict=True)]
        )

    arrays: dict[str, Any] = {name: array for name in _ARRAYS if (array := joined(name)) is not None}
    return Patients(pd.DataFrame(), **arrays), [np.concatenate(c) for c in zip(*(v for _, v in pieces), strict=True)]


def ladder(frame: ModelFrame, max_iterations: int) -> list[Stage]:
    hazard, size = frame.hazard, max(2500, 150 * frame.hazard.size) * max(frame.patients, frame.rows) / frame.deaths
    sizes = [size] * (frame.rows > 4 * size) + [frame.rows / 12] * (frame.rows > 60 * size)
    samples = [frame.designed.derive(_sample, count / frame.rows) for count in sizes]
    samples[:1] = [small.merged(_join) for small in samples[:1]]  # Its many passes are then one task each.
    times = Times.of([*samples, frame.designed][0].derive(lambda designed: designed[0]))
    likelihoods = [*(hazard.excess.likelihood(sample, hazard) for sample in samples), frame.likelihood]
    return [Stage(likelihood, frame.likelihood, max_iterations, times) for likelihood in likelihoods]
