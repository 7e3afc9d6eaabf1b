"""Choose the smoothing parameters λ of quadratic penalties, for any log-likelihood.

They maximise the Laplace approximate marginal likelihood, l(θ) − θ'Sθ/2 + log|S|₊/2 − log|I + S|/2. This is an outer
loop around the optimiser. Each round takes the log-likelihood to be the quadratic that it is at θ, so that moving λ
costs no pass. As in the Fellner-Schall method, that leaves out how the information I changes with λ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fasthaz._fitting.optimiser import Objective, positive_definite
from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Penalties, Point
from fasthaz._parts import Array, Mask

_MOST_ROUNDS = 40
_MOST_ITERATIONS = 100  # For θ, at one value of λ.
_LONGEST_MOVE = 3.0  # Of a log λ, in one round.
_SETTLED = 1e-3  # A gain in the marginal likelihood.
_RANGE = 14.0  # How far a log λ may go from where its penalty equals the information.


class Smoothed(NamedTuple):
    point: Point  # Of the penalised log-likelihood, at its maximum.
    smoothing: Array  # λ.


def _with_penalty(point: Point, precision: Array) -> Point:
    pull = precision * point.theta
    value = point.value - 0.5 * float(pull @ point.theta)
    return Point(point.theta, value, point.score - pull, point.hessian - np.diag(precision))


def penalised(function: Function, precision: Array) -> Function:
    """Return the log-likelihood less θ'Sθ/2, where `precision` is the diagonal of S."""
    return lambda theta: _with_penalty(function(theta), precision)


