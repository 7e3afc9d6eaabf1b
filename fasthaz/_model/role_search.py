"""Search the roles of the variables, best first.

Every model is climbed within the widest one's likelihood, so its last pass leaves the exact score and Hessian for all
the coefficients that it lacks. Those predict each model one change away, which is then fitted only if it may matter.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fasthaz._errors import DataError
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.search import highest_maxima
from fasthaz._fitting.stages import ladder
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.family import Family, Search
from fasthaz._hazards.general.roles import ROLES, Roles, Subspaces
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

WINDOW = 14.0  # A model this far behind in the criterion has under a thousandth of the best one's weight.
_DOUBT = 2.0  # The factor by which a predicted gain or loss in log-likelihood is allowed to be wrong,
_DOUBT_AT_THE_BEST = 8.0  # and that for the changes to the best model so far.
_PATIENCE = 200  # Fits that find no better model, after which the search ends.
_TOLERANCE = 0.002
_MOST_TRIES, _SEARCHED_IN_FULL = 3, 2
_MOST_ROUNDS, _STEPS_A_ROUND = 8, 6


class Guess(NamedTuple):
    roles: Roles
    loglik: float
    theta: Array
    origin: Point


def _convex(information: Array) -> Array:
    curvatures, directions = np.linalg.eigh(information)
    return np.asarray((directions * np.maximum(np.abs(curvatures), 1e-10 * curvatures.max())) @ directions.T)


class RoleSearch:
    def __init__(
        self, frame: ModelFrame, space: Subspaces, penalty: float, max_iterations: int, advance: Callable[[int], None]
    ) -> None:
        """`penalty` is the criterion's, for each parameter."""
        self.space, self.penalty, self._advance = space, penalty, advance
        self._stages, self._crude_rate = ladder(frame, max_iterations), frame.deaths / frame.years
        self._climber = self._stages[-1].climber(space.widest)
        self.points: dict[Roles, Point] = {}  # In the widest model's θ.
        self.criteria: dict[Roles, float] = {}
        self._guesses: dict[Roles, list[Guess]] = {}
        self._queue: list[tuple[float, int, Guess]] = []
        self._tries, self._order, self._best = Counter[Roles](), count(), np.inf
        self._unexpanded: list[Roles] = []
        self._searched_in_full: set[Roles] = set()

    def _criterion(self, roles: Roles, loglik: float) -> float:
        return self.penalty * self.space.size(roles) - 2 * loglik

    def ranked(self) -> list[Roles]:
        return sorted(self.criteria, key=self.criteria.__getitem__)

    def weights(self) -> dict[Roles, float]:
        """Of the fitted models, best first."""
        ranked = self.ranked()
        weights = np.exp(-0.5 * (np.array([self.criteria[roles] for roles in ranked]) - self._best))
        return dict(zip(ranked, (weights / weights.sum()).tolist(), strict=True))

    def _predictions(self, roles: Roles) -> Iterator[Guess]:
        point, candidates = self.points[roles], self.space.candidates
        held = self._climber.on_bound(point)
        exact, back = -point.hessian, np.where(held, 0.0, -point.theta)
        mirrored = _convex(exact * np.outer(~held, ~held))
        for other in dict.fromkeys(one for k in range(len(roles)) for one in candidates.changes(roles, k)):
            if other != roles:
                basis = self.space.basis(other)
                basis = basis[basis @ held == 0]
                for information in (exact, mirrored):
                    pull = basis @ (point.score - information @ back)
                    _, moves, failed = lapack.dposv(basis @ information @ basis.T, pull)
                    if not failed:
                        break
                step = back + (-back @ np.linalg.pinv(basis) if failed else moves) @ basis
                gain = float(step @ (point.score - 0.5 * information @ step))
                yield Guess(other, point.value + gain, point.theta + step, point)

    def guesses(self, roles: Roles) -> list[Guess]:
        """Of the models one change away from a fitted one."""
        if roles not in self._guesses:
            self._guesses[roles] = list(self._predictions(roles))
        return self._guesses[roles]

    def _hope(self, guess: Guess, doubt: float) -> float:
        gain = guess.loglik - guess.origin.value
        return self._criterion(guess.roles, guess.origin.value + max(gain * min(doubt, _DOUBT), gain / doubt))

    def _is_news(self, guess: Guess) -> bool:
        """Whether the model is yet to be fitted, or may have a higher mode than the one that was found."""
        if (known := self.points.get(guess.roles)) is None or self._tries[guess.roles] >= _MOST_TRIES:
            return self._tries[guess.roles] < _MOST_TRIES
        if guess.loglik < known.value + 0.5 or self._criterion(guess.roles, guess.loglik) > self._best + WINDOW:
            return False
        gap = guess.theta - known.theta
        return bool(abs(gap @ known.hessian @ gap) > 9)

    def _climb(self, guess: Guess) -> Point:
        basis, whole, seen = self.space.basis(guess.roles), self._climber, dict[bytes, Point]()
        first = basis.argmax(axis=1)

        def within(own: Array) -> Point:
            at = seen[own.tobytes()] = whole.function(own @ basis)
            with np.errstate(all="ignore"):  # The value is then −∞, and the rest is not read.
                return Point(own, at.value, basis @ at.score, basis @ at.hessian @ basis.T)

        bounds = {"lower": whole.lower[first], "upper": whole.upper[first]}
        metric, steps = basis @ whole.metric @ basis.T, min(whole.max_iterations, _STEPS_A_ROUND)
        climber = replace(whole, function=within, metric=metric, max_iterations=steps, **bounds)
        start = climber.at(guess.theta[first])
        if start.value < min(guess.loglik, guess.origin.value) - 5:  # The quadratic overshot.
            start = max(start, climber.at(basis @ guess.origin.theta / basis.sum(axis=1)), key=lambda at: at.value)
        # Without a bar to clear, a hopeless model would crawl along a ridge for hundreds of passes.
        bar = (self.penalty * len(basis) - self._best - 2 * WINDOW) / 2
        for _ in range(_MOST_ROUNDS):
            before, start = start.value, climber.climb(start, _TOLERANCE)
            if not start.value > before + _TOLERANCE or start.value + 2 * (start.value - before) < bar:
                break
        return seen[start.theta.tobytes()]

    def _record(self, roles: Roles, point: Point) -> None:
        known = self.points[roles].value if roles in self.points else -np.inf
        if point.value > known + 5 * _TOLERANCE:
            self.points[roles], self.criteria[roles] = point, self._criterion(roles, point.value)
            self._best = min(self._best, self.criteria[roles])
            self._guesses.pop(roles, None)
            self._unexpanded.append(roles)

    def _fit(self, guess: Guess) -> None:
        self._tries[guess.roles] += 1
        self._advance(guess.roles not in self.points)
        point = self._climb(guess)
        if point.value > -np.inf and not self._stages[-1].times.leap(self.space.widest, point.theta):
            self._record(guess.roles, point)

    def _seed(self, roles: Roles) -> None:
        """From the family's own starts, on a sample if the cohort is large."""

        def modes(excess: Family, starts: Iterable[Array], tolerance: float, known: Sequence[Point]) -> list[Point]:
            return stage.modes(TotalHazard(excess), starts, tolerance, known)

        stage, plain = self._stages[0], TotalHazard(self.space.hazard(roles).excess)
        for mode in plain.excess.search(Search(modes, self._crude_rate, stage.times.late_entry))[0][:2]:
            theta = self.space.widest.embed(plain, mode.theta)
            self._fit(Guess(roles, -np.inf, theta, replace(mode, theta=theta)))

    def _search_in_full(self, roles: Roles) -> None:
        """From all the starts that `fit` would use."""
        self._searched_in_full.add(roles)
        hazard, known = self.space.hazard(roles), self.points.get(roles)
        start = None if known is None else self.space.narrowed(hazard, known.theta)
        for mode in highest_maxima(self._stages, hazard, self._crude_rate, start).modes[:1]:
            self._record(roles, self._climber.at(self.space.widest.embed(hazard, mode.theta)))

    def _descend(self, roles: Roles) -> None:
        """Take the most promising change for as long as one helps, however far behind the best that stays."""
        while roles in self.points:
            hopeful = [guess for guess in self.guesses(roles) if self._hope(guess, _DOUBT) < self.criteria[roles]]
            for guess in sorted(hopeful, key=lambda guess: self._hope(guess, 1.0)):
                if self._is_news(guess):
                    self._fit(guess)
                if self.criteria.get(guess.roles, np.inf) < self.criteria[roles]:
                    roles = guess.roles
                    break
            else:
                return

    def _widen(self, window: float) -> None:
        """Fit, best first, whatever may lie within `window` of the best."""
        best, in_vain = np.inf, 0
        while True:
            for roles in self._unexpanded:
                doubt = _DOUBT
                if self.criteria[roles] < best:
                    best, in_vain, doubt = self.criteria[roles], 0, _DOUBT_AT_THE_BEST
                if self.criteria[roles] < best + 2 * window:
                    for guess in filter(self._is_news, self.guesses(roles)):
                        heapq.heappush(self._queue, (self._hope(guess, doubt), next(self._order), guess))
            self._unexpanded = []
            if not self._queue or self._queue[0][0] > best + window or (in_vain >= _PATIENCE and window < np.inf):
                return
            if self._is_news(guess := heapq.heappop(self._queue)[2]):
                self._fit(guess)
                in_vain += 1

    @one_blas_thread()
    def run(self, exhaustive: bool) -> None:
        for seed in self.space.candidates.seeds():
            self._seed(seed)
            self._descend(seed)
        if not self.points:
            raise DataError("The likelihood is not finite at any start. Look for extreme times or covariate values.")
        while self._unexpanded:
            self._unexpanded = list(dict.fromkeys([self.ranked()[0], *self._unexpanded]))
            self._widen(np.inf if exhaustive else WINDOW)
            for roles in self.ranked()[:_SEARCHED_IN_FULL]:
                if roles not in self._searched_in_full:
                    self._search_in_full(roles)

    def role_weights(self) -> Array:
        """By variable and role: the mean, over the fitted models, of its weight given the other variables' roles.

        That is the sum of the models' weights if all were fitted. If not, it still counts those one change away.
        """
        ranked, table = self.ranked(), np.zeros((len(self.space.candidates.terms), len(ROLES)))
        best = self.criteria[ranked[0]]
        for roles in (one for one in ranked if self.criteria[one] < best + 3 * WINDOW):
            for k, row in enumerate(table):
                others = [(*roles[:k], role, *roles[k + 1 :]) for role in ROLES]
                behind = np.array([self._known_or_guessed(other, roles) for other in others]) - best
                shares = np.exp(-0.5 * np.maximum(behind, 0.0))
                row += np.exp(-0.5 * (self.criteria[roles] - best)) * shares / shares.sum()
        return np.asarray(table / table.sum(axis=1, keepdims=True))

    def _known_or_guessed(self, roles: Roles, neighbour: Roles) -> float:
        if roles in self.criteria:
            return self.criteria[roles]
        guessed = [guess.loglik for guess in self._guesses.get(neighbour, ()) if guess.roles == roles]
        return self._criterion(roles, guessed[0]) if guessed and not self._tries[roles] else np.inf
