"""What any family can do from its hazard and cumulative hazard alone, in NumPy."""

from collections.abc import Callable

import numpy as np

from fasthaz._cohort.timeline import Timeline
from fasthaz._errors import warn
from fasthaz._hazards.parameters import Logarithm
from fasthaz._parts import Array, batches
from fasthaz_kernels.ranks.sweep import Progress, Sweep


def survival_sums(
    cumulative: Callable[[Array, Array, Array], Logarithm], thetas: Array, blocks: Array, log_times: Array, slopes: bool
) -> Array:
    data = blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)
    sums = np.zeros((2, len(thetas) + slopes * thetas.shape[1], len(log_times)))
    for rows in batches(np.flatnonzero(data[0])):
        weights, x = data[0, rows], np.vstack([np.ones(len(rows)), data[1:, rows]])
        sums[1] += weights.sum()
        for j, k in np.ndindex(len(thetas), len(log_times)):
            logs = cumulative(thetas[j], x, log_times[k : k + 1])
            alive = weights * np.exp(-logs.unlogged)
            sums[0, j, k] += alive.sum()
            if slopes:
                sums[0, 1:, k] -= np.where(alive > 0, logs.gradient() * (alive * logs.unlogged), 0.0).sum(axis=1)
    return sums


def ranks(hazard: Callable[[Array], Logarithm], sweep: Sweep, timeline: Timeline, progress: Progress) -> Array:
    """Every pattern's hazard at every time of death, from the last to the first."""
    result, live, done = np.zeros(len(sweep.dying)), np.zeros(sweep.patterns), len(sweep.pattern)
    for deaths in np.split(np.arange(len(result)), timeline.firsts[1:])[::-1]:
        since, scores = sweep.since[deaths[0]], hazard(np.log(timeline.times[deaths[:1]])).unlogged
        np.add.at(live, sweep.pattern[since:done], sweep.weight[since:done])
        result[deaths], done = np.sign(scores[sweep.dying[deaths], None] - scores) @ live, since
        progress(len(deaths))
    return result


def first_crossing(gap: Callable[[Array], Array], horizon: float) -> Array:
    """The first time at which each row's `gap(log time)` reaches 0. It may fall, so a grid comes before bisection."""
    grid = np.concatenate([[-700.0], np.linspace(-12, 0, 97) + np.log(min(horizon, 1e4))])
    earlier, falls = gap(grid[1:2]), False
    first = np.full(len(earlier), len(grid))
    for k in range(1, len(grid)):
        now = gap(grid[k : k + 1])
        first = np.where(now >= 0, np.minimum(first, k), first)
        falls, earlier = falls or bool((now < earlier).any()), now
    if falls:
        warn(
            "Where the model's excess hazard is negative it cannot be simulated. "
            "No deaths occur until it has made up the loss."
        )
    low, high = grid[first - 1], np.append(grid, 700.0 if horizon >= 1e4 else grid[-1])[first]
    for _ in range(55):
        middle = (low + high) / 2
        reached = gap(middle) >= 0
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(first == len(grid), np.inf, np.exp(high)) if horizon < 1e4 else np.exp(high)
