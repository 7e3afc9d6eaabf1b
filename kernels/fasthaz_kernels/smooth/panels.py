"""The steps that the smooth kernels share.

log h = Σ_k L_k·B_k(v), where v is a position along time, and the loadings L are `table`'s sums of a patient's features.
In a panel, with s = v − its first edge, each B_k is a cubic in s. So ∫h·B_k·B_l follows from the moments ∫h·s^r.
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
_POINTS, _MASSES = np.polynomial.legendre.leggauss(NODES)
POINTS, MASSES = (_POINTS + 1) / 2, _MASSES / 2  # Gauss-Legendre, from 0 to 1.
WEIGHT, ENTRY, EXIT, FIRST_MARGIN = range(4)  # Rows of the data. A feature is the product of two margins.
# Rows of the scratch. The loadings come last, and the features after them.
CUBIC, MOMENT, NODE, MASS, LOADING = 0, 4, 11, 11 + NODES, 11 + 2 * NODES


class Panels(NamedTuple):
    edges: Vector
    cubics: Blocks  # Of shape (panels, powers of s, functions).
    stretch: Matrix  # For each panel, log(dt/dv) at its first edge, and its slope in s.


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
    """Piecewise cubics, of shape (functions, positions)."""
    out = np.empty((cubics.shape[2], len(positions)))
    _evaluate(edges, cubics, np.ascontiguousarray(positions, float), out)
    return out


def _dot(scratch: Memory, source: int, count: int, i: int, first: Lanes, matrix: Memory, at: int, stride: int) -> Lanes:
    return summed(0, count, first, lambda r: matrix[at + r * stride] * get(scratch, source + r, i))


@traced
def add_sums(scratch: Memory, source: int, count: int, matrices: Memory, which: int, target: int, width: int) -> None:
    """To each of `width` rows from `target` on, add `count` rows from `source` on, weighted by a matrix's column."""
    for j in steps(0, width):
        for i in steps(0, BLOCK, WIDTH):
            before = get(scratch, target + j, i)
            put(
                scratch,
                target + j,
                i,
                _dot(scratch, source, count, i, before, matrices, which * count * width + j, width),
            )


@traced
def clear(scratch: Memory, first: int, rows: int) -> None:
    for i in steps(0, rows * BLOCK, WIDTH):
        put(scratch, first, i, broadcast(0.0))


@traced
def load(
    scratch: Memory, data: Memory, row: int, pairs: Memory, features: int, tables: Memory, which: int, functions: int
) -> None:
    """The features and the loadings of the block that starts at `row`."""
    for m in steps(0, features):
        left, right = (row + FIRST_MARGIN + pairs[2 * m + side] for side in (0, 1))
        for i in steps(0, BLOCK, WIDTH):
            put(scratch, LOADING + functions + m, i, get(data, left, i) * get(data, right, i))
    clear(scratch, LOADING, functions)
    add_sums(scratch, LOADING + functions, features, tables, which, LOADING, functions)


@traced
def place_nodes(scratch: Memory, data: Memory, row: int, first: float, last: float) -> None:
    """Gauss nodes over each row's own stay in a panel."""
    for i in steps(0, BLOCK, WIDTH):
        start, end = (at_most(at_least(get(data, row + one, i), first), last) - first for one in (ENTRY, EXIT))
        for q in range(NODES):
            put(scratch, NODE + q, i, start + (end - start) * POINTS[q])
            put(scratch, MASS + q, i, (end - start) * MASSES[q] * get(data, row + WEIGHT, i))


@traced
def share_nodes(scratch: Memory, start: float, stay: float) -> None:
    """The same Gauss nodes for every row."""
    for i in steps(0, BLOCK, WIDTH):
        for q in range(NODES):
            put(scratch, NODE + q, i, broadcast(start + stay * POINTS[q]))
            put(scratch, MASS + q, i, broadcast(stay * MASSES[q]))


@traced
def expand(scratch: Memory, cubics: Memory, panel: int, functions: int) -> None:
    """Each row's log hazard in a panel, as a cubic."""
    for r in steps(0, 4):
        for i in steps(0, BLOCK, WIDTH):
            at = (4 * panel + r) * functions
            put(scratch, CUBIC + r, i, _dot(scratch, LOADING, functions, i, broadcast(0.0), cubics, at, 1))


def _integrate(scratch: Memory, stretch: Memory, panel: int, powers: int) -> None:
    clear(scratch, MOMENT, powers)
    for q in steps(0, NODES):
        for i in steps(0, BLOCK, WIDTH):
            s, mass, c = (
                get(scratch, NODE + q, i),
                get(scratch, MASS + q, i),
                [get(scratch, CUBIC + r, i) for r in range(4)],
            )
            exponent = ((c[3] * s + c[2]) * s + (c[1] + stretch[2 * panel + 1])) * s + (c[0] + stretch[2 * panel])
            term = where(mass == 0.0, 0.0, mass * exp(exponent))
            for r in range(powers):
                put(scratch, MOMENT + r, i, get(scratch, MOMENT + r, i) + term)
                term = term * s


@traced
def integrate(scratch: Memory, stretch: Memory, panel: int) -> None:
    """The moments Σ mass·h·(dt/dv)·s^r that a gradient needs: r is up to 3."""
    _integrate(scratch, stretch, panel, 4)


@traced
def integrate_further(scratch: Memory, stretch: Memory, panel: int) -> None:
    """And up to 6, for a Hessian."""
    _integrate(scratch, stretch, panel, 7)


@traced
def reaches(data: Memory, row: int, first: float, last: float) -> bool:
    """Whether any row of a block stays in a panel."""
    stays = [(get(data, row + EXIT, i) > first) & (get(data, row + ENTRY, i) <= last) for i in range(0, BLOCK, WIDTH)]
    return total(where(functools.reduce(operator.or_, stays), 1.0, 0.0)) > 0.0  # type: ignore[no-any-return]
