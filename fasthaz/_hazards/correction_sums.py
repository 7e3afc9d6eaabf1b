"""A correction's part of the log-likelihood, with analytic derivatives, for families whose kernel lacks it.

The corrected population has the hazard μ·h_P/(1 + b·ΔH) and the cumulative hazard C = (μ/b)·log(1 + b·ΔH). Derivatives
are by the correction's coefficients: those of log μ, then b if there is a frailty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Patients, Values
from fasthaz._hazards.correction import Correction
from fasthaz._parts import Array, Positions

_SERIES_BELOW = 1e-3  # For a smaller b·ΔH, the closed forms of the derivatives cancel.


class Differentiated(NamedTuple):
    """A quantity for each of some rows, with its derivatives."""

    value: Array
    gradient: Array  # Of shape (coefficients, rows).
    hessian: Callable[[Array], Array]  # Sums the rows' Hessians with the weights that it is given.


def interval_cumhaz(patients: Patients) -> tuple[Array, Array]:
    """Return the life table's ΔH since diagnosis at both ends of each rounded death's interval, or twice at exit."""
    at_exit = patients.cumhaz_since_diagnosis
    if patients.resolution is None or patients.rate is None:
        return at_exit, at_exit
    last_alive, latest_death = patients.death_interval()
    at_entry = 0.0 if patients.cumhaz_before is None else patients.cumhaz_before
    at_start = np.maximum(at_exit - patients.rate * (patients.time - last_alive), at_entry)
    return at_start, at_start + patients.rate * (latest_death - last_alive)


def _log_ratio(z: Array) -> tuple[Array, Array, Array]:
    """Compute log(1 + z)/z and its first two derivatives."""
    is_small = z < _SERIES_BELOW
    ratio = np.where(z > 0, np.log1p(z) / z, 1.0)
    first = np.where(is_small, z * (2 / 3 - z * (0.75 - 0.8 * z)) - 0.5, (1 / (1 + z) - ratio) / z)
    second = np.where(is_small, 2 / 3 - z * (1.5 - 2.4 * z), -(1 / (1 + z) ** 2 + 2 * first) / z)
    return ratio, first, second


class CorrectedPopulation:
    """The corrected population hazard of the patients at some positions."""

    def __init__(self, correction: Correction, coefficients: Array, values: Values, rows: Positions) -> None:
        columns = correction.columns
        standardised = ((values[j][rows] - columns.centre[j]) / columns.scale[j] for j in correction.chosen)
        self._x = np.array([np.ones(len(rows)), *standardised])
        self._log_mean = coefficients[: len(self._x)] @ self._x
        self._has_frailty = correction.frailty
        self._b = float(coefficients[-1]) if correction.frailty else 0.0
        self._size = len(coefficients)

    def log_factor(self, cumhaz: Array) -> Differentiated:
        """Compute the logarithm of μ/(1 + b·ΔH), which multiplies the life table's rate."""
        if not self._has_frailty:
            return Differentiated(self._log_mean, self._x, lambda _: np.zeros((self._size, self._size)))
        by_b = -cumhaz / (1 + self._b * cumhaz)

        def hessian(weights: Array) -> Array:
            result = np.zeros((self._size, self._size))
            result[-1, -1] = np.sum(weights * by_b**2)
            return result

        return Differentiated(self._log_mean - np.log1p(self._b * cumhaz), np.vstack([self._x, by_b]), hessian)

    def cumulative(self, before: Array | None, after: Array) -> Differentiated:
        """Compute the rise in C between two values of the life table's ΔH. None stands for diagnosis."""
        rises = self._cumulative_for_unit_mean(after)
        if before is not None:
            rises = rises - self._cumulative_for_unit_mean(before)
        value, *by_b = np.exp(self._log_mean) * rises
        gradient = np.vstack([value * self._x, *by_b[:1]])

        def hessian(weights: Array) -> Array:
            result = np.zeros((self._size, self._size))
            result[:, : len(self._x)] = (gradient * weights) @ self._x.T
            if self._has_frailty:
                result[:-1, -1] = result[-1, :-1]
                result[-1, -1] = np.sum(weights * by_b[1])
            return result

        return Differentiated(value, gradient, hessian)

    def _cumulative_for_unit_mean(self, cumhaz: Array) -> Array:
        """Compute C/μ, and under a frailty its first two derivatives by b."""
        if not self._has_frailty:
            return cumhaz[None]
        ratio, first, second = _log_ratio(self._b * cumhaz)
        return np.array([cumhaz * ratio, cumhaz**2 * first, cumhaz**2 * cumhaz * second])
