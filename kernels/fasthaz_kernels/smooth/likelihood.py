"""The log-likelihood, with its score and information: what the deaths add, less the integrated hazard of every row.

A row of the data is one patient, or all the patients of one pattern (see `pooling`). The rows are in strata, each with
a table of coefficients of its own.
"""

import math
from typing import NamedTuple

import numpy as np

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
    kernel,
)
from fasthaz_kernels.lanes import (
    BLOCK,
    NARROW,
    WIDTH,
    Memory,
    broadcast,
    get,
    new_scratch,
    pointer_to,
    put,
    total,
    where,
)
from fasthaz_kernels.products import add_products, copy_rows, flush
from fasthaz_kernels.smooth import deaths, panels
from fasthaz_kernels.smooth.deaths import ExactDeaths, RoundedDeaths
from fasthaz_kernels.smooth.panels import (
    CUBIC_POWERS,
    FIRST_MARGIN,
    LOADING,
    MASS,
    MOMENT,
    NODES,
    PRODUCT_POWERS,
    WEIGHT,
    Panels,
)
from fasthaz_kernels.smooth.plan import Plan
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import traced

_MOST_CHUNKS = 64


class Rows(NamedTuple):
    """The rows of data, in blocks. No block holds two strata."""

    data: Blocks
    masses: Blocks  # Of the quadrature nodes in every panel, if the rows are patterns. Otherwise it is empty.
    pairs: IndexMatrix  # The two margins of each feature.
    stratum_starts: Index  # The first block of each stratum.


class Sums(NamedTuple):
    """What one pass gives."""

    value: float
    by_stratum: OutMatrix  # The sums of the plan, of shape (strata, sums).
    population_shares: OutVector  # 1 − w for each exact death.
    odds_of_surviving: OutVector  # q for each rounded death.
    interval_integrals: OutMatrix  # ∫h·B_k over each interval, of shape (functions, places in the tiles).


@traced
def _start_score_moments(scratch: Memory, score_moments: int) -> float:
    """Start the score's moments as minus those of the hazard. Return the block's integrated hazard in this panel."""
    integral = broadcast(0.0)
    for i in range(0, BLOCK, WIDTH):
        # Some pooled masses are negative, and a hazard too steep for the nodes could gain by them.
        integral = integral + where(get(scratch, MOMENT, i) < -1e-6, math.inf, get(scratch, MOMENT, i))
        for r in range(CUBIC_POWERS):
            put(scratch, score_moments + r, i, -get(scratch, MOMENT + r, i))
    return total(integral)  # type: ignore[no-any-return]


@traced
def _count_intervals(tiles: Memory, row: int) -> float:
    weights = (get(tiles, row + WEIGHT, i) for i in range(0, BLOCK, WIDTH))
    return total(sum(weights, broadcast(0.0)))  # type: ignore[no-any-return]


