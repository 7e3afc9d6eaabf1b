"""Σ δ·log(h_P + h) − ∫h, with its score and Hessian in the cells of the table.

A row of the data is a patient, or all those of one pattern. Their stays are then pooled as masses on fixed nodes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from fasthaz_kernels.jit import (
    Blocks,
    Index,
    IndexMatrix,
    Matrix,
    OutBlocks,
    OutIndex,
    OutMatrix,
    OutVector,
    Vector,
    inline,
    kernel,
)
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, Memory, broadcast, get, new_scratch, put, total, where
from fasthaz_kernels.products import add_products, copy_rows, flush
from fasthaz_kernels.smooth import panels
from fasthaz_kernels.smooth.panels import CUBIC, LOADING, MASS, MASSES, MOMENT, NODES, POINTS, Panels
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import traced

# By power of z, the integral from −1 to z of each node's Lagrange polynomial, over a panel from −1 to 1 of length 1.
_LAGRANGE = np.linalg.inv(legendre.legvander(2 * POINTS - 1, NODES - 1))
_PARTIAL = polynomial.polyint(np.array([legendre.leg2poly(one) for one in _LAGRANGE.T]).T, lbnd=-1) / 2
_MOST_CHUNKS = 64


class Deaths(NamedTuple):
    """In order of block, then panel."""

    starts: Index  # Of each block's deaths in each panel.
    lanes: Index  # The place of each one's row in its block.
    offsets: Vector  # s.
    weights: Vector


class Plan(NamedTuple):
    """Which sums a pass needs, and where it leaves them."""

    squares: Blocks  # For each panel, the products B_k·B_l by power of s.
    pairs: IndexMatrix  # With `thirds`, as `add_products` takes them.
    thirds: Index
    score: Index
    hessian: IndexMatrix


@kernel
def _pool(patterns: Index, positions: Vector, weights: Vector, edges: Vector, whole: OutMatrix, out: OutBlocks) -> None:
    for i in range(patterns.size):
        panel = 0
        for edge in range(1, len(edges) - 1):
            panel += positions[i] > edges[edge]
        z, term = 2 * (positions[i] - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1, weights[i]
        whole[patterns[i], panel] += term
        for power in range(NODES + 1):
            out[patterns[i], panel, power] += term
            term *= z


def pooled_masses(patterns: Index, count: int, positions: Vector, weights: Vector, edges: Vector) -> OutMatrix:
    """Of shape (panels·nodes, patterns): masses that integrate a function from 0 to each position, times its weight."""
    ending, powers = np.zeros((count, len(edges) - 1)), np.zeros((count, len(edges) - 1, NODES + 1))
    _pool(patterns, positions, weights, edges, ending, powers)
    passing = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] - ending
    masses = (passing[:, :, None] * MASSES + powers @ _PARTIAL) * np.diff(edges)[:, None]
    return np.ascontiguousarray(masses.reshape(count, -1).T)


def plan(cells: IndexMatrix, features: int, cubics: Blocks) -> Plan:
    """Feature 0 must be the constant 1."""
    functions, (m, k) = cubics.shape[2], cells.T
    first, second = np.triu_indices(functions)
    squares = np.zeros((len(cubics), 7, len(first)))
    for power in range(4):
        squares[:, power : power + 4] += cubics[:, power : power + 1, first] * cubics[:, :, second]
    square = np.zeros((functions, functions), np.int64)
    square[first, second] = square[second, first] = functions + np.arange(len(first))
    width = functions + len(first)
    keys = (np.minimum.outer(m, m) * features + np.maximum.outer(m, m)) * width + square[k][:, k]
    needed = np.zeros(features * features * width, bool)
    needed[keys] = needed[m * width + k] = True
    sums = np.flatnonzero(needed)
    (pair, third), place = np.divmod(sums, width), np.zeros(len(needed), np.int32)
    place[sums] = 1 + np.arange(len(sums))
    ends, base = np.flatnonzero(np.diff(pair, append=-1)), LOADING + functions
    pairs = np.column_stack(
        [base + pair[ends] // features, base + pair[ends] % features, np.append(0, ends[:-1] + 1), ends + 1]
    )
    return Plan(squares, pairs, base + features + third, place[m * width + k].astype(int), place[keys].astype(int))


@traced
def _take_integrals(scratch: Memory, slopes: int) -> float:
    """Start the score's moments from them, and return their total."""
    whole = broadcast(0.0)
    for i in range(0, BLOCK, WIDTH):
        # Some pooled masses are negative, and a hazard too steep for the nodes could gain by them.
        whole = whole + where(get(scratch, MOMENT, i) < -1e-6, math.inf, get(scratch, MOMENT, i))
        for r in range(4):
            put(scratch, slopes + r, i, -get(scratch, MOMENT + r, i))
    return total(whole)  # type: ignore[no-any-return]


