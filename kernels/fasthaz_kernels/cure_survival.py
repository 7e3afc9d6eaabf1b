"""A cure model's net survival summed over patients, with the sums that its gradient needs."""

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp
from fasthaz_kernels.jit import Blocks, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, Lanes, Memory, get, narrow, new_scratch, where
from fasthaz_kernels.products import add_to_slot, flush
from fasthaz_kernels.row_cure import Link, mixture, nonmixture
from fasthaz_kernels.survival import fill_baseline, predictor
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, traced

SURVIVAL, EVERYONE, SHAPE, FIRST_TRIPLE = range(4)  # Then, for the constant and each column x: Σ x·∂S by y, c and η.


@traced
def _add_gradient(
    running: Memory, scratch: Memory, data: Memory, block: int, rows: int, i: int, at: Link, alive: Lanes, scale: Lanes
) -> None:
    slope = where(at.G_H > 0.0, -alive * at.G_H * scale, 0.0)
    by_s, *by = (slope * get(scratch, row, i) for row in (standard.CUMULATIVE_S, standard.HAZARD, standard.CUMULATIVE))
    by.append(-alive * at.G_e)
    for slot, lanes in enumerate((by_s, *by), SHAPE):
        add_to_slot(running, slot, narrow(lanes))
    for column in steps(1, rows):
        for k, lanes in enumerate(by):
            add_to_slot(running, FIRST_TRIPLE + 3 * column + k, narrow(get(data, block * rows + column, i) * lanes))


@kernel
def _survival_sums(
    counter: OutIndex,
    baseline: int,
    is_mixture: bool,
    data: Blocks,
    y: Matrix,
    c: Matrix,
    eta: Matrix,
    s: Vector,
    chunk_blocks: int,
    sums: OutBlocks,
) -> None:
    rows, slots = data.shape[1], sums.shape[2]
    scratch, running = new_scratch(TERM_ROWS * BLOCK), new_scratch(slots * NARROW)
    while True:
        task = claim(counter)
        chunk, setting = task // len(s), task % len(s)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            fill_baseline(baseline, s[setting], scratch, data, block, rows, y, setting)
            for i in range(0, data.shape[2], WIDTH):
                scale = exp(predictor(data, block, rows, i, c, setting) + get(scratch, standard.SHIFT, i))
                H, logit = scale * get(scratch, standard.CUMULATIVE, i), predictor(data, block, rows, i, eta, setting)
                link, weight = mixture(H, logit) if is_mixture else nonmixture(H, logit), get(data, block * rows, i)
                alive = weight * exp(-link.G)
                add_to_slot(running, SURVIVAL, narrow(alive))
                add_to_slot(running, EVERYONE, narrow(weight))
                if slots > SHAPE:
                    _add_gradient(running, scratch, data, block, rows, i, link, alive, scale)
        flush(running, slots, sums, chunk * len(s) + setting)


def survival_sums(
    terms: Terms, is_mixture: bool, data: Blocks, y: Matrix, c: Matrix, eta: Matrix, s: Vector, gradient: bool
) -> OutMatrix:
    """As `survival.survival_sums`, with a third predictor."""
    step = chunk_size(len(data))
    sums = np.zeros((-(-len(data) // step), len(s), FIRST_TRIPLE + 3 * data.shape[1] if gradient else SHAPE))
    if sums.size:
        about = address_of(terms), is_mixture, data, y, c, eta, s, step, sums
        in_parallel(_survival_sums, len(data) * len(s) // 128, *about)
    totals: OutMatrix = sums.sum(axis=0)
    return totals