def positive(information: Array) -> Array:
    """Return an information matrix that can be inverted, though an excess hazard's likelihood is not concave."""
    floor = 1e-10 * max(float(np.abs(information.diagonal()).max(initial=0.0)), 1e-3)
    return positive_definite(information + floor * np.eye(len(information)))


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Invert a positive-definite matrix. Return the inverse and half its log determinant."""
    root = lapack.dpotrf(matrix, clean=True)[0]
    upper = lapack.dpotri(root)[0]
    return upper + upper.T - np.diag(upper.diagonal()), float(np.log(root.diagonal()).sum())


class _PenalisedProblem(NamedTuple):
    function: Function
    lower: Array
    upper: Array

    def objective(self, point: Point, precision: Array, steps: int) -> Objective:
        """The metric is the size of the information at `point`, so that the first trust region is a few units of θ."""
        scale = max(float(np.abs(point.hessian.diagonal()).max()), 1.0)
        metric = np.diag(0.02 + precision / scale)
        return Objective(penalised(self.function, precision), metric, scale, self.lower, self.upper, steps)

    def maximum(self, point: Point, precision: Array, tolerance: float, steps: int = _MOST_ITERATIONS) -> Point:
        """Maximise the penalised log-likelihood. Both `point` and the result are without the penalty."""
        start = _with_penalty(point, precision)
        end = self.objective(point, precision, steps).maximum(start, tolerance)
        return point if end is start else _with_penalty(end, -precision)

    def updated(self, point: Point, precision: Array, tolerance: float) -> Point:
        """Follow a small change of λ by one Newton step, which nearly always gains, or else by the optimiser."""
        objective, start = self.objective(point, precision, 1), _with_penalty(point, precision)
        step, gain = objective.newton(start, ~objective.on_bound(start) | objective.pulled_inward(start))
        if gain < tolerance:
            return point
        if gain < np.inf and np.abs(step).max() < 2:
            trial = self.function(np.clip(point.theta + step, self.lower, self.upper))
            if trial.value - 0.5 * precision @ trial.theta**2 >= start.value:
                return trial
        return self.maximum(point, precision, max(tolerance, 0.1), 10)


class _MarginalLikelihood:
    """The marginal likelihood as a function of ρ = log λ, were the log-likelihood quadratic about one point."""

    def __init__(self, point: Point, penalties: Penalties, free: Mask) -> None:
        self.information = positive(-point.hessian[free][:, free])
        self.theta = point.theta[free]
        self.score = point.score[free]
        self.chosen = penalties.chosen[:, free]
        self.fixed = penalties.fixed[free]

    def at(self, rho: Array) -> Point:
        each = np.exp(rho)[:, None] * self.chosen
        precision = self.fixed + each.sum(axis=0)
        covariance, half_log_determinant = _inverse(self.information + np.diag(precision))
        pull = self.score - precision * self.theta
        move = covariance @ pull
        theta = self.theta + move
        nonzero_precision = np.where(precision > 0, precision, 1.0)
        shares = each / nonzero_precision
        value = 0.5 * (pull @ move - precision @ self.theta**2 + np.log(nonzero_precision).sum()) - half_log_determinant
        score = 0.5 * (shares.sum(axis=1) - each @ (covariance.diagonal() + theta**2))
        hessian = each @ (covariance * (0.5 * covariance + np.outer(theta, theta))) @ each.T - 0.5 * shares @ shares.T
        return Point(rho, float(value), score, hessian + np.diag(score))

    def improved(self, rho: Array, low: Array, high: Array) -> tuple[Array, float]:
        """Return a better ρ within bounds, and its gain.

        Many a λ is heading for infinity, where the marginal likelihood is flat. So each direction's Newton step is
        capped apart, which one trust region for them all could not do.
        """
        first = here = self.at(rho)
        for _ in range(4):
            is_held = ((here.theta <= low) & (here.score <= 0)) | ((here.theta >= high) & (here.score >= 0))
            free = ~is_held & (np.abs(here.score) > 1e-4)
            curvatures, directions = np.linalg.eigh(-here.hessian[free][:, free])
            slopes = here.score[free] @ directions
            step = np.zeros(len(rho))
            step[free] = directions @ (slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / 2 + 1e-12))
            if not step @ here.score > _SETTLED / 2:
                break
            trials = (self.at(np.clip(here.theta + step / 3**k, low, high)) for k in range(6))
            better = next((trial for trial in trials if trial.value > here.value), None)
            if better is None:
                break
            here = better
        return here.theta, here.value - first.value


def maximum_given(function: Function, precision: Array, start: Array, lower: Array, upper: Array) -> Point:
    """Return the maximum of the penalised log-likelihood, with the penalties held."""
    point = function(start)
    if point.value > -np.inf:
        point = _PenalisedProblem(function, lower, upper).maximum(point, precision, 1e-7)
    return _with_penalty(point, precision)


def _range_of_log_smoothing(point: Point, penalties: Penalties) -> tuple[Array, Array, Array]:
    """Return the least and the greatest log λ, and the one at which each penalty is about equal to the information."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(penalties.chosen > 0, np.abs(point.hessian.diagonal()) / penalties.chosen, 0.0)
    even = np.log(np.maximum(ratios.max(axis=1), 1e-3))
    high = np.minimum(even + _RANGE, np.log(penalties.largest))
    return np.minimum(np.minimum(even - _RANGE, -3.0), high - 3), high, even


def choose_penalties(
    function: Function,
    penalties: Penalties,
    start: Array,
    lower: Array,
    upper: Array,
    smoothing: Array | None = None,
    rounds: int = _MOST_ROUNDS,
) -> Smoothed:
    """Find θ and λ together, from `start` and perhaps a first `smoothing`. Parameters past the penalties' have none."""
    problem, penalties = _PenalisedProblem(function, lower, upper), penalties.widened(len(start))
    point = function(start)
    if point.value == -np.inf:
        return Smoothed(point, np.ones(len(penalties.chosen)))
    low, high, even = _range_of_log_smoothing(point, penalties)
    rho = np.clip(even - 2.0 if smoothing is None else np.log(smoothing), low, high)
    most_iterations = min(_MOST_ITERATIONS, 3 * rounds)
    point = problem.maximum(point, penalties.precision(np.exp(rho)), 1.0, most_iterations)

    longest_move, last_move = np.full(len(rho), _LONGEST_MOVE), np.zeros(len(rho))
    for _ in range(min(rounds, _MOST_ROUNDS) if len(rho) else 0):
        marginal = _MarginalLikelihood(point, penalties, (point.theta > lower) & (point.theta < upper))
        moved, gain = marginal.improved(rho, np.maximum(rho - longest_move, low), np.minimum(rho + longest_move, high))
        # A λ that turns back may be circling, because I moves with it.
        turns_back = (moved - rho) * last_move < 0
        longest_move = np.where(turns_back, np.maximum(np.abs(last_move) / 2, longest_move / 4), longest_move)
        last_move = np.where(moved == rho, last_move, moved - rho)
        rho = moved

        before, precision = point, penalties.precision(np.exp(rho))
        point = problem.updated(point, precision, _SETTLED / 10)
        if gain < _SETTLED:
            point = problem.maximum(point, precision, _SETTLED / 10, 10)
            if point is before:
                break
    precision = penalties.precision(np.exp(rho))
    point = problem.maximum(point, precision, 1e-7, most_iterations)
    return Smoothed(_with_penalty(point, precision), np.exp(rho))


