"""What every kind of excess hazard must answer. docs/architecture.md shows how to add a family.

Everything else is optional, and is listed in `abilities.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import ClassVar, Self

from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._hazards.arguments import AnyArguments, Arguments
from fasthaz._hazards.parameters import Columns, Coordinates, Logarithm, Parameter
from fasthaz._parts import Array


class Hazard(Coordinates, ABC):
    """An excess hazard as a function of θ, of standardised columns `x`, and of time.

    `x` is as `Columns.x` gives it, and `log_time` holds one time, or one for each row.
    """

    is_analytic = False  # Whether it is analytic in log time, so that its curves may be interpolated.

    def __init__(self, title: str, columns: Columns, parameters: list[Parameter], parts: dict[str, list[int]]) -> None:
        """`parts` are the groups of columns that it uses. Each group must be of full rank."""
        super().__init__(parameters)
        self.title = title
        self.columns = columns
        self.parts = parts
        self.used = sorted({j for chosen in parts.values() for j in chosen})
        self.key: Hashable = (title, *parameters)  # Equal for two instances that are the same model.

    @abstractmethod
    def hazard(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        """Return log h_E, with its gradient in θ."""

    @abstractmethod
    def cumulative(self, theta: Array, x: Array, log_time: Array) -> Logarithm:
        """Return log H_E, with its gradient in θ."""

    @abstractmethod
    def start(self, crude_rate: float) -> Array:
        """Return a θ from which to maximise the likelihood, given the deaths per person-year."""


class Family(Hazard):
    """A hazard that users can choose by name. The class reads the arguments of `fit`, and makes an instance."""

    name: ClassVar[str]  # In saved files.
    baselines: ClassVar[Iterable[str]]  # The values of baseline= that choose it.
    structures: ClassVar[tuple[str, ...]] = ()  # The values of structure= that a user can choose from.

    @classmethod
    def checked(cls, arguments: AnyArguments) -> AnyArguments:
        """Return the arguments with their defaults filled in, or refuse those that this family cannot fit."""
        if arguments.structure.upper() not in ("", "PH") or arguments.time_formula or arguments.intercept:
            raise DataError(f"baseline={arguments.baseline!r} takes no structure=, time_formula= or intercept=.")
        return replace(arguments, structure="PH")

    @classmethod
    @abstractmethod
    def of(cls, arguments: Arguments, design: Design, columns: Columns) -> Self:
        """Make the hazard, once the formula's columns are known."""
