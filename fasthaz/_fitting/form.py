"""What the likelihood kernel and the predictions need to know of any kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fasthaz._parts import Array

Curvature = Callable[[Array], Array]


class Slot(NamedTuple):
    """One coefficient of the kernel. It adds coefficient × column × basis(log t) to a predictor."""

    predictor: int
    column: int = 0  # 0 is the constant; design column j is j + 1.
    basis: int = 0  # 0 is the constant.


class Parameter(NamedTuple):
    part: str
    term: str
    logged: bool = False  # Positive, and estimated as its logarithm.


@dataclass(frozen=True)
class Point:
    theta: Array
    value: float
    score: Array
    hessian: Array


# The distinct maxima of a hazard above some starts, to a tolerance, along with those already known. The best is first.
Modes = Callable[[Any, Iterable[Array], float, Sequence[Point]], list[Point]]


@dataclass(frozen=True)
class Columns:
    """The design's columns. The kernels see each as (x − centre)/scale.

    That is a change of coordinates only: each form carries centre·β in a constant, so the model is never centred.
    """

    names: list[str]
    centre: Array
    scale: Array
    terms: list[list[int]]  # The columns of each term.

    @property
    def far(self) -> Any:
        """Which columns lie well away from 0 for their range, as calendar years do."""
        return np.abs(self.centre) > 1.5 * self.scale

    def terms_in(self, chosen: list[int]) -> list[list[int]]:
        return [term for term in self.terms if term[0] in chosen]

    def to_natural(self, chosen: list[int]) -> tuple[Array, Array]:
        """For coefficients of the standardised `chosen` columns: the factors to β, and the weights to centre·β."""
        return 1 / self.scale[chosen], self.centre[chosen] / self.scale[chosen]


class Form(ABC):
    """A map from the working coordinates θ to the kernel's coefficients, and to the parameters that users see."""

    slots: list[Slot]
    parameters: list[Parameter]
    lower: Array  # Bounds on θ.
    upper: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    def _unbounded(self, size: int) -> None:
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)

    def embed(self, simpler: Any, theta: Array) -> Array:
        """The θ that gives the same model as a simpler one's."""
        known = dict(zip(simpler.parameters, theta, strict=True))
        return np.array([known.get(parameter, 0.0) for parameter in self.parameters])

    @abstractmethod
    def coefficients(self, thetas: Array) -> Array:
        """The kernel's coefficients for each row of θ."""

    @abstractmethod
    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        """The coefficients, their Jacobian, and the function from a score g to Σ g_j·∂²coefficient_j."""

    @abstractmethod
    def natural(self, theta: Array) -> tuple[Array, Array]:
        """The parameters, in logarithms where `logged`, and their Jacobian."""

    @abstractmethod
    def working(self, naturals: Array) -> Array:
        """The inverse of `natural`, for each row."""

    @abstractmethod
    def metric(self, moments: Array) -> Array:
        """A rough information per death, from the slots' mean cross-products. The optimiser measures steps by it."""


# Whether the first set of named columns lies in the span of the second, to which True adds a constant.
Spans = Callable[[set[str], set[str], bool], bool]


def by_name(narrow: set[str], wide: set[str], constant: bool) -> bool:
    return narrow <= wide
