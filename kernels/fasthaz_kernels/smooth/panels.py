"""The steps that the kernels of this folder share.

The log hazard is Σ_k L_k·B_k(v). Here v is a position along time, the B_k are the functions of time, and the loadings
are L_k = Σ_m table[m, k]·feature_m. Time is cut into panels. In a panel, with s = v − its first edge, each B_k is a
cubic in s. So ∫h·B_k and ∫h·B_k·B_l are linear in the moments ∫h·s^r, which Gauss-Legendre quadrature gives.

Each step works on one block of rows, and keeps its results in rows of a scratch array.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Matrix, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Lanes, Memory, at_least, at_most, broadcast, get, put, total, where
from fasthaz_kernels.tracing import steps, summed, traced

NODES = 8
_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(NODES)
POINTS = (_LEGENDRE_POINTS + 1) / 2  # The quadrature rule, moved to the interval from 0 to 1.
MASSES = _LEGENDRE_WEIGHTS / 2
CUBIC_POWERS = 4  # The powers of s in a function of time, from s^0.
PRODUCT_POWERS = 7  # The powers of s in a product of two such functions.

# The rows of a block of data. A feature is the product of two margins.
WEIGHT, ENTRY, EXIT, FIRST_MARGIN = range(4)

# The first rows of the scratch. The features follow the loadings.
CUBIC = 0
MOMENT = CUBIC + CUBIC_POWERS
NODE = MOMENT + PRODUCT_POWERS
MASS = NODE + NODES
LOADING = MASS + NODES


class Panels(NamedTuple):
    """The functions of time, as a cubic in each panel. A panel includes its last edge, and not its first."""

    edges: Vector
    cubics: Blocks  # Of shape (panels, powers of s, functions).
    log_jacobians: Matrix  # For each panel, log(dt/dv) at its first edge, and its slope in s.


@kernel
def _evaluate(edges: Vector, cubics: Blocks, positions: Vector, out: OutMatrix) -> None:
    for i in range(positions.size):
        panel = 0
        for edge in range(1, len(cubics)):
            panel += positions[i] > edges[edge]
        s = positions[i] - edges[panel]
        for k in range(len(out)):
            high = cubics[panel, 3, k] * s + cubics[panel, 2, k]
            out[k, i] = (high * s + cubics[panel, 1, k]) * s + cubics[panel, 0, k]


def evaluate(edges: Vector, cubics: Blocks, positions: Vector) -> OutMatrix:
    """Evaluate piecewise cubics. The result has the shape (functions, positions)."""
    out = np.empty((cubics.shape[2], len(positions)))
    _evaluate(edges, cubics, np.ascontiguousarray(positions, float), out)
    return out


def _dot(scratch: Memory, source: int, count: int, i: int, first: Lanes, matrix: Memory, at: int, stride: int) -> Lanes:
    """Add to `first` the `count` rows from `source` on, each times its number in a column of `matrix`."""
    return summed(0, count, first, lambda r: matrix[at + r * stride] * get(scratch, source + r, i))


def _add_column(scratch: Memory, source: int, count: int, matrix: Memory, at: int, stride: int, target: int) -> None:
    for i in steps(0, BLOCK, WIDTH):
        before = get(scratch, target, i)
        put(scratch, target, i, _dot(scratch, source, count, i, before, matrix, at, stride))


@traced
def add_sums(scratch: Memory, source: int, count: int, matrices: Memory, which: int, target: int, width: int) -> None:
    """Multiply the `count` rows from `source` on by a matrix, and add the result to `width` rows from `target` on."""
    for j in steps(0, width):
        _add_column(scratch, source, count, matrices, which * count * width + j, width, target + j)


@traced
def add_product_integrals(
    scratch: Memory, products: Memory, places: Memory, panel: int, first: int, width: int, powers: int
) -> None:
    """Turn a panel's first `powers` moments into the `Plan`'s ∫h·B_k·B_l, and add each to its row after `first`."""
    for j in steps(0, width):
        column = panel * PRODUCT_POWERS * width + j
        _add_column(scratch, MOMENT, powers, products, column, width, first + places[panel * width + j])


@traced
def clear(scratch: Memory, first: int, rows: int) -> None:
    """Set some rows to 0."""
    for i in steps(0, rows * BLOCK, WIDTH):
        put(scratch, first, i, broadcast(0.0))


@traced
def load(
    scratch: Memory, data: Memory, row: int, pairs: Memory, features: int, tables: Memory, which: int, functions: int
) -> None:
    """Compute the features and the loadings of the block of data that starts at `row`."""
    for m in steps(0, features):
        left = row + FIRST_MARGIN + pairs[2 * m]
        right = row + FIRST_MARGIN + pairs[2 * m + 1]
        for i in steps(0, BLOCK, WIDTH):
            put(scratch, LOADING + functions + m, i, get(data, left, i) * get(data, right, i))
    clear(scratch, LOADING, functions)
    add_sums(scratch, LOADING + functions, features, tables, which, LOADING, functions)


@traced
def place_nodes(scratch: Memory, data: Memory, row: int, first: float, last: float) -> None:
    """Place the quadrature nodes over each row's own time at risk in the panel from `first` to `last`."""
    for i in steps(0, BLOCK, WIDTH):
        start = at_most(at_least(get(data, row + ENTRY, i), first), last) - first
        end = at_most(at_least(get(data, row + EXIT, i), first), last) - first
        for q in range(NODES):
            put(scratch, NODE + q, i, start + (end - start) * POINTS[q])
            put(scratch, MASS + q, i, (end - start) * MASSES[q] * get(data, row + WEIGHT, i))


