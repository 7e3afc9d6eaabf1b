"""Corrections for a mismatched life table: a constant multiple γ, or a Gamma frailty with mean μ and scale b.

The coordinates are log(1 + μ) and log(1 + b). In them the boundaries at 0 are a finite step away.
"""

import numpy as np

from fasthaz._fitting.form import Columns, Curvature, Form, Parameter, Slot
from fasthaz._parts import Array
from fasthaz_kernels.likelihood import B, M

CORRECTIONS = ("constant", "frailty")
_LEAST_MEAN, _MOST = 1e-9, 1e5


class Correction(Form):
    def __init__(self, kind: str, columns: Columns, chosen: list[int]) -> None:
        """`chosen` numbers the columns on which log μ depends."""
        self.kind, self.columns, self.chosen, self.frailty = kind, columns, chosen, kind == "frailty"
        self.slots = [Slot(M), *(Slot(M, j + 1) for j in chosen), *[Slot(B)] * self.frailty]
        self.parameters = [Parameter("correction", "mu" if self.frailty else "gamma", logged=True)]
        self.parameters += [Parameter("correction", f"log_mean:{columns.names[j]}") for j in chosen]
        self.parameters += [Parameter("correction", "b", logged=True)] * self.frailty
        self._unbounded(len(self.slots))
        self._logged = [0, -1] if self.frailty else [0]
        self.lower[self._logged], self.upper[self._logged] = 0.0, np.log1p(_MOST)
        self.lower[0] = _LEAST_MEAN
        self._to_natural, at = np.eye(self.size), 1 + np.arange(len(chosen))
        factors, centres = columns.to_natural(chosen)
        self._to_natural[at, at], self._to_natural[0, at] = factors, -centres

    def start(self, mean: float, scale: float = 0.0) -> Array:
        return np.array([np.log1p(mean), *[0.0] * len(self.chosen), *[np.log1p(scale)] * self.frailty])

    def simpler(self) -> list["Correction | None"]:
        kept = ([j for j in self.chosen if j not in term] for term in self.columns.terms_in(self.chosen))
        plainer = Correction("constant", self.columns, self.chosen) if self.frailty else None
        return [plainer, *(Correction(self.kind, self.columns, chosen) for chosen in kept)]

    def embed(self, simpler: "Correction | None", theta: Array) -> Array:
        return self.start(1.0) if simpler is None else np.append(theta[0], super().embed(simpler, theta)[1:])

    def coefficients(self, thetas: Array) -> Array:
        result = thetas.copy()
        result[:, self._logged] = np.expm1(thetas[:, self._logged])
        result[:, 0] = np.log(result[:, 0])
        return result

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
        return self._to_natural @ values, self._to_natural * slopes

    def working(self, naturals: Array) -> Array:
        values = np.asarray(np.linalg.solve(self._to_natural, np.maximum(naturals, -1e300).T).T, float)
        values[:, self._logged] = np.logaddexp(0.0, values[:, self._logged])
        return np.asarray(np.clip(values, self.lower, self.upper))

    def metric(self, moments: Array) -> Array:
        result = 0.1 * moments
        result[0, 1:] = result[1:, 0] = 0.0  # A bounded coordinate must not be mixed with others.
        if self.frailty:
            result[-1, -1] = 0.03
        return result