@kernel
def _log_likelihood(
    counter: OutIndex,
    chunk_starts: Index,
    chunk_strata: Index,
    tables: Blocks,
    rates: Vector,
    populations: Vector,
    is_constant: bool,
    whole_panels: Blocks,
    # Rows
    data: Blocks,
    masses: Blocks,
    pairs: IndexMatrix,
    # Panels
    edges: Vector,
    cubics: Blocks,
    log_jacobians: Matrix,
    # ExactDeaths
    exact_starts: Index,
    exact_rows: Index,
    exact_offsets: Vector,
    exact_weights: Vector,
    # RoundedDeaths
    tile_starts: Index,
    tiles: Blocks,
    interval_lanes: Index,
    rounded_starts: Index,
    rounded_slots: Index,
    rounded_weights: Vector,
    # Plan
    function_pairs: IndexMatrix,
    function_products: Blocks,
    product_places: IndexMatrix,
    feature_pairs: IndexMatrix,
    derivative_rows: Index,
    # Results
    values: OutVector,
    sums: OutMatrix,
    population_shares: OutVector,
    odds_of_surviving: OutVector,
    interval_integrals: OutMatrix,
) -> None:
    functions = tables.shape[2]
    products = product_places.shape[1]
    derivatives = functions + len(function_pairs)
    # The further rows of the scratch. A tile's has integrals where a block's has their score and information.
    score = LOADING + functions + len(pairs)
    information = score + functions
    spare = score + derivatives
    scratch = new_scratch((spare + CUBIC_POWERS) * BLOCK)
    tile_scratch = new_scratch((spare + 2) * BLOCK if len(tiles) else 0)
    stage = new_scratch(deaths.STAGE_ROWS * BLOCK)
    passed = new_scratch(derivatives)  # The sum of the whole panels that a block passes through.
    running = new_scratch(len(derivative_rows) * NARROW)
    exact = (
        pointer_to(exact_rows),
        pointer_to(exact_offsets),
        pointer_to(exact_weights),
        pointer_to(rates),
        pointer_to(population_shares),
    )
    while True:
        chunk = claim(counter)
        if chunk >= len(sums):
            return
        for block in range(chunk_starts[chunk], chunk_starts[chunk + 1]):
            row = block * data.shape[1]
            panels.load(scratch, data, row, pairs, len(pairs), tables, chunk_strata[chunk], functions)
            panels.clear(scratch, score, derivatives)

            # The time at risk, and the deaths at exact times.
            has_passed = False
            for panel in range(len(cubics)):
                cell = block * len(cubics) + panel
                first = edges[panel]
                last = edges[panel + 1]
                if not len(masses) and not panels.reaches(data, row, first, last):
                    continue
                if len(whole_panels) and panels.passes_through(data, row, first, last):
                    has_passed = True
                    for k in range(derivatives):
                        passed[k] += whole_panels[chunk_strata[chunk], panel, k]
                    continue
                if is_constant and not len(masses):
                    panels.constant_hazard(scratch, data, row, cubics, panel, functions, first, last)
                else:
                    if len(masses):
                        panels.share_nodes(scratch, 0.0, last - first)
                        copy_rows(masses, cell * NODES, scratch, MASS, NODES)
                    else:
                        panels.place_nodes(scratch, data, row, first, last)
                    panels.expand(scratch, cubics, panel, functions)
                    panels.moments_for_hessian(scratch, log_jacobians, panel)
                value = -_start_score_moments(scratch, spare)
                for d in range(exact_starts[cell], exact_starts[cell + 1], BLOCK):
                    span = d, min(d + BLOCK, exact_starts[cell + 1])
                    value += deaths.add_exact_deaths(
                        pointer_to(scratch), spare, pointer_to(stage), span, exact, is_constant
                    )
                values[chunk] += value
                if is_constant:
                    panels.add_constant_sums(scratch, spare, cubics, panel, score, functions)
                    panels.add_product_integrals(
                        scratch, function_products, product_places, panel, information, products, 1
                    )
                else:
                    panels.add_sums(scratch, spare, CUBIC_POWERS, cubics, panel, score, functions)
                    panels.add_product_integrals(
                        scratch, function_products, product_places, panel, information, products, PRODUCT_POWERS
                    )
            if has_passed:
                values[chunk] += panels.add_proportional(scratch, data, row, passed, score, derivatives)
                for k in range(derivatives):
                    passed[k] = 0.0

            # The deaths in intervals.
            for tile in range(tile_starts[block], tile_starts[block + 1]):
                tile_row = tile * tiles.shape[1]
                deaths.gather_rows(scratch, tile_scratch, LOADING, functions, interval_lanes, tile * BLOCK)
                panels.clear(tile_scratch, score, derivatives + 2)
                for panel in range(len(cubics)):
                    if not panels.reaches(tiles, tile_row, edges[panel], edges[panel + 1]):
                        continue
                    panels.place_nodes(tile_scratch, tiles, tile_row, edges[panel], edges[panel + 1])
                    panels.expand(tile_scratch, cubics, panel, functions)
                    panels.moments_for_hessian(tile_scratch, log_jacobians, panel)
                    panels.add_sums(tile_scratch, MOMENT, CUBIC_POWERS, cubics, panel, score, functions)
                    panels.add_product_integrals(
                        tile_scratch, function_products, product_places, panel, information, products, PRODUCT_POWERS
                    )
                for k in range(functions):
                    copy_rows(tile_scratch, score + k, interval_integrals, k * len(tiles) + tile, 1)
                value = 0.0
                for d in range(rounded_starts[tile], rounded_starts[tile + 1]):
                    term, odds_of_surviving[d] = deaths.add_rounded_death(
                        tile_scratch, score, spare, rounded_slots[d], rounded_weights[d], populations[d]
                    )
                    value += term
                values[chunk] += value
                deaths.integrals_to_derivatives(
                    tile_scratch, score, functions, function_pairs, len(function_pairs), spare
                )
                count = int(_count_intervals(tiles, tile_row))
                deaths.scatter_rows(tile_scratch, scratch, score, derivatives, interval_lanes, tile * BLOCK, count)

            next_row = row + data.shape[1]
            add_products(
                feature_pairs, len(feature_pairs), derivative_rows, scratch, running, data, next_row, data.shape[1]
            )
        flush(running, len(derivative_rows), sums, chunk)


