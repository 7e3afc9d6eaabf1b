"""Put the rows, and the deaths at exact times, in the order in which the likelihood's kernel reads them.

Both are counting sorts, which take two sweeps over the patients. An index is made unsigned where that spares Numba its
test for one that counts from the end.
"""

from typing import Annotated

import numpy as np
from numba import types
from numpy import uint64
from numpy.typing import NDArray

from fasthaz_kernels.blocks import aligned_empty
from fasthaz_kernels.jit import Index, OutBlocks, OutIndex, OutMatrix, OutVector, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, WIDTH, Memory, broadcast, get, new_scratch, pointer_to, put, where
from fasthaz_kernels.smooth.deaths import ExactDeaths
from fasthaz_kernels.smooth.panels import ENTRY, EXIT, WEIGHT
from fasthaz_kernels.tracing import summed, traced

OutPanels = Annotated[NDArray[np.int16], types.int16[::1]]

# Rows are sorted within windows of at least this many, which keeps the reordering in the processor's cache.
_SMALLEST_WINDOW = 1 << 15
_NUMBERS_A_DEATH = 5
NO_NUMBERS = np.empty(0)  # It stands for weights that are all 1, or for entries or rates that are all 0.


@traced
def _count_edges_below(positions: Memory, start: int, edges: Memory, last: int, out: Memory) -> None:
    lanes = get(positions, 0, start)
    put(out, 0, 0, summed(1, last, broadcast(0.0), lambda edge: where(lanes > edges[edge], 1.0, 0.0)))


@kernel
def _find_panels(positions: Vector, edges: Vector, panels: OutPanels) -> None:
    counts = new_scratch(WIDTH)
    whole = len(positions) - len(positions) % WIDTH
    for start in range(0, whole, WIDTH):
        _count_edges_below(positions, start, edges, len(edges) - 1, counts)
        for lane in range(WIDTH):
            pointer_to(panels)[start + lane] = counts[lane]
    for i in range(whole, len(positions)):
        panels[i] = 0
        for edge in range(1, len(edges) - 1):
            panels[i] += positions[i] > edges[edge]


def panels_of(positions: Vector, edges: Vector) -> OutPanels:
    """Find the panel in which each position lies."""
    panels = np.empty(len(positions), np.int16)
    _find_panels(positions, edges, panels)
    return panels


