"""Search the roles of the variables, best first.

Every model is maximised within the widest one's likelihood, so one pass gives the exact score and Hessian for all the
coefficients that it lacks. Those predict each model one change away, which is then fitted only if it may matter.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fasthaz._errors import DataError
from fasthaz._fitting.highest import NoProperMaximum, Samples
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.optimiser import positive_definite
from fasthaz._fitting.search import Search
from fasthaz._fitting.subspace import Subspace
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.general.roles import ROLES, Roles, Subspaces
from fasthaz._hazards.parameters import Point
from fasthaz._hazards.total import TotalHazard
from fasthaz._parts import Array

WINDOW = 14.0  # A model this far behind in the criterion has under a thousandth of the best one's weight.
_ERROR_FACTOR = 2.0  # By how much a predicted gain or loss in log-likelihood is allowed to be wrong.
_ERROR_FACTOR_AT_THE_BEST = 8.0  # The same, for the changes to the best model so far.
_PATIENCE = 200  # Fits that find no better model, after which the search ends.
_TOLERANCE = 0.002
_MOST_FITS_OF_A_MODEL = 3
_SEARCHED_IN_FULL = 2  # The best few models get all the starting points that `fit` would use.
_MOST_ROUNDS, _ITERATIONS_A_ROUND = 8, 6


class Prediction(NamedTuple):
    """A model's optimum, by the quadratic approximation at that of a neighbouring model."""

    roles: Roles
    loglik: float
    theta: Array
    origin: Point


