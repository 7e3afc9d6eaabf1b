"""How a part of a model reaches the likelihood kernel: through the coefficients of its linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from fasthaz._parts import Array
from fasthaz_kernels.likelihood import B, C, K, M, S, Y

Curvature = Callable[[Array], Array]
Kernel = Callable[..., Array]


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


class SlottedExcess(Slotted):
    """An excess hazard whose likelihood comes from a kernel."""

    predictors: tuple[int, ...] = (Y, C, K, S, M, B)  # In the kernel's order, which its slots follow.

    @abstractmethod
    def basis(self, log_time: Array) -> list[Array]:
        """The functions of time that slots number from 1."""

    @abstractmethod
    def kernel(self) -> Kernel:
        """A function like `likelihood.log_likelihood`, without its first argument."""
