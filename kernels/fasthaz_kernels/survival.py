"""Sum net survival over patients, with the sums that its gradient needs.

A patient's survival is S = exp(−Λ(y, s)·e^c), where y and c are linear predictors and s is the baseline's shape. A
*setting* is one time under one value of the parameters. It fixes s and the coefficients of both predictors.
"""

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

# The weighted sums are of S, 1 − S and ∂S/∂s, and then for the constant and each column x, of x·∂S/∂y and x·∂S/∂c.
SURVIVAL, FAILURE, SHAPE, FIRST_PAIR = range(4)
_SLOPE = TERM_ROWS  # The scratch row after the baseline's terms.
_SETTINGS_PER_TASK = 16


@traced
def predictor(data: Memory, block: int, rows: int, i: int, coefficients: Memory, setting: int) -> Lanes:
    """Compute a linear predictor for the patients from place `i` of a block, under one setting."""
    first = setting * rows
    return summed(
        1, rows, broadcast(coefficients[first]), lambda j: coefficients[first + j] * get(data, block * rows + j, i)
    )


@traced
def fill_baseline(
    baseline: int, s: float, scratch: Memory, data: Memory, block: int, rows: int, y: Memory, setting: int
) -> None:
    """Fill the scratch rows with the baseline's terms at each patient's y."""
    for i in steps(0, BLOCK, WIDTH):
        put(scratch, standard.Y, i, predictor(data, block, rows, i, y, setting))
    fill_terms(baseline, scratch, BLOCK, s)


@traced
def _add_survival(
    running: Memory, scratch: Memory, data: Memory, block: int, rows: int, c: Memory, setting: int
) -> None:
    """Add a block's S and 1 − S to the running sums, and leave weight·∂S/∂Λ in the row `_SLOPE`."""
    for i in steps(0, BLOCK, WIDTH):
        scale = exp(predictor(data, block, rows, i, c, setting) + get(scratch, standard.SHIFT, i))
        survival, failure = exp_and_complement(-scale * get(scratch, standard.CUMULATIVE, i))
        weight = get(data, block * rows, i)
        add_to_slot(running, SURVIVAL, narrow(weight * survival))
        add_to_slot(running, FAILURE, narrow(weight * failure))
        put(scratch, _SLOPE, i, where(survival > 0.0, -weight * survival * scale, 0.0))


@traced
def _add_gradient(running: Memory, scratch: Memory, data: Memory, block: int, rows: int) -> None:
    """Add a block's derivatives of S to the running sums, by the chain rule through Λ."""
    for i in steps(0, BLOCK, WIDTH):
        slope = get(scratch, _SLOPE, i)
        by_s = slope * get(scratch, standard.CUMULATIVE_S, i)
        by_y = slope * get(scratch, standard.HAZARD, i)
        by_c = slope * get(scratch, standard.CUMULATIVE, i)
        add_to_slot(running, SHAPE, narrow(by_s))
        add_to_slot(running, FIRST_PAIR, narrow(by_y))
        add_to_slot(running, FIRST_PAIR + 1, narrow(by_c))
        for column in steps(1, rows):
            x = get(data, block * rows + column, i)
            add_to_slot(running, FIRST_PAIR + 2 * column, narrow(x * by_y))
            add_to_slot(running, FIRST_PAIR + 2 * column + 1, narrow(x * by_c))


@kernel
def _survival_sums(
    counter: OutIndex, baseline: int, data: Blocks, y: Matrix, c: Matrix, s: Vector, chunk_blocks: int, sums: OutBlocks
) -> None:
    """Fill `sums` by chunk, setting and slot. A task is one chunk of patients under one batch of settings."""
    batches = -(-len(s) // _SETTINGS_PER_TASK)
    rows = data.shape[1]
    slots = sums.shape[2]
    scratch = new_scratch((_SLOPE + 1) * BLOCK)
    running = new_scratch(slots * NARROW)
    while True:
        task = claim(counter)
        chunk = task // batches
        batch = task % batches
        if chunk >= len(sums):
            return
        for setting in range(batch * _SETTINGS_PER_TASK, min((batch + 1) * _SETTINGS_PER_TASK, len(s))):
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
    """Return the weighted sums over all patients, with a row for each setting.

    `data` holds the weights, then the columns. A row of `y` or `c` holds that predictor's constant and coefficients.
    """
    step = chunk_size(len(data))
    sums = np.zeros((-(-len(data) // step), len(s), FIRST_PAIR + 2 * data.shape[1] if gradient else SHAPE))
    if sums.size:
        in_parallel(_survival_sums, len(data) * len(s) // 128, address_of(terms), data, y, c, s, step, sums)
    totals: OutMatrix = sums.sum(axis=0)
    return totals
