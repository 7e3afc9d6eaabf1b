"""Choose the weights λ of quadratic penalties, for any log-likelihood.

They maximise the Laplace approximate marginal likelihood, l(θ) − θ'Sθ/2 + log|S|₊/2 − log|I + S|/2. Each round takes
the log-likelihood as the quadratic that it is at θ, so that moving λ costs no pass. As in the Fellner-Schall method,
that leaves out how the information I changes with λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fasthaz._hazards.likelihood import Function
from fasthaz._hazards.parameters import Penalties, Point
from fasthaz._parts import Array, Mask

_MOST_ROUNDS, _MOST_STEPS = 40, 100
_LONGEST_MOVE = 3.0  # Of a log λ, in one round.
_SETTLED = 1e-3  # A gain in the marginal likelihood.
_REACH = 14.0  # How far a log λ may go from where its penalty equals the information.


class Smoothed(NamedTuple):
    point: Point  # Of the penalised log-likelihood, at its maximum.
    smoothing: Array  # λ.


def _with_penalty(point: Point, precision: Array) -> Point:
    pull = precision * point.theta
    value = point.value - 0.5 * float(pull @ point.theta)
    return Point(point.theta, value, point.score - pull, point.hessian - np.diag(precision))


def penalised(function: Function, precision: Array) -> Function:
    """Less θ'Sθ/2, where `precision` is the diagonal of S."""
    return lambda theta: _with_penalty(function(theta), precision)


def positive(information: Array) -> Array:
    """An excess hazard's likelihood is not concave. Directions that bend the wrong way are mirrored."""
    floor = 1e-10 * max(float(np.abs(information.diagonal()).max(initial=0.0)), 1e-3) * np.eye(len(information))
    if lapack.dpotrf(information + floor)[1]:
        sizes, directions = np.linalg.eigh(information)
        information = (directions * np.abs(sizes)) @ directions.T
    return np.asarray(information + floor)


def _inverse(matrix: Array) -> tuple[Array, float]:
    """And half the logarithm of the determinant. The matrix is positive definite."""
    root = lapack.dpotrf(matrix, clean=True)[0]
    upper = lapack.dpotri(root)[0]
    return upper + upper.T - np.diag(upper.diagonal()), float(np.log(root.diagonal()).sum())


@dataclass(frozen=True)
class _Problem:
    function: Function
    lower: Array
    upper: Array

    def free(self, point: Point) -> Mask:
        theta, score = point.theta, point.score
        return ~(((theta <= self.lower) & (score <= 0)) | ((theta >= self.upper) & (score >= 0)))

    def climb(self, point: Point, precision: Array, tolerance: float, steps: int = _MOST_STEPS) -> Point:
        """Newton's method, with each step halved until it gains. `point` and the result are without the penalty."""
        for _ in range(steps):
            here, step = _with_penalty(point, precision), np.zeros(len(precision))
            free = self.free(here)
            _, step[free], failed = lapack.dposv(-here.hessian[free][:, free], here.score[free])
            if failed or np.abs(step).max() > 5:
                bowl = positive(-point.hessian[free][:, free]) + np.diag(precision[free])
                step[free] = lapack.dposv(bowl, here.score[free])[1]
            if not 0.5 * step @ here.score > tolerance:
                break
            step /= max(np.abs(step).max() / 2, 1.0)
            for _ in range(20):
                trial = self.function(np.clip(point.theta + step, self.lower, self.upper))
                if trial.value - 0.5 * precision @ trial.theta**2 >= here.value:
                    break
                step /= 2
            else:
                break
            point = trial
        return point


class _Quadratic:
    """The marginal likelihood as a function of ρ = log λ, were the log-likelihood quadratic about one point."""

    def __init__(self, point: Point, penalties: Penalties, free: Mask) -> None:
        self.information, self.theta = positive(-point.hessian[free][:, free]), point.theta[free]
        self.score, self.chosen, self.fixed = point.score[free], penalties.chosen[:, free], penalties.fixed[free]

    def at(self, rho: Array) -> Point:
        each = np.exp(rho)[:, None] * self.chosen
        precision = self.fixed + each.sum(axis=0)
        covariance, half_log_determinant = _inverse(self.information + np.diag(precision))
        pull = self.score - precision * self.theta
        move, held = covariance @ pull, np.where(precision > 0, precision, 1.0)
        theta, shares = self.theta + move, each / held
        value = 0.5 * (pull @ move - precision @ self.theta**2 + np.log(held).sum()) - half_log_determinant
        score = 0.5 * (shares.sum(axis=1) - each @ (covariance.diagonal() + theta**2))
        hessian = each @ (covariance * (0.5 * covariance + np.outer(theta, theta))) @ each.T - 0.5 * shares @ shares.T
        return Point(rho, float(value), score, hessian + np.diag(score))

    def improved(self, rho: Array, low: Array, high: Array) -> tuple[Array, float]:
        """A few of Newton's steps within bounds, and their gain."""
        first = here = self.at(rho)
        for _ in range(4):
            free = ~(((here.theta <= low) & (here.score <= 0)) | ((here.theta >= high) & (here.score >= 0)))
            free &= np.abs(here.score) > 1e-4
            sizes, directions = np.linalg.eigh(-here.hessian[free][:, free])
            slopes, step = here.score[free] @ directions, np.zeros(len(rho))
            step[free] = directions @ (slopes / np.maximum(np.abs(sizes), np.abs(slopes) / 2 + 1e-12))
            if not step @ here.score > _SETTLED / 2:
                break
            for _ in range(6):
                if (trial := self.at(np.clip(here.theta + step, low, high))).value > here.value:
                    break
                step /= 3
            else:
                break
            here = trial
        return here.theta, here.value - first.value


