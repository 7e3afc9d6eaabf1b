"""Lay patients out for the likelihood kernel, once for a whole fit.

Where patterns of covariates repeat, a row of the kernel's data is a pattern. A pass then costs only the patterns and
the deaths.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fasthaz._cohort.patients import Designed
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.log_linear.strata import Strata
from fasthaz._parts import ROWS_AT_ONCE, Array, Piece, Positions, weighted_sum
from fasthaz_kernels.blocks import new_blocks
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.ordering import rough_order
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.smooth.arranging import (
    NO_NUMBERS,
    arrange_deaths,
    arrange_rows,
    fill_follow_up,
    new_storage,
    panels_of,
)
from fasthaz_kernels.smooth.deaths import ExactDeaths, RoundedDeaths
from fasthaz_kernels.smooth.likelihood import Rows
from fasthaz_kernels.smooth.margins import fill_margins
from fasthaz_kernels.smooth.panels import ENTRY, EXIT, FIRST_MARGIN, WEIGHT, Panels
from fasthaz_kernels.smooth.plan import Plan, plan
from fasthaz_kernels.smooth.pooling import pooled_masses
from fasthaz_kernels.threads import beside

_FEWEST_ROWS_TO_POOL = 2000
_MOST_PATTERNS = 100_000


@dataclass(frozen=True)
class Packed(Piece):
    """Some patients as the kernel takes them."""

    designed: Designed
    strata: Strata
    plan: Plan
    panels: Panels
    rows: Rows
    exact: ExactDeaths
    exact_patients: Positions  # The patient of each of those deaths.
    rates: Array  # The life table's h_P at each.
    rounded: RoundedDeaths
    rounded_patients: Positions
    rounded_rows: Positions  # The place of each one's row among all the blocks of data.
    populations: Array  # The life table's ∫h_P over the interval of each.
    constant: float  # −Σ weight·log(b − a), which makes the chance of a rounded death a density.


def _stable_order(keys: Positions, count: int) -> Positions:
    """Sort keys that are below `count`."""
    if count <= 1 << 16:  # NumPy sorts short integers in linear time.
        return np.argsort(keys.astype(np.uint16), kind="stable")
    return rough_order(keys << len(keys).bit_length())


def _starts(counts: Positions) -> Positions:
    return np.append(0, np.cumsum(counts))


def _padded(order: Positions, groups: Positions, count: int) -> tuple[Positions, Positions, Positions]:
    """Give each group whole blocks of its own, for items whose `order` keeps the groups together.

    Return each group's first block, each item's place, and the item in each place. The padding repeats the item before.
    """
    sizes = np.bincount(groups, minlength=count)
    first_blocks = _starts(-(-sizes // BLOCK))
    padding = np.diff(first_blocks) * BLOCK - sizes
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) + np.repeat(_starts(padding)[:-1], sizes)
    copies = np.ones(len(order), np.int64)
    copies[np.cumsum(sizes)[sizes > 0] - 1] += padding[sizes > 0]
    return first_blocks, places, np.repeat(order, copies)


def _masses(homes: Positions, blocks: int, weights: Array, entries: Array, exits: Array, edges: Array) -> Array:
    """Pool each pattern's time at risk. The shape is (blocks, panels·nodes, rows in a block)."""
    masses = pooled_masses(homes, blocks * BLOCK, exits, weights, edges)
    late = np.flatnonzero(entries)
    if late.size:
        masses -= pooled_masses(homes[late], blocks * BLOCK, entries[late], weights[late], edges)
    return np.ascontiguousarray(masses.reshape(len(masses), blocks, BLOCK).transpose(1, 0, 2))


