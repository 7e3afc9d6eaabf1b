"""The Exponentiated Weibull distribution, F(t) = (1 − exp(−(t/σ)^κ))^α, which is the default baseline.

Its hazard can be constant, rising, falling, unimodal or shaped like a bathtub. Times and parameters broadcast as in
NumPy.
"""

from __future__ import annotations  # So that help() shows ArrayLike by its name.

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fasthaz._errors import MOST_VALUES, DataError, whole_number
from fasthaz._parts import Array
from fasthaz_kernels.baselines import ew, standard

__all__ = ["cdf", "cumulative_hazard", "density", "hazard", "quantile", "random", "survival"]

_MAX_ALPHA = 1e130
_NEGLIGIBLE_LOG = -40  # Where log x is below this, 1 − e^(−x) and −log(1 − x) both round to x.


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a number or an array of numbers ({error}).") from None


def _checked_parameter(name: str, given: ArrayLike, upper: float = np.inf) -> Array:
    values = _numbers(name, given)
    if not np.all((values > 0) & (values < upper)):
        raise DataError(f"{name} must be positive and finite (alpha under 1e130), and is {values}.")
    return values


def _checked_arguments(
    name: str, points: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """Return the times or probabilities, which are called `name`, and the three parameters, as arrays."""
    arrays = (
        _numbers(name, points),
        _checked_parameter("sigma", sigma),
        _checked_parameter("kappa", kappa),
        _checked_parameter("alpha", alpha, _MAX_ALPHA),
    )
    shapes = [array.shape for array in arrays]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise DataError(
            f"{name}, sigma, kappa and alpha have the shapes {shapes}, which do not broadcast together. "
            f"Give each parameter as one number, or in the shape of {name}."
        ) from None
    return arrays


def _standard_terms(y: Array, alpha: Array) -> Array:
    """Return the kernel's shift, cumulative hazard and hazard at y = κ·log(t/σ), stacked along a first axis."""
    y, alpha_of_each = np.broadcast_arrays(y, alpha)
    terms = np.empty((standard.HAZARD + 1, y.size))
    for one_alpha in np.unique(alpha):  # The kernel takes one shape at a time.
        points = slice(None) if alpha.size == 1 else np.flatnonzero(alpha_of_each == one_alpha)
        terms[:, points] = standard.evaluate(ew.terms, y.ravel()[points], np.log(one_alpha), standard.HAZARD)
    return terms[[standard.SHIFT, standard.CUMULATIVE, standard.HAZARD]].reshape(3, *y.shape)


def _limit_of_log_hazard(growth: Array, constant_hazard: Array) -> Array:
    """Return log h at an end of time. It is infinite with the sign of `growth`, or constant where that is 0."""
    return np.where(growth == 0, np.log(constant_hazard), growth * np.inf)


def _log_hazards(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike) -> tuple[Array, Array]:
    """Return the logarithms of the hazard and of the cumulative hazard."""
    t, sigma, kappa, alpha = _checked_arguments("t", t, sigma, kappa, alpha)
    with np.errstate(all="ignore"):
        log_t = np.log(t)
        # The ratio is more exact than a difference of logarithms, as long as it is in range.
        ratio = t / sigma
        is_in_range = (ratio > 1e-300) & (ratio < 1e300)
        y = kappa * np.where(is_in_range, np.log(ratio), log_t - np.log(sigma))
        shift, scaled_cumulative, scaled_hazard = _standard_terms(y, alpha)
        log_hazard = shift + np.log(scaled_hazard * kappa) - log_t
        log_cumulative = shift + np.log(scaled_cumulative)

        # The hazard is proportional to t^(κα − 1) near 0, and to t^(κ − 1) toward infinity.
        if (t == 0).any():
            at_zero = _limit_of_log_hazard(1 - kappa * alpha, kappa * alpha / sigma)
            log_hazard = np.where(t == 0, at_zero, log_hazard)
        if (t == np.inf).any():
            at_infinity = _limit_of_log_hazard(kappa - 1, kappa / sigma)
            log_hazard = np.where(t == np.inf, at_infinity, log_hazard)
        return np.where(t < 0, -np.inf, log_hazard), np.where(t < 0, -np.inf, log_cumulative)


def _log_one_minus_exp(log_x: Array) -> Array:
    """Return log(1 − e^(−x)) from log x, accurately for every x."""
    with np.errstate(all="ignore"):
        x = np.exp(log_x)
        # The first form is the more accurate below x = log 2, and the second above it.
        logarithm = np.where(x < 0.7, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))
        return np.where(log_x < _NEGLIGIBLE_LOG, log_x, logarithm)


def _from_logarithm(logarithm: Array, log: bool) -> Array:
    """Return the value, or with `log` its logarithm. An array with no dimensions becomes a number."""
    with np.errstate(over="ignore"):
        result = logarithm if log else np.exp(logarithm)
    return result[()]


