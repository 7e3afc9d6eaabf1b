"""Average a model's net survival over many small cells at once, with standard errors by the delta method.

`Model.net_survival` gives the same figures, but it visits one group at a time, and a table can have many thousands.
"""

from typing import NamedTuple

import numpy as np

from fasthaz._fitting.estimate import Estimate
from fasthaz._parts import Array, Positions


class Members(NamedTuple):
    """The rows over which some cells are averaged, in order of their slots. Every slot has at least one."""

    x: Array  # The model's columns.
    slots: Positions  # Counted from 0.
    weights: Array


class _CumulativeHazard:
    """Each row's cumulative excess hazard at one time."""

    def __init__(self, estimate: Estimate, x: Array, time: float) -> None:
        self._logs = estimate.excess.cumulative(estimate.excess_theta, x, np.log([time])) if time > 0 else None
        self.value = np.zeros(x.shape[1]) if self._logs is None else np.exp(self._logs.value)

    def summed_gradient(self, factors: Array, first_rows: Positions) -> Array | float:
        """Sum factor·∇H over the rows of each cell."""
        if self._logs is None:
            return 0.0
        gradient = self._logs.gradient()
        gradient *= factors * self.value
        return np.asarray(np.add.reduceat(gradient, first_rows, axis=1))


def mean_survival(
    estimate: Estimate, members: Members, age_weights: Array, times: Array, start: float
) -> tuple[Array, Array]:
    """Return the standardised survival from `start` to each time, and its standard error, by cell and time."""
    x, slots, weights = members
    bands = len(age_weights)
    first_rows = np.flatnonzero(np.diff(slots // bands, prepend=-1))
    # Under delayed entry the model says nothing of the time before the first patient entered.
    at_origin = _CumulativeHazard(estimate, x, estimate.unseen_until if start else 0.0)
    at_start = _CumulativeHazard(estimate, x, start)
    alive_at_start = weights * np.exp(at_origin.value - at_start.value)
    slot_sizes = np.bincount(slots, alive_at_start)
    shares = age_weights[slots % bands] / slot_sizes[slots]
    covariance = estimate.covariance[: estimate.excess.size, : estimate.excess.size]

    values = np.empty((len(first_rows), len(times)))
    errors = np.empty_like(values)
    for k, time in enumerate(times):
        at_time = _CumulativeHazard(estimate, x, time)
        alive = weights * np.exp(at_origin.value - at_time.value)
        slot_survival = np.bincount(slots, alive) / slot_sizes
        values[:, k] = slot_survival.reshape(-1, bands) @ age_weights
        # These are the derivatives of a cell's estimate by each row's H at the time, and at the start.
        by_time = -shares * alive
        by_start = shares * slot_survival[slots] * alive_at_start
        gradient = np.zeros((len(covariance), len(first_rows)))
        gradient += at_time.summed_gradient(by_time, first_rows)
        gradient += at_start.summed_gradient(by_start, first_rows)
        gradient -= at_origin.summed_gradient(by_time + by_start, first_rows)
        errors[:, k] = np.sqrt(np.maximum(np.einsum("pc,pc->c", gradient, covariance @ gradient), 0.0))
    return values, errors
