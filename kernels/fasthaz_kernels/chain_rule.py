"""The chain rule to second order, for traced functions.

Python applies it once, while a kernel is traced. What is compiled is the analytic derivative, with no term for a
derivative that is 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from fasthaz_kernels.lanes import Lanes

Key = TypeVar("Key")


def _add_to(terms: dict[Key, Lanes], key: Key, term: Lanes) -> None:
    terms[key] = terms[key] + term if key in terms else term


@dataclass(frozen=True)
class Quantity:
    """A value with its first derivatives by predictor p, and its second derivatives by (p, q) with p ≤ q."""

    value: Lanes
    first: dict[int, Lanes] = field(default_factory=dict)
    second: dict[tuple[int, int], Lanes] = field(default_factory=dict)

    def __add__(self, other: "Quantity") -> "Quantity":
        return function_of([self, other], self.value + other.value, [1.0, 1.0])

    def __sub__(self, other: "Quantity") -> "Quantity":
        return function_of([self, other], self.value - other.value, [1.0, -1.0])


def function_of(
    arguments: Sequence[Quantity],
    value: Lanes,
    first: Sequence[Lanes],
    second: Mapping[tuple[int, int], Lanes] | None = None,
) -> Quantity:
    """Return f(arguments), from f's value, its derivative by each argument, and those by each pair (i, j), i ≤ j."""
    result = Quantity(value)
    for argument, slope in zip(arguments, first, strict=True):
        for p, derivative in argument.first.items():
            _add_to(result.first, p, slope * derivative)
        for pair, derivative in argument.second.items():
            _add_to(result.second, pair, slope * derivative)

    for (i, j), curvature in (second or {}).items():
        for left, right in sorted({(i, j), (j, i)}):
            for p, by_p in arguments[left].first.items():
                for q, by_q in arguments[right].first.items():
                    if p <= q:
                        _add_to(result.second, (p, q), curvature * by_p * by_q)
    return result
