"""Lay patients out for the likelihood kernel, once for a whole fit.

Where patterns of covariates repeat, a row of the kernel's data is a pattern. A pass then costs only the patterns and
the deaths.
"""

from dataclasses import dataclass

import numpy as np

from fasthaz._cohort.patients import Designed, Patients, Values
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.log_linear.strata import Strata
from fasthaz._parts import ROWS_AT_ONCE, Array, Piece, Positions, weighted_sum
from fasthaz_kernels.blocks import new_blocks
from fasthaz_kernels.lanes import BLOCK
from fasthaz_kernels.ordering import rough_order, sort_order
from fasthaz_kernels.patterns import distinct_rows
from fasthaz_kernels.smooth.deaths import ExactDeaths, RoundedDeaths
from fasthaz_kernels.smooth.likelihood import Rows
from fasthaz_kernels.smooth.panels import ENTRY, EXIT, FIRST_MARGIN, WEIGHT, Panels
from fasthaz_kernels.smooth.plan import Plan, plan
from fasthaz_kernels.smooth.pooling import pooled_masses
from fasthaz_kernels.threads import for_each

_FEWEST_ROWS_TO_POOL = 2000
_MOST_PATTERNS = 100_000
_SORTED_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Packed(Piece):
    """Some patients as the kernel takes them."""

    designed: Designed
    strata: Strata
    plan: Plan
    panels: Panels
    rows: Rows
    homes: Positions  # The place of each patient's row among all the blocks of data.
    exact: ExactDeaths
    exact_patients: Positions  # The patient of each of those deaths.
    rates: Array  # The life table's h_P at each.
    rounded: RoundedDeaths
    rounded_patients: Positions
    populations: Array  # The life table's ∫h_P over the interval of each.
    constant: float  # −Σ weight·log(b − a), which makes the chance of a rounded death a density.


def _stable_order(keys: Positions, count: int) -> Positions:
    """Sort keys that are below `count`."""
    if count <= 1 << 16:  # NumPy sorts short integers in linear time.
        return np.argsort(keys.astype(np.uint16), kind="stable")
    return rough_order(keys << len(keys).bit_length())


def _order_of_exit(exits: Array, strata: int) -> Positions:
    """Sort by exit, so that a block skips the panels that nobody in it reaches.

    Each window of rows is sorted alone, which serves as well, and keeps the reordering within the processor's cache.
    """
    window = max(_SORTED_AT_ONCE, 32 * BLOCK * strata)
    firsts = range(0, max(len(exits), 1), window)
    return np.concatenate([first + sort_order(exits[first : first + window])[0] for first in firsts])


def _starts(counts: Positions) -> Positions:
    return np.append(0, np.cumsum(counts))


