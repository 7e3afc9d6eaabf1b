"""The arguments of `fit` that describe the model."""

from dataclasses import dataclass
from typing import Any, TypeVar


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """What a family is told. A `Specification` is these arguments together with their family."""

    formula: str
    structure: str
    baseline: Any  # A name, or the family's own options.
    time_formula: str | None = None
    intercept: bool = False
    correction: str | None = None
    correction_formula: str | None = None
    tied_formula: str | None = None
    cure: str | None = None
    cure_formula: str | None = None
    random: str | None = None
    random_entry: str = "cluster"


AnyArguments = TypeVar("AnyArguments", bound=Arguments)