@inline
def _add_death(scratch: OutVector, slopes: int, lane: int, s: float, weight: float, rate: float) -> tuple[float, float]:
    """Its log excess hazard and its log-likelihood. With w = h/(h + h_P), it adds w·s^r and takes w(1 − w)·s^r."""
    at = CUBIC * BLOCK + lane
    log_excess = ((scratch[at + 3 * BLOCK] * s + scratch[at + 2 * BLOCK]) * s + scratch[at + BLOCK]) * s + scratch[at]
    log_total, first, second = log_excess, weight, 0.0
    if rate > 0:
        excess = math.exp(log_excess)
        log_total, share = math.log(excess + rate), excess / (excess + rate)
        first, second = weight * share, weight * share * (1 - share)
    for r in range(4):
        scratch[(slopes + r) * BLOCK + lane] += first
        first *= s
    for r in range(7):
        scratch[(MOMENT + r) * BLOCK + lane] -= second
        second *= s
    return log_excess, weight * log_total


@kernel
def _log_likelihood(
    counter: OutIndex,
    data: Blocks,
    masses: Blocks,
    pairs: IndexMatrix,
    table: Matrix,
    edges: Vector,
    cubics: Blocks,
    stretch: Matrix,
    starts: Index,
    lanes: Index,
    offsets: Vector,
    weights: Vector,
    rates: Vector,
    squares: Blocks,
    products: IndexMatrix,
    thirds: Index,
    chunk_blocks: int,
    log_excess: OutVector,
    values: OutVector,
    out: OutMatrix,
) -> None:
    functions = table.shape[1]
    score = LOADING + functions + len(pairs)
    information, slopes = score + functions, score + functions + squares.shape[2]
    scratch, running = new_scratch((slopes + 4) * BLOCK), new_scratch(len(thirds) * NARROW)
    while True:
        chunk = claim(counter)
        if chunk >= len(out):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            row = block * data.shape[1]
            panels.load(scratch, data, row, pairs, len(pairs), table, 0, functions)
            panels.clear(scratch, score, slopes - score)
            for panel in range(len(cubics)):
                cell = block * len(cubics) + panel
                if len(masses):
                    panels.share_nodes(scratch, 0.0, edges[panel + 1] - edges[panel])
                    copy_rows(masses, cell * NODES, scratch, MASS, NODES)
                elif panels.reaches(data, row, edges[panel], edges[panel + 1]):
                    panels.place_nodes(scratch, data, row, edges[panel], edges[panel + 1])
                else:
                    continue
                panels.expand(scratch, cubics, panel, functions)
                panels.integrate_further(scratch, stretch, panel)
                value = -_take_integrals(scratch, slopes)
                for d in range(starts[cell], starts[cell + 1]):
                    log_excess[d], own = _add_death(scratch, slopes, lanes[d], offsets[d], weights[d], rates[d])
                    value += own
                values[chunk] += value
                panels.add_sums(scratch, slopes, 4, cubics, panel, score, functions)
                panels.add_sums(scratch, MOMENT, 7, squares, panel, information, slopes - information)
            add_products(products, len(products), thirds, scratch, running, data, row + data.shape[1], data.shape[1])
        flush(running, len(thirds), out, chunk)


def log_likelihood(
    data: Blocks, masses: Blocks, pairs: IndexMatrix, table: Matrix, shape: Panels, deaths: Deaths, rates: Vector,
    planned: Plan,
) -> tuple[OutVector, OutVector]:  # fmt: skip
    """The value, then the sums that `planned` makes a score and an information of; and log h at each death."""
    step = max(-(-len(data) // _MOST_CHUNKS), 1 if len(rates) > 5000 * len(data) else 8)
    out, log_excess = np.zeros((-(-len(data) // step), len(planned.thirds))), np.empty(len(rates))
    values = np.zeros(len(out))
    work = len(data) * len(planned.thirds) // 50_000 + len(rates) // 10_000 + len(data) // 16
    arguments = (data, masses, pairs, table, *shape, *deaths, rates, *planned[:3], step, log_excess, values, out)
    in_parallel(_log_likelihood, min(work, len(out)), *arguments)
    return np.append(values.sum(), out.sum(axis=0)), log_excess