class RoleSearch:
    def __init__(
        self, frame: ModelFrame, space: Subspaces, penalty: float, max_iterations: int, advance: Callable[[int], None]
    ) -> None:
        """`penalty` is the criterion's, for each parameter."""
        self.space = space
        self.penalty = penalty
        self.points: dict[Roles, Point] = {}  # In the widest model's θ.
        self.criteria: dict[Roles, float] = {}
        self._advance = advance
        self._samples = Samples(frame, max_iterations)
        self._objective = self._samples.all_rows.objective(space.widest)
        self._best = np.inf
        self._predictions: dict[Roles, list[Prediction]] = {}
        self._queue: list[tuple[float, int, Prediction]] = []
        self._order = count()  # It breaks ties in the queue.
        self._times_fitted = Counter[Roles]()
        self._unexpanded: list[Roles] = []  # Fitted models whose neighbours have yet to be queued.
        self._searched_in_full: set[Roles] = set()

    def _criterion(self, roles: Roles, loglik: float) -> float:
        return self.penalty * self.space.size(roles) - 2 * loglik

    def ranked(self) -> list[Roles]:
        return sorted(self.criteria, key=self.criteria.__getitem__)

    def weights(self) -> dict[Roles, float]:
        """Return the weights of the fitted models, best first."""
        ranked = self.ranked()
        weights = np.exp(-0.5 * (np.array([self.criteria[roles] for roles in ranked]) - self._best))
        return dict(zip(ranked, (weights / weights.sum()).tolist(), strict=True))

    def _predict_neighbours(self, roles: Roles) -> Iterator[Prediction]:
        point, candidates = self.points[roles], self.space.candidates
        held = self._objective.on_bound(point)
        to_zero = np.where(held, 0.0, -point.theta)
        exact = -point.hessian
        mirrored = positive_definite(exact * np.outer(~held, ~held))
        for other in dict.fromkeys(one for k in range(len(roles)) for one in candidates.changes(roles, k)):
            if other == roles:
                continue
            basis = self.space.basis(other)
            basis = basis[basis @ held == 0]
            for information in (exact, mirrored):
                pull = basis @ (point.score - information @ to_zero)
                _, own_theta, failed = lapack.dposv(basis @ information @ basis.T, pull)
                if not failed:
                    break
            else:
                own_theta = -to_zero @ np.linalg.pinv(basis)
            step = to_zero + own_theta @ basis
            gain = float(step @ (point.score - 0.5 * information @ step))
            yield Prediction(other, point.value + gain, point.theta + step, point)

    def neighbours(self, roles: Roles) -> list[Prediction]:
        """Return predictions of the models one change away from a fitted one."""
        if roles not in self._predictions:
            self._predictions[roles] = list(self._predict_neighbours(roles))
        return self._predictions[roles]

    def _optimistic_bound(self, prediction: Prediction, error_factor: float) -> float:
        """Return the criterion that a model would have if its prediction erred in its favour."""
        gain = prediction.loglik - prediction.origin.value
        at_best = max(gain * min(error_factor, _ERROR_FACTOR), gain / error_factor)
        return self._criterion(prediction.roles, prediction.origin.value + at_best)

    def _needs_fit(self, prediction: Prediction) -> bool:
        """Whether the model is yet to be fitted, or may have a higher optimum than the one that was found."""
        if self._times_fitted[prediction.roles] >= _MOST_FITS_OF_A_MODEL:
            return False
        known = self.points.get(prediction.roles)
        if known is None:
            return True
        is_behind = self._criterion(prediction.roles, prediction.loglik) > self._best + WINDOW
        if prediction.loglik < known.value + 0.5 or is_behind:
            return False
        gap = prediction.theta - known.theta
        return bool(abs(gap @ known.hessian @ gap) > 9)

    def _maximum(self, prediction: Prediction) -> Point:
        model = Subspace(self._samples.all_rows, self.space.widest, self.space.basis(prediction.roles))
        start = model.at(prediction.theta)
        if start.value < min(prediction.loglik, prediction.origin.value) - 5:  # The quadratic overshot.
            start = max(start, model.at(prediction.origin.theta), key=lambda point: point.value)
        # Without a bar to clear, a hopeless model would crawl along a ridge for hundreds of passes.
        bar = (self.penalty * self.space.size(prediction.roles) - self._best - 2 * WINDOW) / 2
        for _ in range(_MOST_ROUNDS):
            before, start = start.value, model.maximum(start, _TOLERANCE, _ITERATIONS_A_ROUND)
            gain = start.value - before if start.value > before else 0.0
            if gain <= _TOLERANCE or start.value + 2 * gain < bar:
                break
        return start

    def _record(self, roles: Roles, point: Point) -> None:
        known = self.points[roles].value if roles in self.points else -np.inf
        if point.value > known + 5 * _TOLERANCE:
            self.points[roles] = point
            self.criteria[roles] = self._criterion(roles, point.value)
            self._best = min(self._best, self.criteria[roles])
            self._predictions.pop(roles, None)
            self._unexpanded.append(roles)

    def _fit(self, prediction: Prediction) -> None:
        self._times_fitted[prediction.roles] += 1
        self._advance(prediction.roles not in self.points)
        self._record(prediction.roles, self._maximum(prediction))

    def _seed(self, roles: Roles, search: Search) -> None:
        """Fit a model from the family's own starting points."""
        uncorrected = TotalHazard(self.space.hazard(roles).excess)
        for optimum in search.optima(uncorrected.excess)[:2]:
            theta = self.space.widest.embed(uncorrected, optimum.theta)
            self._fit(Prediction(roles, -np.inf, theta, replace(optimum, theta=theta)))

    def _search_in_full(self, roles: Roles) -> None:
        self._searched_in_full.add(roles)
        hazard, known = self.space.hazard(roles), self.points.get(roles)
        starts = [] if known is None else [self.space.narrowed(hazard, known.theta)]
        with suppress(NoProperMaximum):  # The final fit of this model meets that again, and deals with it.
            best = self._samples.highest_maximum(hazard, starts).optima[0]
            self._record(roles, self._objective.at(self.space.widest.embed(hazard, best.theta)))

    def _descend(self, roles: Roles) -> None:
        """Take the most promising change for as long as one helps, however far behind the best that stays."""
        while roles in self.points:
            hopeful = [
                prediction
                for prediction in self.neighbours(roles)
                if self._optimistic_bound(prediction, _ERROR_FACTOR) < self.criteria[roles]
            ]
            for prediction in sorted(hopeful, key=lambda one: self._optimistic_bound(one, 1.0)):
                if self._needs_fit(prediction):
                    self._fit(prediction)
                if self.criteria.get(prediction.roles, np.inf) < self.criteria[roles]:
                    roles = prediction.roles
                    break
            else:
                return

    def _widen(self, window: float) -> None:
        """Fit, best first, whatever may lie within `window` of the best."""
        best, fits_in_vain = np.inf, 0
        while True:
            for roles in self._unexpanded:
                error_factor = _ERROR_FACTOR
                if self.criteria[roles] < best:
                    best = self.criteria[roles]
                    fits_in_vain = 0
                    error_factor = _ERROR_FACTOR_AT_THE_BEST
                if self.criteria[roles] < best + 2 * window:
                    for prediction in filter(self._needs_fit, self.neighbours(roles)):
                        bound = self._optimistic_bound(prediction, error_factor)
                        heapq.heappush(self._queue, (bound, next(self._order), prediction))
            self._unexpanded = []
            is_out_of_patience = fits_in_vain >= _PATIENCE and window < np.inf
            if not self._queue or self._queue[0][0] > best + window or is_out_of_patience:
                return
            prediction = heapq.heappop(self._queue)[2]
            if self._needs_fit(prediction):
                self._fit(prediction)
                fits_in_vain += 1

    @one_blas_thread()
    def run(self, exhaustive: bool) -> None:
        search = Search(self._samples.guide(0), self._samples.frame.crude_rate)
        for seed in self.space.candidates.seeds():
            self._seed(seed, search)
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
        """Return, by variable and role, the mean over the fitted models of its weight given the other roles.

        That is the sum of the models' weights if all were fitted. If not, it still counts those one change away.
        """
        table = np.zeros((len(self.space.candidates.terms), len(ROLES)))
        for roles in self.ranked():
            if self.criteria[roles] >= self._best + 3 * WINDOW:
                break
            weight = np.exp(-0.5 * (self.criteria[roles] - self._best))
            for k, row in enumerate(table):
                others = [(*roles[:k], role, *roles[k + 1 :]) for role in ROLES]
                behind = np.array([self._known_or_predicted(other, roles) for other in others]) - self._best
                shares = np.exp(-0.5 * np.maximum(behind, 0.0))
                row += weight * shares / shares.sum()
        return np.asarray(table / table.sum(axis=1, keepdims=True))

    def _known_or_predicted(self, roles: Roles, neighbour: Roles) -> float:
        if roles in self.criteria:
            return self.criteria[roles]
        predicted = [one.loglik for one in self._predictions.get(neighbour, ()) if one.roles == roles]
        return self._criterion(roles, predicted[0]) if predicted and not self._times_fitted[roles] else np.inf
