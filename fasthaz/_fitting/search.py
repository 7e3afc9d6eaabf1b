"""Find the highest maximum, and make sure that no nested model has a higher one.

A model climbs from its own starts on a sample, and its best modes are carried up to all rows. Unless that shows one
clear maximum, it also climbs from the optimum of each model nested in it, and those are found in the same way.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fasthaz._fitting.stages import MARGIN, Stage
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.family import Family, Search
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

_MOST_MODES = 4
_MOST_DEATHS_TO_SEARCH = 100_000
_FRAILTY_STARTS = ((1.5, 1.0), (5.0, 5.0), (8.0, 25.0), (10.0, 300.0))  # μ and b. A wide frailty has modes along b.
_FEWEST_STEPS = 10  # With fewer, no climb can be trusted to find a nested optimum.
_CLOSE = 0.3  # A nested model this near the best has its own nested models searched.
_MOST_NESTED, _MOST_IN_DOUBT = 25, 120  # Models to search; and once one of them has led to a higher maximum.


class Maxima(NamedTuple):
    modes: list[Point]  # The highest first.
    in_limit: list[Array]  # Where the family's limit fits best, if it was searched.
    exhaustive: bool  # False if nested models kept leading higher, and there were too many to try.


def corrected_modes(stage: Stage, hazard: TotalHazard, correction: Correction, plain: Sequence[Point]) -> list[Point]:
    """Each correction starts from the optimum of the one that it contains, so it never ends below it."""
    constant = Correction("constant", hazard.columns, correction.chosen)
    starts = [np.append(mode.theta, constant.start(1.0)) for mode in plain[:2]]
    found = stage.modes(TotalHazard(hazard.excess, constant), starts)
    if not correction.frailty or not found:
        return found
    starts = [np.append(plain[0].theta, correction.start(*guess)) for guess in _FRAILTY_STARTS]
    return stage.modes(hazard, [np.append(found[0].theta, 0.0), *starts])


def _shortfall(hazard: TotalHazard, mode: Point, simpler: TotalHazard) -> float:
    """How far below `mode` a nested model lies, by the quadratic approximation."""
    if hazard.columns.far.any():
        return 0.0  # The likelihood is then nothing like a quadratic.
    origin, *ends = (hazard.embed(simpler, theta) for theta in np.eye(simpler.size + 1, simpler.size, -1))
    curvatures, directions = np.linalg.eigh(-mode.hessian)
    root = directions * np.sqrt(np.maximum(curvatures, 0.0))
    gap, moves = (mode.theta - origin) @ root, ((ends - origin) @ root).T
    return 0.5 * float(np.sum((gap - moves @ np.linalg.lstsq(moves, gap, rcond=None)[0]) ** 2))


class _Lattice:
    """A model and those nested in it, on one stage. Each is climbed from its own starts and from the others' optima."""

    def __init__(self, stage: Stage, crude_rate: float) -> None:
        self.stage, self.crude_rate, self.exhaustive = stage, crude_rate, True
        self.best, self._first_best = -np.inf, np.inf
        self._limit_key: Hashable = None
        self.optima: dict[Hashable, list[Point]] = {}
        self._climbed: dict[Hashable, list[Point]] = {}
        self._searched: dict[Hashable, tuple[list[Point], bool]] = {}

    def _modes(self, excess: Family, starts: Iterable[Array], tolerance: float, known: Sequence[Point]) -> list[Point]:
        """Nested models share most of their climbs, which are made once."""
        starts = list(starts)
        key = (excess.key, tolerance, np.array([excess.columns.centre.any(), *np.ravel(starts)]).tobytes())
        if known or key not in self._climbed:
            found = self.stage.modes(TotalHazard(excess), starts, tolerance, known)
            return found if known else self._climbed.setdefault(key, found)
        return self._climbed[key]

    def own_modes(self, hazard: TotalHazard) -> tuple[list[Point], bool]:
        if (key := hazard.excess.key) not in self._searched:
            self._searched[key] = hazard.excess.search(
                Search(self._modes, self.crude_rate, self.stage.times.late_entry)
            )
        found, decisive = self._searched[key]
        if hazard.correction is not None and found:
            found = corrected_modes(self.stage, hazard, hazard.correction, found)
        return found, decisive

    def nested_modes(self, hazard: TotalHazard, found: list[Point], limit: TotalHazard | None = None) -> list[Point]:
        """`found`, and the modes above the optima of nested models."""
        is_top = not self.optima
        self.optima[hazard.key] = found = self._finished(hazard, found)
        # With a far column, the limit's own maximum says little about those of the models nested in it.
        is_guide = bool(found) and not (hazard.key == self._limit_key and hazard.columns.far.any())
        self._limit_key = self._limit_key if limit is None else limit.key
        if is_guide and found[0].value < self.best - _CLOSE:
            return found
        for simpler in [*hazard.simpler(), *filter(None, [limit])]:
            if simpler.key not in self.optima:
                if is_guide and found[0].value - _shortfall(hazard, found[0], simpler) < self.best - MARGIN:
                    continue
                in_doubt = self.best > self._first_best + 0.01
                if not is_top and len(self.optima) > (_MOST_IN_DOUBT if in_doubt else _MOST_NESTED):
                    self.exhaustive &= not in_doubt
                    continue
                self.nested_modes(simpler, self.own_modes(simpler)[0])
            starts = [hazard.embed(simpler, mode.theta) for mode in self.optima[simpler.key][:1]]
            found = self.stage.modes(hazard, starts, known=found)
        self.optima[hazard.key] = self._finished(hazard, found)
        return self.optima[hazard.key]

    def _finished(self, hazard: TotalHazard, found: list[Point]) -> list[Point]:
        if found and found[0].value > self.best - MARGIN / 4:
            found = self.stage.finished(hazard, found)
            self.best = max(self.best, found[0].value)
            self._first_best = min(self._first_best, self.best)
        return found


def highest_maxima(stages: list[Stage], hazard: TotalHazard, crude_rate: float, start: Array | None) -> Maxima:
    found, sure, limit = list[Point](), False, hazard.limit()
    last_searched = [stages[0], *(s for s in stages if s.deaths < _MOST_DEATHS_TO_SEARCH)][-1]
    for sample, stage in pairwise([stages[0], *stages]):
        carried = [stage.guided(hazard, mode.theta, sample) if sure else mode.theta for mode in found[:_MOST_MODES]]
        found = stage.modes(hazard, carried, 0.5 if stage is not stages[-1] else 1e-2)
        # A sample's optimum may even be impossible for everyone, if it makes a spline's total hazard negative.
        if not found or (not sure and stage.deaths < _MOST_DEATHS_TO_SEARCH):
            lattice = _Lattice(stage, crude_rate)
            fresh, sure = lattice.own_modes(hazard)
            found = stage.modes(hazard, fresh, known=found) if found else fresh
            sure = sure and stage.is_regular(hazard, found)
            if not sure and stage is last_searched:
                lattice.exhaustive = stage.max_iterations >= _FEWEST_STEPS
                found = lattice.nested_modes(hazard, found, limit) if lattice.exhaustive else found
    if start is not None:
        found = stages[-1].modes(hazard, [start], known=found)
    in_limit = [mode.theta for mode in lattice.optima.get(limit and limit.key, [])[:1]]
    return Maxima(stages[-1].finished(hazard, found), in_limit, lattice.exhaustive)