def hazard(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """Compute the hazard h(t) = f(t)/S(t).

    Parameters
    ----------
    t : float or array_like
        The times.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    log : bool, default False
        Return the logarithm, which stays accurate far into both tails.

    Returns
    -------
    float or numpy.ndarray
        The hazard, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> fh.ew.hazard([0.5, 1, 5], sigma=1.75, kappa=0.6, alpha=2.5).round(3)
    array([0.223, 0.235, 0.198])
    """
    log_hazard, _ = _log_hazards(t, sigma, kappa, alpha)
    return _from_logarithm(log_hazard, log)


def cumulative_hazard(
    t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False
) -> Array:
    """Compute the cumulative hazard H(t) = −log S(t).

    Parameters
    ----------
    t : float or array_like
        The times.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    log : bool, default False
        Return the logarithm, which stays accurate far into both tails.

    Returns
    -------
    float or numpy.ndarray
        The cumulative hazard, in the shape that the arguments broadcast to.

    Examples
    --------
    With α = 1 it is the Weibull's, (t/σ)^κ.

    >>> fh.ew.cumulative_hazard([1, 2, 4], sigma=2, kappa=2, alpha=1).round(3)
    array([0.25, 1.  , 4.  ])
    """
    _, log_cumulative = _log_hazards(t, sigma, kappa, alpha)
    return _from_logarithm(log_cumulative, log)


def survival(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """Compute the survival function S(t) = 1 − F(t).

    Parameters
    ----------
    t : float or array_like
        The times.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    log : bool, default False
        Return the logarithm, which stays accurate far into both tails.

    Returns
    -------
    float or numpy.ndarray
        The probability of surviving past each time, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> fh.ew.survival([1, 5], sigma=1.75, kappa=0.6, alpha=2.5).round(3)
    array([0.814, 0.34 ])
    """
    return _from_logarithm(-cumulative_hazard(t, sigma, kappa, alpha), log)


def density(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """Compute the probability density f(t) = h(t)·S(t).

    Parameters
    ----------
    t : float or array_like
        The times.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    log : bool, default False
        Return the logarithm, which stays accurate far into both tails.

    Returns
    -------
    float or numpy.ndarray
        The density, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> fh.ew.density([1, 5], sigma=1.75, kappa=0.6, alpha=2.5).round(3)
    array([0.191, 0.067])
    """
    log_hazard, log_cumulative = _log_hazards(t, sigma, kappa, alpha)
    with np.errstate(all="ignore"):
        log_density = np.where(log_cumulative == np.inf, -np.inf, log_hazard - np.exp(log_cumulative))
    return _from_logarithm(log_density, log)


def cdf(t: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike, *, log: bool = False) -> Array:
    """Compute the cumulative distribution function F(t).

    Parameters
    ----------
    t : float or array_like
        The times.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    log : bool, default False
        Return the logarithm, which stays accurate far into both tails.

    Returns
    -------
    float or numpy.ndarray
        The probability of dying by each time, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> fh.ew.cdf([1, 5], sigma=1.75, kappa=0.6, alpha=2.5).round(3)
    array([0.186, 0.66 ])
    """
    _, log_cumulative = _log_hazards(t, sigma, kappa, alpha)
    return _from_logarithm(_log_one_minus_exp(log_cumulative), log)


def quantile(p: ArrayLike, sigma: ArrayLike, kappa: ArrayLike, alpha: ArrayLike) -> Array:
    """Compute the time at which the distribution function reaches a probability.

    Parameters
    ----------
    p : float or array_like
        The probabilities, from 0 to 1.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.

    Returns
    -------
    float or numpy.ndarray
        The times, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> fh.ew.quantile([0.25, 0.5, 0.75], sigma=1.75, kappa=0.6, alpha=2.5).round(2)
    array([1.35, 3.13, 6.61])
    """
    p, sigma, kappa, alpha = _checked_arguments("p", p, sigma, kappa, alpha)
    if np.any((p < 0) | (p > 1)):
        raise DataError("p must be a probability, from 0 to 1.")
    with np.errstate(all="ignore"):
        # The Weibull's distribution function is W = p^(1/α), and z = (t/σ)^κ is −log(1 − W).
        log_weibull_cdf = np.log(p) / alpha
        z = -_log_one_minus_exp(np.log(-log_weibull_cdf))
        log_z = np.where(log_weibull_cdf < _NEGLIGIBLE_LOG, log_weibull_cdf, np.log(z))
        return _from_logarithm(np.log(sigma) + log_z / kappa, log=False)


def random(
    size: int | Sequence[int] | None,
    sigma: ArrayLike,
    kappa: ArrayLike,
    alpha: ArrayLike,
    *,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Draw independent random times.

    Parameters
    ----------
    size : int, sequence of int or None
        The number of times, or the shape of their array. With None, one time is drawn for each set of parameters.
    sigma, kappa, alpha : float or array_like
        The scale σ, in the units of time, and the shapes κ and α. All are positive. With α = 1 it is the Weibull.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same times.

    Returns
    -------
    float or numpy.ndarray
        The times.

    Examples
    --------
    >>> times = fh.ew.random(10_000, sigma=1.75, kappa=0.6, alpha=2.5, seed=1)
    >>> print(np.median(times).round(1))
    3.2
    """
    shape: list[int] = []
    if size is not None:
        shape = [whole_number("size", length, 0) for length in np.array(size, object, ndmin=1)]
        whole_number("size", math.prod(shape), 0, MOST_VALUES)
    _, sigma, kappa, alpha = _checked_arguments("size", 0.0, sigma, kappa, alpha)
    try:
        # Each set of parameters needs a draw of its own, or their times would be perfectly correlated.
        full_shape = np.broadcast_shapes(tuple(shape), sigma.shape, kappa.shape, alpha.shape)
    except ValueError:
        raise DataError(
            f"size={size} does not broadcast with the shapes of sigma, kappa and alpha. "
            "Give each parameter as one number, or one for each time."
        ) from None
    return quantile(np.random.default_rng(seed).random(full_shape), sigma, kappa, alpha)