def _padded(order: Positions, groups: Positions, count: int) -> tuple[Positions, Positions, Positions]:
    """Give each group whole blocks of its own, for items whose `order` keeps the groups together.

    Return each group's first block, each item's place, and the item in each place. The padding repeats the item before.
    """
    sizes = np.array([len(order)]) if count == 1 else np.bincount(groups, minlength=count)
    first_blocks = _starts(-(-sizes // BLOCK))
    padding = np.diff(first_blocks) * BLOCK - sizes
    places = np.empty(len(order), np.int64)
    if count == 1 and len(order):  # This is the usual case, and it needs no shifting.
        places[order] = np.arange(len(order))
        return first_blocks, places, np.pad(order, (0, padding[0]), "edge")
    places[order] = np.arange(len(order)) + np.repeat(_starts(padding)[:-1], sizes)
    copies = np.ones(len(order), np.int64)
    copies[np.cumsum(sizes)[sizes > 0] - 1] += padding[sizes > 0]
    return first_blocks, places, np.repeat(order, copies)


def _panel_of(edges: Array, positions: Array) -> Positions:
    return np.maximum(np.searchsorted(edges, positions) - 1, 0)


def _blocks_of_margins(predictor: Predictor, strata: Strata, values: Values, sources: Positions) -> Array:
    """Make the blocks of data with the margins of the patients at `sources`, and the first rows left to fill."""
    data = new_blocks(len(sources), FIRST_MARGIN + int(strata.is_kept.sum()))

    def fill(first: int) -> None:
        x = predictor.columns.x(values, sources[first : first + ROWS_AT_ONCE])
        margins = predictor.margins(x)
        blocks = data[first // BLOCK : (first + ROWS_AT_ONCE) // BLOCK]
        for row, margin in enumerate(np.flatnonzero(strata.is_kept), start=FIRST_MARGIN):
            blocks[:, row] = margins[margin].reshape(-1, BLOCK)

    for_each(fill, range(0, len(sources), ROWS_AT_ONCE))
    return data


def _masses(homes: Positions, blocks: int, weights: Array, entries: Array, exits: Array, edges: Array) -> Array:
    """Pool each pattern's time at risk. The shape is (blocks, panels·nodes, rows in a block)."""
    masses = pooled_masses(homes, blocks * BLOCK, exits, weights, edges)
    late = np.flatnonzero(entries)
    if late.size:
        masses -= pooled_masses(homes[late], blocks * BLOCK, entries[late], weights[late], edges)
    return np.ascontiguousarray(masses.reshape(len(masses), blocks, BLOCK).transpose(1, 0, 2))


def _exact_deaths(
    homes: Positions, blocks: int, positions: Array, weights: Array, edges: Array
) -> tuple[ExactDeaths, Positions]:
    """Lay out the deaths at exact positions. Return them, and the order in which they were put."""
    panels = _panel_of(edges, positions)
    cells = homes // BLOCK * (len(edges) - 1) + panels
    cell_count = blocks * (len(edges) - 1)
    order = _stable_order(cells, cell_count)
    starts = _starts(np.bincount(cells, minlength=cell_count))
    return ExactDeaths(starts, homes[order] % BLOCK, (positions - edges[panels])[order], weights[order]), order


def _rounded_deaths(
    homes: Positions, blocks: int, earliest: Array, latest: Array, weights: Array, edges: Array
) -> tuple[RoundedDeaths, Positions]:
    """Lay out the deaths between two positions. Return them, and the order in which they were put."""
    shared = distinct_rows([homes, earliest, latest], len(homes), min(len(homes) // 2, 4 * _MOST_PATTERNS))
    interval_of_death, examples = (np.arange(len(homes)),) * 2 if shared is None else shared

    # Intervals that start in the same panel are kept together, so that a tile skips most panels.
    interval_blocks = homes[examples] // BLOCK
    cells = interval_blocks * len(edges) + _panel_of(edges, earliest[examples])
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


def _pack_rows(
    designed: Designed, predictor: Predictor, entries: Array, exits: Array, edges: Array
) -> tuple[Strata, Rows, Positions]:
    """Lay out everyone's time at risk. Return the strata, the rows, and the place of each patient's row."""
    patients, values = designed
    size = len(patients)
    patterns = None
    if size >= _FEWEST_ROWS_TO_POOL:
        patterns = distinct_rows([values[j] for j in predictor.used], size, min(size // 4, _MOST_PATTERNS))
    if patterns is not None:
        size = len(patterns[1])
        values = [column[patterns[1]] for column in values]
    strata, codes = Strata.of(predictor, values, size)
    count = len(strata.factors)
    order = _order_of_exit(exits, count) if patterns is None else np.arange(size)
    if count > 1:
        order = order[_stable_order(codes[order], count)]
    stratum_starts, homes, sources = _padded(order, codes, count)
    data = _blocks_of_margins(predictor, strata, values, sources)
    if patterns is None:
        masses = np.empty((0, 0, BLOCK))
        weights = np.zeros(len(sources))
        weights[homes] = patients.frequency
        for row, numbers in ((WEIGHT, weights), (ENTRY, entries[sources]), (EXIT, exits[sources])):
            data[:, row] = numbers.reshape(-1, BLOCK)
    else:
        homes = homes[patterns[0]]
        masses = _masses(homes, len(data), patients.frequency, entries, exits, edges)
        data[:, :FIRST_MARGIN] = 0.0
    return strata, Rows(data, masses, strata.pairs, stratum_starts), homes


def _life_table_rates(patients: Patients, rows: Positions) -> Array:
    return np.zeros(len(rows)) if patients.rate is None else patients.rate[rows]


def pack(designed: Designed, predictor: Predictor) -> Packed:
    """Lay out the patients for any θ of this predictor."""
    patients = designed[0]
    axis = predictor.axis
    weights = patients.frequency
    died = (patients.event > 0) & (weights != 0)
    is_rounded = patients.is_rounded
    exact = np.flatnonzero(died & ~is_rounded)
    rounded = np.flatnonzero(died & is_rounded)

    # A patient whose death was rounded is known to be alive only until the interval starts.
    last_alive, latest_death = patients.death_interval()
    widths = latest_death[rounded] - last_alive[rounded]
    entries = np.zeros(len(patients)) if patients.entry is None else axis.position(patients.entry)
    exits = axis.position(last_alive)
    interval_ends = axis.position(latest_death[rounded])
    # The last panel has no end, but pooling needs one.
    furthest = max(exits.max(initial=0.0), interval_ends.max(initial=0.0), axis.panels.edges[-2])
    edges = np.append(axis.panels.edges[:-1], furthest + 1.0)

    strata, rows, homes = _pack_rows(designed, predictor, entries, exits, edges)
    blocks = len(rows.data)
    exact_deaths, exact_order = _exact_deaths(homes[exact], blocks, exits[exact], weights[exact], edges)
    rounded_deaths, rounded_order = _rounded_deaths(
        homes[rounded], blocks, exits[rounded], interval_ends, weights[rounded], edges
    )
    return Packed(
        designed=designed,
        strata=strata,
        plan=plan(strata.cells, len(strata.pairs), axis.panels.cubics),
        panels=axis.panels._replace(edges=edges),
        rows=rows,
        homes=homes,
        exact=exact_deaths,
        exact_patients=exact[exact_order],
        rates=_life_table_rates(patients, exact[exact_order]),
        rounded=rounded_deaths,
        rounded_patients=rounded[rounded_order],
        populations=(_life_table_rates(patients, rounded) * widths)[rounded_order],
        constant=-weighted_sum(np.log(widths), weights[rounded]),
    )
