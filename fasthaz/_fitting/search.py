"""Search one sample for a likelihood's optima, and make sure that no nested model has a higher one.

A hazard lists its starting points, and the compiled search maximises from all of them. Unless that shows one clear
maximum, it goes on from further starting points and from the optimum of each nested model, found in the same way.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from fasthaz._fitting.samples import MARGIN, NEARLY_AS_HIGH, Sample
from fasthaz._hazards import operations
from fasthaz._hazards.correction import Correction
from fasthaz._hazards.family import Hazard
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

# Pairs of μ and b. A wide frailty has several maxima along b.
_FRAILTY_STARTS = ((1.5, 1.0), (5.0, 5.0), (8.0, 25.0), (10.0, 300.0))
_FEWEST_ITERATIONS = 10  # With fewer, no search can be trusted to find a nested model's optimum.
_CLOSE = 0.3  # A nested model whose log-likelihood is this near the best has its own nested models searched.
_MOST_NESTED = 25  # Models to search.
_MOST_NESTED_IN_DOUBT = 120  # And once one of them has led to a higher maximum.


class Found(NamedTuple):
    """What a search found. Every θ but the last field's belongs to the model that was searched."""

    optima: list[Point]  # The highest is first.
    is_clear: bool = True  # There is one regular maximum, so a larger sample need not be searched.
    is_exhaustive: bool = True  # False if nested models kept leading higher, and there were too many to try.
    nested_optima: Sequence[Array] = ()
    limit_optima: Sequence[Array] = ()  # Those of the limiting model.


def corrected_optima(sample: Sample, hazard: TotalHazard, uncorrected: Sequence[Point]) -> list[Point]:
    """Start each correction from the optimum of the one that it contains, so that it never ends below that."""
    correction = hazard.correction
    assert correction is not None
    constant = Correction("constant", hazard.columns, correction.chosen)
    starts = [np.append(optimum.theta, constant.start(1.0)) for optimum in uncorrected[:2]]
    optima = sample.optima(TotalHazard(hazard.excess, constant), starts)
    if not correction.frailty or not optima:
        return optima
    starts = [np.append(uncorrected[0].theta, correction.start(*guess)) for guess in _FRAILTY_STARTS]
    return sample.optima(hazard, [np.append(optima[0].theta, 0.0), *starts])


class _Shortfall:
    """How far below an optimum each nested model lies, by the quadratic approximation there."""

    def __init__(self, hazard: TotalHazard, optimum: Point) -> None:
        self._hazard = hazard
        self._theta = optimum.theta
        eigenvalues, directions = np.linalg.eigh(-optimum.hessian)
        self._root = directions * np.sqrt(np.maximum(eigenvalues, 0.0))

    def of(self, nested: TotalHazard) -> float:
        origin, *ends = (self._hazard.embed(nested, theta) for theta in np.eye(nested.size + 1, nested.size, -1))
        gap = (self._theta - origin) @ self._root
        moves = ((ends - origin) @ self._root).T
        return 0.5 * float(np.sum((gap - moves @ np.linalg.lstsq(moves, gap, rcond=None)[0]) ** 2))


