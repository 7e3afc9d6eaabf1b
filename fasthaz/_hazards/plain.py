"""What any family can do from its hazard and cumulative hazard alone, in NumPy."""

from collections.abc import Callable

import numpy as np

from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import warn
from fasthaz._hazards.parameters import Logarithm
from fasthaz._notes import Note
from fasthaz._parts import Array, batches
from fasthaz_kernels.ranks.sweep import Progress, Sweep

_LONGEST_HORIZON = 1e4  # Years.
_LARGEST_LOG_TIME = 700.0


def survival_sums(
    cumulative: Callable[[Array, Array, Array], Logarithm],
    thetas: Array,
    blocks: Array,
    log_times: Array,
    gradient: bool,
) -> Array:
    """Return the sums that `operations.survival_sums` describes."""
    data = blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)
    gradient_rows = thetas.shape[1] if gradient else 0
    sums = np.zeros((2, len(thetas) + gradient_rows, len(log_times)))
    for rows in batches(np.flatnonzero(data[0])):
        weights = data[0, rows]
        x = np.vstack([np.ones(len(rows)), data[1:, rows]])
        sums[1] += weights.sum()
        for j, k in np.ndindex(len(thetas), len(log_times)):
            logs = cumulative(thetas[j], x, log_times[k : k + 1])
            alive = weights * np.exp(-logs.unlogged)
            sums[0, j, k] += alive.sum()
            if gradient:
                sums[0, 1:, k] -= np.where(alive > 0, logs.gradient() * (alive * logs.unlogged), 0.0).sum(axis=1)
    return sums


def ranks(hazard: Callable[[Array], Logarithm], sweep: Sweep, timeline: Timeline, progress: Progress) -> Array:
    """Rank each death by every pattern's hazard at its time, going from the last time of death to the first."""
    result = np.zeros(len(sweep.dying))
    at_risk = np.zeros(sweep.patterns)
    counted_from = len(sweep.pattern)
    for deaths in np.split(np.arange(len(result)), timeline.firsts[1:])[::-1]:
        since = sweep.since[deaths[0]]
        np.add.at(at_risk, sweep.pattern[since:counted_from], sweep.weight[since:counted_from])
        counted_from = since
        hazards = hazard(np.log(timeline.times[deaths[:1]])).unlogged
        result[deaths] = np.sign(hazards[sweep.dying[deaths], None] - hazards) @ at_risk
        progress(len(deaths))
    return result


def first_crossing(gap: Callable[[Array], Array], horizon: float) -> Array:
    """Return the first time at which each row's `gap(log time)` reaches 0.

    A gap may fall as well as rise, so a grid finds the first crossing, and bisection then refines it.
    """
    grid = np.concatenate([[-_LARGEST_LOG_TIME], np.linspace(-12, 0, 97) + np.log(min(horizon, _LONGEST_HORIZON))])
    earlier = gap(grid[1:2])
    ever_falls = False
    first = np.full(len(earlier), len(grid))
    for k in range(1, len(grid)):
        now = gap(grid[k : k + 1])
        first = np.where(now >= 0, np.minimum(first, k), first)
        ever_falls |= bool((now < earlier).any())
        earlier = now
    if ever_falls:
        warn(
            Note(
                "negative-hazard-simulated",
                "Where the model's excess hazard is negative it cannot be simulated. "
                "No deaths occur until it has made up the loss.",
            )
        )

    has_horizon = horizon < _LONGEST_HORIZON
    low = grid[first - 1]
    high = np.append(grid, grid[-1] if has_horizon else _LARGEST_LOG_TIME)[first]
    for _ in range(55):
        middle = (low + high) / 2
        reached = gap(middle) >= 0
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return np.where(first == len(grid), np.inf, np.exp(high)) if has_horizon else np.exp(high)
