"""Which time-varying effects and interactions the automatic model tries. Its penalties then decide which stay."""

from itertools import combinations
from math import prod
from typing import NamedTuple

from fasthaz._formula.terms import Term, variables_of

# Limits on the number of coefficients.
_MOST_IN_ALL_SHAPES = 260
_MOST_IN_A_SHAPE = 72
_DEATHS_FOR_EACH = 4
_EXTRA_FOR_STRAIGHT_PAIRS = 1 / 4  # As a share of the rest.

# The sizes that each kind of shape may have, as (curves, functions of time), from the richest down.
Sizes = tuple[tuple[int, int], ...]
_PLAIN_VARYING: Sizes = ((0, 3), (0, 2), (0, 1))
_VARYING: Sizes = ((3, 7), (2, 6), (1, 5), (0, 4), *_PLAIN_VARYING)
_STRAIGHT_PAIR: Sizes = ((0, 0),)
_PAIR: Sizes = ((2, 0), (1, 0), *_STRAIGHT_PAIR)
_VARYING_PAIR: Sizes = ((2, 4), (1, 3), (0, 2))


class Shape(NamedTuple):
    """A tensor product: of some terms' columns with their first few curves, and of the first few functions of time."""

    terms: tuple[int, ...]
    curves: int
    times: int  # With 0, it is constant in time.


class Candidate(NamedTuple):
    """A term of the formula."""

    term: Term
    columns: int
    curves: int
    strength: float  # A rough χ² of its main effect.


class _Allocation:
    """The shapes chosen so far. Some terms have at most one that is constant in time, and one that is not."""

    def __init__(self, candidates: list[Candidate], times: int) -> None:
        self._candidates = candidates
        self._times = times
        self.shapes: dict[tuple[tuple[int, ...], bool], Shape] = {}

    def _coefficients(self, shape: Shape) -> int:
        terms = (self._candidates[k] for k in shape.terms)
        return prod(term.columns + min(term.curves, shape.curves) for term in terms) * max(shape.times, 1)

    def give(self, terms: tuple[int, ...], sizes: Sizes, budget: float) -> None:
        """Give these terms the richest of `sizes` that keeps the total within `budget`, if any does."""
        key = (terms, sizes[0][1] > 0)
        available = budget - sum(self._coefficients(shape) for other, shape in self.shapes.items() if other != key)
        for curves, times in sizes:
            shape = Shape(terms, curves, min(times, self._times))
            # Even a factor with many levels may change along a line in time.
            most = available if shape.times == 1 else min(available, _MOST_IN_A_SHAPE)
            if self._coefficients(shape) <= most:
                self.shapes[key] = shape
                return


def _pairs(candidates: list[Candidate]) -> list[tuple[int, int]]:
    """List the pairs of main effects that share no variable."""
    variables = {k: set(variables_of((one.term,))) for k, one in enumerate(candidates) if len(one.term) == 1}
    return [(a, b) for a, b in combinations(variables, 2) if not variables[a] & variables[b]]


def automatic_shapes(candidates: list[Candidate], times: int, deaths: float) -> list[Shape]:
    """Choose every shape if there is room, and otherwise favour the terms with the strongest main effects.

    `times` is the number of functions of time with which an effect may change. It is 0 for proportional hazards.
    """
    budget = min(_MOST_IN_ALL_SHAPES, deaths / _DEATHS_FOR_EACH)
    allocation = _Allocation(candidates, times)
    strengths = [candidate.strength for candidate in candidates]
    varying = sorted(range(len(candidates) if times else 0), key=lambda k: -strengths[k])
    pairs = _pairs(candidates)

    # Every effect may change a little with time before any gets a rich shape.
    for k in varying:
        allocation.give((k,), _PLAIN_VARYING, budget)
    requests: list[tuple[float, tuple[int, ...], Sizes]] = [(strengths[k], (k,), _VARYING) for k in varying]
    for a, b in pairs:
        weaker = min(strengths[a], strengths[b])
        requests.append((weaker / 2, (a, b), _PAIR))
        if times:
            requests.append((weaker / 10, (a, b), _VARYING_PAIR))
    for _, terms, sizes in sorted(requests, key=lambda request: -request[0]):
        allocation.give(terms, sizes, budget)

    # A trend in one variable's effect needs no main effect of the other, so the pairs left over get room of their own.
    for pair in sorted(pairs, key=lambda pair: -strengths[pair[0]] - strengths[pair[1]]):
        if (pair, False) not in allocation.shapes:
            allocation.give(pair, _STRAIGHT_PAIR, budget * (1 + _EXTRA_FOR_STRAIGHT_PAIRS))
    return sorted(allocation.shapes.values(), key=lambda shape: (len(shape.terms), shape))
