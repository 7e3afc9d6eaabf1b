"""The Exponentiated Weibull distribution: F(t) = (1 − exp(−(t/σ)^κ))^α.

Times and parameters broadcast as in NumPy. With `log=True` a function returns its logarithm, accurate in both tails.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fasthaz._errors import MOST_VALUES, DataError, whole_number
from fasthaz._parts import Array
from fasthaz_kernels.baselines import ew, standard

__all__ = ["cdf", "cumulative_hazard", "density", "hazard", "quantile", "random", "survival"]


def _parameters(*given: ArrayLike) -> list[Array]:
    arrays = [np.asarray(value, float) for value in given]
    for name, array in zip(("sigma", "kappa", "alpha"), arrays, strict=True):
        if not np.all((array > 0) & (array < (1e130 if name == "alpha" else np.inf))):
            raise DataError(f"{name} must be positive and finite (alpha under 1e130), and is {array}.")
    return arrays


def _logs(t: ArrayLike, *parameters: ArrayLike) -> tuple[Array, Array]:
    """The logarithms of the hazard and of the cumulative hazard."""
    sigma, kappa, alpha = _parameters(*parameters)
    t = np.asarray(t, float)
    with np.errstate(all="ignore"):
        log_t = np.log(t)
        ratio = t / sigma
        # The ratio is more exact than a difference of logarithms, as long as it is in range.
        y = kappa * np.where((ratio > 1e-300) & (ratio < 1e300), np.log(ratio), log_t - np.log(sigma))
        y, alphas = np.broadcast_arrays(y, alpha)
        terms = np.empty((standard.HAZARD + 1, y.size))
        for value in np.unique(alpha):
            rows = slice(None) if alpha.size == 1 else np.flatnonzero(alphas == value)
            terms[:, rows] = standard.evaluate(ew.terms, y.ravel()[rows], np.log(value), standard.HAZARD)
        shift, cumulative, rate = terms[[standard.SHIFT, standard.CUMULATIVE, standard.HAZARD]].reshape(3, *y.shape)
        log_hazard, log_cumulative = shift + np.log(rate * kappa) - log_t, shift + np.log(cumulative)
        for end, power, level in ((0.0, 1 - kappa * alpha, kappa * alpha), (np.inf, kappa - 1, kappa)):
            if (t == end).any():
                log_hazard = np.where(t == end, np.where(power == 0, np.log(level / sigma), power * np.inf), log_hazard)
        return np.where(t < 0, -np.inf, log_hazard), np.where(t < 0, -np.inf, log_cumulative)


def _finish(logarithm: Array, log: bool) -> Array:
    with np.errstate(over="ignore"):
        return (logarithm if log else np.exp(logarithm))[()]


def hazard(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """h(t) = f(t)/S(t)."""
    return _finish(_logs(t, sigma, kappa, alpha)[0], log)


def cumulative_hazard(
    t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False
) -> Array:
    """H(t) = −log S(t)."""
    return _finish(_logs(t, sigma, kappa, alpha)[1], log)


def survival(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """S(t) = 1 − F(t)."""
    return _finish(-cumulative_hazard(t, sigma, kappa, alpha), log)


def density(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """f(t)."""
    log_hazard, log_cumulative = _logs(t, sigma, kappa, alpha)
    with np.errstate(all="ignore"):
        return _finish(np.where(log_cumulative == np.inf, -np.inf, log_hazard - np.exp(log_cumulative)), log)


def _log_one_minus_exp(log_x: Array) -> Array:
    """log(1 − e^(−x)), from log x."""
    with np.errstate(all="ignore"):
        x = np.exp(log_x)
        return np.where(log_x < -40, log_x, np.where(x < 0.7, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x))))


def cdf(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """F(t)."""
    return _finish(_log_one_minus_exp(_logs(t, sigma, kappa, alpha)[1]), log)


def quantile(p: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike) -> Array:
    """The time at which F is p."""
    sigma, kappa, alpha = _parameters(sigma, kappa, alpha)
    p = np.asarray(p, float)
    if np.any((p < 0) | (p > 1)):
        raise DataError("p must be a probability, from 0 to 1.")
    with np.errstate(all="ignore"):
        log_root = np.log(p) / alpha
        log_z = np.where(log_root < -40, log_root, np.log(-_log_one_minus_exp(np.log(-log_root))))
        return _finish(np.log(sigma) + log_z / kappa, log=False)


def random(
    size: int | Sequence[int] | None,
    sigma: ArrayLike,
    kappa: ArrayLike,
    alpha: ArrayLike,
    *,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Random times. `seed` is a number or a NumPy generator."""
    if size is not None:
        size = [whole_number("size", one, 0) for one in np.array(size, object, ndmin=1)]
        whole_number("size", math.prod(size), 0, MOST_VALUES)
    return quantile(np.random.default_rng(seed).random(size), sigma, kappa, alpha)
