"""Parameters as users see them, and the working coordinates θ in which they are estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fasthaz._cohort.patients import Values
from fasthaz._parts import Array, Mask


class Parameter(NamedTuple):
    """One row of a model's summary."""

    part: str
    term: str
    logged: bool = False  # It is positive, and is estimated as its logarithm.


@dataclass(frozen=True)
class Point:
    """The log-likelihood at θ, with its derivatives. Its value is −∞ wherever it cannot be trusted."""

    theta: Array
    value: float
    score: Array
    hessian: Array


class Penalties(NamedTuple):
    """The diagonals of the matrices S, where θ'Sθ/2 is taken from the log-likelihood."""

    chosen: Array  # A row for each penalty whose smoothing parameter λ the data choose.
    fixed: Array
    largest: Array | float = np.inf  # An upper bound on each λ.

    def precision(self, smoothing: Array) -> Array:
        """Return the diagonal of the summed penalty, at these λ."""
        return np.asarray(self.fixed + smoothing @ self.chosen)

    def widened(self, size: int) -> "Penalties":
        """Return the penalties for a longer θ, whose last parameters have none."""
        more = (0, size - len(self.fixed))
        return Penalties(np.pad(self.chosen, [(0, 0), more]), np.pad(self.fixed, more), self.largest)


class Logarithm(NamedTuple):
    """A quantity for each row, held as the logarithm of its absolute value."""

    value: Array
    gradient: Callable[[], Array]  # Of `value` in θ, with shape (parameters, rows). It is computed only if needed.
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
    parts: dict[str, list[int]]  # The columns of each part of the model.

    @cached_property
    def far(self) -> Mask:
        """Which columns lie well away from 0 for their range, as calendar years do."""
        return np.abs(self.centre) > 1.5 * self.scale

    def terms_in(self, chosen: list[int]) -> list[list[int]]:
        return [term for term in self.terms if term[0] in chosen]

    def named(self, chosen: list[int]) -> set[str]:
        return {self.names[j] for j in chosen}

    def to_natural(self, chosen: list[int]) -> tuple[Array, Array]:
        """Return what turns coefficients of the standardised `chosen` columns into β, and what gives centre·β."""
        return 1 / self.scale[chosen], self.centre[chosen] / self.scale[chosen]

    def with_offset(self) -> Self:
        """Return these columns and one more, which is not standardised."""
        centre = np.append(self.centre, 0.0)
        scale = np.append(self.scale, 1.0)
        return replace(self, names=[*self.names, ""], centre=centre, scale=scale)

    def x(self, values: Values, rows: np.ndarray) -> Array:
        """Return the standardised columns of the rows at these positions, below a row of ones."""
        matrix = np.empty((1 + len(values), len(rows)))
        matrix[0] = 1.0
        for j, column in enumerate(values):
            np.subtract(column[rows], self.centre[j], out=matrix[j + 1])
            matrix[j + 1] /= self.scale[j]
        return matrix


class Coordinates:
    """A list of parameters with its θ. By default the parameters are `to_natural` times θ, which has no bounds."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters
        self.size = len(parameters)

    # The search makes many nested models and fits few of them, so these arrays wait until they are needed.

    @cached_property
    def to_natural(self) -> Array:
        return np.eye(self.size)

    @cached_property
    def lower(self) -> Array:
        return np.full(self.size, -np.inf)

    @cached_property
    def upper(self) -> Array:
        return np.full(self.size, np.inf)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        """Return the parameters, in logarithms where they are `logged`, and their Jacobian."""
        return self.to_natural @ theta, self.to_natural

    def working(self, naturals: Array) -> Array:
        """Return the θ of each row of parameters. This is the inverse of `natural`."""
        return np.asarray(np.linalg.solve(self.to_natural, naturals.T).T, float)

    def embed(self, nested: Self, theta: Array) -> Array:
        """Return the θ that gives the same hazard as a nested model's `theta`."""
        known = dict(zip(nested.parameters, theta.tolist(), strict=True))
        return np.array([known.get(parameter, 0.0) for parameter in self.parameters])


def side_by_side(*blocks: Array) -> Array:
    """Return a block-diagonal matrix. SciPy's takes longer than a pass over a small cohort."""
    result = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row += len(block)
        column += block.shape[1]
    return result
