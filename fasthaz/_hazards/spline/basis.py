"""Restricted cubic splines of log time."""

import numpy as np

from fasthaz._parts import Array

Knots = tuple[float, ...]


def restricted_cubics(x: Array, knots: Knots) -> list[Array]:
    """Return (x − k)₊³ − λ·(x − k_min)₊³ and then its slope, for each interior knot k.

    Here λ = (k_max − k)/(k_max − k_min). Past k_max each goes on along its tangent, which is what the usual third term
    does, without the cancellation.
    """
    inside = np.minimum(x, knots[-1])
    beyond = x - inside
    from_first = np.maximum(inside - knots[0], 0.0)
    first_square = from_first * from_first
    result = []
    for knot in knots[1:-1]:
        share = (knots[-1] - knot) / (knots[-1] - knots[0])
        from_knot = np.maximum(inside - knot, 0.0)
        square = from_knot * from_knot
        slope = 3 * (square - share * first_square)
        result += [square * from_knot - share * first_square * from_first + beyond * slope, slope]
    return result


def backward_cubics(x: Array, knots: Knots) -> list[Array]:
    """Return the same functions with time running backwards, so that each is 0 from the last knot on.

    Without the linear term they span the restricted splines that level off there (Andersson and others, 2011).
    """
    result = restricted_cubics(-np.minimum(x, knots[-1]), tuple(-knot for knot in reversed(knots)))
    result[1::2] = [-slope for slope in result[1::2]]
    return result
