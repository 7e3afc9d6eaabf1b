"""How a part of a model reaches the likelihood kernel: through the coefficients of its linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from fasthaz._parts import Array

Curvature = Callable[[Array], Array]


class Slot(NamedTuple):
    """One coefficient of the kernel. It adds coefficient × column × basis(log t) to a predictor."""

    predictor: int
    column: int = 0  # 0 is the constant; design column j is j + 1.
    basis: int = 0  # 0 is the constant.


class Slotted(ABC):
    slots: list[Slot]

    @abstractmethod
    def linearise(self, theta: Array) -> tuple[Array, Array, Curvature]:
        """The coefficients, their Jacobian, and the function from a score g to Σ g_j·∂²coefficient_j."""

    @abstractmethod
    def metric(self, moments: Array) -> Array:
        """A rough information per death, from the mean cross-products of the slots of each predictor."""