def maximum_given(function: Function, precision: Array, start: Array, lower: Array, upper: Array) -> Point:
    """The maximum of the penalised log-likelihood, with the penalties held."""
    point = function(start)
    point = point if point.value == -np.inf else _Problem(function, lower, upper).climb(point, precision, 1e-7)
    return _with_penalty(point, precision)


def choose_penalties(
    function: Function,
    penalties: Penalties,
    start: Array,
    lower: Array,
    upper: Array,
    smoothing: Array | None = None,
    rounds: int = _MOST_ROUNDS,
) -> Smoothed:
    """θ and λ together, from `start` and perhaps a first `smoothing`. Parameters past the penalties' own have none."""
    problem, penalties, point = _Problem(function, lower, upper), penalties.widened(len(start)), function(start)
    if point.value == -np.inf:
        return Smoothed(point, np.ones(len(penalties.chosen)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(penalties.chosen > 0, np.abs(point.hessian.diagonal()) / penalties.chosen, 0.0)
    even = np.log(np.maximum(ratios.max(axis=1), 1e-3))
    low, high = np.minimum(even - _REACH, -3.0), even + _REACH
    rho = even - 2.0 if smoothing is None else np.clip(np.log(smoothing), low, high)
    point = problem.climb(point, penalties.precision(np.exp(rho)), 1.0, min(_MOST_STEPS, 3 * rounds))
    reach, last = np.full(len(rho), _LONGEST_MOVE), np.zeros(len(rho))
    for _ in range(min(rounds, _MOST_ROUNDS) if len(rho) else 0):
        quadratic = _Quadratic(point, penalties, (point.theta > lower) & (point.theta < upper))
        moved, gain = quadratic.improved(rho, np.maximum(rho - reach, low), np.minimum(rho + reach, high))
        # A weight that turns back may be circling, because I moves with it.
        reach = np.where((moved - rho) * last < 0, np.maximum(np.abs(last) / 2, reach / 4), reach)
        rho, last, before = moved, np.where(moved == rho, last, moved - rho), point
        point = problem.climb(point, penalties.precision(np.exp(rho)), _SETTLED / 10, 1 if gain > _SETTLED else 10)
        if gain < _SETTLED and point is before:
            break
    precision = penalties.precision(np.exp(rho))
    point = problem.climb(point, precision, 1e-7, min(_MOST_STEPS, 3 * rounds))
    return Smoothed(_with_penalty(point, precision), np.exp(rho))


class Spread(NamedTuple):
    """Each is 0 for a parameter on a bound."""

    covariance: Array  # (I + S)⁻¹.
    added: Array  # What the uncertainty of λ adds to it.
    edfs: Array  # The diagonal of (I + S)⁻¹·I, but 1 on a bound.


def spread_at(smoothed: Smoothed, penalties: Penalties, free: Mask) -> Spread:
    """Each λ in turn is averaged over its marginal likelihood. A derivative would miss those that ran to infinity."""
    point, penalties = smoothed.point, penalties.widened(len(free))
    precision, theta = penalties.precision(smoothed.smoothing)[free], point.theta[free]
    covariance = _inverse(positive(-point.hessian[free][:, free] - np.diag(precision)) + np.diag(precision))[0]
    added = np.zeros_like(covariance)
    for weight, penalty in zip(smoothed.smoothing, penalties.chosen[:, free], strict=True):
        at = np.flatnonzero(penalty)
        root = np.sqrt(weight * penalty[at])
        sizes, turn = np.linalg.eigh(covariance[np.ix_(at, at)] * np.outer(root, root))
        sizes, reach = np.clip(sizes, 0.0, 1 - 1e-12), covariance[:, at] * root @ turn
        pulls, shares = (root * theta[at]) @ turn, root**2 / precision[at]
        # λ is multiplied by each of these. The prior is flat in λ^(−1/2), up to a standard deviation of 1.
        logs = np.arange(min(-np.log(weight * penalty[at].min()), -2.0), 6.0, 0.25)
        change = np.expm1(logs)[:, None]
        shrunk = change / (1 + change * sizes)
        marginal = np.log1p(change * shares).sum(axis=1) - np.log1p(change * sizes).sum(axis=1) - shrunk @ pulls**2
        chances = np.exp(0.5 * (marginal - marginal.max() - logs))
        chances, moves = chances / chances.sum(), shrunk * pulls
        added += reach @ ((moves.T * chances) @ moves - np.diag(np.minimum(chances @ shrunk, 0.0))) @ reach.T
    result = Spread(np.zeros((len(free), len(free))), np.zeros((len(free), len(free))), np.ones(len(free)))
    result.covariance[np.ix_(free, free)], result.added[np.ix_(free, free)] = covariance, added
    result.edfs[free] = 1 - covariance.diagonal() * precision
    return result
