"""Find the global maximum: climb from several starts on a sample, then carry the best modes up to all rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._data.patients import Designed, Patients
from fasthaz._fitting.baselines import BASELINES
from fasthaz._fitting.correction import Correction
from fasthaz._fitting.general_hazard import MEDIAN, STEEPNESS, GeneralHazard
from fasthaz._fitting.objective import Evaluation, Objective
from fasthaz._fitting.optimiser import MAX_ITERATIONS, Climber, Point
from fasthaz._fitting.specification import Specification
from fasthaz._parts import Array, Parts

_MARGIN = 20.0  # A mode this far behind on a sample is taken to stay behind.
_DECISIVE = 12.0  # The gain over a Weibull past which the time part has, in simulations, one mode that matters.
NEARLY_AS_HIGH = 1.92  # A mode this close lies inside the 95% likelihood limits.
_MOST_MODES = 4
_MOST_DEATHS_TO_SEARCH = 100_000
_SCOUTING_ITERATIONS = 30
_FRAILTY_STARTS = ((1.5, 1.0), (5.0, 5.0), (8.0, 25.0), (10.0, 300.0))  # μ and b. A wide frailty has modes along b.
_ARRAYS = ("time", "event", "entry", "weights", "rate", "cumhaz", "cumhaz_before")


@dataclass(frozen=True)
class Stage:
    """One rung of the ladder from a sample to all rows."""

    objective: Objective
    everyone: Objective
    max_iterations: int = MAX_ITERATIONS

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
            point = climber.climb(start, tolerance, rivals=found)
            if point.value > -np.inf and not any(_same_mode(climber, point, other) for other in found):
                found = sorted([*found, point], key=lambda mode: -mode.value)
        return [mode for mode in found if mode.value > found[0].value - _MARGIN]


def _same_mode(climber: Climber, point: Point, other: Point) -> bool:
    step, gain = climber.newton(point, climber.axes(~climber.on_bound(point)))
    gap = point.theta + (step if gain < np.inf else 0.0) - other.theta
    return point.value < other.value + 0.02 and bool(abs(gap @ other.hessian @ gap) < 1.0)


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
    return [Stage(objective, everyone, most) for objective in (*samples, everyone)]


@dataclass(frozen=True)
class _Guess:
    """Parameters in terms that carry from one structure or baseline to another."""

    log_median: float  # At x = 0.
    log_steepness: float
    shape: float
    time: Array  # A plain coefficient for every design column.
    level: Array

    @classmethod
    def of(cls, hazard: GeneralHazard, theta: Array) -> "_Guess":
        plain, (time, level) = hazard.plain(theta[: hazard.size]), np.zeros((2, len(hazard.columns.names)))
        time[hazard.time], level[hazard.level] = plain[hazard.at_time], plain[hazard.at_level]
        steepness = plain[STEEPNESS] if hazard.baseline.has_kappa else 0.0
        shape = 0.0 if hazard.shape is None else plain[hazard.shape]
        return cls(plain[MEDIAN], steepness, shape, time, time if hazard.structure == "AFT" else level)

    def theta(self, hazard: GeneralHazard) -> Array:
        plain = np.zeros(hazard.size)
        plain[MEDIAN], plain[hazard.at_time], plain[hazard.at_level] = (
            self.log_median,
            self.time[hazard.time],
            self.level[hazard.level],
        )
        if hazard.baseline.has_kappa:
            plain[STEEPNESS] = self.log_steepness
        if hazard.shape is not None:
            plain[hazard.shape] = self.shape
        return np.asarray(hazard.standardised(plain[None])[0])


class _Explorer:
    """The starts for a general hazard model, which come from the optima of simpler ones."""

    def __init__(self, stage: Stage, hazard: GeneralHazard, crude_rate: float) -> None:
        self.stage, self.hazard, self.none = stage, hazard, np.zeros(len(hazard.columns.names))
        exponential = _Guess(np.log(np.log(2) / crude_rate), np.log(np.log(2)), 0.0, self.none, self.none)
        self.weibull, self.weibull_value = self.best("PH", [exponential], "weibull")
        self.kappa, self.effect = np.exp(self.weibull.log_steepness) / np.log(2), self.weibull.level

    def modes(self, guesses: Iterable[_Guess], known: Sequence[Point] = ()) -> list[Point]:
        spec = Specification(self.hazard.columns, self.hazard)
        return self.stage.modes(spec, [guess.theta(self.hazard) for guess in guesses], known=known)

    def best(self, structure: str, guesses: list[_Guess], baseline: str | None = None) -> tuple[_Guess, float]:
        """The optimum of a simpler structure, roughly."""
        hazard, used = self.hazard, sorted({*self.hazard.time, *self.hazard.level})
        time, level = ([], used) if structure == "PH" else (used, [])
        form = GeneralHazard(BASELINES[baseline or hazard.baseline.name], structure, hazard.columns, time, level, False)
        found = self.stage.modes(Specification(hazard.columns, form), [guess.theta(form) for guess in guesses], 0.2)
        return (_Guess.of(form, found[0].theta), found[0].value) if found else (guesses[0], -np.inf)

    def like_weibull(self, time: Array) -> _Guess:
        """Under a Weibull baseline these all fit equally well, as only (κ − 1)·β1 + β2 counts."""
        return replace(self.weibull, time=time, level=self.effect - (self.kappa - 1) * time)

    def accelerated_hazards(self) -> list[_Guess]:
        # Where the hazard is nearly flat AH needs large coefficients, and either sign may be the better.
        time = self.effect / np.copysign(max(abs(self.kappa - 1), 0.04), self.kappa - 1)
        mirrored = replace(self.weibull, log_steepness=np.log(np.log(2) / self.kappa), time=-time)
        return [self.like_weibull(time), mirrored, *(replace(self.weibull, time=s * self.effect) for s in (1, -1))]

    def scattered(self) -> list[_Guess]:
        """Time effects of every sign and of several sizes. The seed is fixed, so a fit is repeatable."""
        noise = np.random.default_rng(0).standard_normal((6, len(self.none))) / self.hazard.columns.scale
        return [
            self.like_weibull(sign * size * row)
            for row, size in zip(noise, (1, 1, 2, 2, 4, 4), strict=True)
            for sign in (1, -1)
        ]

    def search(self) -> tuple[list[Point], bool]:
        """The modes, and whether the data are decisive. Near a Weibull they are not, and modes abound."""
        hazard, weibull = self.hazard, self.weibull
        if not hazard.time or hazard.structure == "AFT":
            shapes = [0.0] if hazard.shape is None else [0.0, 3.0]
            return self.modes(replace(weibull, time=self.effect / self.kappa, shape=shape) for shape in shapes), True
        if hazard.level:
            failure_time = self.best("AFT", [self.like_weibull(self.effect / self.kappa)])[0]
            found = self.modes([self.best("PH", [weibull])[0], failure_time])
            if len(found) == 1 and found[0].value > self.weibull_value + _DECISIVE:
                return found, True
            found = self.modes([self.best("AH", self.accelerated_hazards())[0]], found)
            decisive = bool(found) and found[0].value > self.weibull_value + _DECISIVE
            return (found if decisive else self.modes(self.scattered(), found)), decisive
        found = self.modes(self.accelerated_hazards())
        # A flat hazard leaves the signs open, unless AH is imitating PH, with its signs and with huge coefficients.
        flat = abs(self.kappa - 1) < 0.15
        if not found or (
            flat and found[0].value > self.weibull_value + 3 and np.abs(found[0].theta[hazard.at_time]).max() < 8
        ):
            found = self.modes(self.scattered(), found)
        return found, not flat


def _corrected_modes(stage: Stage, spec: Specification, correction: Correction, plain: Sequence[Point]) -> list[Point]:
    """Each correction starts from the optimum of the one that it contains, so it never ends below it."""
    constant = Correction("constant", spec.columns, correction.chosen)
    starts = [np.append(mode.theta, constant.start(1.0)) for mode in plain[:2]]
    found = stage.modes(Specification(spec.columns, spec.hazard, constant), starts)
    if not correction.frailty or not found:
        return found
    starts = [np.append(plain[0].theta, correction.start(*guess)) for guess in _FRAILTY_STARTS]
    return stage.modes(spec, [*starts, np.append(found[0].theta, 0.0)])


def highest_maxima(stages: list[Stage], spec: Specification, crude_rate: float, start: Array | None) -> list[Point]:
    """The highest maximum, then any others that are nearly as high."""
    found, decisive = list[Point](), False
    for stage in stages:
        carried = [mode.theta for mode in found]
        found = stage.modes(spec, carried[:_MOST_MODES], 0.5 if stage is not stages[-1] else 1e-2)
        # A sample's optimum may even be impossible for everyone, if it makes a spline's total hazard negative.
        if not found or (not decisive and stage.objective.deaths < _MOST_DEATHS_TO_SEARCH):
            if isinstance(spec.hazard, GeneralHazard):
                fresh, decisive = _Explorer(stage, spec.hazard, crude_rate).search()
            else:
                fresh, decisive = (
                    stage.modes(Specification(spec.columns, spec.hazard), [spec.hazard.exponential(crude_rate)]),
                    True,
                )
            if spec.correction is not None and fresh:
                fresh = _corrected_modes(stage, spec, spec.correction, fresh)
            found = stage.modes(spec, fresh, known=found) if found else fresh
    if start is not None:
        found = stages[-1].modes(spec, [start], known=found)
    climber = stages[-1].climber(spec)
    finished = [climber.climb(mode, 1e-5) for mode in found[:3] if mode.value > found[0].value - NEARLY_AS_HIGH]
    finished.sort(key=lambda point: -point.value)
    return [point for k, point in enumerate(finished) if not k or not _same_mode(climber, point, finished[0])]