class Search:
    """The search of one sample. It is also the `Pilot` from whose quick fits a family works out its starting points."""

    def __init__(self, sample: Sample, crude_rate: float) -> None:
        self.sample = sample
        self.crude_rate = crude_rate
        self._pilot_fits: dict[Hashable, list[Point]] = {}
        self._uncorrected: dict[Hashable, tuple[list[Point], bool]] = {}
        # The state of the search among nested models.
        self._optima: dict[Hashable, list[Point]] = {}
        self._best = -np.inf
        self._first_best = np.inf
        self._limit_key: Hashable = None
        self._is_exhaustive = True

    @property
    def most_enter_late(self) -> bool:
        return self.sample.most_enter_late

    def fit(self, hazard: Hazard, starts: Sequence[Array], tolerance: float) -> Point | None:
        """Nested models share most of their pilot fits, which are made once."""
        key = (hazard.key, tolerance, *(start.tobytes() for start in starts))
        if key not in self._pilot_fits:
            self._pilot_fits[key] = self.sample.optima(TotalHazard(hazard), starts, tolerance)
        return next(iter(self._pilot_fits[key]), None)

    def optima(self, hazard: Hazard) -> list[Point]:
        return self._from_own_starts(hazard)[0]

    def _from_own_starts(self, excess: Hazard, is_nested: bool = False) -> tuple[list[Point], bool]:
        """Return the optima without any correction, and whether the first starting points showed one clear maximum."""
        if excess.key not in self._uncorrected:
            hazard, starts = TotalHazard(excess), operations.starting_points(excess, self)
            # A nested model matters only if it may come near the best so far.
            to_beat = self._best - NEARLY_AS_HIGH if is_nested else -np.inf
            optima = self.sample.optima(hazard, starts.first, to_beat=to_beat)
            is_clear = len(optima) == 1 and optima[0].value > starts.clear_above
            if not is_clear and not (optima and optima[0].value < to_beat - MARGIN):
                further = starts.further(next(iter(optima), None))
                optima = self.sample.optima(hazard, further, known=optima, to_beat=to_beat)
                is_clear = len(optima) == 1 and optima[0].value > starts.clear_above
            self._uncorrected[excess.key] = optima, is_clear
        return self._uncorrected[excess.key]

    def own_optima(self, hazard: TotalHazard) -> tuple[list[Point], bool]:
        """Return the optima that a model's own starting points lead to, and whether they look clear."""
        # A correction may add much to the log-likelihood, so without it nothing shows a model to be behind.
        optima, is_clear = self._from_own_starts(hazard.excess, bool(self._optima) and hazard.correction is None)
        if hazard.correction is not None and optima:
            optima = corrected_optima(self.sample, hazard, optima)
        return optima, is_clear

    def run(self, hazard: TotalHazard, more_starts: Sequence[Array], with_nested: bool) -> Found:
        optima, is_clear = self.own_optima(hazard)
        optima = self.sample.optima(hazard, more_starts, known=optima)
        is_clear = is_clear and self.sample.is_regular(hazard, optima)
        if is_clear or not with_nested:
            return Found(optima, is_clear)
        if self.sample.max_iterations < _FEWEST_ITERATIONS:
            return Found(optima, is_clear, is_exhaustive=False)

        limit = hazard.limiting_model
        self._limit_key = None if limit is None else limit.key
        optima, nested_optima = self._from_nested_models(hazard, optima, limit)
        limit_optima = [optimum.theta for optimum in self._optima.get(self._limit_key, [])[:1]]
        return Found(optima, is_clear, self._is_exhaustive, nested_optima, limit_optima)

    def _from_nested_models(
        self, hazard: TotalHazard, optima: list[Point], limit: TotalHazard | None = None
    ) -> tuple[list[Point], list[Array]]:
        """Add the optima that those of the nested models lead to. Return them all, and those starting points."""
        is_top = not self._optima
        optima = self._optima[hazard.key] = self._converged(hazard, optima)
        # With a column far from 0 the likelihood is nothing like a quadratic, and the limiting model's maximum says
        # little about those of the models nested in it.
        has_far_column = hazard.columns.far.any()
        bounds_its_nested = bool(optima) and not (has_far_column and hazard.key == self._limit_key)
        if bounds_its_nested and optima[0].value < self._best - _CLOSE:
            return optima, []
        shortfall = _Shortfall(hazard, optima[0]) if bounds_its_nested and not has_far_column else None

        starts = []
        for nested in hazard.nested_models() + ([] if limit is None else [limit]):
            if nested.key not in self._optima:
                if shortfall is not None and optima[0].value - shortfall.of(nested) < self._best - MARGIN:
                    continue
                if not is_top and self._has_searched_enough():
                    continue
                self._from_nested_models(nested, self.own_optima(nested)[0])
            starts += [hazard.embed(nested, optimum.theta) for optimum in self._optima[nested.key][:1]]
        improved = self.sample.optima(hazard, starts, known=optima)
        if len(improved) != len(optima) or any(new is not old for new, old in zip(improved, optima, strict=True)):
            self._optima[hazard.key] = self._converged(hazard, improved)
        return self._optima[hazard.key], starts

    def _has_searched_enough(self) -> bool:
        is_in_doubt = self._best > self._first_best + 0.01
        has_enough = len(self._optima) > (_MOST_NESTED_IN_DOUBT if is_in_doubt else _MOST_NESTED)
        if has_enough and is_in_doubt:
            self._is_exhaustive = False
        return has_enough

    def _converged(self, hazard: TotalHazard, optima: list[Point]) -> list[Point]:
        """Follow a model's best optima to the end, if they may rival the best so far."""
        if optima and optima[0].value > self._best - MARGIN / 4:
            optima = self.sample.converged(hazard, optima, self._best - NEARLY_AS_HIGH)
            self._best = max(self._best, optima[0].value)
            self._first_best = min(self._first_best, self._best)
        return optima
