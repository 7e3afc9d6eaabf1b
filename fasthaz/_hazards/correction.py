"""Corrections for a mismatched life table: a constant multiple γ, or a Gamma frailty with mean μ and scale b.

The coordinates are log(1 + μ) and log(1 + b). In them the boundaries at 0 are a finite step away.
"""

import numpy as np

from fasthaz._hazards.parameters import Columns, Coordinates, Logarithm, Parameter
from fasthaz._hazards.slots import Curvature, Slot, Slotted
from fasthaz._parts import Array
from fasthaz_kernels.likelihood import B, M

CORRECTIONS = ("constant", "frailty")
_LEAST_MEAN, _MOST = 1e-9, 1e5


class Correction(Coordinates, Slotted):
    def __init__(self, kind: str, columns: Columns, chosen: list[int]) -> None:
        """`chosen` numbers the columns on which log μ depends."""
        self.kind, self.columns, self.chosen, self.frailty = kind, columns, chosen, kind == "frailty"
        self.slots = [Slot(M), *(Slot(M, j + 1) for j in chosen), *[Slot(B)] * self.frailty]
        parameters = [Parameter("correction", "mu" if self.frailty else "gamma", logged=True)]
        parameters += [Parameter("correction", f"log_mean:{columns.names[j]}") for j in chosen]
        super().__init__(parameters + [Parameter("correction", "b", logged=True)] * self.frailty)
        self._logged = [0, -1] if self.frailty else [0]
        self.lower[self._logged], self.upper[self._logged] = 0.0, np.log1p(_MOST)
        self.lower[0] = _LEAST_MEAN
        (factors, centres), at = columns.to_natural(chosen), 1 + np.arange(len(chosen))
        self.to_natural[at, at], self.to_natural[0, at] = factors, -centres

    def start(self, mean: float, scale: float = 0.0) -> Array:
        return np.array([np.log1p(mean), *[0.0] * len(self.chosen), *[np.log1p(scale)] * self.frailty])

    def simpler(self) -> list["Correction | None"]:
        kept = ([j for j in self.chosen if j not in term] for term in self.columns.terms_in(self.chosen))
        plainer = Correction("constant", self.columns, self.chosen) if self.frailty else None
        return [plainer, *(Correction(self.kind, self.columns, chosen) for chosen in kept)]

    def embed(self, simpler: "Correction | None", theta: Array) -> Array:
        return self.start(1.0) if simpler is None else np.append(theta[0], super().embed(simpler, theta)[1:])

    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        coefficients, first, second = theta.copy(), np.ones(self.size), np.zeros(self.size)
        mean = np.expm1(theta[0])
        coefficients[0], first[0], second[0] = np.log(mean), 1 + 1 / mean, -(1 + mean) / mean**2
        if self.frailty:
            coefficients[-1] = np.expm1(theta[-1])
            first[-1] = second[-1] = 1 + coefficients[-1]
        return coefficients, np.diag(first), lambda score: np.diag(score * second)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        values, slopes = theta.copy(), np.ones(self.size)
        positive = np.maximum(np.expm1(theta[self._logged]), 1e-300)
        values[self._logged], slopes[self._logged] = np.log(positive), 1 + 1 / np.maximum(positive, 1e-30)
        return self.to_natural @ values, self.to_natural * slopes

    def working(self, naturals: Array) -> Array:
        values = super().working(np.maximum(naturals, -1e300))
        values[:, self._logged] = np.logaddexp(0.0, values[:, self._logged])
        return np.asarray(np.clip(values, self.lower, self.upper))

    def metric(self, moments: Array) -> Array:
        result = 0.1 * moments
        result[0, 1:] = result[1:, 0] = 0.0  # A bounded coordinate must not be mixed with others.
        if self.frailty:
            result[-1, -1] = 0.03
        return result

    def mean_and_scale(self, theta: Array, x: Array) -> tuple[Array, float]:
        """Each row's μ, and b."""
        rows = [0, *(j + 1 for j in self.chosen)]
        coefficients = self.linearise(theta)[0]
        return np.exp(coefficients[: len(rows)] @ x[rows]), float(coefficients[-1]) if self.frailty else 0.0

    def _chained(self, theta: Array, x: Array, by_log_mean: Array | float, by_scale: Array) -> Array:
        by_slot = np.vstack([by_log_mean * x[[0, *(j + 1 for j in self.chosen)]], *[by_scale] * self.frailty])
        return np.asarray(self.linearise(theta)[1] @ by_slot)

    def factor(self, theta: Array, x: Array, cumhaz: Array) -> Logarithm:
        """μ/(1 + b·ΔH), which multiplies the population hazard."""
        mean, b = self.mean_and_scale(theta, x)
        return Logarithm(
            np.log(mean / (1 + b * cumhaz)), lambda: self._chained(theta, x, 1, -cumhaz / (1 + b * cumhaz))
        )

    def added(self, theta: Array, x: Array, cumhaz: Array) -> Array:
        """C − ΔH, where C = (μ/b)·log(1 + b·ΔH), with its gradient below it."""
        mean, b = self.mean_and_scale(theta, x)
        integral, z = mean * (np.log1p(b * cumhaz) / b if b > 0 else cumhaz), b * cumhaz
        by_b = mean * cumhaz**2 * np.where(z < 1e-4, z * (2 / 3 - 0.75 * z) - 0.5, (z / (1 + z) - np.log1p(z)) / z**2)
        return np.vstack([integral - cumhaz, self._chained(theta, x, integral, by_b)])

    def boundaries(self, theta: Array) -> list[str]:
        notes = []
        if theta[0] <= self.lower[0]:
            notes.append(
                f"{self.parameters[0].term} is at its boundary, 0: the fit is best with no other-cause deaths at all. "
                "The data cannot tell the two hazards apart, and this 'net' survival is overall survival."
            )
        elif self.frailty and theta[-1] <= self.lower[-1]:
            notes.append("b is at its boundary, 0: the frailty does not vary, so this is correction='constant'.")
        if (theta >= self.upper).any():
            notes.append("The correction grows without limit, so the data cannot identify it. Prefer a simpler one.")
        return [f"{note} The other standard errors hold it there." for note in notes]
