"""The excess hazard ratio between two settings of the covariates, as a geometric mean over patients."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from fasthaz._measures.extrapolation import warn_beyond_data
from fasthaz._measures.uncertainty import Uncertainty
from fasthaz._parts import Array, batches
from fasthaz._progress import progress_bar
from fasthaz_kernels.patterns import shared_rows


@runtime_checkable
class HasMeanLogHazard(Protocol):
    """A family whose log hazard is linear in θ, so that its patients' columns need to be averaged only once."""

    def mean_log_hazard(self, theta: Array, x: Array, weights: Array, log_times: Array) -> Array:
        """Return Σ weight·log h at each time, and below it the gradient in θ."""


def _log_ratio_sums(uncertainty: Uncertainty, times: Array, first: Array, second: Array, weights: Array) -> Array:
    """Return Σ weight·log(h under `first` / h under `second`) as a quantity of the excess hazard's θ."""
    excess = uncertainty.estimate.excess
    thetas = uncertainty.excess_thetas
    log_times = np.log(times)
    if isinstance(excess, HasMeanLogHazard):
        theta = uncertainty.estimate.excess_theta
        sums = excess.mean_log_hazard(theta, first, weights, log_times)
        sums = sums - excess.mean_log_hazard(theta, second, weights, log_times)
        return sums if uncertainty.has_gradient else np.asarray(sums[0] + (thetas - theta) @ sums[1:])

    sums = np.zeros((1 + excess.size if uncertainty.has_gradient else len(thetas), len(times)))
    with progress_bar("Computing hazard ratios", len(thetas) * len(times)) as advance:
        for row, k in np.ndindex(len(thetas), len(times)):
            top = excess.hazard(thetas[row], first, log_times[k : k + 1])
            bottom = excess.hazard(thetas[row], second, log_times[k : k + 1])
            # The logarithm of the signs makes the ratio missing where only one hazard is negative.
            sums[row, k] = np.sum(weights * (top.value - bottom.value + np.log(top.sign * bottom.sign)))
            if uncertainty.has_gradient:
                sums[1:, k] = np.einsum("pn,n->p", top.gradient() - bottom.gradient(), weights)
            advance(1)
    return sums


def mean_log_hazard_ratio(
    uncertainty: Uncertainty, times: Array, first: pd.DataFrame, second: pd.DataFrame, weights: Array
) -> Array:
    """Average the log hazard ratio over patients, whose covariates under the two settings are `first` and `second`."""
    estimate = uncertainty.estimate
    first_values = estimate.values(first)
    second_values = estimate.values(second)
    codes, examples = shared_rows([*first_values, *second_values], len(weights))
    shares = np.bincount(codes, weights) / weights.sum()
    total = uncertainty.constant(np.zeros(len(times)))
    pieces = batches(examples)
    with np.errstate(all="ignore"), progress_bar("Summing over patients", len(pieces)) as advance:
        for rows, own_shares in zip(pieces, batches(shares), strict=True):
            both = [estimate.hazard.columns.x(values, rows) for values in (first_values, second_values)]
            for x in both:
                warn_beyond_data(estimate, x[1:].min(axis=1), x[1:].max(axis=1))
            total += uncertainty.widened(_log_ratio_sums(uncertainty, times, both[0], both[1], own_shares))
            advance(1)
    return total
