"""Parameters as users see them, and the working coordinates θ in which they are estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._parts import Array, Mask


class Parameter(NamedTuple):
    part: str
    term: str
    logged: bool = False  # Positive, and estimated as its logarithm.


@dataclass(frozen=True)
class Point:
    """The log-likelihood at θ. Its value is −∞ wherever it cannot be trusted."""

    theta: Array
    value: float
    score: Array
    hessian: Array


class Penalties(NamedTuple):
    """The diagonals of matrices S, of which θ'Sθ/2 is taken from the log-likelihood."""

    chosen: Array  # A row for each penalty whose weight λ the data choose.
    fixed: Array

    def precision(self, smoothing: Array) -> Array:
        """Their sum, at these λ."""
        return np.asarray(self.fixed + smoothing @ self.chosen)

    def widened(self, size: int) -> "Penalties":
        """For a longer θ, whose last parameters have no penalty."""
        more = (0, size - len(self.fixed))
        return Penalties(np.pad(self.chosen, [(0, 0), more]), np.pad(self.fixed, more))


class Logarithm(NamedTuple):
    """Of a quantity's size, for each row."""

    value: Array
    gradient: Callable[[], Array]  # In θ, of shape (parameters, rows).
    sign: Array | float = 1.0

    @property
    def unlogged(self) -> Array:
        return np.asarray(self.sign * np.exp(self.value))


@dataclass(frozen=True)
class Columns:
    """The design's columns. A hazard sees them as `x`: a row of ones, then each as (column − centre)/scale.

    That is a change of coordinates only: each family carries centre·β in a constant, so the model is never centred.
    """

    names: list[str]
    centre: Array
    scale: Array
    terms: list[list[int]]  # The columns of each term.
    parts: dict[str, list[int]]  # And of each part of the model.

    @property
    def far(self) -> Mask:
        """Which columns lie well away from 0 for their range, as calendar years do."""
        return np.abs(self.centre) > 1.5 * self.scale

    def terms_in(self, chosen: list[int]) -> list[list[int]]:
        return [term for term in self.terms if term[0] in chosen]

    def named(self, chosen: list[int]) -> set[str]:
        return {self.names[j] for j in chosen}

    def to_natural(self, chosen: list[int]) -> tuple[Array, Array]:
        """For coefficients of the standardised `chosen` columns: the factors to β, and the weights to centre·β."""
        return 1 / self.scale[chosen], self.centre[chosen] / self.scale[chosen]

    def with_offset(self) -> Self:
        """With one more column, which is taken as it is."""
        centre, scale = np.append(self.centre, 0.0), np.append(self.scale, 1.0)
        return replace(self, names=[*self.names, ""], centre=centre, scale=scale)

    def x(self, values: Values, rows: np.ndarray) -> Array:
        """Of the rows at these positions."""
        matrix = np.ones((1 + len(values), len(rows)))
        for j, column in enumerate(values):
            matrix[j + 1] = (column[rows] - self.centre[j]) / self.scale[j]
        return matrix


class Coordinates:
    """By default the parameters are a linear function of θ, by the matrix `to_natural`."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters, self.size, self.to_natural = parameters, len(parameters), np.eye(len(parameters))
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        """The parameters, in logarithms where `logged`, and their Jacobian."""
        return self.to_natural @ theta, self.to_natural

    def working(self, naturals: Array) -> Array:
        """The inverse of `natural`, for each row."""
        return np.asarray(np.linalg.solve(self.to_natural, naturals.T).T, float)

    def embed(self, simpler: Self, theta: Array) -> Array:
        """The θ that gives the same model as a simpler one's."""
        known = dict(zip(simpler.parameters, theta, strict=True))
        return np.array([known.get(parameter, 0.0) for parameter in self.parameters])


def side_by_side(first: Array, second: Array) -> Array:
    """A block-diagonal matrix. SciPy's takes longer than a pass over a small cohort."""
    result = np.zeros((len(first) + len(second), first.shape[1] + second.shape[1]))
    result[: len(first), : first.shape[1]], result[len(first) :, first.shape[1] :] = first, second
    return result
