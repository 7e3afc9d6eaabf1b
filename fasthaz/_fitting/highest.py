"""Find the highest maximum of a model without penalties or a random effect.

1. The hazard lists its starting points, and the models nested in it.
2. The compiled search maximises from all of them, on a subsample if the cohort is large (`search.py`).
3. SciPy maximises from the best of those optima on all rows (`optimiser.py`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fasthaz._errors import DataError
from fasthaz._fitting.diagnosis import curvature_at, is_proper
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import MAX_ITERATIONS, Objective, with_second_order_correction
from fasthaz._fitting.rounding import as_rounded
from fasthaz._fitting.samples import Sample, distinct, gathered, thinned
from fasthaz._fitting.search import Found, Search
from fasthaz._hazards import operations
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

_MOST_DEATHS_TO_SEARCH = 100_000
_MOST_ROWS_TO_GATHER = 1_000_000  # From Dask's workers, for a search.
_MOST_OPTIMA = 4  # To carry from a subsample to a larger one.
_UNLIKE = 0.002  # For each death: the loss in one likelihood at the other's maximum.
_HUGE_ERROR = 200.0  # The standard error of a coordinate that has run off to infinity.
_RIDGE_ERROR = 25.0  # That of a coordinate along a flat ridge.
_ROUGH = 1.0  # The log-likelihood that may be left to gain on a subsample.
_NEGLIGIBLE = 0.005  # A difference in log-likelihood.


class NoProperMaximum(Exception):
    """From the maximum for rounded times, the likelihood of exact times rises towards a spike."""


@dataclass(frozen=True)
class Maximum:
    """The highest maximum on all rows. With penalties, the log-likelihood is the penalised one."""

    sample: Sample
    hazard: TotalHazard  # The model that was specified, or its limiting model.
    point: Point
    optima: list[Point]  # Those of the specified model, with the highest first.
    is_exhaustive: bool = True
    limit_optima: Sequence[Array] = field(default_factory=list)
    smoothing: Array | None = None  # The λ of each penalty.


def _starts_in_limit(hazard: TotalHazard, point: Point) -> list[Array]:
    """Return starting points for the limiting model, if `point` is on its way there."""
    own, others = hazard.split(point.theta)
    return (
        [] if hazard.excess_limit is None else [np.append(start, others) for start in hazard.excess_limit.starts(own)]
    )


def _undetermined(objective: Objective, point: Point, error: float = _HUGE_ERROR) -> set[int]:
    """Return the positions in θ whose standard errors exceed `error`."""
    return set(np.flatnonzero(curvature_at(objective, point).covariance.diagonal() > error**2).tolist())


def finish(sample: Sample, hazard: TotalHazard, found: Found, must_be_proper: bool = False) -> Maximum:
    """Maximise by SciPy on all rows, from the best optimum or in the limiting model, whichever is the higher.

    A likelihood may near its limit as slowly as 1/log α, so the limit is fitted as a model of its own.
    """
    if not found.optima:
        raise DataError("The likelihood is not finite at any start. Look for extreme times or covariate values.")
    optima = found.optima
    if not found.is_clear:
        optima = sample.converged(hazard, optima)
    fitted, point = hazard, optima[0]

    limit = hazard.limiting_model
    if limit is not None:
        starts = [*found.limit_optima, *_starts_in_limit(hazard, point)]
        limit_optima = sample.converged(limit, sample.optima(limit, starts))
        if must_be_proper:
            limit_optima = [one for one in limit_optima if is_proper(sample.objective(limit), limit, one)]
        if limit_optima and limit_optima[0].value >= point.value - _NEGLIGIBLE:
            fitted, point = limit, limit_optima[0]

    precise = sample.objective(fitted).precise_maximum(point)
    if not operations.runaways(fitted.excess, [precise], sample.deaths):
        point = precise
    optima = [point, *optima[1:]] if fitted is hazard else optima
    return Maximum(sample, fitted, point, optima, found.is_exhaustive, found.limit_optima)


class Samples:
    """A cohort's subsamples from the smallest, and last all its rows."""

    def __init__(self, frame: ModelFrame, max_iterations: int = MAX_ITERATIONS) -> None:
        self.frame = frame
        self.all_rows = Sample(frame.likelihood, max_iterations=max_iterations)
        self._rounded: dict[int, Sample] = {}

    @cached_property
    def all(self) -> list[Sample]:
        frame, all_rows = self.frame, self.all_rows
        subsamples = [] if frame.first_rows is frame.designed else [frame.first_rows]
        subsamples += [frame.designed.derive(thinned, rows / frame.rows) for rows in frame.subsample_sizes[1:]]
        return [*(all_rows.like(designed, frame.hazard) for designed in subsamples), all_rows]

    def guide(self, level: int) -> Sample:
        """Return the sample to search: in this process if it fits, and bounded at the data's apparent resolution."""
        if level not in self._rounded:
            sample, frame = self.all[level], self.frame
            if not sample.likelihood.designed.local and sample.rows <= _MOST_ROWS_TO_GATHER:
                sample = sample.like(gathered(sample.likelihood.designed, 1.0), frame.hazard)
            if frame.apparent_resolution is not None:
                sample = as_rounded(sample, frame.hazard, frame.apparent_resolution)
            self._rounded[level] = sample
        return self._rounded[level]

    def search(self, hazard: TotalHazard, starts: Sequence[Array] = ()) -> tuple[int, Found]:
        """Search ever larger samples until one shows a clear maximum. Return its place, and what was found there."""
        last = max(k for k, sample in enumerate(self.all) if k == 0 or sample.deaths < _MOST_DEATHS_TO_SEARCH)
        if self.all[0].rows == self.frame.rows:
            last = 0
        found = Found([])
        for level in range(last + 1):
            carried = [optimum.theta for optimum in found.optima[:_MOST_OPTIMA]]
            found = Search(self.guide(level), self.frame.crude_rate).run(hazard, [*starts, *carried], level == last)
            if found.is_clear:
                break
        return level, found

    def proper_optima(self, level: int, hazard: TotalHazard, found: Found, starts: Sequence[Array]) -> Found:
        """Go from the optima for rounded times to the proper maxima for exact times, on the same rows."""
        sample = self.all[level]
        objective = sample.objective(hazard)
        guides = [optimum.theta for optimum in found.optima]
        ends = sample.each_converged(hazard, [*guides, *found.nested_optima, *starts])
        if not is_proper(objective, hazard, ends[0]):
            raise NoProperMaximum

        # Under coarse rounding the two likelihoods are so unlike that the usual one may have maxima of its own.
        loss = found.optima[0].value - self.guide(level).objective(hazard).at(ends[0].theta).value
        if loss > _UNLIKE * sample.deaths and _undetermined(objective, ends[0], _RIDGE_ERROR):
            raise NoProperMaximum
        if loss > _UNLIKE * sample.deaths and sample.likelihood.designed.local:
            own = Search(sample, self.frame.crude_rate).run(hazard, [], with_nested=True)
            ends += sample.each_converged(hazard, [*(optimum.theta for optimum in own.optima), *own.nested_optima])
            found = found._replace(is_clear=False, limit_optima=[*found.limit_optima, *own.limit_optima])

        # Another start may end higher, but not by running off to infinity where the guide's does not.
        infinite_at_guide = _undetermined(objective, ends[0])
        proper: list[Point] = []
        for end in sorted(ends, key=lambda end: -end.value):
            is_new = len(distinct([*proper, end])) > len(proper)
            if is_new and is_proper(objective, hazard, end) and _undetermined(objective, end) <= infinite_at_guide:
                proper.append(end)
        return found._replace(optima=proper)

    def carry(self, level: int, hazard: TotalHazard, found: Found) -> Found:
        """Carry the optima of one sample up to all rows."""
        optima = found.optima
        for smaller, larger in zip(self.all[level:], self.all[level + 1 :], strict=False):
            starts: list[Array | Point] = [optimum.theta for optimum in optima[:_MOST_OPTIMA]]
            tolerance = None if larger is self.all_rows else _ROUGH
            if found.is_clear and optima:
                subsample, ratio = smaller.likelihood.function(hazard), larger.deaths / smaller.deaths
                objective = larger.objective(hazard)
                starts = [with_second_order_correction(objective, subsample, ratio, optima[0].theta, tolerance)]
            optima = larger.optima(hazard, starts, tolerance or 1e-2)
            if not optima:  # A subsample's optimum may make a spline's total hazard negative for someone else.
                optima = Search(larger, self.frame.crude_rate).own_optima(hazard)[0]
        return found._replace(optima=optima)

    def highest_maximum(self, hazard: TotalHazard, starts: Sequence[Array] = ()) -> Maximum:
        """Take the three steps. `starts` are further starting points."""
        level, found = self.search(hazard, starts)
        if self.frame.apparent_resolution is not None and found.optima:
            try:
                found = self.proper_optima(level, hazard, found, starts)
            except NoProperMaximum:
                return self._proper_in_limit(level, hazard, found)
        elif self.guide(level) is not self.all[level]:
            found = found._replace(optima=self.all[level].optima(hazard, [one.theta for one in found.optima]))
        return finish(
            self.all_rows, hazard, self.carry(level, hazard, found), self.frame.apparent_resolution is not None
        )

    def _proper_in_limit(self, level: int, hazard: TotalHazard, found: Found) -> Maximum:
        """Where the guide is at the limiting model, take that model's proper maximum, if it has one."""
        limit, starts = hazard.limiting_model, _starts_in_limit(hazard, found.optima[0])
        if limit is None or not starts:
            raise NoProperMaximum
        in_limit = Found(self.guide(level).optima(limit, starts), is_clear=False, is_exhaustive=found.is_exhaustive)
        if not in_limit.optima or in_limit.optima[0].value < found.optima[0].value - 10 * _NEGLIGIBLE:
            raise NoProperMaximum
        in_limit = self.proper_optima(level, limit, in_limit, [])
        maximum = finish(self.all_rows, limit, self.carry(level, limit, in_limit))
        return replace(maximum, optima=[self.all_rows.objective(hazard).at(hazard.embed(limit, maximum.point.theta))])

    def nearest_maximum(self, hazard: TotalHazard, start: Array) -> Maximum:
        """Maximise from one point, which a wider search has shown to be the highest."""
        return finish(self.all_rows, hazard, Found(self.all_rows.optima(hazard, [start]), is_clear=False))