def _rounded_deaths(
    homes: Positions, blocks: int, earliest: Array, latest: Array, weights: Array, edges: Array
) -> tuple[RoundedDeaths, Positions]:
    """Lay out the deaths between two positions. Return them, and the order in which they were put."""
    if not len(homes):
        first = np.zeros(blocks + 1, np.int64)
        return RoundedDeaths(first, new_blocks(0, FIRST_MARGIN), homes, first[:1], homes, weights), homes
    shared = distinct_rows([homes, earliest, latest], len(homes), min(len(homes) // 2, 4 * _MOST_PATTERNS))
    interval_of_death, examples = (np.arange(len(homes)),) * 2 if shared is None else shared

    # Intervals that start in the same panel are kept together, so that a tile skips most panels.
    interval_blocks = homes[examples] // BLOCK
    cells = interval_blocks * len(edges) + panels_of(earliest[examples], edges)
    tile_starts, places, sources = _padded(_stable_order(cells, blocks * len(edges)), interval_blocks, blocks)
    sources = examples[sources]
    is_real = np.zeros(len(sources))
    is_real[places] = 1.0
    tiles = new_blocks(len(sources), FIRST_MARGIN)
    for row, values in ((WEIGHT, is_real), (ENTRY, earliest[sources]), (EXIT, latest[sources])):
        tiles[:, row] = values.reshape(-1, BLOCK)

    tile_of_death, slots = np.divmod(places[interval_of_death], BLOCK)
    order = _stable_order(tile_of_death, len(tiles))
    starts = _starts(np.bincount(tile_of_death, minlength=len(tiles)))
    return RoundedDeaths(tile_starts, tiles, homes[sources] % BLOCK, starts, slots[order], weights[order]), order


class _FollowUp(NamedTuple):
    """Each patient's weight, and positions of entry and exit. `NO_NUMBERS` stands for weights of 1, or entry at 0."""

    weights: Array
    entries: Array
    exits: Array


class _RowsAndDeaths(NamedTuple):
    """The rows and the exact deaths, as in `Packed`."""

    strata: Strata
    rows: Rows
    homes: Positions  # The place of each patient's row among all the blocks of data.
    exact: ExactDeaths
    exact_patients: Positions
    rates: Array


def _lay_out(
    designed: Designed, predictor: Predictor, follow_up: _FollowUp, exact: Positions, edges: Array
) -> _RowsAndDeaths:
    """Lay out everyone's time at risk, and the deaths of the patients `exact`."""
    patients, values = designed
    size = len(patients)
    patterns = None
    if size >= _FEWEST_ROWS_TO_POOL:
        patterns = distinct_rows([values[j] for j in predictor.used], size, min(size // 4, _MOST_PATTERNS))
    if patterns is not None:
        size = len(patterns[1])
        values = [column[patterns[1]] for column in values]
    strata, codes = Strata.of(predictor, values, size)
    last_panels = panels_of(follow_up.exits, edges)
    panels_of_rows = last_panels if patterns is None else np.zeros(size, np.int16)
    stratum_starts, homes, sources = arrange_rows(codes, len(strata.factors), panels_of_rows, len(edges) - 1)
    data, room = new_storage(len(sources), FIRST_MARGIN + int(strata.is_kept.sum()), len(exact))

    masses = np.empty((0, 0, BLOCK))
    if patterns is not None:
        homes = homes[patterns[0]]
        masses = _masses(homes, len(data), patients.frequency, follow_up.entries, follow_up.exits, edges)

    def fill(first: int) -> None:
        blocks = data[first // BLOCK : (first + ROWS_AT_ONCE) // BLOCK]
        x = predictor.columns.x(values, sources[first : first + ROWS_AT_ONCE])
        fill_margins(x, predictor.margins, np.flatnonzero(strata.is_kept), blocks)
        if patterns is None:
            fill_follow_up(sources, first, homes, *follow_up, blocks)
        else:
            blocks[:, :FIRST_MARGIN] = 0.0

    def deaths() -> tuple[ExactDeaths, Positions, Array]:
        weights, rates = follow_up.weights, _numbers_or_empty(patients.rate)
        return arrange_deaths(exact, homes, len(data), last_panels, follow_up.exits, edges, weights, rates, room)

    arranged = beside(deaths, [partial(fill, first) for first in range(0, len(sources), ROWS_AT_ONCE)])
    return _RowsAndDeaths(strata, Rows(data, masses, strata.pairs, stratum_starts), homes, *arranged)


def _numbers_or_empty(values: Array | None) -> Array:
    return NO_NUMBERS if values is None else np.ascontiguousarray(values, float)


def pack(designed: Designed, predictor: Predictor) -> Packed:
    """Lay out the patients for any θ of this predictor."""
    patients = designed[0]
    axis = predictor.axis
    died = patients.event > 0
    if patients.weights is not None:
        died &= patients.weights != 0
    is_rounded = patients.is_rounded
    rounded = np.flatnonzero(died & is_rounded)

    # A patient whose death was rounded is known to be alive only until the interval starts.
    last_alive, latest_death = patients.death_interval()
    entries = NO_NUMBERS if patients.entry is None else axis.position(patients.entry)
    follow_up = _FollowUp(_numbers_or_empty(patients.weights), entries, axis.position(last_alive))
    interval_ends = axis.position(latest_death[rounded])
    # The last panel has no end, but pooling needs one.
    furthest = max(follow_up.exits.max(initial=0.0), interval_ends.max(initial=0.0), axis.panels.edges[-2])
    edges = np.append(axis.panels.edges[:-1], furthest + 1.0)
    strata, rows, homes, exact, exact_patients, rates = _lay_out(
        designed, predictor, follow_up, np.flatnonzero(died & ~is_rounded), edges
    )

    weights = np.ones(len(rounded)) if patients.weights is None else patients.weights[rounded]
    widths = latest_death[rounded] - last_alive[rounded]
    populations = np.zeros(len(rounded)) if patients.rate is None else patients.rate[rounded] * widths
    rounded_deaths, order = _rounded_deaths(
        homes[rounded], len(rows.data), follow_up.exits[rounded], interval_ends, weights, edges
    )
    panels = axis.panels._replace(edges=edges)
    return Packed(
        designed=designed,
        strata=strata,
        plan=plan(strata.cells, len(strata.pairs), panels),
        panels=panels,
        rows=rows,
        exact=exact,
        exact_patients=exact_patients,
        rates=rates,
        rounded=rounded_deaths,
        rounded_patients=rounded[order],
        rounded_rows=homes[rounded[order]],
        populations=populations[order],
        constant=-weighted_sum(np.log(widths), weights),
    )
