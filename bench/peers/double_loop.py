"""Ranks by their definition, in parallel Numba: every death against everyone at risk."""

import math

import numba
import numpy as np


@numba.njit(inline="always", error_model="numpy")
def log_hazard(log_time, a, b, log_sigma, kappa, alpha):
    """Less what all patients share."""
    log_z = kappa * (log_time + a - log_sigma)
    z = math.exp(log_z)
    log_weibull = math.log(-math.expm1(-z))
    return log_z - a + (alpha - 1) * log_weibull - z - math.log(-math.expm1(alpha * log_weibull)) + b


@numba.njit(parallel=True, error_model="numpy")
def net_ranks(deaths, time, a, b, log_sigma, kappa, alpha):
    """`time` is sorted, so a risk set is a tail of the arrays."""
    out = np.zeros(deaths.size)
    for k in numba.prange(deaths.size):
        i = deaths[k]
        log_time, net = math.log(time[i]), 0
        own = log_hazard(log_time, a[i], b[i], log_sigma, kappa, alpha)
        for j in range(np.searchsorted(time, time[i]), time.size):
            other = log_hazard(log_time, a[j], b[j], log_sigma, kappa, alpha)
            net += (other < own) - (other > own)
        out[k] = net
    return out
