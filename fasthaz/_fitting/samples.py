"""A cohort's rows or a subsample of them, and the distinct optima of a likelihood there."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fasthaz._cohort.patients import Designed, Patients
from fasthaz._fitting.optimiser import MAX_ITERATIONS, Objective
from fasthaz._hazards import operations
from fasthaz._hazards.likelihood import Likelihood, likelihood_of, rows_at
from fasthaz._hazards.packed import PackedLikelihood
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array, Parts
from fasthaz_kernels.search import Settings

MARGIN = 20.0  # An optimum this far behind in log-likelihood on a subsample is taken to stay behind.
NEARLY_AS_HIGH = 1.92  # An optimum this close lies inside the 95% likelihood interval.
_SEARCH_ITERATIONS = 30
_SEARCH_TOLERANCE = 1e-2
_ROWS_FOR_PARALLEL_PASSES = 25_000  # With more, one start is better served by sharing each pass among the threads.


class Sample:
    """Some rows, on which models are maximised. Its `metric` comes from all rows, where every column varies."""

    def __init__(
        self, likelihood: Likelihood, all_rows: Likelihood | None = None, max_iterations: int = MAX_ITERATIONS
    ) -> None:
        self.likelihood = likelihood
        self.all_rows = all_rows or likelihood
        self.max_iterations = max_iterations
        self._settings: dict[Hashable, Settings] = {}

    @cached_property
    def deaths(self) -> float:
        return self.likelihood.size()[1]

    @cached_property
    def rows(self) -> int:
        return int(self.likelihood.designed.total(lambda designed: len(designed[0])))

    @cached_property
    def most_enter_late(self) -> bool:
        return bool(self.likelihood.designed.total(_late_entries) > self.rows / 2)

    def like(self, designed: Parts[Designed], hazard: TotalHazard) -> "Sample":
        """Return a sample of other rows of the same cohort."""
        return Sample(likelihood_of(hazard, designed), self.all_rows, self.max_iterations)

    def _settings_of(self, hazard: TotalHazard) -> Settings:
        if hazard.key not in self._settings:
            metric, ridge = self.all_rows.metric(hazard), np.zeros(hazard.size)
            if self.likelihood is not self.all_rows:
                # A subsample may lack a rare level's deaths. A faint ridge keeps that coefficient from running away.
                ridge = 1e-3 * metric.diagonal() * [p.part != "baseline" and not p.logged for p in hazard.parameters]
            self._settings[hazard.key] = Settings(
                self.deaths * metric, self.deaths, ridge, hazard.lower, hazard.upper, 0.0, self.max_iterations
            )
        return self._settings[hazard.key]

    def objective(self, hazard: TotalHazard) -> Objective:
        settings, function = self._settings_of(hazard), self.likelihood.function(hazard)
        ridge = settings.ridge

        def with_ridge(theta: Array) -> Point:
            at = function(theta)
            value = at.value - 0.5 * float(ridge @ theta**2)
            return Point(theta, value, at.score - ridge * theta, at.hessian - np.diag(ridge))

        own = with_ridge if ridge.any() else function
        metric = settings.metric / self.deaths
        return Objective(own, metric, self.deaths, hazard.lower, hazard.upper, self.max_iterations)

    def _is_compiled(self, starts: Sequence[Array | Point]) -> bool:
        if len(starts) == 1 and isinstance(starts[0], Point):  # SciPy can go on from it without another pass.
            return False
        is_packed_here = isinstance(self.likelihood, PackedLikelihood) and self.likelihood.packed.local
        return is_packed_here and (len(starts) > 1 or self.rows < _ROWS_FOR_PARALLEL_PASSES)

    def _ends(
        self,
        hazard: TotalHazard,
        starts: Sequence[Array | Point],
        tolerance: float,
        steps: int,
        known: Sequence[Point] = (),
        to_beat: float = -np.inf,
    ) -> tuple[list[Point], list[Array]]:
        """Maximise from each start. Return the points reached, and where one more Newton step from each would land."""
        thetas = [start.theta if isinstance(start, Point) else start for start in starts]
        if isinstance(self.likelihood, PackedLikelihood) and self._is_compiled(starts):
            settings = self._settings_of(hazard)._replace(tolerance=tolerance, max_iterations=steps, to_beat=to_beat)
            ends, landings = self.likelihood.search(hazard, thetas, settings, known)
            targets = list(landings)
        else:
            objective = replace(self.objective(hazard), max_iterations=steps)
            ends = [objective.maximum(start, tolerance) for start in starts]
            targets = [_target(objective, end) for end in ends]
        for k in operations.runaways(hazard.excess, ends, self.deaths):
            ends[k] = self.objective(hazard).at(thetas[k])
            targets[k] = ends[k].theta
        return ends, targets

    def optima(
        self,
        hazard: TotalHazard,
        starts: Sequence[Array | Point],
        tolerance: float = _SEARCH_TOLERANCE,
        known: Sequence[Point] = (),
        to_beat: float = -np.inf,
    ) -> list[Point]:
        """Return, best first, the distinct optima among those `known` and those that `starts` lead to, roughly.

        A search is given up once it has all but stopped below `to_beat`, or below a known optimum.
        """
        if not starts:
            return list(known)
        to_beat = max([to_beat, *(point.value for point in known)])
        steps = min(self.max_iterations, _SEARCH_ITERATIONS)
        ends, targets = self._ends(hazard, starts, tolerance, steps, known, to_beat)
        return _distinct([*known, *ends], [*(point.theta for point in known), *targets])

    def converged(self, hazard: TotalHazard, optima: list[Point], to_beat: float = -np.inf) -> list[Point]:
        """Return the optima with the highest few followed to the end, which along a ridge may take many steps."""
        leading = [point for point in optima[:3] if point.value > optima[0].value - NEARLY_AS_HIGH]
        if not leading:
            return []
        ends, targets = self._ends(hazard, leading, 1e-4, self.max_iterations, (), max(to_beat, leading[0].value))
        others = optima[len(leading) :]
        return _distinct([*ends, *others], [*targets, *(point.theta for point in others)])

    def each_converged(self, hazard: TotalHazard, starts: Sequence[Array]) -> list[Point]:
        """Return the point that each start leads to, when followed to the end."""
        return self._ends(hazard, starts, 1e-5, self.max_iterations)[0] if starts else []

    def is_regular(self, hazard: TotalHazard, optima: list[Point]) -> bool:
        """Whether there is one maximum, inside the bounds, and the data determine it."""
        if len(optima) != 1 or self.most_enter_late:
            return False
        theta, metric = optima[0].theta, self._settings_of(hazard).metric / self.deaths
        if ((theta <= hazard.lower) | (theta >= hazard.upper)).any():
            return False
        # In every direction there must be more information than the metric allows one death.
        return not lapack.dpotrf(-optima[0].hessian - metric)[1]


def _late_entries(designed: Designed) -> int:
    entry = designed[0].entry
    return 0 if entry is None else int(np.count_nonzero(entry))


def _target(objective: Objective, point: Point) -> Array:
    if point.value == -np.inf:
        return point.theta
    step, gain = objective.newton(point, ~objective.on_bound(point))
    return point.theta + step if gain < np.inf else point.theta


def _distinct(points: Sequence[Point], targets: Sequence[Array]) -> list[Point]:
    """Keep, best first, the points that are in the running and whose target is a standard error from any higher one."""
    kept: list[Point] = []
    for k in sorted(range(len(points)), key=lambda k: -points[k].value):
        if points[k].value == -np.inf or (kept and points[k].value <= kept[0].value - MARGIN):
            break
        for higher in kept:
            gap = targets[k] - higher.theta
            if abs(gap @ higher.hessian @ gap) < 1.0:
                break
        else:
            kept.append(points[k])
    return kept


def distinct(points: Sequence[Point]) -> list[Point]:
    """Return, best first, the distinct optima among these."""
    return _distinct(points, [point.theta for point in points])


def thinned(designed: Designed, fraction: float) -> Designed:
    """Take one row from each stretch. Offsets by the golden ratio match no period that the file's order may have."""
    size = len(designed[0])
    stretches = np.arange(round(size * fraction), dtype=float)
    offsets = stretches * 0.6180339887498949
    rows = ((stretches + offsets - np.floor(offsets)) * (size / max(len(stretches), 1))).astype(np.int64)
    return rows_at(designed, rows)


def gathered(designed: Parts[Designed], fraction: float) -> Parts[Designed]:
    """Return a subsample in this process, where its many passes need no scheduler."""
    pieces = designed.gather(thinned, fraction)
    if len(pieces) == 1:
        return Parts(pieces[0])
    if any(patients.weights is not None for patients, _ in pieces):
        pieces = [(replace(patients, weights=patients.frequency), values) for patients, values in pieces]
    columns = zip(*(values for _, values in pieces), strict=True)
    return Parts((Patients.joined([patients for patients, _ in pieces]), [np.concatenate(one) for one in columns]))