@kernel
def _count_rows(strata: Index, panels: OutPanels, window: int, width: int, cells: OutIndex, counts: OutIndex) -> None:
    """Give each row its cell, by stratum, then window, then one of `width` panels. Count the rows of each cell."""
    windows = -(-len(panels) // window)
    for k in range(windows):
        for i in range(uint64(k * window), uint64(min((k + 1) * window, len(panels)))):
            stratum = strata[i] if len(strata) else 0
            cells[i] = (stratum * windows + k) * width + panels[i]
            counts[uint64(cells[i])] += 1


@kernel
def _place_rows(next_places: OutIndex, homes: OutIndex, sources: OutIndex) -> None:
    """Replace each row's cell in `homes` by the next free place of that cell."""
    for i in range(len(homes)):
        cell = uint64(homes[i])
        place = next_places[cell]
        next_places[cell] = place + 1
        homes[i] = place
        sources[uint64(place)] = i


def arrange_rows(strata: Index, count: int, panels: OutPanels, width: int) -> tuple[OutIndex, OutIndex, OutIndex]:
    """Give each of `count` strata whole blocks, in which rows that leave in the same panel are together.

    A block can then skip the panels that nobody in it reaches. `strata` may be empty if there is only one, and
    `panels` holds each row's panel of exit, among `width`.

    Return each stratum's first block, each row's place, and the row in each place. The padding repeats the row before.
    """
    window = max(_SMALLEST_WINDOW, 32 * BLOCK * count)
    homes = np.empty(len(panels), np.int64)
    counts = np.zeros((count, -(-len(panels) // window) * width), np.int64)
    _count_rows(strata, panels, window, width, homes, counts.ravel())

    sizes = counts.sum(axis=1)
    starts = np.append(0, np.cumsum(-(-sizes // BLOCK)))
    first_places = starts[:-1, None] * BLOCK + np.cumsum(counts, axis=1) - counts
    sources = np.empty(starts[-1] * BLOCK, np.int64)
    _place_rows(first_places.ravel(), homes, sources)
    for end, padded_end in zip(starts[:-1] * BLOCK + sizes, starts[1:] * BLOCK, strict=True):
        if end < padded_end:
            sources[end:padded_end] = sources[end - 1]
    return starts, homes, sources


@kernel
def fill_follow_up(
    sources: Index, first: int, homes: Index, weights: Vector, entries: Vector, exits: Vector, data: OutBlocks
) -> None:
    """Write the rows WEIGHT, ENTRY and EXIT of the blocks that start at the place `first`. Padding has no weight."""
    out = pointer_to(data)
    for block in range(len(data)):
        at = block * data.shape[1] * BLOCK
        for lane in range(BLOCK):
            place = first + block * BLOCK + lane
            i = uint64(sources[uint64(place)])
            weight = weights[i] if len(weights) else 1.0
            out[at + WEIGHT * BLOCK + lane] = weight if homes[i] == place else 0.0
            out[at + ENTRY * BLOCK + lane] = entries[i] if len(entries) else 0.0
            out[at + EXIT * BLOCK + lane] = exits[i]


@kernel
def _count_deaths(patients: Index, homes: Index, panels: OutPanels, width: int, starts: OutIndex) -> None:
    for patient in patients:
        i = uint64(patient)
        starts[uint64(homes[i] // BLOCK * width + panels[i] + 1)] += 1


@kernel
def _place_deaths(
    patients: Index,
    next_places: OutIndex,
    homes: Index,
    panels: OutPanels,
    exits: Vector,
    edges: Vector,
    weights: Vector,
    rates: Vector,
    ordered_patients: OutIndex,
    rows: OutIndex,
    offsets: OutVector,
    ordered_weights: OutVector,
    ordered_rates: OutVector,
) -> None:
    for patient in patients:
        i = uint64(patient)
        cell = uint64(homes[i] // BLOCK * (len(edges) - 1) + panels[i])
        place = uint64(next_places[cell])
        next_places[cell] += 1
        ordered_patients[place] = patient
        rows[place] = homes[i]
        offsets[place] = exits[i] - edges[uint64(panels[i])]
        ordered_weights[place] = weights[i] if len(weights) else 1.0
        ordered_rates[place] = rates[i] if len(rates) else 0.0


def new_storage(places: int, rows: int, deaths: int) -> tuple[OutBlocks, OutMatrix]:
    """Return empty blocks of data, and the room that `arrange_deaths` needs.

    They share one allocation, since the system hands out a large one in huge pages, which is many times quicker.
    """
    storage = aligned_empty(places * rows + _NUMBERS_A_DEATH * deaths)
    data, room = np.split(storage, [places * rows])
    return data.reshape(places // BLOCK, rows, BLOCK), room.reshape(_NUMBERS_A_DEATH, deaths)


def arrange_deaths(
    patients: Index,
    homes: Index,
    blocks: int,
    panels: OutPanels,
    exits: Vector,
    edges: Vector,
    weights: Vector,
    rates: Vector,
    room: OutMatrix,
) -> tuple[ExactDeaths, OutIndex, OutVector]:
    """Lay out the deaths of these `patients`. Return them, the patient of each, and the population rate at each."""
    starts = np.zeros(blocks * (len(edges) - 1) + 1, np.int64)
    _count_deaths(patients, homes, panels, len(edges) - 1, starts)
    np.cumsum(starts, out=starts)

    ordered_patients, rows = room[:2].view(np.int64)
    offsets, ordered_weights, ordered_rates = room[2:]
    ordered = (ordered_patients, rows, offsets, ordered_weights, ordered_rates)
    _place_deaths(patients, starts.copy(), homes, panels, exits, edges, weights, rates, *ordered)
    return ExactDeaths(starts, rows, offsets, ordered_weights), ordered_patients, ordered_rates