def _whole_panels(tables: Blocks, rows: Rows, planned: Plan) -> OutBlocks:
    """Integrate the baseline over each whole panel, if hazards are proportional within each stratum.

    A row that passes through a panel then needs no quadrature: its derivatives there are these times weight·exp(L_0).
    The shape is (strata, panels, derivatives), and the result is empty if it cannot be used.
    """
    if len(rows.masses) or not planned.is_proportional:
        return np.empty((0, 0, 0))
    log_baselines = np.einsum("gk,pqk->gpq", tables[:, 0, 1:], planned.functions_at_nodes[:, :, 1:])
    return np.ascontiguousarray(np.einsum("gpq,pqd->gpd", np.exp(log_baselines), planned.integrands))


def log_likelihood(
    tables: Blocks,
    rows: Rows,
    shape: Panels,
    exact: ExactDeaths,
    rates: Vector,
    rounded: RoundedDeaths,
    populations: Vector,
    planned: Plan,
) -> Sums:
    """Make one pass over the rows.

    `tables` holds each stratum's coefficients by feature and function of time. `rates` is h_P at each exact death, and
    `populations` is P for each rounded one. The value leaves out the constant −Σ weight·log(b − a).
    """
    blocks = len(rows.data)
    death_count = len(rates) + len(populations)
    least_blocks = 1 if death_count > 5000 * blocks else 8
    # The chunks depend on the data alone, so that sums keep their order on any number of threads.
    regular_starts = np.arange(0, blocks, max(-(-blocks // _MOST_CHUNKS), least_blocks))
    chunk_starts = np.union1d(regular_starts, rows.stratum_starts)
    chunk_strata = np.searchsorted(rows.stratum_starts, chunk_starts[:-1], "right") - 1

    is_constant = not (shape.cubics[:, 1:].any() or shape.log_jacobians.any())  # As in a piecewise model.
    values = np.zeros(len(chunk_strata))
    sums = np.zeros((len(chunk_strata), len(planned.derivative_rows)))
    by_death = (np.empty(len(rates)), np.empty(len(populations)), np.empty((tables.shape[2], rounded.tiles.size // 3)))
    useful_threads = blocks * sums.shape[1] // 50_000 + death_count // 10_000 + blocks // 16
    in_parallel(
        _log_likelihood,
        min(useful_threads, len(sums)),
        *(chunk_starts, chunk_strata, tables, rates, populations, is_constant, _whole_panels(tables, rows, planned)),
        *(rows.data, rows.masses, rows.pairs),
        *shape,
        *exact,
        *rounded,
        *(planned.function_pairs, planned.function_products, planned.product_places),
        *(planned.feature_pairs, planned.derivative_rows),
        *(values, sums, *by_death),
    )
    by_stratum = np.zeros((len(tables), sums.shape[1]))
    for stratum, chunk_sums in zip(chunk_strata, sums, strict=True):
        by_stratum[stratum] += chunk_sums
    return Sums(float(values.sum()), by_stratum, *by_death)


@kernel
def _cross_products(
    data: Blocks,
    pairs: IndexMatrix,
    block_strata: Index,
    death_rows: Index,
    by_function: Matrix,
    by_parameter: Matrix,
    out: OutBlocks,
) -> None:
    for d in range(len(death_rows)):
        block = death_rows[d] // BLOCK
        lane = death_rows[d] % BLOCK
        for m in range(len(pairs)):
            feature = data[block, FIRST_MARGIN + pairs[m, 0], lane] * data[block, FIRST_MARGIN + pairs[m, 1], lane]
            for j in range(len(by_parameter)):
                factor = feature * by_parameter[j, d]
                at = block_strata[block] * len(by_parameter) + j
                for k in range(by_function.shape[1]):
                    out[at, m, k] += factor * by_function[d, k]


def cross_products(rows: Rows, death_rows: Index, by_function: Matrix, by_parameter: Matrix) -> OutBlocks:
    """Sum feature_m·by_function[k]·by_parameter[j] over some deaths, for the Hessian's terms in a correction and θ.

    Each matrix has a column for each death. The result has the shape (strata, j, m, k).
    """
    strata = len(rows.stratum_starts) - 1
    out = np.zeros((strata * len(by_parameter), len(rows.pairs), len(by_function)))
    block_strata = np.repeat(np.arange(strata), np.diff(rows.stratum_starts))
    by_death = np.ascontiguousarray(by_function.T)
    _cross_products(rows.data, rows.pairs, block_strata, death_rows, by_death, np.ascontiguousarray(by_parameter), out)
    return out.reshape(strata, len(by_parameter), *out.shape[1:])
