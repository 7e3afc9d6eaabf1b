"""Net survival summed over patients, with the sums that its gradient needs."""

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp, exp_and_complement
from fasthaz_kernels.jit import Blocks, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, inline, kernel
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, Lanes, get, narrow, new_scratch, put, spread, where
from fasthaz_kernels.products import add_to_slot, flush
from fasthaz_kernels.threads import claim, in_parallel

SURVIVAL, FAILURE, SHAPE, FIRST_PAIR = range(4)  # Then, for the constant and each column x: Σ x·∂S/∂y and Σ x·∂S/∂c.
_SETTINGS = 16  # To a task.


@inline
def _predictor(data: Blocks, block: int, i: int, coefficients: Matrix, setting: int) -> Lanes:
    value = spread(coefficients[setting, 0])
    for column in range(1, data.shape[1]):
        value += coefficients[setting, column] * get(data, block * data.shape[1] + column, i)
    return value


@kernel
def _survival_sums(
    counter: OutIndex, baseline: int, data: Blocks, y: Matrix, c: Matrix, s: Vector, chunk_blocks: int, sums: OutBlocks
) -> None:
    scratch, running = new_scratch(TERM_ROWS * BLOCK), new_scratch(sums.shape[2] * NARROW)
    batches, rows, with_gradient = -(-len(s) // _SETTINGS), data.shape[1], sums.shape[2] > SHAPE
    while True:
        chunk, batch = divmod(claim(counter), batches)
        if chunk >= len(sums):
            return
        for setting in range(batch * _SETTINGS, min((batch + 1) * _SETTINGS, len(s))):
            y_varies = False  # Under proportional hazards the baseline is the same for everyone.
            for column in range(1, rows):
                y_varies |= y[setting, column] != 0
            for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
                if y_varies or block == chunk * chunk_blocks:
                    for i in range(0, BLOCK, WIDTH):
                        put(scratch, standard.Y, i, _predictor(data, block, i, y, setting))
                    fill_terms(baseline, scratch, BLOCK, s[setting])
                for i in range(0, BLOCK, WIDTH):
                    scale = exp(_predictor(data, block, i, c, setting) + get(scratch, standard.SHIFT, i))
                    cumulative = scale * get(scratch, standard.CUMULATIVE, i)
                    survival, failure = exp_and_complement(-cumulative)
                    weight = get(data, block * rows, i)
                    add_to_slot(running, SURVIVAL, narrow(weight * survival))
                    add_to_slot(running, FAILURE, narrow(weight * failure))
                    if with_gradient:
                        slope = where(survival > 0.0, -weight * survival * scale, 0.0)
                        by_y, by_c = (
                            slope * get(scratch, standard.HAZARD, i),
                            slope * get(scratch, standard.CUMULATIVE, i),
                        )
                        add_to_slot(running, SHAPE, narrow(slope * get(scratch, standard.CUMULATIVE_S, i)))
                        for column in range(rows):
                            x = get(data, block * rows + column, i) if column else spread(1.0)
                            add_to_slot(running, FIRST_PAIR + 2 * column, narrow(x * by_y))
                            add_to_slot(running, FIRST_PAIR + 2 * column + 1, narrow(x * by_c))
            flush(running, sums[chunk, setting])


def survival_sums(terms: Terms, data: Blocks, y: Matrix, c: Matrix, s: Vector, gradient: bool) -> OutMatrix:
    """Weighted sums for each setting, which is a time under one set of parameters.

    `data` holds the weights, then the columns. A row of `y` or `c` holds that predictor's constant and coefficients.
    """
    step = chunk_size(len(data))
    sums = np.zeros((-(-len(data) // step), len(s), FIRST_PAIR + 2 * data.shape[1] if gradient else SHAPE))
    if sums.size:
        in_parallel(_survival_sums, len(data) * len(s) // 128, address_of(terms), data, y, c, s, step, sums)
    totals: OutMatrix = sums.sum(axis=0)
    return totals
