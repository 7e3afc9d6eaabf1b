"""A cure model's net survival summed over patients, with the sums that its gradient needs.

The uncured have the cumulative hazard H = Λ(y, s)·e^c, and η is the logit of the cure fraction. `row_cure.py` combines
them into the cumulative excess hazard G, and net survival is S = e^(−G).
"""

import math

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

# The columns of the result, each a weighted sum over patients.
SURVIVAL = 0  # Σ S
EVERYONE = 1  # Σ 1
SHAPE = 2  # Σ ∂S/∂s
FIRST_TRIPLE = 3  # Σ x·∂S/∂y, Σ x·∂S/∂c and Σ x·∂S/∂η: first for x = 1, and then for each column x.
_BLOCKS_PER_THREAD = 128  # Fewer than this are not worth starting a thread for.


@traced
def _add_gradient(
    running: Memory,
    scratch: Memory,
    data: Memory,
    block: int,
    rows: int,
    i: int,
    link: Link,
    weighted_survival: Lanes,
    scale: Lanes,
) -> None:
    """Add the derivatives of S for the patients at position `i`. `scale` turns the baseline's terms into those of H."""
    # Where G no longer depends on H, the scale may be infinite.
    by_baseline = where(link.G_H > 0.0, -weighted_survival * link.G_H * scale, 0.0)
    by_s = by_baseline * get(scratch, standard.CUMULATIVE_S, i)
    by_y = by_baseline * get(scratch, standard.HAZARD, i)
    by_c = by_baseline * get(scratch, standard.CUMULATIVE, i)
    by_eta = -weighted_survival * link.G_e
    by_predictors = (by_y, by_c, by_eta)

    add_to_slot(running, SHAPE, narrow(by_s))
    for offset, derivative in enumerate(by_predictors):
        add_to_slot(running, FIRST_TRIPLE + offset, narrow(derivative))
    for column in steps(1, rows):
        for offset, derivative in enumerate(by_predictors):
            x = get(data, block * rows + column, i)
            add_to_slot(running, FIRST_TRIPLE + 3 * column + offset, narrow(x * derivative))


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
    """Fill `sums[chunk, setting]`. One task is one chunk of the blocks under one setting."""
    rows = data.shape[1]
    slots = sums.shape[2]
    needs_gradient = slots > SHAPE
    scratch = new_scratch(TERM_ROWS * BLOCK)
    running = new_scratch(slots * NARROW)
    while True:
        task = claim(counter)
        chunk = task // len(s)
        setting = task % len(s)
        if chunk >= len(sums):
            return
        for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
            fill_baseline(baseline, s[setting], scratch, data, block, rows, y, setting)
            for i in range(0, data.shape[2], WIDTH):
                scale = exp(predictor(data, block, rows, i, c, setting) + get(scratch, standard.SHIFT, i))
                H = scale * get(scratch, standard.CUMULATIVE, i)
                logit = predictor(data, block, rows, i, eta, setting)
                link = mixture(H, logit) if is_mixture else nonmixture(H, logit)
                weight = get(data, block * rows, i)
                weighted_survival = weight * exp(-link.G)
                add_to_slot(running, SURVIVAL, narrow(weighted_survival))
                add_to_slot(running, EVERYONE, narrow(weight))
                if needs_gradient:
                    _add_gradient(running, scratch, data, block, rows, i, link, weighted_survival, scale)
        flush(running, slots, sums, chunk * len(s) + setting)


def survival_sums(
    terms: Terms, is_mixture: bool, data: Blocks, y: Matrix, c: Matrix, eta: Matrix, s: Vector, gradient: bool
) -> OutMatrix:
    """Return a row of weighted sums for each setting, which is one time under one set of parameters.

    `data` holds the weights and then the columns. A row of `y`, `c` or `eta` holds that predictor's constant and
    coefficients under one setting. Without `gradient`, the sums stop before `SHAPE`.
    """
    chunk_blocks = chunk_size(len(data))
    chunks = math.ceil(len(data) / chunk_blocks)
    slots = FIRST_TRIPLE + 3 * data.shape[1] if gradient else SHAPE
    sums = np.zeros((chunks, len(s), slots))
    if sums.size:
        most_threads = len(data) * len(s) // _BLOCKS_PER_THREAD
        in_parallel(_survival_sums, most_threads, address_of(terms), is_mixture, data, y, c, eta, s, chunk_blocks, sums)
    totals: OutMatrix = sums.sum(axis=0)
    return totals