class Uncertainty(NamedTuple):
    """Both matrices are 0 for a parameter on a bound."""

    covariance: Array  # (I + S)⁻¹.
    added: Array  # What the uncertainty of λ adds to it.
    edfs: Array  # The diagonal of (I + S)⁻¹·I, but 1 on a bound.


def _added_by_one_penalty(
    covariance: Array, theta: Array, precision: Array, penalty: Array, largest_multiple: float
) -> Array:
    """Average the posterior of θ over multiples of one penalty, weighted by their marginal likelihood."""
    at = np.flatnonzero(penalty)
    root = np.sqrt(penalty[at])
    # In these directions the penalty is a share of the whole precision, and a multiple of it acts on each alone.
    shrunk_shares, rotation = np.linalg.eigh(covariance[np.ix_(at, at)] * np.outer(root, root))
    shrunk_shares = np.clip(shrunk_shares, 0.0, 1 - 1e-12)
    directions = covariance[:, at] * root @ rotation
    pulls = (root * theta[at]) @ rotation
    shares_of_precision = penalty[at] / precision[at]

    # The prior is flat in λ^(−1/2), up to a standard deviation of 1.
    log_multiples = np.arange(min(-np.log(penalty[at].min()), -2.0), 6.0, 0.25)
    log_multiples = log_multiples[log_multiples <= np.log(largest_multiple) + 1e-9]
    changes = np.expm1(log_multiples)[:, None]
    responses = changes / (1 + changes * shrunk_shares)
    log_determinants = np.log1p(changes * shares_of_precision) - np.log1p(changes * shrunk_shares)
    twice_log_marginal = log_determinants.sum(axis=1) - responses @ pulls**2
    chances = np.exp(0.5 * (twice_log_marginal - twice_log_marginal.max() - log_multiples))
    chances /= chances.sum()

    moves = responses * pulls
    between = (moves.T * chances) @ moves
    within = -np.diag(np.minimum(chances @ responses, 0.0))
    return np.asarray(directions @ (between + within) @ directions.T)


def uncertainty_at(smoothed: Smoothed, penalties: Penalties, free: Mask) -> Uncertainty:
    """Each λ in turn is averaged over its marginal likelihood. A derivative would miss those that ran to infinity."""
    point, penalties, size = smoothed.point, penalties.widened(len(free)), len(free)
    precision = penalties.precision(smoothed.smoothing)[free]
    information = positive(-point.hessian[free][:, free] - np.diag(precision))
    covariance = _inverse(information + np.diag(precision))[0]
    added = np.zeros_like(covariance)
    largest_multiples = penalties.largest / smoothed.smoothing
    for weight, penalty, most in zip(smoothed.smoothing, penalties.chosen[:, free], largest_multiples, strict=True):
        added += _added_by_one_penalty(covariance, point.theta[free], precision, weight * penalty, most)

    result = Uncertainty(np.zeros((size, size)), np.zeros((size, size)), np.ones(size))
    result.covariance[np.ix_(free, free)] = covariance
    result.added[np.ix_(free, free)] = added
    result.edfs[free] = 1 - covariance.diagonal() * precision
    return result
