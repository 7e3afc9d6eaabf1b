"""Net survival summed over patients, with the sums that its gradient needs."""

import numpy as np

from fasthaz_kernels.baselines import standard
from fasthaz_kernels.baselines.standard import TERM_ROWS, Terms, address_of, fill_terms
from fasthaz_kernels.blocks import chunk_size
from fasthaz_kernels.elementary import exp, exp_and_complement
from fasthaz_kernels.jit import Blocks, Matrix, OutBlocks, OutIndex, OutMatrix, Vector, kernel
from fasthaz_kernels.lanes import BLOCK, NARROW, WIDTH, Lanes, Memory, broadcast, get, narrow, new_scratch, put, where
from fasthaz_kernels.products import add_to_slot, flush
from fasthaz_kernels.threads import claim, in_parallel
from fasthaz_kernels.tracing import steps, summed, traced

SURVIVAL, FAILURE, SHAPE, FIRST_PAIR = range(4)  # Then, for the constant and each column x: Σ x·∂S/∂y and Σ x·∂S/∂c.
_SLOPE = TERM_ROWS
_SETTINGS = 16  # To a task.


@traced
def predictor(data: Memory, block: int, rows: int, i: int, coefficients: Memory, setting: int) -> Lanes:
    first = setting * rows
    return summed(
        1, rows, broadcast(coefficients[first]), lambda j: coefficients[first + j] * get(data, block * rows + j, i)
    )


@traced
def fill_baseline(
    baseline: int, s: float, scratch: Memory, data: Memory, block: int, rows: int, y: Memory, setting: int
) -> None:
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, predictor(data, block, rows, i, y, setting))
    fill_terms(baseline, scratch, BLOCK, s)


@traced
def _add_survival(
    running: Memory, scratch: Memory, data: Memory, block: int, rows: int, c: Memory, setting: int
) -> None:
    """It leaves weight·∂S/∂Λ in the row `_SLOPE`."""
    for i in steps(0, BLOCK, WIDTH):
        scale = exp(predictor(data, block, rows, i, c, setting) + get(scratch, standard.SHIFT, i))
        survival, failure = exp_and_complement(-scale * get(scratch, standard.CUMULATIVE, i))
        weight = get(data, block * rows, i)
        add_to_slot(running, SURVIVAL, narrow(weight * survival))
        add_to_slot(running, FAILURE, narrow(weight * failure))
        put(scratch, _SLOPE, i, where(survival > 0.0, -weight * survival * scale, 0.0))


@traced
def _add_gradient(running: Memory, scratch: Memory, data: Memory, block: int, rows: int) -> None:
    for i in steps(0, BLOCK, WIDTH):
        by_s, by_y, by_c = (
            get(scratch, _SLOPE, i) * get(scratch, row, i)
            for row in (standard.CUMULATIVE_S, standard.HAZARD, standard.CUMULATIVE)
        )
        for slot, lanes in enumerate((by_s, by_y, by_c), SHAPE):
            add_to_slot(running, slot, narrow(lanes))
        for column in steps(1, rows):
            x = get(data, block * rows + column, i)
            add_to_slot(running, FIRST_PAIR + 2 * column, narrow(x * by_y))
            add_to_slot(running, FIRST_PAIR + 2 * column + 1, narrow(x * by_c))


@kernel
def _survival_sums(
    counter: OutIndex, baseline: int, data: Blocks, y: Matrix, c: Matrix, s: Vector, chunk_blocks: int, sums: OutBlocks
) -> None:
    batches, rows, slots = -(-len(s) // _SETTINGS), data.shape[1], sums.shape[2]
    scratch, running = new_scratch((_SLOPE + 1) * BLOCK), new_scratch(slots * NARROW)
    while True:
        task = claim(counter)
        chunk, batch = task // batches, task % batches
        if chunk >= len(sums):
            return
        for setting in range(batch * _SETTINGS, min((batch + 1) * _SETTINGS, len(s))):
            y_varies = False  # Under proportional hazards the baseline is the same for everyone.
            for column in range(1, rows):
                y_varies |= y[setting, column] != 0
            for block in range(chunk * chunk_blocks, min((chunk + 1) * chunk_blocks, len(data))):
                if y_varies or block == chunk * chunk_blocks:
                    fill_baseline(baseline, s[setting], scratch, data, block, rows, y, setting)
                _add_survival(running, scratch, data, block, rows, c, setting)
                if slots > SHAPE:
                    _add_gradient(running, scratch, data, block, rows)
            flush(running, slots, sums, chunk * len(s) + setting)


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