@traced
def share_nodes(scratch: Memory, start: float, length: float) -> None:
    """Place the same quadrature nodes for every row."""
    for i in steps(0, BLOCK, WIDTH):
        for q in range(NODES):
            put(scratch, NODE + q, i, broadcast(start + length * POINTS[q]))
            put(scratch, MASS + q, i, broadcast(length * MASSES[q]))


@traced
def expand(scratch: Memory, cubics: Memory, panel: int, functions: int) -> None:
    """Write each row's log hazard in a panel as a cubic in s."""
    for r in steps(0, CUBIC_POWERS):
        for i in steps(0, BLOCK, WIDTH):
            at = (CUBIC_POWERS * panel + r) * functions
            put(scratch, CUBIC + r, i, _dot(scratch, LOADING, functions, i, broadcast(0.0), cubics, at, 1))


def _integrate(scratch: Memory, log_jacobians: Memory, panel: int, powers: int) -> None:
    level = log_jacobians[2 * panel]
    slope = log_jacobians[2 * panel + 1]
    clear(scratch, MOMENT, powers)
    for q in steps(0, NODES):
        for i in steps(0, BLOCK, WIDTH):
            s = get(scratch, NODE + q, i)
            mass = get(scratch, MASS + q, i)
            c = [get(scratch, CUBIC + r, i) for r in range(CUBIC_POWERS)]
            exponent = ((c[3] * s + c[2]) * s + (c[1] + slope)) * s + (c[0] + level)
            term = where(mass == 0.0, 0.0, mass * exp(exponent))
            for r in range(powers):
                put(scratch, MOMENT + r, i, get(scratch, MOMENT + r, i) + term)
                term = term * s


@traced
def moments_for_gradient(scratch: Memory, log_jacobians: Memory, panel: int) -> None:
    """Compute the moments Σ mass·h·(dt/dv)·s^r, for r up to 3."""
    _integrate(scratch, log_jacobians, panel, CUBIC_POWERS)


@traced
def moments_for_hessian(scratch: Memory, log_jacobians: Memory, panel: int) -> None:
    """Compute the moments Σ mass·h·(dt/dv)·s^r, for r up to 6."""
    _integrate(scratch, log_jacobians, panel, PRODUCT_POWERS)


@traced
def constant_hazard(
    scratch: Memory, data: Memory, row: int, cubics: Memory, panel: int, functions: int, first: float, last: float
) -> None:
    """Compute the log hazard and its moment ∫h where it is constant in a panel, which needs no quadrature."""
    for i in steps(0, BLOCK, WIDTH):
        start = at_most(at_least(get(data, row + ENTRY, i), first), last)
        end = at_most(at_least(get(data, row + EXIT, i), first), last)
        exposure = (end - start) * get(data, row + WEIGHT, i)
        log_hazard = _dot(scratch, LOADING, functions, i, broadcast(0.0), cubics, CUBIC_POWERS * panel * functions, 1)
        put(scratch, CUBIC, i, log_hazard)
        put(scratch, MOMENT, i, where(exposure == 0.0, 0.0, exposure * exp(log_hazard)))


@traced
def add_constant_sums(scratch: Memory, source: int, cubics: Memory, panel: int, target: int, functions: int) -> None:
    """Do as `add_sums` does with a panel's cubics, where they are constants."""
    for k in steps(0, functions):
        _add_column(scratch, source, 1, cubics, CUBIC_POWERS * panel * functions + k, functions, target + k)


@traced
def reaches(data: Memory, row: int, first: float, last: float) -> bool:
    """Tell whether any row of a block is at risk in the panel from `first` to `last`."""
    at_risk = [(get(data, row + EXIT, i) > first) & (get(data, row + ENTRY, i) <= last) for i in range(0, BLOCK, WIDTH)]
    return total(where(functools.reduce(operator.or_, at_risk), 1.0, 0.0)) > 0.0  # type: ignore[no-any-return]


@traced
def passes_through(data: Memory, row: int, first: float, last: float) -> bool:
    """Tell whether every row of a block is at risk throughout the panel from `first` to `last`, and beyond it."""
    passing = [(get(data, row + EXIT, i) > last) & (get(data, row + ENTRY, i) <= first) for i in range(0, BLOCK, WIDTH)]
    return total(where(functools.reduce(operator.and_, passing), 0.0, 1.0)) == 0.0  # type: ignore[no-any-return]


@traced
def add_proportional(scratch: Memory, data: Memory, row: int, baseline: Memory, target: int, count: int) -> float:
    """Add weight·exp(L_0) times each of `count` numbers to the rows from `target` on. Return what the first gains."""
    for i in steps(0, BLOCK, WIDTH):
        weight = get(data, row + WEIGHT, i)
        put(scratch, MOMENT, i, where(weight == 0.0, 0.0, weight * exp(get(scratch, LOADING, i))))
    add_sums(scratch, MOMENT, 1, baseline, 0, target, count)
    factors = sum((get(scratch, MOMENT, i) for i in range(0, BLOCK, WIDTH)), broadcast(0.0))
    return total(factors) * baseline[0]  # type: ignore[no-any-return]
