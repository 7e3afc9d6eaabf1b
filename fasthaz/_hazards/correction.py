"""Corrections for a mismatched life table: a constant multiple γ, or a Gamma frailty with mean μ and scale b.

The working coordinates are log(1 + μ) and log(1 + b). In them the boundaries at 0 are a finite step away.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fasthaz._hazards.abilities import Caution
from fasthaz._hazards.parameters import Columns, Coordinates, Logarithm, Parameter
from fasthaz._hazards.slots import Slot, Slotted, linear_map
from fasthaz._notes import Note
from fasthaz._parts import Array
from fasthaz_kernels.coordinates import EXPM1, LOG_EXPM1, CoefficientMap
from fasthaz_kernels.predictors import B, M

CORRECTIONS = ("constant", "frailty")
_LEAST_MEAN = 1e-9
_LARGEST = 1e5  # Of μ and of b.


class Corrected(NamedTuple):
    """A corrected rate or cumulative hazard of each row, with its derivatives by b. Each is proportional to μ."""

    value: Array
    by_b: Array
    by_b_twice: Array

    def minus(self, other: "Corrected") -> "Corrected":
        return Corrected(*(own - theirs for own, theirs in zip(self, other, strict=True)))


class Correction(Coordinates, Slotted):
    """Its θ holds the mean, then any coefficients of log μ, then a frailty's scale."""

    def __init__(self, kind: str, columns: Columns, chosen: list[int]) -> None:
        """`chosen` numbers the columns on which log μ depends."""
        self.kind = kind
        self.columns = columns
        self.chosen = chosen
        self.frailty = kind == "frailty"
        parameters = [Parameter("correction", "mu" if self.frailty else "gamma", logged=True)]
        parameters += [Parameter("correction", f"log_mean:{columns.names[j]}") for j in chosen]
        if self.frailty:
            parameters.append(Parameter("correction", "b", logged=True))
        super().__init__(parameters)

        self._rows_of_x = [0, *(j + 1 for j in chosen)]
        self._logged = [0, -1] if self.frailty else [0]
        self.lower[self._logged] = 0.0
        self.lower[0] = _LEAST_MEAN
        self.upper[self._logged] = np.log1p(_LARGEST)
        factors, centres = columns.to_natural(chosen)
        at = 1 + np.arange(len(chosen))
        self.to_natural[at, at] = factors
        self.to_natural[0, at] = -centres

    def start(self, mean: float, scale: float = 0.0) -> Array:
        theta = np.zeros(self.size)
        theta[0] = np.log1p(mean)
        if self.frailty:
            theta[-1] = np.log1p(scale)
        return theta

    def nested_models(self) -> list["Correction | None"]:
        """Return the next simpler kind of correction, and this kind without each of its terms."""
        result = [Correction("constant", self.columns, self.chosen) if self.frailty else None]
        for term in self.columns.terms_in(self.chosen):
            result.append(Correction(self.kind, self.columns, [j for j in self.chosen if j not in term]))
        return result

    def embed(self, nested: "Correction | None", theta: Array) -> Array:
        if nested is None:
            return self.start(1.0)
        return np.append(theta[0], super().embed(nested, theta)[1:])  # γ and μ differ only in name.

    def natural(self, theta: Array) -> tuple[Array, Array]:
        positive = np.maximum(np.expm1(theta[self._logged]), 1e-300)
        values = theta.copy()
        values[self._logged] = np.log(positive)
        slopes = np.ones(self.size)
        slopes[self._logged] = 1 + 1 / np.maximum(positive, 1e-30)
        return self.to_natural @ values, self.to_natural * slopes

    def working(self, naturals: Array) -> Array:
        values = super().working(np.maximum(naturals, -1e300))
        values[:, self._logged] = np.logaddexp(0.0, values[:, self._logged])
        return np.asarray(np.clip(values, self.lower, self.upper))

    @cached_property
    def slots(self) -> list[Slot]:
        of_mean = [Slot(M, row) for row in self._rows_of_x]
        return [*of_mean, Slot(B)] if self.frailty else of_mean

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        matrix = np.eye(self.size)
        matrix[self._logged] = 0.0
        transforms = [(LOG_EXPM1, 0, 0)]
        if self.frailty:
            transforms.append((EXPM1, self.size - 1, self.size - 1))
        return linear_map(matrix, transforms)

    def linearise(self, theta: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return the coefficients, their Jacobian, and the function from a score g to Σ g_j·∂²coefficient_j."""
        coefficients, first, second = theta.copy(), np.ones(self.size), np.zeros(self.size)
        mean = np.expm1(theta[0])
        coefficients[0] = np.log(mean)
        first[0] = 1 + 1 / mean
        second[0] = -(1 + mean) / mean**2
        if self.frailty:
            coefficients[-1] = np.expm1(theta[-1])
            first[-1] = second[-1] = 1 + coefficients[-1]
        return coefficients, np.diag(first), lambda score: np.diag(score * second)

    def metric(self, moments: Array) -> Array:
        result = 0.1 * moments
        result[0, 1:] = result[1:, 0] = 0.0  # A bounded coordinate must not be mixed with others.
        if self.frailty:
            result[-1, -1] = 0.03
        return result

    def mean_and_scale(self, theta: Array, x: Array) -> tuple[Array, float]:
        """Return each row's μ, and b."""
        coefficients = self.linearise(theta)[0]
        mean = np.exp(coefficients[: len(self._rows_of_x)] @ x[self._rows_of_x])
        return mean, float(coefficients[-1]) if self.frailty else 0.0

    def rate(self, theta: Array, x: Array, rate: Array, cumhaz: Array) -> Corrected:
        """Return the population's hazard, μ·h_P/(1 + b·ΔH)."""
        mean, b = self.mean_and_scale(theta, x)
        value = mean * rate / (1 + b * cumhaz)
        d = cumhaz / (1 + b * cumhaz)
        return Corrected(value, -value * d, 2 * value * d * d)

    def integral(self, theta: Array, x: Array, cumhaz: Array) -> Corrected:
        """Return the population's cumulative hazard, C = (μ/b)·log(1 + b·ΔH)."""
        mean, b = self.mean_and_scale(theta, x)
        z = b * cumhaz
        # These are log(1 + z)/z and its first two derivatives, from their series where z is small.
        is_small = z < 1e-3
        safe = np.where(is_small, 1.0, z)
        ratio = np.where(is_small, 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5))), np.log1p(safe) / safe)
        slope = np.where(is_small, z * (2 / 3 - z * (0.75 - 0.8 * z)) - 0.5, (1 / (1 + z) - ratio) / safe)
        curvature = np.where(is_small, 2 / 3 - z * (1.5 - 2.4 * z), -(1 / (1 + z) ** 2 + 2 * slope) / safe)
        return Corrected(mean * cumhaz * ratio, mean * cumhaz**2 * slope, mean * cumhaz**3 * curvature)

    def _by_slot(self, x: Array, by_log_mean: Array, by_b: Array) -> Array:
        of_mean = by_log_mean * x[self._rows_of_x]
        return np.vstack([of_mean, by_b]) if self.frailty else of_mean

    def gradient(self, theta: Array, x: Array, quantity: Corrected) -> Array:
        """Return a corrected quantity's gradient in θ, of shape (parameters, rows)."""
        return np.asarray(self.linearise(theta)[1] @ self._by_slot(x, quantity.value, quantity.by_b))

    def summed_hessian(self, theta: Array, x: Array, quantity: Corrected, weights: Array) -> Array:
        """Return the Hessian in θ of a corrected quantity's weighted sum."""
        by_slot = weights * self._by_slot(x, quantity.value, quantity.by_b)
        hessian = by_slot @ x[self._rows_of_x].T
        if self.frailty:
            hessian = np.column_stack([hessian, np.append(hessian[-1], weights @ quantity.by_b_twice)])
        _, jacobian, curvature = self.linearise(theta)
        return np.asarray(jacobian.T @ hessian @ jacobian + curvature(by_slot.sum(axis=1)))

    def factor(self, theta: Array, x: Array, cumhaz: Array) -> Logarithm:
        """Return μ/(1 + b·ΔH), which multiplies the population hazard."""
        factor = self.rate(theta, x, np.ones(len(cumhaz)), cumhaz)
        return Logarithm(np.log(factor.value), lambda: self.gradient(theta, x, factor) / factor.value)

    def added(self, theta: Array, x: Array, cumhaz: Array) -> Array:
        """Return C − ΔH, with its gradient below it."""
        integral = self.integral(theta, x, cumhaz)
        return np.vstack([integral.value - cumhaz, self.gradient(theta, x, integral)])

    def cautions(self, theta: Array) -> list[Caution]:
        notes = []
        if theta[0] <= self.lower[0]:
            notes.append(
                Note(
                    "correction-mean-zero",
                    "{mean} is at its boundary, 0: the fit is best with no other-cause deaths at all. The data cannot "
                    "tell the two hazards apart, and this 'net' survival is overall survival. The other standard "
                    "errors hold it there.",
                    mean=self.parameters[0].term,
                )
            )
        elif self.frailty and theta[-1] <= self.lower[-1]:
            notes.append(
                Note(
                    "frailty-scale-zero",
                    "b is at its boundary, 0: the frailty does not vary, so this is correction='constant'. The other "
                    "standard errors hold it there.",
                )
            )
        if (theta >= self.upper).any():
            notes.append(
                Note(
                    "correction-unbounded",
                    "The correction grows without limit, so the data cannot identify it. Prefer a simpler one. The "
                    "other standard errors hold it there.",
                )
            )
        return [Caution(note, at_boundary=True) for note in notes]
