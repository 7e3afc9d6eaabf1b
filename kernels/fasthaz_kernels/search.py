"""The compiled search: maximise a likelihood from many starting points at once, by a trust-region method.

Each thread takes one starting point at a time. A search depends only on its start and on the optima that were known
beforehand, so the number of threads changes no result.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fasthaz_kernels.coordinates import CoefficientMap, MapArgument, chained, linearised
from fasthaz_kernels.jit import OutBlocks, OutIndex, OutMatrix, OutVector, inline, kernel, pasted, subroutine
from fasthaz_kernels.passes import Plan, PlanArgument, add_blocks, new_workspace
from fasthaz_kernels.products import flush
from fasthaz_kernels.threads import claim
from fasthaz_kernels.trust_region import damped_step, newton_step, quadratic_form

# The rows of a matrix that holds one point. TARGET is where Newton's step from it would land, and VALUE has the
# log-likelihood in its first column.
THETA, TARGET, SCORE, VALUE, HESSIAN = range(5)
FIRST_RADIUS, LARGEST_RADIUS = 0.5, 30.0  # Of the trust region, for each death in the metric.


class Data(NamedTuple):
    """The patients in blocks. Delayed entry is a set of rows censored at entry, whose likelihood is subtracted."""

    exits: OutBlocks
    rounded_deaths: OutBlocks
    entries: OutBlocks
    constant: float  # What the formulas leave out of the log-likelihood.
    largest_entry_hazard: float  # Past it, H_E(exit) − H_E(entry) is rounding noise, which makes false maxima.


class Settings(NamedTuple):
    metric: OutMatrix  # A rough information, in which steps are measured.
    deaths: float
    ridge: OutVector  # The diagonal of a quadratic penalty.
    lower: OutVector
    upper: OutVector
    tolerance: float  # The gain in log-likelihood that may be left.
    max_iterations: int
    to_beat: float = -math.inf  # A search that has all but stopped below this log-likelihood is given up.


_BLOCKS, _VECTOR = types.float64[:, :, ::1], types.float64[::1]
DataArgument = Annotated[Data, types.NamedTuple((_BLOCKS, _BLOCKS, _BLOCKS, types.float64, types.float64), Data)]
SettingsArgument = Annotated[
    Settings,
    types.NamedTuple(
        (types.float64[:, ::1], types.float64, _VECTOR, _VECTOR, _VECTOR, types.float64, types.int64, types.float64),
        Settings,
    ),
]


class _Problem(NamedTuple):
    baseline: int
    mapping: CoefficientMap
    data: Data
    exact: Plan
    rounded: Plan
    settings: Settings


@subroutine
def _add_pass(
    plan: Plan, baseline: int, data: OutBlocks, coefficients: OutVector, sign: float, sums: OutVector
) -> float:
    """Add the log-likelihood of some rows and its derivatives to `sums`, with a sign. Return that log-likelihood."""
    if not len(data):
        return 0.0
    workspace = new_workspace(plan, data)
    add_blocks(plan, baseline, data, (0, len(data)), coefficients, workspace, data[:0])
    totals = np.zeros(len(plan.thirds))
    flush(workspace[1], len(totals), totals, 0)
    for k in range(len(sums)):
        sums[k] += sign * totals[plan.slots[k]]
    return float(totals[plan.slots[0]])


@subroutine
def _evaluate(problem: _Problem, point: OutMatrix) -> float:
    """Fill in a point from its θ, and return its log-likelihood: −∞ where that cannot be trusted."""
    baseline, mapping, data, exact, rounded, settings = problem
    theta = point[THETA]
    at = linearised(baseline, mapping, theta)
    count = len(at.coefficients)
    sums = np.zeros(1 + count + count * count)
    _add_pass(exact, baseline, data.exits, at.coefficients, 1.0, sums)
    _add_pass(rounded, baseline, data.rounded_deaths, at.coefficients, 1.0, sums)
    subtracted = _add_pass(exact, baseline, data.entries, at.coefficients, -1.0, sums)
    score, hessian = chained(mapping, at, sums[1 : 1 + count], sums[1 + count :])

    value = sums[0] + data.constant
    magnitude = abs(value)
    for p in range(len(theta)):
        value -= 0.5 * settings.ridge[p] * theta[p] * theta[p]
        point[SCORE, p] = score[p] - settings.ridge[p] * theta[p]
        hessian[p, p] -= settings.ridge[p]
        for q in range(len(theta)):
            point[HESSIAN + p, q] = hessian[p, q]
            magnitude += abs(hessian[p, q])
    is_sound = magnitude < 1e100 and abs(subtracted) < data.largest_entry_hazard
    point[VALUE, 0] = value if is_sound else -math.inf
    return float(point[VALUE, 0])


@inline
def _hold_if_leaving(theta: OutVector, direction: OutVector, settings: Settings, free: OutVector) -> bool:
    """Hold each parameter that `direction` would take through its bound. Return whether there was any."""
    changed = False
    for p in range(len(theta)):
        is_leaving = theta[p] <= settings.lower[p] if direction[p] < 0.0 else theta[p] >= settings.upper[p]
        if free[p] and is_leaving:
            free[p] = 0.0
            changed = True
    return changed


@inline
def _has_stalled(history: OutVector, iteration: int, gain: float, settings: Settings) -> bool:
    """Whether the latest steps have gained too little, in themselves or for the distance to make up."""
    behind = settings.to_beat - history[iteration]
    if iteration >= 4 and behind > 4.0 * (history[iteration] - history[iteration - 4]) + 1.0:
        return True
    if iteration >= 24 and history[iteration] - history[iteration - 24] < max(settings.tolerance, 1e-3, behind / 4):
        return True
    return bool(behind > 100.0 and gain < 1.0)


@inline
def _nears_known_optimum(point: OutMatrix, known: OutBlocks, gap: OutVector) -> bool:
    """Whether Newton's step would land within a standard error of a higher optimum."""
    for k in range(len(known)):
        for p in range(len(gap)):
            gap[p] = point[TARGET, p] - known[k, THETA, p]
        if known[k, VALUE, 0] >= point[VALUE, 0] and -1.0 < quadratic_form(known[k, HESSIAN:], gap) <= 0.0:
            return True
    return False


