"""Which time-varying effects and interactions the automatic model tries. Its penalties then decide which stay."""

from itertools import combinations
from math import prod
from typing import NamedTuple

from fasthaz._formula.terms import Term, variables_of

_MOST_ADDED, _MOST_IN_A_SHAPE, _DEATHS_FOR_EACH = 260, 72, 4  # Coefficients.
# The sizes that each kind of shape may have, as (curves, times), from the richest down.
_VARYING = ((3, 7), (2, 6), (1, 5), (0, 4), (0, 3), (0, 2), (0, 1))
_PAIR, _VARYING_PAIR = ((2, 0), (1, 0), (0, 0)), ((2, 4), (1, 3), (0, 2))
_PLAINEST = 4  # The place in `_VARYING` of the size that each term gets before any gets more.


class Shape(NamedTuple):
    """The products of some terms' columns, and of their first few curves, with the first few functions of time."""

    terms: tuple[int, ...]
    curves: int
    times: int  # With 0, it is constant in time.


class Candidate(NamedTuple):
    term: Term
    columns: int
    curves: int
    strength: float  # A rough χ² of its main effect.


def automatic_shapes(candidates: list[Candidate], times: int, deaths: float) -> list[Shape]:
    """All of them, if there is room. Otherwise the terms with the strongest main effects are served first."""
    room, chosen = min(_MOST_ADDED, deaths / _DEATHS_FOR_EACH), dict[tuple[tuple[int, ...], bool], Shape]()

    def size(shape: Shape) -> int:
        widths = (candidates[k].columns + min(candidates[k].curves, shape.curves) for k in shape.terms)
        return prod(widths) * max(shape.times, 1)

    def grant(terms: tuple[int, ...], sizes: tuple[tuple[int, int], ...]) -> None:
        key = (terms, sizes[0][1] > 0)
        left = room - sum(size(shape) for other, shape in chosen.items() if other != key)
        for shape in (Shape(terms, curves, min(own, times)) for curves, own in sizes):
            if size(shape) <= (left if shape.times == 1 else min(left, _MOST_IN_A_SHAPE)):
                chosen[key] = shape
                return

    wishes: list[tuple[float, tuple[int, ...], tuple[tuple[int, int], ...]]] = []
    for k in sorted(range(len(candidates) if times else 0), key=lambda k: -candidates[k].strength):
        grant((k,), _VARYING[_PLAINEST:])
        wishes.append((candidates[k].strength, (k,), _VARYING))
    main = [(k, one, set(variables_of((one.term,)))) for k, one in enumerate(candidates) if len(one.term) == 1]
    for (a, first, own), (b, second, theirs) in combinations(main, 2):
        if not own & theirs:
            weaker = min(first.strength, second.strength)
            wishes += [(weaker / 2, (a, b), _PAIR), *[(weaker / 10, (a, b), _VARYING_PAIR)] * bool(times)]
    for _, terms, sizes in sorted(wishes, key=lambda wish: -wish[0]):
        grant(terms, sizes)
    return sorted(chosen.values(), key=lambda shape: (len(shape.terms), shape))
