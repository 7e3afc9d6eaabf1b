"""How a part of a model reaches the likelihood kernels: through the coefficients of their linear predictors."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fasthaz._hazards.parameters import side_by_side
from fasthaz._parts import Array
from fasthaz_kernels import coordinates
from fasthaz_kernels.baselines.standard import Terms, address_of
from fasthaz_kernels.coordinates import ABSENT, CoefficientMap


class Slot(NamedTuple):
    """One coefficient of a kernel. It adds coefficient × column × basis(log t) to a predictor."""

    predictor: int
    column: int = 0  # 0 is the constant, and design column j is j + 1.
    basis: int = 0  # 0 is the constant.


def linear_map(matrix: Array, transforms: list[tuple[int, int, int]] | None = None) -> CoefficientMap:
    """Return the map whose coefficients are `matrix` times θ, plus any transforms of single parameters."""
    rows = np.array(transforms or [], np.int64).reshape(-1, 3)
    plain = np.ascontiguousarray(matrix)
    return CoefficientMap(np.zeros(matrix.shape), np.zeros(len(matrix)), plain, rows, ABSENT, ABSENT)


def stacked(first: CoefficientMap, second: CoefficientMap) -> CoefficientMap:
    """Return the map for two sets of parameters and coefficients, one after the other. Only the first may have a κ."""
    coefficients, parameters = first.plain.shape
    return first._replace(
        scaled=side_by_side(first.scaled, second.scaled),
        offset=np.concatenate([first.offset, second.offset]),
        plain=side_by_side(first.plain, second.plain),
        transforms=np.vstack([first.transforms, second.transforms + np.array([0, parameters, coefficients])]),
    )


class Slotted(ABC):
    """A set of parameters that sets some of a kernel's coefficients."""

    @property
    @abstractmethod
    def slots(self) -> list[Slot]:
        """The coefficients, in the order of their predictors."""

    @property
    @abstractmethod
    def coefficient_map(self) -> CoefficientMap:
        """How they follow from θ."""

    @abstractmethod
    def metric(self, moments: Array) -> Array:
        """Return a rough information per death, from the mean cross-products of the slots of each predictor."""


class SlottedExcess(Slotted):
    """An excess hazard whose likelihood comes from the kernels."""

    standard: Terms  # The baseline's Λ and λ.
    cure: str | None = None  # The kind of cure model, if the predictor η is used.

    @abstractmethod
    def basis(self, log_time: Array) -> list[Array]:
        """Return the functions of time, which slots number from 1.

        The first is log t. Any others come in pairs: a function for the predictor y, then its slope for k.
        """

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the coefficients at θ, and their Jacobian."""
        at = coordinates.linearise(address_of(self.standard), self.coefficient_map, np.ascontiguousarray(theta))
        return at.coefficients, at.jacobian