@inline
def _move(point: OutMatrix, step: OutVector, settings: Settings, trial: OutMatrix) -> float:
    """Take the step, shortened to end at the first bound that it meets. Return the gain that is predicted for it."""
    fraction = 1.0
    for p in range(len(step)):
        if step[p]:
            bound = settings.lower[p] if step[p] < 0.0 else settings.upper[p]
            fraction = min(fraction, (bound - point[THETA, p]) / step[p] * (1 + 1e-9))
    linear_gain = 0.0
    for p in range(len(step)):
        step[p] *= fraction
        linear_gain += point[SCORE, p] * step[p]
        trial[THETA, p] = min(max(point[THETA, p] + step[p], settings.lower[p]), settings.upper[p])
    return linear_gain + 0.5 * quadratic_form(point[HESSIAN:], step)


@pasted
def _maximise(problem: _Problem, known: OutBlocks, point: OutMatrix) -> None:
    """Move `point` from its start to the nearest maximum."""
    settings, size = problem.settings, point.shape[1]
    theta, score, hessian, metric = point[THETA], point[SCORE], point[HESSIAN:], settings.metric
    trial, factor = np.zeros(point.shape), np.zeros((size, size))
    free, step, gap = np.zeros(size), np.zeros(size), np.zeros(size)
    history = np.zeros(settings.max_iterations + 1)
    radius = FIRST_RADIUS * math.sqrt(settings.deaths)
    if _evaluate(problem, point) == -math.inf:
        return

    for iteration in range(len(history)):
        value = history[iteration] = point[VALUE, 0]
        for p in range(size):
            free[p] = 1.0
        _hold_if_leaving(theta, score, settings, free)
        gain = newton_step(hessian, score, metric, free, factor, step)
        for p in range(size):
            point[TARGET, p] = theta[p] + step[p] if gain < math.inf else theta[p]

        if gain < settings.tolerance or iteration == settings.max_iterations:
            return
        if _has_stalled(history, iteration, gain, settings):
            return
        if gain < math.inf and _nears_known_optimum(point, known, gap):
            return

        while True:
            if gain == math.inf or quadratic_form(metric, step) > radius * radius:
                damped_step(hessian, score, metric, free, radius, factor, step)
            if not _hold_if_leaving(theta, step, settings, free):
                break
            gain = newton_step(hessian, score, metric, free, factor, step)
        predicted = _move(point, step, settings, trial)
        if not predicted > 0.0:
            return
        actual = _evaluate(problem, trial) - value

        length = math.sqrt(quadratic_form(metric, step))
        if not actual > 0.25 * predicted:
            radius = 0.25 * length
        elif actual > 0.75 * predicted:
            radius = min(max(radius, 2.0 * length), LARGEST_RADIUS * math.sqrt(settings.deaths))
        if actual > 0.0:
            for row in range(len(point)):
                for p in range(size):
                    point[row, p] = trial[row, p]


@kernel
def search(
    counter: OutIndex,
    baseline: int,
    mapping: MapArgument,
    data: DataArgument,
    exact: PlanArgument,
    rounded: PlanArgument,
    settings: SettingsArgument,
    known: OutBlocks,
    points: OutBlocks,
) -> None:
    """Move each of `points`, which holds only its θ at first, to the nearest maximum."""
    problem = _Problem(baseline, mapping, data, exact, rounded, settings)
    while True:
        k = claim(counter)
        if k >= len(points):
            return
        _maximise(problem, known, points[k])
